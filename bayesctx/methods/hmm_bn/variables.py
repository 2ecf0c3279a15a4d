"""The variables of a phone's context that a network can observe, as ``[bn_structures]`` names them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.lang.phones import PLACES
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import CENTRE, WIDTH
from bayesctx.model.tree import DecisionTree

_TERM = re.compile(r"(phone|class|place)(0|[-+][1-3])")
_MOST_VALUES = 1 << 30


class Term(NamedTuple):
    """One fact about the phone at an offset: which `phone` it is, its `class`, or its `place` in its word."""

    kind: str
    offset: int


Variable = tuple[Term, ...]  # It has a value for each combination of its terms' values.


@dataclass(frozen=True)
class Structure:
    """The variables that choose a state's mixture weights, and those that shift its means."""

    weights: tuple[Variable, ...] = ()
    means: tuple[Variable, ...] = ()

    @classmethod
    def named(cls, name: str, config: Config) -> Structure:
        """The entry of the ``[bn_structures]`` table."""
        table, (path, line) = config["bn_structures"], config.places.get(("bn_structures", name), (None, None))
        if name not in table:
            remedy = f"Choose from {', '.join(table)}, or add it to [bn_structures] in a --config file."
            raise InputError(f"there is no structure named '{name}'", remedy=remedy)
        entry = table[name]
        is_table = isinstance(entry, dict) and set(entry) <= {"weights", "means"} and any(entry.values())
        if not (is_table and all(isinstance(listed, list) for listed in entry.values())):
            remedy = f'Write it like {name} = {{ weights = ["class-2", "class+2"], means = ["phone-1 place-1"] }}.'
            raise InputError(f"the structure '{name}' is not lists of variables", path, line, remedy)

        def variable(text: object) -> Variable:
            terms = [_TERM.fullmatch(word) for word in text.split()] if isinstance(text, str) else []
            if not terms or not all(terms):
                remedy = (
                    'Write phone, class or place with an offset from -3 to +3, as in "place0" or "phone+1 class+2".'
                )
                raise InputError(f"{text!r} in the structure '{name}' is not a variable", path, line, remedy)
            return tuple(Term(found[1], int(found[2])) for found in terms if found)

        return cls(**{role: tuple(map(variable, listed)) for role, listed in entry.items()})

    @property
    def terms(self) -> set[Term]:
        """Those of all its variables."""
        return {term for variable in (*self.weights, *self.means) for term in variable}

    def widened(self, model: AcousticModel, source: Path) -> AcousticModel:
        """The model with the same states, but a context that includes every phone which the variables look at."""
        if not isinstance(model.tying, DecisionTree):  # A tree asks the same questions however much more it sees.
            remedy = "Give a model from 'bayesctx train-tri --tying tree'."
            raise InputError("only states tied by decision trees can observe more context", source, remedy=remedy)
        offsets = {*model.context.offsets, *(term.offset for term in self.terms)} - {0}
        context = replace(model.context, name="BN", offsets=tuple(sorted(offsets)))
        return replace(model, tying=replace(model.tying, context=context))


def variable_tables(variables: Sequence[Variable], classes: np.ndarray) -> np.ndarray:
    """The variables as `ConditionedMixtures` stores them, given each phone's class. A term is a digit of the value."""
    phones, places = np.divmod(np.arange(PLACES * len(classes)), PLACES)
    facts = {"phone": phones, "class": classes[phones], "place": places}
    digits = {kind: np.append(values, values.max() + 1) for kind, values in facts.items()}  # the last: a hidden phone
    tables = np.zeros((len(variables), WIDTH, len(phones) + 1), np.int32)
    for table, variable in zip(tables, variables, strict=True):
        bases = [int(digits[term.kind][-1]) + 1 for term in variable]
        if math.prod(bases) > _MOST_VALUES:
            cause = f"a variable of {len(variable)} terms has {math.prod(bases):,} values, too many to train"
            raise InputError(cause, remedy="Divide it into several in [bn_structures].")
        for number, term in enumerate(variable):
            table[CENTRE + term.offset] += digits[term.kind] * math.prod(bases[:number])
    return tables
