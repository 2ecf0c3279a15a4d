"""Learning a log-linear decision's exponents by expected errors, which unlike counted errors have a gradient."""

from dataclasses import replace

import numpy as np
from scipy.special import entr

from bayesctx.lattice.lattice import Weights
from bayesctx.rescore.decisions import Combination, Evidence
from bayesctx.rescore.pool import HypothesisPool

_MAX_STEPS, _TINY = 20, 1e-12


class ExpectedErrors:
    """The objective, over (exponents..., the language model's weight, a word's cost), near a tuned starting point.

    Expected errors fall when all costs merely grow, although no choice changes. So costs are scaled to keep the
    entropy of the hypotheses as it was at the start, and only their direction is learned.
    """

    def __init__(self, pool: HypothesisPool, combination: Combination, weights: Weights, stiffness: float) -> None:
        assert pool.scores
        evidence, exponents = Evidence(pool.scores, combination), combination.exponents
        shares = combination.weight * evidence.trust
        terms = [-(pool.uses @ (shares * evidence.by_segment(evidence.term(name)))) for name in exponents]
        self.start = np.array([*exponents.values(), weights.lm_weight, weights.lm_weight * weights.word_penalty])
        self._stiffness = np.array([stiffness] * len(exponents) + [1e-3, 1e-3])
        self._firsts, self._errors = pool.offsets[:-1], pool.errors
        self._owner = np.repeat(np.arange(len(self._firsts)), np.diff(pool.offsets))
        self._features = np.column_stack([pool.acoustic, *terms, pool.language, pool.words])
        self._first_scale = 1 / weights.lm_weight
        self._entropy = entr(self._posteriors(self._features @ np.append(1, self.start) * self._first_scale)).sum()

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Expected errors plus the pull towards the start, and the gradient."""
        costs = self._features @ np.append(1, parameters)
        scale, posteriors = self._scaled(costs)
        errors, costs = self._centred(self._errors, posteriors), self._centred(costs, posteriors)
        along_costs = (posteriors * errors) @ costs / (posteriors @ costs**2 + _TINY)  # which the scale undoes
        slope = -scale * (posteriors * (errors - along_costs * costs)) @ self._features
        moved = parameters - self.start
        return posteriors @ self._errors + self._stiffness @ moved**2, slope[1:] + 2 * self._stiffness * moved

    def _scaled(self, costs: np.ndarray) -> tuple[float, np.ndarray]:
        """The scale that gives the first entropy, by Newton's method on its logarithm, and the posteriors."""
        scale = self._first_scale
        for _ in range(_MAX_STEPS):
            posteriors = self._posteriors(scale * costs)
            variance = scale**2 * posteriors @ self._centred(costs, posteriors) ** 2
            step = np.clip((entr(posteriors).sum() - self._entropy) / (variance + _TINY), -0.5, 0.5)
            if abs(step) < 1e-10:
                break
            scale *= np.exp(step)
        return scale, posteriors

    def _centred(self, values: np.ndarray, posteriors: np.ndarray) -> np.ndarray:
        return values - np.add.reduceat(posteriors * values, self._firsts)[self._owner]

    def _posteriors(self, costs: np.ndarray) -> np.ndarray:
        odds = np.exp(np.minimum.reduceat(costs, self._firsts)[self._owner] - costs)
        return odds / np.add.reduceat(odds, self._firsts)[self._owner]


def learn_exponents(pool: HypothesisPool, combination: Combination, weights: Weights, stiffness: float) -> Combination:
    """`combination` with the exponents that minimise `ExpectedErrors`."""
    from scipy.optimize import minimize  # slow to import

    objective = ExpectedErrors(pool, combination, weights, stiffness)
    found = minimize(objective, objective.start, jac=True, method="BFGS", options={"maxiter": 50, "gtol": 1e-2}).x
    exponents = {name: round(float(value), 3) for name, value in zip(combination.exponents, found, strict=False)}
    return replace(combination, exponents=exponents)
