"""How far an aligner's word and phone boundaries lie from a reference's.

Words are paired by spelling, in order. Within paired words, phones are paired in order if they have the same label,
are both ARPAbet vowels, or are a flap and T or D. Times play no part in the pairing, so a badly placed word cannot
escape by going unpaired. Each pair gives two errors, its start's and its end's. An error is the hypothesis's time
minus the reference's, so a negative bias means that the aligner is early.
"""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.corpus.folders import files_under
from bayesctx.errors import InputError
from bayesctx.formats.spans import Span
from bayesctx.formats.text import some
from bayesctx.formats.turns import read_annotation

log = logging.getLogger(__name__)

TOLERANCES_MS = (10, 20, 25, 50)
_SILENCES = {"sil", "sp", "<sil>", "<eps>"}
_VOWELS = set("aa ae ah ao aw ay eh er ey ih iy ow oy uh uw".split())
_FLAPS = ({"dx", "t"}, {"dx", "d"})
_TIER_NAME = re.compile(r"(?:(.*) - )?(word|phone)s?", re.IGNORECASE)
_SKIP_HYPOTHESIS, _SKIP_REFERENCE, _PAIR = range(3)


class TimedSpeech(NamedTuple):
    """One speaker's words and phones in one recording, in order of time and without pauses."""

    words: list[Span]
    phones: list[Span]


@dataclass(frozen=True)
class BoundaryErrors:
    """The errors of one kind of boundary."""

    errors: np.ndarray  # (scored boundaries,) in ms
    total: int  # the reference's boundaries, scored or not
    misses: int = 0  # unscored boundaries that count against the shares

    @property
    def mean(self) -> float:
        return float(np.abs(self.errors).mean())

    @property
    def median(self) -> float:
        return float(np.median(np.abs(self.errors)))

    @property
    def bias(self) -> float:
        """The mean signed error."""
        return float(self.errors.mean())

    def share_within(self, tolerance_ms: float) -> float:
        """The percentage of boundaries whose error is at most this."""
        return 100 * int((np.abs(self.errors) <= tolerance_ms).sum()) / (len(self.errors) + self.misses)


class AlignmentScore(NamedTuple):
    """A word that the aligner left out is two misses. An unpaired phone is none: lexicons differ from what is said."""

    words: BoundaryErrors
    phones: BoundaryErrors

    def lines(self) -> Iterator[str]:
        """A table, with errors in ms and shares in percent."""
        rows = [["tier", "scored", "mean", "median", "bias", *(f"<={limit}ms" for limit in TOLERANCES_MS)]]
        for name, tier in self._asdict().items():
            cells = ["-"] * (len(rows[0]) - 2)
            if len(tier.errors):
                cells = [f"{value:.1f}" for value in (tier.mean, tier.median, tier.bias)]
                cells += [f"{tier.share_within(limit):.1f}%" for limit in TOLERANCES_MS]
            rows.append([name, f"{len(tier.errors)}/{tier.total}", *cells])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for name, *cells in rows:
            yield "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:], strict=True)])


def score_alignment(reference: Path, hypothesis: Path) -> AlignmentScore:
    """Score two TextGrids or ELAN files, or two folders of them whose files are paired by name."""
    pairs, absent = [], []
    for expected_path, found_path in _paired_files(reference, hypothesis):
        expected, found = _read_speakers(expected_path), _read_speakers(found_path) if found_path else {}
        if len(expected) == len(found) == 1:  # a lone speaker's tiers may or may not carry a name
            found = dict(zip(expected, found.values(), strict=True))
        absent += [f"{expected_path.name} {speaker}".strip() for speaker in expected if speaker not in found]
        pairs += [(speech, found.get(speaker, TimedSpeech([], []))) for speaker, speech in expected.items()]
    score = compare_boundaries(pairs)
    if not len(score.words.errors):
        remedy = "Check that the files, the speakers and the words have the same names on both sides."
        raise InputError(f"no word here could be paired with one of {reference}", hypothesis, remedy=remedy)
    if absent:
        log.warning("%s lacks %s, whose words count as misses", hypothesis, some(absent))
    return score


def compare_boundaries(pairs: Sequence[tuple[TimedSpeech, TimedSpeech]]) -> AlignmentScore:
    """Score (reference, hypothesis) pairs that are in memory."""
    words: list[tuple[Span, Span]] = []
    phones: list[tuple[Span, Span]] = []
    for expected, found in pairs:
        paired = _paired_spans(expected.words, found.words, _word_similarities)
        expected_phones = _phones_by_word(expected.phones, [word for word, _ in paired])
        found_phones = _phones_by_word(found.phones, [word for _, word in paired])
        words += paired
        for ours, theirs in zip(expected_phones, found_phones, strict=True):
            phones += _paired_spans(ours, theirs, _phone_similarities)
    word_total = 2 * sum(len(expected.words) for expected, _ in pairs)
    phone_total = 2 * sum(len(expected.phones) for expected, _ in pairs)
    return AlignmentScore(
        BoundaryErrors(_errors_ms(words), word_total, word_total - 2 * len(words)),
        BoundaryErrors(_errors_ms(phones), phone_total),
    )


def _errors_ms(pairs: Sequence[tuple[Span, Span]]) -> np.ndarray:
    seconds = np.array([(found.start - expected.start, found.end - expected.end) for expected, found in pairs])
    return np.round(1000 * seconds.ravel(), 3)  # or an error of exactly 10 ms could fall on either side of 10


def _phones_by_word(phones: Sequence[Span], words: Sequence[Span]) -> list[Sequence[Span]]:
    """A phone belongs to the word that holds its middle."""
    middles = np.array([(phone.start + phone.end) / 2 for phone in phones])
    return [phones[slice(*np.searchsorted(middles, [word.start, word.end]))] for word in words]


def _word_similarities(word: str, others: np.ndarray) -> np.ndarray:
    return others == word


def _phone_similarities(phone: str, others: np.ndarray) -> np.ndarray:
    """Stress is ignored, and the same phone is preferred to a related one."""
    label_sets = [{phone.rstrip("012"), other.rstrip("012")} for other in others]
    return np.array([3 if len(both) == 1 else 2 * (both <= _VOWELS or both in _FLAPS) for both in label_sets], int)


def _paired_spans(
    expected: Sequence[Span], found: Sequence[Span], similarities: Callable[[str, np.ndarray], np.ndarray]
) -> list[tuple[Span, Span]]:
    """The pairs that keep both orders and have the greatest total similarity, by dynamic programming."""
    labels, others = ([span.text.lower() for span in spans] for spans in (expected, found))
    if labels == others:
        return list(zip(expected, found, strict=True))
    columns, totals = np.array(others, str), np.zeros(len(found) + 1, int)
    moves = np.empty((len(expected), len(found)), np.uint8)
    for row, label in enumerate(labels):
        previous = totals
        best = np.maximum(previous[1:], previous[:-1] + similarities(label, columns))
        totals = np.maximum.accumulate(np.append(0, best))
        moves[row] = np.where(totals[1:] == previous[1:], _SKIP_REFERENCE, _PAIR)
        moves[row, totals[1:] == totals[:-1]] = _SKIP_HYPOTHESIS
    pairs, row, column = [], len(expected) - 1, len(found) - 1
    while row >= 0 and column >= 0:
        move = int(moves[row, column])
        if move == _PAIR:
            pairs.append((expected[row], found[column]))
        row, column = row - (move != _SKIP_HYPOTHESIS), column - (move != _SKIP_REFERENCE)
    return pairs[::-1]


def _read_speakers(path: Path) -> dict[str, TimedSpeech]:
    """The tiers ``SPEAKER - words`` and ``SPEAKER - phones``; the plain ``words`` and ``phones`` are the speaker ""."""
    tiers = {tier.name: tier.labelled for tier in read_annotation(path).tiers if not tier.is_points}
    kinds: dict[str, dict[str, list[Span]]] = {"word": {}, "phone": {}}
    for name, spans in tiers.items():
        if found := _TIER_NAME.fullmatch(name.strip()):
            spoken = [span for span in spans if span.text.lower() not in _SILENCES]
            kinds[found[2].lower()][found[1] or ""] = sorted(spoken, key=lambda span: span.start)
    if not kinds["word"]:
        remedy = "Name the tiers 'words' and 'phones', or 'SPEAKER - words' and 'SPEAKER - phones'."
        raise InputError(f"there is no tier of words among: {some(tiers, 20)}", path, remedy=remedy)
    return {speaker: TimedSpeech(words, kinds["phone"].get(speaker, [])) for speaker, words in kinds["word"].items()}


def _paired_files(reference: Path, hypothesis: Path) -> Iterator[tuple[Path, Path | None]]:
    if reference.is_file() and hypothesis.is_file():
        yield reference, hypothesis
        return
    found = _alignments_by_name(hypothesis)
    for name, paths in _alignments_by_name(reference).items():
        for path in paths:
            candidates = found.get(name, [])
            if len(paths) > 1 or len(candidates) > 1:  # as when each speaker's folder has the same sentences
                candidates = [each for each in candidates if each.parent.name == path.parent.name]
            if len(candidates) > 1:
                cause = f"several files could be this one's hypothesis: {some(map(str, candidates))}"
                raise InputError(cause, path, remedy="Give a folder that holds one alignment of each recording.")
            yield path, candidates[0] if candidates else None


def _alignments_by_name(top: Path) -> dict[str, list[Path]]:
    """Where a name has both, the TextGrid is the alignment, and the ELAN file its transcript."""
    textgrids, elan_files = defaultdict(list), defaultdict(list)
    for path in [top] if top.is_file() else files_under(top):
        if path.suffix.lower() == ".textgrid":
            textgrids[path.stem].append(path)
        elif path.suffix.lower() == ".eaf":
            elan_files[path.stem].append(path)
    if not textgrids and not elan_files:
        remedy = "Give a .TextGrid or .eaf file, or a folder of them."
        raise InputError("there are no alignments here", top, remedy=remedy)
    return elan_files | textgrids
