"""The subcommand that measures an aligner."""

from pathlib import Path

import click

from bayesctx.cli.common import EXISTING, command


@command("score-alignment", example="corrected/ aligned/")
@click.argument("reference", type=EXISTING)
@click.argument("hypothesis", type=EXISTING)
def score_alignment(reference: Path, hypothesis: Path) -> None:
    """Print how far word and phone boundaries lie from a reference's.

    REFERENCE and HYPOTHESIS are TextGrids or ELAN files, or folders of them paired by name, with the tiers 'words' and
    'phones', or 'SPEAKER - words' and 'SPEAKER - phones'. Errors are in ms; a negative bias means early boundaries.

    Words are paired by spelling, and the phones within them by label; two ARPAbet vowels also pair, as does a flap
    with T or D. The start and end of each pair are scored. A word that HYPOTHESIS lacks counts against the shares.
    """
    from bayesctx.evaluate import boundaries

    click.echo("\n".join(boundaries.score_alignment(reference, hypothesis).lines()))
