"""Small questions that recipes ask between their stages."""

from pathlib import Path

import click

from bayesctx.cli.common import EXISTING, EXISTING_FOLDER, command


@command("describe-data", example="frames data/train")
@click.argument("what", type=click.Choice(["frames", "vocabulary", "features"]), metavar="WHAT")
@click.argument("data", type=EXISTING_FOLDER)
def describe_data(what: str, data: Path) -> None:
    """Print one fact about a data directory, for a script.

    WHAT is frames (how many there are), vocabulary (the number of distinct words) or features (their kind, which is
    'external' for another tool's).
    """
    if what == "vocabulary":
        from bayesctx.corpus.datadir import read_transcripts

        click.echo(len({word for words in read_transcripts(data).values() for word in words}))
        return
    from bayesctx.features.feature_set import FeatureSet

    features = FeatureSet.open(data)
    click.echo(sum(features.frame_counts.values()) if what == "frames" else features.settings["kind"])


@command("unseen-sentences", example="data/train data/dev data/test")
@click.argument("data", type=EXISTING)
@click.argument("held_out", type=EXISTING, nargs=-1, required=True)
def unseen_sentences(data: Path, held_out: tuple[Path, ...]) -> None:
    """Print the transcripts of DATA that no HELD_OUT set repeats, for train-lm.

    Where a corpus's speakers read the same prompts, a language model of all the training text flatters dev and test.
    """
    from bayesctx.corpus.datadir import read_transcripts

    held = {words for each in held_out for words in read_transcripts(each).values()}
    click.echo(
        "".join(f"{' '.join(words)}\n" for words in read_transcripts(data).values() if words not in held), nl=False
    )


@command("search-settings", example="pilot")
@click.argument("tuned", type=EXISTING_FOLDER)
def search_settings(tuned: Path) -> None:
    """Write settings files that search with the language-model weight that tuning chose.

    TUNED is an output of tune-first-pass. It gets search.toml, and adapted_search.toml for projected features.
    """
    from bayesctx.rescore.estimate import write_search_settings

    write_search_settings(tuned)
