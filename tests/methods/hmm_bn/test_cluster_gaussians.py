import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bayesctx.methods.hmm_bn.cell_stats import CellStats, GaussianOptions
from bayesctx.methods.hmm_bn.cluster_gaussians import cluster_gaussians, smoothed_gaussians

FLOOR = np.full(2, 1e-9)


def moments_of(samples):
    return np.array([[len(x), *x.sum(axis=0), *(x * x).sum(axis=0)] for x in samples])


def random_samples(seed, count):
    random = np.random.default_rng(seed)
    return [random.normal(random.normal(size=2), 1, (random.integers(10, 40), 2)) for _ in range(count)]


@given(st.integers(0, 1000), st.integers(1, 20))
def test_clustering_keeps_the_moments_of_the_frames(seed, total):
    samples, cells = random_samples(seed, 18), np.array(list(itertools.product((0, 1, 4), range(2), range(3))))
    net = CellStats(cells, moments_of(samples)).network(GaussianOptions(0.0, 20.0), total)
    assert len(net.means) == np.clip(total, 3, 18)
    for gaussian in range(len(net.means)):
        members = np.flatnonzero(net.gaussian == gaussian)
        frames = np.concatenate([samples[member] for member in members])
        assert len(set(cells[members, 0])) == 1
        np.testing.assert_allclose([net.means[gaussian], net.variances[gaussian]], [frames.mean(0), frames.var(0)])
    assert np.all(np.diff(cells[np.unique(net.gaussian, return_index=True)[1], 0]) >= 0)


@given(st.integers(0, 1000), st.integers(2, 8))
def test_the_merges_are_those_of_a_plain_greedy_search(seed, total):
    samples, groups = random_samples(seed, 9), np.array([0] * 5 + [1] * 4)

    def cost(members):
        frames = np.concatenate([samples[member] for member in members])
        return 0.5 * len(frames) * np.log(frames.var(axis=0)).sum()

    clusters = [[row] for row in range(9)]
    while len(clusters) > total:
        pairs = [(a, b) for a, b in itertools.combinations(clusters, 2) if groups[a[0]] == groups[b[0]]]
        a, b = min(pairs, key=lambda pair: cost(pair[0] + pair[1]) - cost(pair[0]) - cost(pair[1]))
        clusters = sorted([each for each in clusters if each not in (a, b)] + [sorted(a + b)])
    found = cluster_gaussians(moments_of(samples), groups, total, FLOOR, 0.0, 0.0)
    assert [np.flatnonzero(found == number).tolist() for number in range(total)] == clusters


def test_a_sparse_gaussian_is_merged_first_and_smoothed_most():
    random, groups = np.random.default_rng(0), np.zeros(3, np.int64)
    samples = [random.normal(0, 1, (200, 2)), random.normal(0.1, 1, (200, 2)), np.full((1, 2), 9.0)]
    moments = moments_of(samples)
    assert cluster_gaussians(moments, groups, 2, FLOOR, 5.0, 0.0).tolist() == [0, 0, 1]
    assert cluster_gaussians(moments, groups, 2, FLOOR, 5.0, 10.0)[:2].tolist() == [0, 1]
    variances = smoothed_gaussians(moments, groups, FLOOR, 5.0)[1]
    np.testing.assert_allclose(variances[2], np.concatenate(samples).var(axis=0) * 5 / 6)
