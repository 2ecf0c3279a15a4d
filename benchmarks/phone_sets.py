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


def train_with_tones(work: Path, scratch: Path, tones: int, minutes: float) -> Cost:
    """Write lang, mono and tri into `scratch`, and print their sizes. Gives the cost of the triphones."""
    draw, entries = (
        random.Random(0),
        (each for each in Lang.load(work / "lang").entries() if NOISE_NAME not in each.phones),
    )
    lines = ([each.word, *(f"{phone}.{draw.randrange(tones)}" for phone in each.phones)] for each in entries)
    write_lines(scratch / "lexicon.txt", map(" ".join, lines))
    run_bayesctx(scratch, "prepare-lang", "--lexicon", "lexicon.txt", "lang")
    run_bayesctx(scratch, "subset-data", "--hours", minutes / 60, work / "data/train", "train")
    run_bayesctx(scratch, "train-mono", "--nj", 1, "train", "lang", "mono")
    cost = run_bayesctx(scratch, "train-tri", "--nj", 1, "train", "lang", "mono", "tri")
    mono, tri = (AcousticModel.load(scratch / name) for name in ("mono", "tri"))
    sizes = f"{mono.state_count} monophone states, {tri.state_count} triphone states"
    click.echo(f"{len(mono.phones)} phones, {minutes:g} minutes: {sizes}; train-tri {_described(cost)}")
    return cost


def _described(cost: Cost) -> str:
    return f"{cost.cpu_s:.1f} CPU s, {cost.peak_mb:.0f} MB"


@click.command(help=__doc__)
@click.argument("work", type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path))
@click.option("--keep", type=click.Path(file_okay=False, path_type=Path), help="Keep the models in this folder.")
def main(work: Path, keep: Path | None) -> None:
    with tempfile.TemporaryDirectory() as temporary:
        tonal, syllabary = ((keep or Path(temporary)) / name for name in ("tonal", "syllabary"))
        for folder in (tonal, syllabary):
            folder.mkdir(parents=True)
        train_with_tones(work, syllabary, tones=33, minutes=7)
        train_with_tones(work, tonal, tones=8, minutes=45)
        click.echo(f"make-graph {_described(run_bayesctx(tonal, 'make-graph', 'lang', work / 'lm', 'tri', 'graph'))}")


if __name__ == "__main__":
    main()
