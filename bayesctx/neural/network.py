"""The network in PyTorch, as it is trained. `trunk`, `states` and `heads` compute the same from its arrays."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from bayesctx.model.context import CENTRE
from bayesctx.neural.batches import PADDING
from bayesctx.neural.factors import Factor
from bayesctx.neural.heads import HEAD_ARRAYS
from bayesctx.neural.sequence import Denominator
from bayesctx.neural.trunk import NORM_EPSILON
from bayesctx.neural.weights import Weights

_BLOCK_ARRAYS = ("filters", "expand_weight", "expand_bias", "reduce_weight", "reduce_bias")
_MMI_CHUNKS = 16  # at a time, which bounds the memory for every state's score in every frame
_LEAST_SCORE = -25.0  # below the best state's, so that no likelihood is 0


class Losses(NamedTuple):
    """Cross-entropies and MMI's loss, each summed over the frames that it applies to."""

    states: Tensor
    centre: Tensor
    factors: Tensor  # of all the heads being trained
    sequence: Tensor  # MMI's, for one frame in each step; 0 without it


class Mmi(NamedTuple):
    """What sequence training needs."""

    denominator: Denominator
    acoustic_scale: float


class Network(nn.Module):
    """With `only_factors`, just the heads of those factors learn, and all else is frozen."""

    def __init__(
        self, weights: Weights, dtype: torch.dtype, only_factors: Sequence[Factor] | None = None, mmi: Mmi | None = None
    ) -> None:
        super().__init__()
        self._start, self._dtype, self._is_frozen = weights, dtype, only_factors is not None
        trunk, heads, self._mmi = weights.trunk, weights.heads, mmi
        self.ends = _parameters(trunk, ("first_weight", "first_bias", "last_weight", "last_bias"))
        self.blocks = nn.ModuleList(_parameters(trunk, _BLOCK_ARRAYS, row) for row in range(len(trunk.filters)))
        self.states = _parameters(weights.states, ("weight", "bias"))
        self.centre = _parameters(heads, ("centre_weight", "centre_bias"))
        self.requires_grad_(not self._is_frozen)
        self.factors = list(heads.factors if only_factors is None else only_factors)
        self._rows = [heads.factors.index(each) for each in self.factors]
        self.heads = nn.ModuleList(_parameters(heads, HEAD_ARRAYS, row) for row in self._rows)

    def hidden(self, inputs: Tensor, dropout: Tensor) -> Tensor:
        """Steps (B, L, inputs) -> hidden frames (B, L, step, dim)."""
        hidden = self._linear(inputs.to(self._dtype), self.ends["first_weight"], self.ends["first_bias"])
        for block, kept in zip(self.blocks, dropout.to(self._dtype).unbind(1), strict=True):
            weights: Any = block
            filters = weights["filters"].to(self._dtype)[:, None, None]
            # As an image one pixel high whose channels come last, which is how the steps lie in memory.
            image, padding = hidden.transpose(1, 2)[:, :, None], (0, filters.shape[3] // 2)
            filtered = functional.conv2d(image, filters, padding=padding, groups=len(filters))[:, :, 0].transpose(1, 2)
            units = self._linear(_standardised(filtered), weights["expand_weight"], weights["expand_bias"]).relu()
            change = self._linear(units, weights["reduce_weight"], weights["reduce_bias"])
            hidden = torch.addcmul(hidden, change, kept[:, None])
        frames = self._linear(_standardised(hidden), self.ends["last_weight"], self.ends["last_bias"])
        return frames.unflatten(2, (self._start.trunk.step, -1))

    def forward(self, inputs: Tensor, states: Tensor, labels: Tensor, phases: Tensor, dropout: Tensor) -> Losses:
        """The losses of a `Batch`. Neighbouring frames teach nearly the same, so only one of each step is scored."""
        hidden = self.hidden(inputs, dropout)
        chosen = torch.arange(phases.numel(), device=phases.device) * hidden.shape[2] + phases.flatten()
        frames = hidden.flatten(0, 2).index_select(0, chosen)
        sequence = frames.new_zeros((), dtype=torch.float32)
        if self._mmi and torch.is_grad_enabled():
            sequence = self._mmi_loss(self._mmi, hidden.flatten(1, 2), states.flatten(1)) / hidden.shape[2]
        states, labels = states.flatten()[chosen].long(), labels.flatten(0, 2)[chosen].long()
        factors = frames.new_zeros((), dtype=torch.float32)
        for factor, head in zip(self.factors, self.heads, strict=True):
            logits = self._factor_logits(factor, head, frames, labels)
            factors = factors + _cross_entropy(logits, labels[:, CENTRE + factor.target])
        if self._is_frozen:
            return Losses(torch.zeros_like(factors), torch.zeros_like(factors), factors, sequence)
        tied = self._linear(frames, self.states["weight"], self.states["bias"])
        centre = self._linear(frames, self.centre["centre_weight"], self.centre["centre_bias"])
        return Losses(_cross_entropy(tied, states), _cross_entropy(centre, labels[:, CENTRE]), factors, sequence)

    def weights(self) -> Weights:
        """The network as it is now."""
        start = self._start
        blocks = [_arrays(block) for block in self.blocks]
        stacked: dict[str, Any] = {name: np.stack([each[name] for each in blocks]) for name in _BLOCK_ARRAYS}
        trunk = replace(start.trunk, **_arrays(self.ends) | stacked)
        heads = {name: getattr(start.heads, name).copy() for name in HEAD_ARRAYS}
        for row, head in zip(self._rows, self.heads, strict=True):
            for name, array in _arrays(head).items():
                heads[name][row] = array
        return Weights(
            trunk, replace(start.states, **_arrays(self.states)), replace(start.heads, **_arrays(self.centre), **heads)
        )

    def matrices(self) -> list[nn.Parameter]:
        """The hidden layers' weights, as against biases, filters, embeddings and the weights of a softmax."""
        inner = ("first_weight", "last_weight", "expand_weight", "reduce_weight", "projection")
        return [each for name, each in self.named_parameters() if each.requires_grad and name.endswith(inner)]

    def _mmi_loss(self, mmi: Mmi, frames: Tensor, states: Tensor) -> Tensor:
        """For hidden frames (B, T, D). Forward-backward runs on the CPU, and its gradient is attached to the logits."""
        weight, bias = self.states["weight"].to(self._dtype), self.states["bias"]
        log_prior, total = bias.new_tensor(self._start.states.log_prior), bias.new_zeros(())
        for own_frames, own_states in zip(frames.split(_MMI_CHUNKS), states.split(_MMI_CHUNKS), strict=True):
            logits = weight @ own_frames.permute(1, 2, 0)  # (T, S, chunks)
            with torch.no_grad():
                scores = (logits + (bias - log_prior)[:, None]).mul_(mmi.acoustic_scale)
                table = scores.sub_(scores.amax(1, keepdim=True)).clamp_(min=_LEAST_SCORE).exp_().contiguous().cpu()
                loss = mmi.denominator.gradient(table.numpy(), own_states.cpu().numpy()) / mmi.acoustic_scale
                gradient = table.to(logits.device)
            attached = (logits * gradient.to(logits.dtype)).sum().float() + bias @ gradient.sum((0, 2))
            total = total + attached - attached.detach() + loss
        return total

    def _factor_logits(self, factor: Factor, head: Any, frames: Tensor, labels: Tensor) -> Tensor:
        known = labels.clamp(min=0)  # a row with a hidden phone is left out of the loss
        given = head["state_embedding"].index_select(0, known[:, CENTRE])
        for number, column in enumerate(factor.condition_columns):
            given = given + head["phone_embedding"][number].index_select(0, known[:, column])
        units = (self._linear(frames, head["projection"], None) + given.to(self._dtype)).relu()
        return self._linear(units, head["weight"], head["bias"])

    def _linear(self, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return functional.linear(inputs, weight.to(self._dtype), None if bias is None else bias.to(self._dtype))


def _parameters(part: object, names: Sequence[str], row: int | slice = slice(None)) -> nn.ParameterDict:
    return nn.ParameterDict({name: nn.Parameter(torch.tensor(getattr(part, name)[row])) for name in names})


def _arrays(module: nn.Module) -> dict[str, Any]:
    return {name: parameter.detach().cpu().numpy().copy() for name, parameter in module.named_parameters()}


def _standardised(rows: Tensor) -> Tensor:
    return functional.layer_norm(rows, rows.shape[-1:], eps=NORM_EPSILON)


def _cross_entropy(logits: Tensor, targets: Tensor) -> Tensor:
    """Summed over the rows that have a target. PyTorch's own would need all the logits in float32."""
    chosen = logits.log_softmax(1).gather(1, targets.clamp(min=0)[:, None])[:, 0]
    return -(chosen.float() * (targets > PADDING)).sum()
