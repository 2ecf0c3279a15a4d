"""The decoder's compiled inner loop. `decoder.py` explains the search, and `advance` lists the steps of one frame.

This is the hottest loop of the toolkit. Its steps are inlined into one kernel that allocates nothing. Indices are
cast to unsigned where that spares numba its test for a negative index, and some steps count with booleans because a
branch there could not be predicted.
"""

from typing import NamedTuple

import numpy as np

from bayesctx.graph.graph import COST, END_ARC, FINAL, FIRST_ARC, FIRST_FREE, LEVEL, START, TARGET, TICKS, UNIT
from bayesctx.kernels import bare_kernel, inlined, kernel
from bayesctx.search.trellis import ARC, ARRIVAL, BEST, FRAME, FROM, STATE, TO

FAR = 1 << 29  # A cost in ticks that is beyond any beam, yet small enough to add to itself.
_COST_SHIFT, _NODE_MASK = 32, 0xFFFFFFFF  # A token has its cost in the high half, and its node in the low half.
_DEAD = FAR << _COST_SHIFT
_BINS = 64  # of the histogram that holds the search to `max_active`
_UNUSED = -1

# The columns of `Network.units`. The unit's tied states start at _PATH.
_LAST_POSITION, _VISIT_COST, _PHONE, _PATH = range(4)
# A row of `Workspace.instances` is a copy of its unit's row, but with its arc, or _UNUSED, in place of the visit cost.
_OWN_ARC = _VISIT_COST
# The columns of `Workspace.exits`.
_EXIT_TOKEN, _EXIT_ARC = range(2)
# The entries of `Workspace.counters`, which carry the search from one call of `advance` to the next.
_LIVE_COUNT, _FREE_COUNT, NODE_COUNT, LINK_COUNT, _THRESHOLD, _BEAM, NEXT_FRAME, FINAL_NODE, TOTAL_ACTIVE = range(9)


class Network(NamedTuple):
    """What is searched: a graph, and the model's transition costs."""

    states: np.ndarray  # as in `Graph`
    arcs: np.ndarray  # as in `Graph`
    units: np.ndarray  # (units, 3 + longest path) int32, from `unit_table`
    self_loop_costs: np.ndarray  # (tied states,) float32 nats a frame
    positions: tuple[int, ...]  # Only its length matters. That is known when compiling, so loops over a path unroll.


class Workspace(NamedTuple):
    """The search's arrays, allocated once. An *instance* is an arc whose unit holds tokens."""

    tokens: np.ndarray  # (instances, longest path)
    instances: np.ndarray  # (instances, 3 + longest path)
    best: np.ndarray  # (instances,) the cost of each one's best token, with the look-ahead
    live: np.ndarray  # the instances in use
    free: np.ndarray  # a stack of the others
    exits: np.ndarray  # (instances, 2) the tokens that leave their unit at this frame
    instance_of_arc: np.ndarray  # An entry is trusted only if the instance agrees, so this is never cleared.
    node_of_state: np.ndarray  # An entry is trusted only if the node agrees.
    heads: np.ndarray  # (levels,) This frame's nodes form a linked list for each level.
    next_at_level: np.ndarray
    histogram: np.ndarray
    frame_costs: np.ndarray  # (tied states + 1,) shifted like a token's cost; the last pads short paths, and is dead
    counters: np.ndarray

    @classmethod
    def of(cls, network: Network, size: int, margin: int) -> "Workspace":
        """Room for `size` instances, and for `margin` new nodes in a frame."""
        return cls(
            tokens=np.empty((size, len(network.positions)), np.int64),
            instances=np.empty((size, network.units.shape[1]), np.int32),
            best=np.empty(size, np.int32),
            live=np.empty(size, np.uint32),
            free=np.empty(size, np.uint32),
            exits=np.empty((size, 2), np.int64),
            instance_of_arc=np.zeros(len(network.arcs), np.uint32),
            node_of_state=np.zeros(len(network.states), np.int32),
            heads=np.empty(network.states[:, LEVEL].max() + 1, np.int32),
            next_at_level=np.empty(margin + 1, np.int32),
            histogram=np.empty(_BINS + 1, np.int32),
            frame_costs=np.empty(len(network.self_loop_costs) + 1, np.int64),
            counters=np.zeros(TOTAL_ACTIVE + 1, np.int64),
        )

    def reset(self, beam: int) -> None:
        """Get ready for the first frame of an utterance."""
        self.instances[:, _OWN_ARC], self.free[:], self.frame_costs[:] = _UNUSED, np.arange(len(self.free)), _DEAD
        self.counters[:] = 0
        self.counters[[_FREE_COUNT, _THRESHOLD, _BEAM, FINAL_NODE]] = len(self.free) - 1, FAR // 2, beam, -1


class Record(NamedTuple):
    """The arrays that become the `Trellis`."""

    nodes: np.ndarray
    links: np.ndarray
    floors: np.ndarray  # (T + 2,) the best cost after each frame, which is subtracted from the next frame's costs


class ScoredBlock(NamedTuple):
    """The acoustic scores of some consecutive frames."""

    first: int  # the first frame
    stop: int  # the step before which `advance` stops
    states: np.ndarray  # (n,) the tied states that were scored
    scores: np.ndarray  # (n, frames) their log-likelihoods
    inside: np.ndarray  # as in `Outlook`
    before: np.ndarray  # as in `Outlook`


class Limits(NamedTuple):
    """The settings of one search, with costs in ticks."""

    frame_count: int
    margin: int  # the most nodes or links that a frame may add
    scale: int  # ticks for each nat of the graph's costs
    beam: int
    max_active: int
    lattice_beam: int


class _Step(NamedTuple):
    """What is fixed while one frame is searched."""

    frame: int
    threshold: int  # A token that costs more than this, with its look-ahead, is pruned.
    exit_threshold: int  # the same between two units, where the look-ahead is that of the best phone
    beam: int
    first_node: int  # The nodes from this one on belong to this frame.
    link_limit: int
    entering: np.ndarray  # (phones + 1,) the look-ahead before entering each phone, then any phone
    ahead: np.ndarray  # (phones * positions,) the look-ahead inside each phone, after this frame


def unit_table(paths: np.ndarray, lengths: np.ndarray, visit_costs: np.ndarray, phones: np.ndarray) -> np.ndarray:
    """`Network.units`, from each unit's padded path (U, longest path), and its length, visit cost and phone (U,)."""
    units = np.empty((len(paths), _PATH + paths.shape[1]), np.int32)
    units[:, _LAST_POSITION], units[:, _VISIT_COST], units[:, _PHONE] = lengths - 1, visit_costs, phones
    units[:, _PATH:] = paths
    return units


@bare_kernel
def advance(network: Network, space: Workspace, record: Record, block: ScoredBlock, limits: Limits) -> None:
    """Search a block of frames, or as many of them as `record` has room for.

    Step t closes the units that end before frame t, and then takes in frame t. An utterance of T frames therefore
    has T + 1 steps, of which the last only closes units.
    """
    counters = space.counters
    live_count, free_count = counters[_LIVE_COUNT], counters[_FREE_COUNT]
    node_count, link_count = counters[NODE_COUNT], counters[LINK_COUNT]
    threshold, beam, frame = counters[_THRESHOLD], counters[_BEAM], counters[NEXT_FRAME]
    while frame < block.stop and max(node_count, link_count) + limits.margin < len(record.nodes):
        if frame < limits.frame_count:
            _load_frame_costs(network, space, block, frame, record.floors[frame])
        else:
            threshold = FAR // 2  # Every living token may end. A dead one drifts only a little below FAR.
        entering = block.before[frame - block.first]
        ahead = block.inside[min(frame - block.first + 1, len(block.inside) - 1)]
        link_limit = link_count + limits.margin - 1
        step = _Step(frame, threshold, threshold - entering[-1], beam, node_count, link_limit, entering, ahead)

        live_count, free_count = _prune_instances(space, threshold, live_count, free_count)
        counters[TOTAL_ACTIVE] += live_count
        exit_count, lowest = _pass_tokens(network, space, step, live_count)
        node_count, link_count = _leave_units(network, space, record, limits, step, exit_count, link_count)
        for level in range(len(space.heads)):  # Free arcs lead to higher levels, so a node's cost is final by its turn.
            node = space.heads[level]
            while node >= 0:
                if record.nodes[node, STATE] == FINAL:
                    counters[FINAL_NODE] = node
                node_count, link_count = _follow_free_arcs(
                    network, space, record, limits, step, node, node_count, link_count
                )
                if frame < limits.frame_count:
                    live_count, free_count, lowest = _enter_units(
                        network, space, record, limits, step, node, live_count, free_count, lowest
                    )
                node = space.next_at_level[node - step.first_node]
        beam = _beam_for_max_active(space, limits, live_count, lowest)

        lowest = lowest if lowest < FAR else 0
        record.floors[frame + 1], threshold = lowest, lowest + beam
        beam = min(limits.beam, beam + limits.beam // 32)  # Units enter under a little more than the beam just used.
        frame += 1
    counters[_LIVE_COUNT], counters[_FREE_COUNT] = live_count, free_count
    counters[NODE_COUNT], counters[LINK_COUNT] = node_count, link_count
    counters[_THRESHOLD], counters[_BEAM], counters[NEXT_FRAME] = threshold, beam, frame


@inlined
def _load_frame_costs(network: Network, space: Workspace, block: ScoredBlock, frame: int, floor: int) -> None:
    """Work out what this frame costs in each tied state that was scored, less the previous frame's best cost."""
    for index in range(len(block.states)):
        state = block.states[index]
        cost = (network.self_loop_costs[state] - block.scores[index, frame - block.first]) * TICKS
        space.frame_costs[state] = min(int(cost if cost < FAR else FAR) - floor, FAR) << _COST_SHIFT


@inlined
def _prune_instances(space: Workspace, threshold: int, live_count: int, free_count: int) -> tuple[int, int]:
    """Free the instances whose best token is beyond the threshold. Gives the new counts of live and free ones."""
    kept = 0
    for index in range(live_count):
        instance = space.live[index]
        is_kept = space.best[instance] <= threshold
        space.live[np.uint64(kept)] = space.free[np.uint64(free_count)] = instance  # Only one of the counts then grows.
        space.instances[instance, _OWN_ARC] |= np.int32(is_kept) - 1  # This leaves the arc, or makes it _UNUSED.
        kept, free_count = kept + is_kept, free_count + 1 - is_kept
    return kept, free_count


@inlined
def _pass_tokens(network: Network, space: Workspace, step: _Step, live_count: int) -> tuple[int, int]:
    """The Viterbi step inside each unit: a state keeps the better of its own token and that of the state before.

    The token of the last state is first copied to `exits`. Gives the number of exits, and the lowest cost.
    """
    tokens, instances, width = space.tokens, space.instances, len(network.positions)
    exit_count, lowest = 0, FAR
    for index in range(live_count):
        instance = space.live[index]
        leaving = tokens[instance, np.uint32(instances[instance, _LAST_POSITION])]
        space.exits[np.uint64(exit_count), _EXIT_TOKEN] = leaving
        space.exits[np.uint64(exit_count), _EXIT_ARC] = instances[instance, _OWN_ARC]
        exit_count += (leaving >> _COST_SHIFT) <= step.exit_threshold
        previous, least, cell = _DEAD, FAR, instances[instance, _PHONE] * width
        for position in range(width):
            token, cost = (
                tokens[instance, position],
                space.frame_costs[np.uint32(instances[instance, _PATH + position])],
            )
            moved = min(min(token, previous) + cost, _DEAD)
            tokens[instance, position], previous = moved, token
            least = min(least, (moved >> _COST_SHIFT) + step.ahead[np.uint32(cell + position)])
        space.best[instance], lowest = least, min(lowest, least)
    return exit_count, lowest


@inlined
def _leave_units(
    network: Network, space: Workspace, record: Record, limits: Limits, step: _Step, exit_count: int, link_count: int
) -> tuple[int, int]:
    """Start this frame's nodes, at the graph states that the exits reach. Gives the new counts of nodes and links."""
    nodes, node_count = record.nodes, step.first_node
    for level in range(len(space.heads)):
        space.heads[level] = -1
    if step.frame == 0:
        nodes[0, STATE], nodes[0, FRAME], nodes[0, BEST], space.node_of_state[START] = START, 0, 0, 0
        space.heads[0], space.next_at_level[0], node_count = 0, -1, 1
    for index in range(exit_count):
        token, arc = space.exits[index, _EXIT_TOKEN], space.exits[index, _EXIT_ARC]
        node_count, link_count = _add_link(
            network, space, record, limits, step, token & _NODE_MASK, arc, token >> _COST_SHIFT, node_count, link_count
        )
    return node_count, link_count


@inlined
def _follow_free_arcs(
    network: Network, space: Workspace, record: Record, limits: Limits, step: _Step,
    node: int, node_count: int, link_count: int,
) -> tuple[int, int]:  # fmt: skip
    """Take the arcs from a node that consume no frame. Gives the new counts of nodes and links."""
    states, arcs = network.states, network.arcs
    state, start = np.uint32(record.nodes[node, STATE]), record.nodes[node, BEST]
    for arc in range(np.uint32(states[state, FIRST_FREE]), np.uint32(states[state, END_ARC])):
        cost = start + arcs[arc, COST] * limits.scale // TICKS
        if cost > step.exit_threshold or link_count >= step.link_limit:
            break  # The arcs are sorted by cost.
        next_phone = -2 - arcs[arc, UNIT]  # NO_UNIT gives -1, which indexes the entry for any phone.
        if cost + step.entering[next_phone] <= step.threshold:
            node_count, link_count = _add_link(
                network, space, record, limits, step, node, arc, cost, node_count, link_count
            )
    return node_count, link_count


@inlined
def _enter_units(
    network: Network, space: Workspace, record: Record, limits: Limits, step: _Step,
    node: int, live_count: int, free_count: int, lowest: int,
) -> tuple[int, int, int]:  # fmt: skip
    """Put a token in the first state of each unit that leaves a node, making an instance for it if there is none.

    Gives the new counts of live and free instances, and the lowest cost.
    """
    states, arcs, units, width = network.states, network.arcs, network.units, len(network.positions)
    tokens, instances, best = space.tokens, space.instances, space.best
    state, start = np.uint32(record.nodes[node, STATE]), record.nodes[node, BEST]
    for arc in range(np.uint32(states[state, FIRST_ARC]), np.uint32(states[state, FIRST_FREE])):
        cost, unit = start + arcs[arc, COST] * limits.scale // TICKS, np.uint32(arcs[arc, UNIT])
        phone = np.uint32(units[unit, _PHONE])
        if cost + step.entering[phone] > step.threshold:
            break  # The arcs are sorted by cost, and all have the same phone.
        cost += units[unit, _VISIT_COST] + (space.frame_costs[np.uint32(units[unit, _PATH])] >> _COST_SHIFT)
        with_look_ahead = cost + step.ahead[phone * width]
        if with_look_ahead > lowest + step.beam or cost >= FAR:
            continue
        instance = space.instance_of_arc[arc]
        if instances[instance, _OWN_ARC] != arc:
            if free_count == 0:
                continue
            free_count -= 1
            instance = space.live[live_count] = space.instance_of_arc[arc] = space.free[free_count]
            live_count += 1
            for position in range(width):
                tokens[instance, position], instances[instance, _PATH + position] = _DEAD, units[unit, _PATH + position]
            instances[instance, _LAST_POSITION], instances[instance, _OWN_ARC] = units[unit, _LAST_POSITION], arc
            instances[instance, _PHONE], best[instance] = phone, FAR
        tokens[instance, 0] = min(tokens[instance, 0], (cost << _COST_SHIFT) | node)
        best[instance], lowest = min(best[instance], with_look_ahead), min(lowest, with_look_ahead)
    return live_count, free_count, lowest


@inlined
def _beam_for_max_active(space: Workspace, limits: Limits, live_count: int, lowest: int) -> int:
    """Histogram pruning: the beam that keeps about `max_active` instances, or the whole beam if that keeps fewer."""
    histogram, beam = space.histogram, limits.beam
    if live_count > limits.max_active:
        for index in range(_BINS + 1):
            histogram[index] = 0
        bins_per_tick, total = (_BINS << 24) // limits.beam, 0  # in fixed point, with 24 bits of fraction
        for index in range(live_count):
            histogram[min(((space.best[space.live[index]] - lowest) * bins_per_tick) >> 24, _BINS)] += 1
        for index in range(_BINS):
            total += histogram[index]
            if total >= limits.max_active:
                beam = limits.beam * (index + 1) // _BINS
                break
    return beam


@inlined
def _add_link(
    network: Network, space: Workspace, record: Record, limits: Limits, step: _Step,
    source: int, arc: int, cost: int, node_count: int, link_count: int,
) -> tuple[int, int]:  # fmt: skip
    """Record that `arc` leads from the node `source` to its target at this frame. Gives the new counts.

    The target's node is made if it is new. The link is kept only if it is within the lattice beam of that node's best.
    """
    nodes, links, state = record.nodes, record.links, network.arcs[arc, TARGET]
    node = space.node_of_state[np.uint32(state)]
    if not (step.first_node <= node < node_count and nodes[node, STATE] == state):
        node = space.node_of_state[np.uint32(state)] = node_count
        nodes[node, STATE], nodes[node, FRAME], nodes[node, BEST] = state, step.frame, cost
        level = network.states[np.uint32(state), LEVEL]
        space.next_at_level[node - step.first_node], space.heads[level] = space.heads[level], node
        node_count += 1
    link, target = np.uint64(link_count), np.uint64(node)
    links[link, FROM], links[link, TO], links[link, ARC], links[link, ARRIVAL] = source, node, arc, cost
    link_count += cost <= nodes[target, BEST] + limits.lattice_beam
    nodes[target, BEST] = min(nodes[target, BEST], cost)
    return node_count, link_count


@kernel
def reachable_states(network: Network, space: Workspace, frames: int) -> np.ndarray:
    """The tied states that a token may be in during the next `frames` frames, if it spends one frame in each."""
    states, arcs, units = network.states, network.arcs, network.units
    wanted, time_left = np.zeros(len(space.frame_costs), np.bool_), np.full(len(states), -1, np.int16)
    pending = [(np.int64(START), frames)]
    if space.counters[NEXT_FRAME]:
        pending.pop()
    for index in range(space.counters[_LIVE_COUNT]):
        instance = space.live[index]
        for position in range(len(network.positions)):
            wanted[space.instances[instance, _PATH + position]] = True
        pending.append((np.int64(arcs[space.instances[instance, _OWN_ARC], TARGET]), frames))
    done = 0
    while done < len(pending):
        state, left = pending[done]
        done += 1
        if left <= max(time_left[state], 0):
            continue
        time_left[state] = left
        for arc in range(states[state, FIRST_ARC], states[state, END_ARC]):
            length = units[arcs[arc, UNIT], _LAST_POSITION] + 1 if arc < states[state, FIRST_FREE] else 0
            for position in range(length):
                wanted[units[arcs[arc, UNIT], _PATH + position]] = True
            pending.append((np.int64(arcs[arc, TARGET]), left - length))
    return np.nonzero(wanted[:-1])[0].astype(np.int32)
