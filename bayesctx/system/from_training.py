"""What a finished system learns from its training audio as it is made: the usual mean, and the boundary model."""

import logging
from dataclasses import replace
from itertools import groupby
from pathlib import Path

from bayesctx.align.boundary_training import train_boundary_model
from bayesctx.align.fine_frames import FineSpeech
from bayesctx.config import Config
from bayesctx.corpus.datadir import DataDir
from bayesctx.errors import InputError
from bayesctx.features.normalise import Totals, pooled_mean, pooled_variance
from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import NOISE_NAME
from bayesctx.lang.spelling import letters
from bayesctx.system.listener import Listener
from bayesctx.system.parts import Parts

log = logging.getLogger(__name__)
_UTTERANCES = 100  # in an even sample
_BOUNDARY_SECONDS = 600  # more speech than this no longer improves a boundary model


def with_training_speech(parts: Parts, lang: Lang, train: Path, config: Config) -> Parts:
    """The parts with their usual mean and boundary model, or without either if the audio is out of reach."""
    parts = replace(parts, letters=_is_spelt(lang))
    listener = Listener.of(parts, config)
    try:
        utterances = list(DataDir.load(train, warning=lambda _: None).utterances.values())
        step = -(-len(utterances) // _UTTERANCES)
        sample = [(each, listener.read(each, FineSpeech)) for each in utterances[::step]]
        heard: dict[str, list[Totals]] = {}  # by speaker
        for each, speech in sample:
            if (totals := speech.totals).frames and not totals.is_silent:
                heard.setdefault(each.speaker, []).append(totals)
        # Short utterances, such as single words, are too little: further even samples join the first.
        seconds = max(sum(speech.duration for _, speech in sample), 1)
        samples = int(min(max(round(_BOUNDARY_SECONDS / seconds), 1), step))
        for number in range(1, samples):
            sample += [(each, listener.read(each, FineSpeech)) for each in utterances[number * step // samples :: step]]
    except InputError as error:
        log.warning(
            "The training audio cannot be read, so very short files and boundaries will be less exact: %s", error
        )
        return parts
    if heard and parts.front_end.normalise == "speaker":
        mean = pooled_mean([totals for own in heard.values() for totals in own])
        variance = pooled_variance(heard.values()) if parts.front_end.normalise_variance else None
        parts = replace(parts, usual_mean=mean, usual_variance=variance)
    # Boundaries are learnt from the lexicon's words alone, since a model for guessing the others takes long to train.
    known_words = config.override({"guessing": {"guess": False}})
    aligner = parts.aligner(Listener.of(parts, config), lang, known_words)  # a new listener, which has the usual mean
    transcribed = sorted((pair for pair in sample if pair[0].words), key=lambda pair: pair[0].speaker)
    chains = []
    for _, group in groupby(transcribed, lambda pair: pair[0].speaker):
        own = list(group)
        chains += aligner.rough_chains([speech for _, speech in own], [each.words or () for each, _ in own])
    return replace(parts, boundaries=train_boundary_model(chains, len(lang.phones)) if chains else None)


def _is_spelt(lang: Lang) -> bool:
    return all(entry.phones in (letters(entry.word, lang.language), (NOISE_NAME,)) for entry in lang.entries())
