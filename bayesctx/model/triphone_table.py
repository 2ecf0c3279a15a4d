"""Tying by a table of triphones, which is all that a Sphinx model keeps of its trees."""

from dataclasses import dataclass

import numpy as np

from bayesctx.lang.phones import ALONE, BEGIN, END, FILLERS, INSIDE, PLACES, SILENCE
from bayesctx.model.context import CENTRE
from bayesctx.model.interfaces import Tying

_OTHER_PLACES = INSIDE, BEGIN, END, ALONE  # in the order in which Sphinx tries them


def triphone_keys(phone: np.ndarray, place: np.ndarray | int, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """One int64 for each phone at a place in its word, between two others. The phones are without their places."""
    return (phone.astype(np.int64) * PLACES + place) << 32 | left.astype(np.int64) << 16 | right


@dataclass(frozen=True)
class TriphoneTable(Tying):
    """A triphone that is not listed backs off as in Sphinx.

    It is tried at the other places in a word, then with silence for the phones of other words, and last alone.
    """

    keys: np.ndarray  # (n,) int64 `triphone_keys`, sorted
    triphones: np.ndarray  # (n,) the row of `sequences` for each
    monophones: np.ndarray  # (phones,) the row for each phone with no context
    sequences: np.ndarray  # (rows, longest path) int32 states; `NO_STATE` after a shorter path

    def paths(self, windows: np.ndarray) -> np.ndarray:
        viewed = self.context.view(windows)
        if viewed.size and viewed.max() >= PLACES * len(self.monophones):
            raise ValueError("a window holds a phone that the table does not know")
        phones, places = np.divmod(viewed[:, CENTRE], PLACES)
        left, right = (
            np.where(each < FILLERS, SILENCE, each) for each in viewed[:, [CENTRE - 1, CENTRE + 1]].T // PLACES
        )
        rows, waiting = self.monophones[phones], np.flatnonzero((phones >= FILLERS) & bool(len(self.keys)))
        for _ in range(2):
            for place in (places, *(np.full_like(places, each) for each in _OTHER_PLACES)):
                if not len(waiting):
                    break
                keys = triphone_keys(phones[waiting], place[waiting], left[waiting], right[waiting])
                at = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
                is_listed = self.keys[at] == keys
                rows[waiting[is_listed]], waiting = self.triphones[at[is_listed]], waiting[~is_listed]
            left[(places == BEGIN) | (places == ALONE)] = right[(places == END) | (places == ALONE)] = SILENCE
        return self.sequences[rows].astype(np.int32, copy=False)


@dataclass(frozen=True)
class SkippingTable(TriphoneTable):
    """A table whose phones may pass over some of their states."""

    skip_costs: np.ndarray  # (states, longest path) float32, as `Tying.skips` gives them

    def skips(self) -> np.ndarray:
        return self.skip_costs
