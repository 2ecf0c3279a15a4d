"""Places in a long recording where recognition and the transcript agree, so that it can be aligned between them."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

RUN = 4  # words in a row that make an anchor


def agreeing_runs(heard: Sequence[int], written: Sequence[int]) -> list[tuple[int, int]]:
    """The most pairs (i, j), rising in both, for which `RUN` words from heard[i] and from written[j] are the same.

    This is Hunt and Szymanski's longest common subsequence, whose work follows the matches, not the texts' product.
    """
    places = defaultdict(list)
    for j in range(len(written) - RUN, -1, -1):
        places[tuple(written[j : j + RUN])].append(j)
    ends: list[int] = []  # the least j at which a chain of each length can end
    chains: list[Any] = []
    for i in range(len(heard) - RUN + 1):
        for j in places.get(tuple(heard[i : i + RUN]), ()):
            length = bisect_left(ends, j)
            if length == len(ends) or j < ends[length]:
                ends[length : length + 1] = [j]
                chains[length : length + 1] = [(i, j, chains[length - 1] if length else None)]
    pairs, link = [], chains[-1] if chains else None
    while link:
        pairs.append(link[:2])
        link = link[2]
    return pairs[::-1]
