"""Word errors, counted as NIST's sclite counts them.

Its costs are 4 for a substitution and 3 for an insertion or deletion, so a total can be slightly above the plain edit
distance. Among equal paths, read from the end, a pair of words comes first, then an insertion, then a deletion.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesctx.errors import InputError
from bayesctx.kernels import kernel
from bayesctx.lang.spelling import fold

MAX_CELLS = 2_000_000_000  # one byte each: about 45,000 words against 45,000
_CORRECT, _SUBSTITUTION, _INSERTION, _DELETION = range(4)
_KINDS = "CSID"
_SUBSTITUTION_COST, _GAP_COST = 4, 3


@dataclass(frozen=True)
class ErrorCounts:
    """Errors against `words` reference words. Add them with ``+`` or ``sum``."""

    insertions: int = 0
    deletions: int = 0
    substitutions: int = 0
    words: int = 0

    @property
    def errors(self) -> int:
        return self.insertions + self.deletions + self.substitutions

    @property
    def wer(self) -> float:
        """The word error rate in per cent; infinite for errors against no words."""
        if not self.words:
            return float("inf") if self.errors else 0.0
        return 100 * self.errors / self.words

    def __add__(self, other: ErrorCounts) -> ErrorCounts:
        return ErrorCounts(
            self.insertions + other.insertions,
            self.deletions + other.deletions,
            self.substitutions + other.substitutions,
            self.words + other.words,
        )

    def __radd__(self, other: int) -> ErrorCounts:
        return self if other == 0 else NotImplemented

    def __str__(self) -> str:
        kinds = f"{self.insertions} ins, {self.deletions} del, {self.substitutions} sub"
        return f"%WER {self.wer:.2f} [ {self.errors} / {self.words}, {kinds} ]"


class AlignedPair(NamedTuple):
    """One column of an alignment; None stands opposite an insertion or deletion."""

    reference: str | None
    hypothesis: str | None
    kind: str  # C(orrect), S(ubstitution), I(nsertion) or D(eletion)


def count_errors(reference: Sequence[str], hypothesis: Sequence[str], *, case_sensitive: bool = False) -> ErrorCounts:
    """The errors of one utterance."""
    counts = np.bincount(_word_edits(reference, hypothesis, case_sensitive), minlength=len(_KINDS)).tolist()
    return ErrorCounts(counts[_INSERTION], counts[_DELETION], counts[_SUBSTITUTION], len(reference))


def align_words(
    reference: Sequence[str], hypothesis: Sequence[str], *, case_sensitive: bool = False
) -> list[AlignedPair]:
    """The alignment that `count_errors` counts, with the words as they were spelt."""
    said, heard = iter(reference), iter(hypothesis)
    return [
        AlignedPair(
            None if edit == _INSERTION else next(said), None if edit == _DELETION else next(heard), _KINDS[edit]
        )
        for edit in _word_edits(reference, hypothesis, case_sensitive).tolist()
    ]


def errors_of_each(reference: np.ndarray, hypotheses: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """(H,) the errors of each ``hypotheses[offsets[h]:offsets[h + 1]]``; words are integers, `offsets` (H + 1,)."""
    reference, hypotheses, offsets = (np.ascontiguousarray(a, np.int64) for a in (reference, hypotheses, offsets))
    lengths = np.diff(offsets)
    if not len(offsets) or offsets[0] < 0 or offsets[-1] > len(hypotheses) or (lengths < 0).any():
        raise ValueError("offsets must rise, within the hypotheses")
    _check_size(len(reference), int(lengths.max(initial=0)))
    return _errors_of_each(reference, hypotheses, offsets)


def _word_edits(reference: Sequence[str], hypothesis: Sequence[str], case_sensitive: bool) -> np.ndarray:
    if isinstance(reference, str) or isinstance(hypothesis, str):
        raise TypeError("give sequences of words, not strings")
    _check_size(len(reference), len(hypothesis))
    ids: dict[str, int] = {}
    sides = (reference, hypothesis) if case_sensitive else _caseless(reference, hypothesis)
    said, heard = (np.array([ids.setdefault(word, len(ids)) for word in words], np.int64) for words in sides)
    return _edits(said, heard)


def _caseless(reference: Sequence[str], hypothesis: Sequence[str]) -> list[list[str]]:
    """Both sides, folded. "maße" is not "masse", but "MASSE" may be either, since capitals write ß as SS."""
    sides = [[fold(word) for word in words] for words in (reference, hypothesis)]
    if not any("ß" in "".join(words) for words in sides):
        return sides
    capitals = {fold(word) for word in (*reference, *hypothesis) if may_hide_sharp_s(word)}
    return [[plain if (plain := word.replace("ß", "ss")) in capitals else word for word in words] for words in sides]


def may_hide_sharp_s(word: str) -> bool:
    """Whether `count_errors` lets this word match two spellings, so that one number cannot stand for it."""
    return "SS" in word and word.isupper()


def _check_size(reference_words: int, hypothesis_words: int) -> None:
    if reference_words * hypothesis_words > MAX_CELLS:
        cause = f"an utterance of {reference_words:,} words against {hypothesis_words:,} is too long to align"
        raise InputError(cause, remedy="Cut it into parts of under 40,000 words.")


@kernel
def _edits(reference: np.ndarray, hypothesis: np.ndarray) -> np.ndarray:
    row, column = len(reference), len(hypothesis)
    last_edit = np.empty((row + 1, column + 1), np.uint8)
    costs = np.empty(column + 1, np.int64)
    for j in range(column + 1):
        costs[j], last_edit[0, j] = j * _GAP_COST, _INSERTION
    for i in range(1, row + 1):
        diagonal = costs[0]
        costs[0], last_edit[i, 0] = i * _GAP_COST, _DELETION
        for j in range(1, column + 1):
            best, edit = diagonal, _CORRECT
            if reference[i - 1] != hypothesis[j - 1]:
                best, edit = diagonal + _SUBSTITUTION_COST, _SUBSTITUTION
            if costs[j - 1] + _GAP_COST < best:
                best, edit = costs[j - 1] + _GAP_COST, _INSERTION
            if costs[j] + _GAP_COST < best:
                best, edit = costs[j] + _GAP_COST, _DELETION
            diagonal = costs[j]
            costs[j], last_edit[i, j] = best, edit
    first = row + column
    edits = np.empty(first, np.uint8)
    while row or column:
        first -= 1
        edits[first] = last_edit[row, column]
        row -= edits[first] != _INSERTION
        column -= edits[first] != _DELETION
    return edits[first:]


@kernel
def _errors_of_each(reference: np.ndarray, hypotheses: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    errors = np.zeros(len(offsets) - 1, np.int64)
    for index in range(len(errors)):
        for edit in _edits(reference, hypotheses[offsets[index] : offsets[index + 1]]):
            errors[index] += edit != _CORRECT
    return errors
