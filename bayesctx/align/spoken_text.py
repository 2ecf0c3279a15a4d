"""A transcript as written, and the words of a lexicon that say it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesctx.config import Config
from bayesctx.formats.ragged import offsets_of
from bayesctx.g2p.guesser import Guesser
from bayesctx.graph.phone_graph import Vocabulary
from bayesctx.lang.lang import Lang
from bayesctx.lang.numbers import NumberReader, Reading
from bayesctx.lang.phones import PLACES, place_phones
from bayesctx.lang.spelling import TextOptions, is_tag, letters
from bayesctx.lang.tokeniser import Token, Tokeniser, is_opening

_Variants = tuple[tuple[int, ...], ...]  # the phones of each pronunciation of a word


@dataclass(frozen=True)
class SpokenText:
    """A *token* is a piece of the transcript as written, and is said as one or more words: "well-to-do," as three."""

    tokens: list[str]  # each with the punctuation that stands alone beside it
    token_of: np.ndarray  # (W,) for each word
    words: np.ndarray  # (W,) the lexicon's ids, or beyond them into `spelt`
    spelt: list[list[list[int]]]  # the position-dependent phones of each variant of the words that the lexicon lacks
    unknown: list[str]
    lang: Lang

    def vocabulary(self, words: np.ndarray) -> Vocabulary:
        """The pronunciations of some values of `self.words`. A spelt word has the pauses of ``<unk>``."""
        is_spelt = words >= len(self.lang.words)
        vocabulary = Vocabulary.of(self.lang, np.where(is_spelt, self.lang.unknown, words))
        if not is_spelt.any():
            return vocabulary
        listed = np.split(vocabulary.pron_phones, vocabulary.pron_offsets[1:-1])
        prons, rows = [], []  # each pronunciation, and the row of `vocabulary` that has its word and its costs
        for at, word in enumerate(words.tolist()):
            own = range(vocabulary.word_prons[at], vocabulary.word_prons[at + 1])
            variants = self.spelt[word - len(self.lang.words)] if is_spelt[at] else [listed[row] for row in own]
            prons += [np.array(variant, np.int32) for variant in variants]
            rows += [own[0]] * len(variants) if is_spelt[at] else list(own)
        owners = vocabulary.pron_word[rows]
        return Vocabulary(
            offsets_of(np.bincount(owners, minlength=len(words))).astype(vocabulary.word_prons.dtype),
            offsets_of([len(pron) for pron in prons]).astype(vocabulary.pron_offsets.dtype),
            np.concatenate(prons),
            owners,
            vocabulary.cost_before_pause[rows],
            vocabulary.cost_before_speech[rows],
        )


class TextReader:
    """Reads transcripts with one lexicon: numbers are spoken, and the words that it lacks are guessed or spelt.

    With `by_letters`, the lexicon's phones are letters. A word that gets no pronunciation at all is spoken noise.
    """

    def __init__(self, lang: Lang, by_letters: bool = False, guesser: Guesser | None = None) -> None:
        self.guesser, self._lang, self._by_letters = guesser, lang, by_letters
        self._numbers = NumberReader(lang.language, lang)
        self._tokeniser = Tokeniser(lang, expand=self._only_reading)
        self._phone_ids = {name: number for number, name in enumerate(lang.phones)}

    @classmethod
    def of(cls, lang: Lang, by_letters: bool, config: Config) -> TextReader:
        """A language in the settings wins over the one that the lexicon was made with."""
        if (language := config.build("text", TextOptions).language) not in ("", lang.language):
            lang = replace(lang, language=language)
        return cls(lang, by_letters, None if by_letters else Guesser.of(lang, config))

    def read(self, written: Sequence[str]) -> SpokenText:
        """`written` is what stands between the transcript's spaces, in any case and with any punctuation."""
        lang, tokens = self._lang, _with_punctuation_joined(self._tokeniser.tokens(written))
        words, unknown, spelt = [], [], dict[_Variants, int]()
        for word in (word for token in tokens for word in token.words):
            found = lang.find(word)
            if found is None and not is_tag(word):
                variants = tuple(dict.fromkeys(self._number_variants(word)))
                if not variants:
                    unknown.append(word)
                    variants = (phones,) if (phones := self._phones_of(word)) else ()
                if variants:
                    found = len(lang.words) + spelt.setdefault(variants, len(spelt))
            words.append(lang.unknown if found is None else found)
        token_of = np.array([at for at, token in enumerate(tokens) for _ in token.words], np.int64)
        placed = [[place_phones(phones) for phones in variants] for variants in spelt]
        return SpokenText([each.written for each in tokens], token_of, np.array(words, np.int64), placed, unknown, lang)

    def _only_reading(self, token: str) -> Reading | None:
        """A number with one reading becomes its words, which may have pauses between them."""
        readings = self._numbers.readings(token)
        return readings[0] if len(readings) == 1 else None

    def _number_variants(self, word: str) -> Iterator[tuple[int, ...]]:
        """A number with several readings stays one word, with a pronunciation for each, so that the audio chooses."""
        for reading in self._numbers.readings(word):
            parts = list(map(self._phones_of, reading))
            if all(parts):
                yield sum(parts, ())

    def _phones_of(self, word: str) -> tuple[int, ...]:
        """Its first pronunciation in the lexicon, or else a guess, or else its letters. It may have none."""
        if (listed := self._lang.find(word)) is not None:
            return tuple((self._lang.pronunciations(listed)[0] // PLACES).tolist())
        guessed = self.guesser.pronounce(word) if self.guesser else None
        names = guessed or (letters(word, self._lang.language) if self._by_letters else ())
        return tuple(self._phone_ids[name] for name in names) if set(names) <= self._phone_ids.keys() else ()


def _with_punctuation_joined(tokens: Sequence[Token]) -> list[Token]:
    """The tokens that have words. Punctuation that stands alone joins the token that it opens or follows."""
    joined: list[Token] = []
    opening = ""
    for written, words in tokens:
        if words:
            joined.append(Token(opening + written, words))
            opening = ""
        elif is_tag(written):  # a mark of silence, such as <s>
            continue
        elif joined and not opening and not is_opening(written):
            joined[-1] = Token(f"{joined[-1].written} {written}", joined[-1].words)
        else:
            opening += f"{written} "
    return joined
