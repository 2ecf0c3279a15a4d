"""The extended Baum-Welch update of Gaussians, with I-smoothing towards the model that it starts from (Povey, 2008)."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array

from bayesctx.kernels import kernel
from bayesctx.model.mixtures import GaussianMixtures

NUMERATOR, DENOMINATOR = range(2)


def empty_moments(mixtures: GaussianMixtures) -> np.ndarray:
    """(G, 2D + 2): the numerator's count, the denominator's, then the difference of their sums and of their squares."""
    return np.zeros((mixtures.gaussian_count, 2 * mixtures.means.shape[1] + 2))


def add_moments(moments: np.ndarray, mixtures: GaussianMixtures, frames: np.ndarray, shares: coo_array) -> None:
    """Add frames (T, D), centred on each Gaussian's mean and weighted by the Gaussian posteriors `shares` (T, G).

    A positive share belongs to the numerator, and a negative one to the denominator.
    """
    if shares.shape != (len(frames), len(moments)) or moments.shape != (len(mixtures.means), 2 * frames.shape[1] + 2):
        raise ValueError("the moments, the shares and the frames must suit the mixtures")
    _add_moments(moments, mixtures.means, frames, shares.row, shares.col, shares.data)


def update_gaussians(
    mixtures: GaussianMixtures, moments: np.ndarray, damping: float, smoothing: float
) -> GaussianMixtures:
    """New means and variances. Each Gaussian's old values count as D + `smoothing` frames.

    D is `damping` times the denominator's count, or twice what keeps every variance positive if that is more.
    """
    dim = mixtures.means.shape[1]
    count = (moments[:, NUMERATOR] - moments[:, DENOMINATOR])[:, None]
    sums, squares, variances = moments[:, 2 : 2 + dim], moments[:, 2 + dim :], mixtures.variances.astype(np.float64)
    # A new variance is positive beyond the larger root of (squares + D variance)(count + D) = sums^2.
    gap = squares - count * variances
    least = (np.sqrt(gap**2 + 4 * variances * sums**2) - gap) / (2 * variances) - count
    inertia = np.maximum(damping * moments[:, DENOMINATOR], 2 * least.max(axis=1))[:, None] + smoothing
    shift = sums / (count + inertia)
    variances = (squares + inertia * variances) / (count + inertia) - shift**2
    return replace(mixtures, means=(mixtures.means + shift).astype(np.float32), variances=variances.astype(np.float32))


@kernel
def _add_moments(
    moments: np.ndarray,
    means: np.ndarray,
    frames: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    shares: np.ndarray,
) -> None:
    dim = frames.shape[1]
    for entry in range(len(shares)):
        share, frame, mean, own = shares[entry], frames[rows[entry]], means[columns[entry]], moments[columns[entry]]
        own[NUMERATOR if share > 0 else DENOMINATOR] += abs(share)
        sums, squares = own[2:], own[2 + dim :]
        for d in range(dim):
            gap = frame[d] - mean[d]
            sums[d] += share * gap
            squares[d] += share * gap * gap
