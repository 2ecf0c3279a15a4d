"""The second half of building a graph: from a graph of phones to one whose arcs are phone models in context.

A *unit* is a phone with the tied states that it has in one context. Contexts cross word boundaries. `expand` takes
three steps.

1. `_add_context` pairs each state with the last few phones that led to it, which is composition with Kaldi's context
   transducer C. A phone's unit is known only once its right neighbours are, so units come late. With triphones, the
   arc that reads the "t" of "cat" holds the unit k-ae+t, together with the label and the cost that "t" had.
2. `_merge_units` looks each context up in the tying. Often k-ae+t and k-ae+p have the same tied states. Their arcs
   then become one, so that the search scores that unit once, and *free* arcs, which take no time, part the paths again.
3. Each state gets a level, such that free arcs always lead to a higher one, and each free arc notes the next phone.

Between words, every pair of phones that can end a word meets every phone that can begin one. That part of the graph
grows quickly with the size of the phone set.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesctx.graph.phone_graph import ARC_LABEL, ARC_PHONE, ARC_TARGET, NO_LABEL, NO_PHONE, PhoneGraph, add_costs
from bayesctx.kernels import inlined, kernel
from bayesctx.lang.phones import FILLERS, PLACES, SILENCE
from bayesctx.model.context import CENTRE, HIDDEN, WIDTH, window_keys
from bayesctx.model.interfaces import Tying
from bayesctx.tables import EMPTY, VALUE, new_table, pair, table_row, with_room

START, FINAL = 0, 1
NO_UNIT = -1  # A free arc has this as its unit. In a finished graph it has -2 - phone if that phone must come next.
TICKS = 1024  # the search counts costs in whole ticks, this many to the nat
UNIT, TARGET, COST = range(3)  # the columns of `arcs`
FIRST_ARC, FIRST_FREE, END_ARC, LEVEL = range(4)  # the columns of `states`
_WINDOW, _NEXT_STATE, _LABEL = range(3)  # the columns of the arcs that `_add_context` makes
_MOVE_WINDOW, _MOVE_HISTORY = range(2)  # the columns of `moves`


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


def expand(phones: PhoneGraph, tying: Tying) -> Graph:
    """Put every phone in its context, and merge the arcs that leave a state with the same unit."""
    left, right = tying.context.left, max(tying.context.right, 1)
    capacity = len(phones.costs) * (3 if len(phones.costs) > 1_000_000 else 6)
    offsets, arcs, costs, windows = with_room(_add_context, capacity, phones, left, right)
    described = np.column_stack([windows[:, CENTRE], tying.paths(windows)])
    halves = np.ascontiguousarray(described, np.int32).view(np.int16)
    _, first, unit_of_window = np.unique(window_keys(halves), return_index=True, return_inverse=True)
    states, arcs, labels = _merge_units(offsets, arcs, costs, unit_of_window)
    units = described[first]
    _set_levels(states, arcs)
    _mark_next_phones(states, arcs, units[:, 0] // PLACES)
    return Graph(states, arcs, labels, units[:, 0].astype(np.int16), np.ascontiguousarray(units[:, 1:], np.int32))


@inlined
def _extend(strings: np.ndarray, counts: np.ndarray, string: int, phone: int) -> int:
    """Phone strings are numbered as the nodes of a prefix tree; 0 is the empty one."""
    row = table_row(strings, pair(string, phone + 1))
    if strings[row, VALUE] == EMPTY:
        counts[0] += 1
        strings[row, VALUE] = counts[0]
    return strings[row, VALUE]


@kernel
def _add_context(capacity: int, phones: Any, left: int, right: int) -> Any:
    """Make a state for each phone-graph state and *history*, the last left + right phones, breadth first.

    A *move* is a history followed by one more phone. It gives a window, or NO_UNIT at the very start, and the next
    history. Gives whether `capacity` was enough, each state's offset, the arcs, their costs, and the windows.
    """
    room = min(capacity, 4096 + capacity // 4)
    numbers, strings, counts = new_table(capacity // 2), new_table(2 * room), np.zeros(1, np.int64)
    windows, moves = np.empty((room, WIDTH), np.int16), np.empty((room, 2), np.int64)
    history_of, move_of = np.empty((2 * room + 64, WIDTH), np.int16), np.full(2 * room + 64, -1, np.int64)
    origin, history = np.empty(capacity, np.int32), np.empty(capacity, np.int32)
    offsets = np.zeros(capacity, np.int64)
    arcs, costs = np.empty((capacity, 3), np.int32), np.empty(capacity, np.float32)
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
            if arc_count == capacity or state_count >= capacity // 2 or move_count == room or counts[0] > 2 * room - 16:
                return False, offsets, arcs, costs, windows
            if arc < last:
                phone, target = phones.arcs[arc, ARC_PHONE], phones.arcs[arc, ARC_TARGET]
                label, cost = phones.arcs[arc, ARC_LABEL], phones.costs[arc]
            else:
                phone, target, label = np.int32(SILENCE), np.int32(max(flush, at + 1)), np.int32(NO_LABEL)
                cost = phones.final_costs[at] if at < flush else np.float32(0.0)
            window, following = np.int64(NO_UNIT), np.int64(past)
            if phone != NO_PHONE:
                whole = _extend(strings, counts, past, phone)
                if move_of[whole] < 0:
                    move_of[whole] = move_count
                    recent = np.empty(left + right + 1, np.int16)
                    recent[:-1], recent[-1] = history_of[past, : left + right], phone
                    windows[move_count, :] = HIDDEN
                    for index in range(len(recent)):
                        windows[move_count, CENTRE - left + index] = max(recent[index], SILENCE)
                    moves[move_count, _MOVE_WINDOW] = NO_UNIT if recent[left] == NO_PHONE else move_count
                    if left == 1 and 0 <= recent[2] < FILLERS * PLACES:
                        recent[1] = SILENCE  # A filler ignores its neighbour, so paths can meet a phone sooner.
                    string = 0
                    for index in range(1, len(recent)):
                        string = _extend(strings, counts, string, recent[index])
                    history_of[string, : left + right] = recent[1:]
                    moves[move_count, _MOVE_HISTORY] = string
                    move_count += 1
                window, following = moves[move_of[whole], _MOVE_WINDOW], moves[move_of[whole], _MOVE_HISTORY]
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
    return True, offsets[: state_count + 1], arcs[:arc_count], costs[:arc_count], windows[:move_count]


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
def _merge_units(offsets: np.ndarray, old: np.ndarray, costs: np.ndarray, unit_of_window: np.ndarray) -> Any:
    """Replace the arcs that leave a state with the same unit by one arc, into a new state from which free arcs part.

    The one arc costs what they do together, and each free arc costs the rest. Gives states, arcs and labels.
    """
    state_count = len(offsets) - 1
    states = np.empty((state_count + len(old) // 2, 4), np.int32)
    arcs, labels = np.empty((len(old) * 3 // 2 + 1, 3), np.int32), np.empty(len(old) * 3 // 2 + 1, np.int32)
    latest, earlier = np.full(len(unit_of_window), -1, np.int32), np.empty(len(old), np.int32)
    total = np.empty(len(unit_of_window))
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
