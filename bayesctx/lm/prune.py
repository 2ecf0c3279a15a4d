"""Removing n-grams: by relative entropy (Stolcke, 1998, "Entropy-based pruning of backoff language models")."""

from collections.abc import Sequence

import numpy as np

from bayesctx.lm.trie import ROOT, NgramTrie

_TINY = 1e-30


def prune(trie: NgramTrie, max_ngrams: int) -> NgramTrie:
    """Keep all unigrams, and the most useful longer n-grams up to `max_ngrams` in all."""
    masses = history_masses(trie)
    worth = entropy_rises(trie, masses)
    for _, successors in reversed(trie.steps()):  # an n-gram needs its history
        np.maximum.at(worth, trie.parent[successors], worth[successors].copy())
    keep = _greatest(worth, trie.blocks(), max(max_ngrams, trie.levels[0].stop - 1))
    pruned = trie.subset(keep)
    set_backoffs(pruned, masses[keep])
    return pruned


def history_masses(trie: NgramTrie) -> np.ndarray:
    """(N,) the total probability of all symbols after each node: 1 throughout a normalised model."""
    masses = np.full(len(trie.parent), np.exp(trie.log_prob[trie.levels[0]]).sum())
    for histories, successors in trie.steps():
        listed, covered = _listed_masses(trie, histories, successors)
        uncovered = np.maximum(masses[trie.suffix[histories]] - covered, 0)
        masses[histories] = listed + np.exp(trie.log_backoff[histories]) * uncovered
    return masses


def set_backoffs(trie: NgramTrie, masses: np.ndarray) -> None:
    """Set, in place, the back-off weights that give each history its total probability in `masses` (N,)."""
    for histories, successors in trie.steps():
        listed, covered = _listed_masses(trie, histories, successors)
        left, uncovered = masses[histories] - listed, masses[trie.suffix[histories]] - covered
        # Where rounding is all that is left, the old weight is a better answer than the ratio.
        usable = np.minimum(left, uncovered) > 1e-12
        trie.log_backoff[histories][usable] = np.log(left[usable] / uncovered[usable])


def entropy_rises(trie: NgramTrie, masses: np.ndarray) -> np.ndarray:
    """(N,) the relative entropy that dropping each n-gram alone would cost; infinite for unigrams."""
    # To save memory, the rises overwrite the frequencies. The longest n-grams go first, as they need their histories'.
    rises = frequency = _history_frequencies(trie)
    for histories, successors in reversed(trie.steps()):
        history = trie.parent[successors]
        listed, covered = (each[history - histories.start] for each in _listed_masses(trie, histories, successors))
        left = np.maximum(masses[history] - listed, 0)
        uncovered = np.maximum(masses[trie.suffix[history]] - covered, 0)
        own = np.maximum(np.exp(trie.log_prob[successors]), _TINY)
        shorter = np.maximum(np.exp(trie.shorter_log_prob(successors)), _TINY)
        old_weight = np.maximum(np.exp(trie.log_backoff[history]), _TINY)
        new_weight = (left + own) / (uncovered + shorter)
        change = own * np.log(own / (new_weight * shorter)) + left * np.log(old_weight / new_weight)
        rises[successors] = frequency[history] * change
    rises[: trie.levels[0].stop] = np.inf
    return rises


def _greatest(worth: np.ndarray, blocks: Sequence[slice], count: int) -> np.ndarray:
    """A mask of the root and the `count` nodes of most worth; of equal ones, the first. `worth` is not copied whole."""
    least, held = -np.inf, list[np.ndarray]()
    for block in blocks:
        held.append(worth[block][worth[block] > least])
        if (size := sum(map(len, held))) > 2 * count or (block is blocks[-1] and size >= count):
            held = [np.partition(np.concatenate(held), -count)[-count:]]
            least = held[0][0]
    keep = worth > least
    keep[np.flatnonzero(worth == least)[: count + 1 - np.count_nonzero(keep)]] = True
    keep[ROOT] = True
    return keep


def _listed_masses(trie: NgramTrie, histories: slice, successors: slice) -> tuple[np.ndarray, np.ndarray]:
    """Each history's probability of its listed successors: its own, and that of its back-off history."""
    own, shorter = np.exp(trie.log_prob[successors]), np.exp(trie.shorter_log_prob(successors))
    return trie.sum_by_parent(histories, successors, own), trie.sum_by_parent(histories, successors, shorter)


def _history_frequencies(trie: NgramTrie) -> np.ndarray:
    """(N,) the probability of each history by the chain rule; sentences begin as often as they end."""
    frequency = np.exp(trie.log_prob)
    frequency[ROOT], frequency[trie.begin + 1] = 1.0, frequency[trie.end + 1]
    for _, successors in trie.steps():
        frequency[successors] *= frequency[trie.parent[successors]]
    return frequency
