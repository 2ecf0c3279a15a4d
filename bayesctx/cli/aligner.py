"""Making an aligner."""

from pathlib import Path

import click

from bayesctx.cli.common import EXISTING_FOLDER, NEW_FOLDER, command, configured
from bayesctx.config import Config


@command("make-aligner", example="data/train lang tri final")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("lang", type=EXISTING_FOLDER)
@click.argument("model", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
@configured("audio")
def make_aligner(data: Path, lang: Path, model: Path, out: Path, config: Config) -> None:
    """Make a finished system for 'align' from a trained model, with no language model.

    MODEL is the output of train-mono, train-tri, train-lda or train-sat. The boundary model, which gives the exact
    times, is trained on a sample of the audio and transcripts in DATA.
    """
    from bayesctx.system import make_aligner as stage

    stage.make_aligner(data, lang, model, out, config)
