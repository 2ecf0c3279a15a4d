"""The part of some transcribed speech that a system may learn from: where the audio and the text agree for a while."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bayesctx.align.matching import GAP, Said
from bayesctx.features.speech import Speech, runs
from bayesctx.lang.phones import NOISE, SILENCE

_LEAST_RUN = 4  # words in a row, in a text that is not found whole; fewer may fit by chance
_LEAST_MARGIN = 0.0
_PAUSE_SECONDS = 1.0  # of silence that is kept on each side of the words
_STRETCH_SECONDS = 10.0  # a longer stretch ends at its next pause


class Stretch(NamedTuple):
    """Trusted words with the pauses around them."""

    start: int  # frames
    end: int
    phones: np.ndarray  # (n,) word-position-dependent phones, which fill it
    ends: np.ndarray  # (n,) frames from `start`


def without_doubtful_words(matched: Sequence[Said], word_count: int) -> list[Said]:
    """What the aligner found for a text of `word_count` words, with each word that is not to be trusted made a gap.

    A *mismatch* is speech that the text lacks, text that the audio lacks, or a word with no pronunciation. The word on
    each side of one is doubtful, since it may have stretched over it. So is a short run of words between mismatches,
    and any run that fits worse than the garbage model.
    """
    words = np.array([GAP if NOISE in said.phones else said.word for said in matched], np.int64)
    is_trusted, chain = np.zeros(len(words), np.bool_), np.concatenate([[-1], words, [word_count]])
    is_linked = np.diff(chain) == 1  # whether each word, and then the text's end, directly follows the word before
    is_linked[1:] &= words != GAP
    for first, last in runs(is_linked[:-1] & is_linked[1:]):
        is_whole = last - first == word_count
        is_long = last - first + (first > 0) + (last < len(words)) >= _LEAST_RUN
        is_trusted[first:last] = (is_whole or is_long) and _margin(matched[first:last]) > _LEAST_MARGIN
    return [said if trusted else _as_gap(said) for said, trusted in zip(matched, is_trusted, strict=True)]


def stretches(matched: Sequence[Said], speech: Speech) -> Iterator[Stretch]:
    """The words between gaps, in pieces of a handy length."""
    pause, longest = speech.frames_in(_PAUSE_SECONDS), speech.frames_in(_STRETCH_SECONDS)
    starts = [*(int(said.bounds[0]) for said in matched), 2 * len(speech)]
    phones, ends, start, heard_until = list[int](), list[int](), 0, None
    for at, said in enumerate(matched):
        first, last = starts[at], int(said.bounds[-1])
        if said.word != GAP:
            if not phones:
                start = max(first - pause, 0 if heard_until is None else (heard_until + first) // 2)
            if first > (ends[-1] if ends else start):
                phones.append(SILENCE)
                ends.append(first)
            phones += said.phones.tolist()
            ends += said.bounds[1:].astype(int).tolist()
            is_last = at + 1 == len(matched) or matched[at + 1].word == GAP
            silence = starts[at + 1] - last
            if is_last or silence > 2 * pause or (silence and last - start > longest):
                end = min(last + pause, len(speech) if at + 1 == len(matched) else last + silence // 2)
                if end > last:
                    phones.append(SILENCE)
                    ends.append(end)
                yield Stretch(start, end, np.array(phones), np.array(ends) - start)
                phones, ends = [], []
        heard_until = last


def _margin(run: Sequence[Said]) -> float:
    """By how much the words' log-likelihood exceeds the garbage model's, per frame."""
    return sum(said.margins.sum() for said in run) / sum(said.bounds[-1] - said.bounds[0] for said in run)


def _as_gap(said: Said) -> Said:
    return Said(GAP, np.array([NOISE]), said.bounds[[0, -1]], np.zeros(1))
