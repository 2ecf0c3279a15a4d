"""Word lattices that keep their phone boundaries. An N-best list is a lattice of separate chains, best first."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesctx.errors import InputError
from bayesctx.formats.ragged import take_rows
from bayesctx.kernels import kernel

NO_WORD = -1  # on a pause, and on an arc that only ends the sentence
ARC_FIELDS = ("source", "target", "word", "acoustic", "lm", "lexical", "span")


@dataclass(frozen=True)
class Weights:
    """A path costs acoustic + lm_weight * (lm + lexical + word_penalty * words)."""

    lm_weight: float
    word_penalty: float


def arc_budget(per_second: int, frames: int, frame_shift: float) -> int:
    """The most arcs that an utterance may keep. It is allowed one second more than it lasts, to spare short ones."""
    return int(per_second * (frames * frame_shift + 1) + 1e-6)


@dataclass(frozen=True)
class Lattice:
    """Paths run from node 0 to the last node. Arcs are sorted by source and lead to higher nodes.

    Costs are unscaled negative natural logs. Arcs that say the same phones at the same times share a *span*.
    """

    node_frame: np.ndarray  # (N,) int32
    source: np.ndarray  # (A,) int32
    target: np.ndarray  # (A,) int32
    word: np.ndarray  # (A,) int32, into the archive's words, or NO_WORD
    acoustic: np.ndarray  # (A,) float32: frames and transitions
    lm: np.ndarray  # (A,) float32
    lexical: np.ndarray  # (A,) float32: the pronunciation, and the pause or its absence
    span: np.ndarray  # (A,) int32
    span_offsets: np.ndarray  # (spans + 1,) int64, into the next two; a span may be empty
    phones: np.ndarray  # int16 position-dependent phones
    phone_ends: np.ndarray  # int32 frames; an arc's first phone starts at its source's frame

    @classmethod
    def empty(cls) -> Lattice:
        """The one hypothesis that nothing was said."""
        zero, cost = np.zeros(1, np.int32), np.zeros(1, np.float32)
        spans = np.zeros(2, np.int64), np.zeros(0, np.int16), np.zeros(0, np.int32)
        return cls(np.zeros(2, np.int32), zero, zero + 1, zero + NO_WORD, cost, cost, cost, zero, *spans)

    def costs(self, weights: Weights) -> np.ndarray:
        """Each arc's total cost, in float64."""
        language = self.lm.astype(np.float64) + self.lexical + weights.word_penalty * (self.word != NO_WORD)
        return self.acoustic + weights.lm_weight * language

    def cheapest(self, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each node, the least cost from the start and the least cost to the end."""
        if costs.shape != self.source.shape:
            raise ValueError("there must be one cost for each arc")
        return _cheapest(self.source, self.target, costs, len(self.node_frame))

    def best_path(self, costs: np.ndarray) -> np.ndarray:
        """The arcs of the cheapest path; of equal ones, the first."""
        return _follow_cheapest(self.source, self.target, costs, self.cheapest(costs)[1])

    def words_on(self, arcs: np.ndarray) -> np.ndarray:
        """The words along a path."""
        words = self.word[arcs]
        return words[words != NO_WORD]

    def phones_on(self, arcs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The position-dependent phones along a path, and the frames at which they end."""
        _, at = take_rows(self.span_offsets, self.span[arcs])
        return self.phones[at], self.phone_ends[at]

    def pruned(self, costs: np.ndarray, beam: float, max_arcs: int | None = None) -> Lattice:
        """The arcs on paths within `beam` of the best; the beam narrows to keep about `max_arcs` at most."""
        forward, backward = self.cheapest(costs)
        excess = forward[self.source] + costs + backward[self.target] - backward[0]
        if max_arcs is not None and len(excess) > max_arcs:
            beam = min(beam, np.partition(excess, max_arcs)[max_arcs])
        forward, backward = self.cheapest(np.where(excess <= beam + 1e-6, 0.0, np.inf))  # rounding may strand an arc
        arcs = np.flatnonzero((excess <= beam + 1e-6) & (forward[self.source] + backward[self.target] == 0))
        if not len(arcs):
            raise InputError("the scores are huge, or are not numbers", remedy="Check the models and the features.")
        used = forward + backward == 0
        number = np.cumsum(used) - 1
        return self.rewired(arcs, number[self.source[arcs]], number[self.target[arcs]], self.node_frame[used])

    def restricted(self, keep: np.ndarray) -> Lattice:
        """The arcs of a mask that holds only whole paths. The spans keep their numbers."""
        used = np.zeros(len(self.node_frame), np.bool_)
        used[self.source[keep]] = used[-1] = True
        number = np.cumsum(used, dtype=np.int32) - 1
        arcs: dict[str, Any] = {name: getattr(self, name)[keep] for name in ARC_FIELDS}
        arcs["source"], arcs["target"] = number[arcs["source"]], number[arcs["target"]]
        return replace(self, node_frame=self.node_frame[used], **arcs)

    def rewired(self, arcs: np.ndarray, source: np.ndarray, target: np.ndarray, node_frame: np.ndarray) -> Lattice:
        """Copies of `arcs` between new nodes, numbered in a topological order."""
        order = np.argsort(source, kind="stable")
        copies: dict[str, Any] = {name: getattr(self, name)[arcs[order]] for name in ARC_FIELDS}
        used = np.zeros(len(self.span_offsets) - 1, np.bool_)
        used[copies["span"]] = True
        offsets, at = take_rows(self.span_offsets, np.flatnonzero(used))
        copies["span"] = (np.cumsum(used, dtype=np.int32) - 1)[copies["span"]]
        copies["source"], copies["target"] = source[order].astype(np.int32), target[order].astype(np.int32)
        spans = {"span_offsets": offsets, "phones": self.phones[at], "phone_ends": self.phone_ends[at]}
        return replace(self, node_frame=node_frame.astype(np.int32), **copies, **spans)


@kernel
def _cheapest(source: np.ndarray, target: np.ndarray, costs: np.ndarray, node_count: int) -> Any:
    forward, backward = np.full(node_count, np.inf), np.full(node_count, np.inf)
    forward[0] = backward[-1] = 0.0
    for arc in range(len(source)):
        forward[target[arc]] = min(forward[target[arc]], forward[source[arc]] + costs[arc])
    for arc in range(len(source) - 1, -1, -1):
        backward[source[arc]] = min(backward[source[arc]], backward[target[arc]] + costs[arc])
    return forward, backward


@kernel
def _follow_cheapest(source: np.ndarray, target: np.ndarray, costs: np.ndarray, backward: np.ndarray) -> np.ndarray:
    path, count, node = np.empty(len(backward), np.int64), 0, 0
    for arc in range(len(source)):
        if source[arc] == node and backward[target[arc]] + costs[arc] == backward[node]:
            path[count], count, node = arc, count + 1, target[arc]
    return path[:count]
