"""The stage that applies a tuned system to any set."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.features.front_end import frame_shift
from bayesctx.formats.json_files import read_json, write_json
from bayesctx.formats.sentence_tables import scores_file
from bayesctx.formats.spans import Span, write_ctm
from bayesctx.formats.text import write_lines
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.lattice.mbr import TimedWords
from bayesctx.neural.language_model import NeuralLm
from bayesctx.rescore.sentences import ScoreTable, spelt
from bayesctx.rescore.settings import Settings
from bayesctx.rescore.store import ScoredLists

_WORDS = "timed words", 1


def timed_spans(found: TimedWords, vocabulary: Sequence[str], features: Mapping[str, Any]) -> list[Span]:
    """Spelt words with times in seconds; `features` are the settings of the frames."""
    shift = frame_shift(features)
    columns = zip(*(each.tolist() for each in (found.words, found.starts, found.ends, found.confidences)), strict=True)
    return [Span(vocabulary[word], start * shift, end * shift, confidence) for word, start, end, confidence in columns]


def open_system(system: Path, lists: Path) -> tuple[Settings, ScoredLists]:
    """A system's settings, and the lists or scores that it is to be applied to."""
    settings = Settings.load(system)
    scored = ScoredLists.open(lists, settings.components, settings.candidates.reach)
    if scored.archive.is_nbest != bool(settings.candidates.nbest):
        wanted = "N-best lists" if settings.candidates.nbest else "lattices"
        raise InputError(f"{system} was tuned on {wanted}, which these are not", lists, remedy=f"Give {wanted}.")
    return settings, scored


def rescore(data: Path, lists: Path, system: Path, out: Path, jobs: JobOptions, table: Path | None = None) -> None:
    """The ``rescore`` stage: hyp.txt and words.ctm. `table` has the sentences' scores, if the system weighs them."""
    (settings, scored), features = open_system(system, lists), FeatureSet.open(data)
    if not any(key in features.frame_counts for ids in scored.archive.part_ids for key in ids):
        raise InputError(f"no utterance of {lists} is here", data, remedy="Give the data directory that was decoded.")
    _check_table(settings, system, table)

    def build(stage: Stage) -> None:
        scores = ScoreTable.read(table) if table else None
        shared = lists.resolve(), system.resolve(), features.settings
        tasks = [_Task(*shared, at, scores and scores.subset(ids)) for at, ids in enumerate(scored.archive.part_ids)]
        parts = stage.map("rescore", _rescore_part, tasks)
        spans = {
            key: [Span(*word) for word in words]
            for part in parts
            for key, words in read_json(part, *_WORDS)["words"].items()
        }
        write_lines(stage.out / "hyp.txt", (" ".join([key, *(word.text for word in spans[key])]) for key in spans))
        write_ctm(stage.out / "words.ctm", spans)

    options = {"settings": replace(settings, record={}).as_json(), "features": features.settings}
    inputs = [*scored.files, *([scores_file(table)] if table else [])]
    run_stage("rescore", out, inputs=inputs, options=options, build=build, jobs=jobs)


def _check_table(settings: Settings, system: Path, table: Path | None) -> None:
    if table and not settings.sentences:
        raise InputError("this system has no sentence weight", system, remedy="Run 'bayesctx tune-sentences' first.")
    if settings.sentences and not table:
        raise InputError("this system weighs scores of whole sentences", system, remedy="Give --sentence-scores.")
    if table and settings.sentences and (lm := settings.sentences.lm) and NeuralLm.of_scores(table) != lm:
        remedy = f"Give the folder that 'bayesctx score-sentences' writes with {lm.model}, set up as for dev."
        raise InputError(f"these are not scores of the model that {system} was tuned with", table, remedy=remedy)


class _Task(NamedTuple):
    lists: Path
    system: Path
    features: Mapping[str, Any]  # their settings
    part: int
    table: ScoreTable | None


def _rescore_part(task: _Task, path: Path) -> None:
    lists, system, features, number, table = task
    settings, scored = open_system(system, lists)
    if scored.archive.under_grammar:  # The words of least risk need not lie on one path.
        settings = replace(settings, mbr=False)
    words = {}
    for each in scored.part(number):
        lattice = each.rescored(settings.combination)
        if table and (how := settings.sentences):
            shortlist = how.shortlist(each.rescored(how.combination))
            lattice = how.applied(lattice, shortlist, table.costs(each.key, spelt(shortlist, scored.archive.words)))
        spans = timed_spans(settings.words(lattice), scored.archive.words, features)
        words[each.key] = [(span.text, span.start, span.end, span.confidence) for span in spans]
    write_json(path, *_WORDS, {"words": words})
