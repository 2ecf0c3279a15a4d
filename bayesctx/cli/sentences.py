"""Scores of whole sentences: from a neural language model, or from the user's own program."""

from pathlib import Path

import click

from bayesctx.cli.common import EXISTING, EXISTING_FOLDER, NEW_FOLDER, command, configured
from bayesctx.cli.jobs import sharded
from bayesctx.config import Config
from bayesctx.jobs.options import JobOptions


@command("list-sentences", example="mmi/scores/lattices_dev systems/mmi+C1L3R3.loglinear mmi/sentences_dev")
@click.argument("scores", type=EXISTING_FOLDER)
@click.argument("system", metavar="TUNED", type=EXISTING)
@click.argument("out", type=NEW_FOLDER)
@sharded
@configured("sentences")
def list_sentences(scores: Path, system: Path, out: Path, config: Config, jobs: JobOptions) -> None:
    """Write the sentences that compete under a tuned system, for another model to score.

    SCORES is what 'bayesctx rescore' takes for TUNED. OUT/sentences.txt has lines 'id words'. An id is the
    utterance's, a hyphen and a checksum of the words, so scores of other sentences are refused.
    """
    from bayesctx.rescore import tune_sentences
    from bayesctx.rescore.sentences import SentenceOptions

    tune_sentences.list_sentences(scores, system, out, config.build("sentences", SentenceOptions), jobs)


@command("score-sentences", example="--model openai-community/gpt2 mmi/sentences_dev mmi/gpt2_dev")
@click.argument("sentences", type=EXISTING)
@click.argument("out", type=NEW_FOLDER)
@sharded
@configured("neural_lm", "device")
def score_sentences(sentences: Path, out: Path, config: Config, jobs: JobOptions) -> None:
    """Score sentences with a causal neural language model. It needs the extra 'neural'.

    SENTENCES is the output of list-sentences. OUT/scores.txt has lines 'id score', in natural logs.
    """
    from bayesctx.neural import language_model
    from bayesctx.neural.options import DeviceOptions

    lm, device = config.build("neural_lm", language_model.NeuralLm), config.build("device", DeviceOptions)
    language_model.score_sentences(sentences, out, lm, device, jobs)


@command("tune-sentences", example="data/dev mmi/lattices_dev systems/mmi mmi/gpt2_dev systems/mmi-lm")
@click.argument("data", type=EXISTING_FOLDER)
@click.argument("scores", type=EXISTING_FOLDER)
@click.argument("system", metavar="TUNED", type=EXISTING)
@click.argument("table", type=EXISTING)
@click.argument("out", type=NEW_FOLDER)
@configured("sentences")
def tune_sentences(data: Path, scores: Path, system: Path, table: Path, out: Path, config: Config) -> None:
    """Choose the weight of the sentences' scores on dev, beside lambda and the other weights.

    SCORES and TUNED are those given to list-sentences. TABLE is the output of score-sentences, or a file of lines
    'id score' in which higher is better. OUT gets settings.json, for 'bayesctx rescore --sentence-scores'.
    """
    from bayesctx.rescore import tune_sentences
    from bayesctx.rescore.sentences import SentenceOptions
    from bayesctx.rescore.tune import TuningOptions

    options = config.build("sentences", SentenceOptions), config.build("tuning", TuningOptions)
    tune_sentences.tune_sentences(data, scores, system, table, out, *options)
