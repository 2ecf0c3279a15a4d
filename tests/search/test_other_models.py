from dataclasses import replace

import numpy as np
import pytest

from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.lattice.archive import LatticeArchive
from bayesctx.lattice.lattice import Lattice
from bayesctx.lattice.nbest import best_paths
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import phone_windows
from bayesctx.search.other_models import with_acoustics
from bayesctx.search.segments import Segments, align_segments


def least_costs(folder):
    archive = LatticeArchive.open(folder)
    return {key: each.cheapest(each.costs(archive.weights))[1][0] for key, each in archive}


@pytest.mark.parametrize("lists", ["lattices_dev", "nbest_dev"])
def test_each_path_costs_what_it_would_alone(tiny_work, lists):
    model, features = AcousticModel.load(tiny_work / "tri"), FeatureSet.open(tiny_work / "data/dev")
    archive = LatticeArchive.open(tiny_work / "tri" / lists)
    for key, lattice in archive:
        frames = features.read(key)
        scored = with_acoustics(replace(lattice, acoustic=0 * lattice.acoustic), model, frames)
        paths = best_paths(lattice, lattice.costs(archive.weights), 10)
        assert scored.acoustic[paths[0]].sum() == pytest.approx(lattice.acoustic[paths[0]].sum(), rel=1e-4)
        for path in paths:
            phones, ends = lattice.phones_on(path)
            alone = align_segments(model, frames, Segments(phone_windows(phones), np.append(0, ends[:-1]), ends))
            cost = alone.transition_costs.sum() - alone.frame_scores.sum(dtype=float)
            assert scored.acoustic[path].sum() == pytest.approx(cost, abs=0.05)


def test_lattices_that_cannot_be_scored_are_refused(tiny_work):
    model, frames = AcousticModel.load(tiny_work / "tri"), np.zeros((10, 25), np.float32)
    arcs = np.array([0, 0, 1]), np.array([1, 1, 2]), np.zeros(3, int), *np.zeros((3, 3)), np.arange(3)
    two_contexts = Lattice(np.array([0, 5, 10]), *arcs, np.arange(4), np.array([8, 12, 16]), np.array([5, 5, 10]))
    with pytest.raises(InputError, match="more than one phonetic context"):
        with_acoustics(two_contexts, model, frames)
    with pytest.raises(InputError, match="covers 10 frames"):
        with_acoustics(replace(two_contexts, phones=np.array([8, 8, 16])), model, frames[:9])
    assert with_acoustics(Lattice.empty(), model, frames).acoustic.tolist() == [0]


def test_models_in_parallel_keep_the_best_score(cli, tiny_work, tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESCTX_NJ", "1")
    monkeypatch.chdir(tmp_path)
    data, tri = tiny_work / "data", tiny_work / "tri"
    for group in "fm":
        assert cli("subset-data", "--speakers-with", f"gender={group}", data / "train", f"data_{group}")[0] == 0
        assert (
            cli("train-mixtures", "--gaussians", 2, "--filler-gaussians", 2, f"data_{group}", tri, tri, group)[0] == 0
        )
        assert cli("rescore-acoustics", data / "dev", tri / "lattices_dev", group, f"{group}/dev")[0] == 0
    assert cli("choose-lattices", "f/dev", "m/dev", "both")[0] == 0
    women, men, both = (least_costs(tmp_path / name) for name in ("f/dev", "m/dev", "both"))
    assert both == {key: min(women[key], men[key]) for key in women}
    assert sum((men[key] < women[key]) == key.startswith("dev0") for key in both) >= 15

    assert cli("subset-data", "--every", 4, data / "dev", "some")[0] == 0
    assert cli("rescore-acoustics", "some", tri / "lattices_dev", "f", "f/some")[0] == 0
    assert least_costs(tmp_path / "f/some") == dict(list(women.items())[::4])

    for *call, message in [
        ("choose-lattices", "f/dev", "f/some", "out", "differ in utterances"),
        ("choose-lattices", "f/dev", "m/dev", "m/dev", "replace an input"),
        ("rescore-acoustics", data / "test", "f/dev", "m", "out", "no lattices for test0-00"),
    ]:
        status, _, errors = cli(*call)
        assert status and message in errors
