import math
import random
import re
import shutil
import subprocess
from collections import Counter

import numpy as np
import pocketsphinx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesctx.errors import InputError
from bayesctx.lm.estimate import LmOptions, discounts, estimate
from bayesctx.lm.ngram import NgramModel
from bayesctx.lm.perplexity import perplexity
from bayesctx.lm.prune import entropy_rises, history_masses, set_backoffs

texts = st.lists(st.lists(st.sampled_from("abcde"), min_size=1, max_size=8), min_size=1, max_size=20)


def options(order=3, min_bigram_count=1, min_count=1, max_ngrams=10**6):
    return LmOptions(order, min_bigram_count, min_count, max_ngrams)


def markov_text(seed, sentences):
    rng, text = random.Random(seed), []
    for _ in range(sentences):
        numbers = [0]
        for _ in range(rng.randrange(1, 10)):
            numbers.append((7 * numbers[-1] + int(rng.paretovariate(0.7))) % 60)
        text.append([f"w{number}" for number in numbers[1:]])
    return text


TRAIN, HELD_OUT = markov_text(0, 1000), markov_text(1, 100)


def distributions(trie):
    """(nodes, symbols) every probability after every history."""
    nodes, symbols = np.meshgrid(np.arange(trie.size + 1), np.arange(trie.begin), indexing="ij")
    return np.exp(trie.log_prob_of(nodes.ravel(), symbols.ravel())).reshape(nodes.shape)


def plain_kneser_ney(text, order):
    padded = [("<s>", *words, "</s>") for words in text]
    raw = Counter(s[i : i + n] for s in padded for n in range(1, order + 1) for i in range(len(s) - n + 1))
    del raw["<s>",]
    predecessors = Counter(gram[1:] for gram in raw)
    counts = {gram: raw[gram] if len(gram) == order or gram[0] == "<s>" else predecessors[gram] for gram in raw}
    taken = {n: discounts(np.array([c for g, c in counts.items() if len(g) == n])) for n in range(1, order + 1)}

    def prob(history, word):
        lower = prob(history[1:], word) if history else 1 / sum(len(gram) == 1 for gram in raw)
        after = {gram[-1]: count for gram, count in counts.items() if gram[:-1] == history}
        cut = {other: taken[len(history) + 1][min(count, 3)] for other, count in after.items()}
        return (
            (after.get(word, 0) - cut.get(word, 0) + sum(cut.values()) * lower) / sum(after.values())
            if after
            else lower
        )

    return prob


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_estimate_is_the_plain_formula(order):
    model, prob = estimate(TRAIN, options(order)), plain_kneser_ney(TRAIN, order)
    for words in HELD_OUT[:6]:
        tokens = ("<s>", *words, "</s>")
        terms = (prob(tokens[max(i - order + 1, 0) : i], tokens[i]) for i in range(1, len(tokens)))
        assert model.sentence_cost(words) == pytest.approx(-sum(map(math.log, terms)), rel=1e-6)


def test_discounts():
    counts = np.repeat([0, 1, 2, 3, 4, 9], [5, 100, 50, 20, 10, 3])
    assert discounts(counts) == pytest.approx([0, 0.5, 1.4, 2])
    assert discounts(np.array([1, 1, 2])).tolist() == [0, 0.5, 1, 1.5]
    assert discounts(np.array([1, 2, 3, 3, 3, 3, 4])).tolist() == [0, 0.5, 1, 1.5]


@given(texts, st.integers(1, 6), st.integers(1, 3), st.integers(1, 3), st.integers(1, 100))
def test_every_history_sums_to_one(text, order, min_bigram_count, min_count, max_ngrams):
    model = estimate(text, options(order, min_bigram_count, min_count), vocabulary=["unseen"])
    pruned = model.pruned(max_ngrams)
    assert pruned.words == model.words and pruned.size == min(model.size, max(max_ngrams, len(model.words) + 2))
    full = estimate(text, options(order))
    for each in (model, pruned, pruned.with_words(["x", "y"]), full.with_words(["x"], probability=0.3)):
        table = distributions(each.trie)
        assert table.min() > 0 and np.allclose(table.sum(1), 1)


def test_cut_offs_drop_rare_ngrams():
    listed = estimate([["a", "b"], ["a", "b"], ["a", "c"]], options(min_count=2)).trie.to_arpa()
    assert len(listed.orders[1].symbols) == 5
    assert {" ".join(listed.symbols[s] for s in row) for row in listed.orders[2].symbols} == {"<s> a b", "a b </s>"}


def test_vocabulary():
    text = [["<S>", "THE", "CAT", "</s>"]]
    assert estimate(text, options(), ["the", "dog", "</s>"]).words == ("CAT", "THE", "dog")
    assert estimate(text, options(), ["the", "THE"]).words == ("CAT", "THE", "the")
    assert estimate(text, options(), ["the", "dog"], restrict=True).words == ("<unk>", "THE", "dog")
    with pytest.raises(InputError, match="no words"):
        estimate([[]], options())


def test_entropy_rise_is_that_of_really_dropping_the_ngram():
    trie = estimate(TRAIN[:20], options()).trie
    rises, before = entropy_rises(trie, history_masses(trie)), distributions(trie)
    for node in range(trie.levels[2].start, trie.size, 5):
        history = trie.parent[node]
        first = trie.parent[history]
        frequency = np.exp(trie.log_prob[history] + trie.log_prob[trie.end + 1 if first == trie.begin + 1 else first])
        smaller = trie.subset(np.arange(trie.size + 1) != node)
        set_backoffs(smaller, np.ones(trie.size))
        old, new = before[history], distributions(smaller)[history]
        assert rises[node] == pytest.approx(frequency * (old * np.log(old / new)).sum())


@pytest.mark.parametrize("size", [1, 200, 500])
def test_pruning_in_blocks_keeps_the_ngrams_of_most_worth(monkeypatch, size):
    whole = estimate(TRAIN, options())
    worth = entropy_rises(whole.trie, history_masses(whole.trie))
    for node in range(whole.size, 0, -1):
        worth[whole.trie.parent[node]] = max(worth[whole.trie.parent[node]], worth[node])
    kept = np.sort(np.argsort(-worth, kind="stable")[: max(size + 1, whole.trie.levels[0].stop)])
    wanted = whole.pruned(size)
    monkeypatch.setattr("bayesctx.lm.trie._BLOCK", 7)
    found = estimate(TRAIN, options()).pruned(size)
    assert len(kept) <= whole.size and np.array_equal(found.trie.log_prob, whole.trie.log_prob[kept])
    assert all(map(np.array_equal, found.arrays, wanted.arrays, strict=True))


def test_pruning_keeps_what_matters():
    model = estimate(TRAIN, options())
    tenth, unigrams = (perplexity(model.pruned(size), HELD_OUT).value for size in (model.size // 10, 1))
    assert tenth < 1.1 * perplexity(model, HELD_OUT).value and tenth < unigrams / 2
    assert model.pruned(model.size) is model


def test_new_words_follow_the_old_and_change_little():
    model = estimate(TRAIN, options())
    grown = model.with_words(["new", "w1", "new", "<s>"], probability=1e-4)
    assert grown.words == (*model.words, "new") and model.with_words(["w1"]) is model
    assert 0 < grown.sentence_cost(HELD_OUT[0]) - model.sentence_cost(HELD_OUT[0]) < 1e-3
    assert np.exp(grown.trie.log_prob[grown.word_ids["new"] + 1]) == pytest.approx(1e-4 / 1.0001)
    assert math.isfinite(grown.sentence_cost(["w1", "new", "w8"]))
    with pytest.raises(InputError, match="probability"):
        model.with_words(["new"], probability=2)


def test_unknown_words_are_skipped():
    score = perplexity(NgramModel.uniform(["A", "B", "C"]), [["a", "zebra", "B"], []])
    assert str(score) == "perplexity 4.00 [ 1 sentences, 3 words, 1 unknown (33.33%) ]"
    with pytest.raises(InputError, match="no word of"):
        perplexity(NgramModel.uniform(["A"]), [["zebra"]])


@pytest.fixture(params=[10**6, 1000], ids=["whole", "pruned"])
def written(request, tmp_path):
    model = estimate(TRAIN, options(max_ngrams=request.param))
    model.write_arpa(tmp_path / "lm.arpa")
    return perplexity(model, HELD_OUT)


def test_perplexity_agrees_with_pocketsphinx(written, tmp_path):
    log_math = pocketsphinx.LogMath()
    theirs = pocketsphinx.NGramModel(pocketsphinx.Config(lw=1.0, wip=1.0), log_math, str(tmp_path / "lm.arpa"))
    padded = [["<s>", *words, "</s>"] for words in HELD_OUT]
    logs = [log_math.log_to_ln(theirs.prob(s[i::-1][:3])) for s in padded for i in range(1, len(s))]
    assert written.value == pytest.approx(math.exp(-np.mean(logs)), rel=1e-3)


@pytest.mark.skipif(not shutil.which("irstlm"), reason="needs irstlm")
def test_perplexity_agrees_with_irstlm(written, tmp_path):
    (tmp_path / "text").write_text("".join(f"<s> {' '.join(words)} </s>\n" for words in HELD_OUT))
    call = ["irstlm", "compile-lm", "lm.arpa", "--eval=text"]
    report = subprocess.run(call, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert written.value == pytest.approx(float(re.search(r" PP=([\d.]+)", report)[1]), abs=0.006)
