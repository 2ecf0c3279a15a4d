import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bayesctx.methods.hmm_bn.effects import EffectOptions, fit_log_factors, fit_shifts


def two_variables(random, count):
    """Keys 0 to 2 and 10 to 13, and which of the seven each context has."""
    keys = np.array([np.arange(count) % 3, 10 + random.permutation(count) % 4])
    return keys, (keys[..., None] == np.unique(keys)).sum(axis=0)


@given(st.integers(0, 1000))
def test_shifts_solve_the_ridge_regression(seed):
    random = np.random.default_rng(seed)
    (keys, design), frames = two_variables(random, 30), random.uniform(1, 9, 30)
    precisions, gradients = frames[:, None] * random.uniform(0.5, 2, (30, 2)), random.normal(0, 5, (30, 2))
    found, shifts = fit_shifts(keys, frames, precisions, gradients, EffectOptions(1.0, 20.0, 0.0, 60))
    assert found.tolist() == [0, 1, 2, 10, 11, 12, 13]
    for precision, gradient, shift in zip(precisions.T, gradients.T, shifts.T, strict=True):
        normal = design.T @ (precision[:, None] * design) + 20 * precision.sum() / frames.sum() * np.eye(7)
        np.testing.assert_allclose(shift, np.linalg.solve(normal, design.T @ gradient), atol=1e-5)


@given(st.integers(0, 1000))
def test_factors_recover_the_weights_that_made_the_counts(seed):
    random = np.random.default_rng(seed)
    (keys, design), own = two_variables(random, 30), np.tile([0.5, 0.3, 0.2, 0.0], (30, 1))

    def weights(log_factors):
        products = own * np.exp(design @ log_factors)
        return products / products.sum(axis=1, keepdims=True)

    true = weights(random.normal(0, 0.5, (7, 4)))
    counts = true * random.uniform(50, 500, (30, 1))
    log_factors = fit_log_factors(keys, counts, own, EffectOptions(1e-6, 1.0, 0.0, 60))[1]
    np.testing.assert_allclose(weights(log_factors), true, atol=1e-3)
    assert not log_factors[:, 3].any()


def test_a_rare_value_does_little_or_is_left_out():
    keys, counts, own = np.array([[5, 6, 7]]), np.array([[900.0, 100], [9, 1], [3, 0]]), np.full((3, 2), 0.5)
    found, log_factors = fit_log_factors(keys, counts, own, EffectOptions(20.0, 1.0, 4.0, 2))
    assert found.tolist() == [5, 6]
    np.testing.assert_allclose(np.exp(log_factors), [[910 / 510, 110 / 510], [19 / 15, 11 / 15]], rtol=1e-5)
