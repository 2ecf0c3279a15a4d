"""How well a model predicts a text."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bayesctx.errors import InputError
from bayesctx.formats.arpa import is_marker
from bayesctx.lang.spelling import fold
from bayesctx.lm.ngram import NgramModel
from bayesctx.lm.trie import ROOT


@dataclass(frozen=True)
class Perplexity:
    """A text's score. `words` includes the `unknown` ones; `cost` is -ln p of the others and of the sentence ends."""

    sentences: int
    words: int
    unknown: int
    cost: float

    @property
    def value(self) -> float:
        with np.errstate(over="ignore"):
            return float(np.exp(self.cost / (self.words - self.unknown + self.sentences)))

    def __str__(self) -> str:
        unknown = f"{self.unknown} unknown ({100 * self.unknown / self.words:.2f}%)"
        return f"perplexity {self.value:.2f} [ {self.sentences} sentences, {self.words} words, {unknown} ]"


def perplexity(model: NgramModel, sentences: Iterable[Sequence[str]]) -> Perplexity:
    """Score sentences. Words match exactly, or else in any case; an unknown one is skipped and ends the history."""
    trie, exact = model.trie, model.word_ids
    # The capitals' own form comes first, so that a word's true spelling replaces it: STRASSE finds straße.
    any_case = {fold(case(word)): index for case in (str.upper, str) for word, index in reversed(exact.items())}
    symbols: list[int] = []
    for sentence in sentences:
        if words := [exact.get(word, any_case.get(fold(word), -1)) for word in sentence if not is_marker(word)]:
            symbols += [trie.begin, *words, trie.end]
    stream = np.array(symbols, np.int64)
    if not ((stream >= 0) & (stream < trie.end)).any():
        raise InputError("the text has no word of the language model", remedy="Check that the two belong together.")
    scored = np.flatnonzero((stream >= 0) & (stream != trie.begin))
    nodes = np.where(stream < 0, ROOT, stream + 1)
    for _ in range(model.order - 2):  # each pass lengthens every history by a word
        nodes[scored] = trie.longest_ngram(nodes[scored - 1], stream[scored])
    cost = -trie.log_prob_of(nodes[scored - 1], stream[scored]).sum()
    count = int((stream == trie.begin).sum())
    return Perplexity(count, len(stream) - 2 * count, int((stream < 0).sum()), float(cost))
