"""A softmax over states as an output model: log p(x | s) / p(x) = log p(s | x) - log p(s).

The division by p(x) is the same for every hypothesis, so it changes no decision.
"""

from dataclasses import dataclass

import numpy as np

from bayesctx.formats.ragged import ranges
from bayesctx.model.interfaces import OutputModel

_BLOCK = 512  # frames whose posteriors are held at once


def log_softmax(logits: np.ndarray, axis: int) -> np.ndarray:
    """Normalise `logits` in place."""
    logits -= logits.max(axis=axis, keepdims=True)
    logits -= np.log(np.exp(logits).sum(axis=axis, keepdims=True))
    return logits


@dataclass(frozen=True)
class StateClassifier(OutputModel):
    """One layer over a trunk's hidden frames."""

    weight: np.ndarray  # (S, D)
    bias: np.ndarray  # (S,)
    log_prior: np.ndarray  # (S,) what is subtracted from the log posterior

    @property
    def gaussian_count(self) -> int:
        return 0

    @property
    def parameter_count(self) -> int:
        return self.weight.size + self.bias.size

    def log_posteriors(self, frames: np.ndarray) -> np.ndarray:
        """Hidden frames (T, D) -> log p(state | frame) (S, T)."""
        logits = self.weight @ np.asarray(frames, np.float32).T
        logits += self.bias[:, None]
        return log_softmax(logits, 0)

    def score(self, frames: np.ndarray, states: np.ndarray) -> np.ndarray:
        scores = self.log_posteriors(frames)[states]
        scores -= self.log_prior[states, None]
        return scores

    def score_spans(self, frames: np.ndarray, states: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        times, of_cell = ranges(starts, ends), np.repeat(states, ends - starts)
        if len(times) and not 0 <= times.min() <= times.max() < len(frames):
            raise ValueError("a span lies outside the frames")
        scores, blocks = -self.log_prior[of_cell], times // _BLOCK
        for block in np.flatnonzero(np.bincount(blocks)):
            first, cells = block * _BLOCK, np.flatnonzero(blocks == block)
            scores[cells] += self.log_posteriors(frames[first : first + _BLOCK])[of_cell[cells], times[cells] - first]
        return scores
