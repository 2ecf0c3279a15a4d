"""Time derivatives of frames, estimated by linear regression."""

import numpy as np


def deltas(values: np.ndarray, window: int) -> np.ndarray:
    """The regression slope of (T, D) values over `window` frames each way, repeating the first and last frames."""
    return derivatives(values, 1, window)[1]


def derivatives(values: np.ndarray, order: int, window: int) -> list[np.ndarray]:
    """The values (T, D), their deltas, the deltas of those, and so on: `order` + 1 arrays (T, D).

    As in Kaldi's add-deltas, only the values are repeated beyond the ends. HTK repeats the deltas too, so its
    delta-deltas differ in the first and last `window` frames.
    """
    if not len(values):
        return [values] * (order + 1)
    reach, found = order * window, [values]
    padded = np.concatenate([values[:1]] * reach + [values] + [values[-1:]] * reach)
    for _ in range(order):
        count, reach = len(padded) - 2 * window, reach - window
        slope = np.zeros_like(padded[:count])
        for step in range(1, window + 1):
            slope += step * (padded[window + step :][:count] - padded[window - step :][:count])
        padded = slope / (2 * sum(step * step for step in range(1, window + 1)))
        found.append(padded[reach : reach + len(values)])
    return found
