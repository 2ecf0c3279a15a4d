"""Keeping the part of a triphone graph that lies between words small, when there are hundreds of phones.

There, every pair of phones that can end a word meets every phone that can begin one. But a phone's trees ask only a few
questions about its left neighbour, so they sort all the neighbours into a few classes. One *stand-in* can serve for a
whole class, and the graph then needs states for the classes alone. No path's tied states or cost changes.
"""

import numpy as np

from bayesctx.graph.phone_graph import Vocabulary
from bayesctx.lang.phones import PLACES
from bayesctx.model.context import CENTRE
from bayesctx.model.interfaces import NO_STATE, Tying
from bayesctx.model.tree import LEAF, DecisionTree

NO_STAND_INS = np.zeros((0, 0), np.int16)
# Stand-ins change which paths meet, and so a lattice's rarer paths. With fewer arcs between words they save too little.
_ARCS_TO_NEED_STAND_INS = 1_000_000


def stand_ins_for(vocabulary: Vocabulary, tying: Tying) -> np.ndarray:
    """The result of `left_stand_ins` where a graph needs them and the tying gives them, or else NO_STAND_INS."""
    if isinstance(tying, DecisionTree) and cross_word_arcs(vocabulary) > _ARCS_TO_NEED_STAND_INS:
        return left_stand_ins(tying)
    return NO_STAND_INS


def left_stand_ins(tree: DecisionTree) -> np.ndarray:
    """For each phone and left neighbour, the first neighbour that its trees cannot tell from that one.

    The shape is (phones, word-position-dependent phones), and the type int16.
    """
    nodes = tree.nodes.tolist()
    stand_ins = np.zeros((len(tree.roots), PLACES * len(tree.roots)), np.int16)
    for phone, roots in enumerate(tree.roots.tolist()):
        reached, asked = [root for root in roots if root != NO_STATE], set()
        while reached:
            column, question, *children = nodes[reached.pop()]
            reached += children if column != LEAF else ()
            asked |= {question} if column == CENTRE - 1 else set()
        if asked:
            answers = np.packbits(tree.sets[sorted(asked), :-1], axis=0)
            _, first, classes = np.unique(answers, axis=1, return_index=True, return_inverse=True)
            stand_ins[phone] = first[classes.ravel()]
    return stand_ins


def cross_word_arcs(vocabulary: Vocabulary, stand_ins: np.ndarray = NO_STAND_INS) -> int:
    """About how many arcs a triphone graph needs so that any word may follow any other.

    Each way to end a word, which is a phone and its left neighbour, meets every first phone. Each left neighbour of a
    first phone meets all the second phones that it has.
    """
    phones = vocabulary.pron_phones.astype(np.int64)
    first, last = vocabulary.pron_offsets[:-1], vocabulary.pron_offsets[1:] - 1
    is_long, first_phones, last_phones = first < last, np.unique(phones[first]), np.unique(phones[last])
    before, ending = phones[last[is_long] - 1], phones[last[is_long]]
    neighbours = np.full(len(first_phones), len(last_phones))  # of each first phone
    if len(stand_ins):
        before = stand_ins[ending // PLACES, before]
        neighbours[:] = [len(np.unique(stand_ins[phone // PLACES, last_phones])) for phone in first_phones]
    openings = np.unique(phones[first[is_long]] << 16 | phones[first[is_long] + 1]) >> 16
    whole_words = np.unique(phones[first[~is_long]])
    endings = len(np.unique(ending << 16 | before)) + neighbours[np.searchsorted(first_phones, whole_words)].sum()
    return int(endings * len(first_phones) + neighbours[np.searchsorted(first_phones, openings)].sum())
