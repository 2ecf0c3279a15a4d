"""A compiled grammar. It has the arrays of an n-gram model, so both passes of the search take either."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from bayesctx.formats.bundle import Bundle, BundleFormat, prefixed
from bayesctx.formats.ragged import offsets_of
from bayesctx.formats.schema import check_arrays, check_json
from bayesctx.lang.spelling import fold
from bayesctx.lm.checks import check_automaton
from bayesctx.lm.grammar.determinise import State
from bayesctx.lm.ngram import MODEL_FILE, NgramArrays, NgramModel, advance

_DEAD = 0  # the state after words that begin no sentence
_LARGEST_COST = 1000.0  # The search counts in 32-bit integers.


def _check(bundle: Bundle) -> None:
    check_json(bundle.meta, {"words": list[str], "start": int})
    check_arrays(bundle.outside("automaton"), {})
    check_automaton(bundle.under("automaton"), len(bundle.meta["words"]), bundle.meta["start"])


_FORMAT = BundleFormat("grammar", 1, _check)


@dataclass(frozen=True, eq=False)
class Grammar:
    """A deterministic automaton. Every state backs off to state 0, whose words cost infinity, as backing off does."""

    words: tuple[str, ...] = field(repr=False)
    start: int
    arrays: NgramArrays = field(repr=False)

    @classmethod
    def of(cls, states: Sequence[State]) -> Grammar:
        """From the result of `determinise`."""
        words = tuple(sorted({word for state in states for word in state.arcs}))
        ids = {word: index for index, word in enumerate(words)}
        arcs = [(index, _DEAD, np.inf) for index in range(len(words))]
        for state in states:
            arcs += sorted((ids[word], 1 + target, cost) for word, (target, cost) in state.arcs.items())
        word, target, cost = np.array(arcs).T
        arrays = NgramArrays(
            offsets=offsets_of(np.array([len(words), *(len(state.arcs) for state in states)])).astype(np.int32),
            word=word.astype(np.int32),
            cost=_bounded(cost),
            next_state=target.astype(np.int32),
            backoff_state=np.array([-1] + [_DEAD] * len(states), np.int32),
            backoff_cost=np.full(1 + len(states), np.inf, np.float32),
            final_cost=_bounded(np.array([np.inf, *(state.final_cost for state in states)])),
        )
        return cls(words, 1, arrays)

    @property
    def size(self) -> int:
        """The number of arcs."""
        return len(self.arrays.word) - len(self.words)

    @cached_property
    def word_ids(self) -> dict[str, int]:
        """Each word's index in `words`."""
        return {word: index for index, word in enumerate(self.words)}

    def word_costs(self, words: Iterable[str] | Iterable[int]) -> np.ndarray:
        """The cost of each word, given by its index or its spelling in any case, and then that of the end."""
        states, costs = self._follow(words)
        return np.array([*costs, self.arrays.final_cost[states[-1]]], np.float64)

    def accepts(self, words: Iterable[str] | Iterable[int]) -> bool:
        """Whether the words are a sentence."""
        return bool(np.isfinite(self.word_costs(words).sum()))

    def longest_sentence(self, words: Iterable[str] | Iterable[int]) -> int:
        """How many of the first words make the longest sentence; 0 if none do."""
        return int(np.flatnonzero(np.isfinite(self.arrays.final_cost[self._follow(words)[0]])).max(initial=0))

    def or_nothing(self) -> Grammar:
        """The grammar with the empty sentence too, which is as likely as its rarest first word.

        Without it, a search would have to hear some sentence in a recording of no speech.
        """
        offsets, final_cost = self.arrays.offsets, self.arrays.final_cost.copy()
        rarest = self.arrays.cost[offsets[self.start] : offsets[self.start + 1]].max()
        final_cost[self.start] = min(final_cost[self.start], rarest)  # No arc leads back to the start.
        return replace(self, arrays=self.arrays._replace(final_cost=final_cost))

    def after(self, words: Iterable[str] | Iterable[int], *, may_stop_anywhere: bool) -> Grammar:
        """The grammar of what can follow these words: the rest of a sentence, or else any beginning of that rest."""
        final_cost = self.arrays.final_cost
        if may_stop_anywhere:
            final_cost = np.where(np.arange(len(final_cost)) == _DEAD, np.inf, 0).astype(np.float32)
        return replace(self, start=self._follow(words)[0][-1], arrays=self.arrays._replace(final_cost=final_cost))

    def save(self, folder: Path) -> None:
        """Write ``folder/lm.npz``."""
        folder.mkdir(parents=True, exist_ok=True)
        meta = {"words": self.words, "start": self.start}
        _FORMAT.write(folder / MODEL_FILE, prefixed("automaton", self.arrays._asdict()), meta)

    @classmethod
    def load(cls, folder: Path) -> Grammar:
        """Map ``folder/lm.npz`` into memory."""
        bundle = _FORMAT.read(folder / MODEL_FILE)
        return cls(tuple(bundle.meta["words"]), bundle.meta["start"], NgramArrays(**bundle.under("automaton")))

    @cached_property
    def _folded_ids(self) -> dict[str, int]:
        return {fold(word): index for word, index in self.word_ids.items()}

    def _follow(self, words: Iterable[str] | Iterable[int]) -> tuple[list[int], list[float]]:
        """The start and the state after each word, and each word's cost."""
        states, costs = [self.start], []
        for word in words:
            index = self.word_ids.get(word, self._folded_ids.get(fold(word), -1)) if isinstance(word, str) else word
            state, cost = advance(self.arrays, states[-1], int(index))
            states.append(state)
            costs.append(cost)
        return states, costs


LanguageModel = NgramModel | Grammar


def _bounded(costs: np.ndarray) -> np.ndarray:
    return np.where(costs < np.inf, np.clip(costs, -_LARGEST_COST, _LARGEST_COST), np.inf).astype(np.float32)
