"""Time and memory of prepare-lm and make-graph on a large model: ``python -m benchmarks.language_models 5 50``.

Each number is a size in millions of n-grams. The model is a random 4-gram over the words of WORK/lang,
with its lines in no order. It needs 90 MB of disk for each million.
"""

import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import click
import numpy as np

from bayesctx.lang.lang import Lang
from benchmarks.measure import run_bayesctx

_ORDER, _NGRAMS_PER_WORD = 4, 2.1
_LINES_AT_ONCE, _LONGEST_WORD = 100_000, 15


def random_ngrams(word_count: int, size: int, random: np.random.Generator) -> Iterator[np.ndarray]:
    """Each order's n-grams (N, order), from a text whose words follow Zipf's law. There are at most `size` in all."""
    text = (word_count ** random.random(int(size / _NGRAMS_PER_WORD))).astype(np.int32) - 1
    yield np.arange(word_count, dtype=np.int32)[:, None]
    starting_at, left = text.astype(np.int64), size - word_count  # the number of the n-gram at each place
    for order in range(2, _ORDER + 1):
        keys = starting_at[:-1] * word_count + text[order - 1 :]
        distinct, starting_at = np.unique(keys, return_inverse=True)
        places = np.empty(len(distinct), np.int64)
        places[starting_at] = np.arange(len(keys))
        yield np.lib.stride_tricks.sliding_window_view(text, order)[places[: max(left, 0)]]
        left -= len(distinct)


def write_model(path: Path, words: list[str], size: int) -> int:
    """Lines are put together from cells of 16 bytes, whose padding is then deleted. Gives the number of n-grams."""
    random = np.random.default_rng(0)
    spellings = np.array([f" {word}".encode() for word in random.permutation(words)], "S16")
    values = random.uniform(0, 1, 10_000)
    backoffs = np.array([f"\t{-value:.6f}\n" for value in values], "S16")
    orders = list(random_ngrams(len(words), size, random))
    with open(path, "wb") as file:
        file.write(b"\\data\\\n")
        file.writelines(b"ngram %d=%d\n" % (n, len(each) + 2 * (n == 1)) for n, each in enumerate(orders, 1))
        for order, ngrams in enumerate(orders, 1):
            file.write(b"\n\\%d-grams:\n" % order + b"-99 <s> -1\n-1.5 </s>\n" * (order == 1))
            probs = np.array([f"{order - 6 - value:.6f}" for value in values], "S16")
            for rows in np.array_split(random.permutation(len(ngrams)), len(ngrams) // _LINES_AT_ONCE + 1):
                drawn = random.integers(len(values), size=(2, len(rows)))
                ends = backoffs[drawn[1]] if order < len(orders) else np.full(len(rows), b"\n", "S16")
                cells = np.column_stack([probs[drawn[0]], spellings[ngrams[rows]], ends])
                file.write(cells.tobytes().translate(None, b"\0"))
        file.write(b"\n\\end\\\n")
    return sum(map(len, orders))


@click.command(help=__doc__)
@click.argument("millions", type=float, nargs=-1, required=True)
@click.option("--work", type=Path, default="exp/librispeech", show_default=True, help="A folder with lang and tri.")
def main(millions: tuple[float, ...], work: Path) -> None:
    work = work.resolve()
    words = [word for word in Lang.load(work / "lang").words if len(word.encode()) <= _LONGEST_WORD and word[0] != "<"]
    for size in millions:
        with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(1) as apart:
            arpa = Path(scratch, "lm.arpa")
            # A child's peak memory starts at its parent's, so this process must stay small.
            count = apart.submit(write_model, arpa, words, int(size * 1e6)).result()
            apart.shutdown()
            click.echo(f"{count:,} n-grams of {len(words)} words, in {arpa.stat().st_size / 1e9:.2f} GB")
            for call in (("prepare-lm", arpa, "lm"), ("make-graph", "--nj", 1, work / "lang", "lm", work / "tri", "g")):
                cost = run_bayesctx(arpa.parent, *call)
                arpa.unlink(missing_ok=True)
                click.echo(f"  {call[0]}: {cost.cpu_s:.1f} CPU s, {cost.peak_mb * 2**20 / 1e9:.2f} GB at most")


if __name__ == "__main__":
    main()
