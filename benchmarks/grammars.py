"""AN4's digit strings, with and without a grammar: ``python -m benchmarks.grammars DATA SYSTEM...``.

DATA is a set of the AN4 recipe, such as WORK/data/test. Its utterances that have only digits are transcribed, a speaker
at a time, by each finished system as it is and under a grammar of digits.
"""

import tempfile
import time
from pathlib import Path

import click

from bayesctx import System
from bayesctx.corpus.datadir import DataDir, Utterance, by_speaker
from bayesctx.evaluate.wer import count_errors
from bayesctx.formats.text import write_lines
from benchmarks.measure import run_bayesctx

DIGITS = "ZERO OH ONE TWO THREE FOUR FIVE SIX SEVEN EIGHT NINE".split()
GRAMMAR = ["#JSGF V1.0;", "grammar digits;", "public <number> = <digit>+;", f"<digit> = {' | '.join(DIGITS)};"]
FOLDER = click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path)


def result(folder: Path, utterances: dict[str, Utterance]) -> str:
    """A system's errors and time."""
    system, counts, began = System.load(folder), [], time.process_time()
    for keys in by_speaker(utterances.values()).values():
        transcripts = system.transcribe_speaker([utterances[key] for key in keys])
        for key, transcript in zip(keys, transcripts, strict=True):
            counts.append(count_errors(utterances[key].words or (), transcript.text.split()))
    return f"{sum(counts)} in {time.process_time() - began:.1f} CPU s"


@click.command(help=__doc__)
@click.argument("data", type=FOLDER)
@click.argument("systems", type=FOLDER, nargs=-1, required=True)
def main(data: Path, systems: tuple[Path, ...]) -> None:
    everything = DataDir.load(data).utterances
    utterances = {key: each for key, each in everything.items() if each.words and set(each.words) <= set(DIGITS)}
    click.echo(f"{len(utterances)} utterances")
    for folder in systems:
        with tempfile.TemporaryDirectory() as scratch:
            write_lines(Path(scratch, "digits.gram"), GRAMMAR)
            run_bayesctx(Path(scratch), "update-system", "--grammar", "digits.gram", folder, "digits")
            click.echo(f"{folder}\n  its own language model: {result(folder, utterances)}")
            click.echo(f"  the grammar: {result(Path(scratch, 'digits'), utterances)}")


if __name__ == "__main__":
    main()
