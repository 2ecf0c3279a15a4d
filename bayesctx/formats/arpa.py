"""ARPA back-off language models, as SRILM, KenLM, IRSTLM, CMU-SLM and QuickLM write them."""

import gzip
import logging
import re
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayesctx.errors import InputError
from bayesctx.formats.arpa_entries import Spellings, read_entries
from bayesctx.formats.text import quoted, read_blocks

log = logging.getLogger(__name__)

BEGIN, END = "<s>", "</s>"
MAX_ORDER = 32
MAX_NGRAMS = 250_000_000  # So many take about 19 GB to make into a graph.
LOG_ZERO = -99.0
_ROUNDING = 0.01  # IRSTLM can write a log probability just above 0
_DATA_LINE = re.compile(r"^[^\S\n]*\\data\\[^\S\n]*\n", re.MULTILINE | re.IGNORECASE)
_COUNT_LINE = re.compile(r"ngram\s*([0-9]{1,30})\s*=\s*([0-9]{1,30})", re.IGNORECASE)
# Only ASCII's white space parts a line: French text, for one, has no-break spaces inside its words.
_SPACES = " \t\v\f"
_FIELD = re.compile(f"[^{_SPACES}]+")
_ROWS_AT_ONCE = 1 << 14
_WRITE_AGAIN = "Mend the line, or write the model again."


class Ngrams(NamedTuple):
    """The N n-grams of one order, in any sequence."""

    symbols: np.ndarray  # (N, n) int32, oldest word first
    log_prob: np.ndarray  # (N,) log10
    log_backoff: np.ndarray  # (N,) log10


class Arpa(NamedTuple):
    """A model as its file lists it: `orders[0]` holds the unigrams. Sentence markers are spelt `BEGIN` and `END`."""

    symbols: tuple[str, ...]
    orders: list[Ngrams]


def is_marker(word: str) -> bool:
    """Whether a word is ``<s>`` or ``</s>``, in either case."""
    return word.lower() in (BEGIN, END)


def read_arpa(path: Path) -> Arpa:
    """Read a plain or compressed ARPA file, whose text is never held whole."""
    lines = _Lines(path)
    outcome: Arpa | InputError | None = None
    while lines.skip_to_model():  # The last model counts, since a preamble may quote the format.
        reader = _Reader(lines)
        try:
            outcome = reader.read()
        except _MalformedError as error:
            outcome = error
    if outcome is None:
        remedy = "Give an ARPA file, or estimate one from sentences with 'bayesctx train-lm'."
        raise InputError("no line reads '\\data\\', so this is not an ARPA model", path, remedy=remedy)
    if isinstance(outcome, InputError):
        raise InputError(outcome.cause, path, outcome.line, outcome.remedy)
    for warning in reader.warnings:
        log.warning(warning)
    return outcome


class _MalformedError(InputError):
    """A fault in a model, which counts only if no other model follows it in the file."""


class _Lines:
    """A cursor in a file, which holds one block of it at a time."""

    def __init__(self, path: Path) -> None:
        self.path, self._blocks = path, read_blocks(path, any_size=True)
        self.passed = 0  # how many lines lie behind the cursor
        self._text, self._array, self._at = b"", np.frombuffer(b"", np.uint8), 0
        if self._has_more() and (variant := re.match(rb"\s*([iq]ARPA)\b", self._text)):
            remedy = "Convert it with IRSTLM: compile-lm --text=yes IN OUT."
            raise InputError(f"this is IRSTLM's {variant[1].decode()} format, not ARPA", path, 1, remedy)

    def skip_to_model(self) -> bool:
        """Move behind the next ``\\data\\``, if there is one."""
        while self._has_more():
            rest = self._text[self._at :].decode()
            mark = _DATA_LINE.search(rest) if "\\" in rest else None
            skipped = rest[: mark.end()] if mark else rest
            self._at, self.passed = self._at + len(skipped.encode()), self.passed + skipped.count("\n")
            if mark:
                return True
        return False

    def next(self) -> str | None:
        """The next line that is not blank; None at the end of the file, or before another ``\\data\\``."""
        while self._has_more():
            end = self._text.index(b"\n", self._at)
            raw = self._text[self._at : end].decode()
            line = raw.strip()
            if line[:1] == "\\" and line.lower() == "\\data\\":
                break
            self._at, self.passed = end + 1, self.passed + 1
            if line:  # An entry's last word may end in an odd space.
                return raw.lstrip().rstrip(_SPACES) if not raw.isascii() and line[0] in "-+.0123456789" else line
        return None

    def usual_entries(self, spellings: Spellings, room: Ngrams) -> int:
        """Read the next entries into `room` while they are of the usual form; gives how many."""
        if not self._has_more():
            return 0
        count, self._at = read_entries(self._array, self._at, spellings, -LOG_ZERO, *room)
        self.passed += count
        return count

    def _has_more(self) -> bool:
        if self._at == len(self._text) and (block := next(self._blocks, None)) is not None:
            self._text, self._at = (block if block.endswith("\n") else block + "\n").encode(), 0
            self._array = np.frombuffer(self._text, np.uint8)
        return self._at < len(self._text)


class _Reader:
    """Reads one model. `line` is the last line that was not blank, and `number` its number."""

    def __init__(self, lines: _Lines) -> None:
        self.lines, self.line, self.number = lines, "", lines.passed
        self.symbols: list[str] = []
        self.ids: dict[str, int] = {}
        self.warnings: list[str] = []

    def read(self) -> Arpa:
        counts = self._read_counts()
        orders = []
        for order, count in enumerate(counts, 1):
            if "".join(self.line.lower().split()) == f"\\{order}-grams:":
                orders.append(self._read_section(order, count, is_highest=order == len(counts)))
            elif count:
                raise self._bad_line(f"expected '\\{order}-grams:', found {quoted(self.line)}")
        if self.line.lower() != "\\end\\":
            raise self._bad_line(f"expected '\\end\\' after the {len(counts)}-grams, found {quoted(self.line)}")
        if all(map(is_marker, self.symbols)):
            raise self._error("the model has no words", "Estimate it from a text that has some.")
        return Arpa(tuple(self.symbols), [ngrams for ngrams in orders if len(ngrams.symbols)])

    def _error(self, cause: str, remedy: str = _WRITE_AGAIN) -> InputError:
        return _MalformedError(cause, self.lines.path, self.number, remedy)

    def _bad_line(self, cause: str, remedy: str = _WRITE_AGAIN) -> InputError:
        error = self._error(cause, remedy)
        if self.line.lower() != "\\end\\":
            self._next_line()  # if this was the last line, truncation is the cause to report
        return error

    def _next_line(self) -> str:
        if (line := self.lines.next()) is None:
            raise self._error("the file is truncated: it stops here, before '\\end\\'", "Copy or write it again.")
        self.line, self.number = line, self.lines.passed
        return line

    def _read_counts(self) -> list[int]:
        counts: list[int] = []
        while not self._next_line().startswith("\\") or not counts:
            found = _COUNT_LINE.fullmatch(self.line)
            if not found or int(found[1]) != len(counts) + 1:
                raise self._bad_line(f"expected 'ngram {len(counts) + 1}=COUNT', found {quoted(self.line)}")
            counts.append(int(found[2]))
            if len(counts) > MAX_ORDER:
                raise self._error(f"the order is above the limit of {MAX_ORDER}", "Estimate a lower order.")
            if sum(counts) > MAX_NGRAMS:
                raise self._error(f"the header claims more than {MAX_NGRAMS:,} n-grams", "Mend it, or prune the model.")
        return counts

    def _read_section(self, order: int, count: int, is_highest: bool) -> Ngrams:
        columns: list[array[Any]] = [array(code) for code in "idd"]
        symbols, log_probs, log_backoffs = columns
        heading, first_skipped, skipped, spellings = self.number, 0, 0, Spellings.of(self.ids)
        room = Ngrams(np.empty((_ROWS_AT_ONCE, order), np.int32), np.empty(_ROWS_AT_ONCE), np.empty(_ROWS_AT_ONCE))
        while True:
            while order > 1 and (rows := self.lines.usual_entries(spellings, room)):
                for column, values in zip(columns, room, strict=True):
                    column.frombytes(values[:rows].tobytes())
                self.number = self.lines.passed
                if len(log_probs) > MAX_NGRAMS:
                    raise self._error(f"the model has more than {MAX_NGRAMS:,} n-grams", "Prune it.")
            if self._next_line()[0] == "\\":
                break
            log_prob, words, log_backoff = self._entry(order)
            if order == 1:
                self._add_symbol(words[0])
            try:
                symbols.extend([self.ids[word] for word in words])
            except KeyError:
                first_skipped, skipped = first_skipped or self.number, skipped + 1
                continue
            log_probs.append(log_prob)
            log_backoffs.append(log_backoff)
        path = self.lines.path
        if skipped:
            self.warnings += [
                f"{path}:{first_skipped}: skipped {skipped} {order}-grams with a word that has no unigram"
            ]
        if (found := len(log_probs) + skipped) != count:  # recipes often filter lines and keep the header
            self.warnings += [f"{path}:{heading}: the header promises {count} {order}-grams, but {found} follow"]
        probs, backoffs = np.asarray(log_probs), np.asarray(log_backoffs)  # These share the columns' memory.
        return Ngrams(
            np.asarray(symbols).reshape(-1, order),
            np.clip(probs, LOG_ZERO, 0.0, out=probs),
            np.zeros(len(probs)) if is_highest else np.maximum(backoffs, LOG_ZERO, out=backoffs),
        )

    def _entry(self, order: int) -> tuple[float, list[str], float]:
        fields = self.line.split() if self.line.isascii() else _FIELD.findall(self.line)
        try:
            log_prob = float(fields[0])
            log_backoff = 0.0 if len(fields) == order + 1 else float(fields[order + 1])
        except ValueError, IndexError:
            raise self._bad_entry(order) from None
        if len(fields) > order + 2 or not (log_prob <= _ROUNDING and log_backoff <= -LOG_ZERO):  # or NaN
            raise self._bad_entry(order)
        return log_prob, fields[1 : order + 1], log_backoff

    def _add_symbol(self, word: str) -> None:
        if word not in self.ids:
            spellings = [word.lower(), word.upper()] if is_marker(word) else [word]
            self.ids.update(dict.fromkeys(spellings, len(self.symbols)))
            self.symbols.append(spellings[0])

    def _bad_entry(self, order: int) -> InputError:
        return self._bad_line(
            f"{quoted(' '.join(_FIELD.findall(self.line)))} is not a {order}-gram entry",
            f"Write a log10 probability (0 or below, such as -1.5), {order} word(s) and an optional back-off weight.",
        )


def write_arpa(path: Path, model: Arpa) -> None:
    """Write a model, compressed if the name ends in ``.gz``; the same model always gives the same bytes."""
    with open(path, "wb") as file:
        if path.suffix == ".gz":
            with gzip.GzipFile("", "wb", compresslevel=3, fileobj=file, mtime=0) as packed:
                packed.writelines(block.encode() for block in _blocks(model))
        else:
            file.writelines(block.encode() for block in _blocks(model))


def _blocks(model: Arpa, block_size: int = 100_000) -> Iterator[str]:
    spellings = np.array(model.symbols, dtype=object)
    yield "\\data\\\n" + "".join(f"ngram {n}={len(ngrams.symbols)}\n" for n, ngrams in enumerate(model.orders, 1))
    for order, ngrams in enumerate(model.orders, 1):
        yield f"\n\\{order}-grams:\n"
        for first in range(0, len(ngrams.symbols), block_size):
            symbols, *weights = (column[first : first + block_size] for column in ngrams)
            log_probs, log_backoffs = np.maximum(weights, LOG_ZERO).round(6).tolist()
            phrases = map(" ".join, zip(*spellings[symbols.T], strict=True))
            yield "".join(
                f"{log_prob:.6f}\t{phrase}\t{log_backoff:.6f}\n" if log_backoff else f"{log_prob:.6f}\t{phrase}\n"
                for log_prob, phrase, log_backoff in zip(log_probs, phrases, log_backoffs, strict=True)
            )
    yield "\n\\end\\\n"
