"""The short, closely spaced frames on which boundaries are placed.

A recogniser's features blur some 60 ms of speech and say little about loudness, so a phone seems to begin before it can
be heard. These frames have a short window, keep their energy, and take their slopes from the two neighbours alone.
A stored boundary model depends on every constant here.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from bayesctx.features.front_end import FrontEnd, samples_in, utterance_seed
from bayesctx.features.mfcc import MfccFrontEnd, MfccOptions, deltas
from bayesctx.features.speech import Speech

_OPTIONS = MfccOptions(
    window_ms=15.0, shift_ms=5.0, pre_emphasis=0.97, filters=24, low_hz=20.0, high_hz=8000.0, cepstra=12,
    kept_cepstra=12, lifter=0, delta_window=1, dither=1.0, energy_floor=1e-6, normalise="speaker",
)  # fmt: skip
DIM = 2 * (_OPTIONS.cepstra + 1)
_NARROW_BAND_FILTERS = 18  # below 11 kHz, so short a window has too few FFT bins for more
_BATCH_FRAMES = 1024
_CHANGE_FRAMES = 3  # on each side of a boundary
_STEADY_CHANGE = 0.2  # a smaller change than this is no more than a steady sound's flutter


@dataclass(frozen=True)
class FineSpeech(Speech):
    """Speech with its fine frames, which are analysed in the same pass over the audio."""

    fine: Speech | None = None
    fine_start: float = 0.0  # the second at which fine frame 0 starts, if it stands for the middle of its window

    @classmethod
    def of(cls, name: str, blocks: Iterable[np.ndarray], duration: float, front_end: FrontEnd) -> FineSpeech:
        fine_end, parts = _fine_front_end(front_end.rate), list[np.ndarray]()
        speech = super().of(name, _analysing(blocks, fine_end, utterance_seed(name), parts), duration, front_end)
        statics = np.concatenate(parts)
        is_mute = np.zeros(len(statics), np.bool_)
        fine = Speech(name, duration, statics, statics[:, -1], is_mute, fine_end.frame_shift, fine_end.silent_energy)
        assert isinstance(speech, FineSpeech)
        return replace(speech, fine=fine.with_silence_filled(), fine_start=first_frame_start(fine_end.settings))


def first_frame_start(settings: Mapping[str, Any]) -> float:
    """The second at which frame 0 starts. A frame stands for one shift's worth of time, in the middle of its window."""
    if not settings.get("snip_edges", True):  # Kaldi then centres each window on its own shift.
        return 0.0
    return max(settings.get("window_ms", 0) - settings.get("shift_ms", 0), 0) / 2000


def fine_features(statics: np.ndarray) -> np.ndarray:
    """Normalised statics (T, DIM / 2) -> (T, DIM), with their slopes."""
    return np.hstack([statics, deltas(statics, _OPTIONS.delta_window)])


def spectral_change(statics: np.ndarray) -> np.ndarray:
    """(T + 1,) for each edge between frames: the log distance between the mean spectra just before and just after."""
    spectra = statics * np.append(np.full(_OPTIONS.cepstra, _OPTIONS.filters**-0.5), 1)  # both are then in log power
    width = _CHANGE_FRAMES
    sums = np.cumsum(np.pad(spectra, ((width + 1, width), (0, 0)), "edge"), axis=0)
    steps = (sums[2 * width :] - 2 * sums[width:-width] + sums[: -2 * width]) / width
    return np.log(np.sqrt(np.einsum("ij,ij->i", steps, steps)) + _STEADY_CHANGE)


@cache
def _fine_front_end(rate: int) -> MfccFrontEnd:
    return MfccFrontEnd(_OPTIONS if rate >= 11000 else replace(_OPTIONS, filters=_NARROW_BAND_FILTERS), rate)


def _analysing(
    blocks: Iterable[np.ndarray], front_end: MfccFrontEnd, seed: int, parts: list[np.ndarray]
) -> Iterator[np.ndarray]:
    """Pass the blocks on, and add their statics to `parts`."""
    window, shift = (samples_in(ms, front_end.rate) for ms in (_OPTIONS.window_ms, _OPTIONS.shift_ms))
    pending, batch = np.empty(0, np.float32), (_BATCH_FRAMES - 1) * shift + window
    for block in blocks:
        pending = np.concatenate([pending, block])
        while len(pending) >= batch:
            parts.append(front_end.analyse([pending[:batch]], seed + len(parts)).statics)
            pending = pending[_BATCH_FRAMES * shift :]
        yield block
    parts.append(front_end.analyse([pending], seed + len(parts)).statics)
