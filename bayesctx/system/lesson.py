"""Aligning transcribed speech for a finished system to learn from: its trusted stretches, as the system hears them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from bayesctx.align.adaptation import transcript_transform
from bayesctx.align.chain import Chain, speaker_chains
from bayesctx.align.fine_frames import FineSpeech, first_frame_start
from bayesctx.align.matching import Said, word_count
from bayesctx.align.spoken_text import SpokenText
from bayesctx.align.timed_text import rough_phones
from bayesctx.config import Config
from bayesctx.features.speech import Speech
from bayesctx.features.transforms import apply_affine
from bayesctx.lang.lang import Lang
from bayesctx.search.alignments import StateAlignment
from bayesctx.search.forced import align_phones
from bayesctx.system.listener import Listener
from bayesctx.system.parts import Parts
from bayesctx.system.trusted_speech import stretches, without_doubtful_words
from bayesctx.train.adaptation.fmllr import FmllrEstimator


class Speaker(NamedTuple):
    """One speaker's recordings, and the tokens of each one's transcript."""

    speech: list[Speech]
    texts: list[tuple[str, ...]]


class Example(NamedTuple):
    """A stretch of trusted speech."""

    unadapted: np.ndarray  # (T, D) features before any fMLLR transform
    features: np.ndarray  # (T, D) after it, and before any trunk
    alignment: StateAlignment
    words: list[str]  # as the lexicon spells them


class Use(NamedTuple):
    """How much of an utterance was trusted."""

    id: str
    speaker: str
    words: int
    used_words: int
    unknown: list[str]  # words that the lexicon lacks


class Lesson(NamedTuple):
    """All that a system learns from, speaker after speaker."""

    examples: list[Example]
    chains: list[Chain]  # for its boundary model, if it has one
    uses: list[Use]

    @classmethod
    def of(cls, parts: Parts, lang: Lang, speakers: Mapping[str, Speaker], config: Config) -> Lesson:
        """Align as ``align`` does, but never by force: words that were forced into place would pass for found."""
        listener, lesson = Listener.of(parts, config), cls([], [], [])
        aligner = parts.aligner(listener, lang, config.override({"matching": {"strict": False}}))
        adaptation = parts.adaptation
        estimator = FmllrEstimator(adaptation.models.model, adaptation.fmllr) if adaptation else None
        for name, (speech, written) in speakers.items():
            heard = [
                _Heard(each, text, without_doubtful_words(said, len(text.words), each))
                for each, (text, said) in zip(speech, aligner.match(speech, written), strict=True)
            ]
            lesson.uses.extend(
                Use(each.name, name, len(text.words), word_count(said), text.unknown) for each, text, said in heard
            )
            lesson.examples.extend(_examples(parts, listener, estimator, heard))
            if parts.boundaries:
                lesson.chains.extend(_chains(heard, first_frame_start(parts.model.features)))
        return lesson


class _Heard(NamedTuple):
    speech: Speech
    text: SpokenText
    trusted: list[Said]


def _examples(
    parts: Parts, listener: Listener, estimator: FmllrEstimator | None, heard: Sequence[_Heard]
) -> Iterator[Example]:
    """Those of one speaker."""
    adapted = unadapted = [
        each.through(listener.unadapted) for each in listener.normalised([each.speech for each in heard])
    ]
    if parts.adaptation and estimator:
        found = [(frames, each.trusted) for frames, each in zip(unadapted, heard, strict=True)]
        first_pass, most_frames = parts.adaptation.models.first_pass, parts.adaptation.fmllr.speaker_frames
        matrix = transcript_transform(found, first_pass, estimator, most_frames)
        adapted = [each.through(partial(apply_affine, matrix), margin=0) for each in unadapted]
    for before, after, (speech, text, trusted) in zip(unadapted, adapted, heard, strict=True):
        listed = np.where(text.words < len(text.lang.words), text.words, text.lang.unknown)
        for start, end, phones, ends, positions in stretches(trusted, speech):
            alignment = align_phones(parts.model, listener.for_model(after).between(start, end), phones, ends)
            features, words = after.between(start, end), [text.lang.words[word] for word in listed[positions]]
            yield Example(features if after is before else before.between(start, end), features, alignment, words)


def _chains(heard: Sequence[_Heard], first_start: float) -> Iterable[Chain]:
    fine = [(speech, said) for speech, _, said in heard if isinstance(speech, FineSpeech) and word_count(said)]
    phones = [rough_phones(said, speech, first_start) for speech, said in fine]
    return chain(*speaker_chains([speech for speech, _ in fine], phones))
