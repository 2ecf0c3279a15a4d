"""The second half of building a graph: from a graph of phones to one whose arcs are phone models in context.

A *unit* is a phone with the tied states that it has in one context. Contexts cross word boundaries. `expand` takes
three steps.

1. `_add_context` pairs each state with the last few phones that led to it, which is composition with Kaldi's context
   transducer C. A phone's unit is known only once its right neighbours are, so units come late. With triphones, the
   arc that reads the "t" of "cat" holds the unit k-ae+t, together with the label and the cost that "t" had.
2. `_find_units` looks each context up in the tying. Often k-ae+t and k-ae+p have the same tied states. `_merge_units`
   then makes their arcs one, so that the search scores that unit once. *Free* arcs, which take no time, part the paths
   again.
3. Each state gets a level, such that free arcs always lead to a higher one, and each free arc notes the next phone.

Between words, every pair of phones that can end a word meets every phone that can begin one. That part of the graph
grows quickly with the size of the phone set, unless the stand-ins of `neighbours.py` hold it back.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesctx.graph.neighbours import NO_STAND_INS
from bayesctx.graph.phone_graph import (
    ARC_LABEL,
    ARC_PHONE,
    ARC_TARGET,
    NO_LABEL,
    NO_PHONE,
    PhoneGraph,
    add_costs,
)
from bayesctx.kernels import inlined, kernel
from bayesctx.lang.phones import FILLERS, PLACES, SILENCE
from bayesctx.model.context import CENTRE, HIDDEN, WIDTH, window_keys
from bayesctx.model.interfaces import Tying
from bayesctx.tables import EMPTY, VALUE, new_table, pair, table_row

START, FINAL = 0, 1
NO_UNIT = -1  # A free arc has this as its unit. In a finished graph it has -2 - phone if that phone must come next.
TICKS = 1024  # the search counts costs in whole ticks, this many to the nat
UNIT, TARGET, COST = range(3)  # the columns of `arcs`
FIRST_ARC, FIRST_FREE, END_ARC, LEVEL = range(4)  # the columns of `states`
_WINDOW, _NEXT_STATE, _LABEL = range(3)  # the columns of the arcs that `_add_context` makes
_MOVE_WINDOW, _MOVE_HISTORY = range(2)  # the columns of `moves`
_FITTED, _TOO_MANY_ARCS, _TOO_MANY_STATES = range(3)  # the outcomes of `_add_context`
# These two bound the memory that a large phone set takes. They do not change the graph.
_REMEMBERED_MOVES, _WINDOWS_AT_ONCE = 300_000, 500_000


@dataclass(frozen=True)
class Graph:
    """Each state has arcs with a unit, then *free* arcs, which take no time and lead to a higher level.

    Both runs are sorted by cost, so the search leaves one at the first arc beyond its beam.
    """

    states: np.ndarray  # (S, 4) int32
    arcs: np.ndarray  # (A, 3) int32
    labels: np.ndarray  # (A,) int32 pronunciations, or NO_LABEL
    unit_phones: np.ndarray  # (U,) int16 word-position-dependent phones
    unit_paths: np.ndarray  # (U, longest path) int32 tied states


def expand(phones: PhoneGraph, tying: Tying, stand_ins: np.ndarray = NO_STAND_INS) -> Graph:
    """Put every phone in its context, and merge the arcs that leave a state with the same unit."""
    offsets, arcs, costs, windows = _in_context(phones, tying.context.left, max(tying.context.right, 1), stand_ins)
    unit_phones, unit_paths, unit_of_window = _find_units(windows, tying)
    del windows  # With a large phone set these take as much memory as the arcs.
    states, arcs, labels = _merge_units(offsets, arcs, costs, unit_of_window, len(unit_phones))
    _set_levels(states, arcs)
    _mark_next_phones(states, arcs, unit_phones // PLACES)
    return Graph(states, arcs, labels, unit_phones.astype(np.int16), unit_paths)


def _in_context(phones: PhoneGraph, left: int, right: int, stand_ins: np.ndarray) -> list[np.ndarray]:
    """Run `_add_context` with more room until its work fits.

    Arcs and states have separate limits. A large phone set has many times more arcs but hardly more states, and room
    for states is the dearer, because their hash tables are filled from the start.
    """
    max_arcs = len(phones.costs) * (3 if len(phones.costs) > 1_000_000 else 6) + 128
    max_states = max_arcs // 2
    while True:
        remembered = min(max_states, _REMEMBERED_MOVES)
        outcome, *results = _add_context(max_arcs, max_states, remembered, phones, left, right, stand_ins)
        if outcome == _FITTED:
            return results
        del results
        max_arcs, max_states = 2 * max_arcs, max_states * (2 if outcome == _TOO_MANY_STATES else 1)


def _find_units(windows: np.ndarray, tying: Tying) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The phones (U,) and paths (U, longest path) of the distinct units, and the unit of each window."""
    found, unit_of_window, count = [], np.empty(len(windows), np.int32), 0
    for first in range(0, max(len(windows), 1), _WINDOWS_AT_ONCE):
        block = windows[first : first + _WINDOWS_AT_ONCE]
        units, numbers = _distinct_units(np.column_stack([block[:, CENTRE], tying.paths(block)]))
        found.append(units)
        unit_of_window[first : first + len(block)], count = count + numbers, count + len(units)
    if len(found) > 1:
        units, numbers = _distinct_units(np.concatenate(found))
        unit_of_window = numbers.astype(np.int32)[unit_of_window]
    return units[:, 0], np.ascontiguousarray(units[:, 1:], np.int32), unit_of_window


def _distinct_units(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of (phone, path), in the order of their hashes, and each row's number among them."""
    halves = np.ascontiguousarray(rows, np.int32).view(np.int16)
    _, first, numbers = np.unique(window_keys(halves), return_index=True, return_inverse=True)
    return rows[first], numbers


@inlined
def _extend(strings: np.ndarray, counts: np.ndarray, string: int, phone: int) -> int:
    """Phone strings are numbered as the nodes of a prefix tree; 0 is the empty one."""
    row = table_row(strings, pair(string, phone + 1))
    if strings[row, VALUE] == EMPTY:
        counts[0] += 1
        strings[row, VALUE] = counts[0]
    return strings[row, VALUE]


@kernel
def _add_context(
    max_arcs: int, max_states: int, remembered: int, phones: Any, left: int, right: int, stand_ins: np.ndarray
) -> Any:
    """Make a state for each phone-graph state and *history*, the last left + right phones, breadth first.

    A *move* is a history followed by one more phone. It gives a window, or NO_UNIT at the very start, and the next
    history. At most `remembered` moves are kept for reuse; a forgotten one is made again, which only repeats a window.
    Gives the outcome, each state's offset, the arcs, their costs, and the windows.
    """
    numbers, strings, counts = new_table(max_states), new_table(max_states), np.zeros(1, np.int64)
    known_moves, history_of = new_table(remembered), np.empty((max_states, WIDTH), np.int16)
    windows, moves = np.empty((max_arcs, WIDTH), np.int16), np.empty((max_arcs, 2), np.int32)
    origin, history = np.empty(max_states, np.int32), np.empty(max_states, np.int32)
    offsets, recent = np.zeros(max_states + 1, np.int64), np.empty(left + right + 1, np.int16)
    arcs, costs = np.empty((max_arcs, 3), np.int32), np.empty(max_arcs, np.float32)
    flush = len(phones.final_costs)  # The extra state flush + k has read k + 1 silences past the end.

    string = 0
    for _ in range(left + right):
        string = _extend(strings, counts, string, NO_PHONE)
    history_of[string, :] = NO_PHONE
    origin[START], history[START] = phones.start, string
    state, state_count, arc_count, move_count = 0, 2, 0, 0
    while state < state_count:
        at, past = origin[state], history[state]
        first, last = (phones.offsets[at], phones.offsets[at + 1]) if state != FINAL and at < flush else (0, 0)
        can_end = state != FINAL and (at >= flush or phones.final_costs[at] < np.inf)
        for arc in range(first, last + can_end):
            if state_count == max_states or counts[0] + WIDTH >= max_states:
                return _TOO_MANY_STATES, offsets, arcs, costs, windows
            if arc_count == max_arcs:
                return _TOO_MANY_ARCS, offsets, arcs, costs, windows
            if arc < last:
                phone, target = phones.arcs[arc, ARC_PHONE], phones.arcs[arc, ARC_TARGET]
                label, cost = phones.arcs[arc, ARC_LABEL], phones.costs[arc]
            else:
                phone, target, label = np.int32(SILENCE), np.int32(max(flush, at + 1)), np.int32(NO_LABEL)
                cost = phones.final_costs[at] if at < flush else np.float32(0.0)
            window, following = np.int64(NO_UNIT), np.int64(past)
            if phone != NO_PHONE:
                row = table_row(known_moves, pair(past, phone))
                move = known_moves[row, VALUE]
                if move == EMPTY:
                    move = known_moves[row, VALUE] = move_count
                    for index in range(len(recent)):  # Copying a slice takes numba seconds to compile.
                        recent[index] = history_of[past, index] if index < left + right else phone
                    windows[move_count, :] = HIDDEN
                    for index in range(len(recent)):
                        windows[move_count, CENTRE - left + index] = max(recent[index], SILENCE)
                    moves[move_count, _MOVE_WINDOW] = NO_UNIT if recent[left] == NO_PHONE else move_count
                    if left == 1 and 0 <= recent[2] < FILLERS * PLACES:
                        recent[1] = SILENCE  # A filler ignores its neighbour, so paths can meet a phone sooner.
                    elif left == 1 and len(stand_ins):
                        recent[1] = stand_ins[recent[2] // PLACES, max(recent[1], SILENCE)]
                    string = 0
                    for index in range(1, len(recent)):
                        string = _extend(strings, counts, string, recent[index])
                    for index in range(1, len(recent)):
                        history_of[string, index - 1] = recent[index]
                    moves[move_count, _MOVE_HISTORY] = string
                    move_count += 1
                    if move_count % remembered == 0:
                        known_moves[:] = EMPTY
                window, following = np.int64(moves[move, _MOVE_WINDOW]), np.int64(moves[move, _MOVE_HISTORY])
            number = np.int64(FINAL)
            if target != flush + right - 1:
                row = table_row(numbers, pair(target, following))
                if numbers[row, VALUE] == EMPTY:
                    numbers[row, VALUE], origin[state_count], history[state_count] = state_count, target, following
                    state_count += 1
                number = numbers[row, VALUE]
            arcs[arc_count, _WINDOW], arcs[arc_count, _NEXT_STATE], arcs[arc_count, _LABEL] = window, number, label
            costs[arc_count], arc_count = cost, arc_count + 1
        state += 1
        offsets[state] = arc_count
    return _FITTED, offsets[: state_count + 1], arcs[:arc_count], costs[:arc_count], windows[:move_count]


@inlined
def _insert(
    arcs: np.ndarray, labels: np.ndarray, first: int, end: int, unit: int, target: int, label: int, cost: float
) -> int:
    """Add an arc to the run from `first` to `end`, keeping it sorted by cost."""
    at, ticks = end, round(cost * TICKS)
    while at > first and arcs[at - 1, COST] > ticks:
        arcs[at, UNIT], arcs[at, TARGET], arcs[at, COST] = arcs[at - 1, UNIT], arcs[at - 1, TARGET], arcs[at - 1, COST]
        labels[at] = labels[at - 1]
        at -= 1
    arcs[at, UNIT], arcs[at, TARGET], arcs[at, COST], labels[at] = unit, target, ticks, label
    return end + 1


@kernel
def _merge_units(
    offsets: np.ndarray, old: np.ndarray, costs: np.ndarray, unit_of_window: np.ndarray, unit_count: int
) -> Any:
    """Replace the arcs that leave a state with the same unit by one arc, into a new state from which free arcs part.

    The one arc costs what they do together, and each free arc costs the rest. Gives states, arcs and labels.
    """
    state_count = len(offsets) - 1
    states = np.empty((state_count + len(old) // 2, 4), np.int32)
    arcs, labels = np.empty((len(old) * 3 // 2 + 1, 3), np.int32), np.empty(len(old) * 3 // 2 + 1, np.int32)
    latest, earlier = np.full(unit_count, -1, np.int32), np.empty(len(old), np.int32)
    total = np.empty(unit_count)
    count, added = 0, state_count
    for state in range(state_count):
        first, last = offsets[state], offsets[state + 1]
        units = frees = 0
        for arc in range(first, last):
            if old[arc, _WINDOW] == NO_UNIT:
                frees += 1
                continue
            unit = unit_of_window[old[arc, _WINDOW]]
            is_new = latest[unit] < first
            earlier[arc], total[unit] = (
                -1 if is_new else latest[unit],
                add_costs(np.inf if is_new else total[unit], costs[arc]),
            )
            latest[unit], units = arc, units + is_new
        start, unit_end, free_end = count, count, count + units
        count += units + frees
        states[state, FIRST_ARC], states[state, FIRST_FREE], states[state, END_ARC] = start, free_end, count
        for arc in range(first, last):
            if old[arc, _WINDOW] == NO_UNIT:
                free_end = _insert(
                    arcs, labels, start + units, free_end, NO_UNIT, old[arc, _NEXT_STATE], old[arc, _LABEL], costs[arc]
                )
                continue
            unit = unit_of_window[old[arc, _WINDOW]]
            if latest[unit] != arc:
                continue
            target, label, member = old[arc, _NEXT_STATE], old[arc, _LABEL], arc
            if earlier[arc] >= 0:
                states[added, FIRST_ARC] = states[added, FIRST_FREE] = run = count
                while member >= 0:
                    count = _insert(
                        arcs,
                        labels,
                        run,
                        count,
                        NO_UNIT,
                        old[member, _NEXT_STATE],
                        old[member, _LABEL],
                        costs[member] - total[unit],
                    )
                    member = earlier[member]
                states[added, END_ARC], target, label, added = count, added, NO_LABEL, added + 1
            unit_end = _insert(arcs, labels, start, unit_end, unit, target, label, total[unit])
    return states[:added], arcs[:count], labels[:count]


@kernel
def _set_levels(states: np.ndarray, arcs: np.ndarray) -> None:
    states[:, LEVEL] = 0
    changed = True
    while changed:
        changed = False
        for state in range(len(states)):
            for arc in range(states[state, FIRST_FREE], states[state, END_ARC]):
                if states[arcs[arc, TARGET], LEVEL] <= states[state, LEVEL]:
                    states[arcs[arc, TARGET], LEVEL], changed = states[state, LEVEL] + 1, True


@kernel
def _mark_next_phones(states: np.ndarray, arcs: np.ndarray, phone_of_unit: np.ndarray) -> None:
    """Note on each free arc the phone of the units that leave its target, so that the search can look ahead."""
    for arc in range(len(arcs)):
        state = arcs[arc, TARGET]
        if arcs[arc, UNIT] == NO_UNIT and states[state, FIRST_ARC] < states[state, FIRST_FREE]:
            arcs[arc, UNIT] = -2 - phone_of_unit[arcs[states[state, FIRST_ARC], UNIT]]
