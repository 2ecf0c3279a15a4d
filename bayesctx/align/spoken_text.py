"""A transcript as written, and the words of a lexicon that say it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesctx.corpus.custom import plain_words
from bayesctx.formats.ragged import offsets_of
from bayesctx.graph.phone_graph import Vocabulary
from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import place_phones
from bayesctx.lang.spelling import is_tag, letters

_OPENING = "([{\u00ab\u201c\u201e\u2018\u00bf\u00a1"


@dataclass(frozen=True)
class SpokenText:
    """A *token* stands between spaces in the transcript, and is said as one or more words: "well-to-do," as three."""

    tokens: list[str]  # each with the punctuation that stands alone beside it
    token_of: np.ndarray  # (W,) for each word
    words: np.ndarray  # (W,) the lexicon's ids, or beyond them into `spelt`
    spelt: list[list[int]]  # the placed phones of words that are said by their letters
    unknown: list[str]
    lang: Lang

    @classmethod
    def of(cls, written: Sequence[str], lang: Lang, by_letters: bool) -> "SpokenText":
        """An unknown word is spoken noise, unless `by_letters` and the phone set has its letters."""
        phone_ids = {name: number for number, name in enumerate(lang.phones)}
        tokens: list[str] = []
        token_of, words, unknown = [], [], []
        spelt: dict[tuple[str, ...], int] = {}
        opening = ""
        for token in written:
            if not (said := plain_words([token], lang)):
                if is_tag(token):
                    continue
                if tokens and not opening and token[0] not in _OPENING:
                    tokens[-1] += f" {token}"
                else:
                    opening += f"{token} "
                continue
            for word in said:
                if (found := lang.find(word)) is None:
                    found, phones = lang.unknown, () if is_tag(word) else letters(word)
                    unknown += [word] * (not is_tag(word))
                    if by_letters and phones and all(phone in phone_ids for phone in phones):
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
