"""Perceptual linear prediction (Hermansky, 1990) from a mel filterbank, as HTK and Kaldi compute it.

Each filter's energy is weighted by the ear's sensitivity at its centre, and its cube root is taken as its loudness.
An all-pole model is fitted to that spectrum, and the features are the model's cepstra.
"""

import numpy as np

_COMPRESSION = 1 / 3  # loudness grows as this power of intensity


class PlpCepstra:
    """From the energies of filters with the centres `centres_hz` to the cepstra c1 to c`count`, before any lifter."""

    def __init__(self, centres_hz: np.ndarray, order: int, count: int) -> None:
        squares, filters = centres_hz**2, len(centres_hz)
        self._equal_loudness = (squares / (squares + 1.6e5)) ** 2 * (squares + 1.44e6) / (squares + 9.61e6)
        # The autocorrelation is the spectrum's inverse DFT. The outer filters also stand for 0 Hz and the top.
        cosines = np.cos(np.outer(np.arange(filters + 2), np.arange(order + 1)) * np.pi / (filters + 1))
        self._to_lags = 2 * cosines[1:-1]
        self._to_lags[[0, -1]] += cosines[[0, -1]]
        self._count = count

    def __call__(self, energies: np.ndarray) -> np.ndarray:
        """Positive energies (T, filters) -> (T, count) float64."""
        lags = (energies * self._equal_loudness) ** _COMPRESSION @ self._to_lags
        return cepstra_of(predictor(lags.T), self._count).T


def predictor(lags: np.ndarray) -> np.ndarray:
    """Autocorrelations (order + 1, T) -> the a (order, T) that best predict x[n] as the sum of a[k - 1] x[n - k].

    This is the Levinson-Durbin recursion, for all the frames at once.
    """
    found, error = np.zeros_like(lags[1:]), lags[0].copy()
    for known in range(len(found)):
        reflection = (lags[known + 1] - np.einsum("kt,kt->t", found[:known], lags[known:0:-1])) / error
        found[:known] -= reflection * found[:known][::-1]
        found[known] = reflection
        error *= np.maximum(1 - reflection**2, 1e-12)  # rounding must not bring it to 0
    return found


def cepstra_of(coefficients: np.ndarray, count: int) -> np.ndarray:
    """A `predictor` (order, T) -> the cepstra (count, T) of its all-pole model, from c1. There may be any number."""
    padded = np.pad(coefficients, ((0, max(count - len(coefficients), 0)), (0, 0)))
    cepstra = padded[:count].copy()
    for n in range(2, count + 1):
        cepstra[n - 1] += np.einsum("k,kt,kt->t", np.arange(1, n) / n, cepstra[: n - 1], padded[n - 2 :: -1])
    return cepstra
