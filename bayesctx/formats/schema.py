"""What a stored file must hold, declared once and checked as the file is read.

Compiled loops check no bounds, and a file may come from anyone. A reader therefore declares its arrays, as in

    {"offsets": Offsets("states+1", into="arcs"), "target": Integers("arcs", below="states")}

A shape names its sizes, and a name stands for the same number wherever it appears. JSON is declared by ordinary type
annotations. Whatever these cannot say, such as that a tree has no cycle, is said with `expect`.
"""

import contextlib
import math
import types
import typing
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bayesctx.errors import InputError

Sizes = dict[str, int]
HUGE = 1e9  # No cost or parameter of ours comes near this, and sums of such numbers still keep their units digit.
_LARGEST_INTEGER = 1 << 62


class DamageError(ValueError):
    """What is wrong with a file's content. `naming_damage` adds which file it is."""


def expect(condition: Any, otherwise: str) -> None:
    """Refuse the file that is being checked, unless `condition` holds."""
    if not condition:
        raise DamageError(otherwise)


@contextlib.contextmanager
def naming_damage(path: Path, kind: str) -> Iterator[None]:
    """Report damage, and a setting out of its range, as an error in the file `path`."""
    try:
        yield
    except (DamageError, InputError) as error:
        if isinstance(error, InputError) and error.path:
            raise
        cause = f"this {kind} file is damaged: {error.cause if isinstance(error, InputError) else error}"
        raise InputError(cause, path, remedy="Copy it again, or run the stage that wrote it.") from None


@dataclass(frozen=True)
class Array:
    """An array with any values. `shape` is like ``"states+1 4"``, and `dtypes` lists the types that it may have."""

    shape: str
    dtypes: str

    def has_valid_values(self, array: np.ndarray, sizes: Sizes) -> bool:
        """Whether an array that is not empty holds only what it may."""
        return array.dtype != np.bool_ or bool(array.view(np.uint8).max() <= 1)


@dataclass(frozen=True)
class Integers(Array):
    """Indices or counts, from `least` up to `below`, which may name a size."""

    dtypes: str = "int16 int32 int64"
    least: int = 0
    below: str | int = 1 << 31

    def has_valid_values(self, array: np.ndarray, sizes: Sizes) -> bool:
        below = sizes[self.below] if isinstance(self.below, str) else self.below
        return self.least <= int(array.min()) and int(array.max()) < below


@dataclass(frozen=True)
class Offsets(Array):
    """The offsets of rows of at least `shortest` values each, which together cover the size `into`."""

    dtypes: str = "int32 int64"
    into: str = ""
    shortest: int = 0

    def has_valid_values(self, array: np.ndarray, sizes: Sizes) -> bool:
        is_inside = array[0] == array.min() == 0 and array[-1] == array.max() == sizes.get(self.into, array[-1])
        return bool(is_inside and np.diff(array).min(initial=self.shortest) >= self.shortest)


@dataclass(frozen=True)
class Reals(Array):
    """Numbers from `least` to `most`. NaN is never one."""

    dtypes: str = "float32 float64"
    least: float = -HUGE
    most: float = HUGE

    def has_valid_values(self, array: np.ndarray, sizes: Sizes) -> bool:
        return self.least <= float(array.min()) and float(array.max()) <= self.most


def check_arrays(arrays: Mapping[str, np.ndarray], schema: Mapping[str, Array], **known: int) -> Sizes:
    """Check that there are exactly the declared arrays. Gives all the sizes, of which some may be `known` already."""
    for name in sorted(arrays.keys() ^ schema.keys()):
        raise DamageError(f"the array {name!r} is {'missing' if name in schema else 'unknown'}")
    sizes = dict(known)
    for name, declared in schema.items():
        array, axes = arrays[name], declared.shape.split()
        is_right_type = array.dtype.isnative and array.dtype.name in declared.dtypes.split()
        expect(is_right_type, f"the array '{name}' has the wrong type")
        fits = array.ndim == len(axes) and all(_bind(*each, sizes) for each in zip(axes, array.shape, strict=True))
        expect(fits, f"the shape {array.shape} of the array '{name}' does not fit the rest")
    for name, declared in schema.items():
        is_valid = not arrays[name].size or declared.has_valid_values(arrays[name], sizes)
        expect(is_valid, f"the array '{name}' has values that are out of range, or are not numbers")
    return sizes


def check_records(arrays: Mapping[str, np.ndarray], schema: Mapping[str, Array], count: int) -> None:
    """`check_arrays` for `count` records that `ragged.stack_records` has joined.

    Fields whose first axes have one name must also have the same length in each record.
    """
    rows = {name: declared.shape.split()[0] for name, declared in schema.items()}
    offsets = {f"{name}_at": Offsets("records+1", into=rows[name]) for name in schema}
    check_arrays(arrays, {**schema, **offsets} if count else {}, records=count)
    first: dict[str, np.ndarray] = {}
    for name in schema if count else ():
        own = arrays[f"{name}_at"]
        expect(np.array_equal(first.setdefault(rows[name], own), own), f"the rows of '{name}' do not fit the rest")


def _bind(axis: str, length: int, sizes: Sizes) -> bool:
    if axis.isdigit():
        return length == int(axis)
    name, _, extra = axis.partition("+")
    size = length - int(extra or 0)
    return size >= 0 and sizes.setdefault(name, size) == size


def check_json(value: Any, annotation: Any, name: str = "its description") -> None:
    """Check parsed JSON against a type, such as ``list[str] | None`` or a dataclass.

    A dictionary of types stands for an object with at least those keys. A float must be finite.
    """
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    wrong = f"{name} has a value of the wrong kind"
    if isinstance(annotation, dict):
        expect(isinstance(value, dict), wrong)
        for key, inner in annotation.items():
            expect(key in value, f"'{key}' is missing")
            check_json(value[key], inner, f"'{key}'")
    elif is_dataclass(annotation):
        hints = typing.get_type_hints(annotation)
        expect(isinstance(value, dict) and value.keys() <= hints.keys(), f"{name} has unknown keys, or none")
        needed = {each.name for each in fields(annotation) if each.default is each.default_factory is MISSING}
        check_json(value, {key: hint for key, hint in hints.items() if key in needed or key in value}, name)
    elif origin in (types.UnionType, typing.Union):
        if value is not None or types.NoneType not in arguments:
            check_json(value, arguments[0], name)
    elif origin in (dict, Mapping):
        expect(isinstance(value, dict), wrong)
        check_json(list(value), list[str], name)
        for inner in value.values():
            check_json(inner, arguments[1], name)
    elif origin is tuple and ... not in arguments:
        expect(isinstance(value, list) and len(value) == len(arguments), wrong)
        for inner, hint in zip(value, arguments, strict=True):
            check_json(inner, hint, name)
    elif origin is not None and arguments[0] is str:  # Word lists are long, so they are checked in one step.
        expect(isinstance(value, list) and _is_text(value), wrong)
    elif origin is not None:
        expect(isinstance(value, list), wrong)
        for inner in value:
            check_json(inner, arguments[0], name)
    elif annotation is not Any:
        expect(_is_scalar(value, annotation), wrong)


def _is_text(values: list[Any]) -> bool:
    try:
        "".join(values).encode("utf-8", "surrogateescape")
    except TypeError, UnicodeError:
        return False
    return True


def _is_scalar(value: Any, kind: type) -> bool:
    if type(value) is int:
        return kind in (int, float) and abs(value) < _LARGEST_INTEGER
    if type(value) is not kind:
        return False
    return math.isfinite(value) if isinstance(value, float) else kind is not str or _is_text([value])
