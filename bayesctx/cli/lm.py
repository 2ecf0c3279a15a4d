"""Language-model subcommands."""

from pathlib import Path

import click

from bayesctx.cli.common import EXISTING, EXISTING_FILE, EXISTING_FOLDER, NEW_FOLDER, command, configured
from bayesctx.cli.jobs import sharded
from bayesctx.config import Config
from bayesctx.jobs.options import JobOptions


@command("prepare-lm", example="trigram.arpa.gz exp/lm")
@click.argument("arpa", type=EXISTING_FILE)
@click.argument("out", type=NEW_FOLDER)
def prepare_lm(arpa: Path, out: Path) -> None:
    """Compile an ARPA language model, plain or compressed, to OUT/lm.npz."""
    from bayesctx.lm import prepare

    prepare.prepare_lm(arpa, out)


@command("train-lm", example="--order 3 data/train books.txt.gz exp/lm")
@click.argument("texts", metavar="TEXT...", type=EXISTING, nargs=-1, required=True)
@click.argument("out", type=NEW_FOLDER)
@click.option(
    "--vocabulary", type=EXISTING_FILE, help="A word list or lexicon; words that the text lacks get unigrams."
)
@click.option("--restrict", is_flag=True, help="Turn words outside --vocabulary into <unk>.")
@configured("lm")
def train_lm(texts: tuple[Path, ...], out: Path, vocabulary: Path | None, restrict: bool, config: Config) -> None:
    """Estimate a modified Kneser-Ney language model from text.

    Each TEXT is a file with one sentence a line, or a data directory. Writes OUT/lm.npz and OUT/lm.arpa.gz.
    """
    from bayesctx.lm import prepare
    from bayesctx.lm.estimate import LmOptions

    if restrict and not vocabulary:
        raise click.UsageError("--restrict needs --vocabulary.")
    prepare.train_lm(texts, out, config.build("lm", LmOptions), vocabulary, restrict=restrict)


@command("rescore-lm", example="fourgram tri/lattices_dev tri/fourgram_dev")
@click.argument("lm", type=EXISTING)
@click.argument("lists", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
@sharded
@configured("rescore_lm")
def rescore_lm(lm: Path, lists: Path, out: Path, config: Config, jobs: JobOptions) -> None:
    """Give lattices or N-best lists the costs of another n-gram model.

    LM is a model's folder or an ARPA file, and may have another vocabulary: words match by their spelling, or else in
    any case. OUT serves wherever LISTS does.
    """
    from bayesctx.rescore import ngram

    ngram.rescore_lm(lm, lists, out, config.build("rescore_lm", ngram.NgramOptions), jobs)


@command("perplexity", example="exp/lm data/dev")
@click.argument("lm", type=EXISTING)
@click.argument("text", type=EXISTING)
def perplexity(lm: Path, text: Path) -> None:
    """Print a language model's perplexity on a text.

    LM is a model's folder or an ARPA file. TEXT is a file with one sentence a line, or a data directory.
    Sentence ends are scored; unknown words are counted and skipped.
    """
    from bayesctx.lm.ngram import NgramModel
    from bayesctx.lm.perplexity import perplexity
    from bayesctx.lm.prepare import read_sentences

    click.echo(perplexity(NgramModel.read(lm), read_sentences(text)))
