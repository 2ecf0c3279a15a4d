"""State posteriors along each utterance's chain of states, by forward-backward in a band around an alignment."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesctx.formats.ragged import offsets_of
from bayesctx.kernels import kernel

_NEGLIGIBLE = 30.0  # a posterior whose natural log lies this far below 0 counts as 0


@dataclass(frozen=True)
class Chains:
    """Utterances end to end. Each passes through its *nodes* in order; a node may take the frames from its start
    up to its end, and takes at least one. A *slot* is a node at one frame, laid out as by ``score_spans``."""

    starts: np.ndarray  # (n,)
    ends: np.ndarray  # (n,)
    node_offsets: np.ndarray  # (utterances + 1,)

    @classmethod
    def around(cls, lengths: np.ndarray, frame_offsets: np.ndarray, band: int) -> Chains:
        """Nodes aligned to consecutive runs of these lengths, each free to move its two ends by `band` frames."""
        bounds = offsets_of(lengths)
        if (
            band < 0
            or np.any(lengths < 1)
            or not np.isin(frame_offsets, bounds).all()
            or frame_offsets[-1] < bounds[-1]
        ):
            raise ValueError("the runs must tile the utterances")
        utterance = np.searchsorted(frame_offsets, bounds[:-1], side="right") - 1
        starts = np.maximum(bounds[:-1] - band, frame_offsets[utterance])
        ends = np.minimum(bounds[1:] + band, frame_offsets[utterance + 1])
        return cls(starts, ends, np.searchsorted(bounds, frame_offsets))

    def posteriors(self, scores: np.ndarray, self_loop: np.ndarray) -> tuple[np.ndarray, float]:
        """Each slot's log p(frame | node) and each node's self-loop probability -> slot posteriors, log-likelihood."""
        offsets = offsets_of(self.ends - self.starts)
        if len(scores) != offsets[-1] or len(self_loop) != len(self.starts):
            raise ValueError("there must be a score for each slot, and a probability for each node")
        origins, transitions = offsets[:-1] - self.starts, (np.log(self_loop), np.log1p(-self_loop))
        return _forward_backward(self.starts, self.ends, self.node_offsets, origins, scores, *transitions)


@kernel
def _forward_backward(
    starts: np.ndarray, ends: np.ndarray, node_offsets: np.ndarray, origins: np.ndarray, scores: np.ndarray,
    self_loop: np.ndarray, leave: np.ndarray,
) -> Any:  # fmt: skip
    """Node i at frame t is the slot origins[i] + t."""
    alpha, beta = np.empty(len(scores)), np.empty(len(scores))
    posteriors, log_likelihood = np.zeros(len(scores), np.float32), 0.0
    for utterance in range(len(node_offsets) - 1):
        first, last = node_offsets[utterance], node_offsets[utterance + 1] - 1
        if last < first:
            continue
        for node in range(first, last + 1):
            before = -np.inf
            for t in range(starts[node], ends[node]):
                entering = 0.0 if node == first and t == starts[node] else -np.inf
                if node > first and starts[node - 1] < t <= ends[node - 1]:
                    entering = alpha[origins[node - 1] + t - 1] + leave[node - 1]
                before = np.logaddexp(before + self_loop[node], entering) + scores[origins[node] + t]
                alpha[origins[node] + t] = before
        total = alpha[origins[last] + ends[last] - 1] + leave[last]
        log_likelihood += total
        for node in range(last, first - 1, -1):
            after = -np.inf  # as `beta`, it includes its own frame's score
            for t in range(ends[node] - 1, starts[node] - 1, -1):
                slot = origins[node] + t
                leaving = 0.0 if node == last and t == ends[node] - 1 else -np.inf
                if node < last and starts[node + 1] <= t + 1 < ends[node + 1]:
                    leaving = beta[origins[node + 1] + t + 1]
                rest = np.logaddexp(after + self_loop[node], leaving + leave[node])
                beta[slot] = after = rest + scores[slot]
                if alpha[slot] + rest - total > -_NEGLIGIBLE:
                    posteriors[slot] = np.exp(alpha[slot] + rest - total)
    return posteriors, log_likelihood
