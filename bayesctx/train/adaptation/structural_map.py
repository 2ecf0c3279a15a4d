"""Maximum a posteriori (MAP) adaptation of a GMM to a little aligned speech.

MAP (Gauvain and Lee, 1994) moves a mean to (tau prior + sum of its frames) / (tau + their count). A few minutes give
most Gaussians no frame at all, so the prior mean is first moved by what its relatives have heard, from the widest
family to the narrowest (structural MAP; Shinoda and Lee, 2001):

1. one linear regression of all the means (MLLR), and then one for each phone;
2. a shift for each of a phone's states, whatever its context, and then one for each tied state;
3. the Gaussian's own MAP estimate.

Each step explains what the earlier ones left, and changes nothing where it has no frames. Mixture weights and self-loop
probabilities get MAP estimates too. Shared codebooks are adapted a stream at a time.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit, logit

from bayesctx.config import require
from bayesctx.lang.phones import FILLERS, PLACES
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.codebooks import SharedCodebooks
from bayesctx.model.context import CENTRE, WIDTH
from bayesctx.model.interfaces import NO_STATE
from bayesctx.model.mixtures import GaussianMixtures
from bayesctx.train.adaptation.fmllr import weighted_scatters
from bayesctx.train.gmm.codebook_weights import smoothed_weights
from bayesctx.train.gmm.posteriors import Gaussians, StatePosteriors, mixtures_of

_SAMPLED_CONTEXTS = 2000  # of each word-position-dependent phone, to find the states that it can reach
_RIDGE = 1e-3  # keeps a regression solvable for a phone with fewer Gaussians than dimensions
_SELF_LOOP_LIMITS = 1e-3, 1 - 1e-3


@dataclass(frozen=True)
class MapOptions:
    """The ``[map]`` table."""

    mean_prior: float
    regression_prior: float
    weight_prior: float

    def __post_init__(self) -> None:
        for name in ("mean_prior", "regression_prior", "weight_prior"):
            require(1 <= getattr(self, name) <= 1e12, name, "from 1 to 1e12")


class _Heard(NamedTuple):
    """What each of G Gaussians was given."""

    counts: np.ndarray  # (G,)
    sums: np.ndarray  # (G, D)


class _Families(NamedTuple):
    """The numbers of the groups that each state, or each Gaussian, is in."""

    phones: np.ndarray
    phone_states: np.ndarray
    mixtures: np.ndarray  # the tied state, or the codebook

    def of(self, members: np.ndarray) -> _Families:
        return _Families(*(column[members] for column in self))


def map_adapted(prior: AcousticModel, frames: np.ndarray, states: np.ndarray, options: MapOptions) -> AcousticModel:
    """One EM step on frames (T, D) that are aligned with the tied `states` (T,)."""
    families, outputs = _state_families(prior), prior.outputs
    if isinstance(outputs, SharedCodebooks):
        outputs = _adapted_codebooks(outputs, frames, states, options)
    else:
        outputs = _adapted_mixtures(mixtures_of(prior), frames, states, families, options)
    self_loop = _adapted_self_loop(prior.self_loop, states, families.phone_states, options.weight_prior)
    return replace(prior, outputs=outputs, self_loop=self_loop)


def _state_families(model: AcousticModel) -> _Families:
    """A tying cannot list a phone's states, so it is asked about random contexts. Any others form one more family."""
    speech = np.arange(FILLERS * PLACES, len(model.phones) * PLACES)
    placed = np.append(PLACES * np.arange(FILLERS), speech)
    windows = np.random.default_rng(0).choice(placed, (len(placed) * _SAMPLED_CONTEXTS, WIDTH)).astype(np.int16)
    windows[:, CENTRE] = np.repeat(placed, _SAMPLED_CONTEXTS)
    paths = model.tying.paths(windows)
    rows, positions = np.nonzero(paths != NO_STATE)
    phones, places = np.full(model.state_count, len(model.phones)), np.zeros(model.state_count, np.int64)
    phones[paths[rows, positions]], places[paths[rows, positions]] = windows[rows, CENTRE] // PLACES, positions
    return _Families(phones, phones * paths.shape[1] + places, np.arange(model.state_count))


def _adapted_mixtures(
    prior: GaussianMixtures, frames: np.ndarray, states: np.ndarray, families: _Families, options: MapOptions
) -> GaussianMixtures:
    cells = StatePosteriors(np.arange(len(states)), states, np.ones(len(states)))
    shares = Gaussians.of(prior).shares(frames, cells).T.tocsr().astype(np.float64)
    heard = _Heard(shares.sum(axis=1), shares @ frames)
    owners = np.repeat(families.mixtures, np.diff(prior.offsets))
    means = _adapted_means(prior.means, prior.variances, heard, families.of(owners), options)
    totals = np.bincount(owners, heard.counts)[owners]
    weights = (options.weight_prior * prior.weights + heard.counts) / (options.weight_prior + totals)
    return replace(prior, weights=weights.astype(np.float32), means=means)


def _adapted_codebooks(
    prior: SharedCodebooks, frames: np.ndarray, states: np.ndarray, options: MapOptions
) -> SharedCodebooks:
    """A codebook counts as one phone, which it is in a phonetically tied model."""
    heard, by_state = _Heard(np.zeros(len(prior.means)), np.zeros(prior.means.shape)), np.zeros(prior.weights.shape)
    first_columns = [own.start for own in prior.columns]
    for block, own, shares in prior.posteriors(frames, states):
        stream = first_columns.index(own.start)
        first = prior.offsets[prior.stream_codebooks[stream] + prior.codebooks[states[block[0]], stream]]
        values = frames[block, prior.stream_dims[stream] : prior.stream_dims[stream + 1]]
        heard.counts[first : first + shares.shape[1]] += shares.sum(axis=0)
        heard.sums[first : first + shares.shape[1], : values.shape[1]] += shares.T @ values
        np.add.at(by_state[:, own], states[block], shares)
    means, books = prior.means.copy(), np.repeat(np.arange(len(prior.offsets) - 1), np.diff(prior.offsets))
    for stream, dim in enumerate(np.diff(prior.stream_dims)):
        rows = slice(*prior.offsets[prior.stream_codebooks[stream : stream + 2]])
        own_heard, own_books = _Heard(heard.counts[rows], heard.sums[rows, :dim]), _Families(*[books[rows]] * 3)
        means[rows, :dim] = _adapted_means(
            means[rows, :dim], prior.variances[rows, :dim], own_heard, own_books, options
        )
    counts = np.bincount(states, minlength=len(prior.weights))
    return replace(prior, means=means, weights=smoothed_weights(by_state, counts, prior.weights, options.weight_prior))


def _adapted_means(
    means: np.ndarray, variances: np.ndarray, heard: _Heard, families: _Families, options: MapOptions
) -> np.ndarray:
    """(G, D) float32, by the steps that the module lists."""
    means, precisions = means.astype(np.float64), 1 / variances.astype(np.float64)
    for groups in (np.zeros_like(families.phones), families.phones):
        for group in np.unique(groups[heard.counts > 0]):
            own = groups == group
            own_heard = _Heard(heard.counts[own], heard.sums[own])
            means[own] += _regression(means[own], precisions[own], own_heard, options.regression_prior)
    for groups in (families.phone_states, families.mixtures, np.arange(len(means))):
        members = csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
        excess = members @ (heard.sums - heard.counts[:, None] * means)
        means += (excess / (members @ heard.counts + options.mean_prior)[:, None])[groups]
    return means.astype(np.float32)


def _regression(means: np.ndarray, precisions: np.ndarray, heard: _Heard, prior_frames: float) -> np.ndarray:
    """(G, D) the affine function of the means that best moves them to their frames (Leggetter and Woodland, 1995).

    The prior is `prior_frames` frames that lie exactly on the means, shared evenly among the Gaussians.
    """
    inputs = np.column_stack([(means - means.mean(axis=0)) * np.sqrt(precisions.mean(axis=0)), np.ones(len(means))])
    weights = precisions * (heard.counts + prior_frames / len(means))[:, None]
    quadratic = weighted_scatters(weights, inputs)
    quadratic += _RIDGE * weights.sum(axis=0)[:, None, None] * np.eye(inputs.shape[1])
    linear = (precisions * (heard.sums - heard.counts[:, None] * means)).T @ inputs
    return inputs @ np.linalg.solve(quadratic, linear[:, :, None])[:, :, 0].T


def _adapted_self_loop(prior: np.ndarray, states: np.ndarray, groups: np.ndarray, prior_frames: float) -> np.ndarray:
    """Slower or quicker speech changes the log odds of all the tied states in a group alike."""
    size, stays = groups.max() + 1, np.append(states[1:] == states[:-1], False)
    frames = np.bincount(groups[states], minlength=size)
    expected = (np.bincount(groups[states], prior[states], size) + 1e-9) / (frames + 2e-9)
    found = (np.bincount(groups[states], stays, size) + prior_frames * expected) / (frames + prior_frames)
    change = logit(np.clip(found, *_SELF_LOOP_LIMITS)) - logit(np.clip(expected, *_SELF_LOOP_LIMITS))
    return np.clip(expit(logit(prior) + change[groups]), *_SELF_LOOP_LIMITS).astype(prior.dtype)
