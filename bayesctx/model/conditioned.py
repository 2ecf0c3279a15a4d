"""Gaussian mixtures whose weights and means depend on variables of the context, which a lattice lets them observe.

    p(x | s, v) = sum over m of w[s, m, v] N(x; mean[s, m] + shift[v], variance[s, m])

A *variable* is a function of a window, such as the class of the phone at -2. Each weight variable multiplies the
weights of the state s by its value's factors, and the products are scaled to sum to 1. Each mean variable adds its
value's shift, which all the states at one position of one phone share. A value that training did not see has no effect.

A variable is stored as a table (7, word-position-dependent phones + 1). Its value is the sum of the entries that the
seven phones of a window pick; the last column answers for a hidden phone.
"""

from dataclasses import dataclass

import numpy as np

from bayesctx.errors import InputError
from bayesctx.formats.ragged import take_rows
from bayesctx.lang.phones import PLACES
from bayesctx.model.context import CENTRE, WIDTH, window_keys
from bayesctx.model.interfaces import NO_STATE, OutputModel
from bayesctx.model.mixtures import GaussianMixtures

_OWNER_BITS, _POSITION_BITS = 24, 7


def variable_keys(variables: np.ndarray, viewed: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """(V, n) int64: one number for each variable, its value in each masked window, and that window's owner."""
    values = variables[:, np.arange(WIDTH), viewed].sum(axis=2, dtype=np.int64)
    return (values * len(variables) + np.arange(len(variables))[:, None]) << _OWNER_BITS | owners


def phone_positions(viewed: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The owners of shifts: one number for each centre phone and position in its path."""
    return viewed[:, CENTRE].astype(np.int64) // PLACES << _POSITION_BITS | positions


@dataclass(frozen=True)
class ConditionedMixtures(OutputModel):
    """The first four arrays are those of `GaussianMixtures`. Keys are sorted, and come from `variable_keys`."""

    offsets: np.ndarray  # (S + 1,)
    weights: np.ndarray  # (G,)
    means: np.ndarray  # (G, D)
    variances: np.ndarray  # (G, D)
    weight_variables: np.ndarray  # (variables, 7, values)
    weight_keys: np.ndarray  # (n,) owned by states
    log_factors: np.ndarray  # (n, most Gaussians in a state of speech), padded with 0
    mean_variables: np.ndarray  # (variables, 7, values)
    mean_keys: np.ndarray  # (m,) owned by `phone_positions`
    shifts: np.ndarray  # (m, D)

    @property
    def gaussian_count(self) -> int:
        return len(self.weights)

    @property
    def parameter_count(self) -> int:
        shared = self.weights.size + self.means.size + self.variances.size
        return shared + int(np.count_nonzero(self.log_factors)) + self.shifts.size

    def score_spans(self, frames: np.ndarray, states: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        remedy = "Decode or align with the model that it was made from, and give this one to 'rescore-acoustics'."
        raise InputError("this model observes each phone's context, so it can only rescore", remedy=remedy)

    def observed(self, viewed: np.ndarray, paths: np.ndarray) -> tuple[GaussianMixtures, np.ndarray]:
        """Plain mixtures for masked windows (n, 7) with these paths of states, and the paths through those mixtures."""
        _, distinct, copies = np.unique(window_keys(viewed), return_index=True, return_inverse=True)
        rows, positions = np.nonzero(paths[distinct] != NO_STATE)
        windows, states = viewed[distinct[rows]], paths[distinct[rows], positions]
        new_paths = np.full((len(distinct), paths.shape[1]), NO_STATE, np.int32)
        new_paths[rows, positions] = np.arange(len(rows))

        keys = variable_keys(self.weight_variables, windows, states)
        log_factors = np.pad(_summed_rows(self.log_factors, self.weight_keys, keys), ((0, 0), (0, 1)))
        keys = variable_keys(self.mean_variables, windows, phone_positions(windows, positions))
        shifts = _summed_rows(self.shifts, self.mean_keys, keys)

        offsets, gaussians = take_rows(self.offsets, states)
        owners = np.repeat(np.arange(len(states)), np.diff(offsets))
        # Silence may have more Gaussians than there are factors; the rest take the column of padding.
        members = np.minimum(np.arange(len(owners)) - offsets[owners], log_factors.shape[1] - 1)
        factors = np.exp(log_factors[owners, members].clip(-300, 300), dtype=np.float64)
        weights = np.maximum(self.weights[gaussians], 1e-30) * factors
        weights /= np.bincount(owners, weights)[owners]
        means = self.means[gaussians] + shifts[owners]
        return GaussianMixtures(offsets, weights, means, self.variances[gaussians]), new_paths[copies]


def _summed_rows(table: np.ndarray, known: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """For each column of `keys` (V, n), the sum of the rows of `table` that its keys name."""
    total = np.zeros((keys.shape[1], table.shape[1]), np.float32)
    for own in keys if len(known) else ():
        rows = np.minimum(np.searchsorted(known, own), len(known) - 1)
        total += table[rows] * (known[rows] == own)[:, None]
    return total
