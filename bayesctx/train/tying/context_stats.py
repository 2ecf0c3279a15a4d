"""The moments of every context that training saw, at each position of its path: what a tying is grown from."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.formats.bundle import BundleFormat, array_fields
from bayesctx.jobs.stage import Stage
from bayesctx.lang.phones import PLACES
from bayesctx.model.context import CENTRE, Context, window_keys
from bayesctx.search.alignments import AlignedChunk, AlignedSpeech
from bayesctx.search.segments import fit_durations
from bayesctx.train.gmm.finite import check_statistics
from bayesctx.train.gmm.moments import add_rows, run_moments

_FORMAT = BundleFormat("context statistics", 1)
_MERGE_AT = 200_000  # contexts held before repeats are added up


@dataclass(frozen=True)
class ContextStats:
    """Distinct contexts, sorted by their centre phone."""

    windows: np.ndarray  # (n, 7), masked
    moments: np.ndarray  # (n, positions, 2D + 1)
    segments: np.ndarray  # (n,) how often each was seen

    @classmethod
    def of(cls, speech: AlignedSpeech, context: Context, positions: int) -> ContextStats:
        """Count aligned speech, with each phone's frames shared among `positions` states."""
        windows, rows = _distinct(context.view(speech.segments.windows))
        durations = fit_durations(speech.durations, np.zeros((len(rows), positions), np.int32))
        moments = run_moments(
            speech.frames, durations, rows[:, None] * positions + np.arange(positions), len(windows) * positions
        )
        return cls(
            windows,
            moments.reshape(len(windows), positions, moments.shape[1]),
            np.bincount(rows, minlength=len(windows)),
        )

    @classmethod
    def merged(cls, parts: Sequence[ContextStats]) -> ContextStats:
        """Their sum, in float64 and in order."""
        windows, rows = _distinct(np.concatenate([part.windows for part in parts]))
        moments = np.concatenate([part.moments for part in parts])
        total = add_rows(moments.reshape(len(moments), moments.shape[1] * moments.shape[2]), rows, len(windows))
        segments = np.bincount(rows, np.concatenate([part.segments for part in parts]), len(windows)).astype(np.int64)
        return cls(windows, total.reshape(len(windows), *moments.shape[1:]), segments)


def gather_context_stats(
    stage: Stage, step: str, chunks: Sequence[AlignedChunk], context: Context, positions: int, phone_count: int
) -> list[Path]:
    """One file of statistics for each chunk, for `phone_moments` and `stats_of_phones`."""
    return stage.map(step, _gather, [_GatherTask(chunk, context, positions, phone_count) for chunk in chunks])


def phone_moments(files: Sequence[Path]) -> np.ndarray:
    """The moments of each phone, whatever its context: (phones, positions, 2D + 1)."""
    return sum((_FORMAT.read(file)["totals"] for file in files[1:]), _FORMAT.read(files[0])["totals"].copy())


def stats_of_phones(files: Sequence[Path], phones: range) -> list[ContextStats]:
    """The contexts of each of some consecutive centre phones, from all chunks."""
    parts: list[ContextStats] = []
    for file in files:
        bundle = _FORMAT.read(file, checksums=False)  # `phone_moments` has read the whole file.
        own = slice(*bundle["phone_offsets"][[phones.start, phones.stop]])
        parts.append(ContextStats(*(bundle[name][own].copy() for name in ("windows", "moments", "segments"))))
        if sum(len(part.windows) for part in parts[1:]) > _MERGE_AT:
            parts = [ContextStats.merged(parts)]
    whole = ContextStats.merged(parts)
    cuts = np.searchsorted(whole.windows[:, CENTRE] // PLACES, phones[1:])
    columns = (np.split(array, cuts) for array in (whole.windows, whole.moments, whole.segments))
    return list(map(ContextStats, *columns, strict=True))


def _distinct(windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    _, first, rows = np.unique(window_keys(windows), return_index=True, return_inverse=True)
    order = np.argsort(windows[first, CENTRE], kind="stable")
    return windows[first[order]], np.argsort(order)[rows]


class _GatherTask(NamedTuple):
    chunk: AlignedChunk
    context: Context
    positions: int
    phone_count: int


def _gather(task: _GatherTask, path: Path) -> None:
    stats = ContextStats.of(task.chunk.load(), task.context, task.positions)
    phones, shape = (stats.windows[:, CENTRE] // PLACES).astype(np.int64), stats.moments.shape[1:]
    totals = add_rows(stats.moments.reshape(len(phones), shape[0] * shape[1]), phones, task.phone_count).reshape(
        task.phone_count, *shape
    )
    check_statistics(totals, task.chunk.features)
    index = {"phone_offsets": np.searchsorted(phones, np.arange(task.phone_count + 1)), "totals": totals}
    _FORMAT.write(path, array_fields(stats) | index | {"moments": stats.moments.astype(np.float32)})
