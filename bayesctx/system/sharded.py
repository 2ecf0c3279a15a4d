"""A finished system at work in the shards of a stage: listening for voices, and aligning a speaker at a time."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from bayesctx.align.boundary_model import BOUNDARIES_FILE
from bayesctx.config import Config
from bayesctx.corpus.datadir import Utterance, by_speaker
from bayesctx.features.voices import VoiceOptions, Voices
from bayesctx.formats.spans import Span
from bayesctx.jobs.stage import Stage
from bayesctx.system.align_problems import SKIPPED, UNREADABLE, Problem
from bayesctx.system.from_aligned import shared_sample, use_shared_boundaries, write_shared_boundaries
from bayesctx.system.outputs import Alignment
from bayesctx.system.speakers import Turns, excerpts, listening_batches, share_text, turns_by_id
from bayesctx.system.system import System
from bayesctx.system.transcribe import read_speaker

_SHARDS = 24
_SPAN_FIELDS = ("words", "phones", "gaps", "unspoken")
# Loading a large system takes longer than aligning a short shard, so a process keeps it until the stage's shards end.
_loaded: dict[Path, System] = {}


class _Task(NamedTuple):
    system_dir: Path
    config: Config
    groups: Sequence[Sequence[Utterance]]
    boundaries: Path | None = None  # a boundary model that the speakers share, if the system has none

    def system(self) -> System:
        if self.system_dir not in _loaded:
            _loaded[self.system_dir] = System(self.system_dir, self.config)
        return _loaded[self.system_dir]


@dataclass(frozen=True)
class ShardedSystem:
    """Use it in a ``with`` block, at whose end the system is unloaded."""

    stage: Stage
    folder: Path
    config: Config

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        _loaded.clear()

    def cut_by_voice(
        self, utterances: Mapping[str, Utterance], unnamed: Sequence[Utterance]
    ) -> tuple[dict[str, list[Utterance]], Turns]:
        """Each utterance's `excerpts` with their words, and the turns of the `unnamed` ones.

        One with several turns is aligned whole, to find which words belong to each.
        """
        turns: dict[str, list[Span]] = {}
        texts: dict[str, list[tuple[str, ...]]] = {}
        if unnamed := [each for each in unnamed if each.words is not None]:
            tasks = [_Task(self.folder, self.config, [batch]) for batch in listening_batches(unnamed)]
            stored = (
                each for path in self.stage.map("listen", _listen, tasks) for each in json.loads(path.read_bytes())
            )
            heard = {key: Voices(np.array(moments), bounds, speakers) for key, moments, bounds, speakers in stored}
            turns = turns_by_id(heard, utterances.values(), self.config)
        if mixed := [replace(utterances[key], speaker=key) for key in turns if len(turns[key]) > 1]:
            found = self.align("share-text", mixed)[0]
            _loaded.clear()  # Its shared boundary model must not outlive this step.
            for each in mixed:
                if each.id in found:
                    turns[each.id], texts[each.id] = share_text(found[each.id], turns[each.id])
                else:
                    del turns[each.id]
        parts = {key: excerpts(each, turns.get(key, ())) for key, each in utterances.items()}
        for key, own in texts.items():
            parts[key] = [replace(part, words=words) for part, words in zip(parts[key], own, strict=True)]
        return parts, turns

    def align(self, step: str, utterances: Sequence[Utterance]) -> tuple[dict[str, Alignment], list[Problem]]:
        """The alignments of all that could be read, and the faults of any audio or transcript."""
        by_id = {each.id: each for each in utterances}
        speakers = [[by_id[key] for key in keys] for keys in by_speaker(utterances).values()]
        task = _Task(self.folder, self.config, speakers)
        if not (self.folder / BOUNDARIES_FILE).exists() and (sample := shared_sample(speakers)):
            (boundaries,) = self.stage.map(f"{step}-boundaries", _learn_boundaries, [task._replace(groups=sample)])
            task = task._replace(boundaries=boundaries)
        tasks = [task._replace(groups=speakers[at::_SHARDS]) for at in range(min(_SHARDS, len(speakers)))]
        aligned, problems = {}, []
        for part in (json.loads(path.read_bytes()) for path in self.stage.map(step, _align_speakers, tasks)):
            problems += [Problem(*fields) for fields in part["problems"]]
            for stored in part["aligned"]:
                spans = {name: [Span(**span) for span in stored[name]] for name in _SPAN_FIELDS}
                aligned[stored["name"]] = Alignment(**stored | spans)
        return aligned, problems


def _listen(task: _Task, path: Path) -> None:
    (utterances,), options = task.groups, task.config.build("voices", VoiceOptions)
    heard = task.system().listener.voices(utterances, options, for_aligning=True)
    rows = [(each.id, *voices) for each, voices in zip(utterances, heard, strict=True)]
    path.write_text(json.dumps(rows, default=np.ndarray.tolist), encoding="ascii")


def _learn_boundaries(task: _Task, path: Path) -> None:
    write_shared_boundaries(task.system(), task.groups, path)


def _align_speakers(task: _Task, path: Path) -> None:
    system, aligned, problems = task.system(), [], []
    if task.boundaries:
        use_shared_boundaries(system, task.boundaries)
    for utterances in task.groups:
        texts = {each.id: each.words for each in utterances if each.words is not None}
        problems += [Problem(each.id, SKIPPED, "it has no transcript") for each in utterances if each.id not in texts]
        speech, errors = read_speaker(system, (each for each in utterances if each.id in texts))
        problems += [Problem(key, UNREADABLE, str(error)) for key, error in errors.items()]
        problems += [Problem(each.name, SKIPPED, each.fault) for each in speech if each.fault]
        aligned += system.align_speaker(speech, [texts[each.name] for each in speech])
    path.write_text(json.dumps({"aligned": aligned, "problems": problems}, default=vars), encoding="ascii")
