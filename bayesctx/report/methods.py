"""The adapted chain, and the four ways to use wide context."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bayesctx.errors import InputError
from bayesctx.evaluate.bootstrap import Interval
from bayesctx.formats.text import parse_number, read_lines
from bayesctx.methods.polyphones.training import SUMMARY_FILE
from bayesctx.report import isolated, plots, polyphones
from bayesctx.report.costs import Costs, cpu_seconds, parameters_of
from bayesctx.report.markup import ABSENT, Block, Chart, Table, gain, not_run, number, rate
from bayesctx.report.papers import PAPER
from bayesctx.report.run import Run, System, by_dev

_ADAPTED = r"(lda|sat|mmi)\b.*"


@dataclass(frozen=True)
class _Entry:
    name: str
    baseline: str
    wer: Interval | None
    reduction: Interval | None
    parameters: float | None
    seconds: float | None


def adapted_chain(run: Run, costs: Costs) -> Iterator[Block]:
    """Each step against the one that it builds on."""
    if not (adapted := run.matching(_ADAPTED)):
        yield not_run("LDA, speaker adaptation and rescoring on top of them", "--experiments adapted")
        return
    steps, rows = [*run.named(["tri"]), *adapted], []
    for system in steps:
        before = run.baseline(system) if system.name != "tri" else None
        row = [
            system.name,
            before.name if before else ABSENT,
            *(rate(run.wer(system, name)) for name in ("dev", "test")),
        ]
        gains = (gain(run.reduction(system, other)) for other in (before, before and run.systems.get("tri")))
        rows.append([*row, *gains, number(costs.added(system, before))])
    series = {
        name: [each.outcomes[name].wer if name in each.outcomes else None for each in steps] for name in ("dev", "test")
    }
    figure = plots.dots([each.name for each in steps], series, f"{run.measure} (%)")
    yield Chart("adapted-chain", "The error rate after each step.", figure)
    caption = (
        f"Each step's gain and cost: the share of {run.shown} errors that it saves, in per cent, and the CPU seconds "
        "that it adds, for training and for recognising dev and test."
    )
    yield Table(
        caption,
        ["Step", "Builds on", f"Dev {run.measure}", f"Test {run.measure}", "Reduction", "Since tri", "CPU s"],
        rows,
        labels=2,
    )


def four_methods(run: Run, costs: Costs) -> Iterator[Block]:
    """Errors, parameters and time of each method that was run."""

    def entry(system: System) -> _Entry:
        baseline = run.baseline(system) if system.name != "tri" else None
        figures = run.wer(system), run.reduction(system, baseline), parameters_of(system), costs.added(system, baseline)
        return _Entry(system.name, baseline.name if baseline else ABSENT, *figures)

    composed = by_dev(run.matching(r"tri\+C1L3R3\.[^-]*"))[:1] or run.rescorings("tri")[:1]
    composed += [control for each in composed if (control := run.control(each))]
    methods = {
        ("Bayesian composition", PAPER): [*map(entry, composed)],
        ("Hybrid HMM/BN", "--experiments hmmbn"): [*map(entry, run.matching(r"bn-[a-z]+"))],
        ("Polyphone trees", "--experiments polyphones"): [*map(entry, run.matching(r"poly\d(-sat)?"))],
        ("Longest-match units, on isolated words", "--experiments isolated"): [*_units(run, costs)],
    }
    found = {title: entries for (title, _), entries in methods.items() if entries}
    if len(found) > 1:
        compared = [(title, each) for title, entries in found.items() for each in entries if each.reduction]
        series = {
            title.partition(",")[0]: [each.reduction if title == own else None for own, each in compared]
            for title in found
        }
        axis = f"{run.shown.capitalize()} errors saved (%)"
        figure = plots.dots([each.name for _, each in compared], series, axis, ("", 0))
        yield Chart("four-methods", "Each method against its own baseline, which the next table names.", figure)
    if found:
        rows = [_cells(entry(each)) for each in run.named(["tri"])]
        for title, entries in found.items():
            rows += [[title], *map(_cells, entries)]
        caption = (
            f"The methods on {run.shown}. Parameters are means, variances and weights; a composition's include "
            "the rescored model's. CPU seconds are those that a row adds, for training and for recognising dev "
            "and test. Isolated words are another task, so their error rates do not compare with the rest."
        )
        yield Table(caption, ["System", "Baseline", run.measure, "Reduction", "Parameters", "CPU s"], rows, labels=2)
    yield from itertools.starmap(not_run, (method for method, entries in methods.items() if not entries))


def polyphone_trees(run: Run) -> Iterator[Block]:
    """The figures of Finke and Rogina (1997), and the widest tree's most useful questions."""
    models = [each.model or run.work / each.name for each in run.matching(r"poly\d")]
    if not (folders := [model for model in models if (model / SUMMARY_FILE).is_file()]):
        yield not_run("polyphone trees", "--experiments polyphones")
        return
    for count, (caption, figure) in enumerate(polyphones.polyphone_figures(folders).items(), 1):
        yield Chart(f"polyphones-{count}", f"{caption}.", plots.restyled(figure))
    rows = [[*map(str, row[:3]), *map(number, row[3:])] for row in polyphones.top_questions(folders[-1])]
    header = [name.capitalize() for name in polyphones.QUESTION_HEADER]
    yield Table(f"The questions that gain most in {folders[-1].name}.", header, rows, labels=3)


def _cells(entry: _Entry) -> list[str]:
    figures = rate(entry.wer), gain(entry.reduction), number(entry.parameters), number(entry.seconds)
    return [entry.name, entry.baseline, *figures]


def _units(run: Run, costs: Costs) -> Iterator[_Entry]:
    """The rows of isolated/results.tsv. The units without context carry the pass over the audio, which all share."""
    home = run.work / "isolated"
    for row, figures in _isolated_rows(home / "results.tsv"):
        if row["set"] == run.shown:
            name, is_plain = f"{row['unit']}.{row['limit']}", row["limit"] == "none"
            steps = costs.under(home / name) | (costs.under(home / "words") if is_plain else set())
            wer, saved = (Interval(*(figures[key + end] for end in ("", "_low", "_high"))) for key in ("wer", "gain"))
            seconds = cpu_seconds(steps)
            baseline = ABSENT if is_plain else f"{row['unit']}.none"
            yield _Entry(name, baseline, wer, None if is_plain else saved, figures["parameters"], seconds)


def _isolated_rows(path: Path) -> Iterator[tuple[dict[str, str], dict[str, float]]]:
    for line_number, line in list(read_lines(path))[1:] if path.is_file() else []:
        if len(fields := line.split("\t")) != len(isolated.HEADER):
            cause = f"this line has {len(fields)} fields, not {len(isolated.HEADER)}"
            raise InputError(cause, path, line_number, "Run 'bayesctx compare-units' again.")
        row = dict(zip(isolated.HEADER, fields, strict=True))
        wanted = (key for key in row if key.startswith(("wer", "gain", "parameters")))
        # A gain over a baseline without errors is infinite.
        yield (
            row,
            {
                key: -math.inf if row[key] == "-inf" else parse_number(row[key], key, path, line_number)
                for key in wanted
            },
        )
