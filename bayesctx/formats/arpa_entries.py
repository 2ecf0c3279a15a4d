"""The quick way through the n-grams of an ARPA file: a kernel that reads entries of the usual form.

It stops at any other line, and leaves that to the reader in `arpa.py`, which knows every dialect and every error.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bayesctx.formats.ragged import offsets_of
from bayesctx.kernels import bare_kernel, inlined

_NEW_LINE, _SPACE, _TAB, _MINUS, _POINT, _ZERO, _NINE = b"\n \t-.09"
_MOST_DIGITS = 15  # So many fit a float64 exactly, and one division then rounds as `float` does.
_POWERS_OF_TEN = np.array([float(10**power) for power in range(_MOST_DIGITS + 1)])
_FREE = -1


class Spellings(NamedTuple):
    """A hash table of W words in UTF-8, each with its symbol."""

    slots: np.ndarray  # a power of two of them, each with a word's number or _FREE
    offsets: np.ndarray  # (W + 1,) into `text`
    text: np.ndarray  # uint8; a new line ends each word
    symbols: np.ndarray  # (W,) int32

    @classmethod
    def of(cls, symbols: Mapping[str, int]) -> Spellings:
        """The table of these words."""
        words = [f"{word}\n".encode() for word in symbols]
        slots = np.full(1 << (2 * len(words) + 1).bit_length(), _FREE, np.int32)
        text = np.frombuffer(b"".join(words), np.uint8)
        table = cls(slots, offsets_of(list(map(len, words))), text, np.array(list(symbols.values()), np.int32))
        _fill(table)
        return table


@bare_kernel
def read_entries(
    text: np.ndarray, at: int, spellings: Any, most_backoff: float, symbols: np.ndarray, log_prob: np.ndarray,
    log_backoff: np.ndarray,
) -> tuple[int, int]:  # fmt: skip
    """Read lines of `text`, which ends in a new line, into `symbols` (N, order) and the two weights (N,).

    Gives how many were read from the byte `at` on, and where the next line begins.
    """
    for row in range(len(symbols)):
        if at == len(text):
            return row, at
        prob, place = _number(text, _skip_spaces(text, at))
        if place < 0 or prob > 0:
            return row, at
        for column in range(symbols.shape[1]):
            slot, place = _slot(spellings, text, _skip_spaces(text, place))
            if spellings.slots[slot] == _FREE:
                return row, at
            symbols[row, column] = spellings.symbols[spellings.slots[slot]]
        backoff, place = 0.0, _skip_spaces(text, place)
        if text[place] != _NEW_LINE:
            backoff, place = _number(text, place)
            if place < 0 or backoff > most_backoff:
                return row, at
            place = _skip_spaces(text, place)
            if text[place] != _NEW_LINE:
                return row, at
        log_prob[row], log_backoff[row], at = prob, backoff, place + 1
    return len(symbols), at


@bare_kernel
def _fill(spellings: Any) -> None:
    for word in range(len(spellings.symbols)):
        spellings.slots[_slot(spellings, spellings.text, spellings.offsets[word])[0]] = word


@inlined
def _ends_field(byte: int) -> bool:
    return byte == _SPACE or byte == _TAB or byte == _NEW_LINE


@inlined
def _skip_spaces(text: np.ndarray, at: int) -> int:
    while text[at] == _SPACE or text[at] == _TAB:
        at += 1
    return at


@bare_kernel
def _number(text: np.ndarray, at: int) -> tuple[float, int]:
    """A field like -1.25, and where it ends; that place is -1 for a field of any other form."""
    is_negative = text[at] == _MINUS
    at, whole, digits, point = at + is_negative, 0, 0, -1
    while not _ends_field(text[at]):
        if _ZERO <= text[at] <= _NINE and digits < _MOST_DIGITS:
            whole, digits = 10 * whole + (text[at] - _ZERO), digits + 1
        elif text[at] == _POINT and point < 0:
            point = digits
        else:
            return 0.0, -1
        at += 1
    value = whole / _POWERS_OF_TEN[digits - point if point >= 0 else 0]
    return -value if is_negative else value, at if digits else -1


@bare_kernel
def _slot(spellings: Any, text: np.ndarray, start: int) -> tuple[np.int64, int]:
    """The slot that the word at `start` has or would take, and where the word ends. The hash is FNV-1a."""
    end, key, mask = start, np.uint64(0xCBF29CE484222325), len(spellings.slots) - 1
    while not _ends_field(text[end]):
        end, key = end + 1, (key ^ np.uint64(text[end])) * np.uint64(0x100000001B3)
    slot = np.int64(key ^ (key >> np.uint64(32))) & mask
    while spellings.slots[slot] != _FREE:
        first, same = spellings.offsets[spellings.slots[slot]], 0
        while start + same < end and spellings.text[first + same] == text[start + same]:
            same += 1
        if start + same == end and spellings.text[first + same] == _NEW_LINE:
            break
        slot = (slot + 1) & mask
    return slot, end
