from dataclasses import replace

import numpy as np

from bayesctx.lattice.lattice import Lattice, Weights
from bayesctx.system.retuning import best_factor

WORDS, WEIGHTS = ["right", "wrong"], Weights(10.0, 0.0)


def choice(*arcs):
    """A lattice of one word, from rows of word, acoustic cost and language-model cost."""
    word, acoustic, lm = np.array(arcs, np.float32).T
    zero = np.zeros(len(arcs), np.int32)
    fields = {"word": word.astype(np.int32), "acoustic": acoustic, "lm": lm, "lexical": 0 * lm, "span": zero}
    return replace(Lattice.empty(), source=zero, target=zero + 1, **fields)


WRONG = choice((1, 0, 1))
BOTH = choice((1, 0, 1), (0, 14, 0))  # The right word wins above a weight of 14.


def test_a_higher_weight_is_found_although_the_old_search_pruned_its_words():
    assert best_factor(WEIGHTS, [([WRONG, BOTH], ["right"])] * 10, WORDS) > 1.4


def test_a_lower_weight_is_judged_on_the_old_search():
    both = choice((1, 9, 0), (0, 0, 1))  # The right word wins below a weight of 9.
    assert best_factor(WEIGHTS, [([both, WRONG], ["right"])] * 10, WORDS) < 0.9


def test_a_gain_that_could_be_chance_changes_nothing():
    trials = [([BOTH, BOTH], ["right"])] * 6 + [([BOTH, BOTH], ["wrong"])] * 5
    assert best_factor(WEIGHTS, trials, WORDS) == 1
