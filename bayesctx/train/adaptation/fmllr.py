"""Feature-space MLLR: the affine transform of a speaker's frames that a model finds likeliest (Gales, 1998).

With W = [A b] and e = [x 1], the auxiliary function is

    Q(W) = count ln |det A| + sum over rows i of (w_i k_i - w_i G_i w_i / 2),
    G_i = sum of posterior e e' / variance_i,    k_i = sum of posterior mean_i e / variance_i.

MLLT maximises the same function without k and b.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bayesctx.config import require
from bayesctx.features.transforms import apply_affine
from bayesctx.kernels import kernel
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.train.gmm.posteriors import Gaussians, StatePosteriors, filler_states, mixtures_of

_TILE = 256  # frames summed in float32 before the sum joins a float64 total
_SWEEPS = 20


@dataclass(frozen=True)
class FmllrOptions:
    """The ``[fmllr]`` table."""

    prior_frames: float
    silence_weight: float
    speaker_frames: int

    def __post_init__(self) -> None:
        require(self.prior_frames >= 1, "prior_frames", "1 or more")
        require(0 <= self.silence_weight <= 1, "silence_weight", "from 0 to 1")
        require(self.speaker_frames >= 1, "speaker_frames", "1 or more")


@dataclass(frozen=True)
class TransformStats:
    """The terms of Q, for a matrix (D, E) whose first D columns are A."""

    count: float
    linear: np.ndarray  # (D, E) k
    quadratic: np.ndarray  # (D, E, E) G

    def __add__(self, other: TransformStats) -> TransformStats:
        return TransformStats(self.count + other.count, self.linear + other.linear, self.quadratic + other.quadratic)

    def objective(self, matrix: np.ndarray) -> float:
        """Q(matrix)."""
        volume = self.count * np.linalg.slogdet(matrix[:, : len(matrix)])[1]
        return float(volume + np.sum(matrix * self.linear) - np.einsum("ij,ijk,ik", matrix, self.quadratic, matrix) / 2)

    def maximise(self, start: np.ndarray, sweeps: int = _SWEEPS) -> np.ndarray:
        """Replace each row in turn by its best value given the others, so that Q never falls."""
        matrix = np.array(start, np.float64, order="C")
        inverse = np.ascontiguousarray(np.linalg.inv(matrix[:, : len(matrix)]).T)
        _sweep_rows(matrix, inverse, float(self.count), self.linear, np.linalg.inv(self.quadratic), sweeps)
        return matrix


def weighted_scatters(weights: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Weights (T, D) and vectors (T, E) -> float64 (D, E, E): for each i, the sum of weights[t, i] v_t v_t'."""
    upper = np.triu_indices(vectors.shape[1])
    weights, vectors = np.asarray(weights, np.float32), np.ascontiguousarray(vectors, np.float32)
    packed = np.zeros((weights.shape[1], len(upper[0])))
    for first in range(0, len(vectors), _TILE):
        packed += weights[first : first + _TILE].T @ _pair_products(vectors[first : first + _TILE])
    entry = np.zeros((vectors.shape[1],) * 2, np.int64)
    entry[upper] = entry.T[upper] = np.arange(len(upper[0]))
    return np.take(packed, entry, axis=1)


class FmllrEstimator:
    """Estimates fMLLR transforms for one model.

    Every speaker starts with `prior_frames` of the statistics that the model expects of its own speech. The best
    transform for those is the identity, so a speaker with few frames is changed only a little.
    """

    def __init__(self, model: AcousticModel, options: FmllrOptions) -> None:
        mixtures = mixtures_of(model)
        self._gaussians = gaussians = Gaussians.of(mixtures)
        self._terms = np.hstack([gaussians.precisions, gaussians.precisions * gaussians.means])
        self._state_weights = np.where(filler_states(model), options.silence_weight, 1.0)
        self.identity = np.eye(mixtures.means.shape[1], mixtures.means.shape[1] + 1, dtype=np.float32)
        weights = mixtures.weights * (options.prior_frames / mixtures.weights.sum(dtype=np.float64))
        terms = weights[:, None] * self._terms
        self._prior = _stats(options.prior_frames, terms, mixtures.means)
        diagonal = np.arange(len(self.identity))
        self._prior.quadratic[:, diagonal, diagonal] += terms[:, diagonal].T @ mixtures.variances

    def statistics(self, frames: np.ndarray, cells: StatePosteriors, current: np.ndarray) -> TransformStats:
        """The statistics of unadapted frames (T, D), with Gaussian posteriors under the `current` transform."""
        weights = cells.weights * self._state_weights[cells.states]
        cells = StatePosteriors(*(column[weights > 0] for column in cells._replace(weights=weights)))
        shares = self._gaussians.shares(apply_affine(current, frames), cells)
        return _stats(float(weights.sum()), shares.tocsr() @ self._terms, frames)

    def update(self, speech: Iterable[tuple[np.ndarray, StatePosteriors]], current: np.ndarray) -> np.ndarray:
        """One EM step from the `current` transform (D, D + 1), on a speaker's unadapted utterances."""
        total = sum((self.statistics(frames, cells, current) for frames, cells in speech), self._prior)
        return total.maximise(current).astype(np.float32)


def spread_sample(lengths: Iterable[int], most: int) -> list[int]:
    """The indices of evenly spread utterances with about `most` frames in all; at least one."""
    counts = list(lengths)
    wanted = min(len(counts), -(-len(counts) * most // max(sum(counts), 1)))
    return [number * len(counts) // wanted for number in range(wanted)]


def _stats(count: float, terms: np.ndarray, frames: np.ndarray) -> TransformStats:
    """`terms` (T, 2D) are each frame's expected precisions, then precisions times means."""
    dim, extended = frames.shape[1], np.column_stack([frames, np.ones(len(frames), frames.dtype)])
    return TransformStats(
        count, terms[:, dim:].T.astype(np.float64) @ extended, weighted_scatters(terms[:, :dim], extended)
    )


@kernel
def _pair_products(vectors: np.ndarray) -> np.ndarray:
    size = vectors.shape[1]
    products = np.empty((len(vectors), size * (size + 1) // 2), np.float32)
    for row in range(len(vectors)):
        at = 0
        for i in range(size):
            own, later, out = vectors[row, i], vectors[row, i:], products[row, at:]
            for j in range(size - i):
                out[j] = own * later[j]
            at += size - i
    return products


@kernel
def _sweep_rows(
    matrix: np.ndarray, cofactors: np.ndarray, count: float, linear: np.ndarray, inverses: np.ndarray, sweeps: int
) -> None:
    """`cofactors` is the transposed inverse of A, and follows it by the Sherman-Morrison formula."""
    dim, size = matrix.shape
    towards, rest = np.empty(size), np.empty(size)
    for _ in range(sweeps):
        for i in range(dim):
            own = cofactors[i].copy()
            for j in range(size):
                along = free = 0.0
                for k in range(dim):
                    along += inverses[i, j, k] * own[k]
                for k in range(size):
                    free += inverses[i, j, k] * linear[i, k]
                towards[j], rest[j] = along, free
            a = b = 0.0
            for k in range(dim):
                a, b = a + own[k] * towards[k], b + own[k] * rest[k]
            root = np.sqrt(b * b + 4 * a * count)
            step = 2 * count / (b + root if b >= 0 else b - root)  # the better root of a step^2 + b step = count
            change = step * towards + rest - matrix[i]
            matrix[i] += change
            for row in range(dim):
                overlap = 0.0
                for k in range(dim):
                    overlap += cofactors[row, k] * change[k]
                for k in range(dim):
                    cofactors[row, k] -= own[k] * overlap * step / count
