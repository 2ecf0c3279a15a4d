"""Boosted maximum mutual information (Povey and others, 2008), which trains each state against its competitors.

The numerator is the alignment of the transcript, and the denominator is a lattice of all that the recogniser might
hear instead. Both are made only once, and each iteration scores them again with the latest model.

The objective is, summed over utterances, with k = 1 / lm_weight:

    ln p(X | transcript)^k - ln sum over lattice paths of p(X | path)^k P(path) exp(boost * frames in the wrong phone)

It leaves out the transcript's own language-model probability, which is a constant.

No iteration searches again. It aligns the states inside each distinct phone segment, runs forward-backward over the
arcs, and cancels what the transcript and the lattice share at each frame. Frames of words that the lexicon lacks are
left out. So, with a warning, is an utterance with no alignment, no lattice, or a lattice that stops before its end.
"""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.config import require
from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.formats.bundle import BundleFormat, array_fields
from bayesctx.formats.ragged import stack_records, unstack_record
from bayesctx.formats.text import some
from bayesctx.jobs.files import check_apart
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.kernels import kernel
from bayesctx.lang.phones import FILLERS, NOISE, PLACES
from bayesctx.lattice.archive import LatticeArchive, read_lattices
from bayesctx.model.acoustic_model import MODEL_FILE, AcousticModel, model_file
from bayesctx.search.alignments import AlignmentArchive, StateAlignment, read_alignments
from bayesctx.search.segments import align_segments
from bayesctx.train.discriminative.extended_baum_welch import add_moments, empty_moments, update_gaussians
from bayesctx.train.gmm.finite import check_statistics, save_trained
from bayesctx.train.gmm.lattice_posteriors import SegmentLattice, summed
from bayesctx.train.gmm.posteriors import Gaussians, StatePosteriors, mixtures_of

log = logging.getLogger(__name__)
_EXAMPLES = BundleFormat("MMI examples", 1)
_MOMENTS = BundleFormat("MMI statistics", 1)
_MAX_SHARDS = 64  # each writes statistics as large as the model


@dataclass(frozen=True)
class MmiOptions:
    """The ``[mmi]`` table."""

    iterations: int
    lm_weight: float
    boost: float
    damping: float
    smoothing: float

    def __post_init__(self) -> None:
        require(self.iterations >= 1, "iterations", "1 or more")
        require(self.boost >= 0, "boost", "0 or more")
        require(self.damping >= 1, "damping", "1 or more")
        for name in ("lm_weight", "smoothing"):
            require(getattr(self, name) > 0, name, "above 0")


class _Examples(NamedTuple):
    """A chunk's features, and the file that pairs each of its alignments with its denominator lattice."""

    features: FeatureSet
    file: Path


def phone_errors(lattice: SegmentLattice, reference: StateAlignment) -> np.ndarray:
    """Count each segment's frames in which the reference has another phone. Silence and noise make no errors."""
    spoken = np.repeat(reference.phones // PLACES, reference.durations.sum(axis=1))
    return _count_errors(lattice.triphones[:, 1] // PLACES, lattice.starts, lattice.ends, spoken)


def contrast(
    model: AcousticModel, frames: np.ndarray, reference: StateAlignment, lattice: SegmentLattice, options: MmiOptions
) -> tuple[StatePosteriors, float]:
    """The numerator's state posteriors minus those of the denominator lattice, and the utterance's objective."""
    scores = align_segments(model, frames, reference.segments)
    wanted = StatePosteriors.of_alignment(model, replace(reference, durations=scores.durations))
    found, total = lattice.posteriors(
        model, frames, options.lm_weight, options.boost * phone_errors(lattice, reference)
    )
    # A word that the lexicon lacks is aligned as noise, and says nothing against the phones that were heard in it.
    is_known = np.repeat(reference.phones != NOISE, reference.durations.sum(axis=1))
    cells = summed(
        wanted._replace(weights=1.0 * is_known), found._replace(weights=-found.weights * is_known[found.frames])
    )
    log_likelihood = scores.frame_scores.sum(dtype=np.float64) - scores.transition_costs.sum()
    return cells, log_likelihood / options.lm_weight - total


def train_mmi(data: Path, model_dir: Path, lattices: Path, out: Path, options: MmiOptions, jobs: JobOptions) -> None:
    """The ``train-mmi`` stage."""
    check_apart([model_dir], out)
    features, start = FeatureSet.open(data), AcousticModel.load(model_dir)
    alignments, denominators = AlignmentArchive.open(model_dir), LatticeArchive.open(lattices.resolve())
    mixtures_of(start, model_dir)
    start.check_features(features.settings, data)
    start.check_phones(alignments.phones, model_dir)
    start.check_phones(denominators.phones, lattices)
    if denominators.is_nbest or max(start.context.left, start.context.right) > 1:
        remedy = "Give a triphone model, and lattices from 'bayesctx decode' of the training data."
        raise InputError("MMI takes neither N-best lists nor wide contexts", lattices, remedy=remedy)
    aligned_in = {key: part for part, ids in zip(alignments.parts, alignments.part_ids, strict=True) for key in ids}
    chunks = [features.subset(key for key in ids if key in aligned_in) for ids in denominators.part_ids]
    tasks = [
        _PrepareTask(chunk, part, sorted({aligned_in[key] for key in chunk.ids}), denominators.weights.word_penalty)
        for chunk, part in zip(chunks, denominators.parts, strict=True)
        if chunk.ids
    ]
    if not tasks:
        remedy = "Decode the training data that the model's folder has alignments of."
        raise InputError("no utterance has features, an alignment and a lattice", lattices, remedy=remedy)

    def build(stage: Stage) -> None:
        files = stage.map("prepare", _prepare, tasks)
        examples = [_Examples(task.features, file) for task, file in zip(tasks, files, strict=True)]
        _report_left_out(features, aligned_in.keys(), examples, lattices)
        shards = [examples[first::_MAX_SHARDS] for first in range(min(len(examples), _MAX_SHARDS))]
        model = model_file(model_dir).resolve()
        for number in range(1, options.iterations + 1):
            model = _iterate(stage, f"iteration{number}", shards, model, options)
        stage.keep(model, MODEL_FILE)

    inputs = [*features.files, model_file(model_dir), *alignments.files, *denominators.files]
    run_stage("train-mmi", out, inputs=inputs, options={"mmi": options}, build=build, jobs=jobs)


def _report_left_out(
    features: FeatureSet, aligned: Collection[str], examples: Sequence[_Examples], lattices: Path
) -> None:
    """Count and name the utterances that MMI cannot use, and refuse to train if that is all of them."""
    paired = {key for each in examples for key in each.features.ids}
    incomplete = [key for each in examples for key in _EXAMPLES.read(each.file).meta["incomplete"]]
    if len(incomplete) == len(paired):
        cause = "no denominator lattice reaches the end of its utterance"
        raise InputError(cause, lattices, remedy="Decode these features again with a wider --beam.")
    reasons = {
        "have no alignment": [key for key in features.ids if key not in aligned],
        "have no denominator lattice": [key for key in features.ids if key in aligned and key not in paired],
        "have a denominator lattice that stops before their last frame": incomplete,
    }
    for reason, ids in reasons.items():
        if ids:
            log.warning("%d of %d utterances %s, and are left out: %s.", len(ids), len(features.ids), reason, some(ids))


def _iterate(stage: Stage, step: str, shards: Sequence[list[_Examples]], start: Path, options: MmiOptions) -> Path:
    files = stage.map(step, _accumulate, [_AccumulateTask(shard, start, options) for shard in shards])

    def update(path: Path) -> None:
        model = AcousticModel.load(start)
        mixtures = mixtures_of(model)
        moments, objective, frames = empty_moments(mixtures), 0.0, 0
        for part in map(_MOMENTS.read, files):
            moments += part["moments"]
            objective, frames = objective + part.meta["objective"], frames + part.meta["frames"]
        outputs = update_gaussians(mixtures, moments, options.damping, options.smoothing)
        save_trained(replace(model, outputs=outputs), path, step)
        log.info("%s: the objective was %.6f a frame, over %d frames.", step, objective / frames, frames)

    updated = stage.once(f"{step}-update", update)
    stage.discard(*files)
    return updated


class _PrepareTask(NamedTuple):
    features: FeatureSet
    lattice_part: Path
    alignment_parts: list[Path]
    word_penalty: float


def _prepare(task: _PrepareTask, path: Path) -> None:
    lattices = read_lattices(task.lattice_part)
    alignments = {key: each for part in task.alignment_parts for key, each in read_alignments(part).items()}
    records, incomplete = [], []
    for key, count in task.features.frame_counts.items():
        if alignments[key].durations.sum() != count or lattices[key].node_frame[-1] > count:
            cause = f"the alignment or the lattice of '{key}' does not fit its {count} frames"
            raise InputError(cause, task.features.path, remedy="Align and decode these features again.")
        lattice = SegmentLattice.of(lattices[key], task.word_penalty)
        records.append(array_fields(lattice) | array_fields(alignments[key]))
        if lattice.ends.max(initial=0) != count:  # The search lost every path before the last frame.
            incomplete.append(key)
    _EXAMPLES.write(path, stack_records(records), {"incomplete": incomplete})


class _AccumulateTask(NamedTuple):
    examples: list[_Examples]
    model_path: Path
    options: MmiOptions


def _accumulate(task: _AccumulateTask, path: Path) -> None:
    model = AcousticModel.load(task.model_path)
    mixtures = mixtures_of(model)
    gaussians, moments, objective, frame_count = Gaussians.of(mixtures), empty_moments(mixtures), 0.0, 0
    for features, file in task.examples:
        stored = _EXAMPLES.read(file)
        incomplete = set(stored.meta["incomplete"])
        for index, key in enumerate(features.ids):
            if key in incomplete:
                continue
            record, frames = unstack_record(stored.arrays, index), features.read(key)
            reference = StateAlignment(*(record.pop(name) for name in ("phones", "durations", "log_likelihood")))
            cells, own = contrast(model, frames, reference, SegmentLattice(**record), task.options)
            add_moments(moments, mixtures, frames, gaussians.shares(frames, cells))
            objective, frame_count = objective + own, frame_count + len(frames)
        check_statistics(moments, features)
    _MOMENTS.write(path, {"moments": moments.astype(np.float32)}, {"objective": objective, "frames": frame_count})


@kernel
def _count_errors(phones: np.ndarray, starts: np.ndarray, ends: np.ndarray, spoken: np.ndarray) -> np.ndarray:
    errors = np.zeros(len(phones))
    for segment in range(len(phones)):
        if phones[segment] >= FILLERS:
            for phone in spoken[starts[segment] : ends[segment]]:
                errors[segment] += phone != phones[segment]
    return errors
