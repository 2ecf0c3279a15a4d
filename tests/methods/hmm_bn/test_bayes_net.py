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
