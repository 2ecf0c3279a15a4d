"""A work folder as the report sees it: its systems, what each is compared with, and their intervals."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bayesctx.errors import InputError
from bayesctx.evaluate.bootstrap import BootstrapOptions, Interval, ratio_interval, resampled_totals
from bayesctx.evaluate.results import BEST, RESULTS_FILE, SETS, measure_of, read_results, reference_of, score_system
from bayesctx.evaluate.scoring import ErrorReport, find_speakers
from bayesctx.model.acoustic_model import MODEL_FILE
from bayesctx.rescore.settings import SETTINGS_FILE, Settings

log = logging.getLogger(__name__)
CONTROL = "control"
# A first pass's name -> the rows that it is to improve on; the first that exists is its baseline.
_BASELINES = (
    (r"tri", ["mono"]),
    (r"bn-\w(\.train-.*)", [r"tri\1"]),
    (r"(bn-\w)", [r"\1.baseline", "tri"]),
    (r"(bn-[a-z]{2,})", [r"\1.baseline"]),
    (r"poly[2-9]-sat", ["poly1-sat", "sat"]),
    (r"poly1-sat", ["sat"]),
    (r"(.+)-C1L3R3-lm", [r"\1+C1L3R3.loglinear"]),
    (r"poly[2-9]", ["poly1", "tri"]),
    (r"sss|lda|poly1", ["tri"]),
    (r"lda-pron", ["lda", "tri"]),
    (r"sat", ["lda-pron", "lda", "tri"]),
    (r"mmi", ["sat", "tri"]),
    (r"([^+]*)-mbr", [r"\1"]),
)


@dataclass(frozen=True)
class Outcome:
    """One system's errors on one set."""

    scores: ErrorReport
    speakers: dict[str, str]
    draws: np.ndarray  # (1 + samples,) the errors as they are, then in each resampled set
    words: np.ndarray  # (1 + samples,) the same array for all systems that share their references

    @property
    def errors(self) -> int:
        return int(self.draws[0])

    @property
    def wer(self) -> float:
        return 100 * float(self.draws[0] / self.words[0])


@dataclass(frozen=True)
class System:
    """A row of the results. A rescored one is named ``FIRST_PASS+COMPOSITION.DECISION``."""

    name: str
    folder: Path
    settings: Settings | None  # None if the user brought only hypotheses
    outcomes: dict[str, Outcome] = field(default_factory=dict)

    @property
    def record(self) -> dict[str, Any]:
        return self.settings.record if self.settings else {}

    @property
    def first_pass(self) -> str:
        return self.name.rpartition("+")[0] or self.name

    @property
    def composition(self) -> str:
        """Empty for a first pass."""
        return self.name[len(self.first_pass) + 1 :].partition(".")[0]

    @property
    def decision(self) -> str:
        return self.name[len(self.first_pass) + 1 :].partition(".")[2]

    @property
    def components(self) -> dict[str, Path]:
        """The folders of the models that rescore."""
        stored = self.record.get("paths", {}).get("components", {})
        return {name: (self.folder / path).resolve() for name, path in stored.items()}

    @property
    def model(self) -> Path | None:
        """The first pass's: as the settings name it, or else the one two folders above its lists."""
        lists = self.path("lists")
        above = lists.parent.parent if lists else None
        return self.path("model") or (above if above and (above / MODEL_FILE).is_file() else None)

    def path(self, key: str) -> Path | None:
        """Its "model", its dev "lists" or its dev "scores", if the settings tell."""
        stored = self.record.get("paths", {}).get(key)
        return (self.folder / stored).resolve() if stored else None


@dataclass(frozen=True)
class Run:
    """Every system of a work folder, in the order of the table."""

    work: Path
    systems: dict[str, System]
    best: System | None
    bootstrap: BootstrapOptions

    @classmethod
    def load(cls, work: Path, bootstrap: BootstrapOptions) -> Run:
        """Score the rows of results.tsv. All systems meet the same resampled sets, so any two can be paired.

        ``bayesctx compare`` makes draws of its own, so its bounds can differ slightly. An interval has no lower end
        when the baseline makes no errors in many draws.
        """
        results, work = read_results(work), work.resolve()
        systems: dict[str, System] = {}
        alike: dict[tuple[str, object], list[tuple[System, str, ErrorReport]]] = defaultdict(list)
        for row in (row for row in results if row.system != BEST):
            if row.system not in systems:
                folder = (work / row.hyp).parent.parent
                settings = Settings.load(folder) if (folder / SETTINGS_FILE).is_file() else None
                systems[row.system] = System(row.system, folder, settings)
            scores = score_system(work, row.hyp, row.set)
            if scores.total.errors != row.errors:
                log.warning("%s has changed since %s was written. Run 'bayesctx results'.", row.hyp, RESULTS_FILE)
            references = tuple((key, *words) for key, words in scores.references.items())
            alike[row.set, references].append((systems[row.system], row.hyp, scores))
        if not systems:
            raise InputError("this table has no systems", work / RESULTS_FILE, remedy="Run 'bayesctx results' again.")
        for (name, _), group in alike.items():
            _resample(work, name, group, bootstrap)
        best = {(work / row.hyp).parent.parent for row in results if row.system == BEST}
        return cls(work, systems, next((each for each in systems.values() if each.folder in best), None), bootstrap)

    @property
    def shown(self) -> str:
        """The set that figures show: test, unless there is only dev."""
        return SETS[any("test" in each.outcomes for each in self.systems.values())]

    @cached_property
    def measure(self) -> str:
        """WER, or CER."""
        return measure_of(self.work)

    @property
    def unit(self) -> str:
        """What is counted: "word" or "character"."""
        return "character" if self.measure == "CER" else "word"

    @property
    def level(self) -> str:
        return f"{100 * self.bootstrap.level:g}%"

    def named(self, names: Iterable[str]) -> list[System]:
        """Those of `names` that were run on the shown set."""
        return [self.systems[name] for name in names if name in self.systems and self.shown in self[name].outcomes]

    def __getitem__(self, name: str) -> System:
        return self.systems[name]

    def matching(self, pattern: str) -> list[System]:
        return self.named(name for name in self.systems if re.fullmatch(pattern, name))

    def baseline(self, system: System) -> System | None:
        """The system that this one rescores, or else the one that it is to improve on."""
        names = [system.record.get("baseline", system.first_pass)] if system.composition else []
        for pattern, templates in _BASELINES:
            if found := re.fullmatch(pattern, system.name):
                names += map(found.expand, templates)
        return next((self[name] for name in names if name in self.systems), None)

    def control(self, system: System) -> System | None:
        """The second opinion of no wider context, under the same decision."""
        if system.composition in ("", CONTROL):
            return None
        return self.systems.get(f"{system.first_pass}+{CONTROL}.{system.decision.partition('-')[0]}")

    def rescorings(self, first_pass: str | None = None) -> list[System]:
        """The rescored systems but the controls, fewest dev errors first."""
        found = [
            each
            for each in self.named(self.systems)
            if each.composition not in ("", CONTROL) and first_pass in (None, each.first_pass)
        ]
        return by_dev([each for each in found if self.reduction(each, self.baseline(each))])

    def wer(self, system: System, name: str | None = None) -> Interval | None:
        """On the set `name`, or the shown one."""
        outcome = system.outcomes.get(name or self.shown)
        return ratio_interval(outcome.draws, outcome.words, self.bootstrap) if outcome else None

    def reduction(self, system: System, other: System | None, name: str | None = None) -> Interval | None:
        """The share of `other`'s errors that `system` saves, if the two were scored on the same references."""
        new, old = (each and each.outcomes.get(name or self.shown) for each in (system, other))
        if not new or not old or new.words is not old.words:
            return None
        return ratio_interval(old.draws - new.draws, old.draws, self.bootstrap)


def by_dev(systems: Iterable[System]) -> list[System]:
    """Lowest dev WER first: whatever the report picks out, test has no say in it."""
    return sorted(systems, key=lambda each: each.outcomes["dev"].wer if "dev" in each.outcomes else np.inf)


def _resample(work: Path, name: str, group: list[tuple[System, str, ErrorReport]], options: BootstrapOptions) -> None:
    _, hyp, first = group[0]
    keys = list(first.references)
    try:
        speakers = find_speakers(work / "data" / name, keys)
    except InputError:
        if (own := reference_of(work, hyp, name)).is_dir():
            raise
        speakers = find_speakers(own, keys)
    columns = [[len(first.references[key]) for key in keys]]
    columns += [[scores.by_utterance[key].errors for key in keys] for _, _, scores in group]
    words, *errors = resampled_totals(np.array(columns, float).T, [speakers[key] for key in keys], options).T
    for (system, _, scores), draws in zip(group, errors, strict=True):
        system.outcomes[name] = Outcome(scores, speakers, draws, words)
