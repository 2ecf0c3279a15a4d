"""Building graphs for large phone sets within a bound on memory."""

from dataclasses import replace

import numpy as np
import pytest
from toys import HashedTying

from bayesctx.errors import InputError
from bayesctx.graph import decoding_graph, graph
from bayesctx.graph.phone_graph import Vocabulary, spell_out, word_graph
from bayesctx.lang.lang import Lang
from bayesctx.model.context import TRIPHONE, Context
from bayesctx.model.tree import DecisionTree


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
    assert graph.cross_word_arcs(vocabulary) == pytest.approx(len(graph.expand(phones, tying).arcs), rel=0.2)


def test_the_memory_guard_blames_the_phone_set_when_fewer_ngrams_would_not_help(monkeypatch):
    monkeypatch.setattr(decoding_graph, "available_bytes", lambda: 300 << 20)
    decoding_graph._check_memory(ngrams=1000, between_words=100_000)
    with pytest.raises(InputError, match="fewer phones"):
        decoding_graph._check_memory(ngrams=1000, between_words=8_000_000)
