"""Viterbi beam search by token passing (Young, Russell and Thornton, 1989), for recognition and forced alignment.

The search finds the cheapest path through a graph that takes exactly the utterance's frames. A cost is a negative log
probability: the acoustic cost, plus `lm_weight` times the graph's. An arc of the graph either holds a *unit*, which is
a whole phone model of a few tied states in a row, or is *free* and takes no time.

Each state of an active unit holds a *token*, which stands for the best path that is in that state now. At each frame
the search does the following, in `token_passing.advance`:

1. It drops the units whose best token is further than the beam behind the best of all.
2. In the others, each state keeps the cheaper of its own token and its predecessor's, and adds this frame's cost.
3. A token that leaves a unit reaches the arc's target, if it could go on from there within the beam. That graph state
   at this frame is a *node*, and each way of reaching a node is recorded as a *link*.
4. From each new node it follows the free arcs, which make more nodes, and puts a token into each unit that leaves it.
5. If more than `max_active` units are active, it narrows the next frame's beam.

For example, a token that enters the unit for "k" from node 7 at frame 10, and leaves after frame 15, makes one link
from node 7 to a node at frame 16. Nothing is kept about the states inside the phone. The nodes and links are the
`Trellis`, from which the best path or a lattice is read.

A token is one integer, with its cost in the high half and the node where it entered its unit in the low half, so one
``min`` chooses both. Costs are whole *ticks*, counted from the previous frame's best so that they stay small. Pruning
adds an estimate of the cost to come (`look_ahead.py`), which is no part of any path's cost.
"""

from dataclasses import dataclass

import numpy as np

from bayesctx.config import require
from bayesctx.graph.graph import TICKS, Graph
from bayesctx.lang.phones import PLACES
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.frame_scores import ComputedScores, FrameScores
from bayesctx.model.interfaces import NO_STATE
from bayesctx.search.look_ahead import LookAhead, Outlook
from bayesctx.search.skips import with_routes
from bayesctx.search.token_passing import (
    FAR,
    FINAL_NODE,
    LINK_COUNT,
    NEXT_FRAME,
    NODE_COUNT,
    TOTAL_ACTIVE,
    Limits,
    Network,
    Record,
    ScoredBlock,
    Workspace,
    advance,
    reachable_states,
    unit_table,
)
from bayesctx.search.trellis import Trellis

_BLOCK, _SPARSE_BLOCK = 400, 32  # frames scored at a time
_OVERLAP = 16  # frames at a block's end that only serve to look ahead


@dataclass(frozen=True)
class SearchOptions:
    """Beams are in units of the language model's cost, as Kaldi's are."""

    lm_weight: float
    beam: float
    max_active: int
    lattice_beam: float

    def __post_init__(self) -> None:
        require(0 < self.lm_weight <= 100, "lm_weight", "above 0 and at most 100")
        require(0 < self.beam * self.lm_weight < FAR / TICKS / 4, "beam", "above 0, and below 100,000 / lm_weight")
        require(0 < self.max_active <= 1_000_000, "max_active", "from 1 to 1,000,000")
        require(self.lattice_beam >= 0, "lattice_beam", "0 or more")


class Decoder:
    """Searches one graph with one model. With `sparse`, it scores only the states that it can reach."""

    def __init__(self, graph: Graph, model: AcousticModel, options: SearchOptions, *, sparse: bool = False) -> None:
        if graph.unit_paths.max(initial=0) >= model.state_count:
            raise ValueError("the graph was built for another model")
        graph, skip_costs = with_routes(graph, model)
        self.graph, self.model, self.options = graph, model, options
        self._look_ahead = None if sparse else LookAhead(graph, len(model.phones), model.state_count, options.lm_weight)
        self._network = _network_of(graph, model, skip_costs)
        size = min(len(graph.arcs), 6 * options.max_active + 2000) + 1
        self._margin = min(len(graph.arcs) + 2, 4 * size)  # the most nodes or links that a frame may add
        self._space = Workspace.of(self._network, size, self._margin)
        self._nodes = np.empty((32 * self._margin, 3), np.int32)
        self._links = np.empty((32 * self._margin, 4), np.int32)

    def search(self, frames: np.ndarray | FrameScores) -> Trellis:
        """Frames (T, D), or their scores -> their trellis, which lasts until the next search."""
        scores = frames if isinstance(frames, FrameScores) else ComputedScores(self.model.outputs, frames)
        options, counters = self.options, self._space.counters
        scale = round(options.lm_weight * TICKS)
        limits = Limits(
            frame_count=len(frames),
            phone_count=len(self.model.phones),
            margin=self._margin,
            scale=scale,
            beam=max(round(options.beam * scale), 1),
            max_active=options.max_active,
            lattice_beam=min(round(options.lattice_beam * scale), FAR),
        )
        self._space.reset(limits.beam)
        floors = np.zeros(len(frames) + 2, np.int64)
        while counters[NEXT_FRAME] <= len(frames):
            block = self._score_block(scores, int(counters[NEXT_FRAME]))
            while counters[NEXT_FRAME] < block.stop:
                self._make_room()
                advance(self._network, self._space, Record(self._nodes, self._links, floors), block, limits)
        nodes, links = self._nodes[: counters[NODE_COUNT]], self._links[: counters[LINK_COUNT]]
        final, active = int(counters[FINAL_NODE]), counters[TOTAL_ACTIVE] / max(len(frames), 1)
        return Trellis(self.graph, nodes, links, np.cumsum(floors), final, len(frames), scale, float(active))

    def _score_block(self, frames: FrameScores, first: int) -> ScoredBlock:
        """Score the next frames from `first` on. The last block also covers the step that closes the utterance."""
        end = min(first + (_BLOCK if self._look_ahead else _SPARSE_BLOCK), len(frames))
        if self._look_ahead:
            states = np.arange(self.model.state_count, dtype=np.int32)
            scores = frames.block(first, end, states)
            stop, outlook = end - _OVERLAP, self._look_ahead.outlook(scores)
        else:
            states = reachable_states(self._network, self._space, end - first)
            scores = frames.block(first, end, states)
            stop, outlook = end, Outlook.blind(end - first, len(self.model.phones), self.graph.unit_paths.shape[1])
        return ScoredBlock(
            first, end + 1 if end == len(frames) else stop, states, scores, outlook.inside, outlook.before
        )

    def _make_room(self) -> None:
        counters = self._space.counters
        if max(counters[NODE_COUNT], counters[LINK_COUNT]) + self._margin >= len(self._nodes):
            self._nodes, self._links = _doubled(self._nodes), _doubled(self._links)


def _network_of(graph: Graph, model: AcousticModel, skip_costs: np.ndarray) -> Network:
    """Every frame pays its state's self-loop cost, and a unit pays the rest of its transition costs on entry."""
    per_frame, per_visit = model.transition_costs()
    paths, used = graph.unit_paths, graph.unit_paths != NO_STATE
    visit_costs = np.rint(TICKS * (np.where(used, per_visit[paths], 0).sum(axis=1) + skip_costs))
    padded = np.where(used, paths, model.state_count)
    units = unit_table(padded, used.sum(axis=1), visit_costs, graph.unit_phones // PLACES)
    return Network(graph.states, graph.arcs, units, per_frame.astype(np.float32), (0,) * paths.shape[1])


def _doubled(rows: np.ndarray) -> np.ndarray:
    """The new half is left untouched, so it takes no memory until it is used."""
    grown = np.empty((2 * len(rows), rows.shape[1]), rows.dtype)
    grown[: len(rows)] = rows
    return grown
