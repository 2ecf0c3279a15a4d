"""The factors of a context, against the plain formula."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from random_networks import PHONES, STATES, random_network
from scipy.special import log_softmax

from bayesctx.config import Config
from bayesctx.lang.phones import FILLERS, PLACES
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import CENTRE, Context, ContextCounts, phone_windows
from bayesctx.model.tree import DecisionTree
from bayesctx.neural.factors import POSITIONS, Factor, count_contexts, factors_of, log_prior, state_windows
from bayesctx.rescore.composition import Composition
from bayesctx.search.segments import Segments, score_segments

CONFIG = Config.load()
WIDEST = Context.named("C7", CONFIG)
FACTORS = factors_of(Context.named(name, CONFIG) for name in CONFIG["contexts"])
HEADS = random_network(FACTORS).heads
RANDOM = np.random.default_rng(1)
FRAMES = RANDOM.normal(size=(30, 7)).astype(np.float32)
HEARD = state_windows(
    WIDEST.view(phone_windows(PLACES * RANDOM.integers(PHONES, size=400))), RANDOM.integers(POSITIONS, size=400)
)
HEARD_FRAMES = RANDOM.integers(1, 9, 400)
COUNTS = count_contexts(HEARD, HEARD_FRAMES, FACTORS)


def component(context):
    tree, no_counts = DecisionTree.monophone(PHONES, POSITIONS), ContextCounts.of(np.zeros((0, 7), np.int16))
    outputs = HEADS.only(factors_of([context]), COUNTS)
    flat = np.full(tree.roots.size, 0.5)
    return AcousticModel(tuple("abcde"), {}, replace(tree, context=context), outputs, flat, no_counts)


def plain_posteriors(factor, frame, row):
    at = HEADS.factors.index(factor)
    units = HEADS.projection[at] @ frame + HEADS.state_embedding[at, row[CENTRE]]
    units = units + sum(HEADS.phone_embedding[at, n, row[CENTRE + each]] for n, each in enumerate(factor.conditions))
    return log_softmax(HEADS.weight[at] @ np.maximum(units, 0) + HEADS.bias[at])


def plain_prior(factor, row):
    probability, target = 1 / PHONES, CENTRE + factor.target
    for count in range(len(factor.conditions) + 1):
        columns = [CENTRE, *factor.condition_columns[:count]]
        alike = (HEARD[:, columns] == row[columns]).all(axis=1)
        seen = HEARD_FRAMES[alike & (HEARD[:, target] == row[target])].sum()
        probability = (seen + 300 * probability) / (HEARD_FRAMES[alike].sum() + 300)
    return probability


def plain_score(factors, frame, row):
    score = (
        log_softmax(HEADS.centre_weight @ frame + HEADS.centre_bias)[row[CENTRE]] - HEADS.centre_log_prior[row[CENTRE]]
    )
    for each in factors if row[CENTRE] >= FILLERS * POSITIONS else ():
        score += plain_posteriors(each, frame, row)[row[CENTRE + each.target]] - np.log(plain_prior(each, row))
    return score


def test_neighbours_are_chained_nearest_first_so_that_components_share_factors():
    chains = {name: [*map(str, factors_of([Context.named(name, CONFIG)]))] for name in ("C1", "L2", "L3", "C5")}
    assert chains == {
        "C1": [],
        "L2": ["-1|"],
        "L3": ["-1|", "-2|-1"],
        "C5": ["-1|", "+1|-1", "-2|-1,+1", "+2|-1,+1,-2"],
    }


@pytest.mark.parametrize("factor", [Factor(-1, ()), Factor(2, (1,)), Factor(-3, (-1, -2))], ids=str)
def test_a_factor_and_its_prior_each_sum_to_one(factor):
    for row in (HEARD[HEARD[:, CENTRE] >= FILLERS * POSITIONS][0], np.array([4, 4, 4, 14, 4, 4, 4], np.int16)):
        rows = np.tile(row, (PHONES, 1))
        rows[:, CENTRE + factor.target] = range(PHONES)
        assert np.exp(log_prior(factor, rows, COUNTS, PHONES)).sum() == pytest.approx(1, abs=1e-5)
        posteriors = HEADS.log_posteriors(HEADS.factors.index(factor), FRAMES, rows, np.array([[0, 0, len(FRAMES)]]))
        assert np.exp(posteriors).sum(axis=1) == pytest.approx(1, abs=1e-5)


@given(st.integers(0, 10**6), st.sampled_from(["C1L3R3", "C1L2R2", "C1Lfar4Rfar4", "C3L4R4", "C5"]))
def test_a_composition_of_overlapping_segments_has_the_formula_s_value(seed, name):
    """What the composition divides by cancels, and leaves the centre's ratio and each factor once."""
    random, composition = np.random.default_rng(seed), Composition.named(name, CONFIG)
    windows = (PLACES * random.integers(PHONES, size=(3, 7))).astype(np.int16)[random.integers(3, size=6)]
    durations, starts = random.integers(1, 4, (6, POSITIONS)), random.integers(0, 20, 6)
    segments = Segments(windows, starts, starts + durations.sum(axis=1))
    scores = (score_segments(component(each.context), FRAMES, segments, durations) for each in composition.components)
    composed = sum(exponent * each.frame_scores for exponent, each in zip(composition.exponents, scores, strict=True))
    factors = factors_of(each.context for each in composition.components)
    expected = [
        plain_score(factors, FRAMES[start + time], state_windows(WIDEST.view(window), position)[0])
        for window, start, own in zip(windows, starts, durations, strict=True)
        for time, position in enumerate(np.repeat(range(POSITIONS), own))
    ]
    assert composed == pytest.approx(expected, abs=1e-3)


def test_tied_states_score_their_log_posterior_less_their_prior():
    states, frames = random_network().states, RANDOM.normal(size=(700, 7)).astype(np.float32)
    expected = log_softmax(frames @ states.weight.T + states.bias, axis=1).T - states.log_prior[:, None]
    assert states.score(frames, np.arange(STATES)) == pytest.approx(expected, abs=1e-4)
    spans = [(3, 500, 530), (0, 0, 4), (3, 699, 700)]
    cells = [expected[state, start:end] for state, start, end in spans]
    assert states.score_spans(frames, *np.array(spans).T) == pytest.approx([*itertools.chain(*cells)], abs=1e-4)


def test_a_component_survives_saving(tmp_path):
    model, segments = (
        component(Context.named("L3", CONFIG)),
        Segments(np.full((1, 7), 8, np.int16), np.array([2]), np.array([8])),
    )
    model.save(tmp_path / "model.npz")
    scores = [
        score_segments(each, FRAMES, segments, np.full((1, 3), 2)) for each in (model, AcousticModel.load(tmp_path))
    ]
    assert np.array_equal(scores[0].frame_scores, scores[1].frame_scores)
