"""Our own spectral front ends: mel-frequency cepstra, log filterbanks and PLP.

All three start from the energies in a bank of mel filters, and their statics end with the frame's log power. The
default is the paper's 25 features: 12 MFCCs, their deltas and delta log power.

Pre-emphasis runs on from frame to frame, where Kaldi's starts afresh in each. Power is measured after the window,
where Kaldi measures it before.
"""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import MISSING, asdict, dataclass, fields
from pathlib import Path
from typing import Any, Self

import numpy as np
import scipy.fft
from python_speech_features import get_filterbanks, lifter

from bayesctx.config import require
from bayesctx.features.deltas import deltas as deltas  # the first release had it here
from bayesctx.features.deltas import derivatives
from bayesctx.features.front_end import FBANK, MFCC, PLP, Analysis, FrontEnd, samples_in
from bayesctx.features.plp import PlpCepstra
from bayesctx.features.spectra import (
    dithered,
    fft_size,
    frame_batches,
    mel_edges,
    mel_filters,
    power_spectra,
    pre_emphasised,
)
from bayesctx.formats.schema import check_json

_MOST_DELTA_REACH = 50  # frames; a stretch of a long recording is transformed with a margin that covers this
# The settings that a kind ignores. They are not stored, so they cannot make equal features look different.
_UNUSED = {MFCC: ("lpc_order",), PLP: (), FBANK: ("lpc_order", "cepstra", "kept_cepstra", "lifter")}


@dataclass(frozen=True)
class MfccOptions:
    """The [mfcc] table. A field's default is what stored settings mean when they lack it, so it must never change."""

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
    kind: str = MFCC
    deltas: int = 1
    log_power: str = "deltas"
    normalise_variance: bool = False
    lpc_order: int = 12

    def __post_init__(self) -> None:
        require(self.kind in _UNUSED, "kind", "mfcc, fbank or plp")
        require(1 <= self.shift_ms <= self.window_ms, "shift_ms", "from 1 to window_ms")
        require(self.window_ms <= 1000, "window_ms", "at most 1000")
        require(0 <= self.pre_emphasis <= 1, "pre_emphasis", "from 0 to 1")
        require(0 <= self.low_hz < self.high_hz, "low_hz", "from 0 to below high_hz")
        require(1 <= self.filters <= 512, "filters", "from 1 to 512")
        if self.kind != FBANK:
            require(1 <= self.cepstra <= self.kept_cepstra, "cepstra", "from 1 to kept_cepstra")
            require(self.kept_cepstra < self.filters, "filters", "above kept_cepstra")
            require(self.lifter >= 0, "lifter", "0 or more")
        require(self.kind != PLP or 1 <= self.lpc_order < self.filters, "lpc_order", "from 1 to below filters")
        require(0 <= self.deltas <= 3, "deltas", "from 0 to 3")
        widest = _MOST_DELTA_REACH // max(self.deltas, 1)
        require(1 <= self.delta_window <= widest, "delta_window", f"from 1 to {widest}")
        require(self.log_power in ("all", "deltas", "none"), "log_power", "all, deltas or none")
        require(0 <= self.dither <= 32768, "dither", "from 0 to 32768")
        require(1e-30 <= self.energy_floor <= 1e30, "energy_floor", "from 1e-30 to 1e30")
        require(self.normalise in ("speaker", "utterance", "none"), "normalise", "speaker, utterance or none")
        rule = "false while normalise is none"
        require(self.normalise != "none" or not self.normalise_variance, "normalise_variance", rule)

    @property
    def spectral_dim(self) -> int:
        """How many cepstra or filters the features start with."""
        return self.filters if self.kind == FBANK else self.cepstra

    @property
    def static_dim(self) -> int:
        return (self.filters if self.kind == FBANK else self.kept_cepstra) + 1

    @property
    def dim(self) -> int:
        return sum(self.dims_by_order)

    @property
    def dims_by_order(self) -> list[int]:
        """How many of the features are statics, then deltas, and so on."""
        return [self.spectral_dim + self.has_power(order) for order in range(self.deltas + 1)]

    def has_power(self, order: int) -> bool:
        """Whether the features hold this derivative of log power; order 0 is log power itself."""
        return self.log_power == "all" or (self.log_power == "deltas" and order > 0)

    def stated(self) -> dict[str, Any]:
        """The settings that matter, less those at their field's default: the paper's are as the first release's."""
        unsaid = {field.name for field in fields(self) if getattr(self, field.name) == field.default}
        return {key: value for key, value in asdict(self).items() if key not in {*unsaid, *_UNUSED[self.kind]}}

    def settings(self, rate: int) -> dict[str, Any]:
        """What identifies such features, as `FeatureSet.settings` has it."""
        return {"kind": self.kind, "dim": self.dim, "rate": rate, **self.stated()}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> MfccOptions:
        """The inverse of `settings`, which may come from a damaged file."""
        unsaid = {field.name: field.default for field in fields(cls) if field.default is not MISSING}
        whole: dict[str, Any] = dict.fromkeys(_UNUSED[settings["kind"]], 0) | unsaid | dict(settings)
        check_json(whole, cls.__annotations__)
        return cls(**{field.name: whole[field.name] for field in fields(cls)})


class MfccFrontEnd(FrontEnd):
    """Its statics are the cepstra from c1, or the filters' log energies; then comes log power."""

    def __init__(self, options: MfccOptions, rate: int) -> None:
        _analyser(rate, options)  # refuses a filterbank that does not suit the sample rate
        self.options, self.rate, self.static_dim = options, rate, options.static_dim
        self.normalise, self.normalise_variance = options.normalise, options.normalise_variance
        self.level_columns = tuple(range(0 if options.kind == FBANK else self.static_dim - 1, self.static_dim))

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any], system: Path | None) -> Self:
        check_json(settings, {"rate": int})
        return cls(MfccOptions.from_settings(settings), settings["rate"])

    @property
    def settings(self) -> dict[str, Any]:
        return self.options.settings(self.rate)

    def analyse(self, blocks: Iterable[np.ndarray], seed: int) -> Analysis:
        statics = stream_statics(blocks, self.rate, self.options, seed)
        return Analysis(statics, statics[:, -1].copy())

    def features(self, statics: np.ndarray) -> np.ndarray:
        return paper_features(statics, self.options)

    def spliced_columns(self, most: int) -> tuple[int, ...]:
        power = self.static_dim - 1
        spectrum = range(power if self.options.kind == FBANK else min(most, power))
        return (*spectrum, power) if self.options.log_power != "none" else tuple(spectrum)


def plain_options(settings: Mapping[str, Any]) -> MfccOptions | None:
    """The options behind features with these settings, if this front end made them and nothing transformed them."""
    is_plain = settings["kind"] in _UNUSED and "projection" not in settings and "trunk" not in settings
    return MfccOptions.from_settings(settings) if is_plain else None


def compute_statics(samples: np.ndarray, rate: int, options: MfccOptions, seed: int) -> np.ndarray:
    """(T, static_dim) float32, for each whole window of (N,) samples on the 16-bit scale."""
    return stream_statics([samples], rate, options, seed)


def stream_statics(blocks: Iterable[np.ndarray], rate: int, options: MfccOptions, seed: int) -> np.ndarray:
    """`compute_statics` of consecutive blocks of samples, holding only one at a time."""
    analyser = _analyser(rate, options)
    signal = pre_emphasised(dithered(blocks, options.dither, seed), options.pre_emphasis)
    return np.concatenate(list(map(analyser.statics, frame_batches(signal, len(analyser.window), analyser.shift))))


def paper_features(statics: np.ndarray, options: MfccOptions) -> np.ndarray:
    """(T, dim) in HTK's order: the spectrum and log power, then each derivative of both. By default, the paper's 25."""
    parts = []
    for order, values in enumerate(derivatives(statics, options.deltas, options.delta_window)):
        parts.append(values[:, : options.spectral_dim])
        if options.has_power(order):
            parts.append(values[:, -1:])
    return np.hstack(parts)


class _Analyser:
    """The tables for one sample rate."""

    def __init__(self, rate: int, options: MfccOptions) -> None:
        length, self.shift = (samples_in(ms, rate) for ms in (options.window_ms, options.shift_ms))
        self.window = np.hamming(length).astype(np.float32)
        self._size, self._options = fft_size(length), options
        band = options.low_hz, min(options.high_hz, rate / 2)
        require(band[0] < band[1], "low_hz", f"below half the sample rate, {rate} Hz")
        if options.kind == MFCC:  # python_speech_features' filters, whose edges are rounded to FFT bins
            bank = get_filterbanks(options.filters, self._size, rate, *band) / self._size
        else:
            bank = mel_filters(options.filters, self._size, rate, *band)
        require(bool(bank.any(axis=1).all()), "filters", f"small enough for each to cover an FFT bin at {rate} Hz")
        # One more filter, which passes everything, gives the frame's power.
        self._bank = np.ascontiguousarray(np.vstack([bank, np.full(bank.shape[1], 1 / self._size)]).T, np.float32)
        if options.kind == MFCC:
            cosines = scipy.fft.dct(np.eye(options.filters), norm="ortho")[:, : options.static_dim]
            self._to_statics = np.zeros((options.filters + 1, options.static_dim), np.float32)
            self._to_statics[:-1, :-1] = lifter(cosines, options.lifter)[:, 1:]
            self._to_statics[-1, -1] = 1
        elif options.kind == PLP:
            self._plp = PlpCepstra(mel_edges(options.filters, *band)[1:-1], options.lpc_order, options.kept_cepstra)
            self._lifter = lifter(np.ones((1, options.static_dim)), options.lifter)[0, 1:]

    def statics(self, frames: np.ndarray) -> np.ndarray:
        """(n, length) samples -> (n, static_dim) float32."""
        energies = power_spectra(frames, self.window, self._size) @ self._bank
        np.maximum(energies, self._options.energy_floor, out=energies)
        if self._options.kind == PLP:
            cepstra = self._plp(energies[:, :-1]) * self._lifter
            return np.hstack([cepstra, np.log(energies[:, -1:])], dtype=np.float32)
        np.log(energies, out=energies)
        return energies @ self._to_statics if self._options.kind == MFCC else energies


_analyser = functools.lru_cache(maxsize=8)(_Analyser)
