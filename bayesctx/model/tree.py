"""Tying by decision trees: one tree for each phone and position in its path."""

from dataclasses import dataclass

import numpy as np

from bayesctx.kernels import kernel
from bayesctx.lang.phones import PLACES
from bayesctx.model.context import CENTRE, MONOPHONE
from bayesctx.model.interfaces import NO_STATE, Tying

LEAF = -1


@dataclass(frozen=True)
class DecisionTree(Tying):
    """An inner node asks whether the phone in one column of the window belongs to a set."""

    roots: np.ndarray  # (phones, positions) int32 nodes; NO_STATE after a shorter path
    sets: np.ndarray  # (sets, position-dependent phones + 1) bool; the last column answers for a HIDDEN phone
    nodes: np.ndarray  # (nodes, 4) int32: column, set, yes, no; or LEAF, state, 0, 0

    @classmethod
    def monophone(cls, phone_count: int, positions: int) -> DecisionTree:
        """No questions: state ``positions * phone + position``."""
        nodes = np.zeros((phone_count * positions, 4), np.int32)
        nodes[:, 0], nodes[:, 1] = LEAF, np.arange(len(nodes))
        sets = np.zeros((0, PLACES * phone_count + 1), np.bool_)
        return cls(MONOPHONE, nodes[:, 1].reshape(phone_count, positions).copy(), sets, nodes)

    def paths(self, windows: np.ndarray) -> np.ndarray:
        viewed = self.context.view(windows)
        if viewed.size and viewed.max() >= PLACES * len(self.roots):
            raise ValueError("a window holds a phone that the tree does not know")
        return _descend(viewed, self.roots, self.sets, self.nodes)


@dataclass(frozen=True)
class SkippingTree(DecisionTree):
    """A tree whose phones may pass over some of their states. Following a whole path is always allowed."""

    skip_costs: np.ndarray  # (states, positions) float32, as `Tying.skips` gives them

    def skips(self) -> np.ndarray:
        return self.skip_costs


@kernel
def _descend(windows: np.ndarray, roots: np.ndarray, sets: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    paths = np.empty((len(windows), roots.shape[1]), np.int32)
    for row in range(len(windows)):
        for position in range(roots.shape[1]):
            node = roots[windows[row, CENTRE] // PLACES, position]
            if node == NO_STATE:
                paths[row, position] = NO_STATE
                continue
            while nodes[node, 0] != LEAF:
                node = nodes[node, 2] if sets[nodes[node, 1], windows[row, nodes[node, 0]]] else nodes[node, 3]
            paths[row, position] = nodes[node, 1]
    return paths
