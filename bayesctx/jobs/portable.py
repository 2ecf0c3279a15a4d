"""Digests that stay the same when a corpus or a work folder moves.

A data directory's indexes hold absolute paths, as Kaldi's do. What the paths lead to is identified elsewhere: audio
files are inputs themselves, and ``features.json`` has the digest of our own archives. So the folders are left out.
"""

import hashlib
import os
import re
from collections.abc import Callable
from pathlib import Path

_AUDIO_FOLDER = re.compile(rb"^(\S+[ \t]+)(/.*/)(?=[^/\n]*[^/|\s][ \t\r]*$)", re.MULTILINE)  # not in a command
_ARCHIVE_FOLDER = re.compile(rb"^(\S+ )/.*/(?=features/[^/\n]+\.[0-9a-f]{8}\.ark:\d+$)", re.MULTILINE)
_OWN_FOLDER = re.compile(rb'^ "folder": ".*$', re.MULTILINE)


def _without_audio_folders(content: bytes) -> bytes:
    """Each folder becomes a number, so that files of one name in two folders stay apart."""
    numbers: dict[bytes, int] = {}
    return _AUDIO_FOLDER.sub(lambda at: b"%s/%d/" % (at[1], numbers.setdefault(at[2], len(numbers))), content)


def _without_archive_folders(content: bytes) -> bytes:
    return _ARCHIVE_FOLDER.sub(lambda at: at[1], content)


_WITHOUT_FOLDERS: dict[str, Callable[[bytes], bytes]] = {
    "wav.scp": _without_audio_folders,
    "feats.scp": _without_archive_folders,
    "statics.scp": _without_archive_folders,
    "features.json": lambda content: _OWN_FOLDER.sub(b"", content),
}


def portable_digest(path: str, digest: str | None) -> str | None:
    """`digest`, that of the file's bytes, unless the file is one of the indexes that name folders."""
    without_folders = _WITHOUT_FOLDERS.get(os.path.basename(path))
    if not without_folders or not digest or not os.path.isfile(path):
        return digest
    return hashlib.sha256(without_folders(Path(path).read_bytes())).hexdigest()
