"""Phonetic contexts. A context is a set of offsets from the centre phone.

Everything that looks at contexts takes *windows*: int16 (n, 7), the position-dependent phones at offsets -3 to +3.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.kernels import kernel
from bayesctx.lang.phones import ALONE, BEGIN, END, FILLERS, PLACES, SILENCE

CENTRE = 3
WIDTH = 2 * CENTRE + 1
HIDDEN = -1  # stands in a window for a phone that the context does not see


@dataclass(frozen=True)
class Context:
    """Which neighbours a model sees; of a neighbouring word, at most `word_reach` phones."""

    name: str
    offsets: tuple[int, ...]
    word_reach: int = CENTRE

    @classmethod
    def named(cls, name: str, config: Config) -> Context:
        """The entry of the ``[contexts]`` table."""
        table = config["contexts"]
        if name not in table:
            remedy = f"Choose from {', '.join(table)}, or add it to [contexts] in a --config file."
            raise InputError(f"there is no context named '{name}'", remedy=remedy)
        entry = table[name]
        offsets = entry.get("offsets") if isinstance(entry, dict) and set(entry) <= {"offsets", "word_reach"} else None
        if not isinstance(offsets, list) or not all(type(at) is int and 0 < abs(at) <= CENTRE for at in offsets):
            remedy = f"Write it as {name} = {{ offsets = [-2, -1] }}, with offsets from -3 to 3 other than 0."
            raise InputError(f"the context '{name}' is not a set of offsets", remedy=remedy)
        reach = entry.get("word_reach", CENTRE)
        if type(reach) is not int or reach < 0:
            raise InputError(f"the context '{name}' has word_reach = {reach!r}", remedy="Give a count of phones.")
        return cls(name, tuple(sorted(set(offsets))), reach)

    @classmethod
    def from_meta(cls, meta: dict[str, Any]) -> Context:
        """The inverse of ``dataclasses.asdict``."""
        return cls(meta["name"], tuple(meta["offsets"]), meta["word_reach"])

    @property
    def left(self) -> int:
        """How far back the context reaches."""
        return -min((0, *self.offsets))

    @property
    def right(self) -> int:
        """How far ahead the context reaches."""
        return max((0, *self.offsets))

    def view(self, windows: np.ndarray) -> np.ndarray:
        """`windows` with all that this context does not see `HIDDEN`. Silence and noise see no neighbours."""
        seen = np.zeros(WIDTH, np.bool_)
        seen[[CENTRE + offset for offset in self.offsets]] = True
        return _view(np.ascontiguousarray(windows, np.int16).reshape(-1, WIDTH), seen, self.word_reach)


MONOPHONE = Context("C1", ())
TRIPHONE = Context("C3", (-1, 1))


def phone_windows(phones: np.ndarray, offsets: np.ndarray | None = None) -> np.ndarray:
    """The window of each position-dependent phone. `offsets` cuts `phones` into utterances, whose ends silence pads."""
    cuts = np.array([0, len(phones)]) if offsets is None else offsets
    return _windows(np.asarray(phones, np.int16), np.asarray(cuts, np.int64))


def window_keys(windows: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each window, to sort and count them by."""
    return _keys(np.ascontiguousarray(windows, np.int16))


@dataclass(frozen=True)
class ContextCounts:
    """How often training saw each context, whatever its phones' places in their words."""

    keys: np.ndarray  # (n,) uint64, sorted
    counts: np.ndarray  # (n,) int64

    @classmethod
    def of(cls, viewed: np.ndarray, times: np.ndarray | None = None) -> ContextCounts:
        """Count windows that `Context.view` has masked, each `times` times or once."""
        return cls.merged([cls(window_keys(viewed // PLACES), np.ones(len(viewed)) if times is None else times)])

    @classmethod
    def empty(cls) -> ContextCounts:
        """For a model that was not trained here, or that has no contexts."""
        return cls(np.zeros(0, np.uint64), np.zeros(0, np.int64))

    @classmethod
    def merged(cls, parts: list[ContextCounts]) -> ContextCounts:
        """The sum of several counts."""
        keys, inverse = np.unique(np.concatenate([part.keys for part in parts]), return_inverse=True)
        return cls(keys, np.bincount(inverse, np.concatenate([part.counts for part in parts])).astype(np.int64))

    def lookup(self, viewed: np.ndarray) -> np.ndarray:
        """The count of each masked window; 0 if unseen."""
        return self.of_keys(window_keys(viewed // PLACES))

    def of_keys(self, keys: np.ndarray) -> np.ndarray:
        """The count under each of some `window_keys`; 0 if unseen."""
        if not len(self.keys):
            return np.zeros(len(keys), np.int64)
        at = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[at] == keys, self.counts[at], 0)


@kernel
def _windows(phones: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    windows = np.empty((len(phones), WIDTH), np.int16)
    for utterance in range(len(offsets) - 1):
        first, last = offsets[utterance], offsets[utterance + 1]
        for centre in range(first, last):
            for column in range(WIDTH):
                at = centre + column - CENTRE
                windows[centre, column] = phones[at] if first <= at < last else SILENCE
    return windows


@kernel
def _view(windows: np.ndarray, seen: np.ndarray, word_reach: int) -> np.ndarray:
    viewed = np.empty_like(windows)
    for row in range(len(windows)):
        viewed[row, CENTRE] = windows[row, CENTRE]
        is_speech = windows[row, CENTRE] >= FILLERS * PLACES
        for step in (-1, 1):
            edge, outside = (BEGIN if step < 0 else END), 0
            for distance in range(1, CENTRE + 1):
                column = CENTRE + step * distance
                place = windows[row, column - step] % PLACES
                if outside or place == ALONE or place == edge:
                    outside += 1
                visible = is_speech and seen[column] and outside <= word_reach
                viewed[row, column] = windows[row, column] if visible else HIDDEN
    return viewed


@kernel
def _keys(windows: np.ndarray) -> np.ndarray:
    keys = np.empty(len(windows), np.uint64)
    for row in range(len(windows)):
        key = np.uint64(0)
        for column in range(windows.shape[1]):
            key = (key + np.uint64(windows[row, column] + 2)) * np.uint64(0x9E3779B97F4A7C15)
            key ^= key >> np.uint64(29)
        keys[row] = key
    return keys
