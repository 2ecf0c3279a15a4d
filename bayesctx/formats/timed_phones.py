"""Another tool's phone alignments, from CTM, MLF or TextGrid files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import unquote

from bayesctx.errors import InputError
from bayesctx.formats.mlf import MlfLabel, is_mlf, levels_of, name_at, read_mlf
from bayesctx.formats.nbest_text import read_symbols
from bayesctx.formats.spans import Span, read_ctm
from bayesctx.formats.text import quoted
from bayesctx.formats.textgrid import read_textgrid

_PHONE_TIER = re.compile(r"(.*\W)?(phones?|phonemes?|segments?|mau|phn)", re.IGNORECASE)
_WORD_TIER = re.compile(r"(.*\W)?(words?|ort|ort-mau|wrd)", re.IGNORECASE)


@dataclass(frozen=True)
class TimedPhones:
    """One recording's phones in order, and the times at which its words begin, if they are known."""

    phones: Sequence[Span]
    word_starts: Sequence[float] = ()

    def between(self, start: float, end: float) -> TimedPhones:
        """The phones whose middles lie in a stretch, timed from its start."""
        inside = [each for each in self.phones if start <= (each.start + each.end) / 2 < end]
        phones = [Span(each.text, max(each.start - start, 0), min(each.end, end) - start) for each in inside]
        return TimedPhones(phones, [max(time - start, 0) for time in self.word_starts if time < end])


def timed_phone_files(source: Path) -> list[Path]:
    """The file `source`, or the TextGrids in and below that folder."""
    if not source.is_dir():
        return [source]
    if found := sorted(path for path in source.rglob("*") if _is_textgrid(path)):
        return found
    raise InputError("this folder has no TextGrid files", source, remedy="Give such a folder, a CTM file or an MLF.")


def read_timed_phones(source: Path, words: Path | None = None, symbols: Path | None = None) -> dict[str, TimedPhones]:
    """The alignments by id. `words` is a CTM file of words; `symbols` names the phones if they are numbers."""
    if source.is_dir() or _is_textgrid(source):
        found = {}
        for path in timed_phone_files(source):
            if (key := unquote(path.stem)) in found:
                raise InputError(f"a second TextGrid has the name {quoted(key)}", path, remedy="Keep one of them.")
            found[key] = _from_tiers(path)
    elif is_mlf(source):
        found = {key: _from_labels(each[0], key, source) for key, each in read_mlf(source).items()}
    else:
        found = {key: TimedPhones(spans) for key, spans in read_ctm(source).items()}
    if symbols:
        names = {str(number): name for number, name in read_symbols(symbols).items()}
        for key, each in found.items():
            found[key] = replace(each, phones=[replace(one, text=names.get(one.text, one.text)) for one in each.phones])
    for key, spans in (read_ctm(words) if words else {}).items():
        if key in found:
            found[key] = replace(found[key], word_starts=[span.start for span in spans])
    return found


def _is_textgrid(path: Path) -> bool:
    return path.suffix.lower() == ".textgrid" and path.is_file()


def _from_tiers(path: Path) -> TimedPhones:
    tiers = read_textgrid(path)
    words = [name for name in tiers if _WORD_TIER.fullmatch(name)]
    others = [name for name in tiers if name not in words]
    phones = [name for name in others if _PHONE_TIER.fullmatch(name)] or others
    if len(phones) != 1:
        cause = f"of the tiers {quoted(', '.join(tiers))}, {len(phones)} could hold the phones"
        raise InputError(cause, path, remedy="Name exactly one tier 'phones'.")
    return TimedPhones(tiers[phones[0]], [span.start for name in words[:1] for span in tiers[name]])


def _from_labels(labels: Sequence[MlfLabel], key: str, path: Path) -> TimedPhones:
    phone_level, word_level = levels_of(labels)
    phones, word_starts = list[Span](), []
    for label in labels:
        if label.start is None or label.end is None:
            remedy = "Give an alignment, with START END before each phone."
            raise InputError(f"the label {quoted(label.text)} of {quoted(key)} has no times", path, remedy=remedy)
        if name := name_at(label, phone_level):
            phones.append(Span(name, label.start, label.end))
        elif phones:
            phones[-1] = replace(phones[-1], end=label.end)
        if word_level and name_at(label, word_level):
            word_starts.append(label.start)
    return TimedPhones(phones, word_starts)
