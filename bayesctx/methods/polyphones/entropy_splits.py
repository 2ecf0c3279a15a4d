"""Splitting a decision tree's leaves by the entropy of their mixture weights (Finke and Rogina, section 3.3).

A question asks whether the phone at one offset is in a set. The sets are found by clustering the phones, so any phone
set works. Each also has a word-boundary form (in the set, and first or last in its word), and further questions ask
only for a phone's place. A phone beyond the neighbouring word's first answers no to all. Silence and noise have no
context.
"""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesctx.kernels import kernel
from bayesctx.lang.phones import INSIDE, PLACES
from bayesctx.methods.polyphones.polyphonic_tree import OUTWARDS, PolyphonicTree
from bayesctx.model.context import CENTRE
from bayesctx.model.tree import LEAF, DecisionTree
from bayesctx.train.tying.questions import position_dependent_sets

_TIE = 1e-6  # nats; of equal questions, the nearest and plainest is asked


@dataclass(frozen=True)
class LeafSplits:
    """One phone's splits, in the order made. Split i makes the nodes 2i (yes) and 2i + 1 (no)."""

    splits: np.ndarray  # (n, 3): an earlier node, or -1 - state for a leaf of the old tree; column; set
    gains: np.ndarray  # (n,) nats


def question_sets(phone_sets: np.ndarray) -> np.ndarray:
    """A tree's `sets`: sets of phones, sets of word positions, each set of phones at a boundary, and any phone."""
    plain = position_dependent_sets(phone_sets)
    columns = np.arange(plain.shape[1])
    any_phone = columns < columns[-1]
    at_boundary = any_phone & (columns % PLACES != INSIDE)
    return np.vstack([plain, plain[: len(phone_sets)] & at_boundary, at_boundary, any_phone])


def weighted_entropy(counts: np.ndarray) -> np.ndarray:
    """gamma H, in nats, of counts (..., Gaussians) whose sum is gamma."""
    total = counts.sum(axis=-1)
    return total * np.log(np.maximum(total, 1e-30)) - np.einsum("...m,...m", counts, np.log(np.maximum(counts, 1e-30)))


def entropy_gain(yes: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """gamma H - gamma_l H_l - gamma_r H_r, for splitting the counts `yes` (..., Gaussians) from `whole`."""
    return weighted_entropy(whole) - weighted_entropy(yes) - weighted_entropy(whole - yes)


def split_leaves(tree: DecisionTree, polyphones: PolyphonicTree, limit: int, min_frames: int) -> LeafSplits:
    """Make up to `limit` splits below the leaves that these polyphones reach, always the one that gains most."""
    windows, paths = polyphones.windows, tree.paths(polyphones.windows)
    columns = np.array([column for column in OUTWARDS if column - CENTRE in (0, *tree.context.offsets)])
    sets = tree.sets.astype(np.float64)
    queue: list[tuple[float, int, int, int, int, np.ndarray]] = []

    def consider(node: int, position: int, rows: np.ndarray) -> None:
        pooled = _pool(windows, polyphones.distributions, rows, position, columns, sets.shape[1])
        frames, whole = pooled.sum(axis=2), pooled[0].sum(axis=0)
        sizes = frames @ sets.T
        allowed = np.minimum(sizes, whole.sum() - sizes) > min_frames - 0.5
        if not allowed.any():
            return
        heard = frames > 0
        yes = np.concatenate([sets[allowed[at]][:, heard[at]] @ pooled[at, heard[at]] for at in range(len(columns))])
        gains = entropy_gain(yes, whole)
        best = np.argmax(gains >= gains.max() - _TIE)
        if gains[best] > _TIE:
            at, question = np.argwhere(allowed)[best]
            heapq.heappush(queue, (-gains[best], node, columns[at], question, position, rows))

    for position, states in enumerate(paths.T):
        for state in np.unique(states):
            consider(-1 - int(state), position, np.flatnonzero(states == state))
    splits: list[tuple[int, int, int]] = []
    gains = []
    while queue and len(splits) < limit:
        loss, node, column, question, position, rows = heapq.heappop(queue)
        says_yes = tree.sets[question, windows[rows, column]]
        consider(2 * len(splits), position, rows[says_yes])
        consider(2 * len(splits) + 1, position, rows[~says_yes])
        splits.append((node, column, question))
        gains.append(-loss)
    return LeafSplits(np.array(splits, np.int64).reshape(-1, 3), np.array(gains))


def graft(
    tree: DecisionTree, phones: Sequence[LeafSplits], leaves: int
) -> tuple[DecisionTree, np.ndarray, list[tuple[int, int, int, float]]]:
    """Grow `tree` to `leaves` leaves with the best splits of all phones.

    Also gives the old state above each new one, and the (depth, column, set, gain) of each split, in the order made.
    """
    nodes, depths = tree.nodes.tolist(), [0] * len(tree.nodes)
    for node, (column, _, yes, no) in enumerate(nodes):  # children come after their parent
        if column != LEAF:
            depths[yes] = depths[no] = depths[node] + 1
    leaf_of = {state: node for node, (column, state, _, _) in enumerate(nodes) if column == LEAF}
    # A split cannot come before those that its phone made earlier, so it ranks as the least of them.
    ranks = np.concatenate([np.minimum.accumulate(phone.gains) for phone in phones])
    owners = np.repeat(np.arange(len(phones)), [len(phone.gains) for phone in phones])
    made: list[list[int]] = [[] for _ in phones]
    history = []
    for owner in owners[np.argsort(-ranks, kind="stable")[: max(leaves - len(leaf_of), 0)]]:
        number = len(made[owner]) // 2
        parent, column, question = phones[owner].splits[number].tolist()
        node, children = made[owner][parent] if parent >= 0 else leaf_of[-1 - parent], [len(nodes), len(nodes) + 1]
        nodes += [nodes[node]] * 2  # a leaf keeps its old state until the end
        nodes[node] = [column, question, *children]
        depths += [depths[node] + 1] * 2
        made[owner] += children
        history.append((depths[node], column, question, float(phones[owner].gains[number])))
    table = np.array(nodes, np.int32)
    new_leaves = np.flatnonzero(table[:, 0] == LEAF)
    new_leaves = new_leaves[np.argsort(table[new_leaves, 1], kind="stable")]
    origins = table[new_leaves, 1]
    table[new_leaves, 1] = np.arange(len(new_leaves))
    return replace(tree, nodes=table), origins, history


@kernel
def _pool(
    windows: np.ndarray, counts: np.ndarray, rows: np.ndarray, position: int, columns: np.ndarray, symbols: int
) -> np.ndarray:
    """The rows' counts by the phone in each column: (columns, symbols, Gaussians). A hidden phone comes last."""
    pooled = np.zeros((len(columns), symbols, counts.shape[2]))
    for row in rows:
        for index in range(len(columns)):
            total, own = pooled[index, windows[row, columns[index]]], counts[row, position]
            for gaussian in range(len(own)):
                total[gaussian] += own[gaussian]
    return pooled
