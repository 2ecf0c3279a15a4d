from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import approx_fprime

from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.evaluate.rule import ScoringRule
from bayesctx.evaluate.wer import count_errors
from bayesctx.formats.ragged import offsets_of
from bayesctx.lattice.lattice import Weights
from bayesctx.rescore.composition import Composition
from bayesctx.rescore.decisions import Combination
from bayesctx.rescore.exponents import ExpectedErrors, learn_exponents
from bayesctx.rescore.pool import HypothesisPool, References
from bayesctx.rescore.scores import ModelScores, Scores
from bayesctx.rescore.settings import Candidates
from bayesctx.rescore.tune import Tuner, TuningOptions

OPTIONS = Config.load().build("tuning", TuningOptions)
START = Combination({"good": 0.5, "noise": 0.5}, "loglinear", 0.5, "own", None, 0, 2.0, 0.0)
FIRST_PASS = Weights(8.0, 0.0)


def planted_pool(utterances=1500, size=12):
    """Errors follow the cost with lm_weight 12, word_penalty 1, and 0.4 of the gain of the component 'good'."""
    random, count = np.random.default_rng(0), utterances * size
    acoustic, language, good, noise = random.normal(0, [[12], [1], [25], [25]], (4, count))
    words = random.integers(3, 7, count)
    truth = (acoustic - 0.4 * good + 12 * (language + words)).reshape(utterances, size)
    errors = np.argsort(np.argsort(truth + random.normal(0, 4, truth.shape))).ravel()
    models = [ModelScores(own, own.astype(np.float32), np.ones(count)) for own in (np.zeros(count), good, noise)]
    scores = Scores(np.arange(count + 1), models[0], {"good": models[1], "noise": models[2]})
    return HypothesisPool(
        size * np.arange(utterances + 1), acoustic, language, words, errors, sparse.eye_array(count).tocsr(), scores
    )


def tuner(**changes):
    return Tuner([], References.of({}, []), Candidates(FIRST_PASS, 12), replace(OPTIONS, **changes))


def test_the_error_surface_against_a_plain_search():
    pool, lm_weights, penalties = planted_pool(40), [3.0, 9.0], [-1.0, 0.0, 2.5]
    gains = START.gains(pool.scores)

    def errors(weights):
        return pool.errors[pool.offsets[:-1] + pool.costs(gains, weights).reshape(40, -1).argmin(axis=1)].sum()

    expected = [[errors(Weights(weight, penalty)) for penalty in penalties] for weight in lm_weights]
    assert pool.error_surface(gains, lm_weights, penalties).tolist() == expected


def test_planted_weights_are_recovered():
    best = tuner().try_lambdas(planted_pool(), replace(START, exponents={"good": 1.0}))
    assert best.combination.weight == 0.4 and best.weights.word_penalty == pytest.approx(1, abs=0.25)
    assert best.weights.lm_weight == pytest.approx(12, rel=0.15) and len(best.curve) == 11


def test_only_soft_count_lets_lambda_depend_on_counts():
    composition = Composition.named("C1L3R3", Config.load())
    soft, counting = (OPTIONS.choices(composition, name) for name in ("soft", "soft-count"))
    assert {each.half_count for each in soft} == {0} < {each.half_count for each in counting}
    assert {each.decision for each in counting} == {"soft"} and soft[0].fallback is None


def test_where_no_weight_matters_the_first_passes_stay():
    pool = planted_pool(20)
    assert tuner().try_weights(replace(pool, errors=np.ones_like(pool.errors)), None).weights == FIRST_PASS


def test_the_gradient_of_expected_errors():
    objective = ExpectedErrors(planted_pool(30), START, FIRST_PASS, 3.0)
    point = objective.start + [0.2, -0.1, 1.0, 2.0]
    assert objective(point)[1] == pytest.approx(approx_fprime(point, lambda at: objective(at)[0], 1e-7), abs=1e-3)


def test_learning_finds_the_useful_component_unless_held_back():
    pool = planted_pool()
    learned = learn_exponents(pool, START, FIRST_PASS, 1.0)
    assert learned.exponents == pytest.approx({"good": 0.8, "noise": 0.0}, abs=0.08)
    assert tuner().try_weights(pool, learned).errors < tuner().try_weights(pool, START).errors
    assert learn_exponents(pool, START, FIRST_PASS, 1e7).exponents == pytest.approx(START.exponents, abs=0.01)


@pytest.mark.parametrize(
    "change", [{"lambdas": []}, {"lambdas": [1.5]}, {"fallbacks": ["C1"]}, {"lm_weight_range": [2.0]}]
)
def test_bad_options_are_refused(change):
    with pytest.raises(InputError, match=next(iter(change))):
        replace(OPTIONS, **change)


WORDS = ["a", "A", "uh", "ab", "b", "maße", "masse", "Işık", "ışık", "MASSE"]
SENTENCES = st.lists(st.integers(0, len(WORDS) - 1), max_size=5)


@given(SENTENCES, st.lists(SENTENCES, min_size=1, max_size=3), st.sampled_from(["word", "char"]), st.booleans())
def test_tuning_counts_what_the_scorer_counts(said, heard, unit, has_capitals):
    rule, words = ScoringRule({"uh": [], "b": ["a"]}, unit, "tr" * (not has_capitals)), np.array(WORDS)
    truth = References.of({"u": words[said].tolist()}, WORDS, rule)
    errors = truth.errors("u", np.array(sum(heard, []), int), offsets_of([len(each) for each in heard]))
    assert errors.tolist() == [count_errors(rule.tokens(words[said]), rule.tokens(words[n])).errors for n in heard]


def test_a_word_is_right_if_all_its_characters_are_and_a_deleted_one_is_not_judged():
    truth = References.of({"u": ["abcd"]}, ["ab", "uh", "cx"], ScoringRule({"uh": []}, "char"))
    is_scored, is_right = truth.judge("u", np.arange(3))
    assert is_scored.tolist() == [True, False, True] and is_right[is_scored].tolist() == [True, False]


def tuned_penalty(best, **changes):
    """Each of 81 utterances is right just within 10 of its own word penalty, and those centre on `best`."""
    centres = best + np.linspace(-10, 10, 81)
    language = np.column_stack([centres + 10, 0 * centres, 10 - centres]).ravel()
    words, errors = np.tile([1, 2, 3], 81), np.tile([1, 0, 1], 81)
    subject = tuner(**changes)
    subject._first_pool = HypothesisPool(3 * np.arange(82), 0 * language, language, words, errors, None, None)
    subject._calibrated = lambda settings: settings
    penalty = subject.tune([]).weights.word_penalty
    assert subject.grid.penalties[-1] == 6
    return penalty


@pytest.mark.parametrize("best", [2, 9, -14])
def test_the_grid_widens_only_where_the_best_point_is_at_its_edge(caplog, best):
    caplog.set_level("INFO")
    assert tuned_penalty(best) == pytest.approx(best, abs=0.25)
    assert ("widened" in caplog.text) == (best != 2) and "WARNING" not in caplog.text


def test_the_users_own_range_is_kept_and_its_edge_is_named(caplog):
    assert tuned_penalty(9, word_penalty_range=[0.0, 6.0]) == 6
    assert "word_penalty=6, at the edge" in caplog.text and "tuning.word_penalty_range" in caplog.text
