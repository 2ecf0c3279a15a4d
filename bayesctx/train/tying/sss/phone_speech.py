"""Training speech sorted by centre phone, so that a shard reads only the phone that it grows."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.formats.bundle import BundleFormat, array_fields, prefixed
from bayesctx.formats.ragged import offsets_of, ranges, take_rows
from bayesctx.jobs.stage import Stage
from bayesctx.lang.phones import FILLERS, PLACES
from bayesctx.model.context import CENTRE, Context, ContextCounts
from bayesctx.search.alignments import AlignedChunk
from bayesctx.search.segments import fit_durations
from bayesctx.train.gmm.finite import check_statistics
from bayesctx.train.gmm.moments import run_moments

_FORMAT = BundleFormat("speech by phone", 1)


@dataclass(frozen=True)
class PhoneSpeech:
    """Segments of one phone, end to end."""

    windows: np.ndarray  # (n, 7)
    durations: np.ndarray  # (n, positions) int32
    frames: np.ndarray  # (T, D) float32


def sort_by_phone(
    stage: Stage, step: str, chunks: Sequence[AlignedChunk], context: Context, positions: int, phone_count: int
) -> list[Path]:
    """One file for each chunk, with every segment's frames shared among `positions` states."""
    return stage.map(step, _sort, [_SortTask(chunk, context, positions, phone_count) for chunk in chunks])


def summarise(files: Sequence[Path]) -> tuple[np.ndarray, np.ndarray, ContextCounts]:
    """Each phone's moments (phones, positions, 2D + 1) and visits (phones, positions), and the contexts seen."""
    totals, visits, seen = np.zeros(1), np.zeros(1), list[ContextCounts]()
    for file in files:
        bundle = _FORMAT.read(file)
        totals, visits = totals + bundle["totals"], visits + bundle["visits"]
        seen = [ContextCounts.merged([*seen, ContextCounts(**bundle.under("seen"))])]
    return totals, visits, seen[0]


def speech_of_phone(files: Sequence[Path], phone: int, share: float) -> PhoneSpeech:
    """An even `share` of the segments of a phone that is not a filler."""
    parts, passed = [], 0
    for file in files:
        bundle = _FORMAT.read(file)
        first, last = bundle["phone_offsets"][phone : phone + 2]
        rows = first + np.flatnonzero(np.diff(np.ceil(share * (passed + np.arange(last - first + 1)))))
        frames = np.take(bundle["frames"], take_rows(bundle["frame_offsets"], rows)[1], axis=0)
        parts.append((bundle["windows"][rows], bundle["durations"][rows], frames))
        passed += last - first
    return PhoneSpeech(*(np.concatenate(column) for column in zip(*parts, strict=True)))


class _SortTask(NamedTuple):
    chunk: AlignedChunk
    context: Context
    positions: int
    phone_count: int


def _sort(task: _SortTask, path: Path) -> None:
    speech = task.chunk.load()
    segments = speech.segments
    phones = segments.windows[:, CENTRE].astype(np.int64) // PLACES
    durations = fit_durations(speech.durations, np.zeros((len(phones), task.positions), np.int32))
    states, shape = phones[:, None] * task.positions + np.arange(task.positions), (task.phone_count, task.positions)
    order = np.argsort(phones, kind="stable")[np.count_nonzero(phones < FILLERS) :]  # fillers are never split
    arrays = {
        "windows": segments.windows[order],
        "durations": durations[order],
        "frames": np.take(speech.frames, ranges(segments.starts[order], segments.ends[order]), axis=0),
        "frame_offsets": offsets_of(durations[order].sum(axis=1)),
        "phone_offsets": np.searchsorted(phones[order], np.arange(task.phone_count + 1)),
        "totals": run_moments(speech.frames, durations, states, task.phone_count * task.positions).reshape(*shape, -1),
        "visits": np.bincount(states[durations > 0], minlength=task.phone_count * task.positions).reshape(shape),
    }
    check_statistics(arrays["totals"], task.chunk.features)
    _FORMAT.write(path, arrays | prefixed("seen", array_fields(ContextCounts.of(task.context.view(segments.windows)))))
