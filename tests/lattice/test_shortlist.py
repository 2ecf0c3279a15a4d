import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from random_lattices import all_paths, random_lattice

from bayesctx.lattice.lattice import Weights
from bayesctx.lattice.nbest import chains, nbest_list
from bayesctx.lattice.shortlist import Shortlist

WEIGHTS = Weights(1.0, 0.0)


@given(st.integers(0, 10_000), st.integers(1, 12), st.sampled_from([0.0, 2.0, np.inf]), st.booleans())
def test_listed_paths_get_their_sentences_own_costs(seed, count, beam, has_ties):
    lattice = random_lattice(seed, nodes=7, extra_arcs=12)
    costs = lattice.costs(WEIGHTS).round(0 if has_ties else 9)
    shortlist = Shortlist.of(lattice, costs, count, beam)
    sentences = [tuple(words) for words in shortlist.sentences]
    assert len(set(sentences)) == len(sentences) <= count
    given_costs, spread = np.random.default_rng(seed).normal(50, 10, len(sentences)), np.zeros(len(costs))
    spread[shortlist.is_covered] = shortlist.arc_costs(given_costs)
    paths = [np.sort(arcs) for arcs in np.split(shortlist.arcs, shortlist.offsets[1:-1])]
    totals, every = [costs[arcs].sum() for arcs in paths], all_paths(lattice)
    assert totals[0] == pytest.approx(min(costs[arcs].sum() for arcs in every))
    assert np.all(np.diff(totals) > -1e-5) and totals[-1] <= totals[0] + beam + 1e-5
    for arcs in paths:
        assert any(np.array_equal(arcs, each) for each in every)
        assert spread[arcs].sum() == pytest.approx(given_costs[sentences.index(tuple(lattice.words_on(arcs)))])


@given(st.integers(0, 10_000))
def test_a_score_that_adds_up_over_words_is_exact_on_every_path(seed):
    lattice, of_word = random_lattice(seed, nodes=7, extra_arcs=12), np.array([1.0, 10.0, 100.0, 1000.0])
    shortlist = Shortlist.of(lattice, lattice.costs(WEIGHTS), 6, np.inf)
    spread = shortlist.arc_costs([7 + of_word[words].sum() for words in shortlist.sentences])
    kept = lattice.restricted(shortlist.is_covered)
    assert len(all_paths(kept)) == sum(shortlist.is_covered[arcs].all() for arcs in all_paths(lattice))
    for arcs in all_paths(kept):
        assert spread[arcs].sum() == pytest.approx(7 + of_word[kept.words_on(arcs)].sum())


def test_a_list_gives_its_first_hypotheses():
    nbest = nbest_list(random_lattice(2), WEIGHTS, 8)
    shortlist = Shortlist.of(nbest, nbest.costs(WEIGHTS), 5, np.inf)
    kept = nbest.restricted(shortlist.is_covered)
    wanted = [nbest.words_on(arcs).tolist() for arcs in chains(nbest)[:5]]
    assert [each.tolist() for each in shortlist.sentences] == wanted
    assert [kept.words_on(arcs).tolist() for arcs in chains(kept)] == wanted
