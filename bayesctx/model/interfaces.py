"""The two halves of an acoustic model. Alignment, search and rescoring see nothing else.

An implementation is a frozen dataclass of arrays (a tying also has its `context`), which is all that saving needs.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from bayesctx.model.context import Context

NO_STATE = -1
NO_SKIP = 10_000.0  # the cost of a skip that is not allowed
LONGEST_SKIPPING_PATH = 8  # states; the ways through a path double with each


@dataclass(frozen=True)
class Tying(ABC):
    """Maps a phone in context to its *path*: the states that it passes through, left to right."""

    context: Context

    @abstractmethod
    def paths(self, windows: np.ndarray) -> np.ndarray:
        """Windows (n, 7), not yet masked -> states int32 (n, longest path), `NO_STATE` after a shorter path."""

    def skips(self) -> np.ndarray | None:
        """(states, K) nats: the cost of leaving a state and passing over the next k of its path, or `NO_SKIP`.

        None if every path is followed whole, at no such cost. Only imported models skip.
        """
        return None


class OutputModel(ABC):
    """Scores frames against states."""

    @property
    @abstractmethod
    def gaussian_count(self) -> int:
        """How many Gaussians the model has."""

    @property
    @abstractmethod
    def parameter_count(self) -> int:
        """How many means, variances and weights the model has."""

    @abstractmethod
    def score_spans(self, frames: np.ndarray, states: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """log p(frames[t] | states[i]) for each i and starts[i] <= t < ends[i], end to end, as float32."""

    def score(self, frames: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Frames (T, D) -> log-likelihoods (len(states), T)."""
        starts = np.zeros(len(states), np.int32)
        return self.score_spans(frames, states, starts, starts + len(frames)).reshape(len(states), len(frames))


class ContextualOutputs(OutputModel):
    """An output model that reads a phone's neighbours itself, since its contexts are too many to be given states.

    Its tying names only the centre phone's states. It can score segments, whose neighbours are known, but not search.
    """

    @abstractmethod
    def score_in_context(
        self, frames: np.ndarray, viewed: np.ndarray, starts: np.ndarray, ends: np.ndarray
    ) -> np.ndarray:
        """For each masked window (n, 7), then each state of its path, then each frame from its start up to its end."""
