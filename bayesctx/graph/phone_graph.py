"""The first half of building a graph: from a graph of words, such as an n-gram model, to a graph of phones.

Each word arc is replaced by the word's pronunciations, each followed by an optional pause. Two kinds of sharing keep
the result small, and give what determinising and minimising the composition of lexicon and language model would.

The words that leave a state share their first phones, in a prefix tree. For "cat", "cap" and "dog", one arc "k" and
one arc "ae" serve the first two words. The arc "k" costs -ln(P(cat) + P(cap)), and the arcs "t" and "p" cost the rest.
A path thus pays for its word as early as it can, which lets the search prune sooner.

Once only one word is left, its remaining phones are its *tail*. All the arcs of the word graph that have this word and
the same target share one tail. A back-off arc becomes an arc without a phone.

`graph.py` then puts the phones in context.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesctx.formats.ragged import offsets_of, take_rows
from bayesctx.kernels import inlined, kernel
from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import SILENCE
from bayesctx.lm.ngram import NgramArrays
from bayesctx.tables import EMPTY, VALUE, new_table, pair, table_row, with_room

NO_PHONE = -1
NO_LABEL = -1
ARC_PHONE, ARC_TARGET, ARC_LABEL = range(3)  # the columns of `PhoneGraph.arcs`


class Vocabulary(NamedTuple):
    """The pronunciations of a list of words, laid out as in `Lang`. A graph's labels number these pronunciations."""

    word_prons: np.ndarray
    pron_offsets: np.ndarray
    pron_phones: np.ndarray
    pron_word: np.ndarray
    cost_before_pause: np.ndarray  # of the pronunciation and a pause after it
    cost_before_speech: np.ndarray  # of the pronunciation and no pause

    @classmethod
    def of(cls, lang: Lang, words: Sequence[int] | np.ndarray) -> Vocabulary:
        """Word i is the lexicon's ``words[i]``, or cannot be said if that is negative."""
        ids = np.asarray(words, np.int64)
        counts = np.where(ids < 0, 0, lang.word_prons[ids + 1] - lang.word_prons[ids])
        _, prons = take_rows(lang.word_prons, ids[ids >= 0])
        pron_offsets, at = take_rows(lang.pron_offsets, prons)
        pause, cost = lang.pause_probability[prons].astype(np.float64), lang.pron_cost[prons]
        with np.errstate(divide="ignore"):
            costs = cost - np.log(pause), cost - np.log1p(-pause)
        owners = np.repeat(np.arange(len(ids), dtype=np.int32), counts)
        return cls(offsets_of(counts), pron_offsets, lang.pron_phones[at].astype(np.int32), owners, *costs)


class PhoneGraph(NamedTuple):
    """State s owns the arcs from offsets[s] up to offsets[s + 1]. A word's last phone carries its label."""

    start: int
    offsets: np.ndarray  # (S + 1,)
    arcs: np.ndarray  # (A, 3) int32: word-position-dependent phone or NO_PHONE, target, pronunciation or NO_LABEL
    costs: np.ndarray  # (A,) float32
    final_costs: np.ndarray  # (S,) float32


def word_graph(
    source: np.ndarray, target: np.ndarray, word: np.ndarray, cost: np.ndarray, final: np.ndarray
) -> NgramArrays:
    """A graph of words without back-off, from arcs sorted by source and each state's final cost."""
    offsets = np.searchsorted(source, np.arange(len(final) + 1)).astype(np.int32)
    backoff = np.full(len(final), -1, np.int32), np.full(len(final), np.inf, np.float32)
    arcs = word.astype(np.int32), cost.astype(np.float32), target.astype(np.int32)
    return NgramArrays(offsets, *arcs, *backoff, final.astype(np.float32))


def word_chain(length: int) -> NgramArrays:
    """The words 0 to length - 1, in order."""
    words = np.arange(length)
    return word_graph(words, words + 1, words, np.zeros(length), np.append(np.full(length, np.inf), 0.0))


def spell_out(words: NgramArrays, start: int, vocabulary: Vocabulary, word_penalty: float = 0.0) -> PhoneGraph:
    """Replace each word by its pronunciations, with an optional pause after it and before the first."""
    if len(words.word) and not 0 <= words.word.min() <= words.word.max() < len(vocabulary.word_prons) - 1:
        raise ValueError("the graph has a word that the vocabulary lacks")
    entries = int(np.diff(vocabulary.word_prons)[words.word].sum())
    capacity = (12 if entries < 100_000 else 4) * entries + len(words.final_cost)
    arguments = words, start, vocabulary, _alphabetical_ranks(vocabulary), float(word_penalty)
    state_count, source, arcs, costs = with_room(_spell_out, capacity, *arguments)
    offsets, order = group_by(source, state_count)
    final_costs = np.full(state_count, np.inf, np.float32)
    final_costs[: len(words.final_cost)] = _own_final_costs(words)
    return PhoneGraph(len(words.final_cost), offsets, arcs[order], costs[order], final_costs)


@kernel
def group_by(keys: np.ndarray, count: int) -> Any:
    """A stable counting sort of keys below `count`: each key's offsets, and the order."""
    offsets = np.zeros(count + 2, np.int64)
    for key in keys:
        offsets[key + 2] += 1
    for key in range(2, count + 2):
        offsets[key] += offsets[key - 1]
    order = np.empty(len(keys), np.int32)
    for index, key in enumerate(keys):
        order[offsets[key + 1]] = index
        offsets[key + 1] += 1
    return offsets[:-1], order


@inlined
def add_costs(left: float, right: float) -> float:
    """-ln(e^-left + e^-right)."""
    low, high = min(left, right), max(left, right)
    return low if high == np.inf else low - np.log1p(np.exp(low - high))


def _own_final_costs(words: NgramArrays) -> np.ndarray:
    """Keep only the final costs that beat backing off, since every final state gives the search a dead end to try."""
    backed_off = np.where(words.backoff_state < 0, np.inf, words.backoff_cost + words.final_cost[words.backoff_state])
    return np.where(words.final_cost < backed_off - 1e-3, words.final_cost, np.inf)


def _alphabetical_ranks(vocabulary: Vocabulary) -> np.ndarray:
    phones, offsets = vocabulary.pron_phones.tolist(), vocabulary.pron_offsets.tolist()
    order = sorted(range(len(offsets) - 1), key=lambda pron: phones[offsets[pron] : offsets[pron + 1]])
    return np.argsort(np.array(order, np.int64))


@inlined
def _add_arc(out: Any, count: int, source: int, phone: int, target: int, label: int, cost: float) -> int:
    sources, arcs, costs = out
    arcs[count, ARC_PHONE], arcs[count, ARC_TARGET], arcs[count, ARC_LABEL] = phone, target, label
    sources[count], costs[count] = source, cost
    return count + 1


@kernel
def _spell_out(capacity: int, words: Any, start: int, vocabulary: Any, ranks: np.ndarray, word_penalty: float) -> Any:
    """Gives whether `capacity` was enough, the number of states, and each arc's source, columns and cost.

    The word graph's states keep their numbers, and the next one is the start. `ranks` sorts the pronunciations by
    their phones, so that those with a common prefix are neighbours.
    """
    out = np.empty(capacity, np.int32), np.empty((capacity, 3), np.int32), np.empty(capacity, np.float32)
    tails, phones, bounds = new_table(capacity // 2), vocabulary.pron_phones, vocabulary.pron_offsets
    first = len(words.final_cost)
    count = _add_arc(out, 0, first, NO_PHONE, start, NO_LABEL, 0.0)
    count = _add_arc(out, count, first, SILENCE, start, NO_LABEL, 0.0)
    states, tail_count = first + 1, 0
    for state in range(first):
        size = phone_count = 0
        for arc in range(words.offsets[state], words.offsets[state + 1]):
            low, high = vocabulary.word_prons[words.word[arc]], vocabulary.word_prons[words.word[arc] + 1]
            size, phone_count = size + high - low, phone_count + bounds[high] - bounds[low]
        if count + phone_count + 2 * size + 1 > capacity or tail_count + phone_count > capacity // 2:
            return False, 0, out[0], out[1], out[2]
        if words.backoff_state[state] >= 0 and words.backoff_cost[state] < np.inf:
            count = _add_arc(
                out, count, state, NO_PHONE, words.backoff_state[state], NO_LABEL, words.backoff_cost[state]
            )

        prons, targets, costs = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
        size = 0
        for arc in range(words.offsets[state], words.offsets[state + 1]):
            for pron in range(vocabulary.word_prons[words.word[arc]], vocabulary.word_prons[words.word[arc] + 1]):
                own = add_costs(vocabulary.cost_before_pause[pron], vocabulary.cost_before_speech[pron])
                prons[size], targets[size], costs[size] = (
                    pron,
                    words.next_state[arc],
                    words.cost[arc] + word_penalty + own,
                )
                size += costs[size] < np.inf
        order = np.argsort(ranks[prons[:size]])

        branches = [(np.int64(state), 0, size, 0, 0.0)]  # node, its range of `order`, its depth, the cost paid so far
        while branches:
            node, low, end, depth, paid = branches.pop()
            while low < end:
                pron, target, cost, high = prons[order[low]], targets[order[low]], costs[order[low]], low + 1
                at, last = bounds[pron] + depth, bounds[pron + 1] - 1
                while at < last and high < end and phones[bounds[prons[order[high]]] + depth] == phones[at]:
                    cost, high = add_costs(cost, costs[order[high]]), high + 1
                if high > low + 1:
                    count = _add_arc(out, count, node, phones[at], states, NO_LABEL, cost - paid)
                    branches.append((np.int64(states), low, high, depth + 1, cost))
                    states, low = states + 1, high
                    continue
                source, cost, low = node, cost - paid, high
                while at <= last:  # Only one word is left, so join its tail and build what that lacks.
                    row = table_row(tails, pair(at, target))
                    is_new = tails[row, VALUE] == EMPTY
                    if is_new:
                        tails[row, VALUE], states, tail_count = states, states + 1, tail_count + 1
                    count = _add_arc(
                        out, count, source, phones[at], tails[row, VALUE], pron if at == last else NO_LABEL, cost
                    )
                    if not is_new:
                        break
                    source, cost, at = tails[row, VALUE], 0.0, at + 1
                if at > last:
                    pause, speech = vocabulary.cost_before_pause[pron], vocabulary.cost_before_speech[pron]
                    own = add_costs(pause, speech)
                    if pause < np.inf:
                        count = _add_arc(out, count, source, SILENCE, target, NO_LABEL, pause - own)
                    if speech < np.inf:
                        count = _add_arc(out, count, source, NO_PHONE, target, NO_LABEL, speech - own)
    return True, states, out[0][:count], out[1][:count], out[2][:count]
