"""Acoustic look-ahead: how well each phone could explain the frames to come, which sharpens pruning.

Each (phone, position) takes the best score of its tied states, and a backward Viterbi pass over a free loop of phones
gives its cost to go. It only guides pruning; no path's cost includes it.
"""

from typing import NamedTuple

import numpy as np

from bayesctx.graph.graph import TICKS, Graph
from bayesctx.kernels import kernel
from bayesctx.lang.phones import PLACES
from bayesctx.model.interfaces import NO_STATE

_PHONE_COST = 3.0  # of entering a phone in the loop, before the weight; stands in for the lexicon and language model
_MOST = 1e4  # nats


class Outlook(NamedTuple):
    """For each frame, in ticks above the best: the cost to go after it, from inside a phone or before one."""

    inside: np.ndarray  # (T + 1, phones * positions) int32; row t + 1 is for after frame t
    before: np.ndarray  # (T + 1, phones + 1) int32; the last column is the least of the others

    @classmethod
    def blind(cls, frames: int, phone_count: int, positions: int) -> Outlook:
        """No preference."""
        return cls(
            np.zeros((frames + 1, phone_count * positions), np.int32), np.zeros((frames + 1, phone_count + 1), np.int32)
        )


class LookAhead:
    """The phone loop of one graph."""

    def __init__(self, graph: Graph, phone_count: int, state_count: int, lm_weight: float = 1.0) -> None:
        paths, self._phone_cost = graph.unit_paths, _PHONE_COST * lm_weight
        cells = (graph.unit_phones.astype(np.int64) // PLACES)[:, None] * paths.shape[1] + np.arange(paths.shape[1])
        used = paths != NO_STATE
        self._members = np.column_stack(np.divmod(np.unique((cells * state_count + paths)[used]), state_count))
        self._can_end = np.zeros((phone_count, paths.shape[1]), np.bool_)
        self._can_end.flat[cells[np.arange(len(paths)), used.sum(axis=1) - 1]] = True

    def outlook(self, scores: np.ndarray) -> Outlook:
        """From the log-likelihoods (states, T) of a block of frames."""
        outlook = Outlook.blind(scores.shape[1], *self._can_end.shape)
        _look_ahead(scores, self._members, self._can_end, self._phone_cost, *outlook)
        return outlook


@kernel
def _look_ahead(
    scores: np.ndarray,
    members: np.ndarray,
    can_end: np.ndarray,
    phone_cost: float,
    inside: np.ndarray,
    before: np.ndarray,
) -> None:
    (phones, width), frames = can_end.shape, scores.shape[1]
    best = np.full((phones * width, frames), -1e30, np.float32)
    for index in range(len(members)):
        pooled, own = best[members[index, 0]], scores[members[index, 1]]
        for frame in range(frames):
            pooled[frame] = own[frame] if own[frame] > pooled[frame] else pooled[frame]
    after, taking = np.zeros(phones * width), np.empty(phones * width)
    for frame in range(frames - 1, -1, -1):
        least = entry = np.inf
        for cell in range(len(after)):
            taking[cell] = after[cell] - best[cell, frame]
            least = min(least, taking[cell])
        for phone in range(phones):
            cost = min(taking[phone * width] - least, _MOST)
            before[frame, phone], entry = TICKS * cost, min(entry, cost)
        before[frame, phones] = TICKS * entry
        for phone in range(phones):
            for position in range(width):
                cell = phone * width + position
                cost = min(taking[cell], taking[cell + 1] if position + 1 < width else np.inf) - least
                after[cell] = min(cost, entry + phone_cost if can_end[phone, position] else _MOST)
                inside[frame, cell] = TICKS * after[cell]
