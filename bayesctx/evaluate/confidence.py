"""Word confidences: measuring them, and calibrating them on held-out data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from bayesctx.evaluate.wer import align_words

_MARGIN = 1e-7  # keeps the logarithm of a confidence of 0 or 1 finite
_LOGIT_MARGIN = 1e-4  # a pruned lattice gives many words exactly 1; they must not dominate a fit


def correct_words(reference: Sequence[str], hypothesis: Sequence[str]) -> np.ndarray:
    """(len(hypothesis),) whether each hypothesised word is right."""
    return np.array([pair.kind == "C" for pair in align_words(reference, hypothesis) if pair.kind != "D"], bool)


def normalised_cross_entropy(confidences: ArrayLike, correct: ArrayLike) -> float:
    """NIST's NCE: 1 is perfect, and 0 is no better than giving each word the share of correct words.

    It is undefined (NaN) unless there are both right and wrong words.
    """
    confidences, correct = _checked(confidences, correct)
    if correct.all() or not correct.any():
        return float("nan")
    return 1 - _cross_entropy(confidences, correct) / _cross_entropy(np.full(len(correct), correct.mean()), correct)


@dataclass(frozen=True)
class Calibration:
    """The map ``sigmoid(slope * logit(confidence) + intercept)``; the default leaves confidences almost unchanged."""

    slope: float = 1.0
    intercept: float = 0.0

    def __call__(self, confidences: ArrayLike) -> np.ndarray:
        return expit(self.slope * _logits(confidences) + self.intercept)

    @classmethod
    def fit(cls, confidences: ArrayLike, correct: ArrayLike) -> Calibration:
        """The map of least cross-entropy among those that never reverse two words' order."""
        from scipy.optimize import minimize  # slow to import, and transcribing only applies a map

        confidences, correct = _checked(confidences, correct)
        if not len(correct):
            return cls()
        # Platt's softened targets keep the fit finite when right and wrong words separate perfectly.
        targets = np.where(correct, 1 - 1 / (correct.sum() + 2), 1 / ((~correct).sum() + 2))
        inputs = np.column_stack([_logits(confidences), np.ones(len(correct))])

        def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
            scores = inputs @ weights
            gradient = (expit(scores) - targets) @ inputs / len(targets)
            return np.mean(np.logaddexp(0, scores) - targets * scores), gradient

        slope, intercept = minimize(loss, [0.0, 0.0], jac=True, bounds=[(0, None), (None, None)], tol=1e-12).x
        return cls(float(slope), float(intercept))


def _checked(confidences: ArrayLike, correct: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    confidences, correct = np.asarray(confidences, float), np.asarray(correct, bool)
    if confidences.ndim != 1 or confidences.shape != correct.shape or not (abs(confidences - 0.5) <= 0.501).all():
        raise ValueError("give one confidence, from 0 to 1, for each word")
    return confidences, correct


def _logits(confidences: ArrayLike) -> np.ndarray:
    return logit(np.clip(np.asarray(confidences, float), _LOGIT_MARGIN, 1 - _LOGIT_MARGIN))


def _cross_entropy(confidences: np.ndarray, correct: np.ndarray) -> float:
    return float(-np.log(np.clip(np.where(correct, confidences, 1 - confidences), _MARGIN, 1)).mean())
