"""Longest-match units, and isolated words to try them on."""

from pathlib import Path

import click

from bayesctx.cli.common import EXISTING, EXISTING_FILE, EXISTING_FOLDER, NEW_FILE, NEW_FOLDER, command, configured
from bayesctx.cli.jobs import sharded
from bayesctx.config import Config
from bayesctx.jobs.options import JobOptions


@command("choose-vocabulary", example="data/dev data/test lang lm isolated/vocabulary.txt")
@click.argument("data", type=EXISTING, nargs=-1, required=True)
@click.argument("lang", type=EXISTING_FOLDER)
@click.argument("lm", type=EXISTING)
@click.argument("out", type=NEW_FILE)
@configured("vocabulary")
def choose_vocabulary(data: tuple[Path, ...], lang: Path, lm: Path, out: Path, config: Config) -> None:
    """Choose words for isolated-word recognition, without homophones.

    They are words of DATA's transcripts, and then the language model's likeliest.
    """
    from bayesctx.methods.longest_match import cut_words as cutting

    cutting.choose_vocabulary(data, lang, lm, out, config.build("vocabulary", cutting.VocabularyOptions))


@command("cut-words", example="words.txt data/dev lang tri/alignments_dev isolated/data/dev")
@click.argument("vocabulary", type=EXISTING_FILE)
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("lang", type=EXISTING_FOLDER)
@click.argument("alignments", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
@configured("cut")
def cut_words(vocabulary: Path, data: Path, lang: Path, alignments: Path, out: Path, config: Config) -> None:
    """Cut a vocabulary's words out of aligned features, as a data directory of isolated words."""
    from bayesctx.methods.longest_match import cut_words as cutting

    cutting.cut_words(vocabulary, data, lang, alignments, out, config.build("cut", cutting.CutOptions))


@command("accumulate-words", example="data/train tri isolated/words")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("alignments", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
@sharded
@configured("codebooks")
def accumulate_words(data: Path, alignments: Path, out: Path, config: Config, jobs: JobOptions) -> None:
    """Train semi-continuous phones, and store accumulators for each training word and position.

    From OUT, build-units makes the models of any vocabulary with no audio.
    """
    from bayesctx.methods.longest_match import word_accumulators
    from bayesctx.train.gmm.fit_mixture import MixtureOptions

    options = config.build("codebooks", word_accumulators.CodebookOptions), config.build("mixtures", MixtureOptions)
    word_accumulators.accumulate_words(data, alignments, out, *options, jobs)


@command("build-units", example="words.txt lang isolated/words isolated/phone-word")
@click.argument("vocabulary", type=EXISTING_FILE)
@click.argument("lang", type=EXISTING_FOLDER)
@click.argument("accumulators", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
@configured("units")
def build_units(vocabulary: Path, lang: Path, accumulators: Path, out: Path, config: Config) -> None:
    """Select a vocabulary's longest-match units, and add up their models from accumulators.

    VOCABULARY has one word on each line. OUT serves as the LANG, the LM and the MODEL of make-graph and decode. Its
    lexicon.txt shows the units chosen: in '0412:#,K-AE+T', the unit AE follows the word's edge and K, and precedes T.
    """
    from bayesctx.methods.longest_match import unit_models

    unit_models.build_units(vocabulary, lang, accumulators, out, config.build("units", unit_models.UnitOptions))


@command("compare-units", example="isolated/data isolated/phone-* isolated/results.tsv")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("models", metavar="MODEL...", type=EXISTING_FOLDER, nargs=-1, required=True)
@click.argument("out", type=NEW_FILE)
@configured("bootstrap")
def compare_units(data: Path, models: tuple[Path, ...], out: Path, config: Config) -> None:
    """Tabulate isolated-word errors, and each model's gain over its units without context.

    DATA holds dev and test, and each MODEL its lattices_dev and lattices_test. The table is also printed.

    A row has the number of units, their mean training tokens (samples) and the model's parameters; then the errors
    (wer) and their relative fall (gain), in per cent with bootstrap intervals. The sets dev-unseen and test-unseen
    keep only the words whose pronunciations training never heard.
    """
    from bayesctx.corpus.datadir import update_file
    from bayesctx.evaluate.bootstrap import BootstrapOptions
    from bayesctx.formats.text import tsv_line
    from bayesctx.report.isolated import HEADER, isolated_rows

    rows = [HEADER, *isolated_rows(data, models, config.build("bootstrap", BootstrapOptions))]
    lines = [tsv_line(row) for row in rows]
    update_file(out, lines)
    click.echo("\n".join(lines))
