"""Kaldi's MFCCs, for models that Kaldi or the Montreal Forced Aligner trained.

This follows ``compute-mfcc-feats``, ``apply-cmvn`` and ``add-deltas``. Unlike our own MFCCs, each window has its mean
removed and is pre-emphasised by itself, and c0 or the log energy is one of the cepstra. Only the dither differs from
Kaldi's: it is seeded, and is added once to each sample rather than to each window.
"""

import functools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any, Self

import numpy as np
import scipy.fft

from bayesctx.config import require
from bayesctx.features.deltas import derivatives
from bayesctx.features.front_end import Analysis, FrontEnd, samples_in
from bayesctx.features.spectra import dithered, fft_size, frame_batches, mel_filters, power_spectra
from bayesctx.formats.schema import check_json

KIND = "kaldi"
_FLOOR = np.finfo(np.float32).eps  # of every energy, before its logarithm
_WINDOWS = ("povey", "hamming", "hanning", "sine", "blackman", "rectangular")
_LONGEST_WINDOW = 1 << 15  # samples


@dataclass(frozen=True)
class KaldiOptions:
    """The options of Kaldi's three programs, with its defaults. The window and the shift are whole samples."""

    rate: int = 16000
    window_ms: float = 25.0
    shift_ms: float = 10.0
    snip_edges: bool = True  # otherwise frame t is centred on the t-th shift, and the ends are reflected
    dither: float = 1.0
    remove_dc_offset: bool = True
    pre_emphasis: float = 0.97
    window: str = "povey"
    blackman_coefficient: float = 0.42
    round_to_power_of_two: bool = True
    filters: int = 23
    low_hz: float = 20.0
    high_hz: float = 0.0  # 0 or less is counted from half the sample rate
    cepstra: int = 13  # with c0
    lifter: float = 22.0
    use_energy: bool = True  # in place of c0
    raw_energy: bool = True  # taken before pre-emphasis and the window
    energy_floor: float = 0.0
    htk_order: bool = False  # c0 or the energy comes last
    normalise: str = "speaker"
    normalise_variance: bool = False
    delta_order: int = 2
    delta_window: int = 2

    def __post_init__(self) -> None:
        require(1000 <= self.rate <= 384_000, "sample-frequency", "from 1,000 to 384,000")
        require(1 <= self.shift_ms <= self.window_ms, "frame-shift", "from 1 to frame-length")
        require(2 <= self.window_ms * self.rate / 1000 <= _LONGEST_WINDOW, "frame-length", "from 2 to 32,768 samples")
        require(0 <= self.dither <= 32768, "dither", "from 0 to 32768")
        require(0 <= self.pre_emphasis <= 1, "preemphasis-coefficient", "from 0 to 1")
        require(self.window in _WINDOWS, "window-type", f"one of {', '.join(_WINDOWS)}")
        require(0 <= self.blackman_coefficient <= 1, "blackman-coeff", "from 0 to 1")
        require(3 <= self.filters <= 512, "num-mel-bins", "from 3 to 512")
        require(0 <= self.low_hz < self.top_hz <= self.rate / 2, "high-freq", "from low-freq to half the sample rate")
        require(1 <= self.cepstra <= self.filters, "num-ceps", "from 1 to num-mel-bins")
        require(self.lifter == 0 or 1 <= self.lifter <= 1000, "cepstral-lifter", "0, or from 1 to 1,000")
        require(0 <= self.energy_floor <= 1e30, "energy-floor", "from 0 to 1e30")
        require(self.normalise in ("speaker", "utterance", "none"), "normalise", "speaker, utterance or none")
        require(self.normalise != "none" or not self.normalise_variance, "norm-vars", "false without norm-means")
        require(0 <= self.delta_order <= 4, "delta-order", "from 0 to 4")
        require(1 <= self.delta_window <= 10, "delta-window", "from 1 to 10")

    @property
    def top_hz(self) -> float:
        """Where the highest filter ends."""
        return self.high_hz if self.high_hz > 0 else self.rate / 2 + self.high_hz


class KaldiFrontEnd(FrontEnd):
    """Its statics are Kaldi's MFCCs, and its features are those with their deltas."""

    def __init__(self, options: KaldiOptions) -> None:
        self.options, self.rate, self.static_dim = options, options.rate, options.cepstra
        self.normalise, self.normalise_variance = options.normalise, options.normalise_variance
        self.level_columns = (options.cepstra - 1 if options.htk_order else 0,)
        self._length, self._shift = samples_in(options.window_ms, self.rate), samples_in(options.shift_ms, self.rate)
        self._size = fft_size(self._length) if options.round_to_power_of_two else self._length
        self._window = _window(options, self._length).astype(np.float32)
        bank = mel_filters(options.filters, self._size, self.rate, options.low_hz, options.top_hz)
        require(bool(bank.any(axis=1).all()), "num-mel-bins", "small enough for each filter to cover an FFT bin")
        self._bank = np.ascontiguousarray(bank.T, np.float32)
        to_cepstra = scipy.fft.dct(np.eye(options.filters), norm="ortho")[:, : options.cepstra]
        if options.lifter:
            to_cepstra *= 1 + options.lifter / 2 * np.sin(np.pi * np.arange(options.cepstra) / options.lifter)
        if options.htk_order:
            to_cepstra[:, 0] *= np.sqrt(2)
            to_cepstra = np.roll(to_cepstra, -1, axis=1)
        self._to_cepstra = to_cepstra.astype(np.float32)

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any], system: Path | None) -> Self:
        check_json(settings, KaldiOptions.__annotations__)
        return cls(KaldiOptions(**{field.name: settings[field.name] for field in fields(KaldiOptions)}))

    @property
    def settings(self) -> dict[str, Any]:
        return {"kind": KIND, "dim": self.static_dim * (self.options.delta_order + 1), **asdict(self.options)}

    def analyse(self, blocks: Iterable[np.ndarray], seed: int) -> Analysis:
        blocks = dithered(blocks, self.options.dither, seed)
        if not self.options.snip_edges:
            blocks = _reflected(blocks, self._length, self._shift)
        statics, energies = zip(*map(self._analyse, frame_batches(blocks, self._length, self._shift)), strict=True)
        return Analysis(np.concatenate(statics), np.concatenate(energies))

    def features(self, statics: np.ndarray) -> np.ndarray:
        return np.hstack(derivatives(statics, self.options.delta_order, self.options.delta_window), dtype=np.float32)

    @functools.cached_property
    def silent_energy(self) -> float:
        """Kaldi's window may be longer than the usual second of silence."""
        return float(self.analyse([np.zeros(self.rate + self._length, np.float32)], 0).energy.max())

    def _analyse(self, frames: np.ndarray) -> Analysis:
        options = self.options
        if options.remove_dc_offset:
            frames = frames - frames.mean(axis=1, keepdims=True)
        emphasised = frames - np.float32(options.pre_emphasis) * np.hstack([frames[:, :1], frames[:, :-1]])
        mel_energies = power_spectra(emphasised, self._window, self._size) @ self._bank
        statics = np.log(np.maximum(mel_energies, _FLOOR)) @ self._to_cepstra
        energy = _log_energy(emphasised * self._window)
        if options.use_energy:
            chosen = _log_energy(frames) if options.raw_energy else energy
            statics[:, self.level_columns[0]] = np.maximum(chosen, np.log(max(options.energy_floor, float(_FLOOR))))
        return Analysis(statics, energy)


def _log_energy(frames: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(np.einsum("tn,tn->t", frames, frames), _FLOOR))


def _window(options: KaldiOptions, length: int) -> np.ndarray:
    angles, coefficient = np.linspace(0, 2 * np.pi, length), options.blackman_coefficient
    shapes = {
        "povey": np.hanning(length) ** 0.85,
        "hamming": np.hamming(length),
        "hanning": np.hanning(length),
        "sine": np.sin(angles / 2),
        "blackman": coefficient - 0.5 * np.cos(angles) + (0.5 - coefficient) * np.cos(2 * angles),
        "rectangular": np.ones(length),
    }
    return shapes[options.window]


def _reflected(blocks: Iterable[np.ndarray], length: int, shift: int) -> Iterator[np.ndarray]:
    """The samples, mirrored at both ends so that there is one window for each shift, centred on it."""
    before, held, count = length // 2 - shift // 2, np.empty(0, np.float32), 0
    for block in blocks:
        held, count = np.concatenate([held, block]), count + len(block)
        if len(held) > length:  # The last window's worth is held back, to be mirrored if no more follows.
            if len(held) == count:
                yield held[:before][::-1]
            yield held[:-length]
            held = held[-length:]
    if frames := (count + shift // 2) // shift:
        after = (frames - 1) * shift + length - before - count
        padded = np.pad(held, (before if len(held) == count else 0, max(after, 0)), "symmetric")
        yield padded[: len(padded) + min(after, 0)]
