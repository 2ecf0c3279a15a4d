"""The training and decoding subcommands, on the synthetic corpus."""

import resource
import shutil
from dataclasses import replace

import numpy as np
import pytest

from bayesctx.errors import InputError
from bayesctx.evaluate.scoring import score_files
from bayesctx.features.feature_set import FeatureSet
from bayesctx.lattice.archive import LatticeArchive
from bayesctx.lattice.nbest import chains
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.search import forced
from bayesctx.search.alignments import AlignmentArchive
from bayesctx.train.gmm.finite import save_trained


@pytest.fixture
def run(cli, tiny_work, tmp_path, monkeypatch):
    """Runs a command line in a folder of its own, where T stands for the trained work folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BAYESCTX_CONFIG", str(tiny_work / "data/settings.toml"))
    monkeypatch.setenv("BAYESCTX_NJ", "1")
    (tmp_path / "T").symlink_to(tiny_work)
    return lambda line: cli(*line.split())


def test_the_triphones_recognise_unseen_speakers(tiny_work):
    assert score_files(tiny_work / "data/test", tiny_work / "tri/lattices_test/hyp.txt").total.wer < 20


def test_nbest_entries_differ_in_their_words_and_keep_the_best(tiny_work):
    assert (tiny_work / "tri/nbest_dev/hyp.txt").read_text() == (tiny_work / "tri/lattices_dev/hyp.txt").read_text()
    sizes = []
    for _, nbest in LatticeArchive.open(tiny_work / "tri/nbest_dev"):
        sentences = [tuple(nbest.words_on(arcs)) for arcs in chains(nbest)]
        assert len(set(sentences)) == len(sentences)
        sizes.append(len(sentences))
    assert 1 < max(sizes) <= 20


def test_training_and_decoding_do_not_depend_on_the_number_of_jobs(run, tiny_work, tmp_path):
    assert run("train-mono T/data/train T/lang mono --nj 2")[0] == 0
    assert run("train-tri T/data/train T/lang mono tri --nj 3")[0] == 0
    assert run("make-graph T/lang T/lm tri tri/graph")[0] == 0
    assert run("decode T/data/dev tri/graph tri tri/lattices_dev --nj 2")[0] == 0
    assert run("make-nbest tri/lattices_dev tri/nbest_dev")[0] == 0
    for name in ("mono/model.npz", "tri/model.npz", "tri/alignments.1.npz", "tri/nbest_dev/lattices.1.npz"):
        assert (tmp_path / name).read_bytes() == (tiny_work / name).read_bytes()


def test_an_outside_scheduler_gets_the_same_component(run, tmp_path):
    line = "train-component R3 T/data/train T/tri"
    assert run(f"{line} whole")[0] == 0
    rounds = 0
    while run(f"{line} parts --merge")[0] == 75:
        assert [run(f"{line} parts --job {job}/2")[0] for job in (2, 1)] == [0, 0]
        rounds += 1
    assert rounds == 4
    assert (tmp_path / "parts/model.npz").read_bytes() == (tmp_path / "whole/model.npz").read_bytes()


def test_a_component_sees_only_its_context_and_a_seed_makes_another(run, tmp_path):
    for seed in (0, 1):
        assert run(f"train-component L3 T/data/train T/tri L3.{seed} --seed {seed}")[0] == 0
    usual, other = (AcousticModel.load(tmp_path / f"L3.{seed}") for seed in (0, 1))
    assert set(usual.tying.nodes[:, 0]) <= {-1, 1, 2, 3} and usual.state_count == 50
    assert not np.array_equal(usual.tying.nodes, other.tying.nodes)


def test_an_utterance_too_short_for_its_words_is_listed_and_the_rest_kept(run, tiny_work, tmp_path):
    shutil.copytree(tiny_work / "data/dev", tmp_path / "dev")
    lines = (tmp_path / "dev/text").read_text().splitlines()
    (tmp_path / "dev/text").write_text("\n".join([lines[0] + " musik" * 60, lines[1] + " zebra", *lines[2:]]))
    status, _, errors = run("force-align dev T/lang T/tri ali")
    assert status == 0 and "1 utterances do not fit" in errors and "dev0-00" in errors
    assert sum(map(len, AlignmentArchive.open(tmp_path / "ali").part_ids)) == 19
    (tmp_path / "dev/text").write_text("\n".join(line + " musik" * 60 for line in lines))
    status, _, errors = run("force-align dev T/lang T/tri none")
    assert status == 1 and "no utterance could be aligned" in errors


def test_a_phone_that_only_a_test_word_has_gets_a_finite_model(run, tiny_work, tmp_path):
    (tmp_path / "lexicon.txt").write_text((tiny_work / "data/lexicon.txt").read_text() + "zoo z u\n")
    run("prepare-lang --lexicon lexicon.txt lang")
    status, _, errors = run("train-mono T/data/dev lang mono")
    assert status == 0 and errors.count("the phones 'z'") + errors.count("the phones z") == 1 and "zoo" in errors
    model = AcousticModel.load(tmp_path / "mono")
    assert np.isfinite(model.outputs.score(np.zeros((1, 25)), np.arange(model.state_count))).all()
    assert "phones differ" in run("force-align T/data/dev lang T/tri ali")[2]


@pytest.mark.parametrize("value", [np.nan, 1e30])
@pytest.mark.parametrize(
    "line",
    [
        "train-mono T/data/train T/lang out",
        "train-tri T/data/train T/lang T/mono out",
        "train-tri --tying sss T/data/train T/lang T/mono out",
        "train-mixtures T/data/train T/tri T/tri out",
    ],
)
def test_training_stops_at_features_that_would_make_the_model_nan(run, tmp_path, monkeypatch, line, value):
    read = FeatureSet.read
    monkeypatch.setattr(FeatureSet, "read", lambda self, key: read(self, key) + (value if key == "train1-04" else 0))
    status, _, errors = run(line)
    assert status == 1 and "the features of" in errors and "train1-04" in errors and "train1-05" not in errors
    assert not (tmp_path / "out/model.npz").exists()


def test_monophone_training_stops_at_the_first_round_that_aligns_nothing(run, monkeypatch):
    monkeypatch.setattr(forced, "align_words", lambda *_: None)
    status, _, errors = run("train-mono T/data/dev T/lang out")
    assert status == 1 and "no frames to train on" in errors and "round2" not in errors


def test_a_model_with_a_nan_is_not_saved(tiny_work, tmp_path):
    model = AcousticModel.load(tiny_work / "tri")
    means = model.outputs.means.copy()
    means[3, :2] = np.nan
    with pytest.raises(InputError, match="step 'round2', because 2 of the model's means"):
        save_trained(replace(model, outputs=replace(model.outputs, means=means)), tmp_path / "model.npz", "round2")
    assert not (tmp_path / "model.npz").exists()


def test_the_automatic_number_of_states_leaves_room_for_splits_and_too_few_are_reported(run, tiny_work, tmp_path):
    monophones, line = AcousticModel.load(tiny_work / "mono").state_count, "train-component L3 T/data/train T/tri"
    status, _, errors = run(f"{line} automatic --states 0 --states-at-one-hour 60")
    assert status == 0 and "no state was split" not in errors
    assert monophones < AcousticModel.load(tmp_path / "automatic").state_count < monophones + 10
    assert "no state was split" in run(f"{line} few --states {monophones}")[2]


@pytest.mark.parametrize(
    "line, message",
    [
        ("decode T/data/dev T/tri/graph T/mono out", "made for another model"),
        ("decode T/data/dev T/tri T/tri out", "there is no decoding graph file"),
        ("decode T/data/dev T/tri/graph T/tri out --beam 0", "'beam' must be"),
        ("decode T/lang T/tri/graph T/tri out", "no features here"),
        ("train-component L3 T/data/dev T/tri out", "is aligned here"),
        ("train-component L3 T/data/train T/tri out --tying forest", "'tying' must be"),
    ],
)
def test_mistakes_are_named(run, line, message):
    status, _, errors = run(line)
    assert status == 1 and message in errors


def test_a_graph_too_large_for_memory_is_refused_before_it_is_built(run, tmp_path, monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (100_000, 100_000))
    status, _, errors = run("make-graph T/lang T/lm T/tri graph")
    assert status == 1 and "--max-ngrams" in errors and not (tmp_path / "graph/graph.npz").exists()
