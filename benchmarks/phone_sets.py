"""What a large phone set costs: ``python -m benchmarks.phone_sets WORK``, for a finished LibriSpeech recipe.

Each phone of each word gets a random tone. Eight tones make 314 phones of English's 39, and 33 make 1,289, as many as a
syllabary or a common set of characters has. Real tones follow patterns, so a real graph of this size is smaller.
"""

import random
import tempfile
from pathlib import Path

import click

from bayesctx.formats.text import write_lines
from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import NOISE_NAME
from bayesctx.model.acoustic_model import AcousticModel
from benchmarks.measure import Cost, run_bayesctx


def measure(work: Path, scratch: Path, tones: int, minutes: float) -> None:
    """Train with so many tones in `scratch`, make the graph, and print the sizes and costs."""
    draw = random.Random(0)
    entries = (each for each in Lang.load(work / "lang").entries() if NOISE_NAME not in each.phones)
    lines = ([each.word, *(f"{phone}.{draw.randrange(tones)}" for phone in each.phones)] for each in entries)
    write_lines(scratch / "lexicon.txt", map(" ".join, lines))
    run_bayesctx(scratch, "prepare-lang", "--lexicon", "lexicon.txt", "lang")
    run_bayesctx(scratch, "subset-data", "--hours", minutes / 60, work / "data/train", "train")
    run_bayesctx(scratch, "train-mono", "--nj", 1, "train", "lang", "mono")
    training = run_bayesctx(scratch, "train-tri", "--nj", 1, "train", "lang", "mono", "tri")
    graph = run_bayesctx(scratch, "make-graph", "lang", work / "lm", "tri", "graph")
    mono, tri = (AcousticModel.load(scratch / name) for name in ("mono", "tri"))
    click.echo(f"{len(mono.phones)} phones, {minutes:g} minutes: {mono.state_count} and {tri.state_count} states")
    click.echo(f"  train-tri {_described(training)}; make-graph {_described(graph)}")


def _described(cost: Cost) -> str:
    return f"{cost.cpu_s:.1f} CPU s, {cost.peak_mb:.0f} MB"


@click.command(help=__doc__)
@click.argument("work", type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path))
def main(work: Path) -> None:
    for tones, minutes in ((8, 45), (33, 7)):
        with tempfile.TemporaryDirectory() as scratch:
            measure(work, Path(scratch), tones, minutes)


if __name__ == "__main__":
    main()
