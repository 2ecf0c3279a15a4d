"""The table of the isolated-word experiment: each set of longest-match units against the same units without context."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from bayesctx.errors import InputError, NewerFileError
from bayesctx.evaluate.bootstrap import BootstrapOptions, compare_systems
from bayesctx.evaluate.scoring import find_speakers, score_files
from bayesctx.formats.text import read_text
from bayesctx.methods.longest_match import unit_models

HEADER = "unit limit units samples parameters set tokens errors wer wer_low wer_high gain gain_low gain_high".split()


def read_summary(path: Path, version: int, keys: Sequence[str], maker: str) -> dict[str, Any]:
    """The JSON file that the subcommand `maker` wrote beside a model."""
    try:
        summary = json.loads(read_text(path))
        if summary["version"] > version:
            cause = f"this file has version {summary['version']}; this release reads up to {version}"
            raise NewerFileError(cause, path, remedy="Upgrade bayesctx.")
        return {key: summary[key] for key in keys}
    except ValueError, KeyError, TypeError, RecursionError:
        raise InputError("this summary is damaged", path, remedy=f"Run 'bayesctx {maker}' again.") from None


def isolated_rows(data: Path, models: Sequence[Path], options: BootstrapOptions) -> Iterator[list[str]]:
    """Rows under `HEADER`, from data/SET and each model's lattices_SET/hyp.txt. Rates and gains are in per cent.

    The set SET-unseen holds the tokens of the words that training never heard, as all the paper's 5,000 words were.
    """
    keys = [*HEADER[:5], "unseen"]
    summaries = {
        model: read_summary(model / unit_models.SUMMARY_FILE, unit_models.SUMMARY_VERSION, keys, "build-units")
        for model in models
    }
    baselines = {summary["unit"]: model for model, summary in summaries.items() if summary["limit"] == "none"}
    for model, summary in summaries.items():
        if summary["unit"] not in baselines:
            remedy = f"Also give a model built with --unit {summary['unit']} --limit none."
            raise InputError("there is nothing to compare these units with", model, remedy=remedy)
        unseen = set(summary["unseen"])
        for name in ("dev", "test"):
            pair = (each / f"lattices_{name}" / "hyp.txt" for each in (baselines[summary["unit"]], model))
            before, after = (score_files(data / name, hypotheses) for hypotheses in pair)
            speakers = find_speakers(data / name, list(after.references))
            novel = [key for key, words in after.references.items() if unseen.issuperset(words)]
            for label, ids in ((name, list(after.references)), (f"{name}-unseen", novel)):
                if not ids:
                    continue
                old, new = ([scores.by_utterance[key].errors for key in ids] for scores in (before, after))
                result = compare_systems(old, new, [1] * len(ids), [speakers[key] for key in ids], options)
                figures = (f"{value:.2f}" for each in (result.wer_b, result.reduction) for value in vars(each).values())
                yield [*(str(summary[key]) for key in HEADER[:5]), label, str(len(ids)), str(sum(new)), *figures]
