"""Cutting lexicon entries into graphones: single letters, each with the phones that it stands for.

"box" becomes b:B o:AA x:K+S, and "knee" k: n:N e:IY e:. A lexicon does not say which phones belong to which letter, so
p(phones | letter) is estimated by EM over all the cuts of every entry, and each entry then takes its likeliest cut.
Every cut of a word has one graphone a letter, so EM has no bias towards long graphones.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesctx.formats.ragged import offsets_of
from bayesctx.kernels import inlined, kernel

MAX_LETTERS = 100  # longer entries are phrases or damage, and their probabilities would underflow
MAX_PHONES_PER_LETTER = 8  # room for a Chinese character, or for "w" said by its name
_TIE_MARGIN = 1e-9  # rounding must not decide which letter of "ll" is the silent one
_LEAST_COUNT = 1e-6  # of a graphone, so that EM leaves every entry a cut


class _Entries(NamedTuple):
    """E entries as flat arrays. An arc (i, j, k) of an entry gives letter i the k phones from phone j on."""

    letters: np.ndarray
    letter_offsets: np.ndarray  # (E + 1,)
    phones: np.ndarray
    phone_offsets: np.ndarray  # (E + 1,)
    most_phones: np.ndarray  # (E,) the largest k
    arc_offsets: np.ndarray  # (E + 1,)
    arcs: np.ndarray  # each arc's graphone, or -1 where no cut can pass


def can_be_cut(letters: Sequence[object], phones: Sequence[object]) -> bool:
    """Whether an entry can serve for training."""
    return len(letters) <= MAX_LETTERS and 0 < len(phones) <= MAX_PHONES_PER_LETTER * len(letters)


def phones_per_letter(
    spellings: Sequence[Sequence[int]], pronunciations: Sequence[Sequence[int]], iterations: int
) -> np.ndarray:
    """(letters of all entries,) how many phones each letter takes. Letters and phones are numbered from 0."""
    letter_counts, phone_counts = (np.array([len(row) for row in rows]) for rows in (spellings, pronunciations))
    # Two phones a letter suit alphabets. Syllabic scripts need more throughout, and abbreviations here and there.
    usual = math.ceil(phone_counts.sum() / letter_counts.sum()) + 1
    most_phones = np.maximum(usual, -(-phone_counts // letter_counts))
    arc_offsets = offsets_of(letter_counts * (phone_counts + 1) * (most_phones + 1))
    entries = _Entries(
        np.array([letter for row in spellings for letter in row], np.int64),
        offsets_of(letter_counts),
        np.array([phone for row in pronunciations for phone in row], np.int64),
        offsets_of(phone_counts),
        most_phones,
        arc_offsets,
        np.full(arc_offsets[-1], -1, np.int32),
    )
    letter_of, length_of = _number_graphones(entries)
    probabilities = np.where(length_of == 1, 1.0, 0.1)  # one phone a letter is the best first guess
    for _ in range(iterations):
        counts = _expected_counts(entries, probabilities) + _LEAST_COUNT
        probabilities = counts / np.bincount(letter_of, counts)[letter_of]
    return _best_cuts(entries, probabilities)


@inlined
def _arcs_of(entries: _Entries, entry: int) -> np.ndarray:
    """(letters, phones + 1, most phones + 1) one entry's arcs."""
    letters = entries.letter_offsets[entry + 1] - entries.letter_offsets[entry]
    phones = entries.phone_offsets[entry + 1] - entries.phone_offsets[entry]
    arcs = entries.arcs[entries.arc_offsets[entry] : entries.arc_offsets[entry + 1]]
    return arcs.reshape(letters, phones + 1, entries.most_phones[entry] + 1)


@kernel
def _number_graphones(entries: _Entries) -> tuple[np.ndarray, np.ndarray]:
    """Fill `entries.arcs`, and give each graphone's letter and number of phones. A silent letter keeps its number."""
    letter_of = list(range(entries.letters.max() + 1))
    length_of = [0] * len(letter_of)
    phone_count = entries.phones.max() + 1
    extended = {-1: -1}  # from a graphone and one more phone to the longer graphone
    for entry in range(len(entries.most_phones)):
        arcs, most = _arcs_of(entries, entry), entries.most_phones[entry]
        letters, phones = arcs.shape[0], arcs.shape[1] - 1
        for i in range(letters):
            letter = entries.letters[entries.letter_offsets[entry] + i]
            for j in range(max(0, phones - most * (letters - i)), min(phones, most * i) + 1):
                graphone = letter
                arcs[i, j, 0] = graphone
                for k in range(1, min(most, phones - j) + 1):
                    key = graphone * phone_count + entries.phones[entries.phone_offsets[entry] + j + k - 1]
                    graphone = extended.setdefault(key, len(letter_of))
                    if graphone == len(letter_of):
                        letter_of.append(letter)
                        length_of.append(k)
                    arcs[i, j, k] = graphone
    return np.array(letter_of), np.array(length_of)


@kernel
def _expected_counts(entries: _Entries, probabilities: np.ndarray) -> np.ndarray:
    """(graphones,) the E step, by the forward-backward algorithm over (letters used, phones used)."""
    counts = np.zeros(len(probabilities))
    for entry in range(len(entries.most_phones)):
        arcs = _arcs_of(entries, entry)
        letters, places, lengths = arcs.shape
        forward, backward = np.zeros((letters + 1, places)), np.zeros((letters + 1, places))
        forward[0, 0] = 1.0
        for i in range(letters):
            for j in range(places):
                for k in range(lengths):
                    if arcs[i, j, k] >= 0:
                        forward[i + 1, j + k] += forward[i, j] * probabilities[arcs[i, j, k]]
        if forward[-1, -1] < 1e-300:
            continue
        backward[-1, -1] = 1 / forward[-1, -1]
        for i in range(letters - 1, -1, -1):
            for j in range(places):
                for k in range(lengths):
                    if arcs[i, j, k] >= 0:
                        onward = probabilities[arcs[i, j, k]] * backward[i + 1, j + k]
                        backward[i, j] += onward
                        counts[arcs[i, j, k]] += forward[i, j] * onward
    return counts


@kernel
def _best_cuts(entries: _Entries, probabilities: np.ndarray) -> np.ndarray:
    """The Viterbi algorithm; the result is that of `phones_per_letter`."""
    costs, taken = -np.log(probabilities), np.zeros(len(entries.letters), np.int64)
    for entry in range(len(entries.most_phones)):
        arcs = _arcs_of(entries, entry)
        letters, places, lengths = arcs.shape
        best, last_length = np.full((letters + 1, places), np.inf), np.zeros((letters + 1, places), np.int64)
        best[0, 0] = 0.0
        for i in range(letters):
            for j in range(places):
                for k in range(lengths):
                    if arcs[i, j, k] >= 0 and best[i, j] + costs[arcs[i, j, k]] < best[i + 1, j + k] - _TIE_MARGIN:
                        best[i + 1, j + k], last_length[i + 1, j + k] = best[i, j] + costs[arcs[i, j, k]], k
        j = places - 1
        for i in range(letters, 0, -1):
            taken[entries.letter_offsets[entry] + i - 1] = last_length[i, j]
            j -= last_length[i, j]
    return taken
