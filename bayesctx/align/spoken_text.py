"""A transcript as written, and the words of a lexicon that say it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bayesctx.formats.ragged import offsets_of
from bayesctx.graph.phone_graph import Vocabulary
from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import place_phones
from bayesctx.lang.spelling import is_tag, letters
from bayesctx.lang.tokeniser import Expander, Tokeniser, is_opening

# Gives the phones of a word that the lexicon lacks, or nothing if it cannot.
Pronouncer = Callable[[str], Sequence[str] | None]


@dataclass(frozen=True)
class SpokenText:
    """A *token* is a piece of the transcript as written, and is said as one or more words: "well-to-do," as three."""

    tokens: list[str]  # each with the punctuation that stands alone beside it
    token_of: np.ndarray  # (W,) for each word
    words: np.ndarray  # (W,) the lexicon's ids, or beyond them into `spelt`
    spelt: list[list[int]]  # the placed phones of words that the lexicon lacks, from their letters or a guess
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
    ) -> "SpokenText":
        """A word that the lexicon lacks is first offered to `expand`, and then to `pronounce`.

        Failing both it is spoken noise, unless `by_letters` and the phone set has its letters.
        """
        phone_ids = {name: number for number, name in enumerate(lang.phones)}
        tokens: list[str] = []
        token_of, words, unknown = [], [], []
        spelt: dict[tuple[str, ...], int] = {}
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
                if (found := lang.find(word)) is None:
                    found, phones = lang.unknown, tuple[str, ...]()
                    if not is_tag(word):
                        unknown.append(word)
                        guessed = pronounce(word) if pronounce else None
                        phones = tuple(guessed or (letters(word, lang.language) if by_letters else ()))
                    if phones and all(phone in phone_ids for phone in phones):
                        found = len(lang.words) + spelt.setdefault(phones, len(spelt))
                words.append(found)
                token_of.append(len(tokens))
            tokens.append(opening + token)
            opening = ""
        placed = [place_phones([phone_ids[phone] for phone in phones]) for phones in spelt]
        return cls(tokens, np.array(token_of, np.int64), np.array(words, np.int64), placed, unknown, lang)

    def vocabulary(self, words: np.ndarray) -> Vocabulary:
        """The pronunciations of some values of `self.words`. A spelt word has the pauses of ``<unk>``."""
        is_spelt = words >= len(self.lang.words)
        vocabulary = Vocabulary.of(self.lang, np.where(is_spelt, self.lang.unknown, words))
        if not is_spelt.any():
            return vocabulary
        prons = np.split(vocabulary.pron_phones, vocabulary.pron_offsets[1:-1])
        for at in np.flatnonzero(is_spelt):
            prons[vocabulary.word_prons[at]] = np.array(self.spelt[words[at] - len(self.lang.words)], np.int32)
        offsets = offsets_of([len(pron) for pron in prons]).astype(vocabulary.pron_offsets.dtype)
        return vocabulary._replace(pron_offsets=offsets, pron_phones=np.concatenate(prons))
