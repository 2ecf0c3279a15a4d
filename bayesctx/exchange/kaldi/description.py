"""What a model's files say of it beyond its parameters, in the same form for Kaldi and for MFA."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from bayesctx.errors import InputError
from bayesctx.exchange.kaldi.phones import PhoneTable
from bayesctx.features.kaldi import KaldiOptions
from bayesctx.formats.text import quoted
from bayesctx.lang.lexicon import Entry

_TRUTH = {"true": True, "t": True, "1": True, "": True, "false": False, "f": False, "0": False}


@dataclass(frozen=True)
class Description:
    """How a model's features are made, and how its phones are named."""

    toolkit: str
    phones: PhoneTable
    features: KaldiOptions
    lda: str | None  # the file of the matrix for spliced statics; without one, the features are statics and deltas
    splice: tuple[int, int]  # frames before and after
    is_adapted: bool
    pause_probability: float = 0.5
    entries: Sequence[Entry] = ()


def lacking(feature: str) -> InputError:
    """The refusal of a model that needs something that we cannot compute."""
    return InputError(f"this model needs {feature}, which bayesctx lacks", remedy="Use a model trained on plain MFCCs.")


def typed(name: str, value: Any, kind: type) -> Any:
    """A setting that was written as text or as JSON, as a bool, an int, a finite float or a str."""
    text = str(value).strip().lower() if isinstance(value, str | int | float) else None
    if text is not None:
        if kind is str or (kind is bool and text in _TRUTH):
            return text if kind is str else _TRUTH[text]
        try:
            if kind is not bool and math.isfinite(number := float(text)) and kind(number) == number:
                return kind(number)
        except ValueError:
            pass
    wanted = {bool: "true or false", int: "a whole number", float: "a number", str: "a word"}[kind]
    shown = "a list or a table" if text is None else quoted(text)
    raise InputError(f"the setting {quoted(name)} is {shown}", remedy=f"Give {wanted}.")


def with_settings(options: KaldiOptions, given: Mapping[str, Any], names: Mapping[str, str]) -> KaldiOptions:
    """`options` with another toolkit's settings; `names` has our name for each of its own."""
    kinds = KaldiOptions.__annotations__
    changes = {ours: typed(name, given[name], kinds[ours]) for name, ours in names.items() if name in given}
    try:
        return replace(options, **changes)
    except InputError as error:
        raise InputError(error.cause, remedy="Give the settings that the model was trained with.") from None
