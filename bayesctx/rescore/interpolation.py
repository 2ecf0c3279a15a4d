"""Deleted interpolation: the lambda of greatest likelihood on speech that the models have not seen (section 4)."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from bayesctx.config import require
from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.formats.bundle import BundleFormat
from bayesctx.formats.json_files import read_json, write_json
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.lang.phones import FILLERS, PLACES
from bayesctx.model.acoustic_model import AcousticModel, model_file
from bayesctx.model.context import CENTRE
from bayesctx.rescore.composition import Composition
from bayesctx.rescore.decisions import Combination, Evidence
from bayesctx.rescore.scores import Scores
from bayesctx.rescore.store import load_components
from bayesctx.search.alignments import AlignedChunk, AlignmentArchive
from bayesctx.search.segments import Segments
from bayesctx.train.component import Trainer

log = logging.getLogger(__name__)
LAMBDA_FILE = "lambda.json"
_KIND, _VERSION = "lambda estimates", 1
_RATIOS = BundleFormat("log-likelihood ratios", 1)
_MAX_ITERATIONS, _TOLERANCE = 500, 1e-6


@dataclass(frozen=True)
class CrossValidationOptions:
    """The ``[cross_validation]`` table."""

    folds: int
    held_out_frames: int

    def __post_init__(self) -> None:
        require(self.folds >= 2, "folds", "2 or more")
        require(self.held_out_frames > 0, "held_out_frames", "above 0")


def em_step(log_ratios: np.ndarray, weight: float) -> float:
    """The mean posterior of the precise model, given log(p_precise / p_reliable) of each observation."""
    return float(expit(log_ratios + np.log(weight / (1 - weight))).mean())


def em_lambda(log_ratios: np.ndarray) -> float:
    """The lambda under which equation 12 gives the observations their greatest likelihood."""
    weight, log_ratios = 0.5, np.asarray(log_ratios, np.float64)
    for _ in range(_MAX_ITERATIONS if len(log_ratios) else 0):
        weight, before = em_step(log_ratios, weight), weight
        if min(abs(weight - before), weight, 1 - weight) < _TOLERANCE:
            break
    return weight


def estimate_lambda(
    composition: Composition,
    choices: Sequence[Combination],
    data: Path,
    alignments: Path,
    model_dir: Path,
    components_dir: Path,
    out: Path,
    jobs: JobOptions,
) -> None:
    """The ``estimate-lambda`` stage: by EM on aligned dev speech, for each of `choices`."""
    features, archive, baseline = (
        FeatureSet.open(data),
        AlignmentArchive.open(alignments),
        AcousticModel.load(model_dir),
    )
    baseline.check_features(features.settings, data)
    baseline.check_phones(archive.phones, alignments)
    load_components(composition, components_dir, baseline)
    components = {name: model_file(components_dir / name).resolve() for name in composition.names}

    def build(stage: Stage) -> None:
        models = model_file(model_dir).resolve(), components
        _publish(stage, composition, "em", [_held_out(stage, "dev", archive.chunks(features), *models, choices)])

    inputs = [*features.files, *archive.files, model_file(model_dir), *components.values()]
    options = {"composition": composition, "choices": choices}
    run_stage("estimate-lambda", out, inputs=inputs, options=options, build=build, jobs=jobs)


def cross_validate_lambda(
    composition: Composition,
    choices: Sequence[Combination],
    data: Path,
    model_dir: Path,
    out: Path,
    baseline_trainer: Trainer,
    trainers: Mapping[str, Trainer],
    options: CrossValidationOptions,
    jobs: JobOptions,
) -> None:
    """The ``cross-validate-lambda`` stage. `trainers` has one for each component."""
    features, archive, baseline = FeatureSet.open(data), AlignmentArchive.open(model_dir), AcousticModel.load(model_dir)
    baseline.check_features(features.settings, data)
    listed = {key for ids in archive.part_ids for key in ids}
    aligned = [key for chunk in archive.chunks(features) for key in chunk.features.ids if key in listed]
    parts = speaker_folds(features.subset(aligned), options.folds)

    def build(stage: Stage) -> None:
        estimates = []
        for number, deleted in enumerate(parts, 1):
            kept, step = archive.chunks(features.subset(set(aligned) - set(deleted))), f"fold{number}"
            # The baseline has seen the deleted part too, so it is trained again.
            reliable = baseline_trainer(stage, step, kept, archive.phones, baseline.context)
            components = {
                each.name: trainers[each.name](stage, f"{step}+{each.name}", kept, archive.phones, each.context)
                for each in composition.components
            }
            stride = -(-sum(features.frame_counts[key] for key in deleted) // options.held_out_frames)
            sample = archive.chunks(features.subset(deleted[::stride]))
            estimates.append(_held_out(stage, f"{step}-deleted", sample, reliable, components, choices))
        _publish(stage, composition, "cv", estimates)

    settings = {
        "composition": composition,
        "choices": choices,
        "folds": options,
        "trainers": [baseline_trainer, trainers],
    }
    inputs = [*features.files, *archive.files, model_file(model_dir)]
    run_stage("cross-validate-lambda", out, inputs=inputs, options=settings, build=build, jobs=jobs)


def speaker_folds(features: FeatureSet, count: int) -> list[list[str]]:
    """Deal the speakers into `count` parts; with too few speakers, the utterances."""
    owners = features.speakers if len(set(features.speakers.values())) >= count else {key: key for key in features.ids}
    fold = {owner: number % count for number, owner in enumerate(sorted(set(owners.values())))}
    if len(fold) < count:
        raise InputError(f"{len(fold)} utterances do not make {count} folds", features.path, remedy="Lower --folds.")
    return [[key for key in features.ids if fold[owners[key]] == number] for number in range(count)]


def read_lambdas(folder: Path, composition: str, method: str, choices: Sequence[Combination]) -> dict[str, float]:
    """The estimate for each of `choices`, by its `choice_name`."""
    stored = read_json(folder / LAMBDA_FILE, _KIND, _VERSION)
    lambdas, names = stored.get("lambdas"), [choice.choice_name for choice in choices]
    is_whole = isinstance(lambdas, dict) and all(isinstance(lambdas.get(name), float) for name in names)
    if not is_whole or (stored.get("composition"), stored.get("method")) != (composition, method):
        cause = f"these are not the '{method}' estimates for {composition} with the present [tuning] choices"
        raise InputError(cause, folder / LAMBDA_FILE, remedy="Estimate lambda again.")
    return {name: stored["lambdas"][name] for name in names}


def _held_out(
    stage: Stage,
    step: str,
    chunks: Sequence[AlignedChunk],
    baseline: Path,
    components: Mapping[str, Path],
    choices: Sequence[Combination],
) -> dict[str, float]:
    files = stage.map(f"{step}-score", _log_ratios, [_Task(chunk, baseline, components, choices) for chunk in chunks])

    def estimate(path: Path) -> None:
        parts = [_RATIOS.read(file) for file in files]
        lambdas = {name: em_lambda(np.concatenate([part[name] for part in parts])) for name in parts[0].arrays}
        _RATIOS.write(path, {}, lambdas)

    return _RATIOS.read(stage.once(f"{step}-em", estimate)).meta


class _Task(NamedTuple):
    chunk: AlignedChunk
    baseline: Path
    components: Mapping[str, Path]
    choices: Sequence[Combination]


def _log_ratios(task: _Task, path: Path) -> None:
    chunk, baseline, components, choices = task
    speech, models = chunk.load(), {name: AcousticModel.load(file) for name, file in components.items()}
    every = speech.segments
    rows = every.windows[:, CENTRE] >= FILLERS * PLACES  # a pause has no context, so it says nothing about lambda
    segments = Segments(every.windows[rows], every.starts[rows], every.ends[rows])
    scores = Scores.of(AcousticModel.load(baseline), models, speech.frames, segments)
    evidence = {choice.choice_name: Evidence(scores, choice) for choice in choices}
    _RATIOS.write(path, {name: each.composed - each.fallback for name, each in evidence.items()})


def _publish(stage: Stage, composition: Composition, method: str, folds: Sequence[Mapping[str, float]]) -> None:
    lambdas = {name: round(float(np.mean([fold[name] for fold in folds])), 4) for name in folds[0]}
    content = {"composition": composition.name, "method": method, "lambdas": lambdas, "folds": folds}
    write_json(stage.out / LAMBDA_FILE, _KIND, _VERSION, content)
    for name, weight in lambdas.items():
        log.info("%s, %s: lambda = %.3f.", composition.name, name, weight)
