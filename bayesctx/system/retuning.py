"""Choosing a system's language-model weight again: the worse the acoustic models fit, the more it should count."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy.ndimage import gaussian_filter1d

from bayesctx.evaluate.wer import count_errors
from bayesctx.lattice.lattice import Lattice, Weights
from bayesctx.rescore.rescorer import Rescorer
from bayesctx.search.decode import DecodeOptions, LatticeDecoder
from bayesctx.system.parts import Parts
from bayesctx.train.adaptation.adapt import AdaptOptions

Trial = tuple[Lattice, Sequence[str]]  # a rescored lattice, and the words that were said
Weighted = TypeVar("Weighted", Weights, DecodeOptions, AdaptOptions)
_FACTORS = 1.05 ** np.arange(-7, 14)  # The lattices were pruned under the old weight, so they speak only for near ones.
_SMOOTHING = 2.0  # in steps of the factors; a few hundred words give a rough curve
_BEAM_POWER = -0.4  # The beam is in units of the language model's cost. This keeps the search about as quick.


def rescored_lattices(parts: Parts, features: Iterable[np.ndarray]) -> Iterator[Lattice]:
    """For features (T, D) before any trunk. A second language model would cost much, and move the weight little."""
    decoder = LatticeDecoder(parts.decoding_graph, parts.model, parts.decode)
    rescorer = Rescorer(parts.settings.without_sentences(), parts.model, parts.components)
    for each in features:
        frames = parts.trunk.apply(each) if parts.trunk else each
        yield rescorer.rescore(decoder.decode(frames), frames, each if parts.trunk else None)


def best_factor(weights: Weights, trials: Sequence[Trial], vocabulary: Sequence[str]) -> float:
    """What the language model's weight is best multiplied by; 1 if the gain from that could be chance."""
    tried = [replace(weights, lm_weight=weights.lm_weight * factor) for factor in (1.0, *_FACTORS)]
    errors = np.array([_errors(trial, tried, vocabulary) for trial in trials], np.float64)
    best = int(gaussian_filter1d(errors[:, 1:].sum(axis=0), _SMOOTHING, mode="nearest").argmin())
    gains = errors[:, 0] - errors[:, 1 + best]
    deviation = np.sqrt(np.sum(gains**2))  # of their sum, were the two weights equally good
    return float(_FACTORS[best]) if gains.sum() > deviation else 1.0


def with_lm_weight_times(parts: Parts, factor: float) -> Parts:
    """Every pass changes alike, since a search under the old weight would prune what the new one wants."""

    def scaled(holder: Weighted) -> Weighted:
        return replace(holder, lm_weight=round(holder.lm_weight * factor, 4))

    settings, adaptation = parts.settings, parts.adaptation
    candidates = replace(settings.candidates, first_pass=scaled(settings.candidates.first_pass))
    sentences = settings.sentences and replace(settings.sentences, weights=scaled(settings.sentences.weights))
    return replace(
        parts,
        settings=replace(settings, candidates=candidates, weights=scaled(settings.weights), sentences=sentences),
        decode=replace(scaled(parts.decode), beam=round(parts.decode.beam * factor**_BEAM_POWER, 4)),
        adaptation=adaptation and replace(adaptation, adapt=scaled(adaptation.adapt)),
    )


def _errors(trial: Trial, tried: Sequence[Weights], vocabulary: Sequence[str]) -> list[int]:
    lattice, said = trial
    best = [tuple(lattice.words_on(lattice.best_path(lattice.costs(weights))).tolist()) for weights in tried]
    errors = {words: count_errors(said, [vocabulary[word] for word in words]).errors for words in set(best)}
    return [errors[words] for words in best]
