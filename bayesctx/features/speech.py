"""One utterance as its front end hears it. A recipe's feature extraction and a finished system both start here."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesctx.config import require
from bayesctx.corpus.datadir import Utterance
from bayesctx.features.audio_options import AudioOptions
from bayesctx.features.front_end import FrontEnd, utterance_seed
from bayesctx.features.normalise import Totals
from bayesctx.features.speed import played_at
from bayesctx.formats.audio import CANCELLING_HINT, Recording

MIN_FRAMES = 5
_MUTE_SECONDS = 0.7  # a shorter digital silence is left alone
_MUTE_MARGIN = 0.7  # in log power, above that of the dither alone
_EDGE_FRAMES = 2  # their windows straddle the end of a digital silence, and hear a click
_BACKGROUND_SECONDS = 0.1
_PAUSE_SECONDS = 0.3
_MARGIN = 64  # frames: more than deltas or splicing look ahead


@dataclass(frozen=True)
class ListeningOptions:
    """The ``[listening]`` table."""

    speakers: str
    piece_seconds: float
    mean_seconds: float
    doubt_non_speech: bool = True

    def __post_init__(self) -> None:
        require(self.speakers in ("auto", "folder", "prefix", "file"), "speakers", "auto, folder, prefix or file")
        require(2 <= self.piece_seconds <= 600, "piece_seconds", "from 2 to 600")
        require(self.mean_seconds >= 0, "mean_seconds", "0 or more")


@dataclass(frozen=True)
class Speech:
    """One utterance's frames, before normalisation.

    A data directory's features keep their digital silence, so that the silence model learns what there is of it.
    There is seldom enough, so a finished system calls `with_silence_filled` on the audio that it is given.
    """

    name: str
    duration: float  # seconds
    statics: np.ndarray  # (T, static_dim)
    energy: np.ndarray  # (T,) log power
    is_mute: np.ndarray  # (T,) whether a frame was digital silence, and has been filled
    frame_shift: float  # seconds
    silent_energy: float = -np.inf  # that of digital silence
    channels_cancel: bool = False  # whether mixing the channels left far less than each of them has

    @classmethod
    def read(cls, utterance: Utterance, front_end: FrontEnd, audio: AudioOptions) -> Speech:
        """Analyse a file, a segment or a command's output, holding a few seconds of samples at a time."""
        if is_empty_file(utterance.audio):
            return cls.of(utterance.id, [], 0.0, front_end)
        with audio.open(utterance.audio) as recording:
            return cls.within(recording, utterance, front_end, audio)

    @classmethod
    def within(
        cls, recording: Recording, utterance: Utterance, front_end: FrontEnd, audio: AudioOptions, speed: float = 1
    ) -> Speech:
        """Analyse an utterance of a recording that is open already, played at `speed` times its own."""
        length, rate = recording.info.seconds, front_end.rate
        duration = min(length if utterance.end is None else utterance.end, length) - (utterance.start or 0.0)
        blocks: Iterable[np.ndarray] = ()
        if recording.info.frames:
            blocks = audio.blocks(utterance, recording, rate)
        speech = cls.of(utterance.id, played_at(speed, blocks, rate), max(duration, 0.0) / speed, front_end)
        return replace(speech, channels_cancel=recording.channels_cancel)

    @classmethod
    def of(cls, name: str, blocks: Iterable[np.ndarray], duration: float, front_end: FrontEnd) -> Speech:
        """Analyse consecutive blocks of samples on the 16-bit scale."""
        (statics, energy), shift = front_end.analyse(blocks, utterance_seed(name)), front_end.frame_shift
        return cls(name, duration, statics, energy, np.zeros(len(statics), np.bool_), shift, front_end.silent_energy)

    def with_silence_filled(self) -> Speech:
        """The utterance's own quietest sound stands in for long digital silences, and a mean leaves them out."""
        is_mute, width = self._digital_silence, max(self.frames_in(_BACKGROUND_SECONDS), 1)
        if not is_mute.any() or len(heard := np.flatnonzero(~is_mute)) < width:
            return replace(self, is_mute=is_mute)
        first, rows = quietest(self.energy[heard], width), np.arange(len(self))
        rows[is_mute] = np.resize(heard[first : first + width], is_mute.sum())
        return replace(self, statics=self.statics[rows], energy=self.energy[rows], is_mute=is_mute)

    @cached_property
    def _digital_silence(self) -> np.ndarray:
        is_mute = self.is_mute.copy()
        for start, end in runs(self.energy <= self.silent_energy + _MUTE_MARGIN):
            if end - start >= min(self.frames_in(_MUTE_SECONDS), len(self)):
                is_mute[max(start - _EDGE_FRAMES, 0) : end + _EDGE_FRAMES] = True
        return is_mute

    def __len__(self) -> int:
        return len(self.statics)

    @property
    def fault(self) -> str | None:
        """Why there is nothing to recognise, if there is not."""
        if len(self) < MIN_FRAMES:
            return f"it is too short: {self.duration:.3f} s"
        if self.is_silent:
            return CANCELLING_HINT if self.channels_cancel else "it is silent"
        return None

    @cached_property
    def is_silent(self) -> bool:
        """Whether it is all digital silence, but for a click."""
        return bool(self._digital_silence.any()) and int(np.sum(~self._digital_silence)) < MIN_FRAMES

    @property
    def totals(self) -> Totals:
        """What it adds to a mean and a variance. A silent utterance has only its silence to offer."""
        counted = ~self.is_mute | self.is_silent
        sums = self.statics.sum(axis=0, dtype=np.float64, where=counted[:, None])
        squares = np.einsum("t,td,td->d", counted, self.statics, self.statics, dtype=np.float64)
        return Totals(sums, int(counted.sum()), self.is_silent, squares)

    def frames_in(self, seconds: float) -> int:
        """The nearest whole number of frames."""
        return round(seconds / self.frame_shift)

    def pieces(self, longest: int, start: int = 0, end: int | None = None) -> Iterator[tuple[int, int]]:
        """Tile the frames from `start` up to `end` with pieces of at most `longest`, cut where it is quietest."""
        end = len(self) if end is None else end
        while end - start > longest:
            low, width = start + longest // 4, min(max(self.frames_in(_PAUSE_SECONDS), 1), longest // 2)
            cut = low + quietest(self.energy[low : low + longest // 2], width) + width // 2
            yield start, cut
            start = cut
        yield start, end


@dataclass(frozen=True)
class Frames:
    """An utterance as a model sees it. Features are made for one stretch at a time, since they outweigh the statics.

    A stretch is transformed with `margin` more frames on each side, and from a multiple of `step`, so that it comes
    out just as it would within the whole utterance.
    """

    speech: Speech
    source: Callable[[int, int], np.ndarray]  # the frames from a start up to an end, before `transform`
    transform: Callable[[np.ndarray], np.ndarray] = np.asarray
    margin: int = 0
    step: int = 1

    @classmethod
    def normalised(cls, speech: Speech, mean: np.ndarray, scale: np.ndarray | float = 1.0) -> Frames:
        """The statics, less a mean (static_dim,), times a scale."""
        return cls(speech, lambda start, end: (speech.statics[start:end] - mean) * scale)

    def __len__(self) -> int:
        return len(self.speech)

    def between(self, start: int, end: int) -> np.ndarray:
        """(end - start, D) float32."""
        first = max(start - self.margin, 0) // self.step * self.step
        return self.transform(self.source(first, min(end + self.margin, len(self))))[start - first : end - first]

    def through(self, transform: Callable[[np.ndarray], np.ndarray], margin: int = _MARGIN, step: int = 1) -> Frames:
        """These frames under a further transform, (T, D) -> (T, E), that looks at most `margin` frames each way."""
        return Frames(self.speech, self.between, transform, margin, step)


def is_empty_file(audio: str) -> bool:
    """Whether this is a file of no bytes, which holds no speech rather than being damaged."""
    return os.path.isfile(audio) and not os.path.getsize(audio)


def quietest(energy: np.ndarray, width: int) -> int:
    """Where the `width` consecutive frames of least energy start."""
    return int(np.convolve(energy, np.ones(width), "valid").argmin())


def runs(flags: np.ndarray) -> list[tuple[int, int]]:
    """The start and end of each run of true values."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
