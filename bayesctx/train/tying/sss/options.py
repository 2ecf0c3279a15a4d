"""The settings of MDL-SSS, and the description length that a split adds."""

import math
from dataclasses import dataclass

from bayesctx.config import require


@dataclass(frozen=True)
class SssOptions:
    """The ``[sss]`` table."""

    contextual_cost: float
    temporal_cost: float
    first_path: int
    longest_path: int
    max_short_share: float
    temporal_iterations: int
    min_state_frames: int
    rare_frames: int
    max_phone_frames: int

    def __post_init__(self) -> None:
        require(self.contextual_cost > 0, "contextual_cost", "above 0")
        require(self.temporal_cost > 0, "temporal_cost", "above 0")
        require(1 <= self.first_path <= 6, "first_path", "from 1 to 6")
        require(self.first_path <= self.longest_path <= 6, "longest_path", "from first_path to 6")
        require(0 <= self.max_short_share <= 1, "max_short_share", "from 0 to 1")
        require(self.temporal_iterations >= 1, "temporal_iterations", "1 or more")
        require(self.min_state_frames >= 1, "min_state_frames", "1 or more")
        require(self.rare_frames >= 1, "rare_frames", "1 or more")
        require(self.max_phone_frames >= 1000, "max_phone_frames", "1000 or more")

    def penalties(self, dim: int, frames: float) -> tuple[float, float]:
        """What a contextual and a temporal split must gain: their weight times (new parameters / 2) ln(frames)."""
        return self.contextual_cost * dim * math.log(frames), self.temporal_cost * (dim + 0.5) * math.log(frames)
