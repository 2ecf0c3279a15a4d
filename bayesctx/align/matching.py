"""Aligning words with frames when either may have what the other lacks, at any length and in bounded memory.

A short stretch is searched through a graph of its words in which the garbage model may come between any two, and any
run may be skipped. A long one is first recognised with a language model of its own words, and cut where the two agree.
Words that were skipped are then tried again against a weaker garbage model, since a voice that the model does not know
can make even the right words lose to the usual one.
"""

import copy
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from bayesctx.align.anchors import RUN, agreeing_runs
from bayesctx.align.garbage import ScoresWithGarbage, garbage_scores, with_garbage_state
from bayesctx.align.spoken_text import SpokenText
from bayesctx.config import require
from bayesctx.features.speech import Frames, runs
from bayesctx.formats.ragged import offsets_of
from bayesctx.graph.graph import expand
from bayesctx.graph.phone_graph import Vocabulary, spell_out, word_chain, word_graph
from bayesctx.lang.phones import ALONE, END, PLACES, SILENCE
from bayesctx.lm.estimate import LmOptions, estimate
from bayesctx.lm.ngram import NgramArrays
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.search.decoder import Decoder, SearchOptions
from bayesctx.search.forced import AlignOptions, follow_graph
from bayesctx.search.trellis import BestPath

GAP = -1
_MAX_WORDS = 300  # in one graph
_PLAIN, _FLEXIBLE = AlignOptions(12.0, 0), AlignOptions(150.0, 1)
# A language model of the text itself needs little search. The careful one is for stretches that remain long.
_QUICK = SearchOptions(lm_weight=10.0, beam=8.0, max_active=400, lattice_beam=0.0)
_CAREFUL = replace(_QUICK, beam=12.0, max_active=1500)
_TEXT_LM = LmOptions(order=3, min_bigram_count=1, min_count=1, max_ngrams=400_000)
_NATS_PER_COST = 8.0  # for each unit of gap_cost, skip_cost or a beam
_GARBAGE_TRANSITION = 0.7  # nats a frame, since a path's costs include transitions
_STEP_COST = 0.1  # of each further skipped word, and of each further sound in a gap
_MAX_DEPTH = 5
_RESCUED_SHARE = 0.9  # of the skipped words must fit at the second try
_LEFT_OVER_SHARE = 0.15  # of their length may then be left in gaps
_SHORT_WORD_PHONES = 3
_FEW_WORDS = 2  # so few are placed even beside a gap, since a cough or a click may be as long as they are
_PAUSE_SECONDS = 0.1
_HELD_SECONDS = 0.3  # speech seldom stays in one state for so long
_MISMATCH = 3  # words more or fewer than written between two anchors; recognition errors seldom reach it
_LONG_GAP_FACTOR = 3  # of gap_cost where a gap is certain: minutes of speech hold many words that fit by chance


@dataclass(frozen=True)
class MatchingOptions:
    """The ``[matching]`` table."""

    noise_rank: float
    gap_cost: float
    skip_cost: float
    second_rank: float
    strict: bool
    expects_music: bool = False  # not a setting: the aligner turns it on for a recording that fits badly

    def __post_init__(self) -> None:
        require(self.noise_rank >= 0, "noise_rank", "0 or more")
        require(self.second_rank >= 0, "second_rank", "0 or more")
        require(0 < self.gap_cost <= 1000 and 0 < self.skip_cost <= 1000, "gap_cost and skip_cost", "from 0 to 1,000")


class Said(NamedTuple):
    """A word in time, or a sound in a gap."""

    word: int  # its position in the text, or GAP
    phones: np.ndarray  # (n,) position-dependent phones
    bounds: np.ndarray  # (n + 1,) frames; they are fractions only where strict matching had to crowd words in
    margins: np.ndarray  # (n,) by how much each phone's log-likelihood exceeds that of the garbage model

    @property
    def confidences(self) -> np.ndarray:
        """(n,) from 0 to 1; a half where a phone fits its frames just as well as the garbage model does."""
        return expit(self.margins / np.diff(self.bounds))


def word_count(matched: Iterable[Said]) -> int:
    """How many are words, and not sounds in gaps."""
    return sum(said.word != GAP for said in matched)


class Matcher:
    """Matches one utterance with its text. A stretch of over `longest` frames is cut at anchors first.

    Its methods take a stretch as the frames from `start` up to `end`, and the text's words from `first` up to `last`.
    """

    def __init__(
        self, model: AcousticModel, frames: Frames, text: SpokenText, options: MatchingOptions, longest: int
    ) -> None:
        self.model, self.frames, self.text = with_garbage_state(model), frames, text
        self.options, self.longest, self._plain_model = options, longest, model
        self.garbage = self._garbage_scores(0, len(frames), options.noise_rank)

    def match(self) -> list[Said]:
        """The words that were spoken and the gaps, in order of time."""
        matched = self._retried(list(self._match(0, len(self.frames), 0, len(self.text.words))), by_force=False)
        return self._retried(matched, by_force=True) if self.options.strict else matched

    def _garbage_scores(self, start: int, end: int, rank: float) -> np.ndarray:
        pieces = (self.frames.between(*piece) for piece in self.frames.speech.pieces(self.longest, start, end))
        held = self.frames.speech.frames_in(_HELD_SECONDS) if self.options.expects_music else 0
        return np.concatenate([garbage_scores(self._plain_model, each, rank, held) for each in pieces])

    def _retried(self, matched: list[Said], by_force: bool) -> list[Said]:
        """Search again for each run of skipped words, against a weaker garbage model.

        The two words on either side are searched with them, since their edges may be wrong too. The new result is kept
        if it passes `_is_rescued`, or always if `by_force`.
        """
        count, lenient = len(self.text.words), copy.copy(self)
        placed = [(-1, -1), *((at, said.word) for at, said in enumerate(matched) if said.word != GAP)]
        placed.append((len(matched), count))
        # Runs that are close share a stretch, since a word or two between them may have fitted by chance.
        is_doubted = np.convolve(np.diff([word for _, word in placed]) > 1, np.ones(5))[2:-2] > 0
        lenient.garbage, mended = self.garbage.copy(), list(matched)
        for low, high in reversed(runs(is_doubted)):
            (before, first), (after, last) = placed[low], placed[high]
            start = int(matched[before].bounds[-1]) if before >= 0 else 0
            end = int(matched[after].bounds[0]) if after < len(matched) else len(self.frames)
            lenient.garbage[start:end] = self._garbage_scores(start, end, self.options.second_rank)
            skipped = sorted(set(range(first + 1, last)) - {word for _, word in placed[low:high]})
            is_forced = by_force or self._may_fit_badly(skipped)
            found = list((lenient._force if is_forced else lenient._match)(start, end, first + 1, last))
            if by_force or _is_rescued(found, high - low - 1, last - first - 1):
                mended[before + 1 : after] = [self._against_own_garbage(said, lenient.garbage) for said in found]
        return mended

    def _may_fit_badly(self, skipped: Sequence[int]) -> bool:
        """Whether this is one word that may fit badly although it was said.

        Quick speech can leave a short word less time than its states need, and a guessed pronunciation may be wrong.
        """
        if len(skipped) != 1:
            return False
        word = self.text.words[list(skipped)]
        is_short = np.diff(self.text.vocabulary(word).pron_offsets).min() <= _SHORT_WORD_PHONES
        return bool(is_short or word[0] >= len(self.text.lang.words))

    def _against_own_garbage(self, said: Said, other: np.ndarray) -> Said:
        """A word that was found against `other` garbage scores, with the margins and so the confidences of any word."""
        bounds = said.bounds.astype(np.int64)
        lead = np.cumsum(self.garbage[bounds[0] : bounds[-1]] - other[bounds[0] : bounds[-1]], dtype=float)
        return said._replace(margins=said.margins - np.diff(np.append(0.0, lead)[bounds - bounds[0]]))

    def _force(self, start: int, end: int, first: int, last: int) -> Iterator[Said]:
        """Place every word. If they are too many for the frames, their phones share the time equally."""
        if (end - start > 2 * self.longest or last - first > _MAX_WORDS) and min(last - first, end - start) > 1:
            frame, word = (start + end) // 2, (first + last) // 2
            yield from self._force(start, frame, first, word)
            yield from self._force(frame, end, word, last)
            return
        positions = np.arange(first, last)
        vocabulary = self.text.vocabulary(np.append(self.text.words[positions], self.text.lang.unknown))
        words = _flexible_graph(len(positions), self.options, may_stop=False, may_skip=False)
        graph = expand(spell_out(words, 0, vocabulary), self.model.tying)
        if path := follow_graph(graph, self.model, self._scores(start, end), _FLEXIBLE):
            yield from self._words_on(path, start, vocabulary, np.append(positions, GAP))
            return
        prons = np.split(vocabulary.pron_phones, vocabulary.pron_offsets[1:-1])
        said = [prons[pron] for pron in vocabulary.word_prons[: len(positions)]]
        offsets = offsets_of([len(phones) for phones in said])
        bounds = np.linspace(start, end, offsets[-1] + 1)
        for word, phones, (low, high) in zip(positions.tolist(), said, pairwise(offsets), strict=True):
            yield Said(word, phones, bounds[low : high + 1], np.full(len(phones), -np.inf))

    def _match(self, start: int, end: int, first: int, last: int, depth: int = 0) -> Iterator[Said]:
        """Cut a long stretch at its anchors and match each part. One without anchors is searched a piece at a time."""
        is_long = end - start > self.longest or last - first > _MAX_WORDS
        if is_long and last - first >= RUN and depth < _MAX_DEPTH:
            cuts = self._cuts(start, end, first, last, _CAREFUL if depth else _QUICK)
            if cuts or not depth:
                for (start_at, first_word), (end_at, last_word) in pairwise([(start, first), *cuts, (end, last)]):
                    yield from self._match(start_at, end_at, first_word, last_word, depth + 1)
                return
        options = self.options
        if end - start > self.longest:
            options = replace(options, gap_cost=min(_LONG_GAP_FACTOR * options.gap_cost, 1000))
        for piece_start, piece_end in self.frames.speech.pieces(2 * self.longest, start, end):
            for said in self._search(piece_start, piece_end, first, last, options, may_stop=piece_end < end):
                first = max(first, said.word + 1)
                yield said

    def _recognised(self, start: int, end: int, written: Sequence[int], search: SearchOptions) -> list[Said]:
        """Decode with a language model of the `written` words. Here `Said.word` is a word's id, not its position."""
        lm = estimate([[str(word) for word in written]], _TEXT_LM)
        ids = np.array([int(word) for word in lm.words])
        vocabulary = self.text.vocabulary(ids)
        decoder = Decoder(expand(spell_out(lm.arrays, lm.start, vocabulary), self.model.tying), self.model, search)
        heard: list[Said] = []
        for piece in self.frames.speech.pieces(self.longest, start, end):
            heard += self._words_on(decoder.search(self._scores(*piece)).best_path(), piece[0], vocabulary, ids)
        return heard

    def _cuts(self, start: int, end: int, first: int, last: int, search: SearchOptions) -> list[tuple[int, int]]:
        """(frame, position) at the middles of some anchors: pauses where possible, and those around each mismatch."""
        written = self.text.words[first:last].tolist()
        heard = self._recognised(start, end, written, search)
        fitting = [each.word if each.margins.sum() > 0 else GAP for each in heard]
        anchors = [(i + RUN // 2, j + RUN // 2) for i, j in agreeing_runs(fitting, written)]
        cuts, latest, pause = list[tuple[int, int]](), start, self.frames.speech.frames_in(_PAUSE_SECONDS)
        for number, (i, j) in enumerate(anchors):
            before, after = int(heard[i - 1].bounds[-1]), int(heard[i].bounds[0])
            following = int(heard[anchors[number + 1][0]].bounds[0]) if number + 1 < len(anchors) else end
            next_word = anchors[number + 1][1] if number + 1 < len(anchors) else len(written)
            is_due = following - latest > self.longest // (4 if after - before >= pause else 2)
            # Cuts on both sides of a mismatch keep the search from skipping ahead to words that happen to fit it.
            neighbours = anchors[max(number - 1, 0) : number + 2]
            is_by_mismatch = any(abs((other_i - i) - (other_j - j)) >= _MISMATCH for other_i, other_j in neighbours)
            if is_due or is_by_mismatch or not cuts or next_word - j > _MAX_WORDS // 4:
                latest = (before + after) // 2
                cuts.append((latest, first + j))
        return cuts

    def _search(
        self, start: int, end: int, first: int, last: int, costs: MatchingOptions, may_stop: bool
    ) -> list[Said]:
        """Plain forced alignment, and then the flexible graph if some run of phones fits badly."""
        positions, scores = np.arange(first, last), self._scores(start, end)
        if len(positions) > _MAX_WORDS:  # far more than can have been said: only those at either end are tried
            positions = np.delete(positions, np.s_[_MAX_WORDS // 2 : -(_MAX_WORDS // 2)])
        vocabulary = self.text.vocabulary(np.append(self.text.words[positions], self.text.lang.unknown))

        def follow(words: NgramArrays, options: AlignOptions) -> BestPath | None:
            return follow_graph(expand(spell_out(words, 0, vocabulary), self.model.tying), self.model, scores, options)

        path = follow(word_chain(len(positions)), _PLAIN) if 0 < len(positions) == last - first else None
        misfit = np.inf if path is None or may_stop else self._worst_misfit(path, start) / _NATS_PER_COST
        if misfit > self._least_cost:
            # A wide beam is slow, and only a long mismatch puts the right path far behind words that fit by chance.
            beam = min(costs.gap_cost + costs.skip_cost + misfit, _FLEXIBLE.align_beam)
            path = follow(_flexible_graph(len(positions), costs, may_stop), replace(_FLEXIBLE, align_beam=beam)) or path
        return [] if path is None else self._words_on(path, start, vocabulary, np.append(positions, GAP))

    @property
    def _least_cost(self) -> float:
        """A plain path that never falls further behind the garbage model than this needs no second search."""
        return min(self.options.gap_cost, self.options.skip_cost) / 2

    def _scores(self, start: int, end: int) -> ScoresWithGarbage:
        return ScoresWithGarbage(self.model, self.frames.between(start, end), self.garbage[start:end])

    def _margins(self, path: BestPath, start: int) -> np.ndarray:
        """`Said.margins` for each phone of a path that begins at the frame `start`."""
        garbage = self.garbage[start : start + path.ends[-1]] - _GARBAGE_TRANSITION
        return -path.acoustic - np.diff(np.append(0.0, np.cumsum(garbage, dtype=float))[np.append(0, path.ends)])

    def _worst_misfit(self, path: BestPath, start: int) -> float:
        """The most that any run of phones loses to the garbage model."""
        total = np.append(0.0, np.cumsum(self._margins(path, start)))
        return float(np.max(np.maximum.accumulate(total) - total))

    def _words_on(self, path: BestPath, start: int, vocabulary: Vocabulary, names: np.ndarray) -> list[Said]:
        """`names` has what to call each word of the vocabulary."""
        if not len(path.phones):
            return []
        bounds, margins = start + np.append(0, path.ends), self._margins(path, start)
        cuts = np.append(0, 1 + np.flatnonzero(np.isin(path.phones % PLACES, (END, ALONE)))).tolist()
        spans = [(low, high) for low, high in pairwise(cuts) if path.phones[low] != SILENCE]
        return [
            Said(word, path.phones[low:high], bounds[low : high + 1], margins[low:high])
            for word, (low, high) in zip(names[vocabulary.pron_word[path.labels]].tolist(), spans, strict=True)
        ]


def _is_rescued(found: Sequence[Said], had: int, written: int) -> bool:
    """Whether a second try placed nearly all the skipped words of a stretch, and left little speech over.

    The stretch has `written` words, of which the first try `had` some. Some words of any text fit by chance, but only
    the right text fits whole.
    """
    if not all(np.isfinite(said.margins).all() for said in found):  # they were crowded in
        return False
    in_gaps, in_words = (
        sum(said.bounds[-1] - said.bounds[0] for said in found if (said.word == GAP) == is_gap)
        for is_gap in (True, False)
    )
    is_whole = word_count(found) - had >= _RESCUED_SHARE * (written - had)
    return is_whole and (written - had <= _FEW_WORDS or in_gaps <= _LEFT_OVER_SHARE * in_words)


def _flexible_graph(count: int, options: MatchingOptions, may_stop: bool, may_skip: bool = True) -> NgramArrays:
    """The words 0 to count - 1 in order, with the word `count` as garbage. With `may_stop`, it can end anywhere.

    Before word i there are three states: i after a word, n + i in a gap, and 2n + i in a run of skipped words.
    """
    size, words = count + 1, np.arange(count)
    places = np.arange(size)
    source = np.concatenate([words, size + words, 2 * size + words, places, size + places])
    target = np.concatenate([np.tile(words + 1, 3), np.tile(size + places, 2)])
    word = np.concatenate([np.tile(words, 3), np.full(2 * size, count)])
    cost = np.repeat([0.0, options.gap_cost, _STEP_COST], [3 * count, size, size])
    final = np.where(may_stop | (np.tile(places, 3) == count), 0.0, np.inf)
    order = np.argsort(source, kind="stable")
    graph = word_graph(source[order], target[order], word[order], cost[order], final)
    if not may_skip:
        return graph
    skips = np.tile(np.append(2 * size + 1 + words, -1), 3).astype(np.int32)
    skip_costs = np.repeat(np.array([options.skip_cost, options.skip_cost, _STEP_COST], np.float32), size)
    return graph._replace(backoff_state=skips, backoff_cost=skip_costs)
