"""ARPA back-off language models, as SRILM, KenLM, IRSTLM, CMU-SLM and QuickLM write them."""

import gzip
import logging
import re
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.errors import InputError
from bayesctx.formats.text import quoted, read_text

log = logging.getLogger(__name__)

BEGIN, END = "<s>", "</s>"
MAX_ORDER = 32
MAX_NGRAMS = 100_000_000  # compiling takes about 180 bytes for each
LOG_ZERO = -99.0
_ROUNDING = 0.01  # IRSTLM can write a log probability just above 0
_DATA_LINE = re.compile(r"^[^\S\n]*\\data\\[^\S\n]*$", re.MULTILINE | re.IGNORECASE)
_COUNT_LINE = re.compile(r"ngram\s*([0-9]{1,30})\s*=\s*([0-9]{1,30})", re.IGNORECASE)
# Only ASCII's white space parts a line: French text, for one, has no-break spaces inside its words.
_SPACES = " \t\v\f"
_FIELD = re.compile(f"[^{_SPACES}]+")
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
    """Read a plain or compressed ARPA file."""
    return _Reader(path).read()


class _Reader:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.number = 0
        self.lines = self._model_lines(read_text(path))
        self.line = ""
        self.symbols: list[str] = []
        self.ids: dict[str, int] = {}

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
        return InputError(cause, self.path, self.number, remedy)

    def _bad_line(self, cause: str, remedy: str = _WRITE_AGAIN) -> InputError:
        error = self._error(cause, remedy)
        if self.line.lower() != "\\end\\":
            next(self.lines)  # if this was the last line, truncation is the cause to report
        return error

    def _model_lines(self, text: str) -> Iterator[str]:
        """The non-blank lines after the last ``\\data\\``; a preamble may quote that mark."""
        if variant := re.match(r"\s*([iq]ARPA)\b", text):
            remedy = "Convert it with IRSTLM: compile-lm --text=yes IN OUT."
            raise InputError(f"this is IRSTLM's {variant[1]} format, not ARPA", self.path, 1, remedy)
        marks = [mark.start() for mark in _DATA_LINE.finditer(text)]
        if not marks:
            remedy = "Give an ARPA file, or estimate one from sentences with 'bayesctx train-lm'."
            raise InputError("no line reads '\\data\\', so this is not an ARPA model", self.path, remedy=remedy)
        self.number = text.count("\n", 0, marks[-1]) + 1
        raw_lines = re.compile(r"\n([^\n]*)").finditer(text, marks[-1])
        for number, raw in enumerate(raw_lines, self.number + 1):
            if line := raw[1].strip():
                if not raw[1].isascii() and line[0] in "-+.0123456789":  # an entry's last word may end in an odd space
                    line = raw[1].lstrip().rstrip(_SPACES)
                self.number, self.line = number, line
                yield line
        raise self._error("the file is truncated: it stops here, before '\\end\\'", "Copy or write it again.")

    def _read_counts(self) -> list[int]:
        counts: list[int] = []
        while not next(self.lines).startswith("\\") or not counts:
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
        symbols, log_probs, log_backoffs = array("i"), array("d"), array("d")
        heading, skipped, identify = self.number, [], self.ids.__getitem__
        for line in self.lines:
            if line[0] == "\\":
                break
            fields = line.split() if line.isascii() else _FIELD.findall(line)
            try:
                log_prob = float(fields[0])
                log_backoff = 0.0 if len(fields) == order + 1 else float(fields[order + 1])
            except (ValueError, IndexError):
                raise self._bad_entry(order) from None
            if len(fields) > order + 2 or not (log_prob <= _ROUNDING and log_backoff <= -LOG_ZERO):  # or NaN
                raise self._bad_entry(order)
            words = fields[1 : order + 1]
            if order == 1:
                self._add_symbol(words[0])
            try:
                symbols.extend(list(map(identify, words)))
            except KeyError:
                skipped.append(self.number)
                continue
            log_probs.append(log_prob)
            log_backoffs.append(log_backoff)
        if skipped:
            log.warning(
                f"{self.path}:{skipped[0]}: skipped {len(skipped)} {order}-grams with a word that has no unigram"
            )
        if (found := len(log_probs) + len(skipped)) != count:  # recipes often filter lines and keep the header
            log.warning(f"{self.path}:{heading}: the header promises {count} {order}-grams, but {found} follow")
        return Ngrams(
            np.array(symbols, np.int32).reshape(-1, order),
            np.clip(log_probs, LOG_ZERO, 0.0),
            np.zeros(len(log_probs)) if is_highest else np.maximum(log_backoffs, LOG_ZERO),
        )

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
