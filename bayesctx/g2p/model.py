"""A joint-sequence model (Bisani and Ney, 2008): an n-gram model over graphones, which are letters with their phones.

p(spelling, pronunciation) is the sum over the graphone sequences that give both. Words are read from their last letter
to their first, which on CMUdict leaves the best guess as good and makes the runners-up a little better.
"""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.formats.bundle import BundleFormat, prefixed
from bayesctx.g2p.beam_search import best_sequences
from bayesctx.g2p.checks import check_g2p_model
from bayesctx.lang.lexicon import Entry
from bayesctx.lang.spelling import fold, is_tag
from bayesctx.lm.ngram import NgramArrays

MODEL_FILE = "g2p.npz"  # the model's name inside a folder
_FORMAT = BundleFormat("G2P model", 1, check_g2p_model)
_BEAM, _WIDTH = 12.0, 40  # natural-log units, and hypotheses
_WIDTH_PER_PRONUNCIATION = 8  # several graphone sequences can give the same phones


class Graphone(NamedTuple):
    """One letter and the phones that it stands for, which may be none."""

    letter: str
    phones: tuple[str, ...]


def spelling_of(word: str) -> str:
    """The letters that a model sees: in lower case, with accents apart from their letters and Hangul as jamo."""
    return unicodedata.normalize("NFD", fold(word))


@dataclass(frozen=True, eq=False)
class G2pModel:
    """Guesses pronunciations. `train_g2p` makes one."""

    graphones: tuple[Graphone, ...]  # sorted; graphone i is word i of the n-gram model
    ngrams: NgramArrays
    start: int  # the n-gram model's first state

    @cached_property
    def phones(self) -> frozenset[str]:
        """Every phone that a guess can hold."""
        return frozenset(phone for graphone in self.graphones for phone in graphone.phones)

    @cached_property
    def _letter_ids(self) -> dict[str, int]:
        return {letter: index for index, letter in enumerate(sorted({each.letter for each in self.graphones}))}

    @cached_property
    def _first_graphone(self) -> np.ndarray:
        letters = [self._letter_ids[graphone.letter] for graphone in self.graphones]
        return np.searchsorted(letters, np.arange(len(self._letter_ids) + 1))

    def unseen_letters(self, word: str) -> list[str]:
        """The characters of a word that no training word had, each once."""
        return [letter for letter in dict.fromkeys(spelling_of(word)) if letter not in self._letter_ids]

    def pronounce(self, word: str, count: int = 1) -> list[Entry]:
        """Up to `count` pronunciations, best first, each with its probability given the spelling.

        Unseen accents and punctuation are passed over, so "café" is read as "cafe". There is no guess for a word with
        any other unseen character, such as a digit or a letter of another script, nor for a tag such as ``[noise]``.
        """
        if is_tag(word) or not all(map(_may_be_passed_over, self.unseen_letters(word))):
            return []
        letters = [self._letter_ids[letter] for letter in spelling_of(word)[::-1] if letter in self._letter_ids]
        width = max(_WIDTH, _WIDTH_PER_PRONUNCIATION * min(count, 1000))
        sequences, costs = best_sequences(
            self.ngrams, self.start, self._first_graphone, np.array(letters, np.int64), width, _BEAM
        )
        weights: dict[tuple[str, ...], float] = defaultdict(float)
        for sequence, weight in zip(sequences[:, ::-1].tolist(), np.exp(costs.min() - costs).tolist(), strict=True):
            if phones := tuple(phone for graphone in sequence for phone in self.graphones[graphone].phones):
                weights[phones] += weight
        total, ranked = sum(weights.values()), sorted(weights, key=lambda phones: -weights[phones])
        return [Entry(word, phones, weights[phones] / total) for phones in ranked[:count]]

    def pronounce_all(self, words: Iterable[str], count: int = 1) -> dict[str, list[Entry]]:
        """`pronounce` for each distinct word, in the order given."""
        return {word: self.pronounce(word, count) for word in dict.fromkeys(words)}

    def save(self, path: Path) -> None:
        """Write the file `path`, or ``g2p.npz`` in it if it is a folder."""
        path.parent.mkdir(parents=True, exist_ok=True)
        meta = {"graphones": self.graphones, "start": self.start}
        _FORMAT.write(_model_file(path), prefixed("automaton", self.ngrams._asdict()), meta)

    @classmethod
    def load(cls, path: Path) -> G2pModel:
        """Map what `save` wrote into memory."""
        bundle = _FORMAT.read(_model_file(path))
        graphones = tuple(Graphone(letter, tuple(phones)) for letter, phones in bundle.meta["graphones"])
        return cls(graphones, NgramArrays(**bundle.under("automaton")), bundle.meta["start"])


def _model_file(path: Path) -> Path:
    return path / MODEL_FILE if path.is_dir() else path


def _may_be_passed_over(character: str) -> bool:
    category = unicodedata.category(character)
    return category in ("Mn", "Cf") or (category[0] == "P" and character not in "%&#@")  # these four are spoken
