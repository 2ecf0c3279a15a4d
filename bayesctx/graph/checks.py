"""What a stored decoding graph must hold, so that the search stays inside its arrays and every frame ends."""

import numpy as np

from bayesctx.formats.bundle import Bundle
from bayesctx.formats.schema import Array, Integers, Offsets, Reals, check_arrays, check_json, expect
from bayesctx.graph.graph import COST, END_ARC, FINAL, FIRST_ARC, FIRST_FREE, LEVEL, NO_UNIT, TARGET, TICKS, UNIT
from bayesctx.graph.phone_graph import NO_LABEL
from bayesctx.kernels import kernel
from bayesctx.lang.phones import PLACES
from bayesctx.model.checks import check_paths
from bayesctx.model.interfaces import NO_STATE

_LEAST_COST = -10_000 * TICKS  # Times the largest weight of a language model, this still fits in 32 bits.
_VOCABULARY = {
    "word_prons": Offsets("words+1", into="pronunciations"),
    "pron_offsets": Offsets("pronunciations+1", into="length", shortest=1),
    "pron_phones": Integers("length"),
    "pron_word": Integers("pronunciations", below="words"),
    "cost_before_pause": Reals("pronunciations", least=-1000, most=np.inf),
    "cost_before_speech": Reals("pronunciations", least=-1000, most=np.inf),
}
_GRAPH = {
    "states": Array("states 4", "int32"),
    "arcs": Array("arcs 3", "int32"),
    "labels": Integers("arcs", "int32", least=NO_LABEL, below="pronunciations"),
    "unit_phones": Integers("units", "int16"),
    "unit_paths": Integers("units positions", "int32", least=NO_STATE),
}
_FAULTS = (
    "",
    "a state's arcs are not among the arcs",
    "an arc leads to no state, or has an impossible cost",
    "an arc has no unit",
    "arcs that take no time may form a cycle",
)
_SOUND, _BAD_STATE, _BAD_ARC, _BAD_UNIT, _BAD_LEVEL = range(len(_FAULTS))


def check_graph(bundle: Bundle) -> None:
    """Check all that does not depend on the acoustic model or the language model."""
    check_json(bundle.meta, {"word_penalty": float, "tying": str})
    expect(abs(bundle.meta["word_penalty"]) <= 100, "its word penalty is out of range")
    check_arrays(bundle.outside("graph", "vocabulary"), {})
    graph = bundle.under("graph")
    sizes = check_arrays(graph, _GRAPH, **check_arrays(bundle.under("vocabulary"), _VOCABULARY))
    expect(sizes["states"] > FINAL and sizes["units"] and sizes["pronunciations"], "it is empty")
    check_paths(graph["unit_paths"])
    fault = _find_fault(graph["states"], graph["arcs"], sizes["units"], int(graph["unit_phones"].max()) // PLACES + 1)
    expect(fault == _SOUND, _FAULTS[fault])


@kernel
def _find_fault(states: np.ndarray, arcs: np.ndarray, unit_count: int, phone_count: int) -> int:
    """One pass over the states and their arcs. Gives an index into `_FAULTS`."""
    arcs_left = len(arcs)
    for state in range(len(states)):
        first, free, end = states[state, FIRST_ARC], states[state, FIRST_FREE], states[state, END_ARC]
        arcs_left -= end - first
        if not (0 <= first <= free <= end <= len(arcs) and arcs_left >= 0 and 0 <= states[state, LEVEL] < len(states)):
            return _BAD_STATE
        for arc in range(first, end):
            unit, target = arcs[arc, UNIT], arcs[arc, TARGET]
            if not 0 <= target < len(states) or arcs[arc, COST] < _LEAST_COST:
                return _BAD_ARC
            if not (0 <= unit < unit_count if arc < free else NO_UNIT - phone_count <= unit <= NO_UNIT):
                return _BAD_UNIT
            if arc >= free and states[target, LEVEL] <= states[state, LEVEL]:
                return _BAD_LEVEL
    return _SOUND
