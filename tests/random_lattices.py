"""Small random lattices, and all their paths, for checks by brute force."""

import numpy as np

from bayesctx.formats.ragged import offsets_of
from bayesctx.lang.phones import FILLERS, SILENCE, place_phones
from bayesctx.lattice.lattice import NO_WORD, Lattice


def random_lattice(seed, nodes=6, extra_arcs=7, words=4, phones=4):
    """It has pauses, words of one to three phones (some too short for three states) and arcs that say nothing."""
    random = np.random.default_rng(seed)
    frames = np.append(0, np.cumsum([*random.integers(4, 14, nodes - 2), 0]))
    links = [(node, node + 1) for node in range(nodes - 1)]
    links += [tuple(sorted(random.choice(nodes, 2, replace=False))) for _ in range(extra_arcs)]
    source, target = np.array(sorted(links), np.int32).T.copy()
    word, said, ends = [], [], []
    for start, end in zip(frames[source], frames[target], strict=True):
        if start == end or random.random() < 0.2:
            word.append(NO_WORD)
            said.append([SILENCE] * int(start < end))
        else:
            word.append(random.integers(words))
            said.append(place_phones(FILLERS + random.integers(phones, size=random.integers(1, 4))))
        if said[-1]:
            ends += [*sorted(random.choice(np.arange(start + 1, end), len(said[-1]) - 1, replace=False)), end]
    costs = random.uniform(0, 2, (3, len(word))).astype(np.float32)
    spans = np.arange(len(word), dtype=np.int32), offsets_of([len(each) for each in said])
    contents = np.array(sum(said, []), np.int16), np.array(ends, np.int32)
    return Lattice(frames.astype(np.int32), source, target, np.array(word, np.int32), *costs, *spans, *contents)


def all_paths(lattice, node=0):
    if node == len(lattice.node_frame) - 1:
        return [np.zeros(0, np.int64)]
    arcs = np.flatnonzero(lattice.source == node)
    return [np.append(arc, rest) for arc in arcs for rest in all_paths(lattice, lattice.target[arc])]
