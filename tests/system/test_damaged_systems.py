"""A damaged system or lattice archive gives an error that names a file: never a signal, a traceback or a hang."""

import faulthandler
import io
import json
import multiprocessing
import random
import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from tiny import RATE, speak

from bayesctx import InputError, System
from bayesctx.config import Config
from bayesctx.features.feature_set import FeatureSet
from bayesctx.formats.bundle import BundleFormat
from bayesctx.graph.decoding_graph import DecodingGraph, GraphOptions
from bayesctx.graph.graph import END_ARC, FIRST_FREE, TARGET
from bayesctx.lang.lang import Lang
from bayesctx.lattice.archive import LatticeArchive
from bayesctx.lattice.mbr import least_risk_words
from bayesctx.lattice.nbest import chains, nbest_list
from bayesctx.lm.ngram import NgramModel
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.rescore.expand import expand
from bayesctx.rescore.settings import Settings
from bayesctx.rescore.store import ScoredLists
from bayesctx.search.alignments import AlignmentArchive, read_alignments

STORED = Path(__file__).parents[1] / "stored/1"
AUDIO = speak(["mask", "us"], np.random.default_rng(3)), RATE
TRIALS = 20  # for each file, with and without mending
ODD_VALUES = [None, True, -1, 0, 3, 10**9, 10**30, 0.5, 1e300, 1e-300, float("nan"), "", "../x", "\ud800", [], [[]], {}]


def use_system(folder):
    system = System.load(folder)
    return system.transcribe(AUDIO).words, system.rescore(AUDIO, ["mask us"])


def use_lattices(folder):
    archive, found = LatticeArchive.open(folder), []
    for key, lattice in archive:
        words = least_risk_words(lattice, lattice.costs(archive.weights)).words
        chains(lattice if archive.is_nbest else nbest_list(lattice, archive.weights, 3))
        found.append((key, [archive.words[word] for word in words], expand(lattice, 2).segment.tolist()))
    return found


def use_scores(folder):
    combination = Settings.load(STORED / "final").combination
    return [each.rescored(combination).acoustic.tolist() for each in ScoredLists.open(folder, ["C1", "L3", "R3"])]


def use_alignments(folder):
    parts = AlignmentArchive.open(folder).parts
    return [each.segments.windows.tolist() for part in parts for each in read_alignments(part).values()]


USES = {
    "final": use_system,
    "lattices": use_lattices,
    "nbest": use_lattices,
    "scores": use_scores,
    "alignments": use_alignments,
}
FILES = sorted(str(path.relative_to(STORED)) for name in USES for path in (STORED / name).rglob("*") if path.is_file())


def overwritten(data, chance, start=0):
    """`data` with a bit flipped, or with a few or many random bytes, somewhere from `start` on."""
    at = chance.randrange(start, len(data))
    junk = chance.randbytes(chance.choice([0, 0, 1, 4, 64, 4096])) or bytes([data[at] ^ 1 << chance.randrange(8)])
    return (data[:at] + junk + data[at + len(junk) :])[: len(data)]


def with_odd_value(value, chance):
    """Parsed JSON with one value, at any depth, replaced or left out."""
    if not (isinstance(value, dict | list) and value and chance.random() < 0.9):
        return chance.choice(ODD_VALUES)
    key = chance.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if chance.random() < 0.1:
        del value[key]
    else:
        value[key] = with_odd_value(value[key], chance)
    return value


def damaged_and_mended(data, chance):
    """A file that is damaged in a way that no checksum or parser shows."""
    if not data.startswith(b"PK"):
        return json.dumps(with_odd_value(json.loads(data), chance)).encode()
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    name = chance.choice([*members, "meta.json"])
    if name == "meta.json":
        members[name] = damaged_and_mended(members[name], chance)
    else:
        values = members[name].index(b"\n") + 1
        members[name] = overwritten(
            members[name], chance, values * (values < len(members[name]) and chance.random() < 0.9)
        )
    with zipfile.ZipFile(mended := io.BytesIO(), "w") as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return mended.getvalue()


def try_damage(use, folder, path, seed, expected):
    faulthandler.dump_traceback_later(300, exit=True, file=2)
    whole, chance = path.read_bytes(), random.Random(seed)
    for is_mended in [False] * TRIALS + [True] * TRIALS if path.suffix != ".txt" else [False]:
        path.unlink()  # Arrays of the earlier file may still be mapped.
        path.write_bytes(damaged_and_mended(whole, chance) if is_mended else overwritten(whole, chance))
        try:
            found = use(folder)
        except InputError as error:
            assert error.remedy and str(path if path.suffix == ".npz" and not is_mended else folder) in str(error)
        else:
            assert found == expected or is_mended or path.suffix == ".json"  # JSON has no checksum


@pytest.fixture(scope="module")
def undamaged():
    """What each folder gives. This also loads the kernels, once for all the forks."""
    found = {name: use(STORED / name) for name, use in USES.items()}
    assert found["final"][0] and all(found.values())
    return found


@pytest.mark.parametrize("file", FILES)
def test_random_damage(file, undamaged, tmp_path):
    name = file.split("/")[0]
    folder = shutil.copytree(STORED / name, tmp_path / name)
    arguments = USES[name], folder, tmp_path / file, file, undamaged[name]
    child = multiprocessing.get_context("fork").Process(target=try_damage, args=arguments)
    child.start()
    child.join()
    assert child.exitcode == 0


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(STORED / "final", tmp_path / "final")


def edit(path, change):
    """Call `change` on a bundle's arrays, and write it again with the right checksums."""
    with np.load(path) as stored:
        header, arrays = json.loads(stored["meta.json"]), {name: stored[name] for name in stored if name != "meta.json"}
    change(arrays)
    BundleFormat(header["kind"], header["version"]).write(path, arrays, header["meta"])


def put(name, at, value):
    return lambda arrays: arrays[name].__setitem__(at, value)


def cycle_in_tree(arrays):
    node = np.flatnonzero(arrays["tying.nodes"][:, 0] >= 0)[0]
    arrays["tying.nodes"][node, 3] = node


def cycle_in_graph(arrays):
    states = arrays["graph.states"]
    state = np.flatnonzero(states[:, FIRST_FREE] < states[:, END_ARC])[0]
    arrays["graph.arcs"][states[state, FIRST_FREE], TARGET] = state


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("model/model.npz", lambda arrays: arrays.pop("outputs.means"), "'means' is missing"),
        ("model/model.npz", lambda arrays: arrays.update(stay=arrays["stay"][1:]), "no state|shape"),
        ("model/model.npz", lambda arrays: arrays.update(stay=arrays["stay"].astype("f2")), "wrong type"),
        ("model/model.npz", put("outputs.means", 0, np.nan), "not numbers"),
        ("components/L3/model.npz", put("outputs.variances", 0, 0), "out of range"),
        ("model/model.npz", cycle_in_tree, "cycle"),
        ("model/transforms.npz", put("projection", 0, np.inf), "not numbers"),
        ("graph/graph.npz", cycle_in_graph, "cycle"),
        ("graph/graph.npz", put("graph.arcs", (0, TARGET), 10**6), "no state"),
        ("graph/graph.npz", put("vocabulary.pron_word", 0, 10**6), "out of range"),
        ("graph/lm.npz", put("automaton.backoff_state", 1, 1), "never end"),
        ("graph/lm.npz", put("trie.parent", -1, 10**6), "not sorted"),
        ("lang/lang.npz", put("pron_phones", 0, 10**6), "out of range"),
    ],
)
def test_damage_under_right_checksums(copy, file, change, message):
    edit(copy / file, change)
    with pytest.raises(InputError, match=message) as caught:
        use_system(copy)
    assert caught.value.path == copy / file


def test_another_systems_language_model(copy):
    lm = NgramModel.load(copy / "graph")
    NgramModel.uniform(lm.words[1:]).save(copy / "graph")
    with pytest.raises(InputError, match="lm.npz: this is not the language model"):
        System.load(copy)
    parts = Lang.load(copy / "lang"), lm, AcousticModel.load(copy / "model")
    DecodingGraph.build(*parts, Config.load().build("graph", GraphOptions)).save(copy / "graph")
    System.load(copy)
    replace(lm, words=lm.words[::-1]).save(copy / "graph")
    with pytest.raises(InputError, match="lm.npz: this is not the language model"):
        System.load(copy)


def test_another_systems_lexicon(copy):
    phones = Lang.load(copy / "lang").phones
    Lang.from_entries([("other", phones[2:])], phones=phones).save(copy / "lang")
    with pytest.raises(InputError, match="lang.npz: this is not the lexicon"):
        System.load(copy).align(AUDIO, "other")


def test_a_components_name_never_leaves_its_folder(copy, tmp_path, cli):
    shutil.move(copy / "components/C1", tmp_path / "planted")
    (copy / "settings.json").write_text((copy / "settings.json").read_text().replace('"C1"', '"../../planted"'))
    (tmp_path / "words").write_text("mask\n")
    status, _, err = cli("update-system", "--words", tmp_path / "words", copy, tmp_path / "deep/out")
    assert status == 1 and "settings.json" in err and "inside its folder" in err and not (tmp_path / "deep").exists()


@pytest.mark.parametrize("value", [np.nan, -np.inf, 1e30])
def test_features_that_are_not_numbers(tmp_path, value):
    features = FeatureSet.open(shutil.copytree(STORED / "data", tmp_path / "data"))
    key = features.ids[0]
    for locations, read in ((features.locations, features.read), (features.static_locations, features.read_statics)):
        assert Path(locations[key].archive).is_relative_to(tmp_path)
        with open(locations[key].archive, "r+b") as file:
            file.seek(locations[key].offset + 15)
            file.write(np.float32(value).tobytes())
        with pytest.raises(InputError, match=r"\.ark: .* not finite"):
            read(key)
