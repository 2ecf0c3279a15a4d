"""How HTK's text files quote names: in quotes or with backslashes, and other bytes than ASCII in octal."""

import os
import re
import unicodedata
from pathlib import Path

from bayesctx.errors import InputError
from bayesctx.formats.text import quoted

# A quote that is never closed is part of the word, as in 'em: many tools do not escape it.
STRING = r"""(?:"(?:\\.|[^"\\])*"(?!\S)|'(?:\\.|[^'\\\s])*'(?!\S)|(?:\\.|\S)+)"""


def unescape(field: str, path: Path, line: int) -> str:
    """The name that a match of `STRING` stands for."""
    if len(field) > 2 and field[0] == field[-1] and field[0] in "\"'":
        field = field[1:-1]
    if "\\" not in field:
        return field
    data = re.sub(rb"\\(?:([0-3][0-7]{2})|(.))", lambda found: found[2] or bytes([int(found[1], 8)]), field.encode())
    for encoding in ("utf-8", os.environ.get("BAYESCTX_ENCODING") or "utf-8"):
        try:
            return unicodedata.normalize("NFC", data.decode(encoding))
        except UnicodeError, LookupError:
            continue
    remedy = "Name their encoding, as in: bayesctx --encoding latin-1 ..."
    raise InputError(f"the octal escapes in {quoted(field)} are not UTF-8", path, line, remedy)


def escape(name: str, *, in_quotes: bool = False) -> str:
    """`name` as HTK reads it back."""
    text = "".join(
        f"\\{chr(byte)}" if byte in b'\\"' else chr(byte) if 32 < byte < 127 else f"\\{byte:03o}"
        for byte in name.encode()
    )
    if in_quotes or text in (".", "///"):
        return f'"{text}"'
    return f"\\{text}" if text.startswith("'") else text
