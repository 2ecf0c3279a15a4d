"""State posteriors from a lattice: its phones keep their times, and a model of the same context scores them again."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesctx.formats.ragged import offsets_of, take_rows
from bayesctx.graph.phone_graph import add_costs
from bayesctx.kernels import kernel
from bayesctx.lang.phones import SILENCE
from bayesctx.lattice.lattice import NO_WORD, Lattice
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import CENTRE, HIDDEN, WIDTH
from bayesctx.search.segments import Segments, align_segments
from bayesctx.tables import EMPTY, new_table, pair, table_row
from bayesctx.train.gmm.posteriors import StatePosteriors

_NEGLIGIBLE = 1e-3  # of a posterior


@dataclass(frozen=True)
class SegmentLattice:
    """A lattice whose arcs are runs of distinct triphone segments, each of which is scored once."""

    source: np.ndarray  # (A,)
    target: np.ndarray  # (A,)
    language: np.ndarray  # (A,) all costs but the acoustic
    arc_offsets: np.ndarray  # (A + 1,) into arc_segments
    arc_segments: np.ndarray
    triphones: np.ndarray  # (n, 3) int16
    starts: np.ndarray  # (n,)
    ends: np.ndarray  # (n,)

    @classmethod
    def of(cls, lattice: Lattice, word_penalty: float) -> SegmentLattice:
        """From a lattice of the decoder, in which the arcs at a node agree on the phones that meet there."""
        offsets, at = take_rows(lattice.span_offsets, lattice.span)
        arcs = lattice.source, lattice.target, lattice.node_frame, offsets
        numbers, rows = _distinct_segments(*arcs, lattice.phones[at], lattice.phone_ends[at])
        language = (lattice.lm + lattice.lexical + word_penalty * (lattice.word != NO_WORD)).astype(np.float32)
        segments = rows[:, :3].astype(np.int16), rows[:, 3].copy(), rows[:, 4].copy()
        return cls(lattice.source, lattice.target, language, offsets.astype(np.int32), numbers, *segments)

    @property
    def segments(self) -> Segments:
        windows = np.full((len(self.starts), WIDTH), HIDDEN, np.int16)
        windows[:, CENTRE - 1 : CENTRE + 2] = self.triphones
        return Segments(windows, self.starts, self.ends)

    def posteriors(
        self, model: AcousticModel, frames: np.ndarray, lm_weight: float, bonus: np.ndarray | float = 0.0
    ) -> tuple[StatePosteriors, float]:
        """The posteriors, and the log of the paths' total score.

        A path scores exp(-acoustic / lm_weight - language + the `bonus` (n,) of its segments).
        """
        segments = self.segments
        scores = align_segments(model, frames, segments)
        totals = np.diff(np.append(0, np.cumsum(scores.frame_scores, dtype=np.float64))[segments.offsets])
        costs = (scores.transition_costs - totals) / lm_weight - bonus
        arcs = self.source, self.target, self.language, self.arc_offsets, self.arc_segments
        shares, total = _forward_backward(*arcs, costs, int(self.target.max()) + 1)
        kept = shares > _NEGLIGIBLE / 10
        paths, durations = model.tying.paths(segments.windows[kept]), scores.durations[kept]
        bounds = offsets_of(durations.ravel())
        firsts = self.starts[kept, None] + np.cumsum(durations, axis=1) - durations
        at = np.arange(bounds[-1]) + np.repeat(firsts.ravel() - bounds[:-1], durations.ravel())
        weights = np.repeat(shares[kept], durations.sum(axis=1))
        return summed(StatePosteriors(at, np.repeat(paths.ravel(), durations.ravel()), weights)), total


def summed(*parts: StatePosteriors) -> StatePosteriors:
    """Each distinct cell once, with its weights added; those that come to almost nothing are dropped."""
    frames, states, weights = (np.concatenate(column) for column in zip(*parts, strict=True))
    first, totals = _add_repeats(frames.astype(np.int64), states.astype(np.int64), weights.astype(np.float64))
    kept = np.abs(totals) > _NEGLIGIBLE
    return StatePosteriors(frames[first[kept]], states[first[kept]], totals[kept])


@kernel
def _add_repeats(frames: np.ndarray, states: np.ndarray, weights: np.ndarray) -> Any:
    table, first, totals, count = new_table(len(frames)), np.empty(len(frames), np.int64), np.zeros(len(frames)), 0
    for cell in range(len(frames)):
        row = table_row(table, pair(frames[cell], states[cell]))
        if table[row, 1] == EMPTY:
            table[row, 1], first[count], count = count, cell, count + 1
        totals[table[row, 1]] += weights[cell]
    return first[:count], totals[:count]


@kernel
def _distinct_segments(
    source: np.ndarray, target: np.ndarray, node_frame: np.ndarray, offsets: np.ndarray, phones: np.ndarray,
    ends: np.ndarray,
) -> Any:  # fmt: skip
    """The number of each arc's each phone, and a row (left, centre, right, start, end) for each number."""
    before, after = np.full(len(node_frame), SILENCE, np.int64), np.full(len(node_frame), SILENCE, np.int64)
    for arc in range(len(source)):
        if offsets[arc] < offsets[arc + 1]:
            after[source[arc]], before[target[arc]] = phones[offsets[arc]], phones[offsets[arc + 1] - 1]
    kinds, table = new_table(len(phones)), new_table(len(phones))
    numbers, rows, count = np.empty(len(phones), np.int32), np.empty((len(phones), 5), np.int32), 0
    for arc in range(len(source)):
        left, start = before[source[arc]], np.int64(node_frame[source[arc]])
        for at in range(offsets[arc], offsets[arc + 1]):
            centre, end = np.int64(phones[at]), np.int64(ends[at])
            right = np.int64(phones[at + 1]) if at + 1 < offsets[arc + 1] else after[target[arc]]
            if centre == SILENCE:
                left = right = SILENCE
            kind = table_row(kinds, (((left << 16) | centre) << 16 | right) << 15 | min(end - start, 0x7FFF))
            row = table_row(table, pair(kind, start))
            if table[row, 1] == EMPTY:
                rows[count, 0], rows[count, 1], rows[count, 2] = left, centre, right
                rows[count, 3], rows[count, 4] = start, end
                table[row, 1], count = count, count + 1
            numbers[at], left, start = table[row, 1], centre, end
    return numbers, rows[:count]


@kernel
def _forward_backward(
    source: np.ndarray, target: np.ndarray, language: np.ndarray, offsets: np.ndarray, members: np.ndarray,
    segment_costs: np.ndarray, node_count: int,
) -> Any:  # fmt: skip
    """Each segment's posterior, and the log of the total."""
    forward, backward = np.full(node_count, np.inf), np.full(node_count, np.inf)
    forward[0] = backward[-1] = 0.0
    costs, shares = language.astype(np.float64), np.zeros(len(segment_costs))
    for arc in range(len(source)):
        for at in range(offsets[arc], offsets[arc + 1]):
            costs[arc] += segment_costs[members[at]]
        forward[target[arc]] = add_costs(forward[target[arc]], forward[source[arc]] + costs[arc])
    for arc in range(len(source) - 1, -1, -1):
        backward[source[arc]] = add_costs(backward[source[arc]], backward[target[arc]] + costs[arc])
        share = np.exp(forward[-1] - forward[source[arc]] - costs[arc] - backward[target[arc]])
        for at in range(offsets[arc], offsets[arc + 1]):
            shares[members[at]] += share
    return shares, -forward[-1]
