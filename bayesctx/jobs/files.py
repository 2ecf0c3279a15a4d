"""Files that are whole or absent, and locks that end with their process."""

import contextlib
import errno
import fcntl
import json
import logging
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from bayesctx.errors import BayesctxError, InputError, NewerFileError

_log = logging.getLogger(__name__)

STATE = ".bayesctx"  # the hidden folder, in a stage's output folder, for its manifest, lock and unfinished work
PARTIAL = ".partial-"  # how the name of a file that is still being written starts
_RECORD_VERSION = 1


def check_apart(folders: Iterable[Path], out: Path) -> None:
    """Refuse to write over one of the input folders."""
    if out.resolve() in {folder.resolve() for folder in folders}:
        raise InputError("the output would replace an input", out, remedy="Choose another folder.")


@contextlib.contextmanager
def naming_full_disk(path: Path) -> Iterator[None]:
    """Say what was being written when space ran out, which a failed ``write`` does not."""
    try:
        yield
    except OSError as error:
        short_write = error.errno is None and "written" in str(error)  # numpy's tofile
        if not short_write and error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        remedy = "Free some space and run the command again: finished work is kept."
        raise BayesctxError(f"{error.filename or path}: cannot write: {error.strerror or error}. {remedy}") from error


@contextlib.contextmanager
def written_aside(path: Path) -> Iterator[Path]:
    """Give a path to write, and rename it to `path` if no error is raised."""
    aside = path.with_name(f"{PARTIAL}{uuid.uuid4().hex[:12]}{path.suffix}")
    try:
        with naming_full_disk(path):
            yield aside
            aside.replace(path)
    except BaseException:
        aside.unlink(missing_ok=True)
        raise


def check_inside(name: str, source: Path, remedy: str, *, nested: bool = False) -> None:
    """Refuse a name, read from the file `source`, that would lead out of the folder that it is joined to.

    With `nested`, the name may pass through subfolders, as ``features/feats.ark`` does.
    """
    parts = name.split("/")
    is_unusable = any(each == "\0" or "\ud800" <= each < "\udc80" or "\udcff" < each <= "\udfff" for each in name)
    if is_unusable or not {"", ".", ".."}.isdisjoint(parts) or (len(parts) > 1 and not nested):
        raise InputError(f"{name!r} is not the name of something inside its folder", source, remedy=remedy)


def link_or_copy(source: Path, target: Path) -> None:
    """Make `target` hold the bytes of `source`, at no cost where the disk has hard links."""
    target.parent.mkdir(parents=True, exist_ok=True)
    if target.exists() and target.samefile(source):
        return
    with written_aside(target) as aside:
        try:
            os.link(source, aside)
        except OSError:
            shutil.copyfile(source, aside)


def remove_own_folder(folder: Path) -> None:
    """Remove a folder that we made, so that a crash never leaves half of it under its name."""
    if folder.exists():
        doomed = folder.rename(folder.with_name(f"{PARTIAL}{uuid.uuid4().hex[:12]}"))
        shutil.rmtree(doomed, ignore_errors=True)


def write_record(path: Path, record: dict[str, Any]) -> None:
    """Store a piece of bookkeeping as JSON."""
    with written_aside(path) as aside:
        aside.write_text(json.dumps({"version": _RECORD_VERSION} | record), encoding="ascii")


def read_record(path: Path, *, refuse_newer: bool = False) -> dict[str, Any]:
    """What `write_record` stored; empty if missing, damaged or of another version, which only costs work.

    `refuse_newer` is for a record whose absence would change a result.
    """
    try:
        record = json.loads(path.read_bytes())
    except OSError, ValueError, RecursionError:
        return {}
    version = record.pop("version", None) if isinstance(record, dict) else None
    if refuse_newer and isinstance(version, int) and version > _RECORD_VERSION:
        cause = f"this file has version {version}; this release reads up to {_RECORD_VERSION}"
        raise NewerFileError(cause, path, remedy="Upgrade bayesctx.")
    return record if version == _RECORD_VERSION else {}


def digests_in(record: dict[str, Any], key: str) -> dict[str, list[Any]]:
    """A record's table of file names, each with a list that ends in a digest. Damaged entries are left out."""
    table = record[key] if isinstance(record.get(key), dict) else {}
    return {name: row for name, row in table.items() if isinstance(row, list) and row and isinstance(row[-1], str)}


@contextlib.contextmanager
def locked(path: Path, *, shared: bool = False, waiting: str = "") -> Iterator[None]:
    """Hold a lock on `path`, logging `waiting` if another process has it."""
    mode = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
    with path.open("a+b") as file:
        try:
            fcntl.flock(file, mode | fcntl.LOCK_NB)
        except BlockingIOError:
            if waiting:
                _log.info(waiting)
            fcntl.flock(file, mode)
        except OSError as error:  # some cluster disks are mounted without locks
            _log.warning("%s: cannot lock (%s), so start only one run at a time here.", path, error.strerror)
        try:
            yield
        finally:
            with contextlib.suppress(OSError):  # closing is not enough: forked workers share the lock
                fcntl.flock(file, fcntl.LOCK_UN)
