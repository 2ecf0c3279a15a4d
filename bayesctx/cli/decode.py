"""From models to lattices and N-best lists."""

from pathlib import Path

import click

from bayesctx.cli.common import EXISTING, EXISTING_FOLDER, NEW_FOLDER, command, configured
from bayesctx.cli.jobs import sharded
from bayesctx.config import Config
from bayesctx.jobs.options import JobOptions


@command("make-graph", example="lang lm tri tri/graph")
@click.argument("lang", type=EXISTING_FOLDER)
@click.argument("lm", type=EXISTING)
@click.argument("model", type=EXISTING)
@click.argument("out", type=NEW_FOLDER)
@sharded
@configured("graph")
def make_graph(lang: Path, lm: Path, model: Path, out: Path, config: Config, jobs: JobOptions) -> None:
    """Compile a lexicon, a language model and a model's tying into a decoding graph."""
    from bayesctx.graph import decoding_graph

    decoding_graph.make_graph(lang, lm, model, out, config.build("graph", decoding_graph.GraphOptions), jobs)


@command("decode", example="data/dev tri/graph tri tri/lattices_dev")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("graph", type=EXISTING_FOLDER)
@click.argument("model", type=EXISTING)
@click.argument("out", type=NEW_FOLDER)
@sharded
@configured("decode")
def decode(data: Path, graph: Path, model: Path, out: Path, config: Config, jobs: JobOptions) -> None:
    """Recognise speech in two passes, to lattices; OUT/hyp.txt has the best words."""
    from bayesctx.search import decode as stages

    stages.decode(data, graph, model, out, config.build("decode", stages.DecodeOptions), jobs)


@command("make-nbest", example="tri/lattices_dev tri/nbest_dev")
@click.argument("lattices", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
@sharded
@configured("nbest")
def make_nbest(lattices: Path, out: Path, config: Config, jobs: JobOptions) -> None:
    """List each lattice's best word sequences, with their scores and phone segmentations."""
    from bayesctx.search import decode as stages

    stages.make_nbest(lattices, out, config["nbest"]["count"], None, jobs)


@command("rescore-acoustics", example="data/dev tri/lattices_dev tri5 tri5/lattices_dev")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("lists", type=EXISTING_FOLDER)
@click.argument("model", type=EXISTING)
@click.argument("out", type=NEW_FOLDER)
@sharded
def rescore_acoustics(data: Path, lists: Path, model: Path, out: Path, jobs: JobOptions) -> None:
    """Give lattices or N-best lists the acoustic scores of another triphone model.

    This is far quicker than decoding, but the words and the phones' times stay those that the first model found.
    DATA may be a part of what was decoded. OUT/hyp.txt has the best words.
    """
    from bayesctx.search import other_models

    other_models.rescore_acoustics(data, lists, model, out, jobs)


@command("choose-lattices", example="women/lattices_dev men/lattices_dev parallel/lattices_dev")
@click.argument("lattices", metavar="LATTICES...", type=EXISTING_FOLDER, nargs=-1, required=True)
@click.argument("out", type=NEW_FOLDER)
@sharded
def choose_lattices(lattices: tuple[Path, ...], out: Path, jobs: JobOptions) -> None:
    """Use several models in parallel: keep each utterance's best-scoring lattice.

    OUT/hyp.txt has the best words.
    """
    from bayesctx.search import other_models

    other_models.choose_lattices(lattices, out, jobs)
