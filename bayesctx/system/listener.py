"""From a caller's audio to the frames that a finished system's models score: its front end, then its transforms."""

import contextlib
import os
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from bayesctx.config import Config
from bayesctx.corpus.datadir import Utterance
from bayesctx.errors import InputError
from bayesctx.features.audio_options import AudioOptions
from bayesctx.features.front_end import FrontEnd
from bayesctx.features.normalise import MeanPrior, means_to_subtract, scales_to_apply
from bayesctx.features.speech import Frames, ListeningOptions, Speech, is_empty_file
from bayesctx.features.voices import NO_VOICES, VoiceOptions, Voices, voice_front_end, voices_in
from bayesctx.formats.audio import Recording
from bayesctx.system.parts import Parts
from bayesctx.system.sentences import GRAMMAR_PIECE_SECONDS
from bayesctx.train.adaptation.adapt import SpeakerAdapter
from bayesctx.train.adaptation.fmllr import spread_sample

Audio = str | os.PathLike[str] | tuple[np.ndarray, int] | Utterance
ARRAY_NAME = "audio"  # of a recording that is given as samples


class Listener:
    """Does in memory what the stages from ``mfcc`` to ``network-features`` do on disk."""

    def __init__(self, parts: Parts, front_end: FrontEnd, audio: AudioOptions, options: ListeningOptions) -> None:
        self._parts, self._front_end, self._audio = parts, front_end, audio
        self.options = options
        self.piece_frames = max(round(options.piece_seconds / front_end.frame_shift), 4)
        shortest = GRAMMAR_PIECE_SECONDS if parts.graph and parts.graph.grammar else 0
        self.search_frames = max(self.piece_frames, round(shortest / front_end.frame_shift))  # in a recognised piece
        usual, frames = parts.usual_mean, options.mean_seconds / front_end.frame_shift
        self._prior = None if usual is None else MeanPrior(usual, frames, parts.usual_variance)

    @classmethod
    def of(cls, parts: Parts, config: Config) -> Listener:
        """A system's listener under the user's settings."""
        audio, options = config.build("audio", AudioOptions), config.build("listening", ListeningOptions)
        return cls(parts, parts.front_end.configured(config), audio, options)

    def read(self, audio: Audio | Speech, kind: type[Speech] = Speech) -> Speech:
        """Analyse a recording, unless that has been done."""
        return self.read_all([audio], kind)[0]

    def read_all(self, recordings: Iterable[Audio | Speech], kind: type[Speech] = Speech) -> list[Speech]:
        """`read` for several."""
        speech = []
        for each in self.read_each(recordings, kind):
            if isinstance(each, InputError):
                raise each
            speech.append(each)
        return speech

    def read_each(
        self, recordings: Iterable[Audio | Speech], kind: type[Speech] = Speech, front_end: FrontEnd | None = None
    ) -> Iterator[Speech | InputError]:
        """Each recording analysed, or why it cannot be. Neighbours that are parts of one file share its decoding."""
        front_end = front_end or self._front_end
        sources = (each if isinstance(each, Speech | tuple) else as_utterance(each) for each in recordings)
        with contextlib.ExitStack() as stack:
            opened: dict[str, Recording] = {}
            for each in sources:
                try:
                    if isinstance(each, Speech):
                        yield each
                        continue
                    if isinstance(each, tuple):
                        mono = _resampled(*each, front_end.rate)
                        speech = kind.of(ARRAY_NAME, [mono], len(each[0]) / each[1], front_end)
                    elif each.start is None or is_empty_file(each.audio):
                        speech = kind.read(each, front_end, self._audio)
                    else:
                        if each.audio not in opened:
                            opened.clear()
                            stack.close()
                            opened[each.audio] = stack.enter_context(self._audio.open(each.audio))
                        speech = kind.within(opened[each.audio], each, front_end, self._audio)
                    yield speech.with_silence_filled()
                except InputError as error:
                    opened.clear()
                    yield error

    def voices(self, recordings: Iterable[Audio], options: VoiceOptions, *, for_aligning: bool) -> list[Voices]:
        """The voices in each recording; only one that would be cut into pieces may have several.

        One that cannot be read has none, and is reported when it is read again.
        """
        longest = self.piece_frames * self._front_end.frame_shift
        if not for_aligning and self._parts.graph and self._parts.graph.grammar:
            longest = np.inf  # The sentences of several turns would not be one sentence together.
        heard = self.read_each(recordings, front_end=voice_front_end(self._front_end.rate))
        return [voices_in(each, longest, options) if isinstance(each, Speech) else NO_VOICES for each in heard]

    def normalised(self, recordings: Sequence[Audio | Speech]) -> list[Frames]:
        """The statics of one speaker's recordings, less their mean, and scaled if the front end asks for that."""
        check_recordings(recordings)
        speech = self.read_all(recordings)
        speakers = ["faulty" if each.fault else "speaker" for each in speech]
        heard = self._front_end, [each.totals for each in speech], speakers, self._prior
        return list(map(Frames.normalised, speech, means_to_subtract(*heard), scales_to_apply(*heard), strict=True))

    def features(self, recordings: Sequence[Audio | Speech]) -> list[Frames]:
        """The features, before any trunk, of one speaker's recordings. They share a mean and an fMLLR transform."""
        statics = self.normalised(recordings)
        transform = self._transform([each for each in statics if not each.speech.fault])
        return [each.through(transform) for each in statics]

    def for_model(self, features: Frames) -> Frames:
        """What the first pass scores: one of `features` as it is, or a network's hidden frames of it."""
        trunk = self._parts.trunk
        return features.through(trunk.apply, trunk.margin, trunk.step) if trunk else features

    def unadapted(self, statics: np.ndarray) -> np.ndarray:
        """Normalised statics (T, static_dim) -> features (T, D), before any fMLLR transform or trunk."""
        projection = self._parts.projection
        return projection.apply(statics) if projection else self._front_end.features(statics)

    def _transform(self, statics: Sequence[Frames]) -> Callable[[np.ndarray], np.ndarray]:
        parts = self._parts
        if not parts.adaptation or not statics:
            return self.unadapted
        pieces = [(each, *piece) for each in statics for piece in each.speech.pieces(self.search_frames)]
        sample = spread_sample((end - start for _, start, end in pieces), parts.adaptation.fmllr.speaker_frames)
        matrix = self._adapter.estimate([Frames.between(*pieces[index]) for index in sample])
        return partial(self._adapter.apply, matrix=matrix)

    @cached_property
    def _adapter(self) -> SpeakerAdapter:
        adaptation = self._parts.adaptation
        assert adaptation
        graph = adaptation.graph or self._parts.decoding_graph
        return SpeakerAdapter(adaptation.models, graph, adaptation.adapt, adaptation.fmllr)


def check_recordings(recordings: Sequence[object], texts: Sequence[object] | None = None) -> None:
    """Refuse a single recording where a list of them is needed, and `texts` that are not one for each."""
    is_samples = isinstance(recordings, tuple) and any(isinstance(each, np.ndarray) for each in recordings)
    if is_samples or isinstance(recordings, str | os.PathLike | Speech):
        raise InputError("this is a single recording", remedy="Give a list of them.")
    if texts is not None and (isinstance(texts, str) or len(texts) != len(recordings)):
        raise InputError("the recordings and the texts differ in number", remedy="Give a list with a text for each.")


def utterance_of(path: Path) -> Utterance:
    """A file as an utterance of its own speaker, named as it would be in a folder of audio."""
    readable = os.fsencode(path.stem).decode("utf-8", "backslashreplace")
    name = "_".join(unicodedata.normalize("NFC", readable).split()) or "_"
    return Utterance(name, name, None, str(path))


def as_utterance(audio: str | os.PathLike[str] | Utterance) -> Utterance:
    """`utterance_of` a file; an utterance as it is."""
    return audio if isinstance(audio, Utterance) else utterance_of(Path(audio))


def _resampled(samples: np.ndarray, rate: int, wanted: int) -> np.ndarray:
    """Floats from -1 to 1 or signed integers, (N,) or (N, channels) -> (M,) float32 on the 16-bit scale."""
    samples = np.asarray(samples)
    if samples.ndim not in (1, 2) or samples.dtype.name not in ("int16", "int32", "float32", "float64"):
        raise InputError(
            "these are not samples", remedy="Give an array (N,) or (N, channels) of float, int16 or int32."
        )
    if samples.ndim == 2 and samples.shape[1] > max(len(samples), 64):
        raise InputError("these samples have more channels than frames", remedy="Transpose them to (N, channels).")
    if rate < wanted:
        remedy = f"Upsampling restores nothing: use a system trained at {rate} Hz or lower."
        raise InputError(f"this audio is at {rate} Hz, but {wanted} Hz is needed", remedy=remedy)
    scale = 32768 / (np.iinfo(samples.dtype).max + 1 if samples.dtype.kind == "i" else 1)
    mono = (samples.mean(axis=1) if samples.ndim == 2 else samples).astype(np.float32) * np.float32(scale)
    if not np.abs(mono).max(initial=0) < 1e10:
        raise InputError("some samples are not numbers, or huge", remedy="Give floats from -1 to 1.")
    if rate == wanted:
        return mono
    import soxr

    return soxr.resample(mono, rate, wanted)
