"""A spectrogram as a PNG file's bytes, made with numpy alone because `align` draws some on every run."""

import struct
import zlib

import numpy as np

TOP_HZ, ROWS = 8000, 128
_STEP_SECONDS, _WINDOW_SECONDS = 0.004, 0.008  # a short window shows formants and bursts, as Praat's does
_RANGE_DB, _GREYS = 55, 16


def spectrogram(samples: np.ndarray, rate: int) -> np.ndarray:
    """(`ROWS`, columns) of greys from 0 (loudest) to 15. The last row is at 0 Hz, and the first at `top_frequency`."""
    width, columns = round(_WINDOW_SECONDS * rate), max(1, round(len(samples) / rate / _STEP_SECONDS))
    emphasised = np.pad(samples[1:] - 0.97 * samples[:-1], (width // 2, width))
    starts = ((np.arange(columns) + 0.5) * len(samples) / columns).astype(int)
    frames = emphasised[starts[:, None] + np.arange(width)] * np.hanning(width)
    size = round(ROWS * rate / top_frequency(rate))
    decibels = 10 * np.log10(np.abs(np.fft.rfft(frames, size)[:, :ROWS]) ** 2 + 1e-10)
    loud = max(np.quantile(decibels, 0.999), 0.0)  # a click must not pale the rest, nor silence turn black
    return np.clip((loud - decibels.T[::-1]) * _GREYS / _RANGE_DB, 0, _GREYS - 1).astype(np.uint8)


def top_frequency(rate: int) -> float:
    """The highest frequency drawn, in Hz."""
    return min(TOP_HZ, rate / 2)


def grey_png(greys: np.ndarray) -> bytes:
    """(rows, columns) from 0 (black) to 15 (white), at four bits a pixel."""

    def chunk(content: bytes) -> bytes:
        return struct.pack(">I", len(content) - 4) + content + struct.pack(">I", zlib.crc32(content))

    rows, columns = greys.shape
    even = np.pad(greys, ((0, 0), (2, columns % 2)))  # each row opens with a zero byte, which means "no filter"
    pixels = zlib.compress((even[:, ::2] << 4 | even[:, 1::2]).tobytes(), 3)
    header = struct.pack(">IIBBBBB", columns, rows, 4, 0, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR" + header) + chunk(b"IDAT" + pixels) + chunk(b"IEND")
