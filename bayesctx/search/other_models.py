"""Lattices under other acoustic models: scoring them afresh, and choosing among several models' lattices."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.errors import InputError
from bayesctx.formats.ragged import take_rows
from bayesctx.jobs.files import check_apart
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.lang.phones import FILLERS, PLACES, SILENCE
from bayesctx.lattice.archive import LatticeArchive, read_lattices, write_lattices
from bayesctx.lattice.lattice import Lattice, Weights
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import CENTRE, WIDTH, window_keys
from bayesctx.search.decode import publish_lattices
from bayesctx.search.segments import Segments, align_segments


def segment_costs(model: AcousticModel, frames: np.ndarray, segments: Segments) -> np.ndarray:
    """(n,) the cost of the best way through each of a lattice's segments, with its transitions."""
    if segments.ends.max() > len(frames):
        cause = f"a lattice covers {segments.ends.max()} frames, but its utterance has {len(frames)}"
        raise InputError(cause, remedy="Give the data directory that was decoded.")
    scores = align_segments(model, frames, segments)
    return scores.transition_costs - np.add.reduceat(scores.frame_scores, segments.offsets[:-1], dtype=np.float64)


def with_acoustics(lattice: Lattice, model: AcousticModel, frames: np.ndarray) -> Lattice:
    """The lattice with the acoustic costs of a triphone or narrower model. Phones keep their times; states move."""
    offsets, at = take_rows(lattice.span_offsets, lattice.span)
    if not len(at):
        return lattice
    phones, ends, spoken = lattice.phones[at], lattice.phone_ends[at], np.flatnonzero(np.diff(offsets))
    first, last, source, target = (
        offsets[spoken],
        offsets[spoken + 1] - 1,
        lattice.source[spoken],
        lattice.target[spoken],
    )
    left, right, starts = np.roll(phones, 1), np.roll(phones, -1), np.roll(ends, 1)
    starts[first] = lattice.node_frame[source]
    left[first] = _neighbours(len(lattice.node_frame), target, phones[last], source, phones[first])
    right[last] = _neighbours(len(lattice.node_frame), source, phones[first], target, phones[last])

    windows = np.full((len(phones), WIDTH), SILENCE, np.int16)
    windows[:, CENTRE - 1], windows[:, CENTRE], windows[:, CENTRE + 1] = left, phones, right
    keys = window_keys(windows) ^ (starts.astype(np.uint64) << np.uint64(32) | ends.astype(np.uint64))
    _, picked, copies = np.unique(keys, return_index=True, return_inverse=True)
    costs = segment_costs(model, frames, Segments(windows[picked], starts[picked], ends[picked]))
    acoustic = np.zeros(len(lattice.span), np.float32)
    acoustic[spoken] = np.add.reduceat(costs[copies], first)
    return replace(lattice, acoustic=acoustic)


def choose_lattices(folders: Sequence[Path], out: Path, jobs: JobOptions) -> None:
    """The ``choose-lattices`` stage: for each utterance, the lattice whose best path costs least."""
    archives = [LatticeArchive.open(folder.resolve()) for folder in folders]
    check_apart(folders, out)
    shared = {"part_ids": "utterances", "words": "words", "phones": "phones", "weights": "weights", "is_nbest": "form"}
    for folder, archive in zip(folders, archives, strict=True):
        if odd := [label for name, label in shared.items() if getattr(archive, name) != getattr(archives[0], name)]:
            remedy = "Decode one data directory with one lexicon, language model and set of options."
            raise InputError(f"these lattices and {folders[0]} differ in {' and '.join(odd)}", folder, remedy=remedy)

    def build(stage: Stage) -> None:
        alternatives = zip(*(archive.parts for archive in archives), strict=True)
        parts = stage.map("choose", _choose_chunk, [_ChooseTask(each, archives[0].weights) for each in alternatives])
        publish_lattices(stage, archives[0], parts)

    inputs = [file for archive in archives for file in archive.files]
    run_stage("choose-lattices", out, inputs=inputs, options={}, build=build, jobs=jobs)


def _neighbours(
    node_count: int, met_at: np.ndarray, met: np.ndarray, nodes: np.ndarray, phones: np.ndarray
) -> np.ndarray:
    """The phone across each of `nodes` from `phones`, given that the phones `met` touch the nodes `met_at`."""
    across = np.full(node_count, SILENCE, np.int16)
    across[met_at] = met
    is_mixed = np.zeros(node_count, np.bool_)
    is_mixed[met_at[across[met_at] != met]] = True
    if np.any(is_mixed[nodes] & (phones >= FILLERS * PLACES)):
        remedy = "Give lattices from 'bayesctx decode', or N-best lists."
        raise InputError("a word in these lattices has more than one phonetic context", remedy=remedy)
    return across[nodes]


class _ChooseTask(NamedTuple):
    parts: Sequence[Path]  # the same part of each model's lattices
    weights: Weights


def _choose_chunk(task: _ChooseTask, path: Path) -> None:
    parts, weights = task

    def rank(lattice: Lattice) -> tuple[int, float]:
        """A lattice that stops short of the last frame costs less, but must not win for that."""
        return -lattice.node_frame[-1], lattice.cheapest(lattice.costs(weights))[1][0]

    alternatives = [read_lattices(part) for part in parts]
    write_lattices(path, {key: min((each[key] for each in alternatives), key=rank) for key in alternatives[0]})
