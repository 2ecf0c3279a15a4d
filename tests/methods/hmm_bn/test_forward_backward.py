import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesctx.formats.ragged import offsets_of
from bayesctx.methods.hmm_bn.forward_backward import Chains


def brute_force(lengths, band, scores, self_loop):
    """Every way to cut one utterance whose cuts lie within `band` of the alignment's; scores are (nodes, frames)."""
    aligned, occupancy = np.cumsum(lengths), np.zeros(scores.shape)
    for cuts in itertools.combinations(range(1, aligned[-1]), len(lengths) - 1):
        if np.all(np.abs(np.array(cuts) - aligned[:-1]) <= band):
            durations = np.diff([0, *cuts, aligned[-1]])
            path = np.repeat(np.arange(len(lengths)), durations), np.arange(aligned[-1])
            occupancy[path] += np.exp(scores[path].sum()) * np.prod(self_loop ** (durations - 1) * (1 - self_loop))
    total = occupancy[:, 0].sum()
    return occupancy / total, np.log(total)


@given(
    st.lists(st.lists(st.integers(1, 3), min_size=1, max_size=4), min_size=1, max_size=3),
    st.sampled_from([0, 1, 2, 20]),
    st.integers(0, 1000),
)
def test_posteriors_equal_a_sum_over_all_paths(utterances, band, seed):
    random, lengths = np.random.default_rng(seed), np.concatenate(utterances)
    frames, nodes = offsets_of([sum(each) for each in utterances]), offsets_of([len(each) for each in utterances])
    scores = random.normal(0, 3, (nodes[-1], frames[-1])).astype(np.float32)
    self_loop, expected, total = random.uniform(0.1, 0.9, nodes[-1]), np.zeros(scores.shape), 0.0
    for index, each in enumerate(utterances):
        own = slice(*nodes[index : index + 2]), slice(*frames[index : index + 2])
        expected[own], log_likelihood = brute_force(each, band, scores[own].astype(float), self_loop[own[0]])
        total += log_likelihood

    chains, times = Chains.around(lengths, frames, band), np.arange(frames[-1])
    inside = (chains.starts[:, None] <= times) & (times < chains.ends[:, None])
    posteriors, log_likelihood = chains.posteriors(scores[inside], self_loop)
    np.testing.assert_allclose(posteriors, expected[inside], atol=1e-6)
    assert not expected[~inside].any() and log_likelihood == pytest.approx(total)


def test_arrays_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="tile"):
        Chains.around(np.array([2, 2]), np.array([0, 3, 4]), 1)
    with pytest.raises(ValueError, match="each slot"):
        Chains.around(np.array([2, 2]), np.array([0, 4]), 1).posteriors(np.zeros(4, np.float32), np.full(2, 0.5))
