"""Choosing a system's settings by its errors on dev.

Searching again for every setting would take hours, so tuning works on a *pool*: a few dozen hypotheses of each dev
utterance, each reduced to its acoustic cost, language-model cost, number of words and number of errors. A setting is
tried by adding up those costs, taking each utterance's cheapest hypothesis, and summing their errors. An N-best list
is its own pool. A lattice gives its best paths under the first pass's weights, and then more under a first estimate,
so that the pool holds the hypotheses which the final weights favour.

The language model's weight and the word penalty are searched together on a grid. Counted errors are noisy, so each
point is averaged with its neighbours before the least is taken. That search is repeated for each lambda and each way
of combining the components, and the best wins. If its weights lie at the grid's edge, the grid grows on that side and
tuning starts again. Last, the chosen system decodes all of dev, to choose the posterior scale and to calibrate its
confidences.
"""

import copy
import itertools
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesctx.config import defaults, require
from bayesctx.evaluate.confidence import Calibration
from bayesctx.lattice.lattice import Weights
from bayesctx.lattice.nbest import best_paths, chains
from bayesctx.rescore.composition import Composition
from bayesctx.rescore.decisions import Combination, Evidence
from bayesctx.rescore.exponents import learn_exponents
from bayesctx.rescore.pool import HypothesisPool, References
from bayesctx.rescore.settings import Candidates, Settings
from bayesctx.rescore.store import ScoredUtterance

log = logging.getLogger(__name__)

_LM_WEIGHT_STEP, _PENALTY_STEP = 1.05, 0.25
_LM_WEIGHT_GROWTH, _PENALTY_GROWTH = 2.0, 6.0  # how far a side of the grid moves: a factor, and a cost
_MAX_WIDENINGS = 3


@dataclass(frozen=True)
class TuningOptions:
    """The ``[tuning]`` table."""

    lambdas: Sequence[float]
    alignments: Sequence[str]
    min_counts: Sequence[int]
    floor: float
    fallbacks: Sequence[str]
    half_counts: Sequence[float]
    own_shares: Sequence[float]
    lm_weight_range: Sequence[float]
    word_penalty_range: Sequence[float]
    smoothing: float
    pool_paths: int
    learn_exponents: bool
    exponent_stiffness: float
    mbr: bool
    posterior_scales: Sequence[float]

    def __post_init__(self) -> None:
        for name in ("lambdas", "alignments", "min_counts", "fallbacks", "half_counts", "posterior_scales"):
            require(len(getattr(self, name)) > 0, name, "a list of at least one value")
        require(all(0 <= weight <= 1 for weight in self.lambdas), "lambdas", "from 0 to 1")
        require(len(self.own_shares) > 0 and all(0 <= each <= 1 for each in self.own_shares), "own_shares", "0 to 1")
        require(set(self.fallbacks) <= {"baseline", "base"}, "fallbacks", "baseline, base or both")
        factors, penalties = self.lm_weight_range, self.word_penalty_range
        require(
            len(factors) == 2 and 0.01 <= factors[0] <= factors[1] <= 100, "lm_weight_range", "[low, high], above 0"
        )
        require(len(penalties) == 2 and -99 < penalties[0] <= penalties[1] < 99, "word_penalty_range", "[low, high]")
        require(self.smoothing >= 0 and self.exponent_stiffness >= 0, "smoothing or exponent_stiffness", "0 or more")
        require(self.pool_paths > 0 and min(self.posterior_scales) > 0, "pool_paths or posterior_scales", "above 0")

    def choices(self, composition: Composition, name: str) -> list[Combination]:
        """Every way to combine that dev chooses from under a decision's `name`, plainest first, with lambda at 1."""
        decision = name.partition("-")[0]
        exponents = dict(zip(composition.names, composition.exponents, strict=True))
        fallbacks = [composition.base if each == "base" else None for each in self.fallbacks]
        ways = itertools.product(
            self.alignments,
            dict.fromkeys(fallbacks) if decision in ("hard", "soft") else [None],
            self.min_counts,
            self.half_counts if name == "soft-count" else [0.0],
        )
        return [
            Combination(exponents, decision, 1.0, alignment, fallback, min_count, self.floor, half_count)
            for alignment, fallback, min_count, half_count in ways
        ]


@dataclass(frozen=True)
class Trial:
    """A combination under its best weights."""

    combination: Combination | None
    weights: Weights
    errors: int
    smoothed: float  # the errors, averaged over nearby weights
    curve: list[Trial] = field(default_factory=list)  # the same choices at each lambda


class WeightGrid:
    """The weights of the language model and the word penalties that are tried."""

    def __init__(self, first_pass: Weights, options: TuningOptions) -> None:
        self.first_pass, self.options = first_pass, options
        factors = _grid(np.log(options.lm_weight_range).tolist(), np.log(_LM_WEIGHT_STEP))
        self.lm_weights = np.round(first_pass.lm_weight * np.exp(factors), 4)
        self.penalties = _grid(options.word_penalty_range, _PENALTY_STEP)
        self._rows, self._columns = (_averaging(len(axis), options.smoothing) for axis in (factors, self.penalties))
        # Of equally good weights, those nearest the first pass's win.
        self._distance = 1e-6 * (factors[:, None] ** 2 + 0.1 * (self.penalties - first_pass.word_penalty) ** 2)

    def best(self, surface: np.ndarray) -> tuple[Weights, int, float]:
        """The low point of the errors (lm_weights, penalties) once smoothed, with its errors before and after."""
        smoothed = self._rows @ surface @ self._columns.T
        row, column = np.unravel_index(np.argmin(smoothed + self._distance), surface.shape)
        weights = Weights(float(self.lm_weights[row]), float(self.penalties[column]))
        return weights, int(surface[row, column]), round(float(smoothed[row, column]), 6)

    def edges(self, weights: Weights) -> dict[str, int]:
        """The weights that lie at an edge, each with its side: 0 is the low one. A fixed weight has no edge."""
        axes = {"lm_weight": self.lm_weights, "word_penalty": self.penalties}
        return {
            name: side
            for name, axis in axes.items()
            for side in (0, 1)
            if len(axis) > 1 and getattr(weights, name) == axis[-side]
        }

    def widened(self, edges: Mapping[str, int]) -> WeightGrid:
        """The grid with those sides moved outwards."""
        factors, penalties = list(self.options.lm_weight_range), list(self.options.word_penalty_range)
        if (side := edges.get("lm_weight")) is not None:
            factors[side] *= _LM_WEIGHT_GROWTH if side else 1 / _LM_WEIGHT_GROWTH
        if (side := edges.get("word_penalty")) is not None:
            penalties[side] += _PENALTY_GROWTH if side else -_PENALTY_GROWTH
        return WeightGrid(self.first_pass, replace(self.options, lm_weight_range=factors, word_penalty_range=penalties))


class Tuner:
    """Tunes any number of systems on the same dev lists or lattices."""

    def __init__(
        self, utterances: Sequence[ScoredUtterance], truth: References, candidates: Candidates, options: TuningOptions
    ) -> None:
        self.utterances = [each for each in utterances if each.key in truth.said]
        self.truth, self.candidates, self.options = truth, candidates, options
        self.grid = WeightGrid(candidates.first_pass, options)

    def tune(self, choices: Sequence[Combination], fixed: Mapping[str, float] | None = None) -> Settings:
        """The best of `choices`, or with none the first pass's best weights. `fixed` gives each choice its lambda."""
        tuner, (best, record) = self, self._search(choices, fixed)
        for _ in range(_MAX_WIDENINGS):
            edges = {name: side for name, side in tuner.grid.edges(best.weights).items() if self._may_widen(name)}
            if not edges:
                break
            log.info("The best %s lies at the edge of its grid, which is now widened.", " and ".join(edges))
            tuner = copy.copy(tuner)  # the next system starts from the usual grid
            tuner.grid = tuner.grid.widened(edges)
            best, record = tuner._search(choices, fixed)
        for name in tuner.grid.edges(best.weights):
            message = "Tuning chose %s=%g, at the edge of its grid. A better value may lie beyond tuning.%s_range."
            log.warning(message, name, getattr(best.weights, name), name)
        settings = Settings(
            self.candidates, best.combination, best.weights, self.options.mbr, 1.0, Calibration(), record
        )
        return self._calibrated(settings)

    def _may_widen(self, weight: str) -> bool:
        """A range that the user chose is a limit."""
        return bool(list(getattr(self.options, f"{weight}_range")) == defaults()[0]["tuning"][f"{weight}_range"])

    def _search(
        self, choices: Sequence[Combination], fixed: Mapping[str, float] | None
    ) -> tuple[Trial, dict[str, Any]]:
        """The best system on this grid, and the record of what was tried."""
        pool = self._first_pool
        if not self.candidates.nbest:
            # A lattice is tuned on its best paths under the first pass, a half-way system and a first estimate.
            paths = self._first_paths
            if choices:
                halfway = replace(choices[0], decision="loglinear", weight=0.5, fallback=None, min_count=0)
                paths = self._more_paths(paths, halfway, self.try_weights(pool, halfway).weights)
                pool = HypothesisPool.of(self.utterances, paths, self.truth)
            best = self._choose(pool, choices, fixed)[0]
            pool = HypothesisPool.of(
                self.utterances, self._more_paths(paths, best.combination, best.weights), self.truth
            )
        elif choices and np.any(pool.foreign):
            share = self._own_share(pool, choices[0])
            pool, choices = pool.with_own_share(share), [replace(each, own_share=share) for each in choices]
        return self._choose(pool, choices, fixed)

    def try_weights(
        self, pool: HypothesisPool, combination: Combination | None, gains: np.ndarray | None = None
    ) -> Trial:
        """The language model's weight and the word penalty at the low point of the smoothed error surface."""
        if combination and pool.scores and gains is None:
            gains = combination.gains(pool.scores)
        return Trial(combination, *self.grid.best(pool.error_surface(gains, self.grid.lm_weights, self.grid.penalties)))

    def try_lambdas(self, pool: HypothesisPool, combination: Combination) -> Trial:
        """The best lambda for these choices. Each is judged with its neighbours, but 0 and 1 are systems apart."""
        if combination.decision in ("none", "hard"):
            return self.try_weights(pool, combination)
        assert pool.scores
        evidence, lambdas = Evidence(pool.scores, combination), sorted(set(self.options.lambdas))
        curve = [self.try_weights(pool, replace(combination, weight=each), evidence.gains(each)) for each in lambdas]
        best, smoothed = least_beside_neighbours(curve, [0 < each < 1 for each in lambdas], self.options.smoothing)
        return replace(curve[best], smoothed=smoothed, curve=curve)

    def _own_share(self, pool: HypothesisPool, choice: Combination) -> float:
        """Our weight beside another decoder's, judged with lambda half-way. 0 is a system apart."""
        assert pool.scores
        shares, gains = sorted(set(self.options.own_shares)), replace(choice, weight=0.5).gains(pool.scores)
        trials = [self.try_weights(pool.with_own_share(each), None, gains) for each in shares]
        return shares[least_beside_neighbours(trials, [each > 0 for each in shares], self.options.smoothing)[0]]

    def _choose(
        self, pool: HypothesisPool, choices: Sequence[Combination], fixed: Mapping[str, float] | None
    ) -> tuple[Trial, dict[str, Any]]:
        if not choices:
            return self.try_weights(pool, None), {}
        trials = [self.try_lambdas(pool, choice) for choice in choices]
        best = min(trials, key=lambda trial: trial.smoothed)
        chosen = best.combination
        assert chosen and pool.scores
        record: dict[str, Any] = {
            "choices": [_summary(trial, "alignment", "fallback", "min_count", "half_count") for trial in trials],
            "errors_by_lambda": [_summary(trial) for trial in best.curve],
            "lambdas": {"errors": chosen.weight} if best.curve else {},
            **_floored_shares(pool, chosen),
        }
        if fixed is not None:
            best = self.try_weights(pool, replace(chosen, weight=fixed[chosen.choice_name]))
        elif chosen.decision == "loglinear" and chosen.weight and self.options.learn_exponents:
            learned = learn_exponents(pool, chosen, best.weights, self.options.exponent_stiffness)
            best = min(best, self.try_weights(pool, learned), key=lambda trial: trial.smoothed)
        return best, record

    def _calibrated(self, settings: Settings) -> Settings:
        """With the posterior scale of fewest errors, and the map from posteriors to confidences."""
        lattices, outcomes = [each.rescored(settings.combination) for each in self.utterances], []
        for scale in self.options.posterior_scales[: None if settings.mbr else 1]:
            trial = replace(settings, posterior_scale=scale)
            found = {each.key: trial.words(lattice) for each, lattice in zip(self.utterances, lattices, strict=True)}
            outcomes.append((sum(int(self.truth.errors(key, found[key].words)[0]) for key in found), trial, found))
        errors, settings, found = min(outcomes, key=lambda outcome: outcome[0])
        judged = [self.truth.judge(key, found[key].words) for key in found]
        is_scored, is_right = map(np.concatenate, zip(*judged, strict=True))
        posteriors = np.concatenate([each.confidences for each in found.values()])
        totals = {"dev_errors": errors, "dev_words": sum(len(self.truth.said[key]) for key in found)}
        calibration = Calibration.fit(posteriors[is_scored], is_right[is_scored])
        return replace(settings, calibration=calibration, record=totals | settings.record)

    @cached_property
    def _first_paths(self) -> list[list[np.ndarray]]:
        if self.candidates.nbest:
            return [chains(each.lattice) for each in self.utterances]
        return self._more_paths([[] for _ in self.utterances], None, self.candidates.first_pass)

    @cached_property
    def _first_pool(self) -> HypothesisPool:
        return HypothesisPool.of(self.utterances, self._first_paths, self.truth)

    def _more_paths(
        self, known: list[list[np.ndarray]], combination: Combination | None, weights: Weights
    ) -> list[list[np.ndarray]]:
        extended = []
        for each, paths in zip(self.utterances, known, strict=True):
            lattice = each.rescored(combination)
            found = best_paths(lattice, lattice.costs(weights), self.options.pool_paths)
            extended.append(list({path.tobytes(): path for path in (*paths, *found)}.values()))
        return extended


def least_beside_neighbours(trials: Sequence[Trial], is_inner: list[bool], smoothing: float) -> tuple[int, float]:
    """The best of a series of trials, and its errors. An inner one is judged together with its inner neighbours."""
    errors = np.array([trial.smoothed for trial in trials])
    errors[is_inner] = _averaging(sum(is_inner), smoothing / 2) @ errors[is_inner]
    best = int(np.argmin(errors.round(6)))
    return best, round(float(errors[best]), 6)


def _grid(limits: Sequence[float], step: float) -> np.ndarray:
    """The multiples of `step` within the limits, or else the lower limit alone."""
    low, high = limits
    points = step * np.arange(np.ceil(low / step), np.floor(high / step) + 1) + 0.0
    return points if len(points) else np.array([low])


def _averaging(size: int, width: float) -> np.ndarray:
    """(size, size): each row is a Gaussian window around its own point."""
    steps = np.arange(size)
    windows = np.exp(-0.5 * ((steps[:, None] - steps) / max(width, 1e-3)) ** 2)
    return windows / windows.sum(axis=1, keepdims=True)


def _summary(trial: Trial, *names: str) -> dict[str, Any]:
    assert trial.combination
    choices = {name: getattr(trial.combination, name) for name in names}
    return choices | {"lambda": trial.combination.weight, "errors": trial.errors, "smoothed": round(trial.smoothed, 1)}


def _floored_shares(pool: HypothesisPool, combination: Combination) -> dict[str, dict[str, float]]:
    """Of all hypotheses' segments: those that are floored, and those whose context training never saw."""
    assert pool.scores
    uses, models = pool.uses.sum(axis=0), pool.scores.components

    def shares(min_count: int) -> dict[str, float]:
        rare = {name: models[name].seen < min_count for name in combination.exponents}
        rare["any"] = np.any(list(rare.values()), axis=0)
        return {name: round(float(uses @ is_rare / max(uses.sum(), 1)), 6) for name, is_rare in rare.items()}

    return {"floored": shares(combination.min_count), "unseen": shares(1)}
