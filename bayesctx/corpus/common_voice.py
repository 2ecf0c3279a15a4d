"""One language of Mozilla's Common Voice: a folder of tables, with the audio in ``clips/``."""

import os
from pathlib import Path

from bayesctx.corpus.annotated import plain_id
from bayesctx.corpus.datadir import Utterance
from bayesctx.corpus.folders import audio_by_stem, listing
from bayesctx.errors import InputError, Report, refuse, warn
from bayesctx.formats.common_voice import Clip, read_clips
from bayesctx.formats.text import quoted, some

_TABLES = ("train", "dev", "test", "validated")  # the others hold clips that listeners rejected or have not heard
_AUDIO_FOLDERS = ("clips", "audios")
_HASH_LENGTH, _SHORT_HASH_LENGTH = 128, 16  # a client_id is a long hash, whose start tells speakers apart


def common_voice_tables(folder: Path) -> dict[str, Path]:
    """Those of train, dev, test and validated that a Common Voice folder has; nothing for any other folder."""
    files = listing(folder)
    if not any(name in files for name in _AUDIO_FOLDERS):
        return {}
    return {name: files[f"{name}.tsv"] for name in _TABLES if f"{name}.tsv" in files}


def read_common_voice(source: Path, *, error: Report = refuse, warning: Report = warn) -> dict[str, Utterance]:
    """The clips of one table, or all the validated clips of a folder, sorted by id. An id is the clip's file name.

    Clips that were converted to another format, such as WAV, are found too. Words keep their case and punctuation.
    """
    tables = common_voice_tables(source) if source.is_dir() else {"validated": source}
    if not tables:
        remedy = "Give the folder of one language, or one of its .tsv files."
        raise InputError("this folder lacks Common Voice's clips/, or its validated.tsv", source, remedy=remedy)
    folder = Path(os.path.abspath(source if source.is_dir() else source.parent))
    beside = listing(folder)
    files = listing(next((beside[name] for name in _AUDIO_FOLDERS if name in beside), folder))
    converted = audio_by_stem(files.values())
    utterances: dict[str, Utterance] = {}
    for table in [tables["validated"]] if "validated" in tables else tables.values():
        clips, absent = read_clips(table, error), []
        for clip in clips:
            name = Path(clip.file.replace("\\", "/").lower())
            if not (audio := files.get(name.name) or converted.get(name.stem)):
                absent.append(clip)
                continue
            utterance = _utterance(clip, audio)
            if utterances.setdefault(utterance.id, utterance) != utterance:
                cause = f"{quoted(clip.file)} is listed before, with another sentence or speaker"
                error(InputError(cause, table, clip.line, "Remove one of the rows."))
        if absent:
            cause = f"{len(absent)} of {len(clips)} clips have no audio: {some(clip.file for clip in absent)}"
            report = error if len(absent) == len(clips) else warning
            report(InputError(cause, table, absent[0].line, "Unpack the whole corpus, with clips/ beside this table."))
    return dict(sorted(utterances.items()))


def _utterance(clip: Clip, audio: Path) -> Utterance:
    key = plain_id(audio.stem)
    speaker = clip.speaker[:_SHORT_HASH_LENGTH] if len(clip.speaker) == _HASH_LENGTH else clip.speaker
    return Utterance(key, plain_id(speaker) or key, tuple(clip.text.split()) or None, str(audio))
