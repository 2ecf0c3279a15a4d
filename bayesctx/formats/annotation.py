"""What TextGrids, ELAN files and subtitles have in common: named tiers of timed text. Times are the audio's seconds."""

from collections.abc import Container, Iterable
from dataclasses import dataclass
from pathlib import Path

from bayesctx.formats.spans import Span


@dataclass(frozen=True)
class Tier:
    """One row of annotations, in order of time. A span's text may be empty."""

    name: str
    spans: list[Span]
    speaker: str | None = None  # where the file says who it is; "" where it is known that the name is nobody's
    is_points: bool = False  # Praat's point tier, whose spans have no length
    parent: str | None = None  # the ELAN tier that this one depends on
    kind: str = ""  # ELAN's linguistic type
    is_coded: bool = False  # its labels come from one of ELAN's controlled vocabularies
    interpolated: frozenset[float] = frozenset()  # boundaries to which the file gives no time of their own

    @property
    def labelled(self) -> list[Span]:
        """The spans that have text, without the white space around it."""
        return [Span(span.text.strip(), span.start, span.end) for span in self.spans if span.text.strip()]


@dataclass(frozen=True)
class Annotation:
    """All the tiers of one file, each with a name of its own."""

    path: Path
    tiers: list[Tier]
    start: float = 0.0
    end: float = 0.0  # a TextGrid's own end; other formats have none
    media: tuple[str, ...] = ()  # the names of the files that an ELAN file is linked to


def unused_name(name: str, taken: Container[str]) -> str:
    """`name`, or else the first of ``name (2)``, ``name (3)``, ... that is free."""
    candidate, number = name, 1
    while candidate in taken:
        number += 1
        candidate = f"{name} ({number})"
    return candidate


def lane_numbers(stretches: Iterable[tuple[float, float]]) -> list[int]:
    """For (start, end) pairs in order of start, the first lane from 0 in which each overlaps no earlier one."""
    reached: list[float] = []
    lanes = []
    for start, end in stretches:
        lanes.append(next((lane for lane, time in enumerate(reached) if time <= start + 1e-6), len(reached)))
        reached[lanes[-1] : lanes[-1] + 1] = [end]
    return lanes
