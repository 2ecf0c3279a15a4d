"""What is read from Kaldi's files scores and searches as Kaldi's own definitions say."""

import itertools
import shutil
import subprocess
import zipfile

import kaldi_models as km
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import norm

from bayesctx.exchange.export_htk import as_mmf
from bayesctx.exchange.kaldi.convert import Conversion
from bayesctx.exchange.kaldi.importer import read_model
from bayesctx.exchange.kaldi.objects import read_gmm, read_tree
from bayesctx.exchange.kaldi.phones import PhoneTable
from bayesctx.exchange.kaldi.stream import Stream
from bayesctx.features.deltas import derivatives
from bayesctx.formats.kaldi import read_ark, write_ark
from bayesctx.graph.graph import expand
from bayesctx.graph.phone_graph import Vocabulary, spell_out, word_chain
from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import PLACES
from bayesctx.model.context import CENTRE, WIDTH
from bayesctx.model.frame_scores import TabledScores
from bayesctx.search.forced import AlignOptions, follow_graph

NAMES = km.phone_names("ab", placed=True)
TABLE = PhoneTable({name: at for at, name in enumerate(NAMES, 1)}, "sil", "spn")
TOPOLOGIES = {at: km.SILENCE if at <= 10 else km.IN_A_ROW for at in range(1, len(NAMES) + 1)}
PDFS = km.random_pdfs(12, 2)
_phones = st.lists(st.integers(0, len(NAMES)), unique=True, max_size=10).map(sorted)
SUBTREES = st.recursive(
    st.integers(5, 11),
    lambda inner: (
        st.tuples(st.just("SE"), st.integers(0, 2), _phones, inner, inner)
        | st.tuples(st.just("TE"), st.just(-1), st.lists(inner, min_size=3, max_size=3))
    ),
    max_leaves=12,
)


def speech_tree(subtree):
    return "SE", 1, list(range(1, 11)), ("TE", -1, [0, 1, 2, 3, 4]), subtree


def converted(tree, binary=True, trained=None):
    model = read_gmm(Stream(km.model_bytes(TOPOLOGIES, tree, PDFS, binary, trained)))
    return Conversion(read_tree(Stream(km.tree_bytes(tree, binary))), model, TABLE.names, TABLE.kaldi_numbers), model


@given(SUBTREES, st.booleans())
def test_every_triphone_gets_the_pdfs_of_kaldis_tree(subtree, binary):
    tree = speech_tree(subtree)
    conversion, model = converted(tree, binary)
    places = ["_S", "_B", "_I", "_E"]
    names = {0: "sil"} | dict(enumerate((name + place for name in ("spn", "a", "b") for place in places), PLACES))
    triphones = [each for each in itertools.product(names, repeat=3) if each[1] >= 2 * PLACES]
    windows = np.zeros((len(triphones), WIDTH), np.int16)
    windows[:, CENTRE - 1 : CENTRE + 2] = triphones
    pdfs = np.array([state.pdfs[0] for state in conversion.states])[conversion.tying(model).paths(windows)]
    contexts = [[NAMES.index(names[phone]) + 1 for phone in each] for each in triphones]
    assert pdfs.tolist() == [[km.pdf_of(tree, context, state) for state in range(3)] for context in contexts]


@pytest.mark.parametrize("binary", [True, False])
def test_a_state_scores_as_its_pdf_and_the_inside_of_silence_as_the_mean_of_three(binary):
    conversion, model = converted(speech_tree(("TE", -1, [5, 6, 7])), binary)
    frames = np.random.default_rng(0).normal(size=(9, 2))
    own = np.array([logsumexp(norm.logpdf(frames[:, None], m, v**0.5).sum(axis=2), axis=1, b=w) for w, m, v in PDFS])
    assert [state.pdfs for state in conversion.states] == [[0], [1, 2, 3], [4]] * 2 + [[5], [6], [7]]
    wanted = [logsumexp(own[state.pdfs], axis=0, b=1 / len(state.pdfs)) for state in conversion.states]
    np.testing.assert_allclose(conversion.mixtures(model).score(frames, np.arange(9)), wanted, atol=1e-4)


def test_phones_that_share_a_pdf_share_the_mean_of_their_trained_self_loops():
    trained = {(11, 0, 5): {0: 0.2, 1: 0.8}, (16, 0, 5): {0: 0.4, 1: 0.6}}
    conversion, model = converted(speech_tree(("TE", -1, [5, 6, 7])), trained=trained)
    np.testing.assert_allclose(conversion.self_loops(model)[-3:], [0.3, 0.75, 0.75], rtol=1e-5)


def kaldis_viterbi(topology, scores):
    """The least cost of phones in a row, from their states' scores (phones, 3, T), and where each ends."""
    best = {(0, 0): (0.0, ())}
    for frame in range(scores.shape[2]):
        reached = {}
        for (phone, state), (cost, ends) in best.items():
            for target, probability in topology[state].items() if phone < len(scores) else ():
                leaving = 1 - topology[state].get(state, 0)
                step = (
                    -np.log(probability) if target == state else -np.log(leaving) - 10 * np.log(probability / leaving)
                )
                key, ended = ((phone + 1, 0), (frame + 1,)) if target == 3 else ((phone, target), ())
                way = cost + step - scores[phone, state, frame], ends + ended
                reached[key] = min(way, reached.get(key, way))
        best = reached
    return best[len(scores), 0]


@given(st.integers(4, 16), st.integers(0, 1000))
def test_the_search_follows_mfas_skips_as_kaldi_does(tmp_path_factory, frame_count, seed):
    topology = [{1: 0.5, 2: 0.3, 3: 0.2}, {1: 0.6, 2: 0.4}, {3: 1.0}]
    folder = tmp_path_factory.getbasetemp() / "skips"
    model = read_model(km.written(folder, km.model_files("abcd", topology=topology))).model
    lang = Lang.from_entries([("word", "a b c d")], pause_probability=0.5)
    graph = expand(spell_out(word_chain(1), 0, Vocabulary.of(lang, lang.word_ids(["word"]))), model.tying)
    scores = np.random.default_rng(seed).uniform(-6, 0, (model.state_count, frame_count))
    scores[:6] = -200  # No pause is wanted.
    path = follow_graph(graph, model, TabledScores(scores), AlignOptions(50.0, 0))
    cost, ends = kaldis_viterbi(topology, scores[6:].reshape(4, 3, -1))
    assert path.acoustic.sum() == pytest.approx(cost, abs=0.05) and tuple(path.ends) == ends


def test_htks_files_keep_the_skips(tmp_path):
    topology = [{1: 0.4, 2: 0.2, 3: 0.4}, {1: 0.6, 2: 0.4}, {3: 1.0}]
    model = read_model(km.written(tmp_path, km.model_files("a", topology=topology))).model
    wanted = [[0, 1, 0, 0, 0], [0, 0, *np.array([1, 2**-10, 1]) / (2 + 2**-10)], [0, 0, 0.6, 0.4, 0], [0, 0, 0, 0, 1]]
    np.testing.assert_allclose(as_mmf(model, {(6, 7, 8): "a"}).transitions["trans0"][:4], wanted, atol=1e-6)


@pytest.mark.parametrize("offset", [0, 1])
def test_an_lda_matrix_takes_kaldis_uneven_splice(tmp_path, offset):
    random = np.random.default_rng(0)
    lda, statics = random.normal(size=(6, 13 * 4 + offset)), random.normal(size=(7, 13))
    extra = {"final.mat": km.Writer(False).put(lda).data, "splice_opts": "--left-context=1 --right-context=2\n"}
    projection = read_model(km.written(tmp_path, km.model_files("a", dim=6) | extra)).projection
    spliced = [[*np.ravel([statics[min(max(t + k, 0), 6)] for k in (-1, 0, 1, 2)]), *[1] * offset] for t in range(7)]
    np.testing.assert_allclose(projection.apply(statics), spliced @ lda.T, atol=1e-4)


def test_deltas_before_fmllr_are_a_projection(tmp_path):
    files = km.model_files("a")
    imported = read_model(km.written(tmp_path, files | {"final.alimdl": files["final.mdl"]}))
    statics = np.random.default_rng(0).normal(size=(11, 13))
    np.testing.assert_allclose(imported.projection.apply(statics), np.hstack(derivatives(statics, 2, 2)), atol=1e-5)
    assert imported.model.features["adapted"] and not imported.first_pass.features["adapted"]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("gmm-compute-likes"), reason="needs Kaldi's programs on the PATH")
@pytest.mark.parametrize("name", ["mono_model", "acoustic_g2p_output_model"])
def test_likelihoods_equal_gmm_compute_likes_and_kaldis_text_form_reads_alike(shared, tmp_path, name):
    zipfile.ZipFile(shared / f"formats/mfa/{name}.zip").extractall(tmp_path)
    folder = tmp_path / name
    binary, pdfs = read_model(folder).model, read_gmm(Stream((folder / "final.mdl").read_bytes())).pdfs
    frames = np.random.default_rng(0).normal(pdfs.means, pdfs.variances**0.5)[:200]
    write_ark(folder / "feats.ark", [("a", frames)])
    script = """gmm-compute-likes final.mdl ark:feats.ark ark:likes.ark
        gmm-copy --binary=false final.mdl final.mdl; copy-tree --binary=false tree tree"""
    subprocess.run(["bash", "-ec", script], cwd=folder, check=True, capture_output=True)
    theirs = dict(read_ark(folder / "likes.ark"))["a"].T
    np.testing.assert_allclose(pdfs.score(frames, np.arange(len(theirs))), theirs, atol=1e-3, rtol=1e-6)
    text = read_model(folder).model
    assert np.array_equal(text.tying.nodes, binary.tying.nodes)
    np.testing.assert_allclose(text.outputs.means, binary.outputs.means, rtol=1e-4)
    np.testing.assert_allclose(text.tying.skip_costs, binary.tying.skip_costs, atol=1e-3)
