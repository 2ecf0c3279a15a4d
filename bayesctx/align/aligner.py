"""The aligner: from one speaker's recordings and transcripts to the times of words and phones.

The recogniser matches the words with the audio, adapting to the speaker from the transcripts. The boundary model then
moves each boundary to its exact place.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from bayesctx.align.adaptation import fits_badly, locally_normalised, transcript_transform
from bayesctx.align.alignment import Alignment
from bayesctx.align.boundary_model import BoundaryModel
from bayesctx.align.boundary_training import train_boundary_model
from bayesctx.align.chain import Chain, speaker_chains
from bayesctx.align.fine_frames import FineSpeech, first_frame_start
from bayesctx.align.matching import Matcher, MatchingOptions, Said, word_count
from bayesctx.align.spoken_text import SpokenText, TextReader
from bayesctx.align.timed_text import rough_phones, timed_alignment
from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.features.speech import Frames, Speech
from bayesctx.features.transforms import apply_affine
from bayesctx.lang.lang import Lang
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.train.adaptation.adapt import Adaptation
from bayesctx.train.adaptation.fmllr import FmllrEstimator, spread_sample

ENOUGH_WORDS = 700  # for a speaker's own boundary model; about four minutes of speech


class Hearing(Protocol):
    """The way from one speaker's speech to the frames that the recogniser scores, a step at a time."""

    piece_frames: int  # a longer utterance is aligned in pieces

    def normalised(self, recordings: Sequence[Speech]) -> list[Frames]:
        """The statics, less their mean."""

    def unadapted(self, statics: np.ndarray) -> np.ndarray:
        """Normalised statics -> features, before any fMLLR transform."""

    def for_model(self, features: Frames) -> Frames:
        """The features as they are, or a network's hidden frames of them."""


@dataclass(frozen=True)
class AlignerModels:
    """What the aligner needs of a finished system."""

    model: AcousticModel
    adaptation: Adaptation | None
    boundaries: BoundaryModel | None
    letters: bool  # whether words are pronounced as they are spelt


class Aligner:
    """Aligns utterances of any length. Texts are tokens as they stand between a transcript's spaces."""

    def __init__(self, models: AlignerModels, listener: Hearing, lang: Lang, config: Config) -> None:
        self._models, self._listener = models, listener
        self._reader = TextReader.of(lang, models.letters, config)
        self._options = config.build("matching", MatchingOptions)
        self.phone_count = len(models.model.phones)
        self.shared_boundaries: BoundaryModel | None = None  # of other speakers too, where the system has none

    def align(self, speech: Sequence[Speech], written: Sequence[Sequence[str]]) -> list[Alignment]:
        """The times of one speaker's words and phones, for each recording."""
        texts = list(map(self._reader.read, written))
        matched = self._match_speaker(speech, texts)
        times = self._exact_times(self._chains(speech, matched), sum(map(len, written)))
        return list(map(timed_alignment, matched, times, texts, speech, strict=True))

    def match(self, speech: Sequence[Speech], written: Sequence[Sequence[str]]) -> list[tuple[SpokenText, list[Said]]]:
        """Each text as it is said, and the frames of the words that were found."""
        texts = list(map(self._reader.read, written))
        return list(zip(texts, self._match_speaker(speech, texts), strict=True))

    def rough_chains(self, speech: Sequence[Speech], written: Sequence[Sequence[str]]) -> list[Chain]:
        """What a boundary model trains on."""
        matched = [said for _, said in self.match(speech, written)]
        return [chain for each in self._chains(speech, matched) for chain in each]

    def _exact_times(self, chains: Sequence[Sequence[Chain]], token_count: int) -> list[np.ndarray]:
        """Without a boundary model of the system's, one is trained on these chains, or borrowed if they are too few."""
        pooled = [chain for each in chains for chain in each]
        if not pooled:
            return [np.empty((0, 2))] * len(chains)
        borrowed = self.shared_boundaries if token_count < ENOUGH_WORDS else None
        model = self._models.boundaries or borrowed or train_boundary_model(pooled, self.phone_count)
        return model.refine(chains)

    def _chains(self, speech: Sequence[Speech], matched: Sequence[Sequence[Said]]) -> list[list[Chain]]:
        fine = [each for each in speech if isinstance(each, FineSpeech)]
        if len(fine) < len(speech):
            raise InputError("a recording was read only for transcribing", remedy="Read it with for_aligning=True.")
        start = first_frame_start(self._models.model.features)
        return speaker_chains(fine, [rough_phones(*each, start) for each in zip(matched, speech, strict=True)])

    def _match_speaker(self, speech: Sequence[Speech], texts: Sequence[SpokenText]) -> list[list[Said]]:
        """A recording that fits badly is tried again with a moving mean in place of the speaker's.

        Music or a second voice spoils the speaker's mean. The moving one is estimated twice: from all frames, and then
        mostly from those of the words that the first try found.
        """
        matched = self._match_adapted(self._listener.normalised(speech), texts, self._options)
        if self._models.model.features.get("normalise", "none") == "none":
            return matched
        with_music = replace(self._options, expects_music=True)
        scaled = self._models.model.features.get("normalise_variance", False)
        for at, (each, text) in enumerate(zip(speech, texts, strict=True)):
            if fits_badly(each, matched[at], len(text.words)):
                (located,) = self._match_adapted([locally_normalised(each, [], scaled)], [text], with_music)
                if word_count(located):
                    (located,) = self._match_adapted([locally_normalised(each, located, scaled)], [text], with_music)
                matched[at] = max(located, matched[at], key=word_count)
        return matched

    def _match_adapted(
        self, statics: Sequence[Frames], texts: Sequence[SpokenText], options: MatchingOptions
    ) -> list[list[Said]]:
        models = self._models
        features = [each.through(self._listener.unadapted) for each in statics]
        if models.adaptation and features:
            first_pass, most_frames = models.adaptation.models.first_pass, models.adaptation.fmllr.speaker_frames
            sample, unforced = spread_sample(map(len, features), most_frames), replace(options, strict=False)
            heard = [(features[at], self._match(first_pass, features[at], texts[at], unforced)) for at in sample]
            matrix = transcript_transform(heard, first_pass, self._estimator, most_frames)
            features = [each.through(partial(apply_affine, matrix), margin=0) for each in features]
        pairs = zip(map(self._listener.for_model, features), texts, strict=True)
        return [self._match(models.model, frames, text, options) for frames, text in pairs]

    def _match(self, model: AcousticModel, frames: Frames, text: SpokenText, options: MatchingOptions) -> list[Said]:
        return [] if frames.speech.fault else Matcher(model, frames, text, options, self._listener.piece_frames).match()

    @cached_property
    def _estimator(self) -> FmllrEstimator:
        assert self._models.adaptation
        return FmllrEstimator(self._models.adaptation.models.model, self._models.adaptation.fmllr)
