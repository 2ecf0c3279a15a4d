"""The part of some transcribed speech that a system may learn from: where the audio and the text agree for a while."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from bayesctx.align.matching import GAP, Said
from bayesctx.features.speech import Speech, runs
from bayesctx.formats.ragged import offsets_of
from bayesctx.lang.phones import NOISE, SILENCE

_LEAST_PHONES = 12  # in a run of trusted words that is not the whole text; fewer may fit by chance
# About nine in ten phones of the right words beat the garbage model, even in a strong accent, and half of wrong ones.
_LEAST_FIT, _NEAR_PHONES = 0.7, 10
_NOISE_SECONDS = 0.3
_PAUSE_SECONDS = 1.0  # of silence that is kept on each side of the words
_STRETCH_SECONDS = 10.0  # a longer stretch ends at its next pause


class Stretch(NamedTuple):
    """Trusted words with the pauses around them."""

    start: int  # frames
    end: int
    phones: np.ndarray  # (n,) word-position-dependent phones, which fill it
    ends: np.ndarray  # (n,) frames from `start`
    words: list[int]  # their positions in the text


def without_doubtful_words(matched: Sequence[Said], word_count: int, speech: Speech) -> list[Said]:
    """What the aligner found for a text of `word_count` words, with each word that is not to be trusted made a gap.

    A *mismatch* is speech that the text lacks, text that the audio lacks, a word with no pronunciation, or a word
    around which too many phones fit worse than the garbage model. The word on each side of a mismatch is doubtful too,
    since it may have stretched over it, and so are a few words between two mismatches.
    """
    matched = list(_without_noises(matched, speech.frames_in(_NOISE_SECONDS)))
    is_word = np.array([said.word != GAP and NOISE not in said.phones for said in matched], np.bool_)
    if is_word.any():
        is_word[is_word] = (
            _fit_around([said for said, kept in zip(matched, is_word, strict=True) if kept]) >= _LEAST_FIT
        )
    positions = [-1, *(said.word if kept else np.nan for said, kept in zip(matched, is_word, strict=True)), word_count]
    follows = np.diff(positions) == 1  # whether each word, and then the text's end, comes right after the word before
    is_trusted = np.zeros(len(matched), np.bool_)
    for first, last in runs(follows[:-1] & follows[1:]):
        is_long = sum(len(said.phones) for said in matched[first:last]) >= _LEAST_PHONES
        is_trusted[first:last] = is_long or last - first == word_count
    return [said if trusted else _as_gap(said) for said, trusted in zip(matched, is_trusted, strict=True)]


def stretches(matched: Sequence[Said], speech: Speech) -> Iterator[Stretch]:
    """The words between gaps, in pieces of a handy length."""
    pause, longest = speech.frames_in(_PAUSE_SECONDS), speech.frames_in(_STRETCH_SECONDS)
    starts = [*(int(said.bounds[0]) for said in matched), 2 * len(speech)]
    phones, ends, words = list[int](), list[int](), list[int]()
    start, heard_until = 0, None
    for at, said in enumerate(matched):
        first, last = starts[at], int(said.bounds[-1])
        if said.word != GAP:
            if not phones:
                start = max(first - pause, 0 if heard_until is None else (heard_until + first) // 2)
            if first > (ends[-1] if ends else start):
                phones.append(SILENCE)
                ends.append(first)
            words.append(said.word)
            phones += said.phones.tolist()
            ends += said.bounds[1:].astype(int).tolist()
            is_last = at + 1 == len(matched) or matched[at + 1].word == GAP
            silence = starts[at + 1] - last
            if is_last or silence > 2 * pause or (silence and last - start > longest):
                end = min(last + pause, len(speech) if at + 1 == len(matched) else last + silence // 2)
                if end > last:
                    phones.append(SILENCE)
                    ends.append(end)
                yield Stretch(start, end, np.array(phones), np.array(ends) - start, words)
                phones, ends, words = [], [], []
        heard_until = last


def _without_noises(matched: Sequence[Said], longest: int) -> Iterator[Said]:
    """A gap too short for words is a breath or a click. It counts as a pause, which is what it should be heard as."""
    for is_gap, group in groupby(matched, lambda said: said.word == GAP):
        run = list(group)
        if not is_gap or sum(said.bounds[-1] - said.bounds[0] for said in run) > longest:
            yield from run


def _fit_around(words: Sequence[Said]) -> np.ndarray:
    """(W,) the share of the phones in and near each word that fit better than the garbage model."""
    fitting = np.append(0, np.cumsum(np.concatenate([said.margins > 0 for said in words])))
    offsets = offsets_of([len(said.phones) for said in words])
    first, last = np.maximum(offsets[:-1] - _NEAR_PHONES, 0), np.minimum(offsets[1:] + _NEAR_PHONES, offsets[-1])
    return (fitting[last] - fitting[first]) / (last - first)


def _as_gap(said: Said) -> Said:
    return Said(GAP, np.array([NOISE]), said.bounds[[0, -1]], np.zeros(1))
