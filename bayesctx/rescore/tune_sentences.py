"""The stages that list a tuned system's sentences, and that tune the weight of their scores on dev.

The scores may be on any scale. They are first scaled to vary among an utterance's sentences as much as the n-gram's
costs do, and then take a *share* of the language model's weight. Each share is tried with each lambda, on a pool as in
`tune.py`. The lattices get the best share, and are then tuned like any others.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.errors import InputError
from bayesctx.evaluate.rule import scoring_files
from bayesctx.formats.schema import HUGE
from bayesctx.formats.sentence_tables import SENTENCES_FILE, scores_file, sentence_id
from bayesctx.formats.text import write_lines
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.lattice.nbest import best_paths
from bayesctx.lattice.shortlist import Shortlist
from bayesctx.neural.language_model import NeuralLm
from bayesctx.rescore.apply import open_system
from bayesctx.rescore.pool import HypothesisPool, References
from bayesctx.rescore.sentences import ScoreTable, SentenceOptions, SentencePass, spelt
from bayesctx.rescore.settings import SETTINGS_FILE, Settings, relative, settings_file
from bayesctx.rescore.store import ScoredLists, ScoredUtterance
from bayesctx.rescore.tune import Tuner, TuningOptions, least_beside_neighbours

log = logging.getLogger(__name__)
_SHARES = [tenths / 10 for tenths in range(11)]
_POOL_SHARES = (0.0, 0.5, 0.9)  # The pool has the best paths under each.


def list_sentences(lists: Path, system: Path, out: Path, options: SentenceOptions, jobs: JobOptions) -> None:
    """The ``list-sentences`` stage. A system that has a sentence weight lists what it was tuned on."""
    settings, scored = open_system(system, lists)
    how = settings.sentences or SentencePass(options, settings.combination, settings.weights)
    how = SentencePass(how.options, how.combination, how.weights)

    def build(stage: Stage) -> None:
        tasks = [_ListTask(lists.resolve(), system.resolve(), how, part) for part in range(len(scored.archive.parts))]
        text = b"".join(part.read_bytes() for part in stage.map("list", _list_part, tasks))
        (stage.out / SENTENCES_FILE).write_bytes(text)
        log.info("%s: %d sentences to score.", out / SENTENCES_FILE, text.count(b"\n"))

    run_stage("list-sentences", out, inputs=scored.files, options={"sentences": how}, build=build, jobs=jobs)


class _ListTask(NamedTuple):
    lists: Path
    system: Path
    how: SentencePass
    part: int


def _list_part(task: _ListTask, path: Path) -> None:
    scored, lines = open_system(task.system, task.lists)[1], []
    for each in scored.part(task.part):
        sentences = spelt(task.how.shortlist(each.rescored(task.how.combination)), scored.archive.words)
        lines += [" ".join([sentence_id(each.key, words), *words]) for words in sentences]
    write_lines(path, lines)


def tune_sentences(
    data: Path, lists: Path, system: Path, table: Path, out: Path, options: SentenceOptions, tuning: TuningOptions
) -> None:
    """The ``tune-sentences`` stage. `system` is the one that listed the sentences, and `table` has their scores."""
    base, scored = open_system(system, lists)
    if base.sentences or out.resolve() == settings_file(system).resolve().parent:
        remedy = "Give a system without a sentence weight, and a new folder for the one that has it."
        raise InputError("this system has, or would get, a sentence weight itself", system, remedy=remedy)
    how = SentencePass(options, base.combination, base.weights, lm=NeuralLm.of_scores(table))
    how = replace(how, posterior_scale=base.posterior_scale, calibration=base.calibration)
    home = settings_file(system).resolve().parent
    paths = scored.paths(out)
    if model := base.record.get("paths", {}).get("model"):
        paths["model"] = relative(home / model, out)
    about = {"baseline": home.name, "paths": paths}

    def build(stage: Stage) -> None:
        tuner = _ShareTuner(scored, References.read(data, scored), ScoreTable.read(table), how)
        settings = tuner.tune(base, replace(tuning, mbr=base.mbr))
        replace(settings, record=about | settings.record).save(stage.out / SETTINGS_FILE)
        errors, words, share = (settings.record[key] for key in ("dev_errors", "dev_words", "sentence_share"))
        log.info(
            "%s: %d errors in %d dev words, with a share of %g for the sentences' scores.", out, errors, words, share
        )
        if not share:
            log.warning("%s: these scores remove no errors. A better sentence must have a higher score.", table)

    inputs = [data / "text", *scored.files, *scoring_files(data), settings_file(system), scores_file(table)]
    settings = {"tuning": tuning, "sentences": how, "about": about}
    run_stage("tune-sentences", out, inputs=inputs, options=settings, build=build)


class _Listed(NamedTuple):
    utterance: ScoredUtterance
    shortlist: Shortlist
    costs: np.ndarray  # of its sentences


class _ShareTuner:
    """The dev utterances, with their shortlists and the sentences' costs."""

    def __init__(self, scored: ScoredLists, truth: References, table: ScoreTable, how: SentencePass) -> None:
        self.truth, self.how, self.listed = truth, how, list[_Listed]()
        for each in (each for each in scored if each.key in truth.said):
            shortlist = how.shortlist(each.rescored(how.combination))
            self.listed.append(_Listed(each, shortlist, table.costs(each.key, spelt(shortlist, scored.archive.words))))
        ngram = sum(_spread(each.shortlist.sentence_totals(each.utterance.lattice.lm)) for each in self.listed)
        given = sum(_spread(each.costs) for each in self.listed)
        self.scale = min(float(f"{np.sqrt(ngram / given):.3g}"), HUGE) if ngram and given else 1.0

    def tune(self, base: Settings, options: TuningOptions) -> Settings:
        """The settings of `base`, chosen again beside the sentences' share."""
        tuner, combination = Tuner([], self.truth, base.candidates, options), base.combination
        paths = self._paths(options.pool_paths)
        pool, other = (HypothesisPool.of(self._utterances(share), paths, self.truth) for share in (0.0, 1.0))
        pool, trials = pool.with_own_share(combination.own_share if combination else None), []
        for share in _SHARES:
            mixed = replace(pool, language=(1 - share) * pool.language + share * other.language)
            trials.append(tuner.try_lambdas(mixed, combination) if combination else tuner.try_weights(mixed, None))
        share = _SHARES[least_beside_neighbours(trials, [each > 0 for each in _SHARES], options.smoothing)[0]]
        tuner = Tuner(self._utterances(share), self.truth, base.candidates, options)
        settings = tuner.tune([combination] if combination else [])
        curve = [{"share": each, "errors": trial.errors} for each, trial in zip(_SHARES, trials, strict=True)]
        record = settings.record | {"sentence_share": share, "errors_by_sentence_share": curve}
        return replace(settings, sentences=self._with_share(share), record=record)

    def _with_share(self, share: float) -> SentencePass:
        return replace(self.how, ngram_weight=round(1 - share, 6), weight=float(f"{share * self.scale:.6g}"))

    def _utterances(self, share: float) -> list[ScoredUtterance]:
        how = self._with_share(share)
        return [
            each.with_lattice(how.applied(each.lattice, shortlist, costs)) for each, shortlist, costs in self.listed
        ]

    def _paths(self, count: int) -> list[Sequence[np.ndarray]]:
        found: list[dict[bytes, np.ndarray]] = [{} for _ in self.listed]
        for share in _POOL_SHARES:
            for own, each in zip(found, self._utterances(share), strict=True):
                lattice = each.rescored(self.how.combination)
                own |= {path.tobytes(): path for path in best_paths(lattice, lattice.costs(self.how.weights), count)}
        return [list(own.values()) for own in found]


def _spread(costs: np.ndarray) -> float:
    return float(np.square(costs - costs.mean()).sum())
