"""The stage that applies a tuned system to any set."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.features.front_end import frame_shift
from bayesctx.formats.json_files import read_json, write_json
from bayesctx.formats.spans import Span, write_ctm
from bayesctx.formats.text import write_lines
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.lattice.mbr import TimedWords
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


def rescore(data: Path, lists: Path, system: Path, out: Path, jobs: JobOptions) -> None:
    """The ``rescore`` stage: hyp.txt and words.ctm."""
    (settings, scored), features = open_system(system, lists), FeatureSet.open(data)
    if not any(key in features.frame_counts for ids in scored.archive.part_ids for key in ids):
        raise InputError(f"no utterance of {lists} is here", data, remedy="Give the data directory that was decoded.")

    def build(stage: Stage) -> None:
        shared = lists.resolve(), system.resolve(), features.settings
        parts = stage.map(
            "rescore", _rescore_part, [_Task(*shared, number) for number in range(len(scored.archive.parts))]
        )
        spans = {
            key: [Span(*word) for word in words]
            for part in parts
            for key, words in read_json(part, *_WORDS)["words"].items()
        }
        write_lines(stage.out / "hyp.txt", (" ".join([key, *(word.text for word in spans[key])]) for key in spans))
        write_ctm(stage.out / "words.ctm", spans)

    options = {"settings": replace(settings, record={}), "features": features.settings}
    run_stage("rescore", out, inputs=scored.files, options=options, build=build, jobs=jobs)


class _Task(NamedTuple):
    lists: Path
    system: Path
    features: Mapping[str, Any]  # their settings
    part: int


def _rescore_part(task: _Task, path: Path) -> None:
    lists, system, features, number = task
    settings, scored = open_system(system, lists)
    if scored.archive.under_grammar:  # The words of least risk need not lie on one path.
        settings = replace(settings, mbr=False)
    words = {}
    for each in scored.part(number):
        spans = timed_spans(settings.words(each.rescored(settings.combination)), scored.archive.words, features)
        words[each.key] = [(span.text, span.start, span.end, span.confidence) for span in spans]
    write_json(path, *_WORDS, {"words": words})
