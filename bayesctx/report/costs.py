"""What a system cost: its share of timing.tsv, and the size of its models.

Features, the lexicon and the language model count for no system. One whose settings do not name the folders that
trained it, as in the accents recipe, has no cost.
"""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from bayesctx.errors import InputError
from bayesctx.formats.text import parse_number, read_lines
from bayesctx.model.acoustic_model import AcousticModel, model_file
from bayesctx.neural.trunk import TRUNK_FILE, Trunk
from bayesctx.report.run import System

TIMING_FILE = "timing.tsv"
# Folders inside a model's own that serve other systems than its first pass.
_FOR_OTHERS = re.compile(r"components|scores|lambda|alignments_.*|lang|pron")


@dataclass(frozen=True)
class Step:
    """A line of timing.tsv: a stage, and the folder that it wrote."""

    stage: str
    out: Path
    cpu_s: float
    wall_s: float
    peak_mb: float


@dataclass(frozen=True)
class Size:
    """Of one acoustic model."""

    states: int
    gaussians: int
    parameters: int


def read_steps(work: Path) -> list[Step]:
    """The steps in the order they were first run; none if the work folder was not timed."""
    path, steps = work / TIMING_FILE, []
    for number, line in list(read_lines(path))[1:] if path.is_file() else []:
        label, *fields = line.split("\t")
        if len(fields) != 3:
            raise InputError(f"this line has {len(fields) + 1} fields, not 4", path, number, "Remove the line.")
        stage, _, out = label.partition(":")
        figures = (parse_number(field, "a time or size", path, number) for field in fields)
        steps.append(Step(stage, (work / out).resolve(), *figures))
    return steps


def cpu_seconds(steps: Collection[Step]) -> float | None:
    """None if there are no steps: their time is unknown, not 0."""
    return math.fsum(step.cpu_s for step in steps) if steps else None


def size_of(model: Path | None) -> Size | None:
    """None if the model is unknown or has been removed."""
    if model is None or not model_file(model).is_file():
        return None
    loaded = AcousticModel.load(model)
    trunk = Trunk.load(model).parameter_count if (model / TRUNK_FILE).is_file() else 0
    return Size(loaded.state_count, loaded.outputs.gaussian_count, loaded.outputs.parameter_count + trunk)


def parameters_of(system: System) -> int | None:
    """Of its acoustic model and its components together."""
    sizes = [size_of(model) for model in (system.model, *system.components.values())]
    return sum(size.parameters for size in sizes if size) if all(sizes) else None


class Costs:
    """Shares out the steps by the folders that each system's settings name."""

    def __init__(self, work: Path) -> None:
        self.steps = read_steps(work)
        self._within: dict[Path, set[Step]] = {}
        for step in self.steps:
            for folder in (step.out, *step.out.parents):
                self._within.setdefault(folder, set()).add(step)

    def under(self, folder: Path) -> set[Step]:
        """The steps that wrote `folder` or anything in it."""
        return self._within.get(folder, set())

    def added(self, system: System, before: System | None) -> float | None:
        """CPU seconds of the steps that `system` needs and `before` does not, on dev and test together."""
        needed = self._needed(system)
        stages = {step.stage for step in needed}
        if not system.model or ("cluster-bn" in stages and "train-bn" not in stages):
            return None  # its training is in folders that the settings do not name
        return cpu_seconds(needed - (self._needed(before) if before else set()))

    def _needed(self, system: System) -> set[Step]:
        steps, model = set(self.under(system.folder)), system.model
        model = model.parent if model and model.is_file() else model
        if model:
            inside = self.under(model)
            steps |= {each for each in inside if not _FOR_OTHERS.fullmatch(_first_part(each.out, model))}
            if (lists := system.path("lists")) and lists.parent.parent == model:  # with its learnt pronunciations
                steps |= self.under(lists.parent) | self.under(model / "lang")
            if method := system.decision.partition("-")[2]:
                steps |= self.under(model / "lambda" / system.composition / method)
                steps |= self.under(model / "alignments_dev") if method == "em" else set()
        for folder in _both_sets(system.path("lists")):
            steps |= self.under(folder)
        for folder in system.components.values():
            steps |= self.under(folder)
        for folder in _both_sets(system.path("scores")):  # reachN holds the segments, and reachN/NAME a component's
            wanted = [(), *((name,) for name in system.components)]
            steps |= {each for each in self.under(folder) if each.out.relative_to(folder).parts[1:] in wanted}
        return steps


def _first_part(path: Path, folder: Path) -> str:
    return "".join(path.relative_to(folder).parts[:1])


def _both_sets(dev: Path | None) -> list[Path]:
    return [dev, dev.with_name(dev.name.removesuffix("dev") + "test")] if dev else []
