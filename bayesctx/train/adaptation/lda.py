"""The projection of spliced frames: LDA between tied states, then MLLT, the rotation that suits diagonal Gaussians.

Each takes one pass over at most about 15 hours of the speech.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.config import require
from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.features.front_end import spliced_columns
from bayesctx.features.transforms import TRANSFORMS_FILE, Projection, Transforms, splice
from bayesctx.formats.bundle import BundleFormat
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.kernels import kernel
from bayesctx.model.acoustic_model import AcousticModel, model_file
from bayesctx.search.alignments import AlignedChunk, AlignmentArchive, read_alignments
from bayesctx.train.adaptation.fmllr import TransformStats
from bayesctx.train.gmm.finite import check_statistics
from bayesctx.train.gmm.moments import add_rows
from bayesctx.train.gmm.posteriors import StatePosteriors, filler_states

log = logging.getLogger(__name__)
_STATS = BundleFormat("class statistics", 1)
_MAX_CHUNKS = 32  # some 15 hours; more would not change so few parameters
_RIDGE = 1e-6
_PRIOR_FRAMES = 10.0  # Each state's covariance is smoothed with this many frames of the pooled one, the identity.


@dataclass(frozen=True)
class LdaOptions:
    """The ``[lda]`` table."""

    splice: int
    cepstra: int
    dim: int
    silence_weight: float
    mllt_iterations: int

    def __post_init__(self) -> None:
        require(0 <= self.splice <= 15, "splice", "from 0 to 15")
        require(self.cepstra >= 1, "cepstra", "1 or more")
        require(1 <= self.dim <= 128, "dim", "from 1 to 128")
        require(0 < self.silence_weight <= 1, "silence_weight", "above 0 and at most 1")
        require(self.mllt_iterations >= 0, "mllt_iterations", "0 or more")


def lda_matrix(counts: np.ndarray, sums: np.ndarray, scatter: np.ndarray, dim: int) -> np.ndarray:
    """The LDA transform (dim, K + 1), from each class's count (C,) and sum (C, K), and the sum of all x x' (K, K).

    Its output has zero mean, the identity as its covariance within classes, and the best-separating direction first.
    """
    mean, between = sums.sum(axis=0) / counts.sum(), (sums / np.maximum(counts, 1e-30)[:, None]).T @ sums / counts.sum()
    within = scatter / counts.sum() - between
    spreads, axes = np.linalg.eigh(within)
    whitening = axes / np.sqrt(np.maximum(spreads, _RIDGE * max(spreads.mean(), _RIDGE)))
    _, directions = np.linalg.eigh(whitening.T @ (between - np.outer(mean, mean)) @ whitening)
    rows = (whitening @ directions[:, ::-1][:, :dim]).T
    rows *= np.sign(rows[np.arange(dim), np.abs(rows).argmax(axis=1)])[:, None]  # LAPACK's signs are arbitrary
    return np.column_stack([rows, -rows @ mean])


def mllt_matrix(counts: np.ndarray, covariances: np.ndarray, iterations: int) -> np.ndarray:
    """The matrix (D, D) under which classes with these covariances (C, D, D) lose least by being taken as diagonal."""
    dim = covariances.shape[1]
    matrix, flat = np.eye(dim), covariances.reshape(len(counts), -1)
    for _ in range(iterations):
        variances = flat @ np.einsum("ij,ik->jki", matrix, matrix).reshape(-1, dim)
        quadratic = ((counts[:, None] / variances).T @ flat).reshape(dim, dim, dim)
        matrix = TransformStats(counts.sum(), np.zeros((dim, dim)), quadratic).maximise(matrix, sweeps=2)
    return matrix


def train_lda(data: Path, model_dir: Path, out: Path, options: LdaOptions, jobs: JobOptions) -> None:
    """The ``train-lda`` stage. The classes are the states of the model in `model_dir`, as its alignments have them."""
    features, archive, model = FeatureSet.open(data), AlignmentArchive.open(model_dir), AcousticModel.load(model_dir)
    model.check_phones(archive.phones, model_dir)
    columns = spliced_columns(features.base_settings, options.cepstra)
    size = len(columns) * (2 * options.splice + 1)
    require(options.dim <= size, "dim", f"at most {size}, the size of a spliced frame")
    start = Projection(features.base_settings, columns, options.splice, np.zeros((0, size + 1), np.float32))
    weights = np.where(filler_states(model), options.silence_weight, 1.0)

    def build(stage: Stage) -> None:
        chunks = archive.chunks(features)
        chunks = chunks[:: -(-len(chunks) // _MAX_CHUNKS)]
        scatters = stage.map(
            "scatter", _scatter, [_ScatterTask(chunk, model_dir.resolve(), start, weights) for chunk in chunks]
        )
        lda = stage.once("lda", lambda path: _write_lda(path, scatters, start, options.dim))
        moments = stage.map(
            "covariances", _covariances, [_CovarianceTask(chunk, model_dir.resolve(), lda) for chunk in chunks]
        )
        stage.keep(stage.once("mllt", lambda path: _write_mllt(path, moments, lda, weights, options)), TRANSFORMS_FILE)

    inputs = [*features.files, *archive.files, model_file(model_dir)]
    run_stage("train-lda", out, inputs=inputs, options={"lda": options}, build=build, jobs=jobs)


def _labelled(chunk: AlignedChunk, model: AcousticModel) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each utterance's statics, and the state of each frame."""
    for key, alignment in read_alignments(chunk.path).items():
        if key in chunk.features.frame_counts:
            statics, states = (
                chunk.features.read_for_splicing(key),
                StatePosteriors.of_alignment(model, alignment).states,
            )
            if len(states) != len(statics):
                cause = f"'{key}' has {len(statics)} frames, but its alignment covers {len(states)}"
                raise InputError(cause, chunk.features.path, remedy="Align these features again.")
            yield statics, states


class _ScatterTask(NamedTuple):
    chunk: AlignedChunk
    model_dir: Path
    start: Projection  # says which columns to splice
    weights: np.ndarray  # (states,) of each state's frames


def _scatter(task: _ScatterTask, path: Path) -> None:
    model, size = AcousticModel.load(task.model_dir), task.start.matrix.shape[1] - 1
    counts, sums, scatter = np.zeros(model.state_count), np.zeros((model.state_count, size)), np.zeros((size, size))
    for statics, states in _labelled(task.chunk, model):
        spliced = splice(statics[:, task.start.columns], task.start.reach).astype(np.float64)
        seen, rows = np.unique(states, return_inverse=True)
        counts[seen] += np.bincount(rows) * task.weights[seen]
        sums[seen] += add_rows(spliced, rows, len(seen)) * task.weights[seen, None]
        spliced *= np.sqrt(task.weights[states, None])
        scatter += spliced.T @ spliced
    check_statistics(scatter, task.chunk.features)
    _STATS.write(path, {"counts": counts, "sums": sums, "scatter": scatter})


def _total(files: Sequence[Path], name: str) -> np.ndarray:
    return sum((_STATS.read(file)[name] for file in files[1:]), _STATS.read(files[0])[name].astype(np.float64))


def _write_lda(path: Path, files: Sequence[Path], start: Projection, dim: int) -> None:
    matrix = lda_matrix(_total(files, "counts"), _total(files, "sums"), _total(files, "scatter"), dim)
    Transforms(replace(start, matrix=matrix.astype(np.float32))).save(path)


class _CovarianceTask(NamedTuple):
    chunk: AlignedChunk
    model_dir: Path
    lda: Path


def _covariances(task: _CovarianceTask, path: Path) -> None:
    model, projection = AcousticModel.load(task.model_dir), Transforms.load(task.lda).projection
    moments = np.zeros((model.state_count, len(projection.matrix) + 1, len(projection.matrix) + 1), np.float32)
    for statics, states in _labelled(task.chunk, model):
        _add_outer_products(np.pad(projection.apply(statics), ((0, 0), (0, 1)), constant_values=1), states, moments)
    _STATS.write(path, {"moments": moments})


def _write_mllt(path: Path, files: Sequence[Path], lda: Path, weights: np.ndarray, options: LdaOptions) -> None:
    moments, projection = _total(files, "moments"), Transforms.load(lda).projection
    counts, sums = moments[:, -1:, -1:], moments[:, :-1, -1:]
    scatters = moments[:, :-1, :-1] - sums * sums.transpose(0, 2, 1) / np.maximum(counts, 1)
    covariances = (scatters + _PRIOR_FRAMES * np.eye(options.dim)) / (counts + _PRIOR_FRAMES)
    rotation = mllt_matrix(counts.ravel() * weights, covariances, options.mllt_iterations)
    rotation /= np.linalg.norm(rotation, axis=1, keepdims=True)  # unit variance within classes again
    Transforms(replace(projection, matrix=(rotation @ projection.matrix).astype(np.float32))).save(path)
    log.info("The projection takes %d numbers a frame to %d.", projection.matrix.shape[1] - 1, options.dim)


@kernel
def _add_outer_products(vectors: np.ndarray, classes: np.ndarray, totals: np.ndarray) -> None:
    for row in range(len(vectors)):
        vector, total = vectors[row], totals[classes[row]]
        for i in range(len(vector)):
            own = vector[i]
            for j in range(len(vector)):
                total[i, j] += own * vector[j]
