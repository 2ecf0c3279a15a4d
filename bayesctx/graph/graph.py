"""Search graphs: a phone graph in cross-word context, whose arcs are whole phone models (*units*).

A phone's unit is known only once its right neighbours are, so labels and costs come that many phones early.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesctx.graph.phone_graph import NO_LABEL, NO_PHONE, PhoneGraph, add_costs
from bayesctx.kernels import inlined, kernel
from bayesctx.lang.phones import FILLERS, PLACES, SILENCE
from bayesctx.model.context import CENTRE, HIDDEN, WIDTH, window_keys
from bayesctx.model.interfaces import Tying
from bayesctx.tables import EMPTY, new_table, pair, table_row, with_room

START, FINAL = 0, 1
NO_UNIT = -1  # a free arc has this, or in a finished graph -2 - phone if that phone is sure to come next
TICKS = 1024  # the search counts costs in whole ticks, this many to the nat
UNIT, TARGET, COST = range(3)  # the columns of `arcs`
FIRST_ARC, FIRST_FREE, END_ARC, LEVEL = range(4)  # the columns of `states`


@dataclass(frozen=True)
class Graph:
    """Each state has arcs with a unit, then *free* arcs, which take no time and lead to a higher level.

    Both runs are sorted by cost, so the search leaves one at the first arc beyond its beam.
    """

    states: np.ndarray  # (S, 4) int32
    arcs: np.ndarray  # (A, 3) int32
    labels: np.ndarray  # (A,) int32 pronunciations, or NO_LABEL
    unit_phones: np.ndarray  # (U,) int16 placed phones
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
    if strings[row, 1] == EMPTY:
        counts[0] += 1
        strings[row, 1] = counts[0]
    return strings[row, 1]


@kernel
def _add_context(capacity: int, phones: Any, left: int, right: int) -> Any:
    """A state is a phone-graph state and the last left + right phones. An arc is (window or NO_UNIT, target, label)."""
    room = min(capacity, 4096 + capacity // 4)
    numbers, strings, counts = new_table(capacity // 2), new_table(2 * room), np.zeros(1, np.int64)
    windows, moves = (
        np.empty((room, WIDTH), np.int16),
        np.empty((room, 2), np.int64),
    )  # moves: unit window, next history
    history_of, move_of = np.empty((2 * room + 64, WIDTH), np.int16), np.full(2 * room + 64, -1, np.int64)
    origin, history = np.empty(capacity, np.int32), np.empty(capacity, np.int32)
    offsets, arcs, costs = (
        np.zeros(capacity, np.int64),
        np.empty((capacity, 3), np.int32),
        np.empty(capacity, np.float32),
    )
    flush = len(phones.final_costs)  # the states flush + k have fed k + 1 silences past the end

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
                phone, target, label, cost = (
                    phones.arcs[arc, 0],
                    phones.arcs[arc, 1],
                    phones.arcs[arc, 2],
                    phones.costs[arc],
                )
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
                    moves[move_count, 0] = NO_UNIT if recent[left] == NO_PHONE else move_count
                    if left == 1 and 0 <= recent[2] < FILLERS * PLACES:
                        recent[1] = SILENCE  # a filler ignores its neighbour, so paths can meet a phone sooner
                    string = 0
                    for index in range(1, len(recent)):
                        string = _extend(strings, counts, string, recent[index])
                    history_of[string, : left + right] = recent[1:]
                    moves[move_count, 1] = string
                    move_count += 1
                window, following = moves[move_of[whole], 0], moves[move_of[whole], 1]
            number = np.int64(FINAL)
            if target != flush + right - 1:
                row = table_row(numbers, pair(target, following))
                if numbers[row, 1] == EMPTY:
                    numbers[row, 1], origin[state_count], history[state_count] = state_count, target, following
                    state_count += 1
                number = numbers[row, 1]
            arcs[arc_count, 0], arcs[arc_count, 1], arcs[arc_count, 2], costs[arc_count] = window, number, label, cost
            arc_count += 1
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
    """Arcs that share a unit become one, into a new state where free arcs part again."""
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
            if old[arc, 0] == NO_UNIT:
                frees += 1
                continue
            unit = unit_of_window[old[arc, 0]]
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
            if old[arc, 0] == NO_UNIT:
                free_end = _insert(arcs, labels, start + units, free_end, NO_UNIT, old[arc, 1], old[arc, 2], costs[arc])
                continue
            unit = unit_of_window[old[arc, 0]]
            if latest[unit] != arc:
                continue
            target, label, member = old[arc, 1], old[arc, 2], arc
            if earlier[arc] >= 0:
                states[added, FIRST_ARC] = states[added, FIRST_FREE] = run = count
                while member >= 0:
                    count = _insert(
                        arcs, labels, run, count, NO_UNIT, old[member, 1], old[member, 2], costs[member] - total[unit]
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
    """All the units that leave a state are of one phone; saying which on the way in lets the search look ahead."""
    for arc in range(len(arcs)):
        state = arcs[arc, TARGET]
        if arcs[arc, UNIT] == NO_UNIT and states[state, FIRST_ARC] < states[state, FIRST_FREE]:
            arcs[arc, UNIT] = -2 - phone_of_unit[arcs[states[state, FIRST_ARC], UNIT]]
