"""HTK's standard lattice format, with words on nodes or on links, and with sub-lattices."""

import graphlib
import heapq
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from bayesctx.errors import InputError
from bayesctx.formats.htk_strings import STRING, escape, unescape
from bayesctx.formats.nbest_text import ScoredWords
from bayesctx.formats.text import parse_count, parse_number, quoted, read_lines, write_lines

# What decoders call the edges of a sentence, and silence.
NON_WORDS = frozenset("!ENTER !EXIT !SENT_START !SENT_END SENT-START SENT-END <s> </s> <sil> <eps> !SIL".split())
_NULL = "!NULL"
_FIELD = re.compile(rf"\s*([A-Za-z]+)\s*=\s*({STRING})")
_SHORT_NAMES = {"UTTERANCE": "U", "NODES": "N", "LINKS": "L", "time": "t", "WORD": "W", "var": "v", "div": "d"}
_SHORT_NAMES |= {"START": "S", "END": "E", "acoustic": "a", "language": "l", "SUBLAT": "S"}
_MOST_COPIED = 3_000_000  # nodes and links; sub-lattices that each use the last twice would otherwise fill any memory
_REMEDY = "Copy the lattice again, or write it again as text."


@dataclass(frozen=True)
class SlfLink:
    """A word (None if empty) between two nodes. Scores are unscaled natural logs; `alignment` is the ``d`` field."""

    source: int
    target: int
    word: str | None
    acoustic: float = 0.0
    language: float = 0.0
    pronunciation: float = 0.0
    variant: int | None = None
    alignment: str | None = None
    line: int | None = field(default=None, compare=False)  # of the file, where the word stands


@dataclass(frozen=True)
class SlfLattice:
    """A lattice with its words on links; `times` has each node's time in seconds, where it is known."""

    utterance: str
    times: Sequence[float | None]
    links: Sequence[SlfLink]
    start: int
    end: int
    lm_scale: float = 1.0
    word_penalty: float = 0.0
    pronunciation_scale: float = 1.0
    acoustic_scale: float = 1.0

    def nbest(self, count: int, non_words: frozenset[str] = NON_WORDS) -> list[ScoredWords]:
        """The best distinct word sequences under the lattice's own scale and penalty, by A* search.

        The acoustic cost holds all that is neither the language model's cost nor the penalty of a word that is kept.
        """
        leaving: list[list[tuple[float, SlfLink]]] = [[] for _ in self.times]
        for link in self.links:
            score = self._sound(link) + self.lm_scale * link.language
            leaving[link.source].append((-score - self.word_penalty * (link.word is not None), link))
        ahead = self._costs_to_end(leaving)
        found: list[ScoredWords] = []
        visited = set()
        # Among equal estimates the newest goes first, so that a lattice of ties is searched depth first.
        queue: list[tuple[float, int, int, tuple[str, ...], float, float]] = [(0.0, 0, self.start, (), 0.0, 0.0)]
        order = 0
        while queue and len(found) < count:
            excess, _, node, words, acoustic, language = heapq.heappop(queue)
            if (node, words) in visited:
                continue
            visited.add((node, words))
            if node == self.end:
                found.append(ScoredWords(words, acoustic, language))
                continue
            for cost, link in leaving[node]:
                if ahead[link.target] < math.inf:
                    order -= 1
                    longer = words if link.word is None or link.word in non_words else (*words, link.word)
                    penalty = self.word_penalty * (link.word in non_words)
                    costs = acoustic - self._sound(link) - penalty, language - link.language
                    detour = cost + ahead[link.target] - ahead[node]
                    heapq.heappush(queue, (excess + detour, order, link.target, longer, *costs))
        return found

    def _sound(self, link: SlfLink) -> float:
        return self.acoustic_scale * link.acoustic + self.pronunciation_scale * link.pronunciation

    def _costs_to_end(self, leaving: list[list[tuple[float, SlfLink]]]) -> list[float]:
        graph = {node: [link.target for _, link in links] for node, links in enumerate(leaving)}
        try:
            order = list(graphlib.TopologicalSorter(graph).static_order())
        except graphlib.CycleError:
            cause = f"the lattice {quoted(self.utterance)} has a cycle"
            raise InputError(cause, remedy="Give a decoder's lattice, not a word network.") from None
        ahead = [math.inf] * len(leaving)
        for node in order:
            costs = (cost + ahead[link.target] for cost, link in leaving[node])
            ahead[node] = 0.0 if node == self.end else min(costs, default=math.inf)
        return ahead


@dataclass(frozen=True)
class _Record:
    """The fields of one line, or of the header."""

    fields: dict[str, tuple[int, str]]
    path: Path
    line: int | None

    def text(self, key: str) -> str | None:
        return unescape(self.fields[key][1], self.path, self.fields[key][0]) if key in self.fields else None

    def number(self, key: str, default: float) -> float:
        line, value = self.fields.get(key, (0, None))
        return default if value is None else parse_number(value, f"{key}=", self.path, line)

    def index(self, key: str, limit: float = math.inf) -> int:
        if key not in self.fields:
            raise InputError(f"the field {key}= is missing", self.path, self.line, _REMEDY)
        line, value = self.fields[key]
        if (index := parse_count(value, f"{key}=", self.path, line)) >= limit:
            raise InputError(f"{key}={index} is not below the header's count, {limit}", self.path, line, _REMEDY)
        return index


class _Section(NamedTuple):
    """One lattice of a file, with its nodes and links complete and in order."""

    header: _Record
    nodes: list[_Record]
    links: list[_Record]


def read_slf(path: Path) -> SlfLattice:
    """Read one lattice. A node's word goes on each link that enters it, and the start node's on a new first link.

    A node that stands for a sub-lattice is replaced by a copy of it.
    """
    *parts, main = _sections(path)
    sub_lattices: dict[str | None, SlfLattice] = {}
    for part in parts:
        if (name := part.header.text("S")) in sub_lattices:
            line = part.header.fields["S"][0]
            raise InputError(f"the sub-lattice {name} is defined twice", path, line, "Rename one.")
        sub_lattices[name] = _lattice(part, sub_lattices)
    return _lattice(main, sub_lattices)


def _lattice(section: _Section, sub_lattices: dict[str | None, SlfLattice]) -> SlfLattice:
    header, nodes, path = section.header, section.nodes, section.header.path
    base = header.number("base", math.e)
    if base < 0 or base == 1:
        raise InputError(f"base={base:g} is no base of logarithms", path, remedy=_REMEDY)

    def score(record: _Record, key: str) -> float:
        if base:
            return record.number(key, 0.0) * math.log(base)
        return math.log(max(record.number(key, 1.0), 1e-300))  # base=0 means plain probabilities

    links = []
    for record in section.links:
        source, target = record.index("S", len(nodes)), record.index("E", len(nodes))
        holder = record if "W" in record.fields else nodes[target]
        variant = holder.index("v") if "v" in holder.fields else None
        scores = score(record, "a"), score(record, "l"), score(record, "r")
        links.append(SlfLink(source, target, _word(holder), *scores, variant, record.text("d"), holder.line))
    start = _terminal(header, "start", len(nodes), {link.target for link in links})
    end = _terminal(header, "end", len(nodes), {link.source for link in links})
    unit = header.number("tscale", 1.0)
    times = [node.number("t", 0.0) * unit if "t" in node.fields else None for node in nodes]
    if first := _word(nodes[start]):
        links.append(SlfLink(len(times), start, first, line=nodes[start].line))
        start = len(times)
        times.append(None if times[0] is None else 0.0)
    name = header.text("U") or Path(path.name.removesuffix(".gz")).stem
    lm_scale, *scales = (header.number(key, 1.0) for key in ("lmscale", "prscale", "acscale"))
    lattice = SlfLattice(name, times, links, start, end, lm_scale, score(header, "wdpenalty"), *scales)
    return _with_sub_lattices(lattice, nodes, sub_lattices)


def _with_sub_lattices(
    lattice: SlfLattice, nodes: Sequence[_Record], sub_lattices: dict[str | None, SlfLattice]
) -> SlfLattice:
    """A node that names a sub-lattice now leads into a copy of it, and its links leave from the copy's end."""
    times, copies, exits = list(lattice.times), list[SlfLink](), {}
    for number, node in enumerate(nodes):
        if (name := node.text("L")) is None:
            continue
        if not (inner := sub_lattices.get(name)):
            remedy = f"Put it before this lattice, between the lines 'SUBLAT={name}' and '.'."
            raise InputError(f"the sub-lattice {name} is undefined", node.path, node.line, remedy)
        if (first := len(times)) + len(copies) + len(inner.times) + len(inner.links) > _MOST_COPIED:
            cause = f"the sub-lattices expand to over {_MOST_COPIED:,} nodes and links"
            raise InputError(cause, node.path, node.line, "Use them fewer times.")
        times += [None] * len(inner.times)
        copies.append(SlfLink(number, first + inner.start, None))
        copies += [replace(link, source=first + link.source, target=first + link.target) for link in inner.links]
        exits[number] = first + inner.end
    links = [replace(link, source=exits[link.source]) if link.source in exits else link for link in lattice.links]
    return replace(lattice, times=times, links=links + copies, end=exits.get(lattice.end, lattice.end))


def write_slf(path: Path, lattice: SlfLattice) -> None:
    """Write a lattice with its words on links."""

    def lines() -> Iterator[str]:
        yield from ("VERSION=1.0", f"UTTERANCE={escape(lattice.utterance)}")
        yield f"lmscale={lattice.lm_scale:g} wdpenalty={lattice.word_penalty:g}"
        yield f"prscale={lattice.pronunciation_scale:g} acscale={lattice.acoustic_scale:g}"
        yield from (f"start={lattice.start} end={lattice.end}", f"N={len(lattice.times)} L={len(lattice.links)}")
        for number, time in enumerate(lattice.times):
            yield f"I={number}" + ("" if time is None else f" t={time:.3f}")
        for number, link in enumerate(lattice.links):
            fields = [f"J={number} S={link.source} E={link.target} W={escape(link.word or _NULL)}"]
            fields += [f"v={link.variant}"] * (link.variant is not None)
            fields += [f"a={link.acoustic:.4f} l={link.language:.4f}"]
            fields += [f"r={link.pronunciation:.4f}"] * bool(link.pronunciation)
            yield " ".join(fields + ([f"d={escape(link.alignment)}"] if link.alignment else []))

    write_lines(path, lines())


def _sections(path: Path) -> Iterator[_Section]:
    """The sub-lattices, each of which ends with a full stop, and then the main lattice."""
    header = _Record({}, path, None)
    numbered: dict[str, dict[int, _Record]] = {"I": {}, "J": {}}
    for number, line in read_lines(path):
        fields, at = {}, 0
        while found := _FIELD.match(line, at):
            fields[_SHORT_NAMES.get(found[1], found[1])], at = (number, found[2]), found.end()
        if (rest := line[at:].strip()) and not rest.startswith("#") and line != ".":
            raise InputError(f"{quoted(rest)} is not a NAME=VALUE field", path, number, _REMEDY)
        if kind := next((key for key in numbered if key in fields), None):
            record = _Record(fields, path, number)
            index = record.index(kind, header.index("N" if kind == "I" else "L"))
            if numbered[kind].setdefault(index, record) is not record:
                remedy = (
                    "End the sub-lattice with a '.' line." if "S" in header.fields else "Keep one lattice in each file."
                )
                raise InputError(f"{kind}={index} is defined twice", path, number, remedy)
        elif line == "." and "S" in header.fields:
            yield _section(header, numbered)
            header, numbered = _Record({}, path, None), {"I": {}, "J": {}}
        else:
            header.fields.update(fields)
    yield _section(header, numbered)


def _section(header: _Record, numbered: dict[str, dict[int, _Record]]) -> _Section:
    for kind, key, name in (("I", "N", "nodes"), ("J", "L", "links")):
        if sorted(numbered[kind]) != list(range(len(numbered[kind]))) or len(numbered[kind]) != header.index(key):
            cause = f"the header claims {header.index(key)} {name}, but the file has {len(numbered[kind])}"
            raise InputError(cause, header.path, header.fields[key][0], _REMEDY)
    nodes, links = ([records[index] for index in sorted(records)] for records in numbered.values())
    return _Section(header, nodes, links)


def _word(record: _Record) -> str | None:
    word = record.text("W")
    return None if word == _NULL else word


def _terminal(header: _Record, key: str, count: int, excluded: set[int]) -> int:
    if key in header.fields:
        return header.index(key, count)
    candidates = set(range(count)) - excluded
    if len(candidates) != 1:
        cause = f"{len(candidates)} nodes could be the lattice's {key}"
        raise InputError(cause, header.path, remedy=f"Add {key}=NODE to the header.")
    return candidates.pop()
