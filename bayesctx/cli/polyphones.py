"""Polyphone trees, and recognition with them on lattices."""

from pathlib import Path

import click

from bayesctx.cli.common import EXISTING, EXISTING_FOLDER, NEW_FOLDER, command, configured
from bayesctx.cli.jobs import sharded
from bayesctx.config import Config
from bayesctx.jobs.options import JobOptions


@command("train-polyphones", example="--width 2 data/train tri poly2")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("alignments", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
@sharded
@configured("polyphones", "tree", "mixtures")
def train_polyphones(data: Path, alignments: Path, out: Path, config: Config, jobs: JobOptions) -> None:
    """Train polyphones, clustered by entropy into codebooks and then distributions.

    OUT gets the model, and polyphones.json with the polyphones' counts and every split of the tree.
    """
    from bayesctx.methods.polyphones import training as polyphones
    from bayesctx.train.gmm.fit_mixture import MixtureOptions
    from bayesctx.train.tying.grow_tree import TreeOptions

    sizes = config.build("tree", TreeOptions), config.build("mixtures", MixtureOptions)
    options = config.build("polyphones", polyphones.PolyphoneOptions)
    polyphones.train_polyphones(data, alignments, out, options, *sizes, jobs)


@command("realign-lattices", example="data/dev lang lm tri/lattices_dev poly2 poly2/lattices_dev")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("lang", type=EXISTING_FOLDER)
@click.argument("lm", type=EXISTING)
@click.argument("lattices", type=EXISTING_FOLDER)
@click.argument("model", type=EXISTING)
@click.argument("out", type=NEW_FOLDER)
@sharded
@configured("realign")
def realign_lattices(
    data: Path, lang: Path, lm: Path, lattices: Path, model: Path, out: Path, config: Config, jobs: JobOptions
) -> None:
    """Search the words of lattices again with another model, such as polyphones.

    Pronunciations, pauses and all times are found afresh. OUT gets new lattices, and hyp.txt with their best words.
    """
    from bayesctx.methods.polyphones import realign

    options = config.build("realign", realign.RealignOptions)
    realign.realign_lattices(data, lang, lm, model, lattices, out, options, jobs)
