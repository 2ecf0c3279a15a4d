"""Training acoustic models."""

import logging
from pathlib import Path

import click

from bayesctx.cli.common import EXISTING, EXISTING_FOLDER, NEW_FOLDER, command, configured, entry_argument
from bayesctx.cli.jobs import sharded
from bayesctx.config import Config
from bayesctx.jobs.options import JobOptions


@command("train-mono", example="data/train lang mono")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("lang", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
@sharded
@configured("mono", "mixtures", "align")
def train_mono(data: Path, lang: Path, out: Path, config: Config, jobs: JobOptions) -> None:
    """Train monophones from a flat start.

    OUT gets the model and the alignments of DATA, so it serves as the MODEL or the ALIGNMENTS of later stages.
    """
    from bayesctx.search.forced import AlignOptions
    from bayesctx.train.gmm.fit_mixture import MixtureOptions
    from bayesctx.train.gmm.monophones import MonophoneOptions, train_monophones

    options = config.build("mono", MonophoneOptions), config.build("mixtures", MixtureOptions)
    train_monophones(data, lang, out, *options, config.build("align", AlignOptions), jobs)


@command("force-align", example="data/dev lang tri tri/alignments_dev")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("lang", type=EXISTING_FOLDER)
@click.argument("model", type=EXISTING)
@click.argument("out", type=NEW_FOLDER)
@sharded
@configured("align")
def force_align(data: Path, lang: Path, model: Path, out: Path, config: Config, jobs: JobOptions) -> None:
    """Align transcripts with their features, for training."""
    from bayesctx.search import forced

    forced.force_align(data, lang, model, out, config.build("align", forced.AlignOptions), jobs)


@command("train-tri", example="data/train lang mono tri")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("lang", type=EXISTING_FOLDER)
@click.argument("alignments", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
@sharded
@configured("tri", "tying", "tree", "sss", "mixtures", "align")
def train_tri(data: Path, lang: Path, alignments: Path, out: Path, config: Config, jobs: JobOptions) -> None:
    """Train the tied cross-word triphone baseline.

    OUT gets the model and its alignments of DATA, on which the components train.
    """
    from bayesctx.search.forced import AlignOptions
    from bayesctx.train.component import train_triphones, trainer_from

    align = config.build("align", AlignOptions)
    train_triphones(data, lang, alignments, out, trainer_from(config), config["tri"]["rounds"], align, jobs)


@command("train-component", example="L3 data/train tri tri/components/L3")
@entry_argument("context", "contexts")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("alignments", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
@sharded
@configured("tying", "tree", "sss", "mixtures")
def train_component(context: str, data: Path, alignments: Path, out: Path, config: Config, jobs: JobOptions) -> None:
    """Train a model of any CONTEXT (C1, L2, R2, L3, R3, C5, ...) on alignments.

    The contexts are listed in conf/contexts.toml; a --config file can add more.
    """
    from bayesctx.model.context import Context
    from bayesctx.train import component

    component.train_component(
        data, alignments, out, Context.named(context, config), component.trainer_from(config), jobs
    )


@command("train-mixtures", example="--gaussians 5 data/train tri tri tri5")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("alignments", type=EXISTING_FOLDER)
@click.argument("model", type=EXISTING)
@click.argument("out", type=NEW_FOLDER)
@click.option("--refine", is_flag=True, help="Go on with EM from MODEL's own Gaussians, which then set the size.")
@sharded
@configured("mixtures")
def train_mixtures(
    data: Path, alignments: Path, model: Path, out: Path, refine: bool, config: Config, jobs: JobOptions
) -> None:
    """Train new mixtures and transitions for a model's states, at another size or on other data.

    DATA may be a part of what was aligned. The new model decodes with MODEL's graph.
    """
    from bayesctx.train.gmm.fit_mixture import MixtureOptions
    from bayesctx.train.gmm.retrain import retrain_mixtures

    retrain_mixtures(data, alignments, model, out, config.build("mixtures", MixtureOptions), jobs, refine=refine)


@command("compile-search", example="--config site.toml")
@configured()
def compile_search(config: Config) -> None:
    """Compile the inner loops of decoding and rescoring now, instead of at their first use.

    They are the slowest to compile. Run this in the background while a first recipe trains.
    """
    from bayesctx.system.rehearsal import rehearse
    from bayesctx.train.gmm.monophones import MonophoneOptions

    logging.getLogger("bayesctx.search").setLevel(logging.WARNING)  # The toy utterance is of no interest.
    rehearse(config.build("mono", MonophoneOptions).positions)
