"""The statistics of a Bayesian network's cells, gathered by forward-backward with every variable observed.

``network.npz`` holds the arrays of `CellStats`. Its header has ``classes``, each phone's class, and ``variables``, the
values of each speaker variable.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayesctx.config import require
from bayesctx.formats.bundle import BundleFormat, array_fields
from bayesctx.formats.ragged import offsets_of
from bayesctx.kernels import kernel
from bayesctx.lang.phones import FILLERS, PLACES
from bayesctx.methods.hmm_bn.bayes_net import STATE, BayesNet
from bayesctx.methods.hmm_bn.cluster_gaussians import cluster_gaussians, smoothed_gaussians
from bayesctx.methods.hmm_bn.forward_backward import Chains
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import CENTRE
from bayesctx.model.mixtures import GaussianMixtures
from bayesctx.search.alignments import AlignedSpeech
from bayesctx.search.segments import fit_durations
from bayesctx.train.gmm.moments import add_rows
from bayesctx.train.tying.grow_tree import variance_floor

FORMAT = BundleFormat("Bayesian network", 1)
_LEAST_POSTERIOR = 1e-5


@dataclass(frozen=True)
class GaussianOptions:
    """The ``[bn_gaussians]`` table."""

    variance_prior: float
    sparse_frames: float

    def __post_init__(self) -> None:
        require(0 <= self.variance_prior < np.inf, "variance_prior", "0 or more")
        require(self.sparse_frames >= 0, "sparse_frames", "0 or more")


@dataclass(frozen=True)
class CellStats:
    """Distinct cells, sorted, as in `BayesNet`."""

    cells: np.ndarray  # (C, 3 + speaker variables)
    moments: np.ndarray  # (C, 2D + 1): count, sums, sums of squares

    @classmethod
    def load(cls, path: Path) -> CellStats:
        """Read what `save` wrote."""
        return cls(**FORMAT.read(path).arrays)

    def save(self, path: Path, meta: Mapping[str, Any]) -> None:
        """Write the file `path`."""
        FORMAT.write(path, array_fields(self), meta)

    def plus(self, other: CellStats) -> CellStats:
        """The sum, in float64."""
        cells, rows = distinct_rows(np.concatenate([self.cells, other.cells]))
        moments = np.zeros((len(cells), self.moments.shape[1]))
        moments[rows[: len(self.cells)]] = self.moments
        moments[rows[len(self.cells) :]] += other.moments
        return CellStats(cells, moments)

    def network(self, options: GaussianOptions, total: int | None = None) -> BayesNet:
        """The estimate with a Gaussian for each cell, or with the cells of each state clustered to `total` in all."""
        states, floor = self.cells[:, STATE].astype(np.int64), variance_floor(self.moments.sum(axis=0))
        tied = np.arange(len(states))
        if total is not None:
            tied = cluster_gaussians(self.moments, states, total, floor, options.variance_prior, options.sparse_frames)
        pooled, owners = add_rows(self.moments, tied, tied.max() + 1), states[np.unique(tied, return_index=True)[1]]
        gaussians = smoothed_gaussians(pooled, owners, floor, options.variance_prior)
        return BayesNet(self.cells, self.moments[:, 0], tied, *gaussians)


@dataclass(frozen=True)
class ObservedSpeech:
    """Aligned speech as chains of nodes, with each node's cell. Silence and noise have no context, so no cells."""

    frames: np.ndarray  # (T, D)
    chains: Chains
    states: np.ndarray  # (nodes,)
    cells: np.ndarray  # (C, 3 + speaker variables), distinct and sorted
    cell: np.ndarray  # (nodes,) into `cells`, or -1

    @classmethod
    def of(
        cls, speech: AlignedSpeech, model: AcousticModel, classes: np.ndarray, values: Mapping[str, Sequence[int]],
        band: int,
    ) -> ObservedSpeech:  # fmt: skip
        """`classes` has each phone's class, and `values` each utterance's value of every speaker variable."""
        paths = model.tying.paths(speech.segments.windows)
        durations = fit_durations(speech.durations, paths)
        segment, position = np.nonzero(durations)
        states, phones = paths[segment, position], speech.segments.windows[segment] // PLACES
        chains = Chains.around(durations[segment, position], speech.frame_offsets, band)
        spoken_by = np.repeat(np.array([values[key] for key in speech.ids], np.int64), np.diff(chains.node_offsets), 0)
        labels = np.column_stack([states, classes[phones[:, [CENTRE - 2, CENTRE + 2]]], spoken_by]).astype(np.int32)
        is_speech, cell = phones[:, CENTRE] >= FILLERS, np.full(len(states), -1)
        cells, cell[is_speech] = distinct_rows(labels[is_speech])
        return cls(speech.frames, chains, states, cells, cell)

    def scores(self, mixtures: GaussianMixtures, network: BayesNet | None) -> np.ndarray:
        """log p(x | cell) along the chains; log p(x | state) by `mixtures` where `network` has no such cell."""
        outputs = self.states
        if network:
            _, rows = distinct_rows(np.concatenate([network.cells, self.cells]))
            gaussian = np.full(len(rows) + 1, -1)
            gaussian[rows[: len(network.cells)]] = network.gaussian
            of_node = gaussian[np.append(rows[len(network.cells) :], -1)[self.cell]]
            used, outputs = np.unique(of_node[of_node >= 0]), self.states.astype(np.int64)
            outputs[of_node >= 0] = len(mixtures.offsets) - 1 + np.searchsorted(used, of_node[of_node >= 0])
            ones = np.ones(len(used), np.int64)
            singles = GaussianMixtures(offsets_of(ones), ones, network.means[used], network.variances[used])
            mixtures = GaussianMixtures.joined([mixtures, singles])
        return mixtures.score_spans(self.frames, outputs, self.chains.starts, self.chains.ends)

    def accumulate(self, posteriors: np.ndarray) -> CellStats:
        """Add each frame to its nodes' cells, weighted by their posteriors."""
        spans = self.chains.starts, self.chains.ends
        if len(posteriors) != np.sum(spans[1] - spans[0]):
            raise ValueError("the posteriors do not fill the chains")
        return CellStats(self.cells, _weighted_moments(self.frames, *spans, posteriors, self.cell, len(self.cells)))


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``np.unique(rows, axis=0, return_inverse=True)`` for small counts, many times faster."""
    keys = np.ravel_multi_index(tuple(rows.T), tuple(rows.max(axis=0, initial=0) + 1))
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return rows[first], inverse


@kernel
def _weighted_moments(
    frames: np.ndarray, starts: np.ndarray, ends: np.ndarray, weights: np.ndarray, rows: np.ndarray, row_count: int
) -> np.ndarray:
    dim, at = frames.shape[1], 0
    moments = np.zeros((row_count, 2 * dim + 1))
    for node in range(len(rows)):
        for frame in range(starts[node], ends[node]):
            weight, at = np.float64(weights[at]), at + 1
            if rows[node] >= 0 and weight >= _LEAST_POSTERIOR:
                moments[rows[node], 0] += weight
                for d in range(dim):
                    moments[rows[node], 1 + d] += weight * frames[frame, d]
                    moments[rows[node], 1 + dim + d] += weight * frames[frame, d] * frames[frame, d]
    return moments
