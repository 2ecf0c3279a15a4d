"""How the stages scale: with cores, and with many times the data."""

from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

from bayesctx.features.feature_set import FeatureSet
from bayesctx.formats.text import read_lines, write_lines
from benchmarks.measure import Row, run_bayesctx, run_steps

_TO_SAT = """
    bayesctx train-mono data/train lang mono; bayesctx train-tri data/train lang mono tri
    train_lda_model; train_sat_alone"""
_AN_EPOCH = """
    grow_network_tree sat/data/train sat tdnn/tree
    bayesctx train-network --epochs 1 --blocks 6 sat/data/train sat tdnn/tree tdnn"""


def start_up(scratch: Path) -> list[Row]:
    return [("bayesctx --help", min(run_bayesctx(scratch, "--help").wall_s for _ in range(5)), "s")]


def cores(work: Path, scratch: Path) -> list[Row]:
    """Wall time with one job over that with two; the machine must be otherwise idle."""
    calls = {
        "Training triphones": ["train-tri", work / "data/train", work / "lang", work / "mono"],
        "Training C3": ["train-component", "C3", work / "data/train", work / "tri"],
        "Decoding dev": ["decode", work / "data/dev", work / "tri/graph", work / "tri"],
    }
    rows = []
    for label, call in calls.items():
        one, two = (run_bayesctx(scratch, *call, f"{call[0]}.{jobs}", "--nj", jobs) for jobs in (1, 2))
        rows += [
            (f"{label}, one job", one.cpu_s, "CPU s"),
            (f"{label}, two jobs over one", one.wall_s / two.wall_s, "x"),
        ]
    return rows


def data(work: Path, scratch: Path, copies: int) -> Iterator[Row]:
    """The whole way to ``sat``, and an epoch of a network of one size, on the training data and on so many copies."""
    steps, costs = _TO_SAT + (_AN_EPOCH if find_spec("torch") else ""), []
    for count, folder in ((1, scratch / "once"), (copies, scratch / "copies")):
        _write_copies(work / "data/train", folder / "data/train", count)
        (folder / "lang").symlink_to(work / "lang")
        costs.append(run_steps(folder, steps))
    for stage, once in costs[0].items():
        yield f"{stage}, once", once.cpu_s, "CPU s"
        yield f"{stage}, {copies} copies over one", costs[1][stage].cpu_s / once.cpu_s, "x"
        yield f"{stage}, {copies} copies, largest job", costs[1][stage].peak_mb, "MB"


def _write_copies(source: Path, out: Path, count: int) -> None:
    """Each copy has utterances and speakers of its own, which share the stored features."""
    features = FeatureSet.open(source)
    features.write_index(out)
    for path in (out / "feats.scp", out / "statics.scp", out / "utt2num_frames", source / "text"):
        lines = [line for _, line in read_lines(path)]
        write_lines(out / path.name, (f"{copy:03}-{line}" for copy in range(count) for line in lines))
    pairs = features.speakers.items()
    write_lines(out / "utt2spk", (f"{copy:03}-{key} {copy:03}-{name}" for copy in range(count) for key, name in pairs))
