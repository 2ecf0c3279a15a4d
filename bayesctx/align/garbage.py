"""The garbage model: a model of any speech at all, made from a recogniser's own scores.

It gives each frame the score of the state at a fixed rank from the best. The right words score above that and wrong
ones below, however well or badly the model suits the recording, and it needs no training.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayesctx.lang.phones import NOISE
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import CENTRE, WIDTH
from bayesctx.model.frame_scores import ComputedScores, FrameScores
from bayesctx.model.interfaces import NO_STATE, Tying
from bayesctx.train.gmm.posteriors import filler_states

_SAMPLE = 200  # states: enough to find a quantile of their scores
_BLOCK = 2000
_SELF_LOOP = 0.6  # about that of a phone's state, so that transitions favour neither


def garbage_scores(model: AcousticModel, frames: np.ndarray, rank_in_phones: float, held_frames: int = 0) -> np.ndarray:
    """Frames (T, D) -> (T,) the score of each one's k-th best state; k is the rank times the states in a phone.

    With `held_frames`, it may instead hold any one state of speech for so long. A hum or a note then suits it as well
    as it suits the nearest phone, which would otherwise stretch over it.
    """
    states = np.linspace(0, model.state_count - 1, min(model.state_count, _SAMPLE)).astype(np.int32)
    at = max(len(states) - 1 - round(rank_in_phones * len(states) / len(model.phones)), 0)
    blocks = (model.outputs.score(frames[first : first + _BLOCK], states) for first in range(0, len(frames), _BLOCK))
    garbage = np.concatenate([np.partition(np.ascontiguousarray(block.T), at)[:, at].copy() for block in blocks])
    if held_frames:
        # The search never uses the states of spoken noise, for the garbage model takes their place.
        noise = model.tying.paths(np.full((1, WIDTH), NOISE))
        rivals = np.setdiff1d(np.arange(model.state_count), noise).astype(np.int32)
        is_filler = filler_states(model)[rivals]
        for first in range(0, len(frames) - held_frames + 1, held_frames):
            held = slice(first, first + held_frames)
            scores = model.outputs.score(frames[held], rivals)
            best = scores.sum(axis=1).argmax()
            # Holding is free of transition costs, or a phone with a likelier self-loop would win over many seconds.
            holding = scores[best] - np.log(_SELF_LOOP)
            if not is_filler[best] and holding.sum() > garbage[held].sum():
                garbage[held] = np.maximum(garbage[held], holding)
    return garbage


def with_garbage_state(model: AcousticModel) -> AcousticModel:
    """The model with one more state, which says spoken noise. Search it with `ScoresWithGarbage`."""
    self_loop = np.append(model.self_loop, _SELF_LOOP).astype(model.self_loop.dtype)
    return replace(model, tying=_GarbageTying(model.context, model.tying, model.state_count), self_loop=self_loop)


class ScoresWithGarbage(FrameScores):
    """The scores of frames (T, D) under a model from `with_garbage_state`, whose last state scores `garbage` (T,)."""

    def __init__(self, model: AcousticModel, frames: np.ndarray, garbage: np.ndarray) -> None:
        self._scores, self._garbage, self._state = ComputedScores(model.outputs, frames), garbage, model.state_count - 1

    def __len__(self) -> int:
        return len(self._scores)

    def block(self, start: int, end: int, states: np.ndarray) -> np.ndarray:
        is_garbage = states == self._state
        scores = self._scores.block(start, end, np.where(is_garbage, 0, states))
        scores[is_garbage] = self._garbage[start:end]
        return scores


@dataclass(frozen=True)
class _GarbageTying(Tying):
    tying: Tying
    state: int

    def paths(self, windows: np.ndarray) -> np.ndarray:
        paths = self.tying.paths(windows)
        is_noise = (windows[:, CENTRE] == NOISE)[:, None] & (paths != NO_STATE)
        return np.where(is_noise, np.int32(self.state), paths)

    def skips(self) -> np.ndarray | None:
        return self.tying.skips()
