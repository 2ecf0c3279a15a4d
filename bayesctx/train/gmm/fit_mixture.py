"""Fitting one state's mixture to its frames: accumulate, update, split."""

from dataclasses import dataclass

import numpy as np

from bayesctx.config import require
from bayesctx.model.mixtures import GaussianMixtures, transposed
from bayesctx.train.gmm.moments import mean_and_variance

_TILE = 2048  # frames summed in float32 before the sum joins a float64 total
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
        tiles = [frames[first : first + _TILE].astype(np.float32) for first in range(0, len(frames), _TILE)]
        self._tiles = [(transposed(x), np.column_stack([np.ones(len(x), np.float32), x, x * x])) for x in tiles]

    def accumulate(
        self, mixtures: GaussianMixtures, state: int = 0, weights: np.ndarray | None = None
    ) -> tuple[np.ndarray, float]:
        """Each Gaussian's moments (M, 2D + 1), and the log-likelihood. `weights` are the state's posteriors."""
        moments = np.zeros((mixtures.offsets[state + 1] - mixtures.offsets[state], 2 * mixtures.means.shape[1] + 1))
        log_likelihood = 0.0
        for number, (columns, powers) in enumerate(self._tiles):
            shares, totals = mixtures.posteriors(state, columns, len(powers))
            if weights is not None:
                own = weights[number * _TILE : (number + 1) * _TILE].astype(np.float32)
                shares, totals = shares * own, totals * own
            moments += shares @ powers
            log_likelihood += float(totals.sum(dtype=np.float64))
        return moments, log_likelihood


def update_mixture(moments: np.ndarray, floor: np.ndarray, variance_prior: float) -> GaussianMixtures:
    """The M step. Each variance is drawn towards the state's average by `variance_prior` frames' worth."""
    moments = moments[moments[:, 0] >= min(2.0, moments[:, 0].max())]  # a Gaussian that lost its frames is dropped
    counts = moments[:, :1]
    means, variances = mean_and_variance(moments, 0.0)
    average = (counts * variances).sum(axis=0) / counts.sum()
    variances = (counts * variances + variance_prior * average) / (counts + variance_prior)
    return GaussianMixtures.single(counts[:, 0] / counts.sum(), means, np.maximum(variances, floor))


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
    frames: np.ndarray, size: int, floor: np.ndarray, options: MixtureOptions, random: np.random.Generator
) -> tuple[GaussianMixtures, float]:
    """Grow a mixture of up to `size` Gaussians on frames (T, D) by doubling and EM; also gives its log-likelihood."""
    centre = frames.mean(axis=0, dtype=np.float64)  # so that float32 squares lose no precision
    data = StateFrames(frames - centre.astype(np.float32))
    mixture = GaussianMixtures.single(
        np.ones(1), np.zeros((1, len(centre))), np.maximum(frames.var(axis=0, dtype=np.float64), floor)[None]
    )
    sizes = [-(-size // 2**shift) for shift in range((size - 1).bit_length())][::-1]
    for target in sizes:
        mixture = split_mixture(mixture, target, random)
        for _ in range(options.iterations if target == size else _STEPS_PER_SPLIT):
            mixture = update_mixture(data.accumulate(mixture)[0], floor, options.variance_prior)
    _, log_likelihood = data.accumulate(mixture)
    return GaussianMixtures.single(mixture.weights, mixture.means + centre, mixture.variances), log_likelihood
