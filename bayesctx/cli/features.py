"""Subcommands that make, import and export features."""

from pathlib import Path

import click

from bayesctx.cli.common import EXISTING, EXISTING_FOLDER, NEW_FOLDER, command, configured
from bayesctx.cli.jobs import sharded
from bayesctx.config import Config
from bayesctx.jobs.options import JobOptions


@command("mfcc", example="data/train")
@click.argument("data", type=EXISTING_FOLDER)
@click.option("--keep-imported", is_flag=True, help="Do nothing if DATA has features from another tool.")
@sharded
@configured("extract", "audio", "mfcc")
def mfcc(data: Path, keep_imported: bool, config: Config, jobs: JobOptions) -> None:
    """Compute MFCCs, log filterbanks or PLP.

    The default is 25 features: 12 MFCCs, their deltas and delta log power. The usual 39 are
    --deltas 2 --log-power all.

    Writes DATA/feats.scp, DATA/statics.scp and their Kaldi archives. Utterances that are too short are listed in
    DATA/skipped.txt, and silent ones, which are kept, in DATA/silent.txt.
    """
    from bayesctx.features.extract import extract_features

    extract_features(data, config, jobs, keep_imported=keep_imported)


@command("import-features", example="kaldi/data/train/feats.scp data/train")
@click.argument("source", type=EXISTING)
@click.argument("data", type=NEW_FOLDER)
@click.option(
    "--shift-ms",
    type=click.FloatRange(1, 1000),
    help="Time between frames. [default: what the files state, or else what the length of DATA's audio implies]",
)
def import_features(source: Path, data: Path, shift_ms: float | None) -> None:
    """Copy HTK or Kaldi features into a data directory.

    SOURCE is a Kaldi archive or scp, a folder of HTK files, or a list of them; an HTK file's name is its id.
    The values are taken as they are, so normalise them and add deltas first.
    """
    from bayesctx.exchange import features as exchange

    exchange.import_features(source, data, shift_ms)


@command("export-features", example="--format htk data/test exp/htk/test")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
@click.option(
    "--format",
    "form",
    type=click.Choice(["htk", "htk-compressed", "kaldi"]),
    default="htk",
    show_default=True,
    help="OUT/ID.mfc with the list OUT/htk.scp, or OUT/feats.ark with OUT/feats.scp.",
)
def export_features(data: Path, out: Path, form: str) -> None:
    """Write features as HTK files or as one Kaldi archive."""
    from bayesctx.exchange import features as exchange

    exchange.export_features(data, out, form=form)
