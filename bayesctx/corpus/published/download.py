"""Fetching small archives into memory, from Debian (no root needed) or from the web."""

import hashlib
import http.client
import io
import lzma
import shutil
import subprocess
import tarfile
import tempfile
import urllib.request
import zlib
from collections.abc import Sequence
from pathlib import Path
lazy from compression.zstd import ZstdError  # Python can be built without it.

from bayesctx.errors import BayesctxError

_APT_SECONDS = 600
_SILENT_SECONDS = 30
_AR_MAGIC = b"!<arch>\n"
_AR_HEADER_BYTES = 60


def debian_files(packages: Sequence[str]) -> dict[str, bytes]:
    """The files of some packages, by path. Nothing is installed, and the system's package lists stay as they are.

    apt itself checks each package against the SHA-256 digest in Debian's signed lists.
    """
    if not shutil.which("apt-get"):
        raise BayesctxError("apt-get is not installed")
    with tempfile.TemporaryDirectory(prefix="bayesctx-") as folder:
        try:
            _apt(folder, "download", *packages)
        except BayesctxError:  # containers ship without package lists, and only root can fill the system's
            Path(folder, "lists", "partial").mkdir(parents=True)
            private = ["-o", f"Dir::State::Lists={folder}/lists", "-o", f"Dir::Cache={folder}"]
            _apt(folder, *private, "update")
            _apt(folder, *private, "download", *packages)
        return {name: data for deb in sorted(Path(folder).glob("*.deb")) for name, data in _deb_files(deb).items()}


def web_archive_files(url: str, sha256: str) -> dict[str, bytes]:
    """The files of a tar archive, by path. It is opened only if it has this digest."""
    try:
        with urllib.request.urlopen(url, timeout=_SILENT_SECONDS) as response:
            content = response.read()
    except (OSError, http.client.HTTPException) as error:
        raise BayesctxError(f"{url} gave no answer ({error})") from None
    if (found := hashlib.sha256(content).hexdigest()) != sha256:
        raise BayesctxError(f"{url} is damaged or has changed: its SHA-256 checksum is {found}, not {sha256}")
    return _tar_files(content, url)


def _apt(folder: str, *arguments: str) -> None:
    try:
        subprocess.run(["apt-get", "-q", *arguments], cwd=folder, capture_output=True, check=True, timeout=_APT_SECONDS)
    except subprocess.SubprocessError as error:
        said = (getattr(error, "stderr", None) or b"").decode(errors="replace").strip().splitlines()
        raise BayesctxError(f"apt-get failed ({said[-1] if said else error})") from None


def _deb_files(path: Path) -> dict[str, bytes]:
    """A .deb is an ar archive, whose member data.tar.* holds the files."""
    content, position = path.read_bytes(), len(_AR_MAGIC)
    while content.startswith(_AR_MAGIC) and (size := content[position + 48 : position + 58].strip()).isdigit():
        start = position + _AR_HEADER_BYTES
        if content.startswith(b"data.tar", position):
            return _tar_files(content[start : start + int(size)], path.name)
        position = start + int(size) + int(size) % 2
    raise BayesctxError(f"{path.name} is not a whole Debian package")


def _tar_files(content: bytes, origin: str) -> dict[str, bytes]:
    try:
        with tarfile.open(fileobj=io.BytesIO(content)) as archive:
            opened = ((member.name, archive.extractfile(member)) for member in archive if member.isfile())
            return {name: file.read() for name, file in opened if file}
    except tarfile.TarError, EOFError, OSError, lzma.LZMAError, zlib.error, ZstdError:
        raise BayesctxError(f"{origin} is damaged or cut short") from None
