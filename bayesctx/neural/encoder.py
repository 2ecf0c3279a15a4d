"""A pretrained speech encoder as a front end, and the ``encode-audio`` stage.

An encoder gives a vector for each 20 ms, which stands for two frames. The frames, and their energy, are those that the
MFCCs have, so alignments made on either serve both. A long recording is encoded in windows of 30 seconds, of which the
first and last three only give context.
"""

import functools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from bayesctx.config import Config, require
from bayesctx.errors import InputError
from bayesctx.features.extract import Extraction, extract
from bayesctx.features.front_end import ENCODER, Analysis, FrontEnd, frame_shift
from bayesctx.features.mfcc import MfccFrontEnd, MfccOptions
from bayesctx.features.project import check_folder_for_archives
from bayesctx.formats.audio import MAX_RATE, MIN_RATE
from bayesctx.formats.schema import check_json, expect
from bayesctx.jobs.stage import JobOptions
from bayesctx.neural.extra import require_extra
from bayesctx.neural.options import DeviceOptions
from bayesctx.neural.pretrained import Pretrained, is_to_be_held
lazy from bayesctx.neural.encoder_models import EncoderModel

HELD_FOLDER = "encoder"  # of a finished system that holds the model's files
# Each type of model, with its names for its width and its depth. XLS-R and MMS are of the type wav2vec2.
_SIZE_KEYS = {
    "whisper": ("d_model", "encoder_layers"),
    **dict.fromkeys(("wav2vec2", "hubert", "wavlm"), ("hidden_size", "num_hidden_layers")),
}
_RATE, _VECTOR_SAMPLES, _SHIFT_MS = 16000, 320, 10.0
_WINDOW, _CONTEXT = 30 * _RATE, 3 * _RATE
_FULL_SCALE = 32768
_SETTINGS = dict.fromkeys(("encoder", "revision", "encoder_digest"), str) | {
    "layers": list[int],
    "encoder_dim": int,
    "window_ms": float,
    "rate": int,
}


@dataclass(frozen=True)
class EncoderOptions:
    """The ``[encoder]`` table."""

    encoder: str
    revision: str
    layers: str

    def chosen_layers(self, config: Mapping[str, Any]) -> tuple[int, ...]:
        """The numbers of the layers, for a model with these settings."""
        is_whisper, depth = config["model_type"] == "whisper", _depth(config)
        if self.layers == "auto":  # a self-supervised model's top layers turn back towards the signal
            return (depth if is_whisper else math.ceil(0.7 * depth),)
        numbers = [each.strip() for each in self.layers.split(",")]
        rule = f"auto, or numbers from 0 to {depth} with commas"
        require(all(each.isdecimal() and int(each) <= depth for each in numbers), "layers", rule)
        return tuple(sorted(set(map(int, numbers))))


@dataclass(frozen=True)
class EncoderFrontEnd(FrontEnd):
    """Its statics are the encoder's vectors, in float16 to halve what a long recording takes."""

    name: str
    revision: str
    digest: str  # of the model's files
    layers: tuple[int, ...]
    static_dim: int
    window_ms: float  # of the MFCCs whose frames it shares
    rate: int  # the audio is brought to this, and then to the model's 16 kHz
    system: Path | None = None
    device: DeviceOptions = DeviceOptions("cpu", "auto")

    normalise = "none"
    statics_are_features = True

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any], system: Path | None) -> Self:
        check_json(settings, _SETTINGS)
        layers, rate = tuple(settings["layers"]), settings["rate"]
        expect(layers and min(layers) >= 0 and MIN_RATE <= rate <= MAX_RATE, "its encoder's settings are out of range")
        model = settings["encoder"], settings["revision"], settings["encoder_digest"]
        front_end = cls(*model, layers, settings["encoder_dim"], settings["window_ms"], rate, system)
        expect(front_end._framing.frame_shift == frame_shift(settings), "its frames are not an encoder's")
        return front_end

    @property
    def settings(self) -> dict[str, Any]:
        model = {"encoder": self.name, "revision": self.revision, "encoder_digest": self.digest}
        output = {"dim": self.static_dim, "encoder_dim": self.static_dim, "layers": list(self.layers)}
        frames = {"rate": self.rate, "window_ms": self.window_ms, "shift_ms": _SHIFT_MS, "frames_per_vector": 2}
        return {"kind": ENCODER, **model, **output, **frames}

    def configured(self, config: Config) -> Self:
        return replace(self, device=config.build("device", DeviceOptions))

    def analyse(self, blocks: Iterable[np.ndarray], seed: int) -> Analysis:
        windows = _Windows(self)

        def also_framed() -> Iterator[np.ndarray]:
            """Hand each block on to the encoder, so that the audio is read only once."""
            for block in blocks:
                windows.add(block)
                yield block

        energy = self._framing.analyse(also_framed(), seed).energy
        vectors, frames = windows.finish(), np.arange(len(energy))
        # At some sample rates the frames are not exactly 10 ms apart.
        rows = np.minimum((frames // 2 * (self.frame_shift * 1000 / _SHIFT_MS) + 0.5).astype(int), len(vectors) - 1)
        return Analysis(vectors[rows], energy)

    def features(self, statics: np.ndarray) -> np.ndarray:
        return np.asarray(statics, np.float32)

    @functools.cached_property
    def silent_energy(self) -> float:
        return self._framing.silent_energy

    def keep_in(self, system: Path, *, offline: bool) -> None:
        if is_to_be_held(self.name, self.system and self.system / HELD_FOLDER, offline=offline):
            self.pretrained().copy_to(system / HELD_FOLDER)

    def pretrained(self) -> Pretrained:
        """The very files that were trained on: those that a system holds, or else the hub's or the folder's."""
        held = self.system and self.system / HELD_FOLDER
        return Pretrained.recorded(self.name, self.revision, self.digest, held, "encoder")

    @functools.cached_property
    def _framing(self) -> MfccFrontEnd:
        return MfccFrontEnd(Config.load().build("mfcc", MfccOptions, window_ms=self.window_ms), self.rate)


class _Windows:
    """Encodes samples as they arrive, holding at most a window of them and a block."""

    def __init__(self, front_end: EncoderFrontEnd) -> None:
        import soxr

        self._front_end, self._pending = front_end, np.zeros(0, np.float32)
        self._resampler = None if front_end.rate == _RATE else soxr.ResampleStream(front_end.rate, _RATE, 1)
        self._vectors: list[np.ndarray] = []

    def add(self, block: np.ndarray, *, is_last: bool = False) -> None:
        samples = np.asarray(block, np.float32) / _FULL_SCALE
        samples = self._resampler.resample_chunk(samples, last=is_last) if self._resampler else samples
        self._pending = np.concatenate([self._pending, samples])
        while len(self._pending) > _WINDOW:
            self._encode(self._pending[:_WINDOW], _WINDOW - _CONTEXT)
            self._pending = self._pending[_WINDOW - 2 * _CONTEXT :]

    def finish(self) -> np.ndarray:
        """All the vectors (n, width)."""
        self.add(np.zeros(0), is_last=True)
        if len(self._pending):
            self._encode(self._pending, len(self._pending) + _VECTOR_SAMPLES)
        return np.concatenate(self._vectors or [np.zeros((0, self._front_end.static_dim), np.float16)])

    def _encode(self, samples: np.ndarray, end: int) -> None:
        vectors = _model_of(self._front_end).encode(samples, self._front_end.layers)
        start = _CONTEXT if self._vectors else 0
        self._vectors.append(vectors[start // _VECTOR_SAMPLES : end // _VECTOR_SAMPLES].astype(np.float16))


@functools.lru_cache(maxsize=1)
def _model_of(front_end: EncoderFrontEnd) -> EncoderModel:
    """Loaded once in a process, however many shards bring it a copy of the front end."""
    require_extra("A pretrained encoder", "torch", "transformers")
    pretrained = front_end.pretrained()
    if _checked_width(pretrained) != front_end.static_dim or max(front_end.layers) > _depth(pretrained.config()):
        cause = "this encoder does not give the features that are needed"
        raise InputError(cause, pretrained.folder, remedy="Copy the system again.")
    return EncoderModel(pretrained, max(front_end.layers), front_end.device)


def _depth(config: Mapping[str, Any]) -> int:
    return config[_SIZE_KEYS[config["model_type"]][1]]


def _checked_width(pretrained: Pretrained) -> int:
    """The size of the model's vectors, provided that it is an encoder which we can run."""
    config = pretrained.config()
    if (kind := str(config.get("model_type"))) not in _SIZE_KEYS:
        cause = f"a model of the type '{kind}' is no speech encoder that we know"
        remedy = "Give Whisper, or a model of the wav2vec 2.0 family: HuBERT, WavLM, XLS-R or MMS."
        raise InputError(cause, pretrained.name, remedy=remedy)
    states_sizes = all(type(config.get(key)) is int for key in _SIZE_KEYS[kind])
    shift = math.prod(config.get("conv_stride", [_VECTOR_SAMPLES]))
    rate = pretrained.preprocessing().get("sampling_rate", _RATE)
    if not states_sizes or shift != _VECTOR_SAMPLES or rate != _RATE:
        remedy = "Give a model that states its sizes, and makes a vector for each 20 ms of audio at 16 kHz."
        raise InputError("this encoder's settings are not of the usual kind", pretrained.name, remedy=remedy)
    return config[_SIZE_KEYS[kind][0]]


def encode_audio(data: Path, out: Path, config: Config, jobs: JobOptions) -> None:
    """The ``encode-audio`` stage: `out` becomes a data directory of the encoder's vectors."""
    require_extra("A pretrained encoder", "torch", "transformers")
    check_folder_for_archives(data, out)
    options, mfcc = config.build("encoder", EncoderOptions), config.build("mfcc", MfccOptions)
    require(mfcc.shift_ms == _SHIFT_MS, "shift_ms", f"{_SHIFT_MS:g} for use with an encoder")
    pretrained = Pretrained.find(options.encoder, options.revision)
    width = _checked_width(pretrained)
    layers = options.chosen_layers(pretrained.config())
    model = pretrained.name, pretrained.revision, pretrained.digest(), layers, width, mfcc.window_ms
    front_end = functools.partial(EncoderFrontEnd, *model, device=config.build("device", DeviceOptions))
    extract(Extraction("encode-audio", {"encoder": model}, front_end), data, out, config, jobs)
