"""The cepstra of CMU Sphinx, which an imported Sphinx model needs in place of ours.

They differ from `mfcc.py`'s in their filters, their cosine transform and their optional noise suppression. The deltas
are linear in the cepstra of a few frames, so an imported system makes them with a `Projection`.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any, Self

import numpy as np

from bayesctx.config import require
from bayesctx.features.front_end import Analysis, FrontEnd, samples_in
from bayesctx.features.spectra import dithered, fft_size, frame_batches, mel_edges, power_spectra, pre_emphasised
from bayesctx.formats.schema import check_json
from bayesctx.kernels import inlined, kernel

TRANSFORMS = ("legacy", "dct", "htk")
_ENERGY_FLOOR = 1e-4
# Sphinx's noise suppression, after Doblinger (1995) and Kim and Stern (2012). A model depends on every constant.
_POWER, _NOISE, _FLOOR, _PEAK = range(4)  # the rows of its memory
_POWER_MEMORY, _RISING_MEMORY, _FALLING_MEMORY, _PEAK_MEMORY = 0.7, 0.995, 0.5, 0.85
_MASKED_SHARE = 0.2  # of a recent peak, which stands in for a much weaker sound after it
_MOST_GAIN = 20.0
_GAIN_REACH = 4  # filters on each side, over which the gains are averaged


@dataclass(frozen=True)
class SphinxOptions:
    """What a model's ``feat.params`` says about its cepstra."""

    rate: int
    window_ms: float
    shift_ms: float
    fft_size: int  # 0 for the least that holds a window
    pre_emphasis: float
    remove_dc: bool
    dither: float
    filters: int
    low_hz: float
    high_hz: float
    round_filters: bool  # whether their corners lie on FFT bins
    unit_area: bool
    remove_noise: bool
    transform: str
    cepstra: int  # with c0
    lifter: int
    normalise: str
    normalise_variance: bool

    def __post_init__(self) -> None:
        require(1000 <= self.rate <= 192_000, "rate", "from 1,000 to 192,000")
        require(1 <= self.shift_ms <= self.window_ms <= 200, "window_ms", "from the frame shift to 200 ms")
        is_size = samples_in(self.window_ms, self.rate) <= self.fft_size <= 1 << 16
        require(self.fft_size == 0 or is_size, "fft_size", "from a window's length to 65,536")
        require(0 <= self.pre_emphasis <= 1, "pre_emphasis", "from 0 to 1")
        require(0 <= self.dither <= 32768, "dither", "from 0 to 32768")
        require(1 <= self.cepstra <= self.filters <= 256, "filters", "from the number of cepstra to 256")
        require(0 <= self.low_hz < self.high_hz <= self.rate / 2 + 1, "high_hz", "above low_hz, up to half the rate")
        require(self.transform in TRANSFORMS, "transform", "legacy, dct or htk")
        require(0 <= self.lifter <= 1000, "lifter", "from 0 to 1,000")
        require(self.normalise in ("speaker", "utterance", "none"), "normalise", "speaker, utterance or none")


class SphinxFrontEnd(FrontEnd):
    """Its statics are the cepstra from c0. Sphinx also pads a last, partial frame, which is left out here."""

    level_columns = (0,)

    def __init__(self, options: SphinxOptions) -> None:
        self.options, self.rate, self.static_dim = options, options.rate, options.cepstra
        self.normalise, self.normalise_variance = options.normalise, options.normalise_variance
        self._window = np.hamming(samples_in(options.window_ms, self.rate)).astype(np.float32)
        self._size = options.fft_size or fft_size(len(self._window))
        self._filters, self._cosines = _filters(options, self._size), _cosines(options)

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any], system: Path | None) -> Self:
        check_json(settings, SphinxOptions.__annotations__)
        return cls(SphinxOptions(**{field.name: settings[field.name] for field in fields(SphinxOptions)}))

    @property
    def settings(self) -> dict[str, Any]:
        return {"kind": "sphinx", "dim": self.static_dim, **asdict(self.options)}

    def analyse(self, blocks: Iterable[np.ndarray], seed: int) -> Analysis:
        statics, energy, memory = [], [], np.full((4, self.options.filters), -1.0)
        for spectra in self._spectra(blocks, seed):
            energy.append(np.log(spectra.sum(axis=1) / self._size + _ENERGY_FLOOR))
            energies = (spectra @ self._filters).astype(np.float64)
            if self.options.remove_noise:
                _suppress_noise(energies, memory)
            statics.append(np.log(energies + _ENERGY_FLOOR) @ self._cosines)
        return Analysis(np.concatenate(statics, dtype=np.float32), np.concatenate(energy, dtype=np.float32))

    def features(self, statics: np.ndarray) -> np.ndarray:
        return np.asarray(statics, np.float32)

    def _spectra(self, blocks: Iterable[np.ndarray], seed: int) -> Iterator[np.ndarray]:
        options = self.options
        signal = pre_emphasised(dithered(blocks, options.dither, seed), options.pre_emphasis)
        for frames in frame_batches(signal, len(self._window), samples_in(options.shift_ms, self.rate)):
            centred = frames - frames.mean(axis=1, keepdims=True) if options.remove_dc else frames
            yield power_spectra(centred, self._window, self._size)


def _filters(options: SphinxOptions, size: int) -> np.ndarray:
    """(size // 2 + 1, filters): triangles that are straight in Hz, with their corners evenly spaced in mels."""
    edges, step = mel_edges(options.filters, options.low_hz, options.high_hz), options.rate / size
    if options.round_filters:
        edges = np.floor(edges / step + 0.5) * step
    require(bool(np.all(np.diff(edges) > 0)), "filters", "few enough for their corners to lie on different FFT bins")
    hz, left, middle, right = step * np.arange(size // 2 + 1)[:, None], edges[:-2], edges[1:-1], edges[2:]
    filters = np.maximum(np.minimum((hz - left) / (middle - left), (right - hz) / (right - middle)), 0)
    filters[-1] = 0  # Sphinx never uses the last bin.
    return (filters * (2 / (right - left) if options.unit_area else 1)).astype(np.float32)


def _cosines(options: SphinxOptions) -> np.ndarray:
    """(filters, cepstra): the cosine transform, with the lifter."""
    count, numbers = options.filters, np.arange(options.cepstra)
    cosines = np.cos(np.pi / count * np.outer(np.arange(count) + 0.5, numbers))
    if options.transform == "legacy":
        cosines[0] /= 2
        cosines /= count
    else:
        cosines *= np.sqrt(2 / count)
        cosines[:, 0] /= np.sqrt(2) if options.transform == "dct" else 1
    return cosines * (1 + options.lifter // 2 * np.sin(np.pi * numbers / options.lifter) if options.lifter else 1)


@inlined
def _lower_envelope(envelope: float, value: float) -> float:
    """Follow the value quickly down, and slowly up."""
    memory = _RISING_MEMORY if value >= envelope else _FALLING_MEMORY
    return memory * envelope + (1 - memory) * value


@kernel
def _suppress_noise(energies: np.ndarray, memory: np.ndarray) -> None:
    """Scale filters' energies (T, F) in place. `memory` (4, F) carries on to the next frames, and starts negative."""
    count = energies.shape[1]
    gains = np.empty(count)
    for frame in range(len(energies)):
        for band in range(count):
            energy = energies[frame, band]
            if memory[_POWER, band] < 0:
                memory[_POWER, band], memory[_PEAK, band] = energy, 0.0
                memory[_NOISE, band] = memory[_FLOOR, band] = energy / _MOST_GAIN
            power = memory[_POWER, band] = _POWER_MEMORY * memory[_POWER, band] + (1 - _POWER_MEMORY) * energy
            noise = memory[_NOISE, band] = _lower_envelope(memory[_NOISE, band], power)
            signal = max(power - noise, 1.0)
            floor = memory[_FLOOR, band] = _lower_envelope(memory[_FLOOR, band], signal)
            peak = _PEAK_MEMORY * memory[_PEAK, band]
            memory[_PEAK, band] = max(peak, signal)
            wanted = max(_MASKED_SHARE * peak if signal < _PEAK_MEMORY * peak else signal, floor)
            gains[band] = max(wanted / power, 1 / _MOST_GAIN) if wanted < _MOST_GAIN * power else _MOST_GAIN
        for band in range(count):
            low, high, total = max(band - _GAIN_REACH, 0), min(band + _GAIN_REACH + 1, count), 0.0
            for other in range(low, high):
                total += gains[other]
            energies[frame, band] *= total / (high - low)
