"""Sufficient statistics of one diagonal Gaussian: a row of (count, sums, sums of squares), 2D + 1 numbers."""

import numpy as np

from bayesctx.kernels import inlined, kernel


def run_moments(frames: np.ndarray, lengths: np.ndarray, rows: np.ndarray, row_count: int) -> np.ndarray:
    """Add consecutive runs of frames (T, D), of these lengths, each to its row: float64 (row_count, 2D + 1)."""
    lengths, rows = np.ravel(lengths).astype(np.int64), np.ravel(rows).astype(np.int64)
    used = rows[lengths > 0]
    if lengths.sum() != len(frames) or np.any(lengths < 0) or np.any((used < 0) | (used >= row_count)):
        raise ValueError("the runs must tile the frames, and name existing rows")
    return _run_moments(np.ascontiguousarray(frames, np.float32), lengths, rows, row_count)


def mean_and_variance(moments: np.ndarray, floor: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Moments (..., 2D + 1) -> means and floored variances (..., D)."""
    dim = moments.shape[-1] // 2
    scaled = moments[..., 1:] / np.maximum(moments[..., :1], 1e-30)
    return scaled[..., :dim], np.maximum(scaled[..., dim:] - scaled[..., :dim] ** 2, floor)


def spread(moments: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """(count / 2) ln |variance|: minus the log-likelihood, less a term that splitting the frames leaves alone."""
    return 0.5 * moments[..., 0] * np.log(mean_and_variance(moments, floor)[1]).sum(axis=-1)


@inlined
def spread_of_row(moments: np.ndarray, floor: np.ndarray) -> float:
    """`spread` of one row, for kernels."""
    dim, scale, total, product = len(floor), 1 / moments[0], 0.0, 1.0
    for d in range(dim):
        product *= max(moments[1 + dim + d] * scale - (moments[1 + d] * scale) ** 2, floor[d])
        if d % 16 == 15:  # few logarithms, and no overflow
            total, product = total + np.log(product), 1.0
    return 0.5 * moments[0] * (total + np.log(product))


@kernel
def add_rows(values: np.ndarray, rows: np.ndarray, row_count: int) -> np.ndarray:
    """Add each row of `values` to its row of a float64 total."""
    total = np.zeros((row_count, values.shape[1]))
    for index in range(len(values)):
        for column in range(values.shape[1]):
            total[rows[index], column] += values[index, column]
    return total


@kernel
def _run_moments(frames: np.ndarray, lengths: np.ndarray, rows: np.ndarray, row_count: int) -> np.ndarray:
    dim, start = frames.shape[1], 0
    moments = np.zeros((row_count, 2 * dim + 1))
    for run in range(len(lengths)):
        for frame in range(start, start + lengths[run]):
            moments[rows[run], 0] += 1
            for d in range(dim):
                value = np.float64(frames[frame, d])
                moments[rows[run], 1 + d] += value
                moments[rows[run], 1 + dim + d] += value * value
        start += lengths[run]
    return moments
