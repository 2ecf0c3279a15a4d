"""The likeliest graphone sequences that spell a word: a beam search that takes one letter a step."""

import numpy as np

from bayesctx.kernels import inlined, kernel
from bayesctx.lm.ngram import NgramArrays


@kernel
def best_sequences(
    ngrams: NgramArrays, start: int, first_graphone: np.ndarray, letters: np.ndarray, width: int, beam: float
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `width` sequences (sequences, letters) and their costs (sequences,), in no order.

    Letter l has the graphones from ``first_graphone[l]`` to ``first_graphone[l + 1]``. After each letter, a hypothesis
    is dropped if it costs `beam` more than the best.
    """
    parents, graphones = np.zeros((len(letters), width), np.int64), np.zeros((len(letters), width), np.int64)
    states, costs = np.full(1, start, np.int64), np.zeros(1)
    for step, letter in enumerate(letters):
        first, count = first_graphone[letter], first_graphone[letter + 1] - first_graphone[letter]
        new_costs = np.full(len(states) * count, np.inf)
        new_states = np.zeros(len(states) * count, np.int64)
        cutoff = np.inf
        for parent in range(len(states)):
            row = slice(parent * count, (parent + 1) * count)
            _extend(ngrams, states[parent], costs[parent], cutoff, first, new_costs[row], new_states[row])
            cutoff = min(cutoff, new_costs[row].min() + beam)
        kept = np.flatnonzero(new_costs < cutoff)
        kept = kept[np.argsort(new_costs[kept])[:width]]
        states, costs = new_states[kept], new_costs[kept]
        for rank, index in enumerate(kept):
            parents[step, rank], graphones[step, rank] = index // count, first + index % count
    sequences = np.empty((len(states), len(letters)), np.int64)
    for last in range(len(states)):
        costs[last] += ngrams.final_cost[states[last]]
        rank = last
        for step in range(len(letters) - 1, -1, -1):
            sequences[last, step], rank = graphones[step, rank], parents[step, rank]
    return sequences, costs


@inlined
def _extend(
    ngrams: NgramArrays, state: int, cost: float, cutoff: float, first: int, costs: np.ndarray, states: np.ndarray
) -> None:
    """Fill in the cost and next state of each of one letter's graphones, of which `first` is the first.

    They lie together among a state's arcs, so one walk down the back-off states finds them all.
    """
    while state >= 0 and cost < cutoff:
        low, high = ngrams.offsets[state], ngrams.offsets[state + 1]
        for arc in range(low + np.searchsorted(ngrams.word[low:high], first), high):
            place = ngrams.word[arc] - first
            if place >= len(costs):
                break
            if costs[place] == np.inf:  # otherwise a longer history has already predicted it
                costs[place], states[place] = cost + ngrams.cost[arc], ngrams.next_state[arc]
        cost += ngrams.backoff_cost[state]
        state = ngrams.backoff_state[state]
