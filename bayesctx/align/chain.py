"""A stretch of roughly aligned speech, as the chain of states whose boundaries the boundary model moves.

The chain is made of *segments*: the phones, and a pause before each word and after the last. A pause may be empty.
A phone has `STATES` states and a pause has one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayesctx.align.band import Band
from bayesctx.align.fine_frames import FineSpeech, fine_features, spectral_change
from bayesctx.formats.ragged import offsets_of
from bayesctx.lang.phones import ALONE, BEGIN, PLACES, SILENCE

STATES = 4
_REACH_SECONDS, _PAUSE_REACH_SECONDS = 0.09, 0.12  # how far a boundary may move, and one beside a pause
_NEW_PAUSE_COST = 3.0  # nats, for a pause that the rough alignment lacks
_LOST_STATE_COST = 30.0  # nats; it is finite so that even a phone with too few frames has a path
_SHORTEST_PAUSE_SECONDS = 0.03
_ROUGH_SHARE = 0.01  # of the rough times in the result, so that no phone is left with no time at all
_CHAIN_WORDS = 60  # a longer utterance is cut into chains of about this many, which bounds the memory


class TimedPhones(NamedTuple):
    """An utterance's phones in order, without its pauses."""

    phones: np.ndarray  # (n,) word-position-dependent phones
    times: np.ndarray  # (n, 2) the seconds at which each starts and ends


@dataclass(frozen=True)
class Chain:
    """N segments and their S states. Places are in fine frames from the chain's start, and need not be whole."""

    statics: np.ndarray  # (T, DIM / 2) not yet normalised
    change: np.ndarray  # (T + 1,) their `spectral_change`
    mean: np.ndarray  # (DIM / 2,) of the speaker's phones
    frame_shift: float
    start: float  # the second at which frame 0 starts
    phones: np.ndarray  # (N,) without their positions in words; `SILENCE` for a pause
    rough: np.ndarray  # (N + 1,) the seconds at which the segments first met
    boundaries: np.ndarray  # (S + 1,) where the states meet now

    @property
    def features(self) -> np.ndarray:
        """(T, DIM)."""
        return fine_features(self.statics - self.mean)

    @cached_property
    def first_states(self) -> np.ndarray:
        """(N + 1,) offsets of the segments among the states."""
        return offsets_of(np.where(self.phones == SILENCE, 1, STATES))

    @cached_property
    def states(self) -> tuple[np.ndarray, np.ndarray]:
        """(S,) each: a state's segment, and its position there."""
        first = self.first_states
        segments = np.repeat(np.arange(len(self.phones)), np.diff(first))
        return segments, np.arange(first[-1]) - first[segments]

    @property
    def edges(self) -> np.ndarray:
        """(N + 1,) where the segments meet now."""
        return self.boundaries[self.first_states]

    @property
    def in_pause(self) -> np.ndarray:
        """(T,) whether a frame now lies in a pause."""
        return np.repeat(self.phones == SILENCE, np.diff(np.rint(self.edges)).astype(np.int64))

    @cached_property
    def is_unheard(self) -> np.ndarray:
        """(N,) whether a segment is a pause between words that the rough alignment lacks."""
        return np.pad(np.diff(self.rough)[1:-1] == 0, 1)

    @property
    def is_empty(self) -> np.ndarray:
        """(N,) whether a segment is a pause between words that is now too short to count."""
        is_short = np.diff(self.edges) * self.frame_shift < _SHORTEST_PAUSE_SECONDS
        return np.pad((is_short & (self.phones == SILENCE))[1:-1], 1)

    @property
    def neighbours(self) -> np.ndarray:
        """(S,) the phone before, for the first half of a phone's states, and the phone after for the rest."""
        (segments, positions), is_unheard = self.states, self.is_unheard
        step = np.where(2 * positions < STATES, -1, 1)
        beside = np.clip(segments + step, 0, len(self.phones) - 1)
        return self.phones[beside + step * is_unheard[beside]]

    @property
    def band(self) -> Band:
        """Where its states may meet."""
        count, is_unheard, (segments, positions) = len(self.statics), self.is_unheard, self.states
        is_heard_pause = np.pad((self.phones == SILENCE) & ~is_unheard, 1)
        reach = np.where(is_heard_pause[:-1] | is_heard_pause[1:], _PAUSE_REACH_SECONDS, _REACH_SECONDS)
        earliest, latest = (
            np.rint(np.clip((self.rough + move - self.start) / self.frame_shift, 0, count)).astype(np.int64)
            for move in (-reach, reach)
        )
        earliest[0] = latest[0] = 0
        earliest[-1] = latest[-1] = count
        earliest, latest = np.minimum.accumulate(earliest[::-1])[::-1], np.maximum.accumulate(latest)
        skip = np.where(self.phones == SILENCE, _NEW_PAUSE_COST * is_unheard, -_LOST_STATE_COST)[segments]
        return Band(np.append(earliest[segments], count), np.append(latest[segments + (positions > 0)], count), skip)

    def times(self) -> np.ndarray:
        """(phones, 2) seconds. Words share a pause that is too short, and a phone may run to either end."""
        edges, empty, is_phone = self.edges, np.flatnonzero(self.is_empty), self.phones != SILENCE
        if np.diff(self.rough)[is_phone].min() < self.frame_shift:  # words were crowded in, with no regard to the sound
            return np.column_stack([self.rough[:-1], self.rough[1:]])[is_phone]
        seconds = np.clip(self.start + edges * self.frame_shift, self.rough[0], self.rough[-1])
        seconds += _ROUGH_SHARE * (self.rough - seconds)
        seconds[empty] = seconds[empty + 1] = (seconds[empty] + seconds[empty + 1]) / 2
        if edges[1] < 1:
            seconds[1] = self.rough[0]
        if edges[-1] - edges[-2] < 1:
            seconds[-2] = self.rough[-1]
        return np.column_stack([seconds[:-1], seconds[1:]])[is_phone]


def speaker_chains(speech: Sequence[FineSpeech], aligned: Sequence[TimedPhones]) -> list[list[Chain]]:
    """The chains of each of one speaker's utterances. Pauses stay out of the mean, since their share varies so much."""
    chains = [list(_chains(*each)) for each in zip(speech, aligned, strict=True)]
    total, count = np.zeros(1), 0
    for chain in (chain for each in chains for chain in each):
        is_spoken = ~chain.in_pause
        total, count = total + chain.statics[is_spoken].sum(axis=0, dtype=np.float64), count + int(is_spoken.sum())
    mean = (total / max(count, 1)).astype(np.float32)
    return [[replace(chain, mean=mean) for chain in each] for each in chains]


def _chains(speech: FineSpeech, aligned: TimedPhones) -> Iterator[Chain]:
    (phones, times), fine = aligned, speech.fine
    assert fine is not None
    if not len(phones):
        return
    words = np.flatnonzero(np.isin(phones % PLACES, (ALONE, BEGIN)))
    pauses = times[words, 0] - times[words - 1, 1]
    firsts = range(_CHAIN_WORDS // 2, len(words) - _CHAIN_WORDS, _CHAIN_WORDS)
    cuts = [words[first + pauses[first : first + _CHAIN_WORDS].argmax()] for first in firsts]
    middles = [0.0, *((times[cut - 1, 1] + times[cut, 0]) / 2 for cut in cuts), speech.duration]
    for (low, high), (begin, end) in zip(pairwise([0, *cuts, len(phones)]), pairwise(middles), strict=True):
        first = int(np.clip(round((begin - speech.fine_start) / fine.frame_shift), 0, len(fine) - 1))
        statics = fine.statics[first : max(round((end - speech.fine_start) / fine.frame_shift), first + 1)]
        before = np.append(words[(words >= low) & (words < high)], high) - low
        segments = np.insert(phones[low:high] // PLACES, before, SILENCE)
        rough = np.append(np.insert(times[low:high, 0], before, np.append(begin, times[low:high, 1])[before]), end)
        start = speech.fine_start + first * fine.frame_shift
        edges = np.clip((rough - start) / fine.frame_shift, 0, len(statics))
        edges[0], edges[-1] = 0, len(statics)
        first_states = offsets_of(np.where(segments == SILENCE, 1, STATES))
        boundaries = np.interp(np.arange(first_states[-1] + 1), first_states, edges)
        change, no_mean = spectral_change(statics).astype(np.float32), np.zeros(1, np.float32)
        yield Chain(statics, change, no_mean, fine.frame_shift, start, segments, rough, boundaries)
