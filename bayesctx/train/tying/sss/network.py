"""Growing the network of one phone, in sweeps: each open state takes its best split, then all are re-estimated."""

from dataclasses import dataclass

import numpy as np

from bayesctx.formats.ragged import offsets_of
from bayesctx.lang.phones import PLACES
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import CENTRE, Context, ContextCounts
from bayesctx.model.hmnet import HMnet, factor_values, value_count
from bayesctx.search.segments import Segments, align_segments
from bayesctx.train.gmm.moments import run_moments
from bayesctx.train.tying.grow_tree import single_gaussians, variance_floor
from bayesctx.train.tying.sss.contextual import (
    ContextualSplit,
    best_contextual_split,
    moments_by_value,
    value_distances,
)
from bayesctx.train.tying.sss.options import SssOptions
from bayesctx.train.tying.sss.phone_speech import PhoneSpeech
from bayesctx.train.tying.sss.temporal import TemporalSplit, best_temporal_split, self_loop_probability

Split = ContextualSplit | TemporalSplit


@dataclass(frozen=True)
class Network:
    """One phone's states, in the order that every path follows."""

    accepts: np.ndarray  # (states, factors, values) bool
    moments: np.ndarray  # (states, 2D + 1)
    visits: np.ndarray  # (states,)
    longest: int

    @classmethod
    def unsplit(cls, moments: np.ndarray, visits: np.ndarray, context: Context, phone_count: int) -> Network:
        """One path, which accepts every context."""
        shape = len(moments), 1 + len(context.offsets), value_count(phone_count)
        return cls(np.ones(shape, np.bool_), moments, visits, len(moments))


class PathLengths:
    """How long paths are, for unseen contexts too: each overlap of temporally split states, with its length."""

    def __init__(self, first: Network) -> None:
        self._regions, self._lengths = first.accepts[:1], np.array([first.longest])

    def longest(self, accepts: np.ndarray) -> int:
        """The longest path among the contexts that `accepts` (factors, values) holds."""
        return int(self._lengths[self._meets(accepts)].max())

    def lengthen(self, accepts: np.ndarray) -> None:
        """Note that the paths of these contexts have one more state."""
        met = self._meets(accepts)
        self._regions = np.concatenate([self._regions, self._regions[met] & accepts])
        self._lengths = np.concatenate([self._lengths, self._lengths[met] + 1])

    def _meets(self, accepts: np.ndarray) -> np.ndarray:
        return (self._regions & accepts).any(axis=2).all(axis=1)


def grow_network(
    speech: PhoneSpeech, totals: np.ndarray, context: Context, options: SssOptions, seed: int = 0
) -> Network:
    """Split until the description length stops falling. `totals` (phones, positions, 2D + 1) covers all the speech."""
    growth = _Growth(speech, totals, context, options, seed)
    growth.reestimate(np.arange(len(speech.windows)))
    while growth.is_open.any():
        growth.sweep()
    return growth.network


class _Growth:
    """A network with the alignment of its speech. A state stays open until no split of it is worth its cost."""

    def __init__(self, speech: PhoneSpeech, totals: np.ndarray, context: Context, options: SssOptions, seed: int):
        self.speech, self.context, self.options = speech, context, options
        self.phone, self.phone_count = int(speech.windows[0, CENTRE]) // PLACES, len(totals)
        self.everything = totals.sum(axis=(0, 1))
        self.floor = variance_floor(self.everything)
        self.distances = value_distances(totals, context, self.floor)
        self.values = factor_values(context.view(speech.windows), context, value_count(len(totals)))
        self.random = np.random.default_rng([seed, self.phone]) if seed else None
        self.bounds = offsets_of(speech.durations.sum(axis=1))
        # A sample's gains stand for those of all the phone's frames.
        sampled = len(speech.frames) / totals[self.phone, :, 0].sum()
        self.contextual_penalty, self.temporal_penalty = (
            sampled * penalty for penalty in options.penalties(len(self.floor), self.everything[0])
        )
        visits = np.count_nonzero(speech.durations, axis=0) / sampled
        self.network = Network.unsplit(totals[self.phone], visits, context, len(totals))
        self.lengths = PathLengths(self.network)
        self.is_open = np.ones(len(visits), np.bool_)
        self.durations = np.pad(speech.durations, ((0, 0), (0, options.longest_path - len(visits))))
        self.paths = np.zeros((0, 0), np.int32)

    def reestimate(self, affected: np.ndarray) -> None:
        """One round of Viterbi training: align these segments again, and fit every state to its frames."""
        network, speech = self.network, self.speech
        count, is_own = len(network.visits), np.arange(self.phone_count) == self.phone
        tying = HMnet(self.context, offsets_of(count * is_own), network.accepts, self.options.longest_path * is_own)
        outputs = single_gaussians(network.moments, self.everything)
        self_loop = self_loop_probability(network.moments[:, 0], network.visits)
        model = AcousticModel((), {}, tying, outputs, self_loop, ContextCounts.of(speech.windows[:0]))
        segments = Segments(speech.windows[affected], self.bounds[affected], self.bounds[affected + 1])
        self.durations[affected] = align_segments(model, speech.frames, segments).durations
        self.paths = tying.paths(speech.windows)
        moments = run_moments(speech.frames, self.durations, self.paths, count)
        visits = np.bincount(self.paths[self.durations > 0], minlength=count)
        self.network = Network(network.accepts, moments, visits, network.longest)

    def sweep(self) -> None:
        """Split every open state that is worth it, and close the others."""
        starts = offsets_of(self.durations.ravel())
        is_full = np.diff(self.bounds) <= np.count_nonzero(self.paths >= 0, axis=1)
        offers = {}
        for state in np.flatnonzero(self.is_open).tolist():
            cells = np.flatnonzero((self.paths == state) & (self.durations > 0))
            segments = cells // self.paths.shape[1]
            offers[state] = self._offers(state, segments, starts[cells], self.durations.flat[cells], is_full[segments])
        chosen: dict[int, Split] = {}
        # Temporal splits compete for the room in a path, so the greatest saving goes first.
        ranked = sorted(((*offer, state) for state in offers for offer in offers[state]), key=lambda each: each[0])
        for _, split, state in ranked:
            if state in chosen:
                continue
            if isinstance(split, TemporalSplit):
                if not self._has_room(state):
                    continue
                self.lengths.lengthen(self.network.accepts[state])
            chosen[state] = split
        self._apply(chosen)
        if chosen:
            self.reestimate(np.flatnonzero(np.isin(self.paths, list(chosen)).any(axis=1)))

    def _has_room(self, state: int) -> bool:
        return self.lengths.longest(self.network.accepts[state]) < self.options.longest_path

    def _offers(
        self, state: int, segments: np.ndarray, starts: np.ndarray, lengths: np.ndarray, is_full: np.ndarray
    ) -> list[tuple[float, Split]]:
        """The state's splits that shorten the description, each with the change in its length."""
        frames, options = self.speech.frames, self.options
        if lengths.sum() < 2 * options.min_state_frames:
            return []
        offers: list[tuple[float, Split]] = []
        by_value = moments_by_value(frames, starts, lengths, self.values[segments], self.distances.shape[1])
        if beside := best_contextual_split(by_value, self.distances, self.floor, options, self.random):
            offers.append((self.contextual_penalty - beside.gain, beside))
        can_lengthen = self._has_room(state) and is_full.mean() <= options.max_short_share
        if can_lengthen and (after := best_temporal_split(frames, starts, lengths, self.floor, options)):
            offers.append((self.temporal_penalty - after.gain, after))
        return [offer for offer in offers if offer[0] < 0]

    def _apply(self, chosen: dict[int, Split]) -> None:
        """Put each pair of new states in its parent's place, which keeps every path in order."""
        old = self.network
        is_split = np.isin(np.arange(len(old.visits)), list(chosen))
        accepts, moments, visits, self.is_open = (
            np.repeat(array, 1 + is_split, axis=0)
            for array in (old.accepts, old.moments, old.visits.astype(np.float64), is_split)
        )
        firsts = offsets_of(1 + is_split)
        for state, split in chosen.items():
            pair = slice(firsts[state], firsts[state + 1])
            moments[pair] = split.moments
            if isinstance(split, TemporalSplit):
                visits[pair] = split.visits
            else:
                accepts[pair, split.factor] &= [split.side, ~split.side]
                visits[pair] *= split.moments[:, 0] / old.moments[state, 0]
        self.network = Network(accepts, moments, visits, self.lengths.longest(np.ones_like(accepts[0])))
