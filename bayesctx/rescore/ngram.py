"""Giving lattices another n-gram model, and the ``rescore-lm`` stage.

A lattice is composed with the model: each node is copied once for each of the model's states that a path reaches it
in. The paths stay the same, and each gets the model's exact cost, back-off and the end of the sentence included.
"""

import functools
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayesctx.config import require
from bayesctx.errors import InputError
from bayesctx.formats.bundle import file_identity
from bayesctx.formats.text import some
from bayesctx.jobs.files import check_apart
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.kernels import kernel
from bayesctx.lang.spelling import fold
from bayesctx.lattice.archive import LatticeArchive, read_lattices, write_lattices
from bayesctx.lattice.lattice import NO_WORD, Lattice, Weights
from bayesctx.lattice.nbest import as_chains, chains
from bayesctx.lm.ngram import MODEL_FILE, NgramModel, advance
from bayesctx.search.decode import publish_lattices
from bayesctx.tables import EMPTY, VALUE, new_table, pair, table_row

log = logging.getLogger(__name__)

_UNKNOWN = -1
_ORIGINAL, _SOURCE, _TARGET = range(3)  # the columns of the arcs that `_compose` makes
_ANY_BEAM = 1e30  # It keeps every path of finite cost.


@dataclass(frozen=True)
class NgramOptions:
    """The ``[rescore_lm]`` table."""

    share: float
    max_growth: int

    def __post_init__(self) -> None:
        require(0 < self.share <= 1, "share", "above 0 and at most 1")
        require(1 <= self.max_growth <= 10_000, "max_growth", "from 1 to 10,000")


@dataclass(frozen=True)
class RescoringLm:
    """An n-gram model that takes the place of the first pass's."""

    lm: NgramModel
    options: NgramOptions
    on_lists: bool  # whether it is given N-best lists, rather than lattices

    def numbers_of(self, words: Sequence[str]) -> np.ndarray:
        """Each word's index in the model, by its exact spelling or else in any case; -1 if the model lacks it."""
        exact = self.lm.word_ids
        any_case = {} if all(word in exact for word in words) else {fold(word): exact[word] for word in reversed(exact)}
        return np.array([exact[word] if word in exact else any_case.get(fold(word), _UNKNOWN) for word in words], int)

    def rescore(self, lattice: Lattice, numbers: np.ndarray, weights: Weights) -> Lattice:
        """The same paths with new costs, less any that the model forbids. `numbers` come from `numbers_of`.

        A list is ranked again under `weights`. A lattice that would grow too much is first pruned under them.
        """
        rescored = self.with_new_costs(lattice, numbers, weights)
        costs = rescored.costs(weights)
        if not np.isfinite(rescored.cheapest(costs)[0][-1]):
            return Lattice.empty()
        if not np.isfinite(costs).all():
            rescored = rescored.pruned(costs, _ANY_BEAM)
        if self.on_lists:
            costs = rescored.costs(weights)
            return as_chains(rescored, sorted(chains(rescored), key=lambda arcs: costs[arcs].sum()))
        return rescored

    def with_new_costs(self, lattice: Lattice, numbers: np.ndarray, weights: Weights) -> Lattice:
        """`rescore`, but a list keeps its order, and a forbidden path stays at an infinite cost."""
        if lattice.word.max() >= len(numbers):
            raise ValueError("the lattice has a word that `numbers` lacks")
        unigrams = self.lm.arrays.cost[: len(self.lm.words)]
        model = self.lm.arrays, self.lm.start, numbers, float(unigrams[unigrams < np.inf].max(initial=0.0))
        limit = self.options.max_growth * len(lattice.source)
        capacity, max_arcs = min(4 * len(lattice.source), limit), len(lattice.source)
        while True:
            leaving = np.searchsorted(lattice.source, np.arange(len(lattice.node_frame) + 1))
            fitted, arcs, costs, node = _compose(capacity, leaving, lattice.target, lattice.word, *model)
            if fitted:
                break
            if capacity < limit or not max_arcs:
                capacity = min(2 * capacity, limit) if max_arcs else 2 * capacity
            else:
                max_arcs = max_arcs * 2 // 3
                lattice = lattice.pruned(lattice.costs(weights), _ANY_BEAM, max_arcs)
        if max_arcs * self.options.max_growth < limit:
            log.info("A lattice was pruned to %d arcs, to stay within max_growth.", len(lattice.source))
        ranking = np.argsort(node, kind="stable")
        number, share = np.argsort(ranking), self.options.share
        source, target = number[arcs[:, _SOURCE]], number[arcs[:, _TARGET]]
        wide = lattice.rewired(arcs[:, _ORIGINAL], source, target, lattice.node_frame[node[ranking]])
        costs = costs[np.argsort(source, kind="stable")]
        return replace(wide, lm=(share * costs + (1 - share) * wide.lm).astype(np.float32))


def rescore_lm(lm_path: Path, lists: Path, out: Path, options: NgramOptions, jobs: JobOptions) -> None:
    """The ``rescore-lm`` stage. A model that is not compiled yet is kept in `out`, for the shards and a system."""
    archive = LatticeArchive.open(lists.resolve())
    check_apart([archive.folder], out)
    source = lm_path / MODEL_FILE if lm_path.is_dir() else lm_path

    def build(stage: Stage) -> None:
        compiled = source.resolve()
        if source.name != MODEL_FILE:
            compiled = stage.once("compile", lambda path: NgramModel.read(source).save_file(path))
            stage.keep(compiled, MODEL_FILE)
        numbers = RescoringLm(NgramModel.load_file(compiled), options, archive.is_nbest).numbers_of(archive.words)
        _report_unknown(archive, numbers, lm_path)
        shared = compiled, options, archive.is_nbest, numbers, archive.weights
        parts = stage.map("rescore", _rescore_part, [_Task(part, *shared) for part in archive.parts])
        publish_lattices(stage, archive, parts)

    settings = {"rescore_lm": options, "on_lists": archive.is_nbest}
    run_stage("rescore-lm", out, inputs=[*archive.files, source], options=settings, build=build, jobs=jobs)


def _report_unknown(archive: LatticeArchive, numbers: np.ndarray, lm_path: Path) -> None:
    if numbers.min(initial=0) != _UNKNOWN:
        return
    uses = np.zeros(len(numbers), np.int64)
    for _, lattice in archive:
        np.add.at(uses, lattice.word[lattice.word != NO_WORD], 1)
    unknown = np.flatnonzero((numbers == _UNKNOWN) & (uses > 0))
    names = [archive.words[word] for word in unknown[np.argsort(-uses[unknown], kind="stable")]]
    if names and len(names) == np.count_nonzero(uses):
        cause = f"this model has none of the lattices' words, such as {some(names)}"
        raise InputError(cause, lm_path, remedy="Check that the two belong together.")
    if names:
        log.warning(
            "%s lacks %d of the lattices' words, which cost as its rarest: %s.", lm_path, len(names), some(names)
        )


class _Task(NamedTuple):
    part: Path
    lm: Path
    options: NgramOptions
    on_lists: bool
    numbers: np.ndarray
    weights: Weights


@functools.lru_cache(maxsize=1)
def _opened(path: Path, identity: tuple[int, ...]) -> NgramModel:
    """Opening a large model checks gigabytes, so a worker does it once."""
    return NgramModel.load_file(path)


def _rescore_part(task: _Task, path: Path) -> None:
    model = RescoringLm(_opened(task.lm, file_identity(task.lm.stat())), task.options, task.on_lists)
    lattices = read_lattices(task.part)
    rescored = {key: model.rescore(lattice, task.numbers, task.weights) for key, lattice in lattices.items()}
    for key, lattice in rescored.items():
        if lattice.node_frame[-1] < lattices[key].node_frame[-1]:
            log.warning("%s: the language model forbids every hypothesis.", key)
    write_lattices(path, rescored)


@kernel
def _compose(
    capacity: int, leaving: np.ndarray, target: np.ndarray, word: np.ndarray, lm: Any, start: int, numbers: np.ndarray,
    rarest_cost: float,
) -> Any:  # fmt: skip
    """Gives whether `capacity` arcs were enough, the arcs, their costs, and each new node's original.

    A node's copies are a linked list, from `newest` by `sibling`; the last node is not copied. An unknown word backs
    off all the way, costs what the rarest word does there, and leaves no history.
    """
    arcs, costs, copies = np.empty((capacity, 3), np.int64), np.empty(capacity), new_table(capacity)
    node, state_of = np.zeros(capacity + 1, np.int64), np.empty(capacity + 1, np.int64)
    sibling, newest, final = np.full(capacity + 1, -1), np.full(len(leaving) - 1, -1), len(leaving) - 2
    newest[0], state_of[0], node_count, arc_count = 0, start, 1, 0
    for original in range(final):
        copy = newest[original]
        while copy >= 0:
            for arc in range(leaving[original], leaving[original + 1]):
                if arc_count == capacity:
                    return False, arcs, costs, node
                state, cost, to = state_of[copy], 0.0, target[arc]
                if word[arc] != NO_WORD and numbers[word[arc]] != _UNKNOWN:
                    state, cost = advance(lm, state, numbers[word[arc]])
                elif word[arc] != NO_WORD:
                    cost = rarest_cost
                    while state > 0:
                        state, cost = lm.backoff_state[state], cost + lm.backoff_cost[state]
                if to == final:
                    state, cost = 0, cost + lm.final_cost[state]
                row = table_row(copies, pair(to, state))
                if copies[row, VALUE] == EMPTY:
                    copies[row, VALUE], node[node_count], state_of[node_count] = node_count, to, state
                    sibling[node_count], newest[to], node_count = newest[to], node_count, node_count + 1
                arcs[arc_count, _ORIGINAL], arcs[arc_count, _SOURCE] = arc, copy
                arcs[arc_count, _TARGET], costs[arc_count], arc_count = copies[row, VALUE], cost, arc_count + 1
            copy = sibling[copy]
    return True, arcs[:arc_count], costs[:arc_count], node[:node_count]
