"""The report: one HTML page that needs no other file."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import bayesctx
from bayesctx.config import require
from bayesctx.errors import InputError
from bayesctx.formats.text import quoted, write_lines
from bayesctx.report import accents, methods, networks, overview, papers, plots, resources, tuning, utterances
from bayesctx.report.costs import Costs
from bayesctx.report.markup import Block, Chart, Html, NotRun, Table, code, note, tag
from bayesctx.report.run import Run, System

REPORT_FILE = "report.html"
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_Part = tuple[str, str, Iterable[Block]]  # the anchor, the heading and the content of a section
_HEAD = Html(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
    '<link rel="icon" href="data:,">'
)


@dataclass(frozen=True)
class ReportOptions:
    """The table ``[report]``."""

    utterances: int

    def __post_init__(self) -> None:
        require(self.utterances >= 0, "report.utterances", "0 or more")


def featured_system(run: Run, name: str | None) -> System | None:
    """The system that is examined closely: the named one, or else the rescoring of fewest dev errors."""
    if name is None:
        return next(iter(run.rescorings()), None)
    comparable = [each.name for each in run.systems.values() if run.reduction(each, run.baseline(each))]
    if name not in comparable:
        remedy = f"Choose from {', '.join(comparable)}." if comparable else "Leave out --system."
        raise InputError(f"no system named {quoted(name)} has a baseline here", run.work, remedy=remedy)
    return run[name]


def write_report(run: Run, featured: System | None, out: Path, figures: Path | None, options: ReportOptions) -> None:
    """Write the page `out`, and each figure into the folder `figures`, if given."""
    title, writer = f"Recognition results: {run.work.name}", _Writer(figures)
    with plots.house_style():
        opening = list(writer.blocks(overview.summary(run, featured)))
        parts, missing = _without_missing(_parts(run, featured, options))
        sections = [tag("section", tag("h2", name), *writer.blocks(blocks), id=key) for key, name, blocks in parts]
    contents = tag("nav", *(tag("a", name, href=f"#{key}") for key, name, _ in parts))
    style = Html(files("bayesctx.report").joinpath("style.css").read_text("utf-8"))
    footer = tag("footer", f"Written by bayesctx {bayesctx.__version__}.")
    out.parent.mkdir(parents=True, exist_ok=True)
    write_lines(
        out,
        [
            '<!DOCTYPE html><html lang="en-GB">',
            tag("head", _HEAD, tag("title", title), tag("style", style)),
            "<body>",
            tag("header", tag("h1", title), *opening, contents),
            "<main>",
            *sections,
            *([_what_was_not_run(missing)] if missing else []),
            f"</main>{footer}</body></html>",
        ],
    )


def _without_missing(parts: Iterable[_Part]) -> tuple[list[_Part], list[NotRun]]:
    """The parts that have something to show, and the experiments that are missing from any."""
    shown: list[_Part] = []
    missing: list[NotRun] = []
    for key, name, blocks in parts:
        blocks = list(blocks)
        missing += [each for each in blocks if isinstance(each, NotRun)]
        if kept := [each for each in blocks if not isinstance(each, NotRun)]:
            shown.append((key, name, kept))
    return shown, missing


def _what_was_not_run(missing: list[NotRun]) -> Html:
    words = ["Not run."]
    for option in dict.fromkeys(each.option for each in missing):
        added = "; ".join(dict.fromkeys(each for each in missing if each.option == option))
        words += [" ", code(option), Html(f" adds {added}.")]
    return note(*words)


def _parts(run: Run, featured: System | None, options: ReportOptions) -> list[_Part]:
    costs = Costs(run.work)
    return [
        ("results", "Results", overview.results(run)),
        ("accuracy", "Accuracy by model and decision", papers.accuracy_by_decision(run)),
        ("reduction", "Error reduction", papers.error_reduction(run)),
        ("data-size", "Amount of training data", papers.data_size(run)),
        ("lambda", "The weight λ", tuning.wer_by_lambda(run)),
        ("depth", "Length of the N-best list", tuning.wer_by_depth(run, featured)),
        ("flooring", "Unseen contexts", tuning.flooring(run)),
        ("adapted", "The adapted chain", methods.adapted_chain(run, costs)),
        ("methods", "Four ways to use wide context", methods.four_methods(run, costs)),
        ("polyphones", "Polyphone trees", methods.polyphone_trees(run)),
        ("accents", "Accents", accents.accents(run)),
        ("networks", "Training of the networks", networks.training_curves(run)),
        ("sizes", "States and Gaussians", resources.model_sizes(run)),
        ("time", "Time per stage", resources.stage_times(costs)),
        ("speakers", "Errors per speaker", utterances.speakers(run, featured)),
        ("utterances", "Mended and broken", utterances.mended_and_broken(run, featured, options.utterances)),
    ]


class _Writer:
    """Turns blocks into markup, numbering the tables and figures."""

    def __init__(self, folder: Path | None) -> None:
        self._folder, self._tables, self._charts = folder, itertools.count(1), itertools.count(1)

    def blocks(self, blocks: Iterable[Block]) -> Iterator[Html]:
        for block in blocks:
            if isinstance(block, Chart):
                yield self._chart(block)
            else:
                yield block.html(next(self._tables)) if isinstance(block, Table) else block

    def _chart(self, chart: Chart) -> Html:
        drawing = Html(plots.inline_svg(chart.figure, chart.name))
        if self._folder:
            plots.save_figure(chart.figure, self._folder, chart.name)
        label = tag("b", f"Figure {next(self._charts)}. ")
        return tag(
            "figure", drawing, tag("figcaption", label, chart.caption, id=f"{chart.name}-caption"), class_="chart"
        )
