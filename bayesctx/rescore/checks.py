"""What stored scores and rescoring settings must hold."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesctx.formats.bundle import Bundle
from bayesctx.formats.ragged import offsets_of
from bayesctx.formats.schema import Integers, Reals, check_json, check_records, expect
from bayesctx.lattice.checks import LATTICE, check_lattices, check_weights
from bayesctx.model.context import CENTRE, HIDDEN, WIDTH
from bayesctx.rescore.expand import SegmentOptions

_SCORES = {
    "own": Reals("segments", least=-1e20, most=1e20),
    "shared": Reals("frames", least=-1e20, most=1e20),
    "seen": Integers("segments"),
}
_SEGMENTS = {
    **LATTICE,
    **_SCORES,
    "windows": Integers(f"segments {WIDTH}", least=HIDDEN),
    "starts": Integers("segments"),
    "ends": Integers("segments"),
    "segment": Integers("phones"),
    "durations": Integers("segments positions"),
}


def check_score_index(bundle: Bundle) -> None:
    """The baseline's index also names the lists, and says how they were pruned."""
    check_json(bundle.meta, {"model": str})
    if bundle.meta.keys() != {"model"}:
        check_json(bundle.meta, {"lists": str, "pruning": SegmentOptions | None})


def check_segments(bundle: Bundle) -> None:
    """Check expanded lattices, their segments and the baseline's scores."""
    check_json(bundle.meta, {"checksum": int})
    check_lattices(bundle, _SEGMENTS)
    if not bundle.meta["ids"]:
        return
    lengths, rows = bundle["ends"] - bundle["starts"], bundle["starts_at"]
    fills = np.array_equal(np.einsum("ij->i", bundle["durations"]), lengths) and lengths.min(initial=1) > 0
    expect(
        fills and np.array_equal(offsets_of(lengths)[rows], bundle["shared_at"]), "its frames do not fit its segments"
    )
    counts = np.repeat(np.diff(rows), np.diff(bundle["segment_at"]))
    expect(np.all(bundle["segment"] < counts), "a phone has no segment")
    expect(bundle["windows"][:, CENTRE].min(initial=0) >= 0, "a segment has no phone")
    last_frames = np.repeat(bundle["node_frame"][bundle["node_frame_at"][1:] - 1], np.diff(rows))
    expect(np.all(bundle["ends"] <= last_frames), "a segment ends after its lattice")


def check_component_scores(bundle: Bundle) -> None:
    """Check one component's scores by themselves."""
    check_json(bundle.meta, {"checksum": int})
    check_records(bundle.arrays, _SCORES, max(np.size(bundle.arrays.get("own_at", 0)) - 1, 0))


def belong_together(scores: Bundle, segments: Bundle) -> bool:
    """Whether a component's scores are of these segments."""
    names = [f"{name}_at" for name in _SCORES]
    rows = (np.array_equal(scores.arrays.get(name, ()), segments.arrays.get(name, ())) for name in names)
    return scores.meta["checksum"] == segments.meta["checksum"] and all(rows)


def check_settings(stored: Mapping[str, Any], settings: type) -> None:
    """Check the content of a settings file against the dataclass `settings`, and the ranges that rescoring needs."""
    check_json({key: value for key, value in stored.items() if key in settings.__annotations__}, settings)
    candidates = stored["candidates"]
    check_weights(candidates["first_pass"])
    expect(stored["posterior_scale"] <= 1e6 * stored["weights"]["lm_weight"], "'posterior_scale' is out of range")
    expect(candidates["nbest"] <= 100_000, "'nbest' is out of range")
    for each in filter(None, (stored, stored.get("sentences"))):
        check_weights(each["weights"])
        combination = each["combination"] or {"exponents": {"": 0}, "floor": 0}
        sizes = [abs(value) for value in (*combination["exponents"].values(), combination["floor"])]
        expect(combination["exponents"] and max(sizes) <= 1e6, "its exponents or its floor are out of range")
