"""Polyphonic trees (Finke and Rogina, section 3.1): the polyphones seen in training, with counts and distributions."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bayesctx.formats.bundle import BundleFormat, array_fields
from bayesctx.lang.phones import PLACES
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import CENTRE, Context
from bayesctx.search.alignments import AlignedSpeech
from bayesctx.search.segments import fit_durations
from bayesctx.train.gmm.codebook_weights import gaussian_counts, shared_outputs
from bayesctx.train.gmm.moments import add_rows

OUTWARDS = CENTRE + np.array([0, -1, 1, -2, 2, -3, 3])  # a window's columns, nearest first
_FORMAT = BundleFormat("polyphonic trees", 1)
_MERGE_AT = 20_000  # polyphones held before repeats are added up


def polyphone_context(width: int) -> Context:
    """`width` phones on each side, of which at most one is in a neighbouring word."""
    return Context(f"poly{width}", tuple(offset for offset in range(-width, width + 1) if offset), word_reach=1)


@dataclass(frozen=True)
class PolyphonicTree:
    """The leaves, sorted from the centre outwards, so that each inner node is a run of them.

    A root is a centre phone, its children are its triphones, theirs are quinphones, and so on.
    """

    windows: np.ndarray  # (n, 7), masked
    counts: np.ndarray  # (n,) how often each polyphone was seen
    distributions: np.ndarray  # (n, positions, Gaussians): each sub-polyphone's frames, shared among its codebook

    @classmethod
    def of(cls, speech: AlignedSpeech, model: AcousticModel) -> PolyphonicTree:
        """Collect the polyphones of the model's context, each over the codebooks of its own states."""
        windows, leaves = _leaves(model.context.view(speech.segments.windows))
        paths = model.tying.paths(speech.segments.windows)
        positions, lengths = paths.shape[1], fit_durations(speech.durations, paths).ravel()
        rows = np.repeat(leaves[:, None] * positions + np.arange(positions), lengths)
        outputs, states = shared_outputs(model), np.repeat(paths, lengths)
        counts = gaussian_counts(outputs, speech.frames, states, rows, len(windows) * positions)
        shape = len(windows), positions, counts.shape[1]
        return cls(windows, np.bincount(leaves, minlength=len(windows)), counts.reshape(shape).astype(np.float32))

    @classmethod
    def merged(cls, parts: Sequence[PolyphonicTree]) -> PolyphonicTree:
        """Their sum, in float64 and in order."""
        windows, leaves = _leaves(np.concatenate([part.windows for part in parts]))
        counts = np.bincount(leaves, np.concatenate([part.counts for part in parts]), len(windows))
        stacked = np.concatenate([part.distributions for part in parts])
        total = add_rows(stacked.reshape(len(stacked), stacked.shape[1] * stacked.shape[2]), leaves, len(windows))
        return cls(windows, counts.astype(np.int64), total.reshape(len(windows), *stacked.shape[1:]))

    def counts_at(self, width: int) -> np.ndarray:
        """The count of each node at the depth `width`: each polyphone of that width."""
        return np.bincount(np.cumsum(_is_new(self.windows[:, OUTWARDS[: 2 * width + 1]])) - 1, self.counts).astype(int)

    def save(self, path: Path) -> None:
        """Write a file for `of_phone`."""
        _FORMAT.write(path, array_fields(self))

    @classmethod
    def of_phone(cls, files: Sequence[Path], phone: int) -> PolyphonicTree:
        """The tree of one centre phone, from several files."""
        parts: list[PolyphonicTree] = []
        for file in files:
            arrays = _FORMAT.read(file).arrays
            own = slice(*np.searchsorted(arrays["windows"][:, CENTRE] // PLACES, [phone, phone + 1]))
            parts.append(cls(**{name: array[own].copy() for name, array in arrays.items()}))
            if sum(len(part.counts) for part in parts[1:]) > _MERGE_AT:
                parts = [cls.merged(parts)]
        return cls.merged(parts)


def _is_new(rows: np.ndarray) -> np.ndarray:
    return np.append(True, (rows[1:] != rows[:-1]).any(axis=1))[: len(rows)]


def _leaves(windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct windows in the tree's order, and each window's number among them."""
    order = np.lexsort(windows[:, OUTWARDS[::-1]].T)
    is_new, leaves = _is_new(windows[order]), np.empty(len(windows), np.int64)
    leaves[order] = np.cumsum(is_new) - 1
    return windows[order[is_new]], leaves
