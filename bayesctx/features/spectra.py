"""The steps that spectral front ends share: dither, pre-emphasis, framing, power spectra and mel filters.

Samples arrive in blocks, so that a long recording is never held whole. No result depends on where they were cut.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import as_strided

# Few enough frames for a batch's spectra to stay in the cache.
_BATCH_FRAMES = 128


def dithered(blocks: Iterable[np.ndarray], deviation: float, seed: int) -> Iterator[np.ndarray]:
    """The blocks in float32, with white noise of this standard deviation added."""
    random = np.random.default_rng(seed)
    for block in blocks:
        # Uniform noise costs a quarter of Gaussian noise, and its spectrum is as flat.
        signal = random.random(len(block), np.float32)
        signal -= 0.5
        signal *= deviation * 12**0.5
        signal += block
        yield signal


def pre_emphasised(blocks: Iterable[np.ndarray], coefficient: float) -> Iterator[np.ndarray]:
    """x[n] - coefficient x[n - 1] across the blocks, with 0 before the first sample."""
    previous = np.float32(0)
    for block in filter(len, blocks):
        emphasised = np.empty_like(block)
        np.multiply(block[:-1], -coefficient, out=emphasised[1:])
        emphasised[0] = -coefficient * previous
        emphasised += block
        previous = block[-1]
        yield emphasised


def frame_batches(blocks: Iterable[np.ndarray], length: int, shift: int) -> Iterator[np.ndarray]:
    """Every whole window of `length` samples, as read-only float32 views (n, length). The last batch may be empty.

    Batches start at fixed frames, so that not even rounding depends on how the audio was cut into blocks.
    """

    def frames_of(signal: np.ndarray) -> np.ndarray:
        count = max((len(signal) - length) // shift + 1, 0)
        return as_strided(signal, (count, length), (signal.itemsize * shift, signal.itemsize), writeable=False)

    pending, batch = np.empty(0, np.float32), (_BATCH_FRAMES - 1) * shift + length
    for block in blocks:
        pending = np.concatenate([pending, block], dtype=np.float32)
        while len(pending) >= max(batch, _BATCH_FRAMES * shift):
            yield frames_of(pending[:batch])
            pending = pending[_BATCH_FRAMES * shift :]
    yield frames_of(pending)


def fft_size(length: int) -> int:
    """The least power of two that holds a window of `length` samples."""
    return 1 << (length - 1).bit_length()


def power_spectra(frames: np.ndarray, window: np.ndarray, size: int) -> np.ndarray:
    """Frames (n, length) -> (n, size // 2 + 1) float32: the squared magnitude of the DFT of each, under `window`."""
    padded = np.zeros((len(frames), size), np.float32)
    np.multiply(frames, window, out=padded[:, : len(window)])
    parts = scipy.fft.rfft(padded).view(np.float32)
    parts *= parts
    return parts[:, ::2] + parts[:, 1::2]


def mel_edges(count: int, low_hz: float, high_hz: float) -> np.ndarray:
    """(count + 2,) Hz, evenly spaced in mels. Filter i rises from edge i to edge i + 1, and falls to edge i + 2."""
    return 700 * np.expm1(np.linspace(_mels(low_hz), _mels(high_hz), count + 2) / 1127)


def mel_filters(count: int, size: int, rate: int, low_hz: float, high_hz: float) -> np.ndarray:
    """(count, size // 2 + 1): triangles of height 1 on the mel scale, as in HTK and Kaldi."""
    edges, bins = _mels(mel_edges(count, low_hz, high_hz)), _mels(np.fft.rfftfreq(size, 1 / rate))
    return np.maximum(1 - np.abs(bins - edges[1:-1, None]) / (edges[1] - edges[0]), 0)


def _mels(hz: float | np.ndarray) -> np.ndarray:
    return 1127 * np.log1p(np.asarray(hz) / 700)
