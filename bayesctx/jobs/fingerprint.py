"""Fingerprints of a stage's inputs and options, by content.

A file is read again only if its size or times have changed, so touching it, or rebuilding it to the same bytes, reruns
nothing. In an input folder, hidden files and ``log/`` do not count. Nor do later stages' folders inside a stage's own,
such as ``exp/tri/decode`` in ``exp/tri``.
"""

import dataclasses
import enum
import hashlib
import json
import os
import stat
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import bayesctx
from bayesctx.jobs.files import STATE, digests_in, read_record, write_record
from bayesctx.jobs.portable import portable_digest

_CLOCK_TICK_NS = 50_000_000
_QUICK_TO_READ = 1 << 20
_PIPE = "pipe:"


class Digests:
    """SHA-256 digests of files, remembered for as long as a file's size and times stay the same."""

    def __init__(self, store: Path) -> None:
        self._store = store
        self._stored = digests_in(read_record(store), "files")
        self._known: dict[str, list[Any]] = dict(self._stored)  # path: [size, mtime, ctime, digest]
        self._used: dict[str, list[Any]] = {}
        self._borrowed = {str(store.parent.parent)}

    def of(self, path: str) -> str | None:
        """The digest of the file at an absolute path, or None if there is none that can be read."""
        try:
            status = os.stat(path)
            if not stat.S_ISREG(status.st_mode):  # reading a pipe would use it up, so it never matches
                return None if stat.S_ISDIR(status.st_mode) else _PIPE + os.urandom(16).hex()
            signature = _signature(status)
            if self._known.get(path, [])[:3] != signature:
                self._borrow(os.path.dirname(path))
            if self._known.get(path, [])[:3] == signature:
                digest: str = self._known[path][-1]
            else:
                digest = digest_of(path)
        except OSError:
            return None
        self.remember(path, digest, status)
        return digest

    def remember(self, path: str, digest: str, status: os.stat_result) -> None:
        """Note a digest, unless the file is so new that a second write could leave its times unchanged."""
        if status.st_size > _QUICK_TO_READ or time.time_ns() - status.st_ctime_ns > _CLOCK_TICK_NS:
            self._known[path] = self._used[path] = [*_signature(status), digest]

    def save(self) -> None:
        """Store the digests that this run needed."""
        if self._used != self._stored:
            write_record(self._store, {"files": self._used})
            self._stored = dict(self._used)

    def _borrow(self, folder: str) -> None:
        """Take over what the stages that wrote in or above `folder` know."""
        while folder not in self._borrowed:
            self._borrowed.add(folder)
            for store in Path(folder, STATE).glob("*.digests"):
                self._known |= digests_in(read_record(store), "files")
            folder = os.path.dirname(folder)


def _signature(status: os.stat_result) -> list[int]:
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]  # `cp -p` can set mtime back, but not ctime


def digest_of(path: str | Path) -> str:
    """Read a file and give its digest."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Inputs:
    """The contents of a stage's inputs, and its options, at one moment."""

    def __init__(
        self, paths: Sequence[Path], options: Mapping[str, Any], out: Path, digests: Digests, revision: int = 1
    ) -> None:
        self.options = plain(options)
        self._options = json.dumps([bayesctx.__version__, self.options, *([revision] if revision != 1 else [])])
        self._digests = digests
        self._files: list[tuple[str, str, bool]] = []  # label, path, whether it was found in a folder
        for number, given in enumerate(paths):
            path = os.path.abspath(given)
            if os.path.isdir(path):
                root = os.path.realpath(path)
                for file in _files_under(root, str(out), {root}):
                    self._files.append((f"{number}{file[len(root) :]}", file, True))
            else:
                self._files.append((f"{number}/{os.path.basename(path)}", path, False))
        self._contents = {path: digests.of(path) for _, path, _ in self._files}
        self.portable = {path: portable_digest(path, digest) for path, digest in self._contents.items()}

    def fingerprint(self, own_outputs: Collection[str], *, portable: bool = True) -> str:
        """One digest for it all. A stage may write in a folder that it reads, so its own outputs are left out.

        Without `portable`, the folders that index files name count too, as they did in the first release's manifests.
        """
        contents = self.portable if portable else self._contents
        files = [(label, contents[path]) for label, path, found in self._files if not (found and path in own_outputs)]
        return hashlib.sha256((self._options + json.dumps(files)).encode()).hexdigest()

    def changed(self) -> str | None:
        """A file that no longer holds what it did, if there is one."""
        files = ((path, digest) for path, digest in self._contents.items() if not (digest or "").startswith(_PIPE))
        return next((path for path, digest in files if self._digests.of(path) != digest), None)


def _files_under(folder: str, out: str, parents: set[str]) -> Iterator[str]:
    is_stage = os.path.isdir(os.path.join(folder, STATE))
    for entry in sorted(os.scandir(folder), key=lambda entry: os.fsencode(entry.name)):
        if entry.name.startswith("."):
            continue
        if not entry.is_dir():
            yield entry.path
            continue
        real = os.path.realpath(entry.path)
        # As with Kaldi's exp/tri/decode, a stage's folder may hold those of later stages, which are no part of it.
        is_later_stage = is_stage and os.path.isdir(os.path.join(entry.path, STATE))
        if not (is_later_stage or entry.name == "log" or real == out or real in parents):
            yield from _files_under(entry.path, out, parents | {real})


def plain(value: Any) -> Any:
    """Options as JSON values, in a fixed order."""
    if dataclasses.is_dataclass(value):
        return plain({field.name: getattr(value, field.name) for field in dataclasses.fields(value)})
    if isinstance(value, Mapping):
        return {str(key): plain(value[key]) for key in sorted(value, key=str)}
    if isinstance(value, set | frozenset):
        return sorted(map(plain, value), key=json.dumps)
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, enum.Enum):
        return value.name
    return value.tolist() if hasattr(value, "tolist") else value
