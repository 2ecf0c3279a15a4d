"""Files that earlier releases stored still open, newer ones are refused by name, and docs/formats.md has them all.

The samples under stored/ stand for users' files. If one no longer opens, mend the reader, never the sample.
"""

import ast
import hashlib
import importlib
import json
import re
import shutil
import zipfile
from dataclasses import asdict, replace
from functools import cache
from math import log
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from bayesctx import System
from bayesctx.align.boundary_model import BoundaryModel
from bayesctx.corpus import datadir, scoring_settings
from bayesctx.errors import NewerFileError
from bayesctx.evaluate.results import Result, read_results
from bayesctx.features import feature_set
from bayesctx.features.feature_set import FeatureSet
from bayesctx.features.front_end import front_end_of
from bayesctx.formats.bundle import BundleFormat, array_fields
from bayesctx.formats.json_files import read_json, write_json
from bayesctx.g2p.model import G2pModel
from bayesctx.graph import graph as layout
from bayesctx.graph.decoding_graph import DecodingGraph
from bayesctx.jobs import files
from bayesctx.jobs.origin import origin_folder, origin_options
from bayesctx.lang.lang import Lang
from bayesctx.lattice.archive import LatticeArchive, read_lattices, write_lattices
from bayesctx.lattice.lattice import Weights
from bayesctx.lattice.nbest import chains
from bayesctx.lm.grammar.grammar import Grammar
from bayesctx.lm.ngram import NgramModel
from bayesctx.methods.hmm_bn.cell_stats import CellStats
from bayesctx.methods.longest_match import unit_models
from bayesctx.methods.longest_match.word_accumulators import WordAccumulators
from bayesctx.methods.polyphones import training as polyphones
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import phone_windows
from bayesctx.neural.language_model import NeuralLm
from bayesctx.neural.stages import CURVE_FILE, CURVE_FORMAT, load_weights
from bayesctx.report.isolated import read_summary
from bayesctx.report.polyphones import top_questions
from bayesctx.rescore.interpolation import read_lambdas
from bayesctx.rescore.scores import ModelScores
from bayesctx.rescore.settings import Settings
from bayesctx.rescore.store import ScoredLists
from bayesctx.search.alignments import AlignmentArchive, read_alignments, write_alignments
from bayesctx.system.parts import Parts

ROOT = Path(__file__).resolve().parent.parent
STORED = ROOT / "tests/stored"
V1, ADDED, THIRD = STORED / "1", STORED / "2", STORED / "3"  # each folder has what the earlier ones lack
DIGESTS = {"1": "de306e81f6fddb65", "2": "b106d5cbf36bb4aa", "3": "695c00229f062ee8"}
MANUAL = (ROOT / "docs/formats.md").read_text(encoding="utf-8")

PHONES, WORDS, COMPONENTS = ("<sil>", "<spn>", "x", "y"), ("a", "ab", "bá"), ("L3", "R3", "C1")
SAID = np.array([0, 8, 13, 11], np.int16)  # a pause, then "a bá"
# The files that name no kind: the module that writes each, and its version.
BY_FILE_NAME = {
    "features.json": (feature_set, feature_set.VERSION),
    "origin.json": (files, files._RECORD_VERSION),
    "units.json": (unit_models, unit_models.SUMMARY_VERSION),
    "polyphones.json": (polyphones, polyphones.SUMMARY_VERSION),
    "scoring.json": (scoring_settings, scoring_settings._VERSION),
    ".written": (datadir, datadir._WRITTEN_VERSION),
}


def close(values):
    return approx(np.array(values), abs=1e-3)


def header(path):
    """The kind, the version and the fields of any versioned file."""
    if path.name == ".written":
        return path.name, int(path.read_text().splitlines()[0].split()[-1]), {}
    if path.suffix == ".json":
        fields = json.loads(path.read_bytes())
        return fields.pop("kind", path.name), fields.pop("version"), fields
    with zipfile.ZipFile(path) as archive:
        about = json.loads(archive.read("meta.json"))
    return about["kind"], about["version"], about["meta"]


def arrays(path):
    """A bundle's arrays, by numpy alone."""
    if path.suffix != ".npz":
        return {}
    with np.load(path) as bundle:
        return {name: bundle[name] for name in bundle.files if name != "meta.json"}


def versioned(folder):
    return sorted(path for path in folder.rglob("*") if path.suffix in (".npz", ".json") or path.name == ".written")


def raise_version(path):
    kind, version, fields = header(path)
    version += 100
    if path.suffix == ".npz":
        BundleFormat(kind, version).write(path, arrays(path), fields)
    elif path.suffix == ".json":
        path.write_text(json.dumps(json.loads(path.read_bytes()) | {"version": version}))
    else:
        path.write_text(re.sub(r"version \d+", f"version {version}", path.read_text()))
    return version


@cache
def kinds_in_source():
    """(kind, newest version) of all that the toolkit writes."""
    found = {(name, version) for name, (_, version) in BY_FILE_NAME.items()}
    for path in (ROOT / "bayesctx").rglob("*.py"):
        source, name = path.read_text(encoding="utf-8"), ".".join(path.relative_to(ROOT).with_suffix("").parts)
        if path.parent.name == "inspection":  # it reads every kind, and writes none
            continue
        if '"version":' in source and name not in ("bayesctx.formats.bundle", "bayesctx.formats.json_files"):
            assert name in [module.__name__ for module, _ in BY_FILE_NAME.values()], "add its file to BY_FILE_NAME"
        for call in ast.walk(ast.parse(source)) if re.search(r"(BundleFormat|write_json)\(", source) else ():
            function = ast.unparse(call.func).rpartition(".")[2] if isinstance(call, ast.Call) else ""
            if function in ("BundleFormat", "write_json"):
                given = call.args[:2] if function == "BundleFormat" else call.args[1:-1]
                is_literal = all(isinstance(each, ast.Constant) for each in given)  # the module may need PyTorch
                names = {} if is_literal else vars(importlib.import_module(name))
                found.add(eval(ast.unparse(ast.Tuple(given)), names))
    return set(dict(sorted(found)).items())


def lasting_kinds():
    """From the manual: each kind's newest version, and the modules that describe it."""
    rows = re.findall(r"^\| `([^`]+)` \| (\d+) \|.*\|(.*)\|$", MANUAL, re.MULTILINE)
    return {kind: (int(version), re.findall(r"`([^`]+)`", modules)) for kind, version, modules in rows}


def working_kinds():
    rows = re.findall(r"^\|.*\| (\d+) \|(.*)\|$", MANUAL.partition("\n## Working files")[2], re.MULTILINE)
    return {(kind, int(version)) for version, kinds in rows for kind in re.findall(r"`([^`]+)`", kinds)}


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(V1, tmp_path.resolve() / "copy")


def test_the_samples_are_as_they_were_committed():
    found = {}
    for folder in STORED.glob("[0-9]*"):
        names = sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())
        content = b"".join(name.encode() + (folder / name).read_bytes() for name in names)
        found[folder.name] = hashlib.sha256(content).hexdigest()[:16]
    assert found == DIGESTS


def test_the_manual_lists_every_kind_with_its_version():
    assert {(kind, version) for kind, (version, _) in lasting_kinds().items()} | working_kinds() == kinds_in_source()


def test_every_version_of_every_lasting_kind_has_a_sample():
    wanted = {(kind, version) for kind, (latest, _) in lasting_kinds().items() for version in range(1, latest + 1)}
    assert {header(path)[:2] for path in versioned(STORED)} == wanted


def test_every_array_and_field_is_named_in_the_manual_or_where_it_points():
    known = {}
    for kind, (_, modules) in lasting_kinds().items():
        sources = [(ROOT / f"bayesctx/{name.replace('.', '/')}.py").read_text(encoding="utf-8") for name in modules]
        known[kind] = {*re.findall(r"\w+", " ".join(sources)), *re.findall(r"`(\w+)`", MANUAL)}
    for path in versioned(STORED):
        kind, _, fields = header(path)
        assert not {name.rpartition(".")[2].removesuffix("_at") for name in [*fields, *arrays(path)]} - known[kind], (
            path
        )


def test_lexicon():
    lang = Lang.load(V1 / "final/lang")
    assert lang.phones == PHONES and lang.words == ("<NOISE>", "<SPOKEN_NOISE>", "<unk>", *WORDS)
    assert lang.silent_words == ("!sil", "</s>", "<eps>", "<s>", "<sil>")
    assert [tuple(entry) for entry in lang.entries()][3:] == [
        ("a", ("x",), 1, 0.25),
        ("a", ("y",), approx(0.5), 0.75),
        ("ab", ("x", "y"), 1, 0.5),
        ("bá", ("y", "x"), 1, 0.5),
    ]
    assert lang.pron_phones.tolist() == Lang.from_entries(lang.entries()).pron_phones.tolist()


def test_language_model():
    lm = NgramModel.read(V1 / "final/graph/lm.npz")
    assert (lm.words, lm.order, lm.size) == (WORDS, 2, 7)
    for each in (lm, NgramModel.from_trie(lm.trie)):
        assert each.word_costs(["a", "bá"]) / log(10) == close([0.3, 0.2, 0.7])
        assert each.word_costs(["ab", "a"]) / log(10) == close([0.2 + 0.6, 0.5, 0.3 + 0.7])


def test_features_that_have_moved():
    plain, adapted = FeatureSet.open(V1 / "data"), FeatureSet.open(V1 / "adapted")
    for each in (plain, adapted):
        assert (each.frame_counts, each.speakers) == ({"u1": 12, "u2": 6}, {"u1": "ann", "u2": "bob"})
    assert (plain.digest, plain.dim, plain.settings["rate"], adapted.dim) == ("0123abcd", 3, 8000, 2)
    assert adapted.base_settings == plain.settings and adapted.settings["projection"] == "463a5c8158f0b424"
    assert plain.read("u2")[1] == close([-0.44, -0.57, 0.28])
    assert plain.read_statics("u2")[1] == close([0.09, -0.61])
    assert adapted.read("u2")[1] == close([-0.423, 0.213])


@pytest.mark.parametrize(
    ("folder", "offsets", "paths", "self_loop", "seen"),
    [
        ("model", (-1, 1), [[0], [2], [3], [4]], [0.47, 0.33], [7, 5, 3, 2]),
        ("components/L3", (-2, -1), [[0, -1], [2, -1], [4, -1], [2, 3]], [0.66, 0.52], [7, 5, 3, 2]),
        ("components/C1", (), [[0, 1, 2], [6, 7, 8], [9, 10, 11], [6, 7, 8]], [0.23, 0.43], [7, 7, 3, 7]),
    ],
    ids=["tree and mixtures", "HMnet", "codebooks"],
)
def test_acoustic_models(folder, offsets, paths, self_loop, seen):
    model, windows = AcousticModel.load(V1 / "final" / folder), phone_windows(SAID)
    assert (model.phones, model.context.offsets, model.context.word_reach) == (PHONES, offsets, 3)
    assert model.tying.paths(windows).tolist() == paths
    assert model.self_loop[:2] == close(self_loop)
    assert model.times_seen(windows).tolist() == seen


def ways_through(graph, phones, state=layout.START):
    """(cost, pronunciations, tied states) of each path that says these position-dependent phones."""
    if state == layout.FINAL and not phones:
        yield 0, [], []
    for arc in range(graph.states[state, layout.FIRST_ARC], graph.states[state, layout.END_ARC]):
        unit, target, cost = graph.arcs[arc, [layout.UNIT, layout.TARGET, layout.COST]]
        is_free = arc >= graph.states[state, layout.FIRST_FREE]
        if is_free or phones[:1] == [graph.unit_phones[unit]]:
            label = [] if graph.labels[arc] == layout.NO_LABEL else [graph.labels[arc]]
            path = [] if is_free else graph.unit_paths[unit].tolist()
            for rest, labels, states in ways_through(graph, phones if is_free else phones[1:], target):
                yield cost / layout.TICKS + rest, label + labels, path + states


def test_graph():
    stored = DecodingGraph.load(V1 / "final/graph")
    stored.check_model(AcousticModel.load(V1 / "final/model"), None)
    cost, labels, states = min(ways_through(stored.graph, SAID.tolist()))
    assert [stored.lm.words[word] for word in stored.vocabulary.pron_word[labels]] == ["a", "bá"]
    assert states == [0, 2, 3, 4] and stored.word_penalty == 1.5
    assert stored.vocabulary.cost_before_speech[labels] == close([-log(0.75), -log(0.5)])
    assert stored.vocabulary.cost_before_pause[labels] == close([-log(0.25), -log(0.5)])
    assert cost == approx(1.2 * log(10) + 2 * 1.5 - log(0.75) - log(0.5), abs=0.01)


def test_alignments():
    archive = AlignmentArchive.open(V1 / "alignments")
    assert (archive.phones, archive.part_ids) == (PHONES, [["u1"], ["u2"]])
    first, second = (chunk.load() for chunk in archive.chunks(FeatureSet.open(V1 / "data")))
    assert first.segments.windows[:, 3].tolist() == SAID.tolist()
    assert (first.segments.ends.tolist(), second.segments.ends.tolist()) == ([2, 6, 7, 12], [1, 6])
    assert read_alignments(archive.parts[1])["u2"].log_likelihood == close([-8.29, -6.49])


@pytest.mark.parametrize("name", ["lattices", "nbest"])
def test_lattices_and_lists(name):
    archive = LatticeArchive.open(V1 / name)
    assert (tuple(archive.words), archive.phones, archive.is_nbest) == (WORDS, PHONES, name == "nbest")
    assert archive.weights == Weights(lm_weight=6.5, word_penalty=1.5)
    (first, lattice), (second, empty) = archive
    best = lattice.best_path(costs := lattice.costs(archive.weights))
    assert (first, second, lattice.words_on(best).tolist(), len(empty.words_on([0]))) == ("u1", "u2", [1, 0], 0)
    assert [each.tolist() for each in lattice.phones_on(best)] == [[0, 9, 15, 8], [3, 6, 9, 12]]
    assert lattice.node_frame[lattice.target[best]].tolist() == [3, 9, 12]
    assert lattice.lm[best] == close([1.46, 0.6, 0.91]) and lattice.lexical[best] == close([0.58, 0.27, 0.82])
    assert costs[best].sum() == approx(15.79 + 6.5 * (2.97 + 1.67 + 2 * 1.5))
    if archive.is_nbest:
        assert [lattice.words_on(arcs).tolist() for arcs in chains(lattice)] == [[1, 0], [0, 2]]


def test_scores():
    lists, settings = ScoredLists.open(V1 / "scores", COMPONENTS), Settings.load(V1 / "final")
    assert lists.candidates() == settings.candidates
    homes = {name: f"final/components/{name}" for name in COMPONENTS}
    assert lists.paths(V1) == {"lists": "lattices", "scores": "scores", "model": "final/model", "components": homes}
    found = lists.find("u1")
    assert found.wide.segments.starts.tolist() == [0, 3, 3, 6, 6, 9, 9]
    assert found.scores.baseline.own[:2] == close([-7.405, -8.256])
    assert [found.scores.components[name].own[0] for name in COMPONENTS] == close([-8.187, -7.801, -6.925])
    assert found.rescored(settings.combination).acoustic == close([6.439, 6.439, 7.578, 5.588, 3.636, 0.476])
    assert not len(lists.find("u2").scores.baseline.own)


def test_models_give_the_scores_that_they_gave():
    found, frames = ScoredLists.open(V1 / "scores", COMPONENTS).find("u1"), FeatureSet.open(V1 / "adapted").read("u1")
    parts, segments = Parts.load(V1 / "final"), found.wide.segments
    baseline, durations = ModelScores.of_baseline(parts.model, frames, segments)
    pairs = [(baseline, found.scores.baseline)]
    for name, model in parts.components.items():
        pairs.append((ModelScores.of(model, frames, segments, durations), found.scores.components[name]))
    for now, then in pairs:
        for name, values in array_fields(now).items():
            assert values == close(getattr(then, name))


def test_settings():
    tuned, plain = Settings.load(V1 / "final"), Settings.load(V1 / "settings.json")
    how, pruning = tuned.combination, tuned.candidates.pruning
    assert (how.exponents, how.decision, how.weight) == ({"L3": 1, "R3": 1, "C1": -1}, "soft", 0.25)
    assert (how.alignment, how.fallback, how.min_count, how.floor, how.half_count) == ("own", "L3", 1, 2, 3)
    assert (pruning.rescore_beam, pruning.rescore_arcs, pruning.max_growth, tuned.candidates.reach) == (9, 700, 4, 2)
    assert (tuned.weights, tuned.mbr, tuned.posterior_scale) == (Weights(7, -0.5), True, 0.8)
    assert (tuned.calibration.slope, tuned.calibration.intercept, tuned.record["dev_errors"]) == (0.9, 0.1, 3)
    assert (plain.combination, plain.candidates.nbest, plain.candidates.pruning, plain.mbr) == (None, 2, None, False)
    assert list(read_lambdas(V1 / "lambda", "C1L3R3", "em", [how]).values()) == [0.7698]


def test_finished_system():
    system, parts = System.load(V1 / "final"), Parts.load(V1 / "final")
    assert (system.name, system.rate, parts.letters) == ("tri+C1L3R3.soft", 8000, False)
    assert (parts.decode.beam, parts.decode.max_arcs, parts.graph_options.max_ngrams) == (13, 150, 1000)
    assert (parts.front_end.options.filters, parts.usual_mean.tolist(), tuple(parts.components)) == (
        8,
        [0.5, 11.25],
        COMPONENTS,
    )
    assert (parts.adaptation.adapt.updates, parts.adaptation.fmllr.speaker_frames) == (6, 3600)
    assert parts.adaptation.models.first_pass.self_loop[:2] == close([0.38, 0.66])
    assert parts.projection.matrix[0] == close([0.02, 0.9, -0.71, 0.9, -0.38, -0.15, 0.66])


def test_network():
    weights, left = load_weights(ADDED / "network"), AcousticModel.load(ADDED / "network/L2").outputs
    hidden = weights.trunk.apply(np.arange(9, dtype=np.float32).reshape(3, 3))
    assert weights.trunk.settings["trunk"] == "cca35e0fda2a11b5" and hidden[2] == close([0.030, -0.933, 0.246, 0.254])
    assert weights.states.score(hidden, np.array([5]))[0] == close([-2.929, -2.929, -2.945])
    window = np.array([[-1, -1, 8, 13, -1, -1, -1]], np.int16)
    assert left.score_in_context(hidden, window, np.array([1]), np.array([2])) == close([-3.051, -2.178, -2.166])
    assert read_json(ADDED / "network" / CURVE_FILE, *CURVE_FORMAT)["epochs"] == [{"epoch": 1, "training_states": 2.5}]


def test_the_aligner_s_models_and_the_scoring_settings():
    assert BoundaryModel.load(ADDED / "boundaries.npz", len(PHONES)).duration_means[2] == close([0.88, -0.08])
    assert G2pModel.load(ADDED).pronounce("abb")[0].phones == ("x", "y", "y")
    assert asdict(scoring_settings.ScoringSettings.load(ADDED)) == {"unit": "char", "language": "tr"}


@pytest.mark.parametrize(
    ("name", "tying", "states", "level", "score"),
    [
        ("kaldi", "SkippingTree", [6, 7, 8], 47.3, -68.4),
        ("sphinx", "TriphoneTable", [6, 7, 8], 32.6, -321.9),
        ("sphinx-skips", "SkippingTable", [6, 7, 8], 32.6, -321.9),
    ],
)
def test_imported_models(name, tying, states, level, score):
    model = AcousticModel.load(THIRD / f"models/{name}.npz")
    path = model.tying.paths(np.array([[0, 0, 0, 8, 0, 0, 0]], np.int16))[0]
    assert (type(model.tying).__name__, path[path >= 0].tolist()) == (tying, states)
    statics = front_end_of(model.features).analyse([3000 * np.sin(np.arange(2000, dtype=np.float32) / 3)], 0).statics
    assert statics[3, 0] == approx(level, abs=0.2)
    assert model.outputs.score(np.ones((1, 39), np.float32), path[:1])[0, 0] == approx(score, abs=0.1)


def test_a_grammar_and_a_system_with_further_language_models():
    grammar, parts = Grammar.load(THIRD / "grammar"), Parts.load(THIRD / "with-lms")
    assert grammar.word_costs(["a"]).tolist() == [0.5, 0] and not grammar.accepts(["a", "a"])
    sentences = parts.settings.sentences
    assert (parts.rescoring_lm.lm.words, sentences.ngram_weight, sentences.weight) == (("a", "ab"), 0.5, 0.25)
    assert sentences.lm == NeuralLm.of_scores(THIRD / "sentences") and sentences.lm.revision == "607a30d"


def test_training_statistics():
    network, words = CellStats.load(V1 / "network.npz"), WordAccumulators.load(V1 / "accumulators.npz")
    assert network.cells.tolist() == [[2, 0, 1, 0], [3, 1, 2, 1]]
    assert network.moments[0] == close([4, -0.61, -0.51, 6.4, 6.71])
    assert (words.words, words.samples.tolist(), words.frames[1]) == ([(2,), (2, 3)], [5, 3], 7)
    row = slice(*words.row_offsets[1:3])
    assert words.gaussians[row].tolist() == [1, 3] and words.counts[row] == close([3.58, 2.52])


def read_units(folder):
    keys = "unit", "limit", "units", "samples", "parameters", "unseen"
    return read_summary(folder / unit_models.SUMMARY_FILE, unit_models.SUMMARY_VERSION, keys, "build-units")


def test_records_and_summaries():
    assert origin_folder(V1 / "lattices", "graph") == V1 / "final/graph"
    assert origin_options(V1 / "lattices", "decode") == asdict(Parts.load(V1 / "final").decode)
    assert list(read_units(V1).values()) == ["phone", "word", 4, 3.5, 80, ["bá"]]
    assert top_questions(V1) == [(1, "-1", "y", 1, 12)]
    assert read_results(V1) == [Result("tri", "dev", 3, 40, "systems/tri/dev/hyp.txt")]


def rewrite_data(folder):
    datadir.write_data_dir(folder / "data", [datadir.Utterance("u1", "ann", None, "/made/up/u1.wav")])


def test_a_data_directory_still_knows_its_own_tables(copy):
    rewrite_data(copy)
    assert not (copy / "data/text").exists() and (copy / "data/feats.scp").exists()


def test_saving_again_loses_nothing_and_changes_no_layout_within_a_version(tmp_path):
    Parts.load(V1 / "final").save(tmp_path / "final")
    Lang.load(V1 / "final/lang").save(tmp_path / "final/lang")
    FeatureSet.open(V1 / "adapted").write_index(tmp_path / "adapted")
    WordAccumulators.load(V1 / "accumulators.npz").save(tmp_path / "accumulators.npz")
    CellStats.load(V1 / "network.npz").save(tmp_path / "network.npz", header(V1 / "network.npz")[2])
    for name, archive, read, write in (
        ("lattices", LatticeArchive, read_lattices, write_lattices),
        ("alignments", AlignmentArchive, read_alignments, write_alignments),
    ):
        (tmp_path / name).mkdir()
        replace(stored := archive.open(V1 / name), folder=tmp_path / name).write_index()
        for part in stored.parts:
            write(tmp_path / name / part.name, read(part))

    def content(path):
        described = {name: (each.dtype, each.shape, each.tobytes()) for name, each in arrays(path).items()}
        return header(path)[2] | {"folder": None}, described

    assert len(versioned(tmp_path / "final")) >= len(versioned(V1 / "final"))
    for new in versioned(tmp_path):
        old = V1 / new.relative_to(tmp_path)
        if old.exists() and header(new)[:2] == header(old)[:2]:
            assert content(new) == content(old), f"{old}: raise the version of this kind"


# How each sample is opened, by its folder or its name.
READERS = {
    "final": lambda at: (System.load(at / "final"), Lang.load(at / "final/lang")),
    "data/features.json": lambda at: FeatureSet.open(at / "data"),
    "data/.written": rewrite_data,
    "adapted": lambda at: FeatureSet.open(at / "adapted"),
    "alignments": lambda at: list(map(read_alignments, AlignmentArchive.open(at / "alignments").parts)),
    "lattices/origin.json": lambda at: origin_options(at / "lattices", "decode"),
    "lattices": lambda at: list(LatticeArchive.open(at / "lattices")),
    "nbest": lambda at: list(LatticeArchive.open(at / "nbest")),
    "scores": lambda at: (list(lists := ScoredLists.open(at / "scores", COMPONENTS)), lists.paths(at)),
    "lambda": lambda at: read_lambdas(at / "lambda", "C1L3R3", "em", []),
    "settings.json": Settings.load,
    "network.npz": lambda at: CellStats.load(at / "network.npz"),
    "accumulators.npz": lambda at: WordAccumulators.load(at / "accumulators.npz"),
    "units.json": read_units,
    "polyphones.json": top_questions,
    "network/L2/model.npz": lambda at: AcousticModel.load(at / "network/L2"),
    "network/training.json": lambda at: read_json(at / "network" / CURVE_FILE, *CURVE_FORMAT),
    "network": lambda at: load_weights(at / "network"),
    "boundaries.npz": lambda at: BoundaryModel.load(at / "boundaries.npz", len(PHONES)),
    "g2p.npz": G2pModel.load,
    "models": lambda at: list(map(AcousticModel.load, (at / "models").iterdir())),
    "grammar": lambda at: Grammar.load(at / "grammar"),
    "with-lms": lambda at: Parts.load(at / "with-lms"),
    "sentences": lambda at: NeuralLm.of_scores(at / "sentences"),
    "scoring.json": scoring_settings.ScoringSettings.load,
}


def refused(path, version):
    return pytest.raises(NewerFileError, match=rf"^{re.escape(str(path))}: .* version {version}; .*Upgrade bayesctx")


@pytest.mark.parametrize("sample", [str(path.relative_to(STORED)) for path in versioned(STORED)])
def test_a_newer_sample_is_refused_by_name(tmp_path, sample):
    folder, name = sample.split("/", 1)
    copy = shutil.copytree(STORED / folder, tmp_path.resolve() / "copy")
    with refused(copy / name, raise_version(copy / name)):
        READERS.get(name, READERS.get(name.partition("/")[0]))(copy)


def test_both_containers_refuse_a_newer_version_of_any_kind(tmp_path):
    for kind, version in kinds_in_source():
        BundleFormat(kind, version + 1).write(tmp_path / "file.npz", {})
        with refused(tmp_path / "file.npz", version + 1):
            BundleFormat(kind, version).read(tmp_path / "file.npz")
        write_json(tmp_path / "file.json", kind, version + 1, {})
        with refused(tmp_path / "file.json", version + 1):
            read_json(tmp_path / "file.json", kind, version)
