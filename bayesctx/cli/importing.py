"""Starting from a model that another toolkit trained."""

from pathlib import Path
from typing import Any

import click

from bayesctx.cli.common import EXISTING, EXISTING_FILE, NEW_FOLDER, command, configured
from bayesctx.config import Config


class _SystemType(click.Path):
    """An existing folder, or the name of a pretrained system, which `pretrained.system_folder` turns into one."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return Path(value) if value == "en-us" else super().convert(value, param, ctx)


SYSTEM = _SystemType(exists=True, file_okay=False, path_type=Path)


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


@command("find-system", example="en-us")
@click.argument("system", type=SYSTEM)
@click.option("--with-lm", is_flag=True, help="The copy that can also transcribe, which takes longer to prepare.")
def find_system(system: Path, with_lm: bool) -> None:
    """Print the folder that en-us stands for, preparing it if need be. Any other SYSTEM is its own folder."""
    from bayesctx.exchange.pretrained import check_kept, system_folder

    folder = system_folder(system, recognises=with_lm)
    check_kept(folder)
    click.echo(folder)
