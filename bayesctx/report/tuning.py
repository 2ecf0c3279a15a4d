"""What dev chose: lambda, the depth of the lists, and flooring."""

import re
from collections.abc import Iterator

from bayesctx.errors import InputError
from bayesctx.report import plots
from bayesctx.report.markup import ABSENT, Block, Chart, Table, gain, not_run, note, number
from bayesctx.report.papers import PAPER, SMALLER
from bayesctx.report.run import Run, System, by_dev
from bayesctx.rescore.curves import errors_by_depth

# The key in a record's "lambdas" -> its name, and the decision that uses it.
_ESTIMATES = {
    "errors": ("fewest dev errors", "soft"),
    "em": ("EM on dev", "soft-em"),
    "cv": ("cross-validation", "soft-cv"),
}


def wer_by_lambda(run: Run) -> Iterator[Block]:
    """A curve for each first pass, and the three estimates where they were made."""
    curved = [each for each in run.rescorings() if each.record.get("errors_by_lambda") and "-" not in each.decision]
    shown: dict[str, System] = {}
    for system in sorted(
        curved, key=lambda each: (-len(_estimates(run, each)), not each.composition.startswith("C1L"))
    ):
        if not re.fullmatch(SMALLER, system.first_pass):
            shown.setdefault(system.first_pass, system)
    if not shown:
        yield not_run("a soft or log-linear decision", PAPER)
        return
    for count, system in enumerate(shown.values(), 1):
        yield _lambda_chart(run, system, f"lambda-{count}")
    rows = [
        [each.name, _ESTIMATES[method][0], number(_lambda(each), 3), *(_wer(each, name) for name in ("dev", "test"))]
        + [gain(run.reduction(each, run.baseline(each)))]
        for system in curved
        if len(estimates := _estimates(run, system)) > 1
        for method, each in estimates.items()
    ]
    if not rows:
        yield not_run("λ by EM and by cross-validation", PAPER)
        return
    caption = (
        "The estimates of λ. EM on dev and cross-validation on the training data maximise likelihood, which need not "
        f"give the fewest errors. The reduction is of the baseline's {run.shown} errors, in per cent."
    )
    yield Table(
        caption, ["System", "Estimate", "λ", f"Dev {run.measure}", f"Test {run.measure}", "Reduction"], rows, labels=2
    )


def wer_by_depth(run: Run, featured: System | None) -> Iterator[Block]:
    """Of the featured system, or else the best that rescored N-best lists."""
    candidates = [featured] if featured else []
    for system in [*candidates, *run.rescorings(), *by_dev(run.matching(r"[^+]*"))]:
        lists = system.path("scores") or system.path("lists")
        if lists and system.settings and system.settings.candidates.nbest and "dev" in system.outcomes:
            break
    else:
        yield not_run("rescoring of N-best lists", PAPER)
        return
    try:
        curve = errors_by_depth(run.work / "data" / "dev", lists, system.folder)
    except InputError as error:
        yield note(f"The lists of {system.name} cannot be read: {error.cause}.")
        return
    named = {system.name: curve.errors, "oracle": curve.oracle}
    series = {
        name: {float(n): 100 * each / curve.words for n, each in enumerate(errors, 1)} for name, errors in named.items()
    }
    longest = len(curve.errors)
    ticks = [tick for power in range(6) for unit in (1, 2, 5) if (tick := unit * 10**power) <= longest]
    baseline = run.baseline(system) if system.composition else None
    caption = (
        "Error rate when each list is cut to its first N hypotheses, with the weights tuned on whole lists. The oracle "
        f"picks the hypothesis of fewest errors: {series['oracle'][longest]:.2f}% at N = {longest}."
    )
    figure = plots.lines(series, "N", f"Dev {run.measure} (%)", reference=_dev_level(baseline), log_ticks=ticks)
    yield Chart("wer-by-n", caption, figure)


def flooring(run: Run) -> Iterator[Block]:
    """A row for each composition, under the decision that dev prefers."""
    best: dict[tuple[str, str], System] = {}
    for system in by_dev(each for each in run.systems.values() if "unseen" in each.record):
        best.setdefault((system.first_pass, system.composition), system)
    rows = []
    for system in (each for each in run.systems.values() if best.get((each.first_pass, each.composition)) is each):
        assert system.settings and system.settings.combination
        how, unseen = system.settings.combination, system.record["unseen"]
        parts = ", ".join(f"{name} {100 * unseen[name]:.1f}" for name in how.exponents)
        shares = (number(100 * system.record[key]["any"], 1) for key in ("unseen", "floored"))
        rule = f"below {how.min_count}" if how.min_count else "never"
        rows.append([system.name, parts, *shares, rule, number(_lambda(system), 2)])
    if not rows:
        yield not_run("rescoring with a composition", PAPER)
        return
    caption = (
        "The share of the dev hypotheses' phone segments, in per cent, whose context training never saw, and the share "
        "that was floored. Dev chooses between flooring below a count and trusting the tying."
    )
    yield Table(caption, ["System", "Unseen, by component", "Unseen in any", "Floored", "Floors", "λ"], rows, labels=2)


def _lambda_chart(run: Run, system: System, name: str) -> Chart:
    series = {
        each.name: {point["lambda"]: 100 * point["errors"] / each.record["dev_words"] for point in points}
        for each in (system, run.control(system))
        if each and (points := each.record.get("errors_by_lambda"))
    }
    marks = {
        f"{_ESTIMATES[method][0]}: {weight:.2f}": (weight, each.outcomes["dev"].wer)
        for method, each in _estimates(run, system).items()
        if (weight := _lambda(each)) is not None and "dev" in each.outcomes
    }
    caption = (
        f"Error rate against λ over {system.first_pass}, with the language model's weight and the word penalty tuned "
        "at each point. Outlines mark the finished systems; the choice by errors judges each λ with its neighbours."
    )
    reference = _dev_level(run.baseline(system))
    return Chart(
        name,
        caption,
        plots.lines(series, "λ, the composition's weight", f"Dev {run.measure} (%)", reference=reference, marks=marks),
    )


def _estimates(run: Run, system: System) -> dict[str, System]:
    """The rows that differ from this one only in how lambda was found."""
    if system.decision != "soft":
        return {"errors": system}
    names = {method: system.name.removesuffix("soft") + decision for method, (_, decision) in _ESTIMATES.items()}
    return {method: run[name] for method, name in names.items() if name in run.systems}


def _lambda(system: System) -> float | None:
    how = system.settings and system.settings.combination
    return how.weight if how and how.decision in ("soft", "loglinear") else None


def _wer(system: System, name: str) -> str:
    return number(system.outcomes[name].wer, 2) if name in system.outcomes else ABSENT


def _dev_level(system: System | None) -> tuple[str, float] | None:
    return (system.name, system.outcomes["dev"].wer) if system and "dev" in system.outcomes else None
