"""Audio files whose header gives the wrong length.

A recorder writes the header first, and fills in the length when it stops. One that crashes, or writes to a pipe,
leaves a placeholder or an outdated figure. libsndfile trusts the header, so it is shown a corrected one.
"""

import io
import re
from collections.abc import Iterator
from typing import Any, BinaryIO, Literal, NamedTuple

from bayesctx.errors import InputError, Report, warn

ByteOrder = Literal["little", "big"]

_PLACEHOLDER_SIZES = (0, 2_000_000_000)
_STREAMED_SIZE = 0x7F000000  # programs that write to a pipe claim about 2 or 4 GB
_LARGE_SIZE = 100_000_000
_MOST_CHUNKS = 1000
_MOST_PADDING = 4096
_CHUNK_NAME = re.compile(rb"[A-Za-z_][\w ]{3}")
_FLAC_COUNT_AT, _FLAC_COUNT_BITS = 21, 36  # in the STREAMINFO block, which comes first


class Patch(NamedTuple):
    """Bytes to be read in place of a file's own."""

    at: int
    content: bytes


class PatchedFile(io.RawIOBase):
    """A view of a file with a few bytes replaced. The file itself is neither changed nor held in memory."""

    def __init__(self, file: BinaryIO, patch: Patch) -> None:
        self._file, self._patch = file, patch
        file.seek(0)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        try:
            return self._file.seek(offset, whence)
        except OSError, ValueError, OverflowError:  # a damaged header can point anywhere
            return self._file.tell()

    def readinto(self, buffer: Any) -> int:
        start = self._file.tell()
        data = bytearray(self._file.read(len(buffer)))
        for at, byte in enumerate(self._patch.content, self._patch.at - start):
            if 0 <= at < len(data):
                data[at] = byte
        buffer[: len(data)] = bytes(data)
        return len(data)


class _SizeField(NamedTuple):
    """Where a header gives the size of the samples, and where they start."""

    at: int
    width: int
    order: ByteOrder
    data_start: int
    claimed_file_size: int | None  # by the outermost chunk, in the formats that have one


class _Chunk(NamedTuple):
    name: bytes
    start: int  # of its content
    size: int


def cut_short(name: str, detail: str) -> InputError:
    """The error for a file whose end is missing."""
    return InputError(f"this audio file is cut short: {detail}", name, remedy="Copy or convert it again.")


def corrected_size(file: BinaryIO, name: str, damaged: Report) -> Patch | None:
    """The patch that makes a WAV, AIFF or AU header cover all the samples in its file, if it needs one."""
    length = file.seek(0, io.SEEK_END)
    if not (field := _size_field(file)) or field.data_start > length:
        return None
    claimed, held = _number(file, field.at, field.width, field.order), length - field.data_start
    end = field.data_start + claimed
    if claimed <= held + 1 and _holds_no_samples(file, end, length, field.order):
        return None
    if claimed < held and b"RIFF" in _bytes(file, end, 5):
        raise InputError("another WAV file follows the first", name, remedy="Join recordings with sox, not with cat.")
    if held >> 8 * field.width:
        raise InputError("this file is too long for its header, at over 4 GB", name, remedy="Convert it to FLAC.")
    if claimed not in _PLACEHOLDER_SIZES and not claimed >= max(_STREAMED_SIZE, held):
        # A header that agrees with itself, and promises a likely amount, was written for a longer file.
        is_consistent = field.claimed_file_size is None or field.claimed_file_size >= end
        if held < claimed < max(_LARGE_SIZE, 10 * held) and is_consistent:
            damaged(cut_short(name, f"{held} of {claimed} bytes"))
        else:
            cause = f"the header gives {claimed} bytes of samples, but the file holds {held}, and all are read"
            warn(InputError(cause, name, remedy="Listen to its end."))
    return Patch(field.at, held.to_bytes(field.width, field.order))


def has_last_ogg_page(file: BinaryIO) -> bool:
    """Ogg claims no length, but its last page is flagged as such."""
    file.seek(max(file.seek(0, io.SEEK_END) - (1 << 16), 0))
    tail = file.read()
    at = len(tail)
    while (at := tail.rfind(b"OggS\0", 0, at)) >= 0:
        if at + 27 <= len(tail) and tail[at + 5] & 4:
            body = at + 27 + tail[at + 26]
            if body + sum(tail[at + 27 : body]) <= len(tail):
                return True
    return False


def is_unfinished_flac(opening: bytes) -> bool:
    """Whether the encoder never came back to a FLAC header, to give the count of samples and their MD5 digest."""
    if not opening.startswith(b"fLaC") or len(opening) < 42:
        return False
    return not flac_count(opening) or not any(opening[26:42])


def flac_count(opening: bytes) -> int:
    """The samples in each channel, as a FLAC file's first bytes give them; 0 stands for unknown."""
    return int.from_bytes(opening[_FLAC_COUNT_AT : _FLAC_COUNT_AT + 5]) % (1 << _FLAC_COUNT_BITS)


def flac_count_patch(opening: bytes, count: int) -> Patch:
    """The patch that gives a FLAC file this count of samples."""
    others = (opening[_FLAC_COUNT_AT] >> 4) << _FLAC_COUNT_BITS
    return Patch(_FLAC_COUNT_AT, (others | count).to_bytes(5))


def _size_field(file: BinaryIO) -> _SizeField | None:
    opening = _bytes(file, 0, 16)
    magic, form = opening[:4], opening[8:12]
    if magic == b".snd":
        return _SizeField(8, 4, "big", _number(file, 4, 4, "big"), None)
    if magic not in (b"RIFF", b"RIFX", b"RF64", b"FORM") or form not in (b"WAVE", b"AIFF", b"AIFC"):
        return None
    order: ByteOrder = "big" if magic in (b"RIFX", b"FORM") else "little"
    for chunk in _chunks(file, 12, order):
        if chunk.name in (b"data", b"SSND"):
            if magic == b"RF64" and opening[12:] == b"ds64":  # its 64-bit sizes stand in this first chunk
                return _SizeField(28, 8, order, chunk.start, 8 + _number(file, 20, 8, order))
            return _SizeField(chunk.start - 4, 4, order, chunk.start, 8 + _number(file, 4, 4, order))
    return None


def _chunks(file: BinaryIO, at: int, order: ByteOrder) -> Iterator[_Chunk]:
    for _ in range(_MOST_CHUNKS):
        if len(header := _bytes(file, at, 8)) < 8:
            return
        size = int.from_bytes(header[4:], order)
        yield _Chunk(header[:4], at + 8, size)
        at += 8 + size + size % 2


def _holds_no_samples(file: BinaryIO, start: int, length: int, order: ByteOrder) -> bool:
    """Whether the rest of a file is a further chunk, a tag or padding."""
    rest = _bytes(file, start, _MOST_PADDING + 1)
    if len(rest) < 8 or (len(rest) <= _MOST_PADDING and not any(rest)):
        return True
    for skipped in (0, 1):  # a chunk of odd size should be followed by one spare byte, which some programs omit
        header = rest[skipped : skipped + 8]
        if header.startswith((b"ID3", b"TAG", b"APETAGEX", b"LIST", b"id3 ")):
            return True
        fits = start + skipped + 8 + int.from_bytes(header[4:], order) <= length + 1
        if fits and _CHUNK_NAME.match(header) and not header.startswith(b"RIFF"):
            return True
    return False


def _bytes(file: BinaryIO, at: int, count: int) -> bytes:
    file.seek(at)
    return file.read(count)


def _number(file: BinaryIO, at: int, width: int, order: ByteOrder) -> int:
    return int.from_bytes(_bytes(file, at, width), order)
