"""Searching phones that may skip some of their states, as those of the Montreal Forced Aligner do.

The search passes through every state of a unit. So a unit with skips is replaced by one unit for each *route*, which is
a choice of states that its skips allow, and its arc by as many arcs side by side. MFA's usual phone has three routes:
its first state alone, its first and last, and all three.
"""

import numpy as np

from bayesctx.formats.ragged import offsets_of, take_rows
from bayesctx.graph.graph import END_ARC, FIRST_ARC, FIRST_FREE, UNIT, Graph
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.interfaces import NO_SKIP, NO_STATE


def with_routes(graph: Graph, model: AcousticModel) -> tuple[Graph, np.ndarray]:
    """The graph to search, and for each of its units (U,) the cost of its skips in nats."""
    if (skips := model.tying.skips()) is None:
        return graph, np.zeros(len(graph.unit_paths))
    plain = np.where(np.arange(skips.shape[1]) == 0, 0, NO_SKIP)  # for a state that was added, as the garbage model is
    units, paths, costs = _routes(graph.unit_paths, np.vstack([skips, *[plain] * (model.state_count - len(skips))]))
    if len(units) == len(graph.unit_paths):
        return graph, costs
    # A free arc is kept once, as though it held one more unit, which has a single route.
    old_units, routes = graph.arcs[:, UNIT], np.append(np.bincount(units), 1)
    first_arcs, new_units = take_rows(offsets_of(routes), np.where(old_units < 0, len(routes) - 1, old_units))
    arcs, labels = (np.repeat(each, np.diff(first_arcs), axis=0) for each in (graph.arcs, graph.labels))
    arcs[:, UNIT] = np.where(arcs[:, UNIT] < 0, arcs[:, UNIT], new_units)
    states = graph.states.copy()
    for column in (FIRST_ARC, FIRST_FREE, END_ARC):
        states[:, column] = first_arcs[states[:, column]]
    return Graph(states, arcs, labels, graph.unit_phones[units], paths), costs


def _routes(paths: np.ndarray, skips: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every route of the paths (U, W), in order of unit: its unit (R,), its states (R, W) and its cost (R,)."""
    lengths, width = (paths != NO_STATE).sum(axis=1), paths.shape[1]
    units, routes = np.arange(len(paths)), np.full(paths.shape, NO_STATE, np.int32)
    at, costs, finished = np.zeros(len(paths), np.int64), np.zeros(len(paths)), []
    for step in range(width):  # Each unfinished route takes the state that it is at, and then branches.
        routes[:, step] = paths[units, at]
        onward = skips[routes[:, step]]
        rows, skipped = np.nonzero((onward < NO_SKIP) & (np.arange(onward.shape[1]) < (lengths[units] - at)[:, None]))
        units, routes, at, costs = (
            units[rows],
            routes[rows],
            at[rows] + 1 + skipped,
            costs[rows] + onward[rows, skipped],
        )
        is_done = at == lengths[units]
        finished.append((units[is_done], routes[is_done], costs[is_done]))
        units, routes, at, costs = (each[~is_done] for each in (units, routes, at, costs))
    units, routes, costs = map(np.concatenate, zip(*finished, strict=True))
    order = np.argsort(units, kind="stable")
    return units[order], routes[order], costs[order]
