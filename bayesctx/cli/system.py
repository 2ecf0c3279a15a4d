"""Making a finished system, and using one."""

import sys
from pathlib import Path

import click

from bayesctx.cli.common import EXISTING, EXISTING_FILE, EXISTING_FOLDER, NEW_FILE, NEW_FOLDER, command, configured
from bayesctx.cli.corpus import tier_option
from bayesctx.cli.decode import grammar_options
from bayesctx.cli.importing import SYSTEM
from bayesctx.cli.jobs import nj_option, sharded
from bayesctx.cli.start_up import quick_imports
from bayesctx.config import Config
from bayesctx.jobs.options import JobOptions, usable_cores


@command("transcribe", example="--format srt exp/custom/final interview.mp3")
@click.argument("system", type=SYSTEM)
@click.argument("audio", type=EXISTING, nargs=-1, required=True)
@click.option(
    "--format",
    "form",
    type=click.Choice(["text", "ctm", "json", "srt"]),
    default="text",
    show_default=True,
    help="ctm and json (an object a line) have times and confidences; srt is subtitles.",
)
@click.option("--out", type=NEW_FOLDER, help="Write OUT/NAME.FORMAT for each recording. A stopped run goes on.")
@click.option("--utt2spk", type=EXISTING_FILE, help="Lines of 'name speaker'.")
@click.option("--speaker", metavar="NAME", help="One person speaks in all the recordings.")
@click.option(
    "--lm", "--arpa", "lm", type=EXISTING, help="Another language model. Its graph is built once, and cached."
)
@click.option("--rttm", type=NEW_FILE, help="With --speakers auto, write who speaks when to this file.")
@nj_option("Speakers at once; by default, one for each core.")
@configured("listening", "voices", "audio", "device")
def transcribe(
    system: Path,
    audio: tuple[Path, ...],
    form: str,
    out: Path | None,
    utt2spk: Path | None,
    speaker: str | None,
    lm: Path | None,
    rttm: Path | None,
    nj: int | None,
    config: Config,
) -> None:
    """Recognise recordings of any length; prints 'name words', a line for each.

    SYSTEM is a finished system's folder, or en-us for the pretrained English one.
    Each AUDIO is a file, a folder of them or a data directory. A speaker's recordings share their normalisation and
    adaptation, so say who speaks where you know it, and give --speakers auto where you do not. The exit status is 1
    if any recording cannot be read.
    """
    if utt2spk and speaker:
        raise click.UsageError("Give either --utt2spk or --speaker.")
    if rttm and config["listening"]["speakers"] != "auto":
        raise click.UsageError("--rttm needs --speakers auto.")
    with quick_imports():
        from bayesctx.exchange.pretrained import system_folder, with_language_model
        from bayesctx.system.speakers import write_rttm
        from bayesctx.system.transcribe import find_turns, gather, write_transcripts

    utterances = gather(audio, config, utt2spk, speaker)
    if form == "srt" and len(utterances) > 1 and not out:
        raise click.UsageError("Subtitles for several recordings need --out, for a file each.")
    system = with_language_model(system, lm, config) if lm else system_folder(system, recognises=True)
    nj = nj or usable_cores()
    turns = find_turns(system, utterances, config, nj)
    if rttm:
        write_rttm(rttm, utterances, turns)
    if write_transcripts(system, utterances, form, out, config, nj, turns):
        sys.exit(1)


@command("align", example="en-us my-recordings aligned")
@click.argument("system", type=SYSTEM)
@click.argument("data", type=EXISTING)
@click.argument("out", type=NEW_FOLDER)
@click.option(
    "--format",
    "form",
    type=click.Choice(["same", "textgrid", "eaf"], case_sensitive=False),
    default="same",
    show_default=True,
    help="The file for each recording; same is .eaf where the transcript is one, and otherwise a TextGrid.",
)
@sharded
@configured("listening", "voices", "matching", "text", "guessing", "audio", "device")
@tier_option
def align(system: Path, data: Path, out: Path, form: str, config: Config, jobs: JobOptions) -> None:
    """Find the times of transcripts' words and phones, in recordings of any length.

    SYSTEM is a finished system's folder, or en-us for the pretrained English one.
    DATA is a folder of audio with same-named transcripts (.txt, .lab, .TextGrid, .eaf, .srt or .vtt), a data directory,
    or Common Voice. OUT gets a TextGrid or .eaf for each recording, alignments.csv, words.ctm, phones.ctm and
    review.html; problems.tsv lists speech that the text lacks, text that the audio lacks, and skipped recordings.
    The exit status is 1 if nothing aligns, or if any recording cannot be read or written.
    """
    with quick_imports():
        from bayesctx.exchange.pretrained import system_folder
        from bayesctx.report.review import write_review_page
        from bayesctx.system.align import align_data

    if align_data(system_folder(system, recognises=False), data, out, config, jobs, form, write_review_page):
        sys.exit(1)


@command("adapt-system", example="exp/librispeech/final my-recordings adapted")
@click.argument("system", type=SYSTEM)
@click.argument("data", type=EXISTING)
@click.argument("out", type=NEW_FOLDER)
@nj_option("Threads for a network, and processes for --speakers auto; by default, one for each core.")
@configured("adapting", "map", "fine_tuning", "listening", "voices", "text", "guessing", "audio", "device")
@tier_option
def adapt_system(system: Path, data: Path, out: Path, nj: int | None, config: Config) -> None:
    """Move a finished system towards a few minutes of transcribed speech.

    It learns a voice, an accent or a microphone. SYSTEM and DATA are as for align, and all of DATA is held in memory.
    Gaussians get MAP estimates, and a network is fine-tuned, which needs the extra 'neural'. Words that do not fit the
    audio are left out, and OUT/adapted_on.tsv counts them; if under a quarter fit, nothing is written. The exit status
    is 1 if any recording cannot be read.
    """
    from bayesctx.exchange.pretrained import system_folder
    from bayesctx.system import adapt_system

    if adapt_system.adapt_system(system_folder(system, recognises=True), data, out, config, nj or usable_cores()):
        sys.exit(1)


@command("update-system", example="--lexicon names.txt exp/custom/final with-names")
@click.argument("system", type=SYSTEM)
@click.argument("out", type=NEW_FOLDER)
@click.option("--lexicon", type=EXISTING_FILE, help="New words, or new variants of old ones, with their phones.")
@click.option("--words", type=EXISTING_FILE, help="New words, one a line; those that the lexicon lacks are guessed.")
@click.option("--lm", "--arpa", "lm", type=EXISTING, help="Another language model: an ARPA file, or from train-lm.")
@click.option("--text", "texts", type=EXISTING, multiple=True, help="Or estimate one from these sentences; repeatable.")
@grammar_options
@click.option("--probability", type=float, help="Of each new word. [default: that of the average word]")
@configured("lexicon", "lm", "guessing")
def update_system(
    system: Path,
    out: Path,
    lexicon: Path | None,
    words: Path | None,
    lm: Path | None,
    texts: tuple[Path, ...],
    grammar: Path | None,
    rules: tuple[str, ...],
    probability: float | None,
    config: Config,
) -> None:
    """Give a finished system new words, another language model or a grammar, with no retraining.

    A new language model or grammar also replaces any n-gram model that rescores the system's lattices. A neural
    language model is dropped only for a grammar.
    """
    if not (lexicon or words or lm or texts or grammar) or sum(map(bool, (lm, texts, grammar))) > 1:
        raise click.UsageError("Give --lexicon, --words, or one of --lm, --text and --grammar.")
    if rules and not grammar:
        raise click.UsageError("--rule needs --grammar.")
    from bayesctx.exchange.pretrained import system_folder
    from bayesctx.lm.grammar.sources import GrammarSource
    from bayesctx.system import update

    system = system_folder(system, recognises=not (lm or texts or grammar))
    source = GrammarSource(grammar, rules) if grammar else None
    update.update_system(system, out, update.Changes(lexicon, words, lm, texts, probability, source), config)


@command("make-system", example="exp/librispeech exp/librispeech/final")
@click.argument("work", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
@click.option("--system", "name", metavar="NAME", default="best", show_default=True, help="A row of WORK/results.tsv.")
@click.option("--offline", is_flag=True, help="Copy in any pretrained models, so that no download is needed.")
@configured()
def make_system(work: Path, out: Path, name: str, offline: bool, config: Config) -> None:
    """Copy one of a work folder's systems into a whole folder that can be moved."""
    from bayesctx.system import build

    build.make_system(work, name, out, config, offline=offline)


@command("common-rate", example="data/train data/dev data/test")
@click.argument("data", type=EXISTING_FOLDER, nargs=-1, required=True)
@configured("extract", "audio")
def common_rate(data: tuple[Path, ...], config: Config) -> None:
    """Print the highest sample rate that suits several data directories, for 'mfcc --rate'."""
    from bayesctx.features import rates

    click.echo(rates.common_rate(data, config))


@command("list-words", example="exp/lm")
@click.argument("lm", type=EXISTING)
def list_words(lm: Path) -> None:
    """Print a language model's words, one a line."""
    from bayesctx.lm.ngram import NgramModel

    click.echo("\n".join(NgramModel.read(lm).words))
