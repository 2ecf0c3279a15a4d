"""A boundary model for a system that has none, such as an imported one, learnt from the speech that it is to align.

One sentence is too little to learn from, so the speakers who say little share a model of a sample of them all.
"""

from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

from bayesctx.align.aligner import ENOUGH_WORDS
from bayesctx.align.boundary_model import BoundaryModel
from bayesctx.align.boundary_training import train_boundary_model
from bayesctx.corpus.datadir import Utterance
from bayesctx.system.system import System
from bayesctx.system.transcribe import read_speaker
from bayesctx.train.adaptation.fmllr import spread_sample


def shared_sample(speakers: Sequence[Sequence[Utterance]]) -> list[list[Utterance]]:
    """By speaker, an even sample of those who say too little. It is empty unless there are at least two."""
    brief = [own for own in speakers if 0 < sum(len(each.words or ()) for each in own) < ENOUGH_WORDS]
    if len(brief) < 2:
        return []
    said = [(number, each) for number, own in enumerate(brief) for each in own if each.words]
    sample = [said[at] for at in sorted(spread_sample((len(each.words or ()) for _, each in said), ENOUGH_WORDS))]
    return [[each for _, each in own] for _, own in groupby(sample, lambda pair: pair[0])]


def write_shared_boundaries(system: System, sample: Sequence[Sequence[Utterance]], path: Path) -> None:
    """The file is empty if nothing aligns. Audio that cannot be read is passed over, since aligning will report it."""
    chains = []
    for utterances in sample:
        speech, texts = read_speaker(system, utterances)[0], {each.id: each.words or () for each in utterances}
        chains += system.aligner.rough_chains(speech, [texts[each.name] for each in speech])
    if chains:
        train_boundary_model(chains, system.aligner.phone_count).save(path)
    else:
        path.touch()


def use_shared_boundaries(system: System, path: Path) -> None:
    """Give the system's aligner what `write_shared_boundaries` wrote."""
    if path.stat().st_size:
        system.aligner.shared_boundaries = BoundaryModel.load(path, system.aligner.phone_count)
