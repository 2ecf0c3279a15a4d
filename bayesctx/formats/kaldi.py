"""Kaldi's archives of matrices (``.ark``) and their indexes (``.scp``)."""

import os
import re
import struct
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from bayesctx.errors import InputError
from bayesctx.formats.text import as_file_name, quoted, read_lines, replacing, write_lines

MAX_KEY_BYTES = 4096
MAX_COLUMNS = 1 << 16
_MAX_OPEN_FILES = 64
_LARGEST_FEATURE = 1e15
_PLAIN = struct.Struct("<5sbibi")
_PLAIN_TYPES: dict[bytes, np.dtype] = {b"\0BFM ": np.dtype("<f4"), b"\0BDM ": np.dtype("<f8")}
# Bytes for each column and for each value.
_COMPRESSED_SIZES = {b"\0BCM ": (8, 1), b"\0BCM2 ": (0, 2), b"\0BCM3 ": (0, 1)}
_REMEDY = "Copy the archive again, or make the features again."


class Location(NamedTuple):
    """Where a matrix starts."""

    archive: str
    offset: int


class _Layout(NamedTuple):
    rows: int
    columns: int
    end: int
    dtype: np.dtype | None = None  # of a plain matrix
    parsed: np.ndarray | None = None  # of a text matrix


class MatrixReader:
    """Reads matrices by location, keeping archives open. Safe to pickle and to share across a fork.

    Matrices in an archive are not aligned, so they must be copied anyway; reading rather than mapping them
    keeps a job's memory from growing with the corpus.
    """

    def __init__(self) -> None:
        self._open: dict[str, tuple[int, int]] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return MatrixReader, ()

    def __del__(self) -> None:
        for descriptor, _ in self._open.values():
            os.close(descriptor)

    def shape(self, location: Location) -> tuple[int, int]:
        """(rows, columns), from the header alone."""
        return self._layout(location)[:2]

    def read(self, location: Location) -> np.ndarray:
        """A new float32 array, from a float, double, compressed or text matrix."""
        return self._values(location, self._layout(location))

    def read_features(self, location: Location) -> np.ndarray:
        """`read`, but refusing values that no features have. An archive has no checksum that would show damage."""
        matrix = self.read(location)
        if not -_LARGEST_FEATURE < matrix.min(initial=0) <= matrix.max(initial=0) < _LARGEST_FEATURE:
            raise _damaged(location, "has values that are huge, or are not finite numbers")
        return matrix

    def walk(self, archive: str) -> Iterator[tuple[str, Location]]:
        """Every key of an archive, with its matrix's location."""
        at = 0
        while (head := os.pread(self._file(archive)[0], MAX_KEY_BYTES, at)).strip():
            found = re.match(rb"\s*([^\x00-\x20]+)[ \t]", head)
            if not found:
                raise InputError(f"there is no key at byte {at} of this Kaldi archive", archive, remedy=_REMEDY)
            location = Location(archive, at + found.end())
            at = self._layout(location).end
            yield found[1].decode(errors="replace"), location

    def _file(self, archive: str) -> tuple[int, int]:
        if archive not in self._open:
            if len(self._open) >= _MAX_OPEN_FILES:
                os.close(self._open.pop(next(iter(self._open)))[0])
            try:
                with open(archive, "rb") as file:
                    self._open[archive] = os.dup(file.fileno()), os.fstat(file.fileno()).st_size
            except OSError as error:
                raise InputError(f"cannot read this archive ({error.strerror})", archive, remedy=_REMEDY) from None
        return self._open[archive]

    def _layout(self, location: Location) -> _Layout:
        descriptor, size = self._file(location.archive)
        head = os.pread(descriptor, 22, location.offset)
        dtype = _PLAIN_TYPES.get(head[:5])
        if dtype is not None and len(head) >= _PLAIN.size:
            _, _, rows, _, columns = _PLAIN.unpack_from(head)
            length = _PLAIN.size + rows * columns * dtype.itemsize
        elif (token := head[: head.find(b" ") + 1]) in _COMPRESSED_SIZES and len(head) >= len(token) + 16:
            rows, columns = struct.unpack_from("<ii", head, len(token) + 8)
            per_column, per_value = _COMPRESSED_SIZES[token]
            length = len(token) + 16 + columns * (per_column + rows * per_value)
        elif head.lstrip().startswith(b"["):
            return _text_layout(location)
        else:
            raise _damaged(location, "is missing, or is not a matrix of floats")
        if rows < 0 or not 0 <= columns <= MAX_COLUMNS or (rows and not columns) or location.offset + length > size:
            raise _damaged(location, f"claims {rows} by {columns} values, but is cut short or damaged")
        return _Layout(rows, columns, location.offset + length, dtype)

    def _values(self, location: Location, layout: _Layout) -> np.ndarray:
        if layout.parsed is not None:
            return layout.parsed
        if not layout.rows:
            return np.empty(layout[:2], np.float32)
        if layout.dtype is None:
            import kaldi_native_io

            try:
                # An absolute path with an offset is never taken for a command.
                stored = kaldi_native_io.FloatMatrix.read(f"{os.path.abspath(location.archive)}:{location.offset}")
                return np.array(stored.numpy())
            except RuntimeError:
                raise _damaged(location, "is damaged") from None
        matrix = np.empty(layout[:2], layout.dtype)
        if os.preadv(self._file(location.archive)[0], [matrix.data], location.offset + _PLAIN.size) != matrix.nbytes:
            raise _damaged(location, "is cut short")
        return matrix.astype(np.float32, copy=False)


def read_ark(path: str | Path) -> Iterator[tuple[str, np.ndarray]]:
    """(key, float32 matrix) in the archive's order."""
    reader = MatrixReader()
    for key, location in reader.walk(str(path)):
        yield key, reader.read(location)


def append_matrix(file: BinaryIO, key: str, matrix: np.ndarray) -> int:
    """Add a float matrix to an open archive; gives its offset."""
    if key.split() != [key]:
        raise InputError(f"the id {quoted(key)} is empty or holds a space", remedy="Rename the utterance.")
    file.write(f"{key} ".encode())
    offset = file.tell()
    rows, columns = matrix.shape if matrix.size else (0, 0)
    file.write(_PLAIN.pack(b"\0BFM ", 4, rows, 4, columns) + np.asarray(matrix, "<f4").tobytes())
    return offset


def write_ark(path: Path, matrices: Iterable[tuple[str, np.ndarray]]) -> dict[str, Location]:
    """Write a binary archive; gives what `write_scp` needs."""
    archive = os.path.abspath(path)
    with replacing(path) as file:
        return {key: Location(archive, append_matrix(file, key, matrix)) for key, matrix in matrices}


def read_scp(path: str | Path) -> dict[str, Location]:
    """Lines ``key archive:offset``, or ``key file`` for a file of one matrix."""
    locations: dict[str, Location] = {}
    archives: dict[str, str] = {}
    for number, line in read_lines(path):
        key, *rest = line.split(None, 1)
        if not rest or key in locations:
            cause = f"the id {quoted(key)} {'is repeated' if rest else 'has no archive'}"
            raise InputError(cause, path, number, "Give each id one line: id archive:offset.")
        if rest[0].endswith(("|", "]")):
            remedy = "Write plain archives with Kaldi's copy-feats."
            raise InputError("commands and ranges are not read in an index of features", path, number, remedy)
        place = as_file_name(rest[0])
        archive, _, offset = place.rpartition(":")
        if not (archive and offset.isdecimal() and len(offset) <= 18):
            archive, offset = place, "0"
        locations[key] = Location(archives.setdefault(archive, archive), int(offset))
    return locations


def write_scp(path: Path, locations: Mapping[str, Location]) -> None:
    """Write an index in Kaldi's order."""
    write_lines(path, (f"{key} {archive}:{offset}" for key, (archive, offset) in sorted(locations.items())))


def _text_layout(location: Location) -> _Layout:
    with open(location.archive, "rb") as file:
        file.seek(location.offset)
        rows, closed = [], b""
        try:
            for number, line in enumerate(file):
                values, closed, _ = (line if number else line.partition(b"[")[2]).partition(b"]")
                if values.split():
                    rows.append(np.array(values.split(), np.float32))
                if closed:
                    matrix = np.stack(rows) if rows else np.empty((0, 0), np.float32)
                    return _Layout(matrix.shape[0], matrix.shape[1], file.tell(), parsed=matrix)
        except ValueError:
            raise _damaged(location, "has uneven rows, or values that are not numbers") from None
    raise _damaged(location, "is cut short")


def _damaged(location: Location, what: str) -> InputError:
    return InputError(f"the matrix at byte {location.offset} {what}", location.archive, remedy=_REMEDY)
