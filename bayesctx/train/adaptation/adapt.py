"""Adapting to new speakers: a cheap speaker-independent pass, whose lattices then guide each speaker's transform."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.config import require
from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.features.project import check_new_folder, data_tables, projected, write_transformed
from bayesctx.features.transforms import TRANSFORMS_FILE, Projection, Transforms, apply_affine
from bayesctx.graph.decoding_graph import GRAPH_FILE, DecodingGraph
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.lattice.lattice import Lattice
from bayesctx.lm.ngram import MODEL_FILE as LM_FILE
from bayesctx.model.acoustic_model import MODEL_FILE, AcousticModel
from bayesctx.search.decode import DecodeOptions, LatticeDecoder
from bayesctx.train.adaptation.fmllr import FmllrEstimator, FmllrOptions, spread_sample
from bayesctx.train.gmm.lattice_posteriors import SegmentLattice

log = logging.getLogger(__name__)
FIRST_PASS_FILE = "first_pass.npz"
ADAPTIVE_FILES = (TRANSFORMS_FILE, FIRST_PASS_FILE, MODEL_FILE)


@dataclass(frozen=True)
class AdaptOptions(DecodeOptions):
    """The ``[adapt]`` table."""

    updates: int

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.updates >= 1, "updates", "1 or more")


@dataclass(frozen=True)
class AdaptiveModel:
    """What `train-sat` makes: a model of adapted frames, and one of unadapted frames on the same tying."""

    projection: Projection
    first_pass: AcousticModel
    model: AcousticModel

    @classmethod
    def load(cls, folder: Path) -> AdaptiveModel:
        """Read `ADAPTIVE_FILES`."""
        if not (folder / FIRST_PASS_FILE).is_file():
            raise InputError("there is no speaker-adaptive model here", folder, remedy="Run 'bayesctx train-sat'.")
        projection = Transforms.load(folder).projection
        first_pass, model = AcousticModel.load(folder / FIRST_PASS_FILE), AcousticModel.load(folder)
        first_pass.check_features(projection.settings(adapted=False), folder)
        model.check_features(projection.settings(adapted=True), folder)
        return cls(projection, first_pass, model)

    def save(self, folder: Path) -> None:
        """Write `ADAPTIVE_FILES`."""
        folder.mkdir(parents=True, exist_ok=True)
        Transforms(self.projection).save(folder / TRANSFORMS_FILE)
        self.first_pass.save(folder / FIRST_PASS_FILE)
        self.model.save(folder / MODEL_FILE)


@dataclass(frozen=True)
class Adaptation:
    """What estimates a speaker's fMLLR transform."""

    models: AdaptiveModel
    adapt: AdaptOptions
    fmllr: FmllrOptions
    graph: DecodingGraph | None = None  # the first pass's own, where a network has other tied states


class SpeakerAdapter:
    """Estimates fMLLR transforms for one speaker after another, without transcripts.

    *Statics* are the front end's frames of one utterance, (T, static_dim), with the speaker's mean subtracted.
    """

    def __init__(
        self, adaptive: AdaptiveModel, graph: DecodingGraph, options: AdaptOptions, fmllr: FmllrOptions
    ) -> None:
        self.adaptive, self._options, self._most_frames = adaptive, options, fmllr.speaker_frames
        self._decoder = LatticeDecoder(graph, adaptive.first_pass, options)
        self._estimator = FmllrEstimator(adaptive.model, fmllr)

    def estimate(self, statics: Sequence[np.ndarray]) -> np.ndarray:
        """One speaker's fMLLR transform (D, D + 1)."""
        sample = spread_sample(map(len, statics), self._most_frames)
        return self._estimate_from([self.adaptive.projection.apply(statics[index]) for index in sample])

    def estimate_stored(self, features: FeatureSet, ids: Sequence[str]) -> np.ndarray:
        """`estimate`, reading only the utterances that it uses from projected `features`."""
        sample = spread_sample((features.frame_counts[key] for key in ids), self._most_frames)
        return self._estimate_from([features.read(ids[index]) for index in sample])

    def apply(self, statics: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """One utterance's adapted frames (T, D), under a transform from `estimate`."""
        return apply_affine(matrix, self.adaptive.projection.apply(statics))

    def recognise(self, statics: Sequence[np.ndarray], decoder: LatticeDecoder) -> Iterator[tuple[np.ndarray, Lattice]]:
        """Both passes for one speaker: each utterance's adapted frames, and its lattice from `decoder`."""
        matrix = self.estimate(statics)
        for each in statics:
            frames = self.apply(each, matrix)
            yield frames, decoder.decode(frames)

    def _estimate_from(self, utterances: Sequence[np.ndarray]) -> np.ndarray:
        penalty, lm_weight = self._decoder.weights.word_penalty, self._options.lm_weight
        heard = [(frames, SegmentLattice.of(self._decoder.decode(frames), penalty)) for frames in utterances]
        matrix = self._estimator.identity
        for update in range(self._options.updates):
            model = self.adaptive.model if update else self.adaptive.first_pass
            speech = (
                (frames, lattice.posteriors(model, apply_affine(matrix, frames), lm_weight)[0])
                for frames, lattice in heard
            )
            matrix = self._estimator.update(speech, matrix)
        return matrix


def with_speaker_transforms(features: FeatureSet, parts: Sequence[Path]) -> FeatureSet:
    """`features` with the fMLLR transforms in the files `parts` applied."""
    loaded = [Transforms.load(part) for part in parts]
    matrices = {key: matrix for each in loaded for key, matrix in (each.adaptation or {}).items()}
    return features.transformed(Transforms(loaded[0].projection, matrices))


def adapt_features(
    data: Path, graph_dir: Path, model_dir: Path, out: Path, options: AdaptOptions, fmllr: FmllrOptions,
    jobs: JobOptions, *, per_utterance: bool = False,
) -> None:  # fmt: skip
    """The ``adapt-features`` stage."""
    source, adaptive = FeatureSet.open(data), AdaptiveModel.load(model_dir)
    features = projected(source, adaptive.projection)
    DecodingGraph.load(graph_dir).check_model(adaptive.model, graph_dir)
    check_new_folder(out)

    def build(stage: Stage) -> None:
        chunks = features.chunks() if per_utterance else features.speaker_chunks()
        tasks = [
            _AdaptTask(chunk, graph_dir.resolve(), model_dir.resolve(), options, fmllr, per_utterance)
            for chunk in chunks
        ]
        write_transformed(with_speaker_transforms(features, stage.map("adapt", _adapt_chunk, tasks)), stage.out, out)

    inputs = [*source.files, *data_tables(data), graph_dir / GRAPH_FILE, graph_dir / LM_FILE]
    inputs += [model_dir / name for name in ADAPTIVE_FILES]
    settings = {"adapt": options, "fmllr": fmllr, "per_utterance": per_utterance}
    run_stage("adapt-features", out, inputs=inputs, options=settings, build=build, jobs=jobs, revision=2)


class _AdaptTask(NamedTuple):
    features: FeatureSet
    graph_dir: Path
    model_dir: Path
    options: AdaptOptions
    fmllr: FmllrOptions
    per_utterance: bool


def _adapt_chunk(task: _AdaptTask, path: Path) -> None:
    adapter = SpeakerAdapter(
        AdaptiveModel.load(task.model_dir), DecodingGraph.load(task.graph_dir), task.options, task.fmllr
    )
    matrices: dict[str, np.ndarray] = {}
    for ids in [[key] for key in task.features.ids] if task.per_utterance else task.features.by_speaker().values():
        matrices |= dict.fromkeys(ids, adapter.estimate_stored(task.features, ids))
    Transforms(adapter.adaptive.projection, matrices).save(path)
