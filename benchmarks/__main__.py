"""Run the benchmarks and print one table."""

import os
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

import click
from threadpoolctl import threadpool_limits

from benchmarks import alignment, beams, features, gaussians, kaldi, kaldi_recipe, pretrained, scaling, search, sphinx
from benchmarks.measure import Row

_USUAL = ("start-up", "features", "gaussians", "search", "beams", "cores", "kaldi", "an4", "alignment", "en-us")
_LONG = ("kaldi-full", "data")
_NEED_WORK = ("search", "beams", "cores", "kaldi", *_LONG)


@click.command()
@click.argument("names", nargs=-1, type=click.Choice([*_USUAL, *_LONG]))
@click.option("--work", type=Path, default="exp/demo", show_default=True, help="A finished recipe's work folder.")
@click.option("--an4", type=Path, help="The AN4 corpus. [default: data/an4 under BAYESCTX_SHARED]")
@click.option("--picture", type=Path, help="Where the plot over beams goes. [default: WORK/beams.png]")
@click.option("--mfa", type=Path, default="exp/mfa", show_default=True, help="Where MFA's results are kept.")
@click.option("--copies", type=click.IntRange(2, 999), default=10, show_default=True, help="Of the corpus, for 'data'.")
def main(names: tuple[str, ...], work: Path, an4: Path | None, picture: Path | None, mfa: Path, copies: int) -> None:
    """Time each stage beside its peers. With no NAMES, run all but 'kaldi-full' and 'data', which take hours."""
    shared = Path(os.environ.get("BAYESCTX_SHARED", "."), "data").resolve()
    work, corpus = work.resolve(), (an4 or shared / "an4").resolve()
    benchmarks: dict[str, Callable[[Path], Iterable[Row]]] = {
        "start-up": scaling.start_up,
        "features": lambda _: features.run(),
        "gaussians": lambda _: gaussians.run(),
        "search": lambda _: search.run(work),
        "beams": lambda _: beams.run(work, picture or work / "beams.png"),
        "cores": lambda scratch: scaling.cores(work, scratch),
        "data": lambda scratch: scaling.data(work, scratch, copies),
        "kaldi": lambda scratch: kaldi.run(work, scratch, is_small=True),
        "kaldi-full": lambda scratch: kaldi.run(work, scratch, is_small=False),
        "an4": lambda scratch: sphinx.run(corpus, scratch),
        "alignment": lambda scratch: alignment.run(shared, mfa.resolve(), scratch),
        "en-us": lambda scratch: pretrained.run(shared, scratch),
    }
    for name in names or _USUAL:
        if name in _NEED_WORK and not (work / "tri/graph").is_dir():
            click.echo(f"{name} is left out: {work} has no tri/graph. Run 'make demo', or give --work.")
        elif name.startswith("kaldi") and not kaldi_recipe.is_installed():
            click.echo(f"{name} is left out: Kaldi's programs are not on the PATH. conda-forge has them, as 'kaldi'.")
        elif name == "an4" and not corpus.is_dir():
            click.echo("an4 is left out: give the corpus with --an4.")
        elif name in ("alignment", "en-us") and not (shared / "boundaries").is_dir():
            click.echo(f"{name} is left out: BAYESCTX_SHARED lacks data/boundaries and data/librispeech.")
        else:
            with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
                for label, value, unit in benchmarks[name](Path(scratch)):
                    click.echo(f"{label:58}{value:10.4g} {unit}")


if __name__ == "__main__":
    main()
