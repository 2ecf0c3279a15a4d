"""Scores on disk. ``SCORES/reachN`` has the expanded lattices and the baseline's scores, and a folder a component."""

import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.formats.bundle import Bundle, BundleFormat, array_fields
from bayesctx.formats.ragged import stack_records, unstack_record
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.lattice.archive import LatticeArchive, check_against_index, read_lattices
from bayesctx.lattice.lattice import Lattice, Weights
from bayesctx.model.acoustic_model import AcousticModel, model_file
from bayesctx.neural.hidden_frames import trunk_input_of
from bayesctx.rescore.checks import belong_together, check_component_scores, check_score_index, check_segments
from bayesctx.rescore.composition import Composition
from bayesctx.rescore.decisions import Combination
from bayesctx.rescore.expand import SegmentedLattice, SegmentOptions
from bayesctx.rescore.scored_lattice import ScoredLattice, reads_trunk_input
from bayesctx.rescore.scores import ModelScores, Scores
from bayesctx.rescore.settings import Candidates, relative

_INDEX = BundleFormat("score index", 1, check_score_index)
_SEGMENTS = BundleFormat("lattice segments", 1, check_segments)
_COMPONENT = BundleFormat("component scores", 1, check_component_scores)
_INDEX_FILE = "scores.npz"
_SHARED_REACH = 2  # narrower compositions use the pentaphones' segments, and so share their components' scores
_AGAIN = "Run 'bayesctx score-segments' with this composition."


@dataclass(frozen=True)
class ScoredUtterance:
    """One lattice or list, with its segments' scores if it has been scored."""

    key: str
    lattice: Lattice
    scored: ScoredLattice | None = None

    @property
    def wide(self) -> SegmentedLattice | None:
        """The lattice with its segments."""
        return self.scored.wide if self.scored else None

    @property
    def scores(self) -> Scores | None:
        """The scores of those segments."""
        return self.scored.scores if self.scored else None

    def with_lattice(self, lattice: Lattice) -> ScoredUtterance:
        """The utterance with other arcs over the same spans, whose segments keep their scores."""
        scored = self.scored and replace(self.scored, wide=replace(self.scored.wide, lattice=lattice))
        return ScoredUtterance(self.key, lattice, scored)

    def rescored(self, combination: Combination | None) -> Lattice:
        """The lattice with new acoustic costs."""
        if combination is None:
            return self.lattice
        assert self.scored
        return self.scored.rescored(combination)


@dataclass(frozen=True)
class ScoredLists:
    """A folder of lattices or N-best lists, as the first pass left them or with some components' scores."""

    archive: LatticeArchive
    components: tuple[str, ...] = ()
    reach: int = 0

    @classmethod
    def open(cls, folder: Path, components: Sequence[str] = (), reach: int = 0) -> ScoredLists:
        """Without components, `folder` holds lists; with them, it is the output of ``score-segments``."""
        if not components:
            return cls(LatticeArchive.open(folder.resolve()))
        reach = max(reach, _SHARED_REACH)
        for wider in range(reach, 4):  # the baseline may look further than the composition
            home = folder.resolve() / f"reach{wider}"
            if all((home / name / _INDEX_FILE).is_file() for name in components):
                return cls(LatticeArchive.open(home), tuple(components), wider)
        raise InputError(f"the scores of {', '.join(components)} are not all here", folder, remedy=_AGAIN)

    @property
    def files(self) -> list[Path]:
        """All that is read, for a fingerprint."""
        folder, parts = self.archive.folder, self.archive.parts
        scores = [folder / name / part.name for name in self.components for part in parts]
        return [*self.archive.files, *scores, *(folder / name / _INDEX_FILE for name in self.components)]

    def candidates(self) -> Candidates:
        """How these hypotheses were taken from the first pass."""
        if not self.archive.is_nbest:
            stored = self.components and _INDEX.read(self.archive.folder / _INDEX_FILE).meta["pruning"]
            return Candidates(self.archive.weights, 0, self.reach, SegmentOptions(**stored) if stored else None)
        longest = max(int(np.searchsorted(each.lattice.source, 1)) for each in self)
        return Candidates(self.archive.weights, longest, self.reach)

    def paths(self, seen_from: Path) -> dict[str, object]:
        """Where the lists, the scores and the models are, relative to a folder."""
        home = self.archive.folder
        if not self.components:
            return {"lists": relative(home, seen_from), "components": {}}

        def stored(folder: Path, key: str) -> str:
            return relative(folder / _INDEX.read(folder / _INDEX_FILE).meta[key], seen_from)

        paths = {"lists": stored(home, "lists"), "scores": relative(home.parent, seen_from)}
        components = {name: stored(home / name, "model") for name in self.components}
        return paths | {"model": stored(home, "model"), "components": components}

    def part(self, number: int) -> Iterator[ScoredUtterance]:
        """The utterances of one part."""
        path = self.archive.parts[number]
        if not self.components:
            yield from (ScoredUtterance(key, lattice) for key, lattice in read_lattices(path).items())
            return
        segments = _SEGMENTS.read(path)
        check_against_index(segments, path)
        bundles = {name: _COMPONENT.read(path.parent / name / path.name) for name in self.components}
        for name, bundle in bundles.items():
            if not belong_together(bundle, segments):
                raise InputError("these scores belong to earlier lists", path.parent / name, remedy=_AGAIN)
        for index, (key, scored) in enumerate(_records(segments)):
            components = {name: ModelScores(**unstack_record(each.arrays, index)) for name, each in bundles.items()}
            yield ScoredUtterance(key, scored.wide.lattice, scored.with_components(components))

    def __iter__(self) -> Iterator[ScoredUtterance]:
        for number in range(len(self.archive.part_ids)):
            yield from self.part(number)

    def find(self, key: str) -> ScoredUtterance:
        """One utterance."""
        for number, ids in enumerate(self.archive.part_ids):
            if key in ids:
                return next(each for each in self.part(number) if each.key == key)
        remedy = f"Give an id like '{self.archive.part_ids[0][0]}'."
        raise InputError(f"there is no utterance '{key}' here", self.archive.folder, remedy=remedy)


def load_components(composition: Composition, folder: Path, baseline: AcousticModel) -> dict[str, AcousticModel]:
    """The models in ``folder/NAME``, checked against the composition and the baseline."""
    models = {}
    for component in composition.components:
        path = folder / component.name
        remedy = f"Run 'bayesctx train-component {' '.join(component.arguments)} DATA ALIGNMENTS {path}'."
        if component.is_joined:
            remedy = f"Put a link there to the model to join, as with 'ln -s ../../sat {path}'."
        if not model_file(path).is_file():
            raise InputError(f"{composition.name} needs the component {component.name}", path, remedy=remedy)
        model = models[component.name] = AcousticModel.load(path)
        if replace(model.context, name=component.context.name) != component.context:
            raise InputError(f"this model's context is not {component.context.name}", path, remedy=remedy)
        baseline.check_phones(model.phones, path)
        if not (component.is_joined and reads_trunk_input(model, baseline)):
            baseline.check_features(model.features, path)
    return models


def score_lists(
    composition: Composition,
    data: Path,
    lists: Path,
    model_dir: Path,
    components_dir: Path,
    out: Path,
    options: SegmentOptions,
    jobs: JobOptions,
) -> None:
    """The ``score-segments`` stages: one for the segments, then one for each component that has not scored them."""
    features, archive = FeatureSet.open(data), LatticeArchive.open(lists.resolve())
    baseline = AcousticModel.load(model_dir)
    baseline.check_features(features.settings, data)
    baseline.check_phones(archive.phones, lists)
    components = load_components(composition, components_dir, baseline)
    if lacking := [key for ids in archive.part_ids for key in ids if key not in features.frame_counts]:
        raise InputError(f"there are no features for '{lacking[0]}'", data, remedy=f"Give the data of {lists}.")
    reach = max(_SHARED_REACH, composition.reach, baseline.context.left, baseline.context.right)
    home = out / f"reach{reach}"
    expanded, pruning = replace(archive, folder=home.resolve()), None if archive.is_nbest else options

    def run(
        folder: Path,
        features: FeatureSet,
        model: Path,
        work: Callable[[ScoringTask, Path], None],
        sources: LatticeArchive,
        meta: Mapping[str, object],
    ) -> None:
        meta = {"model": relative(model, folder), **meta}

        def build(stage: Stage) -> None:
            shared = model.resolve(), archive.weights, reach, pruning
            chunks = map(features.subset, archive.part_ids)
            tasks = [ScoringTask(chunk, part, *shared) for chunk, part in zip(chunks, sources.parts, strict=True)]
            for path, part in zip(stage.map("score", work, tasks), archive.parts, strict=True):
                stage.keep(path, part.name)
            if sources is archive:
                replace(archive, folder=stage.out).write_index()
            _INDEX.write(stage.out / _INDEX_FILE, {}, meta)

        inputs = [*features.files, *sources.files, model_file(model)]
        run_stage("score-segments", folder, inputs=inputs, options=meta, build=build, jobs=jobs)

    about = {"lists": relative(lists, home), "pruning": pruning and asdict(pruning)}
    run(home, features, model_dir, _find_segments, archive, about)
    for name, model in components.items():
        own = trunk_input_of(data) if reads_trunk_input(model, baseline) else features
        model.check_features(own.settings, own.path)
        run(home / name, own, components_dir / name, _score_component, expanded, {})


@dataclass(frozen=True)
class ScoringTask:
    """One part of an archive, the model that scores it, and how its lattices are expanded."""

    features: FeatureSet
    part: Path
    model: Path
    weights: Weights
    reach: int
    pruning: SegmentOptions | None


def _records(segments: Bundle) -> Iterator[tuple[str, ScoredLattice]]:
    for index, key in enumerate(segments.meta["ids"]):
        yield key, ScoredLattice.from_arrays(unstack_record(segments.arrays, index))


def _find_segments(task: ScoringTask, path: Path) -> None:
    model, lattices, records = AcousticModel.load(task.model), read_lattices(task.part), []
    for key, lattice in lattices.items():
        frames = task.features.read(key)
        if lattice.node_frame[-1] > len(frames):
            cause = f"'{key}' has {len(frames)} frames, but its hypotheses cover {lattice.node_frame[-1]}"
            raise InputError(cause, task.features.path, remedy="Decode these features again.")
        records.append(ScoredLattice.of(lattice, model, frames, task.weights, task.reach, task.pruning).arrays())
    arrays = stack_records(records)
    checksum = zlib.crc32(b"".join(arrays[name].tobytes() for name in ("windows", "starts", "durations", "own")))
    _SEGMENTS.write(path, arrays, {"ids": list(lattices), "checksum": checksum})


def _score_component(task: ScoringTask, path: Path) -> None:
    model, segments = AcousticModel.load(task.model), _SEGMENTS.read(task.part)
    check_against_index(segments, task.part)
    records = [array_fields(scored.scores_of(model, task.features.read(key))) for key, scored in _records(segments)]
    _COMPONENT.write(path, stack_records(records), {"checksum": segments.meta["checksum"]})
