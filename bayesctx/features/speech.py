"""Audio of any length as static features, and the features of any stretch of it on demand."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesctx.config import require
from bayesctx.corpus.datadir import Utterance
from bayesctx.features.audio_options import AudioOptions
from bayesctx.features.mfcc import MfccOptions, compute_statics, stream_statics, utterance_seed

MIN_FRAMES = 5
_MUTE_FRAMES = 70  # a shorter digital silence is left alone, as it is in training
_MUTE_MARGIN = 0.7  # in log power, above that of the dither alone
_EDGE_FRAMES = 2  # their windows straddle its end, and hear a click
_BACKGROUND_FRAMES = 10
_PAUSE_FRAMES = 30
_MARGIN = 64  # frames: more than deltas or splicing look ahead


@dataclass(frozen=True)
class ListeningOptions:
    """The ``[listening]`` table."""

    speakers: str
    piece_seconds: float
    mean_seconds: float

    def __post_init__(self) -> None:
        require(self.speakers in ("folder", "prefix", "file"), "speakers", "folder, prefix or file")
        require(2 <= self.piece_seconds <= 600, "piece_seconds", "from 2 to 600")
        require(self.mean_seconds >= 0, "mean_seconds", "0 or more")


@dataclass(frozen=True)
class Speech:
    """One utterance. Training hardly ever hears digital silence, so there the quietest of its other sound stands in."""

    name: str
    duration: float
    statics: np.ndarray  # (T, kept_cepstra + 1), log power last
    is_mute: np.ndarray  # (T,) whether a frame was digital silence

    @classmethod
    def read(cls, utterance: Utterance, mfcc: MfccOptions, rate: int, audio: AudioOptions) -> "Speech":
        """Analyse a file, a segment or a command's output, holding a few seconds of samples at a time."""
        if os.path.isfile(utterance.audio) and not os.path.getsize(utterance.audio):
            return cls.of(utterance.id, [], 0.0, mfcc, rate)
        with audio.open(utterance.audio) as recording:
            length = recording.info.seconds
            duration = min(length if utterance.end is None else utterance.end, length) - (utterance.start or 0.0)
            blocks = recording.blocks(channel=audio.channel_index, start=utterance.start, end=utterance.end, rate=rate)
            return cls.of(utterance.id, blocks, max(duration, 0.0), mfcc, rate)

    @classmethod
    def of(cls, name: str, blocks: Iterable[np.ndarray], duration: float, mfcc: MfccOptions, rate: int) -> "Speech":
        """From consecutive blocks of samples on the 16-bit scale."""
        statics = stream_statics(blocks, rate, mfcc, utterance_seed(name))
        dither = compute_statics(np.zeros(rate, np.float32), rate, mfcc, 0)[:, -1].max()
        is_mute = np.zeros(len(statics), np.bool_)
        for start, end in runs(statics[:, -1] <= dither + _MUTE_MARGIN):
            if end - start >= min(_MUTE_FRAMES, len(statics)):
                is_mute[max(start - _EDGE_FRAMES, 0) : end + _EDGE_FRAMES] = True
        if is_mute.any() and len(heard := np.flatnonzero(~is_mute)) >= _BACKGROUND_FRAMES:
            first = quietest(statics[heard, -1], _BACKGROUND_FRAMES)
            statics[is_mute] = statics[np.resize(heard[first : first + _BACKGROUND_FRAMES], is_mute.sum())]
        return cls(name, duration, statics, is_mute)

    @property
    def fault(self) -> str | None:
        """Why there is nothing to recognise, if there is not."""
        if len(self.statics) < MIN_FRAMES:
            return f"it is too short: {self.duration:.3f} s"
        return "it is silent" if self.audible_count < MIN_FRAMES else None

    @cached_property
    def audible_count(self) -> int:
        """The frames that are not digital silence."""
        return int(np.sum(~self.is_mute))

    @property
    def audible_sum(self) -> np.ndarray:
        """The sum of their statics."""
        return self.statics.sum(axis=0, dtype=np.float64, where=~self.is_mute[:, None])

    def pieces(self, longest: int, start: int = 0, end: int | None = None) -> Iterator[tuple[int, int]]:
        """Tile the frames from `start` up to `end` with pieces of at most `longest`, cut where it is quietest."""
        end = len(self.statics) if end is None else end
        while end - start > longest:
            low, width = start + longest // 4, min(_PAUSE_FRAMES, longest // 2)
            cut = low + quietest(self.statics[low : low + longest // 2, -1], width) + width // 2
            yield start, cut
            start = cut
        yield start, end


@dataclass(frozen=True)
class Frames:
    """An utterance as a model sees it. Features are made for one stretch at a time, since they outweigh the statics."""

    speech: Speech
    mean: np.ndarray  # (statics,) float32
    transform: Callable[[np.ndarray], np.ndarray] = np.asarray

    def __len__(self) -> int:
        return len(self.speech.statics)

    def between(self, start: int, end: int) -> np.ndarray:
        """(end - start, D) float32."""
        first = max(start - _MARGIN, 0)
        return self.transform(self.speech.statics[first : end + _MARGIN] - self.mean)[start - first : end - first]

    def through(self, transform: Callable[[np.ndarray], np.ndarray]) -> "Frames":
        """The same utterance under another map from normalised statics to features."""
        return replace(self, transform=transform)


def speaker_mean(speech: Sequence[Speech], usual: np.ndarray | None, least_frames: float) -> np.ndarray:
    """The mean statics. A word or two says more about its phones than its speaker, so `usual` makes up the frames.

    Log power is always the speaker's own, so that the volume of a recording never matters.
    """
    count = sum(each.audible_count for each in speech)
    mean = np.sum([each.audible_sum for each in speech], axis=0) / max(count, 1)
    if usual is not None and count < least_frames:
        mean[:-1] += (usual - mean)[:-1] * (1 - count / least_frames)
    return mean.astype(np.float32)


def quietest(power: np.ndarray, width: int) -> int:
    """Where the `width` consecutive frames of least log power start."""
    return int(np.convolve(power, np.ones(width), "valid").argmin())


def runs(flags: np.ndarray) -> list[tuple[int, int]]:
    """The start and end of each run of true values."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
