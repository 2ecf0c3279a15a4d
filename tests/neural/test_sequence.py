"""Lattice-free MMI, against a sum over every sequence of states."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesctx.neural.sequence import _LEAK, Denominator

STATES, FRAMES = 3, 5
BIGRAM = Denominator.of([np.array([0, 0, 1, 2, 2, 0, 2]), np.array([1, 1, 2])], STATES)


def test_the_bigram_counts_changes_of_state():
    arcs = list(zip(*(each.tolist() for each in BIGRAM[:3]), strict=True))
    assert arcs == [(0, 1, 0.5), (0, 2, 0.5), (1, 2, 1), (2, 0, 1)] and BIGRAM.start.sum() == pytest.approx(1)


def brute_force(likelihoods, weight_of):
    """The log of the summed weights, and each state's occupancy."""
    occupancy = np.zeros(likelihoods.shape)
    for path in itertools.product(range(STATES), repeat=FRAMES):
        occupancy[range(FRAMES), path] += weight_of(path) * likelihoods[range(FRAMES), path].prod()
    return np.log(occupancy[0].sum()), occupancy / occupancy[0].sum()


def visits(path):
    return [state for state, _ in itertools.groupby(path)]


@given(st.integers(0, 10**6))
def test_the_loss_and_its_gradient_equal_a_sum_over_all_paths(seed):
    random = np.random.default_rng(seed)
    likelihoods, aligned = random.uniform(0.01, 1, (FRAMES, STATES, 2)), random.integers(STATES, size=(2, FRAMES))
    moves = np.eye(STATES) + _LEAK * BIGRAM.start
    moves[BIGRAM.source, BIGRAM.target] += BIGRAM.probability
    gradient = likelihoods.astype(np.float32)
    loss = BIGRAM.gradient(gradient, aligned)
    for chunk, own in enumerate(aligned):
        every = brute_force(
            likelihoods[..., chunk], lambda path: BIGRAM.start[path[0]] * moves[path[:-1], path[1:]].prod()
        )
        right = brute_force(likelihoods[..., chunk], lambda path, own=own: visits(path) == visits(own))
        assert gradient[..., chunk] == pytest.approx(every[1] - right[1], abs=1e-4)
        loss -= every[0] - right[0]
    assert loss == pytest.approx(0, abs=1e-3)
