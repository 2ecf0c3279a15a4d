"""What polyphone trees are made of, as in Finke and Rogina's figures 2 to 7 and their table of questions."""

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesctx.methods.polyphones.training import SUMMARY_FILE, SUMMARY_VERSION
from bayesctx.report.isolated import read_summary

QUESTION_HEADER = ("rank", "offset", "question", "times asked", "gain, nats")
_PHASES = 20  # the splits of a stage are averaged in this many runs
_Split = dict[str, Any]


def polyphone_figures(folders: Sequence[Path]) -> dict[str, Figure]:
    """Figures by their captions, from the folders of ``train-polyphones``; the widest gives counts and offsets."""
    models = sorted(map(_read, folders), key=lambda model: model["width"])
    widest, figures = models[-1], {}

    def axes(caption: str, x: str, y: str) -> Axes:
        figures[caption] = Figure(figsize=(6, 3.6), layout="constrained")
        return figures[caption].add_subplot(xlabel=x, ylabel=y)

    plot = axes("Polyphones seen in training", "context", "distinct polyphones")
    levels = widest["polyphones"]
    plot.bar_label(
        plot.bar([f"±{each['width']}" for each in levels], [each["count"] for each in levels]), fmt="{:,.0f}"
    )

    plot = axes("How often polyphones are seen", "times seen", "polyphones seen this often or more")
    for level in levels:
        times, polyphones = np.reshape(level["histogram"], (-1, 2)).T
        plot.loglog(times, np.cumsum(polyphones[::-1])[::-1], label=f"±{level['width']}")

    asked, made = "share of questions, %", "splits made; the second stage is dashed"
    plot = axes(f"Offsets asked about as the ±{widest['width']} tree grows", made, asked)
    for reach in range(widest["width"] + 1):
        label = f"±{reach}" if reach else "centre"
        _plot_growth(plot, widest["splits"], 100 * (np.abs(_column(widest, "offset")) == reach), label)

    plot = axes(f"Offsets asked about at each depth of the ±{widest['width']} tree", "depth", asked)
    depths, rows = np.unique(_column(widest, "depth"), return_inverse=True)
    for reach in range(widest["width"] + 1):
        shares = np.bincount(rows, np.abs(_column(widest, "offset")) == reach) / np.bincount(rows)
        plot.plot(depths, 100 * shares, label=f"±{reach}" if reach else "centre")

    curves: list[tuple[str, str, Callable[[dict[str, Any]], np.ndarray]]] = [
        ("Questions about word boundaries", asked, _boundary_percentages),
        ("Entropy gain of a split", "mean gain, nats", lambda model: _column(model, "gain")),
    ]
    for caption, y, values in curves:
        plot = axes(caption, made, y)
        for model in models:
            _plot_growth(plot, model["splits"], values(model), f"±{model['width']}")
    plot.set_yscale("log")
    for figure in list(figures.values())[1:]:
        figure.axes[0].legend(frameon=False)
    return figures


def top_questions(folder: Path, count: int = 10) -> list[tuple[int, str, str, int, int]]:
    """Rows under `QUESTION_HEADER`: the questions with the greatest sum of gains."""
    model, gains, times = _read(folder), Counter[tuple[int, int]](), Counter[tuple[int, int]]()
    for split in model["splits"]:
        gains[split["offset"], split["question"]] += split["gain"]
        times[split["offset"], split["question"]] += 1
    return [
        (rank, f"{offset:+}" if offset else "0", model["questions"][number]["text"], times[offset, number], round(gain))
        for rank, ((offset, number), gain) in enumerate(gains.most_common(count), 1)
    ]


def _read(folder: Path) -> dict[str, Any]:
    keys = "width", "polyphones", "questions", "splits"
    return read_summary(folder / SUMMARY_FILE, SUMMARY_VERSION, keys, "train-polyphones")


def _column(model: dict[str, Any], name: str) -> np.ndarray:
    return np.array([split[name] for split in model["splits"]])


def _boundary_percentages(model: dict[str, Any]) -> np.ndarray:
    return np.array([100 * model["questions"][split["question"]]["boundary"] for split in model["splits"]])


def _plot_growth(plot: Axes, splits: Sequence[_Split], values: np.ndarray, label: str) -> None:
    """The mean of one value for each split, along the order of the splits."""
    colour = None
    for stage, style in (("codebooks", "-"), ("distributions", "--")):
        own = np.flatnonzero([split["stage"] == stage for split in splits])
        runs = [run for run in np.array_split(own, _PHASES) if len(run)]
        points = [run.mean() + 1 for run in runs], [values[run].mean() for run in runs]
        colour = plot.plot(*points, style, color=colour, label=None if colour else label)[0].get_color()
