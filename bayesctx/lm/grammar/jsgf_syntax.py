"""Parsing one file of the JSpeech Grammar Format (W3C Note, 5 June 2000) into its imports and its rules.

Like PocketSphinx, it lets some alternatives go without a weight where others have one; theirs is 1. It also does
without the header and the grammar's name.
"""

import codecs
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from bayesctx.errors import InputError
from bayesctx.formats.text import quoted, read_bytes, read_text
from bayesctx.lm.grammar.network import Place

NULL, VOID = "NULL", "VOID"
_HEADER = r"\s*#JSGF\b[ \t]*(?P<version>[^\s;]*)[ \t]*(?P<encoding>[^\s;]*)[^;\n]*;?"
_JAVA_ENCODINGS = {"JIS": "iso2022_jp", "EUCJIS": "euc_jp", "MS874": "cp874", "UNICODE": "utf-16"}
_LEXEME = re.compile(
    r"""(?P<space>\s+|//[^\n]*|/\*.*?\*/)
      | /(?!\*)(?P<weight>[^/\n]*)/
      | <(?P<name>[^<>\s]+)>
      | "(?P<quoted>(?:\\.|[^"\\])*)"
      | \{(?P<tag>(?:\\.|[^}\\])*)\}
      | (?P<sign>[;=|*+()\[\]])
      | (?P<word>[^\s;=|*+()\[\]<>{}/"][^\s;=|*+()\[\]<>{}/]*)""",
    re.VERBOSE | re.DOTALL,
)
_UNCLOSED = {"/*": "comment", "/": "weight", "<": "rule name", '"': "quoted token", "{": "tag"}
_DEEPEST = 100  # brackets within brackets, which are parsed by recursion


class Token(NamedTuple):
    """Something to say."""

    text: str
    place: Place


class Reference(NamedTuple):
    """A rule's name, as it was written."""

    name: str
    place: Place


class Series(NamedTuple):
    """Expansions in a row."""

    parts: tuple[Expansion, ...]


class Alternatives(NamedTuple):
    """Expansions to choose from, each with its cost: infinity for a weight of 0."""

    choices: tuple[tuple[Expansion, float], ...]


class Repeat(NamedTuple):
    """``[x]`` may be skipped, ``x+`` may repeat, and ``x*`` may do both."""

    part: Expansion
    may_skip: bool
    may_repeat: bool


Expansion = Token | Reference | Series | Alternatives | Repeat


@dataclass(frozen=True, eq=False)
class Rule:
    """A definition, and the references in it."""

    name: str
    is_public: bool
    body: Expansion
    references: list[Reference]
    place: Place


@dataclass(frozen=True, eq=False)
class JsgfFile:
    """A grammar. Its `name` includes any package, as in ``com.acme.commands``."""

    path: Path
    name: str
    imports: list[Reference]
    rules: dict[str, Rule]


def read_declared_text(path: Path) -> str:
    """A file's text. If it is not Unicode, the encoding that a JSGF header names comes before the user's."""
    header = re.match(_HEADER, read_bytes(path)[:200].decode("latin-1"), re.IGNORECASE)
    name = header["encoding"] if header else ""
    try:
        encoding = codecs.lookup(_JAVA_ENCODINGS.get(name.upper(), name)).name
    except LookupError, ValueError:  # This matters only if the text is not Unicode, and then reading it says so.
        return read_text(path)
    text = read_text(path, None if encoding.startswith("utf") else encoding)
    if encoding.startswith("iso2022") and text.isascii():  # These encodings have seven bits, and so pass for ASCII.
        return text.encode().decode(encoding, "replace")
    return text


def parse_jsgf(path: Path) -> JsgfFile:
    """Read a file, without following its imports or references."""
    return _Parser(path, read_declared_text(path)).file()


class _Lexeme(NamedTuple):
    kind: str  # a group of `_LEXEME`, the sign itself, or "end"
    text: str
    place: Place


def _lexemes(path: Path, text: str) -> Iterator[_Lexeme]:
    header = re.match(_HEADER, text, re.IGNORECASE)
    at = header.end() if header else 0
    line = last_line = 1 + text.count("\n", 0, at)
    while at < len(text):
        found = _LEXEME.match(text, at)
        if not found:
            opened = next((what for mark, what in _UNCLOSED.items() if text.startswith(mark, at)), None)
            cause = f"this {opened} is not closed" if opened else f"'{text[at]}' closes nothing"
            raise InputError(cause, path, line, "Correct it, or put the sign in double quotes if it is part of a word.")
        if (kind := str(found.lastgroup)) != "space":
            yield _Lexeme(found[kind] if kind == "sign" else kind, found[kind], Place(path, last_line := line))
        at, line = found.end(), line + found[0].count("\n")
    yield _Lexeme("end", "", Place(path, last_line))


class _Parser:
    """Recursive descent. Alternatives bind loosest, then series, then ``*``, ``+`` and tags."""

    def __init__(self, path: Path, text: str) -> None:
        self._path, self._rest = path, _lexemes(path, text)
        self._next = next(self._rest)
        self._references: list[Reference] = []  # of the rule that is being read

    def file(self) -> JsgfFile:
        name, imports = self._path.name.split(".")[0], []
        rules: dict[str, Rule] = {}
        if self._skip_keyword("grammar"):
            name = self._expect("word", "the grammar's name").text
            self._expect(";", "';'")
        while self._next.kind != "end":
            if self._skip_keyword("import"):
                imports.append(Reference(*self._expect("name", "a name like <grammar.rule>")[1:]))
            elif self._next.kind != ";":
                rule = self._rule()
                if (first := rules.setdefault(rule.name, rule)) is not rule:
                    cause = f"the rule <{rule.name}> is already defined, on line {first.place.line}"
                    raise rule.place.error(cause, "Rename one, or join the two with '|'.")
            self._expect(";", "';'")
        return JsgfFile(self._path, name, imports, rules)

    def _rule(self) -> Rule:
        is_public, self._references = self._skip_keyword("public"), []
        _, name, place = self._expect("name", "a rule like '<name> = words;'")
        if name in (NULL, VOID) or "." in name:
            raise place.error(f"<{name}> cannot be defined", "Choose a name without dots, other than NULL and VOID.")
        self._expect("=", "'='")
        body = self._alternatives(0)
        if self._next.kind == "=":
            raise self._next.place.error(f"the rule <{name}> runs on into this one", "End it with ';'.")
        return Rule(name, is_public, body, self._references, place)

    def _alternatives(self, depth: int) -> Expansion:
        place, parts, weights = self._next.place, list[Expansion](), list[float]()
        if depth > _DEEPEST:
            raise place.error(f"brackets are nested over {_DEEPEST} deep", "Make the inner ones a rule of their own.")
        while not parts or self._skip("|"):
            weights.append(self._weight())
            parts.append(self._series(depth))
        if len(parts) == 1 and weights[0]:
            return parts[0]
        if not (largest := max(weights)):
            raise place.error("all of these alternatives have the weight 0", "Give one of them a weight above 0.")
        log_total = math.log(largest) + math.log(sum(weight / largest for weight in weights))
        costs = (log_total - math.log(weight) if weight else math.inf for weight in weights)
        return Alternatives(tuple(zip(parts, costs, strict=True)))

    def _weight(self) -> float:
        if not (lexeme := self._skip("weight")):
            return 1.0
        try:
            weight = float(re.sub(r"(?<=[\d.])[fFdD]\s*$", "", lexeme.text))  # Java's numbers may end in their type.
        except ValueError:
            weight = math.nan
        if not 0 <= weight < math.inf:
            raise lexeme.place.error(f"{quoted(lexeme.text)} is not a weight", "Write a number from 0 up, as in /2.5/.")
        return weight

    def _series(self, depth: int) -> Expansion:
        parts = [self._item(depth)]
        while self._next.kind in ("word", "quoted", "name", "(", "["):
            parts.append(self._item(depth))
        return parts[0] if len(parts) == 1 else Series(tuple(parts))

    def _item(self, depth: int) -> Expansion:
        item = self._atom(depth)
        while operator := self._skip("*", "+", "tag"):
            if operator.kind != "tag":  # A tag is for the application, and changes nothing that can be said.
                item = Repeat(item, may_skip=operator.kind == "*", may_repeat=True)
        return item

    def _atom(self, depth: int) -> Expansion:
        if lexeme := self._skip("word", "quoted"):
            return Token(re.sub(r'\\(["\\])', r"\1", lexeme.text), lexeme.place)
        if lexeme := self._skip("name"):
            self._references.append(Reference(lexeme.text, lexeme.place))
            return self._references[-1]
        opening = self._skip("[") or self._expect("(", "a word, a rule or a bracket")
        inner, closing = self._alternatives(depth + 1), "]" if opening.kind == "[" else ")"
        self._expect(closing, f"'{closing}' for the '{opening.kind}' on line {opening.place.line}")
        return Repeat(inner, may_skip=True, may_repeat=False) if closing == "]" else inner

    def _skip(self, *kinds: str) -> _Lexeme | None:
        """Take the next lexeme if it is of one of these kinds."""
        if self._next.kind not in kinds:
            return None
        lexeme, self._next = self._next, next(self._rest)
        return lexeme

    def _skip_keyword(self, keyword: str) -> bool:
        return self._next.text == keyword and self._skip("word") is not None

    def _expect(self, kind: str, wanted: str) -> _Lexeme:
        if lexeme := self._skip(kind):
            return lexeme
        kind, text, place = self._next
        found = {"end": "the end of the file", "name": f"<{text}>", "weight": "a weight", "tag": "a tag"}
        raise place.error(f"expected {wanted}, but found {found.get(kind, quoted(text))}", "Correct the grammar.")
