"""Putting sets of phones into words, for the questions of a tree and the states of a network."""

from collections.abc import Sequence

import numpy as np

from bayesctx.exchange.kaldi.phones import SUFFIXES
from bayesctx.lang.phones import FILLERS, PLACES
from bayesctx.model.context import Context

HIDDEN_NAME = "<unseen>"  # a phone beyond the context's reach into the next word
_PLACE_NAMES = "a whole word", "word-initial", "word-internal", "word-final"


def placed_name(phone: int, names: Sequence[str]) -> str:
    """A position-dependent phone, such as ``AH_B``. Silence and noise go without a mark."""
    base, place = divmod(phone, PLACES)
    return names[base] if base < FILLERS else names[base] + SUFFIXES[place]


def offset_name(offset: int) -> str:
    """The phone at an offset, such as ``left`` or ``2nd right``."""
    return "centre" if not offset else ("", "2nd ", "3rd ")[abs(offset) - 1] + ("left" if offset < 0 else "right")


def possible_phones(context: Context, centre: int, offset: int, count: int) -> np.ndarray:
    """(count + 1,) bool: which of `count` phones a context can show at an offset, and last whether it can hide it."""
    if not offset:
        return np.arange(count + 1) == centre
    is_seen = centre >= FILLERS and offset in context.offsets
    return np.append(np.full(count, is_seen), not is_seen or abs(offset) > context.word_reach)


def among(chosen: np.ndarray, possible: np.ndarray, names: Sequence[str]) -> str:
    """``in {...}`` or ``not in {...}``, whichever is shorter. Only the `possible` ones are named."""
    inside, outside = np.flatnonzero(chosen & possible), np.flatnonzero(~chosen & possible)
    listed = outside if len(outside) < len(inside) else inside
    text = " ".join(names[each] for each in listed.tolist())
    return f"{'not ' if listed is outside else ''}in {{{text}}}"


def places_text(chosen: np.ndarray) -> str:
    """(PLACES,) bool -> such as ``word-initial or word-final``."""
    return " or ".join(_PLACE_NAMES[place] for place in np.flatnonzero(chosen))


def question_text(offset: int, members: np.ndarray, possible: np.ndarray, names: Sequence[str]) -> str:
    """A tree's question. `members` and `possible` cover the position-dependent phones, and then a hidden one."""
    yes, no = members & possible, ~members & possible
    yes_grid, no_grid = (each[:-1].reshape(-1, PLACES) for each in (yes, no))
    yes_phones, no_phones = np.append(yes_grid.any(axis=1), yes[-1]), np.append(no_grid.any(axis=1), no[-1])
    if not (yes_phones & no_phones).any():
        return f"{offset_name(offset)} {among(yes_phones, yes_phones | no_phones, [*names, HIDDEN_NAME])}?"
    if not (yes_grid.any(axis=0) & no_grid.any(axis=0)).any() and not yes[-1]:
        return f"{offset_name(offset)} is {places_text(yes_grid.any(axis=0))}?"
    placed = [name + SUFFIXES[place] for name in names for place in range(PLACES)]
    return f"{offset_name(offset)} {among(members, possible, [*placed, HIDDEN_NAME])}?"
