"""Phones as integers.

A *word-position-dependent phone* is a phone together with its position in its word: alone, at the beginning, inside
or at the end. Kaldi writes these as AH_S, AH_B, AH_I and AH_E. Here its number is ``PLACES * phone + position``.
"""

from collections.abc import Sequence

SILENCE_NAME = "<sil>"
NOISE_NAME = "<spn>"
FILLERS = 2  # every phone set starts with silence, then spoken noise; their models ignore context

PLACES = 4
ALONE, BEGIN, INSIDE, END = range(PLACES)

SILENCE = 0  # the word-position-dependent phone that pads contexts
NOISE = PLACES


def place_phones(phones: Sequence[int]) -> list[int]:
    """The word-position-dependent phones of one word."""
    places = [ALONE] if len(phones) == 1 else [BEGIN, *[INSIDE] * (len(phones) - 2), END]
    return [PLACES * phone + place for phone, place in zip(phones, places, strict=True)]
