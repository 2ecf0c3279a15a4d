"""The N best word sequences of a lattice, each by its own best path."""

import heapq
from typing import Any

import numpy as np

from bayesctx.kernels import kernel
from bayesctx.lattice.lattice import NO_WORD, Lattice, Weights
from bayesctx.tables import EMPTY, new_table, pair, table_row, with_room


def best_paths(lattice: Lattice, costs: np.ndarray, count: int) -> list[np.ndarray]:
    """The arcs of up to `count` paths that differ in their words, cheapest first."""
    backward = lattice.cheapest(costs)[1]
    detours = np.maximum(costs + backward[lattice.target] - backward[lattice.source], 0.0)
    order = np.lexsort((detours, lattice.source))
    offsets = np.searchsorted(lattice.source, np.arange(len(backward) + 1))
    arguments = offsets, lattice.target[order], lattice.word[order], detours[order], count
    arcs, ends = with_room(_best_paths, 200 * count, *arguments)
    return np.split(order[arcs], ends[:-1])


def as_chains(lattice: Lattice, paths: list[np.ndarray]) -> Lattice:
    """A lattice of exactly these paths, which share only their first and last nodes."""
    arcs = np.concatenate(paths)
    is_last = np.zeros(len(arcs), np.bool_)
    is_last[np.cumsum([len(path) for path in paths]) - 1] = True
    target = np.where(is_last, len(arcs) - len(paths) + 1, np.cumsum(~is_last))
    source = np.where(np.roll(is_last, 1), 0, np.roll(target, 1))
    frames = np.concatenate([[0], lattice.node_frame[lattice.target[arcs[~is_last]]], lattice.node_frame[-1:]])
    return lattice.rewired(arcs, source, target, frames)


def nbest_list(lattice: Lattice, weights: Weights, count: int) -> Lattice:
    """The N-best list of a lattice."""
    return as_chains(lattice, best_paths(lattice, lattice.costs(weights), count))


def chains(nbest: Lattice) -> list[np.ndarray]:
    """The arcs of each hypothesis of an N-best list, in its order."""
    count = int(np.searchsorted(nbest.source, 1))
    last = len(nbest.node_frame) - 1
    rests = iter(np.split(np.arange(count, len(nbest.source)), 1 + np.flatnonzero(nbest.target[count:] == last)))
    return [np.array([arc]) if nbest.target[arc] == last else np.append(arc, next(rests)) for arc in range(count)]


@kernel
def _best_paths(
    capacity: int, offsets: np.ndarray, target: np.ndarray, word: np.ndarray, detours: np.ndarray, count: int
) -> Any:
    """A* with the exact remaining cost. A step is a node reached by a string of words, and only its first counts."""
    steps = np.empty((capacity, 3), np.int64)  # the step before, the arc taken, the string of words
    behind, strings, visited = np.empty(capacity), new_table(capacity), new_table(capacity)
    steps[0, 0], steps[0, 1], steps[0, 2], behind[0] = -1, -1, 0, 0.0
    step_count, string_count, arcs, ends = 1, 1, [0][:0], [0][:0]
    queue = [(detours[0], 0, 0)]  # how far behind the best, minus the step (so ties go deep), the arc to take
    while queue and len(ends) < count:
        gap, step, arc = heapq.heappop(queue)
        step = -step
        if step_count == capacity or string_count == capacity:
            return False, np.array(arcs), np.array(ends)
        node = 0 if step == 0 else target[steps[step, 1]]
        if arc + 1 < offsets[node + 1] and detours[arc + 1] < np.inf:
            heapq.heappush(queue, (behind[step] + detours[arc + 1], -step, arc + 1))
        string = steps[step, 2]
        if word[arc] != NO_WORD:
            row = table_row(strings, pair(string, word[arc]))
            if strings[row, 1] == EMPTY:
                strings[row, 1], string_count = string_count, string_count + 1
            string = strings[row, 1]
        row = table_row(visited, pair(string, target[arc]))
        if visited[row, 1] != EMPTY:
            continue
        visited[row, 1] = at = step_count
        steps[at, 0], steps[at, 1], steps[at, 2], behind[at], step_count = step, arc, string, gap, step_count + 1
        if target[arc] < len(offsets) - 2:
            heapq.heappush(queue, (gap + detours[offsets[target[arc]]], -at, offsets[target[arc]]))
            continue
        start = len(arcs)
        while at > 0:
            arcs.insert(start, steps[at, 1])
            at = steps[at, 0]
        ends.append(len(arcs))
    return True, np.array(arcs), np.array(ends)
