import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from random_lattices import all_paths, random_lattice
from scipy.special import softmax

from bayesctx.lattice.lattice import Lattice, Weights
from bayesctx.lattice.mbr import best_words, least_risk_words, vote
from bayesctx.lattice.nbest import as_chains

WEIGHTS = Weights(0.3, -2.0)


def distance(a, b):
    row = list(range(len(b) + 1))
    for x in a:
        before, row = row, [row[0] + 1]
        for at, y in enumerate(b):
            row.append(min(before[at] + (x != y), before[at + 1] + 1, row[at] + 1))
    return row[-1]


def true_risk(lattice, costs):
    paths = all_paths(lattice)
    weighted = list(zip(softmax([-costs[path].sum() for path in paths]), map(lattice.words_on, paths), strict=True))
    return lambda words: sum(share * distance(said.tolist(), list(words)) for share, said in weighted)


@given(st.integers(0, 9999))
def test_the_risk_is_exact_on_a_list_and_a_bound_on_a_lattice(seed):
    lattice = random_lattice(seed)
    nbest, words = as_chains(lattice, all_paths(lattice)), np.random.default_rng(seed).integers(5, size=seed % 4)
    expected = true_risk(lattice, lattice.costs(WEIGHTS))(words)
    assert vote(nbest, nbest.costs(WEIGHTS), words).risk == pytest.approx(expected, abs=1e-3)
    votes = vote(lattice, lattice.costs(WEIGHTS), words)
    assert votes.risk >= expected - 1e-9 and votes.posteriors.sum(axis=1) == pytest.approx(1)


@given(st.integers(0, 9999))
def test_the_risk_falls_and_the_words_keep_their_order(seed):
    lattice = random_lattice(seed)
    costs = lattice.costs(WEIGHTS)
    start, found = best_words(lattice, costs), least_risk_words(lattice, costs)
    assert vote(lattice, costs, found.words).risk <= vote(lattice, costs, start.words).risk + 1e-3
    assert (np.diff([0, *np.column_stack([found.starts, found.ends]).ravel(), lattice.node_frame[-1]]) >= 0).all()


def test_it_nearly_always_finds_what_brute_force_finds():
    strings = [each for length in range(5) for each in itertools.product(range(3), repeat=length)]
    excess = []
    for seed in range(30):
        lattice = random_lattice(seed, nodes=5, extra_arcs=5, words=3)
        costs = lattice.costs(WEIGHTS)
        risk = true_risk(lattice, costs)
        least = min(map(risk, strings))
        excess.append([risk(decode(lattice, costs).words) - least for decode in (least_risk_words, best_words)])
    mbr, best_path = np.transpose(excess)
    assert np.mean(mbr < 1e-9) >= 0.9 and mbr.sum() < best_path.sum() / 3


def test_the_consensus_may_lie_on_no_path():
    source, target = np.array([[0, 0, 0, 1, 2, 3], [1, 2, 3, 4, 4, 4]], np.int32)
    frames, words = np.array([0, 10, 20, 27, 40], np.int32), np.array([0, 1, 1, 2, 2, 3], np.int32)
    rest = {name: np.zeros(6, np.int32) for name in ("lm", "lexical", "span")}
    lattice = replace(Lattice.empty(), node_frame=frames, source=source, target=target, word=words, **rest)
    costs = -np.log([0.4, 0.3, 0.3, 1, 1, 1])  # "0 2", "1 2" and "1 3"
    best, found = best_words(lattice, costs), least_risk_words(lattice, costs)
    assert (best.words.tolist(), best.ends.tolist()) == ([0, 2], [10, 40]) and best.confidences == pytest.approx(
        [0.4, 0.7]
    )
    assert found.words.tolist() == [1, 2] and found.confidences == pytest.approx([0.6, 0.7])
    assert found.starts.tolist() == [0, 19] and found.ends.tolist() == [19, 40]
    apart = replace(lattice, word=np.array([0, 1, 1, 2, 3, 4], np.int32))
    assert least_risk_words(apart, costs).words.tolist() == [1, 2]


@pytest.mark.parametrize("decode", [best_words, least_risk_words])
def test_nothing_said(decode):
    found = decode(Lattice.empty(), np.zeros(1))
    assert len(found.words) == len(found.starts) == len(found.confidences) == 0
