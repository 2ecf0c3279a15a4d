"""What the baseline and the components make of some segments. All that follows is arithmetic on these."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesctx.formats.bundle import array_fields
from bayesctx.formats.ragged import offsets_of, take_rows
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.search.segments import Segments, SegmentTable, align_segments


def segment_sums(values: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """A value for each frame -> one for each segment, in float64."""
    return np.add.reduceat(values, offsets[:-1], dtype=np.float64) if len(values) else np.zeros(0)


@dataclass(frozen=True)
class ModelScores:
    """One model's log-likelihoods of n segments with F frames in all. Transitions are left out."""

    own: np.ndarray  # (n,) along the model's own best way through its states
    shared: np.ndarray  # (F,) float32, along the baseline's
    seen: np.ndarray  # (n,) how often training saw the context

    @classmethod
    def of_baseline(
        cls, model: AcousticModel, frames: np.ndarray, segments: Segments
    ) -> tuple[ModelScores, np.ndarray]:
        """The baseline's scores, and its state durations (n, longest path) for the components to share."""
        aligned = align_segments(model, frames, segments)
        own = segment_sums(aligned.frame_scores, segments.offsets)
        return cls(own, aligned.frame_scores, model.times_seen(segments.windows).astype(np.int32)), aligned.durations

    @classmethod
    def of(cls, model: AcousticModel, frames: np.ndarray, segments: Segments, durations: np.ndarray) -> ModelScores:
        """A component's scores, given the baseline's state durations."""
        table = SegmentTable(model, frames, segments)
        own = segment_sums(table.aligned().frame_scores, segments.offsets)
        return cls(own, table.along(durations).frame_scores, model.times_seen(segments.windows).astype(np.int32))


@dataclass(frozen=True)
class Scores:
    """Several models' scores of the same segments."""

    offsets: np.ndarray  # (n + 1,) into the frames
    baseline: ModelScores
    components: Mapping[str, ModelScores]

    @classmethod
    def of(
        cls, baseline: AcousticModel, components: Mapping[str, AcousticModel], frames: np.ndarray, segments: Segments
    ) -> Scores:
        """Score segments of frames (T, D)."""
        first, durations = ModelScores.of_baseline(baseline, frames, segments)
        others = {name: ModelScores.of(model, frames, segments, durations) for name, model in components.items()}
        return cls(segments.offsets, first, others)

    def take(self, rows: np.ndarray) -> Scores:
        """Those of some segments."""
        offsets, at = take_rows(self.offsets, rows)

        def taken(scores: ModelScores) -> ModelScores:
            return ModelScores(scores.own[rows], scores.shared[at], scores.seen[rows])

        return Scores(offsets, taken(self.baseline), {name: taken(each) for name, each in self.components.items()})

    @classmethod
    def joined(cls, parts: Sequence[Scores]) -> Scores:
        """The segments of all parts, in order."""

        def join(models: list[ModelScores]) -> ModelScores:
            names = array_fields(models[0])
            return ModelScores(**{name: np.concatenate([getattr(each, name) for each in models]) for name in names})

        offsets = offsets_of(np.concatenate([np.diff(part.offsets) for part in parts]))
        components = {name: join([part.components[name] for part in parts]) for name in parts[0].components}
        return cls(offsets, join([part.baseline for part in parts]), components)
