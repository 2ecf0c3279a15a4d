"""Which states, and which of their Gaussians, account for each frame: what transforms and MMI are estimated from."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
lazy from scipy.sparse import coo_array  # It is slow to import, and plain training does not need it.

from bayesctx.errors import InputError
from bayesctx.kernels import kernel
from bayesctx.lang.phones import FILLERS, PLACES
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import WIDTH
from bayesctx.model.interfaces import NO_STATE
from bayesctx.model.mixtures import GaussianMixtures
from bayesctx.search.alignments import StateAlignment
from bayesctx.search.segments import fit_durations
from bayesctx.tables import with_room

_NEGLIGIBLE = 7.0  # a Gaussian this many nats behind its state's best gets no share


class StatePosteriors(NamedTuple):
    """A sparse table of state posteriors, in which a *cell* is a frame and a state. MMI's weights may be negative."""

    frames: np.ndarray
    states: np.ndarray
    weights: np.ndarray

    @classmethod
    def of_alignment(cls, model: AcousticModel, alignment: StateAlignment) -> StatePosteriors:
        """The posteriors of an alignment, which gives each frame to one state with weight 1."""
        paths = model.tying.paths(alignment.segments.windows)
        states = np.repeat(paths.ravel(), fit_durations(alignment.durations, paths).ravel())
        return cls(np.arange(len(states)), states, np.ones(len(states)))


def filler_states(model: AcousticModel) -> np.ndarray:
    """(states,) bool: whether each belongs to silence or noise."""
    paths = model.tying.paths(np.repeat(PLACES * np.arange(FILLERS), WIDTH).reshape(FILLERS, WIDTH))
    return np.isin(np.arange(model.state_count), paths[paths != NO_STATE])


def mixtures_of(model: AcousticModel, source: Path | None = None) -> GaussianMixtures:
    """The model's Gaussians; refuses any other output model."""
    if not isinstance(model.outputs, GaussianMixtures):
        remedy = "Give a model from 'bayesctx train-tri'."
        raise InputError("this model's states do not have Gaussians of their own", source, remedy=remedy)
    return model.outputs


@dataclass(frozen=True)
class Gaussians:
    """Mixtures, laid out to score scattered cells one at a time."""

    offsets: np.ndarray  # (S + 1,)
    constants: np.ndarray  # (G,) ln w - ln |variance| / 2
    means: np.ndarray  # (G, D)
    precisions: np.ndarray  # (G, D)

    @classmethod
    def of(cls, mixtures: GaussianMixtures) -> Gaussians:
        constants = np.log(np.maximum(mixtures.weights, 1e-30)) - 0.5 * np.log(mixtures.variances).sum(axis=1)
        arrays = constants, mixtures.means, 1 / mixtures.variances
        return cls(np.asarray(mixtures.offsets, np.int64), *(np.ascontiguousarray(each, np.float32) for each in arrays))

    def shares(self, frames: np.ndarray, cells: StatePosteriors) -> coo_array:
        """Sparse (T, G): each cell's weight, shared among its state's Gaussians by p(m | x, state)."""
        at, states = np.asarray(cells.frames, np.int32), np.asarray(cells.states, np.int32)
        in_range = np.all((at >= 0) & (at < len(frames))) and np.all((states >= 0) & (states < len(self.offsets) - 1))
        if not in_range or frames.shape[1] != self.means.shape[1] or not len(at) == len(states) == len(cells.weights):
            raise ValueError("the cells must name existing frames and states, and the frames suit the model")
        model = self.offsets, self.constants, self.means, self.precisions
        data = np.ascontiguousarray(frames, np.float32), at, states, np.asarray(cells.weights, np.float32)
        rows, columns, values = with_room(_shares, 8 * len(at) + 64, *model, *data)
        return coo_array((values, (rows, columns)), shape=(len(frames), len(self.constants)))


@kernel
def _shares(
    capacity: int, offsets: np.ndarray, constants: np.ndarray, means: np.ndarray, precisions: np.ndarray,
    frames: np.ndarray, at: np.ndarray, states: np.ndarray, weights: np.ndarray,
) -> Any:  # fmt: skip
    rows, columns, values = np.empty(capacity, np.int32), np.empty(capacity, np.int32), np.empty(capacity, np.float32)
    scores, count = np.empty(len(constants), np.float32), 0
    for cell in range(len(at)):
        first, last, frame = offsets[states[cell]], offsets[states[cell] + 1], frames[at[cell]]
        if count + last - first > capacity:
            return False, rows, columns, values
        peak = np.float32(-np.inf)
        for gaussian in range(first, last):
            distance, row = np.float32(0), np.uint64(gaussian)
            for d in range(len(frame)):
                gap = frame[d] - means[row, d]
                distance += gap * gap * precisions[row, d]
            scores[row] = constants[row] - np.float32(0.5) * distance
            peak = max(peak, scores[row])
        start, total = count, np.float32(0)
        for gaussian in range(first, last):
            if scores[gaussian] >= peak - _NEGLIGIBLE:
                rows[count], columns[count], values[count] = at[cell], gaussian, np.exp(scores[gaussian] - peak)
                total, count = total + values[count], count + 1
        for entry in range(start, count):
            values[entry] *= weights[cell] / total
    return True, rows[:count], columns[:count], values[:count]
