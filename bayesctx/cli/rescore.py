"""Rescoring with wide-context compositions."""

from pathlib import Path

import click

from bayesctx.cli.common import (
    EXISTING,
    EXISTING_FILE,
    EXISTING_FOLDER,
    NEW_FOLDER,
    command,
    configured,
    entry_argument,
)
from bayesctx.cli.jobs import sharded
from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.jobs.options import JobOptions

_composition_argument = entry_argument("composition", "compositions")
_components_option = click.option(
    "--components", type=EXISTING_FOLDER, help="The folder of the components' folders. [default: MODEL/components]"
)


def _components_of(model: Path) -> Path:
    return (model if model.is_dir() else model.parent) / "components"


@command("list-components", example="C1L3R3")
@_composition_argument
@configured()
def list_components(composition: str, config: Config) -> None:
    """Print the components of a COMPOSITION, and how to train each.

    A line has the component's name, then the context and the options for train-component. The compositions are listed
    in conf/compositions.toml; a --config file can add more.
    """
    from bayesctx.rescore.composition import Composition

    for component in Composition.named(composition, config).components:
        click.echo(" ".join([component.name, *component.arguments]))


@command("score-segments", example="C1L3R3 data/dev tri/nbest_dev tri tri/scores/nbest_dev")
@_composition_argument
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("lists", type=EXISTING_FOLDER)
@click.argument("model", type=EXISTING)
@click.argument("scores", type=NEW_FOLDER)
@_components_option
@sharded
@configured("segments")
def score_segments(
    composition: str,
    data: Path,
    lists: Path,
    model: Path,
    scores: Path,
    components: Path | None,
    config: Config,
    jobs: JobOptions,
) -> None:
    """Score every phone of N-best lists or lattices with a composition's components.

    MODEL is the baseline that made LISTS. Give every composition the same SCORES: a component scores the lists once.
    """
    from bayesctx.rescore.composition import Composition
    from bayesctx.rescore.expand import SegmentOptions
    from bayesctx.rescore.store import score_lists

    folders = data, lists, model, components or _components_of(model), scores
    score_lists(Composition.named(composition, config), *folders, config.build("segments", SegmentOptions), jobs)


@command("tune-first-pass", example="data/dev tri/nbest_dev systems/tri")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("lists", type=EXISTING_FOLDER)
@click.argument("system", metavar="TUNED", type=NEW_FOLDER)
@click.option("--model", type=EXISTING, help="The model that made LISTS. [default: the folder above LISTS]")
@sharded
@configured("tuning")
def tune_first_pass(
    data: Path, lists: Path, system: Path, model: Path | None, config: Config, jobs: JobOptions
) -> None:
    """Tune the language model's weight and the word penalty on dev lists or lattices.

    TUNED gets settings.json, for 'bayesctx rescore': the baseline that a rescored system is fairly compared with.
    """
    from bayesctx.rescore import estimate
    from bayesctx.rescore.tune import TuningOptions

    estimate.tune_first_pass(data, lists, model, system, config.build("tuning", TuningOptions), jobs)


@command("estimate-weights", example="C1L3R3 data/dev tri/scores/nbest_dev systems/tri+C1L3R3")
@_composition_argument
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("scores", type=EXISTING_FOLDER)
@click.argument("prefix", type=click.Path(path_type=Path))
@click.option(
    "--decisions",
    metavar="LIST",
    default="none,hard,soft",
    show_default=True,
    help="With commas: none, hard, soft, loglinear; soft-count, whose lambda grows with the context's count; soft-em "
    "and soft-cv, which take lambda from --em and --cv.",
)
@click.option(
    "--baseline",
    metavar="NAME",
    help="The name of the system that is rescored. [default: PREFIX's name up to its last +]",
)
@click.option("--em", type=EXISTING_FOLDER, help="The output of estimate-lambda.")
@click.option("--cv", type=EXISTING_FOLDER, help="The output of cross-validate-lambda.")
@sharded
@configured("tuning")
def estimate_weights(
    composition: str,
    data: Path,
    scores: Path,
    prefix: Path,
    decisions: str,
    baseline: str | None,
    em: Path | None,
    cv: Path | None,
    config: Config,
    jobs: JobOptions,
) -> None:
    """Choose lambda and all other rescoring settings by their errors on dev.

    SCORES is the output of score-segments. Each decision's settings go to PREFIX.DECISION/settings.json.
    """
    from bayesctx.rescore import estimate
    from bayesctx.rescore.composition import Composition
    from bayesctx.rescore.tune import TuningOptions

    estimate.estimate_weights(
        Composition.named(composition, config),
        decisions.split(","),
        data,
        scores,
        prefix,
        baseline or prefix.name.rsplit("+", 1)[0],
        {method: folder for method, folder in (("em", em), ("cv", cv)) if folder},
        config.build("tuning", TuningOptions),
        jobs,
    )


@command("estimate-lambda", example="C1L3R3 data/dev tri/alignments_dev tri tri/lambda/C1L3R3/em")
@_composition_argument
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("alignments", type=EXISTING_FOLDER)
@click.argument("model", type=EXISTING)
@click.argument("out", type=NEW_FOLDER)
@_components_option
@sharded
@configured()
def estimate_lambda(
    composition: str,
    data: Path,
    alignments: Path,
    model: Path,
    out: Path,
    components: Path | None,
    config: Config,
    jobs: JobOptions,
) -> None:
    """Estimate the soft decision's lambda by EM on force-aligned dev speech."""
    from bayesctx.rescore import interpolation
    from bayesctx.rescore.composition import Composition
    from bayesctx.rescore.tune import TuningOptions

    named = Composition.named(composition, config)
    choices = config.build("tuning", TuningOptions).choices(named, "soft")
    interpolation.estimate_lambda(
        named, choices, data, alignments, model, components or _components_of(model), out, jobs
    )


@command("cross-validate-lambda", example="C1L3R3 data/train tri tri/lambda/C1L3R3/cv")
@_composition_argument
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("model", type=EXISTING_FOLDER)
@click.argument("out", type=NEW_FOLDER)
@sharded
@configured("cross_validation", "tying", "tree", "mixtures")
def cross_validate_lambda(
    composition: str, data: Path, model: Path, out: Path, config: Config, jobs: JobOptions
) -> None:
    """Estimate the soft decision's lambda by cross-validation on the training data.

    MODEL holds the baseline and its alignments of DATA. The baseline and every component are trained again without
    each part of the speakers, which then estimates lambda; the estimates are averaged.
    """
    from bayesctx.rescore import interpolation
    from bayesctx.rescore.composition import Composition
    from bayesctx.rescore.tune import TuningOptions
    from bayesctx.train.component import trainer_from

    named = Composition.named(composition, config)
    choices = config.build("tuning", TuningOptions).choices(named, "soft")
    trainers = {each.name: trainer_from(config.override(each.changes)) for each in named.components}
    options = config.build("cross_validation", interpolation.CrossValidationOptions)
    interpolation.cross_validate_lambda(named, choices, data, model, out, trainer_from(config), trainers, options, jobs)


@command("rescore", example="data/test tri/scores/nbest_test systems/tri+C1L3R3.soft")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("scores", type=EXISTING_FOLDER)
@click.argument("systems", metavar="TUNED...", type=EXISTING_FOLDER, nargs=-1, required=True)
@click.option("--set", "set_name", metavar="NAME", help="The folder to write in each TUNED. [default: DATA's name]")
@click.option(
    "--sentence-scores",
    "table",
    type=EXISTING,
    metavar="TABLE",
    help="This set's scores, for a TUNED from tune-sentences.",
)
@sharded
def rescore(
    data: Path, scores: Path, systems: tuple[Path, ...], set_name: str | None, table: Path | None, jobs: JobOptions
) -> None:
    """Choose each utterance's words with tuned systems.

    SCORES is the output of score-segments; for a TUNED from tune-first-pass, it is the lists or lattices themselves.
    TUNED/SET gets hyp.txt, and words.ctm with times and confidences.
    """
    from bayesctx.rescore import apply

    for system in systems:
        apply.rescore(data, scores, system, system / (set_name or data.name or data.resolve().name), jobs, table)


@command("show-nbest", example="--count 5 tri/nbest_dev")
@click.argument("lists", type=EXISTING_FOLDER)
@click.argument("utterances", metavar="[ID]...", nargs=-1)
@click.option("--kaldi", type=NEW_FOLDER, help="Write this folder in the text form of Kaldi's nbest-to-linear instead.")
@configured("nbest")
def show_nbest(lists: Path, utterances: tuple[str, ...], kaldi: Path | None, config: Config) -> None:
    """Print the hypotheses of N-best lists or lattices.

    The columns, between tabs, are the id, the rank, the acoustic and language-model scores (natural logs), the words,
    and the phones with their frames.
    """
    from bayesctx.config import require
    from bayesctx.formats.nbest_text import ScoredWords, write_kaldi_nbest
    from bayesctx.rescore.explain import nbest_lines, ranked_paths, scored_words
    from bayesctx.rescore.store import ScoredLists

    scored, count, kept = ScoredLists.open(lists), config["nbest"]["count"], {}
    require(0 < count <= 100_000, "count", "from 1 to 100,000")
    for each in map(scored.find, utterances) if utterances else scored:
        if kaldi:
            paths = ranked_paths(each.lattice, scored.archive, count)
            kept[each.key] = [ScoredWords(*scored_words(each.lattice, path, scored.archive.words)) for path in paths]
        else:
            click.echo("\n".join(nbest_lines(each.key, each.lattice, scored.archive, count)))
    if kaldi:
        write_kaldi_nbest(kaldi, kept)


@command("explain", example="data/dev tri/scores/nbest_dev systems/tri+C1L3R3.soft 2035-147961-0022")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("scores", type=EXISTING_FOLDER)
@click.argument("system", metavar="TUNED", type=EXISTING)
@click.argument("utterance", metavar="ID")
@click.option("--count", type=click.IntRange(1, 1000), default=2, show_default=True, help="Best hypotheses to show.")
@click.option("--every-phone", is_flag=True, help="Also show the phones that all the hypotheses share.")
def explain(data: Path, scores: Path, system: Path, utterance: str, count: int, every_phone: bool) -> None:
    """Show one utterance's competing hypotheses, phone by phone.

    Each row has the baseline's log-likelihood; then, as differences from it, each component's, the composition's and
    the decided one (the gain); then how much of the segment the decision gave to the composition.
    """
    from bayesctx.corpus.datadir import read_transcripts
    from bayesctx.rescore import explain as text
    from bayesctx.rescore.apply import open_system

    settings, scored = open_system(system, scores)
    reference = read_transcripts(data).get(utterance) if (data / "text").exists() else None
    click.echo("\n".join(text.explain(scored.find(utterance), scored.archive, settings, reference, count, every_phone)))


@command("score-confidence", example="data/test systems/tri/test/words.ctm")
@click.argument("ref", type=EXISTING)
@click.argument("ctm", type=EXISTING_FILE)
def score_confidence(ref: Path, ctm: Path) -> None:
    """Print the normalised cross-entropy (NCE) of word confidences.

    REF is a file of lines 'id words', or a data directory. An NCE of 1 is perfect; 0 is no better than giving every
    word the same confidence.
    """
    from bayesctx.corpus.datadir import read_transcripts
    from bayesctx.evaluate.confidence import correct_words, normalised_cross_entropy
    from bayesctx.formats.spans import read_ctm

    references, confidences, correct = read_transcripts(ref), [], []
    for key, spans in read_ctm(ctm).items():
        if key in references:
            confidences += [-1.0 if span.confidence is None else span.confidence for span in spans]
            correct += correct_words(references[key], [span.text for span in spans]).tolist()
    if not correct:
        raise InputError(f"no word has the id of a reference in {ref}", ctm, remedy="Give files of the same set.")
    if not 0 <= min(confidences) <= max(confidences) <= 1:
        raise InputError(
            "a word has no confidence from 0 to 1", ctm, remedy="Give the words.ctm of 'bayesctx rescore'."
        )
    click.echo(
        f"NCE {normalised_cross_entropy(confidences, correct):.3f} [ {sum(correct)} / {len(correct)} words right ]"
    )
