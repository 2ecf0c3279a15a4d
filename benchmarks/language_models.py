"""Time and memory of prepare-lm and make-graph on a large model: ``python -m benchmarks.language_models 5 50``.

Each number is a size in millions of n-grams. The model is a random 4-gram over the words of WORK/lang, whose orders
grow in size, and whose lines are in no order. It needs 90 MB of disk for each million.
"""

import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import click
import numpy as np

from bayesctx.lang.lang import Lang
from benchmarks.measure import run_bayesctx

_SHARES = (0.26, 0.32, 0.42)  # of bigrams, trigrams and 4-grams
_LINES_AT_ONCE, _LONGEST_WORD = 100_000, 15


def random_ngrams(word_count: int, size: int, random: np.random.Generator) -> Iterator[np.ndarray]:
    """Each order's n-grams (N, order). As in a real model, an n-gram's history and its suffix are listed too."""
    ngrams, suffix = np.arange(word_count, dtype=np.int32)[:, None], None
    yield ngrams
    following = np.zeros(0, np.int64)  # for each n-gram, where the n-grams that continue its suffix begin and end
    for share in _SHARES:
        wanted, keys = int(share * (size - word_count)), np.zeros(0, np.int64)
        while len(keys) < wanted:
            count, before = 2 * (wanted - len(keys)) + 1000, len(keys)
            if suffix is None:  # Zipf's law
                history, shorter = (word_count ** random.random((2, count), np.float32)).astype(np.int64) - 1
            else:  # N-grams of common words come first, and are continued more often.
                history = np.sort(len(ngrams) * random.random(count) ** 2).astype(np.int64)
                first, end = following[suffix[history]], following[suffix[history] + 1]
                shorter = (first + random.random(count) ** 2 * (end - first)).astype(np.int64)[end > first]
                history = history[end > first]
            keys = np.sort(np.append(keys, history * len(ngrams) + shorter))
            keys = keys[np.append(True, keys[1:] != keys[:-1])]
            if len(keys) - before < count / 100:
                raise SystemExit("There are too few n-grams to continue. Give a larger size.")
        history, suffix = np.divmod(keys[np.linspace(0, len(keys) - 1, wanted).astype(np.int64)], len(ngrams))
        following = np.searchsorted(history, np.arange(len(ngrams) + 1))
        ngrams = np.column_stack([ngrams[history], ngrams[suffix, -1]])
        yield ngrams


def write_model(path: Path, words: list[str], size: int) -> None:
    """Lines are put together from cells of 16 bytes, whose padding is then deleted."""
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
            apart.submit(write_model, arpa, words, int(size * 1e6)).result()
            apart.shutdown()
            click.echo(f"{size:g} million n-grams of {len(words)} words, in {arpa.stat().st_size / 1e9:.2f} GB")
            for call in (("prepare-lm", arpa, "lm"), ("make-graph", "--nj", 1, work / "lang", "lm", work / "tri", "g")):
                cost = run_bayesctx(arpa.parent, *call)
                arpa.unlink(missing_ok=True)
                click.echo(f"  {call[0]}: {cost.cpu_s:.1f} CPU s, {cost.peak_mb * 2**20 / 1e9:.2f} GB at most")


if __name__ == "__main__":
    main()
