"""What the aligner gives back. Times are seconds from the start of the utterance."""

from dataclasses import dataclass, field
from pathlib import Path

from bayesctx.formats.spans import Span


@dataclass(frozen=True)
class Alignment:
    """A transcript in time. Pauses have no spans."""

    name: str
    duration: float
    words: list[Span]  # spelt and punctuated as in the transcript
    phones: list[Span]
    gaps: list[Span]  # speech that the transcript lacks; their text is empty
    unspoken: list[Span]  # runs of words that the audio lacks, each at the instant where it was expected
    unknown: list[str]  # words that the lexicon lacks, once for each occurrence
    turns: list[Span] = field(default_factory=list)  # each with its speaker as its text, if found by voice

    def write_textgrid(self, path: str | Path) -> None:
        """Write the tiers ``words`` and ``phones``, which run without gaps to the audio's end."""
        from bayesctx.formats.textgrid import write_textgrid  # transcribing should not wait for praatio

        write_textgrid(Path(path), {"words": self.words, "phones": self.phones}, self.duration)
