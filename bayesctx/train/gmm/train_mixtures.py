"""Training every state's mixture and transitions on a fixed alignment.

One round of shards sorts the frames by state. In the next, each shard takes some states through all their EM
iterations, so two rounds of jobs serve any number of iterations, and a job holds only its own states' frames.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.errors import InputError
from bayesctx.formats.bundle import BundleFormat, array_fields
from bayesctx.formats.ragged import offsets_of, ranges
from bayesctx.jobs.stage import Stage
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.mixtures import GaussianMixtures
from bayesctx.search.alignments import AlignedChunk, AlignedSpeech
from bayesctx.search.segments import align_segments, fit_durations
from bayesctx.train.gmm.finite import check_statistics, save_trained
from bayesctx.train.gmm.fit_mixture import MixtureOptions, fit_mixture
from bayesctx.train.gmm.moments import run_moments
from bayesctx.train.gmm.posteriors import filler_states
from bayesctx.train.tying.grow_tree import variance_floor

log = logging.getLogger(__name__)
_SORTED = BundleFormat("frames by state", 1)
_PLAN = BundleFormat("mixture plan", 1)
_FITTED = BundleFormat("fitted mixtures", 1)
_FRAMES_PER_SHARD, _MAX_SHARDS = 150_000, 128
_MIN_FRAMES = 10  # with fewer, a state keeps the broad Gaussian that it came with
_SELF_LOOP_LIMITS = 0.05, 0.98


def state_runs(model: AcousticModel, speech: AlignedSpeech, *, realign: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The states that the frames pass through, in order, and how many frames each takes.

    With `realign` the model finds its own way through each phone; otherwise it follows the alignment's states.
    """
    paths = model.tying.paths(speech.segments.windows)
    durations = (
        align_segments(model, speech.frames, speech.segments).durations
        if realign
        else fit_durations(speech.durations, paths)
    )
    return paths[durations > 0], durations[durations > 0]


def train_mixtures(
    stage: Stage,
    step: str,
    chunks: Sequence[AlignedChunk],
    start: Path,
    options: MixtureOptions,
    *,
    realign: bool = False,
    seed: int = 0,
    refine: bool = False,
) -> Path:
    """The steps of a stage that give the model file `start` new mixtures and transitions, in a new file."""
    files = stage.map(f"{step}-sort", _sort_by_state, [_SortTask(chunk, start, realign) for chunk in chunks])
    plan = stage.once(f"{step}-plan", lambda path: _write_plan(path, files, start, options, chunks[0].features.path))
    bounds = _PLAN.read(plan)["bounds"].tolist()
    tasks = [
        _FitTask(files, files[number :: len(bounds) - 1], plan, start, range(*ends), options, seed, refine)
        for number, ends in enumerate(pairwise(bounds))
    ]
    fitted = stage.map(f"{step}-fit", _fit_states, tasks)
    stage.discard(*files)

    def assemble(path: Path) -> None:
        parts, planned = [_FITTED.read(file) for file in fitted], _PLAN.read(plan)
        outputs = GaussianMixtures.joined([GaussianMixtures(**part.arrays) for part in parts])
        self_loop = np.clip(1 - (planned["visits"] + 1) / (planned["counts"] + 3), *_SELF_LOOP_LIMITS)
        save_trained(replace(AcousticModel.load(start), outputs=outputs, self_loop=self_loop), path, step)
        fit = sum(part.meta["log_likelihood"] for part in parts) / planned["counts"].sum()
        log.info(
            "%s: %d states, %d Gaussians; log-likelihood %.3f a frame.",
            step,
            len(self_loop),
            outputs.gaussian_count,
            fit,
        )

    return stage.once(f"{step}-model", assemble)


def mixture_sizes(counts: np.ndarray, is_filler: np.ndarray, options: MixtureOptions) -> np.ndarray:
    """How many Gaussians each state gets, from its count of frames."""
    shares = np.maximum(counts, 1) ** options.occupancy_power
    wanted = np.where(
        is_filler, options.filler_gaussians, np.rint(options.gaussians * shares / shares[~is_filler].mean())
    )
    return np.maximum(np.minimum(wanted, counts // options.frames_per_gaussian), 1).astype(np.int64)


class _SortTask(NamedTuple):
    chunk: AlignedChunk
    start: Path  # the model file
    realign: bool


def _sort_by_state(task: _SortTask, path: Path) -> None:
    model, speech = AcousticModel.load(task.start), task.chunk.load()
    states, lengths = state_runs(model, speech, realign=task.realign)
    bounds, order = offsets_of(lengths), np.argsort(states, kind="stable")
    arrays = {
        "frames": np.take(speech.frames, ranges(bounds[order], bounds[order + 1]), axis=0),
        "counts": np.bincount(states, lengths, model.state_count).astype(np.int64),
        "visits": np.bincount(states, minlength=model.state_count),
        "everything": run_moments(speech.frames, np.array([len(speech.frames)]), np.zeros(1), 1)[0],
    }
    check_statistics(arrays["everything"], task.chunk.features)
    _SORTED.write(path, arrays)


def _write_plan(path: Path, files: Sequence[Path], start: Path, options: MixtureOptions, data: Path) -> None:
    """Decide each state's number of Gaussians, and share the states among shards of about equal work."""
    totals = dict.fromkeys(("counts", "visits", "everything"), np.zeros(1, np.int64))
    for file in files:
        bundle = _SORTED.read(file, checksums=False)  # The shards share that work.
        totals = {name: total + bundle[name] for name, total in totals.items()}
    model, counts = AcousticModel.load(start), totals["counts"]
    if not counts.any():
        remedy = "Check that the transcripts belong to the audio, and cut long recordings into sentences."
        raise InputError("no utterance could be aligned, so there are no frames to train on", data, remedy=remedy)
    sizes = mixture_sizes(counts, filler_states(model), options)
    strides = np.maximum(-(-counts // options.max_frames), 1)
    work = np.cumsum(counts // strides)
    shards = int(np.clip(work[-1] // _FRAMES_PER_SHARD, 2, _MAX_SHARDS))
    bounds = np.unique([0, *np.searchsorted(work, work[-1] * np.arange(1, shards) / shards), len(counts)])
    _PLAN.write(path, totals | {"sizes": sizes, "strides": strides, "bounds": bounds})


class _FitTask(NamedTuple):
    files: Sequence[Path]  # of frames sorted by state
    to_check: Sequence[Path]  # those whose checksums this shard verifies
    plan_file: Path
    start: Path  # the model file
    states: range
    options: MixtureOptions
    seed: int
    refine: bool  # whether EM goes on from the model's own Gaussians


def _fit_states(task: _FitTask, path: Path) -> None:
    plan, fallback = _PLAN.read(task.plan_file), AcousticModel.load(task.start).outputs
    assert isinstance(fallback, GaussianMixtures)
    for file in task.to_check:
        _SORTED.read(file)
    speech, bounds = _frames_of_states(task.files, task.states, plan["strides"])
    floor, mixtures, log_likelihood = variance_floor(plan["everything"]), [], 0.0
    for state, (first, end) in zip(task.states, pairwise(bounds), strict=True):
        frames = speech[first:end]
        if len(frames) < _MIN_FRAMES:
            mixtures.append(fallback.of_state(state))
            continue
        random, start = np.random.default_rng([task.seed, state]), fallback.of_state(state) if task.refine else None
        mixture, fit = fit_mixture(frames, int(plan["sizes"][state]), floor, task.options, random, start)
        mixtures.append(mixture)
        log_likelihood += fit * int(plan["counts"][state]) / len(frames)
    _FITTED.write(path, array_fields(GaussianMixtures.joined(mixtures)), {"log_likelihood": log_likelihood})


def _frames_of_states(files: Sequence[Path], states: range, strides: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Every `strides`-th frame of these states from each file, sorted by state, and where each state's frames start."""
    own, pieces, counts = slice(states.start, states.stop), [], []
    for file in files:
        bundle = _SORTED.read(file, checksums=False)
        taken = -(-bundle["counts"][own] // strides[own])
        steps = ranges(np.zeros_like(taken), taken) * np.repeat(strides[own], taken)
        pieces.append(np.take(bundle["frames"], np.repeat(offsets_of(bundle["counts"])[own], taken) + steps, axis=0))
        counts.append(taken)
    starts = offsets_of(np.ravel(counts))[:-1].reshape(len(files), -1)
    order = ranges(starts.T.ravel(), (starts + counts).T.ravel())
    frames = np.concatenate(pieces)
    del pieces
    return np.take(frames, order, axis=0), offsets_of(np.sum(counts, axis=0)).tolist()
