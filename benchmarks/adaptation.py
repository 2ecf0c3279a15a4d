"""What ``--speakers auto`` and ``adapt-system`` gain: ``python -m benchmarks.adaptation voices|accent ...``.

Hypotheses are kept in WORK, and those that are there already are not made again.
"""

import subprocess
import sys
from collections import Counter
from collections.abc import Iterable
from itertools import accumulate
from pathlib import Path

import click

from bayesctx.corpus.datadir import DataDir, Utterance
from bayesctx.evaluate.scoring import score_files
from bayesctx.formats.audio import audio_info
from bayesctx.formats.text import write_lines
from benchmarks.measure import run_bayesctx

_FOLDER = click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path)
_WORK = click.Path(file_okay=False, resolve_path=True, path_type=Path)
_SPEAKER_STEP = 7  # so that the sample spans the corpus's list of speakers


def write_data(folder: Path, utterances: Iterable[Utterance], *, labelled: bool) -> Path:
    """A data directory of whole files; unless `labelled`, each is its own speaker."""
    folder.mkdir(parents=True, exist_ok=True)
    listed = sorted(utterances, key=lambda each: each.id)
    write_lines(folder / "wav.scp", (f"{each.id} {each.audio}" for each in listed))
    write_lines(folder / "text", (f"{each.id} {' '.join(each.words or ())}" for each in listed))
    write_lines(folder / "utt2spk", (f"{each.id} {each.speaker if labelled else each.id}" for each in listed))
    return folder


def error_rate(system: Path, data: Path, hyp: Path, *options: object) -> float:
    """The WER in percent."""
    if not hyp.exists():
        command = [sys.executable, "-m", "bayesctx", "transcribe", "--no-doubt-non-speech", *options, system, data]
        hyp.write_bytes(subprocess.check_output(list(map(str, command))))
    total = score_files(data / "text", hyp).total
    return 100 * total.errors / total.words


@click.group()
def main() -> None:
    """Measure adaptation."""


@main.command()
@click.argument("system", type=_FOLDER)
@click.argument("data", type=_FOLDER)
@click.argument("work", type=_WORK)
def voices(system: Path, data: Path, work: Path) -> None:
    """Recognise DATA with its speaker labels, with each file alone, and with --speakers auto."""
    utterances, rttm = DataDir.load(data).utterances, work / "speakers.rttm"
    hidden = write_data(work / "hidden", utterances.values(), labelled=False)
    auto = error_rate(system, hidden, work / "auto.txt", "--speakers", "auto", "--rttm", rttm)
    labels, alone = error_rate(system, data, work / "labels.txt"), error_rate(system, hidden, work / "alone.txt")
    click.echo(f"WER with labels {labels:.2f}, with each file alone {alone:.2f}, and with auto {auto:.2f}")
    click.echo(f"auto wins back {(alone - auto) / (alone - labels):.0%} of what the labels gain")
    groups: dict[str, Counter[str]] = {}
    for fields in map(str.split, rttm.read_text().splitlines()):
        groups.setdefault(fields[7], Counter())[utterances[fields[1]].speaker] += float(fields[4])
    purity = sum(max(each.values()) for each in groups.values()) / sum(each.total() for each in groups.values())
    speakers = len({each.speaker for each in utterances.values()})
    click.echo(f"{len(groups)} groups for {speakers} speakers; {purity:.1%} of the audio is its group's main speaker's")


@main.command()
@click.argument("system", type=_FOLDER)
@click.argument("corpus", type=_FOLDER)
@click.argument("work", type=_WORK)
@click.option("--minutes", default=20.0, show_default=True)
@click.option("--sets", default="dev,test", show_default=True)
def accent(system: Path, corpus: Path, work: Path, minutes: float, sets: str) -> None:
    """Adapt to a sample of the speakers in CORPUS/train, and recognise its other sets before and after."""
    train = DataDir.load(corpus / "train")
    speakers = list(train.speakers.values())
    ordered = [
        train.utterances[key] for at in range(_SPEAKER_STEP) for keys in speakers[at::_SPEAKER_STEP] for key in keys
    ]
    seconds = accumulate(audio_info(Path(each.audio)).seconds for each in ordered)
    sample = ordered[: next((at for at, total in enumerate(seconds) if total > 60 * minutes), len(ordered))]
    data = write_data(work / "data", sample, labelled=True)
    click.echo(
        f"adapt-system took {run_bayesctx(work, 'adapt-system', '--nj', 1, system, data, 'adapted').cpu_s:.0f} CPU s"
    )
    for name in sets.split(","):
        before = error_rate(system, corpus / name, work / f"{name}-before.txt")
        after = error_rate(work / "adapted", corpus / name, work / f"{name}-after.txt")
        click.echo(f"{name}: WER {before:.1f} before and {after:.1f} after, which removes {1 - after / before:.1%}")


if __name__ == "__main__":
    main()
