"""Compositions: products of components' likelihoods, each raised to an exponent (equations 4 to 9)."""

import math
import re
from dataclasses import dataclass
from typing import Any

from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.model.context import Context

_TRAINING_TABLES = ("tying", "tree", "mixtures")
_NAME = re.compile(r"\w[\w-]*")  # names become folders and shell words


@dataclass(frozen=True)
class Component:
    """A model to train: its context, and the training settings in which it differs from the others."""

    name: str
    context: Context
    changes: dict[str, dict[str, Any]]  # for Config.override
    is_joined: bool = False  # a whole model from elsewhere, whose exponent is taken from the baseline's

    @classmethod
    def named(cls, name: str, config: Config) -> Component:
        """The entry of ``[components]``, or else of ``[contexts]``."""
        entry = config["components"].get(name, {"context": name})
        if not (_NAME.fullmatch(name) and isinstance(entry, dict) and isinstance(entry.get("context"), str)):
            remedy = 'Write it like C3a = { context = "C3", seed = 1 }, with letters and digits for its name.'
            raise InputError(f"the component '{name}' is not a plain name for a context", remedy=remedy)
        changes: dict[str, dict[str, Any]] = {}
        for key in sorted(entry.keys() - {"context", "joined"}):
            table = next((table for table in _TRAINING_TABLES if key in config[table]), None)
            if table is None:
                remedy = "Use the keys of [tying], [tree] and [mixtures]."
                raise InputError(f"the component '{name}' sets '{key}', which training does not have", remedy=remedy)
            changes.setdefault(table, {})[key] = entry[key]
        config.override(changes)  # refuses a value of the wrong kind
        return cls(name, Context.named(entry["context"], config), changes, entry.get("joined") is True)

    @property
    def arguments(self) -> list[str]:
        """What ``bayesctx train-component`` needs before its folders."""
        words = [self.context.name]
        for key, value in (item for values in self.changes.values() for item in values.items()):
            flag = key.replace("_", "-")
            words += [f"--{'' if value else 'no-'}{flag}"] if isinstance(value, bool) else [f"--{flag}", str(value)]
        return words


@dataclass(frozen=True)
class Composition:
    """log p(X | wide context) = the sum of exponent * log p(X | component)."""

    name: str
    components: tuple[Component, ...]
    exponents: tuple[float, ...]

    @classmethod
    def named(cls, name: str, config: Config) -> Composition:
        """The entry of the ``[compositions]`` table, checked for sense."""
        table = config["compositions"]
        if name not in table:
            remedy = f"Choose from {', '.join(table)}, or add it to [compositions] in a --config file."
            raise InputError(f"there is no composition named '{name}'", remedy=remedy)
        terms = table[name]
        if not (_NAME.fullmatch(name) and isinstance(terms, list) and terms and all(map(_is_term, terms))):
            remedy = 'Write it like C1L3R3 = [["L3", 1], ["R3", 1], ["C1", -1]], with no exponent of 0.'
            raise InputError(
                f"the composition '{name}' is not a plain name for components and exponents", remedy=remedy
            )
        components = tuple(Component.named(component, config) for component, _ in terms)
        return cls(name, components, tuple(float(exponent) for _, exponent in terms))

    def __post_init__(self) -> None:
        if len(set(self.names)) < len(self.names):
            raise InputError(f"the composition '{self.name}' names a component twice", remedy="Add up its exponents.")
        for offset in sorted({0, *(at for each in self.components for at in each.context.offsets)}, key=abs):
            terms = (term for term in zip(self.components, self.exponents, strict=True) if not term[0].is_joined)
            total = sum(exponent for each, exponent in terms if offset in (0, *each.context.offsets))
            if not math.isclose(total, 1, abs_tol=0.011):  # thirds may be written 0.33
                what = f"the phone at offset {offset:+}" if offset else "the centre phone"
                remedy = "Make the exponents of the components that see it sum to 1: divide by what they share."
                raise InputError(f"the composition '{self.name}' counts {what} {total:g} times", remedy=remedy)

    @property
    def names(self) -> tuple[str, ...]:
        """The components' names."""
        return tuple(component.name for component in self.components)

    @property
    def base(self) -> str | None:
        """The paper's p(X | A): the component that is divided by most. A conventional model has none."""
        exponent, name = min(zip(self.exponents, self.names, strict=True))
        return name if exponent < 0 else None

    @property
    def reach(self) -> int:
        """How far from the centre any component looks."""
        return max(max(each.context.left, each.context.right) for each in self.components)


def _is_term(term: Any) -> bool:
    is_pair = isinstance(term, list) and len(term) == 2 and isinstance(term[0], str)
    return is_pair and type(term[1]) in (int, float) and 0 < abs(term[1]) < 100
