"""Subcommands that prepare and check corpora and lexicons."""

from functools import partial, wraps
from pathlib import Path
from typing import Any

import click

from bayesctx.cli.common import (
    EXISTING,
    EXISTING_FILE,
    EXISTING_FOLDER,
    NEW_FILE,
    NEW_FOLDER,
    Handler,
    command,
    configured,
)
from bayesctx.config import Config

_CORPUS_OPTIONS = {  # what each corpus takes besides the settings
    "accents": ("train", "dev", "test"),
    "an4": (),
    "custom": ("language", "lexicon", "whole"),
    "demo": ("language",),
    "librispeech": ("train", "dev", "test", "split"),
    "speechocean762": (),
    "timit": (),
    "wsj": ("train", "dev", "test", "also"),
}


def tier_option(handler: Handler) -> Handler:
    """Add ``--tier``, which sets ``transcripts.tiers``. It stands below `configured`."""

    @wraps(handler)
    def with_tiers(tiers: tuple[str, ...], config: Config, **arguments: Any) -> Any:
        return handler(
            config=config.override({"transcripts": {"tiers": list(tiers)}}) if tiers else config, **arguments
        )

    text = "A tier that holds speech, or a pattern such as 'tx@*'; repeatable. By default, tiers' names decide."
    return click.option("--tier", "tiers", metavar="NAME", multiple=True, help=text)(with_tiers)


@command("prepare-corpus", example="librispeech corpora/LibriSpeech exp/data")
@click.argument("name", type=click.Choice(list(_CORPUS_OPTIONS)), metavar="NAME")
@click.argument("corpus", type=click.Path(path_type=Path))
@click.argument("out", type=NEW_FOLDER)
@click.option("--train", help="librispeech, accents: folders under the corpus, with commas. wsj: si284 or si84.")
@click.option("--dev", help="Likewise. wsj: dev93 or dev93_5k.")
@click.option("--test", help="Likewise. wsj: eval92, eval93, eval92_5k or eval93_5k.")
@click.option("--split", type=click.Choice(["14-hour"]), help="librispeech: the sets of the manual's figures.")
@click.option("--also", type=EXISTING_FOLDER, multiple=True, help="wsj: a further folder of discs; may be repeated.")
@click.option("--language", help="custom: sets text.language. demo: en, or es to make OUT a folder of audio and text.")
@click.option("--lexicon", type=EXISTING_FILE, help="custom: the words of this lexicon keep its spelling.")
@click.option("--whole", is_flag=True, help="custom: hold nothing out; OUT/train gets all of the corpus.")
@configured("corpus")
@tier_option
def prepare_corpus(name: str, corpus: Path, out: Path, config: Config, **given: Any) -> None:
    """Turn a corpus into the data directories OUT/train, OUT/dev and OUT/test.

    NAME is accents, an4, custom (your own recordings), demo, librispeech, speechocean762, timit or wsj.
    CORPUS is only read, except that demo downloads into it. Where a corpus has a lexicon or a language model of its
    own, OUT gets it as lexicon.txt or lm.arpa.

    For custom, CORPUS holds train and perhaps dev and test, or is itself one set. A set is a data directory, or a
    folder of audio with same-named transcripts. CORPUS may also be one language of Common Voice, whose train.tsv,
    dev.tsv and test.tsv are the sets.
    """
    for option, value in given.items():
        if value and option not in _CORPUS_OPTIONS[name]:
            raise click.UsageError(f"--{option} does not apply to {name}.")
    if given["split"] and (given["train"] or given["dev"] or given["test"]):
        raise click.UsageError("--split chooses all three sets: leave out --train, --dev and --test.")
    if name == "demo" and given["language"] not in (None, "en", "es"):
        raise click.UsageError("The demo's --language is en or es.")
    if name == "custom" and given["language"]:
        config = config.override({"text": {"language": given["language"]}})
    from bayesctx.corpus import corpora

    corpora.prepare_corpus(name, corpus, out, config, **given)


@command("prepare-lang", example="--lexicon lexicon.txt exp/lang")
@click.argument("texts", nargs=-1, type=EXISTING, metavar="[TEXT]...")
@click.argument("out", type=NEW_FOLDER)
@click.option("--lexicon", "lexicons", type=EXISTING_FILE, multiple=True, help="A lexicon; repeat it to merge several.")
@click.option("--letters", is_flag=True, help="Use letters as phones, for the words of each TEXT.")
@click.option(
    "--guess-for",
    type=EXISTING,
    metavar="TEXT",
    multiple=True,
    help="Add the words of these transcripts that the lexicon lacks, and list them in OUT/guessed_words.txt.",
)
@configured("lexicon", "text", "guessing")
def prepare_lang(
    texts: tuple[Path, ...],
    out: Path,
    lexicons: tuple[Path, ...],
    letters: bool,
    guess_for: tuple[Path, ...],
    config: Config,
) -> None:
    """Turn a lexicon (CMUdict by default), or the spelling of words, into a language folder.

    Each TEXT is a data directory, a file of 'id words' lines, or a language model's folder. With --letters, a letter
    and its combining marks are one phone, and Hangul is split into jamo.

    OUT gets lang.npz, which the other commands read, and lexicon.txt and phones.txt for you to read. The words <unk>,
    <NOISE> and <SPOKEN_NOISE> are always added, as spoken noise. <s> and </s> are passed over in transcripts.
    """
    if letters != bool(texts) or (letters and lexicons):
        raise click.UsageError("Give --lexicon FILE, or --letters with at least one TEXT, or neither.")
    from bayesctx.corpus import prepare_lang as library
    from bayesctx.lang.lexicon import LexiconOptions
    from bayesctx.lang.spelling import TextOptions
    from bayesctx.lm.ngram import NgramModel

    options, text = config.build("lexicon", LexiconOptions), config.build("text", TextOptions)
    models = [path for path in texts if (path / "lm.npz").is_file()]
    words = {path / "lm.npz": partial(lambda folder: NgramModel.read(folder).words, path) for path in models}
    transcripts = [path for path in texts if path not in models]
    if not guess_for:
        library.prepare_lang(lexicons, transcripts, out, options, text.language, words)
        return
    from bayesctx.g2p.guesser import guess_and_list, report_guesses

    settings = {table: config[table] for table in ("guessing", "g2p")}
    guessing = library.Guessing(guess_for, partial(guess_and_list, config=config), settings)
    library.prepare_lang(lexicons, transcripts, out, options, text.language, words, guessing)
    report_guesses(out)


@command("validate", example="--lexicon lexicon.txt my-recordings")
@click.argument("data", type=EXISTING)
@click.option("--lexicon", type=EXISTING, help="Also check this lexicon, or language folder, and the words against it.")
@click.option("--unknown-words", type=NEW_FILE, help="Write all unknown words here: count, word, place, near matches.")
@click.option("--skip-audio", is_flag=True, help="Check only the text files.")
@click.option("--whole", is_flag=True, help="Take DATA as one set, whatever its folders are called.")
@configured("corpus", "lexicon", "text", "audio")
@tier_option
def validate(
    data: Path, lexicon: Path | None, unknown_words: Path | None, skip_audio: bool, whole: bool, config: Config
) -> None:
    """Report every problem in a data directory, a folder of audio, or a corpus of such sets.

    Each turn of a TextGrid, an ELAN file or subtitles counts as an utterance. DATA may also be Common Voice.
    Of most recordings, only the two ends are read.

    Errors would stop training, and make the exit status 1. They are a wrong encoding, malformed lines, an id with two
    values, missing or damaged audio, commands that fail or are not allowed, segments outside their recording, a set
    without transcripts, and a lexicon with none of the words.

    Warnings cover ids that a table lacks, empty transcripts, invisible characters, silent recordings, utterances too
    short for their words or over two minutes long, mixed sample rates, transcripts without audio, tiers not taken as
    speech, unknown words, phones in no training word, and text that needs --language or a lexicon.
    """
    if unknown_words and not lexicon:
        raise click.UsageError("--unknown-words needs --lexicon.")
    from bayesctx.corpus import validate as library
    from bayesctx.features.audio_options import AudioOptions
    from bayesctx.formats.text import write_tsv

    opener = None if skip_audio else config.build("audio", AudioOptions).open
    findings = library.validate(data, lexicon, config, opener, whole=whole)
    click.echo("\n".join(findings.lines()))
    if unknown_words:
        write_tsv(unknown_words, findings.unknown_table())
    if findings.errors:
        raise SystemExit(1)
