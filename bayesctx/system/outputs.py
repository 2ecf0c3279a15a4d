"""What a system gives back. Times are seconds from the start of the utterance."""

import bisect
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace

from bayesctx.align.alignment import Alignment as Alignment
from bayesctx.formats.spans import Span, ctm_lines, srt_lines
from bayesctx.formats.text import as_file_name, file_stem

SUFFIXES = {"text": ".txt", "ctm": ".ctm", "json": ".json", "srt": ".srt"}
FORMATS = tuple(SUFFIXES)


@dataclass(frozen=True)
class Transcript:
    """Recognised words, each with the probability that it is right."""

    name: str
    duration: float
    words: list[Span]
    turns: list[Span] = field(default_factory=list)  # each with its speaker as its text, if found by voice

    @property
    def text(self) -> str:
        """The words, with spaces between them."""
        return " ".join(word.text for word in self.words)

    @property
    def speaker(self) -> str | None:
        """Who has the most time in `turns`."""
        seconds = defaultdict[str, float](float)
        for turn in self.turns:
            seconds[turn.text] += turn.end - turn.start
        return max(seconds, key=seconds.__getitem__, default=None)

    def lines(self, form: str = "text") -> Iterable[str]:
        """The lines of one of `FORMATS`; JSON takes a single line."""
        if form == "ctm":
            return ctm_lines({self.name: self.words})
        if form == "srt":
            return self._subtitles()
        if form == "json":
            return [json.dumps(self._fields(), ensure_ascii=False)]
        if form != "text":
            raise ValueError(f"the format must be one of {', '.join(FORMATS)}")
        return [f"{self.name} {self.text}".rstrip()]

    def _fields(self) -> dict[str, object]:
        words = [
            {key: value if key == "text" else round(value, 3) for key, value in asdict(word).items()}
            for word in self.words
        ]
        whole = {"name": self.name, "duration": round(self.duration, 3), "text": self.text, "words": words}
        if not self.turns:
            return whole
        speakers = (
            turn.text for turn, own in zip(self.turns, by_turn(self.words, self.turns), strict=True) for _ in own
        )
        for word, speaker in zip(words, speakers, strict=True):
            word["speaker"] = speaker
        turns = [
            {"speaker": turn.text, "start": round(turn.start, 3), "end": round(turn.end, 3)} for turn in self.turns
        ]
        return whole | {"speaker": self.speaker, "turns": turns}

    def _subtitles(self) -> Iterator[str]:
        """With several speakers, each turn starts a subtitle with its speaker's name."""
        if len(self.turns) < 2:
            yield from srt_lines(self.words)
            return
        count = 0
        for turn, words in zip(self.turns, by_turn(self.words, self.turns), strict=True):
            named = [replace(word, text=f"[{turn.text}] {word.text}") for word in words[:1]]
            starts_cue = True
            for line in srt_lines([*named, *words[1:]]):
                count += starts_cue
                yield str(count) if starts_cue else line
                starts_cue = not line


def by_turn(spans: Sequence[Span], turns: Sequence[Span]) -> list[list[Span]]:
    """The words or phones of each of a recording's turns."""
    starts, own = [turn.start for turn in turns], [list[Span]() for _ in turns]
    for span in spans:
        own[max(bisect.bisect_right(starts, (span.start + span.end) / 2) - 1, 0)].append(span)
    return own


@dataclass(frozen=True)
class Hypothesis:
    """One of a caller's word strings. Costs are negative natural logs, and infinite if it does not fit the audio."""

    index: int  # its place in the caller's list
    text: str
    cost: float  # the total under the system's weights
    acoustic_cost: float
    lm_cost: float


def file_name(key: str, suffix: str) -> str:
    """The file for an utterance, whose id may hold a slash."""
    return (file_stem(key) if "/" in key or "%2" in key else as_file_name(key)) + suffix
