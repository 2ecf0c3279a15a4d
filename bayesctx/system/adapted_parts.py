"""What each part of a finished system learns from a lesson. Each learns on the frames that recognition will give it."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from bayesctx.align.chain import Chain
from bayesctx.config import Config
from bayesctx.features.normalise import pooled_mean, pooled_variance
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.neural.fine_tuning import SystemNetwork, fine_tuned
from bayesctx.system.lesson import Example, Speaker
from bayesctx.system.parts import Parts
from bayesctx.system.retuning import Trial, best_factor, rescored_lattices
from bayesctx.train.adaptation.fmllr import spread_sample
from bayesctx.train.adaptation.structural_map import MapOptions, map_adapted
from bayesctx.train.gmm.posteriors import StatePosteriors

log = logging.getLogger(__name__)
_USUAL_PRIOR_SECONDS = 60.0
_LEAST_TUNING_WORDS, _MOST_TUNING_WORDS = 300, 1200


def with_adapted_models(original: Parts, examples: Sequence[Example], config: Config, threads: int) -> Parts:
    """The network fine-tuned, and every GMM moved by MAP: the main one, the components and those that find fMLLR."""
    parts, options = original, config.build("map", MapOptions)
    if original.trunk:
        network = SystemNetwork(original.trunk, original.model, original.components)
        network = fine_tuned(network, [(each.features, each.alignment) for each in examples], config, threads)
        parts = replace(original, trunk=network.trunk, model=network.model, components=network.components)

    def moved(model: AcousticModel) -> AcousticModel:
        if not model.outputs.gaussian_count:
            return model
        frames = [each.features if model.features.get("adapted") else each.unadapted for each in examples]
        if parts.trunk and "trunk" in model.features:
            frames = list(map(parts.trunk.apply, frames))
        states = [StatePosteriors.of_alignment(model, each.alignment).states for each in examples]
        return map_adapted(model, np.concatenate(frames), np.concatenate(states), options)

    if adaptation := parts.adaptation:
        old = adaptation.models
        adaptation = replace(adaptation, models=replace(old, first_pass=moved(old.first_pass), model=moved(old.model)))
    components = {name: moved(each) for name, each in parts.components.items()}
    return replace(parts, model=moved(parts.model), components=components, adaptation=adaptation)


def lm_weight_factor(original: Parts, examples: Sequence[Example], config: Config, threads: int) -> float:
    """Tuned on speech that the models have not learnt: each half is recognised after adapting to the other alone."""
    is_enough = len(examples) > 1 and sum(len(each.words) for each in examples) >= _LEAST_TUNING_WORDS
    if not original.graph or original.graph.grammar or not is_enough:
        return 1.0
    log.info("Tuning the language model's weight, on each half of the speech in turn.")
    halves, trials = (examples[: len(examples) // 2], examples[len(examples) // 2 :]), list[Trial]()
    for learnt, held_out in (halves, halves[::-1]):
        sample = [held_out[at] for at in spread_sample((len(each.words) for each in held_out), _MOST_TUNING_WORDS // 2)]
        parts = with_adapted_models(original, learnt, config, threads)
        lattices = rescored_lattices(parts, [each.features for each in sample])
        trials += zip(lattices, (each.words for each in sample), strict=True)
    return best_factor(original.settings.without_sentences().weights, trials, original.graph.lm.words)


def with_adapted_boundaries(parts: Parts, chains: Sequence[Chain]) -> Parts:
    """The boundary model learns from its own boundaries, since a recogniser's would teach it their bias."""
    model = parts.boundaries
    return replace(parts, boundaries=model.adapted(list(map(model.realigned, chains)))) if model else parts


def with_usual_spectrum(parts: Parts, speakers: Iterable[Speaker]) -> Parts:
    """A very short recording borrows from the usual mean and variance, which should now be those of the new speech."""
    groups = [own for each in speakers if (own := [speech.totals for speech in each.speech if not speech.fault])]
    totals = [each for own in groups for each in own]
    seconds = sum(each.frames for each in totals) * parts.model.frame_shift

    def moved(usual: np.ndarray | None, found: np.ndarray) -> np.ndarray | None:
        return None if usual is None else usual + (found - usual) * seconds / (seconds + _USUAL_PRIOR_SECONDS)

    mean, variance = moved(parts.usual_mean, pooled_mean(totals)), moved(parts.usual_variance, pooled_variance(groups))
    return replace(parts, usual_mean=mean, usual_variance=variance)
