"""Lattice expansion, which gives every phone of a lattice one wide context so that a wider model can score it.

A node of a triphone lattice may be reached by paths with different earlier phones. If "cat" and "bit" both lead to
"sat", the two phones before its "s" are "ae t" on one path and "ih t" on the other, and no one score suits both.
`expand` therefore copies each node once for each distinct *history*, the last `reach` phones before it. The same step
on the reversed lattice gives each node one *future*. The paths and their costs do not change.

Every phone of every arc then has one window of neighbours. Many arcs have the same window over the same frames, so
each distinct (window, start, end) is listed once as a *segment*, and only the segments are scored.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesctx.config import require
from bayesctx.features.front_end import USUAL_SHIFT_MS
from bayesctx.formats.bundle import array_fields
from bayesctx.formats.ragged import take_rows
from bayesctx.kernels import kernel
from bayesctx.lang.phones import FILLERS, PLACES, SILENCE
from bayesctx.lattice.lattice import Lattice, Weights, arc_budget
from bayesctx.model.context import CENTRE, WIDTH
from bayesctx.search.segments import Segments
from bayesctx.tables import with_room

_BITS = 16  # of each phone in a packed history; the nearest is lowest, and 0 is silence
_ORIGINAL, _SOURCE, _TARGET = range(3)  # the columns of the arcs that `_copy_by_history` makes
_START, _END = WIDTH, WIDTH + 1  # the columns that follow the window in the table that `_describe` makes


@dataclass(frozen=True)
class SegmentOptions:
    """The ``[segments]`` table."""

    rescore_beam: float
    rescore_arcs: int
    max_growth: int

    def __post_init__(self) -> None:
        require(self.rescore_beam >= 0, "rescore_beam", "0 or more")
        require(self.rescore_arcs > 0, "rescore_arcs", "above 0")
        require(self.max_growth > 0, "max_growth", "above 0")


@dataclass(frozen=True)
class SegmentedLattice:
    """A lattice in which each phone has one context, whichever path it is on."""

    lattice: Lattice
    segments: Segments  # distinct
    segment: np.ndarray  # for each of lattice.phones, its row of segments

    def rescored(self, gains: np.ndarray, own_share: float | None = None) -> Lattice:
        """The lattice with each segment's gain in log-likelihood taken off its arcs' acoustic costs.

        Where the costs are another decoder's, they keep 1 - `own_share` of the weight, and ours get the rest.
        """
        totals = np.append(0.0, np.cumsum(gains[self.segment], dtype=np.float64))
        of_span = np.diff(totals[self.lattice.span_offsets])
        change = of_span[self.lattice.span]
        if own_share is not None:
            change = own_share * (change + foreign_costs(self.lattice))
        return replace(self.lattice, acoustic=(self.lattice.acoustic - change).astype(np.float32))

    def segments_on(self, arcs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Offsets (len(arcs) + 1,), and the rows of the arcs' segments."""
        offsets, at = take_rows(self.lattice.span_offsets, self.lattice.span[arcs])
        return offsets, self.segment[at]

    def arrays(self) -> dict[str, np.ndarray]:
        """What `from_arrays` needs."""
        return array_fields(self.lattice) | array_fields(self.segments) | {"segment": self.segment}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> SegmentedLattice:
        """The inverse of `arrays`."""
        lattice = Lattice(**{name: arrays[name] for name in Lattice.__dataclass_fields__})
        return cls(lattice, Segments(arrays["windows"], arrays["starts"], arrays["ends"]), arrays["segment"])


def foreign_costs(lattice: Lattice) -> np.ndarray:
    """For each arc, another decoder's acoustic cost less ours: imported lists keep that on arcs without phones."""
    is_empty = np.diff(lattice.span_offsets)[lattice.span] == 0
    return np.where(is_empty & (len(lattice.phones) > 0), lattice.acoustic, 0)


def expand(lattice: Lattice, reach: int) -> SegmentedLattice:
    """Split nodes until each has one history and one future of `reach` phones. Chains stay as they are.

    A pause is a phone like any other, and silence pads both ends, as in training.
    """
    if not 0 <= reach <= CENTRE:
        raise ValueError(f"a context reaches {CENTRE} phones at most")
    phones, offsets = lattice.phones, lattice.span_offsets
    links = lattice.source.astype(np.int64), lattice.target.astype(np.int64)
    first, source, target, node, history = _split(*links, lattice.span, offsets, phones, reach)
    # The future is the history of the lattice turned back to front.
    last, spans = len(node) - 1, len(offsets) - 2 - lattice.span[first]
    second, target, source, copied, future = _split(
        last - target, last - source, spans, offsets[-1] - offsets[::-1], phones[::-1].copy(), reach
    )
    source, target = len(copied) - 1 - source, len(copied) - 1 - target
    copied, future = last - copied[::-1], future[::-1]
    order = np.argsort(first[second], kind="stable")  # Paths of equal cost then keep their order.
    wide = lattice.rewired(first[second][order], source[order], target[order], lattice.node_frame[node[copied]])
    return _segmented(wide, history[copied][wide.source], future[wide.target], reach)


def prune_and_expand(
    lattice: Lattice, weights: Weights, reach: int, options: SegmentOptions, frame_shift: float = USUAL_SHIFT_MS / 1000
) -> SegmentedLattice:
    """`expand` as much of a lattice as `options` allow; its best path under `weights` always stays."""
    costs, beam = lattice.costs(weights), options.rescore_beam * weights.lm_weight
    limit = arc_budget(options.rescore_arcs, int(lattice.node_frame[-1]), frame_shift)
    max_arcs = limit
    while True:
        wide = expand(lattice.pruned(costs, beam, max_arcs), reach)
        if len(wide.lattice.source) <= options.max_growth * limit or not max_arcs:
            return wide
        max_arcs = min(max_arcs, len(costs)) * 2 // 3


def _split(
    source: np.ndarray, target: np.ndarray, span: np.ndarray, offsets: np.ndarray, phones: np.ndarray, reach: int
) -> tuple[np.ndarray, ...]:
    """Copy each node once for each of its histories, keeping the nodes in topological order.

    Gives each new arc's original, source and target, then each new node's original and history.
    """
    order = np.argsort(source, kind="stable")
    leaving = np.searchsorted(source[order], np.arange(target.max() + 2))
    arguments = leaving, target[order], span[order].astype(np.int64), offsets, phones, reach
    arcs, node, history = with_room(_copy_by_history, 4 * len(source), *arguments)
    ranking = np.argsort(node, kind="stable")
    number = np.argsort(ranking)
    return (
        order[arcs[:, _ORIGINAL]],
        number[arcs[:, _SOURCE]],
        number[arcs[:, _TARGET]],
        node[ranking],
        history[ranking],
    )


def _segmented(lattice: Lattice, before: np.ndarray, after: np.ndarray, reach: int) -> SegmentedLattice:
    starts = lattice.node_frame[lattice.source]
    arcs, span = _distinct_rows(np.column_stack([lattice.span, starts, before, after]))
    offsets, at = take_rows(lattice.span_offsets, lattice.span[arcs])
    phones, ends = lattice.phones[at], lattice.phone_ends[at]
    table = _describe(offsets, phones, ends, starts[arcs], before[arcs], after[arcs], reach)
    rows, segment = _distinct_rows(table)
    segments = Segments(
        table[rows, :WIDTH].astype(np.int16), *(table[rows, column].astype(np.int32) for column in (_START, _END))
    )
    lattice = replace(lattice, span=span, span_offsets=offsets, phones=phones, phone_ends=ends)
    return SegmentedLattice(lattice, segments, segment)


@kernel
def _copy_by_history(
    capacity: int,
    leaving: np.ndarray,
    target: np.ndarray,
    span: np.ndarray,
    offsets: np.ndarray,
    phones: np.ndarray,
    reach: int,
) -> Any:
    """The kernel of `_split`. A node's copies are a linked list, from `newest` by `sibling`; the end is not copied."""
    arcs, node = np.empty((capacity, 3), np.int64), np.zeros(capacity + 1, np.int64)
    history, sibling = np.zeros(capacity + 1, np.int64), np.full(capacity + 1, -1, np.int64)
    newest, final = np.full(len(leaving) - 1, -1, np.int64), len(leaving) - 2
    newest[0], node_count, arc_count = 0, 1, 0
    for original in range(final):
        copy = newest[original]
        while copy >= 0:
            for arc in range(leaving[original], leaving[original + 1]):
                if arc_count == capacity:
                    return False, arcs, node, history
                said, to = history[copy], target[arc]
                for at in range(offsets[span[arc]], offsets[span[arc] + 1]):
                    said = ((said << _BITS) | phones[at]) & ((1 << _BITS * reach) - 1)
                reached = newest[to]
                while reached >= 0 and to != final and history[reached] != said:
                    reached = sibling[reached]
                if reached < 0:
                    reached, node_count = node_count, node_count + 1
                    node[reached], history[reached], sibling[reached] = to, said, newest[to]
                    newest[to] = reached
                arcs[arc_count, _ORIGINAL], arcs[arc_count, _SOURCE], arcs[arc_count, _TARGET] = arc, copy, reached
                arc_count += 1
            copy = sibling[copy]
    return True, arcs[:arc_count], node[:node_count], history[:node_count]


@kernel
def _describe(
    offsets: np.ndarray,
    phones: np.ndarray,
    ends: np.ndarray,
    starts: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    reach: int,
) -> np.ndarray:
    """Each phone's window, start and end. What no model sees is left as silence, so that more rows are equal."""
    table, mask = np.full((len(phones), WIDTH + 2), SILENCE, np.int64), (1 << _BITS) - 1
    for span in range(len(starts)):
        first, last = offsets[span], offsets[span + 1]
        for centre in range(first, last):
            seen = reach if phones[centre] >= FILLERS * PLACES else 0
            for at in range(centre - seen, centre + seen + 1):
                if at < first:
                    phone = (before[span] >> _BITS * (first - 1 - at)) & mask
                elif at >= last:
                    phone = (after[span] >> _BITS * (at - last)) & mask
                else:
                    phone = phones[at]
                table[centre, CENTRE + at - centre] = phone
            table[centre, _START] = ends[centre - 1] if centre > first else starts[span]
            table[centre, _END] = ends[centre]
    return table


@kernel
def _distinct_rows(table: np.ndarray) -> Any:
    """The first of each distinct row, and for every row its number among those."""
    size = 16
    while size < 2 * len(table):
        size *= 2
    slots, firsts, numbers = np.full(size, -1, np.int32), np.empty(len(table), np.int64), np.empty(len(table), np.int32)
    count = 0
    for row in range(len(table)):
        key = np.uint64(0)
        for column in range(table.shape[1]):
            key = (key + np.uint64(table[row, column])) * np.uint64(0x9E3779B97F4A7C15)
            key ^= key >> np.uint64(29)
        slot = np.int64(key >> np.uint64(32)) & (size - 1)
        while slots[slot] >= 0:
            same = True
            for column in range(table.shape[1]):
                same &= table[firsts[slots[slot]], column] == table[row, column]
            if same:
                break
            slot = (slot + 1) & (size - 1)
        if slots[slot] < 0:
            slots[slot], firsts[count], count = count, row, count + 1
        numbers[row] = slots[slot]
    return firsts[:count], numbers
