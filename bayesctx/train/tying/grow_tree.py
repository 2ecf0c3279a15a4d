"""Tying states by phonetic decision trees (Young, Odell and Woodland, 1994).

Most contexts are too rare to have states of their own. Each state of each phone therefore gets a binary tree, whose
questions sort contexts into leaves, and all the contexts in a leaf share one tied state. A question asks whether
the phone at one offset is in a set, such as "is the left neighbour one of m, n and ng?". `questions.py` finds the sets.

A node is modelled by one diagonal Gaussian, so the log-likelihood of its frames follows from their count, sum and sum
of squares. Those are gathered once for every context. Splitting n frames into n1 and n2 gains

    (n ln |variance| - n1 ln |variance1| - n2 ln |variance2|) / 2,

and growth is greedy: it always makes the split that gains most and leaves `min_frames` on both sides.

Each phone's trees grow by themselves, in shards, to more leaves than they will keep. `best_splits` then takes the best
splits of all phones, up to the number of states wanted. That gives the trees that one queue for all phones would.
"""

import heapq
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayesctx.config import require
from bayesctx.errors import InputError
from bayesctx.formats.bundle import BundleFormat
from bayesctx.formats.ragged import stack_records, unstack_record
from bayesctx.formats.text import some
from bayesctx.jobs.stage import Stage
from bayesctx.kernels import kernel
from bayesctx.lang.phones import FILLERS
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import CENTRE, Context, ContextCounts
from bayesctx.model.mixtures import GaussianMixtures
from bayesctx.model.tree import LEAF, DecisionTree
from bayesctx.search.alignments import AlignedChunk
from bayesctx.train.gmm.finite import save_trained
from bayesctx.train.gmm.moments import mean_and_variance, spread_of_row
from bayesctx.train.tying.context_stats import ContextStats, gather_context_stats, phone_moments, stats_of_phones
from bayesctx.train.tying.questions import find_phone_sets, position_dependent_sets

log = logging.getLogger(__name__)
_QUESTIONS = BundleFormat("questions", 1)
_SPLITS = BundleFormat("tree splits", 1)
_MOST_SHARDS = 64  # Each must read all the questions, which grow with the square of the number of phones.
_RANDOM_SHARE = 0.25  # of the questions, offered at each node of a randomised tree


@dataclass(frozen=True)
class TreeOptions:
    """The ``[tree]`` table."""

    states: int
    states_at_one_hour: int
    positions: int
    min_frames: int
    seed: int

    def __post_init__(self) -> None:
        require(self.states >= 0 and self.states_at_one_hour > 0, "states", "0 (automatic) or more")
        require(1 <= self.positions <= 8, "positions", "from 1 to 8")
        require(self.min_frames >= 1, "min_frames", "1 or more")
        require(self.seed >= 0, "seed", "0 or more")

    def state_count(self, seconds: float, phone_count: int = 0) -> int:
        """The number of states wanted for this much speech.

        The monophones of a large phone set could use up the automatic number, so a third of it is kept for splits.
        """
        automatic = round(self.states_at_one_hour * np.sqrt(seconds / 3600))
        return self.states or max(automatic, self.positions * phone_count + automatic // 3)


@dataclass(frozen=True)
class Splits:
    """One phone's splits, in the order made. Nodes start with a root for each position; split i adds the next two."""

    splits: np.ndarray  # (n, 3): node, column, set
    gains: np.ndarray  # (n,)
    moments: np.ndarray  # (nodes, 2D + 1)


def grow_tree(
    stage: Stage,
    step: str,
    chunks: Sequence[AlignedChunk],
    phones: tuple[str, ...],
    context: Context,
    options: TreeOptions,
) -> Path:
    """The steps of a stage that give a model file with the tree, and one Gaussian a state."""
    frame_shift = chunks[0].features.frame_shift
    files = gather_context_stats(stage, f"{step}-contexts", chunks, context, options.positions, len(phones))
    questions = stage.once(
        f"{step}-questions", lambda path: _write_questions(path, files, phones, chunks[0].features.path)
    )
    shares = [range(own[0], own[-1] + 1) for own in np.array_split(range(len(phones)), min(len(phones), _MOST_SHARDS))]
    tasks = [_SplitTask(files, questions, share, context, options, frame_shift) for share in shares]
    grown = stage.map(f"{step}-splits", _split_phones, tasks)
    stage.discard(*files)

    def assemble(path: Path) -> None:
        shared, parts = _QUESTIONS.read(questions), [part for file in grown for part in _records(file)]
        seen = ContextCounts.merged([ContextCounts(part.pop("keys"), part.pop("counts")) for part in parts])
        wanted = options.state_count(shared["totals"][..., 0].sum() * frame_shift, len(phones))
        tree, moments = best_splits([Splits(**part) for part in parts], context, shared["sets"], wanted)
        outputs = single_gaussians(moments, shared["totals"].sum(axis=(0, 1)))
        if context.offsets and len(moments) == options.positions * len(phones):
            reason = f"no question leaves {options.min_frames} frames on both sides. Lower --min-frames, or add speech"
            reason = f"only {wanted} were asked for. Raise --states" if wanted <= len(moments) else reason
            log.warning(
                "%s: no state was split, so the model has only the %d of monophones: %s.", step, len(moments), reason
            )
        self_loop = np.full(len(moments), 0.5)
        save_trained(AcousticModel(phones, chunks[0].features.settings, tree, outputs, self_loop, seen), path, step)

    return stage.once(f"{step}-tree", assemble)


def single_gaussians(moments: np.ndarray, everything: np.ndarray) -> GaussianMixtures:
    """A Gaussian for each row. Each also gets one frame's worth of all the speech, so an unseen state stays finite."""
    means, variances = mean_and_variance(moments + everything / everything[0], variance_floor(everything))
    return GaussianMixtures(np.arange(len(moments) + 1), np.ones(len(moments)), means, variances)


def variance_floor(everything: np.ndarray) -> np.ndarray:
    """A hundredth of the variance of all the speech."""
    return 0.01 * mean_and_variance(everything, 1e-6)[1]


def split_phone(
    stats: ContextStats,
    columns: np.ndarray,
    sets: np.ndarray,
    floor: np.ndarray,
    limit: int,
    options: TreeOptions,
    phone: int,
) -> Splits:
    """Make up to `limit` splits in one phone's trees, always the one that gains the most likelihood."""
    random = np.random.default_rng([options.seed, phone])
    # Of a large phone set, few phones ever stand beside this one, so only those are numbered.
    met, numbers = np.unique(stats.windows % sets.shape[1], return_inverse=True)
    windows, holds = numbers.reshape(stats.windows.shape).astype(np.int16), np.ascontiguousarray(sets[:, met].T)
    nodes: list[np.ndarray] = []
    queue: list[tuple[float, int, int, int, int, np.ndarray]] = []

    def add_node(position: int, rows: np.ndarray) -> None:
        shape = len(columns), len(sets)
        offered = random.random(shape) < _RANDOM_SHARE if options.seed else np.ones(shape, np.bool_)
        gain, column, question, total = _best_question(
            windows, stats.moments, rows, position, columns, holds, offered, options.min_frames, floor
        )
        if gain > 0:
            heapq.heappush(queue, (-gain, len(nodes), column, question, position, rows))
        nodes.append(total)

    for position in range(stats.moments.shape[1]):
        add_node(position, np.arange(len(stats.windows)))
    splits: list[tuple[int, int, int]] = []
    gains: list[float] = []
    while queue and len(gains) < limit:
        loss, node, column, question, position, rows = heapq.heappop(queue)
        splits.append((node, column, question))
        gains.append(-loss)
        says_yes = sets[question, stats.windows[rows, column]]
        add_node(position, rows[says_yes])
        add_node(position, rows[~says_yes])
    return Splits(np.array(splits, np.int32).reshape(-1, 3), np.array(gains), np.array(nodes))


def best_splits(
    phones: Sequence[Splits], context: Context, sets: np.ndarray, states: int
) -> tuple[DecisionTree, np.ndarray]:
    """The tree that growing all phones together, best split first, would give, and its states' moments."""
    positions = len(phones[0].moments) - 2 * len(phones[0].gains)
    # A split cannot come before those that its phone made earlier, so it ranks as the least of them.
    ranks = np.concatenate([np.minimum.accumulate(phone.gains) for phone in phones])
    owners = np.repeat(np.arange(len(phones)), [len(phone.gains) for phone in phones])
    chosen = np.argsort(-ranks, kind="stable")[: max(states - positions * len(phones), 0)]
    blocks, moments, roots, first = [], [], [], 0
    for phone, count in zip(phones, np.bincount(owners[chosen], minlength=len(phones)).tolist(), strict=True):
        block = np.tile(np.array([LEAF, 0, 0, 0], np.int32), (positions + 2 * count, 1))
        yes = first + positions + 2 * np.arange(count)
        block[phone.splits[:count, 0]] = np.column_stack([phone.splits[:count, 1:], yes, yes + 1])
        blocks.append(block)
        moments.append(phone.moments[: len(block)])
        roots.append(first + np.arange(positions))
        first += len(block)
    nodes = np.concatenate(blocks)
    is_leaf = nodes[:, 0] == LEAF
    nodes[is_leaf, 1] = np.arange(is_leaf.sum())
    return DecisionTree(context, np.array(roots, np.int32), sets, nodes), np.concatenate(moments)[is_leaf]


def _records(file: Path) -> list[dict[str, np.ndarray]]:
    """Each phone's results in a shard's file. They are copied, since a memory-mapped array keeps its file open."""
    bundle = _SPLITS.read(file)
    arrays = {name: array.copy() for name, array in bundle.arrays.items()}
    return [unstack_record(arrays, index) for index in range(bundle.meta["phones"])]


def check_coverage(counts: np.ndarray, phones: tuple[str, ...], data: Path) -> None:
    """Refuse to train on no frames, and name the phones that have none; `counts` is (phones, positions)."""
    heard = np.asarray(counts.any(axis=1))
    if not heard.any():
        raise InputError("no utterance is aligned", data, remedy="Check the data with 'bayesctx validate'.")
    if unheard := [phones[phone] for phone in range(FILLERS, len(phones)) if not heard[phone]]:
        log.info("No training speech has %s; each gets a model of all speech.", some(unheard, 20))


def _write_questions(path: Path, files: Sequence[Path], phones: tuple[str, ...], data: Path) -> None:
    totals = phone_moments(files)
    check_coverage(totals[..., 0], phones, data)
    sets = position_dependent_sets(find_phone_sets(totals, variance_floor(totals.sum(axis=(0, 1)))))
    _QUESTIONS.write(path, {"sets": sets, "totals": totals})


class _SplitTask(NamedTuple):
    files: Sequence[Path]  # of context statistics
    questions: Path
    phones: range
    context: Context
    options: TreeOptions
    frame_shift: float


def _split_phones(task: _SplitTask, path: Path) -> None:
    shared, columns, records = _QUESTIONS.read(task.questions), CENTRE + np.array([0, *task.context.offsets]), []
    everything = shared["totals"].sum(axis=(0, 1))
    wanted = task.options.state_count(everything[0] * task.frame_shift, len(shared["totals"]))
    floor = variance_floor(everything)
    for phone, stats in zip(task.phones, stats_of_phones(task.files, task.phones), strict=True):
        share = shared["totals"][phone, :, 0].sum() / everything[0]
        limit = round(wanted * (0.01 + 3 * share))  # well above what the phone will keep
        splits = split_phone(stats, columns, shared["sets"], floor, limit, task.options, phone)
        records.append(vars(splits) | vars(ContextCounts.of(stats.windows, stats.segments)))
    _SPLITS.write(path, stack_records(records), {"phones": len(records)})


@kernel
def _best_question(
    windows: np.ndarray, moments: np.ndarray, rows: np.ndarray, position: int, columns: np.ndarray,
    holds: np.ndarray, offered: np.ndarray, min_frames: int, floor: np.ndarray,
) -> Any:  # fmt: skip
    """The best (gain, column, set) for these rows, and their total. `holds[phone, set]` tells if a set has a phone."""
    width = moments.shape[2]
    by_phone, total, rest = np.zeros((len(columns), len(holds), width)), np.zeros(width), np.empty(width)
    for row in rows:
        own = moments[row, position]
        for index in range(len(columns)):
            pooled = by_phone[index, windows[row, columns[index]]]
            for at in range(width):
                pooled[at] += own[at]
    for phone in range(len(holds)):
        for at in range(width):
            total[at] += by_phone[0, phone, at]
    best, best_column, best_set = 0.0, -1, -1
    for index in range(len(columns) if total[0] >= 2 * min_frames else 0):
        inside = np.zeros((holds.shape[1], width))
        for phone in range(len(holds)):
            for question in range(holds.shape[1] if by_phone[index, phone, 0] else 0):
                if holds[phone, question]:
                    for at in range(width):
                        inside[question, at] += by_phone[index, phone, at]
        whole = spread_of_row(total, floor)
        for question in range(holds.shape[1]):
            if offered[index, question] and min_frames <= inside[question, 0] <= total[0] - min_frames:
                for at in range(width):
                    rest[at] = total[at] - inside[question, at]
                gain = whole - spread_of_row(inside[question], floor) - spread_of_row(rest, floor)
                if gain > best + 1e-6:
                    best, best_column, best_set = gain, columns[index], question
    return best, best_column, best_set, total
