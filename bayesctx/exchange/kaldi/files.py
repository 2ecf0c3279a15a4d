"""The files of a model, from a folder or from a zip archive that may have come from anyone.

An archive is never unpacked. The few files that are wanted are read into memory by name, so its paths and links mean
nothing, and a file that would swell beyond any model's size is refused before it is read.
"""

import contextlib
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath

from bayesctx.errors import InputError
from bayesctx.exchange.kaldi.stream import Stream
from bayesctx.formats.schema import DamageError
from bayesctx.formats.text import read_text, some, visible

MODEL = "final.mdl"
_LARGEST_MODEL, _LARGEST_OTHER = 1 << 29, 1 << 24  # bytes; a model of 150,000 Gaussians takes 50 MB
# Gaussians hardly shrink when packed, so beyond a few megabytes no file is this many times its whole archive.
_MOST_SWELLING, _SMALL_FILE = 10, 1 << 22
_ZIP_ERRORS = zipfile.BadZipFile, zlib.error, OSError, EOFError, ValueError, RuntimeError, OverflowError
_AGAIN = "Copy or download the model again."


class ModelFiles:
    """The files that stand beside ``final.mdl``."""

    def __init__(self, source: Path) -> None:
        self.source = source
        self._members = None if source.is_dir() else _members(source)
        self.paths = [] if self._members is None else [source]  # all that has been read

    def has(self, name: str) -> bool:
        """Whether there is such a file."""
        return (self.source / name).is_file() if self._members is None else name in self._members

    def near(self, *patterns: str) -> str | None:
        """The first file that one of the patterns finds from the folder. An archive has nothing around it."""
        if self._members is not None:
            return next(filter(self.has, patterns), None)
        found = (path for pattern in patterns for path in sorted(self.source.glob(pattern)) if path.is_file())
        return next((str(path.relative_to(self.source)) for path in found), None)

    def parsed[Parsed](self, name: str, read: Callable[[Stream], Parsed]) -> Parsed:
        """One of Kaldi's own files."""
        with self.naming(name):
            return read(Stream(self.data(name)))

    def text(self, name: str) -> str:
        """A short text file."""
        with self.naming(name):
            data = self.data(name)
            if self._members is None:
                return read_text(self.source / name)
            try:
                return data.decode("utf-8-sig")
            except UnicodeError:
                raise DamageError("it is not UTF-8") from None

    @contextlib.contextmanager
    def naming(self, name: str) -> Iterator[None]:
        """Report a fault as one of this file."""
        try:
            yield
        except DamageError as error:
            raise InputError(f"this file is damaged: {error}", self.source / name, remedy=_AGAIN) from None
        except InputError as error:
            if error.path:
                raise
            raise InputError(error.cause, self.source / name, error.line, error.remedy) from None

    def data(self, name: str) -> bytes:
        """A file as it is. Call this within `naming`."""
        most = _LARGEST_MODEL if name.endswith("mdl") else _LARGEST_OTHER
        if not self.has(name):
            raise InputError("the model lacks this file", remedy="Copy it beside final.mdl.")
        too_large = InputError("this file is far too large for a part of a model", remedy=_AGAIN)
        try:
            if self._members is None:
                self.paths.append(path := self.source / name)
                if path.stat().st_size > most:
                    raise too_large
                return path.read_bytes()
            member = self._members[name]
            if member.file_size > min(most, _SMALL_FILE + _MOST_SWELLING * self.source.stat().st_size):
                raise too_large
            # Only for these two methods does zipfile stop unpacking at the size that was declared.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or member.flag_bits & 1:
                remedy = "Unpack the archive, and give its folder."
                raise InputError("this file is encrypted, or is packed otherwise than MFA does", remedy=remedy)
            with zipfile.ZipFile(self.source) as archive, archive.open(member) as file:
                return file.read(member.file_size + 1)
        except _ZIP_ERRORS as error:
            raise InputError(f"cannot read this file ({visible(str(error))})", remedy=_AGAIN) from None


def _members(source: Path) -> dict[str, zipfile.ZipInfo]:
    try:
        with zipfile.ZipFile(source) as archive:
            members = {PurePosixPath(each.filename.replace("\\", "/")): each for each in archive.infolist()}
    except _ZIP_ERRORS as error:
        raise InputError(f"cannot read this zip archive ({visible(str(error))})", source, remedy=_AGAIN) from None
    homes = [path.parent for path in members if path.name == MODEL]
    if not homes:
        remedy = "Give one of MFA's acoustic models; its G2P and language models are zip archives too."
        raise InputError(f"this archive holds no {MODEL}", source, remedy=remedy)
    if len(homes) > 1:
        cause = f"this archive holds several models ({some(visible(str(home)) for home in homes)})"
        raise InputError(cause, source, remedy="Unpack it, and give the folder of one.")
    return {path.name: each for path, each in members.items() if path.parent == homes[0]}
