"""The ``bayesctx`` program."""

import atexit
import gc
import importlib
import logging
import os
import pkgutil
import sys

import click

import bayesctx.cli
from bayesctx.cli.common import COMMANDS
from bayesctx.errors import BayesctxError

# Every subcommand, in the order of the help and docs/commands.md: what most people need, the stages, the side methods.
SECTIONS = {
    "Start here": "recipe transcribe align info",
    "Prepare data": """
        prepare-corpus prepare-lang prepare-lm train-lm list-words validate subset-data combine-data perturb-speed
        cut-recordings describe-data unseen-sentences train-g2p g2p""",
    "Extract features": "common-rate mfcc",
    "Train": "train-mono train-tri force-align list-components train-component train-mixtures",
    "Decode": """
        make-graph search-settings decode make-nbest show-nbest rescore-acoustics choose-lattices compile-search""",
    "Rescore": "tune-first-pass score-segments estimate-lambda cross-validate-lambda estimate-weights rescore explain",
    "Rescore with other language models": "rescore-lm list-sentences score-sentences tune-sentences",
    "Evaluate": "score score-alignment compare score-confidence perplexity results report",
    "Look inside a model": "show-tree show-alignments",
    "Make and change a finished system": """
        make-system make-aligner import-system find-system update-system adapt-system system-features""",
    "Adapt to speakers, and train further": """
        train-lda project-features train-sat train-pronunciations adapt-features train-mmi""",
    "Neural networks": "check-neural encode-audio train-network train-heads network-features",
    "Hybrid HMM/BN models": "train-bn cluster-bn condition-bn",
    "Polyphones": "train-polyphones realign-lattices",
    "Longest-match units": "choose-vocabulary cut-words accumulate-words build-units compare-units",
    "Exchange files with other tools": """
        import-features import-alignments import-nbest export-features export-model export-lattices export-trn""",
}


class _Program(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [name for names in SECTIONS.values() for name in names.split()]

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, names in SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl([(name, self.commands[name].get_short_help_str(100)) for name in names.split()])


class _Messages(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno == logging.WARNING else "") + record.getMessage()


def _set_encoding(_context: click.Context, _parameter: click.Parameter, name: str | None) -> None:
    if name:
        os.environ["BAYESCTX_ENCODING"] = name  # where the text reader looks, in workers too


def program() -> click.Group:
    """The parser, with every subcommand."""
    for module in pkgutil.iter_modules(bayesctx.cli.__path__):
        importlib.import_module(f"bayesctx.cli.{module.name}")
    group = _Program(
        "bayesctx",
        commands=COMMANDS,
        help="Speech recognition with Bayesian wide phonetic context. Each subcommand's --help has an example.",
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
    )
    text = "The code page of text files that are not UTF-8, such as latin-1. [env var: BAYESCTX_ENCODING]"
    click.option("--encoding", metavar="NAME", expose_value=False, callback=_set_encoding, help=text)(group)
    return click.version_option(bayesctx.__version__, prog_name="bayesctx", help="Show the version and exit.")(group)


def main() -> None:
    """Run a subcommand; what a user can mend ends as one message and a non-zero exit."""
    gc.set_threshold(100_000)  # Imports make many objects and no garbage.
    atexit.register(gc.freeze)  # Or Python would look through them all again as it exits.
    # Work is spread over processes, and a sum's rounding must not depend on the number of cores.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    handler = logging.StreamHandler()
    handler.setFormatter(_Messages())
    logger = logging.getLogger("bayesctx")
    logger.handlers = [handler]
    logger.setLevel(logging.INFO)
    try:
        program()(prog_name="bayesctx")
    except BayesctxError as error:
        sys.exit(f"error: {error}")
    except OSError as error:
        sys.exit(f"error: {error.filename}: {error.strerror}." if error.filename else f"error: {error}")
    except MemoryError:
        sys.exit("error: out of memory. Use fewer jobs (--nj), or a machine with more memory.")
