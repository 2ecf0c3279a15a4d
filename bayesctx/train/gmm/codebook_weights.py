"""Re-estimating what a state with shared codebooks owns: its mixture weights and its transitions."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.formats.bundle import BundleFormat
from bayesctx.jobs.stage import Stage
from bayesctx.kernels import kernel
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.codebooks import SharedCodebooks
from bayesctx.search.alignments import AlignedChunk
from bayesctx.train.gmm.finite import save_trained
from bayesctx.train.gmm.train_mixtures import state_runs

_COUNTS = BundleFormat("weight counts", 1)
_SELF_LOOP_LIMITS = 0.05, 0.98
_MIN_WEIGHT = 1e-7


def shared_outputs(model: AcousticModel) -> SharedCodebooks:
    """The model's outputs, which must be shared codebooks."""
    assert isinstance(model.outputs, SharedCodebooks)
    return model.outputs


def gaussian_counts(
    outputs: SharedCodebooks, frames: np.ndarray, states: np.ndarray, rows: np.ndarray, row_count: int
) -> np.ndarray:
    """Add each frame's posteriors, under its state, to its row: float64 (row_count, columns of the weights)."""
    if len(rows) != len(frames) or np.any((rows < 0) | (rows >= row_count)):
        raise ValueError("each frame must name an existing row")
    counts = np.zeros((row_count, outputs.weights.shape[1]))
    for block, own, shares in outputs.posteriors(frames, states):
        _add_block(counts, rows[block], own.start, shares)
    return counts


def smoothed_weights(counts: np.ndarray, frames: np.ndarray, prior: np.ndarray, prior_frames: float) -> np.ndarray:
    """Weights (S, W) from the counts of `frames` (S,) frames, and `prior_frames` frames' worth of the `prior`."""
    weights = prior * np.float32(prior_frames)
    weights += counts
    weights /= (frames + prior_frames).astype(np.float32)[:, None]
    return np.maximum(weights, _MIN_WEIGHT, out=weights)


def smoothed_self_loop(visits: np.ndarray, frames: np.ndarray, prior: np.ndarray, prior_frames: float) -> np.ndarray:
    """Each state's self-loop probability, smoothed as the weights are."""
    return np.clip((frames - visits + prior_frames * prior) / (frames + prior_frames), *_SELF_LOOP_LIMITS)


def train_weights(
    stage: Stage, step: str, chunks: Sequence[AlignedChunk], start: Path, iterations: int, prior_frames: float
) -> Path:
    """The steps of a stage that run EM on the weights of the model file `start`, whose own weights are the prior."""
    model = start
    for number in range(1, iterations + 1):
        files = stage.map(f"{step}{number}-count", _count_chunk, [_CountTask(chunk, model) for chunk in chunks])

        def update(path: Path, files: Sequence[Path] = files) -> None:
            prior, totals = AcousticModel.load(start), dict(_COUNTS.read(files[0]).arrays)
            for file in files[1:]:
                totals = {name: totals[name] + array for name, array in _COUNTS.read(file).arrays.items()}
            outputs, frames = shared_outputs(prior), totals["frames"]
            weights = smoothed_weights(totals["counts"], frames, outputs.weights, prior_frames)
            self_loop = smoothed_self_loop(totals["visits"], frames, prior.self_loop, prior_frames)
            save_trained(replace(prior, outputs=replace(outputs, weights=weights), self_loop=self_loop), path, step)

        model = stage.once(f"{step}{number}-update", update)
        stage.discard(*files)
    return model


class _CountTask(NamedTuple):
    chunk: AlignedChunk
    model_path: Path


def _count_chunk(task: _CountTask, path: Path) -> None:
    model, speech = AcousticModel.load(task.model_path), task.chunk.load()
    runs, lengths = state_runs(model, speech)
    states, size = np.repeat(runs, lengths), model.state_count
    counts = gaussian_counts(shared_outputs(model), speech.frames, states, states, size)
    visits, frames = np.bincount(runs, minlength=size), np.bincount(states, minlength=size)
    _COUNTS.write(path, {"counts": counts, "visits": visits, "frames": frames})


@kernel
def _add_block(counts: np.ndarray, rows: np.ndarray, column: int, shares: np.ndarray) -> None:
    for frame in range(len(rows)):
        total = counts[rows[frame], column:]
        for gaussian in range(shares.shape[1]):
            total[gaussian] += shares[frame, gaussian]
