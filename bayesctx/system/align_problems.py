"""All that did not fit in a run of ``align``: as tables, and as warnings."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from bayesctx.errors import InputError
from bayesctx.formats.text import read_lines, some, tsv_cells, write_tsv
from bayesctx.system.outputs import Alignment

log = logging.getLogger(__name__)
PROBLEMS_FILE, UNKNOWN_FILE = "problems.tsv", "unknown_words.tsv"
UNREADABLE, UNWRITABLE, SKIPPED, GAP, UNSPOKEN = "unreadable", "unwritable", "skipped", "gap", "unspoken"
_FAILURES = (UNREADABLE, UNWRITABLE)  # they make the exit status 1
_SHOWN = 10


class Problem(NamedTuple):
    """Something wrong with an utterance. One that concerns all of it has no times."""

    id: str
    kind: str
    detail: str
    start: float | None = None
    end: float | None = None

    def __str__(self) -> str:
        if self.kind == GAP:
            return f"{self.id}: a gap from {self.start:.2f} to {self.end:.2f} s: {self.detail}."
        if self.kind == UNSPOKEN:
            words = self.detail[:80] + " ..." * (len(self.detail) > 80)
            return f"{self.id}: at {self.start:.2f} s, the audio lacks '{words}'."
        if self.kind == UNWRITABLE:
            return f"{self.id}: {self.detail}."
        return self.detail if self.kind == UNREADABLE else f"{self.id} is skipped: {self.detail}."


def mismatches(found: Alignment, offset: float) -> Iterator[Problem]:
    """Where an utterance and its text disagree, with `offset` seconds added to the times."""
    for gap in found.gaps:
        before = [word.text for word in found.words if word.end <= gap.start][-3:]
        place = f"after '{' '.join(before)}'" if before else "at the start"
        yield Problem(found.name, GAP, f"speech is missing from the text {place}", offset + gap.start, offset + gap.end)
    for run in found.unspoken:
        yield Problem(found.name, UNSPOKEN, run.text, offset + run.start, offset + run.end)


def _in_order(problems: Iterable[Problem]) -> list[Problem]:
    return sorted(problems, key=lambda problem: (problem.id, problem.start or 0.0))


def nothing_aligned(problems: Iterable[Problem], data: Path) -> InputError:
    """The error for a run that placed no word at all."""
    cause = "\n  ".join(["nothing could be aligned:", *map(str, _in_order(problems)[:_SHOWN])])
    return InputError(cause, data, remedy="Check that the transcripts, the audio and the system belong together.")


def write_problems(out: Path, problems: Iterable[Problem], aligned: Iterable[Alignment]) -> None:
    """Write `PROBLEMS_FILE`, and `UNKNOWN_FILE` with the commonest word first."""
    rows = [("id", "problem", "start", "end", "detail")]
    for each in _in_order(problems):
        start, end = ("" if time is None else f"{time:.2f}" for time in (each.start, each.end))
        rows.append((each.id, each.kind, start, end, " ".join(each.detail.split())))
    write_tsv(out / PROBLEMS_FILE, rows)
    counts, first_id = Counter[str](), dict[str, str]()
    for found in sorted(aligned, key=lambda found: found.name, reverse=True):
        counts.update(found.unknown)
        first_id |= dict.fromkeys(found.unknown, found.name)
    words = sorted(counts, key=lambda word: (-counts[word], word))
    write_tsv(out / UNKNOWN_FILE, [("word", "count", "first_id"), *((w, counts[w], first_id[w]) for w in words)])


def summarise(out: Path, total: int, unit: str) -> int:
    """Warn from the files, so that a run with nothing to do says the same. Gives the number of failures."""
    rows, unknown = (
        [tsv_cells(line) for _, line in read_lines(out / name)][1:] for name in (PROBLEMS_FILE, UNKNOWN_FILE)
    )
    problems = [
        Problem(key, kind, detail, *(float(time) for time in (start, end) if time))
        for key, kind, start, end, detail in rows
    ]
    for problem in sorted(problems, key=lambda problem: problem.kind not in _FAILURES)[:_SHOWN]:
        log.warning("%s", str(problem))
    if unknown:
        names = some(row[0] for row in unknown)
        log.warning("%d words are not in the lexicon (see %s): %s.", len(unknown), out / UNKNOWN_FILE, names)
    kinds = Counter(problem.kind for problem in problems)
    listed = f"; {out / PROBLEMS_FILE} lists {len(problems)} problems" * bool(problems)
    log.info("Aligned %d of %d %s%s.", total - kinds[UNREADABLE] - kinds[SKIPPED], total, unit, listed)
    return sum(kinds[kind] for kind in _FAILURES)
