"""New mixtures for the states of an existing model, at another size or on other data."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bayesctx.features.feature_set import FeatureSet
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.model.acoustic_model import MODEL_FILE, AcousticModel, model_file
from bayesctx.model.mixtures import GaussianMixtures
from bayesctx.search.alignments import AlignmentArchive
from bayesctx.train.gmm.fit_mixture import MixtureOptions
from bayesctx.train.gmm.posteriors import mixtures_of
from bayesctx.train.gmm.train_mixtures import train_mixtures


def retrain_mixtures(
    data: Path, alignments: Path, model_dir: Path, out: Path, options: MixtureOptions, jobs: JobOptions,
    *, refine: bool = False,
) -> None:  # fmt: skip
    """The ``train-mixtures`` stage: new mixtures and transitions for a model's tying, or with `refine` more EM."""
    features, archive, model = open_aligned(data, alignments, model_dir)

    def write_start(path: Path) -> None:
        replace(model, outputs=_one_gaussian_each(mixtures_of(model, model_dir))).save(path)

    def build(stage: Stage) -> None:
        # A state that `data` never visits keeps what it starts with.
        start = model_file(model_dir).resolve() if refine else stage.once("start", write_start)
        trained = train_mixtures(stage, "mixtures", archive.chunks(features), start, options, refine=refine)
        stage.keep(trained, MODEL_FILE)

    inputs = [*features.files, *archive.files, model_file(model_dir)]
    settings = {"mixtures": options, **({"refine": True} if refine else {})}
    run_stage("train-mixtures", out, inputs=inputs, options=settings, build=build, jobs=jobs, revision=2)


def open_aligned(data: Path, alignments: Path, model_dir: Path) -> tuple[FeatureSet, AlignmentArchive, AcousticModel]:
    """Features, their alignments and a model of Gaussian mixtures, checked against each other."""
    features, archive, model = FeatureSet.open(data), AlignmentArchive.open(alignments), AcousticModel.load(model_dir)
    model.check_features(features.settings, data)
    model.check_phones(archive.phones, alignments)
    mixtures_of(model, model_dir)
    return features, archive, model


def _one_gaussian_each(mixtures: GaussianMixtures) -> GaussianMixtures:
    weights, means = mixtures.weights[:, None].astype(np.float64), mixtures.means.astype(np.float64)
    mean = np.add.reduceat(weights * means, mixtures.offsets[:-1])
    away = means - np.repeat(mean, np.diff(mixtures.offsets), axis=0)
    variance = np.add.reduceat(weights * (mixtures.variances + away**2), mixtures.offsets[:-1])
    return GaussianMixtures(np.arange(len(mean) + 1), np.ones(len(mean)), mean, variance)
