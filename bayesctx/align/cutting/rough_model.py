"""A rough acoustic model, trained from nothing on whole recordings by Baum-Welch re-estimation.

A flat start usually shares an utterance's frames equally among its phones. Over minutes of speech that is wrong by
seconds, and Viterbi training never recovers. Posteriors commit to nothing. The first model knows only silence, and
vowels from consonants, but a long recording adds up such weak evidence over thousands of frames. Within a few
iterations the posteriors are sharp everywhere.

The model has one Gaussian for each of a phone's two states, at 20 ms a frame. A pause may stand between any two words.
It is silence, or else any speech that the text lacks.

Training can settle on a wrong path, whose phones still fit their frames fairly well. They then fit just as well when
the words are shuffled, so that is what a path is measured against.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from bayesctx.align.cutting.forward_backward import StateRow, chain_posteriors
from bayesctx.align.cutting.vowels import likely_vowels, sonority
from bayesctx.align.spoken_text import SpokenText
from bayesctx.features.mfcc import deltas
from bayesctx.features.speech import Speech
from bayesctx.lang.phones import NOISE, PLACES
from bayesctx.train.gmm.moments import mean_and_variance

FRAME_SECONDS = 0.02
STATES_PER_PHONE = 2
# Phone p has the columns 2p and 2p + 1. Those of silence hold the pause, and those of spoken noise any speech at all.
PAUSE, ANY_SPEECH = 0, STATES_PER_PHONE * (NOISE // PLACES)
_END_PAUSE = ANY_SPEECH + 1
_FIRST_PHONE = ANY_SPEECH + STATES_PER_PHONE
_CEPSTRA = 12
_QUIET = 0.3  # of the way from a recording's quietest frames to its loudest, in log power
_ACOUSTIC_SCALE = 0.3  # neighbouring frames repeat each other's evidence
# The likelihood of speech that the text lacks, relative to that of an unknown word. It is higher at the ends, so that
# the first words are not picked out of a spoken title.
_UNWRITTEN_SPEECH, _UNWRITTEN_END = 0.4, 0.55
_PAUSE_PROBABILITY, _PAUSE_SELF_LOOP = 0.15, 0.95
_NOISE_STATES = 6  # of a word without a pronunciation
_MOVE, _SETTLED = 6, 0.005  # training has settled when under this share of frames move by over so many states
_ADAPTATIONS, _ADAPTATION_PRIOR = 2, 10_000  # iterations, and the frames that the trained model counts for
_BAND, _WIDE_BAND = 1200, 6000  # states; read speech passes about 22 a second
_PRIOR_FRAMES = 10.0  # of all speech, in each Gaussian
_VARIANCE_FLOOR = 0.05  # the features have unit variance


class Passage(NamedTuple):
    """An utterance of any length, and its text as a chain of S states."""

    frames: np.ndarray  # (T, D) float32
    loudness: np.ndarray  # (T,) about 0 for its quietest frames, and 1 for its loudest
    outputs: np.ndarray  # (S,) each state's column
    next_token: np.ndarray  # (S,) for a pause between tokens, the number of the token after it; otherwise -1

    @classmethod
    def of(cls, speech: Speech, text: SpokenText) -> Passage:
        """Each word takes its first pronunciation."""
        step = max(speech.frames_in(FRAME_SECONDS), 1)
        statics = np.column_stack([speech.statics[:, :-1][:, :_CEPSTRA], speech.energy])
        columns = np.column_stack([statics, deltas(statics, 2), uniform_filter1d(speech.energy, 5)])
        columns = columns[: len(columns) // step * step].reshape(-1, step, columns.shape[1]).mean(axis=1)
        frames, energy = columns[:, :-1], columns[:, -1]
        low, high = np.percentile(energy, [2, 95])
        loudness = (energy - low) / max(high - low, 1e-3)
        heard = frames[loudness >= min(_QUIET, np.median(loudness))]  # so that long silences do not shift the mean
        frames = (frames - heard.mean(axis=0)) / np.maximum(heard.std(axis=0), 1e-3)

        vocabulary, outputs, next_token = text.vocabulary(text.words), [PAUSE], [0]
        following = np.append(text.token_of[1:], len(text.tokens)).tolist()
        for pron, token, after in zip(vocabulary.word_prons, text.token_of.tolist(), following, strict=False):
            for phone in vocabulary.pron_phones[slice(*vocabulary.pron_offsets[pron : pron + 2])] // PLACES:
                first = STATES_PER_PHONE * int(phone)
                outputs += [first] * _NOISE_STATES if first == ANY_SPEECH else range(first, first + STATES_PER_PHONE)
            next_token += [-1] * (len(outputs) - len(next_token)) + [after if after != token else -1]
            outputs.append(PAUSE)
        return cls(frames.astype(np.float32), loudness.astype(np.float32), np.array(outputs), np.array(next_token))

    @property
    def words(self) -> list[np.ndarray]:
        """The phones of each word."""
        columns = np.split(self.outputs, np.flatnonzero(self.outputs == PAUSE))
        return [each[each >= _FIRST_PHONE][::STATES_PER_PHONE] // STATES_PER_PHONE for each in columns[1:-1]]

    @property
    def is_loud(self) -> np.ndarray:
        """(T,) a first guess at which frames are speech."""
        return self.loudness > _QUIET

    @property
    def even_path(self) -> np.ndarray:
        """(T,) the state at each frame, were the text shared equally among the loud frames."""
        return np.cumsum(self.is_loud) * (len(self.outputs) / max(self.is_loud.sum(), 1))

    @property
    def chain(self) -> StateRow:
        """Its states, with the self-loop probability at which the text just fills the loud frames."""
        is_pause, speech_frames = self.outputs == PAUSE, int(self.is_loud.sum())
        self_loop = np.where(
            is_pause, _PAUSE_SELF_LOOP, np.clip(1 - np.sum(~is_pause) / max(speech_frames, 1), 0.1, 0.9)
        )
        leaving = np.append([0.0, 0.0], 1 - self_loop)
        from_previous = leaving[1:-1] * np.where(is_pause, _PAUSE_PROBABILITY, 1.0)
        from_skip = leaving[:-2] * np.append(False, is_pause[:-1]) * (1 - _PAUSE_PROBABILITY)
        return StateRow(
            np.concatenate([[_END_PAUSE], self.outputs[1:-1], [_END_PAUSE]]), self_loop, from_previous, from_skip
        )


class RoughScores(NamedTuple):
    """A passage's frames under the model."""

    likelihoods: np.ndarray  # (T, P) scaled, and at most 1
    silence_shares: np.ndarray  # (T, 2) each silence Gaussian's share of the pause's likelihood


class Followed(NamedTuple):
    """A passage's likeliest state at each of its T frames."""

    state: np.ndarray
    certainty: np.ndarray  # its posterior
    advantage: np.ndarray  # the log ratio of its likelihood to that of any speech
    is_phone: np.ndarray  # whether it is neither a pause nor spoken noise

    def fit(self, start: int = 0, end: int | None = None) -> float:
        """The mean advantage of the phones in some frames; 0 if there are none."""
        advantages = self.advantage[start:end][self.is_phone[start:end]]
        return float(advantages.sum()) / max(len(advantages), 1)


@dataclass(frozen=True)
class RoughModel:
    """One Gaussian for each of P columns. The first two are silence: the quietest frames, and the less quiet."""

    moments: np.ndarray  # (P, 2D + 1)
    # Whether a pause may hold speech. While the phones are still alike, it would swallow whole sentences.
    is_tolerant: bool = False
    # Whether the first and last pauses may, as a spoken title or credits need. A flat start has only them to go by.
    has_open_ends: bool = False

    @classmethod
    def flat(cls, passages: Sequence[Passage], phone_count: int) -> RoughModel:
        """Only silence differs from the rest, and only by its loudness."""
        moments = np.zeros((STATES_PER_PHONE * phone_count, 2 * passages[0].frames.shape[1] + 1))
        for each in passages:
            is_quietest = each.loudness < _QUIET / 2
            classes = np.column_stack([is_quietest, ~is_quietest & ~each.is_loud, each.is_loud])
            moments[:3] += _moments(classes, each.frames)
        moments[_FIRST_PHONE:] = moments[ANY_SPEECH] / (len(moments) - _FIRST_PHONE)
        return cls(moments)

    @classmethod
    def of_vowels(cls, passages: Sequence[Passage], phone_count: int) -> RoughModel:
        """Vowels differ from consonants too, so that the rhythm of the text can be found anywhere in the audio."""
        moments, words = cls.flat(passages, phone_count).moments, [word for each in passages for word in each.words]
        is_vowel = likely_vowels(words, phone_count)
        share = np.clip(np.mean(is_vowel[np.concatenate([[0], *words]).astype(int)]), 0.2, 0.8)
        classes = np.zeros((2, moments.shape[1]))
        for each in (each for each in passages if each.is_loud.any()):
            level = sonority(each.frames, each.loudness)[each.is_loud]
            is_sonorous = level > np.quantile(level, 1 - share)
            classes += _moments(np.column_stack([~is_sonorous, is_sonorous]), each.frames[each.is_loud])
        kinds = np.repeat(is_vowel, STATES_PER_PHONE)[_FIRST_PHONE:].astype(int)
        moments[_FIRST_PHONE:] = classes[kinds] / np.bincount(kinds)[kinds, None]
        return cls(moments, has_open_ends=True)

    def score(self, frames: np.ndarray) -> RoughScores:
        """Frames (T, D). Any speech is the mixture of all the phones' states."""
        speech = self.moments[_FIRST_PHONE:]
        counts = speech[:, 0] + 1e-3
        prior = _PRIOR_FRAMES * speech.sum(axis=0) / counts.sum()
        prior[0] = _PRIOR_FRAMES
        means, variances = mean_and_variance(self.moments + prior, _VARIANCE_FLOOR)
        constants = -0.5 * (np.log(variances) + means**2 / variances).sum(axis=1)
        logs = _ACOUSTIC_SCALE * (frames @ (means / variances).T - frames**2 @ (0.5 / variances).T + constants)
        likelihoods = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -60.0))
        likelihoods[:, ANY_SPEECH] = likelihoods[:, _FIRST_PHONE:] @ (counts / counts.sum())
        silences = 0.5 * likelihoods[:, :2]
        unwritten = _UNWRITTEN_SPEECH * self.is_tolerant * likelihoods[:, ANY_SPEECH]
        likelihoods[:, PAUSE] = silences.sum(axis=1) + unwritten
        at_ends = (1.0 if self.has_open_ends else _UNWRITTEN_END * self.is_tolerant) * likelihoods[:, ANY_SPEECH]
        likelihoods[:, _END_PAUSE] = silences.sum(axis=1) + at_ends
        return RoughScores(likelihoods, silences / likelihoods[:, PAUSE, None])

    def follow(self, passage: Passage, path: np.ndarray, width: int) -> Followed:
        """Search a band of `width` states around a path (T,)."""
        scores = self.score(passage.frames)
        found = chain_posteriors(passage.chain, scores.likelihoods, path, width)
        columns = passage.outputs[found.state]
        ratios = scores.likelihoods[np.arange(len(columns)), columns] / scores.likelihoods[:, ANY_SPEECH]
        return Followed(found.state, found.certainty, np.log(ratios), columns >= _FIRST_PHONE)

    def accumulate(self, passage: Passage, path: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The E step in a band around a path (T,): the moments (P, 2D + 1), and the new path."""
        scores = self.score(passage.frames)
        occupancy, path, _ = chain_posteriors(passage.chain, scores.likelihoods, path, width)
        occupancy[:, :2] = occupancy[:, PAUSE, None] * scores.silence_shares
        return _moments(occupancy, passage.frames), path

    def adapt_and_follow(self, passage: Passage) -> tuple[Followed, float]:
        """Follow a passage, which training may not have heard, after MAP adaptation. Also gives its `chance_fit`."""
        model, path, width = self, passage.even_path, _WIDE_BAND
        prior = self.moments * min(_ADAPTATION_PRIOR / max(self.moments[:, 0].sum(), 1), 1)
        for _ in range(_ADAPTATIONS):
            moments, moved_to = model.accumulate(passage, path, width)
            # A path that has moved far may have been held back by the band's edge.
            width = _WIDE_BAND if np.abs(moved_to - path).max() > width / 3 else _BAND
            model, path = replace(self, moments=prior + moments), moved_to
        return model.follow(passage, path, width), model.chance_fit(passage, path)

    def chance_fit(self, passage: Passage, path: np.ndarray) -> float:
        """The `Followed.fit` of the passage's words in a random order."""
        words = np.split(passage.outputs[1:], np.flatnonzero(passage.outputs[1:-1] == PAUSE) + 1)
        order = np.random.default_rng(0).permutation(len(words))
        shuffled = passage._replace(outputs=np.concatenate([[PAUSE], *(words[at] for at in order)]))
        return self.follow(shuffled, path, _BAND).fit()


def train_rough_model(passages: Sequence[Passage], phone_count: int, most_iterations: int, enough: float) -> RoughModel:
    """Start from vowels and consonants. Unless the text then fits `enough` better than chance, try a flat start too.

    That is for spellings that hide their vowels. It needs short utterances, or texts that start where the speech does.
    """
    margins, models = [], []
    for start in (RoughModel.of_vowels, RoughModel.flat):
        model, paths = _reestimated(start(passages, phone_count), passages, most_iterations)
        pairs = zip(passages, paths, strict=True)
        each = [model.follow(passage, path, _BAND).fit() - model.chance_fit(passage, path) for passage, path in pairs]
        margins.append(float(np.average(each, weights=list(map(len, paths)))))
        models.append(model)
        if margins[-1] >= enough:
            break
    return models[int(np.argmax(margins))]


def _reestimated(model: RoughModel, passages: Sequence[Passage], most: int) -> tuple[RoughModel, list[np.ndarray]]:
    """Iterate until the paths settle, and give them too. Each iteration's band follows the last one's path."""
    paths = [each.even_path for each in passages]
    for _ in range(most):
        moments, moved = np.zeros_like(model.moments), 0
        for at, passage in enumerate(passages):
            own, path = model.accumulate(passage, paths[at], _BAND)
            moments, moved = moments + own, moved + int(np.sum(np.abs(path - paths[at]) > _MOVE))
            paths[at] = path
        has_settled = moved < _SETTLED * sum(map(len, paths))
        if has_settled and model.is_tolerant:
            break
        model = replace(model, moments=moments, is_tolerant=model.is_tolerant or has_settled)
    return replace(model, is_tolerant=True), paths


def _moments(weights: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Weights (T, P) and frames (T, D) -> (P, 2D + 1)."""
    return weights.T.astype(np.float32) @ np.column_stack([np.ones(len(frames), np.float32), frames, frames**2])
