"""The run in a few sentences, and the table of all rows for the page and as Markdown."""

import itertools
import re
from collections.abc import Iterator

from bayesctx.evaluate.bootstrap import Interval
from bayesctx.evaluate.results import SETS
from bayesctx.evaluate.rule import MAP_FILE
from bayesctx.report.costs import Costs
from bayesctx.report.markup import ABSENT, Block, Table, bounds, code, gain, joined, number, rate, tag
from bayesctx.report.run import Run, System


def summary(run: Run, featured: System | None) -> Iterator[Block]:
    """The best system, and what rescoring gained."""
    if run.best and (wer := run.wer(run.best)):
        yield tag("p", "The system of fewest dev errors is ", code(run.best.name),
                  f": its {run.shown} {run.measure} is ",
                  tag("b", f"{wer.value:.2f}%"), f" {bounds(wer)}.", class_="lead")  # fmt: skip
    if featured:
        sentences: list[str] = []
        for role, other in (("its baseline", run.baseline(featured)), ("its control", run.control(featured))):
            if other and (saved := run.reduction(featured, other)):
                verdict = "" if saved.excludes_zero else ", which is a tie"
                subject = ["It"] if sentences else [f"On {run.shown}, ", code(featured.name)]
                sentences += [*subject, f" makes {_change(saved)} errors than {role} "]
                sentences += [code(other.name), f"{verdict}. "]
        yield tag("p", *sentences, class_="lead")
    sets = []
    for name in SETS:
        if outcomes := [each.outcomes[name] for each in run.systems.values() if name in each.outcomes]:
            whole = max(outcomes, key=lambda outcome: outcome.words[0])
            counts = f"{whole.words[0]:,.0f} {run.unit}s in {len(whole.speakers):,} utterances"
            speakers = len(set(whole.speakers.values()))
            sets.append(f"{name.capitalize()} has {counts} by {speakers} speaker{'s' * (speakers > 1)}. ")
    mapped = (run.work / "data" / MAP_FILE).is_file()
    yield tag(
        "p",
        *sets,
        "Errors are counted after the replacements of data/scoring.map. " if mapped else "",
        f"Brackets and bars are {run.level} intervals from {run.bootstrap.samples:,} bootstrap draws of speakers, then "
        "of their utterances. A reduction is paired: both systems meet the same draws, so its interval says more "
        "than those of the two error rates. Weights were tuned on dev, which flatters its figures.",
    )


def _change(saved: Interval) -> str:
    if saved.value < 0:
        more = Interval(-saved.value, -saved.high, -saved.low)
        return f"{number(more.value, 1)}% {bounds(more)} more"
    return f"{number(saved.value, 1)}% {bounds(saved)} fewer"


def results(run: Run) -> Iterator[Block]:
    """Every row, under the first pass that it belongs to."""
    has_controls = any(map(run.control, run.systems.values()))
    rows: list[list[str]] = []
    for first_pass, group in itertools.groupby(run.systems.values(), lambda each: each.first_pass):
        systems = list(group)
        for system in systems:
            baseline, heads = run.baseline(system), system is systems[0]
            name = system.name if heads else system.name.removeprefix(first_pass)
            label = tag("span", name, class_="head" if heads else "member", title=system.name)
            row: list[str] = [joined([label, " ", tag("mark", "best")]) if system is run.best else label]
            row += [rate(run.wer(system, each)) for each in SETS]
            row += [baseline.name if baseline else ABSENT, gain(run.reduction(system, baseline))]
            rows.append(row + [gain(run.reduction(system, run.control(system)))] * has_controls)
    header = ["System", f"Dev {run.measure}", f"Test {run.measure}", "Baseline", "Reduction"]
    header += ["Against control"] * has_controls
    caption = (
        f"{run.unit.capitalize()} error rates, and the relative reduction of {run.shown} errors, in per cent. "
        "A bold reduction's interval excludes zero."
    )
    if has_controls:
        caption += " The control rescores with models of no wider context, under the same decision."
    yield Table(caption, header, rows)


def markdown_table(run: Run, costs: Costs) -> Iterator[str]:
    """The lines of a table of all rows, with the CPU seconds of the steps that each adds to its baseline."""

    def reduction(value: Interval | None) -> str:
        return f"{number(value.value, 1)} {bounds(value)}" if value else ABSENT

    def literal(text: str) -> str:
        return re.sub(r"[\\`*_|<>\[\]&~]", r"\\\g<0>", text)

    header = [
        "System",
        f"Dev {run.measure}",
        f"Test {run.measure}",
        "Baseline",
        "Dev reduction, %",
        "Test reduction, %",
    ]
    header += ["Test, against control, %", "Added CPU s"]
    rows = [header, [":--", "--:", "--:", ":--", *["--:"] * 4]]
    for system in run.systems.values():
        baseline = run.baseline(system)
        row = [literal(system.name) + " (best)" * (system is run.best)]
        row += [f"{system.outcomes[name].wer:.2f}" if name in system.outcomes else ABSENT for name in SETS]
        row += [literal(baseline.name) if baseline else ABSENT]
        row += [reduction(run.reduction(system, baseline, name)) for name in SETS]
        row += [reduction(run.reduction(system, run.control(system), "test")), number(costs.added(system, baseline))]
        rows.append(row)
    return (f"| {' | '.join(row)} |" for row in rows)
