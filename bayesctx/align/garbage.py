"""A model of any speech at all, made from a recogniser's own scores.

A frame's *noise score* is that of the state at a fixed rank from the best. The right words score above it and wrong
ones below, however well or badly the model suits the recording, and it needs no training.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayesctx.lang.phones import NOISE
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import CENTRE
from bayesctx.model.interfaces import NO_STATE, OutputModel, Tying

_SAMPLE = 400  # states: enough to find a quantile of their scores
_BLOCK = 2000
_SELF_LOOP = 0.6  # about that of a phone's state, so that transitions favour neither


def noise_scores(model: AcousticModel, frames: np.ndarray, rank_in_phones: float) -> np.ndarray:
    """Frames (T, D) -> (T,)."""
    states = np.arange(0, model.state_count, max(model.state_count // _SAMPLE, 1), dtype=np.int32)
    at = max(len(states) - 1 - round(rank_in_phones * len(states) / len(model.phones)), 0)
    blocks = (model.outputs.score(frames[first : first + _BLOCK], states) for first in range(0, len(frames), _BLOCK))
    return np.concatenate([np.partition(np.ascontiguousarray(block.T), at)[:, at].copy() for block in blocks])


def with_noise_state(model: AcousticModel) -> AcousticModel:
    """The model with one more state, which says spoken noise. Its frames have the noise score as a last column."""
    state = model.state_count
    tying, outputs = _NoiseTying(model.context, model.tying, state), _NoiseOutputs(model.outputs, state)
    return replace(
        model,
        tying=tying,
        outputs=outputs,
        self_loop=np.append(model.self_loop, _SELF_LOOP).astype(model.self_loop.dtype),
    )


@dataclass(frozen=True)
class _NoiseTying(Tying):
    tying: Tying
    state: int

    def paths(self, windows: np.ndarray) -> np.ndarray:
        paths = self.tying.paths(windows)
        is_noise = (windows[:, CENTRE] == NOISE)[:, None] & (paths != NO_STATE)
        return np.where(is_noise, np.int32(self.state), paths)


@dataclass(frozen=True)
class _NoiseOutputs(OutputModel):
    outputs: OutputModel
    state: int

    @property
    def gaussian_count(self) -> int:
        return self.outputs.gaussian_count

    @property
    def parameter_count(self) -> int:
        return self.outputs.parameter_count

    def score_spans(self, frames: np.ndarray, states: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        is_noise, features = states == self.state, np.ascontiguousarray(frames[:, :-1])
        scores = self.outputs.score_spans(features, np.where(is_noise, 0, states), starts, ends)
        bounds = np.cumsum(ends - starts)
        for span in np.flatnonzero(is_noise):
            scores[bounds[span] - (ends[span] - starts[span]) : bounds[span]] = frames[starts[span] : ends[span], -1]
        return scores
