"""The stage that lets observed variables choose the weights, and shift the means, of a model's own Gaussians.

    p(x | q, v) = sum over m of P(m | q, v) N(x; mean[q, m] + shift[v], variance[q, m])

A variable of `weights` gives each state a factor for each value and Gaussian, which multiplies the state's own weight.
A variable of `means` gives each value a vector, which all the states at one position of one phone share, and which is
added to each of their means. Training is one step of EM on the given alignments, and leaves the Gaussians as they are.

One round of shards shares each frame among its state's Gaussians, and adds up the statistics of every context. No
effect is shared between centre phones, so the next round fits each phone's in a shard of its own.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.formats.bundle import BundleFormat, array_fields
from bayesctx.jobs.files import check_apart
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.lang.phones import FILLERS, PLACES
from bayesctx.methods.hmm_bn.effects import EffectOptions, fit_log_factors, fit_shifts
from bayesctx.methods.hmm_bn.phone_classes import classes_by_sound, listed_classes
from bayesctx.methods.hmm_bn.stages import NetworkOptions
from bayesctx.methods.hmm_bn.variables import Structure, variable_tables
from bayesctx.model.acoustic_model import MODEL_FILE, AcousticModel, model_file
from bayesctx.model.conditioned import ConditionedMixtures, phone_positions, variable_keys
from bayesctx.model.context import CENTRE, ContextCounts, window_keys
from bayesctx.model.mixtures import GaussianMixtures
from bayesctx.search.alignments import AlignedChunk, AlignedSpeech
from bayesctx.search.segments import fit_durations
from bayesctx.train.gmm.finite import check_statistics, save_trained
from bayesctx.train.gmm.moments import add_rows
from bayesctx.train.gmm.posteriors import Gaussians, StatePosteriors, filler_states, mixtures_of
from bayesctx.train.gmm.retrain import open_aligned
from bayesctx.train.tying.context_stats import ContextStats

log = logging.getLogger(__name__)
_STATS = BundleFormat("context posteriors", 1)
_EFFECTS = BundleFormat("effects of variables", 1)
_MERGE_EVERY = 64  # chunks whose contexts are held before repeats are added up


def condition_model(
    structure: Structure, data: Path, alignments: Path, model_dir: Path, out: Path, config: Config, jobs: JobOptions
) -> None:
    """The ``condition-bn`` stage."""
    options, network = config.build("bn_effects", EffectOptions), config.build("bn", NetworkOptions)
    features, archive, narrow = open_aligned(data, alignments, model_dir)
    check_apart([model_file(model_dir).parent], out)
    model, chunks = structure.widened(narrow, model_dir), archive.chunks(features)
    uses_classes = any(term.kind == "class" for term in structure.terms)
    listed = listed_classes(network.classes, config, model.phones) if uses_classes else np.zeros(len(model.phones), int)

    def build(stage: Stage) -> None:
        classes = classes_by_sound(stage, chunks, len(model.phones), network.data_classes) if listed is None else listed
        tables = variable_tables(structure.weights, classes), variable_tables(structure.means, classes)
        start = stage.once("start", model.save)
        files = stage.map("count", _count_chunk, [_CountTask(chunk, start) for chunk in chunks])
        tasks = [_FitTask(files, start, phone, *tables, options) for phone in range(FILLERS, len(model.phones))]
        fitted = [_EFFECTS.read(file).arrays for file in stage.map("fit", _fit_phone, tasks)]
        stage.discard(*files)
        if not (fitted := [each for each in fitted if each]):
            raise InputError("its alignments hold only silence and noise", data, remedy="Train on more speech.")

        def by_key(*names: str) -> dict[str, np.ndarray]:
            """All phones' arrays of these names, in the order of the first."""
            joined = {name: np.concatenate([each[name] for each in fitted]) for name in names}
            order = np.argsort(joined[names[0]])
            return {name: array[order] for name, array in joined.items()}

        effects = by_key("weight_keys", "log_factors") | by_key("mean_keys", "shifts")
        outputs = ConditionedMixtures(
            **array_fields(model.outputs), **effects, weight_variables=tables[0], mean_variables=tables[1]
        )
        seen = ContextCounts(**by_key("keys", "counts"))
        save_trained(replace(model, outputs=outputs, seen=seen), stage.out / MODEL_FILE, "fit")
        sizes = outputs.gaussian_count, outputs.parameter_count, model.outputs.parameter_count
        log.info("%d Gaussians; %d parameters with the variables' effects, and %d without.", *sizes)

    inputs = [*features.files, *archive.files, model_file(model_dir)]
    settings = {
        "structure": structure,
        "effects": options,
        "classes": network.data_classes if listed is None else listed,
    }
    run_stage("condition-bn", out, inputs=inputs, options=settings, build=build, jobs=jobs)


def context_posteriors(model: AcousticModel, speech: AlignedSpeech) -> ContextStats:
    """The contexts of speech. Their `moments` are the gradients of `fit_shifts` (D), then each Gaussian's frames."""
    mixtures, viewed = mixtures_of(model), model.context.view(speech.segments.windows)
    paths, is_speech = model.tying.paths(viewed), viewed[:, CENTRE] >= FILLERS * PLACES
    _, first, rows = np.unique(window_keys(viewed[is_speech]), return_index=True, return_inverse=True)
    durations, positions = fit_durations(speech.durations, paths)[is_speech].ravel(), paths.shape[1]
    frames = speech.frames[np.repeat(is_speech, speech.segments.ends - speech.segments.starts)]
    states = np.repeat(paths[is_speech].ravel(), durations)
    cells = np.repeat(rows[:, None] * positions + np.arange(positions), durations)

    gaussians, size = Gaussians.of(mixtures), (len(first) * positions, _most_gaussians(model))
    shares = gaussians.shares(frames, StatePosteriors(np.arange(len(frames)), states, np.ones(len(frames))))
    members = shares.col - gaussians.offsets[states[shares.row]]
    counts = np.bincount(cells[shares.row] * size[1] + members, shares.data, size[0] * size[1]).reshape(size)
    shares = shares.tocsr()
    gradients = frames * (shares @ gaussians.precisions) - shares @ (gaussians.means * gaussians.precisions)
    moments = np.hstack([add_rows(gradients, cells, size[0]), counts])
    moments = moments.reshape(len(first), positions, moments.shape[1]).astype(np.float32)
    return ContextStats(viewed[is_speech][first], moments, np.bincount(rows, minlength=len(first)))


def _most_gaussians(model: AcousticModel) -> int:
    """In any state of speech."""
    return int(np.diff(mixtures_of(model).offsets)[~filler_states(model)].max(initial=1))


class _CountTask(NamedTuple):
    chunk: AlignedChunk
    model: Path


def _count_chunk(task: _CountTask, path: Path) -> None:
    speech = task.chunk.load()
    check_statistics(np.square(speech.frames, dtype=np.float64).sum(axis=0), task.chunk.features)
    stats = context_posteriors(AcousticModel.load(task.model), speech)
    order = np.argsort(stats.windows[:, CENTRE], kind="stable")
    _STATS.write(path, {name: array[order] for name, array in array_fields(stats).items()})


class _FitTask(NamedTuple):
    files: Sequence[Path]
    model: Path
    phone: int
    weight_variables: np.ndarray
    mean_variables: np.ndarray
    options: EffectOptions


def _fit_phone(task: _FitTask, path: Path) -> None:
    model, parts = AcousticModel.load(task.model), list[ContextStats]()
    for file in task.files:
        arrays = _STATS.read(file, checksums=task.phone == FILLERS).arrays  # One shard checks the files for all.
        own = slice(*np.searchsorted(arrays["windows"][:, CENTRE] // PLACES, [task.phone, task.phone + 1]))
        parts.append(ContextStats(**{name: array[own].copy() for name, array in arrays.items()}))
        if len(parts) == _MERGE_EVERY:
            parts = [ContextStats.merged(parts)]
    stats, mixtures = ContextStats.merged(parts), mixtures_of(model)
    if not len(stats.windows):
        _EFFECTS.write(path, {})
        return
    dim = mixtures.means.shape[1]
    rows, positions = np.nonzero(stats.moments[..., dim:].any(axis=2))
    windows, states = stats.windows[rows], model.tying.paths(stats.windows)[rows, positions]
    gradients, counts = np.split(stats.moments[rows, positions], [dim], axis=1)
    weights, precisions = _state_tables(mixtures, states, counts)

    keys = variable_keys(task.weight_variables, windows, states)
    weight_keys, log_factors = fit_log_factors(keys, counts, weights, task.options)
    keys = variable_keys(task.mean_variables, windows, phone_positions(windows, positions))
    mean_keys, shifts = fit_shifts(keys, counts.sum(axis=1), precisions, gradients, task.options)
    effects = {"weight_keys": weight_keys, "log_factors": log_factors, "mean_keys": mean_keys, "shifts": shifts}
    _EFFECTS.write(path, effects | array_fields(ContextCounts.of(stats.windows, stats.segments)))


def _state_tables(mixtures: GaussianMixtures, states: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Contexts' states (n,) and their Gaussians' frames (n, M) -> weights (n, M) and summed precisions (n, D)."""
    weights, precisions = np.zeros_like(counts), np.zeros((len(states), mixtures.means.shape[1]))
    for state in np.unique(states):
        rows, own = np.flatnonzero(states == state), mixtures.of_state(state)
        weights[rows, : len(own.weights)] = own.weights
        precisions[rows] = counts[rows, : len(own.weights)] @ (1 / own.variances)
    return weights, precisions
