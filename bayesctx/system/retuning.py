"""Choosing a system's language-model weight and word penalty again, for speech of another kind."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from bayesctx.config import Config
from bayesctx.evaluate.wer import count_errors
from bayesctx.lattice.lattice import Lattice, Weights
from bayesctx.rescore.rescorer import Rescorer
from bayesctx.rescore.settings import Settings
from bayesctx.rescore.tune import TuningOptions, WeightGrid
from bayesctx.search.decode import LatticeDecoder
from bayesctx.system.parts import Parts

Trial = tuple[Lattice, Sequence[str]]  # a rescored lattice, and the words that were said
# The lattices were pruned under the old weights, so they can speak only for weights near those.
_LM_WEIGHT_RANGE, _PENALTY_REACH = [0.7, 1.7], 2.0
_SMOOTHING = 2.0  # grid steps; a few hundred words give a rough surface


def rescored_lattices(parts: Parts, features: Iterable[np.ndarray]) -> Iterator[Lattice]:
    """For features (T, D) before any trunk. A second language model would cost much, and move the weights little."""
    decoder = LatticeDecoder(parts.decoding_graph, parts.model, parts.decode)
    rescorer = Rescorer(parts.settings.without_sentences(), parts.model, parts.components)
    for each in features:
        frames = parts.trunk.apply(each) if parts.trunk else each
        yield rescorer.rescore(decoder.decode(frames), frames, each if parts.trunk else None)


def retuned(settings: Settings, trials: Sequence[Trial], vocabulary: Sequence[str], config: Config) -> Settings:
    """The settings with the weights that make the fewest errors, unless that gain could be chance."""
    old = settings.without_sentences().weights
    penalties = [old.word_penalty - _PENALTY_REACH, old.word_penalty + _PENALTY_REACH]
    ranges = {"lm_weight_range": _LM_WEIGHT_RANGE, "word_penalty_range": penalties, "smoothing": _SMOOTHING}
    grid = WeightGrid(old, config.build("tuning", TuningOptions, **ranges))
    tried = [Weights(*pair) for pair in product(grid.lm_weights.tolist(), grid.penalties.tolist())]
    errors = np.array([_errors(trial, [old, *tried], vocabulary) for trial in trials])
    new = grid.best(errors[:, 1:].sum(axis=0).reshape(len(grid.lm_weights), -1))[0]
    gains = errors[:, 0] - errors[:, 1 + tried.index(new)]
    if gains.sum() <= np.sqrt(np.sum(gains**2)):  # its standard deviation, were the two equally good
        return settings

    def moved(weights: Weights) -> Weights:
        lm_weight = round(weights.lm_weight * new.lm_weight / old.lm_weight, 4)
        return Weights(lm_weight, round(weights.word_penalty + new.word_penalty - old.word_penalty, 4))

    sentences = settings.sentences and replace(settings.sentences, weights=new)
    return replace(settings, weights=moved(settings.weights), sentences=sentences)


def _errors(trial: Trial, tried: Sequence[Weights], vocabulary: Sequence[str]) -> list[int]:
    lattice, said = trial
    best = [tuple(lattice.words_on(lattice.best_path(lattice.costs(weights))).tolist()) for weights in tried]
    errors = {words: count_errors(said, [vocabulary[word] for word in words]).errors for words in set(best)}
    return [errors[words] for words in best]
