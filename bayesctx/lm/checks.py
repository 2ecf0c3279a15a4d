"""What a stored n-gram model must hold, so that backing off always ends and every arc leads to a state."""

from collections.abc import Mapping

import numpy as np

from bayesctx.formats.bundle import Bundle
from bayesctx.formats.schema import HUGE, Integers, Offsets, Reals, check_arrays, check_json, expect

_LEAST_COST = -1e4  # Back-off weights above 1 make costs negative, but never by much.
_AUTOMATON = {
    "offsets": Offsets("states+1", "int32", into="arcs"),
    "word": Integers("arcs", "int32", below="words"),
    "cost": Reals("arcs", "float32", _LEAST_COST, np.inf),
    "next_state": Integers("arcs", "int32", below="states"),
    "backoff_state": Integers("states", "int32", least=-1),
    "backoff_cost": Reals("states", "float32", _LEAST_COST, np.inf),
    "final_cost": Reals("states", "float32", _LEAST_COST, np.inf),
}
_TRIE = {
    "parent": Integers("nodes", "int32"),
    "symbol": Integers("nodes", "int32", least=-1, below="symbols"),
    "log_prob": Reals("nodes", least=-np.inf, most=HUGE),
    "log_backoff": Reals("nodes", least=-np.inf, most=HUGE),
}


def check_ngram_model(bundle: Bundle) -> None:
    """Check both forms of a language model."""
    meta = bundle.meta
    check_json(meta, {"words": list[str], "order": int, "start": int})
    check_arrays(bundle.outside("automaton", "trie"), {})
    check_automaton(bundle.under("automaton"), len(meta["words"]), meta["start"])
    _check_trie(bundle.under("trie"), len(meta["words"]) + 2, meta["order"])


def check_automaton(arrays: Mapping[str, np.ndarray], word_count: int, start: int) -> None:
    """Check the fields of `NgramArrays`."""
    states = check_arrays(arrays, _AUTOMATON, words=word_count)["states"]
    offsets, word, backoff = arrays["offsets"], arrays["word"], arrays["backoff_state"]
    expect(0 <= start < states, "it starts in no state")
    expect(word_count and np.array_equal(word[: offsets[1]], np.arange(word_count)), "its unigrams are not its words")
    expect(np.all(backoff < np.arange(states)) and backoff[1:].min(initial=0) >= 0, "backing off would never end")
    is_in_order = np.ones(len(word) + 1, np.bool_)
    is_in_order[1:-1] = word[1:] > word[:-1]
    is_in_order[offsets] = True
    expect(is_in_order.all(), "a state's words are not sorted")


def _check_trie(arrays: Mapping[str, np.ndarray], symbols: int, order: int) -> None:
    nodes = check_arrays(arrays, _TRIE, symbols=symbols)["nodes"]
    parent, symbol = arrays["parent"], arrays["symbol"]
    has_unigrams = np.array_equal(symbol[: symbols + 1], np.arange(-1, symbols)) and not parent[: symbols + 1].any()
    expect(has_unigrams and symbol[1:].min() >= 0, "its unigrams are not its words")
    is_sorted = (parent[1:] > parent[:-1]) | ((parent[1:] == parent[:-1]) & (symbol[1:] > symbol[:-1]))
    expect(is_sorted.all() and np.all(parent[1:] < np.arange(1, nodes, dtype=np.int32)), "its n-grams are not sorted")
    node, depth = nodes - 1, 0
    while node:
        node, depth = parent[node], depth + 1
    expect(depth == order, "its n-grams are not of its order")
