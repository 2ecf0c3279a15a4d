"""A transcript as written, and the words of a lexicon that say it."""

from collections.abc import Callable, Sequence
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
from bayesctx.lang.tokeniser import Expander, Tokeniser, is_opening

# Gives the phones of a word that the lexicon lacks, or nothing if it cannot.
Pronouncer = Callable[[str], Sequence[str] | None]


@dataclass(frozen=True)
class SpokenText:
    """A *token* is a piece of the transcript as written, and is said as one or more words: "well-to-do," as three."""

    tokens: list[str]  # each with the punctuation that stands alone beside it
    token_of: np.ndarray  # (W,) for each word
    words: np.ndarray  # (W,) the lexicon's ids, or beyond them into `spelt`
    spelt: list[list[list[int]]]  # the position-dependent phones of each variant of the words that the lexicon lacks
    unknown: list[str]
    lang: Lang

    @classmethod
    def of(
        cls,
        written: Sequence[str],
        lang: Lang,
        by_letters: bool,
        *,
        expand: Expander | None = None,
        pronounce: Pronouncer | None = None,
        readings: Callable[[str], Sequence[Reading]] | None = None,
    ) -> "SpokenText":
        """A word that the lexicon lacks is offered to `expand`, then to `readings`, and then to `pronounce`.

        Failing those it is spoken noise, unless `by_letters` and the phone set has its letters. Each of a word's
        `readings` becomes one of its pronunciations, so that the audio chooses among them.
        """
        phone_ids = {name: number for number, name in enumerate(lang.phones)}

        def phones_of(word: str) -> tuple[int, ...]:
            """Its first pronunciation, or nothing."""
            if (listed := lang.find(word)) is not None:
                return tuple((lang.pronunciations(listed)[0] // PLACES).tolist())
            guessed = pronounce(word) if pronounce else None
            names = guessed or (letters(word, lang.language) if by_letters else ())
            return tuple(phone_ids[name] for name in names) if set(names) <= phone_ids.keys() else ()

        tokens: list[str] = []
        token_of, words, unknown = [], [], []
        spelt: dict[tuple[tuple[int, ...], ...], int] = {}
        opening = ""
        for token, said in Tokeniser(lang, expand=expand).tokens(written):
            if not said:
                if is_tag(token):
                    continue
                if tokens and not opening and not is_opening(token):
                    tokens[-1] += f" {token}"
                else:
                    opening += f"{token} "
                continue
            for word in said:
                if (found := lang.find(word)) is None and not is_tag(word):
                    ways = [list(map(phones_of, reading)) for reading in (readings(word) if readings else ())]
                    variants = tuple(dict.fromkeys(sum(way, ()) for way in ways if all(way)))
                    if not variants:
                        unknown.append(word)
                        variants = tuple(filter(None, [phones_of(word)]))
                    if variants:
                        found = len(lang.words) + spelt.setdefault(variants, len(spelt))
                words.append(lang.unknown if found is None else found)
                token_of.append(len(tokens))
            tokens.append(opening + token)
            opening = ""
        placed = [[place_phones(list(phones)) for phones in variants] for variants in spelt]
        return cls(tokens, np.array(token_of, np.int64), np.array(words, np.int64), placed, unknown, lang)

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


@dataclass(frozen=True)
class TextReader:
    """Reads transcripts with one lexicon: numbers are spoken, and the words that it lacks are spelt or guessed."""

    lang: Lang
    by_letters: bool
    numbers: NumberReader
    guesser: Guesser | None

    @classmethod
    def of(cls, lang: Lang, by_letters: bool, config: Config) -> "TextReader":
        """A language in the settings wins over the one that the lexicon was made with."""
        if (language := config.build("text", TextOptions).language) not in ("", lang.language):
            lang = replace(lang, language=language)
        guesser = None if by_letters else Guesser.of(lang, config)
        return cls(lang, by_letters, NumberReader(lang.language, lang), guesser)

    def read(self, written: Sequence[str]) -> SpokenText:
        """`written` is what stands between the transcript's spaces, in any case and with any punctuation."""
        pronounce, readings = self.guesser.pronounce if self.guesser else None, self.numbers.readings
        return SpokenText.of(
            written, self.lang, self.by_letters, expand=self._only_reading, pronounce=pronounce, readings=readings
        )

    def _only_reading(self, token: str) -> Reading | None:
        """A number with one reading becomes its words, which may have pauses between them."""
        readings = self.numbers.readings(token)
        return readings[0] if len(readings) == 1 else None
