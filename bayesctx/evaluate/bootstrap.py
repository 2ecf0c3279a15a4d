"""Confidence intervals by a two-level bootstrap: speakers are redrawn, then each drawn speaker's utterances.

Errors cluster by speaker, so redrawing utterances alone gives intervals that are too narrow for new speakers. Drawing
at both levels errs on the wide side. With one speaker, an interval holds for that speaker only.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bayesctx.config import require

_MAX_SAMPLES = 1_000_000
_BLOCK_CELLS = 4_000_000


@dataclass(frozen=True)
class BootstrapOptions:
    """The table ``[bootstrap]``."""

    samples: int
    level: float
    seed: int

    def __post_init__(self) -> None:
        require(100 <= self.samples <= _MAX_SAMPLES, "bootstrap.samples", f"from 100 to {_MAX_SAMPLES}")
        require(0 < self.level < 1, "bootstrap.level", "between 0 and 1")
        require(self.seed >= 0, "bootstrap.seed", "0 or more")


@dataclass(frozen=True)
class Interval:
    """A measured value and its percentile interval, in per cent."""

    value: float
    low: float
    high: float

    @property
    def excludes_zero(self) -> bool:
        return self.low > 0 or self.high < 0

    def __str__(self) -> str:
        return f"{self.value:.2f} [{self.low:.2f}, {self.high:.2f}]"


@dataclass(frozen=True)
class Comparison:
    """System B against system A, on the same resampled sets."""

    wer_a: Interval
    wer_b: Interval
    reduction: Interval  # 100 (errors of A - errors of B) / errors of A: positive when B is better
    b_wins: float  # the share of resampled sets on which B makes fewer errors

    @property
    def is_significant(self) -> bool:
        """Whether the interval of the reduction excludes zero."""
        return self.reduction.excludes_zero


def wer_interval(errors: ArrayLike, words: ArrayLike, speakers: Sequence[str], options: BootstrapOptions) -> Interval:
    """The WER from each utterance's errors (U,), reference words (U,) and speaker."""
    errors, words = resampled_totals(np.column_stack([errors, words]), speakers, options).T
    return ratio_interval(errors, words, options)


def compare_systems(
    errors_a: ArrayLike, errors_b: ArrayLike, words: ArrayLike, speakers: Sequence[str], options: BootstrapOptions
) -> Comparison:
    """The paired comparison of two systems, from their errors (U,) on the same utterances."""
    a, b, words = resampled_totals(np.column_stack([errors_a, errors_b, words]), speakers, options).T
    b_wins = float(np.mean(b[1:] < a[1:]))
    return Comparison(
        ratio_interval(a, words, options), ratio_interval(b, words, options), ratio_interval(a - b, a, options), b_wins
    )


def resampled_totals(values: np.ndarray, speakers: Sequence[str], options: BootstrapOptions) -> np.ndarray:
    """(1 + samples, C) the column sums of `values` (U, C): as they are, then in each resampled set."""
    if len(values) != len(speakers) or not len(values):
        raise ValueError("give one speaker for each utterance, and at least one utterance")
    rng = np.random.default_rng(options.seed)
    names, speaker_of = np.unique(speakers, return_inverse=True)
    totals = np.zeros((1 + options.samples, values.shape[1]))
    totals[0] = values.sum(0)
    left = np.full(options.samples, len(names))
    for speaker in range(len(names)):
        draws = rng.binomial(left, 1 / (len(names) - speaker))  # one column of a multinomial at a time
        left -= draws
        # Drawing a speaker k times, and n utterances each time, is drawing k n of those utterances.
        rows, counts = np.unique(values[speaker_of == speaker], axis=0, return_counts=True)
        step = max(_BLOCK_CELLS // len(rows), 1)
        for first in range(0, options.samples, step):
            drawn = rng.multinomial(draws[first : first + step] * counts.sum(), counts / counts.sum())
            totals[1 + first : 1 + first + step] += drawn @ rows
    return totals


def ratio_interval(numerators: np.ndarray, denominators: np.ndarray, options: BootstrapOptions) -> Interval:
    """One column (1 + samples,) of `resampled_totals` as a percentage of another, with its interval."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(numerators == 0, 0.0, 100 * numerators / denominators)
    low, high = np.quantile(ratios[1:], [(1 - options.level) / 2, (1 + options.level) / 2], method="nearest")
    return Interval(float(ratios[0]), float(low), float(high))
