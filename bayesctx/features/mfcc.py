"""Mel-frequency cepstra, and the paper's 25 features: 12 cepstra, their deltas and delta log power."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any, Self

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import as_strided
from python_speech_features import get_filterbanks, lifter

from bayesctx.config import require
from bayesctx.features.front_end import Analysis, FrontEnd, samples_in
from bayesctx.formats.schema import check_json

# Few enough frames for a batch's spectra to stay in the cache.
_BATCH_FRAMES = 128


@dataclass(frozen=True)
class MfccOptions:
    """The [mfcc] table."""

    window_ms: float
    shift_ms: float
    pre_emphasis: float
    filters: int
    low_hz: float
    high_hz: float
    cepstra: int
    kept_cepstra: int
    lifter: int
    delta_window: int
    dither: float
    energy_floor: float
    normalise: str

    def __post_init__(self) -> None:
        require(1 <= self.shift_ms <= self.window_ms, "shift_ms", "from 1 to window_ms")
        require(self.window_ms <= 1000, "window_ms", "at most 1000")
        require(0 <= self.pre_emphasis <= 1, "pre_emphasis", "from 0 to 1")
        require(0 <= self.low_hz < self.high_hz, "low_hz", "from 0 to below high_hz")
        require(1 <= self.cepstra <= self.kept_cepstra, "cepstra", "from 1 to kept_cepstra")
        require(self.kept_cepstra < self.filters <= 512, "filters", "above kept_cepstra, and at most 512")
        require(self.lifter >= 0, "lifter", "0 or more")
        require(1 <= self.delta_window <= 50, "delta_window", "from 1 to 50")
        require(0 <= self.dither <= 32768, "dither", "from 0 to 32768")
        require(1e-30 <= self.energy_floor <= 1e30, "energy_floor", "from 1e-30 to 1e30")
        require(self.normalise in ("speaker", "utterance", "none"), "normalise", "speaker, utterance or none")

    @property
    def dim(self) -> int:
        return 2 * self.cepstra + 1

    def settings(self, rate: int) -> dict[str, Any]:
        """What identifies such features, as `FeatureSet.settings` has it."""
        return {"kind": "mfcc", "dim": self.dim, "rate": rate, **asdict(self)}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> "MfccOptions":
        """The inverse of `settings`."""
        return cls(**{field.name: settings[field.name] for field in fields(cls)})


class MfccFrontEnd(FrontEnd):
    """Its statics are the cepstra from c1, then log power."""

    def __init__(self, options: MfccOptions, rate: int) -> None:
        _analyser(rate, options)  # refuses a filterbank that does not suit the sample rate
        self.options, self.rate, self.normalise = options, rate, options.normalise
        self.static_dim, self.level_columns = options.kept_cepstra + 1, (options.kept_cepstra,)

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any], system: Path | None) -> Self:
        check_json(settings, {"rate": int, **MfccOptions.__annotations__})
        return cls(MfccOptions.from_settings(settings), settings["rate"])

    @property
    def settings(self) -> dict[str, Any]:
        return self.options.settings(self.rate)

    def analyse(self, blocks: Iterable[np.ndarray], seed: int) -> Analysis:
        statics = stream_statics(blocks, self.rate, self.options, seed)
        return Analysis(statics, statics[:, -1].copy())

    def features(self, statics: np.ndarray) -> np.ndarray:
        return paper_features(statics, self.options)

    @functools.cached_property
    def silent_energy(self) -> float:
        return float(self.analyse([np.zeros(self.rate, np.float32)], 0).energy.max())

    def spliced_columns(self, most: int) -> tuple[int, ...]:
        return (*range(min(most, self.options.kept_cepstra)), *self.level_columns)


def compute_statics(samples: np.ndarray, rate: int, options: MfccOptions, seed: int) -> np.ndarray:
    """(T, kept_cepstra + 1) float32: c1..cn, then log power, for each whole window of (N,) 16-bit-scale samples."""
    return stream_statics([samples], rate, options, seed)


def stream_statics(blocks: Iterable[np.ndarray], rate: int, options: MfccOptions, seed: int) -> np.ndarray:
    """`compute_statics` of consecutive blocks of samples, holding only one at a time."""
    analyser = _analyser(rate, options)
    random = np.random.default_rng(seed)
    batch = (_BATCH_FRAMES - 1) * analyser.shift + len(analyser.window)
    pending, previous = np.empty(0, np.float32), np.float32(0)
    parts = []
    for block in blocks:
        if not len(block):
            continue
        # Uniform noise costs a quarter of Gaussian noise, and its spectrum is as flat.
        signal = random.random(len(block), np.float32)
        signal -= 0.5
        signal *= options.dither * 12**0.5
        signal += block
        emphasised = signal * -options.pre_emphasis
        emphasised[:-1] += signal[1:]
        first = signal[:1] - options.pre_emphasis * previous
        pending, previous = np.concatenate([pending, first, emphasised[:-1]]), signal[-1]
        # Batches start at fixed frames, so rounding does not depend on how the audio was cut into blocks.
        while len(pending) >= batch:
            parts.append(analyser.statics(pending[:batch]))
            pending = pending[_BATCH_FRAMES * analyser.shift :]
    return np.concatenate([*parts, analyser.statics(pending)])


def deltas(values: np.ndarray, window: int) -> np.ndarray:
    """The regression slope of (T, D) values over `window` frames each way, repeating the first and last frames."""
    count = len(values)
    padded = np.concatenate([values[:1]] * window + [values] + [values[-1:]] * window)
    slope = np.zeros_like(values)
    for step in range(1, window + 1):
        slope += step * (padded[window + step :][:count] - padded[window - step :][:count])
    return slope / (2 * sum(step * step for step in range(1, window + 1)))


def paper_features(statics: np.ndarray, options: MfccOptions) -> np.ndarray:
    """(T, 25) by default: c1..c12, their deltas, and delta log power."""
    slopes = deltas(statics, options.delta_window)
    return np.hstack([statics[:, : options.cepstra], slopes[:, : options.cepstra], slopes[:, -1:]])


class _Analyser:
    def __init__(self, rate: int, options: MfccOptions) -> None:
        length, self.shift = (samples_in(ms, rate) for ms in (options.window_ms, options.shift_ms))
        self.window = np.hamming(length).astype(np.float32)
        self.size, self.floor = 1 << (length - 1).bit_length(), options.energy_floor
        high = min(options.high_hz, rate / 2)
        require(options.low_hz < high, "low_hz", f"below half the sample rate, {rate} Hz")
        bank = get_filterbanks(options.filters, self.size, rate, options.low_hz, high)
        require(bool(bank.any(axis=1).all()), "filters", f"small enough for each to cover an FFT bin at {rate} Hz")
        # One more filter, which passes everything, gives the frame's power.
        self.bank = np.ascontiguousarray(np.vstack([bank, np.ones(bank.shape[1])]).T / self.size, np.float32)
        cosines = scipy.fft.dct(np.eye(options.filters), norm="ortho")[:, : options.kept_cepstra + 1]
        self.to_statics = np.zeros((options.filters + 1, options.kept_cepstra + 1), np.float32)
        self.to_statics[:-1, :-1] = lifter(cosines, options.lifter)[:, 1:]
        self.to_statics[-1, -1] = 1

    def statics(self, signal: np.ndarray) -> np.ndarray:
        length = len(self.window)
        count = max((len(signal) - length) // self.shift + 1, 0)
        frames = np.zeros((count, self.size), np.float32)
        np.multiply(as_strided(signal, (count, length), (4 * self.shift, 4)), self.window, out=frames[:, :length])
        parts = scipy.fft.rfft(frames).view(np.float32)
        parts *= parts
        energies = (parts[:, ::2] + parts[:, 1::2]) @ self.bank
        return np.log(np.maximum(energies, self.floor, out=energies), out=energies) @ self.to_statics


_analyser = functools.lru_cache(maxsize=8)(_Analyser)
