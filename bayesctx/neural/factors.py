"""The factors of a context, and their priors.

Equation 3 of the paper needs only classifiers. With c the centre phone's state and a1, a2, ... its neighbours,

    p(x | c, a1, a2, ...) / p(x) = p(c | x) / p(c) * p(a1 | c, x) / p(a1 | c) * p(a2 | a1, c, x) / p(a2 | a1, c) ...

A *factor* is one of the ratios after the first. Neighbours are taken nearest first, and left before right, so that
components share factors: L3 is L2 with one factor more, and what a composition divides by cancels exactly.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bayesctx.lang.phones import PLACES
from bayesctx.model.context import CENTRE, HIDDEN, WIDTH, Context, ContextCounts, window_keys

POSITIONS = 3  # states in the path of a centre phone
_BACK_OFF_FRAMES = 300.0  # frames' worth of the prior with one condition fewer that each count is smoothed with


class Factor(NamedTuple):
    """The phone at offset `target`, given the centre state and the phones at the offsets `conditions`."""

    target: int
    conditions: tuple[int, ...]

    def __str__(self) -> str:
        return f"{self.target:+}|{','.join(f'{offset:+}' for offset in self.conditions)}"

    @property
    def condition_columns(self) -> list[int]:
        """The columns of a window that it is given, besides the centre."""
        return [CENTRE + offset for offset in self.conditions]


def factors_of(contexts: Iterable[Context]) -> list[Factor]:
    """The distinct factors of some contexts, in the order of their chains."""
    chains = (sorted(context.offsets, key=lambda offset: (abs(offset), offset)) for context in contexts)
    return list(dict.fromkeys(Factor(chain[at], tuple(chain[:at])) for chain in chains for at in range(len(chain))))


def state_windows(viewed: np.ndarray, positions: np.ndarray | int) -> np.ndarray:
    """Masked windows (n, 7) -> what heads read: the centre's state, between its neighbours as plain phones.

    A neighbour that is `HIDDEN` stays so, and a factor that needs it is left out.
    """
    labels = (viewed // PLACES).astype(np.int16)
    labels[:, CENTRE] = POSITIONS * labels[:, CENTRE] + positions
    return labels


def count_contexts(labels: np.ndarray, frames: np.ndarray, factors: Sequence[Factor]) -> ContextCounts:
    """All the frame counts that `log_prior` needs for these factors, from `state_windows` of `frames` (n,) each."""
    wanted = {columns for factor in factors for pair in _back_off_chain(factor) for columns in pair}
    is_speech = labels[:, CENTRE - 1] != HIDDEN  # a pause sees no neighbours, and speech all of them
    parts = [ContextCounts(_keys(labels[is_speech], columns), frames[is_speech]) for columns in sorted(wanted)]
    return ContextCounts.merged([*parts, ContextCounts.empty()])


def log_prior(factor: Factor, labels: np.ndarray, counts: ContextCounts, phone_count: int) -> np.ndarray:
    """log p(target | conditions, centre state) for each row of `state_windows`, backing off a condition at a time."""
    probability = np.full(len(labels), 1 / phone_count)
    for given, with_target in _back_off_chain(factor):
        total, seen = (counts.of_keys(_keys(labels, columns)) for columns in (given, with_target))
        probability = (seen + _BACK_OFF_FRAMES * probability) / (total + _BACK_OFF_FRAMES)
    return np.log(probability).astype(np.float32)


def _back_off_chain(factor: Factor) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
    """For none, one, ... and all of the conditions: their columns, without the target's and with it."""
    given = ([CENTRE, *factor.condition_columns[:count]] for count in range(len(factor.conditions) + 1))
    return [(tuple(sorted(columns)), tuple(sorted([*columns, CENTRE + factor.target]))) for columns in given]


def _keys(labels: np.ndarray, columns: Sequence[int]) -> np.ndarray:
    masked = np.full((len(labels), WIDTH), HIDDEN, np.int16)
    masked[:, columns] = labels[:, columns]
    return window_keys(masked)
