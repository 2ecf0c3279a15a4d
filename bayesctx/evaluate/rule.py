"""The one rule for what counts as an error, which tuning and reporting share.

A corpus states its rule in two optional files beside its data directories. ``scoring.map`` replaces or deletes
tokens. ``scoring.json``, which ``prepare-corpus`` writes, gives the unit and the language.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bayesctx.corpus.scoring_settings import SCORING_FILE, ScoringSettings
from bayesctx.errors import InputError
from bayesctx.formats.text import quoted, read_lines
from bayesctx.lang.spelling import fold, has_dotless_i, is_tag, lower, plain_marks

MAP_FILE = "scoring.map"
_NO_ROW = re.compile(r"sep=.|(#|;;)\S*(\s+\S+){2,}")  # a spreadsheet's note, or a comment too long to be a mapping


@dataclass(frozen=True)
class ScoringRule:
    """Turns references and hypotheses alike into the tokens that are counted."""

    changes: Mapping[str, Sequence[str]] = field(default_factory=dict)  # as `read_token_map` gives them
    unit: str = "word"  # or "char"
    language: str = ""
    case_sensitive: bool = False

    @classmethod
    def beside(cls, data: Path) -> ScoringRule:
        """The rule of the corpus that a data directory belongs to."""
        settings, token_map = ScoringSettings.load(data.parent), data.parent / MAP_FILE
        changes = read_token_map(token_map, language=settings.language) if token_map.is_file() else {}
        return cls(changes, settings.unit, settings.language)

    def tokens(self, words: Iterable[str]) -> list[str]:
        """The words after the map. Characters are Unicode's code points in NFC, but a tag such as <unk> is one."""
        if not self.case_sensitive and has_dotless_i(self.language):
            words = [word if is_tag(word) else lower(word, self.language) for word in words]
        if self.unit == "word":
            return [new for word in words for new in self._changed(word)] if self.changes else list(words)
        tokens: list[str] = []
        for word in words:
            if self._key(word) in self.changes:
                tokens += [character for new in self._changed(word) for character in _characters(new)]
            else:
                tokens += [new for character in _characters(word) for new in self._changed(character)]
        return tokens

    def _key(self, word: str) -> str:
        return word if self.case_sensitive else fold(word)

    def _changed(self, token: str) -> Sequence[str]:
        return self.changes.get(self._key(token), [token])


def _characters(word: str) -> Sequence[str]:
    return [word] if is_tag(word) else "".join(plain_marks(word).split())


def scoring_files(data: Path) -> list[Path]:
    """The files that `ScoringRule.beside` reads, which are inputs of any stage that counts errors."""
    return [path for name in (MAP_FILE, SCORING_FILE) if (path := data.parent / name).is_file()]


def read_token_map(path: Path, case_sensitive: bool = False, language: str = "") -> dict[str, list[str]]:
    """What stands for each token in scoring: one other, or none."""
    changes: dict[str, list[str]] = {}
    for number, (old, *new) in _rows(path):
        if len(new) > 1:
            remedy = "Write 'old new' to replace a token, or 'old' alone to delete it."
            raise InputError(f"this line has {len(new) + 1} fields", path, number, remedy)
        if not case_sensitive and has_dotless_i(language):
            old, *new = (word if is_tag(word) else lower(word, language) for word in (old, *new))
        if changes.setdefault(old if case_sensitive else fold(old), new) != new:
            raise InputError(f"{quoted(old)} is mapped in two ways", path, number, "Keep one of its lines.")
    return changes


def _rows(path: Path) -> list[tuple[int, list[str]]]:
    """Each line's tokens. A token may hold a comma or a quote, so a spreadsheet's export must show in every line."""
    lines = [(number, line) for number, line in read_lines(path) if not _NO_ROW.fullmatch(line)]
    for mark in ",;\t":
        cell = rf'("[^"]*"|[^\s"{mark}]+)'
        rows = [re.fullmatch(rf"{cell}(?:{mark} ?{cell}?)?", line) for _, line in lines]
        if all(rows) and any(row and row[2] for row in rows):
            cells = [" ".join(each.strip('"') for each in row.groups("")).split() for row in rows if row]
            return [(number, tokens) for (number, _), tokens in zip(lines, cells, strict=True) if tokens]
    return [(number, line.split()) for number, line in lines]
