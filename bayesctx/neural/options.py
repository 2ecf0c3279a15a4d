"""The settings of a network and of its training, and the sizes that follow from the data."""

import math
from dataclasses import dataclass, replace

from bayesctx.config import require
from bayesctx.features.feature_set import FeatureSet
from bayesctx.features.front_end import ENCODER, frames_per_vector


@dataclass(frozen=True)
class NetworkOptions:
    """The ``[network]`` table."""

    blocks: int
    width: int
    expansion: int
    taps: int
    step: int
    output_dim: int
    head_units: int
    prior_scale: float

    def __post_init__(self) -> None:
        require(0 <= self.blocks <= 100, "blocks", "from 0 to 100")
        for name in ("width", "output_dim", "head_units"):
            require(4 <= getattr(self, name) <= 8192, name, "from 4 to 8,192")
        require(1 <= self.expansion <= 16, "expansion", "from 1 to 16")
        require(1 <= self.taps <= 99 and self.taps % 2 == 1, "taps", "an odd number below 100")
        require(1 <= self.step <= 16, "step", "from 1 to 16")
        require(0 <= self.prior_scale <= 2, "prior_scale", "from 0 to 2")

    def sized_for(self, features: FeatureSet) -> NetworkOptions:
        """The options with the number of blocks chosen, if that was left to the data."""
        repeats = frames_per_vector(features.settings)
        require(self.step % repeats == 0, "step", f"a multiple of {repeats} for these features")
        usual = 3 if _is_encoded(features) else min(max(round(4 + math.log2(1 + features.hours)), 4), 16)
        return replace(self, blocks=self.blocks or usual)


@dataclass(frozen=True)
class TrainingOptions:
    """The ``[training]`` table."""

    objective: str
    acoustic_scale: float
    epochs: int
    chunk_seconds: float
    batch_chunks: int
    learning_rate: float
    weight_decay: float
    dropout: float
    time_masks: float
    feature_masks: float
    tempo: float
    jitter: float
    factor_weight: float
    held_out: float
    seed: int

    def __post_init__(self) -> None:
        require(self.objective in ("cross-entropy", "mmi"), "objective", "cross-entropy or mmi")
        require(0 < self.acoustic_scale <= 1, "acoustic_scale", "above 0 and at most 1")
        require(0 <= self.epochs <= 10_000, "epochs", "from 0 to 10,000")
        require(0.2 <= self.chunk_seconds <= 60, "chunk_seconds", "from 0.2 to 60")
        require(0 <= self.batch_chunks <= 4096, "batch_chunks", "from 0 to 4,096")
        require(0 < self.learning_rate <= 1, "learning_rate", "above 0 and at most 1")
        for name in ("dropout", "time_masks", "feature_masks", "tempo", "held_out"):
            require(0 <= getattr(self, name) <= 0.5, name, "from 0 to 0.5")
        for name in ("weight_decay", "jitter", "factor_weight", "seed"):
            require(getattr(self, name) >= 0, name, "0 or more")

    def sized_for(self, features: FeatureSet, *, heads_alone: bool = False) -> TrainingOptions:
        """The options with the epochs and the batch chosen, if they were left to the data."""
        hours = max(features.hours, 0.01)
        epochs = round(min(max((10 if _is_encoded(features) else 26) * hours**-0.3, 3), 40))
        if heads_alone or self.objective == "mmi":  # both go on from a trained trunk, and need little more
            epochs = max(epochs // 4, 1)
        batch_chunks = 8 * min(max(round(1.6 * math.sqrt(hours)), 1), 32)
        return replace(self, epochs=self.epochs or epochs, batch_chunks=self.batch_chunks or batch_chunks)


@dataclass(frozen=True)
class DeviceOptions:
    """The ``[device]`` table. It says where and how to compute, which changes results only by rounding."""

    device: str
    precision: str

    def __post_init__(self) -> None:
        require(self.precision in ("auto", "bfloat16", "float32"), "precision", "auto, bfloat16 or float32")


def _is_encoded(features: FeatureSet) -> bool:
    return features.settings["kind"] == ENCODER
