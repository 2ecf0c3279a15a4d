"""From train-lda to train-mmi, on the synthetic corpus."""

import re
import shutil

import numpy as np
import pytest
from scipy.special import logsumexp

from bayesctx.cli.main import program
from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.evaluate.scoring import score_files
from bayesctx.features.feature_set import FeatureSet
from bayesctx.features.transforms import Transforms
from bayesctx.graph.decoding_graph import DecodingGraph
from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import SILENCE
from bayesctx.lattice.archive import LatticeArchive, read_lattices, write_lattices
from bayesctx.lattice.lattice import Lattice
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.search.alignments import AlignmentArchive, read_alignments
from bayesctx.search.decode import DecodeOptions, LatticeDecoder
from bayesctx.search.forced import align_phones
from bayesctx.train.adaptation.adapt import AdaptiveModel, AdaptOptions, SpeakerAdapter
from bayesctx.train.adaptation.fmllr import FmllrOptions
from bayesctx.train.discriminative.mmi import phone_errors
from bayesctx.train.gmm.lattice_posteriors import SegmentLattice
from bayesctx.train.gmm.posteriors import StatePosteriors
from bayesctx.train.pronunciations import PronunciationOptions, said_variants, with_counts

LDA = "train-lda --dim 12 --splice 2 T/data/train T/tri"
CHAIN = [
    f"{LDA} lda",
    "project-features T/data/train lda lda/data/train",
    "train-tri lda/data/train T/lang T/tri lda",
    "train-sat lda/data/train T/lang lda sat",
    "train-pronunciations T/data/train T/lang sat sat/lang",
    "make-graph sat/lang T/lm sat sat/graph",
    "adapt-features T/data/dev sat/graph sat sat/data/dev",
    "decode sat/data/dev sat/graph sat sat/lattices_dev",
    "decode sat/data/train sat/graph sat sat/denominator",
]


def enter(patch, folder, tiny_work):
    patch.chdir(folder)
    patch.setenv("BAYESCTX_CONFIG", str(tiny_work / "data/settings.toml"))
    patch.setenv("BAYESCTX_NJ", "1")


@pytest.fixture(scope="module")
def work(tiny_work, tmp_path_factory):
    folder = tmp_path_factory.mktemp("adapted")
    (folder / "T").symlink_to(tiny_work)
    with pytest.MonkeyPatch.context() as patch:
        enter(patch, folder, tiny_work)
        for line in CHAIN:
            program()(line.split(), standalone_mode=False)
    return folder


@pytest.fixture
def run(cli, work, tiny_work, tmp_path, monkeypatch):
    """Runs a command line in the work folder, where T is the unadapted one and OUT is the test's own."""
    enter(monkeypatch, work, tiny_work)
    return lambda line: cli(*(word.replace("OUT", str(tmp_path)) for word in line.split()))


def wer(work, lattices):
    return score_files(work / "T/data/dev", lattices / "hyp.txt").total.wer


def test_projected_frames_are_the_matrix_times_the_spliced_statics(work):
    base, projected = FeatureSet.open(work / "T/data/train"), FeatureSet.open(work / "lda/data/train")
    key, matrix = base.ids[3], Transforms.load(work / "lda").projection.matrix
    statics = np.pad(base.read_statics(key)[:, [*range(12), 16]], ((2, 2), (0, 0)), "edge")
    expected = [matrix @ np.append(statics[t : t + 5], 1) for t in range(base.frame_counts[key])]
    np.testing.assert_allclose(projected.read(key), expected, atol=1e-4)
    assert (projected.ids, projected.speakers, projected.dim) == (base.ids, base.speakers, 12)
    assert not list((work / "lda/data/train").rglob("*.ark"))


def test_adaptation_helps_new_speakers(work, run, tmp_path):
    assert wer(work, work / "sat/lattices_dev") <= wer(work, work / "T/tri/lattices_dev")
    assert run("force-align sat/data/dev T/lang sat OUT/aligned")[0] == 0
    model, adapted = AcousticModel.load(work / "sat"), FeatureSet.open(work / "sat/data/dev")
    gains = []
    for key, alignment in read_alignments(AlignmentArchive.open(tmp_path / "aligned").parts[0]).items():
        plain = adapted.transforms.projection.apply(adapted.read_statics(key))
        before = align_phones(model, plain, alignment.phones, alignment.segments.ends).log_likelihood.sum()
        volume = len(plain) * np.linalg.slogdet(adapted.transforms.adaptation[key][:, :-1])[1]
        gains.append(alignment.log_likelihood.sum() + volume - before)
    assert np.mean(np.array(gains) > 0) > 0.8


def test_each_utterance_can_be_adapted_alone_without_transcripts(work, run, tmp_path):
    FeatureSet.open(work / "T/data/dev").write_index(tmp_path / "bare")
    assert run("adapt-features OUT/bare sat/graph sat OUT/unknown")[0] == 0
    assert run("adapt-features --per-utterance T/data/dev sat/graph sat OUT/alone")[0] == 0
    alone, unknown, together = map(FeatureSet.open, (tmp_path / "alone", tmp_path / "unknown", work / "sat/data/dev"))
    assert alone.digest == unknown.digest != together.digest
    assert alone.settings == together.settings
    assert [len({m.tobytes() for m in each.transforms.adaptation.values()}) for each in (alone, together)] == [20, 2]
    assert run("decode OUT/alone sat/graph sat OUT/lattices")[0] == 0
    assert wer(work, tmp_path / "lattices") < 20


def test_the_library_interface_gives_what_the_commands_do(work, tmp_path):
    AdaptiveModel.load(work / "sat").save(tmp_path / "moved")
    adaptive, graph = AdaptiveModel.load(tmp_path / "moved"), DecodingGraph.load(work / "sat/graph")
    config, stored = Config.load([work / "T/data/settings.toml"]), FeatureSet.open(work / "sat/data/dev")
    adapter = SpeakerAdapter(adaptive, graph, config.build("adapt", AdaptOptions), config.build("fmllr", FmllrOptions))
    decoder = LatticeDecoder(graph, adaptive.model, config.build("decode", DecodeOptions))
    ids, lattices = stored.by_speaker()["dev1"], dict(LatticeArchive.open(work / "sat/lattices_dev"))
    for key, (frames, lattice) in zip(
        ids, adapter.recognise(list(map(stored.read_statics, ids)), decoder), strict=True
    ):
        np.testing.assert_array_equal(frames, stored.read(key))
        np.testing.assert_array_equal(lattice.word, lattices[key].word)
    for count in (0, 1):  # too short for any word
        matrix = adapter.estimate([stored.read_statics(ids[0])[:count]])
        np.testing.assert_allclose(matrix, np.eye(12, 13), atol=1e-3)


def test_results_do_not_depend_on_the_number_of_jobs(work, run, tmp_path):
    assert run(f"{LDA} --nj 2 OUT/lda")[0] == run("train-sat --nj 2 lda/data/train T/lang lda OUT/sat")[0] == 0
    for name in ("lda/transforms.npz", "sat/model.npz", "sat/first_pass.npz", "sat/data/train/transforms.npz"):
        assert (tmp_path / name).read_bytes() == (work / name).read_bytes()
    assert "up to date" in run("train-sat lda/data/train T/lang lda OUT/sat")[2]


def test_other_transforms_make_later_stages_run_again(run):
    decode = "decode OUT/dev sat/graph sat OUT/lattices"
    assert run("adapt-features T/data/dev sat/graph sat OUT/dev")[0] == run(decode)[0] == 0
    assert "up to date" in run(decode)[2]
    assert run("adapt-features --updates 1 T/data/dev sat/graph sat OUT/dev")[0] == 0
    assert "up to date" not in run(decode)[2]


def test_another_tools_features_are_spliced_as_they_are(work, run, tmp_path):
    (tmp_path / "data").mkdir()
    shutil.copy(work / "T/data/train/feats.scp", tmp_path / "data")
    assert run("train-lda --dim 10 --splice 1 OUT/data T/tri OUT/lda")[0] == 0
    assert run("project-features OUT/data OUT/lda OUT/projected")[0] == 0
    projected = FeatureSet.open(tmp_path / "projected")
    assert projected.transforms.projection.matrix.shape == (10, 76)
    assert projected.read(projected.ids[0]).shape == (projected.frame_counts[projected.ids[0]], 10)
    assert "do not suit the projection" in run("project-features OUT/data lda OUT/other")[2]


def test_transforms_from_another_folder_are_refused(work, tmp_path):
    shutil.copytree(work / "sat/data/dev", tmp_path / "dev")
    shutil.copy(work / "sat/data/train/transforms.npz", tmp_path / "dev")
    with pytest.raises(InputError, match="belong to other features"):
        FeatureSet.open(tmp_path / "dev")


def all_paths(lattice, node=0):
    if node == len(lattice.node_frame) - 1:
        yield []
    for arc in np.flatnonzero(lattice.source == node):
        yield from ([arc, *rest] for rest in all_paths(lattice, lattice.target[arc]))


def test_boosted_lattice_posteriors_equal_a_sum_over_every_path(work):
    model, features = AcousticModel.load(work / "sat"), FeatureSet.open(work / "sat/data/train")
    archive, alignments = LatticeArchive.open(work / "sat/denominator"), AlignmentArchive.open(work / "sat")
    lattices, weights, boost, compared = dict(archive), archive.weights, 0.3, 0
    for key, reference in read_alignments(alignments.parts[0]).items():
        lattice, frames = lattices[key].pruned(lattices[key].costs(weights), 200, 25), features.read(key)
        spoken, scores, occupied = np.repeat(reference.phones // 4, reference.durations.sum(axis=1)), [], []
        for arcs in map(np.array, all_paths(lattice)):
            path = align_phones(model, frames, *lattice.phones_on(arcs))
            heard = np.repeat(path.phones // 4, path.durations.sum(axis=1))
            errors = np.sum((heard != spoken) & (heard != SILENCE))
            scores.append(boost * errors - lattice.costs(weights)[arcs].sum() / weights.lm_weight)
            occupied.append(np.eye(model.state_count)[StatePosteriors.of_alignment(model, path).states])
        denominator = SegmentLattice.of(lattice, weights.word_penalty)
        cells, total = denominator.posteriors(
            model, frames, weights.lm_weight, boost * phone_errors(denominator, reference)
        )
        found = np.zeros_like(occupied[0])
        found[cells.frames, cells.states] = cells.weights
        assert total == pytest.approx(logsumexp(scores), abs=0.3)  # the search rounds its costs
        np.testing.assert_allclose(found, np.tensordot(np.exp(scores - logsumexp(scores)), occupied, 1), atol=0.02)
        compared += len(scores) > 1
    assert compared >= 5


def test_each_mmi_iteration_raises_the_objective_and_the_graph_still_fits(work, run, tmp_path):
    status, _, messages = run("train-mmi --iterations 4 sat/data/train sat/denominator sat OUT/mmi")
    objectives = [float(each) for each in re.findall(r"objective was (\S+) a frame", messages)]
    assert status == 0
    assert len(objectives) >= 3
    assert np.all(np.diff(objectives) > 0)
    assert run("decode sat/data/dev sat/graph OUT/mmi OUT/lattices")[0] == 0
    assert wer(work, tmp_path / "lattices") < 20


def test_mmi_names_the_utterances_that_it_leaves_out_and_does_not_count_their_frames(work, run, tmp_path):
    shutil.copytree(work / "sat/denominator", tmp_path / "lattices")
    parts = LatticeArchive.open(tmp_path / "lattices").parts

    def empty(part, is_lost):
        kept = {key: Lattice.empty() if is_lost(key) else each for key, each in read_lattices(part).items()}
        write_lattices(tmp_path / "new.npz", kept)
        (tmp_path / "new.npz").replace(part)

    lost, counts = ["train0-03", "train0-07"], FeatureSet.open(work / "sat/data/train").frame_counts
    empty(parts[0], lost.__contains__)
    status, _, messages = run("train-mmi --iterations 1 sat/data/train OUT/lattices sat OUT/mmi")
    (warning,) = [line for line in messages.splitlines() if "left out" in line]
    assert status == 0 and "2 of 120 utterances have a denominator lattice that stops" in warning
    assert all(key in warning for key in lost)
    assert f"over {sum(count for key, count in counts.items() if key not in lost)} frames" in messages
    for part in parts:
        empty(part, lambda key: True)
    status, _, messages = run("train-mmi sat/data/train OUT/lattices sat OUT/none")
    assert status == 1 and "no denominator lattice reaches the end" in messages


def test_pauses_are_learnt_at_the_rate_that_the_synthesiser_makes_them(work):
    lang = Lang.load(work / "sat/lang")
    assert lang.words == Lang.load(work / "T/lang").words
    assert lang.pause_probability[lang.word_prons[lang.unknown]] == pytest.approx(0.25, abs=0.07)


def test_variants_and_pauses_are_counted_and_smoothed():
    lang = Lang.from_entries([("a", "x"), ("a", "y"), ("b", "x y"), ("c", "x", 1.0), ("c", "y", 0.5)])
    a, b, c = map(lang.find, "abc")
    (ax, ay), (bxy,), first = lang.pronunciations(a), lang.pronunciations(b), lang.word_prons
    phones = np.concatenate([[SILENCE], ay, bxy, [SILENCE], ay, ay, ax, [SILENCE]])
    said = said_variants(lang, np.array([a, b, a, a, a]), phones)
    assert said == [(first[a] + 1, 0), (first[b], 1), (first[a] + 1, 0), (first[a] + 1, 0), (first[a], 2)]
    assert said_variants(lang, np.array([a, a, a, a, a]), phones) is said_variants(lang, np.array([a]), phones) is None
    counts = np.zeros((len(lang.pron_cost), 3))
    np.add.at(counts, tuple(np.transpose(said)), 1)
    learnt = with_counts(lang, counts, PronunciationOptions(1.0, 3.0))
    np.testing.assert_allclose(np.exp(-learnt.pron_cost[first[a] :]), [2 / 4, 1, 1, 1, 0.5], rtol=1e-6)
    np.testing.assert_allclose(
        learnt.pause_probability[first[a] : first[c] + 1], [1 / 3, 1 / 6, 1 / 2, 1 / 3], rtol=1e-6
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train-lda --splice 0 T/data/train T/tri OUT", "at most 13"),
        ("train-lda T/data/dev T/tri OUT", "no utterance"),
        ("project-features T/data/dev T/tri OUT", "no feature transforms file"),
        ("project-features T/data/dev lda T/data/dev", "already a data directory"),
        ("train-sat T/data/train T/lang T/tri OUT", "project-features"),
        ("train-sat lda/data/train T/lang T/tri OUT", "do not suit the model"),
        ("adapt-features T/data/dev sat/graph lda OUT", "train-sat"),
        ("adapt-features T/data/dev T/tri/graph sat OUT", "another model"),
        ("decode lda/data/train sat/graph sat OUT", "adapted is False"),
        ("train-pronunciations T/data/dev T/lang sat OUT", "none of the transcripts"),
        ("train-pronunciations T/data/train T/lang sat T/lang", "would replace"),
        ("train-mmi sat/data/train sat/lattices_dev sat OUT", "no utterance has"),
        ("train-mmi sat/data/train T/tri/nbest_dev sat OUT", "N-best"),
        ("train-mmi sat/data/train sat/denominator sat sat", "would replace"),
    ],
)
def test_mistakes_are_refused(run, line, message):
    status, _, messages = run(line)
    assert status != 0
    assert message in messages
