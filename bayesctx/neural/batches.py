"""From features and alignments to a network's batches, a shard of randomly chosen utterances at a time.

Only one shard's frames are in memory. Everything random follows from the seed, the epoch and the shard's number, so a
resumed run, or another process of the same run, makes the very same batches.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.features.front_end import frames_per_vector
from bayesctx.model.context import CENTRE, Context, ContextCounts, phone_windows
from bayesctx.model.interfaces import Tying
from bayesctx.neural.factors import POSITIONS, Factor, count_contexts, state_windows
from bayesctx.neural.options import TrainingOptions
from bayesctx.neural.trunk import Trunk, in_steps
from bayesctx.search.alignments import AlignmentArchive, StateAlignment, read_alignments
from bayesctx.search.segments import fit_durations

PADDING = -1  # the label of a frame that only fills a batch up
_EVERY_NEIGHBOUR = Context("", tuple(offset for offset in range(-CENTRE, CENTRE + 1) if offset))
_SHARD_BATCHES = 8
_MOST_HELD_OUT_SECONDS = 600
_SAMPLED_UTTERANCES = 200  # for the features' mean and variance
_COUNTED_TOGETHER = 2000  # utterances
_MASK_SECONDS = 0.12  # the mean length of a mask over time
_SLACK_FRAMES = 2  # front ends with other windows give slightly other numbers of frames


class Batch(NamedTuple):
    """B chunks of L steps, each of `step` frames."""

    inputs: np.ndarray  # (B, L, D step / repeats) float32
    states: np.ndarray  # (B, L, step) tied states
    labels: np.ndarray  # (B, L, step, 7) `state_windows`
    phases: np.ndarray  # (B, L) the one frame of each step that the loss looks at
    dropout: np.ndarray  # (B, blocks, width) float32 factors, the same throughout a chunk

    def share(self, rank: int, count: int) -> Batch:
        """The chunks of one of `count` processes."""
        return Batch(*(array[rank::count] for array in self))


@dataclass(frozen=True)
class AlignedCorpus:
    """The utterances that have both features and an alignment. The alignments take under 1 MB an hour."""

    features: FeatureSet
    alignments: dict[str, StateAlignment]
    tying: Tying

    @classmethod
    def of(cls, features: FeatureSet, archive: AlignmentArchive, tying: Tying) -> AlignedCorpus:
        """Refuse alignments of other frames than these."""
        alignments, counts = dict[str, StateAlignment](), features.frame_counts
        for chunk in archive.chunks(features):
            alignments |= {key: each for key, each in read_alignments(chunk.path).items() if key in counts}
        for key, each in alignments.items():
            if abs(int(each.durations.sum()) - counts[key]) > _SLACK_FRAMES:
                cause = f"'{key}' has {counts[key]} frames, but its alignment covers {each.durations.sum()}"
                raise InputError(cause, features.path, remedy="Give alignments of this audio, at this frame shift.")
        if len(alignments) < 2:
            raise InputError("fewer than two utterances are aligned", archive.folder, remedy="Train on more speech.")
        return cls(features.subset(alignments), alignments, tying)

    def split(self, share: float) -> tuple[list[str], list[str]]:
        """The utterances to train on, and an even sample of about this `share` to hold out."""
        ids = self.features.ids
        share = min(share, _MOST_HELD_OUT_SECONDS / 3600 / self.features.hours)
        held_out = list(ids[1 :: max(round(1 / share), 2)]) if share else []
        return sorted(set(ids) - set(held_out)), held_out

    def standardisation(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean of a sample of the features, and the scale that gives them unit variance."""
        sample = map(self.features.read, self.features.ids[:: -(-len(self.features.ids) // _SAMPLED_UTTERANCES)])
        moments = np.sum([[np.full(x.shape[1], len(x)), x.sum(0, float), (x * x).sum(0, float)] for x in sample], 0)
        mean = moments[1] / moments[0]
        variance = np.maximum(moments[2] / moments[0] - mean**2, 1e-8)
        return mean.astype(np.float32), (variance**-0.5).astype(np.float32)

    def frame_labels(self, key: str) -> tuple[np.ndarray, np.ndarray]:
        """Each frame's tied state (T,) and `state_windows` (T, 7)."""
        alignment = self.alignments[key]
        windows = phone_windows(alignment.phones)
        paths = self.tying.paths(windows)
        states = np.repeat(paths.ravel(), fit_durations(alignment.durations, paths).ravel())
        return states, np.repeat(*_visits(windows, alignment.durations), axis=0)

    def state_counts(self, tied_states: int, centre_states: int) -> tuple[np.ndarray, np.ndarray]:
        """The frames of each tied state, and of each centre state."""
        tied, centre = np.zeros(tied_states), np.zeros(centre_states)
        for states, labels in map(self.frame_labels, self.alignments):
            tied += np.bincount(states, minlength=tied_states)
            centre += np.bincount(labels[:, CENTRE], minlength=centre_states)
        return tied, centre

    def context_counts(self, context: Context, factors: Sequence[Factor]) -> tuple[ContextCounts, ContextCounts]:
        """How often each of a context's windows occurs, and the frame counts for the priors of its factors."""
        seen = priors = ContextCounts.empty()
        every = list(self.alignments.values())
        for first in range(0, len(every), _COUNTED_TOGETHER):
            group = every[first : first + _COUNTED_TOGETHER]
            windows = np.concatenate([phone_windows(each.phones) for each in group])
            labels, frames = _visits(windows, np.concatenate([each.durations for each in group]))
            seen = ContextCounts.merged([seen, ContextCounts.of(context.view(windows))])
            priors = ContextCounts.merged([priors, count_contexts(labels, frames, factors)])
        return seen, priors


def _visits(windows: np.ndarray, durations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`state_windows` (3 n, 7) for each centre state of n phones in turn, and the frames spent in each."""
    frames = fit_durations(durations, np.zeros((len(windows), POSITIONS), np.int32)).ravel()
    viewed = np.repeat(_EVERY_NEIGHBOUR.view(windows), POSITIONS, axis=0)
    return state_windows(viewed, np.tile(np.arange(POSITIONS), len(windows))), frames


class Batches:
    """The batches of a corpus for a trunk of this shape; its weights are not used."""

    def __init__(self, corpus: AlignedCorpus, trunk: Trunk, options: TrainingOptions) -> None:
        self._corpus, self._trunk, self._options = corpus, trunk, options
        self._training, self._held_out = corpus.split(options.held_out)
        self._step_seconds = trunk.step * corpus.features.frame_shift
        self._length = max(round(options.chunk_seconds / self._step_seconds), 2)
        self._repeats = frames_per_vector(corpus.features.settings)
        frames = sum(corpus.features.frame_counts[key] for key in self._training)
        shard_frames = _SHARD_BATCHES * options.batch_chunks * self._length * trunk.step
        self.shard_count = min(max(round(frames / shard_frames), 1), len(self._training))

    def training(self, epoch: int, shard: int) -> list[Batch]:
        """One shard's batches, with every augmentation."""
        options = self._options
        order = np.random.default_rng([options.seed, epoch]).permutation(len(self._training))
        random = np.random.default_rng([options.seed, epoch, shard + 1])
        inputs, states, labels = self._joined([self._training[at] for at in order[shard :: self.shard_count]], random)
        steps = len(inputs)
        chunks = options.batch_chunks * max(round(steps / self._length / options.batch_chunks), 1)
        # The chunks start evenly around a circle, so every batch is full and has the same shape.
        starts = random.permutation(np.arange(chunks) * steps // chunks + random.integers(steps))
        rows = (starts.reshape(-1, options.batch_chunks, 1) + np.arange(self._length)) % steps
        return [self._masked(self._batch(inputs[each], states[each], labels[each], random), random) for each in rows]

    def held_out(self) -> Iterator[Batch]:
        """The batches of the held-out utterances, as they are."""
        if not self._held_out:
            return
        inputs, states, labels = self._joined(self._held_out, None)
        size, random = self._options.batch_chunks * self._length, np.random.default_rng(0)
        for first in range(0, len(inputs), size):
            rows = np.arange(first, first + size).reshape(-1, self._length)
            is_padding, rows = rows >= len(inputs), rows % len(inputs)
            batch = self._batch(inputs[rows], states[rows], labels[rows], random)
            batch.states[is_padding] = batch.labels[is_padding] = PADDING
            yield batch

    def _joined(self, ids: Sequence[str], random: np.random.Generator | None) -> list[np.ndarray]:
        """The inputs, states and labels of some utterances, step by step and end to end."""
        trunk, tempo, jitter, parts = self._trunk, self._options.tempo, self._options.jitter, []
        for key in ids:
            frames, (states, labels) = self._corpus.features.read(key), self._corpus.frame_labels(key)
            times = np.arange(min(len(frames), len(states)))
            if random:
                first = min(int(random.integers(trunk.step)), len(times) - 1)
                times = np.arange(first, len(times) - 0.5, random.uniform(1 - tempo, 1 + tempo)).round().astype(int)
            steps = in_steps(times[:, None], trunk.step, 1)
            inputs = (frames[steps[:, :: self._repeats].ravel()] - trunk.mean) * trunk.scale
            if random and jitter and self._repeats == 1:  # as if the speaker's transform had come out a little wrong
                error = random.standard_normal((len(trunk.mean) + 1, len(trunk.mean)), np.float32)
                error *= jitter / np.sqrt(len(error))
                inputs += inputs @ error[:-1] + error[-1]
            parts.append((inputs.reshape(len(steps), -1), states[steps], labels[steps]))
        return [np.concatenate(column) for column in zip(*parts, strict=True)]

    def _batch(self, inputs: np.ndarray, states: np.ndarray, labels: np.ndarray, random: np.random.Generator) -> Batch:
        phases = random.integers(self._trunk.step, size=inputs.shape[:2])
        return Batch(inputs, states, labels, phases, np.ones((len(inputs), *self._trunk.filters.shape[:2]), np.float32))

    def _masked(self, batch: Batch, random: np.random.Generator) -> Batch:
        """SpecAugment's masks over time and over features, and dropout."""
        options, (chunks, length, _), dim = self._options, batch.inputs.shape, len(self._trunk.mean)
        mean_width = max(_MASK_SECONDS / self._step_seconds, 1)
        starts = random.random((chunks, length)) < options.time_masks / mean_width
        ends = np.arange(length) + starts * random.integers(1, round(2 * mean_width), (chunks, length), endpoint=False)
        batch.inputs[np.maximum.accumulate(ends, axis=1) > np.arange(length)] = 0
        kept = random.random((chunks, 1, 1, dim)) >= options.feature_masks
        batch.inputs.reshape(chunks, length, -1, dim)[:] *= kept / np.float32(1 - options.feature_masks)
        batch.dropout[:] = (random.random(batch.dropout.shape) >= options.dropout) / (1 - options.dropout)
        return batch
