"""What stored lattices must hold: every node lies on a path from the first to the last, and time runs forward."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesctx.formats.bundle import Bundle
from bayesctx.formats.ragged import unstack_record
from bayesctx.formats.schema import Array, Integers, Reals, check_json, check_records, expect
from bayesctx.kernels import kernel
from bayesctx.lang.checks import check_phone_set
from bayesctx.lattice.lattice import NO_WORD, Weights

LATTICE = {
    "node_frame": Integers("nodes"),
    "source": Integers("arcs"),
    "target": Integers("arcs"),
    "word": Integers("arcs", least=NO_WORD),
    "acoustic": Reals("arcs"),
    "lm": Reals("arcs"),
    "lexical": Reals("arcs"),
    "span": Integers("arcs"),
    "span_offsets": Integers("span_bounds"),
    "phones": Integers("phones"),
    "phone_ends": Integers("phones"),
}
_INDEX = {"words": list[str], "phones": list[str], "weights": Weights, "part_ids": list[list[str]], "is_nbest": bool}
_SHAPE_FIELDS = ("node_frame", "source", "target", "span", "span_offsets", "phone_ends")


def check_index(bundle: Bundle) -> None:
    """Check what the lattices of a folder share."""
    check_json(bundle.meta, _INDEX)
    check_phone_set(bundle.meta["phones"])
    check_weights(bundle.meta["weights"])


def check_weights(weights: Mapping[str, Any]) -> None:
    """Check the fields of `Weights`."""
    expect(0 <= weights["lm_weight"] <= 1e6 and abs(weights["word_penalty"]) <= 1e6, "its weights are out of range")


def check_lattices(bundle: Bundle, schema: Mapping[str, Array] = LATTICE) -> None:
    """Check one part of an archive. `schema` may add fields to those of a lattice."""
    check_json(bundle.meta, {"ids": list[str]})
    check_records(bundle.arrays, schema, len(bundle.meta["ids"]))
    shapes = {name: array for name, array in bundle.arrays.items() if name.removesuffix("_at") in _SHAPE_FIELDS}
    for index, key in enumerate(bundle.meta["ids"]):
        record = unstack_record(shapes, index)
        expect(_is_sound(*(record[name] for name in _SHAPE_FIELDS)), f"the arcs of {key!r} do not form a lattice")


@kernel
def _is_sound(
    node_frame: np.ndarray, source: np.ndarray, target: np.ndarray, span: np.ndarray, span_offsets: np.ndarray,
    phone_ends: np.ndarray,
) -> bool:  # fmt: skip
    """No value is negative, and the arrays of the arcs have one length."""
    if not len(source) or not len(span_offsets) or span_offsets[0] != 0 or span_offsets[-1] != len(phone_ends):
        return False
    for row in range(len(span_offsets) - 1):
        if not span_offsets[row] <= span_offsets[row + 1] <= len(phone_ends):
            return False
        for phone in range(span_offsets[row] + 1, span_offsets[row + 1]):
            if phone_ends[phone] <= phone_ends[phone - 1]:
                return False
    is_reached, previous = np.zeros(len(node_frame), np.bool_), -1
    for arc in range(len(source)):
        start, end = source[arc], target[arc]
        # The sources are sorted and skip no node, so every node but the last has a way on.
        if not (previous <= start <= previous + 1 and start < end < len(node_frame)):
            return False
        if (start and not is_reached[start]) or node_frame[end] < node_frame[start]:
            return False
        if span[arc] >= len(span_offsets) - 1:
            return False
        first, last = span_offsets[span[arc]], span_offsets[span[arc] + 1]
        if first < last and not (node_frame[start] < phone_ends[first] and phone_ends[last - 1] <= node_frame[end]):
            return False
        is_reached[end], previous = True, start
    return previous == len(node_frame) - 2
