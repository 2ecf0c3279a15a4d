"""From models to lattices and N-best lists."""

from pathlib import Path

import click

from bayesctx.cli.common import EXISTING, EXISTING_FILE, EXISTING_FOLDER, NEW_FOLDER, Handler, command, configured
from bayesctx.cli.jobs import sharded
from bayesctx.config import Config
from bayesctx.jobs.options import JobOptions


class _Omissible(click.Argument):
    """An argument that is required unless an option stands in for it, which its subcommand checks."""

    def value_is_missing(self, value: object) -> bool:
        return False


def grammar_options(handler: Handler) -> Handler:
    """Add --grammar and --rule; the handler gets ``grammar: Path | None`` and ``rules: tuple[str, ...]``."""
    about_rule = "A rule of the JSGF grammar to recognise; repeatable. [default: all public rules]"
    about = "Recognise only the sentences of this JSGF grammar, HTK word network or list of phrases."
    handler = click.option("--rule", "rules", metavar="NAME", multiple=True, help=about_rule)(handler)
    return click.option("--grammar", type=EXISTING_FILE, help=about)(handler)


@command("make-graph", example="lang lm tri tri/graph")
@click.argument("lang", type=EXISTING_FOLDER)
@click.argument("lm", metavar="[LM]", type=EXISTING, nargs=-1, required=True, cls=_Omissible)
@click.argument("model", type=EXISTING)
@click.argument("out", type=NEW_FOLDER)
@grammar_options
@sharded
@configured("graph")
def make_graph(
    lang: Path,
    lm: tuple[Path, ...],
    model: Path,
    out: Path,
    grammar: Path | None,
    rules: tuple[str, ...],
    config: Config,
    jobs: JobOptions,
) -> None:
    """Compile a lexicon, a language model and a model's tying into a decoding graph.

    With --grammar, leave out LM.
    """
    if len(lm) > 1 or not (lm or grammar):
        raise click.UsageError("Give LANG LM MODEL OUT, or --grammar FILE LANG MODEL OUT.")
    if rules and not grammar:
        raise click.UsageError("--rule needs --grammar.")
    from bayesctx.graph import decoding_graph

    options = config.build("graph", decoding_graph.GraphOptions)
    if not grammar:
        return decoding_graph.make_graph(lang, lm[0], model, out, options, jobs)
    from bayesctx.lm.grammar.sources import GrammarSource

    if lm:
        click.echo(f"warning: {lm[0]} is not used, since the grammar takes its place.", err=True)
    return decoding_graph.make_grammar_graph(lang, GrammarSource(grammar, rules), model, out, options)


@command("decode", example="data/dev tri/graph tri tri/lattices_dev")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("graph", type=EXISTING_FOLDER)
@click.argument("model", type=EXISTING)
@click.argument("out", type=NEW_FOLDER)
@sharded
@configured("decode")
def decode(data: Path, graph: Path, model: Path, out: Path, config: Config, jobs: JobOptions) -> None:
    """Recognise speech in two passes, to lattices; OUT/hyp.txt has the best words."""
    from bayesctx.search import decode as stages

    stages.decode(data, graph, model, out, config.build("decode", stages.DecodeOptions), jobs)


@command("make-nbest", example="tri/lattices_dev tri/nbest_dev")
@click.argument("lattices", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
@sharded
@configured("nbest")
def make_nbest(lattices: Path, out: Path, config: Config, jobs: JobOptions) -> None:
    """List each lattice's best word sequences, with their scores and phone segmentations."""
    from bayesctx.search import decode as stages

    stages.make_nbest(lattices, out, config["nbest"]["count"], None, jobs)


@command("rescore-acoustics", example="data/dev tri/lattices_dev tri5 tri5/lattices_dev")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("lists", type=EXISTING_FOLDER)
@click.argument("model", type=EXISTING)
@click.argument("out", type=NEW_FOLDER)
@click.option(
    "--reach",
    type=click.IntRange(1, 3),
    default=1,
    help="Expand the lattices at least this far, so that a narrow model is compared with a wide one on the same ones.",
)
@sharded
@configured("segments")
def rescore_acoustics(
    data: Path, lists: Path, model: Path, out: Path, reach: int, config: Config, jobs: JobOptions
) -> None:
    """Give lattices or N-best lists the acoustic scores of another model.

    This is far quicker than decoding, but the words and the phones' times stay those that the first model found.
    For a model wider than triphones, lattices are first pruned and expanded until each phone has one context.
    DATA may be a part of what was decoded. OUT/hyp.txt has the best words.
    """
    from bayesctx.rescore import acoustics
    from bayesctx.rescore.expand import SegmentOptions

    acoustics.rescore_acoustics(data, lists, model, out, reach, config.build("segments", SegmentOptions), jobs)


@command("choose-lattices", example="women/lattices_dev men/lattices_dev parallel/lattices_dev")
@click.argument("lattices", metavar="LATTICES...", type=EXISTING_FOLDER, nargs=-1, required=True)
@click.argument("out", type=NEW_FOLDER)
@sharded
def choose_lattices(lattices: tuple[Path, ...], out: Path, jobs: JobOptions) -> None:
    """Use several models in parallel: keep each utterance's best-scoring lattice.

    OUT/hyp.txt has the best words.
    """
    from bayesctx.search import other_models

    other_models.choose_lattices(lattices, out, jobs)
