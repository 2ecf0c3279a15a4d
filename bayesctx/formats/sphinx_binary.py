"""Reading Sphinx's binary files from front to back. Every size is checked against the file before it is believed."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from bayesctx.errors import InputError
from bayesctx.formats.text import read_bytes


class SphinxFile:
    """A file's bytes, and the place that reading has reached. Sphinx writes in its machine's byte order."""

    def __init__(self, path: Path) -> None:
        self.path, self.data, self.at, self.order = path, read_bytes(path), 0, "<"

    def expect(self, condition: Any, otherwise: str) -> None:
        """Refuse the file unless `condition` holds."""
        if not condition:
            raise InputError(f"this Sphinx file is damaged: {otherwise}", self.path, remedy="Copy it again.")

    def take(self, size: int) -> bytes:
        """The next `size` bytes."""
        self.expect(0 <= size <= len(self.data) - self.at, "it is cut short, or a size in it is wrong")
        self.at += size
        return self.data[self.at - size : self.at]

    def until(self, mark: bytes) -> bytes:
        """The bytes up to the next `mark`, which is passed over."""
        end = self.data.find(mark, self.at)
        self.expect(end >= 0, "it is cut short")
        return self.take(end + len(mark) - self.at)[: -len(mark)]

    def array(self, dtype: Any, *shape: int) -> np.ndarray:
        """The next values, in this machine's byte order."""
        stored = np.dtype(dtype).newbyteorder(self.order)
        values = np.frombuffer(self.take(math.prod(shape) * stored.itemsize), stored)
        return values.astype(dtype).reshape(shape)

    def counts(self, how_many: int) -> list[int]:
        """The next unsigned 32-bit integers."""
        return self.array(np.uint32, how_many).tolist()
