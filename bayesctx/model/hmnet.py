"""Tying by a hidden Markov network (HMnet): shared states, each of which accepts a product of sets.

A context has *factors*: the centre phone's place in its word, then the phone at each offset.
"""

from dataclasses import dataclass

import numpy as np

from bayesctx.kernels import kernel
from bayesctx.lang.phones import PLACES
from bayesctx.model.context import CENTRE, Context
from bayesctx.model.interfaces import NO_STATE, Tying


@dataclass(frozen=True)
class HMnet(Tying):
    """A context's path is every state of its centre phone that accepts all its factors, in the states' order."""

    offsets: np.ndarray  # (phones + 1,): phone p owns the states from offsets[p] up to offsets[p + 1]
    accepts: np.ndarray  # (states, factors, value_count(phones)) bool; the last value is a HIDDEN phone
    longest: np.ndarray  # (phones,) the most states in a path of each phone

    def paths(self, windows: np.ndarray) -> np.ndarray:
        viewed = self.context.view(windows)
        if viewed.size and (viewed.max() >= PLACES * len(self.longest) or viewed[:, CENTRE].min() < 0):
            raise ValueError("a window holds a phone that the HMnet does not know")
        values = factor_values(viewed, self.context, self.accepts.shape[2])
        return _select(viewed[:, CENTRE] // PLACES, values, self.offsets, self.accepts, int(self.longest.max()))


def value_count(phone_count: int) -> int:
    """Room for the values of any factor: the places, or the phones and `HIDDEN`."""
    return max(phone_count + 1, PLACES)


def factor_values(viewed: np.ndarray, context: Context, values: int) -> np.ndarray:
    """Masked windows (n, 7) -> each factor's value, below `values`: int16 (n, 1 + offsets)."""
    neighbours = viewed[:, [CENTRE + offset for offset in context.offsets]]
    columns = [viewed[:, CENTRE] % PLACES, np.where(neighbours < 0, values - 1, neighbours // PLACES)]
    return np.ascontiguousarray(np.column_stack(columns), np.int16)


@kernel
def _select(phones: np.ndarray, values: np.ndarray, offsets: np.ndarray, accepts: np.ndarray, width: int) -> np.ndarray:
    paths = np.full((len(phones), width), NO_STATE, np.int32)
    for row in range(len(phones)):
        length = 0
        for state in range(offsets[phones[row]], offsets[phones[row] + 1]):
            accepted = True
            for factor in range(values.shape[1]):
                accepted &= accepts[state, factor, values[row, factor]]
            if accepted:
                if length == width:
                    raise ValueError("a path is longer than the HMnet declares")
                paths[row, length] = state
                length += 1
    return paths
