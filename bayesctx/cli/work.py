"""Commands on a whole work folder."""

import os
import sys
from pathlib import Path

import click

from bayesctx.cli.common import EXISTING_FOLDER, command, configured
from bayesctx.config import Config, shipped_folder

_RECIPES = sorted(path.parent.name for path in shipped_folder("recipes").glob("*/run.sh"))


@command("recipe", example="demo --work exp/demo")
@click.argument("name", type=click.Choice(_RECIPES), metavar="NAME")
@click.argument("options", nargs=-1, type=click.Path(readable=False), metavar="[OPTION]...")  # a shell completes paths
def recipe(name: str, options: tuple[str, ...]) -> None:
    """Run recipes/NAME/run.sh from wherever bayesctx is installed.

    NAME is accents, align, an4, custom, demo, librispeech, timit or wsj. Put --help after NAME to list its options.
    """
    script = shipped_folder("recipes") / name / "run.sh"
    os.execvpe("bash", ["bash", str(script), *options], os.environ | {"BAYESCTX_PYTHON": sys.executable})


recipe.allow_interspersed_args = False


@command("results", example="exp/librispeech")
@click.argument("work", type=EXISTING_FOLDER)
@configured()
def results(work: Path, config: Config) -> None:
    """Score every system of a work folder, write WORK/results.tsv and print the table.

    'best' is the row of fewest dev errors among those that make-system can turn into a finished system. A row is stale
    if a file that it was made from has changed since: the table names that file, and results.tsv leaves the row out.
    """
    from bayesctx.evaluate.results import collect_results, measure_of, results_table, with_best, write_results
    from bayesctx.jobs.provenance import Provenance
    from bayesctx.system.build import best_row
    from bayesctx.system.rows import stale_rows

    provenance = Provenance(work)
    stale = stale_rows(provenance)
    rows = collect_results(work, stale)
    if best := best_row(work, rows, config, provenance):
        rows = with_best(rows, best)
    write_results(work, rows)
    click.echo("\n".join(results_table(rows, stale, measure_of(work))))
