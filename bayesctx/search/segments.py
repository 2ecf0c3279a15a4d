"""Phone segments with fixed boundaries: the best way through each one's states, and its score."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesctx.formats.ragged import offsets_of
from bayesctx.kernels import kernel
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.conditioned import ConditionedMixtures
from bayesctx.model.interfaces import NO_STATE, ContextualOutputs


@dataclass(frozen=True)
class Segments:
    """Phones in context, each over the frames from its start up to its end. They may overlap, and none is empty."""

    windows: np.ndarray  # (n, 7)
    starts: np.ndarray  # (n,)
    ends: np.ndarray  # (n,)

    @property
    def offsets(self) -> np.ndarray:
        """Where each segment's frames lie when all are set end to end."""
        return offsets_of(self.ends - self.starts)


@dataclass(frozen=True)
class SegmentScores:
    """How a model passes through some segments."""

    durations: np.ndarray  # (n, longest path) int32: frames spent in each state of the path
    frame_scores: np.ndarray  # log p(frame | state), laid out by Segments.offsets
    transition_costs: np.ndarray  # (n,)


class SegmentTable:
    """A model's score for each frame of some segments in each state of their paths, ready for any way through them."""

    def __init__(self, model: AcousticModel, frames: np.ndarray, segments: Segments) -> None:
        starts, ends = np.ascontiguousarray(segments.starts, np.int32), np.ascontiguousarray(segments.ends, np.int32)
        if np.any(ends <= starts):
            raise ValueError("a segment is empty")
        self._model, self._starts, self._ends = model, starts, ends
        self._paths = paths = model.tying.paths(segments.windows)
        if isinstance(model.outputs, ContextualOutputs):
            self._scores = model.outputs.score_in_context(frames, model.context.view(segments.windows), starts, ends)
            firsts = offsets_of(np.repeat(ends - starts, paths.shape[1]))[:-1]
            self._origins = firsts.reshape(paths.shape) - starts[:, None]
        else:
            outputs, state_count = model.outputs, model.state_count
            if isinstance(outputs, ConditionedMixtures):
                outputs, paths = outputs.observed(model.context.view(segments.windows), paths)
                state_count = len(outputs.offsets) - 1
            spans, self._origins = merged_spans(paths, starts, ends, state_count)
            self._scores = outputs.score_spans(frames, spans[:, 0], spans[:, 1], spans[:, 2])

    def aligned(self) -> SegmentScores:
        """Viterbi inside each segment. One shorter than its path skips states: its best ones get a frame each."""
        per_frame = self._model.transition_costs()[0]
        return self._scored(_viterbi(self._paths, self._starts, self._ends, self._origins, self._scores, per_frame))

    def along(self, durations: np.ndarray) -> SegmentScores:
        """The scores along another model's state alignment, `durations`, stretched to this model's paths."""
        if not np.array_equal(durations.sum(axis=1), self._ends - self._starts):
            raise ValueError("the durations do not fill the segments")
        return self._scored(fit_durations(durations, self._paths))

    def _scored(self, durations: np.ndarray) -> SegmentScores:
        (per_frame, per_visit), paths = self._model.transition_costs(), self._paths
        costs = np.where(durations > 0, durations * per_frame[paths] + per_visit[paths], 0.0).sum(axis=1)
        followed = np.empty(durations.sum(), np.float32)
        _follow(durations, self._starts, self._origins, self._scores, followed)
        return SegmentScores(durations, followed, costs)


def align_segments(model: AcousticModel, frames: np.ndarray, segments: Segments) -> SegmentScores:
    """`SegmentTable.aligned`."""
    return SegmentTable(model, frames, segments).aligned()


def score_segments(
    model: AcousticModel, frames: np.ndarray, segments: Segments, durations: np.ndarray
) -> SegmentScores:
    """`SegmentTable.along`."""
    return SegmentTable(model, frames, segments).along(durations)


def fit_durations(durations: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """Share the frames of each segment among the states of its path, in the proportions of `durations`."""
    return _fit(np.ascontiguousarray(durations, np.int32), paths)


def merged_spans(
    paths: np.ndarray, starts: np.ndarray, ends: np.ndarray, state_count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Spans (state, start, end) that hold each cell which the segments need once, and an origin for each of `paths`.

    With the spans' frames set end to end, frame t of a path's state is at its origin + t.
    """
    starts, ends = np.ascontiguousarray(starts, np.int32), np.ascontiguousarray(ends, np.int32)
    return _merged_spans(paths, starts, ends, np.argsort(starts, kind="stable"), state_count)


@kernel
def _merged_spans(paths: np.ndarray, starts: np.ndarray, ends: np.ndarray, order: np.ndarray, state_count: int) -> Any:
    spans, origins = np.empty((paths.size, 3), np.int32), np.zeros(paths.shape, np.int64)
    latest, count = np.full(state_count, -1, np.int64), 0
    for segment in order:
        for position in range(paths.shape[1]):
            state = paths[segment, position]
            if state == NO_STATE:
                break
            span = latest[state]
            if span < 0 or spans[span, 2] < starts[segment]:
                span = latest[state] = count
                spans[span, 0], spans[span, 1], spans[span, 2] = state, starts[segment], ends[segment]
                count += 1
            spans[span, 2] = max(spans[span, 2], ends[segment])
            origins[segment, position] = span
    bases, at = np.zeros(count + 1, np.int64), 0
    for span in range(count):
        bases[span] = at - spans[span, 1]
        at += spans[span, 2] - spans[span, 1]
    for segment in range(len(paths)):
        for position in range(paths.shape[1]):
            origins[segment, position] = bases[origins[segment, position]]
    return spans[:count], origins


@kernel
def _viterbi(
    paths: np.ndarray, starts: np.ndarray, ends: np.ndarray, origins: np.ndarray, scores: np.ndarray, costs: np.ndarray
) -> np.ndarray:
    longest = 0
    for segment in range(len(paths)):
        longest = max(longest, ends[segment] - starts[segment])
    durations = np.zeros(paths.shape, np.int32)
    best, came_from = np.empty(paths.shape[1]), np.empty((longest, paths.shape[1]), np.int8)
    for segment in range(len(paths)):
        length, count = 0, ends[segment] - starts[segment]
        while length < paths.shape[1] and paths[segment, length] != NO_STATE:
            length += 1
        skips = count < length
        for t in range(count):
            for position in range(length - 1, -1, -1):
                if t == 0:
                    source, before = 0, 0.0 if skips or position == 0 else -np.inf
                else:
                    source, before = position, -np.inf if skips else best[position]
                    for earlier in range(0 if skips else max(position - 1, 0), position):
                        if best[earlier] > before:
                            source, before = earlier, best[earlier]
                came_from[t, position] = source
                cell = origins[segment, position] + starts[segment] + t
                best[position] = before + scores[cell] - costs[paths[segment, position]]
        position = length - 1
        for earlier in range(length - 1 if skips else 0):
            if best[earlier] > best[position]:
                position = earlier
        for t in range(count - 1, -1, -1):
            durations[segment, position] += 1
            position = came_from[t, position]
    return durations


@kernel
def _follow(
    durations: np.ndarray, starts: np.ndarray, origins: np.ndarray, scores: np.ndarray, followed: np.ndarray
) -> None:
    at = 0
    for segment in range(len(durations)):
        frame = starts[segment]
        for position in range(durations.shape[1]):
            for _ in range(durations[segment, position]):
                followed[at] = scores[origins[segment, position] + frame]
                at, frame = at + 1, frame + 1


@kernel
def _fit(durations: np.ndarray, paths: np.ndarray) -> np.ndarray:
    fitted = np.zeros(paths.shape, np.int32)
    for segment in range(len(paths)):
        old = new = 0
        for position in range(durations.shape[1]):
            old = position + 1 if durations[segment, position] else old
        for position in range(paths.shape[1]):
            new += paths[segment, position] != NO_STATE
        for position in range(old):
            count = durations[segment, position]
            for frame in range(count):  # the frame's middle, as a share of the old path, picks the new state
                fitted[segment, (2 * (position * count + frame) + 1) * new // (2 * count * old)] += 1
    return fitted
