"""The numbers of a Sphinx model: Gaussians, mixture weights, transition matrices and LDA."""

import math
from pathlib import Path

import numpy as np

from bayesctx.errors import InputError
from bayesctx.formats.sphinx_binary import SphinxFile

_BYTE_ORDERS = {b"\x44\x33\x22\x11": "<", b"\x11\x22\x33\x44": ">"}
_LARGEST = 1e30
_LOG_STEP = 1024 * math.log(1.0001)  # A byte of sendump is this many nats below a weight of 1.


def read_gaussians(path: Path) -> list[np.ndarray]:
    """The means or the variances of each stream, (codebooks, Gaussians in a codebook, the stream's dimensions)."""
    file, has_checksum = _opened(path)
    start = file.at
    books, streams, size = file.counts(3)
    dims = file.counts(streams)
    file.expect(books and size and dims and all(dims), "it has no Gaussians")
    (total,) = file.counts(1)
    if max(dims) > 1 and total == books * size * sum(dim * dim for dim in dims):
        remedy = "Train the model with diagonal ones ($CFG_FULLVAR = 'no')."
        raise InputError("full covariance matrices are not supported", path, remedy=remedy)
    values = _values(file, total, (books, size * sum(dims)), start if has_checksum else None)
    return [part.reshape(books, size, -1) for part in np.split(values, size * np.cumsum(dims[:-1], dtype=int), axis=1)]


def read_matrices(path: Path) -> np.ndarray:
    """A file of three dimensions: ``mixture_weights``, ``transition_matrices`` or ``feature_transform``."""
    file, has_checksum = _opened(path)
    start = file.at
    *shape, total = file.counts(4)
    file.expect(total, "it is empty")
    return _values(file, total, tuple(shape), start if has_checksum else None)


def read_sendump(path: Path, states: int, streams: int, size: int) -> np.ndarray:
    """The mixture weights (states, streams, size) that PocketSphinx keeps in a byte each, or in half of one."""
    file, header = SphinxFile(path), dict[bytes, int]()
    file.order = "<" if 0 < int.from_bytes(file.data[:4], "little") < 1000 else ">"
    while line := file.take(*file.counts(1)):
        key, _, value = line.rstrip(b"\0").partition(b" ")
        if value.isdigit() and len(value) < 10:
            header[key] = int(value)
    clusters, is_halved = header.get(b"cluster_count", 0), header.get(b"cluster_bits", 8) == 4
    stored = header.get(b"mixture_count", size), header.get(b"model_count", states)
    rows, columns = stored if clusters else file.counts(2)
    fits = header.get(b"feature_count", streams) == streams and rows == size and columns >= states
    file.expect(fits and clusters in (0, 15, 16), "its sizes are not those of the model")
    centroids = file.array(np.uint8, 16 if clusters else 0)
    codes = file.array(np.uint8, streams, rows, (columns + 1) // 2 if is_halved else columns)
    if is_halved:
        file.expect(clusters, "it has half bytes, but no values for them")
        codes = centroids[np.stack([codes & 15, codes >> 4], axis=3).reshape(streams, rows, -1)]
    return np.exp(-_LOG_STEP * np.arange(256))[codes[:, :, :states].transpose(2, 0, 1)]


def _opened(path: Path) -> tuple[SphinxFile, bool]:
    """The file after its header of text, and whether it ends with a checksum."""
    file = SphinxFile(path)
    file.expect(file.data.startswith(b"s3\n"), "it does not start with 's3'")
    header, mark = file.until(b"endhdr\n"), file.take(4)
    file.expect(mark in _BYTE_ORDERS, "it has no mark of its byte order")
    file.order = _BYTE_ORDERS[mark]
    return file, b"chksum0" in header


def _values(file: SphinxFile, total: int, shape: tuple[int, ...], summed_from: int | None) -> np.ndarray:
    file.expect(total == math.prod(shape), "its sizes disagree")
    values = file.array(np.float32, *shape)
    if summed_from is not None:
        checksum = 0
        for word in np.frombuffer(file.data[summed_from : file.at], f"{file.order}u4").tolist():
            checksum = ((checksum << 20 | checksum >> 12) + word) & 0xFFFFFFFF
        file.expect(file.counts(1) == [checksum], "its checksum is wrong")
    file.expect(np.all(np.abs(values) < _LARGEST), "some of its values are huge, or are not numbers")
    return values
