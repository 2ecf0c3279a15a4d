"""Temporal splits: two states in a row, fitted by EM to the visits of the state that they replace.

A visit x[1..n] keeps its first and last frames, and can pass from the first new state to the second after any frame
b < n. With the self-loop probabilities a1 and a2, and a for the old state,

    split   = sum over b of p1(x[1..b]) a1^(b-1) (1 - a1) p2(x[b+1..n]) a2^(n-b-1) (1 - a2)
    unsplit = p(x[1..n]) a^(n-2) (1 - a)

The gain is the sum over visits of ln(split / unsplit). EM starts from a cut in the middle of each visit. A visit of one
frame cannot hold two states, so both models are fitted and compared on the longer visits alone; hence the n - 2.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesctx.kernels import kernel
from bayesctx.train.gmm.moments import mean_and_variance
from bayesctx.train.tying.sss.contextual import moments_by_value
from bayesctx.train.tying.sss.options import SssOptions

_LEAST_CHANCE = 1e-3


@dataclass(frozen=True)
class TemporalSplit:
    """The earlier state, then the later."""

    gain: float  # of log-likelihood, transitions included
    moments: np.ndarray  # (2, 2D + 1)
    visits: int


def self_loop_probability(frames: np.ndarray | float, visits: np.ndarray | float) -> np.ndarray:
    """The likeliest self-loop probability, kept away from 0 and 1."""
    return np.clip(1 - visits / np.maximum(frames, 1), _LEAST_CHANCE, 1 - _LEAST_CHANCE)


def best_temporal_split(
    frames: np.ndarray, starts: np.ndarray, lengths: np.ndarray, floor: np.ndarray, options: SssOptions
) -> TemporalSplit | None:
    """Split the state whose visits are these runs of `frames` (T, D).

    A visit of one frame cannot hold two states, so both sides of the comparison are conditioned on longer visits.
    """
    starts, lengths = starts[lengths > 1], lengths[lengths > 1]
    visits = len(starts)
    if lengths.sum() < 2 * options.min_state_frames:
        return None
    alike = np.zeros((visits, 1), np.int16)
    whole, early = (moments_by_value(frames, starts, part, alike, 1)[0, 0] for part in (lengths, lengths // 2))
    self_loop = self_loop_probability(whole[0] - visits, visits)
    unsplit = (
        _log_density(whole, floor) @ whole + (whole[0] - 2 * visits) * np.log(self_loop) + visits * np.log1p(-self_loop)
    )
    for _ in range(options.temporal_iterations):
        halves = np.array([early, whole - early])
        self_loops = self_loop_probability(halves[:, 0], visits)
        weights = _log_density(halves, floor)
        weights[:, 0] += np.log(self_loops)
        lead, early = _expect_boundaries(frames, starts, lengths, weights[0] - weights[1])
        split = weights[1] @ whole + lead + visits * np.log((1 - self_loops) / self_loops).sum()
    if halves[:, 0].min() < options.min_state_frames:
        return None
    return TemporalSplit(float(split - unsplit), halves, visits)


def _log_density(moments: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """The Gaussian of each row, as the weights of (1, x, x^2) in its log density: (..., 2D + 1)."""
    means, variances = mean_and_variance(moments, floor)
    constant = -0.5 * (np.log(2 * np.pi * variances) + means**2 / variances).sum(axis=-1, keepdims=True)
    return np.concatenate([constant, means / variances, -0.5 / variances], axis=-1)


@kernel
def _expect_boundaries(frames: np.ndarray, starts: np.ndarray, lengths: np.ndarray, preference: np.ndarray) -> Any:
    """The E step. With two states a visit's only unknown is its boundary, so forward-backward is a running sum.

    `preference` weighs (1, x, x^2) into the earlier state's log-likelihood less the later's. Gives the log-likelihood
    above that of the later state alone, and the earlier state's expected moments.
    """
    dim, total = frames.shape[1], 0.0
    early, chances = np.zeros(2 * dim + 1), np.empty(lengths.max())
    linear, quadratic = preference[1 : 1 + dim], preference[1 + dim :]
    sums, squares = early[1 : 1 + dim], early[1 + dim :]
    for visit in range(len(starts)):
        start, choices, lead, peak = starts[visit], lengths[visit] - 1, 0.0, -np.inf
        for last in range(choices):
            lead += preference[0]
            for d in range(dim):
                value = np.float64(frames[start + last, d])
                lead += value * (linear[d] + value * quadratic[d])
            chances[last], peak = lead, max(peak, lead)
        scale = 0.0
        for last in range(choices):
            chances[last] = np.exp(chances[last] - peak)
            scale += chances[last]
        total += peak + np.log(scale)
        share = 0.0
        for t in range(choices - 1, -1, -1):
            share += chances[t] / scale
            early[0] += share
            for d in range(dim):
                value = np.float64(frames[start + t, d])
                sums[d] += share * value
                squares[d] += share * value * value
    return total, early
