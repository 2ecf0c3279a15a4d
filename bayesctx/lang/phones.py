"""Phones as integers. A *placed phone* is ``PLACES * phone + place``: a phone and its place in its word."""

from collections.abc import Sequence

SILENCE_NAME = "<sil>"
NOISE_NAME = "<spn>"
FILLERS = 2  # every phone set starts with silence, then spoken noise; their models ignore context

PLACES = 4
ALONE, BEGIN, INSIDE, END = range(PLACES)

SILENCE = 0  # the placed phone that pads contexts
NOISE = PLACES


def place_phones(phones: Sequence[int]) -> list[int]:
    """The placed phones of one word."""
    places = [ALONE] if len(phones) == 1 else [BEGIN, *[INSIDE] * (len(phones) - 2), END]
    return [PLACES * phone + place for phone, place in zip(phones, places, strict=True)]
