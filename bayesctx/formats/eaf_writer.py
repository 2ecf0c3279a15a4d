"""Writing ELAN's ``.eaf`` files: a new one, or a copy of an existing one with more tiers."""

import heapq
import itertools
import mimetypes
import os
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import quote, unquote
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from bayesctx.formats.annotation import Tier, unused_name
from bayesctx.formats.eaf import EafDocument
from bayesctx.formats.text import write_lines

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_BEFORE_TIERS = ("TIME_ORDER", "TIER")  # the schema fixes the order of a document's parts


def write_eaf(
    path: Path,
    tiers: Sequence[Tier],
    *,
    audio: Path | None = None,
    base: Path | None = None,
    renamed: Mapping[str, str] | None = None,
    home: Path | None = None,
) -> None:
    """Write `tiers` as independent tiers, whose spans must not overlap. A point becomes a span of one millisecond.

    With `base`, they follow all that this ELAN file holds, and `renamed` gives new names to some of its tiers.
    `audio` is linked unless `base` has media already. Links start from `home`, if the file is to be moved there.
    """
    if base:
        document = EafDocument.read(base)
        root, origin = document.root, document.time_origin(audio)
        _move_links(root, base.parent, home or path.parent)
    else:
        root, origin = _new_document(), 0.0
    for element, attribute in itertools.product(root.findall("TIER"), ("TIER_ID", "PARENT_REF")):
        if name := (renamed or {}).get(unicodedata.normalize("NFC", element.get(attribute, ""))):
            element.set(attribute, name)
    if audio and root.find("HEADER/MEDIA_DESCRIPTOR") is None:
        root.findall("HEADER")[0].insert(0, _media_link(audio, home or path.parent))
    _add_tiers(root, tiers, origin)
    indent(root, "    ")
    write_lines(path, ['<?xml version="1.0" encoding="UTF-8"?>', _NOT_IN_XML.sub("\ufffd", tostring(root, "unicode"))])


def _new_document() -> Element:
    root = Element("ANNOTATION_DOCUMENT", AUTHOR="", FORMAT="3.0", VERSION="3.0")
    root.set("DATE", datetime.now(UTC).isoformat(timespec="seconds"))
    root.set("xmlns:xsi", "http://www.w3.org/2001/XMLSchema-instance")
    root.set("xsi:noNamespaceSchemaLocation", "http://www.mpi.nl/tools/elan/EAFv3.0.xsd")
    header = SubElement(root, "HEADER", MEDIA_FILE="", TIME_UNITS="milliseconds")
    SubElement(header, "PROPERTY", NAME="lastUsedAnnotationId").text = "0"
    SubElement(root, "TIME_ORDER")
    return root


def _media_link(audio: Path, folder: Path) -> Element:
    kind = "audio/x-wav" if audio.suffix.lower() == ".wav" else mimetypes.guess_type(audio.name)[0] or "audio/*"
    url = Path(os.path.abspath(audio)).as_uri()
    return Element("MEDIA_DESCRIPTOR", MEDIA_URL=url, MIME_TYPE=kind, RELATIVE_MEDIA_URL=_relative_url(audio, folder))


def _relative_url(target: Path, folder: Path) -> str:
    url = quote(os.fsencode(os.path.relpath(target, folder)))
    return url if url.startswith("../") else f"./{url}"


def _move_links(root: Element, old_folder: Path, new_folder: Path) -> None:
    """Keep relative links working from the copy's folder, so that ELAN still finds the media."""
    for link, attribute in itertools.product(root.findall("HEADER/*"), ("RELATIVE_MEDIA_URL", "RELATIVE_LINK_URL")):
        if os.path.isfile(target := old_folder / unquote(link.get(attribute, ""))):
            link.set(attribute, _relative_url(target, new_folder))


def _add_tiers(root: Element, tiers: Sequence[Tier], origin: float) -> None:
    counter = root.find("HEADER/PROPERTY[@NAME='lastUsedAnnotationId']")  # ELAN numbers new annotations from here
    annotation_ids = _new_ids("a", [each.get("ANNOTATION_ID", "") for each in root.findall("TIER/ANNOTATION/*")])
    slot_ids = _new_ids("ts", [each.get("TIME_SLOT_ID", "") for each in root.iter("TIME_SLOT")])
    kind = unused_name("aligned", {each.get("LINGUISTIC_TYPE_ID", "") for each in root.iter("LINGUISTIC_TYPE")})
    slots: list[tuple[float, Element]] = []

    def slot(milliseconds: int) -> str:
        slots.append((milliseconds, Element("TIME_SLOT", TIME_SLOT_ID=next(slot_ids), TIME_VALUE=str(milliseconds))))
        return slots[-1][1].attrib["TIME_SLOT_ID"]

    elements = []
    for tier in tiers:
        element = Element("TIER", TIER_ID=tier.name, LINGUISTIC_TYPE_REF=kind)
        if tier.speaker:
            element.set("PARTICIPANT", tier.speaker)
        end = 0
        for span in tier.labelled:
            start = max(round(1000 * span.start - origin), end)
            end = max(round(1000 * span.end - origin), start + 1)
            name = next(annotation_ids)
            attributes = {"ANNOTATION_ID": name, "TIME_SLOT_REF1": slot(start), "TIME_SLOT_REF2": slot(end)}
            annotation = SubElement(SubElement(element, "ANNOTATION"), "ALIGNABLE_ANNOTATION", attributes)
            SubElement(annotation, "ANNOTATION_VALUE").text = span.text
            if counter is not None:
                counter.text = name.removeprefix("a")
        elements.append(element)
    elements.append(Element("LINGUISTIC_TYPE", LINGUISTIC_TYPE_ID=kind, TIME_ALIGNABLE="true"))
    place = 1 + max(index for index, element in enumerate(root) if element.tag in _BEFORE_TIERS)
    root[place:place] = elements
    _merge_slots(root.findall("TIME_ORDER")[0], slots)


def _merge_slots(order: Element, new: Sequence[tuple[float, Element]]) -> None:
    """Slots are listed in order of time. An old one without a time stays just after its predecessor."""
    old = zip(itertools.accumulate((float(slot.get("TIME_VALUE", 0)) for slot in order), max), order, strict=True)
    merged = heapq.merge(old, sorted(new, key=lambda pair: pair[0]), key=lambda pair: pair[0])
    order[:] = [slot for _, slot in merged]


def _new_ids(prefix: str, taken: Sequence[str]) -> Iterator[str]:
    numbers = [int(found[1]) for name in taken if (found := re.fullmatch(rf"{prefix}([0-9]{{1,18}})", name))]
    return (f"{prefix}{number}" for number in itertools.count(max(numbers, default=0) + 1))
