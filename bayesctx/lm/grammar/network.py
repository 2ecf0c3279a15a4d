"""A word network: a grammar as its file gives it, with empty arcs and with any number of paths for a sentence."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from bayesctx.errors import InputError

START, END = 0, 1
MAX_ARCS = 3_000_000  # A few rules that each use the next twice would otherwise fill any memory.


class Place(NamedTuple):
    """Where something was written."""

    path: Path
    line: int | None

    def __str__(self) -> str:
        return f"{self.path}:{self.line}"

    def error(self, cause: str, remedy: str) -> InputError:
        """An error that points here."""
        return InputError(cause, self.path, self.line, remedy)


class Arc(NamedTuple):
    """A step that says `text`, which may be several words or none. Its cost is a negative natural log."""

    target: int
    cost: float
    text: str
    place: Place | None


class WordNetwork:
    """The sentences are the paths from START to END. `files` has the grammar's own file, then those it imports."""

    def __init__(self, files: Sequence[Path]) -> None:
        self.files = list(files)
        self.leaving: list[list[Arc]] = [[], []]  # each node's arcs
        self._arc_count = 0

    def add_node(self) -> int:
        """A new node's number."""
        self.leaving.append([])
        return len(self.leaving) - 1

    def add_arc(self, source: int, target: int, cost: float = 0.0, text: str = "", place: Place | None = None) -> None:
        """Join two nodes."""
        self._arc_count += 1
        if self._arc_count > MAX_ARCS:
            raise too_large(self.files[0])
        self.leaving[source].append(Arc(target, cost, text, place))

    def in_words(self, read: Callable[[str], Sequence[str]]) -> WordNetwork:
        """The arcs that lie on some sentence, with each text made into arcs of one word by `read`."""
        words = WordNetwork(self.files)
        words.leaving = [[] for _ in self.leaving]
        for source, arc in self._useful_arcs():
            *first, last = (arc.text and read(arc.text)) or [""]
            cost = arc.cost
            for word in first:
                words.add_arc(source, node := words.add_node(), cost, word, arc.place)
                source, cost = node, 0.0
            words.add_arc(source, arc.target, cost, last, arc.place)
        return words

    def first_places(self) -> dict[str, Place]:
        """Each text and the line that first has it, in the order of the files and their lines."""
        rank = {path: number for number, path in enumerate(self.files)}
        written = [(arc.text, arc.place) for arcs in self.leaving for arc in arcs if arc.text and arc.place]
        places: dict[str, Place] = {}
        for text, place in sorted(written, key=lambda each: (rank[each[1].path], each[1].line)):
            places.setdefault(text, place)
        return places

    def _useful_arcs(self) -> Iterator[tuple[int, Arc]]:
        sources: list[list[int]] = [[] for _ in self.leaving]
        for source, arcs in enumerate(self.leaving):
            for arc in arcs:
                sources[arc.target].append(source)
        useful = _reached(START, [[arc.target for arc in arcs] for arcs in self.leaving]) & _reached(END, sources)
        return ((source, arc) for source in sorted(useful) for arc in self.leaving[source] if arc.target in useful)


def too_large(path: Path) -> InputError:
    """The error for a grammar that passes `MAX_ARCS`."""
    remedy = "Simplify its rules, or estimate an n-gram model from sample sentences with 'train-lm'."
    return InputError(f"this grammar is too large: it expands to over {MAX_ARCS:,} arcs", path, remedy=remedy)


def _reached(first: int, neighbours: Sequence[Sequence[int]]) -> set[int]:
    seen, pending = {first}, [first]
    while pending:
        for node in neighbours[pending.pop()]:
            if node not in seen:
                seen.add(node)
                pending.append(node)
    return seen
