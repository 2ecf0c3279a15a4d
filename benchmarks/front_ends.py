"""Front ends and model sizes on AN4, by three-fold cross-validation over the training speakers.

    python -m benchmarks.front_ends AN4 WORK [ROW]...

Every fold starts from the same monophone alignments. A row's error rate is that of its best language-model weight.
"""

import contextlib
import os
from collections import Counter
from pathlib import Path

import click

from bayesctx.cli.main import program
from bayesctx.corpus.datadir import DataDir
from bayesctx.corpus.subsets import speaker_folds, write_subset
from bayesctx.evaluate.wer import count_errors
from bayesctx.features.feature_set import FeatureSet
from bayesctx.lattice.archive import LatticeArchive
from bayesctx.lattice.lattice import Weights

_USUAL, _SMALL = "--deltas 2 --log-power all", "--states 200 --gaussians 8"
_ROWS = {  # the options of mfcc, and of train-tri
    "25": ("", _SMALL),
    "39-large": (_USUAL, ""),
    "39": (_USUAL, _SMALL),
    "39-plp": (f"{_USUAL} --kind plp", _SMALL),
    "39-variance": (f"{_USUAL} --normalise-variance", _SMALL),
}
_WEIGHTS = 6.5, 10, 13, 16, 20


@click.command(help=__doc__)
@click.argument("an4", type=click.Path(exists=True, path_type=Path, resolve_path=True))
@click.argument("work", type=click.Path(path_type=Path))
@click.argument("rows", type=click.Choice(list(_ROWS)), nargs=-1)
def main(an4: Path, work: Path, rows: tuple[str, ...]) -> None:
    work.mkdir(parents=True, exist_ok=True)
    os.environ.setdefault("BAYESCTX_NJ", "1")
    with contextlib.chdir(work):
        program()(["prepare-corpus", "an4", str(an4), "data"], standalone_mode=False)
        _run("prepare-lang --lexicon data/lexicon.txt lang")
        _run(f"mfcc {_USUAL} data/train")
        _run("train-mono data/train lang mono")
        for row in rows or _ROWS:
            click.echo(f"{row}\t{_cross_validated(row):.1f}% WER")


def _cross_validated(row: str) -> float:
    data, errors, (front_end, model) = DataDir.load(Path("data/train")), Counter[float](), _ROWS[row]
    write_subset(data, data.utterances, Path(row, "all"))
    _run(f"mfcc {front_end} {row}/all")
    features = FeatureSet.open(Path(row, "all"))
    for number, held in enumerate(speaker_folds(data, 3)):
        fold = Path(row, str(number))
        for name, ids in (("train", set(data.utterances) - set(held)), ("held", set(held))):
            write_subset(data, ids, fold / name)
            features.subset(ids).write_index(fold / name)
        _run(f"train-tri {model} {fold}/train lang mono {fold}/tri")
        _run(f"make-graph lang data/lm.arpa {fold}/tri {fold}/graph")
        _run(f"decode --lm-weight 16 --beam 11 --lattice-beam 5 {fold}/held {fold}/graph {fold}/tri {fold}/lattices")
        archive = LatticeArchive.open(fold / "lattices")
        for key, lattice in archive:
            for weight in _WEIGHTS:
                heard = lattice.words_on(lattice.best_path(lattice.costs(Weights(weight, 1.0))))
                errors[weight] += count_errors(
                    data.utterances[key].words or (), [archive.words[at] for at in heard]
                ).errors
    return 100 * min(errors.values()) / sum(len(each.words or ()) for each in data.utterances.values())


def _run(call: str) -> None:
    """In this process, since starting one would cost as much as these small stages."""
    program()(call.split(), standalone_mode=False)


if __name__ == "__main__":
    main()
