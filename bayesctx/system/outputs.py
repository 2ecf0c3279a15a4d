"""What a system gives back. Times are seconds from the start of the utterance."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass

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

    @property
    def text(self) -> str:
        """The words, with spaces between them."""
        return " ".join(word.text for word in self.words)

    def lines(self, form: str = "text") -> Iterable[str]:
        """The lines of one of `FORMATS`; JSON takes a single line."""
        if form == "ctm":
            return ctm_lines({self.name: self.words})
        if form == "srt":
            return srt_lines(self.words)
        if form == "json":
            words = [
                {key: value if key == "text" else round(value, 3) for key, value in asdict(word).items()}
                for word in self.words
            ]
            whole = {"name": self.name, "duration": round(self.duration, 3), "text": self.text, "words": words}
            return [json.dumps(whole, ensure_ascii=False)]
        if form != "text":
            raise ValueError(f"the format must be one of {', '.join(FORMATS)}")
        return [f"{self.name} {self.text}".rstrip()]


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
