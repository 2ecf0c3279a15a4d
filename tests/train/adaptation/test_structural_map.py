from dataclasses import replace

import numpy as np
import pytest

from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.codebooks import SharedCodebooks
from bayesctx.model.context import ContextCounts
from bayesctx.model.mixtures import GaussianMixtures
from bayesctx.model.tree import DecisionTree
from bayesctx.train.adaptation import structural_map
from bayesctx.train.adaptation.structural_map import MapOptions, map_adapted

PHONES, STATES, DIM, OPTIONS = ("<sil>", "<spn>", "a", "b", "c"), 15, 4, MapOptions(60, 3000, 50)


def mixtures(count, dim, random):
    """Two Gaussians each, which are far apart."""
    means = random.normal(0, 2, (2 * count, dim)) + np.tile([[-12], [12]], (count, 1))
    return GaussianMixtures(np.arange(0, 2 * count + 1, 2), np.full(2 * count, 0.5), means, np.ones((2 * count, dim)))


def model_of(outputs):
    tying, seen = DecisionTree.monophone(len(PHONES), 3), ContextCounts(np.zeros(0, np.uint64), np.zeros(0, np.int64))
    return AcousticModel(PHONES, {}, tying, outputs, np.full(STATES, 0.5, np.float32), seen)


def test_much_speech_gives_its_own_parameters_and_the_unheard_follow_their_relatives():
    random = np.random.default_rng(0)
    prior = model_of(mixtures(STATES, DIM, random))
    wanted = 1.1 * prior.outputs.means + 1
    wanted[:6] += random.normal(0, 1, (6, DIM))
    states = np.repeat(random.integers(STATES - 1, size=12_000), 5)
    gaussians = 2 * states + (random.random(len(states)) < 0.8)
    found = map_adapted(prior, random.normal(wanted[gaussians]).astype(np.float32), states, OPTIONS)
    assert np.abs(found.outputs.means - wanted)[:-2].max() < 0.15
    assert np.abs(found.outputs.means - wanted)[-2:].mean() < np.abs(prior.outputs.means - wanted)[-2:].mean() / 4
    assert found.outputs.weights[1::2] == pytest.approx([0.8] * (STATES - 1) + [0.5], abs=0.03)
    assert found.self_loop == pytest.approx([0.81] * (STATES - 1) + [0.5], abs=0.02)


def test_great_priors_change_nothing():
    random = np.random.default_rng(0)
    prior, frames = model_of(mixtures(STATES, DIM, random)), random.normal(5, 1, (300, DIM)).astype(np.float32)
    found = map_adapted(prior, frames, random.integers(STATES, size=300), MapOptions(1e12, 1e12, 1e12))
    assert np.allclose(found.outputs.means, prior.outputs.means, atol=1e-5) and np.allclose(found.self_loop, 0.5)


def test_the_regression_is_weighted_least_squares():
    random = np.random.default_rng(0)
    means, targets = random.normal(0, 2, (2, 40, DIM))
    precisions, counts = random.uniform(0.5, 2, (40, DIM)), random.integers(0, 30, 40).astype(float)
    found = structural_map._regression(means, precisions, structural_map._Heard(counts, counts[:, None] * targets), 80)
    inputs = np.column_stack([means, np.ones(40)])
    for dim in range(DIM):
        roots = np.sqrt(np.tile(precisions[:, dim], 2) * np.append(counts, np.full(40, 2)))
        moves = np.append(targets[:, dim] - means[:, dim], np.zeros(40))
        solution = np.linalg.lstsq(np.tile(inputs, (2, 1)) * roots[:, None], moves * roots)[0]
        assert np.allclose(found[:, dim], inputs @ solution, atol=0.01)


def test_codebooks_in_streams_of_different_widths():
    random = np.random.default_rng(0)
    streams, books = [mixtures(5, 3, random), mixtures(5, 1, random)], np.arange(STATES) // 3
    prior = model_of(SharedCodebooks.of(streams, np.column_stack([books, books])))
    moved = [replace(each, means=each.means + random.normal(0, 1, each.means.shape)) for each in streams]
    states, shares = random.integers(STATES, size=30_000), np.linspace(0.2, 0.8, STATES)
    rows = 2 * books[states] + (random.random(len(states)) < shares[states])
    frames = random.normal(np.hstack([each.means[rows] for each in moved])).astype(np.float32)
    found = map_adapted(prior, frames, states, OPTIONS).outputs
    assert np.abs(found.means - SharedCodebooks.of(moved, found.codebooks).means).max() < 0.12
    assert np.allclose(found.weights[:, 1::2], shares[:, None], atol=0.04)
