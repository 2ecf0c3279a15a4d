"""Lists of word strings, from any source, as N-best lattices whose phones we align ourselves."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from bayesctx.formats.ragged import offsets_of
from bayesctx.graph.graph import expand
from bayesctx.graph.phone_graph import Vocabulary, spell_out, word_chain
from bayesctx.lang.lang import UNKNOWN_WORD, Lang
from bayesctx.lang.phones import ALONE, END, PLACES, SILENCE
from bayesctx.lang.spelling import fold
from bayesctx.lattice.lattice import NO_WORD, Lattice
from bayesctx.lm.grammar.grammar import LanguageModel
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.frame_scores import ComputedScores, FrameScores, RememberedScores
from bayesctx.search.forced import AlignOptions, follow_graph

log = logging.getLogger(__name__)

_Span = tuple[int, tuple[int, ...], tuple[int, ...]]  # the first frame, the position-dependent phones, and their ends


@dataclass(frozen=True)
class AlignedList:
    """An N-best list in the order given. Each chain ends in an arc without phones, for the end of the sentence."""

    lattice: Lattice
    words: Sequence[str]  # what the lattice's words number, spelt as they were given
    kept: list[int]  # which hypothesis each chain is; those that do not fit the frames are left out
    is_aligned: bool  # False if none fits: then all are kept, without phones or acoustic costs


@dataclass(frozen=True)
class _Chain:
    """The words and pauses of one hypothesis, then its end."""

    is_word: np.ndarray
    spans: list[_Span]
    ends: list[int]
    acoustic: np.ndarray
    lexical: np.ndarray


class ListAligner:
    """Aligns many utterances' hypotheses. Without `lm`, their language-model costs are 0.

    A word that the lexicon lacks is aligned as spoken noise. One that `lm` lacks costs as much as its ``<unk>``, or
    else as its rarest word. Words that stand for silence, such as ``<s>``, are dropped.
    """

    def __init__(self, model: AcousticModel, lang: Lang, lm: LanguageModel | None, options: AlignOptions) -> None:
        model.check_phones(lang.phones, None)
        self.model, self.lang, self.lm, self.options = model, lang, lm, options

    def align(
        self,
        hypotheses: Sequence[Sequence[str]],
        frames: np.ndarray,
        name: str = "utterance",
        numbers: Mapping[str, int] | None = None,
    ) -> AlignedList:
        """Word strings and frames (T, D) -> their list. `numbers`, from 0 up, lets lists share their words."""
        if not hypotheses or any(isinstance(words, str) for words in hypotheses):
            raise ValueError("there must be at least one hypothesis, and each must be a sequence of words")
        spoken = [tuple(self.lang.spoken(words)) for words in hypotheses]
        if numbers is None:
            numbers = {word: at for at, word in enumerate(sorted({word for words in spoken for word in words}))}
        scores = RememberedScores(ComputedScores(self.model.outputs, frames), self.model.state_count)
        found = {words: self._chain(words, scores) for words in dict.fromkeys(spoken)}
        aligned = {at: chain for at, words in enumerate(spoken) if (chain := found[words])}
        if lost := len(spoken) - len(aligned):
            log.info("%s: %d of %d hypotheses do not fit its %d frames.", name, lost, len(spoken), len(frames))
        kept = aligned or {at: _without_phones(len(words), len(frames)) for at, words in enumerate(spoken)}
        words = np.array([numbers[word] for at in kept for word in spoken[at]], np.int32)
        lm_costs = np.concatenate([self._lm_costs(spoken[at]) for at in kept])
        return AlignedList(_joined(list(kept.values()), words, lm_costs), list(numbers), list(kept), bool(aligned))

    def _chain(self, words: Sequence[str], scores: FrameScores) -> _Chain | None:
        vocabulary = Vocabulary.of(self.lang, self.lang.word_ids(words))
        graph = expand(spell_out(word_chain(len(words)), 0, vocabulary), self.model.tying)
        path = follow_graph(graph, self.model, scores, self.options)
        if path is None or not len(path.phones):
            return None
        places = path.phones % PLACES
        bounds = np.append(0, 1 + np.flatnonzero((places == END) | (places == ALONE)))
        is_word, lexical = np.append(path.phones[bounds[:-1]] != SILENCE, False), np.zeros(len(bounds))
        before_pause = np.append(path.phones == SILENCE, False)[bounds[1:][is_word[:-1]]]
        costs = vocabulary.cost_before_pause[path.labels], vocabulary.cost_before_speech[path.labels]
        lexical[is_word] = np.where(before_pause, *costs)
        phones, times, cuts = path.phones.tolist(), [0, *path.ends.tolist()], [*bounds.tolist(), len(path.phones)]
        spans = [(times[a], tuple(phones[a:b]), tuple(times[a + 1 : b + 1])) for a, b in pairwise(cuts)]
        acoustic = np.append(np.add.reduceat(path.acoustic, bounds[:-1]), 0.0)
        return _Chain(is_word, spans, [times[cut] for cut in cuts[1:]], acoustic, lexical)

    def _lm_costs(self, words: Sequence[str]) -> np.ndarray:
        if self.lm is None:
            return np.zeros(len(words) + 1)
        exact = self.lm.word_ids
        ids = [exact[word] if word in exact else self._folded_lm_words.get(fold(word)) for word in words]
        unknown = self._folded_lm_words.get(UNKNOWN_WORD, -1)
        costs = self.lm.word_costs([unknown if word is None else word for word in ids])
        return np.where(np.isfinite(costs), costs, self._rarest_cost)

    @cached_property
    def _folded_lm_words(self) -> dict[str, int]:
        assert self.lm
        return {fold(word): number for word, number in reversed(self.lm.word_ids.items())}

    @cached_property
    def _rarest_cost(self) -> float:
        assert self.lm
        unigrams = self.lm.arrays.cost[: len(self.lm.words)]
        return float(unigrams[np.isfinite(unigrams)].max(initial=0.0))


def _without_phones(word_count: int, frame_count: int) -> _Chain:
    """The words share the time evenly."""
    ends = [*(frame_count * (at + 1) // word_count for at in range(word_count)), frame_count]
    nothing = np.zeros(word_count + 1)
    return _Chain(np.arange(word_count + 1) < word_count, [(0, (), ())] * len(ends), ends, nothing, nothing)


def _joined(chains: Sequence[_Chain], words: np.ndarray, lm_costs: np.ndarray) -> Lattice:
    """`words` has one entry for each word of each chain, and `lm_costs` one more for each chain's end."""
    is_word = np.concatenate([chain.is_word for chain in chains])
    is_last = np.zeros(len(is_word), np.bool_)
    is_last[np.cumsum([len(chain.ends) for chain in chains]) - 1] = True
    word, lm = np.full(len(is_word), NO_WORD, np.int32), np.zeros(len(is_word), np.float32)
    word[is_word], lm[is_word | is_last] = words, lm_costs
    spans: dict[_Span, int] = {}
    span = np.array([spans.setdefault(each, len(spans)) for chain in chains for each in chain.spans], np.int32)
    target = np.where(is_last, len(word) - len(chains) + 1, np.cumsum(~is_last))
    source = np.where(np.roll(is_last, 1), 0, np.roll(target, 1))
    ends = np.concatenate([chain.ends for chain in chains])
    node_frame = np.concatenate([[0], ends[~is_last], ends[-1:]])
    unsorted = Lattice(
        node_frame,
        source,
        target,
        word,
        np.concatenate([chain.acoustic for chain in chains]).astype(np.float32),
        lm,
        np.concatenate([chain.lexical for chain in chains]).astype(np.float32),
        span,
        offsets_of([len(phones) for _, phones, _ in spans]),
        np.array([phone for _, phones, _ in spans for phone in phones], np.int16),
        np.array([end for _, _, phone_ends in spans for end in phone_ends], np.int32),
    )
    return unsorted.rewired(np.arange(len(word)), source, target, node_frame)
