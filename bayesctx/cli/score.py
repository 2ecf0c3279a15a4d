"""Error-rate subcommands."""

import logging
from pathlib import Path
from typing import Any

import click

from bayesctx.cli.common import EXISTING, EXISTING_FILE, Handler, command, configured
from bayesctx.config import Config
lazy from bayesctx.evaluate.scoring import ErrorReport, compare_scores, find_speakers, score_files, scoring_advice

log = logging.getLogger(__name__)


def _scoring_options(handler: Handler) -> Handler:
    mapping = "Lines of 'old new', or 'old' alone to delete a token; applied to both sides."
    speakers = "Lines of 'id speaker'. [default: REF's own, or else each id up to its first - or _]"
    click.option("--utt2spk", type=EXISTING_FILE, help=speakers)(handler)
    click.option("--case-sensitive", is_flag=True, help="Count a difference of case as an error.")(handler)
    lexicon = "Normalise with this lexicon or language folder, which cuts clitics and text without spaces into words."
    click.option("--lexicon", type=EXISTING, help=lexicon)(handler)
    click.option("--normalise", is_flag=True, help="Take punctuation out of both sides, as prepare-corpus does.")(
        handler
    )
    unit = "Count words, or characters other than white space."
    click.option("--unit", type=click.Choice(["word", "char"]), default="word", show_default=True, help=unit)(handler)
    return click.option("--map", "token_map", type=EXISTING_FILE, help=mapping)(handler)


def _scored(
    ref: Path,
    hyps: list[Path],
    config: Config,
    *,
    token_map: Path | None,
    unit: str,
    normalise: bool,
    lexicon: Path | None,
    case_sensitive: bool,
    present_only: bool = False,
) -> list[ErrorReport]:
    from bayesctx.corpus.prepare_lang import read_lang
    from bayesctx.evaluate.rule import ScoringRule, read_token_map
    from bayesctx.lang.spelling import TextOptions
    from bayesctx.lang.tokeniser import Tokeniser

    lang = read_lang(lexicon, config) if lexicon else None
    tokeniser = Tokeniser(lang, language=config.build("text", TextOptions).language, keep_case=case_sensitive)
    changes = read_token_map(token_map, case_sensitive, tokeniser.language) if token_map else {}
    rule = ScoringRule(changes, unit, tokeniser.language, case_sensitive)
    reader = tokeniser if normalise or lexicon else None
    reports = [score_files(ref, hyp, present_only=present_only, rule=rule, tokeniser=reader) for hyp in hyps]
    for advice in scoring_advice(reports[0]):
        log.warning(advice)
    return reports


@command("score", example="data/test systems/tri/test/hyp.txt")
@click.argument("ref", type=EXISTING)
@click.argument("hyp", type=EXISTING)
@_scoring_options
@click.option("--present-only", is_flag=True, help="Leave out utterances that HYP lacks.")
@click.option("--per-speaker", is_flag=True, help="Also print each speaker's errors.")
@click.option("--alignments", is_flag=True, help="Also print each utterance, word against word.")
@configured("text")
def score(
    ref: Path, hyp: Path, utt2spk: Path | None, per_speaker: bool, alignments: bool, config: Config, **how: Any
) -> None:
    """Print word (or character) and sentence error rates, counted as sclite counts them.

    REF and HYP are files of lines 'id words', or data directories. The words of an utterance that HYP lacks count as
    deleted; an utterance that REF lacks is left out. Both bring a warning.

    Words are compared as written, apart from case, width and the form of apostrophes. --unit char counts Unicode code
    points, and a tag such as <unk> as one.
    """
    (scores,) = _scored(ref, [hyp], config, **how)
    lines = list(scores.summary())
    if per_speaker:
        totals = scores.by_speaker(find_speakers(ref, list(scores.references), utt2spk))
        lines += ["", *(f"{speaker} {counts}" for speaker, counts in totals.items())]
    if alignments:
        lines += scores.alignments()
    click.echo("\n".join(lines))


@command("compare", example="data/test systems/tri/test/hyp.txt systems/tri+C1L3R3.soft/test/hyp.txt")
@click.argument("ref", type=EXISTING)
@click.argument("hyp_a", type=EXISTING)
@click.argument("hyp_b", type=EXISTING)
@_scoring_options
@configured("bootstrap", "text")
def compare(ref: Path, hyp_a: Path, hyp_b: Path, utt2spk: Path | None, config: Config, **how: Any) -> None:
    """Compare two systems' error rates, with confidence intervals.

    The intervals come from a paired bootstrap over speakers, then utterances. A positive reduction means that HYP_B
    has fewer errors than HYP_A.
    """
    from bayesctx.evaluate.bootstrap import BootstrapOptions

    options = config.build("bootstrap", BootstrapOptions)
    a, b = _scored(ref, [hyp_a, hyp_b], config, **how)
    speakers = find_speakers(ref, list(a.references), utt2spk)
    result = compare_scores(a, b, speakers, options)
    verdict = f"{'B' if result.reduction.low > 0 else 'A'} is better" if result.is_significant else "A and B tie"
    click.echo(f"A %WER {result.wer_a} {hyp_a}\nB %WER {result.wer_b} {hyp_b}")
    click.echo(f"Relative error reduction, %: {result.reduction}")
    click.echo(
        f"{verdict} at the {100 * options.level:g}% level. B has fewer errors in {result.b_wins:.1%} of "
        f"{options.samples} draws from {len(set(speakers.values()))} speaker(s) and {len(speakers)} utterances."
    )
