"""Forward-backward over a chain of states whose boundaries are already roughly known.

Boundary k is the frame at which state k starts; the last boundary is the chain's end. Each may move only within its own
band of frames, so the work grows with the length of the speech and not with its square. The result is each boundary's
posterior mean, which minimises its expected squared error and is not tied to the grid of frames.
"""

from typing import NamedTuple

import numpy as np

from bayesctx.formats.ragged import offsets_of
from bayesctx.kernels import inlined, kernel

_NEGLIGIBLE = 20.0  # nats below the larger of two terms


class Band(NamedTuple):
    """A chain of S states. Neither `earliest` nor `latest` ever falls, and both ends of the chain are fixed."""

    earliest: np.ndarray  # (S + 1,) int64 frames
    latest: np.ndarray  # (S + 1,)
    skip: np.ndarray  # (S,) the log weight of giving a state no frame at all

    @property
    def spans(self) -> tuple[np.ndarray, np.ndarray]:
        """The first frame that each state may have, and the frame after its last."""
        return self.earliest[:-1], self.latest[1:]


def expected_boundaries(band: Band, scores: np.ndarray, cues: np.ndarray) -> np.ndarray:
    """(S + 1,) frames.

    `scores` has the log weight of each frame in each of `Band.spans`, one span after another. `cues` has the log weight
    of each boundary at each frame from its earliest to its latest, one boundary after another.
    """
    (starts, ends), widths = band.spans, band.latest - band.earliest + 1
    is_ordered = min(np.diff(band.earliest).min(), np.diff(band.latest).min(), widths.min() - 1) >= 0
    if not is_ordered or (len(scores), len(cues), len(band.skip)) != (np.sum(ends - starts), widths.sum(), len(starts)):
        raise ValueError("the bands must be in order, and the scores and cues must cover them")
    weights = band.skip, scores, cues
    forward = _forward(band.earliest.copy(), band.latest.copy(), *(each.astype(np.float64) for each in weights))
    backward = _forward(-band.latest[::-1], -band.earliest[::-1], *(each[::-1].astype(np.float64) for each in weights))
    offsets = offsets_of(widths)[:-1]
    posteriors = np.exp(forward + backward[::-1] - cues - forward[-1])
    steps = np.arange(len(posteriors)) - np.repeat(offsets, widths)
    return band.earliest + np.add.reduceat(posteriors * steps, offsets) / np.add.reduceat(posteriors, offsets)


@inlined
def _log_add(a: float, b: float) -> float:
    high, low = max(a, b), min(a, b)
    return high + np.log1p(np.exp(low - high)) if low > high - _NEGLIGIBLE else high


@kernel
def _forward(
    earliest: np.ndarray, latest: np.ndarray, skip: np.ndarray, scores: np.ndarray, cues: np.ndarray
) -> np.ndarray:
    """For each boundary and each frame of its band: the log weight of all the ways of reaching it there."""
    arrivals = np.full(np.sum(latest - earliest + 1), -np.inf)
    arrivals[0], entries, cell = cues[0], 0, 0
    for state in range(len(skip)):
        exits, inside = entries + latest[state] - earliest[state] + 1, -np.inf
        for frame in range(earliest[state], latest[state + 1] + 1):
            entering = arrivals[entries + frame - earliest[state]] if frame <= latest[state] else -np.inf
            if frame >= earliest[state + 1]:
                at = exits + frame - earliest[state + 1]
                arrivals[at] = _log_add(inside, entering + skip[state]) + cues[at]
            if frame < latest[state + 1]:
                inside, cell = _log_add(inside, entering) + scores[cell], cell + 1
        entries = exits
    return arrivals
