"""The numbers, vectors and matrices of which Kaldi's model files are made, in its binary or its text form.

No size in a file is believed until the bytes for it have been found. A fault is a `DamageError`.
"""

import re
import struct

import numpy as np

from bayesctx.formats.schema import DamageError, expect
from bayesctx.formats.text import quoted

_TOKEN = re.compile(rb"\s*+(\S{1,100})(?:\s|\Z)")
_MOST_ENTRIES, _LONGEST_LIST = 1 << 21, 1 << 24  # far beyond any model; the second is in bytes of text
_REALS = {"F": "<f4", "D": "<f8"}


class Stream:
    """Reads one thing after another from a whole file."""

    def __init__(self, data: bytes) -> None:
        self._data, self.is_binary = data, data.startswith(b"\0B")
        self._at = 2 if self.is_binary else 3 if data.startswith(b"\xef\xbb\xbf") else 0

    def token(self) -> str:
        """A word such as ``<Topology>``."""
        found = _TOKEN.match(self._data, self._at)
        if not found:
            raise DamageError(f"it is cut short, or has no Kaldi token at byte {self._at}")
        self._at = found.end()
        return found[1].decode(errors="replace")

    def require(self, *tokens: str) -> str:
        """The next token, which must be one of these."""
        token = self.token()
        expect(token in tokens, f"it has {quoted(token)} where {tokens[0]} should be")
        return token

    def takes(self, wanted: str) -> bool:
        """Pass over the next token if it is this one."""
        start = self._at
        if not (is_found := self.token() == wanted):
            self._at = start
        return is_found

    def integer(self) -> int:
        """A 32-bit integer."""
        if not self.is_binary:
            return _whole(self.token())
        size, value = struct.unpack("<bi", self._take(5))
        expect(abs(size) == 4, f"it has no integer at byte {self._at - 5}")  # The size is negative if it is unsigned.
        return value

    def count(self) -> int:
        """How many things follow; each takes at least a byte."""
        count = self.integer()
        expect(0 <= count <= min(len(self._data) - self._at, _MOST_ENTRIES), f"it claims {count} entries")
        return count

    def real(self) -> float:
        """A float or a double."""
        if not self.is_binary:
            return float(_numbers([self.token().encode()])[0])
        size = self._take(1)[0]
        expect(size in (4, 8), f"it has no number at byte {self._at - 1}")
        return float(self._array(f"<f{size}", 1)[0])

    def integers(self) -> list[int]:
        """A list of integers."""
        if self.is_binary:
            return self._array("<i4", self.count()).tolist()
        return [_whole(field.decode(errors="replace")) for field in self._bracketed().split()]

    def vector(self) -> np.ndarray:
        """(n,) floats or doubles."""
        if self.is_binary:
            return self._array(_REALS[self.require("FV", "DV")[0]], self.integer())
        return _numbers(self._bracketed().split())

    def matrix(self) -> np.ndarray:
        """(rows, columns) floats or doubles."""
        if self.is_binary:
            kind, rows, columns = _REALS[self.require("FM", "DM")[0]], self.count(), self.count()
            return self._array(kind, rows * columns).reshape(rows, columns)
        lines = [_numbers(fields) for fields in map(bytes.split, self._bracketed().splitlines()) if fields]
        expect(len(set(map(len, lines))) == 1, "a matrix is empty, or has uneven rows")
        return np.stack(lines)

    def _take(self, size: int) -> bytes:
        expect(0 <= size <= len(self._data) - self._at, "it is cut short")
        self._at += size
        return self._data[self._at - size : self._at]

    def _array(self, kind: str, count: int) -> np.ndarray:
        return np.frombuffer(self._take(count * np.dtype(kind).itemsize), kind)

    def _bracketed(self) -> bytes:
        self.require("[")
        end = self._data.find(b"]", self._at, self._at + _LONGEST_LIST)
        expect(end >= 0, "a list is cut short")
        return self._take(end + 1 - self._at)[:-1]


def _whole(field: str) -> int:
    expect(re.fullmatch(r"-?[0-9]{1,10}", field), f"it has {quoted(field)} where an integer should be")
    return int(field)


def _numbers(fields: list[bytes]) -> np.ndarray:
    try:
        return np.array(list(map(float, fields)))
    except ValueError:
        raise DamageError("it has a word where a number should be") from None
