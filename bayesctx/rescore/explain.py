"""Hypotheses as text: N-best lists, and why rescoring chose as it did."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesctx.lang.phones import FILLERS, PLACES
from bayesctx.lattice.archive import LatticeArchive
from bayesctx.lattice.lattice import Lattice
from bayesctx.lattice.nbest import best_paths, chains
from bayesctx.model.context import CENTRE
from bayesctx.rescore.decisions import Combination, Evidence
from bayesctx.rescore.pool import References
from bayesctx.rescore.settings import Settings
from bayesctx.rescore.store import ScoredUtterance


class Hypothesis(NamedTuple):
    """A path's words and unscaled costs."""

    words: tuple[str, ...]
    acoustic_cost: float
    lm_cost: float


def ranked_paths(lattice: Lattice, archive: LatticeArchive, count: int) -> list[np.ndarray]:
    """The first `count` hypotheses of a list, or of a lattice under the first pass's weights."""
    return chains(lattice)[:count] if archive.is_nbest else best_paths(lattice, lattice.costs(archive.weights), count)


def scored_words(lattice: Lattice, arcs: np.ndarray, vocabulary: Sequence[str]) -> Hypothesis:
    """A path's words and costs. As in Kaldi, the language model's includes pronunciations and pauses."""
    acoustic, lm, lexical = (
        float(cost[arcs].sum(dtype=float)) for cost in (lattice.acoustic, lattice.lm, lattice.lexical)
    )
    return Hypothesis(tuple(vocabulary[word] for word in lattice.words_on(arcs)), acoustic, lm + lexical)


def nbest_lines(key: str, lattice: Lattice, archive: LatticeArchive, count: int) -> Iterator[str]:
    """Tab-separated: id, rank, acoustic and language-model log-probabilities, words, and phones as NAME:START-END."""
    for rank, arcs in enumerate(ranked_paths(lattice, archive, count), 1):
        said, (phones, ends) = scored_words(lattice, arcs, archive.words), lattice.phones_on(arcs)
        times = zip(phones.tolist(), [0, *ends.tolist()], ends.tolist(), strict=False)
        segments = " ".join(f"{archive.phones[phone // PLACES]}:{start}-{end}" for phone, start, end in times)
        yield f"{key}\t{rank}\t{-said.acoustic_cost:.2f}\t{-said.lm_cost:.2f}\t{' '.join(said.words)}\t{segments}"


def explain(
    utterance: ScoredUtterance,
    archive: LatticeArchive,
    settings: Settings,
    reference: Sequence[str] | None,
    count: int,
    every_phone: bool,
) -> Iterator[str]:
    """The `count` best hypotheses after rescoring, and the best before, with the phones in which they differ."""
    how, weights, before = settings.combination, settings.weights, utterance.lattice
    after = utterance.rescored(how)
    paths = best_paths(after, after.costs(weights), count)
    first = before.best_path(before.costs(archive.weights))
    is_first = [np.array_equal(before.words_on(path), before.words_on(first)) for path in paths]
    if not any(is_first):
        paths, is_first = [*paths, first], [*is_first, True]
    truth = None if reference is None else References.of({utterance.key: reference}, archive.words)
    if reference is not None:
        yield f"Reference: {' '.join(reference)}"
    if settings.sentences:
        yield "These totals leave out the scores of whole sentences, so the system's own choice may differ."
    if how:
        terms = " ".join(f"{name}^{exponent:g}" for name, exponent in how.exponents.items())
        weight = f" lambda={how.weight:g}" if how.decision in ("soft", "loglinear") else ""
        yield f"Composition: {terms}; decision={how.decision}{weight} {how.choice_name}"
        if how.own_share is not None:
            yield f"A total's gain moves it {how.own_share:.0%} of the way from the other decoder's score to ours."
    rows: list[list[int]] = [utterance.wide.segments_on(path)[1].tolist() if utterance.wide else [] for path in paths]
    common = set() if every_phone or len(paths) == 1 else set.intersection(*map(set, rows))
    for number, path in enumerate(paths):
        said, gain = (
            scored_words(before, path, archive.words),
            float(np.sum(before.acoustic[path] - after.acoustic[path])),
        )
        notes = ["best path"] * (number == 0) + ["first pass's best"] * is_first[number]
        notes += [f"errors: {truth.errors(utterance.key, before.words_on(path))[0]}"] if truth else []
        yield from ("", f"{number + 1}. {' '.join(said.words)}" + (f"  ({', '.join(notes)})" if notes else ""))
        total = -after.costs(weights)[path].sum()
        yield (
            f"   acoustic {-said.acoustic_cost:.1f} + gain {gain:.1f} + {weights.lm_weight:.3g} x (language "
            f"{-said.lm_cost:.1f} - {weights.word_penalty:g} x {len(said.words)} words) = {total:.1f}"
        )
        if how and (own := [row for row in rows[number] if row not in common]):
            yield from _aligned(_phone_table(utterance, np.array(own), archive.phones, how, settings.candidates.reach))


def _phone_table(
    utterance: ScoredUtterance, rows: np.ndarray, phones: Sequence[str], how: Combination, reach: int
) -> list[list[str]]:
    assert utterance.wide and utterance.scores
    segments, scores = utterance.wide.segments, utterance.scores.take(rows)
    evidence, tied = Evidence(scores, how), Evidence(scores, replace(how, min_count=0))
    composed, gains = evidence.by_segment(evidence.composed), evidence.gains(how.weight)
    terms, shares = [tied.by_segment(tied.term(name)) for name in how.exponents], evidence.shares(how.weight)
    table = [["frames", "phone in context", "baseline", *how.exponents, "composed", "gain", "decision"]]
    for at, row in enumerate(rows):
        names = [phones[phone // PLACES] for phone in segments.windows[row]]
        shown = reach if segments.windows[row, CENTRE] >= FILLERS * PLACES else 0
        context = " ".join([*names[CENTRE - shown : CENTRE], f"[{names[CENTRE]}]", *names[CENTRE + 1 :][:shown]])
        floored = [name for name in how.exponents if scores.components[name].seen[at] < how.min_count]
        decision = f"{shares[at]:.0%} composed" + (f", {' '.join(floored)} floored" if floored else "")
        numbers = [f"{column[at]:+.1f}" for column in (*terms, composed, gains)]
        frames = f"{segments.starts[row]}-{segments.ends[row]}"
        table.append([frames, context, f"{scores.baseline.own[at]:.1f}", *numbers, decision])
    return table


def _aligned(table: list[list[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        cells = (
            cell.rjust(width) if 2 <= at < len(row) - 1 else cell.ljust(width)
            for at, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        yield ("   " + "  ".join(cells)).rstrip()
