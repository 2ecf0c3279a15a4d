"""The record of what a stage wrote in its folder, and the moving of new outputs into place."""

import contextlib
import itertools
import logging
import os
from pathlib import Path

from bayesctx.errors import InputError
from bayesctx.jobs.files import STATE, check_inside, digests_in, read_record, write_record
from bayesctx.jobs.fingerprint import Digests, Inputs, digest_of
from bayesctx.jobs.portable import portable_digest

_log = logging.getLogger(__name__)


class Manifest:
    """One stage's outputs in a folder that may hold other files."""

    def __init__(self, out: Path, name: str, digests: Digests) -> None:
        self._out, self._digests = out, digests
        self._path = out / STATE / f"{name}.json"
        record = read_record(self._path)
        self._fingerprint: str | None = record.get("fingerprint")
        # Each output has one digest, or several while publishing is under way.
        self._outputs: dict[str, list[str]] = digests_in(record, "outputs")
        for output in self._outputs:
            check_inside(output, self._path, "Remove this file, and run the command again.", nested=True)

    def paths(self) -> set[str]:
        """The absolute paths of the stage's outputs."""
        return {str(self._out / name) for name in self._outputs}

    def is_current(self, inputs: Inputs) -> bool:
        """Whether the outputs came from these inputs, and are still as they were written."""
        fingerprints = (inputs.fingerprint(self.paths(), portable=portable) for portable in (True, False))
        return any(each == self._fingerprint for each in fingerprints) and all(map(self._is_unchanged, self._outputs))

    def renew(self, inputs: Inputs) -> None:
        """Give a current manifest the portable fingerprint, if it has the older kind."""
        if (fingerprint := inputs.fingerprint(self.paths())) != self._fingerprint:
            self._save(fingerprint, self._outputs)

    def portable_digests(self) -> dict[str, str | None]:
        """The digest of each published output, as a later stage will see it."""
        return {name: portable_digest(str(self._out / name), digests[-1]) for name, digests in self._outputs.items()}

    def publish(self, aside: Path, inputs: Inputs) -> None:
        """Move the files under `aside` into place, and remove earlier outputs that are no longer made."""
        if changed := inputs.changed():
            _log.warning("%s changed while it was in use; run the command again to renew %s.", changed, self._out)
        entries = sorted(aside.rglob("*"))
        new = {str(path.relative_to(aside)): digest_of(path) for path in entries if path.is_file()}
        folders = [self._out / path.relative_to(aside) for path in entries if path.is_dir()]
        # Claim old and new first: after a crash, each file is still known to be ours, and the stage unfinished.
        self._save(None, self._outputs | {name: [*self._outputs.get(name, []), new[name]] for name in new})
        for name in sorted(self._outputs.keys() - new.keys()):
            self._remove(name)
        for folder in folders:
            folder.mkdir(exist_ok=True)
        ours = {
            (name, digest)
            for manifest in self._path.parent.glob("*.json")
            for name, digests in digests_in(read_record(manifest), "outputs").items()
            for digest in map(str, digests)
        }
        for name, digest in new.items():
            target = self._out / name
            if target.is_dir():
                raise InputError("a folder is in the way of an output", target, remedy="Move it, and run again.")
            if os.path.lexists(target) and (name, self._digests.of(str(target))) not in ours:
                self._back_up(name)
            (aside / name).replace(target)
            self._digests.remember(str(target), digest, target.stat())
        self._outputs = {name: [digest] for name, digest in new.items()}
        self._save(None if changed else inputs.fingerprint(self.paths()), self._outputs)

    def note_times(self) -> None:
        """Spare later stages from reading the outputs; call it last, as dropping a hard link changes a file's times."""
        for name, (digest,) in self._outputs.items():
            self._digests.remember(str(self._out / name), digest, (self._out / name).stat())
        self._digests.save()

    def _is_unchanged(self, name: str) -> bool:
        return self._digests.of(str(self._out / name)) in self._outputs[name]

    def _remove(self, name: str) -> None:
        if self._is_unchanged(name):
            (self._out / name).unlink()
        elif (self._out / name).is_file():
            self._back_up(name)
        with contextlib.suppress(OSError):  # stops at the first folder that holds anything
            for folder in Path(name).parents[:-1]:
                (self._out / folder).rmdir()

    def _back_up(self, name: str) -> None:
        choices = (self._out / ".backup" / (f"{name}.{number}" if number else name) for number in itertools.count())
        backup = next(path for path in choices if not os.path.lexists(path))
        backup.parent.mkdir(parents=True, exist_ok=True)
        (self._out / name).rename(backup)
        _log.warning("%s was written or changed by something else; it is now %s.", self._out / name, backup)

    def _save(self, fingerprint: str | None, outputs: dict[str, list[str]]) -> None:
        self._fingerprint, self._outputs = fingerprint, outputs
        write_record(self._path, {"fingerprint": fingerprint, "outputs": outputs})
