from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from random_lattices import all_paths, random_lattice

from bayesctx.lattice.lattice import ARC_FIELDS, Lattice, Weights
from bayesctx.lattice.nbest import as_chains
from bayesctx.model.context import Context, phone_windows
from bayesctx.rescore.expand import SegmentOptions, expand, prune_and_expand

WEIGHTS = Weights(2.0, 0.5)


def described(lattice, path, windows, starts, reach):
    seen = Context("wide", tuple(at for at in range(-reach, reach + 1) if at)).view(windows)
    cost, ends = round(lattice.costs(WEIGHTS)[path].sum(), 6), lattice.phones_on(path)[1]
    return cost, lattice.words_on(path).tolist(), seen.tolist(), starts.tolist(), ends.tolist()


@given(st.integers(0, 9999), st.integers(0, 3))
def test_every_path_keeps_its_costs_and_gets_the_windows_that_training_would(seed, reach):
    lattice = random_lattice(seed)
    wide, expected, found = expand(lattice, reach), [], []
    for path in all_paths(lattice):
        phones, ends = lattice.phones_on(path)
        expected.append(described(lattice, path, phone_windows(phones), np.append(0, ends[:-1]), reach))
    for path in all_paths(wide.lattice):
        rows = wide.segments_on(path)[1]
        assert np.array_equal(wide.segments.ends[rows], wide.lattice.phones_on(path)[1])
        found.append(described(wide.lattice, path, wide.segments.windows[rows], wide.segments.starts[rows], reach))
    assert sorted(found) == sorted(expected)
    assert (wide.lattice.source < wide.lattice.target).all() and (np.diff(wide.lattice.source) >= 0).all()
    table = np.column_stack([wide.segments.windows, wide.segments.starts, wide.segments.ends])
    assert len(np.unique(table, axis=0)) == len(table)


@given(st.integers(0, 9999))
def test_chains_stay_as_they_are(seed):
    lattice = random_lattice(seed)
    nbest = as_chains(lattice, all_paths(lattice))
    wide = expand(nbest, 2).lattice
    assert all(np.array_equal(getattr(wide, name), getattr(nbest, name)) for name in set(ARC_FIELDS) - {"span"})


def test_a_large_lattice_is_capped_but_keeps_its_best_path():
    lattice = random_lattice(1, nodes=8, extra_arcs=150)
    options = SegmentOptions(rescore_beam=99.0, rescore_arcs=90, max_growth=1)
    free, capped = (
        prune_and_expand(lattice, WEIGHTS, 2, each).lattice for each in (replace(options, max_growth=99), options)
    )
    assert len(capped.source) <= 0.9 * (lattice.node_frame[-1] + 100) < len(free.source)
    assert capped.cheapest(capped.costs(WEIGHTS))[1][0] == pytest.approx(lattice.cheapest(lattice.costs(WEIGHTS))[1][0])


def test_the_empty_hypothesis_has_no_segments():
    wide = expand(Lattice.empty(), 2)
    assert len(wide.segments.starts) == 0 and wide.rescored(np.zeros(0)).acoustic.tolist() == [0]
