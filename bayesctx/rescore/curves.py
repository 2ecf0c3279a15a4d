"""Errors against the length of the N-best list."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bayesctx.errors import InputError
from bayesctx.lattice.nbest import chains
from bayesctx.rescore.apply import open_system
from bayesctx.rescore.pool import HypothesisPool, References


@dataclass(frozen=True)
class DepthCurve:
    """Entry N - 1 is for lists cut to their first N hypotheses."""

    words: int
    errors: np.ndarray  # of the system's cheapest hypothesis
    oracle: np.ndarray  # of the hypothesis with the fewest


def errors_by_depth(data: Path, lists: Path, system: Path) -> DepthCurve:
    """`lists` is what ``bayesctx rescore`` takes for this system: N-best lists, or their scores."""
    settings, scored = open_system(system, lists)
    if not scored.archive.is_nbest:
        raise InputError("lattices have no depth", lists, remedy="Give a system that was tuned on N-best lists.")
    if settings.sentences:
        raise InputError("this system scores only a shortlist", system, remedy="Give one without a sentence weight.")
    truth = References.read(data, scored)
    utterances = [each for each in scored if each.key in truth.said]
    pool = HypothesisPool.of(utterances, [chains(each.lattice) for each in utterances], truth)
    pool = pool.with_own_share(settings.combination.own_share) if settings.combination else pool
    gains = settings.combination.gains(pool.scores) if settings.combination and pool.scores else None
    costs, depths = pool.costs(gains, settings.weights), np.arange(np.diff(pool.offsets).max())
    errors, oracle = np.zeros((2, len(depths)), np.int64)
    for first, last in zip(pool.offsets[:-1], pool.offsets[1:], strict=True):
        listed = np.minimum(first + depths, last - 1)
        least = np.minimum.accumulate(costs[listed])
        leader = np.maximum.accumulate(np.where(least < np.append(np.inf, least[:-1]), listed, first))
        errors += pool.errors[leader]
        oracle += np.minimum.accumulate(pool.errors[listed])
    return DepthCurve(sum(map(len, truth.said.values())), errors, oracle)
