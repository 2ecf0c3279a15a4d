"""Building graphs for large phone sets within a bound on memory."""

from dataclasses import replace

import numpy as np
import pytest
from toys import HashedTying

from bayesctx.errors import InputError
from bayesctx.graph import decoding_graph, graph, neighbours
from bayesctx.graph.phone_graph import Vocabulary, spell_out, word_graph
from bayesctx.lang.lang import Lang
from bayesctx.model.context import CENTRE, TRIPHONE, Context
from bayesctx.model.tree import LEAF, DecisionTree


def word_loop(phone_count, word_count):
    """A lexicon of random words, its vocabulary, and a phone graph in which any word may follow any other."""
    spellings = np.random.default_rng(0).integers(phone_count, size=(word_count, 4))
    lang = Lang.from_entries([(f"w{n}", " ".join(f"p{phone}" for phone in row)) for n, row in enumerate(spellings)])
    vocabulary = Vocabulary.of(lang, [lang.find(f"w{n}") for n in range(word_count)])
    zeros = np.zeros(word_count)
    return lang, vocabulary, spell_out(word_graph(zeros, zeros, np.arange(word_count), zeros, zeros[:1]), 0, vocabulary)


@pytest.mark.parametrize("context", [TRIPHONE, Context("C5", (-2, -1, 1, 2))])
def test_the_bounds_on_memory_do_not_change_the_graph(monkeypatch, context):
    lang, _, phones = word_loop(12, 40)
    tying = HashedTying(context, np.ones(len(lang.phones), np.int64))
    usual = graph.expand(phones, tying)
    monkeypatch.setattr(graph, "_REMEMBERED_MOVES", 7)
    monkeypatch.setattr(graph, "_WINDOWS_AT_ONCE", 100)
    for name, array in vars(graph.expand(phones, tying)).items():
        np.testing.assert_array_equal(array, getattr(usual, name))


def test_the_arcs_between_words_are_foreseen():
    lang, vocabulary, phones = word_loop(100, 500)
    tying = replace(DecisionTree.monophone(len(lang.phones), 3), context=TRIPHONE)
    assert neighbours.cross_word_arcs(vocabulary) == pytest.approx(len(graph.expand(phones, tying).arcs), rel=0.2)


def random_tree(phone_count):
    """Each phone's one state is split by a set of left neighbours, then on one side by a set of right ones."""
    sets, nodes = np.random.default_rng(1).random((2 * phone_count, 4 * phone_count + 1)) < 0.5, []
    for phone in range(phone_count):
        at = 5 * phone
        nodes += [(CENTRE - 1, 2 * phone, at + 1, at + 2), (CENTRE + 1, 2 * phone + 1, at + 3, at + 4)]
        nodes += [(LEAF, 3 * phone + leaf, 0, 0) for leaf in range(3)]
    roots = 5 * np.arange(phone_count, dtype=np.int32)[:, None]
    return DecisionTree(TRIPHONE, roots, sets, np.array(nodes, np.int32))


def paths_of(built, longest):
    """The cost of each way through a graph of at most so many phones, by its units and its labels."""
    found, paths = {}, [(graph.START, (), (), 0)]
    for state, units, labels, cost in paths:
        if state == graph.FINAL:
            found[units, labels] = cost / graph.TICKS
        for arc in range(built.states[state, graph.FIRST_ARC], built.states[state, graph.END_ARC]):
            (unit, target, own), label = built.arcs[arc].tolist(), int(built.labels[arc])
            said = ((int(built.unit_phones[unit]), *built.unit_paths[unit].tolist()),) if unit >= 0 else ()
            if len(units + said) <= longest:
                paths.append((target, units + said, labels + (label,) * (label >= 0), cost + own))
    return found


def test_stand_ins_shrink_the_graph_and_change_no_path():
    lang, _, phones = word_loop(9, 7)
    tree = random_tree(len(lang.phones))
    whole, small = (graph.expand(phones, tree, *more) for more in ([], [neighbours.left_stand_ins(tree)]))
    assert len(small.arcs) < len(whole.arcs) and len(paths_of(whole, 9)) > 100
    assert paths_of(small, 9) == pytest.approx(paths_of(whole, 9), abs=0.02)


def test_only_a_large_phone_set_gets_stand_ins_and_their_arcs_are_foreseen():
    lang, vocabulary, _ = word_loop(40, 3000)
    assert not neighbours.stand_ins_for(vocabulary, random_tree(len(lang.phones))).size
    lang, vocabulary, phones = word_loop(300, 3000)
    stand_ins = neighbours.stand_ins_for(vocabulary, tree := random_tree(len(lang.phones)))
    arcs = len(graph.expand(phones, tree, stand_ins).arcs)
    assert neighbours.cross_word_arcs(vocabulary, stand_ins) == pytest.approx(arcs, rel=0.2)
    assert arcs < neighbours.cross_word_arcs(vocabulary) / 5


def test_the_memory_guard_blames_the_phone_set_when_fewer_ngrams_would_not_help(monkeypatch):
    monkeypatch.setattr(decoding_graph, "available_bytes", lambda: 300 << 20)
    decoding_graph._check_memory(ngrams=1000, between_words=100_000, remedy="")
    with pytest.raises(InputError, match="fewer phones"):
        decoding_graph._check_memory(ngrams=1000, between_words=8_000_000, remedy="")
