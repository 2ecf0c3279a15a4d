"""Viterbi beam search over a graph of units. Recognition and forced alignment both use it.

A *token* is one integer: its cost in ticks above, and below the *node* where it entered its unit, so that one
``min`` chooses both. Costs are relative to the previous frame's best. A node is a graph state at a frame; each way of
reaching one is a *link*, and these make the trellis from which paths and lattices are read.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayesctx.config import require
from bayesctx.graph.graph import COST, END_ARC, FINAL, FIRST_ARC, FIRST_FREE, LEVEL, START, TARGET, TICKS, UNIT, Graph
from bayesctx.kernels import bare_kernel, inlined, kernel
from bayesctx.lang.phones import PLACES
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.interfaces import NO_STATE
from bayesctx.search.look_ahead import LookAhead, Outlook
from bayesctx.search.trellis import ARC, ARRIVAL, BEST, FRAME, FROM, STATE, TO, Trellis

_FAR = 1 << 29  # ticks: further than any beam, and small enough to add to itself
_DEAD = _FAR << 32
_BINS = 64
_BLOCK, _SPARSE_BLOCK = 400, 48  # frames scored at a time
_OVERLAP = 16  # frames at a block's end that only serve to look ahead
_LIVE, _FREE, _NODES, _LINKS, _THRESHOLD, _BEAM, _TIME, _FINAL_NODE, _WORK = range(9)  # the search's counters


@dataclass(frozen=True)
class SearchOptions:
    """Beams are in units of the language model's cost, as Kaldi's are."""

    lm_weight: float
    beam: float
    max_active: int
    lattice_beam: float

    def __post_init__(self) -> None:
        require(0 < self.lm_weight <= 100, "lm_weight", "above 0 and at most 100")
        require(0 < self.beam * self.lm_weight < _FAR / TICKS / 4, "beam", "above 0, and below 100,000 / lm_weight")
        require(0 < self.max_active <= 1_000_000, "max_active", "from 1 to 1,000,000")
        require(self.lattice_beam >= 0, "lattice_beam", "0 or more")


class _Space(NamedTuple):
    """The search's arrays, allocated once. An *instance* is an arc whose unit holds tokens."""

    tokens: np.ndarray  # (instances, longest path)
    about: np.ndarray  # (instances, longest path + 3): its states, its last position, its arc or -1, its phone
    best: np.ndarray  # (instances,) its best token's cost, with the look-ahead
    live: np.ndarray
    free: np.ndarray
    exits: np.ndarray  # (instances, 2): token, arc
    instance_of_arc: np.ndarray  # trusted only where `about` agrees, so it is never cleared
    node_of_state: np.ndarray  # trusted only where the node agrees
    heads: np.ndarray  # (levels,) this frame's nodes, as a linked list for each level
    next_at_level: np.ndarray
    histogram: np.ndarray
    row: np.ndarray  # (states + 1,) this frame's costs, shifted like tokens; the last is for NO_STATE
    counters: np.ndarray


class Decoder:
    """Searches one graph with one model. With `sparse`, it scores only the states that it can reach."""

    def __init__(self, graph: Graph, model: AcousticModel, options: SearchOptions, *, sparse: bool = False) -> None:
        if graph.unit_paths.max(initial=0) >= model.state_count:
            raise ValueError("the graph was built for another model")
        self.graph, self.model, self.options = graph, model, options
        self._look_ahead = None if sparse else LookAhead(graph, len(model.phones), model.state_count)
        per_frame, per_visit = model.transition_costs()
        paths = graph.unit_paths
        used = paths != NO_STATE
        visits = np.rint(TICKS * np.where(used, per_visit[paths], 0).sum(axis=1))
        columns = np.where(used, paths, model.state_count), used.sum(axis=1) - 1, visits, graph.unit_phones // PLACES
        self._units = np.column_stack(columns).astype(np.int32)
        self._per_frame = per_frame.astype(np.float32)
        size, width = min(len(graph.arcs), 6 * options.max_active + 2000) + 1, paths.shape[1]
        self._margin = min(len(graph.arcs) + 2, 4 * size)  # the most nodes or links that a frame may add
        self._space = _Space(
            np.empty((size, width), np.int64),
            np.empty((size, width + 3), np.int32),
            np.empty(size, np.int32),
            np.empty(size, np.uint32),
            np.empty(size, np.uint32),
            np.empty((size, 2), np.int64),
            np.zeros(len(graph.arcs), np.uint32),
            np.zeros(len(graph.states), np.int32),
            np.empty(graph.states[:, LEVEL].max() + 1, np.int32),
            np.empty(self._margin + 1, np.int32),
            np.empty(_BINS + 1, np.int32),
            np.empty(model.state_count + 1, np.int64),
            np.zeros(_WORK + 1, np.int64),
        )
        self._nodes = np.empty((32 * self._margin, 3), np.int32)
        self._links = np.empty((32 * self._margin, 4), np.int32)

    def search(self, frames: np.ndarray) -> Trellis:
        """Frames (T, D) -> their trellis, which lasts until the next search."""
        space, graph, options = self._space, self.graph, self.options
        scale = round(options.lm_weight * TICKS)
        beam = max(round(options.beam * scale), 1)
        settings = self._margin, scale, beam, options.max_active, min(round(options.lattice_beam * scale), _FAR)
        shape = (0,) * graph.unit_paths.shape[1]  # a tuple's length is known when compiling, so loops over it unroll
        space.about[:, len(shape) + 1], space.free[:], space.row[:] = -1, np.arange(len(space.free)), _DEAD
        space.counters[:] = 0
        space.counters[[_FREE, _THRESHOLD, _BEAM, _FINAL_NODE]] = len(space.free) - 1, _FAR // 2, beam, -1
        floors = np.zeros(len(frames) + 2, np.int64)
        network = graph.states, graph.arcs, self._units, shape, space
        while (first := int(space.counters[_TIME])) <= len(frames):
            last, states, scores, outlook = self._score_block(frames, first)
            while space.counters[_TIME] < last:
                self._make_room()
                acoustics = scores, states, self._per_frame, *outlook, first, last, len(frames)
                _advance(*network, self._nodes, self._links, floors, *acoustics, *settings)
        nodes, links = self._nodes[: space.counters[_NODES]], self._links[: space.counters[_LINKS]]
        final, active = int(space.counters[_FINAL_NODE]), space.counters[_WORK] / max(len(frames), 1)
        return Trellis(graph, nodes, links, np.cumsum(floors), final, len(frames), scale, float(active))

    def _score_block(self, frames: np.ndarray, first: int) -> tuple[int, np.ndarray, np.ndarray, Outlook]:
        """The step before which to stop, the states scored, their scores from frame `first`, and the look-ahead."""
        block = frames[first : first + (_BLOCK if self._look_ahead else _SPARSE_BLOCK)]
        last = first + len(block)
        if self._look_ahead:
            states = np.arange(self.model.state_count, dtype=np.int32)
            scores = self.model.outputs.score(block, states)
            return (
                last + 1 if last == len(frames) else last - _OVERLAP,
                states,
                scores,
                self._look_ahead.outlook(scores),
            )
        states = _reachable(self.graph.states, self.graph.arcs, self._units, self._space, len(block))
        outlook = Outlook.blind(len(block), len(self.model.phones), self.graph.unit_paths.shape[1])
        return last + (last == len(frames)), states, self.model.outputs.score(block, states), outlook

    def _make_room(self) -> None:
        counters = self._space.counters
        if max(counters[_NODES], counters[_LINKS]) + self._margin >= len(self._nodes):
            self._nodes, self._links = (np.concatenate([old, np.empty_like(old)]) for old in (self._nodes, self._links))


@inlined
def _arrive(
    states: np.ndarray, space: Any, nodes: np.ndarray, links: np.ndarray, first_node: int, node_count: int,
    link_count: int, frame: int, slack: int, state: int, cost: int, source: int, arc: int,
) -> tuple[int, int]:  # fmt: skip
    """Reach a state at this frame; gives the new counts of nodes and links."""
    node = space.node_of_state[np.uint32(state)]
    if not (first_node <= node < node_count and nodes[node, STATE] == state):
        node = space.node_of_state[np.uint32(state)] = node_count
        nodes[node, STATE], nodes[node, FRAME], nodes[node, BEST] = state, frame, cost
        level = states[np.uint32(state), LEVEL]
        space.next_at_level[node - first_node], space.heads[level] = space.heads[level], node
        node_count += 1
    links[link_count, FROM], links[link_count, TO] = source, node
    links[link_count, ARC], links[link_count, ARRIVAL] = arc, cost
    link_count += cost <= nodes[node, BEST] + slack
    nodes[node, BEST] = min(nodes[node, BEST], cost)
    return node_count, link_count


@bare_kernel
def _advance(
    states: np.ndarray, arcs: np.ndarray, units: np.ndarray, shape: tuple[int, ...], space: Any,
    nodes: np.ndarray, links: np.ndarray, floors: np.ndarray,
    scores: np.ndarray, scored: np.ndarray, per_frame: np.ndarray, inside: np.ndarray, before: np.ndarray,
    first: int, last: int, frame_count: int, margin: int, scale: int, full_beam: int, max_active: int, slack: int,
) -> None:  # fmt: skip
    """Step t closes the units that end before frame t, and then takes in frame t. It stops when room runs short."""
    tokens, about, best, live, free, exits, instance_of_arc, _, heads, next_at_level, histogram, row, counters = space
    width, any_phone = len(shape), before.shape[1] - 1
    live_count, free_count = counters[_LIVE], counters[_FREE]
    node_count, link_count = counters[_NODES], counters[_LINKS]
    threshold, beam, frame = counters[_THRESHOLD], counters[_BEAM], counters[_TIME]
    while frame < last and max(node_count, link_count) + margin < len(nodes):
        floor, entering, ahead = floors[frame], before[frame - first], inside[min(frame - first + 1, len(inside) - 1)]
        if frame < frame_count:
            for index in range(len(scored)):
                cost = (per_frame[scored[index]] - scores[index, frame - first]) * TICKS
                row[scored[index]] = min(np.int64(cost if cost < _FAR else _FAR) - floor, _FAR) << 32
        else:
            threshold = _FAR // 2  # whatever can end, may; a dead token drifts a little below _FAR

        kept = 0
        for index in range(live_count):  # written without branches, which would be unpredictable here and below
            instance = live[index]
            is_kept = best[instance] <= threshold
            live[kept], free[free_count] = instance, instance
            about[instance, width + 1] |= np.int32(is_kept) - 1
            kept, free_count = kept + is_kept, free_count + 1 - is_kept
        live_count, exit_count, lowest = kept, 0, _FAR
        counters[_WORK] += kept
        exit_threshold = threshold - entering[any_phone]
        for index in range(live_count):
            instance = live[index]
            leaving = tokens[instance, np.uint32(about[instance, width])]
            exits[exit_count, 0], exits[exit_count, 1] = leaving, about[instance, width + 1]
            exit_count += (leaving >> 32) <= exit_threshold
            previous, least, cell = _DEAD, _FAR, about[instance, width + 2] * width
            for position in range(width):
                token = tokens[instance, position]
                moved = min(min(token, previous) + row[np.uint32(about[instance, position])], _DEAD)
                tokens[instance, position], previous = moved, token
                least = min(least, (moved >> 32) + ahead[np.uint32(cell + position)])
            best[instance], lowest = least, min(lowest, least)

        first_node, link_limit = node_count, link_count + margin - 1
        for level in range(len(heads)):
            heads[level] = -1
        if frame == 0:
            nodes[0, STATE], nodes[0, FRAME], nodes[0, BEST], space.node_of_state[START] = START, 0, 0, 0
            heads[0], next_at_level[0], node_count = 0, -1, 1
        for index in range(exit_count):
            token, arc = exits[index, 0], exits[index, 1]
            node_count, link_count = _arrive(
                states, space, nodes, links, first_node, node_count, link_count,
                frame, slack, arcs[arc, TARGET], token >> 32, token & 0xFFFFFFFF, arc,
            )  # fmt: skip
        for level in range(len(heads)):
            node = heads[level]
            while node >= 0:
                state, start = nodes[node, STATE], nodes[node, BEST]
                if state == FINAL:
                    counters[_FINAL_NODE] = node
                for arc in range(states[state, FIRST_FREE], states[state, END_ARC]):
                    cost = start + arcs[arc, COST] * scale // TICKS
                    if cost > exit_threshold or link_count >= link_limit:
                        break
                    if cost + entering[-2 - arcs[arc, UNIT]] <= threshold:  # NO_UNIT indexes the last: any phone
                        node_count, link_count = _arrive(
                            states, space, nodes, links, first_node, node_count, link_count,
                            frame, slack, arcs[arc, TARGET], cost, node, arc,
                        )  # fmt: skip
                for arc in range(states[state, FIRST_ARC], states[state, FIRST_FREE] if frame < frame_count else 0):
                    cost, unit = start + arcs[arc, COST] * scale // TICKS, np.uint32(arcs[arc, UNIT])
                    phone = np.uint32(units[unit, width + 2])
                    if cost + entering[phone] > threshold:
                        break
                    cost += units[unit, width + 1] + (row[np.uint32(units[unit, 0])] >> 32)
                    promise = cost + ahead[phone * width]
                    if promise > lowest + beam or cost >= _FAR:
                        continue
                    instance = instance_of_arc[arc]
                    if about[instance, width + 1] != arc:
                        if free_count == 0:
                            continue
                        free_count -= 1
                        instance = live[live_count] = instance_of_arc[arc] = free[free_count]
                        live_count += 1
                        for position in range(width):
                            tokens[instance, position], about[instance, position] = _DEAD, units[unit, position]
                        about[instance, width], about[instance, width + 1] = units[unit, width], arc
                        about[instance, width + 2], best[instance] = phone, _FAR
                    tokens[instance, 0] = min(tokens[instance, 0], (cost << 32) | node)
                    best[instance], lowest = min(best[instance], promise), min(lowest, promise)
                node = next_at_level[node - first_node]

        beam = full_beam
        if live_count > max_active:
            for index in range(_BINS + 1):
                histogram[index] = 0
            step, total = (_BINS << 24) // full_beam, 0
            for index in range(live_count):
                histogram[min(((best[live[index]] - lowest) * step) >> 24, _BINS)] += 1
            for index in range(_BINS):
                total += histogram[index]
                if total >= max_active:
                    beam = full_beam * (index + 1) // _BINS
                    break
        lowest = lowest if lowest < _FAR else 0
        floors[frame + 1], threshold = lowest, lowest + beam
        beam = min(full_beam, beam + full_beam // 32)
        frame += 1
    counters[_LIVE], counters[_FREE], counters[_NODES], counters[_LINKS] = (
        live_count,
        free_count,
        node_count,
        link_count,
    )
    counters[_THRESHOLD], counters[_BEAM], counters[_TIME] = threshold, beam, frame


@kernel
def _reachable(states: np.ndarray, arcs: np.ndarray, units: np.ndarray, space: Any, frames: int) -> np.ndarray:
    """The tied states that a token may be in during the next `frames` frames."""
    width = units.shape[1] - 3
    wanted, time_left = np.zeros(len(space.row), np.bool_), np.full(len(states), -1, np.int16)
    pending = [(np.int64(START), frames)]
    if space.counters[_TIME]:
        pending.pop()
    for index in range(space.counters[_LIVE]):
        instance = space.live[index]
        for position in range(width):
            wanted[space.about[instance, position]] = True
        pending.append((np.int64(arcs[space.about[instance, width + 1], TARGET]), frames))
    done = 0
    while done < len(pending):
        state, left = pending[done]
        done += 1
        if left <= max(time_left[state], 0):
            continue
        time_left[state] = left
        for arc in range(states[state, FIRST_ARC], states[state, END_ARC]):
            length = units[arcs[arc, UNIT], width] + 1 if arc < states[state, FIRST_FREE] else 0
            for position in range(length):
                wanted[units[arcs[arc, UNIT], position]] = True
            pending.append((np.int64(arcs[arc, TARGET]), left - length))
    return np.nonzero(wanted[:-1])[0].astype(np.int32)
