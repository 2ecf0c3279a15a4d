"""Feature transforms, speaker adaptation and discriminative training."""

from pathlib import Path

import click

from bayesctx.cli.common import EXISTING_FOLDER, NEW_FOLDER, command, configured
from bayesctx.cli.jobs import sharded
from bayesctx.config import Config
from bayesctx.jobs.options import JobOptions


@command("train-lda", example="data/train tri lda")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("model", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
@sharded
@configured("lda")
def train_lda(data: Path, model: Path, out: Path, config: Config, jobs: JobOptions) -> None:
    """Estimate an LDA and MLLT projection of spliced frames.

    The folder MODEL holds a model and its alignments of DATA. Apply OUT/transforms.npz with project-features.
    """
    from bayesctx.train.adaptation import lda

    lda.train_lda(data, model, out, config.build("lda", lda.LdaOptions), jobs)


@command("project-features", example="data/dev lda lda/data/dev")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("lda", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
def project_features(data: Path, lda: Path, out: Path) -> None:
    """Make a data directory of projected features.

    LDA comes from train-lda. OUT points to the archives of DATA, and projects frames as they are read.
    """
    from bayesctx.features import project

    project.project_features(data, lda, out)


@command("train-sat", example="lda/data/train lang lda sat")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("lang", type=EXISTING_FOLDER)
@click.argument("model", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
@sharded
@configured("sat", "fmllr", "tying", "tree", "mixtures", "align")
def train_sat(data: Path, lang: Path, model: Path, out: Path, config: Config, jobs: JobOptions) -> None:
    """Train triphones on features adapted to each speaker by fMLLR.

    DATA comes from project-features, and the folder MODEL holds a model of those features with its alignments. OUT gets
    the new model, its alignments, all that adapt-features needs, and the adapted DATA as OUT/data/train.
    """
    from bayesctx.train.adaptation import sat

    sat.train_sat(data, lang, model, out, sat.SatRecipe.of(config), jobs)


@command("adapt-features", example="data/dev sat/graph sat sat/data/dev")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("graph", type=EXISTING_FOLDER)
@click.argument("model", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
@click.option("--per-utterance", is_flag=True, help="Adapt to each utterance alone, whatever utt2spk says.")
@sharded
@configured("adapt", "fmllr")
def adapt_features(
    data: Path, graph: Path, model: Path, out: Path, per_utterance: bool, config: Config, jobs: JobOptions
) -> None:
    """Adapt features to each speaker, from a first pass of recognition.

    MODEL comes from train-sat. OUT is a data directory to decode with it; no transcript is used.
    """
    from bayesctx.train.adaptation import adapt
    from bayesctx.train.adaptation.fmllr import FmllrOptions

    options = config.build("adapt", adapt.AdaptOptions), config.build("fmllr", FmllrOptions)
    adapt.adapt_features(data, graph, model, out, *options, jobs, per_utterance=per_utterance)


@command("train-pronunciations", example="data/train lang sat sat/lang")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("lang", type=EXISTING_FOLDER)
@click.argument("alignments", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
@sharded
@configured("pronunciations")
def train_pronunciations(data: Path, lang: Path, alignments: Path, out: Path, config: Config, jobs: JobOptions) -> None:
    """Estimate the probabilities of pronunciations and pauses.

    OUT is a copy of LANG with those probabilities, for make-graph.
    """
    from bayesctx.train import pronunciations

    options = config.build("pronunciations", pronunciations.PronunciationOptions)
    pronunciations.train_pronunciations(data, lang, alignments, out, options, jobs)


@command("train-mmi", example="sat/data/train mmi/denlats sat mmi")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("lattices", type=EXISTING_FOLDER)
@click.argument("model", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
@sharded
@configured("mmi")
def train_mmi(data: Path, lattices: Path, model: Path, out: Path, config: Config, jobs: JobOptions) -> None:
    """Train a model further by boosted MMI.

    The folder MODEL holds a model and its alignments of DATA. LATTICES are the denominator lattices, from decoding
    DATA with a weak language model such as a unigram. The new model keeps the tying, so it uses the old one's graph.
    """
    from bayesctx.train.discriminative import mmi

    mmi.train_mmi(data, model, lattices, out, config.build("mmi", mmi.MmiOptions), jobs)
