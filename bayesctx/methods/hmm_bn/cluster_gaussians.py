"""Bottom-up clustering of Gaussians by the likelihood that pooling their frames loses."""

from typing import Any

import numpy as np

from bayesctx.kernels import inlined, kernel
from bayesctx.train.gmm.moments import add_rows, mean_and_variance

_DENSE = 1e12  # added to the loss of merging two well-trained Gaussians, so that sparse ones go first


def smoothed_gaussians(
    moments: np.ndarray, groups: np.ndarray, floor: np.ndarray, smoothing: float
) -> tuple[np.ndarray, np.ndarray]:
    """Moments (n, 2D + 1) -> means and variances; each variance gets `smoothing` frames' worth of its group's."""
    means, variances = mean_and_variance(moments, 0.0)
    counts, prior = moments[:, :1], _group_variances(moments, groups, floor)[groups]
    return means, np.maximum((counts * variances + smoothing * prior) / (counts + smoothing), floor)


def cluster_gaussians(
    moments: np.ndarray, groups: np.ndarray, total: int, floor: np.ndarray, smoothing: float, sparse_frames: float
) -> np.ndarray:
    """Each row's cluster, numbered in row order. `groups` is sorted, and no cluster spans two.

    The cheapest merges of all groups are made until `total` clusters are left, or one in each group.
    """
    if len(groups) != len(moments) or np.any(np.diff(groups) < 0) or moments.shape[1] != 2 * len(floor) + 1:
        raise ValueError("there must be a row of moments for each of the sorted groups")
    priors = _group_variances(moments, groups, floor)
    offsets = np.searchsorted(groups, np.arange(len(priors) + 1))
    parent, ranks = _merge_all(np.array(moments, np.float64), offsets, priors, floor, smoothing, sparse_frames)
    order = np.lexsort((ranks[:, 1], ranks[:, 0]))
    unmerged = order[max(len(order) - total, 0) :]
    parent[unmerged] = unmerged
    while np.any(parent[parent] != parent):
        parent = parent[parent]
    return np.unique(parent, return_inverse=True)[1]


def _group_variances(moments: np.ndarray, groups: np.ndarray, floor: np.ndarray) -> np.ndarray:
    return mean_and_variance(add_rows(moments, groups, groups.max() + 1), floor)[1]


@inlined
def _cost(a: np.ndarray, b: np.ndarray, share: float, prior: np.ndarray, floor: np.ndarray, smoothing: float) -> float:
    """Minus the log-likelihood of the frames `a + share * b` and the prior's, less what merging leaves alone."""
    dim, count = len(floor), a[0] + share * b[0]
    total, product = 0.0, 1.0
    for d in range(dim):
        scatter = a[1 + dim + d] + share * b[1 + dim + d] - (a[1 + d] + share * b[1 + d]) ** 2 / count
        product *= max((scatter + smoothing * prior[d]) / (count + smoothing), floor[d]) / prior[d]
        if d % 32 == 31:  # few logarithms, and no overflow
            total, product = total + np.log(product), 1.0
    return 0.5 * (count + smoothing) * (total + np.log(product))


@kernel
def _merge_all(
    moments: np.ndarray, offsets: np.ndarray, priors: np.ndarray, floor: np.ndarray, smoothing: float, sparse: float
) -> Any:
    """Merge each group down to its first row. Gives the row that each joined, and that merge's (rank, step)."""
    parent, ranks = np.arange(len(moments)), np.full((len(moments), 2), np.inf)
    for group in range(len(offsets) - 1):
        rows, prior = moments[offsets[group] : offsets[group + 1]], priors[group]
        size, rank = len(rows), -np.inf
        own, loss = np.empty(size), np.full((size, size), np.inf)
        alive, stale = np.ones(size, np.bool_), np.ones(size, np.bool_)
        for step in range(size - 1):
            for a in range(size):
                if stale[a]:
                    own[a] = _cost(rows[a], rows[a], 0.0, prior, floor, smoothing)
            least, kept, gone = np.inf, 0, 0
            for a in range(size):
                for b in range(a + 1, size if alive[a] else 0):
                    if alive[b] and (stale[a] or stale[b]):
                        loss[a, b] = _cost(rows[a], rows[b], 1.0, prior, floor, smoothing) - own[a] - own[b]
                        loss[a, b] += _DENSE if min(rows[a, 0], rows[b, 0]) >= sparse else 0.0
                    if alive[b] and loss[a, b] < least:
                        least, kept, gone = loss[a, b], a, b
            rows[kept] += rows[gone]
            stale[:] = False
            alive[gone], stale[kept], rank = False, True, max(rank, least)  # A merge ranks after those that it needs.
            row = offsets[group] + gone
            parent[row], ranks[row, 0], ranks[row, 1] = offsets[group] + kept, rank, step
    return parent, ranks
