"""Interpolated modified Kneser-Ney estimation (Chen and Goodman, 1998)."""

from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from bayesctx.config import require
from bayesctx.errors import InputError
from bayesctx.formats.arpa import MAX_ORDER, is_marker
from bayesctx.lang.spelling import fold
from bayesctx.lm.ngram import NgramModel
from bayesctx.lm.trie import NgramTrie

UNKNOWN = "<unk>"
_SMALL_TEXT_DISCOUNTS = (0.5, 1.0, 1.5)
_LEAST_DISCOUNT = 0.1


@dataclass(frozen=True)
class LmOptions:
    """The table ``[lm]``."""

    order: int
    min_bigram_count: int
    min_count: int
    max_ngrams: int

    def __post_init__(self) -> None:
        require(1 <= self.order <= MAX_ORDER, "lm.order", f"from 1 to {MAX_ORDER}")
        for name in ("min_bigram_count", "min_count", "max_ngrams"):
            require(getattr(self, name) >= 1, f"lm.{name}", "1 or more")


@dataclass(frozen=True)
class _Counts:
    """The n-grams of one order, sorted; `history` and `suffix` are indices into the order below."""

    history: np.ndarray
    suffix: np.ndarray
    symbol: np.ndarray
    count: np.ndarray


def estimate(
    sentences: Iterable[Sequence[str]], options: LmOptions, vocabulary: Iterable[str] = (), *, restrict: bool = False
) -> NgramModel:
    """Estimate a model whose words are sorted.

    Words of `vocabulary` that the text lacks get unigrams. With `restrict`, the text's other words become ``<unk>``.
    """
    words, stream = _encode(sentences, set(vocabulary), restrict)
    orders = _count(stream, len(words) + 2, options.order)
    levels: list[list[np.ndarray]] = []
    keeps = [np.ones(1, bool)]
    prob, history_nodes, size = np.array([1 / (len(words) + 1)]), np.zeros(1, np.int64), 1
    for order, counts in enumerate(orders, 1):
        adjusted = counts.count
        if order < len(orders):  # count distinct predecessors; only what opens a sentence has none
            predecessors = np.bincount(orders[order].suffix, minlength=len(adjusted))
            adjusted = np.where(predecessors > 0, predecessors, adjusted)
        least = (0, options.min_bigram_count, options.min_count)[min(order, 3) - 1]
        keep = (counts.count >= least) & keeps[-1][counts.history] & keeps[-1][counts.suffix]
        own, weights = _discounted(counts.history, adjusted, keep, len(prob))
        prob = own + weights[counts.history] * prob[counts.suffix]
        if levels:
            levels[-1][3] = np.log(weights[keeps[-1]])
        levels.append(
            [history_nodes[counts.history[keep]], counts.symbol[keep], np.log(prob[keep]), np.zeros(keep.sum())]
        )
        history_nodes, size = size + np.cumsum(keep) - 1, size + keep.sum()
        keeps.append(keep)
    trie = NgramTrie.from_levels(words, levels)
    trie.log_prob[trie.begin + 1] = -np.inf
    return NgramModel.from_trie(trie).pruned(options.max_ngrams)


def discounts(counts: np.ndarray) -> np.ndarray:
    """(4,) what is taken from a count of 0, 1, 2 and 3 or more; fixed values if there are too few n-grams to tell."""
    having = np.bincount(np.minimum(counts, 5), minlength=6)[1:5]  # n_1 to n_4
    if having.all():
        k = np.arange(1, 4)
        found = k - (k + 1) * having[0] / (having[0] + 2 * having[1]) * having[1:] / having[:-1]
        if found.min() >= _LEAST_DISCOUNT:
            return np.append(0, found)
    return np.array([0, *_SMALL_TEXT_DISCOUNTS])


def _discounted(history: np.ndarray, counts: np.ndarray, keep: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each n-gram's own share of its history, and each of the `size` histories' weight on the order below."""
    totals = np.bincount(history, counts, size)
    own = keep * (counts - discounts(counts)[np.minimum(counts, 3)]) / totals[history]
    return own, 1 - np.bincount(history, own, size)


def _encode(sentences: Iterable[Sequence[str]], vocabulary: set[str], restrict: bool) -> tuple[list[str], np.ndarray]:
    """The sorted words, and the text as the trie's symbols with markers around each sentence."""
    ids: dict[str, int] = defaultdict(count().__next__)
    stream = array("i")
    for sentence in sentences:
        if tokens := [ids[word] for word in sentence if word[:1] != "<" or not is_marker(word)]:
            stream.extend([-1, *tokens, -2])
    if not ids:
        raise InputError("the text has no words", remedy="Give a file with one sentence a line.")
    spellings = list(ids)
    if restrict:
        listed = {key for word in vocabulary for key in (fold(word), fold(word.upper()))}
        spellings = [word if fold(word) in listed else UNKNOWN for word in spellings]
    # A lexicon in lower case must not add a second copy of each word of a text in capitals.
    recased = {fold(word) for word in spellings if word not in vocabulary}
    words = sorted({*spellings, *(word for word in vocabulary if fold(word) not in recased and not is_marker(word))})
    index = {word: number for number, word in enumerate(words)}
    symbols = np.array([*(index[word] for word in spellings), len(words), len(words) + 1], np.int32)
    return words, symbols[np.asarray(stream)]


def _count(stream: np.ndarray, symbol_count: int, max_order: int) -> list[_Counts]:
    """The n-grams of each order that occurs; the last symbol is ``<s>``."""
    ends = np.flatnonzero(stream != symbol_count - 1)
    root = np.zeros(symbol_count, np.int64)
    orders = [_Counts(root, root, np.arange(symbol_count), np.bincount(stream[ends], minlength=symbol_count))]
    ending_at = stream.astype(np.int64)  # the n-gram of the latest order at each position, or -1
    while len(orders) < max_order and len(ends := ends[ending_at[ends - 1] >= 0]):
        keys = ending_at[ends - 1] * symbol_count + stream[ends]
        distinct, places, counts = np.unique(keys, return_inverse=True, return_counts=True)
        suffix = np.empty(len(distinct), np.int64)
        suffix[places] = ending_at[ends]
        orders.append(_Counts(distinct // symbol_count, suffix, distinct % symbol_count, counts))
        ending_at[:] = -1
        ending_at[ends] = places
    return orders
