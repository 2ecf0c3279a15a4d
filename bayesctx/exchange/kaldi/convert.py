"""From Kaldi's tree, topologies and pdfs to our tying and states.

Our phones pass through their states from left to right, so each of Kaldi's topologies is first put in that form.

- States that can be entered again from one another, as the inner three of the five-state silence can, become one
  *position* on the path. Its state has all their Gaussians. This is the only change to the likelihoods.
- A transition that passes over positions becomes a skip (`SkippingTree`), which the search follows exactly.
- A state without a self-loop, as MFA's phones have at both ends, gets a very unlikely one.

One of our states is a pdf at one position. Where several phones share it, as the four word positions of a phone often
do, it gets the mean of their transition probabilities.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayesctx.errors import InputError
from bayesctx.exchange.imported_model import SAME_MODEL
from bayesctx.exchange.kaldi.objects import PDF_CLASS, KaldiModel, KaldiTree, Question, Topology
from bayesctx.formats.schema import expect
from bayesctx.formats.text import quoted
from bayesctx.lang.phones import FILLERS, PLACES
from bayesctx.model.context import CENTRE, MONOPHONE, TRIPHONE, Context
from bayesctx.model.interfaces import LONGEST_SKIPPING_PATH, NO_SKIP, NO_STATE
from bayesctx.model.mixtures import GaussianMixtures
from bayesctx.model.tree import LEAF, SkippingTree

# Kaldi scales the acoustics and the self-loops by 0.1, but not the choice among a state's other transitions.
_CHOICE_WEIGHT = 10.0
# In nats. The search refunds this cost as it enters a phone, so a much higher one would upset its pruning.
_NO_SELF_LOOP_COST = 20.0
_MOST_STEPS, _MOST_VALUES = 5_000_000, 1 << 27  # Both are far beyond any real model, and bound the work on a false one.
_CONTEXTS = {(1, 0): MONOPHONE, (3, 1): TRIPHONE, (2, 1): Context("L2", (-1,)), (2, 0): Context("R2", (1,))}


class State(NamedTuple):
    """What one of our states is made of."""

    topology: Topology
    position: int
    members: tuple[tuple[int, int], ...]  # each an HMM state with a pdf
    owner: int | None  # Silence and noise keep their own transitions, even if they share their pdfs.

    @property
    def pdfs(self) -> list[int]:
        """The pdfs whose Gaussians it has."""
        return sorted({pdf for _, pdf in self.members})


class _Branch(NamedTuple):
    """A question about our phones. `members` has a bit for each word-position-dependent phone."""

    column: int
    members: int
    yes: _Branch | int
    no: _Branch | int


def _positions_of(topology: Topology) -> list[list[int]]:
    """The HMM states at each position of a path. Those that cannot be reached are left out."""
    size = len(topology) + 1
    leads_to = np.eye(size, dtype=np.bool_)
    for state, each in enumerate(topology):
        leads_to[state, list(each.targets)] = True
    reaches = np.linalg.matrix_power(leads_to, size)
    groups = {
        tuple(np.flatnonzero(reaches[state] & reaches[:, state]).tolist()) for state in np.flatnonzero(reaches[0])
    }
    ordered = [list(group) for group in sorted(groups, key=lambda group: (-reaches[group[0]].sum(), group))]
    is_chain = all(leads_to[np.ix_(*pair)].any() for pair in pairwise(ordered))
    if not is_chain or ordered[-1] != [size - 1] or len(ordered) - 1 > LONGEST_SKIPPING_PATH:
        cause = f"a topology has parallel branches, a dead end or over {LONGEST_SKIPPING_PATH} states in a row"
        raise InputError(f"{cause}, which cannot be imported")
    return ordered[:-1]


class Conversion:
    """Our tying for a tree, and then our states for each model on that tree.

    `numbers` has Kaldi's number for each of our word-position-dependent phones.
    """

    def __init__(self, tree: KaldiTree, model: KaldiModel, names: Sequence[str], numbers: Sequence[int]) -> None:
        if (tree.width, tree.centre) not in _CONTEXTS:
            cause = f"this tree has a context of {tree.width} phones, and a first pass here takes at most triphones"
            raise InputError(cause, remedy="Import a triphone system, and rescore it with wider components.")
        self._tree, self._numbers, self._steps = tree, numbers, 0
        self._bits: dict[int, int] = defaultdict(int)  # by Kaldi's phone
        for phone, number in enumerate(numbers):
            self._bits[number] |= 1 << phone
        self._members: dict[Question, int] = {}
        self._sets: dict[int, int] = {}
        self._nodes: list[tuple[int, int, int, int]] = []
        self._states: dict[State, int] = {}
        self._users: dict[State, set[int]] = defaultdict(set)  # Kaldi's phones
        self._positions = {topology: _positions_of(topology) for topology in set(model.topologies.values())}
        self._roots = [self._phone(model, phone, name) for phone, name in enumerate(names)]

    @property
    def states(self) -> list[State]:
        """Our states, in order."""
        return list(self._states)

    def tying(self, model: KaldiModel) -> SkippingTree:
        """The tree, with the skips that the model's transitions allow."""
        width, size = max(map(len, self._roots)), len(self._numbers) + 1
        roots = np.array([each + [NO_STATE] * (width - len(each)) for each in self._roots], np.int32)
        packed = np.frombuffer(b"".join(each.to_bytes(size // 8 + 1, "little") for each in self._sets), np.uint8)
        sets = np.unpackbits(packed.reshape(-1, size // 8 + 1), axis=1, count=size, bitorder="little").astype(np.bool_)
        costs = np.full((len(self._states), width), NO_SKIP, np.float32)
        for row, state in zip(costs, self._states, strict=True):
            onward = [*self._positions[state.topology][state.position + 1 :], [len(state.topology)]]
            for hmm_state, probabilities in self._probabilities(model, state):
                probabilities[hmm_state] = 0
                for skip, targets in enumerate(onward):
                    if best := probabilities[targets].max():
                        row[skip] = min(row[skip], _CHOICE_WEIGHT * np.log(probabilities.sum() / best))
        context = _CONTEXTS[self._tree.width, self._tree.centre]
        return SkippingTree(context, roots, sets, np.array(self._nodes, np.int32), costs)

    def self_loops(self, model: KaldiModel) -> np.ndarray:
        """(states,) probabilities."""
        loops = [np.mean([row[at] for at, row in self._probabilities(model, state)]) for state in self._states]
        return np.clip(loops, np.exp(-_NO_SELF_LOOP_COST), 0.999)

    def mixtures(self, model: KaldiModel) -> GaussianMixtures:
        """Each state's Gaussians."""
        sizes = np.diff(model.pdfs.offsets)
        total = sum(int(sizes[state.pdfs].sum()) for state in self._states)
        expect(total * model.pdfs.means.shape[1] <= _MOST_VALUES, "its states share far too many Gaussians")
        mixtures = []
        for pdfs in (state.pdfs for state in self._states):
            pooled = GaussianMixtures.joined(list(map(model.pdfs.of_state, pdfs)))
            mixtures.append(GaussianMixtures.single(pooled.weights / len(pdfs), pooled.means, pooled.variances))
        return GaussianMixtures.joined(mixtures)

    def _phone(self, model: KaldiModel, phone: int, name: str) -> list[int]:
        """The root for each position of one of our phones."""
        own = set(self._numbers[PLACES * phone : PLACES * (phone + 1)])
        topology, *others = {model.topologies[number] for number in own}
        if others:
            raise InputError(f"the topology of {quoted(name)} changes with its place in a word; it cannot be imported")
        possible = [(1 << len(self._numbers)) - 1] * self._tree.width
        possible[self._tree.centre] = (1 << PLACES) - 1 << PLACES * phone
        roots = []
        for position, hmm_states in enumerate(self._positions[topology]):
            trees = {at: self._narrowed(self._tree.root, topology[at].pdf_class, possible) for at in hmm_states}
            members = tuple(sorted({(at, pdf) for at, tree in trees.items() for pdf in _pdfs(tree)}))
            if not all(any((number, *member) in model.transitions for number in own) for member in members):
                cause = f"this tree gives {quoted(name)} a state that final.mdl lacks"
                raise InputError(cause, remedy=SAME_MODEL)
            state = State(topology, position, members, phone if phone < FILLERS else None)
            is_pooled = phone < FILLERS or len(hmm_states) > 1  # Our silence and noise see no neighbours.
            roots.append(self._leaf(state, own) if is_pooled else self._node(trees[hmm_states[0]], state, own))
        return roots

    def _narrowed(self, answer: Question | int, pdf_class: int, possible: list[int]) -> _Branch | int:
        """Kaldi's tree without the questions that these possible phones, and the pdf class, already answer."""
        while isinstance(answer, Question):
            self._steps += 1
            expect(self._steps < _MOST_STEPS, "it has far too many questions")
            if answer.key == PDF_CLASS:
                answer = answer.yes if pdf_class in answer.values else answer.no
                continue
            if answer not in self._members:
                self._members[answer] = sum(self._bits.get(value, 0) for value in set(answer.values))
            key, members = answer.key, self._members[answer]
            yes, no = possible[key] & members, possible[key] & ~members
            if yes and no:
                branches = (
                    self._narrowed(answer.yes, pdf_class, [*possible[:key], yes, *possible[key + 1 :]]),
                    self._narrowed(answer.no, pdf_class, [*possible[:key], no, *possible[key + 1 :]]),
                )
                return _Branch(CENTRE + key - self._tree.centre, members, *branches)
            answer = answer.yes if yes else answer.no
        return answer

    def _node(self, branch: _Branch | int, like: State, users: set[int]) -> int:
        if not isinstance(branch, _Branch):
            return self._leaf(like._replace(members=((like.members[0][0], branch),)), users)
        yes, no = self._node(branch.yes, like, users), self._node(branch.no, like, users)
        self._nodes.append((branch.column, self._sets.setdefault(branch.members, len(self._sets)), yes, no))
        return len(self._nodes) - 1

    def _leaf(self, state: State, users: set[int]) -> int:
        self._users[state] |= users
        self._nodes.append((LEAF, self._states.setdefault(state, len(self._states)), 0, 0))
        return len(self._nodes) - 1

    def _probabilities(self, model: KaldiModel, state: State) -> Iterator[tuple[int, np.ndarray]]:
        """For each member: its HMM state, and its probability of going to each HMM state or to the end."""
        for hmm_state, pdf in state.members:
            _, targets, initial = state.topology[hmm_state]
            tuples = ((phone, hmm_state, pdf) for phone in sorted(self._users[state]))
            rows = np.array([model.transitions[each] for each in tuples if each in model.transitions])
            is_trained = np.abs(rows - initial).max(axis=1) > 1e-5  # Kaldi leaves a rare tuple as it began.
            probabilities = np.zeros(len(state.topology) + 1)
            probabilities[list(targets)] = (rows[is_trained] if is_trained.any() else rows).mean(axis=0)
            yield hmm_state, probabilities


def _pdfs(branch: _Branch | int) -> Iterator[int]:
    pending = [branch]
    while pending:
        if isinstance(branch := pending.pop(), _Branch):
            pending += branch.yes, branch.no
        else:
            yield branch
