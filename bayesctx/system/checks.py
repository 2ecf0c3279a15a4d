"""Checks that the files of a finished system belong together. Each file has been checked by itself as it was read."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bayesctx.errors import InputError
from bayesctx.features.checks import check_feature_settings
from bayesctx.features.front_end import EXTERNAL, front_end_of
from bayesctx.formats.schema import HUGE, check_json, expect, naming_damage
from bayesctx.graph.decoding_graph import DecodingGraph, GraphOptions
from bayesctx.graph.phone_graph import Vocabulary
from bayesctx.lang.lang import Lang
from bayesctx.model.acoustic_model import MODEL_FILE
from bayesctx.model.interfaces import ContextualOutputs
from bayesctx.search.decode import DecodeOptions
from bayesctx.train.adaptation.adapt import FIRST_PASS_FILE, AdaptOptions
from bayesctx.train.adaptation.fmllr import FmllrOptions
lazy from bayesctx.system.parts import Parts

_OPTIONS: dict[str, Any] = {
    "graph": GraphOptions,
    "decode": DecodeOptions,
    "adapt": AdaptOptions,
    "fmllr": FmllrOptions,
}
_MOST_UPDATES = 1000
_COPY_AGAIN = "Copy the whole system again."


def check_description(about: Mapping[str, Any], path: Path) -> None:
    """Check the content of ``system.json``."""
    with naming_damage(path, "system settings"):
        check_json(about, {"name": str, "letters": bool, "usual_mean": list[float] | None})
        expect(all(abs(value) < HUGE for value in about["usual_mean"] or ()), "'usual_mean' is out of range")
        for key in _OPTIONS.keys() & about.keys():
            check_json(about[key], _OPTIONS[key], f"'{key}'")
            _OPTIONS[key](**about[key])
            expect(about[key].get("updates", 0) <= _MOST_UPDATES, "'updates' is out of range")
            expect(about[key].get("lattice_beam", 0) <= HUGE, "'lattice_beam' is out of range")


def check_front_end(settings: dict[str, Any], path: Path) -> None:
    """Check that the features which the file `path` asks for, before any trunk, can be made from audio."""
    with naming_damage(path, "model"):
        check_json(settings, {"kind": str, "dim": int})
        check_feature_settings(settings)
        if "projection" in settings:
            check_json(settings, {"adapted": bool})
        if settings["kind"] != EXTERNAL:
            is_plain = front_end_of(settings).settings["dim"] == settings["dim"] and not settings.get("adapted")
            expect(is_plain or "projection" in settings, "its front end does not make the features that it needs")


def check_parts(parts: Parts, folder: Path) -> None:
    """Refuse a model that stands in the wrong place, or that comes from another system."""
    if isinstance(parts.model.outputs, ContextualOutputs):
        raise InputError("this model can only rescore", folder / "model" / MODEL_FILE, remedy=_COPY_AGAIN)
    for name, component in parts.components.items():
        parts.model.check_phones(component.phones, folder / "components" / name / MODEL_FILE)
    if parts.adaptation:
        models, home = parts.adaptation.models, folder / "adaptation"
        for name, model in {FIRST_PASS_FILE: models.first_pass, MODEL_FILE: models.model}.items():
            parts.model.check_phones(model.phones, home / name)
        if graph := parts.adaptation.graph or parts.graph:
            graph.check_model(models.first_pass, home / FIRST_PASS_FILE)
        models.model.check_features(parts.trunk.inputs if parts.trunk else parts.model.features, home / MODEL_FILE)


def check_lexicon(lang: Lang, graph: DecodingGraph | None, folder: Path) -> None:
    """Refuse the lexicon in `folder` unless it has every pronunciation of the graph."""
    if graph and not np.isin(_pronunciation_keys(graph.vocabulary), _pronunciation_keys(lang)).all():
        remedy = f"{_COPY_AGAIN} To change its words, use 'bayesctx update-system'."
        raise InputError("this is not the lexicon of the system's graph", folder / "lang.npz", remedy=remedy)


def _pronunciation_keys(words: Lang | Vocabulary) -> np.ndarray:
    """A 64-bit hash of each pronunciation: its phones are the coefficients of a polynomial."""
    starts, lengths = words.pron_offsets[:-1], np.diff(words.pron_offsets)
    powers = np.cumprod(np.full(lengths.max(), 0x9E3779B97F4A7C15, np.uint64))
    positions = np.arange(len(words.pron_phones)) - np.repeat(starts, lengths)
    return np.add.reduceat(words.pron_phones.astype(np.uint64) * powers[positions], starts)
