"""Dev hypotheses collapsed to a few numbers each, so that trying a setting takes milliseconds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy import sparse

from bayesctx.corpus.datadir import read_transcripts
from bayesctx.errors import InputError
from bayesctx.evaluate.confidence import correct_words
from bayesctx.evaluate.rule import ScoringRule
from bayesctx.evaluate.wer import count_errors, errors_of_each, may_hide_sharp_s
from bayesctx.formats.ragged import offsets_of, ranges
from bayesctx.kernels import kernel
from bayesctx.lang.spelling import fold
from bayesctx.lattice.lattice import NO_WORD, Weights
from bayesctx.rescore.expand import foreign_costs
from bayesctx.rescore.scores import Scores
from bayesctx.rescore.store import ScoredLists, ScoredUtterance


@dataclass(frozen=True)
class References:
    """Transcripts, and the words of the lattices, as the tokens that a `ScoringRule` counts."""

    said: Mapping[str, np.ndarray]  # each transcript's tokens, as indices into `spellings`
    spellings: Sequence[str]
    numbers: np.ndarray  # of each spelling; those that differ only in case share one
    word_offsets: np.ndarray  # (V + 1,) into `word_tokens`: a word has none if it is deleted, or one for each character
    word_tokens: np.ndarray
    by_spelling: bool  # whether `numbers` cannot say which tokens match

    @classmethod
    def of(
        cls, transcripts: Mapping[str, Sequence[str]], vocabulary: Sequence[str], rule: ScoringRule | None = None
    ) -> References:
        """A word outside the vocabulary gets a number that no hypothesis has."""
        tokens = (rule or ScoringRule()).tokens
        known: dict[str, int] = {}
        folded: dict[str, int] = {}

        def indices(words: Sequence[str]) -> list[int]:
            return [known.setdefault(token, len(known)) for token in tokens(words)]

        said = {key: np.array(indices(words), np.int64) for key, words in transcripts.items()}
        parts = [indices([word]) for word in vocabulary]
        numbers = np.array([folded.setdefault(fold(token), len(folded)) for token in known], np.int64)
        word_tokens = np.array([token for part in parts for token in part], np.int64)
        by_spelling = any("ß" in token for token in folded) and any(map(may_hide_sharp_s, known))
        return cls(said, list(known), numbers, offsets_of([len(part) for part in parts]), word_tokens, by_spelling)

    @classmethod
    def read(cls, data: Path, lists: ScoredLists) -> References:
        """The transcripts in `data` of the utterances in `lists`, under the scoring rule of its corpus."""
        transcripts = read_transcripts(data)
        kept = {key: transcripts[key] for ids in lists.archive.part_ids for key in ids if key in transcripts}
        if not any(kept.values()):
            remedy = "Give the data directory that was decoded, with its 'text'."
            raise InputError(f"no utterance of {lists.archive.folder} has a transcript here", data, remedy=remedy)
        return cls.of(kept, lists.archive.words, ScoringRule.beside(data))

    def errors(self, key: str, words: np.ndarray, offsets: np.ndarray | None = None) -> np.ndarray:
        """The errors of each hypothesis that `offsets` cuts from `words`; by default they are one."""
        tokens, starts = self._tokens(words)
        cuts = starts[[0, -1] if offsets is None else offsets]
        if self.by_spelling:
            said, heard = self._spelt(self.said[key]), self._spelt(tokens)
            return np.array([count_errors(said, heard[start:end]).errors for start, end in pairwise(cuts)], np.int64)
        return errors_of_each(self.numbers[self.said[key]], self.numbers[tokens], cuts)

    def judge(self, key: str, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each word of one hypothesis: whether it is scored at all, and whether all its tokens are right."""
        tokens, starts = self._tokens(words)
        wrong_before = offsets_of(~correct_words(self._spelt(self.said[key]), self._spelt(tokens)))
        return np.diff(starts) > 0, np.diff(wrong_before[starts]) == 0

    def _tokens(self, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tokens of n words, and (n + 1,) where each word's begin."""
        firsts, ends = self.word_offsets[words], self.word_offsets[words + 1]
        return self.word_tokens[ranges(firsts, ends)], offsets_of(ends - firsts)

    def _spelt(self, tokens: np.ndarray) -> list[str]:
        return [self.spellings[token] for token in tokens.tolist()]


@dataclass(frozen=True)
class HypothesisPool:
    """H hypotheses of U utterances."""

    offsets: np.ndarray  # (U + 1,) into the hypotheses
    acoustic: np.ndarray  # (H,) the first pass's cost
    language: np.ndarray  # (H,) language-model and lexical costs
    words: np.ndarray  # (H,) how many
    errors: np.ndarray  # (H,)
    uses: sparse.csr_array  # (H, n) the segments of each
    scores: Scores | None  # of those n segments
    foreign: np.ndarray | float = 0.0  # (H,) another decoder's acoustic cost, less ours

    @classmethod
    def of(
        cls, utterances: Sequence[ScoredUtterance], paths: Sequence[Sequence[np.ndarray]], truth: References
    ) -> HypothesisPool:
        """Collapse some paths, each an array of arcs, of each utterance's lattice."""
        columns, rows, counts, scores, segment_count = [], [], [], [], 0
        for each, own in zip(utterances, paths, strict=True):
            lattice, arcs, cuts = each.lattice, np.concatenate(own), offsets_of([len(path) for path in own])
            values = lattice.acoustic, lattice.lm.astype(np.float64) + lattice.lexical, lattice.word != NO_WORD
            acoustic, language, words = (np.add.reduceat(value[arcs], cuts[:-1], dtype=np.float64) for value in values)
            errors = truth.errors(each.key, lattice.words_on(arcs), offsets_of(words))
            foreign = np.add.reduceat(foreign_costs(lattice)[arcs], cuts[:-1], dtype=np.float64)
            columns.append((acoustic, language, words.astype(np.int64), errors, foreign))
            if each.wide and each.scores:
                offsets, segments = each.wide.segments_on(arcs)
                is_used = np.bincount(segments, minlength=len(each.scores.offsets) - 1) > 0
                rows.append((np.cumsum(is_used) - 1)[segments] + segment_count)
                counts.append(np.diff(offsets[cuts]))
                scores.append(each.scores.take(np.flatnonzero(is_used)))
                segment_count += int(is_used.sum())
        acoustic, language, words, errors, foreign = map(np.concatenate, zip(*columns, strict=True))
        uses = sparse.csr_array((len(errors), 0))
        if scores:
            used, starts = np.concatenate(rows), offsets_of(np.concatenate(counts))
            uses = sparse.csr_array((np.ones(len(used)), used, starts), (len(errors), segment_count))
        offsets = offsets_of([len(own) for own in paths])
        return cls(offsets, acoustic, language, words, errors, uses, Scores.joined(scores) if scores else None, foreign)

    def with_own_share(self, share: float | None) -> HypothesisPool:
        """The pool in which our rescored costs have this share, and another decoder's the rest."""
        if share is None:
            return self
        return replace(self, acoustic=self.acoustic - share * self.foreign, uses=share * self.uses, foreign=0.0)

    def acoustic_costs(self, gains: np.ndarray | None) -> np.ndarray:
        """(H,) after each segment's gain, (n,), is taken off."""
        return self.acoustic if gains is None else self.acoustic - self.uses @ gains

    def costs(self, gains: np.ndarray | None, weights: Weights) -> np.ndarray:
        """(H,) total costs."""
        return self.acoustic_costs(gains) + weights.lm_weight * (self.language + weights.word_penalty * self.words)

    def error_surface(self, gains: np.ndarray | None, lm_weights: np.ndarray, penalties: np.ndarray) -> np.ndarray:
        """(len(lm_weights), len(penalties)) the errors of the cheapest hypotheses."""
        columns = self.acoustic_costs(gains), self.language, self.words, self.errors
        return _error_surface(self.offsets, *columns, np.asarray(lm_weights, float), np.asarray(penalties, float))


@kernel
def _error_surface(
    offsets: np.ndarray,
    acoustic: np.ndarray,
    language: np.ndarray,
    words: np.ndarray,
    errors: np.ndarray,
    lm_weights: np.ndarray,
    penalties: np.ndarray,
) -> np.ndarray:
    """Only the cheapest hypothesis of each length can win, whatever the penalty."""
    surface = np.zeros((len(lm_weights), len(penalties)), np.int64)
    least, winner = np.empty(words.max() + 1), np.zeros(words.max() + 1, np.int64)
    for utterance in range(len(offsets) - 1):
        first, last = offsets[utterance], offsets[utterance + 1]
        shortest, longest = words[first:last].min(), words[first:last].max()
        for row in range(len(lm_weights)):
            least[shortest : longest + 1] = np.inf
            for each in range(first, last):
                cost = acoustic[each] + lm_weights[row] * language[each]
                if cost < least[words[each]]:
                    least[words[each]], winner[words[each]] = cost, each
            for column in range(len(penalties)):
                best, chosen = np.inf, shortest
                for length in range(shortest, longest + 1):
                    cost = least[length] + lm_weights[row] * penalties[column] * length
                    if cost < best:
                        best, chosen = cost, length
                surface[row, column] += errors[winner[chosen]]
    return surface
