"""Figures 5 to 8 of Sakti, Nakamura and Markov (2006), from this run."""

from collections.abc import Iterator

from bayesctx.errors import InputError
from bayesctx.evaluate.bootstrap import Interval
from bayesctx.features.feature_set import FeatureSet
from bayesctx.report import plots
from bayesctx.report.markup import Block, Chart, Table, gain, not_run, note, number, rate
from bayesctx.report.run import CONTROL, Run, System, by_dev

PAPER = "--experiments paper"
SMALLER = r"tri-[\d.]+h"
_DECISIONS = {"none": "no decision", "hard": "hard", "soft": "soft", "loglinear": "log-linear"}
_ORDER = ("C2", "C3", "C5", "C1L2R2", "C1L3R3", "C3L4R4", "C1Lsk3Rsk3", "C1C3Csk3")  # conventional models first
_BY_SIZE = ("C5", "C1L3R3")


def accuracy(run: Run, system: System, baseline: System | None) -> Interval | None:
    """Word accuracy, with the interval of its paired difference from `baseline`, which is held fixed."""
    if not baseline or not (saved := run.reduction(system, baseline)):
        return None
    before, now = (each.outcomes[run.shown].wer for each in (baseline, system))
    low, high = (100 - before * (1 - share / 100) if before else 100 - now for share in (saved.low, saved.high))
    return Interval(100 - now, low, high)


def accuracy_by_decision(run: Run) -> Iterator[Block]:
    """Figures 5 and 6."""
    for name, kind, figure in (("mono", "Triphone", 5), ("tri", "Pentaphone", 6)):
        if not (compositions := _compositions(run, name)):
            yield not_run(f"rescoring of {name}", PAPER)
            continue
        series = {}
        for decision, label in _DECISIONS.items():
            rows = [run.systems.get(f"{name}+{each}.{decision}") for each in compositions]
            if any(rows):
                series[label] = [accuracy(run, row, run[name]) if row else None for row in rows]
        level = name, 100 - run[name].outcomes[run.shown].wer
        caption = (
            f"{kind} rescoring of {name}, by model and decision (Sakti et al. 2006, figure {figure}). "
            f"A bar that crosses the dashed line is a tie with {name}."
        )
        yield Chart(f"accuracy-{name}", caption, plots.dots(compositions, series, _accuracy_axis(run), level))


def error_reduction(run: Run) -> Iterator[Block]:
    """Figure 7, for every first pass that was rescored with all the training data."""
    smaller, chosen = run.matching(SMALLER), []
    for first in run.matching(r"[^+]*"):
        for composition in _compositions(run, first.name) if all(first is not each for each in smaller) else ():
            if composition in ("C1L2R2", "C1L3R3", CONTROL) or composition not in _ORDER:
                chosen.append(by_dev(_rescored(run, first.name, composition))[0])
    if not chosen:
        yield not_run("rescoring with a composition", PAPER)
        return
    series: dict[str, list[Interval | None]] = {}
    for row, system in enumerate(chosen):
        values = series.setdefault(CONTROL if system.composition == CONTROL else "composition", [None] * len(chosen))
        values[row] = run.reduction(system, run.baseline(system))
    figure = plots.dots([each.name for each in chosen], series, f"{run.shown.capitalize()} errors saved (%)", ("", 0))
    caption = "Relative error reduction against each system's own first pass, under the decision that dev prefers"
    yield Chart("error-reduction", f"{caption} (Sakti et al. 2006, figure 7).", figure)


def data_size(run: Run) -> Iterator[Block]:
    """Figure 8."""
    if not (smaller := run.matching(SMALLER)):
        yield not_run("training on less data", PAPER)
        return
    folders = {each.name: run.work / each.name for each in smaller} | {
        each.name: run.work for each in run.named(["tri"])
    }
    try:
        hours = {name: FeatureSet.open(folder / "data" / "train").hours for name, folder in folders.items()}
    except InputError as error:
        yield note(f"The sizes of the training sets are unknown: {error.cause}.")
        return
    curves: dict[str, dict[float, plots.Value]] = {"tri": {}}
    rows = []
    for name in sorted(hours, key=hours.__getitem__):
        first, (plain, composed) = run[name], (run.systems.get(f"{name}+{each}.soft") for each in _BY_SIZE)
        curves["tri"][hours[name]] = 100 - first.outcomes[run.shown].wer
        for system in (plain, composed):
            if system and (value := accuracy(run, system, first)):
                curves.setdefault(system.composition, {})[hours[name]] = value
        pairs = (plain, first), (composed, first), (composed, plain)
        gains = [gain(run.reduction(system, other) if system else None) for system, other in pairs]
        rows.append([name, number(hours[name], 2), rate(run.wer(first)), *gains])
    ticks = sorted({float(f"{each:.2g}") for each in hours.values()})
    caption = (
        "Conventional and composed pentaphones with different amounts of training data, under the soft decision "
        "(Sakti et al. 2006, figure 8). Bars are paired with the triphones of the same size."
    )
    yield Chart(
        "data-size", caption, plots.lines(curves, "Hours of training speech", _accuracy_axis(run), log_ticks=ticks)
    )
    header = ["First pass", "Hours", run.measure, "C5 saves", "C1L3R3 saves", "C1L3R3 against C5"]
    yield Table(f"The same on {run.shown}, as relative reductions in per cent.", header, rows)


def _rescored(run: Run, first_pass: str, composition: str) -> list[System]:
    return run.named(f"{first_pass}+{composition}.{decision}" for decision in _DECISIONS)


def _compositions(run: Run, first_pass: str) -> list[str]:
    names = {each.composition for each in run.systems.values()} if run.named([first_pass]) else set()
    found = [name for name in names if _rescored(run, first_pass, name)]
    return sorted(found, key=lambda name: (name == CONTROL, (*_ORDER, name).index(name), name))


def _accuracy_axis(run: Run) -> str:
    return f"{run.shown.capitalize()} {run.unit} accuracy (%)"
