"""Fitting one state's mixture to its frames: accumulate, update, split."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesctx.config import require
from bayesctx.kernels import kernel
from bayesctx.model.lanes import LANES, aligned_zeros
from bayesctx.model.mixtures import GaussianMixtures, transposed

_CENTRE_SAMPLE = 64  # frames
_STEPS_PER_SPLIT = 3
_SPLIT_DISTANCE = 0.25  # standard deviations


@dataclass(frozen=True)
class MixtureOptions:
    """The ``[mixtures]`` table."""

    gaussians: int
    filler_gaussians: int
    frames_per_gaussian: int
    occupancy_power: float
    variance_prior: float
    iterations: int
    max_frames: int

    def __post_init__(self) -> None:
        for name in ("gaussians", "filler_gaussians", "frames_per_gaussian", "iterations", "max_frames"):
            require(getattr(self, name) >= 1, name, "1 or more")
        require(0 <= self.occupancy_power <= 1, "occupancy_power", "from 0 to 1")
        require(self.variance_prior >= 0, "variance_prior", "0 or more")


class StateFrames:
    """The frames of one state, laid out for repeated accumulation."""

    def __init__(self, frames: np.ndarray) -> None:
        self._count, dim = frames.shape
        self._width, self._columns = 2 * dim + 1, transposed(frames)
        self._powers = aligned_zeros(-(-len(frames) // LANES) * LANES, -(-self._width // (2 * LANES)) * 2 * LANES)
        self.moments = _fill_powers(np.ascontiguousarray(frames, np.float32), self._powers)  # (2D + 1,) of them all

    def accumulate(self, mixture: GaussianMixtures) -> tuple[np.ndarray, float]:
        """Each Gaussian's moments (M, 2D + 1), and the log-likelihood."""
        sums, totals = mixture.weighted_sums(self._columns, self._powers)
        return sums[:, : self._width], float(totals[: self._count].sum(dtype=np.float64))


def update_mixture(moments: np.ndarray, floor: np.ndarray, variance_prior: float) -> GaussianMixtures:
    """The M step. Each variance is drawn towards the state's average by `variance_prior` frames' worth."""
    if moments.shape[1] != 2 * len(floor) + 1:
        raise ValueError("the moments and the variance floor have different dimensions")
    moments, floor = np.ascontiguousarray(moments, np.float64), np.ascontiguousarray(floor, np.float64)
    return GaussianMixtures.single(*_update(moments, floor, float(variance_prior)))


def split_mixture(mixture: GaussianMixtures, size: int, random: np.random.Generator) -> GaussianMixtures:
    """Split the heaviest Gaussians in two, each at most once, until there are `size`."""
    chosen = np.argsort(-mixture.weights, kind="stable")[: max(size - len(mixture.weights), 0)]
    shift = _SPLIT_DISTANCE * np.sqrt(mixture.variances[chosen]) * random.standard_normal(mixture.means[chosen].shape)
    weights, means = mixture.weights.copy(), mixture.means.copy()
    weights[chosen] /= 2
    means[chosen] -= shift
    halves = (
        (weights, weights[chosen]),
        (means, means[chosen] + 2 * shift),
        (mixture.variances, mixture.variances[chosen]),
    )
    return GaussianMixtures.single(*map(np.concatenate, halves))


def fit_mixture(
    frames: np.ndarray, size: int, floor: np.ndarray, options: MixtureOptions, random: np.random.Generator,
    start: GaussianMixtures | None = None,
) -> tuple[GaussianMixtures, float]:  # fmt: skip
    """Grow a mixture of up to `size` Gaussians on frames (T, D) by doubling and EM; also gives its log-likelihood.

    With `start`, nothing is split: EM goes on from that mixture, whatever its size.
    """
    centre = frames[:: len(frames) // _CENTRE_SAMPLE + 1].mean(axis=0)  # so that float32 squares lose no precision
    data = StateFrames(frames - centre)
    mixture = update_mixture(data.moments[None], floor, 0.0)
    sizes = [-(-size // 2**shift) for shift in range((size - 1).bit_length())][::-1]
    if start:
        mixture, size = GaussianMixtures.single(start.weights, start.means - centre, start.variances), len(start.means)
        sizes = [size]
    for target in sizes:
        mixture = split_mixture(mixture, target, random)
        for _ in range(options.iterations if target == size else _STEPS_PER_SPLIT):
            mixture = update_mixture(data.accumulate(mixture)[0], floor, options.variance_prior)
    _, log_likelihood = data.accumulate(mixture)
    return GaussianMixtures.single(mixture.weights, mixture.means + centre, mixture.variances), log_likelihood


@kernel
def _fill_powers(frames: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Start each frame's row of `powers` with 1, x and x squared; gives their sum."""
    dim = frames.shape[1]
    moments = np.zeros(2 * dim + 1)
    for frame in range(len(frames)):
        powers[frame, 0] = 1
        for d in range(dim):
            powers[frame, np.uint64(1 + d)] = frames[frame, d]
        for d in range(dim):
            powers[frame, np.uint64(1 + dim + d)] = frames[frame, d] * frames[frame, d]
        for column in range(len(moments)):
            moments[column] += powers[frame, column]
    return moments


@kernel
def _update(moments: np.ndarray, floor: np.ndarray, prior: float) -> Any:
    dim, most, size, total = len(floor), 0.0, 0, 0.0
    for gaussian in range(len(moments)):
        most = max(most, moments[gaussian, 0])
    counts, average = np.zeros(len(moments)), np.zeros(dim)
    means, variances = np.zeros((len(moments), dim)), np.zeros((len(moments), dim))
    for gaussian in range(len(moments)):
        count = moments[gaussian, 0]
        if count < min(2.0, most):
            continue  # A Gaussian that lost its frames is dropped.
        for d in range(dim):
            mean = means[size, d] = moments[gaussian, 1 + d] / count
            variances[size, d] = max(moments[gaussian, 1 + dim + d] / count - mean * mean, 0.0)
            average[d] += count * variances[size, d]
        counts[size], size, total = count, size + 1, total + count
    for gaussian in range(size):
        for d in range(dim):
            scatter = counts[gaussian] * variances[gaussian, d] + prior * average[d] / total
            variances[gaussian, d] = max(scatter / (counts[gaussian] + prior), floor[d])
        counts[gaussian] /= total
    return counts[:size], means[:size], variances[:size]
