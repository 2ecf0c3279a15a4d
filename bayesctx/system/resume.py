"""The folder of ``transcribe --out``, in which a run that was stopped goes on.

Each transcript has a hidden record of its content and of what it was made from. A file that its record does not
describe is someone else's, or has been edited, and is never touched.
"""

import hashlib
import json
import logging
import os
import stat
import uuid
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import bayesctx
from bayesctx.config import Config
from bayesctx.corpus.datadir import Utterance
from bayesctx.errors import InputError
from bayesctx.formats.bundle import file_identity
from bayesctx.formats.text import replacing
from bayesctx.jobs.files import STATE, read_record, write_record
from bayesctx.system.outputs import SUFFIXES, file_name

log = logging.getLogger(__name__)
_SYSTEM_SUFFIXES = (".npz", ".safetensors")
_SYSTEM_SETTINGS = ("system.json", "settings.json")


class OutputFolder:
    """A file for each utterance. A speaker's utterances affect each other, so they are redone together.

    `parts` has each utterance's turns as utterances of their own, or just the whole of it.
    """

    def __init__(
        self, out: Path, form: str, system: Path, parts: Mapping[str, Sequence[Utterance]], config: Config
    ) -> None:
        self._out, self._suffix = out, SUFFIXES[form]
        self._speakers = {key: [each.speaker for each in own] for key, own in parts.items()}
        files = [path for path in system.rglob("*") if path.suffix in _SYSTEM_SUFFIXES or path.name in _SYSTEM_SETTINGS]
        tables = {name: table for name, table in config.tables.items() if name != "jobs"}
        common = [bayesctx.__version__, [_identity(path) for path in sorted(files)], tables, sorted(config.chosen)]
        start = hashlib.sha256(json.dumps(common, sort_keys=True, default=str).encode())
        utterances = [each for own in parts.values() for each in own]
        self._sources = {speaker: start.copy() for speaker in {each.speaker for each in utterances}}
        for each in utterances:
            source = each.id, each.speaker, each.start, each.end, each.channel, _audio_identity(each.audio)
            self._sources[each.speaker].update(ascii(source).encode())

    def pending_speakers(self) -> set[str]:
        """The speakers who are still to be transcribed. Refuses if a file that is not ours is in the way."""
        pending = {name for key, names in self._speakers.items() if not self._is_finished(key) for name in names}
        if done := sum(not pending.issuperset(names) for names in self._speakers.values()):
            log.info("%s already has %d of the %d transcripts.", self._out, done, len(self._speakers))
        return pending

    def write(self, key: str, lines: Iterable[str]) -> None:
        """The record comes first, and also describes the file that is replaced, so a kill may come at any moment."""
        content = "".join(f"{line}\n" for line in lines).encode("utf-8", "surrogateescape")
        record = {"content": _digest(content), "replaced": self._own_content(key)}
        self._record(key).parent.mkdir(parents=True, exist_ok=True)
        write_record(self._record(key), record | {"sources": self._made_from(key)})
        with replacing(self._path(key)) as file:
            file.write(content)

    def discard(self, key: str) -> None:
        """Remove our earlier transcript of a recording that can no longer be read."""
        if self._own_content(key):
            self._path(key).unlink()

    def _is_finished(self, key: str) -> bool:
        content, record = self._own_content(key), read_record(self._record(key))
        made_from = self._made_from(key)
        return content is not None and (record.get("content"), record.get("sources")) == (content, made_from)

    def _made_from(self, key: str) -> str:
        return " ".join(self._sources[name].hexdigest() for name in dict.fromkeys(self._speakers[key]))

    def _own_content(self, key: str) -> str | None:
        """The digest of the file that we wrote for an utterance, or None if there is no file."""
        if not os.path.lexists(path := self._path(key)):
            return None
        record = read_record(self._record(key))
        if record and path.is_file() and (content := _digest(path.read_bytes())) in record.values():
            return content
        raise InputError("this file would be overwritten", path, remedy="Remove it, or choose another --out.")

    def _path(self, key: str) -> Path:
        return self._out / file_name(key, self._suffix)

    def _record(self, key: str) -> Path:
        return self._out / STATE / "transcripts" / f"{_digest(os.fsencode(self._path(key).name))}.json"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _identity(path: str | Path) -> tuple[int, ...] | None:
    """What changes with a regular file. The device is left out, since its number may change at a restart."""
    try:
        status = os.stat(path)
    except OSError, ValueError:
        return None
    return file_identity(status)[1:] if stat.S_ISREG(status.st_mode) else None


def _audio_identity(audio: str) -> object:
    """A command is known by its text and the files that it names. A stream is never the same twice."""
    if not audio.endswith("|"):
        return _identity(audio) or uuid.uuid4()
    files = [identity for word in audio[:-1].split() if (identity := _identity(word.strip("'\"")))]
    return (audio, files) if files else uuid.uuid4()
