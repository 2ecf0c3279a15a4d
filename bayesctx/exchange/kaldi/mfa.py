"""The description of a Montreal Forced Aligner (MFA) model: ``meta.json``, or in older models ``meta.yaml``.

Where it is silent, the values are those that MFA 3 takes for the same model.
"""

import json
from typing import Any

from bayesctx.errors import InputError
from bayesctx.exchange.kaldi.description import Description, lacking, typed, with_settings
from bayesctx.exchange.kaldi.files import ModelFiles
from bayesctx.exchange.kaldi.phones import SUFFIXES, PhoneTable, bare_names, modelled, read_symbols
from bayesctx.features.kaldi import KaldiOptions
from bayesctx.formats.schema import DamageError, check_json, expect
from bayesctx.formats.text import quoted

META_FILES = ("meta.json", "meta.yaml")
_DEFAULTS = KaldiOptions(use_energy=False, high_hz=7800.0, dither=0.0, energy_floor=1.0)
_NAMES = {
    "sample_frequency": "rate",
    "frame_length": "window_ms",
    "frame_shift": "shift_ms",
    "snip_edges": "snip_edges",
    "dither": "dither",
    "preemphasis_coefficient": "pre_emphasis",
    "num_mel_bins": "filters",
    "low_frequency": "low_hz",
    "high_frequency": "high_hz",
    "num_coefficients": "cepstra",
    "cepstral_lifter": "lifter",
    "use_energy": "use_energy",
    "raw_energy": "raw_energy",
    "energy_floor": "energy_floor",
}
_SHORT_PAUSE = "sp"  # a second silence, which the oldest models have and MFA no longer uses
_LONGEST_YAML = 200_000  # bytes; its parser is slow


def describe(files: ModelFiles, name: str, modelled_phones: set[int]) -> Description:
    """Read the file `name`, and ``phones.txt`` if there is one."""
    with files.naming(name):
        meta = _parsed(files.data(name), is_json=name.endswith(".json"))
        features = meta.get("features", {})
        features = {} if features == "mfcc+deltas" else _table(features, "'features'")
        _refuse_other_features(meta, features)
        normalise = "speaker" if typed("uses_cmvn", features.get("uses_cmvn", True), bool) else "none"
        options = with_settings(_DEFAULTS, features | {"normalise": normalise}, _NAMES | {"normalise": "normalise"})
        left, right = (typed(key, features.get(key, 3), int) for key in ("splice_left_context", "splice_right_context"))
        pause = typed("silence_probability", meta.get("silence_probability", 0.5), float)
        silence, noise = meta.get("optional_silence_phone", "sil"), meta.get("oov_phone", "spn")
        check_json([silence, noise], list[str], "a filler's name")
        is_adapted = any(typed(key, features.get(key, False), bool) for key in ("uses_speaker_adaptation", "fmllr"))
    with files.naming("phones.txt" if files.has("phones.txt") else name):
        if files.has("phones.txt"):
            symbols = read_symbols(files.text("phones.txt"))
        else:
            symbols = _implied_symbols(meta, {silence, noise}, len(modelled_phones))
        numbers = modelled(symbols, modelled_phones)
    has_short_pause = name.endswith(".yaml") and _SHORT_PAUSE in bare_names(numbers).values()
    phones = PhoneTable(numbers, silence, noise, (_SHORT_PAUSE,) if has_short_pause else ())
    lda = "lda.mat" if files.has("lda.mat") else None
    is_adapted = is_adapted or files.has("final.alimdl") or meta.get("version") in ("0.9.0", "1.0.0")
    return Description("MFA", phones, options, lda, (left, right), is_adapted, min(max(pause, 0.01), 0.99))


def _parsed(text: bytes, is_json: bool) -> dict[str, Any]:
    """Accents are left as they were written, since the order of the phones depends on them."""
    import yaml

    expect(is_json or len(text) <= _LONGEST_YAML, "it is far too long")
    try:
        # This loader makes only strings, lists and tables, whatever a tag asks for. It leaves a phone "no" as it is.
        return _table(json.loads(text) if is_json else yaml.load(text, yaml.BaseLoader), "its content")
    except ValueError, RecursionError, yaml.YAMLError:
        raise DamageError(f"it is not a table in {'JSON' if is_json else 'YAML'}") from None


def _table(value: Any, name: str) -> dict[str, Any]:
    """Without its empty values."""
    expect(isinstance(value, dict), f"{name} is not a table")
    return {key: each for key, each in value.items() if each not in (None, "null", "~", "")}


def _refuse_other_features(meta: dict[str, Any], features: dict[str, Any]) -> None:
    if (architecture := typed("architecture", meta.get("architecture", "gmm-hmm"), str)) != "gmm-hmm":
        raise InputError(f"this model's architecture is {quoted(architecture)}", remedy="Give a GMM acoustic model.")
    if any(typed(key, features.get(key, False), bool) for key in ("use_pitch", "pitch")):
        raise lacking("pitch features")
    for key in ("type", "feature_type"):
        if (kind := typed(key, features.get(key, "mfcc"), str)) != "mfcc":
            raise lacking(f"Kaldi's {quoted(kind)} features")


def _implied_symbols(meta: dict[str, Any], fillers: set[str], count: int) -> dict[str, int]:
    """MFA numbers its fillers and then its phones, each sorted. Their count shows which variants the model has."""
    phones = meta.get("phones", [])
    phones = list(phones) if isinstance(phones, dict) else phones  # YAML writes a set as a table.
    check_json(phones, list[str], "'phones'")
    speech, suffixes = sorted(set(phones) - fillers), list(SUFFIXES.values())
    for silences in (fillers, fillers | {_SHORT_PAUSE}):
        placed = [name + suffix for name in sorted(silences) for suffix in ("", *suffixes)]
        for names in ([*sorted(silences), *speech], placed + [name + each for name in speech for each in suffixes]):
            if len(names) == count:
                return {name: number for number, name in enumerate(names, 1)}
    cause = f"its {len(speech)} phones do not account for the {count} of final.mdl"
    raise InputError(cause, remedy="Add the model's phones.txt, which a later MFA writes.")
