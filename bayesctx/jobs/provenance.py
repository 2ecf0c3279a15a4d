"""What each file was made from.

Every stage leaves a record of its options, and of the digest of each file that it read and wrote. An input that another
stage wrote leads to that stage's record, so the records form a chain from any result back to the corpus. Paths are
relative to the stage's folder, so the chain survives when a work folder is copied or moved.
"""

import functools
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from bayesctx.errors import InputError
from bayesctx.jobs.files import STATE, read_record, write_record
from bayesctx.jobs.fingerprint import Digests
from bayesctx.jobs.portable import portable_digest

RECORD_SUFFIX = ".provenance"


class Source(NamedTuple):
    """A file, and the digest that it had when a stage read it."""

    path: Path
    digest: str


@dataclass(frozen=True, eq=False)
class StageRecord:
    """One finished run of a stage. `options` are plain JSON values, and `outputs` digests by path."""

    stage: str
    folder: Path
    options: dict[str, Any]
    inputs: tuple[Source, ...]
    outputs: dict[Path, str]

    def input(self, name: str) -> Source | None:
        """The first input that has this file name."""
        return next((each for each in self.inputs if each.path.name == name), None)


def save_record(
    path: Path, stage: str, options: Any, inputs: Mapping[str, str | None], outputs: Mapping[str, str | None]
) -> None:
    """Write a stage's record, unless it is there already. `inputs` are by absolute path, and `outputs` by name."""
    folder = path.parent.parent
    seen_from_stage = functools.cache(lambda parent: os.path.relpath(os.path.realpath(parent), folder))
    read = [
        [os.path.join(seen_from_stage(os.path.dirname(file)), os.path.basename(file)), digest]
        for file, digest in inputs.items()
        if digest
    ]
    record = {"stage": stage, "options": options, "inputs": read, "outputs": dict(outputs)}
    if read_record(path) != record:
        write_record(path, record)


def _load_record(path: Path) -> StageRecord | None:
    folder, stored = path.parent.parent, read_record(path, refuse_newer=True)
    try:
        inputs = tuple(Source(Path(os.path.normpath(folder / name)), str(digest)) for name, digest in stored["inputs"])
        outputs = {folder / name: str(digest) for name, digest in stored["outputs"].items()}
        return StageRecord(str(stored["stage"]), folder, dict(stored["options"]), inputs, outputs)
    except KeyError, TypeError, ValueError, AttributeError:
        return None  # The stage writes it again when it is next run, even if it is up to date.


class Provenance:
    """The records of a work folder. It remembers what it reads, so make a new one after files change."""

    def __init__(self, work: Path) -> None:
        self.work = work.resolve()
        self._digests = Digests(self.work / STATE / "provenance.digests")  # only borrows the stages' own
        self._current: dict[Path, str | None] = {}
        self._records: dict[Path, list[StageRecord]] = {}
        self._changes: dict[StageRecord, Path | None] = {}

    def current(self, path: Path) -> Source | None:
        """The file as it is now; None if it is gone."""
        path = path.parent.resolve() / path.name
        digest = self._digest(path)
        return Source(path, digest) if digest else None

    def maker(self, source: Source | None) -> StageRecord | None:
        """The run that wrote this very content at this path, if that is on record."""
        if source is None:
            return None
        return next((each for each in self.writers(source.path) if each.outputs[source.path] == source.digest), None)

    def writers(self, path: Path) -> list[StageRecord]:
        """The runs that wrote a file at this resolved path, whatever it holds now."""
        return [record for folder in path.parents for record in self._records_in(folder) if path in record.outputs]

    def ancestors(self, record: StageRecord) -> Iterator[StageRecord]:
        """`record` and every run that it depends on, each once, nearest first."""
        found = [record]
        for each in found:
            yield each
            found += [maker for maker in dict.fromkeys(map(self.maker, each.inputs)) if maker and maker not in found]

    def changed_source(self, record: StageRecord) -> Path | None:
        """A file that `record` depends on, however remotely, and that now holds something else.

        A file that was only deleted is no change, since lattices and alignments are often removed to save space. Nor
        are files outside the work folder that no stage wrote, such as the corpus, read again.
        """
        if record not in self._changes:
            self._changes[record] = None  # so that stages which read each other's outputs end the search
            self._changes[record] = next(filter(None, self._changes_behind(record)), None)
        return self._changes[record]

    def verified(self, source: Source, what: str) -> Path:
        """The path of `source`, provided that it still holds what it did; `what` names it in a refusal."""
        if (digest := self._digest(source.path)) != source.digest:
            cause = f"{what} {'has changed' if digest else 'is gone'} ({self.shown(source.path)})"
            raise InputError(cause, self.work, remedy="Run the recipe again.")
        return source.path

    def shown(self, path: Path) -> str:
        """A path for a message: from the work folder, if it lies inside."""
        return str(path.relative_to(self.work) if path.is_relative_to(self.work) else path)

    def _changes_behind(self, record: StageRecord) -> Iterator[Path | None]:
        for source in record.inputs:
            if source.path in record.outputs:  # a stage may replace a file that it read
                continue
            writers = self.writers(source.path)
            if not writers and not source.path.is_relative_to(self.work):
                continue
            maker, digest = self.maker(source), self._digest(source.path)
            if digest != source.digest and (digest or (writers and not maker)):
                yield source.path
            elif maker:
                yield self.changed_source(maker)

    def _digest(self, path: Path) -> str | None:
        if path not in self._current:
            self._current[path] = portable_digest(str(path), self._digests.of(str(path))) if path.is_file() else None
        return self._current[path]

    def _records_in(self, folder: Path) -> list[StageRecord]:
        if folder not in self._records:
            paths = sorted((folder / STATE).glob(f"*{RECORD_SUFFIX}"))
            self._records[folder] = [record for record in map(_load_record, paths) if record]
        return self._records[folder]
