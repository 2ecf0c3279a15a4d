"""Choosing units for a vocabulary: for each of its units, the longest context that the training words offer.

Of contexts of equal length, the one with the most nearly equal sides wins. If that leaves two, the paper gives Japanese
CV units the longer side before them and VC units the longer side after, since a consonant depends most on the vowels
around it. Our English form does the same for initial and final demi-syllables. A phone of an onset or a coda takes the
longer side towards its vowel, and a vowel towards its coda.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

PHONE, INITIAL, FINAL = range(3)  # a whole phone; a syllable up to its vowel's middle; the rest of it
EDGE = "\0"  # the edge of a word, which counts as one unit of context
LIMITS = {"none": 0, "one": 1, "word": 1 << 30}
_ONSET_WORDS = 3  # consonants may begin a syllable if they begin this many training words


class Unit(NamedTuple):
    """A unit without its context."""

    cut: int
    phones: tuple[int, ...]


class Spelling(NamedTuple):
    """A word as units, one character each, between two `EDGE`s."""

    text: str
    starts: list[int]  # each unit's first phone in the word
    leans_left: list[bool]  # whether, other things equal, the unit takes more context before it than after


class Match(NamedTuple):
    """A unit in context: the character `centre` of a stretch of a spelling."""

    text: str
    centre: int

    def within(self, limit: int) -> Match:
        """The same with at most `limit` units on each side."""
        first = max(self.centre - limit, 0)
        return Match(self.text[first : self.centre + limit + 1], self.centre - first)


class Speller:
    """Spells words in phones or in demi-syllables, and numbers the units as it meets them."""

    def __init__(self, vowels: Collection[int], training: Iterable[Sequence[int]], *, demi_syllables: bool) -> None:
        self._vowels, self._demi_syllables = frozenset(vowels), demi_syllables
        beginnings = Counter(tuple(word[: (self._nuclei(word) or [0])[0]]) for word in training)
        self._onsets = {()} | {onset for onset, words in beginnings.items() if words >= _ONSET_WORDS or len(onset) == 1}
        self._characters: dict[tuple[int, tuple[int, ...]], str] = {}
        self._units: dict[str, Unit] = {}

    def unit(self, character: str) -> Unit:
        """What a character of a spelling stands for."""
        return self._units[character]

    def syllables(self, word: tuple[int, ...]) -> list[tuple[int, int, int]]:
        """Each syllable's (first phone, vowel, end), giving it the longest onset that can begin a word."""
        nuclei = self._nuclei(word)
        cuts = [
            next(cut for cut in range(before + 1, vowel + 1) if word[cut:vowel] in self._onsets)
            for before, vowel in zip(nuclei, nuclei[1:], strict=False)
        ]
        return list(zip([0, *cuts], nuclei, [*cuts, len(word)], strict=False))

    def spell(self, word: tuple[int, ...]) -> Spelling:
        """A word without a vowel is spelt in phones."""
        syllables = self.syllables(word)
        if self._demi_syllables and syllables:
            units, starts = [], []
            for first, vowel, end in syllables:
                units += [(INITIAL, word[first : vowel + 1]), (FINAL, word[vowel:end])]
                starts += [first, vowel]
            leans_left = [True, False] * len(syllables)
        else:
            units, starts = [(PHONE, (phone,)) for phone in word], list(range(len(word)))
            leans_left = [at > vowel for first, vowel, end in syllables for at in range(first, end)]
            leans_left = leans_left or [False] * len(word)
        return Spelling(EDGE + "".join(map(self._character, units)) + EDGE, starts, leans_left)

    def _nuclei(self, word: Sequence[int]) -> list[int]:
        return [at for at, phone in enumerate(word) if phone in self._vowels]

    def _character(self, unit: tuple[int, tuple[int, ...]]) -> str:
        if unit not in self._characters:
            character = self._characters[unit] = chr(len(self._characters) + 1)
            self._units[character] = Unit(*unit)
        return self._characters[unit]


@dataclass(frozen=True)
class Occurrences:
    """Where the training words hold each stretch of units that a vocabulary holds too."""

    places: dict[str, list[tuple[int, int]]]  # the training word, and where the stretch starts in its text
    samples: Counter[str]

    @classmethod
    def find(
        cls, training: Sequence[str], samples: Sequence[int], vocabulary: Iterable[str], limit: int
    ) -> Occurrences:
        """From the words' texts, and how often each training word was said."""
        longest = 2 * limit + 1
        places: dict[str, list[tuple[int, int]]] = {
            text[first:end]: []
            for text in vocabulary
            for first in range(len(text))
            for end in range(first + 1, min(first + longest, len(text)) + 1)
        }
        for word, text in enumerate(training):
            for first in range(len(text)):
                for end in range(first + 1, len(text) + 1):
                    if (found := places.get(text[first:end])) is None:
                        break
                    found.append((word, first))
        return cls(places, Counter({text: sum(samples[word] for word, _ in at) for text, at in places.items() if at}))

    def longest_matches(self, word: Spelling, limit: int, min_samples: int) -> list[Match]:
        """Each unit's longest context with enough samples, or none. Ties go to the most even, then to its leaning."""
        text, matches = word.text, []
        for centre, leans_left in enumerate(word.leans_left, 1):
            best, best_rank = (0, 0), (0, 0, 0)
            right = min(limit, len(text) - 1 - centre)
            for left in range(min(limit, centre) + 1):  # a longer left side never allows a longer right one
                while right >= 0 and self.samples[text[centre - left : centre + right + 1]] < min_samples:
                    right -= 1
                if right < 0:
                    break
                rank = left + right, -abs(left - right), left if leans_left else right
                if rank > best_rank:
                    best, best_rank = (left, right), rank
            matches.append(Match(text[centre - best[0] : centre + best[1] + 1], best[0]))
        return matches
