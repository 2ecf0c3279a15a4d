"""Lattice-free maximum mutual information (MMI): training a network to prefer the right sequence of states.

The objective is log p(frames, the aligned states) - log p(frames, any states). The first term, the *numerator*, sums
over the ways to time a chunk's own states. The second, the *denominator*, sums over every sequence under a bigram of
tied states, which stands in for the lexicon and the language model. Both are found by forward-backward, and the
gradient for a state's score in a frame is the difference of its two occupancies. As in the search, staying in a state
is free.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bayesctx.kernels import kernel

_LEAK = 1e-4  # the chance of jumping to any state, as a chunk does where one utterance ends and the next begins
_BAND = 4  # states by which the numerator may run ahead of the alignment, or behind it


class Denominator(NamedTuple):
    """A bigram of tied states."""

    source: np.ndarray  # (A,) uint32
    target: np.ndarray  # (A,) uint32
    probability: np.ndarray  # (A,) float32, of the target once the source is left
    start: np.ndarray  # (S,) float32

    @classmethod
    def of(cls, alignments: Iterable[np.ndarray], state_count: int) -> Denominator:
        """Count the changes of state in some utterances, each given as the tied state of every frame."""
        counts: dict[int, int] = {}
        for states in alignments:
            visits = states[np.append(True, states[1:] != states[:-1])].astype(np.int64)
            for pair in (visits[:-1] * state_count + visits[1:]).tolist():
                counts[pair] = counts.get(pair, 0) + 1
        pairs, times = np.array(sorted(counts.items()), np.int64).reshape(-1, 2).T
        source, target = np.divmod(pairs, state_count)
        leaving = np.bincount(source, times, state_count)
        shares = times / leaving[source], (leaving + 1) / (leaving + 1).sum()
        return cls(source.astype(np.uint32), target.astype(np.uint32), *(each.astype(np.float32) for each in shares))

    def gradient(self, likelihoods: np.ndarray, states: np.ndarray) -> float:
        """Overwrite `likelihoods` (T, S, B) with the loss's gradient for their logarithms, and give the loss.

        `states` (B, T) are the alignments of B chunks. The loss is minus the objective, up to a constant.
        """
        frames, state_count, chunks = likelihoods.shape
        if state_count != len(self.start) or states.shape != (chunks, frames):
            raise ValueError("the likelihoods do not match the bigram or the alignments")
        if not 0 <= states.min() <= states.max() < state_count:
            raise ValueError("an alignment names a state that the model lacks")
        visited, occupancy = np.zeros((chunks, frames), np.int64), np.zeros((chunks, frames, 2 * _BAND + 1), np.float32)
        position = np.cumsum(np.diff(states, prepend=states[:, :1]) != 0, axis=1)
        np.put_along_axis(visited, position, states, axis=1)
        numerator = _numerator(likelihoods, visited, position, occupancy)
        denominator = _denominator(likelihoods, *self)
        _subtract(likelihoods, visited, position, occupancy)
        return denominator - numerator


@kernel
def _numerator(likelihoods: np.ndarray, visited: np.ndarray, position: np.ndarray, occupancy: np.ndarray) -> float:
    """The log-likelihood. occupancy[chunk, t, k] is for the visit position[chunk, t] + k - _BAND."""
    frames, total = len(likelihoods), 0.0
    for chunk in range(len(visited)):
        states, aligned = visited[chunk], position[chunk]
        count = aligned[-1] + 1
        forward = np.zeros((frames, count + 1))  # the last column stays 0, and stands for the visit before the first
        forward[0, 0] = 1
        total += np.log(likelihoods[0, states[0], chunk])
        for t in range(1, frames):
            for visit in range(max(aligned[t] - _BAND, 0), min(aligned[t] + _BAND + 1, count)):
                forward[t, visit] = (forward[t - 1, visit] + forward[t - 1, visit - 1]) * likelihoods[
                    t, states[visit], chunk
                ]
            scale = forward[t].sum()
            forward[t] /= scale
            total += np.log(scale)
        total += np.log(forward[-1, count - 1])
        backward = np.zeros(count + 1)
        backward[count - 1] = 1
        for t in range(frames - 1, -1, -1):
            scale, emitted = (forward[t] * backward).sum(), np.zeros(count + 1)
            for visit in range(max(aligned[t] - _BAND, 0), min(aligned[t] + _BAND + 1, count)):
                occupancy[chunk, t, visit - aligned[t] + _BAND] = forward[t, visit] * backward[visit] / scale
                emitted[visit] = backward[visit] * likelihoods[t, states[visit], chunk] / scale
            backward[:count] = emitted[:count] + emitted[1:]
    return total


@kernel
def _subtract(gradient: np.ndarray, visited: np.ndarray, position: np.ndarray, occupancy: np.ndarray) -> None:
    for chunk in range(len(visited)):
        for t in range(len(gradient)):
            for k in range(2 * _BAND + 1):
                if occupancy[chunk, t, k] > 0:
                    gradient[t, visited[chunk, position[chunk, t] + k - _BAND], chunk] -= occupancy[chunk, t, k]


@kernel
def _denominator(
    likelihoods: np.ndarray, source: np.ndarray, target: np.ndarray, probability: np.ndarray, start: np.ndarray
) -> float:
    """The log-likelihood; `likelihoods` become occupancies. The chunks are the inner loop, so they share each arc."""
    frames, state_count, chunks = likelihoods.shape
    forward, scale, total = np.empty_like(likelihoods), np.empty(chunks, np.float32), 0.0
    for t in range(frames):
        now, before = forward[t], forward[t - 1]
        for state in range(state_count):
            for chunk in range(chunks):
                now[state, chunk] = before[state, chunk] + np.float32(_LEAK) * start[state] if t else start[state]
        for arc in range(len(source) if t else 0):
            for chunk in range(chunks):
                now[target[arc], chunk] += probability[arc] * before[source[arc], chunk]
        scale[:] = 0
        for state in range(state_count):
            for chunk in range(chunks):
                now[state, chunk] *= likelihoods[t, state, chunk]
                scale[chunk] += now[state, chunk]
        for chunk in range(chunks):
            total += np.log(scale[chunk])
            scale[chunk] = 1 / scale[chunk]
        for state in range(state_count):
            for chunk in range(chunks):
                now[state, chunk] *= scale[chunk]

    backward, emitted = np.ones((state_count, chunks), np.float32), np.empty((state_count, chunks), np.float32)
    leaked = np.empty(chunks, np.float32)
    for t in range(frames - 1, -1, -1):
        scale[:], leaked[:] = 0, 0
        for state in range(state_count):
            for chunk in range(chunks):
                scale[chunk] += forward[t, state, chunk] * backward[state, chunk]
        for chunk in range(chunks):
            scale[chunk] = 1 / scale[chunk]
        for state in range(state_count):
            for chunk in range(chunks):
                rest = backward[state, chunk] * scale[chunk]
                emitted[state, chunk] = rest * likelihoods[t, state, chunk]
                likelihoods[t, state, chunk] = rest * forward[t, state, chunk]
                leaked[chunk] += np.float32(_LEAK) * start[state] * emitted[state, chunk]
        for state in range(state_count):
            for chunk in range(chunks):
                backward[state, chunk] = emitted[state, chunk] + leaked[chunk]
        for arc in range(len(source)):
            for chunk in range(chunks):
                backward[source[arc], chunk] += probability[arc] * emitted[target[arc], chunk]
    return total
