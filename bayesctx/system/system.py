"""The Python interface: load a finished system once, then transcribe, align or rescore many times."""

import logging
import math
import os
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from bayesctx.config import Config
from bayesctx.corpus.datadir import Utterance
from bayesctx.errors import InputError
from bayesctx.features.audio_options import AudioOptions
from bayesctx.features.mfcc import paper_features
from bayesctx.features.speech import Frames, ListeningOptions, Speech, speaker_mean
from bayesctx.formats.spans import Span
from bayesctx.lang.lang import Lang
from bayesctx.rescore.rescorer import Rescorer
from bayesctx.search.decode import LatticeDecoder
from bayesctx.system.outputs import Alignment, Hypothesis, Transcript
from bayesctx.system.parts import LANG, Parts
from bayesctx.train.adaptation.adapt import SpeakerAdapter
from bayesctx.train.adaptation.fmllr import spread_sample

log = logging.getLogger(__name__)

Audio = str | os.PathLike[str] | tuple[np.ndarray, int] | Utterance
Text = str | Sequence[str]
_LONGEST_LIST_SECONDS = 300


class System:
    """A finished recogniser. *Audio* is a file, or ``(samples, rate)`` as ``soundfile.read`` gives them.

    One object serves one thread at a time.
    """

    def __init__(self, folder: Path, config: Config) -> None:
        self.folder, self._config = folder.resolve(), config
        self._parts = Parts.load(folder)
        self._audio = config.build("audio", AudioOptions)
        self._listening = config.build("listening", ListeningOptions)
        self._rescorer = Rescorer(self._parts.settings, self._parts.model, self._parts.components)
        self._shift = int(self._parts.mfcc.shift_ms * self.rate / 1000 + 0.5) / self.rate
        self._longest = max(round(self._listening.piece_seconds / self._shift), 4)

    @classmethod
    def load(cls, folder: str | os.PathLike[str], settings: Mapping[str, Mapping[str, Any]] | None = None) -> "System":
        """Open a system's folder. `settings` override ``conf/``, as in ``{"audio": {"channel": "0"}}``."""
        return cls(Path(folder), Config.load().override(settings or {}))

    @property
    def name(self) -> str:
        """The row of results.tsv that the system was made from."""
        return self._parts.name

    @property
    def rate(self) -> int:
        """The lowest sample rate that it takes, in Hz."""
        return self._parts.rate

    def transcribe(self, audio: Audio) -> Transcript:
        """Recognise one recording."""
        return self.transcribe_speaker([audio])[0]

    def transcribe_speaker(self, recordings: Sequence[Audio | Speech]) -> list[Transcript]:
        """Recognise several recordings of one speaker, each the better for the others."""
        return [self._transcribe(frames) for frames in self._frames(recordings)]

    def align(self, audio: Audio, text: Text) -> Alignment:
        """Find the times of a transcript's words and phones, and where it and the audio disagree."""
        return self.align_speaker([audio], [text])[0]

    def align_speaker(self, recordings: Sequence[Audio | Speech], texts: Sequence[Text]) -> list[Alignment]:
        """Align several recordings of one speaker."""
        from bayesctx.align.matching import Matcher, MatchingOptions
        from bayesctx.align.spoken_text import SpokenText
        from bayesctx.align.timed_text import timed_alignment

        options, aligned = self._config.build("matching", MatchingOptions), []
        for frames, written in zip(self._frames(recordings), texts, strict=True):
            text = SpokenText.of(_tokens(written), self._lang, self._parts.letters)
            matched = (
                [] if frames.speech.fault else Matcher(self._parts.model, frames, text, options, self._longest).match()
            )
            aligned.append(timed_alignment(matched, text, frames.speech, self._shift))
        return aligned

    def rescore(self, audio: Audio, hypotheses: Sequence[Text]) -> list[Hypothesis]:
        """Rank word strings for one utterance by all the system's models and weights, best first."""
        from bayesctx.corpus.custom import plain_words
        from bayesctx.lattice.nbest import chains
        from bayesctx.rescore.expand import expand
        from bayesctx.rescore.scores import Scores
        from bayesctx.search.forced import AlignOptions
        from bayesctx.search.word_lists import ListAligner

        if isinstance(hypotheses, str):
            raise InputError("the hypotheses are a single string", remedy="Give a list of them.")
        (frames,), parts, settings = self._frames([audio]), self._parts, self._parts.settings
        if fault := frames.speech.fault:
            raise InputError(f"nothing can be scored: {fault}", frames.speech.name, remedy="Check the recording.")
        if frames.speech.duration > _LONGEST_LIST_SECONDS:
            cause = f"this recording lasts over {_LONGEST_LIST_SECONDS} s"
            raise InputError(cause, frames.speech.name, remedy="Rescore one utterance at a time.")
        if not hypotheses:
            return []
        written, features = [_tokens(each) for each in hypotheses], frames.between(0, len(frames))
        aligner = ListAligner(parts.model, self._lang, parts.graph.lm, self._config.build("align", AlignOptions))
        listed = aligner.align([plain_words(words, self._lang) for words in written], features, frames.speech.name)
        lattice, costs = listed.lattice, {}
        if listed.is_aligned:
            if settings.combination:
                wide = expand(lattice, settings.candidates.reach)
                scores = Scores.of(parts.model, parts.components, features, wide.segments)
                lattice = wide.rescored(settings.combination.gains(scores))
            columns = lattice.costs(settings.weights), lattice.acoustic, lattice.lm
            for at, arcs in zip(listed.kept, chains(lattice), strict=True):
                costs[at] = [float(column[arcs].sum(dtype=np.float64)) for column in columns]
        scored = (Hypothesis(at, " ".join(words), *costs.get(at, [math.inf] * 3)) for at, words in enumerate(written))
        return sorted(scored, key=lambda each: each.cost)

    def read(self, audio: Audio) -> Speech:
        """Analyse a recording. The methods for a speaker also take the result."""
        if isinstance(audio, tuple):
            samples, rate = audio
            return Speech.of(
                "audio", [_resampled(samples, rate, self.rate)], len(samples) / rate, self._parts.mfcc, self.rate
            )
        utterance = audio if isinstance(audio, Utterance) else utterance_of(Path(audio))
        return Speech.read(utterance, self._parts.mfcc, self.rate, self._audio)

    @cached_property
    def _lang(self) -> Lang:
        lang = Lang.load(self.folder / LANG)
        self._parts.model.check_phones(lang.phones, self.folder / LANG)
        return lang

    @cached_property
    def _decoder(self) -> LatticeDecoder:
        return LatticeDecoder(self._parts.graph, self._parts.model, self._parts.decode)

    @cached_property
    def _adapter(self) -> SpeakerAdapter:
        adaptation = self._parts.adaptation
        assert adaptation
        return SpeakerAdapter(adaptation.models, self._parts.graph, adaptation.adapt, adaptation.fmllr)

    def _frames(self, recordings: Sequence[Audio | Speech]) -> list[Frames]:
        if isinstance(recordings, str):
            raise InputError("the recordings are a single string", remedy="Give a list of them.")
        speech = [each if isinstance(each, Speech) else self.read(each) for each in recordings]
        heard, mfcc = [each for each in speech if not each.fault], self._parts.mfcc
        mean = np.zeros(mfcc.kept_cepstra + 1, np.float32)
        if heard and mfcc.normalise == "speaker":
            mean = speaker_mean(heard, self._parts.usual_mean, self._listening.mean_seconds / self._shift)
        is_alone = mfcc.normalise == "utterance"
        statics = [Frames(each, speaker_mean([each], None, 0) if is_alone else mean) for each in speech]
        transform = self._transform([each for each in statics if not each.speech.fault])
        return [each.through(transform) for each in statics]

    def _transform(self, statics: Sequence[Frames]) -> Callable[[np.ndarray], np.ndarray]:
        """From one speaker's normalised statics to the model's features."""
        parts = self._parts
        if not parts.projection:
            return partial(paper_features, options=parts.mfcc)
        if not parts.adaptation or not statics:
            return parts.projection.apply
        pieces = [(each, *piece) for each in statics for piece in each.speech.pieces(self._longest)]
        sample = spread_sample((end - start for _, start, end in pieces), parts.adaptation.fmllr.speaker_frames)
        matrix = self._adapter.estimate([Frames.between(*pieces[index]) for index in sample])
        return partial(self._adapter.apply, matrix=matrix)

    def _transcribe(self, frames: Frames) -> Transcript:
        speech, vocabulary, words = frames.speech, self._parts.graph.lm.words, []
        if speech.fault:
            log.warning("%s has no words: %s.", speech.name, speech.fault)
        for start, end in () if speech.fault else speech.pieces(self._longest):
            if speech.is_mute[start:end].all():
                continue
            features = frames.between(start, end)
            found = self._rescorer.recognise(self._decoder.decode(features, speech.name), features)
            columns = found.words, start + found.starts, start + found.ends, found.confidences
            for word, first, last, confidence in zip(*(column.tolist() for column in columns), strict=True):
                if 2 * speech.is_mute[first:last].sum() <= last - first:
                    times = round(first * self._shift, 6), round(last * self._shift, 6)
                    words.append(Span(vocabulary[word], *times, confidence))
        return Transcript(speech.name, speech.duration, words)


def utterance_of(path: Path) -> Utterance:
    """A file as an utterance of its own speaker, named as it would be in a folder of audio."""
    readable = os.fsencode(path.stem).decode("utf-8", "backslashreplace")
    name = "_".join(unicodedata.normalize("NFC", readable).split()) or "_"
    return Utterance(name, name, None, str(path))


def _tokens(text: Text) -> list[str]:
    return unicodedata.normalize("NFC", text if isinstance(text, str) else " ".join(text)).split()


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
