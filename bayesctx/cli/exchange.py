"""Other tools' hypotheses and alignments in; our lattices, transcripts and models out."""

from pathlib import Path

import click

from bayesctx.cli.common import EXISTING, EXISTING_FILE, EXISTING_FOLDER, NEW_FILE, NEW_FOLDER, command, configured
from bayesctx.cli.jobs import sharded
from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.jobs.options import JobOptions


@command("import-nbest", example="data/dev lang kaldi/nbest/dev tri tri/kaldi_dev")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("lang", type=EXISTING_FOLDER)
@click.argument("source", type=EXISTING)
@click.argument("model", type=EXISTING)
@click.argument("out", type=NEW_FOLDER)
@click.option("--lm", type=EXISTING, help="A language model, for hypotheses that come without its scores.")
@click.option("--symbols", type=EXISTING_FILE, help="Kaldi's words.txt. [default: in SOURCE or the folder above]")
@sharded
@configured("import_nbest", "align")
def import_nbest(
    data: Path,
    lang: Path,
    source: Path,
    model: Path,
    out: Path,
    lm: Path | None,
    symbols: Path | None,
    config: Config,
    jobs: JobOptions,
) -> None:
    """Align another decoder's hypotheses, so that they can be rescored.

    SOURCE is a folder with Kaldi's words, ac_cost and lm_cost; a folder of SLF lattices (.lat or .slf); an HTK N-best
    MLF; or a text file with a line 'id words' or 'id-rank words' for each hypothesis.
    """
    from bayesctx.exchange import import_nbest as stage
    from bayesctx.search.forced import AlignOptions

    aligning = stage.Aligning(lang, model, lm, config.build("align", AlignOptions))
    stage.import_nbest(data, aligning, source, symbols, out, config.build("import_nbest", stage.ImportOptions), jobs)


@command("import-alignments", example="data/train lang mfa/textgrids imported")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("lang", type=EXISTING_FOLDER)
@click.argument("source", type=EXISTING)
@click.argument("out", type=NEW_FOLDER)
@click.option("--model", type=EXISTING, help="A model to find the states inside each phone. [default: equal parts]")
@click.option("--words", type=EXISTING_FILE, help="A CTM file of the words, if SOURCE does not mark them.")
@click.option("--symbols", type=EXISTING_FILE, help="Kaldi's phones.txt, if the phones are numbers.")
@sharded
@configured("import_alignments")
def import_alignments(
    data: Path,
    lang: Path,
    source: Path,
    out: Path,
    model: Path | None,
    words: Path | None,
    symbols: Path | None,
    config: Config,
    jobs: JobOptions,
) -> None:
    """Take another tool's phone alignments, for train-component or train-tri.

    SOURCE is a CTM file of phones, an HTK MLF, or a folder of TextGrids named after the utterances or recordings.
    """
    from bayesctx.exchange import import_alignments as stage

    stage.import_alignments(
        data,
        lang,
        source,
        out,
        model_dir=model,
        words=words,
        symbols=symbols,
        positions=config["tree"]["positions"],
        options=config.build("import_alignments", stage.LabelOptions),
        jobs=jobs,
    )


@command("export-lattices", example="data/test tri/lattices_test exp/htk/lattices")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("lists", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
def export_lattices(data: Path, lists: Path, out: Path) -> None:
    """Write lattices or N-best lists as HTK's SLF, in OUT/ID.lat."""
    from bayesctx.exchange import export_lattices as stage

    stage.export_lattices(data, lists, out)


@command("export-trn", example="systems/tri/test/hyp.txt hyp.trn")
@click.argument("text", type=EXISTING)
@click.argument("out", type=NEW_FILE)
def export_trn(text: Path, out: Path) -> None:
    """Write hypotheses or references as sclite's trn.

    TEXT is a file of 'id words' lines, or a data directory.
    """
    from bayesctx.corpus.datadir import read_transcripts
    from bayesctx.formats.trn import write_trn

    if out.resolve() in (text.resolve(), text.resolve() / "text"):
        raise InputError("this is the input itself", out, remedy="Name another file for the copy.")
    write_trn(out, read_transcripts(text))


@command("export-model", example="lang tri exp/htk/tri")
@click.argument("lang", type=EXISTING_FOLDER)
@click.argument("model", type=EXISTING)
@click.argument("out", type=NEW_FOLDER)
def export_model(lang: Path, model: Path, out: Path) -> None:
    """Write a monophone or triphone model for HTK: hmmdefs, tiedlist and dict.

    It suits the features that export-features writes, not HCopy's.
    """
    from bayesctx.exchange import export_htk

    export_htk.export_model(lang, model, out)
