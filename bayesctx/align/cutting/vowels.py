"""Which phones are vowels, and which frames, in any language and with no model."""

from collections.abc import Iterable

import numpy as np
from scipy.ndimage import uniform_filter1d

_SYLLABLE_FRAMES = 13  # a quarter of a second


def likely_vowels(words: Iterable[np.ndarray], phone_count: int) -> np.ndarray:
    """(phone_count,) whether each phone seems a vowel, from the phones of running words.

    Vowels and consonants tend to alternate. The split under which neighbours differ most is given by the eigenvector
    of the least eigenvalue of the normalised counts of neighbours (Goldsmith and Xanthos, 2009). Of its two sides, the
    vowels are the one that more words have.
    """
    words = [word for word in words if len(word)]
    phones, counts = np.concatenate([np.zeros(0, np.int64), *words]), np.zeros((phone_count, phone_count))
    np.add.at(counts, (phones[:-1], phones[1:]), 1)
    counts += counts.T
    weights = 1 / np.sqrt(counts.sum(axis=1) + 1)
    is_positive = np.linalg.eigh(counts * np.outer(weights, weights))[1][:, 0] > 0
    having, lacking = (sum(bool(side[word].any()) for word in words) for side in (is_positive, ~is_positive))
    return is_positive if having >= lacking else ~is_positive


def sonority(frames: np.ndarray, loudness: np.ndarray) -> np.ndarray:
    """(T,) higher for a frame that is loud, louder than its neighbours, and strong at low frequencies (c1)."""
    peak = loudness - uniform_filter1d(loudness, _SYLLABLE_FRAMES)
    return loudness + peak + 0.1 * frames[:, 0]
