"""Subcommands that guess pronunciations."""

import logging
from pathlib import Path

import click

from bayesctx.cli.common import EXISTING, EXISTING_FILE, command, configured
from bayesctx.config import Config
from bayesctx.errors import InputError

log = logging.getLogger(__name__)


@command("train-g2p", example="lexicon.txt exp/g2p.npz")
@click.argument("lexicon", type=EXISTING_FILE)
@click.argument("out", type=click.Path(path_type=Path))
@configured("g2p", "lexicon")
def train_g2p(lexicon: Path, out: Path, config: Config) -> None:
    """Learn from a lexicon how spelling is pronounced.

    LEXICON has lines of 'word phone phone ...', in any script. OUT is the model's file, for `bayesctx g2p`.
    """
    from bayesctx.g2p import training
    from bayesctx.lang.lexicon import LexiconOptions, read_lexicon

    if out.exists() and out.samefile(lexicon):
        raise InputError("the model would replace the lexicon", out, remedy="Give OUT another name.")
    options = config.build("g2p", training.G2pOptions)
    entries = read_lexicon(lexicon, config.build("lexicon", LexiconOptions))
    model = training.train_g2p(entries, options)
    model.save(out)
    log.info("%s: %d graphones, from %d pronunciations", out, len(model.graphones), len(entries))


@command("g2p", example="exp/g2p.npz new-words.txt")
@click.argument("model", type=EXISTING)
@click.argument("words", type=click.Path(exists=True, dir_okay=False, allow_dash=True, path_type=Path))
@click.option("--nbest", type=click.IntRange(1, 1000), default=1, show_default=True, help="The most guesses a word.")
@click.option("--probabilities", is_flag=True, help="Print each guess's probability after the word.")
def g2p(model: Path, words: Path, nbest: int, probabilities: bool) -> None:
    """Guess pronunciations, and print 'word phone phone ...', best first.

    WORDS is a file with one word a line, or - for standard input; further columns, such as counts, are ignored.
    Accents and punctuation that the model never saw are passed over. A word with any other unseen character is left
    out with a warning, and the exit status is 1 if no word gets a guess. Letter case makes no difference.
    """
    from bayesctx.formats.text import read_lines, some
    from bayesctx.g2p.model import G2pModel

    trained = G2pModel.load(model)
    rows = [line.split() for _, line in read_lines("/dev/stdin" if str(words) == "-" else words)]
    if crowded := [row[0] for row in rows if len(row) > 1 and not row[1].isdecimal()]:
        log.warning("only the first word of each line is read; more follows %s", some(crowded))
    guesses = trained.pronounce_all((row[0] for row in rows), nbest)
    for entries in guesses.values():
        for entry in entries:
            click.echo(" ".join([entry.word, *[f"{entry.probability:.4g}"] * probabilities, *entry.phones]))
    if unseen := sorted({letter for word in guesses for letter in trained.unseen_letters(word)}):
        log.warning("the model never saw these characters: %s", some(unseen, 30))
    if failed := [word for word, entries in guesses.items() if not entries]:
        cause = f"there is no guess for {len(failed)} of {len(guesses)} words: {some(failed)}"
        if len(failed) == len(guesses):
            raise InputError(cause, words, remedy="Use a model trained on words in this script; write numbers out.")
        log.warning("%s", cause)
