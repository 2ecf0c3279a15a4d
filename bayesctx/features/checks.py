"""What stored feature settings and transforms must hold."""

from typing import Any

from bayesctx.features.front_end import FBANK
from bayesctx.formats.bundle import Bundle
from bayesctx.formats.schema import Integers, Reals, check_arrays, check_json, expect

# The settings that any front end may have, each with its type and its range.
_SETTINGS = {
    "dim": (int, 1, 1 << 16),
    "rate": (int, 1, 1_000_000),
    "shift_ms": (float, 0.1, 10_000),
    "frames_per_vector": (int, 1, 1000),
}
_TRANSFORMS_META = {"base": {"kind": str, "dim": int}, "columns": list[int], "reach": int, "ids": list[str] | None}
_TRANSFORMS = {
    "projection": Reals("dim inputs+1", least=-1e6, most=1e6),
    "maps": Reals("maps dim dim+1", least=-1e6, most=1e6),
    "rows": Integers("utterances", below="maps"),
}


def check_feature_settings(settings: dict[str, Any]) -> None:
    """Check those of the common settings that are present."""
    check_json(settings.get("kind", ""), str, "the kind of its features")
    for key, (kind, least, most) in _SETTINGS.items():
        if key in settings:
            check_json(settings[key], kind, f"'{key}'")
            expect(least <= settings[key] <= most, f"'{key}' is out of range")


def check_transforms(bundle: Bundle) -> None:
    """Check a projection, and any speakers' transforms after it."""
    meta = bundle.meta
    check_json(meta, _TRANSFORMS_META)
    check_feature_settings(meta["base"])
    last = "filters" if meta["base"]["kind"] == FBANK else "kept_cepstra"
    statics = meta["base"].get(last, meta["base"]["dim"] - 1)
    check_json(statics, int, f"'{last}'")
    expect(meta["columns"] and all(0 <= at <= statics for at in meta["columns"]), "it splices columns that are none")
    inputs = (2 * meta["reach"] + 1) * len(meta["columns"])
    sizes = check_arrays(bundle.arrays, _TRANSFORMS, inputs=inputs, utterances=len(meta["ids"] or ()))
    expect(sizes["dim"], "it is empty")
