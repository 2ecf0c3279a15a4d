"""The update of a network's weights: Muon for the hidden layers' matrices, and Adam for all the rest.

Muon (Jordan and others, 2024) replaces a matrix's smoothed gradient by the nearest orthogonal matrix, so that rare
directions are learnt as fast as common ones. PyTorch's own always works in bfloat16, which many processors emulate
very slowly.
"""

import math

import torch
from torch import Tensor

from bayesctx.neural.network import Network
from bayesctx.neural.options import TrainingOptions

_MOMENTUM, _ADAM_BETAS, _ADAM_EPSILON = 0.9, (0.9, 0.98), 1e-8
_NEWTON_SCHULZ, _ITERATIONS = (3.4445, -4.7750, 2.0315), 5  # a polynomial that drives singular values towards 1
_UPDATE_SIZE = 0.2  # the usual root mean square of Adam's update, so that one learning rate serves both
_WARM_UP = 0.03  # of the whole training
_LARGEST_GRADIENT = 2.0


def orthogonalised(matrix: Tensor, dtype: torch.dtype) -> Tensor:
    """The matrix with the same singular vectors, and with its singular values near 1."""
    is_tall = matrix.shape[0] > matrix.shape[1]
    result = (matrix / (matrix.norm() + 1e-12)).to(dtype)
    result, (linear, cubic, quintic) = result.T if is_tall else result, _NEWTON_SCHULZ
    for _ in range(_ITERATIONS):
        gram = result @ result.T
        result = torch.addmm(result, torch.addmm(gram, gram, gram, beta=cubic, alpha=quintic), result, beta=linear)
    return result.T if is_tall else result


class Optimiser:
    """`state` holds every moving average by name, for a checkpoint."""

    def __init__(self, network: Network, options: TrainingOptions, dtype: torch.dtype) -> None:
        self._options, self._dtype = options, dtype
        self._parameters = {name: each for name, each in network.named_parameters() if each.requires_grad}
        self.state = {f"mean.{name}": torch.zeros_like(each) for name, each in self._parameters.items()}
        matrices = set(map(id, network.matrices()))
        for name, each in self._parameters.items():
            if id(each) not in matrices:
                self.state[f"square.{name}"] = torch.zeros_like(each)

    @torch.no_grad()
    def update(self, number: int, progress: float) -> None:
        """Take update `number`, counted from 1. The learning rate rises briefly, then falls to 0 at `progress` 1."""
        rate = self._options.learning_rate * min(progress / _WARM_UP, (1 - progress) / (1 - _WARM_UP))
        torch.nn.utils.clip_grad_norm_(self._parameters.values(), _LARGEST_GRADIENT)
        for name, parameter in self._parameters.items():
            if (gradient := parameter.grad) is None:
                continue
            mean, square = self.state[f"mean.{name}"], self.state.get(f"square.{name}")
            parameter.mul_(1 - rate * self._options.weight_decay * (parameter.ndim > 1))
            if square is None:
                ahead = gradient.lerp(mean.lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM)
                size = _UPDATE_SIZE * math.sqrt(max(parameter.shape))
                parameter.add_(orthogonalised(ahead, self._dtype), alpha=-rate * size)
            else:
                first, second = _ADAM_BETAS
                mean.lerp_(gradient, 1 - first)
                spread = square.lerp_(gradient * gradient, 1 - second).div(1 - second**number).sqrt_()
                parameter.addcdiv_(mean, spread.add_(_ADAM_EPSILON), value=-rate / (1 - first**number))
            parameter.grad = None
