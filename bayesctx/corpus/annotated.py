"""Recordings with timed transcripts (TextGrids, ELAN files or subtitles): each annotated turn is an utterance."""

import os
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bayesctx.corpus.datadir import Utterance
from bayesctx.errors import InputError, Report, warn
from bayesctx.formats.annotation import Annotation
from bayesctx.formats.text import quoted
from bayesctx.formats.turns import Turn, read_annotation, speech_turns


@dataclass(frozen=True)
class AnnotatedRecording:
    """`utterances` and `turns` have the same keys, in order of time. A turn spells its speaker as the file does."""

    name: str
    audio: Path
    annotation: Annotation
    utterances: dict[str, Utterance]
    turns: dict[str, Turn]

    @property
    def unused_tiers(self) -> list[str]:
        """The tiers with text that were not taken for speech, which a user should be told of."""
        used = {turn.tier for turn in self.turns.values()}
        return [tier.name for tier in self.annotation.tiers if tier.labelled and tier.name not in used]


def plain_id(name: str) -> str:
    """A name as an id in a data directory's tables, which cannot hold white space."""
    readable = name.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
    return "_".join(unicodedata.normalize("NFC", readable).split())


def read_annotated(
    audio: Path,
    transcript: Path,
    *,
    name: str | None = None,
    speaker: str | None = None,
    tiers: Sequence[str] = (),
    duration: float | None = None,
    warning: Report = warn,
) -> AnnotatedRecording:
    """Cut a recording into the turns of its transcript's `tiers` (by default, those that seem to be speech).

    `name` is the recording's id, by default its file's name. `speaker` says the turns whose file names nobody, and is
    by default the recording's id. Speakers of one name in different recordings are one person. Given the audio's
    `duration`, turns are cut at its end. An id is ``SPEAKER-RECORDING-START-END`` in milliseconds, so it survives
    edits to other turns. Words keep their case and punctuation.
    """
    name, annotation = plain_id(name or audio.stem), read_annotation(transcript, audio)
    utterances: dict[str, Utterance] = {}
    turns, empty = {}, []
    for turn in speech_turns(annotation, tiers):
        start, end = max(turn.start, 0.0), turn.end if duration is None else min(turn.end, duration)
        if end <= start:
            empty.append(turn)
            continue
        who = plain_id(turn.speaker or speaker or name)
        key = f"{name}-{round(1000 * turn.start):08}-{round(1000 * turn.end):08}"
        key = key if who == name else f"{who}-{key}"
        while key in turns:
            key += "_"
        utterances[key] = Utterance(key, who, tuple(turn.text.split()), os.path.abspath(audio), start, end, name)
        turns[key] = turn
    if empty:
        cause = f"{len(empty)} turns have no length or lie outside the audio, and are left out"
        example = f"the first is {quoted(empty[0].text)} at {empty[0].start:g} s in the tier {quoted(empty[0].tier)}"
        warning(InputError(f"{cause}; {example}", transcript, remedy=f"Check that their times fit {audio.name}."))
    elif not turns:
        warning(InputError("this transcript has no text", transcript, remedy="Transcribe it, or check --tier."))
    return AnnotatedRecording(name, audio, annotation, utterances, turns)
