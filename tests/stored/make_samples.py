"""Write a tiny sample of each stored file, from seeded made-up numbers: ``make_samples.py NEW_FOLDER``.

It borrows from the tests' helpers, so run it with PYTHONPATH=tests.

A committed folder stands for users' files, so it is never made again. A new version gets a new folder.
"""

import json
import math
import shutil
import sys
import tempfile
from dataclasses import asdict, replace
from pathlib import Path

import kaldi_models
import numpy as np
import sphinx_models

from bayesctx.align.boundary_model import BoundaryModel
from bayesctx.corpus.datadir import Utterance, write_data_dir
from bayesctx.corpus.scoring_settings import ScoringSettings
from bayesctx.evaluate.confidence import Calibration
from bayesctx.evaluate.results import Result, write_results
from bayesctx.exchange.import_system import read_source
from bayesctx.features.feature_set import FeatureSet
from bayesctx.features.mfcc import MfccOptions
from bayesctx.features.transforms import Projection, Transforms
from bayesctx.formats.bundle import array_fields
from bayesctx.formats.json_files import write_json
from bayesctx.formats.kaldi import write_ark
from bayesctx.formats.text import write_lines
from bayesctx.g2p.training import train_g2p
from bayesctx.graph.decoding_graph import DecodingGraph, GraphOptions
from bayesctx.jobs.origin import write_origin
from bayesctx.jobs.stage import JobOptions
from bayesctx.lang.lang import Lang
from bayesctx.lang.lexicon import Entry
from bayesctx.lattice.archive import LatticeArchive, write_lattices
from bayesctx.lattice.lattice import Lattice, Weights
from bayesctx.lattice.nbest import as_chains
from bayesctx.lm.grammar.determinise import State
from bayesctx.lm.grammar.grammar import Grammar
from bayesctx.lm.ngram import NgramModel
from bayesctx.methods.hmm_bn.cell_stats import CellStats
from bayesctx.methods.hmm_bn.variables import Term, variable_tables
from bayesctx.methods.longest_match.unit_models import UnitOptions, build_units
from bayesctx.methods.longest_match.word_accumulators import WordAccumulators
from bayesctx.methods.polyphones import training as polyphones
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.codebooks import SharedCodebooks
from bayesctx.model.conditioned import ConditionedMixtures
from bayesctx.model.context import TRIPHONE, Context, ContextCounts, phone_windows
from bayesctx.model.hmnet import HMnet
from bayesctx.model.mixtures import GaussianMixtures
from bayesctx.model.tree import LEAF, DecisionTree
from bayesctx.neural import stages as neural
from bayesctx.neural.factors import count_contexts, factors_of, state_windows
from bayesctx.neural.language_model import NeuralLm
from bayesctx.neural.options import NetworkOptions
from bayesctx.neural.trunk import TRUNK_FILE
from bayesctx.rescore.composition import Component, Composition
from bayesctx.rescore.decisions import Combination
from bayesctx.rescore.expand import SegmentOptions
from bayesctx.rescore.interpolation import estimate_lambda
from bayesctx.rescore.ngram import NgramOptions, RescoringLm
from bayesctx.rescore.sentences import SentenceOptions, SentencePass
from bayesctx.rescore.settings import Candidates, Settings
from bayesctx.rescore.store import score_lists
from bayesctx.search.alignments import AlignmentArchive, StateAlignment, write_alignments
from bayesctx.search.decode import DecodeOptions
from bayesctx.system.parts import Parts
from bayesctx.train.adaptation.adapt import Adaptation, AdaptiveModel, AdaptOptions
from bayesctx.train.adaptation.fmllr import FmllrOptions

RANDOM = np.random.default_rng(1)
ARPA = r"""\data\
ngram 1=5
ngram 2=2

\1-grams:
-0.7 </s>
-99 <s> -0.2
-0.5 a -0.3
-0.6 ab
-0.8 bá

\2-grams:
-0.3 <s> a
-0.2 a bá

\end\
"""
LANG = Lang.from_entries(
    [("a", "x", 1.0, 0.25), ("a", "y", 0.5, 0.75), ("ab", "x y"), ("bá", "y x")], pause_probability=0.5
)
SAID = np.array([0, 8, 13, 11], np.int16)  # a pause, then "a bá"
MFCC = MfccOptions(20.0, 10.0, 0.97, 8, 20.0, 4000.0, 1, 1, 22, 2, 1.0, 1e-6, "speaker").settings(8000)
FRAMES, SPEAKERS = {"u1": 12, "u2": 6}, {"u1": "ann", "u2": "bob"}
WEIGHTS, PRUNING, DECODE = Weights(6.5, 1.5), SegmentOptions(9.0, 700, 4), DecodeOptions(6.5, 13.0, 400, 10.0, 150)
SOFT = Combination({"L3": 1.0, "R3": 1.0, "C1": -1.0}, "soft", 0.25, "own", "L3", 1, 2.0, 3.0)
ELSEWHERE = "/made/up"  # the folder that absolute paths name, as if the samples had been moved from there


def numbers(*shape, low=-1.0, high=1.0):
    return RANDOM.uniform(low, high, shape).round(2).astype(np.float32)


def mixtures(sizes, dim):
    weights = np.concatenate([RANDOM.dirichlet(np.ones(size)) for size in sizes]).astype(np.float32)
    count = len(weights)
    return GaussianMixtures(np.cumsum([0, *sizes]), weights, numbers(count, dim), numbers(count, dim, low=0.5, high=2))


def codebooks(states):
    shared = SharedCodebooks.of([mixtures([2], 1), mixtures([2], 1)], np.zeros((states, 2), np.int32))
    return replace(shared, weights=RANDOM.dirichlet([1, 1], (states, 2)).reshape(states, 4).astype(np.float32))


def model(features, tying, outputs, states):
    seen = ContextCounts.of(tying.context.view(phone_windows(SAID)), np.array([7, 5, 3, 2]))
    return AcousticModel(LANG.phones, features, tying, outputs, numbers(states, low=0.2, high=0.8), seen)


def triphone_tree():
    """One state a phone, and another for x after y."""
    nodes = [[LEAF, 0, 0, 0], [LEAF, 1, 0, 0], [2, 0, 4, 5], [LEAF, 3, 0, 0], [LEAF, 4, 0, 0], [LEAF, 2, 0, 0]]
    is_y = np.arange(17)[None] // 4 == 3
    return DecisionTree(TRIPHONE, np.arange(4, dtype=np.int32)[:, None], is_y, np.array(nodes, np.int32))


def left_hmnet():
    """One state a phone, and a second one for x after y."""
    accepts = np.ones((5, 3, 5), np.bool_)
    accepts[3, 2] = np.arange(5) == 3
    return HMnet(Context("L3", (-2, -1)), np.array([0, 1, 2, 4, 5]), accepts, np.array([1, 1, 2, 1]))


def write_features(out, transforms):
    data = out / "data"
    write_data_dir(
        data, [Utterance(key, speaker=SPEAKERS[key], audio=f"{ELSEWHERE}/{key}.wav", words=("a",)) for key in FRAMES]
    )
    indexes = [
        write_ark(data / f"{name}.ark", [(key, numbers(count, dim)) for key, count in FRAMES.items()])
        for name, dim in (("feats", 3), ("statics", 2))
    ]
    features = FeatureSet(data, tuple(FRAMES), FRAMES, SPEAKERS, MFCC, "0123abcd", *indexes)
    features.write_index(data)
    features.transformed(transforms).write_index(out / "adapted")
    shutil.copy(data / "utt2spk", out / "adapted")


def write_system(out, projection, lm):
    plain, adapted, tree = projection.settings(adapted=False), projection.settings(adapted=True), triphone_tree()
    first, main = (model(each, tree, mixtures([1, 1, 2, 1, 1], 2), 5) for each in (plain, adapted))
    components = {
        "L3": model(adapted, left_hmnet(), mixtures([1] * 5, 2), 5),
        "R3": model(adapted, replace(tree, context=Context("R3", (1, 2))), mixtures([1] * 5, 2), 5),
        "C1": model(adapted, DecisionTree.monophone(4, 3), codebooks(12), 12),
    }
    options = GraphOptions(1000, 1.5)
    graph = DecodingGraph.build(LANG, lm, main, options)
    record = {"baseline": "tri", "dev_errors": 3, "dev_words": 40}
    settings = Settings(
        Candidates(WEIGHTS, 0, 2, PRUNING), SOFT, Weights(7.0, -0.5), True, 0.8, Calibration(0.9, 0.1), record
    )
    adapt = AdaptOptions(12.0, 9.0, 100, 5.0, 30, 6), FmllrOptions(200.0, 0.1, 3600)
    adaptation = Adaptation(AdaptiveModel(projection, first, main), *adapt)
    parts = Parts("tri+C1L3R3.soft", main, graph, options, DECODE, settings, components, projection, adaptation)
    replace(parts, usual_mean=np.array([0.5, 11.25])).save(out / "final")
    LANG.save(out / "final/lang")
    Settings(Candidates(WEIGHTS, 2), None, WEIGHTS, False, 1.0, Calibration()).save(out / "settings.json")
    return components


def write_hypotheses(out, words):
    """u1 is a pause, then "a bá" or "ab a"; u2 has no words."""
    links = np.array([[0, 1, 1, 2, 3], [1, 2, 3, 4, 4], [-1, 0, 1, 2, 0]], np.int32)
    costs = numbers(5, low=5, high=9), numbers(5, low=0.5, high=2), numbers(5, low=0, high=1)
    phones, ends = np.array([0, 8, 9, 15, 13, 11, 8], np.int16), np.array([3, 6, 6, 9, 9, 12, 12], np.int32)
    spans = np.arange(5, dtype=np.int32), np.array([0, 1, 2, 4, 6, 7]), phones, ends
    lattice = Lattice(np.array([0, 3, 6, 9, 12], np.int32), *links, *costs, *spans)
    paths = sorted([np.array([0, 1, 3]), np.array([0, 2, 4])], key=lambda arcs: lattice.costs(WEIGHTS)[arcs].sum())
    for name, first in (("lattices", lattice), ("nbest", as_chains(lattice, paths))):
        archive = LatticeArchive(out / name, words, LANG.phones, WEIGHTS, [["u1", "u2"]], name == "nbest")
        archive.folder.mkdir()
        archive.write_index()
        write_lattices(archive.parts[0], {"u1": first, "u2": Lattice.empty()})
    write_origin(out / "lattices", out / "lattices", graph=out / "final/graph", decode=DECODE)

    archive = AlignmentArchive(out / "alignments", LANG.phones, [["u1"], ["u2"]])
    archive.folder.mkdir()
    archive.write_index()
    said = {"u1": (SAID, [[2], [4], [1], [5]]), "u2": (SAID[:2], [[1], [5]])}
    for part, (key, (phones, durations)) in zip(archive.parts, said.items(), strict=True):
        write_alignments(
            part, {key: StateAlignment(phones, np.array(durations, np.int32), numbers(len(phones), low=-9, high=-5))}
        )


def write_scores(out, components):
    parts = tuple(Component(name, each.context, {}) for name, each in components.items())
    composition, models = (
        Composition("C1L3R3", parts, (1.0, 1.0, -1.0)),
        (out / "final/model", out / "final/components"),
    )
    score_lists(composition, out / "adapted", out / "lattices", *models, out / "scores", PRUNING, JobOptions())
    estimate_lambda(composition, [SOFT], out / "adapted", out / "alignments", *models, out / "lambda", JobOptions())


def write_statistics(out, scratch, phone_model):
    moments = np.column_stack([[4.0, 6.0], numbers(2, 2), numbers(2, 2, low=4, high=9)])
    about = {"classes": dict(zip(LANG.phones, [0, 0, 1, 2], strict=True)), "variables": {"gender": ["f", "m"]}}
    CellStats(np.array([[2, 0, 1, 0], [3, 1, 2, 1]]), moments).save(out / "network.npz", about)

    words = np.array([0, 1, 3]), np.array([2, 2, 3], np.int32), np.array([5, 3])
    sparse = np.arange(0, 25, 2), np.tile(np.array([0, 2, 1, 3], np.int16), 6), numbers(24, low=1, high=6)
    for folder in (out, scratch):
        WordAccumulators(*words, np.arange(6, 18), *sparse).save(folder / "accumulators.npz")
    phone_model.save(scratch / "model.npz")
    write_lines(scratch / "words", ["ab", "bá"])
    options = UnitOptions("phone", "word", 2, 5.0, ["x"])
    build_units(scratch / "words", out / "final/lang", scratch, scratch / "units", options)
    shutil.copy(scratch / "units/units.json", out)

    polyphones._HISTORY.write(scratch / "history", {"width1": np.array([7, 2, 2])}, {"splits": [[0, 2, 0, 12.5]]})
    summary = polyphones._summary(replace(phone_model, tying=triphone_tree()), {"codebooks": scratch / "history"})
    write_lines(out / "polyphones.json", [json.dumps(summary)])


def write_network(out):
    shape = NetworkOptions(1, 4, 1, 3, 2, 4, 4, 0.9)
    standardisation, factors = (numbers(3), numbers(3, low=1, high=2)), factors_of([Context("L2", (-1,))])
    weights = neural.Weights.random(MFCC, standardisation, 8, len(LANG.phones), shape, RANDOM).with_factors(
        factors, RANDOM
    )
    states, heads = replace(weights.states, weight=numbers(8, 4)), replace(weights.heads, weight=numbers(1, 4, 4))
    (network := out / "network/L2").mkdir(parents=True)
    weights.trunk.save(network.parent / TRUNK_FILE)
    neural._HEADS.write(network.parent / neural.HEADS_FILE, array_fields(heads))
    write_json(
        network.parent / neural.CURVE_FILE, *neural.CURVE_FORMAT, {"epochs": [{"epoch": 1, "training_states": 2.5}]}
    )
    windows, features = phone_windows(np.array([0, 8, 13, 11])), weights.trunk.settings
    seen, tree = ContextCounts.of(windows), DecisionTree.monophone(4, 2)
    AcousticModel(LANG.phones, features, tree, states, np.full(8, 0.5), seen).save(network.parent / "model.npz")
    heads = heads.only(factors, count_contexts(state_windows(windows, 0), np.arange(100, 104), factors))
    tree = replace(DecisionTree.monophone(4, 3), context=Context("L2", (-1,)))
    AcousticModel(LANG.phones, features, tree, heads, np.full(12, 0.5), seen).save(network / "model.npz")


def write_aligner_parts(out):
    gaussians = numbers(16, 26), numbers(16, 26), numbers(16, 26, low=1, high=2)
    silence = GaussianMixtures.single(np.ones(1), numbers(1, 26), numbers(1, 26, low=1, high=2))
    BoundaryModel(*gaussians, numbers(4, 2), numbers(4, low=1, high=2), silence).save(out / "boundaries.npz")
    train_g2p([Entry("ab", ("x", "y")), Entry("ba", ("y", "x"))]).save(out / "g2p.npz")
    ScoringSettings("char", "tr").save(out)


def write_other_models(out, scratch):
    """Tyings and front ends of imported models, and mixtures that observe their context."""
    (home := out / "models").mkdir()
    kaldi_models.written(scratch / "kaldi", kaldi_models.model_files("ab", topology=kaldi_models.WITH_SKIPS))
    for name in ("sphinx", "sphinx-skips"):
        sphinx_models.write_model(scratch / name, "ptm", skips=name != "sphinx")
    for name in ("kaldi", "sphinx", "sphinx-skips"):
        read_source(scratch / name).model.save(home / f"{name}.npz")
    model = AcousticModel.load(out / "final/model")
    variables, keys = variable_tables([(Term("phone", 1),)], np.zeros(4, int)), np.array([2 << 24 | 6])
    effects = variables, keys, numbers(1, int(np.diff(model.outputs.offsets).max())), variables, keys, numbers(1, 2)
    outputs = ConditionedMixtures(*array_fields(model.outputs).values(), *effects)
    replace(model, outputs=outputs).save(home / "conditioned.npz")


def write_language_models(out):
    """A grammar, and a system that rescores with an n-gram model and a neural one."""
    Grammar.of([State({"a": (1, 0.5)}, math.inf), State({}, 0.0)]).save(out / "grammar")
    parts, neural_lm = Parts.load(out / "final"), NeuralLm("made-up/model", "607a30d", "likely", 6, "0" * 32)
    first = parts.settings
    sentences = SentencePass(SentenceOptions(100, 7.0), first.combination, first.weights, 0.5, 0.25, neural_lm)
    second = RescoringLm(NgramModel.uniform(["a", "ab"]), NgramOptions(1.0, 50), False)
    replace(parts, settings=replace(first, sentences=sentences), rescoring_lm=second).save(out / "with-lms")
    (out / "sentences").mkdir()
    write_json(out / "sentences/neural_lm.json", "neural language model", 1, {"scorer": asdict(neural_lm)})


def make_samples(out, scratch):
    out.mkdir(parents=True)
    projection = Projection(MFCC, (0, 1), 1, numbers(2, 7))
    write_features(out, Transforms(projection, {key: numbers(2, 3) for key in FRAMES}))
    write_lines(scratch / "lm.arpa", ARPA.splitlines())
    lm = NgramModel.from_arpa(scratch / "lm.arpa")
    components = write_system(out, projection, lm)
    write_hypotheses(out, lm.words)
    write_scores(out, components)
    write_statistics(out, scratch, components["C1"])
    write_network(out)
    write_aligner_parts(out)
    write_other_models(out, scratch)
    write_language_models(out)
    write_results(out, [Result("tri", "dev", 3, 40, "systems/tri/dev/hyp.txt")])
    for folder in [*out.rglob(".bayesctx"), *out.rglob("log")]:
        shutil.rmtree(folder)
    for path in [*out.glob("*/*.scp"), *out.glob("*/features.json")]:
        path.write_text(path.read_text().replace(str(out), ELSEWHERE))


if __name__ == "__main__":
    if len(sys.argv) != 2 or Path(sys.argv[1]).exists():
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        make_samples(Path(sys.argv[1]).resolve(), Path(scratch))
