"""The aligner: from an utterance's frames and its transcript as written to the times of its words and phones."""

from collections.abc import Sequence
from dataclasses import dataclass

from bayesctx.align.alignment import Alignment
from bayesctx.align.matching import Matcher, MatchingOptions
from bayesctx.align.spoken_text import SpokenText
from bayesctx.align.timed_text import timed_alignment
from bayesctx.features.speech import Frames
from bayesctx.lang.lang import Lang
from bayesctx.model.acoustic_model import AcousticModel


@dataclass(frozen=True)
class Aligner:
    """Aligns utterances of any length with one model and lexicon."""

    model: AcousticModel
    lang: Lang
    options: MatchingOptions
    piece_frames: int  # a longer utterance is aligned in pieces
    by_letters: bool  # whether a word that the lexicon lacks is pronounced as it is spelt

    def align(self, frames: Frames, tokens: Sequence[str]) -> Alignment:
        """`tokens` are what stands between the transcript's spaces, in any case and with any punctuation."""
        speech, text = frames.speech, SpokenText.of(tokens, self.lang, self.by_letters)
        matched = [] if speech.fault else Matcher(self.model, frames, text, self.options, self.piece_frames).match()
        return timed_alignment(matched, text, speech)
