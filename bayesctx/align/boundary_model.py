"""The boundary model: a small model of fine frames, which moves roughly placed boundaries to where the sound changes.

A recogniser is free to put its boundaries anywhere, so long as it does so consistently, and its many states learn to.
This model is kept too simple for that. A state is one Gaussian, whose mean is the sum of a term for its own phone and a
term for the neighbouring one. Two more cues weigh each boundary: how fast the spectrum changes there, and how usual a
duration it leaves the phones on either side. docs/alignment-method.md gives the whole method.

More Gaussians, LDA, second differences, MLLR, more training speech and averaging several models were each tried, and
none lowered the error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from bayesctx.align.band import Band, expected_boundaries
from bayesctx.align.chain import STATES, Chain
from bayesctx.align.fine_frames import DIM
from bayesctx.formats.bundle import BundleFormat, array_fields, prefixed
from bayesctx.formats.schema import Offsets, Reals, check_arrays, expect, naming_damage
from bayesctx.lang.phones import FILLERS, SILENCE
from bayesctx.model.mixtures import GaussianMixtures

BOUNDARIES_FILE = "boundaries.npz"
_FORMAT = BundleFormat("boundary model", 1)
_ACOUSTIC_SCALE = 0.1  # overlapping frames are far from independent
_CHANGE_WEIGHT = 4.0
_DURATION_WEIGHT = 1.0
_ADAPTATION_PRIOR_FRAMES = 30.0
# A recogniser gives a phone the echo and breath beside it. Were those frames learnt, this model would do the same.
_BESIDE_PAUSE_WEIGHT = 0.002
_ARRAYS = {
    "means": Reals(f"rows {DIM}"),
    "neighbour_offsets": Reals(f"rows {DIM}"),
    "variances": Reals(f"rows {DIM}", least=1e-12),
    "duration_means": Reals("phones 2"),
    "duration_deviations": Reals("phones", least=1e-6),
    "silence.offsets": Offsets("2", into="gaussians"),
    "silence.weights": Reals("gaussians", least=0, most=1.001),
    "silence.means": Reals(f"gaussians {DIM}"),
    "silence.variances": Reals(f"gaussians {DIM}", least=1e-12),
}


class StateStats(NamedTuple):
    """The frames that each state of some chains has now. A row of the model is ``STATES * phone + position``."""

    rows: np.ndarray  # (S,)
    neighbour_rows: np.ndarray  # (S,)
    counts: np.ndarray  # (S,)
    sums: np.ndarray  # (S, DIM)
    squares: np.ndarray  # (S, DIM)

    @classmethod
    def of(cls, chains: Sequence[Chain]) -> StateStats:
        """The states of phones, without those of pauses. The half of a phone that is next to a pause hardly counts."""
        parts = []
        for chain in chains:
            features, edges = chain.features, np.rint(chain.boundaries).astype(int)
            rows, neighbour_rows = _rows(chain)
            ones = np.ones(len(features), np.float32)
            owns = csr_array((ones, np.arange(len(features)), edges), shape=(len(rows), len(features)))
            columns = rows, neighbour_rows, np.diff(edges), owns @ features, owns @ features**2
            parts.append([column[rows // STATES != SILENCE] for column in columns])
        rows, neighbour_rows, counts, sums, squares = map(np.concatenate, zip(*parts, strict=True))
        weights = np.where(neighbour_rows // STATES == SILENCE, _BESIDE_PAUSE_WEIGHT, 1.0)
        return cls(rows, neighbour_rows, counts * weights, sums * weights[:, None], squares * weights[:, None])

    def mean_by(self, rows: np.ndarray, totals: np.ndarray, size: int, prior_frames: float) -> np.ndarray:
        """Each state's totals (S, DIM) -> (size, DIM) their mean per frame in each row, drawn towards zero."""
        members = csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(size, len(rows)))
        return members @ totals / (members @ self.counts + prior_frames)[:, None]


@dataclass(frozen=True)
class BoundaryModel:
    """For P phones. Durations are log-normal, in seconds."""

    means: np.ndarray  # (P * STATES, DIM)
    neighbour_offsets: np.ndarray  # (P * STATES, DIM) what a phone adds to the mean of a state beside it
    variances: np.ndarray  # (P * STATES, DIM)
    duration_means: np.ndarray  # (P, 2) within speech, and before a pause
    duration_deviations: np.ndarray  # (P,)
    silence: GaussianMixtures  # one state

    def refine(self, chains: Sequence[Sequence[Chain]]) -> list[np.ndarray]:
        """Better times (n, 2) for the phones of each of one speaker's utterances, from `speaker_chains`."""
        utterances = [list(map(self.realigned, each)) for each in chains]
        if any(utterances):
            adapted = self.adapted([chain for each in utterances for chain in each])
            utterances = [list(map(adapted.realigned, each)) for each in utterances]
        return [np.concatenate([np.empty((0, 2)), *(chain.times() for chain in each)]) for each in utterances]

    def realigned(self, chain: Chain) -> Chain:
        """The chain with each boundary at its posterior mean."""
        band, (rows, neighbour_rows) = chain.band, _rows(chain)
        is_phone = rows // STATES != SILENCE
        rows, neighbour_rows = rows[is_phone], neighbour_rows[is_phone]
        means = self.means[rows] + self.neighbour_offsets[neighbour_rows]
        own = GaussianMixtures(np.arange(len(rows) + 1), np.ones(len(rows)), means, self.variances[rows])
        states = np.cumsum(is_phone) * is_phone
        scores = GaussianMixtures.joined([self.silence, own]).score_spans(chain.features, states, *band.spans)
        return replace(chain, boundaries=expected_boundaries(band, _ACOUSTIC_SCALE * scores, self._cues(chain, band)))

    def adapted(self, chains: Sequence[Chain]) -> BoundaryModel:
        """The model with maximum a posteriori means for the speaker of these chains."""
        stats = StateStats.of(chains)
        expected = self.means[stats.rows] + self.neighbour_offsets[stats.neighbour_rows]
        residuals = stats.sums - stats.counts[:, None] * expected
        moves = stats.mean_by(stats.rows, residuals, len(self.means), _ADAPTATION_PRIOR_FRAMES)
        pauses = np.concatenate([chain.features[chain.in_pause] for chain in chains])
        excess = pauses.sum(axis=0, dtype=np.float64) - len(pauses) * self.silence.weights @ self.silence.means
        silence = replace(self.silence, means=self.silence.means + excess / (len(pauses) + _ADAPTATION_PRIOR_FRAMES))
        return replace(self, means=self.means + moves, silence=silence)

    def _cues(self, chain: Chain, band: Band) -> np.ndarray:
        """The log weight of each boundary at each frame of its band; zero for those inside a phone."""
        widths, first_states, edges = band.latest - band.earliest + 1, chain.first_states, chain.edges
        inner = first_states[1:-1]
        # One entry for each frame at which a segment, `after`, may start.
        after = np.repeat(np.arange(1, len(chain.phones)), widths[inner])
        steps = np.arange(len(after)) - (np.cumsum(widths[inner]) - widths[inner])[after - 1]
        frames = band.earliest[first_states[after]] + steps
        weights = _CHANGE_WEIGHT * chain.change[frames].astype(np.float64)
        # A phone's other end is taken to stay where it is now.
        is_empty, columns = chain.is_empty, precedes_pause(chain).astype(int)
        left, right = after - 1 - is_empty[after - 1], after + is_empty[after]
        for segments, lengths in ((left, frames - edges[left]), (right, edges[right + 1] - frames)):
            phones = chain.phones[segments]
            excess = np.log(np.maximum(lengths, 1) * chain.frame_shift) - self.duration_means[phones, columns[segments]]
            weights -= _DURATION_WEIGHT * (phones >= FILLERS) * (excess / self.duration_deviations[phones]) ** 2 / 2
        # The two ends of a pause that is probably not there are one boundary, whose cues must count only once.
        is_unheard = chain.is_unheard
        weights[is_unheard[after] | is_unheard[after - 1]] /= 2
        cues = np.zeros(widths.sum())
        cues[(np.cumsum(widths) - widths)[first_states[after]] + steps] = weights
        return cues

    def save(self, path: Path) -> None:
        """Write the file `path`."""
        _FORMAT.write(path, array_fields(self) | prefixed("silence", array_fields(self.silence)))

    @classmethod
    def load(cls, path: Path, phone_count: int) -> BoundaryModel:
        """Read the file `path`, which must be for this many phones."""
        bundle = _FORMAT.read(path)
        with naming_damage(path, _FORMAT.kind):
            sizes = check_arrays(bundle.arrays, _ARRAYS, phones=phone_count, rows=phone_count * STATES)
            expect(sizes["gaussians"], "it has no model of silence")
        silence = GaussianMixtures(**bundle.under("silence"))
        return cls(**{name: bundle[name] for name in _ARRAYS if "." not in name}, silence=silence)


def precedes_pause(chain: Chain) -> np.ndarray:
    """(N,) whether a pause follows each segment. Speakers slow down there."""
    return np.append(((chain.phones == SILENCE) & ~chain.is_empty)[1:], False)


def _rows(chain: Chain) -> tuple[np.ndarray, np.ndarray]:
    segments, positions = chain.states
    return STATES * chain.phones[segments] + positions, STATES * chain.neighbours + positions
