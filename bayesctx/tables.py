"""Hash tables and growing outputs for kernels, which work in arrays of a fixed size."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesctx.kernels import inlined, kernel

EMPTY = -1
KEY, VALUE = range(2)  # the columns of a table


@kernel
def new_table(capacity: int) -> np.ndarray:
    """Rows of (key, value) with room for `capacity` keys, which must not be negative."""
    size = 16
    while size < 1.5 * capacity:
        size *= 2
    return np.full((size, 2), EMPTY, np.int64)


@inlined
def table_row(table: np.ndarray, key: int) -> np.int64:
    """The row of `key`, claimed if the key is new; its value is then EMPTY."""
    mask = len(table) - 1
    row = np.int64((np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)) & mask
    while table[row, KEY] != key and table[row, KEY] != EMPTY:
        row = (row + 1) & mask
    table[row, KEY] = key
    return row


@inlined
def pair(high: int, low: int) -> np.int64:
    """One key from two numbers below 2 ** 31."""
    return (np.int64(high) << 32) | np.int64(low)


def with_room(fill: Callable[..., tuple[Any, ...]], capacity: int, *arguments: Any) -> tuple[Any, ...]:
    """Call a kernel that returns (fitted, results...), with twice the capacity each time until its work fits."""
    while True:
        fitted, *results = fill(int(capacity) + 64, *arguments)
        if fitted:
            return tuple(results)
        del results
        capacity *= 2
