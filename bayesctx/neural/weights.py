"""A whole network as arrays, and how an untrained one starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesctx.features.front_end import frames_per_vector
from bayesctx.model.context import CENTRE
from bayesctx.neural.factors import POSITIONS, Factor
from bayesctx.neural.heads import ContextHeads
from bayesctx.neural.options import NetworkOptions
from bayesctx.neural.states import StateClassifier
from bayesctx.neural.trunk import Trunk


@dataclass(frozen=True)
class Weights:
    """The trunk and all that reads it. The priors are filled in once the network is trained."""

    trunk: Trunk
    states: StateClassifier
    heads: ContextHeads

    @classmethod
    def random(
        cls,
        inputs: dict[str, Any],
        standardisation: tuple[np.ndarray, np.ndarray],
        state_count: int,
        phone_count: int,
        options: NetworkOptions,
        random: np.random.Generator,
    ) -> Weights:
        """An untrained network for features with the settings `inputs`, as yet with no factors."""
        blocks, width, units, dim = options.blocks, options.width, options.expansion * options.width, options.output_dim
        filters = _matrix(random, blocks, width, options.taps, gain=0.5)
        filters[:, :, options.taps // 2] += 1  # each block starts by hearing mostly its own step
        trunk = Trunk(
            inputs,
            options.step,
            *standardisation,
            _matrix(random, width, inputs["dim"] * options.step // frames_per_vector(inputs)),
            _zeros(width),
            filters,
            _matrix(random, blocks, units, width),
            _zeros(blocks, units),
            _matrix(random, blocks, width, units, gain=blocks**-0.5),
            _zeros(blocks, width),
            np.tile(_matrix(random, dim, width), (options.step, 1)),  # neighbouring frames sound alike
            _zeros(options.step * dim),
        )
        centre = untrained_states(POSITIONS * phone_count, dim)
        heads = ContextHeads(
            centre_weight=centre.weight,
            centre_bias=centre.bias,
            centre_log_prior=centre.log_prior,
            offsets=ContextHeads.offsets_of([]),
            prior_keys=np.zeros(0, np.uint64),
            prior_counts=np.zeros(0, np.int64),
            **_untrained_heads(0, phone_count, options.head_units, dim, random),
        )
        return cls(trunk, untrained_states(state_count, dim), heads)

    def with_factors(self, factors: Sequence[Factor], random: np.random.Generator) -> Weights:
        """The network with an untrained head for each of `factors` that it lacks."""
        heads, new = self.heads, [each for each in factors if each not in self.heads.factors]
        _, phone_count, units = heads.weight.shape
        fresh = _untrained_heads(len(new), phone_count, units, self.trunk.dim, random)
        arrays = {name: np.concatenate([getattr(heads, name), rows]) for name, rows in fresh.items()}
        return replace(self, heads=replace(heads, offsets=ContextHeads.offsets_of([*heads.factors, *new]), **arrays))


def untrained_states(count: int, dim: int) -> StateClassifier:
    """A softmax that finds all states equally likely."""
    return StateClassifier(_zeros(count, dim), _zeros(count), _zeros(count))


def _untrained_heads(
    count: int, phones: int, units: int, dim: int, random: np.random.Generator
) -> dict[str, np.ndarray]:
    """`HEAD_ARRAYS` for `count` factors."""
    states = 0.5 * random.standard_normal((count, POSITIONS * phones, units), np.float32)
    neighbours = 0.5 * random.standard_normal((count, 2 * CENTRE - 1, phones, units), np.float32)
    return {
        "projection": _matrix(random, count, units, dim, gain=0.5),
        "state_embedding": states,
        "phone_embedding": neighbours,
        "weight": _zeros(count, phones, units),
        "bias": _zeros(count, phones),
    }


def _matrix(random: np.random.Generator, *shape: int, gain: float = 1.0) -> np.ndarray:
    return random.standard_normal(shape, np.float32) * np.float32(gain / np.sqrt(shape[-1]))


def _zeros(*shape: int) -> np.ndarray:
    return np.zeros(shape, np.float32)
