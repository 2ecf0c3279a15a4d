"""Bottom-up clustering of phones, in time that grows with the square of their number."""

import numpy as np

from bayesctx.kernels import kernel
from bayesctx.train.gmm.moments import spread_of_row


def cluster_phones(moments: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Moments (phones, positions, 2D + 1) -> every cluster but the last, single phones too, as bool (sets, phones).

    Each step pools the two clusters that lose the least likelihood by it. A phone without frames stays alone.
    """
    members = np.eye(len(moments), dtype=np.bool_)
    found = list(members.copy())
    is_heard = moments[..., 0].any(axis=1)
    equal = moments / np.maximum(moments[..., :1], 1)  # so that clusters follow sound rather than frequency
    for kept, gone in _merges(equal, floor.astype(np.float64), is_heard, max(int(is_heard.sum()) - 2, 0)):
        members[kept] |= members[gone]
        found.append(members[kept].copy())
    return np.array(found)


@kernel
def _pooled_spread(moments: np.ndarray, first: int, second: int, floor: np.ndarray, pooled: np.ndarray) -> float:
    """The `spread` of two clusters together, over all positions. `pooled` (2D + 1,) is room to work in."""
    total = 0.0
    for position in range(moments.shape[1]):
        for at in range(len(pooled)):
            pooled[at] = moments[first, position, at] + moments[second, position, at]
        total += spread_of_row(pooled, floor) if pooled[0] > 0 else 0.0
    return total


@kernel
def _least(values: np.ndarray) -> int:
    """``argmin``. Loading a kernel that calls NumPy's own would import much of numba and SciPy."""
    least = 0
    for index in range(len(values)):
        least = index if values[index] < values[least] else least
    return least


@kernel
def _merges(moments: np.ndarray, floor: np.ndarray, is_alive: np.ndarray, steps: int) -> np.ndarray:
    """The pairs (kept, gone) in the order in which they are pooled. It changes `moments` and `is_alive`.

    `loss[i, j]` is kept for j < i. Each row remembers its least entry, so a step need not search the whole table.
    """
    count, pooled = len(moments), np.empty(moments.shape[2])
    own, nearest, loss = np.empty(count), np.empty(count, np.int64), np.full((count, count), np.inf)
    for phone in range(count):
        own[phone] = _pooled_spread(moments, phone, phone, floor, pooled) / 2
        for other in range(phone if is_alive[phone] else 0):
            if is_alive[other]:
                loss[phone, other] = _pooled_spread(moments, phone, other, floor, pooled) - own[phone] - own[other]
        nearest[phone] = _least(loss[phone])
    merges = np.empty((steps, 2), np.int64)
    for step in range(len(merges)):
        gone = 0
        for phone in range(count):
            if loss[phone, nearest[phone]] < loss[gone, nearest[gone]]:
                gone = phone
        kept = nearest[gone]
        merges[step, 0], merges[step, 1], is_alive[gone] = kept, gone, False
        for position in range(moments.shape[1]):
            for at in range(len(pooled)):
                moments[kept, position, at] += moments[gone, position, at]
        own[kept] = _pooled_spread(moments, kept, kept, floor, pooled) / 2
        for other in range(count):
            loss[gone, other] = loss[other, gone] = np.inf
            if is_alive[other] and other != kept:
                together = _pooled_spread(moments, kept, other, floor, pooled)
                loss[max(kept, other), min(kept, other)] = together - own[kept] - own[other]
        for phone in range(count):
            if is_alive[phone] and (phone == kept or nearest[phone] == kept or nearest[phone] == gone):
                nearest[phone] = _least(loss[phone])
            elif loss[phone, kept] < loss[phone, nearest[phone]]:
                nearest[phone] = kept
    return merges
