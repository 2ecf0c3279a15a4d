"""Training the boundary model from a recogniser's rough alignments. No time that a person marked is used."""

from collections.abc import Sequence

import numpy as np

from bayesctx.align.boundary_model import BoundaryModel, StateStats, precedes_pause
from bayesctx.align.chain import STATES, Chain
from bayesctx.align.fine_frames import DIM
from bayesctx.lang.phones import SILENCE
from bayesctx.model.mixtures import GaussianMixtures
from bayesctx.train.gmm.fit_mixture import MixtureOptions, fit_mixture

_ROUNDS = 4
_ROUNDS_WITHOUT_NEIGHBOURS = 2  # or the neighbours' terms would learn the rough alignment's habits
_MEAN_PRIOR_FRAMES, _NEIGHBOUR_PRIOR_FRAMES, _VARIANCE_PRIOR_FRAMES = 1.0, 50.0, 20.0
_DURATION_PRIOR_PHONES, _USUAL_DURATION_DEVIATION = 4.0, 0.5
_VARIANCE_FLOOR = 0.01  # as a share of the variance of all speech
_SILENCE = MixtureOptions(
    gaussians=8, filler_gaussians=8, frames_per_gaussian=50, occupancy_power=0.0, variance_prior=20.0, iterations=2,
    max_frames=8000,
)  # fmt: skip


def train_boundary_model(chains: Sequence[Chain], phone_count: int) -> BoundaryModel:
    """Estimate and realign in turn, starting from states that share their phone's rough time equally."""
    model = _estimate(chains, phone_count, with_neighbours=False)
    for number in range(1, _ROUNDS):
        chains = list(map(model.realigned, chains))
        model = _estimate(chains, phone_count, with_neighbours=number >= _ROUNDS_WITHOUT_NEIGHBOURS)
    return model


def _estimate(chains: Sequence[Chain], phone_count: int, with_neighbours: bool) -> BoundaryModel:
    """A phone that was never heard gets the mean and variance of all speech."""
    stats, size = StateStats.of(chains), phone_count * STATES
    counts, offsets = stats.counts[:, None], np.zeros((size, DIM))
    for _ in range(2 if with_neighbours else 1):  # each term is fitted to what the other leaves
        means = stats.mean_by(stats.rows, stats.sums - counts * offsets[stats.neighbour_rows], size, _MEAN_PRIOR_FRAMES)
        if with_neighbours:
            rest = stats.sums - counts * means[stats.rows]
            offsets = stats.mean_by(stats.neighbour_rows, rest, size, _NEIGHBOUR_PRIOR_FRAMES)
    expected = means[stats.rows] + offsets[stats.neighbour_rows]
    errors = stats.squares - 2 * expected * stats.sums + counts * expected**2
    overall = stats.squares.sum(axis=0) / max(counts.sum(), 1) + 1e-6
    variances = overall + stats.mean_by(stats.rows, errors - counts * overall, size, _VARIANCE_PRIOR_FRAMES)
    floor = _VARIANCE_FLOOR * overall
    return BoundaryModel(means, offsets, variances + floor, *_durations(chains, phone_count), _silence(chains, floor))


def _durations(chains: Sequence[Chain], phone_count: int) -> tuple[np.ndarray, np.ndarray]:
    phones = np.concatenate([chain.phones for chain in chains])
    kinds = 2 * phones + np.concatenate(list(map(precedes_pause, chains)))
    logs = np.log(np.concatenate([np.maximum(np.diff(chain.edges), 1) * chain.frame_shift for chain in chains]))

    def mean_by(groups: np.ndarray, values: np.ndarray, size: int, usual: float) -> np.ndarray:
        totals = np.bincount(groups, values, size) + _DURATION_PRIOR_PHONES * usual
        return totals / (np.bincount(groups, minlength=size) + _DURATION_PRIOR_PHONES)

    means = mean_by(kinds, logs, 2 * phone_count, logs[phones != SILENCE].mean())
    variances = mean_by(phones, (logs - means[kinds]) ** 2, phone_count, _USUAL_DURATION_DEVIATION**2)
    return means.reshape(phone_count, 2), np.sqrt(variances)


def _silence(chains: Sequence[Chain], floor: np.ndarray) -> GaussianMixtures:
    """From the pauses, and from each chain's quietest frame in case the recordings were trimmed of them."""
    parts = []
    for chain in chains:
        is_pause = chain.in_pause
        is_pause[chain.statics[:, -1].argmin()] = True
        parts.append(chain.features[is_pause])
    frames = np.concatenate(parts)
    frames = frames[:: len(frames) // _SILENCE.max_frames + 1]
    size = min(_SILENCE.gaussians, len(frames) // _SILENCE.frames_per_gaussian + 1)
    return fit_mixture(frames, size, floor, _SILENCE, np.random.default_rng(0))[0]
