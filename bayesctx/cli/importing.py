"""Starting from a model that another toolkit trained."""

from pathlib import Path

import click

from bayesctx.cli.common import EXISTING, EXISTING_FILE, NEW_FOLDER, command, configured
from bayesctx.config import Config


@command("import-system", example="--lexicon english.dict english.zip english")
@click.argument("source", type=EXISTING)
@click.argument("out", type=NEW_FOLDER)
@click.option("--lexicon", type=EXISTING_FILE, help="Words in the model's phones; needed unless SOURCE has its own.")
@click.option("--arpa", "--lm", "lm", type=EXISTING, help="A language model. Without one, the system only aligns.")
@configured("text")
def import_system(source: Path, out: Path, lexicon: Path | None, lm: Path | None, config: Config) -> None:
    """Make a finished system from a Sphinx, Montreal Forced Aligner or Kaldi model.

    SOURCE is a Sphinx model's folder (mdef, means, feat.params), an MFA acoustic model (.zip), or the folder of a Kaldi
    GMM (final.mdl, tree). A model that needs something that we lack, such as pitch features, is refused by name.
    """
    from bayesctx.exchange import import_system as stage

    stage.import_system(source, out, lexicon, lm, config)
