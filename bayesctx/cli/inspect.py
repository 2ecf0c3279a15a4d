"""Subcommands that show what is inside the toolkit's files."""

import json
from collections.abc import Iterable
from pathlib import Path

import click

from bayesctx.cli.common import EXISTING, EXISTING_FOLDER, NEW_FILE, NEW_FOLDER, command
from bayesctx.errors import InputError


def _print(lines: Iterable[str]) -> None:
    click.echo("".join(f"{line}\n" for line in lines), nl=False)


@command("info", example="exp/demo/tri")
@click.argument("paths", metavar="PATH...", type=EXISTING, nargs=-1, required=True)
@click.option("--arrays", is_flag=True, help="Also list every field and array of an .npz file.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object for each PATH, on a line of its own.")
def info(paths: tuple[Path, ...], arrays: bool, as_json: bool) -> None:
    """Describe a file or folder, and what it was made from.

    PATH is anything that bayesctx writes: a model, lexicon, graph, data directory, work folder, finished system and so
    on. Nothing is changed.
    """
    from bayesctx.formats.text import some
    from bayesctx.inspection.facts import fact_lines
    from bayesctx.inspection.info import describe

    damaged = []
    for path in paths:
        facts = describe(path, arrays=arrays)
        _print([json.dumps({"path": str(path)} | facts)] if as_json else fact_lines({str(path): facts}))
        damaged += [str(path / name) for name in facts.get("unreadable", ())]
    if damaged:
        raise InputError(f"these cannot be read: {some(damaged)}", remedy="Each has its cause under 'unreadable'.")


@command("show-tree", example="--out ah.svg tri AH")
@click.argument("model", type=EXISTING)
@click.argument("phone", required=False)
@click.option("--position", type=click.IntRange(1), help="Only the tree of this state of the phone, counted from 1.")
@click.option("--dot", is_flag=True, help="Print the drawing in Graphviz's language.")
@click.option("--out", type=NEW_FILE, help="Draw into a .dot file, or with Graphviz into an .svg, .png or .pdf file.")
def show_tree(model: Path, phone: str | None, position: int | None, dot: bool, out: Path | None) -> None:
    """Print or draw a phone's decision trees, or its HMnet.

    MODEL is a model's file or folder, or a finished system. Without PHONE, each phone's states are counted.
    """
    from bayesctx.inspection.tyings import open_model, overview_lines, phone_number, view_tying

    if phone is None and (position or dot or out):
        raise click.UsageError("Give the PHONE to show.")
    opened = open_model(model)
    if phone is None:
        _print(overview_lines(opened))
        return
    view = view_tying(opened, phone_number(opened, phone, model), position)
    if out:
        view.drawing.write(out)
    if dot or not out:
        _print(view.drawing.lines() if dot else view.lines)


@command("show-alignments", example="--out tri/textgrids tri")
@click.argument("alignments", type=EXISTING_FOLDER)
@click.argument("utterances", metavar="[ID]...", nargs=-1)
@click.option("--ctm", type=click.Choice(["words", "phones"]), help="Print these in CTM instead of the table.")
@click.option("--out", type=NEW_FOLDER, help="Write words.ctm, phones.ctm and a TextGrid for each utterance here.")
@click.option("--data", type=EXISTING_FOLDER, help="The data directory with the transcripts. [default: as on record]")
@click.option("--lang", type=EXISTING_FOLDER, help="The lexicon that read them. [default: as on record]")
def show_alignments(
    alignments: Path,
    utterances: tuple[str, ...],
    ctm: str | None,
    out: Path | None,
    data: Path | None,
    lang: Path | None,
) -> None:
    """Print training alignments, or write CTM and TextGrids.

    ALIGNMENTS is a trained model's folder, or the output of force-align or import-alignments. The table has a line for
    each phone: its seconds, its word, its log-likelihood a frame, and the frames in each of its states.
    """
    from bayesctx.formats.spans import ctm_lines
    from bayesctx.inspection.alignments import AlignmentView

    view = AlignmentView.open(alignments, utterances, data, lang)
    if not view.data and ctm == "words":
        raise InputError("the transcripts are not on record, or have changed", alignments, remedy="Give --data.")
    if out:
        view.write(out)
    for each in view if ctm or not out else ():
        _print(ctm_lines({each.id: each.spans(ctm)}) if ctm else view.table(each))
