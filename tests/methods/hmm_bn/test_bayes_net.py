import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from bayesctx.methods.hmm_bn.bayes_net import BayesNet
from bayesctx.model.mixtures import GaussianMixtures

OTHERS = GaussianMixtures(np.arange(4), np.ones(3), np.full((3, 2), 0.5), np.full((3, 2), 2.0))


def summed_directly(net, state, x):
    """Equation 4, or 5 if there are speaker variables; also the weight of the cells that exist."""
    own = net.cells[:, 0] == state
    density = covered = 0.0
    for cell, gaussian in zip(net.cells[own], net.gaussian[own], strict=True):
        weight = 1.0
        for column in (1, 2):
            weight *= net.counts[own & (net.cells[:, column] == cell[column])].sum() / net.counts[own].sum()
        for column in range(3, len(cell)):
            weight *= net.counts[net.cells[:, column] == cell[column]].sum() / net.counts.sum()
        density += weight * norm.pdf(x, net.means[gaussian], np.sqrt(net.variances[gaussian])).prod(axis=1)
        covered += weight
    return density, covered


@given(st.integers(0, 1000), st.integers(0, 2), st.booleans(), st.booleans())
def test_the_marginal_mixture_is_equations_4_and_5(seed, variables, all_seen, tied):
    random = np.random.default_rng(seed)
    cells = np.array(list(itertools.product((0, 2), range(3), range(4), *[range(2)] * variables)))
    if not all_seen:
        cells = cells[(random.random(len(cells)) < 0.5) | ~cells[:, 1:].any(axis=1)]
    shared = 3 * cells[:, 0] + random.integers(3, size=len(cells)) if tied else np.arange(len(cells))
    gaussian = np.unique(shared, return_inverse=True)[1]
    shape = gaussian.max() + 1, 2
    counts = random.uniform(1, 50, len(cells))
    net = BayesNet(cells, counts, gaussian, random.normal(size=shape), random.uniform(0.5, 2, shape))
    x = random.normal(size=(7, 2))

    scores = net.marginalised(OTHERS).score(x, np.arange(3))
    for state in (0, 2):
        density, covered = summed_directly(net, state, x)
        np.testing.assert_allclose(scores[state], np.log(density if all_seen else density / covered), atol=1e-4)
    np.testing.assert_allclose(scores[1], norm.logpdf(x, 0.5, np.sqrt(2)).sum(axis=1), atol=1e-4)


@given(st.integers(0, 1000))
def test_with_the_classes_observed_only_the_speaker_s_variable_is_summed_out(seed):
    random, classes = np.random.default_rng(seed), np.array([2, 2, 1, 0, 1])
    cells = np.array([cell for cell in itertools.product((0, 2), range(3), range(2), range(2)) if cell[1:3] != (0, 0)])
    gaussian = np.unique(3 * cells[:, 0] + random.integers(3, size=len(cells)), return_inverse=True)[1]
    shape, counts = (gaussian.max() + 1, 2), random.uniform(1, 50, len(cells))
    net = BayesNet(cells, counts, gaussian, random.normal(size=shape), random.uniform(0.5, 2, shape))
    x, pairs = random.normal(size=(7, 2)), list(itertools.product(range(5), range(5)))
    windows = np.array([[-1, 4 * left + 1, 8, 8, 8, 4 * right + 3, -1] for left, right in pairs], np.int16)

    mixtures, paths = net.observing(OTHERS, classes).observed(windows, np.tile([2, 1, -1], (len(pairs), 1)))
    marginal = net.marginalised(OTHERS).score(x, np.array([2, 1]))
    for (left, right), path in zip(pairs, paths, strict=True):
        own, expected = (
            np.flatnonzero((cells[:, :3] == [2, classes[left], classes[right]]).all(axis=1)),
            marginal.copy(),
        )
        if len(own):
            densities = norm.pdf(x[:, None], net.means[gaussian[own]], np.sqrt(net.variances[gaussian[own]]))
            expected[0] = np.log(densities.prod(axis=2) @ np.bincount(cells[:, 3], counts) / counts.sum())
        np.testing.assert_allclose(mixtures.score(x, path[:2]), expected, atol=1e-4)
        assert path[2] == -1
