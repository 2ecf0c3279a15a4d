"""Kaldi-style data directories: read in any order and spacing, written sorted and plain."""

import logging
import math
import os
import re
import string
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from bayesctx.errors import InputError, NewerFileError, Report, refuse, warn
from bayesctx.formats.text import as_file_name, read_lines, replacing, some, visible

log = logging.getLogger(__name__)


class Row(NamedTuple):
    """A line of a table, without its key."""

    line: int
    value: str


Table = dict[str, Row]

CHANNELS_FILE = "reco2file_and_channel"
AUDIO_TABLES = ("wav.scp", "segments", CHANNELS_FILE)  # together they say which samples an utterance has

_WRITTEN = ".written"  # names the files that we made, the only ones that a later run may remove
_WRITTEN_HEADER, _WRITTEN_VERSION = "bayesctx data directory, version ", 1


@dataclass(frozen=True)
class Utterance:
    """One stretch of speech. `start` and `end` are seconds; None means the recording's own start or end."""

    id: str
    speaker: str
    words: tuple[str, ...] | None  # None: no transcript
    audio: str  # an absolute path, a command ending in |, or "" where only features exist
    start: float | None = None
    end: float | None = None
    recording: str | None = field(default=None, compare=False)  # its key in wav.scp, if it came from `segments`
    channel: int | None = None  # from 0; None leaves the choice to the settings
    # reco2file_and_channel names a side of the original call, which wav.scp has often taken out already.
    may_be_extracted: bool = False

    @property
    def is_command(self) -> bool:
        return self.audio.endswith("|")

    def channel_among(self, count: int) -> int | None:
        """Its channel in audio that has `count` of them, if the data directory gives one."""
        return 0 if self.may_be_extracted and count == 1 else self.channel


@dataclass(frozen=True)
class DataDir:
    """A data directory, with its utterances sorted by code point."""

    path: Path
    utterances: dict[str, Utterance]

    @classmethod
    def load(cls, path: Path, *, error: Report = refuse, warning: Report = warn) -> DataDir:
        """Join the tables by key. If `error` returns instead of raising, the faulty line is left out."""
        path = Path(os.path.abspath(path))
        if not (path / "wav.scp").is_file() and not (path / "feats.scp").is_file():
            cause = "this folder has neither wav.scp nor feats.scp" if path.is_dir() else "there is no such folder"
            raise InputError(cause, path, remedy="Make a data directory with `bayesctx prepare-corpus`.")
        sources = _read_sources(path, error, warning)
        if not sources:
            error(InputError("this data directory has no utterances", path, remedy="List audio files in wav.scp."))
        texts = _covering(path / "text", sources, "have no transcript", error, warning, needs_value=False)
        if crowded := [number for number, text in texts.values() if _has_columns(text)]:
            cause = f"{len(crowded)} lines seem to have another column after a tab, which is read as words"
            warning(InputError(cause, path / "text", crowded[0], "Keep only the id and what was said."))
        speakers = _read_speakers(path, sources, error, warning)
        utterances = {
            key: Utterance(
                key, speakers.get(key, key), _words(texts[key].value) if key in texts else None, *sources[key]
            )
            for key in sorted(sources)
        }
        return cls(path, utterances)

    def require_audio(self) -> None:
        """Refuse a directory of imported features."""
        if not all(each.audio for each in self.utterances.values()):
            raise InputError("this data directory has no audio", self.path, remedy="List audio files in wav.scp.")

    @property
    def speakers(self) -> dict[str, list[str]]:
        """Each speaker's utterance ids, both sorted."""
        return by_speaker(self.utterances.values())

    @property
    def speaker_table_names(self) -> list[str]:
        """NAME for each spk2NAME here, spk2utt apart."""
        names = (file.name.removeprefix("spk2") for file in self.path.glob("spk2*") if file.is_file())
        return sorted(name for name in names if name != "utt" and name.isidentifier())

    def speaker_table(self, name: str) -> dict[str, str]:
        """The file spk2NAME, by speaker."""
        path = self.path / f"spk2{name.removeprefix('spk2')}"
        if not path.is_file():
            raise InputError("there is no such table", path, remedy="Write it, with 'SPEAKER VALUE' on each line.")
        table, speakers = read_table(path), self.speakers.keys()
        # Either alone is usual: a table may be partial, or be that of a larger set.
        if (missing := sorted(speakers - table.keys())) and (unknown := sorted(table.keys() - speakers)):
            cause = f"there is no line for {some(missing)}, but there are for others: {some(unknown)}"
            warn(InputError(cause, path, remedy="Start each line with a speaker, spelt as in utt2spk."))
        if crowded := [row.line for row in table.values() if "\t" in row.value]:
            cause = f"{len(crowded)} lines have another column after a tab, which is read as part of the value"
            warn(InputError(cause, path, crowded[0], "Keep only the speaker and the value."))
        return {key: row.value for key, row in sorted(table.items())}

    @property
    def speaker_tables(self) -> dict[str, dict[str, str]]:
        return {name: self.speaker_table(name) for name in self.speaker_table_names}

    @property
    def files(self) -> list[Path]:
        """The text files that define it, for fingerprints; feats.scp counts only where there is no audio."""
        source = "wav.scp" if (self.path / "wav.scp").is_file() else "feats.scp"
        names = [source, "segments", CHANNELS_FILE, "text", "utt2spk", "spk2utt"]
        names += [f"spk2{name}" for name in self.speaker_table_names]
        return [self.path / name for name in names if (self.path / name).is_file()]


def by_speaker(utterances: Iterable[Utterance]) -> dict[str, list[str]]:
    """Each speaker's utterance ids, both sorted."""
    groups = defaultdict(list)
    for utterance in utterances:
        groups[utterance.speaker].append(utterance.id)
    return {speaker: sorted(groups[speaker]) for speaker in sorted(groups)}


def read_table(path: Path, error: Report = refuse, *, needs_value: bool = True) -> Table:
    """Lines of ``key value``. A line may be repeated, but a key may not have two values."""
    table: Table = {}
    try:
        lines = list(read_lines(path))
    except InputError as unreadable:
        error(unreadable)
        return table
    for number, line in lines:
        key, *rest = line.split(None, 1)
        value = "".join(rest)
        if needs_value and not value:
            remedy = "Write the id, a space or tab, then its value."
            error(InputError(f"nothing follows '{visible(key)}'", path, number, remedy))
        elif key not in table:
            table[key] = Row(number, value)
        elif table[key].value.split() != value.split():
            cause = f"the id '{visible(key)}' is also on line {table[key].line}, with another value"
            error(InputError(cause, path, number, "Give each its own id, without spaces, or remove one."))
    return table


def read_transcripts(path: Path) -> dict[str, tuple[str, ...]]:
    """A file of ``id words`` lines (or a data directory's), sorted by id. A line may have no words."""
    table = read_table(path / "text" if path.is_dir() else path, needs_value=False)
    return {key: _words(table[key].value) for key in sorted(table)}


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


def _has_columns(text: str) -> bool:
    """Tabs alone may part words, but tabs and spaces together are a spreadsheet's cells."""
    return "\t" in text and any(" " in cell.strip() for cell in text.split("\t"))


class _Source(NamedTuple):
    """The fields of an Utterance that say where its samples are."""

    audio: str
    start: float | None = None
    end: float | None = None
    recording: str | None = None
    channel: int | None = None
    may_be_extracted: bool = False


def _read_sources(folder: Path, error: Report, warning: Report) -> dict[str, _Source]:
    if not (folder / "wav.scp").is_file():
        return dict.fromkeys(read_table(folder / "feats.scp", error), _Source(""))
    listed = read_table(folder / "wav.scp", error)
    sides = _read_sides(folder / CHANNELS_FILE, listed, error, warning)
    recordings = {
        key: _Source(_locate(row.value, folder), channel=sides.get(key), may_be_extracted=key in sides)
        for key, row in listed.items()
    }
    path = folder / "segments"
    if not path.is_file():
        return recordings
    sources = {}
    for key, row in read_table(path, error).items():
        try:
            sources[key] = _segment(row, recordings, path)
        except InputError as problem:
            error(problem)
    return sources


def _segment(row: Row, recordings: Mapping[str, _Source], path: Path) -> _Source:
    try:
        recording, first, last, *more = _words(row.value)
        start, end = float(first), float(last)
    except ValueError:
        remedy = "Write 'UTTERANCE RECORDING START END', in seconds with a decimal point."
        raise InputError(f"'{visible(row.value)}' is not a recording and two times", path, row.line, remedy) from None
    if recording not in recordings:
        cause = f"the recording '{visible(recording)}' is not in wav.scp"
        raise InputError(cause, path, row.line, "Add it there, or remove this line.")
    if not (0 <= start < math.inf and (end == -1 or start < end < math.inf)):
        remedy = "Start at 0 or later and end after the start; -1 means the recording's end."
        raise InputError(f"a segment cannot run from {first} to {last}", path, row.line, remedy)
    source = recordings[recording]._replace(recording=recording)
    source = source._replace(start=start or None) if end == -1 else source._replace(start=start, end=end)
    if not more:
        return source
    if (channel := _channel(" ".join(more), first_number=0)) is None:
        remedy = "After the times, give only a channel: a number from 0, or a letter from A."
        raise InputError(f"'{visible(' '.join(more))}' is not a channel", path, row.line, remedy)
    return source._replace(channel=channel, may_be_extracted=False)


def _read_sides(path: Path, recordings: Table, error: Report, warning: Report) -> dict[str, int]:
    """Each recording's channel, from lines of ``RECORDING FILE CHANNEL``."""
    table = read_table(path, error) if path.is_file() else {}
    if path.is_file() and (missing := sorted(recordings.keys() - table.keys())):
        cause = f"{len(missing)} recordings of wav.scp have no channel here: {some(missing)}"
        warning(InputError(cause, path, remedy="Add a line for each."))
    # NIST's files count channels from 1, but a table with a 0 in it cannot.
    first_number = 0 if any(row.value.split()[-1] == "0" for row in table.values()) else 1
    sides = {}
    for key, row in table.items():
        *file, side = _words(row.value)
        if file and (channel := _channel(side, first_number)) is not None:
            sides[key] = channel
        elif key in recordings:
            remedy = "Write 'RECORDING FILE CHANNEL', where the channel is A or B."
            error(InputError(f"'{visible(row.value)}' is not a file and a channel", path, row.line, remedy))
    return sides


def _channel(label: str, first_number: int) -> int | None:
    """The index of a channel that is named by a number, or by a letter from A to H."""
    if re.fullmatch("[A-Ha-h]", label):
        return string.ascii_uppercase.index(label.upper())
    if re.fullmatch("[0-9]{1,4}", label) and int(label) >= first_number:
        return int(label) - first_number
    return None


def _locate(value: str, folder: Path) -> str:
    """A relative path may start from the data directory, one of the two folders above it, or the current one."""
    if value.endswith("|"):
        return as_file_name(value)
    if len(value) > 2 and value[0] == value[-1] and value[0] in "'\"":
        value = value[1:-1]
    if value.startswith("~/"):
        value = os.path.expanduser(value)
    # A Mac stores accents decomposed, whatever the list says, and Windows writes backslashes.
    forms = [value, value.replace("\\", "/")]
    forms += [unicodedata.normalize(form, forms[1]) for form in ("NFC", "NFD")]
    value, forms = as_file_name(value), list(map(as_file_name, forms))
    if os.path.isabs(value) and len(set(forms)) == 1:
        return value
    for base in (folder, folder.parent, folder.parent.parent, os.curdir):
        for form in dict.fromkeys(forms):
            if os.path.isfile(candidate := os.path.join(base, form)):
                return os.path.realpath(candidate) if ".." in form else os.path.abspath(candidate)
    return os.path.join(folder, value)


def _covering(
    path: Path, sources: Mapping[str, _Source], lack: str, error: Report, warning: Report, *, needs_value: bool
) -> Table:
    """An optional table that should have a line for each utterance and no other."""
    if not path.is_file():
        return {}
    table = read_table(path, error, needs_value=needs_value)
    if extra := [key for key in table if key not in sources]:
        cause = f"{len(extra)} of {len(table)} ids have no audio and are left out: {some(extra)}"
        report = error if sources and len(extra) == len(table) else warning
        report(InputError(cause, path, table[extra[0]].line, "Start each line with an id of wav.scp or segments."))
    if (missing := sorted(sources.keys() - table.keys())) and (not table or len(extra) < len(table)):
        warning(InputError(f"{len(missing)} utterances {lack}: {some(missing)}", path, remedy="Add a line for each."))
    return table


def _read_speakers(folder: Path, sources: Mapping[str, _Source], error: Report, warning: Report) -> dict[str, str]:
    path = folder / "utt2spk"
    if not path.is_file() and (folder / "spk2utt").is_file():
        table = read_table(folder / "spk2utt", error)
        return {key: speaker for speaker, (_, keys) in table.items() for key in _words(keys)}
    speakers = {}
    table = _covering(path, sources, "have no speaker, so each counts as its own", error, warning, needs_value=True)
    for key, (number, value) in table.items():
        speakers[key], *more = _words(value)
        if more:
            error(InputError(f"'{visible(value)}' is not one speaker id", path, number, "Write ids without spaces."))
    return speakers


def write_data_dir(
    path: Path,
    utterances: Iterable[Utterance] | Mapping[str, Utterance],
    speaker_tables: Mapping[str, Mapping[str, str]] | None = None,
    *,
    utterance_tables: Mapping[str, Mapping[str, str]] | None = None,
) -> DataDir:
    """Write a directory that Kaldi and Lhotse read, touching only the files whose content changes.

    `speaker_tables` become spk2NAME, and `utterance_tables` files of their own names; other keys are left out.
    """
    chosen: dict[str, Utterance] = {}
    for utterance in utterances.values() if isinstance(utterances, Mapping) else utterances:
        if chosen.setdefault(utterance.id, utterance) != utterance:
            cause = f"{chosen[utterance.id].audio} and {utterance.audio} both get the id '{visible(utterance.id)}'"
            raise InputError(cause, path, remedy="Rename one of them.")
    if not chosen:
        raise InputError("no utterances are left for this data directory", path, remedy="Check the input's content.")
    speakers, written = by_speaker(chosen.values()), _written(path)
    tables = _audio_tables(chosen, (path / "segments").exists() and "segments" not in written)
    tables["text"] = {key: " ".join(each.words) for key, each in chosen.items() if each.words is not None}
    tables["utt2spk"] = {key: each.speaker for key, each in chosen.items()}
    tables["spk2utt"] = {speaker: " ".join(keys) for speaker, keys in speakers.items()}
    for name, table in (speaker_tables or {}).items():
        tables[f"spk2{name.removeprefix('spk2')}"] = {key: table[key] for key in speakers if key in table}
    for name, table in (utterance_tables or {}).items():
        tables[name] = {key: table[key] for key in chosen if key in table}
    tables = {name: table for name, table in tables.items() if table}
    path.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        update_file(path / name, (f"{key} {table[key]}".rstrip() for key in sorted(table)))
    for name in written - tables.keys():
        (path / name).unlink(missing_ok=True)
    update_file(path / _WRITTEN, [f"{_WRITTEN_HEADER}{_WRITTEN_VERSION}", *sorted(tables)])
    return DataDir(Path(os.path.abspath(path)), dict(sorted(chosen.items())))


def _written(folder: Path) -> set[str]:
    if not (folder / _WRITTEN).is_file():
        return set()
    lines = [line for _, line in read_lines(folder / _WRITTEN)]
    version = lines[0].removeprefix(_WRITTEN_HEADER) if lines and lines[0].startswith(_WRITTEN_HEADER) else ""
    if version.isdecimal() and int(version) > _WRITTEN_VERSION:
        cause = f"this data directory has version {version}; this release reads up to {_WRITTEN_VERSION}"
        raise NewerFileError(cause, folder / _WRITTEN, remedy="Upgrade bayesctx.")
    return set(lines) & set(os.listdir(folder))


def _audio_tables(utterances: Mapping[str, Utterance], force_segments: bool) -> dict[str, dict[str, str]]:
    heard = [utterances[key] for key in sorted(utterances) if utterances[key].audio]
    needs_segments = force_segments or any(
        each.start is not None or each.end is not None or (each.channel is not None and not each.may_be_extracted)
        for each in heard
    )
    recordings: dict[str, str] = {}
    sides, segments = {}, {}
    names: dict[tuple[str, int | None], str] = {}  # each side of a file is a recording of its own
    for each in heard:
        side = each.channel if each.may_be_extracted else None
        if not needs_segments or (each.audio, side) not in names:
            name = (each.recording or each.id) if needs_segments else each.id
            while name in recordings:
                name += "_"
            names[each.audio, side], recordings[name] = name, each.audio
            if side is not None:
                file = name if each.is_command else "_".join(Path(each.audio).stem.split()) or name
                sides[name] = f"{file} {'AB'[side] if side < 2 else side + 1}"
        if needs_segments:
            column = "" if each.channel is None or each.may_be_extracted else f" {each.channel}"
            end = -1 if each.end is None else each.end
            segments[each.id] = f"{names[each.audio, side]} {each.start or 0.0} {end}{column}"
    return {"wav.scp": recordings, "segments": segments, CHANNELS_FILE: sides}


def update_file(path: Path, lines: Iterable[str]) -> None:
    """Write the lines unless the file already holds them, so that later stages see no change."""
    update_bytes(path, "".join(f"{line}\n" for line in lines).encode("utf-8", "surrogateescape"))


def update_bytes(path: Path, content: bytes) -> None:
    """Write a file unless it already holds this content."""
    if not path.is_file() or path.read_bytes() != content:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as file:
            file.write(content)
