"""The stage that replaces the acoustic scores of lattices with those of one other model, of any context."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.formats.text import some
from bayesctx.jobs.files import check_apart
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.lattice.archive import LatticeArchive, read_lattices, write_lattices
from bayesctx.lattice.lattice import Lattice
from bayesctx.model.acoustic_model import AcousticModel, model_file
from bayesctx.model.context import TRIPHONE
from bayesctx.rescore.expand import SegmentedLattice, SegmentOptions
from bayesctx.rescore.scored_lattice import expanded
from bayesctx.rescore.store import ScoringTask
from bayesctx.search.decode import publish_lattices
from bayesctx.search.other_models import segment_costs, with_acoustics


def with_wide_acoustics(wide: SegmentedLattice, model: AcousticModel, frames: np.ndarray) -> Lattice:
    """An expanded lattice with the acoustic costs of a model that sees no further than it was expanded."""
    cleared = replace(wide, lattice=replace(wide.lattice, acoustic=np.zeros_like(wide.lattice.acoustic)))
    return cleared.rescored(-segment_costs(model, frames, wide.segments)) if len(wide.segment) else wide.lattice


def rescore_acoustics(
    data: Path, lattices: Path, model_dir: Path, out: Path, reach: int, options: SegmentOptions, jobs: JobOptions
) -> None:
    """The ``rescore-acoustics`` stage, for the utterances of `data`.

    If `reach` or the model's context goes beyond a triphone's, the lattices are first pruned and expanded so far.
    """
    features, archive = FeatureSet.open(data), LatticeArchive.open(lattices.resolve())
    model = AcousticModel.load(model_dir)
    model.check_features(features.settings, data)
    model.check_phones(archive.phones, lattices)
    check_apart([lattices], out)
    if missing := sorted(set(features.ids).difference(*archive.part_ids)):
        raise InputError(f"there are no lattices for {some(missing)}", lattices, remedy=f"Decode {data} first.")
    reach, pruning = max(reach, model.context.left, model.context.right), None if archive.is_nbest else options

    def build(stage: Stage) -> None:
        pairs = zip(map(features.subset, archive.part_ids), archive.parts, strict=True)
        shared = model_dir.resolve(), archive.weights, reach, pruning
        tasks = [ScoringTask(chunk, part, *shared) for chunk, part in pairs if chunk.ids]
        parts = stage.map("score", _rescore_chunk, tasks)
        publish_lattices(stage, replace(archive, part_ids=[task.features.ids for task in tasks]), parts)

    inputs = [*features.files, *archive.files, model_file(model_dir)]
    settings = {"reach": reach, "pruning": pruning} if reach > TRIPHONE.right else {}
    run_stage("rescore-acoustics", out, inputs=inputs, options=settings, build=build, jobs=jobs)


def _rescore_chunk(task: ScoringTask, path: Path) -> None:
    model, lattices = AcousticModel.load(task.model), read_lattices(task.part)

    def rescored(lattice: Lattice, frames: np.ndarray) -> Lattice:
        if task.reach <= TRIPHONE.right:
            return with_acoustics(lattice, model, frames)
        wide = expanded(lattice, task.weights, task.reach, task.pruning, model.frame_shift)
        return with_wide_acoustics(wide, model, frames)

    write_lattices(path, {key: rescored(lattices[key], task.features.read(key)) for key in task.features.ids})
