"""Scoring a file of hypotheses against its references."""

import logging
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from bayesctx.corpus.datadir import read_transcripts
from bayesctx.errors import InputError
from bayesctx.evaluate.bootstrap import BootstrapOptions, Comparison, compare_systems
from bayesctx.evaluate.rule import ScoringRule, read_token_map
from bayesctx.evaluate.wer import ErrorCounts, align_words, count_errors
from bayesctx.formats.text import quoted, some
from bayesctx.lang.tokeniser import Tokeniser, has_sentence_marks, unspaced_length

log = logging.getLogger(__name__)

_PHRASE_CHARACTERS = 5  # few words of a script without spaces are longer

Transcripts = Mapping[str, Sequence[str]]


@dataclass(frozen=True)
class ErrorReport:
    """References and hypotheses with the same ids, in sorted order."""

    references: Transcripts
    hypotheses: Transcripts
    case_sensitive: bool = False
    missing: int = 0  # references that had no hypothesis

    @cached_property
    def by_utterance(self) -> dict[str, ErrorCounts]:
        return {
            name: count_errors(words, self.hypotheses[name], case_sensitive=self.case_sensitive)
            for name, words in self.references.items()
        }

    @property
    def total(self) -> ErrorCounts:
        return sum(self.by_utterance.values(), ErrorCounts())

    def by_speaker(self, speakers: Mapping[str, str]) -> dict[str, ErrorCounts]:
        """Totals in order of the speakers' names, given each utterance's speaker."""
        totals: dict[str, ErrorCounts] = defaultdict(ErrorCounts)
        for name, counts in self.by_utterance.items():
            totals[speakers[name]] += counts
        return dict(sorted(totals.items()))

    def summary(self) -> Iterator[str]:
        """The three lines of Kaldi's ``compute-wer``."""
        wrong, count = sum(counts.errors > 0 for counts in self.by_utterance.values()), len(self.references)
        yield str(self.total)
        yield f"%SER {100 * wrong / count:.2f} [ {wrong} / {count} ]"
        yield f"Scored {count} sentences, {self.missing} not present in hyp."

    def alignments(self) -> Iterator[str]:
        """For each utterance: a blank line, its counts, and its words in columns with the errors marked."""
        for name, words in self.references.items():
            pairs = align_words(words, self.hypotheses[name], case_sensitive=self.case_sensitive)
            columns = [("ref:", "hyp:", "")]
            columns += [(said or "***", heard or "***", kind.strip("C")) for said, heard, kind in pairs]
            yield from ("", f"{name} {self.by_utterance[name]}")
            for row in range(3):
                cells = (column[row] + " " * (max(map(_width, column)) - _width(column[row])) for column in columns)
                yield " ".join(cells).rstrip()


def score_files(
    reference: Path,
    hypothesis: Path,
    *,
    token_map: Path | None = None,
    case_sensitive: bool = False,
    present_only: bool = False,
    rule: ScoringRule | None = None,
    tokeniser: Tokeniser | None = None,
) -> ErrorReport:
    """Score lines of ``id words``. A missing hypothesis counts as empty, or with `present_only` is left out.

    `rule` stands in place of `token_map` and `case_sensitive`. With `tokeniser`, both files are read as running text.
    """
    rule = rule or ScoringRule(
        read_token_map(token_map, case_sensitive) if token_map else {}, case_sensitive=case_sensitive
    )
    references, hypotheses = read_transcripts(reference), read_transcripts(hypothesis)
    if not references:
        raise InputError("there are no references here", reference, remedy="Give lines of 'id words'.")
    missing, extra = sorted(references.keys() - hypotheses.keys()), sorted(hypotheses.keys() - references.keys())
    if len(missing) == len(references):
        cause = f"no line has the id of a reference, such as {quoted(missing[0])}"
        raise InputError(cause, hypothesis, remedy="Give lines of 'id words' for the same set as the references.")
    if missing:
        fate = "left out" if present_only else "counted as deleted"
        named = some(map(quoted, missing))
        log.warning("%s: %d utterances have no hypothesis and are %s: %s", hypothesis, len(missing), fate, named)
    if extra:
        named = some(map(quoted, extra))
        log.warning("%s: %d utterances have no reference and are left out: %s", hypothesis, len(extra), named)
    names = sorted(references.keys() & hypotheses.keys() if present_only else references)
    read = tokeniser.words if tokeniser else tuple
    said, heard = ({name: rule.tokens(read(side.get(name, ()))) for name in names} for side in (references, hypotheses))
    if not any(said.values()):
        raise InputError("the references have no words, so there is no error rate", reference, remedy="Check the file.")
    return ErrorReport(said, heard, rule.case_sensitive, len(missing))


def scoring_advice(report: ErrorReport) -> Iterator[str]:
    """Where the way in which the references are written, and not the recogniser, is likely to cause errors."""
    said, heard = (
        {word for words in side.values() for word in words} for side in (report.references, report.hypotheses)
    )
    if (marked := sorted(filter(has_sentence_marks, said))) and not any(map(has_sentence_marks, heard)):
        yield f"Only the references have punctuation, as in {quoted(marked[0])}. Give --normalise to take it out."
    if 2 * sum(unspaced_length(word) > _PHRASE_CHARACTERS for word in said) > len(said):
        yield "The references seem to have no spaces between words. Give --unit char to count characters."


def compare_scores(
    a: ErrorReport, b: ErrorReport, speakers: Mapping[str, str], options: BootstrapOptions
) -> Comparison:
    """The paired bootstrap of two systems scored on the same references."""
    errors_a, errors_b = ([scores.by_utterance[name].errors for name in a.references] for scores in (a, b))
    words = [len(words) for words in a.references.values()]
    return compare_systems(errors_a, errors_b, words, [speakers[name] for name in a.references], options)


def find_speakers(reference: Path, names: Sequence[str], utt2spk: Path | None = None) -> dict[str, str]:
    """Each utterance's speaker: from `utt2spk`, or the references' data directory, or else the start of its id."""
    beside = reference / "utt2spk" if reference.is_dir() else reference.with_name("utt2spk")
    if utt2spk is None and (reference.is_dir() or reference.name == "text") and beside.exists():
        utt2spk = beside
    if utt2spk is None:
        log.info("There is no utt2spk, so an utterance's speaker is its id up to the first '-' or '_'.")
        return {name: re.split(r"(?<=.)[-_]", name)[0] for name in names}
    listed = read_transcripts(utt2spk)
    if lacking := [name for name in names if not listed.get(name)]:
        cause = f"no speaker is given for {some(map(quoted, lacking))}"
        raise InputError(cause, utt2spk, remedy="Add lines of 'id speaker'.")
    return {name: " ".join(listed[name]) for name in names}


def _width(text: str) -> int:
    """Columns on a terminal."""
    return sum(0 if unicodedata.combining(char) else 1 + (unicodedata.east_asian_width(char) in "WF") for char in text)
