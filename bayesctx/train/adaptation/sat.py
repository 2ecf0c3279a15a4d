"""Speaker-adaptive training (SAT), which alternates between the speakers' fMLLR transforms and the model.

The model is trained on transformed frames, so it need not spend its Gaussians on the differences between speakers.

Besides the model of adapted frames, its folder gets ``first_pass.npz``, a small model of unadapted frames on the same
tying and so the same graph; ``transforms.npz``, the projection; and the training data, aligned and adapted.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.config import Config, require
from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.features.project import check_new_folder, data_tables, write_transformed
from bayesctx.features.transforms import TRANSFORMS_FILE, Transforms
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.model.acoustic_model import MODEL_FILE, AcousticModel, model_file
from bayesctx.model.context import TRIPHONE
from bayesctx.search.alignments import AlignedChunk, AlignmentArchive, read_alignments
from bayesctx.search.forced import AlignOptions, align_chunks, publish_alignments, transcribed_chunks
from bayesctx.train.adaptation.adapt import FIRST_PASS_FILE, with_speaker_transforms
from bayesctx.train.adaptation.fmllr import FmllrEstimator, FmllrOptions, spread_sample
from bayesctx.train.component import Trainer, check_same_phones, trainer_from
from bayesctx.train.gmm.fit_mixture import MixtureOptions
from bayesctx.train.gmm.posteriors import StatePosteriors, mixtures_of
from bayesctx.train.gmm.train_mixtures import train_mixtures

_TRAINING_DATA = "data/train"
_SMALL_ITERATIONS = 4
_WARM_UP_FRAMES = 12_000  # of each speaker, in all but the last warm-up, whose transforms are only a start


@dataclass(frozen=True)
class SatOptions:
    """The ``[sat]`` table."""

    warm_up: list[int]
    rounds: int
    first_pass_gaussians: int

    def __post_init__(self) -> None:
        require(min(self.warm_up, default=0) >= 1, "warm_up", "a list of one or more numbers above 0")
        require(self.rounds >= 1, "rounds", "1 or more")
        require(self.first_pass_gaussians >= 1, "first_pass_gaussians", "1 or more")


@dataclass(frozen=True)
class SatRecipe:
    """All the settings of `train_sat`."""

    sat: SatOptions
    fmllr: FmllrOptions
    trainer: Trainer
    mixtures: MixtureOptions
    align: AlignOptions

    @classmethod
    def of(cls, config: Config) -> SatRecipe:
        sat, fmllr = config.build("sat", SatOptions), config.build("fmllr", FmllrOptions)
        mixtures, align = config.build("mixtures", MixtureOptions), config.build("align", AlignOptions)
        return cls(sat, fmllr, trainer_from(config), mixtures, align)

    def small(self, gaussians: int) -> MixtureOptions:
        """For a quick model with about this many Gaussians a state."""
        own = self.mixtures
        fillers, iterations = min(own.filler_gaussians, 3 * gaussians), min(own.iterations, _SMALL_ITERATIONS)
        return replace(own, gaussians=gaussians, filler_gaussians=fillers, iterations=iterations)


def train_sat(data: Path, lang_dir: Path, model_dir: Path, out: Path, recipe: SatRecipe, jobs: JobOptions) -> None:
    """The ``train-sat`` stage."""
    plain, archive, start = FeatureSet.open(data), AlignmentArchive.open(model_dir), AcousticModel.load(model_dir)
    if plain.transforms is None or plain.transforms.adaptation is not None:
        raise InputError("these are not projected, unadapted features", data, remedy="Run 'bayesctx project-features'.")
    projection = plain.transforms
    start.check_features(plain.settings, data)
    mixtures_of(start, model_dir)
    check_same_phones(archive, lang_dir)
    check_new_folder(out / _TRAINING_DATA)

    def build(stage: Stage) -> None:
        features, aligned, model = plain, archive.chunks(plain), model_file(model_dir).resolve()
        for number, gaussians in enumerate(recipe.sat.warm_up, 1):
            step, fmllr, heard = f"warm-up{number}", recipe.fmllr, features
            if number < len(recipe.sat.warm_up):
                fmllr = replace(fmllr, speaker_frames=min(fmllr.speaker_frames, _WARM_UP_FRAMES))
                heard = _sample_of_each_speaker(features, fmllr.speaker_frames)
            model = train_mixtures(stage, step, _paired(aligned, heard), model, recipe.small(gaussians))
            features = _update_transforms(stage, f"{step}-fmllr", features, aligned, model, fmllr)
        for number in range(1, recipe.sat.rounds + 1):
            if number > 1:
                features = _update_transforms(stage, f"round{number}-fmllr", features, aligned, model, recipe.fmllr)
            model = recipe.trainer(stage, f"round{number}", _paired(aligned, features), archive.phones, TRIPHONE)
            transcribed = transcribed_chunks(features, lang_dir)
            aligned = align_chunks(stage, f"round{number}-align", transcribed, model, recipe.align)
        small = recipe.small(recipe.sat.first_pass_gaussians)
        first_pass = AcousticModel.load(train_mixtures(stage, "first-pass", _paired(aligned, plain), model, small))
        replace(first_pass, features=plain.settings).save(stage.out / FIRST_PASS_FILE)
        projection.save(stage.out / TRANSFORMS_FILE)
        stage.keep(model, MODEL_FILE)
        write_transformed(features, stage.out / _TRAINING_DATA, out / _TRAINING_DATA)
        publish_alignments(stage, aligned, archive.phones)

    inputs = [*plain.files, *data_tables(data), lang_dir / "lang.npz", *archive.files, model_file(model_dir)]
    run_stage("train-sat", out, inputs=inputs, options=vars(recipe), build=build, jobs=jobs, revision=4)


def _paired(aligned: Sequence[AlignedChunk], features: FeatureSet) -> list[AlignedChunk]:
    paired = [AlignedChunk(features.subset(chunk.features.ids), chunk.path) for chunk in aligned]
    return [chunk for chunk in paired if chunk.features.ids] or paired


def _sample_of_each_speaker(features: FeatureSet, most_frames: int) -> FeatureSet:
    return features.subset(
        ids[index]
        for ids in features.by_speaker().values()
        for index in spread_sample((features.frame_counts[key] for key in ids), most_frames)
    )


def _update_transforms(
    stage: Stage, step: str, features: FeatureSet, aligned: Sequence[AlignedChunk], model: Path, options: FmllrOptions
) -> FeatureSet:
    """`features` after one EM update of every speaker's fMLLR transform against `model`."""
    part_of = {key: chunk.path for chunk in aligned for key in chunk.features.ids}
    tasks = [
        _UpdateTask(chunk, sorted({part_of[key] for key in chunk.ids if key in part_of}), model, options)
        for chunk in features.speaker_chunks()
    ]
    return with_speaker_transforms(features, stage.map(step, _update_chunk, tasks))


class _UpdateTask(NamedTuple):
    features: FeatureSet
    parts: list[Path]  # the alignment files that cover these speakers
    model_path: Path
    options: FmllrOptions


def _update_chunk(task: _UpdateTask, path: Path) -> None:
    assert task.features.transforms is not None
    model = AcousticModel.load(task.model_path)
    projection, before = task.features.transforms.projection, task.features.transforms.adaptation
    estimator = FmllrEstimator(model, task.options)
    alignments = {key: each for part in task.parts for key, each in read_alignments(part).items()}
    matrices: dict[str, np.ndarray] = {}
    for ids in task.features.by_speaker().values():
        usable = [key for key in ids if key in alignments]
        sample = spread_sample((task.features.frame_counts[key] for key in usable), task.options.speaker_frames)
        speech = (
            (
                projection.apply(task.features.read_for_splicing(key)),
                StatePosteriors.of_alignment(model, alignments[key]),
            )
            for key in (usable[index] for index in sample)
        )
        matrices |= dict.fromkeys(ids, estimator.update(speech, before[ids[0]] if before else estimator.identity))
    Transforms(projection, matrices).save(path)
