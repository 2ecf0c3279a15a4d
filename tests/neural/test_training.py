"""Training in PyTorch, and the subcommands from a network to a finished system."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from random_networks import DIM, PHONES, STATES, random_network

from bayesctx import System
from bayesctx.cli.main import program
from bayesctx.config import Config
from bayesctx.corpus.datadir import DataDir, read_transcripts
from bayesctx.evaluate.scoring import score_files
from bayesctx.features.feature_set import FeatureSet
from bayesctx.formats.bundle import array_fields
from bayesctx.lang.lang import Lang
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import CENTRE
from bayesctx.neural.factors import Factor
from bayesctx.neural.fine_tuning import SystemNetwork
from bayesctx.neural.sequence import Denominator
from bayesctx.neural.stages import NETWORK_FILES, load_weights, read_curve
from bayesctx.neural.trunk import in_steps
from bayesctx.search.forced import AlignOptions, align_words
from bayesctx.system.parts import Parts

torch = pytest.importorskip("torch", reason="needs the extra 'neural'")
from bayesctx.neural import trainer  # noqa: E402
from bayesctx.neural.network import Mmi, Network  # noqa: E402
from bayesctx.neural.optimiser import orthogonalised  # noqa: E402

SMALL = "--blocks 2 --width 32 --output-dim 24 --head-units 16 --step 2 --chunk-seconds 1 --precision float32"
TRAIN = f"train-network {SMALL} data/train tri tri"
JOINED = "net+C1L3R3-gmm.loglinear"
CALLS = [
    f"{TRAIN} net --epochs 6 --learning-rate 0.02 --held-out 0.1",
    "train-heads --epochs 1 --precision float32 C1L3R3,C3 data/train tri net net/components",
    "network-features data/dev net net/data/dev",
    "decode net/data/dev tri/graph net net/lattices",
    "score-segments C1L3R3-gmm net/data/dev net/lattices net net/scores",
    "estimate-weights --decisions none,hard,soft C1L3R3 data/dev net/scores systems/net+C1L3R3",
    "estimate-weights --mbr --decisions loglinear C1L3R3-gmm data/dev net/scores systems/net+C1L3R3-gmm",
    f"rescore net/data/dev net/scores systems/net+C1L3R3.none systems/{JOINED}",
    f"make-system --system {JOINED} . final",
]


@pytest.fixture(scope="module")
def work(tiny_work, tmp_path_factory):
    work = shutil.copytree(tiny_work, tmp_path_factory.mktemp("neural") / "work")
    shutil.copytree(work / "tri", work / "net/components/gmm", ignore=lambda _, names: set(names) - {"model.npz"})
    with pytest.MonkeyPatch.context() as patch:
        enter(work, patch)
        for call in CALLS:
            program()(call.split(), standalone_mode=False)
    return work


def enter(work, patch):
    patch.chdir(work)
    patch.setenv("BAYESCTX_CONFIG", "data/settings.toml")
    patch.setenv("BAYESCTX_NJ", "1")


@pytest.fixture
def run(work, cli, monkeypatch):
    enter(work, monkeypatch)
    return lambda line: cli(*line.split())


def test_a_finished_system_is_fine_tuned_with_its_heads(work, run, tmp_path):
    status, _, err = run(
        f"adapt-system --rounds 1 --no-retune --precision float32 --epochs 8 final data/test {tmp_path}"
    )
    assert status == 0, err
    old, new = Parts.load(work / "final"), Parts.load(tmp_path)
    assert new.trunk.settings != old.trunk.settings and new.components["gmm"].features == old.components["gmm"].features
    for name in ("L3", "R3"):
        before, after = old.components[name].outputs, new.components[name].outputs
        assert after.factors == before.factors and np.array_equal(after.prior_counts, before.prior_counts)
        assert 0 < np.abs(after.projection - before.projection).mean() < np.abs(before.projection).mean() / 10
        assert np.array_equal(after.centre_weight, new.components["C1"].outputs.centre_weight)
    errors = []
    for folder in (work / "final", tmp_path):
        (hyp := work / "tuned-hyp.txt").write_text(run(f"transcribe {folder} data/test")[1])
        errors.append(score_files(work / "data/test", hyp).total.errors)
    assert errors[1] <= errors[0] + 2  # There are only a few, so one or two come and go by chance.
    assert fit_to_transcripts(new, work) > fit_to_transcripts(old, work)
    bare = SystemNetwork(old.trunk, old.model, {})
    assert bare.with_weights(bare.weights(Config.load())).model.features == old.model.features


def fit_to_transcripts(parts, work):
    features, lang, total = FeatureSet.open(work / "data/test"), Lang.load(work / "lang"), 0.0
    for key, words in read_transcripts(work / "data/test").items():
        hidden = parts.trunk.apply(features.read(key))
        total += align_words(parts.model, lang, lang.word_ids(words), hidden, AlignOptions(50, 1)).log_likelihood.sum()
    return total


def test_numpy_computes_what_pytorch_trained():
    factors, random = [Factor(-1, ()), Factor(-2, (-1,))], np.random.default_rng(0)
    weights, frames = random_network(factors, step=3), random.normal(size=(30, DIM)).astype(np.float32)
    trunk, heads, times = weights.trunk, weights.heads, np.arange(30)
    states, labels, phases = (
        random.integers(STATES, size=30),
        random.integers(PHONES, size=(30, 7)),
        random.integers(3, size=10),
    )
    arrays = (
        in_steps((frames - trunk.mean) * trunk.scale, 3, 1),
        states.reshape(10, 3),
        labels.reshape(10, 3, 7),
        phases,
    )
    network = Network(weights, torch.float32)
    losses = network(*(torch.tensor(each[None]) for each in arrays), torch.ones(1, 2, 8))
    hidden, scored, spans = trunk.apply(frames), 3 * np.arange(10) + phases, np.column_stack([times, times, times + 1])
    assert losses.states.item() == pytest.approx(
        -weights.states.log_posteriors(hidden)[states, times][scored].sum(), 1e-4
    )
    of_factors = [
        heads.log_posteriors(n, hidden, labels, spans)[times, labels[:, CENTRE + each.target]]
        for n, each in enumerate(factors)
    ]
    assert losses.factors.item() == pytest.approx(-sum(of_factors)[scored].sum(), 1e-4)
    for part in ("trunk", "states", "heads"):
        np.testing.assert_equal(array_fields(getattr(network.weights(), part)), array_fields(getattr(weights, part)))


@pytest.mark.parametrize("shape", [(6, 20), (20, 6)])
def test_an_orthogonalised_matrix_keeps_its_singular_vectors(shape):
    matrix = torch.tensor(np.random.default_rng(0).normal(size=shape), dtype=torch.float32)
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    values = (left.T @ orthogonalised(matrix, torch.float32) @ right.T).numpy()
    assert values == pytest.approx(np.eye(6), abs=0.35) and values - np.diag(np.diag(values)) == pytest.approx(
        0, abs=1e-4
    )


def test_the_network_learns_and_its_composition_alone_recognises(work):
    curve = json.loads((work / "net/training.json").read_text())["epochs"]
    assert all(curve[-1][key] < 0.8 * curve[0][key] for key in ("held_out_states", "held_out_factors"))
    for hyp in ("net/lattices", "systems/net+C1L3R3.none/dev", f"systems/{JOINED}/dev"):
        assert score_files(work / "data/dev", work / hyp / "hyp.txt").total.wer < 25


def test_new_heads_learn_over_a_frozen_trunk_and_old_ones_are_shared(work):
    trained, added = load_weights(work / "net").heads, AcousticModel.load(work / "net/components/C3").outputs
    assert added.factors == [Factor(-1, ()), Factor(1, (-1,))] and added.factors[1] not in trained.factors
    assert np.array_equal(added.weight[0], trained.weight[trained.factors.index(Factor(-1, ()))])
    assert np.array_equal(added.centre_weight, trained.centre_weight) and added.weight[1].any()


def test_a_finished_system_gives_the_recipe_s_words_aligns_and_takes_new_words(work, run, tmp_path):
    system, data = System.load(shutil.copytree(work / "final", tmp_path / "moved")), DataDir.load(work / "data/dev")
    expected = read_transcripts(work / f"systems/{JOINED}/dev/hyp.txt")
    for keys in data.speakers.values():
        found = system.transcribe_speaker([data.utterances[key] for key in keys])
        assert [each.text.split() for each in found] == [list(expected[key]) for key in keys]
    first = next(iter(data.utterances.values()))
    assert [word.text for word in system.align(first.audio, first.words).words] == list(first.words)
    assert system.rescore(first.audio, ["us us", first.words])[0].index == 1
    (tmp_path / "new.txt").write_text("sum s u m\n")
    assert run(f"update-system --lexicon {tmp_path}/new.txt final {tmp_path}/updated")[0] == 0
    assert System.load(tmp_path / "updated").transcribe(first.audio).words


def test_a_trained_system_never_imports_pytorch(work):
    script = "import sys, bayesctx\nfound = bayesctx.System.load('final').transcribe(sys.argv[1])\n"
    script += "print(len(found.words) > 0, 'torch' in sys.modules)"
    audio = next(iter(DataDir.load(work / "data/dev").utterances.values())).audio
    assert subprocess.check_output([sys.executable, "-c", script, audio], cwd=work, text=True) == "True False\n"


def test_explain_shows_a_network_s_components(run):
    status, out, _ = run("explain --every-phone data/dev net/scores systems/net+C1L3R3.soft dev0-00")
    assert status == 0 and "L3" in out and "% composed" in out


def test_a_resumed_run_equals_an_unbroken_one(run, tmp_path, monkeypatch):
    assert run(f"{TRAIN} {tmp_path}/whole --epochs 2")[0] == 0
    learn, calls = trainer.NetworkTrainer._learn, []

    def interrupted(self, model, batch, progress):
        calls.append(progress)
        if progress > 0.7 and calls.count(progress) == 1 and max(calls[:-1]) <= 0.7:
            raise KeyboardInterrupt
        learn(self, model, batch, progress)

    monkeypatch.setattr(trainer, "_REPORT_SECONDS", 0)
    monkeypatch.setattr(trainer.NetworkTrainer, "_learn", interrupted)
    assert run(f"{TRAIN} {tmp_path}/broken --epochs 2")[0] != 0
    stopped = len(calls)
    status, _, messages = run(f"{TRAIN} {tmp_path}/broken --epochs 2")
    assert (
        status == 0 and "Going on from the checkpoint" in messages and "held out" in messages and calls[stopped] > 0.5
    )
    for name in (*NETWORK_FILES, "training.json"):
        assert (tmp_path / "broken" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()


@pytest.mark.slow
def test_two_processes_under_torchrun_take_the_same_steps_as_one(run, tmp_path):
    options = f"{TRAIN} --epochs 1 --batch-chunks 61"
    assert run(f"{options} {tmp_path}/one")[0] == 0
    launch = [
        sys.executable,
        *"-m torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node 2 -m bayesctx".split(),
    ]
    for expected in ("Epoch 1 of 1", "up to date"):
        settings = {
            "env": os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
            "capture_output": True,
            "text": True,
            "timeout": 300,
        }
        done = subprocess.run([*launch, *options.split(), tmp_path / "two"], **settings)
        assert done.returncode == 0 and done.stderr.count(expected) == 1, done.stderr[-3000:]
    one, two = load_weights(tmp_path / "one"), load_weights(tmp_path / "two")
    assert np.abs(one.states.weight).max() > 3e-3
    for part in ("trunk", "states", "heads"):
        for name, array in array_fields(getattr(one, part)).items():
            np.testing.assert_allclose(getattr(getattr(two, part), name), array, atol=1e-4, err_msg=name)


def test_mmi_s_gradient_is_the_slope_of_its_loss():
    random, weights = np.random.default_rng(0), random_network(step=2)
    states = np.repeat(random.integers(STATES, size=(3, 4)), 3, axis=1)
    network = Network(weights, torch.float32, mmi=Mmi(Denominator.of(states, STATES), 0.3))
    arrays = (
        random.normal(size=(3, 6, 2 * DIM)).astype(np.float32),
        states.reshape(3, 6, 2),
        np.zeros((3, 6, 2, 7), int),
    )
    batch = *map(torch.tensor, arrays), torch.zeros(3, 6, dtype=torch.long), torch.ones(3, 2, 8)
    network(*batch).sequence.backward()
    for parameter in (network.states["bias"], network.ends["first_weight"]):
        direction, losses = parameter.grad / parameter.grad.norm(), []
        for change in (0.01, -0.02):
            parameter.data += change * direction
            losses.append(network(*batch).sequence.item())
        parameter.data += 0.01 * direction
        assert (losses[0] - losses[1]) / 0.02 == pytest.approx(parameter.grad.norm().item(), rel=0.03)


def test_going_on_from_a_network_keeps_its_trunk_and_takes_other_states(run, work, tmp_path):
    assert run(f"train-network --from net --epochs 1 --learning-rate 1e-6 data/train tri mono {tmp_path}")[0] == 0
    before, after = load_weights(work / "net"), load_weights(tmp_path)
    assert after.trunk.filters == pytest.approx(before.trunk.filters, abs=1e-3)
    assert len(after.states.bias) == AcousticModel.load(work / "mono").state_count != len(before.states.bias)
    assert read_curve(tmp_path)[0] == []  # Losses over other states cannot be compared.


def test_going_on_from_a_network_with_the_same_states_carries_its_curve(run, work, tmp_path):
    assert run(f"train-network --from net --epochs 1 data/train tri tri {tmp_path}")[0] == 0
    earlier, own = read_curve(tmp_path)
    assert earlier == read_curve(work / "net")[1] and (len(earlier), len(own)) == (6, 1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("decode data/dev tri/graph net bad", "network-features"),
        (f"{TRAIN} bad --device abacus", "the device 'abacus' cannot be used"),
        (f"{TRAIN} bad --taps 4", "'taps' must be an odd number"),
        (f"{TRAIN} bad --objective mmi", "give it with --from"),
        (f"{TRAIN} tri", "would replace an input"),
        ("train-network data/dev tri tri bad", "is aligned here"),
        ("network-features data/dev tri bad", "there is no network here"),
        ("network-features net/data/dev net bad", "do not suit the model"),
        ("estimate-weights --decisions soft C1L3R3-gmm data/dev net/scores bad", "log-linear"),
    ],
)
def test_mistakes_are_named(run, line, message):
    status, _, messages = run(line)
    assert status == 1 and message in messages
