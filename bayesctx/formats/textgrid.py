"""Praat's TextGrid files."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from bayesctx.errors import InputError
from bayesctx.formats.annotation import Annotation, Tier, unused_name
from bayesctx.formats.spans import Span
from bayesctx.formats.text import parse_count, parse_number, quoted, read_text, written_aside

# Praat's long and short forms hold the same strings and numbers; names, [indexes] and !comments are decoration.
_VALUE = re.compile(r'"((?:[^"]|"")*)"|\[[^\]\n]*\]|![^\n]*|(?<![^\s=])([-+.\d][^\s"]*)')
_REMEDY = "Open it in Praat, and save it as a text file."


def read_textgrid(path: Path) -> dict[str, list[Span]]:
    """The labelled intervals of each interval tier, by the tier's name."""
    return {tier.name: tier.labelled for tier in _read(path, may_repeat_names=False).tiers if not tier.is_points}


def read_whole_textgrid(path: Path) -> Annotation:
    """Every tier, with its points or empty intervals too. A repeated name gets a number, as in ``Mary (2)``."""
    return _read(path, may_repeat_names=True)


def _read(path: Path, may_repeat_names: bool) -> Annotation:
    """praatio's reader is not used: it accepts a file that is cut short, and bypasses our reader of encodings."""
    text = read_text(path)
    values = _values(text)

    def take(is_string: bool) -> tuple[int, str]:
        line, string, number = next(values, (text.count("\n") or 1, None, None))
        if (value := string if is_string else number) is None:
            expected = "a quoted string" if is_string else "a number"
            raise InputError(f"this TextGrid is damaged or cut short: {expected} is missing", path, line, _REMEDY)
        return line, value

    def time() -> float:
        line, value = take(False)
        return parse_number(value, "a time", path, line)

    def count() -> int:
        line, value = take(False)
        return parse_count(value, "a count", path, line)

    if not take(True)[1].startswith("ooTextFile") or take(True)[1] != "TextGrid":
        raise InputError("this is not a TextGrid", path, remedy=_REMEDY)
    first, last = time(), time()
    tiers: dict[str, Tier] = {}
    for _ in range(count()):
        (_, kind), (line, name) = take(True), take(True)
        if kind not in ("IntervalTier", "TextTier") or (name in tiers and not may_repeat_names):
            cause = f"the tier {quoted(name)} is of an unknown class, or its name is repeated"
            raise InputError(cause, path, line, "Rename or remove it in Praat.")
        time(), time()
        spans = []
        for _ in range(count()):
            start = time()
            end = time() if kind == "IntervalTier" else start
            line, label = take(True)
            if end < start:
                raise InputError("this interval ends before it starts", path, line, _REMEDY)
            spans.append(Span(label, start, end))
        name = unused_name(name, tiers)
        tiers[name] = Tier(name, sorted(spans, key=lambda span: span.start), is_points=kind == "TextTier")
    if extra := next(values, None):
        raise InputError("there are more intervals or tiers than this TextGrid claims", path, extra[0], _REMEDY)
    return Annotation(path, list(tiers.values()), first, last)


def write_textgrid(path: Path, tiers: Mapping[str, Iterable[Span]], duration: float) -> None:
    """Write tiers that run without gaps from 0 to `duration` seconds; spans are cut at that end."""
    write_whole_textgrid(path, [Tier(name, fitted(spans, duration)) for name, spans in tiers.items()], 0.0, duration)


def fitted(spans: Iterable[Span], duration: float) -> list[Span]:
    """An aligner's spans in order, cut so that none overlaps another or passes `duration`."""
    kept, reached = [], 0.0
    for span in sorted(spans, key=lambda span: span.start):
        # Rounded, or 0.1 + 0.2 and 0.3 would leave a sliver between two spans.
        start, end = max(round(float(span.start), 6), reached), round(float(span.end), 6)
        end = duration if end > duration - 1e-6 else end
        if start < end:
            kept.append(Span(span.text, start, end))
            reached = end
    return kept


def write_whole_textgrid(path: Path, tiers: Sequence[Tier], start: float, end: float) -> None:
    """Write tiers as they are, in Praat's long form. A tier's intervals must have a length, and must not overlap."""
    from praatio import textgrid  # readers should not wait for it

    start, end = float(start), float(end)  # praatio writes a number's repr, which for numpy's is no number
    grid = textgrid.Textgrid(start, end)
    for tier in tiers:
        if tier.is_points:
            points = [(float(span.start), span.text) for span in tier.spans]
            grid.addTier(textgrid.PointTier(tier.name, points, start, end))
        else:
            intervals = [(float(span.start), float(span.end), span.text) for span in tier.spans]
            grid.addTier(textgrid.IntervalTier(tier.name, intervals, start, end))
    with written_aside(path) as aside:
        grid.save(str(aside), "long_textgrid", includeBlankSpaces=True)


def _values(text: str) -> Iterator[tuple[int, str | None, str | None]]:
    """(line, string, number) with one of the two set."""
    line, at = 1, 0
    for found in _VALUE.finditer(text):
        line, at = line + text.count("\n", at, found.start()), found.start()
        if found.lastindex:
            yield line, found[1] and found[1].replace('""', '"'), found[2]
