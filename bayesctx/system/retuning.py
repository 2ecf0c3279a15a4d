"""Choosing a system's language-model weight again: the worse the acoustic models fit, the more it should count."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from bayesctx.evaluate.wer import count_errors
from bayesctx.lattice.lattice import Lattice, Weights
from bayesctx.rescore.rescorer import Rescorer
from bayesctx.search.decode import DecodeOptions, LatticeDecoder
from bayesctx.system.parts import Parts
from bayesctx.train.adaptation.adapt import AdaptOptions

Trial = tuple[Sequence[Lattice], Sequence[str]]  # an utterance's `rescored_lattices`, and the words that were said
_FACTORS = 1.05 ** np.arange(-7, 14)
# A lattice lacks the paths that a much higher weight would choose, so a factor is judged on the nearer of two searches.
_SEARCHED_FACTORS = np.array([1.0, 1.5])
_SMOOTHING = 2.0  # in steps of the factors; a few hundred words give a rough curve
_BEAM_POWER = -0.4  # The beam is in units of the language model's cost. This keeps the search about as quick.


def rescored_lattices(parts: Parts, features: Sequence[np.ndarray]) -> Iterator[Sequence[Lattice]]:
    """For each utterance's features (T, D) before any trunk, a lattice under each of `_SEARCHED_FACTORS`."""
    searches = (_searched(with_lm_weight_times(parts, factor), features) for factor in _SEARCHED_FACTORS.tolist())
    return zip(*searches, strict=True)


def best_factor(weights: Weights, trials: Sequence[Trial], vocabulary: Sequence[str]) -> float:
    """What the language model's weight is best multiplied by; 1 if the gain from that could be chance."""
    errors = np.array([_errors(trial, weights, vocabulary) for trial in trials], np.float64)
    best = int(gaussian_filter1d(errors[:, 1:].sum(axis=0), _SMOOTHING, mode="nearest").argmin())
    gains = errors[:, 0] - errors[:, 1 + best]
    deviation = np.sqrt(np.sum(gains**2))  # of their sum, were the two weights equally good
    return float(_FACTORS[best]) if gains.sum() > deviation else 1.0


def with_lm_weight_times(parts: Parts, factor: float) -> Parts:
    """Every pass changes alike, since a search under the old weight would prune what the new one wants."""

    def scaled[Weighted: (Weights, DecodeOptions, AdaptOptions)](holder: Weighted) -> Weighted:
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


def _searched(parts: Parts, features: Iterable[np.ndarray]) -> Iterator[Lattice]:
    """Any second language model is left out: it would cost much, and move the weight little."""
    decoder = LatticeDecoder(parts.decoding_graph, parts.model, parts.decode)
    rescorer = Rescorer(parts.settings.without_sentences(), parts.model, parts.components)
    for each in features:
        frames = parts.trunk.apply(each) if parts.trunk else each
        yield rescorer.rescore(decoder.decode(frames), frames, each if parts.trunk else None)


def _errors(trial: Trial, weights: Weights, vocabulary: Sequence[str]) -> list[int]:
    """Under `weights` as they are, and then under each of `_FACTORS`."""
    (lattices, said), best = trial, []
    for factor in (1.0, *_FACTORS):
        lattice = lattices[np.abs(np.log(_SEARCHED_FACTORS / factor)).argmin()]
        costs = lattice.costs(replace(weights, lm_weight=weights.lm_weight * factor))
        best.append(tuple(lattice.words_on(lattice.best_path(costs)).tolist()))
    errors = {words: count_errors(said, [vocabulary[word] for word in words]).errors for words in set(best)}
    return [errors[words] for words in best]
