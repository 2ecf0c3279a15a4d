"""Small ELAN files, written out as text so that the reader is not tested with our own writer."""


def eaf(path, slots, tiers, header=""):
    """`slots` are milliseconds or None. `tiers` maps a TIER's attributes to (slot, slot, text) or (parent id, text).

    Annotations get the ids a1, a2, ... in order.
    """
    lines = ['<?xml version="1.0" encoding="UTF-8"?>']
    lines += ['<ANNOTATION_DOCUMENT AUTHOR="" DATE="2020-01-01T00:00:00Z" VERSION="3.0">']
    lines += [f"<HEADER>{header}</HEADER>", "<TIME_ORDER>"]
    for index, time in enumerate(slots):
        lines += [f'<TIME_SLOT TIME_SLOT_ID="ts{index}"' + ("/>" if time is None else f' TIME_VALUE="{time}"/>')]
    lines += ["</TIME_ORDER>"]
    count = 0
    for attributes, annotations in tiers.items():
        lines += [f'<TIER LINGUISTIC_TYPE_REF="lt" {attributes}>']
        for *place, text in annotations:
            count += 1
            name, links = "REF_ANNOTATION", f'ANNOTATION_REF="{place[0]}"'
            if len(place) == 2:
                name, links = "ALIGNABLE_ANNOTATION", 'TIME_SLOT_REF1="ts{}" TIME_SLOT_REF2="ts{}"'.format(*place)
            value = f"<ANNOTATION_VALUE>{text}</ANNOTATION_VALUE>"
            lines += [f'<ANNOTATION><{name} ANNOTATION_ID="a{count}" {links}>{value}</{name}></ANNOTATION>']
        lines += ["</TIER>"]
    path.write_text(
        "\n".join([*lines, '<LINGUISTIC_TYPE LINGUISTIC_TYPE_ID="lt"/>', "</ANNOTATION_DOCUMENT>"]), "utf-8"
    )
    return path


def conversation(path, header=""):
    """Two speakers who overlap, with a translation of each kind."""
    tiers = {
        'TIER_ID="A" PARTICIPANT="Ana María"': [(0, 2, "¿Qué tal?"), (4, 5, " ")],
        'TIER_ID="Bo"': [(1, 3, "bien &amp;\n tú")],
        'TIER_ID="English" PARENT_REF="A"': [("a1", "How are you?")],
        'TIER_ID="Bo-FreeTranslation"': [(1, 3, "fine")],
    }
    return eaf(path, [500, 1500, 2000, 3000, 3500, 4000], tiers, header)
