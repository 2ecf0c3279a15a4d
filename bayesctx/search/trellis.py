"""The record of a search, from which the best path and the lattice are read.

A *node* is a graph state at a frame, with the best cost of reaching it. A *link* is one arc of the graph, taken from
one node to another, with the cost on arrival. A link is on the best path to its node if those two costs are equal.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesctx.graph.graph import COST, NO_UNIT, TICKS, UNIT, Graph
from bayesctx.graph.phone_graph import NO_LABEL
from bayesctx.kernels import kernel

STATE, FRAME, BEST = range(3)  # the columns of `nodes`
FROM, TO, ARC, ARRIVAL = range(4)  # the columns of `links`


class BestPath(NamedTuple):
    """The cheapest way through a trellis."""

    phones: np.ndarray  # word-position-dependent phones
    ends: np.ndarray  # the frame at which each ends
    labels: np.ndarray  # the pronunciations said
    acoustic: np.ndarray  # each phone's cost, frames and transitions


class Links(NamedTuple):
    """Links of a trellis, in a topological order."""

    source: np.ndarray
    target: np.ndarray
    end: np.ndarray  # frames
    phone: np.ndarray  # word-position-dependent phones, or -1 on a free arc
    label: np.ndarray
    acoustic: np.ndarray


@dataclass(frozen=True)
class Trellis:
    """Links come in a topological order. A cost at frame t is in ticks above ``floors[t - 1]``."""

    graph: Graph
    nodes: np.ndarray
    links: np.ndarray
    floors: np.ndarray
    final: int  # the latest node of the graph's final state, or -1
    frame_count: int
    scale: int  # ticks for each nat of the graph's costs
    mean_active: float

    @property
    def is_complete(self) -> bool:
        """Whether some path ends the graph at the last frame."""
        return self.final >= 0 and self.nodes[self.final, FRAME] == self.frame_count

    def best_path(self) -> BestPath:
        """The best path to `final`; empty if there is none."""
        links = self._described(_trace_back(self.nodes, self.links, self.final))
        said = links.phone >= 0
        return BestPath(links.phone[said], links.end[said], links.label[links.label != NO_LABEL], links.acoustic[said])

    def within(self, beam: float, max_links: int) -> Links:
        """The links on paths to `final` within `beam` of the best; the beam narrows to keep about `max_links`."""
        chosen, excess = _within(self.nodes, self.links, self.final, round(min(beam * self.scale, 2**29)))
        if len(chosen) > max_links:
            chosen = chosen[excess <= np.partition(excess, max_links)[max_links]]
        return self._described(chosen)

    def _described(self, chosen: np.ndarray) -> Links:
        links = self.links[chosen]
        before, arcs = self.nodes[links[:, FROM]], self.graph.arcs[links[:, ARC]]
        end, floors = self.nodes[links[:, TO], FRAME], np.append(0, self.floors)
        ticks = links[:, ARRIVAL] + floors[end] - before[:, BEST] - floors[before[:, FRAME]]
        acoustic = (ticks - arcs[:, COST].astype(np.int64) * self.scale // TICKS) / TICKS
        phone = np.append(self.graph.unit_phones, np.int16(NO_UNIT))[np.maximum(arcs[:, UNIT], NO_UNIT)]
        source, target = np.ascontiguousarray(links[:, FROM]), np.ascontiguousarray(links[:, TO])
        return Links(source, target, end, phone, self.graph.labels[links[:, ARC]], acoustic)


@kernel
def _trace_back(nodes: np.ndarray, links: np.ndarray, node: int) -> np.ndarray:
    path, at = np.empty(len(links), np.int64), len(links)
    for link in range(len(links) - 1, -1, -1):
        if links[link, TO] == node and links[link, ARRIVAL] == nodes[node, BEST]:
            at, node = at - 1, links[link, FROM]
            path[at] = link
    return path[at:]


@kernel
def _within(nodes: np.ndarray, links: np.ndarray, final: int, beam: int) -> tuple[np.ndarray, np.ndarray]:
    behind = np.full(len(nodes), beam + 1, np.int32)  # how far the best path through a node falls behind the best
    chosen, excess, at = np.empty(len(links), np.int64), np.empty(len(links), np.int32), len(links)
    if final >= 0:
        behind[final] = 0
    for link in range(len(links) - 1, -1, -1):
        if behind[links[link, TO]] <= beam:
            gap = np.int64(behind[links[link, TO]]) + links[link, ARRIVAL] - nodes[links[link, TO], BEST]
            if gap <= beam:
                at -= 1
                chosen[at], excess[at] = link, gap
                behind[links[link, FROM]] = min(behind[links[link, FROM]], gap)
    return chosen[at:], excess[at:]
