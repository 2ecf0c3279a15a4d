"""The stages that tune systems on dev."""

import functools
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bayesctx.errors import InputError
from bayesctx.evaluate.rule import scoring_files
from bayesctx.formats.text import write_lines
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.model.acoustic_model import model_file
from bayesctx.rescore.composition import Composition
from bayesctx.rescore.decisions import DECISIONS, Combination
from bayesctx.rescore.interpolation import read_lambdas
from bayesctx.rescore.pool import References
from bayesctx.rescore.settings import SETTINGS_FILE, Settings, relative
from bayesctx.rescore.store import ScoredLists
from bayesctx.rescore.tune import Tuner, TuningOptions

log = logging.getLogger(__name__)
ESTIMATES = ("em", "cv")
_PROJECTED_WEIGHT = 2  # projected features want about twice the language-model weight of the paper's


def tune_first_pass(
    data: Path, lists: Path, model: Path | None, out: Path, options: TuningOptions, jobs: JobOptions
) -> None:
    """The ``tune-first-pass`` stage. Without `model`, the record names the one in the folder above `lists`, if any."""
    scored, model = ScoredLists.open(lists), model or lists.resolve().parent
    paths = scored.paths(out) | {"model": relative(model, out) if model_file(model).is_file() else None}
    _Tuning(data, scored, options, jobs).run(out, [], {"paths": paths})


def write_search_settings(tuned: Path) -> None:
    """Write ``search.toml`` and ``adapted_search.toml`` beside a tuned first pass's settings.

    A search far below the best weight loses the right words for good, while one above it costs little. So the weight
    is never lower than the one that the tuned lattices were searched with.
    """
    settings = Settings.load(tuned)
    best = max(settings.candidates.first_pass.lm_weight, settings.weights.lm_weight)
    own, projected = (f"lm_weight = {max(int(weight + 0.5), 1)}" for weight in (best, _PROJECTED_WEIGHT * best))
    write_lines(tuned / "search.toml", ["[decode]", own, "[adapt]", projected])
    write_lines(tuned / "adapted_search.toml", ["[decode]", projected])


def estimate_weights(
    composition: Composition,
    decisions: Sequence[str],
    data: Path,
    scores: Path,
    prefix: Path,
    baseline: str,
    estimates: Mapping[str, Path],
    options: TuningOptions,
    jobs: JobOptions,
) -> None:
    """The ``estimate-weights`` stages, which write ``PREFIX.DECISION``; `estimates` are folders, by `ESTIMATES`."""
    known = [*DECISIONS, "soft-count", *(f"soft-{method}" for method in ESTIMATES)]
    for name in decisions:
        if name not in known:
            raise InputError(f"there is no decision named '{name}'", remedy=f"Choose from {', '.join(known)}.")
        if name != "loglinear" and any(each.is_joined for each in composition.components):
            cause = f"{composition.name} joins models whose scores differ in scale, so it needs the log-linear decision"
            raise InputError(cause, remedy="Give --decisions loglinear.")
        if (method := name.partition("-")[2]) in ESTIMATES and method not in estimates:
            raise InputError(f"the decision '{name}' needs an estimate of lambda", remedy=f"Give it with --{method}.")
    tuning = _Tuning(data, ScoredLists.open(scores, composition.names, composition.reach), options, jobs)
    soft = options.choices(composition, "soft")
    lambdas = {method: read_lambdas(folder, composition.name, method, soft) for method, folder in estimates.items()}
    for name in decisions:
        out, (decision, _, method) = Path(f"{prefix}.{name}"), name.partition("-")
        about = {"baseline": baseline, "composition": composition.name, "decision": name}
        about_files = about | {"paths": tuning.lists.paths(out)}
        tuning.run(out, options.choices(composition, name), about_files, lambdas if decision == "soft" else {}, method)


class _Tuning:
    """Stages that share one reading of the dev lists."""

    def __init__(self, data: Path, lists: ScoredLists, options: TuningOptions, jobs: JobOptions) -> None:
        self.data, self.lists, self.options, self.jobs = data, lists, options, jobs

    @functools.cached_property
    def tuner(self) -> Tuner:
        truth = References.read(self.data, self.lists)
        return Tuner(list(self.lists), truth, self.lists.candidates(), self.options)

    def run(
        self,
        out: Path,
        choices: Sequence[Combination],
        about: dict[str, Any],
        lambdas: Mapping[str, Mapping[str, float]] | None = None,
        method: str = "",
    ) -> None:
        estimates = lambdas or {}

        def tune(path: Path) -> None:
            settings = self.tuner.tune(choices, estimates.get(method))
            record, weights, how = about | settings.record, settings.weights, settings.combination
            if how:
                record["lambdas"] |= {name: values[how.choice_name] for name, values in estimates.items()}
            replace(settings, record=record).save(path)
            chosen = f"{how.choice_name} " if how else ""
            chosen += f"lambda={how.weight:g} " if how and record["lambdas"] else ""
            chosen += f"own_share={how.own_share:g} " if how and how.own_share is not None else ""
            chosen += f"lm_weight={weights.lm_weight:.3g} word_penalty={weights.word_penalty:g}"
            log.info("%s: %d errors in %d dev words, with %s.", out, record["dev_errors"], record["dev_words"], chosen)

        def build(stage: Stage) -> None:
            stage.keep(stage.once("tune", tune), SETTINGS_FILE)

        options = {"tuning": self.options, "choices": choices, "about": about, "lambdas": estimates}
        name = "estimate-weights" if choices else "tune-first-pass"
        inputs = [self.data / "text", *self.lists.files, *scoring_files(self.data)]
        run_stage(name, out, inputs=inputs, options=options, build=build, jobs=self.jobs, revision=2)
