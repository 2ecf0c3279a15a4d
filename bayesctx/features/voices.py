"""Grouping speech by voice, with no trained model.

A *voice* is one Gaussian with a full covariance, fitted to the cepstra of the loud frames. Its mean is kept, so another
microphone or room makes another voice, as it should for normalisation and adaptation. Voices are compared as points in
a space where the squared distance is about twice the Kullback-Leibler divergence, and the nearest are merged first.

A long recording is cut at its pauses into *phrases*. These are grouped a few seconds at a time. Each phrase then goes
to the likeliest of the voices that were found, at a cost for each change of speaker.
"""

import functools
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from bayesctx.config import require
from bayesctx.features.mfcc import MfccFrontEnd, MfccOptions
from bayesctx.features.speech import Speech, runs

_CEPSTRA, _FILTERS, _HZ_PER_FILTER = 20, 40, 300
_LOUD_SHARE, _LEAST_RISE = 0.2, 1.0  # of the range of log power, and in log power, above the background
_LEAST_FRAMES = 20  # fewer loud frames are a click, and no voice
_COVARIANCE_PRIOR_FRAMES = 30.0
# Two samples of one voice differ more the shorter they are. Merging makes too much allowance for that, so that strays
# join before large groups do. The veto then keeps two short samples of clearly different voices apart.
_MERGING_FRAMES = 2000.0
_VETO_RATIO, _VETO_FRAMES = 4.5, 150.0
_BLOCK = 512  # rows of distances that are held at once
_PAUSE_SECONDS, _PHRASE_SECONDS = 0.15, 10.0
_WINDOW_FRAMES = 300  # loud ones, which are enough to tell most voices apart
_CHANGE_COST = 100.0  # in nats, which count for little since neighbouring frames are alike
_REASSIGNMENTS = 3


@dataclass(frozen=True)
class VoiceOptions:
    """The ``[voices]`` table."""

    voice_distance: float

    def __post_init__(self) -> None:
        require(0 < self.voice_distance <= 1000, "voice_distance", "above 0 and at most 1,000")


class Voices(NamedTuple):
    """The K voices in one recording, and its N turns, which fill it. One without any voice has no turns."""

    moments: np.ndarray  # (K, D + 1, D + 1) each one's sum of e e' over its frames, where e = [cepstra, 1]
    bounds: list[float]  # (N + 1,) seconds
    speakers: list[int]  # (N,) rows of `moments`


NO_VOICES = Voices(np.empty((0, 0, 0)), [], [])


@functools.cache
def voice_front_end(rate: int) -> MfccFrontEnd:
    """Voices differ in finer detail of the spectrum than phones do, so they have cepstra of their own."""
    filters = min(rate // _HZ_PER_FILTER, _FILTERS)
    cepstra = min(_CEPSTRA, filters - 1)
    options = MfccOptions(
        window_ms=25.0, shift_ms=10.0, pre_emphasis=0.97, filters=filters, low_hz=20.0, high_hz=8000.0, cepstra=cepstra,
        kept_cepstra=cepstra, lifter=0, delta_window=1, dither=1.0, energy_floor=1e-6, normalise="none",
    )  # fmt: skip
    return MfccFrontEnd(options, rate)


def voices_in(speech: Speech, longest_whole: float, options: VoiceOptions) -> Voices:
    """`speech` is from `voice_front_end`. Up to `longest_whole` seconds of it are taken to have a single speaker."""
    if speech.fault or (is_loud := _loud_frames(speech)).sum() < _LEAST_FRAMES:
        return NO_VOICES
    cuts = _phrase_cuts(speech, is_loud) if speech.duration > longest_whole else [0, len(speech)]
    phrases = np.array([_moments(speech.statics[a:b, :-1][is_loud[a:b]]) for a, b in pairwise(cuts)])
    speakers = _phrase_speakers(phrases, options) if len(phrases) > 1 else np.zeros(1, np.int64)
    firsts = np.flatnonzero(np.diff(speakers, prepend=-1))
    bounds = [round(cuts[first] * speech.frame_shift, 6) for first in firsts]
    return Voices(_totals(phrases, speakers), [*bounds, speech.duration], speakers[firsts].tolist())


def group_voices(moments: np.ndarray, options: VoiceOptions) -> np.ndarray:
    """Voices (N, D + 1, D + 1) -> (N,) the group of each, numbered in order of first appearance.

    Each round merges all pairs of groups that are each other's nearest. Memory grows only with N.
    """
    points, frames, groups = _points(moments), moments[:, -1, -1], np.arange(len(moments))
    while True:
        nearest, own = _nearest(points, frames, options.voice_distance), np.arange(len(points))
        merged = np.unique(np.where(nearest[nearest] == own, np.minimum(own, nearest), own), return_inverse=True)[1]
        if merged.max() + 1 == len(points):
            return groups
        sums, frames = _totals(points * frames[:, None], merged), _totals(frames, merged)
        points, groups = sums / frames[:, None], merged[groups]


def _nearest(points: np.ndarray, frames: np.ndarray, limit: float) -> np.ndarray:
    """(N,) each group's nearest neighbour among those that it may merge with, or else itself."""
    points, inverse = (points - points.mean(axis=0)).astype(np.float32), (1 / frames).astype(np.float32)
    squares, nearest = np.square(points).sum(axis=1), np.arange(len(points))
    for first in range(0, len(points), _BLOCK):
        rows = np.arange(first, min(first + _BLOCK, len(points)))
        distances = squares[rows, None] + squares - 2 * points[rows] @ points.T
        shortness = inverse[rows, None] + inverse
        costs = distances / (1 + _MERGING_FRAMES * shortness)
        costs[distances > _VETO_RATIO * limit * (1 + _VETO_FRAMES * shortness)] = np.inf
        costs[rows - first, rows] = limit
        nearest[rows] = costs.argmin(axis=1)
    return nearest


def _gaussians(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The means (N, D); the covariances (N, D, D), drawn towards their average; and that average."""
    frames = moments[:, -1:, -1]
    means = moments[:, -1, :-1] / frames
    scatters = moments[:, :-1, :-1] - moments[:, :-1, -1:] * means[:, None]
    usual = scatters.sum(axis=0) / frames.sum() + 1e-6 * np.eye(means.shape[1])
    return means, (scatters + _COVARIANCE_PRIOR_FRAMES * usual) / (frames[:, None] + _COVARIANCE_PRIOR_FRAMES), usual


def _points(moments: np.ndarray) -> np.ndarray:
    """(N, E) each voice's mean and the logarithm of its covariance, once the average covariance is made white."""
    means, covariances, usual = _gaussians(moments)
    whitening = np.linalg.inv(np.linalg.cholesky(usual))
    values, vectors = np.linalg.eigh(whitening @ covariances @ whitening.T)
    logarithms = (vectors * np.log(values)[:, None]) @ vectors.transpose(0, 2, 1)
    rows, columns = np.triu_indices(len(usual))
    return np.hstack([means @ whitening.T, logarithms[:, rows, columns] * np.where(rows == columns, 0.5**0.5, 1)])


def _loud_frames(speech: Speech) -> np.ndarray:
    background, peak = np.percentile(speech.energy[~speech.is_mute], [5, 98])
    return ~speech.is_mute & (speech.energy > background + max(_LOUD_SHARE * (peak - background), _LEAST_RISE))


def _phrase_cuts(speech: Speech, is_loud: np.ndarray) -> list[int]:
    """The frames from 0 to the end at which the speaker may change. Every phrase has some loud frames."""
    pauses = [(a + b) // 2 for a, b in runs(~is_loud) if b - a >= speech.frames_in(_PAUSE_SECONDS)]
    longest, heard, cuts = speech.frames_in(_PHRASE_SECONDS), np.append(0, np.cumsum(is_loud)), [0]
    for start, end in pairwise([0, *pauses, len(speech)]):
        for _, cut in speech.pieces(longest, start, end):
            if min(heard[cut] - heard[cuts[-1]], heard[-1] - heard[cut]) >= _LEAST_FRAMES:
                cuts.append(cut)
    return [*cuts, len(speech)]


def _phrase_speakers(phrases: np.ndarray, options: VoiceOptions) -> np.ndarray:
    """(N,) from 0. A window that straddles a change can start a voice of its own, which then loses its phrases."""
    frames = phrases[:, -1, -1]
    speakers = np.unique((np.cumsum(frames) - frames / 2) // _WINDOW_FRAMES, return_inverse=True)[1]
    for _ in range(_REASSIGNMENTS):
        speakers = group_voices(_totals(phrases, speakers), options)[speakers]
        speakers = _likeliest_speakers(_log_likelihoods(phrases, _totals(phrases, speakers)))
        speakers = np.cumsum(np.diff(speakers, prepend=speakers[0]) != 0)  # each turn is grouped afresh
    return group_voices(_totals(phrases, speakers), options)[speakers]


def _log_likelihoods(phrases: np.ndarray, voices: np.ndarray) -> np.ndarray:
    """(N, K) of each phrase's frames under each voice, but for a constant."""
    means, covariances, _ = _gaussians(voices)
    centring = np.concatenate([np.broadcast_to(np.eye(means.shape[1]), covariances.shape), -means[:, :, None]], axis=2)
    forms = centring.transpose(0, 2, 1) @ np.linalg.solve(covariances, centring)
    forms[:, -1, -1] += np.linalg.slogdet(covariances)[1]
    return -0.5 * phrases.reshape(len(phrases), -1) @ forms.reshape(len(voices), -1).T


def _likeliest_speakers(scores: np.ndarray) -> np.ndarray:
    """Scores (N, K) -> (N,) the Viterbi path."""
    totals, own, came_from = np.zeros(scores.shape[1]), np.arange(scores.shape[1]), []
    for row in scores:
        came_from.append(np.where(totals >= totals.max() - _CHANGE_COST, own, totals.argmax()))
        totals = np.maximum(totals, totals.max() - _CHANGE_COST) + row
    path = [int(totals.argmax())]
    for pointers in came_from[:0:-1]:
        path.append(pointers[path[-1]])
    return np.array(path[::-1])


def _moments(cepstra: np.ndarray) -> np.ndarray:
    extended = np.column_stack([cepstra, np.ones(len(cepstra))])
    return extended.T @ extended


def _totals(rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The sum of the rows in each group."""
    members = csr_array((np.ones(len(rows)), (groups, np.arange(len(rows)))))
    return (members @ rows.reshape(len(rows), -1)).reshape(-1, *rows.shape[1:])
