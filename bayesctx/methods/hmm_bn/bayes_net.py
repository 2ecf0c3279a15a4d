"""The Bayesian network under an HMM state (Sakti, Markov and Nakamura, 2006), and its marginal mixtures.

The state Q has the children C_L and C_R, the classes of the second-left and second-right phones. The observation X
depends on all three, and on any variables of the speaker, which have no parents.
"""

from dataclasses import dataclass

import numpy as np

from bayesctx.formats.ragged import offsets_of
from bayesctx.model.mixtures import GaussianMixtures

STATE, LEFT, RIGHT, FIRST_SPEAKER_VARIABLE = range(4)  # the columns of a cell


@dataclass(frozen=True)
class BayesNet:
    """A *cell* is a value of each discrete variable. Only those that training saw exist, sorted by state.

    Cells of one state may share a Gaussian. Gaussians are numbered in the order of their states.
    """

    cells: np.ndarray  # (C, 3 + speaker variables) int
    counts: np.ndarray  # (C,) frames
    gaussian: np.ndarray  # (C,) into the next two
    means: np.ndarray  # (G, D)
    variances: np.ndarray  # (G, D)

    def cell_weights(self) -> np.ndarray:
        """P(a) P(g) P(c_L | q) P(c_R | q) of equations 4 and 5, scaled to sum to 1 over each state's cells."""
        states = self.cells[:, STATE].astype(np.int64)
        weights = np.ones(len(states))
        for column in range(LEFT, self.cells.shape[1]):
            values = self.cells[:, column]
            event = values if column >= FIRST_SPEAKER_VARIABLE else states * (values.max() + 1) + values
            weights *= np.bincount(event, self.counts)[event]  # each table's denominator is constant within a state
        return weights / np.bincount(states, weights)[states]

    def marginalised(self, others: GaussianMixtures) -> GaussianMixtures:
        """P(x | q) with every other variable hidden. A state without cells keeps its mixture in `others`."""
        owners = np.zeros(len(self.means), np.int64)
        owners[self.gaussian] = self.cells[:, STATE]
        sizes = np.bincount(owners, minlength=len(others.offsets) - 1)
        weights = np.bincount(self.gaussian, self.cell_weights())
        own = GaussianMixtures(offsets_of(sizes), weights, self.means, self.variances)
        return GaussianMixtures.joined([(own if size else others).of_state(state) for state, size in enumerate(sizes)])
