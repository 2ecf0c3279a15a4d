"""A user's speech and its transcripts in any layout: a data directory, Common Voice, or a folder of audio.

In a folder of audio, a transcript has its recording's name. A plain one (.txt, .lab) covers the whole recording. A
timed one (TextGrid, ELAN, subtitles) makes each of its turns an utterance.

An utterance's id is its file's name, with ``_`` for spaces. If subfolders repeat a name, all ids start with their
folders. Its speaker is the one that its tier names, or else that of a file ``utt2spk``, or else follows the setting
``speakers``.
"""

import contextlib
import logging
import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bayesctx.config import Config, require
from bayesctx.corpus.annotated import AnnotatedRecording, plain_id, read_annotated
from bayesctx.corpus.common_voice import common_voice_tables, read_common_voice
from bayesctx.corpus.datadir import DataDir, Utterance, read_table
from bayesctx.corpus.folders import files_under, listing
from bayesctx.corpus.pairing import annotation_files, lone_transcripts, plain_transcripts
from bayesctx.errors import InputError, Report, refuse, warn
from bayesctx.formats.audio import AUDIO_SUFFIXES, audio_info
from bayesctx.formats.text import read_text, some, visible
from bayesctx.formats.turns import read_annotation, speech_tiers

log = logging.getLogger(__name__)

SET_NAMES = {"train": ("train",), "dev": ("dev", "valid", "validation", "val"), "test": ("test", "eval")}
LAYOUT_REMEDY = (
    "Give a Kaldi data directory, or a folder of audio such as a.wav with transcripts such as a.txt, a.TextGrid, "
    "a.eaf or a.srt."
)
_SET_FOLDERS = {name for names in SET_NAMES.values() for name in names}


@dataclass(frozen=True)
class Transcribed:
    """Utterances with their words as written, and the files that those came from."""

    data: DataDir
    sources: dict[str, Path] = field(default_factory=dict)  # each utterance's transcript, unless a data directory's
    annotated: dict[str, AnnotatedRecording] = field(default_factory=dict)  # by recording


def chosen_tiers(config: Config) -> list[str]:
    """The setting ``transcripts.tiers``. An item with commas may be one name or several, so both are tried."""
    given = config["transcripts"]["tiers"]
    require(all(isinstance(name, str) for name in given), "tiers", 'a list of names, such as ["Ana", "tx@*"]')
    return list(dict.fromkeys(name for item in given for name in (item, *map(str.strip, item.split(","))) if name))


def is_data_dir(folder: Path) -> bool:
    return (folder / "wav.scp").is_file() or (folder / "feats.scp").is_file()


def load_transcribed(
    source: Path, speakers: str = "folder", tiers: Sequence[str] = (), *, error: Report = refuse, warning: Report = warn
) -> Transcribed:
    """Read a folder of any layout, or one of Common Voice's tables. `speakers` is the setting of that name."""
    source = Path(os.path.abspath(source))
    if is_data_dir(source):
        return Transcribed(DataDir.load(source, error=error, warning=warning))
    if source.is_file() and source.suffix.lower() != ".tsv":
        raise InputError("this is neither a folder nor a table of Common Voice", source, remedy=LAYOUT_REMEDY)
    if source.is_file() or common_voice_tables(source):
        clips = read_common_voice(source, error=error, warning=warning)
        table = source if source.is_file() else common_voice_tables(source).get("validated", source)
        return Transcribed(DataDir(source.parent if source.is_file() else source, clips), dict.fromkeys(clips, table))
    sets = [path for name, path in listing(source).items() if name in _SET_FOLDERS and path.is_dir()]
    if sets and all(map(is_data_dir, sets)):
        return _joined(source, [DataDir.load(path, error=error, warning=warning) for path in sets], error)
    return read_audio_folder(source, speakers, tiers, error=error, warning=warning)


def _joined(folder: Path, sets: Sequence[DataDir], error: Report) -> Transcribed:
    utterances: dict[str, Utterance] = {}
    for data in sets:
        for key, each in data.utterances.items():
            if utterances.setdefault(key, each) != each:
                error(InputError(f"another set has the id '{visible(key)}' too", data.path, remedy="Rename one."))
    sources = {key: data.path / "text" for data in sets for key in data.utterances}
    return Transcribed(DataDir(folder, dict(sorted(utterances.items()))), sources)


def read_audio_folder(
    folder: Path, speakers: str, tiers: Sequence[str] | None, *, error: Report = refuse, warning: Report = warn
) -> Transcribed:
    """Every recording below `folder`. With `tiers` of None, timed transcripts are passed over."""
    files = list(files_under(folder))
    if not (plain := plain_transcripts(files)):
        audio_kinds = " ".join(AUDIO_SUFFIXES[:4])
        cause = f"found no wav.scp and no audio ({audio_kinds} and others)"
        raise InputError(cause if folder.is_dir() else "there is no such folder", folder, remedy=LAYOUT_REMEDY)
    timed = {} if tiers is None else _timed_transcripts(folder, plain, files, tiers, warning)
    # A file's name is its id, unless subfolders use the same names.
    by_path = max(Counter(stem for _, stem in {(path.parent, plain_id(path.stem)) for path in plain}).values()) > 1
    given = read_table(folder / "utt2spk", error) if (folder / "utt2spk").is_file() else {}
    found, named = Transcribed(DataDir(folder, {})), dict[str, Path]()
    for audio, text in plain.items():
        key = plain_id("-".join([*audio.relative_to(folder).parts[:-1], audio.stem]) if by_path else audio.stem)
        if named.setdefault(key, audio) != audio:
            cause = f"this file and {named[key]} both get the id '{visible(key)}'"
            error(InputError(cause, audio, remedy="Rename or remove one of them."))
            continue
        speaker = plain_id(given[key][1] if key in given else _speaker(audio, folder, key, speakers)) or key
        utterances = {key: Utterance(key, speaker, None, str(audio))}
        try:
            if audio in timed:
                text, seconds = timed[audio], _seconds(audio)
                found.annotated[key] = read_annotated(
                    audio, text, name=key, speaker=speaker, tiers=tiers or (), duration=seconds, warning=warning
                )
                utterances = found.annotated[key].utterances or utterances
            elif text:
                utterances = {key: Utterance(key, speaker, tuple(read_text(text).split()), str(audio))}
        except InputError as problem:
            error(problem)
        found.data.utterances.update(utterances)
        found.sources.update(dict.fromkeys(utterances, text) if text else {})
    if bare := [str(audio.relative_to(folder)) for audio, text in plain.items() if not text and audio not in timed]:
        remedy = "Put each transcript in a .txt, .lab, .TextGrid, .eaf, .srt or .vtt file of the same name."
        warning(InputError(f"{len(bare)} recordings have no transcript: {some(bare)}", folder, remedy=remedy))
    if lone := [str(path.relative_to(folder)) for path in lone_transcripts(files, plain)]:
        remedy = "Put each beside a recording of the same name, in a format that is read, such as WAV, FLAC or M4A."
        warning(InputError(f"{len(lone)} transcripts have no audio: {some(lone)}", folder, remedy=remedy))
    _report_tiers(folder, list(found.annotated.values()), bool(tiers), warning)
    return Transcribed(DataDir(folder, dict(sorted(found.data.utterances.items()))), found.sources, found.annotated)


def _timed_transcripts(
    folder: Path, plain: dict[Path, Path | None], files: Sequence[Path], tiers: Sequence[str], warning: Report
) -> dict[Path, Path]:
    """For each recording, the annotation among `files` that is its transcript, if any.

    One beside a plain transcript is often an aligner's output, so it counts only if the user names one of its tiers.
    """
    timed, passed_over = {}, []
    for audio, path in annotation_files(plain, files).items():
        if not plain[audio]:
            timed[audio] = path
            continue
        try:
            annotation = read_annotation(path, audio)
        except InputError as problem:
            if tiers:
                warning(problem)
            continue
        with contextlib.suppress(InputError):  # it has no such tiers, so the plain transcript serves
            if speech_tiers(annotation, tiers) and tiers:
                timed[audio] = path
            elif not any(tier.name.lower().endswith("phones") for tier in annotation.tiers):
                passed_over.append(str(path.relative_to(folder)))
    if passed_over:
        cause = f"{len(passed_over)} timed transcripts are passed over for a .txt or .lab file: {some(passed_over)}"
        warning(InputError(cause, folder, remedy="To use them, name their tiers with --tier ('*' takes all)."))
    return timed


def _speaker(audio: Path, folder: Path, key: str, speakers: str) -> str:
    if speakers != "folder":
        return key if speakers == "file" else re.split("[-_]", audio.stem)[0]
    inner = audio.relative_to(folder).parts[:-1]
    return inner[1] if len(inner) > 1 and inner[0].lower() in _SET_FOLDERS else (*inner, folder.name)[0]


def _seconds(audio: Path) -> float | None:
    """None for audio that cannot be read, which the step that needs its samples will report."""
    try:
        return audio_info(audio).seconds
    except InputError:
        return None


def _report_tiers(folder: Path, recordings: Sequence[AnnotatedRecording], are_chosen: bool, warning: Report) -> None:
    """Speech tiers are guessed from their names, and a chosen name may be mistyped, so the user hears of the rest."""
    if unused := dict.fromkeys(name for each in recordings for name in each.unused_tiers):
        used = dict.fromkeys(turn.tier for each in recordings for turn in each.turns.values())
        cause = f"the tiers taken as speech are {some(used, 20) or 'none'}, and not {some(unused, 20)}"
        if are_chosen:
            log.info("%s: %s.", folder, cause)
        else:
            warning(InputError(cause, folder, remedy="If that is wrong, choose with --tier."))
