"""Continuous mixtures of diagonal Gaussians: p(x | s) = sum over m of w[m] N(x; mean[m], variance[m]).

Scoring is a register-blocked product of four Gaussians by sixteen frames, fused with the log-sum-exp. It costs the
same for a few frames of one state, as alignment and rescoring need, as for every frame of every state. Long spans are
taken as one Gaussian by 64 frames instead, which spares a small mixture the padding of its last four.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesctx.kernels import inlined, kernel
from bayesctx.model import lanes
from bayesctx.model.interfaces import OutputModel
from bayesctx.model.lanes import LANES

_GROUP = 4
_STRIP = 4 * LANES  # frames
_FLOAT32_RUN = 2048  # frames summed in float32 before the sum joins a float64 total
_IMPOSSIBLE = -1e30


@dataclass(frozen=True)
class GaussianMixtures(OutputModel):
    """State s owns the Gaussians from offsets[s] up to offsets[s + 1], and at least one."""

    offsets: np.ndarray  # (S + 1,)
    weights: np.ndarray  # (G,)
    means: np.ndarray  # (G, D)
    variances: np.ndarray  # (G, D)

    @classmethod
    def single(cls, weights: np.ndarray, means: np.ndarray, variances: np.ndarray) -> GaussianMixtures:
        """One state."""
        return cls(np.array([0, len(weights)]), weights, means, variances)

    @classmethod
    def joined(cls, parts: Sequence[GaussianMixtures]) -> GaussianMixtures:
        """The states of all parts, in order."""
        offsets = np.cumsum(np.concatenate([[0], *(np.diff(part.offsets) for part in parts)]))
        columns = ([getattr(part, name) for part in parts] for name in ("weights", "means", "variances"))
        return cls(offsets, *(np.concatenate(column).astype(np.float32) for column in columns))

    def of_state(self, state: int) -> GaussianMixtures:
        """One state's mixture."""
        own = slice(self.offsets[state], self.offsets[state + 1])
        return self.single(self.weights[own], self.means[own], self.variances[own])

    @property
    def gaussian_count(self) -> int:
        return len(self.weights)

    @property
    def parameter_count(self) -> int:
        return self.weights.size + self.means.size + self.variances.size

    def score_spans(self, frames: np.ndarray, states: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        states, starts, ends = (np.ascontiguousarray(array, np.int32) for array in (states, starts, ends))
        if not spans_fit(states, starts, ends, len(self.offsets) - 1, len(frames)):
            raise ValueError("a span lies outside the frames, or names a state that the model lacks")
        offsets, columns = np.asarray(self.offsets, np.int64), self.columns_of(frames)
        return _score_spans(*self.packed, offsets, columns, states, starts, ends)

    def posteriors(self, state: int, columns: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """For the `count` frames in `transposed` form: p(m | x, state) (M, count) and log p(x | state) (count,)."""
        size = self.offsets[state + 1] - self.offsets[state]
        if state < 0 or count + LANES > columns.shape[1]:
            raise ValueError("the frames must come from transposed(), and the state from the model")
        shares, totals = _posteriors(*self.packed, self._checked(columns), int(state), count)
        return shares[:size, :count], totals[:count]

    def weighted_sums(self, columns: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The E step for state 0: the sum over frames of p(m | x) times the frame's row (M, W), and each log p(x) (T,).

        `columns` are the frames in `transposed` form. `rows` (T, W) are float32, with T a multiple of 16 and W of 32.
        """
        if rows.dtype != np.float32 or len(rows) % LANES or rows.shape[1] % (2 * LANES) or len(rows) > columns.shape[1]:
            raise ValueError("the rows must be padded float32, and no more than the frames")
        sums, totals = _weighted_sums(*self.packed, self._checked(columns), np.ascontiguousarray(rows))
        return sums[: self.offsets[1]], totals

    def columns_of(self, frames: np.ndarray) -> np.ndarray:
        """Frames (T, D) of the model's dimension, in `transposed` form."""
        return self._checked(transposed(frames))

    def _checked(self, columns: np.ndarray) -> np.ndarray:
        if len(columns) != self.means.shape[1]:
            raise ValueError(f"the frames have {len(columns)} dimensions, the model {self.means.shape[1]}")
        return np.ascontiguousarray(columns, np.float32)

    @cached_property
    def packed(self) -> tuple[np.ndarray, np.ndarray, int]:
        """What the kernels read: groups of four Gaussians, each state's first group, and the largest mixture."""
        parameters = (np.ascontiguousarray(array, np.float64) for array in (self.weights, self.means, self.variances))
        return _pack(np.asarray(self.offsets, np.int64), *parameters)


def transposed(frames: np.ndarray) -> np.ndarray:
    """Frames (T, D) as rows of dimensions (D, more than T), padded so that a kernel may read past the last."""
    width = (len(frames) // LANES + 2 | 1) * LANES  # An odd number spreads the rows over the cache.
    columns = lanes.aligned_zeros(frames.shape[1], width)
    columns[:, : len(frames)] = frames.T
    return columns


@kernel
def _pack(offsets: np.ndarray, weights: np.ndarray, means: np.ndarray, variances: np.ndarray) -> Any:
    """log(w N(x)) = constant - sum of (a x + b)^2. A group is its four constants, then four (a, b) a dimension."""
    dim = means.shape[1]
    groups, widest = np.zeros(len(offsets), np.int64), 0
    for state in range(len(offsets) - 1):
        size = (offsets[state + 1] - offsets[state] + _GROUP - 1) // _GROUP
        groups[state + 1], widest = groups[state] + size, max(widest, size * _GROUP)
    packed = np.zeros((groups[-1], _GROUP * (1 + 2 * dim)), np.float32)
    packed[:, :_GROUP] = _IMPOSSIBLE
    for state in range(len(offsets) - 1):
        for gaussian in range(offsets[state], offsets[state + 1]):
            group, member = divmod(gaussian - offsets[state], _GROUP)
            row, constant, product = groups[state] + group, 0.0, max(weights[gaussian], 1e-30)
            for d in range(dim):
                scale = np.sqrt(0.5 / variances[gaussian, d])
                product *= scale / np.sqrt(np.pi)
                if d % 8 == 7:  # few logarithms, and no overflow
                    constant, product = constant + np.log(product), 1.0
                packed[row, _GROUP * (1 + 2 * d) + 2 * member] = scale
                packed[row, _GROUP * (1 + 2 * d) + 2 * member + 1] = -scale * means[gaussian, d]
            packed[row, member] = constant + np.log(product)
    return packed, groups, widest


@kernel
def spans_fit(states: np.ndarray, starts: np.ndarray, ends: np.ndarray, state_count: int, frame_count: int) -> bool:
    fit = len(states) == len(starts) == len(ends)
    for span in range(len(states) if fit else 0):
        fit = fit and 0 <= states[span] < state_count and 0 <= starts[span] <= ends[span] <= frame_count
    return fit


@inlined
def _minus_square(total: Any, x: Any, packed: np.ndarray, at: int) -> Any:
    z = x * lanes.load_one(packed, at) + lanes.load_one(packed, at + 1)
    return total - z * z


@inlined
def score_tile(packed: np.ndarray, first: int, last: int, columns: np.ndarray, frame: int, terms: np.ndarray) -> Any:
    """Sixteen frames against the groups from `first` to `last`: their peak, and the sum of `terms`, exp(log - peak)."""
    peak = lanes.splat(_IMPOSSIBLE)
    for group in range(first, last):
        at = group * packed.shape[1]
        a, b = lanes.load_one(packed, at), lanes.load_one(packed, at + 1)
        c, d = lanes.load_one(packed, at + 2), lanes.load_one(packed, at + 3)
        at += _GROUP
        for dimension in range(columns.shape[0]):
            x = lanes.load(columns, dimension * columns.shape[1] + frame)
            a, b = _minus_square(a, x, packed, at), _minus_square(b, x, packed, at + 2)
            c, d = _minus_square(c, x, packed, at + 4), _minus_square(d, x, packed, at + 6)
            at += 2 * _GROUP
        out = (group - first) * _GROUP * LANES
        lanes.store(terms, out, a)
        lanes.store(terms, out + LANES, b)
        lanes.store(terms, out + 2 * LANES, c)
        lanes.store(terms, out + 3 * LANES, d)
        peak = lanes.maximum(peak, lanes.maximum(lanes.maximum(a, b), lanes.maximum(c, d)))
    total = lanes.splat(0.0)
    for gaussian in range((last - first) * _GROUP):
        term = lanes.exp(lanes.load(terms, gaussian * LANES) - peak)
        lanes.store(terms, gaussian * LANES, term)
        total = total + term
    return peak, total


@inlined
def _score_strip(packed: np.ndarray, first: int, size: int, columns: np.ndarray, frame: int, terms: np.ndarray) -> None:
    """Put in `terms` (size, 64) the log densities of 64 frames under the `size` Gaussians from the group `first` on."""
    for gaussian in range(size):
        group, member = (first + gaussian // _GROUP) * packed.shape[1], gaussian % _GROUP
        a = b = c = d = lanes.load_one(packed, group + member)
        for dimension in range(columns.shape[0]):
            at, row = group + _GROUP * (1 + 2 * dimension) + 2 * member, dimension * columns.shape[1] + frame
            scale, shift = lanes.load_one(packed, at), lanes.load_one(packed, at + 1)
            w, x = lanes.load(columns, row) * scale + shift, lanes.load(columns, row + LANES) * scale + shift
            y = lanes.load(columns, row + 2 * LANES) * scale + shift
            z = lanes.load(columns, row + 3 * LANES) * scale + shift
            a, b, c, d = a - w * w, b - x * x, c - y * y, d - z * z
        lanes.store(terms, gaussian * _STRIP, a)
        lanes.store(terms, gaussian * _STRIP + LANES, b)
        lanes.store(terms, gaussian * _STRIP + 2 * LANES, c)
        lanes.store(terms, gaussian * _STRIP + 3 * LANES, d)


@inlined
def _log_sum(terms: np.ndarray, size: int, column: int) -> Any:
    """The log-sum-exp down sixteen columns of `terms` (size, 64)."""
    peak, total = lanes.splat(_IMPOSSIBLE), lanes.splat(0.0)
    for gaussian in range(size):
        peak = lanes.maximum(peak, lanes.load(terms, gaussian * _STRIP + column))
    for gaussian in range(size):
        total = total + lanes.exp(lanes.load(terms, gaussian * _STRIP + column) - peak)
    return peak + lanes.log(total)


@kernel
def _score_spans(
    packed: np.ndarray, groups: np.ndarray, widest: int, offsets: np.ndarray, columns: np.ndarray,
    states: np.ndarray, starts: np.ndarray, ends: np.ndarray,
) -> np.ndarray:  # fmt: skip
    count = 0
    for span in range(len(states)):
        count += ends[span] - starts[span]
    scores, terms = np.empty(count + LANES, np.float32), np.empty(widest * _STRIP, np.float32)
    at = np.int64(0)
    for span in range(len(states)):
        state, start, end = states[span], np.int64(starts[span]), np.int64(ends[span])
        size, rest = offsets[state + 1] - offsets[state], end - (end - start) % _STRIP
        for frame in range(start, rest, _STRIP):
            _score_strip(packed, groups[state], size, columns, frame, terms)
            for column in range(0, _STRIP, LANES):
                lanes.store(scores, at + frame - start + column, _log_sum(terms, size, column))
        for frame in range(rest, end, LANES):  # The next span overwrites any excess.
            peak, total = score_tile(packed, groups[state], groups[state + 1], columns, frame, terms)
            lanes.store(scores, at + frame - start, peak + lanes.log(total))
        at += end - start
    return scores[:count]


@kernel
def _posteriors(
    packed: np.ndarray, groups: np.ndarray, widest: int, columns: np.ndarray, state: int, count: int
) -> Any:
    first, last = groups[state], groups[state + 1]
    shares = np.empty(((last - first) * _GROUP, columns.shape[1]), np.float32)
    totals, terms = np.empty(columns.shape[1], np.float32), np.empty(widest * LANES, np.float32)
    for frame in range(0, count, LANES):
        peak, total = score_tile(packed, first, last, columns, frame, terms)
        lanes.store(totals, frame, peak + lanes.log(total))
        scale = lanes.splat(1.0) / total
        for gaussian in range(len(shares)):
            lanes.store(shares, gaussian * shares.shape[1] + frame, lanes.load(terms, gaussian * LANES) * scale)
    return shares, totals


@inlined
def _add_tile(sums: np.ndarray, at: int, shares: np.ndarray, gaussian: int, rows: np.ndarray, first: int) -> None:
    """Add 16 rows of 32 numbers, from the flat index `first`, to the sums of two Gaussians, times their shares."""
    width = rows.shape[1]
    a, b = lanes.load(sums, at), lanes.load(sums, at + LANES)
    c, d = lanes.load(sums, at + width), lanes.load(sums, at + width + LANES)
    for frame in range(LANES):
        left, right = lanes.load(rows, first + frame * width), lanes.load(rows, first + frame * width + LANES)
        one = lanes.load_one(shares, gaussian * LANES + frame)
        other = lanes.load_one(shares, (gaussian + 1) * LANES + frame)
        a, b, c, d = a + one * left, b + one * right, c + other * left, d + other * right
    lanes.store(sums, at, a)
    lanes.store(sums, at + LANES, b)
    lanes.store(sums, at + width, c)
    lanes.store(sums, at + width + LANES, d)


@kernel
def _weighted_sums(packed: np.ndarray, groups: np.ndarray, widest: int, columns: np.ndarray, rows: np.ndarray) -> Any:
    size, width = groups[1] * _GROUP, rows.shape[1]
    sums, recent = np.zeros((size, width), np.float64), np.zeros((size, width), np.float32)
    totals, shares = np.empty(len(rows), np.float32), np.empty(widest * LANES, np.float32)
    for frame in range(0, len(rows), LANES):
        peak, total = score_tile(packed, 0, groups[1], columns, frame, shares)
        lanes.store(totals, frame, peak + lanes.log(total))
        scale = lanes.splat(1.0) / total
        for gaussian in range(size):
            lanes.store(shares, gaussian * LANES, lanes.load(shares, gaussian * LANES) * scale)
        for gaussian in range(0, size, 2):
            for column in range(0, width, 2 * LANES):
                _add_tile(recent, gaussian * width + column, shares, gaussian, rows, frame * width + column)
        if (frame + LANES) % _FLOAT32_RUN == 0 or frame + LANES == len(rows):
            for gaussian in range(size):
                for column in range(width):
                    sums[gaussian, column] += recent[gaussian, column]
                    recent[gaussian, column] = 0
    return sums, totals
