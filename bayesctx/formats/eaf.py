"""Reading ELAN's ``.eaf`` files.

An annotation either lies between two time slots, or refers to an annotation of its parent tier and shares that one's
time with its siblings. A slot need not have a time. Such boundaries are spread evenly, as ELAN draws them.

The XML is parsed here, not by pympi: that way entities are refused, errors have line numbers, and a file that is
written again keeps the elements that we do not know.
"""

import itertools
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from bayesctx.errors import InputError
from bayesctx.formats.annotation import Annotation, Tier
from bayesctx.formats.spans import Span
from bayesctx.formats.text import parse_number, quoted, read_bytes, read_text

_REMEDY = "Open it in ELAN, and save it again."


@dataclass(frozen=True)
class EafDocument:
    """A file's XML, and the line on which each element starts."""

    path: Path
    root: Element
    lines: dict[Element, int]

    @classmethod
    def read(cls, path: Path) -> EafDocument:
        try:
            document = cls._parse(path, read_bytes(path))
        except expat.ExpatError, ValueError, LookupError:  # an editor may have changed the declared encoding
            try:
                document = cls._parse(path, read_text(path).lstrip())
            except expat.ExpatError as error:
                cause = f"this ELAN file is damaged or cut short ({expat.ErrorString(error.code)})"
                raise InputError(cause, path, error.lineno, _REMEDY) from None
        header = document.root.find("HEADER")
        if document.root.tag != "ANNOTATION_DOCUMENT" or header is None or document.root.find("TIME_ORDER") is None:
            raise InputError("this is not an ELAN file", path, remedy=_REMEDY)
        if header.get("TIME_UNITS", "milliseconds") != "milliseconds":
            raise document.error(header, "the times are not in milliseconds")
        return document

    @classmethod
    def _parse(cls, path: Path, content: bytes | str) -> EafDocument:
        parser, builder, lines = expat.ParserCreate(), TreeBuilder(insert_comments=True), {}

        def start(name: str, attributes: dict[str, str]) -> None:
            lines[builder.start(name, attributes)] = parser.CurrentLineNumber

        def refuse_doctype(*_: object) -> None:
            cause = "this file has a DOCTYPE, whose XML entities could read other files or fill the memory"
            raise InputError(cause, path, parser.CurrentLineNumber, "Remove it; ELAN writes none.")

        parser.StartElementHandler, parser.EndElementHandler = start, builder.end
        parser.CharacterDataHandler, parser.CommentHandler = builder.data, builder.comment
        parser.StartDoctypeDeclHandler = refuse_doctype
        parser.Parse(content, True)
        return cls(path, builder.close(), lines)

    def error(self, element: Element, cause: str) -> InputError:
        return InputError(cause, self.path, self.lines[element], _REMEDY)

    def milliseconds(self, element: Element, attribute: str) -> float | None:
        value = element.get(attribute)
        return None if value is None else parse_number(value, attribute, self.path, self.lines[element])

    def time_origin(self, audio: Path | None) -> float:
        """The millisecond of the audio at which the file's time line starts, as set by synchronising media in ELAN."""

        def rank(media: Element) -> tuple[bool, bool, bool]:
            name, wanted = Path(_media_name(media)), Path(_composed(audio.name) if audio else "")
            return name != wanted, name.stem != wanted.stem, not media.get("MIME_TYPE", "").startswith("audio")

        media = min(self.root.iter("MEDIA_DESCRIPTOR"), key=rank, default=None)
        return 0.0 if media is None else self.milliseconds(media, "TIME_ORIGIN") or 0.0


def read_eaf(path: Path, audio: Path | None = None) -> Annotation:
    """Every tier, dependent ones too. `audio` says which of several linked recordings the times are wanted for."""
    document = EafDocument.read(path)
    times, origin = _Times(document), document.time_origin(audio)
    coded = {
        kind.get("LINGUISTIC_TYPE_ID")
        for kind in document.root.iter("LINGUISTIC_TYPE")
        if kind.get("CONTROLLED_VOCABULARY_REF")
    }
    tiers: dict[Element, Tier] = {}
    for element in _parents_first(document):
        annotations = element.findall("ANNOTATION/ALIGNABLE_ANNOTATION") + element.findall("ANNOTATION/REF_ANNOTATION")
        bounds = times.place(annotations)
        spans = [
            Span(_composed(each.findtext("ANNOTATION_VALUE", "")), (start + origin) / 1000, (end + origin) / 1000)
            for each, (start, end) in zip(annotations, bounds, strict=True)
        ]
        kind = element.get("LINGUISTIC_TYPE_REF", "")
        tiers[element] = Tier(
            _composed(element.get("TIER_ID", "")),
            sorted(spans, key=lambda span: span.start),
            speaker=_composed(element.get("PARTICIPANT", "")).strip() or None,
            parent=_composed(element.get("PARENT_REF", "")) or None,
            kind=kind,
            is_coded=kind in coded,
            interpolated=frozenset((end + origin) / 1000 for _, end in bounds if isinstance(end, _Interpolated)),
        )
    media = tuple(_media_name(each) for each in document.root.iter("MEDIA_DESCRIPTOR"))
    return Annotation(path, [tiers[element] for element in document.root.findall("TIER")], media=media)


class _Interpolated(float):
    """A time that the file does not give. It stays marked as it is handed down to dependent tiers."""


class _Times:
    """The milliseconds of the slots, and of the annotations that have been placed so far."""

    def __init__(self, document: EafDocument) -> None:
        self._document = document
        self._slots = {
            slot.get("TIME_SLOT_ID"): document.milliseconds(slot, "TIME_VALUE")
            for slot in document.root.iter("TIME_SLOT")
        }
        self._last = max(filter(None, self._slots.values()), default=0.0)
        self._bounds: dict[str | None, tuple[float, float]] = {}

    def place(self, annotations: Sequence[Element]) -> list[tuple[float, float]]:
        """The start and end of each annotation of one tier, whose parent has been placed."""
        self._place_between_slots([each for each in annotations if each.tag == "ALIGNABLE_ANNOTATION"])
        siblings = defaultdict(list)
        for each in annotations:
            if each.tag == "REF_ANNOTATION":
                siblings[each.get("ANNOTATION_REF")].append(each)
        for parent, children in siblings.items():
            if parent not in self._bounds:
                raise self._document.error(children[0], "this annotation's parent does not exist")
            self._spread(_in_chain_order(children), *self._bounds[parent])
        return [self._bounds[each.get("ANNOTATION_ID")] for each in annotations]

    def _place_between_slots(self, annotations: Sequence[Element]) -> None:
        runs: list[list[Element]] = []  # neighbours with no known time between them
        for each in annotations:
            if runs and self._time(runs[-1][-1], 2) is None and self._time(each, 1) is None:
                runs[-1].append(each)
            else:
                runs.append([each])
        reached = 0.0
        for run, following in itertools.zip_longest(runs, runs[1:]):
            # An outer edge without a time takes all the room that there is, so that no speech is cut off.
            start, end = self._time(run[0], 1), self._time(run[-1], 2)
            start = reached if start is None else start
            if end is None:
                end = max(start, (self._time(following[0], 1) or 0.0) if following else self._last)
            if end < start:
                raise self._document.error(run[0], "this annotation ends before it starts")
            self._spread(run, start, end)
            for each in run:
                first, last = self._bounds[each.get("ANNOTATION_ID")]
                self._slots.update({each.get("TIME_SLOT_REF1"): first, each.get("TIME_SLOT_REF2"): last})
            reached = end

    def _time(self, annotation: Element, side: int) -> float | None:
        slot = annotation.get(f"TIME_SLOT_REF{side}", "")
        if slot not in self._slots:
            raise self._document.error(annotation, f"the time slot {quoted(slot)} does not exist")
        return self._slots[slot]

    def _spread(self, annotations: Sequence[Element], start: float, end: float) -> None:
        count = len(annotations)
        inner = [_Interpolated(start + (end - start) * index / count) for index in range(1, count)]
        for each, bounds in zip(annotations, itertools.pairwise([start, *inner, end]), strict=True):
            if self._bounds.setdefault(each.get("ANNOTATION_ID"), bounds) is not bounds:
                raise self._document.error(each, "this annotation has the same id as another")


def _in_chain_order(siblings: list[Element]) -> list[Element]:
    """Each sibling names the one before it. If those links are broken, the file's own order serves."""
    after = {each.get("PREVIOUS_ANNOTATION"): each for each in siblings}
    chain: list[Element] = []
    while (following := after.pop(chain[-1].get("ANNOTATION_ID") if chain else None, None)) is not None:
        chain.append(following)
    return chain if len(chain) == len(siblings) else siblings


def _parents_first(document: EafDocument) -> list[Element]:
    children, names = defaultdict(list), set()
    for tier in document.root.findall("TIER"):
        if (name := _composed(tier.get("TIER_ID", ""))) in names:
            raise document.error(tier, f"two tiers are named {quoted(name)}")
        names.add(name)
        children[tier.get("PARENT_REF") or None].append(tier)
    ordered = children.pop(None, [])
    for tier in ordered:
        ordered.extend(children.pop(tier.get("TIER_ID"), []))
    if children:
        raise document.error(children.popitem()[1][0], "this tier's parent does not exist, or depends on it")
    return ordered


def _media_name(media: Element) -> str:
    url = media.get("RELATIVE_MEDIA_URL") or media.get("MEDIA_URL", "")
    return _composed(unquote(url).replace("\\", "/").rpartition("/")[2])


def _composed(text: str) -> str:
    return unicodedata.normalize("NFC", text)
