"""The encoder beside the best GMM system on twenty minutes of a language: ``python -m benchmarks.languages WORK``.

The speech is Debian's telephone prompts for Asterisk, of one speaker a language. So small a corpus has only a few
hundred words to test on, so the custom recipe is run on several folds, and their test errors are added up.

About a fifth of the test words never occur in training, and no acoustic model can get those right. So each system is
also measured with a *closed* vocabulary: ``update-system --words`` adds every word of the corpus, all equally likely.
"""

import gzip
import re
import subprocess
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np

from bayesctx.corpus.datadir import read_transcripts
from bayesctx.corpus.published.download import debian_files
from bayesctx.evaluate.results import SETS, read_results, score_system
from bayesctx.formats.text import write_lines

_PARTS = 10  # a fold tests on two of them, tunes on one and trains on the rest
_NOTE = re.compile(r"\[.*?\]|\(.*?\)|<.*?>")
_UNCLEAR = re.compile(r"[\d#*@$%&/=+]|\w\.\w\w")  # the text does not say how these were read


def prompts(language: str) -> Iterator[tuple[str, bytes, str]]:
    """The name, audio and text of each prompt whose words are certain."""
    package = f"asterisk-core-sounds-{language}"
    files = debian_files([package, f"{package}-wav"])
    script = next(data for name, data in files.items() if f"core-sounds-{language}.txt" in name)
    script = gzip.decompress(script) if script[:2] == b"\x1f\x8b" else script
    audio = {re.sub(r".*?/sounds/[^/]+/", "", name): data for name, data in files.items()}
    try:
        lines = script.decode("utf-8-sig").splitlines()
    except UnicodeDecodeError:
        lines = script.decode("latin-1").splitlines()
    for name, _, text in (line.partition(":") for line in lines):
        text = _NOTE.sub("", text).strip()
        if f"{name}.wav" in audio and any(map(str.isalpha, text)) and not _UNCLEAR.search(text):
            yield name.replace("/", "_"), audio[f"{name}.wav"], text


def write_fold(listed: list[tuple[str, bytes, str]], fold: int, folder: Path) -> None:
    """Prompts with the same text stay together, so that none is both trained and tested on."""
    for name, audio, text in listed:
        part = (zlib.crc32(" ".join(re.findall(r"\w+", text.casefold())).encode()) - 2 * fold) % _PARTS
        home = folder / {0: "test", 1: "test", 2: "dev"}.get(part, "train")
        home.mkdir(parents=True, exist_ok=True)
        (home / f"{name}.wav").write_bytes(audio)
        (home / f"{name}.txt").write_text(text, encoding="utf-8")


def bayesctx(*arguments: object) -> str:
    command = [sys.executable, "-m", "bayesctx", *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, encoding="utf-8").stdout


def errors_on_test(work: Path) -> np.ndarray:
    """For the system that was best on dev: the test words, the errors, and the errors with a closed vocabulary."""
    (best,) = (row for row in read_results(work) if (row.system, row.set) == ("best", "test"))
    texts = (words for name in SETS for words in read_transcripts(work / "data" / name).values())
    # A word cannot be spelt with a letter that training never heard.
    letters = set("".join(word for words in read_transcripts(work / "data/train").values() for word in words))
    write_lines(work / "words.txt", sorted({word for words in texts for word in words if set(word) <= letters}))
    bayesctx("update-system", "--words", work / "words.txt", work / "final", work / "closed")
    (work / "closed.txt").write_text(bayesctx("transcribe", work / "closed", work / "data/test"), "utf-8")
    return np.array([best.words, best.errors, score_system(work, "closed.txt", "test").total.errors])


def compare(work: Path, language: str, folds: int) -> Iterator[str]:
    """A language's lines of the table."""
    listed, totals = list(prompts(language)), {"gmm": np.zeros(3, int), "encoder": np.zeros(3, int)}
    for fold in range(folds):
        home = work / f"{language}{fold + 1}"
        write_fold(listed, fold, home / "corpus")
        for name, options in (("gmm", ()), ("encoder", ("--experiments", "encoder"))):
            bayesctx("recipe", "custom", "--corpus", home / "corpus", "--work", home / name, *options)
            totals[name] += errors_on_test(home / name)
    words = totals["gmm"][0]
    for vocabulary, gmm, encoder in zip(("open", "closed"), totals["gmm"][1:], totals["encoder"][1:], strict=True):
        rates = f"{100 * gmm / words:.1f}\t{100 * encoder / words:.1f}\t{100 * (1 - encoder / gmm):.0f}"
        yield f"{language}\t{vocabulary}\t{words}\t{rates}"


@click.command()
@click.argument("work", type=click.Path(file_okay=False, path_type=Path))
@click.option("--languages", default="es,it", show_default=True, help="With commas, of en, es, fr, it and ru.")
@click.option("--folds", type=click.IntRange(1, _PARTS // 2), default=3, show_default=True)
def main(work: Path, languages: str, folds: int) -> None:
    """Print each language's test words, both error rates, and the share of the errors that the encoder removes."""
    click.echo("language\tvocabulary\twords\tgmm\tencoder\tgain")
    for language in languages.split(","):
        click.echo("\n".join(compare(work.resolve(), language, folds)))


if __name__ == "__main__":
    main()
