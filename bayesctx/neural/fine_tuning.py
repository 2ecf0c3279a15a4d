"""Fine-tuning a finished system's network on a little aligned speech, which is held in memory.

The trunk, the softmax over tied states and the heads of all the components learn together, as they did at first, so
that none of them is left reading hidden frames that it does not know. Their priors stay those of the training speech.
"""

import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from bayesctx.config import Config, require
from bayesctx.features.feature_set import FeatureSet
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import ContextCounts
from bayesctx.neural.batches import AlignedCorpus
from bayesctx.neural.heads import HEAD_ARRAYS, ContextHeads
from bayesctx.neural.options import DeviceOptions, NetworkOptions, TrainingOptions
from bayesctx.neural.states import StateClassifier
from bayesctx.neural.trunk import Trunk
from bayesctx.neural.weights import Weights
from bayesctx.search.alignments import StateAlignment


@dataclass(frozen=True)
class FineTuningOptions:
    """The ``[fine_tuning]`` table."""

    epochs: int
    learning_rate: float

    def __post_init__(self) -> None:
        require(1 <= self.epochs <= 1000, "epochs", "from 1 to 1,000")
        require(0 < self.learning_rate <= 1, "learning_rate", "above 0 and at most 1")


@dataclass(frozen=True)
class SystemNetwork:
    """A trunk, the first pass's model over it, and a system's components, of which some may be its heads."""

    trunk: Trunk
    model: AcousticModel
    components: Mapping[str, AcousticModel]

    def weights(self, config: Config) -> Weights:
        """The network in one piece, with each factor once. Without components, it gets an untrained centre."""
        states, outputs = self.model.outputs, (each.outputs for each in self.components.values())
        assert isinstance(states, StateClassifier)
        if not (heads := [each for each in outputs if isinstance(each, ContextHeads)]):
            shape = config.build("network", NetworkOptions, blocks=1, output_dim=self.trunk.dim, step=self.trunk.step)
            sizes, scaling = (self.model.state_count, len(self.model.phones)), (self.trunk.mean, self.trunk.scale)
            heads = [Weights.random(self.trunk.inputs, scaling, *sizes, shape, np.random.default_rng(0)).heads]
        rows = {name: np.concatenate([getattr(each, name) for each in heads]) for name in ("offsets", *HEAD_ARRAYS)}
        every = replace(heads[0], **rows)
        return Weights(self.trunk, states, every.only(list(dict.fromkeys(every.factors)), _priors(every)))

    def with_weights(self, weights: Weights) -> SystemNetwork:
        """The inverse of `weights`. Every model of hidden frames is marked as one of the new trunk's."""

        def renewed(model: AcousticModel) -> AcousticModel:
            outputs = model.outputs
            if isinstance(outputs, ContextHeads):
                outputs = weights.heads.only(outputs.factors, _priors(outputs))
            elif isinstance(outputs, StateClassifier):
                outputs = weights.states
            return replace(model, features=weights.trunk.settings, outputs=outputs)

        components = {
            name: renewed(each) if "trunk" in each.features else each for name, each in self.components.items()
        }
        return SystemNetwork(weights.trunk, renewed(self.model), components)


@dataclass(frozen=True, eq=False, repr=False)
class _FeaturesInMemory(FeatureSet):
    frames: Mapping[str, np.ndarray] = field(default_factory=dict)

    def read(self, utterance_id: str) -> np.ndarray:
        return self.frames[utterance_id].copy()


def fine_tuned(
    network: SystemNetwork, speech: list[tuple[np.ndarray, StateAlignment]], config: Config, threads: int
) -> SystemNetwork:
    """Train by cross-entropy on the trunk's input features (T, D) and their alignments, with the usual augmentation."""
    from bayesctx.neural.trainer import Machine, NetworkTrainer

    ids = tuple(f"{number:08}" for number in range(len(speech)))
    frames, alignments = (dict(zip(ids, column, strict=True)) for column in zip(*speech, strict=True))
    counts = {key: len(frames[key]) for key in ids}
    features = _FeaturesInMemory(Path(), ids, counts, {}, network.trunk.inputs, "", {}, {}, frames=frames)
    own = config.build("fine_tuning", FineTuningOptions)
    # Weight decay would draw the weights towards zero, and so away from all that the network knew.
    fixed = {"objective": "cross-entropy", "weight_decay": 0.0, "held_out": 0.0}
    options = config.build("training", TrainingOptions, epochs=own.epochs, learning_rate=own.learning_rate, **fixed)
    corpus = AlignedCorpus(features, alignments, network.model.tying)
    machine = Machine(config.build("device", DeviceOptions), threads)
    trainer = NetworkTrainer(network.weights(config), corpus, options.sized_for(features), machine)
    with tempfile.TemporaryDirectory() as scratch:  # So short a training is not worth resuming.
        return network.with_weights(trainer.train(Path(scratch, "checkpoint.npz")))


def _priors(heads: ContextHeads) -> ContextCounts:
    return ContextCounts(heads.prior_keys, heads.prior_counts)
