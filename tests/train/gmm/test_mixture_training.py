import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax
from scipy.stats import norm
from toys import plain_scores, random_mixtures

from bayesctx.config import Config
from bayesctx.model.context import CENTRE, TRIPHONE
from bayesctx.model.tree import LEAF
from bayesctx.train.gmm.fit_mixture import MixtureOptions, StateFrames, fit_mixture, update_mixture
from bayesctx.train.gmm.moments import run_moments
from bayesctx.train.gmm.train_mixtures import _SORTED, _frames_of_states, mixture_sizes
from bayesctx.train.tying.context_stats import ContextStats
from bayesctx.train.tying.grow_tree import TreeOptions, best_splits, split_phone
from bayesctx.train.tying.questions import find_phone_sets, position_dependent_sets

MIXTURES = Config.load().build("mixtures", MixtureOptions, iterations=30, variance_prior=0.0)
FLOOR = np.full(2, 1e-6)


def test_a_planted_mixture_is_recovered_far_from_the_origin():
    random = np.random.default_rng(0)
    weights, means = np.array([0.5, 0.3, 0.2]), 1000 + np.array([[-6.0, 0], [0, 5], [7, 1]])
    frames = means[random.choice(3, 6000, p=weights)] + random.normal(size=(6000, 2)) * [1, 0.5]
    mixture, log_likelihood = fit_mixture(frames.astype(np.float32), 3, FLOOR, MIXTURES, random)
    order = np.argsort(mixture.means[:, 0])
    np.testing.assert_allclose(mixture.weights[order], weights, atol=0.02)
    np.testing.assert_allclose(mixture.means[order], means, atol=0.1)
    np.testing.assert_allclose(mixture.variances, [[1, 0.25]] * 3, rtol=0.15)
    assert log_likelihood == pytest.approx(plain_scores(mixture, frames).sum(), rel=1e-4)


@given(st.integers(0, 999))
def test_an_em_step_never_lowers_the_likelihood(seed):
    random = np.random.default_rng(seed)
    mixture, data = random_mixtures(random, 1, 2, 3), StateFrames(2 * random.normal(size=(3000, 2)))
    moments, before = data.accumulate(mixture)
    assert data.accumulate(update_mixture(moments, FLOOR, 0.0))[1] >= before - 0.01


@given(st.integers(0, 999), st.integers(1, 40), st.sampled_from([5, 16, 2100]))
def test_an_em_step_follows_the_plain_formulas(seed, dim, count):
    random = np.random.default_rng(seed)
    mixture, frames = random_mixtures(random, 1, dim, 7), random.normal(size=(count, dim))
    joint = norm(mixture.means, np.sqrt(mixture.variances)).logpdf(frames[:, None]).sum(axis=2) + np.log(
        mixture.weights
    )
    expected = softmax(joint, axis=1).T @ np.column_stack([np.ones(count), frames, frames**2])
    moments, log_likelihood = StateFrames(frames).accumulate(mixture)
    np.testing.assert_allclose(moments, expected, rtol=1e-3, atol=1e-2)
    assert log_likelihood == pytest.approx(logsumexp(joint, axis=1).sum(), rel=1e-5)

    counts, sums, squares = np.split(expected[expected[:, 0] >= min(2, expected[:, 0].max())], [1, 1 + dim], axis=1)
    scatter, updated = squares - sums**2 / counts, update_mixture(expected, np.full(dim, 0.5), 20.0)
    variances = (scatter + 20 * scatter.sum(axis=0) / counts.sum()) / (counts + 20)
    np.testing.assert_allclose(updated.weights, counts[:, 0] / counts.sum())
    np.testing.assert_allclose(updated.means, sums / counts)
    np.testing.assert_allclose(updated.variances, np.maximum(variances, 0.5))


def test_constant_frames_give_a_finite_model():
    mixture, log_likelihood = fit_mixture(np.zeros((200, 2), np.float32), 4, FLOOR, MIXTURES, np.random.default_rng(0))
    assert np.isfinite(log_likelihood) and mixture.variances.min() >= 1e-6


def test_states_get_fifteen_gaussians_where_the_data_allows():
    sizes = mixture_sizes(np.array([10**6, 5000, 110, 0]), np.array([True, False, False, False]), MIXTURES)
    assert sizes.tolist() == [MIXTURES.filler_gaussians, 15, 5, 1]


def test_a_shard_gets_an_even_sample_of_its_own_states_from_every_file(tmp_path):
    files = tmp_path / "a", tmp_path / "b"
    for file, first, counts in zip(files, (0, 100), ([2, 5, 0, 1, 3], [1, 2, 0, 2, 1]), strict=True):
        _SORTED.write(file, {"frames": first + np.arange(sum(counts))[:, None], "counts": np.array(counts)})
    frames, bounds = _frames_of_states(files, range(1, 4), np.array([1, 2, 1, 1, 1]))
    assert (frames.ravel().tolist(), bounds) == ([2, 4, 6, 101, 7, 103, 104], [0, 4, 4, 7])


def test_phones_that_sound_alike_become_a_question():
    random = np.random.default_rng(0)
    frames = np.concatenate([random.normal(mean, 1, (300, 2)) for mean in (0, 9, 0.3, 9.3, 20)])
    sets = find_phone_sets(run_moments(frames, np.full(5, 300), np.arange(5), 5)[:, None], FLOOR)
    assert {(0, 2), (1, 3), (4,)} <= {tuple(np.flatnonzero(members)) for members in sets}


def test_a_tree_finds_the_planted_question_with_the_plain_formulas_gain():
    random = np.random.default_rng(0)
    windows = np.full((16, 7), -1, np.int16)
    windows[:, CENTRE - 1 : CENTRE + 2] = [(4 * left, 8, 4 * right) for left in range(4) for right in range(4)]
    shifted = np.repeat(np.isin(windows[:, CENTRE + 1], [4, 12]), 50)
    frames = (random.normal(size=(800, 2)) + 3 * shifted[:, None]).astype(np.float32)
    stats = ContextStats(windows, run_moments(frames, np.full(16, 50), np.arange(16), 16)[:, None], np.ones(16))
    sets = position_dependent_sets(np.array([[1, 1, 0, 0], [0, 1, 0, 1], [1, 0, 0, 0]], bool))
    grown = split_phone(stats, CENTRE + np.array([0, -1, 1]), sets, FLOOR, 3, TreeOptions(0, 1, 1, 60, 0), 2)

    def fit(x):
        return norm(x.mean(axis=0), x.std(axis=0)).logpdf(x).sum()

    assert grown.splits[0].tolist() == [0, CENTRE + 1, 1]
    assert grown.gains[0] == pytest.approx(fit(frames[shifted]) + fit(frames[~shifted]) - fit(frames), rel=1e-4)
    assert grown.moments[:, 0].min() >= 60
    tree, moments = best_splits([grown] * 4, TRIPHONE, sets, 8)
    assert np.sum(tree.nodes[:, 0] == LEAF) == len(moments) == 8
    assert (tree.paths(windows)[:, 0] == tree.paths(windows)[1, 0]).tolist() == shifted[::50].tolist()
