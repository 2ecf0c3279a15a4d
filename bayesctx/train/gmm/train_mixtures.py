"""Training every state's mixture and transitions on a fixed alignment.

One round of shards sorts the frames by state. In the next, each shard takes some states through all their EM
iterations, so a cluster is asked twice however many there are, and no job holds more than its states' frames.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bayesctx.formats.bundle import BundleFormat, array_fields
from bayesctx.formats.ragged import offsets_of, ranges
from bayesctx.jobs.stage import Stage
from bayesctx.lang.phones import FILLERS, PLACES
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import WIDTH
from bayesctx.model.interfaces import NO_STATE
from bayesctx.model.mixtures import GaussianMixtures
from bayesctx.search.alignments import AlignedChunk, AlignedSpeech
from bayesctx.search.segments import align_segments, fit_durations
from bayesctx.train.gmm.fit_mixture import MixtureOptions, fit_mixture
from bayesctx.train.gmm.moments import run_moments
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
) -> Path:
    """The steps of a stage that give the model file `start` new mixtures and transitions, in a new file."""
    files = stage.map(f"{step}-sort", _sort_by_state, [(chunk, start, realign) for chunk in chunks])
    plan = stage.once(f"{step}-plan", lambda path: _write_plan(path, files, start, options))
    bounds = _PLAN.read(plan)["bounds"].tolist()
    tasks = [(files, plan, start, range(*ends), options, seed) for ends in zip(bounds, bounds[1:], strict=False)]
    fitted = stage.map(f"{step}-fit", _fit_states, tasks)
    stage.discard(*files)

    def assemble(path: Path) -> None:
        parts, planned = [_FITTED.read(file) for file in fitted], _PLAN.read(plan)
        outputs = GaussianMixtures.joined([GaussianMixtures(**part.arrays) for part in parts])
        self_loop = np.clip(1 - (planned["visits"] + 1) / (planned["counts"] + 3), *_SELF_LOOP_LIMITS)
        replace(AcousticModel.load(start), outputs=outputs, self_loop=self_loop).save(path)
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


def _sort_by_state(task: tuple[AlignedChunk, Path, bool], path: Path) -> None:
    chunk, start, realign = task
    model, speech = AcousticModel.load(start), chunk.load()
    states, lengths = state_runs(model, speech, realign=realign)
    bounds, order = offsets_of(lengths), np.argsort(states, kind="stable")
    arrays = {
        "frames": np.take(speech.frames, ranges(bounds[order], bounds[order + 1]), axis=0),
        "counts": np.bincount(states, lengths, model.state_count).astype(np.int64),
        "visits": np.bincount(states, minlength=model.state_count),
        "everything": run_moments(speech.frames, np.array([len(speech.frames)]), np.zeros(1), 1)[0],
    }
    _SORTED.write(path, arrays)


def _write_plan(path: Path, files: Sequence[Path], start: Path, options: MixtureOptions) -> None:
    totals = dict.fromkeys(("counts", "visits", "everything"), np.zeros(1, np.int64))
    for file in files:
        bundle = _SORTED.read(file)
        totals = {name: total + bundle[name] for name, total in totals.items()}
    model, counts = AcousticModel.load(start), totals["counts"]
    fillers = model.tying.paths(np.repeat(PLACES * np.arange(FILLERS), WIDTH).reshape(FILLERS, WIDTH))
    sizes = mixture_sizes(counts, np.isin(np.arange(len(counts)), fillers[fillers != NO_STATE]), options)
    strides = np.maximum(-(-counts // options.max_frames), 1)
    work = np.cumsum(counts // strides)
    shards = int(np.clip(work[-1] // _FRAMES_PER_SHARD, 2, _MAX_SHARDS))
    bounds = np.unique([0, *np.searchsorted(work, work[-1] * np.arange(1, shards) / shards), len(counts)])
    _PLAN.write(path, totals | {"sizes": sizes, "strides": strides, "bounds": bounds})


def _fit_states(task: tuple[Sequence[Path], Path, Path, range, MixtureOptions, int], path: Path) -> None:
    files, plan_file, start, states, options, seed = task
    plan, fallback = _PLAN.read(plan_file), AcousticModel.load(start).outputs
    assert isinstance(fallback, GaussianMixtures)
    pieces: dict[int, list[np.ndarray]] = {state: [] for state in states}
    strides = plan["strides"].tolist()
    for file in files:
        bundle = _SORTED.read(file)
        frames, offsets = bundle["frames"], offsets_of(bundle["counts"]).tolist()
        for state in states:
            pieces[state].append(frames[offsets[state] : offsets[state + 1] : strides[state]].copy())
    floor, mixtures, log_likelihood = variance_floor(plan["everything"]), [], 0.0
    for state in states:
        frames = np.concatenate(pieces.pop(state))
        if len(frames) < _MIN_FRAMES:
            mixtures.append(fallback.of_state(state))
            continue
        mixture, fit = fit_mixture(
            frames, int(plan["sizes"][state]), floor, options, np.random.default_rng([seed, state])
        )
        mixtures.append(mixture)
        log_likelihood += fit * int(plan["counts"][state]) / len(frames)
    _FITTED.write(path, array_fields(GaussianMixtures.joined(mixtures)), {"log_likelihood": log_likelihood})
