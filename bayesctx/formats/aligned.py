"""An aligner's results for people: one TextGrid or ELAN file for each recording, and one table of everything."""

import bisect
import csv
import io
import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from bayesctx.errors import InputError
from bayesctx.formats.annotation import Annotation, Tier, lane_numbers, unused_name
from bayesctx.formats.eaf_writer import write_eaf
from bayesctx.formats.spans import Span
from bayesctx.formats.text import write_lines
from bayesctx.formats.textgrid import fitted, write_whole_textgrid

log = logging.getLogger(__name__)

CSV_COLUMNS = "recording speaker utterance tier label start end duration confidence word word_index phone_index".split()
_UNNAMED_SPEAKER = "unknown"
_INSTANT = 0.001  # seconds given to an annotation without a length, which Praat and ELAN cannot hold


@dataclass(frozen=True)
class AlignedTurn:
    """One utterance's words and phones, in order, and in seconds of its whole recording."""

    utterance: str
    speaker: str
    words: Sequence[Span]
    phones: Sequence[Span]

    def shifted(self, seconds: float) -> AlignedTurn:
        """Move times that count from the utterance's start onto the recording's time line."""
        words, phones = (
            [replace(span, start=round(span.start + seconds, 6), end=round(span.end + seconds, 6)) for span in spans]
            for spans in (self.words, self.phones)
        )
        return replace(self, words=words, phones=phones)


def write_aligned(
    path: Path,
    turns: Sequence[AlignedTurn],
    duration: float,
    original: Annotation | None = None,
    audio: Path | None = None,
    *,
    home: Path | None = None,
) -> None:
    """Write one recording's `aligned_tiers` after the `original` ones, as ELAN's format if `path` ends in ``.eaf``.

    An original tier that has one of the new names is kept as ``original NAME``. `home` is as for `write_eaf`.
    """
    if original and path.exists() and path.samefile(original.path):
        raise InputError("the alignment would replace its transcript", path, remedy="Choose another output folder.")
    new, old = aligned_tiers(turns, duration), original.tiers if original else []
    new_names = {tier.name for tier in new}
    taken = new_names | {tier.name for tier in old}
    renamed = {tier.name: unused_name(f"original {tier.name}", taken) for tier in old if tier.name in new_names}
    for before, after in renamed.items():
        log.warning("%s: the transcript's tier '%s' is kept as '%s'", path.name, before, after)
    is_eaf = path.suffix.lower() == ".eaf"
    if is_eaf and original and ".eaf" in (suffix.lower() for suffix in original.path.suffixes[-2:]):
        write_eaf(path, new, audio=audio, base=original.path, renamed=renamed, home=home)
        return
    old = [replace(tier, name=renamed.get(tier.name, tier.name)) for tier in old]
    tiers = [*_without_overlaps(old, taken | set(renamed.values())), *new]
    if is_eaf:
        write_eaf(path, tiers, audio=audio, home=home)
    else:
        times = [time for tier in tiers for span in tier.spans for time in (span.start, span.end)]
        times += [0.0, duration, *((original.start, original.end) if original else ())]
        write_whole_textgrid(path, tiers, min(times), max(times))


def aligned_tiers(turns: Sequence[AlignedTurn], duration: float) -> list[Tier]:
    """``words`` and ``phones``, or with several speakers ``SPEAKER - words`` and ``SPEAKER - phones`` for each.

    A tier cannot hold overlaps, so a turn that overlaps the same speaker's last one goes to ``SPEAKER (2) - words``.
    """
    speakers = list(dict.fromkeys(turn.speaker for turn in turns)) or [""]
    groups: dict[str, tuple[str, list[AlignedTurn]]] = {}
    for speaker in speakers:
        own = [turn for turn in turns if turn.speaker == speaker and turn.words]
        own.sort(key=lambda turn: turn.words[0].start)
        lanes = lane_numbers((turn.words[0].start, turn.words[-1].end) for turn in own)
        for lane in range(max(lanes, default=0) + 1):
            members = [turn for turn, number in zip(own, lanes, strict=True) if number == lane]
            groups[unused_name(speaker or _UNNAMED_SPEAKER, groups)] = speaker, members
    tiers: list[Tier] = []
    for name, (speaker, members) in groups.items():
        prefix = f"{name} - " if len(speakers) > 1 or tiers else ""
        words, phones = (span for turn in members for span in turn.words), (s for turn in members for s in turn.phones)
        tiers.append(Tier(f"{prefix}words", fitted(words, duration), speaker))
        tiers.append(Tier(f"{prefix}phones", fitted(phones, duration), speaker))
    return tiers


def _without_overlaps(tiers: Sequence[Tier], taken: set[str]) -> Iterator[Tier]:
    """Each tier, followed by ``NAME (2)`` and so on if its spans overlap, as subtitles may."""
    for tier in tiers:
        if tier.is_points or not tier.spans:
            yield tier
            continue
        spans = [span for span in tier.spans if span.start < span.end or span.text.strip()]
        spans = [span if span.start < span.end else replace(span, end=span.start + _INSTANT) for span in spans]
        lanes = lane_numbers((span.start, span.end) for span in spans)
        for lane in range(max(lanes, default=0) + 1):
            name = unused_name(tier.name, taken) if lane else tier.name
            taken.add(name)
            kept = [span for span, number in zip(spans, lanes, strict=True) if number == lane]
            for index in range(len(kept) - 1):  # neighbours may still overlap by a rounding error
                kept[index] = replace(kept[index], end=min(kept[index].end, kept[index + 1].start))
            yield replace(tier, name=name, spans=kept)


def write_alignment_csv(path: Path, recordings: Mapping[str, Sequence[AlignedTurn]]) -> None:
    """One table with `CSV_COLUMNS`, for R's ``read.csv``: each word's row, then a row for each of its phones.

    `tier` is ``word`` or ``phone``. Words are numbered from 1 in their utterance, and phones in their word.
    """
    rows = (
        [recording, turn.speaker, turn.utterance, *cells]
        for recording in sorted(recordings)
        for turn in sorted(recordings[recording], key=lambda turn: turn.words[0].start if turn.words else 0.0)
        for cells in _csv_cells(turn)
    )
    write_lines(path, _csv_lines(CSV_COLUMNS, rows))


def _csv_lines(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Iterator[str]:
    yield ",".join(header)
    for row in rows:
        csv.writer(line := io.StringIO()).writerow(row)
        yield line.getvalue().removesuffix("\r\n")


def _csv_cells(turn: AlignedTurn) -> Iterator[Sequence[object]]:
    def timed(span: Span) -> list[str]:
        confidence = "" if span.confidence is None else f"{span.confidence:.3f}"
        return [span.text, f"{span.start:.4f}", f"{span.end:.4f}", f"{span.end - span.start:.4f}", confidence]

    middles, done = [(phone.start + phone.end) / 2 for phone in turn.phones], 0
    for word_index, word in enumerate(turn.words, 1):
        first, last = (max(done, bisect.bisect_left(middles, time)) for time in (word.start, word.end))
        yield from (["phone", *timed(phone), "", "", ""] for phone in turn.phones[done:first])  # those of no word
        yield ["word", *timed(word), word.text, word_index, ""]
        for phone_index, phone in enumerate(turn.phones[first:last], 1):
            yield ["phone", *timed(phone), word.text, word_index, phone_index]
        done = last
    yield from (["phone", *timed(phone), "", "", ""] for phone in turn.phones[done:])
