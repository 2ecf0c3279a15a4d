"""Questions for decision trees, found from the data, so that any phone set works."""

import numpy as np

from bayesctx.lang.phones import ALONE, BEGIN, END, INSIDE, PLACES
from bayesctx.train.tying.phone_clusters import cluster_phones

_WORD_POSITION_SETS = ([ALONE], [BEGIN], [INSIDE], [END], [ALONE, BEGIN], [ALONE, END], [BEGIN, END])


def find_phone_sets(moments: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Moments (phones, positions, 2D + 1) -> sets of phones that sound alike, bool (sets, phones).

    Phones are clustered bottom-up by the likelihood that pooling them loses, once at each position and once at all:
    a left neighbour matters by how it ends, a right one by how it begins. Every cluster is a set.
    """
    views = [moments[:, [position]] for position in range(moments.shape[1])] + [moments]
    return np.unique(np.concatenate([cluster_phones(view, floor) for view in views]), axis=0)


def position_dependent_sets(phone_sets: np.ndarray) -> np.ndarray:
    """A tree's `sets`, which hold word-position-dependent phones.

    First come `phone_sets`, whatever the position in the word, then the sets that ask only about that position.
    The last column stands for a hidden phone, which is in no set.
    """
    places = np.tile(np.arange(PLACES), phone_sets.shape[1])
    sets = np.concatenate(
        [np.repeat(phone_sets, PLACES, axis=1), [np.isin(places, each) for each in _WORD_POSITION_SETS]]
    )
    return np.pad(sets, ((0, 0), (0, 1)))
