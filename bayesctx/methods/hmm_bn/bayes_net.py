"""The Bayesian network under an HMM state (Sakti, Markov and Nakamura, 2006), and its marginal mixtures.

The state Q has the children C_L and C_R, the classes of the second-left and second-right phones. The observation X
depends on all three, and on any variables of the speaker, which have no parents.
"""

from dataclasses import dataclass

import numpy as np

from bayesctx.formats.bundle import array_fields
from bayesctx.formats.ragged import offsets_of
from bayesctx.lang.phones import PLACES
from bayesctx.methods.hmm_bn.variables import Structure, Term, variable_tables
from bayesctx.model.conditioned import ConditionedMixtures, variable_keys
from bayesctx.model.context import CENTRE, WIDTH
from bayesctx.model.mixtures import GaussianMixtures

STATE, LEFT, RIGHT, FIRST_SPEAKER_VARIABLE = range(4)  # the columns of a cell
CLASS_STRUCTURE = Structure(weights=((Term("class", -2), Term("class", 2)),))  # C_L and C_R as one variable
_RULED_OUT = 1e-26  # the factor of a Gaussian that none of the observed cells has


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

    def observing(self, others: GaussianMixtures, classes: np.ndarray) -> ConditionedMixtures:
        """P(x | q, c_L, c_R), given each phone's class. The speaker's variables stay hidden.

        A pair of classes that training never saw in a state gets the state's marginal mixture.
        """
        marginal, states = self.marginalised(others), self.cells[:, STATE].astype(np.int64)
        examples = np.zeros(classes.max() + 1, np.int64)  # a phone of each class
        examples[classes] = PLACES * np.arange(len(classes))
        windows = np.zeros((len(states), WIDTH), np.int16)
        windows[:, [CENTRE - 2, CENTRE + 2]] = examples[self.cells[:, [LEFT, RIGHT]]]
        tables = variable_tables(CLASS_STRUCTURE.weights, classes)
        keys, rows = np.unique(variable_keys(tables, windows, states)[0], return_inverse=True)

        first = np.full(states.max() + 1, len(self.means))  # each state's first Gaussian
        np.minimum.at(first, states, self.gaussian)
        members = self.gaussian - first[states]
        factors = np.zeros((len(keys), members.max() + 1))
        np.add.at(factors, (rows, members), self.cell_weights() / marginal.weights[marginal.offsets[states] + members])
        log_factors = np.log(np.maximum(factors / factors.max(axis=1, keepdims=True), _RULED_OUT), dtype=np.float32)
        weights = {"weight_variables": tables, "weight_keys": keys, "log_factors": log_factors}
        no_shifts = {"mean_variables": tables[:0], "mean_keys": keys[:0], "shifts": marginal.means[:0]}
        return ConditionedMixtures(**array_fields(marginal), **weights, **no_shifts)
