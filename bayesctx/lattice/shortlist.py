"""Putting scores of whole sentences on a lattice.

A model of whole sentences can afford to score a few dozen for each utterance. The N best would spend most of those
on combinations of the same few changes. So the sentences are chosen to *cover* the lattice instead: for each arc, from
the most promising on, the best path through it, unless an earlier path has the arc already.

Each such path leaves the earlier ones once and rejoins them once. Its new arc takes whatever cost makes the path's
total equal its sentence's. Every listed path thus gets its exact score, and a path that combines several detours gets
the sum of their effects. For example, if "a cat sat down" is the best path, and "the cat sat down" and "a cat sat
town" are scored too, then "the cat sat town" competes without being scored.

An N-best list has no shared arcs, so each of its hypotheses simply gets its own score.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesctx.kernels import kernel
from bayesctx.lattice.lattice import NO_WORD, Lattice
from bayesctx.tables import EMPTY, VALUE, new_table, table_row


@dataclass(frozen=True)
class Shortlist:
    """P paths of a lattice, best first, which say fewer distinct sentences: some differ only in times or phones."""

    sentences: list[np.ndarray]  # the words of each
    is_covered: np.ndarray  # (A,) whether an arc of the lattice lies on any of the paths
    offsets: np.ndarray  # (P + 1,) into `arcs`
    arcs: np.ndarray  # a path's first is the arc that it was chosen for; the others are in no order
    sentence_of: np.ndarray  # (P,)

    @classmethod
    def of(cls, lattice: Lattice, costs: np.ndarray, count: int, beam: float) -> Shortlist:
        """At most `count` sentences, on paths within `beam` of the best under the arcs' `costs`."""
        forward, backward = lattice.cheapest(costs)
        arriving, leaving = forward[lattice.source] + costs, costs + backward[lattice.target]
        excess = arriving + backward[lattice.target] - backward[0]
        order = np.argsort(excess.round(6), kind="stable")[: np.count_nonzero(excess <= beam + 1e-6)]
        best_in, best_out = (
            _cheapest_arcs(nodes, totals, len(forward))
            for nodes, totals in ((lattice.target, arriving), (lattice.source, leaving))
        )
        links = lattice.source, lattice.target, lattice.word
        is_covered, offsets, arcs, sentence_of = _cover(*links, order, best_in, best_out, min(count, len(order)))
        firsts = np.unique(sentence_of, return_index=True)[1]
        sentences = [lattice.words_on(np.sort(arcs[offsets[path] : offsets[path + 1]])) for path in firsts]
        return cls(sentences, is_covered, offsets, arcs, sentence_of)

    def sentence_totals(self, values: np.ndarray) -> np.ndarray:
        """From a value for each arc of the lattice, the sum along each sentence's best path."""
        totals = np.add.reduceat(values[self.arcs], self.offsets[:-1], dtype=np.float64)
        return totals[np.unique(self.sentence_of, return_index=True)[1]]

    def arc_costs(self, sentence_costs: Sequence[float] | np.ndarray) -> np.ndarray:
        """A cost for each covered arc, such that each path adds up to its sentence's cost."""
        totals = np.asarray(sentence_costs, np.float64)
        if totals.shape != (len(self.sentences),):
            raise ValueError("there must be one cost for each sentence")
        return _spread(self.offsets, self.arcs, totals[self.sentence_of], len(self.is_covered))[self.is_covered]


@kernel
def _cheapest_arcs(nodes: np.ndarray, totals: np.ndarray, node_count: int) -> np.ndarray:
    """For each node, the first arc of least total among those that `nodes` assigns to it, or -1."""
    best = np.full(node_count, -1, np.int64)
    for arc in range(len(nodes)):
        if best[nodes[arc]] < 0 or totals[arc] < totals[best[nodes[arc]]]:
            best[nodes[arc]] = arc
    return best


@kernel
def _cover(
    source: np.ndarray, target: np.ndarray, word: np.ndarray, order: np.ndarray, best_in: np.ndarray,
    best_out: np.ndarray, count: int,
) -> Any:  # fmt: skip
    """Take the best path through each arc of `order` that is still uncovered. A sentence is known by a hash."""
    is_covered, numbers, sentence_count = np.zeros(len(source), np.bool_), new_table(count + 1), 0
    offsets, arcs, sentence_of = [0], [0][:0], [0][:0]
    path = np.empty(len(best_in), np.int64)
    for chosen in order:
        if is_covered[chosen]:
            continue
        length, arc = 0, chosen
        while arc >= 0:
            path[length], length, arc = arc, length + 1, best_in[source[arc]]
        behind, arc = length, best_out[target[chosen]]
        while arc >= 0:
            path[length], length, arc = arc, length + 1, best_out[target[arc]]
        key = 0
        for step in range(length):
            said = word[path[behind - 1 - step if step < behind else step]]
            if said != NO_WORD:
                key = ((key ^ (key >> 31)) * 0x2545F4914F6CDD1D + said + 1) & 0x7FFFFFFFFFFFFFFF
        row = table_row(numbers, key)
        if numbers[row, VALUE] == EMPTY:
            if sentence_count == count:
                break
            numbers[row, VALUE], sentence_count = sentence_count, sentence_count + 1
        for step in range(length):
            is_covered[path[step]] = True
            arcs.append(path[step])
        offsets.append(len(arcs))
        sentence_of.append(numbers[row, VALUE])
    return is_covered, np.array(offsets), np.array(arcs), np.array(sentence_of)


@kernel
def _spread(offsets: np.ndarray, arcs: np.ndarray, wanted: np.ndarray, arc_count: int) -> np.ndarray:
    costs = np.zeros(arc_count)
    for path in range(len(wanted)):
        total = 0.0
        for at in range(offsets[path], offsets[path + 1]):
            total += costs[arcs[at]]
        costs[arcs[offsets[path]]] = wanted[path] - total
    return costs
