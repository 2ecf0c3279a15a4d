"""Minimum-Bayes-risk decoding, and word confidences.

The method is that of Xu, Povey, Mangu and Zhu (2011): align the whole lattice with one hypothesis by an edit distance
that is averaged at each node, put the likeliest word in each place, and repeat. Each round lowers that averaged
distance, which is an upper bound on the expected errors.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesctx.kernels import inlined, kernel
from bayesctx.lattice.lattice import NO_WORD, Lattice

_BEAM = 10.0  # a path this far behind the best has no say
_MAX_CELLS = 20_000_000  # nodes times places
_MAX_ROUNDS = 20
_NUDGE = 1e-5  # makes an inserted word take a gap's place, where it can be voted in


@dataclass(frozen=True)
class TimedWords:
    """A recognised utterance."""

    words: np.ndarray  # (W,) into the lattice's words
    starts: np.ndarray  # (W,) frames
    ends: np.ndarray  # (W,) frames
    confidences: np.ndarray  # (W,) from 0 to 1


@dataclass(frozen=True)
class Votes:
    """A lattice aligned with W words. They take the odd places of 2W + 1; the even ones are the gaps around them."""

    risk: float  # the expected errors of those words, or a little more
    words: np.ndarray  # (V,) the lattice's words, NO_WORD first
    posteriors: np.ndarray  # (2W + 1, V)
    times: np.ndarray  # (2W + 1, V, 2) first and last frames, weighted by the posteriors


def vote(lattice: Lattice, costs: np.ndarray, words: np.ndarray) -> Votes:
    """Align with `words` a lattice whose paths have probabilities in proportion to exp(-cost)."""
    known, numbers = np.unique(np.concatenate([[NO_WORD], words, lattice.word]), return_inverse=True)
    places = np.zeros(2 * len(words) + 1, np.int64)
    places[1::2] = numbers[1 : len(words) + 1]
    shares = _shares(lattice.source, lattice.target, costs, len(lattice.node_frame))
    arcs = lattice.source, lattice.target, numbers[len(words) + 1 :], shares
    risk, posteriors, times = _vote(*arcs, lattice.node_frame, places, len(known))
    return Votes(risk, known, posteriors, times)


def best_words(lattice: Lattice, costs: np.ndarray) -> TimedWords:
    """The cheapest path's words, with their posteriors."""
    arcs = lattice.best_path(costs)
    arcs = arcs[lattice.word[arcs] != NO_WORD]
    words = lattice.word[arcs]
    votes = vote(*_likely_part(lattice, costs, len(words)), words)
    posteriors = votes.posteriors[1::2][np.arange(len(words)), np.searchsorted(votes.words, words)]
    times = lattice.node_frame[lattice.source[arcs]], lattice.node_frame[lattice.target[arcs]]
    return TimedWords(words, *times, np.clip(posteriors, 0, 1))


def least_risk_words(lattice: Lattice, costs: np.ndarray) -> TimedWords:
    """The words of fewest expected errors, which need not lie on one path, with their mean times and posteriors."""
    words = lattice.words_on(lattice.best_path(costs))
    lattice, costs = _likely_part(lattice, costs, len(words))
    for _ in range(_MAX_ROUNDS):
        votes = vote(lattice, costs, words)
        winners = votes.posteriors.argmax(axis=1)
        places = np.flatnonzero(winners)
        words, before = votes.words[winners[places]], words
        if np.array_equal(words, before):
            break
    posteriors = votes.posteriors[places, winners[places]]
    starts, ends = (votes.times[places, winners[places]] / posteriors[:, None]).T
    overlap = np.maximum(ends[:-1] - starts[1:], 0)  # means over different paths may cross
    starts[1:] += overlap / 2
    ends[:-1] -= overlap / 2
    bounds = np.maximum.accumulate(np.rint(np.column_stack([starts, ends]).ravel())).astype(np.int32)
    return TimedWords(words, bounds[::2], bounds[1::2], np.clip(posteriors, 0, 1))


def _likely_part(lattice: Lattice, costs: np.ndarray, word_count: int) -> tuple[Lattice, np.ndarray]:
    kept = replace(lattice, acoustic=costs).pruned(costs, _BEAM, _MAX_CELLS // (2 * word_count + 2))
    return kept, kept.acoustic


@kernel
def _shares(source: np.ndarray, target: np.ndarray, costs: np.ndarray, node_count: int) -> np.ndarray:
    """For each arc, the probability that a path which reaches its target came by it."""
    forward = np.full(node_count, -np.inf)
    forward[0] = 0.0
    for arc in range(len(source)):
        forward[target[arc]] = np.logaddexp(forward[target[arc]], forward[source[arc]] - costs[arc])
    shares = np.empty(len(source))
    for arc in range(len(source)):
        shares[arc] = np.exp(forward[source[arc]] - costs[arc] - forward[target[arc]])
    return shares


@inlined
def _extend(before: np.ndarray, word: int, places: np.ndarray, after: np.ndarray, moves: np.ndarray) -> None:
    """One row of an edit distance. Moves: 0, the word takes the place; 1, it takes none; 2, the place is empty."""
    unplaced = 1.0 + _NUDGE if word else 0.0
    after[0] = before[0] + unplaced
    for place in range(len(places)):
        best, move = before[place] + (word != places[place]), 0
        if before[place + 1] + unplaced < best:
            best, move = before[place + 1] + unplaced, 1
        if after[place] + (places[place] != 0) < best:
            best, move = after[place] + (places[place] != 0), 2
        after[place + 1], moves[place] = best, move


@kernel
def _vote(
    source: np.ndarray,
    target: np.ndarray,
    word: np.ndarray,
    shares: np.ndarray,
    node_frame: np.ndarray,
    places: np.ndarray,
    word_count: int,
) -> Any:
    size = len(places)
    table, row, moves = np.zeros((len(node_frame), size + 1)), np.empty(size + 1), np.empty((len(word), size), np.int8)
    for place in range(size):
        table[0, place + 1] = table[0, place] + (places[place] != 0)
    for arc in range(len(source)):
        _extend(table[source[arc]], word[arc], places, row, moves[arc])
        for place in range(size + 1):
            table[target[arc], place] += shares[arc] * row[place]
    risk = table[-1, size]

    table[:] = 0.0  # now the probability that the alignment passes through each cell
    table[-1, size] = 1.0
    posteriors, times = np.zeros((size, word_count)), np.zeros((size, word_count, 2))
    for arc in range(len(source) - 1, -1, -1):
        mass = 0.0
        for place in range(size - 1, -1, -1):
            mass += shares[arc] * table[target[arc], place + 1]
            if mass == 0.0:
                continue
            if moves[arc, place] == 2:
                posteriors[place, 0] += mass
                continue
            table[source[arc], place + moves[arc, place]] += mass
            if moves[arc, place] == 0:
                posteriors[place, word[arc]] += mass
                times[place, word[arc], 0] += mass * node_frame[source[arc]]
                times[place, word[arc], 1] += mass * node_frame[target[arc]]
            mass = 0.0
        table[source[arc], 0] += mass + shares[arc] * table[target[arc], 0]
    mass = 0.0
    for place in range(size - 1, -1, -1):
        mass += table[0, place + 1]
        posteriors[place, 0] += mass
    return risk, posteriors, times
