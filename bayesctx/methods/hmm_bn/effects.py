"""Estimating what observed variables do to shared Gaussians: one M step for `ConditionedMixtures`.

The variables' effects overlap, since a context has a value of each. They are therefore fitted in turn, each to what
the others leave unexplained (backfitting). Each has a prior of no effect, so that a rare value does little.
"""

from dataclasses import dataclass

import numpy as np

from bayesctx.config import require
from bayesctx.train.gmm.moments import add_rows


@dataclass(frozen=True)
class EffectOptions:
    """The ``[bn_effects]`` table."""

    weight_prior: float
    mean_prior: float
    min_frames: float
    sweeps: int

    def __post_init__(self) -> None:
        require(self.weight_prior > 0 and self.mean_prior > 0, "weight_prior or mean_prior", "above 0")
        require(self.min_frames >= 0, "min_frames", "0 or more")
        require(self.sweeps >= 1, "sweeps", "1 or more")


class _Variable:
    """One variable's distinct keys, the row of each of n contexts among them, and a table with each key's effect."""

    def __init__(self, keys: np.ndarray, frames: np.ndarray, columns: int, min_frames: float) -> None:
        self.keys, self.rows = np.unique(keys, return_inverse=True)
        self.is_kept = np.bincount(self.rows, frames) >= min_frames
        self.effects = np.zeros((len(self.keys), columns))

    def totals(self, values: np.ndarray) -> np.ndarray:
        """(n, columns) -> the sum for each key."""
        return add_rows(values, self.rows, len(self.keys))

    def update(self, effects: np.ndarray) -> np.ndarray:
        """Take these effects, where a key has frames enough. Gives the change for each context."""
        before, self.effects = self.effects, effects * self.is_kept[:, None]
        return (self.effects - before)[self.rows]


def fit_log_factors(
    keys: np.ndarray, counts: np.ndarray, weights: np.ndarray, options: EffectOptions
) -> tuple[np.ndarray, np.ndarray]:
    """The keys that have an effect on the mixture weights, and their log factors.

    For n contexts, `keys` is (variables, n), `counts` (n, M) each Gaussian's frames, and `weights` (n, M) the state's
    own, padded with 0. A factor is a Gaussian's frames over those that the other variables predict, as in iterative
    proportional fitting, with `weight_prior` frames added to both.
    """
    frames = counts.sum(axis=1)
    variables = [_Variable(own, frames, counts.shape[1], options.min_frames) for own in keys]
    for variable in variables * options.sweeps:
        predicted = variable.totals(weights * (frames / weights.sum(axis=1))[:, None]) / np.exp(variable.effects)
        prior = options.weight_prior * predicted / predicted.sum(axis=1, keepdims=True) + 1e-6
        weights = weights * np.exp(variable.update(np.log((variable.totals(counts) + prior) / (predicted + prior))))
    return _kept(variables, counts.shape[1])


def fit_shifts(
    keys: np.ndarray, frames: np.ndarray, precisions: np.ndarray, gradients: np.ndarray, options: EffectOptions
) -> tuple[np.ndarray, np.ndarray]:
    """The keys that shift the means, and their shifts, by ridge regression in each dimension.

    For n contexts, `precisions` (n, D) is the sum over its frames and Gaussians of posterior / variance, and
    `gradients` (n, D) that of posterior * (frame - mean) / variance. Alone, a context's best shift is their ratio.
    """
    variables = [_Variable(own, frames, precisions.shape[1], options.min_frames) for own in keys]
    prior, gradients = options.mean_prior * precisions.sum(axis=0) / frames.sum(), gradients.copy()
    for variable in variables * options.sweeps:
        total = variable.totals(precisions)
        shifts = (variable.totals(gradients) + total * variable.effects) / (total + prior)
        gradients -= precisions * variable.update(shifts)
    return _kept(variables, precisions.shape[1])


def _kept(variables: list[_Variable], columns: int) -> tuple[np.ndarray, np.ndarray]:
    keys = np.concatenate([np.zeros(0, np.int64), *(each.keys[each.is_kept] for each in variables)])
    effects = np.concatenate([np.zeros((0, columns)), *(each.effects[each.is_kept] for each in variables)])
    return keys, effects.astype(np.float32)
