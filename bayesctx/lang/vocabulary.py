"""How a lexicon fits transcripts: the words that it lacks, and the phones that training never hears."""

import difflib
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import FILLERS, PLACES
from bayesctx.lang.spelling import fold


def near_matches(words: Iterable[str], vocabulary: Sequence[str], limit: int = 3) -> dict[str, list[str]]:
    """For each word, the entries that differ only in accents and punctuation, or by about one letter; nearest first."""
    asked = {word: _bare(word) for word in words}
    # Two words within one edit meet once each has lost at most one letter.
    index = defaultdict(list)
    for word, bare in asked.items():
        for shortened in _shortened(bare):
            index[shortened].append(word)
    found = defaultdict(set)
    for entry in vocabulary if asked else ():
        for shortened in index.keys() & _shortened(bare := _bare(entry)):
            for word in index[shortened]:
                found[word].add((-difflib.SequenceMatcher(None, bare, asked[word]).ratio(), entry))
    return {word: [entry for _, entry in sorted(found[word])[:limit]] for word in asked}


def _bare(word: str) -> str:
    if word.isascii() and word.isalpha():
        return word.lower()
    return "".join(filter(str.isalnum, unicodedata.normalize("NFD", fold(word))))


def _shortened(word: str) -> set[str]:
    if not 3 <= len(word) <= 50:
        return {word} - {""}
    return {word, *(word[:at] + word[at + 1 :] for at in range(len(word)))}


def unheard_phones(lang: Lang, training_words: Iterable[str]) -> dict[str, list[str]]:
    """The phones in no pronunciation of any training word, each with the words that need it."""
    trained = np.zeros(len(lang.words), bool)
    trained[lang.word_ids(set(training_words))] = True
    owner = np.repeat(np.arange(len(lang.words)), np.diff(lang.pron_offsets[lang.word_prons]))
    phone = lang.pron_phones // PLACES
    unheard = np.setdiff1d(np.arange(FILLERS, len(lang.phones)), phone[trained[owner]])
    return {lang.phones[each]: [lang.words[word] for word in np.unique(owner[phone == each])] for each in unheard}
