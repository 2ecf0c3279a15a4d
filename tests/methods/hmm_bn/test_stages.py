import re
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.evaluate.scoring import score_files
from bayesctx.features.feature_set import FeatureSet
from bayesctx.lang.phones import FILLERS, PLACES
from bayesctx.methods.hmm_bn.cell_stats import FORMAT, CellStats, GaussianOptions
from bayesctx.methods.hmm_bn.phone_classes import found_classes, listed_classes
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import phone_windows
from bayesctx.search.alignments import AlignmentArchive, read_alignments
from bayesctx.search.segments import score_segments

CLASSES = {"<sil>": 3, "<spn>": 3, "a": 0, "i": 0, "u": 0, "k": 1, "s": 1, "m": 2}


def test_without_a_band_each_cell_holds_its_aligned_frames(run):
    run("train-bn --classes tiny --variable gender --band 0 --iterations 1 data/train tri tri bn")
    model, features = AcousticModel.load(Path("tri")), FeatureSet.open("data/train")
    expected = defaultdict(list)
    for part in AlignmentArchive.open(Path("tri")).parts:
        for key, alignment in read_alignments(part).items():
            said = ["<sil>"] * 2 + [model.phones[phone // PLACES] for phone in alignment.phones] + ["<sil>"] * 2
            runs = iter(np.split(features.read(key), np.cumsum(alignment.durations)))
            for index, path in enumerate(model.tying.paths(phone_windows(alignment.phones))):
                for state, frames in zip(path, runs, strict=False):
                    if said[index + 2] not in model.phones[:FILLERS]:
                        is_man = int(key[5]) % 2 == 0
                        expected[state, CLASSES[said[index]], CLASSES[said[index + 4]], is_man].extend(frames)
    stats = CellStats.load(Path("bn/network.npz"))
    assert list(map(tuple, stats.cells)) == sorted(expected)
    frames = [np.array(expected[cell], float) for cell in sorted(expected)]
    np.testing.assert_allclose(stats.moments, [[len(x), *x.sum(0), *(x * x).sum(0)] for x in frames], atol=1e-3)


def test_a_network_is_trained_clustered_and_decoded_on_the_triphone_graph(run):
    messages = run("train-bn --classes tiny --variable gender --iterations 4 data/train tri tri bn")
    fits = [float(fit) for fit in re.findall(r"log-likelihood (\S+)", messages)]
    assert fits[1] < fits[2] < fits[3]
    run("train-bn --classes tiny --variable spk2gender --iterations 4 --nj 2 data/train tri tri again")
    assert Path("again/model.npz").read_bytes() == Path("bn/model.npz").read_bytes()

    run("train-mixtures --gaussians 4 data/train tri tri tri4")
    run("cluster-bn --like tri4 bn bn4")
    assert "5.0 in an average state" in run("cluster-bn --gaussians 5 bn bn5")
    assert "can have from" in run("cluster-bn --gaussians 500 bn bn500")
    tri, tri4, bn4 = (AcousticModel.load(Path(name)) for name in ("tri", "tri4", "bn4"))
    assert tri.outputs.gaussian_count < tri4.outputs.gaussian_count == bn4.outputs.gaussian_count
    assert np.array_equal(bn4.self_loop, tri.self_loop)
    silence = tri.tying.paths(np.zeros((1, 7)))[0, 0]
    assert np.array_equal(bn4.outputs.of_state(silence).means, tri.outputs.of_state(silence).means)

    run("decode data/dev tri/graph bn4 bn4/dev")
    ours, baseline = (
        score_files(Path("data/dev"), Path(name, "hyp.txt")).total for name in ("bn4/dev", "tri/lattices_dev")
    )
    assert ours.errors <= baseline.errors + 0.1 * baseline.words


def test_after_clustering_the_classes_can_be_observed_or_em_can_go_on(run):
    run("train-bn --classes tiny --iterations 1 data/train tri tri bn")
    run("cluster-bn --gaussians 3 bn hidden")
    run("cluster-bn --gaussians 3 --observed bn observed")
    run("train-mixtures --refine data/train tri hidden em")
    models = [AcousticModel.load(Path(name)) for name in ("hidden", "observed", "em")]
    speech = AlignmentArchive.open(Path("tri")).chunks(FeatureSet.open("data/train"))[0].load()
    hidden, observed, em = (score_segments(each, speech.frames, speech.segments, speech.durations) for each in models)
    assert all(np.array_equal(each.outputs.offsets, models[0].outputs.offsets) for each in models)
    assert em.frame_scores.mean() > hidden.frame_scores.mean()

    # With its classes observed, a frame of speech is scored by its cell's one Gaussian.
    stats = CellStats.load(Path("bn/network.npz"))
    net = stats.network(Config.load().build("bn_gaussians", GaussianOptions), 3 * len(set(stats.cells[:, 0])))
    for row in np.flatnonzero(speech.segments.windows[:, 3] >= FILLERS * PLACES)[:20]:
        window, first = speech.segments.windows[row], speech.segments.starts[row]
        left, right = (CLASSES[models[0].phones[phone // PLACES]] for phone in window[[1, 5]])
        [own] = net.gaussian[(net.cells == [models[0].tying.paths(window)[0, 0], left, right]).all(axis=1)]
        expected = norm.logpdf(speech.frames[first], net.means[own], np.sqrt(net.variances[own])).sum()
        assert observed.frame_scores[first] == pytest.approx(expected, abs=0.01)


def test_a_state_that_the_data_lacks_keeps_its_mean_and_variance(run):
    run("subset-data --every 120 data/train one")
    run("train-mixtures one tri tri small")
    old, new = (AcousticModel.load(Path(name)) for name in ("tri", "small"))
    [chunk] = AlignmentArchive.open(Path("tri")).chunks(FeatureSet.open("one"))
    state = max(set(range(old.state_count)) - set(old.tying.paths(chunk.load().segments.windows).ravel()))
    before, after = old.outputs.of_state(state), new.outputs.of_state(state)
    mean, squares = before.weights @ before.means, before.weights @ (before.variances + before.means**2)
    np.testing.assert_allclose([after.means[0], after.variances[0]], [mean, squares - mean**2], rtol=1e-3, atol=1e-4)


def test_phones_that_the_classes_lack_are_classed_by_sound(run):
    assert "lack a, i, u" in run("train-bn --data-classes 3 --iterations 1 data/train tri tri bn")
    classes = FORMAT.read(Path("bn/network.npz")).meta["classes"]
    assert {classes[phone] for phone in "aiuksm"} == {1, 2, 3} and classes["<sil>"] == 0
    means = np.array([0, 0, 5, -5, 5.2, -5.2, 0])
    moments = np.column_stack([np.ones(7), means, means**2 + 1]) * np.array([[9], [9], [1000], [10], [10], [50], [0]])
    assert found_classes(moments, 2).tolist() == [0, 0, 1, 2, 1, 2, 0]


def test_listed_classes_ignore_case_and_stress():
    config, phones = Config.load(), ("<sil>", "<spn>", "B", "t", "NG", "IY1", "UW0")
    assert listed_classes("manner", config, phones).tolist() == [0, 0, 1, 1, 2, 5, 5]
    assert listed_classes("manner_vowels", config, phones).tolist() == [0, 0, 1, 1, 2, 5, 7]
    assert listed_classes("data", config, phones) is None
    own = config.override({"phone_classes": {"sampa": ["s", "S"], "twice": ["a b", "b"], "flat": "a b"}})
    assert listed_classes("sampa", own, (*phones[:2], "S", "s")).tolist() == [2, 2, 1, 0]
    for name, message in [("twice", "in two"), ("flat", "list of strings"), ("other", "Choose from")]:
        with pytest.raises(InputError, match=message):
            listed_classes(name, own, phones)


def test_mistakes_are_refused(run):
    run("subset-data --every 2 data/train half")
    Path("half/spk2age").write_text("train0 30\n")
    for line, message in [
        ("train-bn --variable accent half tri tri out", "spk2accent"),
        ("train-bn --variable age half tri tri out", "have no age: train1"),
        ("train-bn --iterations 0 half tri tri out", "'iterations' must be"),
        ("train-bn data/dev tri tri out", "is aligned here"),
        ("train-bn half tri tri tri", "replace an input"),
        ("cluster-bn tri out", "either --gaussians or --like"),
        ("cluster-bn --gaussians 0.5 tri out", "'gaussians' must be"),
        ("cluster-bn --gaussians 5 tri out", "no Bayesian network file"),
        ("cluster-bn --gaussians 5 half half", "replace an input"),
    ]:
        assert message in run(line, fails=True)
