"""Shared codebooks of diagonal Gaussians, over which each state has its own weights, in one or several streams.

p(x | s) = product over streams k of the sum over m of w[s, k, m] N(x[k]; mean[m], variance[m]), where m runs over the
codebook that s uses in stream k. With one codebook a stream, this is a semi-continuous HMM.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesctx.formats.ragged import offsets_of
from bayesctx.kernels import kernel
from bayesctx.model import lanes
from bayesctx.model.interfaces import OutputModel
from bayesctx.model.lanes import LANES
from bayesctx.model.mixtures import GaussianMixtures, score_tile, spans_fit, transposed

_BLOCK = 512  # frames whose posteriors are held at once
_WORTH_A_PRODUCT = 8  # states for each codebook


@dataclass(frozen=True)
class SharedCodebooks(OutputModel):
    """Codebooks are numbered stream by stream; codebook c owns the Gaussians from offsets[c] up to offsets[c + 1]."""

    stream_dims: np.ndarray  # (K + 1,) offsets into a frame
    stream_codebooks: np.ndarray  # (K + 1,) offsets into the codebooks
    offsets: np.ndarray  # (C + 1,)
    means: np.ndarray  # (G, widest stream), padded
    variances: np.ndarray  # (G, widest stream), padded
    codebooks: np.ndarray  # (S, K): each state's codebook, counted within the stream
    weights: np.ndarray  # (S, W) float32, above 0 for a codebook's Gaussians; `columns` gives each stream's

    @classmethod
    def of(cls, streams: Sequence[GaussianMixtures], codebooks: np.ndarray) -> SharedCodebooks:
        """Each stream's mixtures become its codebooks, and a state starts with its codebooks' own weights."""
        dims = [stream.means.shape[1] for stream in streams]

        def padded(name: str) -> np.ndarray:
            parts = (getattr(stream, name) for stream in streams)
            return np.concatenate([np.pad(part, ((0, 0), (0, max(dims) - part.shape[1]))) for part in parts])

        weights = []
        for stream, chosen in zip(streams, codebooks.T, strict=True):
            sizes = np.diff(stream.offsets)
            table = np.zeros((len(sizes), sizes.max()), np.float32)
            table[np.arange(sizes.max()) < sizes[:, None]] = stream.weights
            weights.append(table[chosen])
        return cls(
            offsets_of(dims),
            offsets_of([len(stream.offsets) - 1 for stream in streams]),
            offsets_of(np.concatenate([np.diff(stream.offsets) for stream in streams])),
            padded("means").astype(np.float32),
            padded("variances").astype(np.float32),
            codebooks.astype(np.int32),
            np.hstack(weights),
        )

    @property
    def gaussian_count(self) -> int:
        return len(self.means)

    @property
    def parameter_count(self) -> int:
        own = (np.diff(stream.offsets)[chosen] for stream, chosen in zip(self._streams, self.codebooks.T, strict=True))
        return int(sum(2 * stream.means.size for stream in self._streams) + sum(sizes.sum() for sizes in own))

    @cached_property
    def columns(self) -> list[slice]:
        """Each stream's columns of `weights`."""
        bounds = offsets_of([np.diff(stream.offsets).max() for stream in self._streams]).tolist()
        return [slice(*ends) for ends in zip(bounds, bounds[1:], strict=False)]

    def score_spans(self, frames: np.ndarray, states: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        states, starts, ends = (np.ascontiguousarray(array, np.int32) for array in (states, starts, ends))
        if not spans_fit(states, starts, ends, len(self.codebooks), len(frames)):
            raise ValueError("a span lies outside the frames, or names a state that the model lacks")
        places, weights = offsets_of(ends - starts), np.ascontiguousarray(self.weights, np.float32)
        scores = np.zeros(places[-1], np.float32)
        for number, (stream, values) in enumerate(self._by_stream(frames)):
            books = self.codebooks[states, number]
            spans = np.lexsort((starts, books)), books, states, starts, ends, places
            layout = stream.offsets, weights, self.columns[number].start
            _add_stream(*stream.packed, *layout, transposed(values), *spans, scores)
        return scores

    def score(self, frames: np.ndarray, states: np.ndarray) -> np.ndarray:
        """A search asks for every state. Where many share each codebook, that is one matrix product a codebook."""
        is_shared = self.codebooks.size >= _WORTH_A_PRODUCT * (len(self.offsets) - 1)
        if not is_shared or not np.array_equal(states, np.arange(len(self.weights))):
            return super().score(frames, states)
        scores = np.zeros((len(states), len(frames)), np.float32)
        for (stream, values), books in zip(self._by_stream(frames), self._users, strict=True):
            columns = transposed(values)
            for book, (users, weights) in enumerate(books):
                shares, totals = stream.posteriors(book, columns, len(frames))
                mixed = weights @ shares
                np.log(mixed, out=mixed)
                mixed += totals
                scores[users] += mixed
        return scores

    def posteriors(self, frames: np.ndarray, states: np.ndarray) -> Iterator[tuple[np.ndarray, slice, np.ndarray]]:
        """p(m | frames[t], states[t]), in blocks of (the frames' numbers (n,), M columns of `weights`, (n, M))."""
        for number, (stream, values) in enumerate(self._by_stream(frames)):
            books = self.codebooks[states, number]
            order = np.argsort(books, kind="stable")
            cuts = np.union1d(np.flatnonzero(np.diff(books[order])) + 1, np.arange(_BLOCK, len(order), _BLOCK))
            for block in np.split(order, cuts) if len(order) else ():
                shares = stream.posteriors(books[block[0]], transposed(values[block]), len(block))[0]
                own = slice(self.columns[number].start, self.columns[number].start + len(shares))
                joint = self.weights[states[block], own]
                joint *= shares.T
                joint /= joint.sum(axis=1, keepdims=True)
                yield block, own, joint

    def _by_stream(self, frames: np.ndarray) -> Iterator[tuple[GaussianMixtures, np.ndarray]]:
        if frames.shape[1] != self.stream_dims[-1]:
            raise ValueError(f"the frames have {frames.shape[1]} dimensions, the model {self.stream_dims[-1]}")
        return zip(self._streams, np.split(frames, self.stream_dims[1:-1], axis=1), strict=True)

    @cached_property
    def _users(self) -> list[list[tuple[np.ndarray | slice, np.ndarray]]]:
        """For each stream and each of its codebooks: the n states that use it, and their weights (n, its Gaussians)."""
        found: list[list[tuple[np.ndarray | slice, np.ndarray]]] = []
        for stream, chosen, own in zip(self._streams, self.codebooks.T, self.columns, strict=True):
            sizes = np.diff(stream.offsets)
            users = [np.flatnonzero(chosen == book) if len(sizes) > 1 else slice(None) for book in range(len(sizes))]
            found.append([(rows, self.weights[:, own][rows, :size]) for rows, size in zip(users, sizes, strict=True)])
        return found

    @cached_property
    def _streams(self) -> list[GaussianMixtures]:
        """Each stream's codebooks, with every weight 1."""
        streams = []
        for number, dim in enumerate(np.diff(self.stream_dims)):
            offsets = self.offsets[self.stream_codebooks[number] : self.stream_codebooks[number + 1] + 1]
            own = slice(offsets[0], offsets[-1])
            ones = np.ones(offsets[-1] - offsets[0])
            streams.append(
                GaussianMixtures(offsets - offsets[0], ones, self.means[own, :dim], self.variances[own, :dim])
            )
        return streams


@kernel
def _add_stream(
    packed: np.ndarray, groups: np.ndarray, widest: int, offsets: np.ndarray, weights: np.ndarray, column: int,
    columns: np.ndarray, order: np.ndarray, books: np.ndarray, states: np.ndarray, starts: np.ndarray, ends: np.ndarray,
    places: np.ndarray, scores: np.ndarray,
) -> None:  # fmt: skip
    """`order` sorts the spans by codebook, then start, so sixteen frames of a codebook serve every span over them."""
    terms, tile = np.empty(widest * LANES, np.float32), np.empty(LANES, np.float32)
    first, book, frame = 0, -1, 0
    while first < len(order):
        if books[order[first]] != book:
            book, frame = books[order[first]], 0
        frame = max(frame, starts[order[first]])
        if ends[order[first]] <= frame:
            first += 1
            continue
        peak, _ = score_tile(packed, groups[book], groups[book + 1], columns, frame, terms)
        for index in range(first, len(order)):
            span = order[index]
            if books[span] != book or starts[span] >= frame + LANES:
                break
            if ends[span] <= frame:
                continue
            total, row = lanes.splat(0.0), states[span] * weights.shape[1] + column
            for gaussian in range(offsets[book + 1] - offsets[book]):
                total = total + lanes.load(terms, gaussian * LANES) * lanes.load_one(weights, row + gaussian)
            lanes.store(tile, 0, peak + lanes.log(total))
            for at in range(max(frame, starts[span]), min(frame + LANES, ends[span])):
                scores[places[span] + at - starts[span]] += tile[at - frame]
        frame += LANES
