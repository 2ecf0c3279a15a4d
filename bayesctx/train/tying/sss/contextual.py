"""Contextual splits: two states side by side, which share out the values of one factor.

For n frames of variance S, divided into n1 and n2, the gain is (n ln|S| - n1 ln|S1| - n2 ln|S2|) / 2.

Chou's iteration finds each factor's partition: fit a Gaussian to each side, move every value to the side under which
its frames are likelier, and repeat. It starts from each value in turn, and the best result is kept. A value with fewer
than ``rare_frames`` frames follows the nearest value that has enough. Two phones are near when pooling their Gaussians
loses little likelihood: those of their last states for a left neighbour, and of their first for a right one. A phone
that training never heard joins the larger side.
"""

from dataclasses import dataclass

import numpy as np

from bayesctx.kernels import inlined, kernel
from bayesctx.lang.phones import ALONE, BEGIN, END, PLACES
from bayesctx.model.context import Context
from bayesctx.model.hmnet import value_count
from bayesctx.train.gmm.moments import spread, spread_of_row
from bayesctx.train.tying.sss.options import SssOptions

_MAX_ITERATIONS = 20


@dataclass(frozen=True)
class ContextualSplit:
    """The first state takes the values in `side`, the second the rest."""

    gain: float  # of log-likelihood
    moments: np.ndarray  # (2, 2D + 1)
    factor: int
    side: np.ndarray  # (values,) bool


def value_distances(totals: np.ndarray, context: Context, floor: np.ndarray) -> np.ndarray:
    """The phones' moments (phones, positions, 2D + 1) -> how unlike two values are, (factors, values, values).

    Phones differ by the likelihood that pooling a frame of each loses: at their ends for a left neighbour, at their
    starts for a right one. Places differ by the word edges that they touch. What was never heard is infinitely far.
    """
    phones, values = len(totals), value_count(len(totals))
    distances = np.full((1 + len(context.offsets), values, values), np.inf)
    edges = np.array([[place in (ALONE, BEGIN), place in (ALONE, END)] for place in range(PLACES)])
    distances[0, :PLACES, :PLACES] = (edges[:, None] != edges).sum(axis=2)
    for factor, offset in enumerate(context.offsets, 1):
        facing = totals[:, -1 if offset < 0 else 0]
        heard, frame = facing[:, 0] > 0, facing / np.maximum(facing[:, :1], 1)
        own = spread(frame, floor)
        loss = spread(frame[:, None] + frame, floor) - own[:, None] - own
        distances[factor, :phones, :phones] = np.where(heard[:, None] & heard, loss, np.inf)
    return distances


def best_contextual_split(
    by_value: np.ndarray,
    distances: np.ndarray,
    floor: np.ndarray,
    options: SssOptions,
    random: np.random.Generator | None = None,
) -> ContextualSplit | None:
    """The best split of a state, from its moments by each factor's value, (factors, values, 2D + 1).

    Chou's iteration starts from every value in turn, or with `random` from just one, for a model unlike the usual.
    """
    best = None
    for factor, moments in enumerate(by_value):
        known = np.flatnonzero(moments[:, 0] >= options.rare_frames)
        if len(known) < 2:
            continue
        seeds = np.arange(len(known)) if random is None else random.integers(len(known), size=1)
        known_side = _partition(moments[known], seeds, floor, options.min_state_frames)
        if not known_side.any():
            continue
        to_known = distances[factor][:, known]
        is_larger = 2 * moments[known[known_side], 0].sum() >= moments[known, 0].sum()
        side = np.where(np.isfinite(to_known.min(axis=1)), known_side[to_known.argmin(axis=1)], is_larger)
        side[known] = known_side
        halves = np.array([moments[side].sum(axis=0), moments[~side].sum(axis=0)])
        gain = float(spread(halves.sum(axis=0), floor) - spread(halves, floor).sum())
        if best is None or gain > best.gain:
            best = ContextualSplit(gain, halves, factor, side)
    return best


@kernel
def moments_by_value(
    frames: np.ndarray, starts: np.ndarray, lengths: np.ndarray, values: np.ndarray, value_count: int
) -> np.ndarray:
    """Add each run of frames to the value (runs, factors) that it has in each factor: (factors, values, 2D + 1)."""
    dim = frames.shape[1]
    by_value, run = np.zeros((values.shape[1], value_count, 2 * dim + 1)), np.empty(2 * dim + 1)
    sums, squares = run[1 : 1 + dim], run[1 + dim :]
    for index in range(len(starts)):
        run[:] = 0
        run[0] = lengths[index]
        for t in range(starts[index], starts[index] + lengths[index]):
            for d in range(dim):
                value = np.float64(frames[t, d])
                sums[d] += value
                squares[d] += value * value
        for factor in range(values.shape[1]):
            pooled = by_value[factor, values[index, factor]]
            for at in range(len(run)):
                pooled[at] += run[at]
    return by_value


@inlined
def _add_log_density(weights: np.ndarray, moments: np.ndarray, floor: np.ndarray, sign: float) -> None:
    """Add the weights whose product with any moments is their log-likelihood under the Gaussian of `moments`."""
    dim = len(floor)
    weights[0] -= sign * spread_of_row(moments, floor) / moments[0]
    for d in range(dim):
        mean = moments[1 + d] / moments[0]
        precision = sign / max(moments[1 + dim + d] / moments[0] - mean * mean, floor[d])
        weights[0] -= 0.5 * mean * mean * precision
        weights[1 + d] += mean * precision
        weights[1 + dim + d] -= 0.5 * precision


@kernel
def _partition(moments: np.ndarray, seeds: np.ndarray, floor: np.ndarray, min_frames: int) -> np.ndarray:
    """Chou's iteration: fit a Gaussian to each side, and move each row to the likelier. All False if none will do."""
    count, width = moments.shape
    best, least = np.zeros(count, np.bool_), np.inf
    halves, preference = np.empty((2, width)), np.empty(width)
    for seed in seeds:
        side = np.arange(count) == seed
        for _ in range(_MAX_ITERATIONS):
            halves[:] = 0
            for row in range(count):
                half = halves[0 if side[row] else 1]
                for at in range(width):
                    half[at] += moments[row, at]
            smaller = min(halves[0, 0], halves[1, 0])
            if smaller == 0:
                break
            cost = spread_of_row(halves[0], floor) + spread_of_row(halves[1], floor)
            if smaller >= min_frames and cost < least - 1e-6:
                best, least = side.copy(), cost
            preference[:] = 0
            _add_log_density(preference, halves[0], floor, 1.0)
            _add_log_density(preference, halves[1], floor, -1.0)
            moved = False
            for row in range(count):
                lead = 0.0
                for at in range(width):
                    lead += preference[at] * moments[row, at]
                moved |= side[row] != (lead > 0)
                side[row] = lead > 0
            if not moved:
                break
    return best
