"""What every front end offers, and how one is found from the settings that features and models carry.

A front end turns samples into *statics*, one vector a frame, and gives each frame's energy apart. The statics are
normalised by a mean, and perhaps a variance, and only then made into the features that a model sees, or spliced by
a projection.
"""

import importlib
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from bayesctx.config import Config
from bayesctx.errors import InputError

MFCC, FBANK, PLP = "mfcc", "fbank", "plp"  # the kinds that the subcommand mfcc makes
EXTERNAL = "external"  # the kind of features that another tool made
ENCODER = "encoder"  # the kind that a pretrained encoder makes
USUAL_SHIFT_MS = 10.0  # features that state no frame shift have this one
# The `kind` that settings store -> the module and the class of its front end, which is imported only when used.
_KINDS = {
    **dict.fromkeys((MFCC, FBANK, PLP), ("features.mfcc", "MfccFrontEnd")),
    ENCODER: ("neural.encoder", "EncoderFrontEnd"),
    "kaldi": ("features.kaldi", "KaldiFrontEnd"),
    "sphinx": ("features.sphinx", "SphinxFrontEnd"),
}


class Analysis(NamedTuple):
    """The frames of one utterance, before normalisation."""

    statics: np.ndarray  # (T, static_dim)
    energy: np.ndarray  # (T,) float32 log power


class FrontEnd(ABC):
    """From samples at `rate`, on the 16-bit scale, to frames."""

    rate: int
    normalise: str  # whose mean is taken from the statics: "speaker", "utterance" or "none"
    normalise_variance = False  # whether the same frames also scale each static to a variance of 1
    static_dim: int
    level_columns: tuple[int, ...] = ()  # the statics that the volume of a recording raises, all by as much
    statics_are_features = False  # then a data directory stores them only once

    @classmethod
    @abstractmethod
    def from_settings(cls, settings: Mapping[str, Any], system: Path | None) -> Self:
        """The inverse of `settings`, which may come from a damaged file and so are checked.

        `system` is a finished system's folder, which may hold files for the front end.
        """

    @property
    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """What identifies its features, as `FeatureSet.settings` has it."""

    @abstractmethod
    def analyse(self, blocks: Iterable[np.ndarray], seed: int) -> Analysis:
        """Analyse consecutive blocks of samples; the result does not depend on where they were cut."""

    @abstractmethod
    def features(self, statics: np.ndarray) -> np.ndarray:
        """Normalised statics (T, static_dim) -> (T, dim) float32."""

    @cached_property
    def silent_energy(self) -> float:
        """The highest energy that a frame of digital silence has."""
        return float(self.analyse([np.zeros(self.rate, np.float32)], 0).energy.max())

    def configured(self, config: Config) -> Self:
        """The front end under the user's settings for where to compute."""
        return self

    def keep_in(self, system: Path, *, offline: bool) -> None:  # noqa: B027 (most have nothing to keep)
        """Copy into a finished system the files that it needs; with `offline`, also those that it could download."""

    def spliced_columns(self, most: int) -> tuple[int, ...]:
        """The statics that a projection starts from, of which `most` may describe the spectrum's shape."""
        return tuple(range(self.static_dim))

    @property
    def frame_shift(self) -> float:
        """The seconds from one frame to the next."""
        return frame_shift(self.settings)


def front_end_of(settings: Mapping[str, Any], system: Path | None = None) -> FrontEnd:
    """The front end that made features with these settings, whatever transforms came after it."""
    kind = settings.get("kind")
    if kind == EXTERNAL:
        remedy = "Train on features from 'bayesctx mfcc'."
        raise InputError("these features came from another tool, so cannot be made from audio", remedy=remedy)
    if kind not in _KINDS:
        raise InputError(f"this release has no front end of the kind '{kind}'", system, remedy="Upgrade bayesctx.")
    module, name = _KINDS[kind]
    return getattr(importlib.import_module(f"bayesctx.{module}"), name).from_settings(settings, system)


def frame_shift(settings: Mapping[str, Any]) -> float:
    """The seconds from one frame to the next. Our own front ends step by a whole number of samples."""
    shift_ms, rate = settings.get("shift_ms", USUAL_SHIFT_MS), settings.get("rate")
    return samples_in(shift_ms, rate) / rate if rate else shift_ms / 1000


def frames_per_vector(settings: Mapping[str, Any]) -> int:
    """A front end that is slower than the frames repeats each vector this often. An archive holds each only once."""
    return settings.get("frames_per_vector", 1)


def samples_in(milliseconds: float, rate: int) -> int:
    """The nearest whole number of samples."""
    return int(milliseconds * rate / 1000 + 0.5)


def spliced_columns(settings: Mapping[str, Any], most: int) -> tuple[int, ...]:
    """`FrontEnd.spliced_columns` for any features; another tool's are spliced whole."""
    if settings["kind"] == EXTERNAL:
        return tuple(range(settings["dim"]))
    return front_end_of(settings).spliced_columns(most)


def utterance_seed(utterance_id: str) -> int:
    """The seed of an utterance's dither."""
    return zlib.crc32(utterance_id.encode(errors="replace"))
