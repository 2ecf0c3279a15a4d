"""The log-likelihoods of one utterance, as a search asks for them: some states over a block of frames.

Usually an output model computes them on demand. They may also be remembered from an earlier search, be given as a
table, or include a state that the model lacks, and the search cannot tell the difference.
"""

from abc import ABC, abstractmethod

import numpy as np

from bayesctx.model.interfaces import OutputModel


class FrameScores(ABC):
    """log p(frame | state) for the frames of one utterance; `len` gives their number."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def block(self, start: int, end: int, states: np.ndarray) -> np.ndarray:
        """Contiguous float32 (len(states), end - start), for 0 <= start <= end <= len(self)."""


class ComputedScores(FrameScores):
    """An output model's scores of frames (T, D)."""

    def __init__(self, outputs: OutputModel, frames: np.ndarray) -> None:
        self._outputs, self._frames = outputs, frames

    def __len__(self) -> int:
        return len(self._frames)

    def block(self, start: int, end: int, states: np.ndarray) -> np.ndarray:
        return self._outputs.score(self._frames[start:end], states)


class TabledScores(FrameScores):
    """Scores that are all known already, as a table (states, T)."""

    def __init__(self, table: np.ndarray) -> None:
        self._table = np.asarray(table, np.float32)

    def __len__(self) -> int:
        return self._table.shape[1]

    def block(self, start: int, end: int, states: np.ndarray) -> np.ndarray:
        return self._table[states, start:end]


class RememberedScores(FrameScores):
    """Computes each state once in each block, however many searches of the utterance ask for it."""

    def __init__(self, scores: FrameScores, state_count: int) -> None:
        self._scores, self._state_count = scores, state_count
        self._blocks: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}

    def __len__(self) -> int:
        return len(self._scores)

    def block(self, start: int, end: int, states: np.ndarray) -> np.ndarray:
        if (start, end) not in self._blocks:
            self._blocks[start, end] = np.full(self._state_count, -1, np.int32), np.zeros((0, end - start), np.float32)
        row_of, table = self._blocks[start, end]
        if len(new := states[row_of[states] < 0]):
            row_of[new] = len(table) + np.arange(len(new))
            table = np.concatenate([table, self._scores.block(start, end, new)])
            self._blocks[start, end] = row_of, table
        return table[row_of[states]]
