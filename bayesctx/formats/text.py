"""The one text reader and writer: compression, encodings and line ends are dealt with here."""

import codecs
import importlib
import io
import itertools
import math
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from bayesctx.errors import InputError

MAX_LINE_CHARACTERS = 1 << 22
MAX_TEXT_BYTES = 1 << 32
_BLOCK_BYTES = 1 << 20
_HEAD_BYTES = 4096  # enough to tell an encoding by
# A spreadsheet computes a cell that opens with one of these signs, even inside quotes, unless it is just a number.
_FORMULA = re.compile(r"""(?![-+]\d*\.?\d+(e[-+]?\d+)?$)['" ]*[-+=@].""")
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | Path, encoding: str | None = None) -> str:
    """A file's text in NFC, with ``\\n`` line ends and no byte-order marks.

    `encoding` (or else BAYESCTX_ENCODING) applies only to a file that is not Unicode, so mixed inputs work.
    """
    return "".join(read_blocks(path, encoding))


def read_lines(path: str | Path, encoding: str | None = None) -> Iterator[tuple[int, str]]:
    """(line number from 1, stripped line) for each line that is not blank."""
    first = 1
    for block in read_blocks(path, encoding):
        lines = block.split("\n")
        for number, line in enumerate(map(str.strip, lines), first):
            if line:
                yield number, line
        first += len(lines) - 1


def read_blocks(path: str | Path, encoding: str | None = None, *, any_size: bool = False) -> Iterator[str]:
    """The text of `read_text` in pieces that end at line ends, so that a large file is never held whole.

    With `any_size`, a compressed file may unpack to more than `MAX_TEXT_BYTES`.
    """
    line, rest = 1, ""
    for piece in itertools.chain(_decoded(path, encoding, any_size), [None]):
        text = rest + (piece or "")
        if (zero := text.find("\0")) >= 0:
            cause = "this is not a text file (it holds a zero byte)"
            remedy = "Check the path; if the text is damaged, mend this line."
            raise InputError(cause, path, line + text.count("\n", 0, zero), remedy)
        if len(text) > MAX_LINE_CHARACTERS:
            for number, each in enumerate(text.split("\n"), line):
                if len(each) > MAX_LINE_CHARACTERS:
                    cause = f"this line has over {MAX_LINE_CHARACTERS} characters"
                    raise InputError(cause, path, number, "Check the path, or split the line.")
        end = len(text) if piece is None else text.rfind("\n") + 1
        block, rest = text[:end], text[end:]
        if block:  # Marks also turn up inside files that were joined with cat.
            yield block if block.isascii() else unicodedata.normalize("NFC", block.replace("\ufeff", ""))
        line += block.count("\n")


def visible(text: str) -> str:
    """`text` with invisible characters and odd spaces written as ``<U+00A0>``."""
    return "".join(char if char.isprintable() else f"<U+{ord(char):04X}>" for char in text)


def quoted(text: str) -> str:
    """A piece of input, short and visible enough for a message."""
    return f"'{visible(text[:60])}{'...' if len(text) > 60 else ''}'"


def file_stem(key: str) -> str:
    """An id as a file's name; ``urllib.parse.unquote`` gives it back."""
    return as_file_name(key.replace("%", "%25").replace("/", "%2F"))


def as_file_name(text: str) -> str:
    """A path from a text file. One that the locale cannot spell goes to the system in UTF-8."""
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        return os.fsdecode(text.encode("utf-8", "surrogateescape"))
    return text


def parse_number(field: str, what: str, path: str | Path, line: int | None) -> float:
    """A field as a finite number."""
    try:
        if math.isfinite(value := float(field)):
            return value
    except ValueError:
        pass
    raise InputError(f"{what} is {quoted(field)}, not a finite number", path, line, "Correct the file.")


def parse_count(field: str, what: str, path: str | Path, line: int | None) -> int:
    """A field as a whole number from 0."""
    if not (field.isascii() and field.isdigit() and len(field) <= 18):
        raise InputError(f"{what} is {quoted(field)}, not a whole number", path, line, "Correct the file.")
    return int(field)


def write_lines(path: str | Path, lines: Iterable[str]) -> None:
    """Write each line and ``\\n`` in UTF-8; the file appears whole or not at all."""
    with replacing(path) as file:
        file.writelines(f"{line}\n".encode("utf-8", "surrogateescape") for line in lines)


def tsv_line(cells: Iterable[object]) -> str:
    """A row of a table. A cell that a spreadsheet would take for a formula gets a leading apostrophe."""
    texts = (re.sub(r"[\t\r\n]", " ", str(cell)) for cell in cells)
    return "\t".join(f"'{text}" if _FORMULA.match(text) else text for text in texts)


def tsv_cells(line: str) -> list[str]:
    """The cells that `tsv_line` was given."""
    return [cell[1:] if cell[:1] == "'" and _FORMULA.match(cell[1:]) else cell for cell in line.split("\t")]


def write_tsv(path: str | Path, rows: Iterable[Iterable[object]]) -> None:
    """Write each row as `tsv_line` gives it."""
    write_lines(path, map(tsv_line, rows))


@contextmanager
def written_aside(path: str | Path) -> Iterator[Path]:
    """A name beside `path` to write to, renamed to `path` on success and removed on failure."""
    path = Path(path)
    aside = path.with_name(f".{path.name[:50]}.{os.getpid()}.part")
    try:
        yield aside
        os.replace(aside, path)
    except OSError as error:
        if error.filename not in (None, aside, str(aside)):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        aside.unlink(missing_ok=True)


@contextmanager
def replacing(path: str | Path) -> Iterator[BinaryIO]:
    """An open binary file that replaces `path` on success."""
    if Path(path).is_char_device() or Path(path).is_fifo():  # /dev/stdout, say, must not be renamed over
        with open(path, "wb") as file:
            yield file
    else:
        with written_aside(path) as aside, open(aside, "wb") as file:
            yield file


def read_bytes(path: str | Path) -> bytes:
    """A file's content, unpacked if it is gzip, Unix compress, bzip2 or xz, whatever its name."""
    return b"".join(_chunks(path, any_size=False))


def _chunks(path: str | Path, any_size: bool) -> Iterator[bytes]:
    """The content of `read_bytes`, a piece at a time."""
    is_packed = False
    try:
        with open(path, "rb") as file:
            source = file if file.seekable() else io.BytesIO(file.read())
            head = source.read(10)
            source.seek(0)
            is_packed, size = (unpack := _unpacker(head)) is not None, 0
            with unpack(source) if unpack else source as stream:
                while chunk := stream.read(_BLOCK_BYTES if size else max(_BLOCK_BYTES, _HEAD_BYTES)):
                    size += len(chunk)
                    if is_packed and not any_size:
                        _check_unpacked_size(size)
                    yield chunk
    except MemoryError:
        raise
    except Exception as error:  # each unpacker has errors of its own
        if is_packed:
            cause = f"this compressed file is damaged, cut short or too large ({error})"
            raise InputError(cause, path, remedy="Copy it again, or unpack it first.") from None
        cause = f"cannot read this file ({getattr(error, 'strerror', error)})"
        raise InputError(cause, path, remedy="Check the path and its permissions.") from None


def _check_unpacked_size(size: int) -> None:
    if size > MAX_TEXT_BYTES:
        raise ValueError(f"it unpacks to over {MAX_TEXT_BYTES} bytes")


class _Bounded(io.BytesIO):
    def write(self, data: bytes) -> int:  # type: ignore[override]
        _check_unpacked_size(self.tell() + len(data))
        return super().write(data)


def _uncompressed(packed: BinaryIO) -> BinaryIO:
    """Unix compress is the one packing that cannot be read a piece at a time."""
    import ncompress

    ncompress.decompress(packed, plain := _Bounded())
    plain.seek(0)
    return plain


def _unpacker(head: bytes) -> Callable[[BinaryIO], BinaryIO] | None:
    if head.startswith(b"\x1f\x9d"):
        return _uncompressed
    if head.startswith(b"\x1f\x8b"):
        module = "gzip"
    elif head.startswith(b"BZh") and head[4:10] in (b"1AY&SY", b"\x17rE8P\x90"):
        module = "bz2"
    elif head.startswith(b"\xfd7zXZ\0"):
        module = "lzma"
    else:
        return None
    return importlib.import_module(module).open  # Some builds of Python lack the last two, so each is imported late.


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, from the mark or else from where the zero bytes fall."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    head = data[:_HEAD_BYTES]
    if 0 not in head or _has_stray_zeros(head):
        return None
    zeros = [head[place::4].count(0) / max(len(head[place::4]), 1) for place in range(4)]
    if zeros[3] == 1 and zeros[2] > 0.5 > zeros[0]:
        return "utf-32-le"
    if zeros[0] == 1 and zeros[1] > 0.5 > zeros[3]:
        return "utf-32-be"
    even, odd = zeros[0] + zeros[2], zeros[1] + zeros[3]
    if max(even, odd) > max(4 * min(even, odd), 0.05):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _has_stray_zeros(head: bytes) -> bool:
    """Whether a few zero bytes are damage to ordinary text, rather than the halves of wide characters."""
    rest = head.replace(b"\0", b"").decode(errors="replace")[:-1]  # the last character may be cut
    is_plain = "\ufffd" not in rest and "".join(rest.split()).isprintable()
    has_wide_ends = 0 < head.count(b"\n") <= max(head.count(b"\n\0"), head.count(b"\0\n"))
    is_sparse = 3 * head.count(0) < len(head) and not has_wide_ends
    return (head.count(0) == 1 and len(head) > 4) or (is_plain and is_sparse)


def _decoded(path: str | Path, encoding: str | None, any_size: bool) -> Iterator[str]:
    """The text with ``\\n`` line ends, in pieces that may end anywhere."""
    chunks = _chunks(path, any_size)
    head = next(chunks, b"")
    data: Iterable[bytes] = itertools.chain([head], chunks)
    source, other = _wide_encoding(head), encoding or os.environ.get("BAYESCTX_ENCODING")
    if other and not source:  # Only the whole file can show that it is not UTF-8, and a pipe cannot be read twice.
        is_file = Path(path).is_file()
        data = data if is_file else list(data)
        source = None if _is_utf8(_chunks(path, any_size) if is_file else data) else other
    source = source or "utf-8"
    remedy = "Save it as UTF-8, or name its encoding, as in: bayesctx --encoding latin-1 ..."
    try:
        "".encode(source)  # This also refuses codecs that are not for text.
        decoder = codecs.getincrementaldecoder(source)()
    except LookupError, ValueError:
        raise InputError(f"{quoted(source)} is not a known text encoding", path, remedy=remedy) from None
    line_ends, line = io.IncrementalNewlineDecoder(None, translate=True), 1
    for chunk in itertools.chain(data, [b""]):
        state = decoder.getstate()
        try:
            text = line_ends.decode(decoder.decode(chunk, not chunk), not chunk)
        except UnicodeError as error:
            held = state[0] + chunk
            start = min(getattr(error, "start", 0), len(held) - 1)
            decoder.setstate((b"", state[1]))
            decoder.errors = "replace"
            with suppress(UnicodeError):
                line += line_ends.decode(decoder.decode(held[:start]), True).count("\n")
            raise InputError(f"byte 0x{held[start]:02X} is not valid {source.upper()}", path, line, remedy) from None
        yield text
        line += text.count("\n")


def _is_utf8(chunks: Iterable[bytes]) -> bool:
    try:
        for _ in codecs.iterdecode(chunks, "utf-8"):
            pass
    except UnicodeDecodeError:
        return False
    return True


def some(names: Iterable[str], limit: int = 5) -> str:
    """The first few names, for a message."""
    listed = list(names)
    more = f" and {len(listed) - limit} more" if len(listed) > limit else ""
    return ", ".join(visible(name) for name in listed[:limit]) + more
