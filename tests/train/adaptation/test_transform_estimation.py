"""LDA, MLLT, fMLLR and extended Baum-Welch, each against an independent answer."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.special import logsumexp, softmax
from scipy.stats import norm

from bayesctx.features.transforms import apply_affine
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import ContextCounts
from bayesctx.model.mixtures import GaussianMixtures
from bayesctx.model.tree import DecisionTree
from bayesctx.train.adaptation.fmllr import FmllrEstimator, FmllrOptions, spread_sample, weighted_scatters
from bayesctx.train.adaptation.lda import lda_matrix, mllt_matrix
from bayesctx.train.discriminative.extended_baum_welch import add_moments, empty_moments, update_gaussians
from bayesctx.train.gmm.posteriors import Gaussians, StatePosteriors

seeds = st.integers(0, 10_000)
DIM, STATES, SIZE = 4, 14, 3  # the first two states are silence and noise


def random_model(random, spread=2.0):
    shape = STATES * SIZE, DIM
    parameters = (
        random.dirichlet([5] * SIZE, STATES).ravel(),
        random.normal(0, spread, shape),
        random.uniform(0.5, 2, shape),
    )
    outputs = GaussianMixtures(SIZE * np.arange(STATES + 1), *(each.astype(np.float32) for each in parameters))
    phones, seen = tuple(map(str, range(STATES))), ContextCounts.of(np.zeros((0, 7), np.int16))
    return AcousticModel(phones, {}, DecisionTree.monophone(STATES, 1), outputs, np.full(STATES, 0.5), seen)


def sample(mixtures, count, random):
    chosen = random.choice(STATES * SIZE, count, p=mixtures.weights / mixtures.weights.sum())
    frames = random.normal(mixtures.means[chosen], np.sqrt(mixtures.variances[chosen])).astype(np.float32)
    return frames, StatePosteriors(np.arange(count), chosen // SIZE, np.ones(count))


def log_terms(mixtures, frames):
    """(T, states, Gaussians a state), by the plain formula."""
    densities = norm.logpdf(frames[:, None], mixtures.means, np.sqrt(mixtures.variances)).sum(axis=2)
    return (densities + np.log(mixtures.weights)).reshape(len(frames), STATES, SIZE)


def test_gaussian_shares_follow_the_plain_formula():
    random = np.random.default_rng(0)
    mixtures = random_model(random).outputs
    frames, cells = sample(mixtures, 200, random)
    cells = cells._replace(weights=random.normal(size=200))
    expected = np.zeros((200, STATES, SIZE))
    own = log_terms(mixtures, frames)[cells.frames, cells.states]
    expected[cells.frames, cells.states] = softmax(own, axis=1) * cells.weights[:, None]
    shares = Gaussians.of(mixtures).shares(frames, cells).toarray()
    np.testing.assert_allclose(shares, expected.reshape(200, -1), atol=5e-3)
    with pytest.raises(ValueError, match="existing frames"):
        Gaussians.of(mixtures).shares(frames[:10], cells)


@given(seeds, st.integers(0, 700))
def test_weighted_scatters_equal_the_direct_sum(seed, count):
    random = np.random.default_rng(seed)
    weights, vectors = random.random((count, 3)), random.normal(size=(count, 5))
    expected = np.einsum("ti,tj,tk->ijk", weights, vectors, vectors)
    np.testing.assert_allclose(weighted_scatters(weights, vectors), expected, atol=1e-3)


def test_fmllr_recovers_a_planted_transform():
    random = np.random.default_rng(1)
    model = random_model(random)
    clean, cells = sample(model.outputs, 30_000, random)
    planted = np.eye(DIM, DIM + 1) + random.normal(0, 0.25, (DIM, DIM + 1))
    frames = np.linalg.solve(planted[:, :-1], (clean - planted[:, -1]).T).T.astype(np.float32)
    estimator = FmllrEstimator(model, FmllrOptions(1.0, 1.0, 1))
    matrix = estimator.identity
    for _ in range(12):
        matrix = estimator.update([(frames, cells)], matrix)
    assert np.abs(planted - estimator.identity).max() > 0.3
    np.testing.assert_allclose(matrix, planted, atol=0.03)


@given(seeds)
def test_each_fmllr_sweep_raises_its_objective_and_the_likelihood(seed):
    random = np.random.default_rng(seed)
    model = random_model(random)
    frames, cells = sample(model.outputs, 300, random)
    frames = apply_affine(np.eye(DIM, DIM + 1) + random.normal(0, 0.3, (DIM, DIM + 1)), frames)
    estimator = FmllrEstimator(model, FmllrOptions(1.0, 1.0, 1))
    stats = estimator.statistics(frames, cells, estimator.identity)
    steps = [stats.maximise(estimator.identity, sweeps) for sweeps in range(4)]
    assert np.all(np.diff([stats.objective(matrix) for matrix in steps]) > 0)

    def likelihood(matrix):
        own = log_terms(model.outputs, apply_affine(matrix, frames))[cells.frames, cells.states]
        return logsumexp(own, axis=1).mean() + np.linalg.slogdet(matrix[:, :-1])[1]

    assert likelihood(steps[-1]) > likelihood(steps[0])


def test_the_prior_holds_a_speaker_who_says_little_near_the_identity():
    random = np.random.default_rng(2)
    model = random_model(random)
    frames, cells = sample(model.outputs, 2000, random)
    estimator = FmllrEstimator(model, FmllrOptions(200.0, 0.0, 1))

    def movement(count, states=cells.states):
        speech = frames[:count] + 1, StatePosteriors(cells.frames[:count], states[:count], cells.weights[:count])
        return np.abs(estimator.update([speech], estimator.identity) - estimator.identity).max()

    assert movement(0) < 1e-4
    assert movement(2000, np.zeros(2000, int)) < 1e-4  # silence counts for nothing
    assert 1e-3 < movement(2) < 0.1 < 0.5 < movement(2000)


@given(st.lists(st.integers(1, 500), max_size=30), st.integers(1, 8000))
def test_a_sample_of_utterances_is_distinct_and_whole_when_all_fit(lengths, most):
    chosen = spread_sample(lengths, most)
    assert chosen == sorted(set(chosen) & set(range(len(lengths))))
    assert bool(chosen) == bool(lengths)
    assert len(chosen) == len(lengths) if sum(lengths) <= most else len(chosen) < most / np.mean(lengths) + 1.001


@given(seeds)
def test_lda_solves_the_generalised_eigenproblem(seed):
    random = np.random.default_rng(seed)
    classes = random.integers(8, size=400)
    points = random.normal(3, 2, (8, 6))[classes] + random.normal(size=(400, 6)) @ random.normal(size=(6, 6))
    members = np.eye(9)[classes]  # the last class is empty
    matrix = lda_matrix(members.sum(axis=0), members.T @ points, points.T @ points, 3)
    centres = np.array([points[classes == each].mean(axis=0) for each in range(8)])[classes]
    within, between = np.cov((points - centres).T, bias=True), np.cov(centres.T, bias=True)
    if np.linalg.cond(within) < 1e5:
        expected = scipy.linalg.eigh(between, within)[1][:, ::-1][:, :3].T
        np.testing.assert_allclose(np.abs(matrix[:, :-1] @ within @ expected.T), np.eye(3), atol=1e-6)
    np.testing.assert_allclose(matrix @ np.append(points.mean(axis=0), 1), 0, atol=1e-6)


def test_mllt_raises_the_likelihood_until_it_finds_a_shared_rotation():
    random = np.random.default_rng(3)
    mixing, counts = random.normal(size=(DIM, DIM)), random.uniform(10, 100, 20)
    covariances = np.einsum("ij,cj,kj->cik", mixing, random.uniform(0.1, 3, (20, DIM)), mixing)

    def loss(iterations):
        matrix = mllt_matrix(counts, covariances, iterations)
        rotated = matrix @ covariances @ matrix.T
        return counts @ (np.log(np.diagonal(rotated, 0, 1, 2)).sum(axis=1) - np.linalg.slogdet(rotated)[1])

    assert np.all(np.diff([loss(iterations) for iterations in range(6)]) < 0)
    assert loss(200) < 1e-6 * loss(0)


def mmi_step(mixtures, frames, cells, damping, smoothing):
    """Frame-level MMI, with every state as a competitor: the objective, and the updated mixtures."""
    terms = log_terms(mixtures, frames)
    states = logsumexp(terms, axis=2)
    difference = np.eye(STATES)[cells.states] - softmax(states, axis=1)
    shares = coo_array((softmax(terms, axis=2) * difference[:, :, None]).reshape(len(frames), -1))
    moments = empty_moments(mixtures)
    add_moments(moments, mixtures, frames, shares)
    objective = np.sum(states[cells.frames, cells.states] - logsumexp(states, axis=1))
    return objective, update_gaussians(mixtures, moments, damping, smoothing), shares.toarray()


@given(seeds)
def test_extended_baum_welch_raises_the_mutual_information(seed):
    random = np.random.default_rng(seed)
    frames, cells = sample(random_model(random, 1.0).outputs, 200, random)
    mixtures, objectives = random_model(random, 1.0).outputs, []
    for _ in range(3):
        objective, mixtures, _ = mmi_step(mixtures, frames, cells, 2.0, 5.0)
        objectives.append(objective)
    assert np.all(np.diff(objectives) > 0)


@given(seeds)
def test_extended_baum_welch_keeps_variances_positive_with_the_least_damping(seed):
    random = np.random.default_rng(seed)
    frames, cells = sample(random_model(random, 6.0).outputs, 100, random)
    assert mmi_step(random_model(random).outputs, frames, cells, 1.0, 1e-3)[1].variances.min() > 0


def test_extended_baum_welch_follows_the_textbook_formula():
    random = np.random.default_rng(4)
    old = random_model(random, 1.0).outputs
    frames, cells = sample(old, 500, random)
    _, new, shares = mmi_step(old, frames, cells, 30.0, 10.0)
    inertia = 30 * np.maximum(-shares, 0).sum(axis=0)[:, None] + 10
    total = shares.sum(axis=0)[:, None] + inertia
    means = (shares.T @ frames + inertia * old.means) / total
    variances = (shares.T @ frames**2 + inertia * (old.variances + old.means**2)) / total - means**2
    np.testing.assert_allclose(new.means, means, atol=1e-4)
    np.testing.assert_allclose(new.variances, variances, atol=1e-4)
