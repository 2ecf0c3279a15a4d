import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal
from toys import plain_scores, random_mixtures

from bayesctx.model.mixtures import GaussianMixtures, transposed


@given(st.integers(0, 999), st.integers(1, 40), st.integers(1, 150), st.sampled_from([1.0, 30.0]))
def test_likelihoods_equal_scipy(seed, dim, count, distance):
    random = np.random.default_rng(seed)
    mixtures, frames = random_mixtures(random, 3, dim, 9), distance * random.normal(size=(count, dim))
    np.testing.assert_allclose(mixtures.score(frames, np.arange(3)), plain_scores(mixtures, frames), 1e-5, 1e-4)


def test_spans_are_pieces_of_the_whole():
    random = np.random.default_rng(0)
    mixtures, frames = random_mixtures(random), random.normal(size=(150, 3))
    spans = [(5, 0, 150), (2, 149, 150), (3, 7, 71), (7, 10, 10), (5, 3, 20)]
    whole = plain_scores(mixtures, frames)
    expected = np.concatenate([whole[state, start:end] for state, start, end in spans])
    np.testing.assert_allclose(mixtures.score_spans(frames, *np.transpose(spans)), expected, atol=1e-4)


def test_posteriors_follow_bayes_rule():
    random = np.random.default_rng(1)
    weights, means, variances = np.array([0.2, 0.3, 0.5]), random.normal(size=(3, 2)), random.uniform(1, 2, (3, 2))
    frames = random.normal(size=(21, 2))
    joint = np.array(
        [w * multivariate_normal(m, v).pdf(frames) for w, m, v in zip(weights, means, variances, strict=True)]
    )
    shares, totals = GaussianMixtures.single(weights, means, variances).posteriors(0, transposed(frames), 21)
    np.testing.assert_allclose(shares, joint / joint.sum(axis=0), atol=1e-5)
    np.testing.assert_allclose(totals, np.log(joint.sum(axis=0)), atol=1e-4)


@pytest.mark.parametrize(
    "span, dim", [((24, 0, 1), 3), ((-1, 0, 1), 3), ((0, 0, 6), 3), ((0, 3, 2), 3), ((0, 0, 1), 4)]
)
def test_the_kernel_is_never_given_a_bad_index(span, dim):
    with pytest.raises(ValueError):
        random_mixtures(np.random.default_rng(0)).score_spans(np.zeros((5, dim)), *np.transpose([span]))
