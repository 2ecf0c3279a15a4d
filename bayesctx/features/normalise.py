"""Mean normalisation: which utterances share a mean, and what it is."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesctx.features.front_end import FrontEnd


class Totals(NamedTuple):
    """One utterance's share of a mean."""

    sums: np.ndarray  # (static_dim,) float64
    frames: int
    is_silent: bool


class MeanPrior(NamedTuple):
    """A word or two says more about its phones than about its speaker, so the training speech makes up the frames."""

    mean: np.ndarray  # (static_dim,)
    frames: float  # a speaker with this many needs none of it


def pooled_mean(totals: Sequence[Totals]) -> np.ndarray:
    """(static_dim,) float64, over the frames of at least one utterance."""
    return np.sum([each.sums for each in totals], axis=0) / max(sum(each.frames for each in totals), 1)


def means_to_subtract(
    front_end: FrontEnd, totals: Sequence[Totals], speakers: Sequence[str], prior: MeanPrior | None = None
) -> list[np.ndarray]:
    """(static_dim,) float32 for each utterance. A silent one stands alone, so that it does not spoil its speaker's."""
    if front_end.normalise == "none":
        return [np.zeros(front_end.static_dim, np.float32)] * len(totals)
    by_speaker = front_end.normalise == "speaker"
    groups: dict[str | int, list[int]] = defaultdict(list)
    for index, (each, speaker) in enumerate(zip(totals, speakers, strict=True)):
        groups[speaker if by_speaker and not each.is_silent else index].append(index)
    means: dict[int, np.ndarray] = {}
    for members in groups.values():
        mean, frames = pooled_mean([totals[index] for index in members]), sum(totals[index].frames for index in members)
        if prior and by_speaker and frames < prior.frames:
            pull = (prior.mean - mean) * (1 - frames / prior.frames)
            pull[list(front_end.level_columns)] = 0  # so that the volume of a recording never matters
            mean += pull
        means |= dict.fromkeys(members, mean.astype(np.float32))
    return [means[index] for index in range(len(totals))]
