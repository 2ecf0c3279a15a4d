"""Rescoring one lattice, in three steps. The stages on disk and the `Rescorer` in memory both take them here.

First the lattice is expanded until each phone has one wide context, and the baseline scores the distinct segments.
Then each component scores the same segments. Last, a combination turns these scores into new acoustic costs.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayesctx.formats.bundle import array_fields
from bayesctx.lattice.lattice import Lattice, Weights
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.rescore.decisions import Combination
from bayesctx.rescore.expand import SegmentedLattice, SegmentOptions, expand, prune_and_expand
from bayesctx.rescore.scores import ModelScores, Scores


@dataclass(frozen=True)
class ScoredLattice:
    """An expanded lattice with the scores of its segments."""

    wide: SegmentedLattice
    scores: Scores
    durations: np.ndarray  # (segments, longest path): the baseline's frames in each state

    @classmethod
    def of(
        cls,
        lattice: Lattice,
        baseline: AcousticModel,
        frames: np.ndarray,
        weights: Weights,
        reach: int,
        pruning: SegmentOptions | None,
    ) -> ScoredLattice:
        """Expand a lattice of frames (T, D), after any pruning under `weights`, and score it with the baseline."""
        wide = expanded(lattice, weights, reach, pruning, baseline.frame_shift)
        scores, durations = ModelScores.of_baseline(baseline, frames, wide.segments)
        return cls(wide, Scores(wide.segments.offsets, scores, {}), durations)

    def scores_of(self, component: AcousticModel, frames: np.ndarray) -> ModelScores:
        """What a component makes of the segments."""
        return ModelScores.of(component, frames, self.wide.segments, self.durations)

    def with_components(self, components: Mapping[str, ModelScores]) -> ScoredLattice:
        """A copy that holds the results of `scores_of`, by the components' names."""
        return replace(self, scores=replace(self.scores, components=components))

    def rescored(self, combination: Combination) -> Lattice:
        """The expanded lattice with new acoustic costs."""
        return self.wide.rescored(combination.gains(self.scores), combination.own_share)

    def arrays(self) -> dict[str, np.ndarray]:
        """All but the components' scores, as `from_arrays` takes it."""
        return self.wide.arrays() | array_fields(self.scores.baseline) | {"durations": self.durations}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> ScoredLattice:
        """The inverse of `arrays`."""
        wide = SegmentedLattice.from_arrays(arrays)
        baseline = ModelScores(arrays["own"], arrays["shared"], arrays["seen"])
        return cls(wide, Scores(wide.segments.offsets, baseline, {}), arrays["durations"])


def expanded(
    lattice: Lattice, weights: Weights, reach: int, pruning: SegmentOptions | None, frame_shift: float
) -> SegmentedLattice:
    """A lattice is pruned before it is expanded. An N-best list, which has no `pruning`, is expanded whole."""
    return prune_and_expand(lattice, weights, reach, pruning, frame_shift) if pruning else expand(lattice, reach)


def reads_trunk_input(component: AcousticModel, baseline: AcousticModel) -> bool:
    """Whether the baseline is a network, and the component a model of the features that its trunk reads."""
    return "trunk" in baseline.features and "trunk" not in component.features
