"""Polyphone models by two-stage clustering (Finke and Rogina, section 3.4).

Both stages do the same thing: share each sub-polyphone's frames among the Gaussians of its leaf's codebook, and split
the leaves by entropy. The first stage's leaves then get codebooks of their own; the second's only weights. A leaf
lies under one codebook, so no distribution is shared across two. Every step keeps the given alignments.

``polyphones.json`` has the data of the paper's figures 2 to 7. Besides the model's width and size, it holds:

- ``polyphones``: for each width up to the model's, their ``count`` and a ``histogram`` of [times seen, polyphones].
  Phones in different places of their words count as different.
- ``questions``: each set's ``text``, and whether it asks about a word's ``boundary``.
- ``splits``: in the order made, each one's ``stage``, ``depth``, ``offset``, ``question`` and ``gain`` in nats.
"""

import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayesctx.config import require
from bayesctx.features.feature_set import FeatureSet
from bayesctx.formats.bundle import BundleFormat
from bayesctx.formats.text import write_lines
from bayesctx.jobs.files import check_apart
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.lang.phones import ALONE, BEGIN, END, FILLERS, INSIDE, PLACES
from bayesctx.methods.polyphones.entropy_splits import LeafSplits, graft, question_sets, split_leaves
from bayesctx.methods.polyphones.polyphonic_tree import PolyphonicTree, polyphone_context
from bayesctx.model.acoustic_model import MODEL_FILE, AcousticModel
from bayesctx.model.codebooks import SharedCodebooks
from bayesctx.model.context import CENTRE, MONOPHONE, ContextCounts
from bayesctx.model.mixtures import GaussianMixtures
from bayesctx.model.tree import DecisionTree
from bayesctx.search.alignments import AlignedChunk, AlignmentArchive
from bayesctx.train.gmm.codebook_weights import train_weights
from bayesctx.train.gmm.fit_mixture import MixtureOptions
from bayesctx.train.gmm.train_mixtures import train_mixtures
from bayesctx.train.tying.context_stats import gather_context_stats, phone_moments
from bayesctx.train.tying.grow_tree import TreeOptions, single_gaussians, variance_floor
from bayesctx.train.tying.questions import find_phone_sets

log = logging.getLogger(__name__)
SUMMARY_FILE, SUMMARY_VERSION = "polyphones.json", 1
_SPLITS = BundleFormat("entropy splits", 1)
_HISTORY = BundleFormat("clustering history", 1)
_ROOT_FRAMES_PER_GAUSSIAN, _ROOT_ITERATIONS = 150, 3  # the first codebooks only tell polyphones apart
_PLACE_NAMES = {ALONE: "alone", BEGIN: "first", INSIDE: "inside", END: "last"}


@dataclass(frozen=True)
class PolyphoneOptions:
    """The ``[polyphones]`` table."""

    width: int
    root_gaussians: int
    codebook_scale: int
    distributions: float
    distribution_frames: int
    weight_iterations: int
    weight_prior: float

    def __post_init__(self) -> None:
        require(1 <= self.width <= CENTRE, "width", "1, 2 or 3")
        require(2 <= self.root_gaussians <= 4096, "root_gaussians", "from 2 to 4,096")
        for name in ("codebook_scale", "distributions", "distribution_frames", "weight_iterations"):
            require(getattr(self, name) >= 1, name, "1 or more")
        require(self.weight_prior > 0, "weight_prior", "above 0")


def train_polyphones(
    data: Path,
    alignments: Path,
    out: Path,
    options: PolyphoneOptions,
    tree: TreeOptions,
    mixtures: MixtureOptions,
    jobs: JobOptions,
) -> None:
    """The ``train-polyphones`` stage. `tree` and `mixtures` give its number of Gaussians, as they do the baseline's."""
    check_apart([alignments], out)
    features, archive = FeatureSet.open(data), AlignmentArchive.open(alignments)
    size, scale = options.root_gaussians, options.codebook_scale
    coarse = replace(mixtures, gaussians=size, filler_gaussians=1, iterations=_ROOT_ITERATIONS, occupancy_power=0.0)
    coarse = replace(coarse, max_frames=size * _ROOT_FRAMES_PER_GAUSSIAN)
    fine = replace(mixtures, gaussians=mixtures.gaussians * scale)

    def build(stage: Stage) -> None:
        chunks = archive.chunks(features)
        frames = sum(sum(chunk.features.frame_counts.values()) for chunk in chunks)
        codebooks = tree.state_count(frames * features.frame_shift) // scale
        unsplit = _unsplit_model(stage, chunks, archive.phones, options.width, tree.positions)
        roots = train_mixtures(stage, "roots", chunks, unsplit, coarse)
        # A codebook needs as many frames for each of its Gaussians as a state of the baseline does.
        leaves, first = _cluster(stage, "codebooks", chunks, roots, codebooks, tree.min_frames * scale)
        start = stage.once("codebooks-start", lambda path: _own_mixtures(leaves, unsplit).save(path))
        trained = train_mixtures(stage, "codebooks", chunks, start, fine)
        wanted = round(codebooks * options.distributions)
        shared, second = _cluster(stage, "distributions", chunks, trained, wanted, options.distribution_frames)
        model = train_weights(stage, "weights", chunks, shared, options.weight_iterations, options.weight_prior)
        stage.keep(model, MODEL_FILE)
        summary = _summary(AcousticModel.load(model), {"codebooks": first, "distributions": second})
        write_lines(stage.out / SUMMARY_FILE, [json.dumps(summary)])
        message = "%d polyphones share %d distributions over %d codebooks, of %d Gaussians in all."
        sizes = (summary[name] for name in ("distributions", "codebooks", "gaussians"))
        log.info(message, summary["polyphones"][-1]["count"], *sizes)

    settings = {"polyphones": options, "tree": tree, "mixtures": mixtures}
    run_stage(
        "train-polyphones", out, inputs=[*features.files, *archive.files], options=settings, build=build, jobs=jobs
    )


def describe_set(members: np.ndarray, phones: Sequence[str]) -> tuple[str, bool]:
    """A row of a tree's `sets` in words, and whether it asks about word boundaries."""
    grid = members[:-1].reshape(len(phones), PLACES)
    named, places = grid.any(axis=1), np.flatnonzero(grid.any(axis=0))
    text = "any phone" if named.all() else " ".join(np.array(phones)[named])
    if len(places) == PLACES:
        return text, bool(named.all())  # only a phone beyond the next word's first is not "any phone"
    is_edge = len(places) == PLACES - 1 and INSIDE not in places
    return f"{text}, {'at a boundary' if is_edge else ' or '.join(_PLACE_NAMES[int(p)] for p in places)}", True


def _unsplit_model(
    stage: Stage, chunks: Sequence[AlignedChunk], phones: tuple[str, ...], width: int, positions: int
) -> Path:
    """A tree with its questions, and one leaf of one Gaussian for each phone and position."""
    files = gather_context_stats(stage, "phones", chunks, MONOPHONE, positions, len(phones))

    def write(path: Path) -> None:
        totals = phone_moments(files)
        everything = totals.sum(axis=(0, 1))
        sets = question_sets(find_phone_sets(totals, variance_floor(everything)))
        tree = replace(DecisionTree.monophone(len(phones), positions), context=polyphone_context(width), sets=sets)
        outputs = single_gaussians(totals.reshape(tree.roots.size, -1), everything)
        unseen = ContextCounts.empty()
        self_loop = np.full(tree.roots.size, 0.5)
        AcousticModel(phones, chunks[0].features.settings, tree, outputs, self_loop, unseen).save(path)

    return stage.once("questions", write)


def _with_shared_codebooks(path: Path) -> AcousticModel:
    model = AcousticModel.load(path)
    assert isinstance(model.outputs, GaussianMixtures)
    return replace(model, outputs=SharedCodebooks.of([model.outputs], np.arange(model.state_count)[:, None]))


def _own_mixtures(leaves: Path, unsplit: Path) -> AcousticModel:
    """Each leaf with a copy of its root's one Gaussian, for `train_mixtures` to replace."""
    model, roots = AcousticModel.load(leaves), AcousticModel.load(unsplit).outputs
    assert isinstance(model.outputs, SharedCodebooks) and isinstance(roots, GaussianMixtures)
    return replace(
        model, outputs=GaussianMixtures.joined([roots.of_state(root) for root in model.outputs.codebooks[:, 0]])
    )


def _cluster(
    stage: Stage, step: str, chunks: Sequence[AlignedChunk], start: Path, leaves: int, min_frames: int
) -> tuple[Path, Path]:
    """Split the states of a model file into `leaves` that share their mixtures; gives the model and its history."""
    model = AcousticModel.load(start)
    files = stage.map(f"{step}-collect", _collect, [_CollectTask(chunk, start) for chunk in chunks])
    frames = sum(sum(chunk.features.frame_counts.values()) for chunk in chunks)
    tasks = [_SplitTask(files, start, phone, leaves, frames, min_frames) for phone in range(len(model.phones))]
    grown = stage.map(f"{step}-split", _split_phone, tasks)
    stage.discard(*files)
    parts = [{name: array.copy() for name, array in _SPLITS.read(file).arrays.items()} for file in grown]
    assert isinstance(model.tying, DecisionTree) and isinstance(model.outputs, GaussianMixtures)
    tree, origins, made = graft(model.tying, [LeafSplits(part["splits"], part["gains"]) for part in parts], leaves)
    seen = ContextCounts.merged([ContextCounts(part["keys"], part["counts"]) for part in parts])
    outputs = SharedCodebooks.of([model.outputs], origins[:, None])
    names = [f"width{width}" for width in range(1, model.context.right + 1)]
    counts = {name: np.concatenate([part[name] for part in parts[FILLERS:]]) for name in names}
    return (
        stage.once(
            f"{step}-tree",
            replace(model, tying=tree, outputs=outputs, self_loop=model.self_loop[origins], seen=seen).save,
        ),
        stage.once(f"{step}-history", lambda path: _HISTORY.write(path, counts, {"splits": made})),
    )


class _CollectTask(NamedTuple):
    chunk: AlignedChunk
    start: Path  # the model file


def _collect(task: _CollectTask, path: Path) -> None:
    PolyphonicTree.of(task.chunk.load(), _with_shared_codebooks(task.start)).save(path)


class _SplitTask(NamedTuple):
    files: Sequence[Path]
    start: Path  # the model file
    phone: int
    leaves: int  # wanted for all phones together
    frames: int  # of all phones together
    min_frames: int


def _split_phone(task: _SplitTask, path: Path) -> None:
    tree, polyphones = AcousticModel.load(task.start).tying, PolyphonicTree.of_phone(task.files, task.phone)
    assert isinstance(tree, DecisionTree)
    share = polyphones.distributions.sum() / task.frames
    limit = round(task.leaves * (max(0.005, 0.2 / len(tree.roots)) + 2 * share))  # well above what the phone will keep
    counts = {f"width{width}": polyphones.counts_at(width) for width in range(1, tree.context.right + 1)}
    seen = ContextCounts.of(polyphones.windows, polyphones.counts)
    _SPLITS.write(path, vars(split_leaves(tree, polyphones, limit, task.min_frames)) | vars(seen) | counts)


def _summary(model: AcousticModel, histories: dict[str, Path]) -> dict[str, Any]:
    """What the paper's figures 2 to 7 show."""
    assert isinstance(model.tying, DecisionTree) and isinstance(model.outputs, SharedCodebooks)
    polyphones = []
    for width in range(1, model.context.right + 1):
        counts = _HISTORY.read(histories["codebooks"])[f"width{width}"]
        histogram = np.column_stack(np.unique(counts, return_counts=True)).tolist()
        polyphones.append({"width": width, "count": len(counts), "histogram": histogram})
    questions = [describe_set(members, model.phones) for members in model.tying.sets]
    splits = [
        {"stage": name, "depth": depth, "offset": column - CENTRE, "question": question, "gain": round(gain, 2)}
        for name, file in histories.items()
        for depth, column, question, gain in _HISTORY.read(file).meta["splits"]
    ]
    return {
        "version": SUMMARY_VERSION,
        "width": model.context.right,
        "codebooks": len(model.outputs.offsets) - 1,
        "distributions": model.state_count,
        "gaussians": model.outputs.gaussian_count,
        "parameters": model.outputs.parameter_count,
        "polyphones": polyphones,
        "questions": [{"text": text, "boundary": is_boundary} for text, is_boundary in questions],
        "splits": splits,
    }
