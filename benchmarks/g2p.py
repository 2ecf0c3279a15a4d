"""G2P's accuracy and speed on CMUdict without stress: ``python -m benchmarks.g2p``.

A checksum of each word puts it in one of ten parts. One part is for choosing settings, one is the test, and the model
learns from the other eight. A word is right if its best guess is any of its pronunciations.
"""

import time
import zlib
from collections import defaultdict

import click

from bayesctx.config import Config
from bayesctx.g2p.training import G2pOptions, train_g2p
from bayesctx.lang.lexicon import LexiconOptions, cmudict_path, read_lexicon

PARTS = {"test": 0, "dev": 1}


@click.command(help=__doc__)
@click.option("--part", type=click.Choice(list(PARTS)), default="test", help="The held-out words to score.")
@click.option("--order", "orders", type=int, multiple=True, help="An n-gram order to try; may be repeated.")
def main(part: str, orders: tuple[int, ...]) -> None:
    config = Config.load([])
    training, held_out = [], defaultdict(set)
    for entry in read_lexicon(cmudict_path(), config.build("lexicon", LexiconOptions, stress="strip")):
        tenth = zlib.crc32(entry.word.encode()) % 10
        if tenth == PARTS[part]:
            held_out[entry.word].add(entry.phones)
        elif tenth not in PARTS.values():
            training.append(entry)
    train_g2p(training[:100]).pronounce("a")  # compiling is not timed
    for order in orders or [config.build("g2p", G2pOptions).order]:
        began = time.process_time()
        model = train_g2p(training, config.build("g2p", G2pOptions, order=order))
        trained = time.process_time()
        guesses = model.pronounce_all(held_out, 5)
        speed = len(held_out) / (time.process_time() - trained)
        best, any_of_five = (
            100 * sum(held_out[word].isdisjoint(each.phones for each in guesses[word][:count]) for word in held_out)
            for count in (1, 5)
        )
        click.echo(
            f"order {order}: {best / len(held_out):.1f}% of {len(held_out)} {part} words wrong, "
            f"{any_of_five / len(held_out):.1f}% with five guesses; {len(training)} pronunciations learnt in "
            f"{trained - began:.1f} CPU s; {sum(array.nbytes for array in model.ngrams) / 1e6:.0f} MB; "
            f"{speed:.0f} words a CPU second"
        )


if __name__ == "__main__":
    main()
