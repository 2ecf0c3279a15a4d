"""Mean and variance normalisation: which utterances share a mean and a variance, and what these are."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bayesctx.features.front_end import FrontEnd

LEAST_VARIANCE = 1e-6  # digital silence without dither has none


class Totals(NamedTuple):
    """One utterance's share of a mean and a variance."""

    sums: np.ndarray  # (static_dim,) float64
    frames: int
    is_silent: bool
    squares: np.ndarray  # (static_dim,) float64


class MeanPrior(NamedTuple):
    """A word or two says more about its phones than about its speaker, so the training speech makes up the frames."""

    mean: np.ndarray  # (static_dim,)
    frames: float  # a speaker with this many needs none of it
    variance: np.ndarray | None = None  # (static_dim,) within a speaker


def pooled_mean(totals: Sequence[Totals]) -> np.ndarray:
    """(static_dim,) float64, over the frames of at least one utterance."""
    return np.sum([each.sums for each in totals], axis=0) / max(_frames(totals), 1)


def pooled_variance(groups: Iterable[Sequence[Totals]]) -> np.ndarray:
    """(static_dim,) float64: the variance of the frames about the mean of their own group, such as a speaker."""
    scatter, frames = np.zeros(1), 0
    for totals in groups:
        scatter = scatter + np.sum([each.squares for each in totals], axis=0)
        scatter -= _frames(totals) * pooled_mean(totals) ** 2
        frames += _frames(totals)
    return np.maximum(scatter / max(frames, 1), LEAST_VARIANCE)


def means_to_subtract(
    front_end: FrontEnd, totals: Sequence[Totals], speakers: Sequence[str], prior: MeanPrior | None = None
) -> list[np.ndarray]:
    """(static_dim,) float32 for each utterance."""
    if front_end.normalise == "none":
        return [np.zeros(front_end.static_dim, np.float32)] * len(totals)

    def mean_of(group: Sequence[Totals]) -> np.ndarray:
        mean = pooled_mean(group)
        if prior and (share := _share_of(prior, front_end, group)):
            pull = (prior.mean - mean) * share
            if level := list(front_end.level_columns):  # so that the volume of a recording never matters
                pull[level] -= pull[level].mean()
            mean += pull
        return mean

    return _by_group(mean_of, front_end, totals, speakers)


def scales_to_apply(
    front_end: FrontEnd, totals: Sequence[Totals], speakers: Sequence[str], prior: MeanPrior | None = None
) -> list[np.ndarray]:
    """(static_dim,) float32 for each utterance: what its statics are multiplied by, once they are less their mean."""
    if not front_end.normalise_variance:
        return [np.ones(front_end.static_dim, np.float32)] * len(totals)

    def scale_of(group: Sequence[Totals]) -> np.ndarray:
        variance = pooled_variance([group])
        if prior and prior.variance is not None:
            variance += (prior.variance - variance) * _share_of(prior, front_end, group)
        return variance**-0.5

    return _by_group(scale_of, front_end, totals, speakers)


def _by_group(
    estimate: Callable[[Sequence[Totals]], np.ndarray],
    front_end: FrontEnd,
    totals: Sequence[Totals],
    speakers: Sequence[str],
) -> list[np.ndarray]:
    """Each utterance's group's estimate. A silent utterance stands alone, so that it does not spoil its speaker's."""
    groups: dict[str | int, list[int]] = defaultdict(list)
    for index, (each, speaker) in enumerate(zip(totals, speakers, strict=True)):
        groups[speaker if front_end.normalise == "speaker" and not each.is_silent else index].append(index)
    found: dict[int, np.ndarray] = {}
    for members in groups.values():
        found |= dict.fromkeys(members, estimate([totals[index] for index in members]).astype(np.float32))
    return [found[index] for index in range(len(totals))]


def _share_of(prior: MeanPrior, front_end: FrontEnd, group: Sequence[Totals]) -> float:
    """How much of an estimate comes from the prior, from 0 to 1."""
    is_short = front_end.normalise == "speaker" and _frames(group) < prior.frames
    return 1 - _frames(group) / prior.frames if is_short else 0.0


def _frames(totals: Sequence[Totals]) -> int:
    return sum(each.frames for each in totals)
