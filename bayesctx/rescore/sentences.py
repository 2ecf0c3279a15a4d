"""A second kind of score: one for each whole sentence, from a neural language model or from the user's own program.

A tuned system shortlists each utterance's sentences, and their costs are spread over its lattice (`shortlist.py`). An
arc's language-model cost then becomes ``ngram_weight * its n-gram cost + weight * its share of the sentence's``.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bayesctx.config import require
from bayesctx.errors import InputError
from bayesctx.evaluate.confidence import Calibration
from bayesctx.formats.schema import HUGE
from bayesctx.formats.sentence_tables import read_scores, scores_file, sentence_id
from bayesctx.formats.text import quoted
from bayesctx.lattice.lattice import Lattice, Weights
from bayesctx.lattice.shortlist import Shortlist
from bayesctx.neural.language_model import NeuralLm
from bayesctx.rescore.decisions import Combination


@dataclass(frozen=True)
class SentenceOptions:
    """The ``[sentences]`` table."""

    count: int
    beam: float

    def __post_init__(self) -> None:
        require(0 < self.count <= 100_000, "count", "from 1 to 100,000")
        require(self.beam >= 0, "beam", "0 or more")


EVERY_SENTENCE = SentenceOptions(100_000, np.inf)


@dataclass(frozen=True)
class SentencePass:
    """How a system uses such scores. `combination` and `weights` are those of the system that makes the shortlist."""

    options: SentenceOptions
    combination: Combination | None
    weights: Weights
    ngram_weight: float = 1.0
    weight: float = 0.0
    lm: NeuralLm | None = None  # None if the scores come from the user's own program
    # The shortlisting system's own, for when it is used alone.
    posterior_scale: float | None = None
    calibration: Calibration | None = None

    def __post_init__(self) -> None:
        require(0 <= self.ngram_weight <= 1 and 0 <= self.weight <= HUGE, "a sentence's weight", "in its range")
        require(0 < (self.posterior_scale or 1) <= 1e6, "posterior_scale", "in its range")

    def shortlist(self, lattice: Lattice) -> Shortlist:
        """The sentences to score, from a lattice that `combination` has rescored."""
        beam = self.options.beam * self.weights.lm_weight
        return Shortlist.of(lattice, lattice.costs(self.weights), self.options.count, beam)

    def applied(self, lattice: Lattice, shortlist: Shortlist, costs: np.ndarray) -> Lattice:
        """The shortlisted part of the same lattice, under any combination, with the sentences' costs mixed in."""
        kept = lattice.restricted(shortlist.is_covered)
        mixed = self.ngram_weight * kept.lm + self.weight * shortlist.arc_costs(costs)
        return replace(kept, lm=mixed.astype(np.float32))


def spelt(shortlist: Shortlist, vocabulary: Sequence[str]) -> list[list[str]]:
    """The words of each sentence."""
    return [[vocabulary[word] for word in words.tolist()] for words in shortlist.sentences]


@dataclass(frozen=True)
class ScoreTable:
    """A table of ``id score``, by utterance."""

    path: Path
    scores: Mapping[str, Mapping[str, float]]

    @classmethod
    def read(cls, path: Path) -> ScoreTable:
        """From the file, or from the output of ``score-sentences``."""
        return cls(scores_file(path), read_scores(scores_file(path)))

    def subset(self, utterances: Sequence[str]) -> ScoreTable:
        """What one shard needs."""
        return replace(self, scores={key: self.scores[key] for key in utterances if key in self.scores})

    def costs(self, utterance: str, sentences: Sequence[Sequence[str]]) -> np.ndarray:
        """How far each sentence's score lies below the first one's."""
        own, keys = self.scores.get(utterance, {}), [sentence_id(utterance, words) for words in sentences]
        for key, words in zip(keys, sentences, strict=True):
            if key not in own:
                remedy = "Score all that 'bayesctx list-sentences' writes for this set, system, --count and --beam."
                raise InputError(f"there is no score for {key}, {quoted(' '.join(words))}", self.path, remedy=remedy)
        return own[keys[0]] - np.array([own[key] for key in keys])
