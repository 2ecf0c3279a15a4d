"""The decoder's compiled inner loop. `decoder.py` explains the search, and `advance` lists the steps of one frame.

This is the hottest loop of the toolkit. Its steps are inlined into one kernel that allocates nothing. Indices are
cast to unsigned where that spares numba its test for a negative index, and some steps count with booleans because a
branch there could not be predicted. The graph is far larger than the cache, so links are made in batches, whose parts
of the graph are prefetched together.
"""

from typing import NamedTuple

import numpy as np

from bayesctx.graph.graph import COST, END_ARC, FINAL, FIRST_ARC, FIRST_FREE, LEVEL, START, TARGET, TICKS, UNIT
from bayesctx.kernels import bare_kernel, inlined, kernel
from bayesctx.model import lanes
from bayesctx.model.lanes import LANES
from bayesctx.search.trellis import ARC, ARRIVAL, BEST, FRAME, FROM, STATE, TO

FAR = 1 << 29  # A cost in ticks that is beyond any beam, yet small enough to add to itself.
_COST_SHIFT, _NODE_MASK = 32, 0xFFFFFFFF  # A token has its cost in the high half, and its node in the low half.
_DEAD = FAR << _COST_SHIFT
_BINS = 64  # of the histogram that holds the search to `max_active`
_UNUSED = -1
_ANY_PHONE = -1  # This indexes the last entry of `_Step.entering`.

# The columns of `Network.units`. The unit's tied states start at _PATH.
_LAST_POSITION, _VISIT_COST, _PHONE, _PATH = range(4)
# A row of `Workspace.instances` is a copy of its unit's row, but with its arc, or _UNUSED, in place of the visit cost.
_OWN_ARC = _VISIT_COST
# The columns of `Workspace.sequels`: the arc's target, the cost of its cheapest arc, and the phone that must follow.
_NEXT_STATE, _NEXT_COST, _NEXT_PHONE = range(3)
# The columns of `Workspace.moves`. The token has the cost on arrival, and the node from which the arc is taken.
_MOVE_TOKEN, _MOVE_ARC, _MOVE_TARGET = range(3)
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
    sequels: np.ndarray  # (instances, 3) what lies beyond each one
    best: np.ndarray  # (instances,) the cost of each one's best token, with the look-ahead
    live: np.ndarray  # the instances in use
    free: np.ndarray  # a stack of the others
    moves: np.ndarray  # (n, 3) the batch of arcs that are about to become links
    instance_of_arc: np.ndarray  # An entry is trusted only if the instance agrees, so this is never cleared.
    node_of_state: np.ndarray  # An entry is trusted only if the node agrees.
    heads: np.ndarray  # (levels,) This frame's nodes form a linked list for each level.
    next_at_level: np.ndarray
    histogram: np.ndarray
    frame_scores: np.ndarray  # (16, tied states) some columns of `ScoredBlock.scores`, as rows
    frame_costs: np.ndarray  # (tied states + 1,) The last pads short paths, and is FAR.
    counters: np.ndarray

    @classmethod
    def of(cls, network: Network, size: int, margin: int) -> Workspace:
        """Room for `size` instances, and for `margin` new nodes in a frame."""
        return cls(
            tokens=np.empty((size, len(network.positions)), np.int64),
            instances=np.empty((size, network.units.shape[1]), np.int32),
            sequels=np.empty((size, 3), np.int32),
            best=np.empty(size, np.int32),
            live=np.empty(size, np.uint32),
            free=np.empty(size, np.uint32),
            moves=np.empty((max(size, margin) + 1, 3), np.int64),
            instance_of_arc=np.zeros(len(network.arcs), np.uint32),
            node_of_state=np.zeros(len(network.states), np.int32),
            heads=np.empty(network.states[:, LEVEL].max() + 1, np.int32),
            next_at_level=np.empty(margin + 1, np.int32),
            histogram=np.empty(_BINS + 1, np.int32),
            frame_scores=np.empty((LANES, len(network.self_loop_costs)), np.float32),
            frame_costs=np.empty(len(network.self_loop_costs) + 1, np.int32),
            counters=np.zeros(TOTAL_ACTIVE + 1, np.int64),
        )

    def reset(self, beam: int) -> None:
        """Get ready for the first frame of an utterance."""
        self.instances[:, _OWN_ARC], self.free[:], self.frame_costs[:] = _UNUSED, np.arange(len(self.free)), FAR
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
    states: np.ndarray  # (n,) the tied states that were scored, in rising order
    scores: np.ndarray  # (n, frames) their log-likelihoods
    inside: np.ndarray  # as in `Outlook`
    before: np.ndarray  # as in `Outlook`


class Limits(NamedTuple):
    """The settings of one search, with costs in ticks."""

    frame_count: int
    phone_count: int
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
        step = _Step(frame, threshold, threshold - entering[_ANY_PHONE], beam, node_count, entering, ahead)
        link_limit = link_count + limits.margin - 1

        live_count, free_count = _prune_instances(space, threshold, live_count, free_count)
        counters[TOTAL_ACTIVE] += live_count
        old_count = live_count
        move_count, lowest = _pass_tokens(network, space, step, live_count)
        node_count = _start_nodes(space, record, step)
        for level in range(len(space.heads)):  # Free arcs lead to higher levels, so a node's cost is final by its turn.
            node_count, link_count = _add_links(
                network, space, record, limits, step, move_count, node_count, link_count
            )
            node, move_count = space.heads[level], 0
            while node >= 0:
                if record.nodes[node, STATE] == FINAL:
                    counters[FINAL_NODE] = node
                room = link_limit - link_count
                move_count = _follow_free_arcs(network, space, record, limits, step, node, move_count, room)
                if frame < limits.frame_count:
                    live_count, free_count, lowest = _enter_units(
                        network, space, record, limits, step, node, live_count, free_count, lowest
                    )
                node = space.next_at_level[node - step.first_node]
        _find_sequels(network, space, limits, old_count, live_count)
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
    column, (count, width) = frame - block.first, block.scores.shape
    row, turned = column % LANES, 0  # The scores of the first `turned` states are read from `frame_scores`.
    if count == len(network.self_loop_costs) and column - row + LANES <= width:
        turned = count - count % LANES
    for state in range(0, turned if row == 0 else 0, LANES):
        lanes.transpose(block.scores, state * width + column, space.frame_scores, state)
    for state in range(turned):
        space.frame_costs[state] = _in_ticks(network.self_loop_costs[state] - space.frame_scores[row, state], floor)
    for index in range(turned, count):
        tied = block.states[index]
        space.frame_costs[tied] = _in_ticks(network.self_loop_costs[tied] - block.scores[index, column], floor)


@inlined
def _in_ticks(nats: float, floor: int) -> np.int32:
    """A cost less `floor`, and at most FAR. It stays in 32 bits, so that a loop of these is vectorised."""
    cost, far = np.float32(nats * np.float32(TICKS)), np.float32(FAR)
    ticks = np.int32(np.int32(max(cost, -far) if cost < far else far) - np.int32(floor))
    return min(ticks, np.int32(FAR))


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

    The token of the last state first joins `moves`, if it could go on from there. Gives the number of moves, and the
    lowest cost.
    """
    tokens, instances, width = space.tokens, space.instances, len(network.positions)
    moves, sequels, move_count, lowest = space.moves, space.sequels, 0, FAR
    for index in range(live_count):
        instance, move = space.live[index], np.uint64(move_count)
        leaving = moves[move, _MOVE_TOKEN] = tokens[instance, np.uint32(instances[instance, _LAST_POSITION])]
        moves[move, _MOVE_ARC], moves[move, _MOVE_TARGET] = (
            instances[instance, _OWN_ARC],
            sequels[instance, _NEXT_STATE],
        )
        to_come = sequels[instance, _NEXT_COST] + step.entering[np.uint32(sequels[instance, _NEXT_PHONE])]
        move_count += (leaving >> _COST_SHIFT) <= min(step.exit_threshold, step.threshold - to_come)
        previous, least, cell = _DEAD, FAR, instances[instance, _PHONE] * width
        for position in range(width):
            token, tied = tokens[instance, position], np.uint32(instances[instance, _PATH + position])
            moved = min(min(token, previous) + (np.int64(space.frame_costs[tied]) << _COST_SHIFT), _DEAD)
            tokens[instance, position], previous = moved, token
            least = min(least, (moved >> _COST_SHIFT) + step.ahead[np.uint32(cell + position)])
        space.best[instance], lowest = least, min(lowest, least)
    return move_count, lowest


@inlined
def _start_nodes(space: Workspace, record: Record, step: _Step) -> int:
    """Empty this frame's lists of nodes; the first frame has the start's. Gives the count of nodes."""
    for level in range(len(space.heads)):
        space.heads[level] = -1
    if step.frame == 0:
        record.nodes[0, STATE], record.nodes[0, FRAME], record.nodes[0, BEST] = START, 0, 0
        space.node_of_state[START], space.heads[0], space.next_at_level[0] = 0, 0, -1
    return step.first_node + (step.frame == 0)


@inlined
def _follow_free_arcs(
    network: Network, space: Workspace, record: Record, limits: Limits, step: _Step,
    node: int, move_count: int, room: int,
) -> int:  # fmt: skip
    """Add to `moves`, until it has `room`, the arcs from a node that consume no frame. Gives the new count."""
    states, arcs, moves = network.states, network.arcs, space.moves
    state, start = np.uint32(record.nodes[node, STATE]), record.nodes[node, BEST]
    for arc in range(np.uint32(states[state, FIRST_FREE]), np.uint32(states[state, END_ARC])):
        cost, move = start + arcs[arc, COST] * limits.scale // TICKS, np.uint64(move_count)
        if cost > step.exit_threshold or move_count >= room:
            break  # The arcs are sorted by cost.
        moves[move, _MOVE_TOKEN], moves[move, _MOVE_ARC] = (cost << _COST_SHIFT) | node, arc
        moves[move, _MOVE_TARGET] = arcs[arc, TARGET]
        move_count += cost + step.entering[-2 - arcs[arc, UNIT]] <= step.threshold  # NO_UNIT gives _ANY_PHONE.
    return move_count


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
        cost += units[unit, _VISIT_COST] + space.frame_costs[np.uint32(units[unit, _PATH])]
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
            space.sequels[instance, _NEXT_STATE] = arcs[arc, TARGET]
            lanes.prefetch(states, arcs[arc, TARGET] * states.shape[1])
        tokens[instance, 0] = min(tokens[instance, 0], (cost << _COST_SHIFT) | node)
        best[instance], lowest = min(best[instance], with_look_ahead), min(lowest, with_look_ahead)
    return live_count, free_count, lowest


@inlined
def _find_sequels(network: Network, space: Workspace, limits: Limits, first: int, stop: int) -> None:
    """Look beyond the new instances, so that their tokens do not leave to make nodes from which nothing goes on."""
    states, arcs, sequels = network.states, network.arcs, space.sequels
    for index in range(first, stop):
        lanes.prefetch(arcs, states[sequels[space.live[index], _NEXT_STATE], FIRST_ARC] * arcs.shape[1])
    for index in range(first, stop):
        instance = space.live[index]
        state = np.uint32(sequels[instance, _NEXT_STATE])
        arc, free, end = states[state, FIRST_ARC], states[state, FIRST_FREE], states[state, END_ARC]
        cost, phone = 0, _ANY_PHONE
        if state != FINAL and arc < end:
            cost = min(arcs[arc, COST], arcs[free if free < end else arc, COST]) * limits.scale // TICKS
            if free == end:
                phone = network.units[arcs[arc, UNIT], _PHONE]
            elif arc + 1 == end:
                phone = -2 - arcs[arc, UNIT]
        sequels[instance, _NEXT_COST] = max(min(cost, FAR // 4), -FAR)
        sequels[instance, _NEXT_PHONE] = limits.phone_count if phone == _ANY_PHONE else phone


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
def _add_links(
    network: Network, space: Workspace, record: Record, limits: Limits, step: _Step,
    move_count: int, node_count: int, link_count: int,
) -> tuple[int, int]:  # fmt: skip
    """Record that each of `moves` reaches its target at this frame. Gives the new counts of nodes and links.

    The target's node is made if it is new. The link is kept only if it is within the lattice beam of that node's best.
    """
    nodes, links, states, moves = record.nodes, record.links, network.states, space.moves
    for move in range(move_count):
        lanes.prefetch(space.node_of_state, moves[move, _MOVE_TARGET])
        lanes.prefetch(states, moves[move, _MOVE_TARGET] * states.shape[1])
    for move in range(move_count):
        state, token = np.uint32(moves[move, _MOVE_TARGET]), moves[move, _MOVE_TOKEN]
        node, cost = space.node_of_state[state], token >> _COST_SHIFT
        if not (step.first_node <= node < node_count and nodes[np.uint64(node), STATE] == state):
            node = space.node_of_state[state] = node_count
            new, level = np.uint64(node), np.uint32(states[state, LEVEL])
            nodes[new, STATE], nodes[new, FRAME], nodes[new, BEST] = state, step.frame, cost
            space.next_at_level[np.uint64(node - step.first_node)], space.heads[level] = space.heads[level], node
            lanes.prefetch(network.arcs, states[state, FIRST_ARC] * network.arcs.shape[1])
            lanes.prefetch(space.instance_of_arc, states[state, FIRST_ARC])
            node_count += 1
        link, target = np.uint64(link_count), np.uint64(node)
        links[link, FROM], links[link, TO] = token & _NODE_MASK, node
        links[link, ARC], links[link, ARRIVAL] = moves[move, _MOVE_ARC], cost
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
