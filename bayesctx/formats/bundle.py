"""The one container of our own files: named arrays and JSON metadata, with a kind and a version.

A bundle is an uncompressed ``.npz``, so ``numpy.load`` opens it. Its arrays start on 64-byte boundaries, so we map
them into memory and workers share them. The same content always gives the same bytes.

Where a bundle holds many utterances, `ragged.stack_records` has laid their arrays end to end, and each array NAME has
its offsets in NAME_at.

Reading verifies the zip's checksums, which show accidents. A kind of file that people pass around also has a `check`
of its content, written with `schema.py`, which holds against a file whose checksums are right.
"""

import functools
import io
import json
import math
import mmap
import os
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import IO, Any

import numpy as np
from zlib_ng.zlib_ng import crc32  # several times as fast as zlib's

from bayesctx.errors import InputError, NewerFileError
from bayesctx.formats.schema import check_json, naming_damage
from bayesctx.formats.text import written_aside

_META = "meta.json"
_ALIGNMENT = 64
_LOCAL_HEADER_BYTES = 30
_ZIP64_FIELD_BYTES = 20
_NPY_PREFIX_BYTES = 10  # The last two give the length of the header that follows.
_PADDING_FIELD = 0xD935
_LOCAL_HEADER_MARK = b"PK\x03\x04"
# What zipfile, json and numpy raise on damaged bytes.
_UNREADABLE = (
    *(zipfile.BadZipFile, zlib.error, struct.error, tokenize.TokenError),
    *(LookupError, ValueError, TypeError, OverflowError, EOFError, RuntimeError, SyntaxError),
)

_found_sound: set[object] = set()  # Files that passed their `check`. Workers that are forked later inherit this.


@dataclass(frozen=True)
class Bundle:
    """An opened bundle. Writing to its arrays never reaches the file."""

    version: int
    meta: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def __getitem__(self, name: str) -> np.ndarray:
        return self.arrays[name]

    def under(self, prefix: str) -> dict[str, np.ndarray]:
        """The arrays that `prefixed` stored under `prefix`, by their own names."""
        return {name[len(prefix) + 1 :]: array for name, array in self.arrays.items() if name.startswith(prefix + ".")}

    def outside(self, *prefixes: str) -> dict[str, np.ndarray]:
        """The arrays that are under none of `prefixes`."""
        starts = tuple(f"{prefix}." for prefix in prefixes)
        return {name: array for name, array in self.arrays.items() if not name.startswith(starts)}


@dataclass(frozen=True)
class BundleFormat:
    """One kind of file, and the version that this release writes. `check` raises `schema.DamageError`."""

    kind: str
    version: int
    check: Callable[[Bundle], None] | None = None

    def write(self, path: Path, arrays: Mapping[str, np.ndarray], meta: Mapping[str, Any] | None = None) -> None:
        """Write beside `path`, then rename."""
        header = {"kind": self.kind, "version": self.version, "meta": dict(meta or {})}
        with written_aside(path) as aside, open(aside, "wb") as file, zipfile.ZipFile(file, "w") as archive:
            archive.writestr(zipfile.ZipInfo(_META), json.dumps(header, sort_keys=True))
            for name, array in arrays.items():
                with archive.open(_aligned_entry(f"{name}.npy", file.tell()), "w", force_zip64=True) as member:
                    _write_array(member, np.asarray(array, order="C"))

    def read(self, path: Path, *, checksums: bool = True) -> Bundle:
        """Map the file into memory; refuse another kind, a newer version or damage by name.

        Leave out `checksums` only to take a small slice of a large file that an earlier step has read with them.
        """
        try:
            with open(path, "rb") as file, zipfile.ZipFile(file) as archive:
                memory, entries = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY), archive.infolist()
                arrays = _mapped_arrays(memory, entries, checksums)
                header = json.loads(archive.read(_META))
                self._check_header(header, path)
                identity = self.kind, file_identity(os.fstat(file.fileno())), tuple(entry.CRC for entry in entries)
        except FileNotFoundError, NotADirectoryError, IsADirectoryError:
            remedy = "Check the path, and that the stage which writes it has finished."
            raise InputError(f"there is no {self.kind} file here", path, remedy=remedy) from None
        except _UNREADABLE as error:
            cause = f"this is not a whole {self.kind} file ({error})"
            raise InputError(cause, path, remedy="Copy it again, or run the stage that wrote it.") from None
        bundle = Bundle(header["version"], header["meta"], arrays)
        if self.check and identity not in _found_sound:
            with naming_damage(path, self.kind):
                self.check(bundle)
            _found_sound.add(identity)
        return bundle

    def _check_header(self, header: dict[str, Any], path: Path) -> None:
        check_json(header, {"kind": str, "version": int})
        if header["kind"] != self.kind:
            remedy = "Check the order of the arguments."
            raise InputError(f"this file holds '{header['kind']}', not '{self.kind}'", path, remedy=remedy)
        if header["version"] > self.version:
            cause = f"this {self.kind} file has version {header['version']}; this release reads up to {self.version}"
            raise NewerFileError(cause, path, remedy="Upgrade bayesctx.")
        check_json(header, {"meta": dict[str, Any]})


def read_header(path: Path) -> dict[str, Any] | None:
    """The ``kind``, ``version`` and ``meta`` of a bundle of any kind. None for a zip file of another sort."""
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read(_META)) if _META in archive.namelist() else None
    except _UNREADABLE as error:
        remedy = "Copy it again, or run the stage that wrote it."
        raise InputError(f"this file is damaged or cut short ({error})", path, remedy=remedy) from None
    is_ours = isinstance(header, dict) and type(header.get("kind")) is str and type(header.get("version")) is int
    return header if is_ours else None


def file_identity(status: os.stat_result) -> tuple[int, ...]:
    """What changes when a file is replaced or written to."""
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def prefixed(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Name a part's arrays so that several parts share one bundle."""
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def array_fields(record: Any) -> dict[str, np.ndarray]:
    """The fields of a dataclass that are arrays."""
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}


def _write_array(member: IO[bytes], array: np.ndarray) -> None:
    """The bytes that ``numpy.save`` writes, without its copy of the array."""
    if array.dtype.hasobject:
        raise ValueError("a bundle cannot hold Python objects")
    np.lib.format.write_array_header_1_0(member, np.lib.format.header_data_from_array_1_0(array))
    member.write(array.reshape(-1).view(np.uint8).data)


def _aligned_entry(name: str, position: int) -> zipfile.ZipInfo:
    entry = zipfile.ZipInfo(name)
    padding = -(position + _LOCAL_HEADER_BYTES + len(name.encode()) + _ZIP64_FIELD_BYTES + 4) % _ALIGNMENT
    entry.extra = struct.pack("<HH", _PADDING_FIELD, padding) + bytes(padding)
    return entry


def _mapped_arrays(memory: mmap.mmap, entries: list[zipfile.ZipInfo], checksums: bool) -> dict[str, np.ndarray]:
    arrays, last = {}, 0
    for entry in entries:
        if entry.header_offset < 0:
            raise ValueError("its list of arrays is damaged")
        name_bytes, extra_bytes = struct.unpack_from("<HH", memory, entry.header_offset + _LOCAL_HEADER_BYTES - 4)
        name_at = entry.header_offset + _LOCAL_HEADER_BYTES
        start = name_at + name_bytes + extra_bytes
        end = start + entry.compress_size
        last = max(last, end)
        if memory[name_at : name_at + name_bytes] != entry.filename.encode():
            raise ValueError("its list of arrays is damaged")
        if entry.compress_type != zipfile.ZIP_STORED:
            raise ValueError("it has been compressed")
        if checksums and crc32(memoryview(memory)[start:end]) != entry.CRC:
            raise ValueError(f"the checksum of {entry.filename!r} is wrong")
        if entry.filename != _META:
            arrays[entry.filename.removesuffix(".npy")] = _mapped(memory, start, end)
    if memory[last : last + len(_LOCAL_HEADER_MARK)] == _LOCAL_HEADER_MARK:
        raise ValueError("its list of arrays is cut short")
    return arrays


def _mapped(memory: mmap.mmap, start: int, end: int) -> np.ndarray:
    first = start + _NPY_PREFIX_BYTES + struct.unpack_from("<H", memory, start + _NPY_PREFIX_BYTES - 2)[0]
    shape, is_by_columns, dtype = _array_header(memory[start:first])
    if dtype.hasobject:
        raise ValueError("it holds Python objects")
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != end - first:
        raise ValueError("an array's shape does not fit its bytes")
    array = np.ndarray(shape, dtype, memory, first, order="F" if is_by_columns else "C")
    return array if array.flags.aligned and array.flags.c_contiguous else array.copy()  # as another tool may write it


@functools.lru_cache(maxsize=4096)
def _array_header(opening: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Parsing this is the slowest part of opening a small file, and each shard of a step opens the same ones."""
    stream = io.BytesIO(opening)
    np.lib.format.read_magic(stream)
    return np.lib.format.read_array_header_1_0(stream)
