"""The heads of a context as an output model, in NumPy. `factors` has the formula that they compute.

A factor's head adds embeddings of its conditions to a projection of the hidden frame, and ends in a softmax over
phones. It is evaluated once for each distinct frame and set of conditions, however many hypotheses share them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesctx.formats.ragged import ranges
from bayesctx.model.context import CENTRE, HIDDEN, ContextCounts, window_keys
from bayesctx.model.interfaces import ContextualOutputs
from bayesctx.neural.factors import POSITIONS, Factor, log_prior, state_windows
from bayesctx.neural.states import StateClassifier, log_softmax
from bayesctx.search.segments import merged_spans

HEAD_ARRAYS = ("projection", "state_embedding", "phone_embedding", "weight", "bias")  # a row for each factor
_BLOCK = 1024  # evaluations at a time, so that their hidden units stay in the cache


@dataclass(frozen=True)
class ContextHeads(ContextualOutputs):
    """The centre's classifier over S = 3 P states of P phones, and F factors of H hidden units over D inputs."""

    centre_weight: np.ndarray  # (S, D)
    centre_bias: np.ndarray  # (S,)
    centre_log_prior: np.ndarray  # (S,)
    offsets: np.ndarray  # (F, 6) int8: a factor's target, then its conditions, then zeros
    projection: np.ndarray  # (F, H, D)
    state_embedding: np.ndarray  # (F, S, H)
    phone_embedding: np.ndarray  # (F, 5, P, H), for each condition in turn
    weight: np.ndarray  # (F, P, H)
    bias: np.ndarray  # (F, P)
    prior_keys: np.ndarray  # the `ContextCounts` of `factors.count_contexts`
    prior_counts: np.ndarray

    @staticmethod
    def offsets_of(factors: Sequence[Factor]) -> np.ndarray:
        """The inverse of `factors`."""
        rows = [[each.target, *each.conditions, *[0] * (2 * CENTRE - 1 - len(each.conditions))] for each in factors]
        return np.array(rows, np.int8).reshape(-1, 2 * CENTRE)

    @cached_property
    def factors(self) -> list[Factor]:
        """What each head predicts."""
        return [Factor(target, tuple(filter(None, rest))) for target, *rest in self.offsets.tolist()]

    @property
    def gaussian_count(self) -> int:
        return 0

    @property
    def parameter_count(self) -> int:
        """A factor has room for the embeddings of five conditions; only those of its own are counted."""
        used = sum(self.phone_embedding[at, : len(each.conditions)].size for at, each in enumerate(self.factors))
        others = sum(getattr(self, name).size for name in HEAD_ARRAYS if name != "phone_embedding")
        return self._centre.parameter_count + used + others

    def only(self, factors: Sequence[Factor], counts: ContextCounts) -> ContextHeads:
        """The heads of some of the factors, with the counts for their priors."""
        rows = np.array([self.factors.index(each) for each in factors], np.int64)
        kept = {name: getattr(self, name)[rows] for name in ("offsets", *HEAD_ARRAYS)}
        return replace(self, **kept, prior_keys=counts.keys, prior_counts=counts.counts)

    def score_spans(self, frames: np.ndarray, states: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The centre's ratio alone, since a state names no neighbours."""
        return self._centre.score_spans(frames, states, starts, ends)

    def score_in_context(
        self, frames: np.ndarray, viewed: np.ndarray, starts: np.ndarray, ends: np.ndarray
    ) -> np.ndarray:
        labels = state_windows(np.repeat(viewed, POSITIONS, axis=0), np.tile(np.arange(POSITIONS), len(viewed)))
        starts, ends = np.repeat(starts, POSITIONS), np.repeat(ends, POSITIONS)
        # Segments that differ only in their times, or in what the context does not see, share their cells.
        distinct, spans, origins = _shared_spans(labels, starts, ends)
        labels, lengths = labels[distinct][spans[:, 0]], spans[:, 2] - spans[:, 1]
        scores = self._centre.score_spans(frames, labels[:, CENTRE], spans[:, 1], spans[:, 2])
        for number, factor in enumerate(self.factors):
            is_seen = (labels[:, [CENTRE + factor.target, *factor.condition_columns]] != HIDDEN).all(axis=1)
            scores[np.repeat(is_seen, lengths)] += self._log_ratios(number, frames, labels[is_seen], spans[is_seen])
        return scores[ranges(origins + starts, origins + ends)]

    def log_posteriors(self, number: int, frames: np.ndarray, labels: np.ndarray, spans: np.ndarray) -> np.ndarray:
        """One factor's log p(phone | conditions, centre state, frame) (cells, P).

        A span is (row of `labels`, start, end), and the cells are its frames, span after span.
        """
        projected, given = frames @ self.projection[number].T, self.state_embedding[number][labels[:, CENTRE]]
        for place, column in enumerate(self.factors[number].condition_columns):
            given += self.phone_embedding[number, place][labels[:, column]]
        times, rows = ranges(spans[:, 1], spans[:, 2]), np.repeat(spans[:, 0], spans[:, 2] - spans[:, 1])
        posteriors = np.empty((self.bias.shape[1], len(times)), np.float32)
        for first in range(0, len(times), _BLOCK):
            block = slice(first, first + _BLOCK)
            units = projected[times[block]]
            units += given[rows[block]]
            logits = self.weight[number] @ np.maximum(units, 0, out=units).T + self.bias[number][:, None]
            posteriors[:, block] = log_softmax(logits, 0)
        return posteriors.T

    def _log_ratios(self, number: int, frames: np.ndarray, labels: np.ndarray, spans: np.ndarray) -> np.ndarray:
        """One factor's log posterior less its log prior, for the frames of each span under its row of `labels`."""
        factor, (starts, ends) = self.factors[number], spans[:, 1:].T
        distinct, shared, origins = _shared_spans(labels[:, [CENTRE, *factor.condition_columns]], starts, ends)
        posteriors = self.log_posteriors(number, frames, labels[distinct], shared)
        targets = np.repeat(labels[:, CENTRE + factor.target], ends - starts)
        priors = log_prior(factor, labels, ContextCounts(self.prior_keys, self.prior_counts), self.bias.shape[1])
        return posteriors[ranges(origins + starts, origins + ends), targets] - np.repeat(priors, ends - starts)

    @cached_property
    def _centre(self) -> StateClassifier:
        return StateClassifier(self.centre_weight, self.centre_bias, self.centre_log_prior)


def _shared_spans(rows: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where the distinct rows are, then `merged_spans` with a row's number among those for its state."""
    _, distinct, numbers = np.unique(window_keys(rows), return_index=True, return_inverse=True)
    spans, origins = merged_spans(numbers.astype(np.int32)[:, None], starts, ends, len(distinct))
    return distinct, spans, origins[:, 0]
