from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax
from scipy.stats import norm

from bayesctx.model.codebooks import SharedCodebooks
from bayesctx.model.mixtures import GaussianMixtures

STATES = 25  # enough for a matrix product with three codebooks, and too few with five


def random_model(random, dims, books):
    """The model, and its streams."""
    streams = []
    for dim in dims:
        offsets = np.append(0, np.cumsum(random.integers(1, 12, books)))
        shape = offsets[-1], dim
        streams.append(
            GaussianMixtures(offsets, np.ones(shape[0]), random.normal(size=shape), random.uniform(0.5, 2, shape))
        )
    model = SharedCodebooks.of(streams, random.integers(books, size=(STATES, len(dims))))
    return replace(model, weights=model.weights * random.uniform(0.01, 1, model.weights.shape).astype("f4")), streams


def log_terms(model, streams, frames, state):
    """ln w N for each stream: (T, Gaussians)."""
    for number, (stream, values) in enumerate(zip(streams, np.split(frames, model.stream_dims[1:-1], 1), strict=True)):
        book = stream.of_state(model.codebooks[state, number])
        weights = model.weights[state, model.columns[number]][: len(book.means)]
        yield np.log(weights) + norm.logpdf(values[:, None], book.means, np.sqrt(book.variances)).sum(axis=2)


@given(st.integers(0, 1000), st.sampled_from([[4], [3, 2, 1]]), st.sampled_from([1, 3, 5]), st.integers(1, 50))
def test_scores_and_posteriors_equal_scipys(seed, dims, books, length):
    random = np.random.default_rng(seed)
    model, streams = random_model(random, dims, books)
    frames = random.normal(0, 2, (length, sum(dims))).astype("f4")
    terms = [list(log_terms(model, streams, frames, state)) for state in range(STATES)]
    expected = np.array([sum(logsumexp(each, axis=1) for each in own) for own in terms])
    np.testing.assert_allclose(model.score(frames, np.arange(STATES)), expected, atol=1e-3)

    states, (starts, ends) = random.integers(STATES, size=20), np.sort(random.integers(length + 1, size=(2, 20)), 0)
    spans = np.concatenate([expected[state, start:end] for state, start, end in zip(states, starts, ends, strict=True)])
    np.testing.assert_allclose(model.score_spans(frames, states, starts, ends), spans, atol=1e-3)

    states, covered = random.integers(STATES, size=length), 0
    for block, columns, shares in model.posteriors(frames, states):
        stream = [own.start for own in model.columns].index(columns.start)
        np.testing.assert_allclose(shares, [softmax(terms[states[t]][stream][t]) for t in block], atol=1e-4)
        covered += len(block)
    assert covered == length * len(dims)


def test_shared_gaussians_count_once():
    book = GaussianMixtures(np.array([0, 2, 5]), np.ones(5), np.zeros((5, 3)), np.ones((5, 3)))
    model = SharedCodebooks.of([book], np.array([[0], [1], [1]]))
    assert (model.gaussian_count, model.parameter_count) == (5, 2 * 5 * 3 + 2 + 3 + 3)


def test_misfits_are_refused():
    model, _ = random_model(np.random.default_rng(0), [2, 1], 2)
    with pytest.raises(ValueError, match="dimensions"):
        model.score(np.zeros((5, 4), "f4"), np.arange(2))
    with pytest.raises(ValueError, match="state"):
        model.score(np.zeros((5, 3), "f4"), np.array([STATES]))
