"""The files that ``align`` writes: a TextGrid or ELAN file for each recording, and tables of all of them.

The turns of a timed transcript are the user's own cuts of one recording, so every file gives their times on that
recording's time line. A data directory's segments are utterances in their own right: each has its own file and its own
times in the CTM files, and `RECORDINGS` has the whole recordings besides.
"""

import contextlib
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from bayesctx.corpus.datadir import Utterance
from bayesctx.corpus.transcribed import Transcribed
from bayesctx.errors import InputError
from bayesctx.features.audio_options import AudioOptions
from bayesctx.formats.aligned import AlignedTurn, write_aligned, write_alignment_csv
from bayesctx.formats.audio import Audio
from bayesctx.formats.spans import Span, write_ctm
from bayesctx.system.align_problems import UNWRITABLE, Problem, mismatches, write_problems
from bayesctx.system.outputs import Alignment, by_turn, file_name

# Writes the review page from the turns, and from a reader of a turn's recording between two times.
PageWriter = Callable[[Path, Sequence[AlignedTurn], Callable[[AlignedTurn, float, float], Audio]], None]

CSV_FILE, REVIEW_FILE, RECORDINGS = "alignments.csv", "review.html", "recordings"


@dataclass(frozen=True)
class AlignmentFiles:
    """How one corpus's alignments are written."""

    corpus: Transcribed
    home: Path  # where the files will stand, which their links to the audio start from
    form: str  # "textgrid", "eaf" or "same"
    audio: AudioOptions
    write_page: PageWriter | None

    def write(self, out: Path, aligned: Mapping[str, Alignment], problems: Sequence[Problem]) -> None:
        """Write everything into `out`. `problems` are those of the utterances that `aligned` lacks."""
        problems = [*problems, *self._write_annotations(out, aligned)]
        words, phones = defaultdict[str, list[Span]](list), defaultdict[str, list[Span]](list)
        for key, found in aligned.items():
            utterance, offset = self._utterances[key], 0.0
            if utterance.recording in self.corpus.annotated:
                key, offset = utterance.recording, utterance.start or 0.0
            turn = _turn(utterance, found).shifted(offset)
            words[key] += [replace(word, text=_as_one_field(word.text)) for word in turn.words]
            phones[key] += turn.phones
            problems += mismatches(found, offset)
        write_ctm(out / "words.ctm", words)
        write_ctm(out / "phones.ctm", phones)
        write_problems(out, problems, aligned.values())
        turns = {
            name: [turn for each in utterances for turn in self._on_time_line(each, aligned)]
            for name, utterances in self._recordings.items()
        }
        write_alignment_csv(out / CSV_FILE, turns)
        if self.write_page:
            self.write_page(out / REVIEW_FILE, [turn for own in turns.values() for turn in own], self._read_audio)

    @property
    def _utterances(self) -> dict[str, Utterance]:
        return self.corpus.data.utterances

    @cached_property
    def _recordings(self) -> dict[str, list[Utterance]]:
        """Each recording's transcribed utterances, in order of time."""
        recordings = defaultdict(list)
        for each in sorted(self._utterances.values(), key=lambda each: each.start or 0.0):
            if each.words is not None:
                recordings[each.recording or each.id].append(each)
        return dict(recordings)

    def _on_time_line(self, utterance: Utterance, aligned: Mapping[str, Alignment]) -> list[AlignedTurn]:
        turns = [turn.shifted(utterance.start or 0.0) for turn in _turns(utterance, aligned.get(utterance.id))]
        annotated = self.corpus.annotated.get(utterance.recording or "")
        spelt = annotated and annotated.turns[utterance.id].speaker
        return [replace(turn, speaker=spelt or turn.speaker) for turn in turns]

    def _write_annotations(self, out: Path, aligned: Mapping[str, Alignment]) -> Iterator[Problem]:
        """Write the TextGrids and ELAN files, and give a problem for each that cannot have its name."""
        for name, utterances in self._recordings.items():
            if not any(each.id in aligned for each in utterances):
                continue
            first, is_annotated = utterances[0], name in self.corpus.annotated
            for each in () if is_annotated else utterances:
                if found := aligned.get(each.id):
                    whole = each if each.start is None else None  # a segment's times are not those of its audio
                    yield from self._write_one(out, "", each.id, _turns(each, found), found.duration, whole)
            if first.recording:
                turns = [turn for each in utterances for turn in self._on_time_line(each, aligned)]
                folder = "" if is_annotated else RECORDINGS
                yield from self._write_one(out, folder, name, turns, self._duration(utterances, aligned), first)

    def _write_one(
        self, out: Path, folder: str, name: str, turns: list[AlignedTurn], duration: float, source: Utterance | None
    ) -> Iterator[Problem]:
        original = self.corpus.annotated[name].annotation if name in self.corpus.annotated else None
        came_as_eaf = original is not None and original.path.suffix.lower() == ".eaf"
        suffix = ".eaf" if self.form == "eaf" or (self.form == "same" and came_as_eaf) else ".TextGrid"
        path = out / folder / file_name(name, suffix)
        if len(os.fsencode(path.name)) > os.pathconf(out, "PC_NAME_MAX") > 0:
            detail = (
                f"this id is too long for a file's name, so only the tables have it. Shorten it for a {suffix} file"
            )
            yield Problem(name, UNWRITABLE, detail)
            return
        path.parent.mkdir(exist_ok=True)
        audio = Path(source.audio) if source and not source.is_command else None
        write_aligned(path, turns, duration, original, audio, home=self.home / folder)

    def _duration(self, utterances: Sequence[Utterance], aligned: Mapping[str, Alignment]) -> float:
        """The length of their recording. A command is not run again for it."""
        if not utterances[0].is_command:
            with contextlib.suppress(InputError), self.audio.open(utterances[0].audio) as recording:
                return recording.info.seconds
        return max((each.start or 0.0) + aligned[each.id].duration for each in utterances if each.id in aligned)

    def _read_audio(self, turn: AlignedTurn, start: float, end: float) -> Audio:
        utterance = self._utterances[turn.utterance]
        with self.audio.open(utterance.audio) as recording:
            end = min(end, recording.info.seconds)
            blocks = self.audio.blocks(replace(utterance, start=min(start, end), end=end), recording)
            return Audio(np.concatenate([np.empty(0, np.float32), *blocks]), recording.info.rate)


def _turn(utterance: Utterance, found: Alignment | None) -> AlignedTurn:
    words, phones = (found.words, found.phones) if found else (list[Span](), list[Span]())
    return AlignedTurn(utterance.id, utterance.speaker, words, phones)


def _turns(utterance: Utterance, found: Alignment | None) -> list[AlignedTurn]:
    """A turn for each speaker who was found by voice and has words, or else one for the whole utterance."""
    if not found or not found.turns or not found.words:
        return [_turn(utterance, found)]
    spans = defaultdict[str, tuple[list[Span], list[Span]]](lambda: ([], []))
    for turn, words, phones in zip(
        found.turns, by_turn(found.words, found.turns), by_turn(found.phones, found.turns), strict=True
    ):
        spans[turn.text][0].extend(words)
        spans[turn.text][1].extend(phones)
    return [AlignedTurn(utterance.id, name, words, phones) for name, (words, phones) in spans.items() if words]


def _as_one_field(label: str) -> str:
    """A CTM's word has no spaces: punctuation that stands alone is dropped, and the words of a note are joined."""
    tokens = label.split()
    spoken = [at for at, token in enumerate(tokens) if any(map(str.isalnum, token))] or [0]
    return "_".join(tokens[spoken[0] : spoken[-1] + 1])
