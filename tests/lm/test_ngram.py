import itertools
import math
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesctx.errors import InputError
from bayesctx.formats.arpa import read_arpa
from bayesctx.lm.ngram import NgramModel, advance
from bayesctx.lm.perplexity import perplexity


def plain_log10(table, history, word):
    """The ARPA format's own rule, over {n-gram: (probability, back-off)}."""
    if (*history, word) in table:
        return table[(*history, word)][0]
    return table.get(history, (0, 0))[1] + plain_log10(table, history[1:], word)


def plain_cost(table, order, sentence):
    tokens = ("<s>", *sentence, "</s>")
    terms = (plain_log10(table, tokens[max(i - order + 1, 0) : i], tokens[i]) for i in range(1, len(tokens)))
    return -math.log(10) * sum(terms)


@given(st.integers(0, 10_000), st.integers(1, 5), st.sampled_from([0.1, 0.3, 0.8]))
def test_totals_are_exact_in_unsorted_models_with_missing_histories(tmp_path_factory, seed, order, density):
    rng, table, sections = random.Random(seed), {}, []
    for n in range(1, order + 1):
        every = itertools.product(["a", "b", "<s>", "</s>"], repeat=n)
        grams = [gram for gram in every if n == 1 or gram == ("a",) * n or rng.random() < density]
        rng.shuffle(grams)
        table |= {gram: (-rng.random(), rng.choice([0, rng.uniform(-1, 0.5)])) for gram in grams}
        sections.append([f"{table[gram][0]} {' '.join(gram)} {table[gram][1]}" for gram in grams])
    lines = ["\\data\\", *(f"ngram {n}={len(section)}" for n, section in enumerate(sections, 1))]
    lines += [line for n, section in enumerate(sections, 1) for line in (f"\\{n}-grams:", *section)]
    path = tmp_path_factory.getbasetemp() / "random.arpa"
    path.write_text("\n".join([*lines, "\\end\\"]))
    model = NgramModel.from_arpa(path)
    sentences = [words for length in range(7) for words in itertools.product("ab", repeat=length)]
    expected = [plain_cost(table, order, words) for words in sentences]
    assert [model.sentence_cost(words) for words in sentences] == pytest.approx(expected, abs=1e-4)
    assert perplexity(model, sentences).cost == pytest.approx(sum(expected[1:]))
    arrays = model.arrays
    assert arrays.backoff_state[0] == -1 and (arrays.backoff_state < np.arange(len(arrays.final_cost))).all()
    assert arrays.word[: arrays.offsets[1]].tolist() == [0, 1]
    assert all((np.diff(words) > 0).all() for words in np.split(arrays.word, arrays.offsets))


def test_real_files_follow_the_plain_rule(shared):
    rng = random.Random(0)
    for path in [*sorted((shared / "formats/arpa").iterdir()), shared / "data/an4/etc/an4.lm"]:
        listed, model = read_arpa(path), NgramModel.from_arpa(path)
        rows = (row for ngrams in listed.orders for row in zip(*ngrams, strict=True))
        table = {tuple(listed.symbols[s] for s in symbols): (prob, backoff) for symbols, prob, backoff in rows}
        for _ in range(50):
            words = [word for gram in rng.choices(list(table), k=3) for word in gram if word in model.word_ids]
            assert model.sentence_cost(words) == pytest.approx(plain_cost(table, model.order, words), rel=1e-5), path


def test_word_loop():
    model = NgramModel.uniform(["yes", "no", "yes", "<s>"])
    assert model.words == ("yes", "no") and model.pruned(1) is model
    assert model.sentence_cost(["no", "no"]) == model.sentence_cost([1, 1]) == pytest.approx(3 * math.log(3))
    assert model.sentence_cost(["maybe"]) == advance(model.arrays, 0, 2)[1] == math.inf
    with pytest.raises(InputError, match="at least one word"):
        NgramModel.uniform([])


def test_isolated_words_stay_isolated():
    model = NgramModel.isolated(["yes", "no"]).with_words(["maybe"]).pruned(1)
    costs = [model.sentence_cost(words.split()) for words in ("", "yes", "maybe", "yes no")]
    assert costs == pytest.approx([math.inf, math.log(3), math.log(3), math.inf])


def test_a_saved_model_is_whole(tmp_path):
    model = NgramModel.isolated(["ja", "nej", "måske"])
    model.save(tmp_path / "lm")
    loaded = NgramModel.read(tmp_path / "lm/lm.npz")
    assert (loaded.words, loaded.order, loaded.start) == (model.words, 2, model.start)
    assert [array.dtype.str[1:] for array in loaded.arrays] == ["i4", "i4", "f4", "i4", "i4", "f4", "f4"]
    assert all(map(np.array_equal, loaded.arrays, model.arrays, strict=True))
    assert np.array_equal(loaded.trie.log_backoff, model.trie.log_backoff)
    with pytest.raises(InputError, match="no language model"):
        NgramModel.load(tmp_path)
