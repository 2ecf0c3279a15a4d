"""Lower confidences for words that were heard in music or noise.

A lattice's posteriors only compare words with each other, so the least bad word for a chord looks certain. Two further
measures tell speech from other sounds. Both use only the order of the states' scores in a frame, so they need no
training and suit any output model.

- *Dynamism* (Williams and Ellis, 1999): in speech, the states that fit best change a few times a second, as the phones
  do. In noise they change faster, and in music more slowly.
- *Misfit*: the share of states that score better than the one on the best path. In speech there are hardly any.

A word keeps its confidence if dynamism less misfit, over the words around it, is as high as speech has it,
and if the level rises and falls. That of steady noise does not, whatever a model makes of it.
"""

from dataclasses import replace

import numpy as np

from bayesctx.lang.phones import FILLERS, PLACES
from bayesctx.lattice.lattice import Lattice, Weights
from bayesctx.lattice.mbr import TimedWords
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import phone_windows
from bayesctx.search.segments import Segments, align_segments

_SAMPLE = 200  # states, which are enough to show how the order changes
_STEP_SECONDS = 0.02
_DYNAMISM_SECONDS = 0.1, 0.3  # Change between these two time scales counts as dynamism.
_AROUND_SECONDS = 3.0  # on each side of a word
_LEVEL_SECONDS = 0.05, 0.4  # Change between these two time scales counts as a swing of the level.
# A confidence is scaled by 0 at the first value of a pair, rising to 1 at the second. The better a model tells phones
# apart, the more its ranks move in any sound. Gaussians are therefore judged by how many phones they were trained on.
_TRAINING_PHONES = 40_000, 400_000  # about one hour, and ten
_GAUSSIAN_LIKENESS = (0.075, 0.098), (0.085, 0.125)  # at those two sizes
_NETWORK_LIKENESS = 0.08, 0.12
_LEVEL_SWING = 0.08, 0.14  # the root mean square, in log power


def doubt_non_speech(
    found: TimedWords, lattice: Lattice, weights: Weights, model: AcousticModel, frames: np.ndarray, energy: np.ndarray
) -> TimedWords:
    """The same words, less confident where the sound is unlike speech.

    `lattice` is what the first pass made of the frames (T, D) under `weights`, and `energy` (T,) is their log power.
    """
    phones, ends = lattice.phones_on(lattice.best_path(lattice.costs(weights)))
    if not len(found.words) or not len(phones):
        return found
    shift, starts = model.frame_shift, np.append(0, ends[:-1])
    step, around = max(round(_STEP_SECONDS / shift), 1), round(_AROUND_SECONDS / shift)
    is_word = np.repeat(phones >= FILLERS * PLACES, ends - starts)[::step]
    first, last = (np.clip(at // step, 0, len(is_word)) for at in (found.starts - around, found.ends + around))

    def around_words(values: np.ndarray) -> np.ndarray:
        """The mean near each word, leaving out the pauses."""
        sums, counts = (np.append(0, np.cumsum(each, dtype=np.float64)) for each in (values * is_word, is_word))
        return (sums[last] - sums[first]) / np.maximum(counts[last] - counts[first], 1)

    on_path = align_segments(model, frames, Segments(phone_windows(phones), starts, ends)).frame_scores[::step]
    states = np.arange(0, model.state_count, max(model.state_count // _SAMPLE, 1), dtype=np.int32)
    scores = np.ascontiguousarray(model.outputs.score(frames[: ends[-1] : step], states).T)
    likeness = around_words(_dynamism(scores, step * shift) - (scores > on_path[:, None]).mean(axis=1))
    level = _band_passed(energy[: ends[-1], None].astype(np.float64), _LEVEL_SECONDS, shift)[::step, 0]
    trust = np.interp(likeness, _doubtful_range(model), [0, 1])
    trust *= np.interp(np.sqrt(around_words(level**2)), _LEVEL_SWING, [0, 1])
    return replace(found, confidences=found.confidences * trust)


def _doubtful_range(model: AcousticModel) -> np.ndarray:
    """The values of dynamism less misfit between which this model's words go from no trust to full trust."""
    if not model.outputs.gaussian_count:
        return np.array(_NETWORK_LIKENESS)
    share = np.interp(np.log1p(model.seen.counts.sum(dtype=np.float64)), np.log(_TRAINING_PHONES), [0, 1])
    return np.array([1 - share, share]) @ _GAUSSIAN_LIKENESS


def _dynamism(scores: np.ndarray, frame_shift: float) -> np.ndarray:
    """Scores (T, S) -> (T,) the share of the variance of each frame's ranks that changes at the pace of phones."""
    count = scores.shape[1]
    ranks, standardised = np.empty(scores.shape, np.float32), np.arange(count) - (count - 1) / 2
    np.put_along_axis(ranks, scores.argsort(axis=1), standardised / np.linalg.norm(standardised), axis=1)
    return np.square(_band_passed(ranks, _DYNAMISM_SECONDS, frame_shift)).sum(axis=1)


def _band_passed(rows: np.ndarray, seconds: tuple[float, float], frame_shift: float) -> np.ndarray:
    """The moving mean of rows (T, n) over the shorter time, less that over the longer."""
    fast, slow = (_moving_mean(rows, int(each / frame_shift / 2)) for each in seconds)
    return fast - slow


def _moving_mean(rows: np.ndarray, reach: int) -> np.ndarray:
    """The mean of each row and of `reach` rows on either side, mirrored at the ends."""
    sums, width = np.cumsum(np.pad(rows, ((reach + 1, reach), (0, 0)), "symmetric"), axis=0), 2 * reach + 1
    return (sums[width:] - sums[:-width]) / width
