"""A back-off model as a trie in flat arrays: the form in which models are estimated, pruned and exchanged.

A model may have hundreds of millions of n-grams. Work on it therefore goes through kernels, or a block of nodes at a
time, and takes time in proportion to its size and little memory beside the trie's own.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from bayesctx.formats.arpa import BEGIN, END, Arpa, Ngrams
from bayesctx.kernels import inlined, kernel

log = logging.getLogger(__name__)

ROOT = 0
_LN_10 = math.log(10)
_BLOCK = 1 << 18  # nodes
_ABSENT = -1


@dataclass(frozen=True, eq=False)
class NgramTrie:
    """One node per n-gram, after the root (the empty history), sorted by order, then parent, then symbol.

    Symbols are the indices of `words`, then `end` (``</s>``) and `begin` (``<s>``). Symbol s has its unigram at node
    s + 1. Every n-gram's history is a node, and a node of the highest order has no back-off weight.
    """

    words: tuple[str, ...]
    parent: np.ndarray  # (N,) int32: the n-gram without its last symbol
    symbol: np.ndarray  # (N,) int32: its last symbol
    log_prob: np.ndarray  # (N,) float64: ln p(symbol | parent)
    log_backoff: np.ndarray  # (N,) float64: ln of its back-off weight as a history

    @property
    def end(self) -> int:
        return len(self.words)

    @property
    def begin(self) -> int:
        return len(self.words) + 1

    @property
    def size(self) -> int:
        """The number of n-grams."""
        return len(self.parent) - 1

    @cached_property
    def levels(self) -> list[slice]:
        """The nodes of each order, unigrams first."""
        levels, first = [], 1
        while first < len(self.parent):
            levels.append(slice(first, self._first_child(first)))
            first = levels[-1].stop
        return levels

    @cached_property
    def suffix(self) -> np.ndarray:
        """(N,) where each node backs off to: its longest proper suffix that is a node."""
        return _suffixes(self.parent, self.symbol, self._children)

    @cached_property
    def _children(self) -> np.ndarray:
        """(N + 1,) the offsets of each node's successors."""
        return _offsets(self.parent[1:], 0, len(self.parent), 1)

    def _first_child(self, node: int) -> int:
        return int(np.searchsorted(self.parent, np.int32(node)))  # A wider key would copy the whole array.

    def _follow(self, histories: np.ndarray, symbols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The longest n-gram that ends each history and symbol, and the back-off weight paid to reach it."""
        if len(symbols) and not 0 <= symbols.min() <= symbols.max() <= self.begin:
            raise ValueError("the model lacks this symbol")
        pairs = histories.astype(np.int32), symbols.astype(np.int32)
        return _follow(self.symbol, self._children, self.suffix, self.log_backoff, *pairs)

    def longest_ngram(self, histories: np.ndarray, symbols: np.ndarray) -> np.ndarray:
        """The node that predicts each symbol after its history."""
        return self._follow(histories, symbols)[0]

    def log_prob_of(self, histories: np.ndarray, symbols: np.ndarray) -> np.ndarray:
        """ln p(symbol | history) for pairs of nodes and symbols, backing off as needed."""
        nodes, paid = self._follow(histories, symbols)
        return paid + self.log_prob[nodes]

    def shorter_log_prob(self, nodes: slice | np.ndarray) -> np.ndarray:
        """ln p of each node's symbol once its history has backed off; not for unigrams."""
        shorter, history = self.suffix[nodes], self.suffix[self.parent[nodes]]
        paid, waiting = np.zeros(len(shorter)), np.flatnonzero(history != self.parent[shorter])
        while len(waiting):
            paid[waiting] += self.log_backoff[history[waiting]]
            history[waiting] = self.suffix[history[waiting]]
            waiting = waiting[history[waiting] != self.parent[shorter[waiting]]]
        return paid + self.log_prob[shorter]

    def sum_by_parent(self, histories: slice, successors: slice, values: np.ndarray) -> np.ndarray:
        """For each history of one of `steps`, the sum of its successors' values."""
        return np.bincount(self.parent[successors] - histories.start, values, histories.stop - histories.start)

    def blocks(self) -> list[slice]:
        """All the nodes but the root, in blocks that each lie within a level."""
        starts = ((start, level.stop) for level in self.levels for start in range(level.start, level.stop, _BLOCK))
        return [slice(start, min(start + _BLOCK, stop)) for start, stop in starts]

    def steps(self) -> list[tuple[slice, slice]]:
        """Blocks of histories of one length, shortest first, each with all their successors."""
        steps = []
        for histories, successors in pairwise(self.levels):
            by_successors = self.parent[successors][::_BLOCK].tolist()
            cuts = sorted({*range(histories.start, histories.stop, _BLOCK), *by_successors, histories.stop})
            steps += [(slice(*pair), slice(*map(self._first_child, pair))) for pair in pairwise(cuts)]
        return steps

    def subset(self, keep: np.ndarray) -> NgramTrie:
        """A copy with the nodes of a mask that holds the root, the unigrams and every kept node's parent."""
        nodes = np.flatnonzero(keep)
        parent = np.searchsorted(nodes, self.parent[nodes]).astype(np.int32)
        trie = NgramTrie(self.words, parent, self.symbol[nodes], self.log_prob[nodes], self.log_backoff[nodes])
        trie.log_backoff[trie.levels[-1]] = 0
        return trie

    @classmethod
    def from_levels(cls, words: Sequence[str], levels: Sequence[Sequence[np.ndarray]]) -> NgramTrie:
        """Join (parent, symbol, log_prob, log_backoff) of each order, already sorted, behind a root."""
        root = np.array([ROOT], np.int32), np.array([-1], np.int32), np.zeros(1), np.zeros(1)
        columns = (np.concatenate(column, dtype=column[0].dtype) for column in zip(root, *levels, strict=True))
        trie = cls(tuple(words), *columns)
        trie.log_backoff[trie.levels[-1]] = 0
        return trie

    @classmethod
    def from_arpa(cls, model: Arpa) -> NgramTrie:
        """Sort a file's n-grams, drop those that no sentence can reach, and supply the histories that it omits.

        It uses `model` up, freeing each order once that is sorted.
        """
        words = [symbol for symbol in model.symbols if symbol not in (BEGIN, END)]
        ids = {symbol: index for index, symbol in enumerate([*words, END, BEGIN])}
        renumbered, orders = np.array([ids[symbol] for symbol in model.symbols], np.int32), model.orders
        for at in range(highest := len(orders)):
            count = _keep_reachable(*orders[at], renumbered, ids[END], ids[BEGIN])
            orders[at] = Ngrams(*(column[:count] for column in orders[at]))
        trie = cls.from_levels(words, _sorted_levels(orders, len(ids)))
        if len(trie.levels) < highest:
            log.warning(f"the language model's {highest}-grams all cross a sentence boundary, and are ignored")
        trie.log_prob[trie.begin + 1] = -np.inf
        if END not in model.symbols:
            log.warning(f"the language model has no {END}, so a sentence may end anywhere at no cost")
            trie.log_prob[trie.end + 1] = 0.0
        for _, level in trie.steps():
            supplied = level.start + np.flatnonzero(np.isnan(trie.log_prob[level]))
            trie.log_prob[supplied] = trie.log_backoff[trie.parent[supplied]] + trie.shorter_log_prob(supplied)
        return trie

    def to_arpa(self) -> Arpa:
        """The model in the form that `write_arpa` takes."""
        orders, symbols, first = [], np.empty((1, 0), np.int32), ROOT
        for level in self.levels:
            symbols = np.column_stack([symbols[self.parent[level] - first], self.symbol[level]])
            orders.append(Ngrams(symbols, self.log_prob[level] / _LN_10, self.log_backoff[level] / _LN_10))
            first = level.start
        return Arpa((*self.words, END, BEGIN), orders)


def _sorted_levels(orders: list[Ngrams], symbol_count: int) -> list[tuple[np.ndarray, ...]]:
    """The trie's levels; a history that is not listed itself has the probability NaN. It empties `orders`."""
    levels: list[tuple[np.ndarray, ...]] = []
    reached = [np.zeros(len(ngrams.symbols), np.int32) for ngrams in orders]  # the node of each n-gram's prefix
    parents = range(1)
    for depth in range(len(orders)):
        ngrams = orders.pop(0)
        level: tuple[np.ndarray, ...] = (reached.pop(0), ngrams.symbols[:, depth].copy(), *ngrams[1:])
        del ngrams
        listed = len(level[0])
        level = _sorted_level(level, parents, symbol_count)
        if repeats := listed - len(level[0]):
            log.warning(f"the language model repeats {repeats} {depth + 1}-grams; the first entry of each is used")
        if not depth:
            level = _with_omitted(level, np.full(symbol_count, ROOT), np.arange(symbol_count), parents, symbol_count)
        wanted = [(nodes, longer.symbols[:, depth]) for nodes, longer in zip(reached, orders, strict=True)]
        reached = _nodes_in(level, parents, wanted)
        if any(nodes.min(initial=0) == _ABSENT for nodes in reached):
            lacking = [[each[nodes == _ABSENT] for each in pair] for nodes, pair in zip(reached, wanted, strict=True)]
            omitted_parents, omitted_symbols = map(np.concatenate, zip(*lacking, strict=True))
            level = _with_omitted(level, omitted_parents, omitted_symbols, parents, symbol_count)
            reached = _nodes_in(level, parents, wanted)
        del wanted
        levels.append(level)
        parents = range(parents.stop, parents.stop + len(level[0]))
    return levels


def _sorted_level(level: Sequence[np.ndarray], parents: range, symbol_count: int) -> tuple[np.ndarray, ...]:
    """The first row for each (parent, symbol), in order."""
    rows = _distinct_in_order(level[0], level[1], parents.start, len(parents), symbol_count)
    return tuple(column[rows] for column in level)


def _with_omitted(
    level: Sequence[np.ndarray], parent: np.ndarray, symbol: np.ndarray, parents: range, symbol_count: int
) -> tuple[np.ndarray, ...]:
    omitted = parent, symbol, np.full(len(parent), np.nan), np.zeros(len(parent))
    joined = [np.concatenate(pair, dtype=pair[0].dtype) for pair in zip(level, omitted, strict=True)]
    return _sorted_level(joined, parents, symbol_count)


def _nodes_in(
    level: Sequence[np.ndarray], parents: range, wanted: Sequence[tuple[np.ndarray, np.ndarray]]
) -> list[np.ndarray]:
    """The node of each wanted (parent, symbol) in a sorted level, or `_ABSENT`."""
    offsets = _offsets(level[0], parents.start, len(parents), 0)
    return [_find(level[1], offsets, parents.start, nodes, np.ascontiguousarray(symbols)) for nodes, symbols in wanted]


@kernel
def _keep_reachable(
    symbols: np.ndarray, log_prob: np.ndarray, log_backoff: np.ndarray, renumbered: np.ndarray, end: int, begin: int
) -> int:
    """In place, renumber the symbols, make the logs natural, and move up the n-grams that lie within a sentence."""
    count, order = 0, symbols.shape[1]
    for row in range(len(symbols)):
        is_reachable = True
        for column in range(order):
            symbols[count, column] = symbol = renumbered[symbols[row, column]]
            if (symbol == begin and column > 0) or (symbol == end and column < order - 1):
                is_reachable = False
        log_prob[count], log_backoff[count] = log_prob[row] * _LN_10, log_backoff[row] * _LN_10
        count += is_reachable
    return count


@kernel
def _offsets(keys: np.ndarray, least: int, count: int, first: int) -> np.ndarray:
    """(count + 1,) where the run of each key from `least` on would begin if they were sorted, counting from `first`."""
    offsets = np.zeros(count + 1, np.int32)
    offsets[0] = first
    for key in keys:
        offsets[key - least + 1] += 1
    for key in range(count):
        offsets[key + 1] += offsets[key]
    return offsets


@kernel
def _distinct_in_order(
    parent: np.ndarray, symbol: np.ndarray, first_parent: int, parent_count: int, symbol_count: int
) -> np.ndarray:
    """Two stable counting sorts, by symbol and then by parent."""
    by_symbol, rows = np.empty(len(parent), np.int32), np.empty(len(parent), np.int32)
    free = _offsets(symbol, np.int64(0), symbol_count, np.int64(0))
    for at in range(len(symbol)):
        by_symbol[free[symbol[at]]] = at
        free[symbol[at]] += 1
    free = _offsets(parent, first_parent, parent_count, np.int64(0))
    for row in by_symbol:
        rows[free[parent[row] - first_parent]] = row
        free[parent[row] - first_parent] += 1
    count = 0
    for row in rows:
        if not count or parent[row] != parent[rows[count - 1]] or symbol[row] != symbol[rows[count - 1]]:
            rows[count], count = row, count + 1
    return rows[:count]


@inlined
def position_of(values: np.ndarray, low: int, end: int, value: int) -> int:
    """Where `value` is among the sorted ``values[low:end]``, or -1."""
    high = end
    while low < high:
        middle = (low + high) >> 1
        if values[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low if low < end and values[low] == value else _ABSENT


@kernel
def _find(symbol: np.ndarray, offsets: np.ndarray, first_parent: int, parents: np.ndarray, symbols: np.ndarray) -> Any:
    nodes, first_node = np.empty(len(parents), np.int32), first_parent + len(offsets) - 1
    for row in range(len(parents)):
        parent = parents[row] - first_parent
        at = position_of(symbol, offsets[parent], offsets[parent + 1], symbols[row])
        nodes[row] = _ABSENT if at == _ABSENT else first_node + at
    return nodes


@inlined
def _successor(symbol: np.ndarray, children: np.ndarray, history: int, wanted: int) -> int:
    return wanted + 1 if history == ROOT else position_of(symbol, children[history], children[history + 1], wanted)


@kernel
def _suffixes(parent: np.ndarray, symbol: np.ndarray, children: np.ndarray) -> np.ndarray:
    suffix = np.zeros(len(parent), np.int32)
    for node in range(children[1], len(parent)):
        history, found = parent[node], _ABSENT
        while found == _ABSENT:
            history = suffix[history]
            found = _successor(symbol, children, history, symbol[node])
        suffix[node] = found
    return suffix


@kernel
def _follow(
    symbol: np.ndarray, children: np.ndarray, suffix: np.ndarray, log_backoff: np.ndarray, histories: np.ndarray,
    symbols: np.ndarray,
) -> Any:  # fmt: skip
    nodes, paid = np.empty(len(symbols), np.int64), np.zeros(len(symbols))
    for row in range(len(symbols)):
        history = histories[row]
        nodes[row] = _successor(symbol, children, history, symbols[row])
        while nodes[row] == _ABSENT:
            paid[row], history = paid[row] + log_backoff[history], suffix[history]
            nodes[row] = _successor(symbol, children, history, symbols[row])
    return nodes, paid
