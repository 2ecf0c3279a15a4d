"""The file of all that dev chose for a system. With the models, it is all that rescoring needs."""

import os
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from bayesctx.config import require
from bayesctx.errors import InputError
from bayesctx.evaluate.confidence import Calibration
from bayesctx.formats.json_files import read_json, write_json
from bayesctx.jobs.files import check_inside
from bayesctx.lattice.lattice import Lattice, Weights
from bayesctx.lattice.mbr import TimedWords, best_words, least_risk_words
from bayesctx.rescore.checks import check_settings
from bayesctx.rescore.decisions import Combination
from bayesctx.rescore.expand import SegmentOptions

SETTINGS_FILE = "settings.json"
_KIND, _VERSION = "rescoring settings", 1


@dataclass(frozen=True)
class Candidates:
    """Which part of a first-pass lattice competes."""

    first_pass: Weights  # those that rank and prune it
    nbest: int  # the length of a list, or 0 for the lattice itself
    reach: int = 0  # of the expansion
    pruning: SegmentOptions | None = None  # of a lattice that is expanded


@dataclass(frozen=True)
class Settings:
    """A system from its first-pass lattices on. `record` tells how it was tuned; docs/method.md lists its keys."""

    candidates: Candidates
    combination: Combination | None  # None for the first pass alone
    weights: Weights
    mbr: bool
    posterior_scale: float
    calibration: Calibration
    record: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require(self.weights.lm_weight > 0 and abs(self.weights.word_penalty) < 1e6, "lm_weight", "above 0")
        require(self.posterior_scale > 0, "posterior_scale", "above 0")
        require(self.candidates.nbest >= 0 and 0 <= self.candidates.reach <= 3, "nbest or reach", "in its range")

    @property
    def components(self) -> list[str]:
        """The names of the models needed besides the baseline."""
        return list(self.combination.exponents) if self.combination else []

    def words(self, rescored: Lattice) -> TimedWords:
        """The output for a rescored lattice, with calibrated confidences."""
        costs = rescored.costs(self.weights) * (self.posterior_scale / self.weights.lm_weight)
        found = (least_risk_words if self.mbr else best_words)(rescored, costs)
        return replace(found, confidences=self.calibration(found.confidences))

    def save(self, path: Path) -> None:
        """Write the file `path`."""
        write_json(path, _KIND, _VERSION, asdict(self))

    @classmethod
    def load(cls, path: Path) -> "Settings":
        """Read a settings file, or the one in the folder `path`."""
        path = settings_file(path)
        stored = read_json(path, _KIND, _VERSION)
        try:
            check_settings(stored, cls)
            lists, combination = stored["candidates"], stored["combination"]
            pruning = lists["pruning"] and SegmentOptions(**lists["pruning"])
            if combination:
                exponents = {name: float(value) for name, value in combination["exponents"].items()}
                for name in exponents:  # each is the name of a folder
                    check_inside(name, path, "Tune the system again.")
                combination = Combination(**combination | {"exponents": exponents})
            return cls(
                Candidates(Weights(**lists["first_pass"]), lists["nbest"], lists["reach"], pruning),
                combination,
                Weights(**stored["weights"]),
                stored["mbr"],
                stored["posterior_scale"],
                Calibration(**{name: float(value) for name, value in stored["calibration"].items()}),
                stored.get("record", {}),
            )
        except (KeyError, TypeError, ValueError, AttributeError, InputError) as error:
            detail = error.cause if isinstance(error, InputError) else str(error)
            raise InputError(f"these settings are damaged ({detail})", path, remedy="Tune the system again.") from None


def settings_file(path: Path) -> Path:
    """The settings file that `path` is, or holds."""
    return path / SETTINGS_FILE if path.is_dir() else path


def relative(path: Path, folder: Path) -> str:
    """`path` as a file in `folder` stores it, so that the two can move together."""
    return os.path.relpath(path.resolve(), folder.resolve())
