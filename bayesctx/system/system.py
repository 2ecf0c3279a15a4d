"""The Python interface: load a finished system once, then transcribe, align or rescore many times."""

import logging
import math
import os
import unicodedata
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bayesctx.align.fine_frames import FineSpeech
from bayesctx.config import Config, require
from bayesctx.errors import InputError
from bayesctx.features.speech import Frames, Speech
from bayesctx.formats.spans import Span
from bayesctx.lang.lang import Lang
from bayesctx.lattice.lattice import Lattice, Weights
from bayesctx.lattice.nbest import best_paths, chains, nbest_list
from bayesctx.neural.extra import require_extra
from bayesctx.neural.language_model import SentenceScorer
from bayesctx.neural.options import DeviceOptions
from bayesctx.rescore.rescorer import Rescorer
from bayesctx.search.decode import LatticeDecoder
from bayesctx.system import by_voice
from bayesctx.system.checks import check_lexicon
from bayesctx.system.listener import Audio, Listener, check_recordings
from bayesctx.system.non_speech import doubt_non_speech
from bayesctx.system.outputs import Alignment, Hypothesis, Transcript
from bayesctx.system.parts import LANG, Parts
from bayesctx.system.sentences import graph_for_piece, whole_sentence
lazy from bayesctx.align.aligner import Aligner

log = logging.getLogger(__name__)

Text = str | Sequence[str]
_LONGEST_LIST_SECONDS = 300


class System:
    """A finished recogniser. *Audio* is a file, or ``(samples, rate)`` as ``soundfile.read`` gives them.

    One object serves one thread at a time.
    """

    def __init__(self, folder: Path, config: Config) -> None:
        self.folder, self._config = folder.resolve(), config
        self._parts = Parts.load(folder).with_settings(config)
        self._listener = Listener.of(self._parts, config)

    @classmethod
    def load(cls, folder: str | os.PathLike[str], settings: Mapping[str, Mapping[str, Any]] | None = None) -> System:
        """Open a system's folder. `settings` override ``conf/``, as in ``{"audio": {"channel": "0"}}``."""
        return cls(Path(folder), Config.load().override(settings or {}))

    def with_settings(self, settings: Mapping[str, Mapping[str, Any]]) -> System:
        """The same system under further settings, as in ``{"decode": {"beam": 10}}``. This one stays as it is."""
        return type(self)(self.folder, self._config.override(settings))

    @property
    def name(self) -> str:
        """The row of results.tsv that the system was made from."""
        return self._parts.name

    @property
    def listener(self) -> Listener:
        """What turns audio into its frames."""
        return self._listener

    @property
    def rate(self) -> int:
        """The lowest sample rate that it takes, in Hz."""
        return self._parts.rate

    def prepare_to_recognise(self) -> None:
        """Refuse a system that has no language model, or cannot run its neural one, before any audio is read."""
        _ = self._parts.decoding_graph
        if self._parts.settings.sentences:
            require_extra("This system's neural language model", "torch", "transformers")

    def transcribe(self, audio: Audio) -> Transcript:
        """Recognise one recording."""
        return self.transcribe_speaker([audio])[0]

    def transcribe_speaker(self, recordings: Sequence[Audio | Speech]) -> list[Transcript]:
        """Recognise several recordings of one speaker, each the better for the others."""
        self.prepare_to_recognise()
        return [self._transcribe(frames) for frames in self._listener.features(recordings)]

    def align(self, audio: Audio, text: Text) -> Alignment:
        """Find the times of a transcript's words and phones, and where it and the audio disagree."""
        return self.align_speaker([audio], [text])[0]

    def align_speaker(self, recordings: Sequence[Audio | Speech], texts: Sequence[Text]) -> list[Alignment]:
        """Align several recordings of one speaker."""
        check_recordings(recordings, texts)
        return self.aligner.align(self._listener.read_all(recordings, FineSpeech), list(map(_tokens, texts)))

    def nbest(self, audio: Audio, count: int = 10) -> list[Hypothesis]:
        """The `count` best word strings for one utterance by all the system's models and weights, best first."""
        require(isinstance(count, int) and 0 < count <= 100_000, "count", "a whole number from 1 to 100,000")
        frames, graph, weights = self._utterance(audio), self._parts.decoding_graph, self._parts.settings.weights
        if frames.speech.fault:
            log.warning("%s has no words: %s.", frames.speech.name, frames.speech.fault)
            return []
        scored_frames = self._listener.for_model(frames).between(0, len(frames))
        lattice = self._with_rescoring_lm(self._decoder.decode(scored_frames, frames.speech.name))
        lattice = self._rescorer.rescore(lattice, scored_frames, frames.between(0, len(frames)))
        paths = best_paths(lattice, lattice.costs(weights), count)
        texts = [" ".join(graph.lm.words[word] for word in lattice.words_on(arcs)) for arcs in paths]
        return [Hypothesis(at, texts[at], *costs) for at, costs in enumerate(_path_costs(lattice, paths, weights))]

    def transcribe_by_voice(self, recordings: Sequence[Audio]) -> list[Transcript]:
        """Recognise recordings whose speakers are not known, grouping them and the turns of long ones by voice."""
        self.prepare_to_recognise()
        return by_voice.transcribe(self, recordings, self._config)

    def align_by_voice(self, recordings: Sequence[Audio], texts: Sequence[Text]) -> list[Alignment]:
        """Align recordings whose speakers are not known."""
        return by_voice.align(self, recordings, texts, self._config)

    def rescore(self, audio: Audio, hypotheses: Sequence[Text]) -> list[Hypothesis]:
        """Rank word strings for one utterance by all the system's models and weights, best first."""
        from bayesctx.search.forced import AlignOptions
        from bayesctx.search.word_lists import ListAligner

        if isinstance(hypotheses, str):
            raise InputError("the hypotheses are a single string", remedy="Give a list of them.")
        frames, parts, weights = self._utterance(audio), self._parts, self._parts.settings.weights
        if fault := frames.speech.fault:
            raise InputError(f"nothing can be scored: {fault}", frames.speech.name, remedy="Check the recording.")
        if not hypotheses:
            return []
        written, features = [_tokens(each) for each in hypotheses], frames.between(0, len(frames))
        scored_frames = self._listener.for_model(frames).between(0, len(frames))
        aligner = ListAligner(
            parts.model, self._lang, parts.decoding_graph.lm, self._config.build("align", AlignOptions)
        )
        plain, grammar = [self._lang.tokeniser.words(words) for words in written], parts.decoding_graph.grammar
        listed = aligner.align(plain, scored_frames, frames.speech.name)
        lattice, costs = listed.lattice, {}
        if listed.is_aligned:
            if second := parts.rescoring_lm:
                lattice = second.with_new_costs(lattice, second.numbers_of(listed.words), weights)
            lattice = self._rescorer.rescore_list(lattice, scored_frames, features, listed.words)
            for at, own in zip(listed.kept, _path_costs(lattice, chains(lattice), weights), strict=True):
                if not grammar or grammar.accepts(self._lang.spoken(plain[at])):
                    costs[at] = own
        scored = (Hypothesis(at, " ".join(words), *costs.get(at, [math.inf] * 3)) for at, words in enumerate(written))
        return sorted(scored, key=lambda each: each.cost)

    def read(self, audio: Audio, *, for_aligning: bool = True) -> Speech:
        """Analyse a recording. The methods for a speaker also take the result; transcribing needs less of it."""
        return self._listener.read(audio, FineSpeech if for_aligning else Speech)

    @cached_property
    def aligner(self) -> Aligner:
        """What `align` uses; for the toolkit's own stages."""
        return self._parts.aligner(self._listener, self._lang, self._config)

    @cached_property
    def _lang(self) -> Lang:
        lang = Lang.load(self.folder / LANG)
        self._parts.model.check_phones(lang.phones, self.folder / LANG)
        check_lexicon(lang, self._parts.graph, self.folder / LANG)
        return lang

    @cached_property
    def _decoder(self) -> LatticeDecoder:
        return LatticeDecoder(self._parts.decoding_graph, self._parts.model, self._parts.decode)

    @cached_property
    def _rescorer(self) -> Rescorer:
        parts, scorer = self._parts, None
        if (sentences := parts.settings.sentences) and sentences.lm:
            scorer = SentenceScorer(sentences.lm, self._config.build("device", DeviceOptions), self.folder)
        return Rescorer(parts.settings, parts.model, parts.components, parts.decoding_graph.lm.words, scorer)

    @cached_property
    def _rescoring_numbers(self) -> np.ndarray:
        assert self._parts.rescoring_lm
        return self._parts.rescoring_lm.numbers_of(self._parts.decoding_graph.lm.words)

    def _with_rescoring_lm(self, lattice: Lattice) -> Lattice:
        """What ``rescore-lm`` made of a first pass's lattice when the system was evaluated, if it ran."""
        second, candidates = self._parts.rescoring_lm, self._parts.settings.candidates
        if not second:
            return lattice
        if second.on_lists:
            lattice = nbest_list(lattice, candidates.first_pass, candidates.nbest)
        return second.rescore(lattice, self._rescoring_numbers, candidates.first_pass)

    def _utterance(self, audio: Audio) -> Frames:
        """The features of a recording that is short enough to be searched whole."""
        self.prepare_to_recognise()
        speech = self._listener.read(audio)
        if speech.duration > _LONGEST_LIST_SECONDS:
            cause = f"this recording lasts over {_LONGEST_LIST_SECONDS} s"
            raise InputError(cause, speech.name, remedy="Give one utterance at a time.")
        return self._listener.features([speech])[0]

    def _transcribe(self, frames: Frames) -> Transcript:
        speech, graph, model = frames.speech, self._parts.decoding_graph, self._parts.model
        vocabulary, words = graph.lm.words, list[Span]()
        if speech.fault:
            log.warning("%s has no words: %s.", speech.name, speech.fault)
        for start, end in () if speech.fault else speech.pieces(self._listener.search_frames):
            if speech.is_mute[start:end].all():
                continue
            scored_frames = self._listener.for_model(frames).between(start, end)
            own = graph_for_piece(graph, model.tying, words, is_last=bool(speech.is_mute[end:].all()))
            decoder = self._decoder if own is graph else LatticeDecoder(own, model, self._parts.decode)
            lattice = decoder.decode(scored_frames, speech.name)
            trunk_input = frames.between(start, end) if self._parts.trunk else None
            found = self._rescorer.recognise(self._with_rescoring_lm(lattice), scored_frames, trunk_input)
            if self._listener.options.doubt_non_speech:
                heard = scored_frames, speech.energy[start:end]
                found = doubt_non_speech(found, lattice, self._decoder.weights, self._parts.model, *heard)
            columns = found.words, start + found.starts, start + found.ends, found.confidences
            for word, first, last, confidence in zip(*(column.tolist() for column in columns), strict=True):
                if graph.grammar or 2 * speech.is_mute[first:last].sum() <= last - first:
                    times = round(first * speech.frame_shift, 6), round(last * speech.frame_shift, 6)
                    words.append(Span(vocabulary[word], *times, confidence))
        return Transcript(speech.name, speech.duration, whole_sentence(graph, words))


def _path_costs(lattice: Lattice, paths: Sequence[np.ndarray], weights: Weights) -> list[list[float]]:
    """Each path's total, acoustic and language-model costs."""
    columns = lattice.costs(weights), lattice.acoustic, lattice.lm
    return [[float(column[arcs].sum(dtype=np.float64)) for column in columns] for arcs in paths]


def _tokens(text: Text) -> list[str]:
    return unicodedata.normalize("NFC", text if isinstance(text, str) else " ".join(text)).split()
