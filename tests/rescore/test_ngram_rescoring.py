import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from random_lattices import all_paths, random_lattice

from bayesctx.lattice.archive import LatticeArchive
from bayesctx.lattice.checks import _SHAPE_FIELDS, _is_sound
from bayesctx.lattice.lattice import Weights
from bayesctx.lattice.nbest import chains, nbest_list
from bayesctx.lm.estimate import LmOptions, estimate
from bayesctx.lm.ngram import NgramModel
from bayesctx.rescore.ngram import NgramOptions, RescoringLm

WORDS, WEIGHTS = ["a", "b", "c", "d"], Weights(2.0, 0.5)


def model(seed, order, words=("D", "x", "B", "a", "c")):
    random = np.random.default_rng(seed)
    text = [list(words), *(random.choice(words, 6).tolist() for _ in range(12))]
    return estimate(text, LmOptions(order, 1, 1, 10_000))


def rescored(lattice, lm, share=1.0, max_growth=1000, on_lists=False):
    second = RescoringLm(lm, NgramOptions(share, max_growth), on_lists)
    result = second.rescore(lattice, second.numbers_of(WORDS), WEIGHTS)
    assert _is_sound(*(getattr(result, name) for name in _SHAPE_FIELDS))
    return result


def described(lattice, paths=None):
    """Each path's acoustic cost, which tells it from the others, its words and its language-model cost."""
    found = [
        (lattice.acoustic[arcs].sum(dtype=float), [WORDS[at] for at in lattice.words_on(arcs)], lattice.lm[arcs].sum())
        for arcs in paths or all_paths(lattice)
    ]
    return sorted(found)


@given(st.integers(0, 10_000), st.integers(1, 5), st.sampled_from([1.0, 0.3]), st.booleans())
def test_every_path_gets_the_cost_of_scoring_it_alone(seed, order, share, on_lists):
    lattice, lm = random_lattice(seed, nodes=7, extra_arcs=10), model(seed, order)
    lattice = nbest_list(lattice, WEIGHTS, 9) if on_lists else lattice
    result, spelling = rescored(lattice, lm, share, on_lists=on_lists), {word.lower(): word for word in lm.words}
    for (acoustic, words, old), new in zip(described(lattice), described(result), strict=True):
        alone = lm.sentence_cost([spelling[word] for word in words])
        assert new == (acoustic, words, pytest.approx(share * alone + (1 - share) * old, rel=1e-5))
    if on_lists:
        totals = [result.costs(WEIGHTS)[arcs].sum() for arcs in chains(result)]
        assert totals == sorted(totals) and len(totals) == len(chains(lattice))


def test_an_unknown_word_backs_off_to_the_rarest_and_ends_the_history(tmp_path):
    unigrams = "-99 <s> -0.5\n-1 </s>\n-1 a -0.25\n-2 b\n-3 z -7\n"
    bigrams = "-0.1 <s> a\n-0.2 a </s>\n-0.3 z a\n"
    (tmp_path / "lm").write_text(
        f"\\data\\\nngram 1=5\nngram 2=3\n\\1-grams:\n{unigrams}\\2-grams:\n{bigrams}\\end\\\n"
    )
    listed, backoff = {("<s>", "a"): 0.1, ("a", "</s>"): 0.2}, {"<s>": 0.5, "a": 0.25}
    paths = described(rescored(random_lattice(3), NgramModel.from_arpa(tmp_path / "lm")))
    assert any({"c", "d"} & set(words) for _, words, _ in paths)
    for _, words, cost in paths:
        pairs = zip(["<s>", *words], [*words, "</s>"], strict=True)
        terms = [listed.get((a, b), backoff.get(a, 0) + {"</s>": 1, "a": 1, "b": 2}.get(b, 3)) for a, b in pairs]
        assert cost == pytest.approx(np.log(10) * sum(terms), rel=1e-5)


@given(st.integers(0, 10_000))
def test_forbidden_paths_are_dropped(seed):
    lattice = random_lattice(seed)
    wanted = [(acoustic, words) for acoustic, words, _ in described(lattice) if len(words) == 1]
    found = [(acoustic, words) for acoustic, words, _ in described(rescored(lattice, NgramModel.isolated(WORDS)))]
    assert found == (wanted or [(0, [])])


def test_a_lattice_that_would_grow_too_much_is_pruned_and_keeps_its_best_path():
    lattice, lm = random_lattice(1, nodes=9, extra_arcs=25), model(1, 4)
    small, whole = rescored(lattice, lm, max_growth=1), rescored(lattice, lm)
    assert len(small.source) <= len(lattice.source) < len(whole.source)
    best = described(lattice, [lattice.best_path(lattice.costs(WEIGHTS))])[0]
    assert best[:2] in [each[:2] for each in described(small)] and all(
        map(described(whole).__contains__, described(small))
    )


@pytest.mark.parametrize(("lists", "lm"), [("lattices_dev", "lm"), ("nbest_dev", "lm/lm.arpa.gz")])
def test_the_first_passs_own_model_changes_nothing(cli, tiny_work, tmp_path, lists, lm):
    source = tiny_work / "tri" / lists
    assert cli("rescore-lm", "--nj", 1, tiny_work / lm, source, tmp_path)[0] == 0
    assert (tmp_path / "hyp.txt").read_text() == (source / "hyp.txt").read_text()
    for (_, old), (_, new) in zip(LatticeArchive.open(source), LatticeArchive.open(tmp_path), strict=True):
        assert np.array_equal(old.word, new.word) and np.array_equal(old.target, new.target)
        assert new.lm == pytest.approx(old.lm, abs=1e-4)


def test_a_model_of_other_words_is_reported_or_refused(cli, tiny_work, tmp_path):
    lists = tiny_work / "tri/nbest_dev"
    NgramModel.uniform(["KIM", "us"]).save(tmp_path / "few")
    status, _, error = cli("rescore-lm", "--nj", 1, tmp_path / "few", lists, tmp_path / "out")
    assert status == 0 and "lacks 10 of the lattices' words" in error
    NgramModel.uniform(["oui"]).save(tmp_path / "none")
    status, _, error = cli("rescore-lm", "--nj", 1, tmp_path / "none", lists, tmp_path / "out")
    assert status == 1 and "none of the lattices' words" in error
    assert "would replace" in cli("rescore-lm", tmp_path / "few", tmp_path / "out", tmp_path / "out")[2]
