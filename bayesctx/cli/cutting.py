"""The subcommand that cuts long recordings for training."""

from pathlib import Path

import click

from bayesctx.cli.common import EXISTING, EXISTING_FILE, NEW_FOLDER, command, configured
from bayesctx.cli.corpus import tier_option
from bayesctx.cli.jobs import sharded
from bayesctx.config import Config
from bayesctx.jobs.options import JobOptions


@command("cut-recordings", example="--lexicon lexicon.txt my-recordings exp/cut")
@click.argument("corpus", type=EXISTING)
@click.argument("out", type=NEW_FOLDER)
@click.option("--lexicon", type=EXISTING_FILE, help="The words' pronunciations; without it, letters serve as phones.")
@click.option("--whole", is_flag=True, help="Take CORPUS as one set, whatever its folders are called.")
@sharded
@configured("cutting", "corpus", "text", "audio")
@tier_option
def cut_recordings(
    corpus: Path, out: Path, lexicon: Path | None, whole: bool, config: Config, jobs: JobOptions
) -> None:
    """Cut long recordings with untimed text into sentences, with no model to start from.

    CORPUS is anything that 'prepare-corpus custom' takes. OUT gets a data directory for each of its sets, and
    left_out.tsv with the stretches whose text does not fit. Prints the corpus to train on: OUT, or CORPUS itself if
    nothing in it is long.
    """
    from bayesctx.align.cutting import stage

    click.echo(stage.cut_recordings(corpus, out, lexicon, config, jobs, whole=whole))
