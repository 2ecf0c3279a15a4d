"""A pretrained causal language model as a scorer of sentences, and the ``score-sentences`` stage."""

import functools
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.config import require
from bayesctx.formats.json_files import read_json, write_json
from bayesctx.formats.schema import check_json, naming_damage
from bayesctx.formats.sentence_tables import SCORES_FILE, read_sentences, sentences_file
from bayesctx.formats.text import write_lines
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.neural.extra import require_extra
from bayesctx.neural.options import DeviceOptions
from bayesctx.neural.pretrained import TOKENISER, Pretrained, is_to_be_held
lazy from bayesctx.neural.causal_model import CausalModel

HELD_FOLDER = "neural_lm"  # of a finished system that holds the model's files
MODEL_FILE = "neural_lm.json"  # beside the scores that it gave
_KIND, _VERSION = "neural language model", 1
_CASES = ("likely", "lower", "keep")
_WORDS_IN_SHARD = 40_000


@dataclass(frozen=True)
class NeuralLm:
    """Which model scores sentences, and how it reads them: the ``[neural_lm]`` table, with the files' digest."""

    model: str
    revision: str
    case: str
    horizon: int
    digest: str = ""

    def __post_init__(self) -> None:
        require(self.case in _CASES, "case", f"one of {', '.join(_CASES)}")
        require(self.horizon >= 0, "horizon", "0 or more")

    def pinned(self) -> NeuralLm:
        """Fetch the model, and note its commit and its digest, so that a later use gets the very same files."""
        found = Pretrained.find(self.model, self.revision, TOKENISER)
        return NeuralLm(found.name, found.revision, self.case, self.horizon, found.digest())

    def pretrained(self, system: Path | None = None) -> Pretrained:
        """The files of a pinned model, which the finished system `system` may hold."""
        held = system and system / HELD_FOLDER
        return Pretrained.recorded(self.model, self.revision, self.digest, held, "language model", TOKENISER)

    def keep_in(self, system: Path, source: Path | None, *, offline: bool) -> None:
        """Copy the files into a system that needs them; `source` is the system that it is made from, if any."""
        if is_to_be_held(self.model, source and source / HELD_FOLDER, offline=offline):
            self.pretrained(source).copy_to(system / HELD_FOLDER)

    @classmethod
    def of_scores(cls, table: Path) -> NeuralLm | None:
        """The model that gave a folder of scores. A table from another program has none."""
        path = table / MODEL_FILE
        if not path.is_file():
            return None
        stored = read_json(path, _KIND, _VERSION)
        with naming_damage(path, _KIND):
            check_json(stored, {"scorer": cls})
            return cls(**stored["scorer"])


@dataclass(frozen=True)
class SentenceScorer:
    """A pinned model and where it runs. It is loaded when first needed, and once in a process."""

    lm: NeuralLm
    device: DeviceOptions
    system: Path | None = None

    def costs(self, sentences: Sequence[Sequence[str]]) -> np.ndarray:
        """-ln p of each of one utterance's sentences, the most promising first."""
        return self.loaded().costs(sentences, self.lm.case, self.lm.horizon)

    def loaded(self) -> CausalModel:
        """The running model."""
        return _loaded(self)


@functools.lru_cache(maxsize=1)
def _loaded(scorer: SentenceScorer) -> CausalModel:
    require_extra("A neural language model", "torch", "transformers")
    return CausalModel(scorer.lm.pretrained(scorer.system), scorer.device)


def score_sentences(source: Path, out: Path, lm: NeuralLm, device: DeviceOptions, jobs: JobOptions) -> None:
    """The ``score-sentences`` stage."""
    require_extra("A neural language model", "torch", "transformers")
    scorer, path = SentenceScorer(lm.pinned(), device), sentences_file(source)

    def build(stage: Stage) -> None:
        shards: dict[int, list[dict[str, list[str]]]] = {}
        words = 0
        for sentences in read_sentences(path).values():
            shards.setdefault(words // _WORDS_IN_SHARD, []).append(sentences)
            words += sum(map(len, sentences.values()))
        parts = stage.map("score", _score_shard, [_Task(scorer, shard) for shard in shards.values()])
        (stage.out / SCORES_FILE).write_bytes(b"".join(part.read_bytes() for part in parts))
        write_json(stage.out / MODEL_FILE, _KIND, _VERSION, {"scorer": asdict(scorer.lm)})

    run_stage("score-sentences", out, inputs=[path], options={"neural_lm": scorer.lm}, build=build, jobs=jobs)


class _Task(NamedTuple):
    scorer: SentenceScorer
    utterances: list[dict[str, list[str]]]  # the sentences of each, by id


def _score_shard(task: _Task, path: Path) -> None:
    scored = (zip(each, task.scorer.costs(list(each.values())), strict=True) for each in task.utterances)
    write_lines(path, (f"{key} {-cost:.4f}" for pairs in scored for key, cost in pairs))
