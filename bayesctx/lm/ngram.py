"""A back-off n-gram model of any order as an automaton in flat arrays: the form that search uses."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.errors import InputError
from bayesctx.formats.arpa import is_marker, read_arpa, write_arpa
from bayesctx.formats.bundle import BundleFormat, array_fields, prefixed
from bayesctx.formats.sphinx_lm import is_sphinx_lm, read_sphinx_lm
from bayesctx.kernels import inlined, kernel
from bayesctx.lm.checks import check_ngram_model
from bayesctx.lm.extend import add_unigrams
from bayesctx.lm.prune import prune
from bayesctx.lm.trie import ROOT, NgramTrie, position_of

MODEL_FILE = "lm.npz"
_FORMAT = BundleFormat("language model", 1, check_ngram_model)


class NgramArrays(NamedTuple):
    """S states (histories with listed successors) and A arcs. Costs are negative natural logs.

    State 0 is the empty history, and its arc i has word i. An arc leads to the longest history that is a state, and
    its cost includes the back-off weights of the longer ones, so sentence totals are exact. Arc and back-off costs
    can be negative; back-off and final costs can be infinite.
    """

    offsets: np.ndarray  # (S + 1,) int32: each state's range of arcs
    word: np.ndarray  # (A,) int32, sorted within a state
    cost: np.ndarray  # (A,) float32
    next_state: np.ndarray  # (A,) int32
    backoff_state: np.ndarray  # (S,) int32, lower than the state itself; -1 for state 0
    backoff_cost: np.ndarray  # (S,) float32
    final_cost: np.ndarray  # (S,) float32: the cost of </s>, back-off included


@kernel
def advance(arrays: NgramArrays, state: int, word: int) -> tuple[int, float]:
    """The state after `word`, and its cost; (0, infinity) for an index outside the vocabulary."""
    cost = 0.0
    while state > 0:
        arc = position_of(arrays.word, arrays.offsets[state], arrays.offsets[state + 1], word)
        if arc >= 0:
            return arrays.next_state[arc], cost + arrays.cost[arc]
        cost += arrays.backoff_cost[state]
        state = arrays.backoff_state[state]
    if 0 <= word < arrays.offsets[1]:
        return arrays.next_state[word], cost + arrays.cost[word]
    return 0, np.inf


@kernel
def _word_costs(arrays: NgramArrays, state: int, words: np.ndarray) -> np.ndarray:
    costs = np.empty(len(words) + 1)
    for position in range(len(words)):
        state, costs[position] = advance(arrays, state, words[position])
    costs[-1] = arrays.final_cost[state]
    return costs


@dataclass(frozen=True, eq=False)
class NgramModel:
    """A language model. `words` keeps the source's spelling, and lacks ``<s>`` and ``</s>``."""

    words: tuple[str, ...] = field(repr=False)
    order: int
    start: int
    arrays: NgramArrays = field(repr=False)
    trie: NgramTrie = field(repr=False)

    @property
    def size(self) -> int:
        """The number of n-grams, of all orders."""
        return self.trie.size

    @property
    def _is_isolated(self) -> bool:
        return bool(np.isinf(self.arrays.final_cost[0]))

    @cached_property
    def word_ids(self) -> dict[str, int]:
        """Each word's index in `words`."""
        return {word: index for index, word in enumerate(self.words)}

    def word_costs(self, words: Iterable[str] | Iterable[int]) -> np.ndarray:
        """The cost on each word's arc (given by spelling or index; infinite if unknown), then that of the end."""
        ids = [self.word_ids.get(word, -1) if isinstance(word, str) else word for word in words]
        return _word_costs(self.arrays, self.start, np.array(ids, np.int64))

    def sentence_cost(self, words: Iterable[str] | Iterable[int]) -> float:
        """-ln p(words </s> | <s>); infinite if a word is unknown."""
        return float(self.word_costs(words).sum())

    def pruned(self, max_ngrams: int) -> NgramModel:
        """The model cut by entropy pruning to `max_ngrams` in all; unigrams always stay."""
        if self.size <= max_ngrams or self.order == 1 or self._is_isolated:
            return self
        return self.from_trie(prune(self.trie, max_ngrams))

    def with_words(self, new_words: Iterable[str], probability: float | None = None) -> NgramModel:
        """The model with unigrams for those words that it lacks, after the old words, and renormalised.

        Each has `probability` before renormalising: by default that of the average word.
        """
        if probability is not None and not 0 < probability <= 1:
            raise InputError("a new word's probability must be above 0 and at most 1", remedy="Try 0.0001.")
        words = [word for word in dict.fromkeys(new_words) if word not in self.word_ids and not is_marker(word)]
        if not words:
            return self
        if self._is_isolated:  # a unigram alone could never end an utterance
            return self.isolated([*self.words, *words])
        average = np.exp(self.trie.log_prob[1 : self.trie.end + 1]).mean()
        return self.from_trie(add_unigrams(self.trie, words, probability or average))

    def save(self, folder: Path) -> None:
        """Write ``folder/lm.npz``."""
        folder.mkdir(parents=True, exist_ok=True)
        self.save_file(folder / MODEL_FILE)

    def save_file(self, path: Path) -> None:
        """`save` under any name."""
        arrays = prefixed("automaton", self.arrays._asdict()) | prefixed("trie", array_fields(self.trie))
        _FORMAT.write(path, arrays, {"words": self.words, "order": self.order, "start": self.start})

    def write_arpa(self, path: Path) -> None:
        """Write an ARPA file, compressed if the name ends in ``.gz``."""
        write_arpa(path, self.trie.to_arpa())

    @classmethod
    def load(cls, folder: Path) -> NgramModel:
        """Map ``folder/lm.npz`` into memory."""
        return cls.load_file(folder / MODEL_FILE)

    @classmethod
    def load_file(cls, path: Path) -> NgramModel:
        """`load` from a file of any name."""
        bundle = _FORMAT.read(path)
        words, arrays = tuple(bundle.meta["words"]), NgramArrays(**bundle.under("automaton"))
        return cls(words, bundle.meta["order"], bundle.meta["start"], arrays, NgramTrie(words, **bundle.under("trie")))

    @classmethod
    def from_arpa(cls, path: Path) -> NgramModel:
        """Read a plain or compressed ARPA file."""
        return cls.from_trie(NgramTrie.from_arpa(read_arpa(path)))

    @classmethod
    def read(cls, path: Path) -> NgramModel:
        """Whichever a user gives: a model's folder, its ``lm.npz``, an ARPA file or PocketSphinx's ``.lm.bin``."""
        if is_sphinx_lm(path):
            return cls.from_trie(NgramTrie.from_arpa(read_sphinx_lm(path)))
        if path.name == MODEL_FILE:
            return cls.load(path.parent)
        return cls.load(path) if path.is_dir() else cls.from_arpa(path)

    @classmethod
    def uniform(cls, words: Iterable[str]) -> NgramModel:
        """A word loop: every word, and the end of the sentence, is equally likely."""
        vocabulary = _vocabulary(words)
        count = len(vocabulary)
        log_prob = np.append(np.full(count + 1, -math.log(count + 1)), -np.inf)
        unigrams = np.full(count + 2, ROOT), np.arange(count + 2), log_prob, np.zeros(count + 2)
        return cls.from_trie(NgramTrie.from_levels(vocabulary, [unigrams]))

    @classmethod
    def isolated(cls, words: Iterable[str]) -> NgramModel:
        """Exactly one word per utterance, each equally likely."""
        vocabulary = _vocabulary(words)
        count = len(vocabulary)
        log_prob = np.append(np.full(count, -math.log(count)), [-np.inf, -np.inf])
        log_backoff = np.append(np.full(count, -np.inf), [0.0, 0.0])
        unigrams = np.full(count + 2, ROOT), np.arange(count + 2), log_prob, log_backoff
        endings = np.arange(count) + 1, np.full(count, count), np.zeros(count), np.zeros(count)
        return cls.from_trie(NgramTrie.from_levels(vocabulary, [unigrams, endings]))

    @classmethod
    def from_trie(cls, trie: NgramTrie) -> NgramModel:
        """Compile the automaton."""
        begin = trie.begin + 1
        is_state = np.zeros(len(trie.parent), bool)
        is_state[trie.parent] = True
        is_state[begin] |= trie.log_backoff[begin] != 0  # no arc enters <s>, so none can carry its weight
        state_count, arc_count = np.count_nonzero(is_state), np.count_nonzero(trie.symbol[1:] < trie.end)
        arrays = NgramArrays(
            offsets=np.zeros(state_count + 1, np.int32),
            word=np.empty(arc_count, np.int32),
            cost=np.empty(arc_count, np.float32),
            next_state=np.empty(arc_count, np.int32),
            backoff_state=np.empty(state_count, np.int32),
            backoff_cost=np.empty(state_count, np.float32),
            final_cost=np.empty(state_count, np.float32),
        )
        nodes = trie.parent, trie.symbol, trie.log_prob, trie.log_backoff, trie.suffix
        state = _link_states(*nodes, is_state, trie.end, arrays)
        for block in (slice(ROOT, ROOT + 1), *trie.blocks()):
            own = block.start + np.flatnonzero(is_state[block])
            arrays.final_cost[state[own]] = -trie.log_prob_of(own, np.full(len(own), trie.end))
        return cls(trie.words, len(trie.levels), int(state[begin]), arrays, trie)


@inlined
def _skipped(node: int, is_state: np.ndarray, suffix: np.ndarray, log_backoff: np.ndarray) -> float:
    """The back-off weights paid on the way from a node to its longest suffix that is a state."""
    paid = 0.0
    while not is_state[node]:
        paid, node = paid + log_backoff[node], suffix[node]
    return paid


@kernel
def _link_states(
    parent: np.ndarray, symbol: np.ndarray, log_prob: np.ndarray, log_backoff: np.ndarray, suffix: np.ndarray,
    is_state: np.ndarray, end: int, arrays: NgramArrays,
) -> np.ndarray:  # fmt: skip
    """Fill all of `arrays` but the final costs from a trie's nodes, and give each node's state."""
    state, state_count, arc = np.empty(len(parent), np.int32), 0, 0
    for node in range(len(parent)):
        if is_state[node]:
            state[node] = state_count
            arrays.backoff_state[state_count] = -1 if node == ROOT else state[suffix[node]]
            paid = log_backoff[node] + _skipped(suffix[node], is_state, suffix, log_backoff)
            arrays.backoff_cost[state_count], state_count = -paid, state_count + 1
        else:
            state[node] = state[suffix[node]]
        if node != ROOT and symbol[node] < end:
            arrays.word[arc], arrays.next_state[arc] = symbol[node], state[node]
            arrays.cost[arc] = -(log_prob[node] + _skipped(node, is_state, suffix, log_backoff))
            arrays.offsets[state[parent[node]] + 1] += 1
            arc += 1
    for each in range(state_count):
        arrays.offsets[each + 1] += arrays.offsets[each]
    return state


def _vocabulary(words: Iterable[str]) -> list[str]:
    vocabulary = [word for word in dict.fromkeys(words) if not is_marker(word)]
    if not vocabulary:
        raise InputError("a language model needs at least one word", remedy="Check the word list or lexicon.")
    return vocabulary
