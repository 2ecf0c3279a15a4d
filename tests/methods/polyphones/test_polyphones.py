import json
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import entropy

from bayesctx.cli.main import program
from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import ALONE, BEGIN, END, FILLERS, INSIDE, PLACES, place_phones
from bayesctx.lattice.archive import LatticeArchive
from bayesctx.lattice.nbest import best_paths
from bayesctx.lm.ngram import NgramModel
from bayesctx.methods.polyphones.entropy_splits import entropy_gain, graft, question_sets, split_leaves
from bayesctx.methods.polyphones.polyphonic_tree import PolyphonicTree, polyphone_context
from bayesctx.methods.polyphones.realign import LatticeRealigner, RealignOptions, word_pairs
from bayesctx.methods.polyphones.training import describe_set
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import CENTRE, HIDDEN, Context, phone_windows
from bayesctx.model.tree import DecisionTree
from bayesctx.report.polyphones import polyphone_figures, top_questions
from bayesctx.search.alignments import AlignmentArchive
from bayesctx.search.forced import AlignOptions, align_words
from bayesctx.search.segments import Segments, align_segments


def train(work, out, *options):
    sizes = "--width 3 --root-gaussians 8 --distribution-frames 20 --states 100 --nj 1".split()
    arguments = ["train-polyphones", "--config", work / "data/settings.toml", *sizes, *options, work / "data/train"]
    program()(list(map(str, [*arguments, work / "tri", out])), standalone_mode=False)
    return out


def test_the_model_that_gave_the_alignments_is_not_replaced(tiny_work):
    with pytest.raises(InputError, match="would replace"):
        train(tiny_work, tiny_work / "tri")


@pytest.fixture(scope="module")
def poly3(tiny_work, tmp_path_factory):
    return train(tiny_work, tmp_path_factory.mktemp("poly3"))


@pytest.fixture(scope="module")
def speech(tiny_work):
    chunks = AlignmentArchive.open(tiny_work / "tri").chunks(FeatureSet.open(tiny_work / "data/train"))
    return [chunk.load() for chunk in chunks]


def test_entropy_gain_equals_a_worked_value():
    # (3, 1) and (1, 3) pool to (4, 4): 8 bits - 2 * 4 * 0.811278 bits = 1.509775 bits.
    assert entropy_gain(np.array([3.0, 1]), np.array([4.0, 4])) == pytest.approx(1.509775 * np.log(2))
    assert entropy_gain(np.array([4.0, 0]), np.array([4.0, 4])) == pytest.approx(8 * np.log(2))
    assert entropy_gain(np.array([1.0, 2]), np.array([3.0, 6])) == pytest.approx(0)


def test_a_polyphone_sees_one_phone_of_a_neighbouring_word():
    phones = np.array([*place_phones([2, 3, 4]), *place_phones([5, 6, 7]), *place_phones([8, 9])])
    viewed = polyphone_context(3).view(phone_windows(phones))
    assert (viewed[4] // PLACES).tolist() == [HIDDEN, 4, 5, 6, 7, 8, HIDDEN]
    assert (viewed[3] // PLACES).tolist() == [HIDDEN, HIDDEN, 4, 5, 6, 7, 8]


@pytest.mark.parametrize("seed", range(3))
def test_the_first_split_is_the_best_of_all_questions(seed):
    random, context = np.random.default_rng(seed), polyphone_context(2)
    tree = replace(DecisionTree.monophone(5, 1), context=context, sets=question_sets(random.random((6, 5)) < 0.5))
    windows = random.integers(5 * PLACES, size=(60, 7))
    windows[:, CENTRE] = 3 * PLACES + random.integers(PLACES, size=60)
    windows, counts = context.view(windows), random.gamma(0.5, 4, (60, 1, 6))

    def cost(rows):
        return counts[rows].sum() * entropy(counts[rows, 0].sum(axis=0))

    answers = [members[windows[:, column]] for column in range(1, 6) for members in tree.sets]
    allowed = [yes for yes in answers if min(counts[yes].sum(), counts[~yes].sum()) > 149.5]
    made = split_leaves(tree, PolyphonicTree(windows, np.ones(60), counts), 10, 150)
    assert made.gains[0] == pytest.approx(max(cost(slice(None)) - cost(yes) - cost(~yes) for yes in allowed))

    grown, origins, history = graft(tree, [made], 100)
    states = grown.paths(windows)[:, 0]
    assert set(origins[states]) == {3} and len(set(states)) == len(history) + 1 > 2
    assert min(counts[states == state].sum() for state in set(states)) > 149.5
    assert cost(slice(None)) - sum(cost(states == state) for state in set(states)) == pytest.approx(made.gains.sum())


def test_each_set_of_phones_has_a_word_boundary_form():
    sets = question_sets(np.array([[False, True, True]]))
    described = [describe_set(members, ["a", "b", "c"]) for members in sets]
    plain, at_boundary = (sets[described.index(each)] for each in [("b c", False), ("b c, at a boundary", True)])
    assert plain[PLACES : 2 * PLACES].all() and not plain[:PLACES].any()
    assert at_boundary[PLACES + np.array([ALONE, BEGIN, END])].all() and not at_boundary[PLACES + INSIDE]
    assert ("any phone, alone or first", True) in described and not sets[:, HIDDEN].any()


def test_counts_of_polyphones_equal_a_plain_count(poly3, speech):
    windows = np.concatenate([part.segments.windows for part in speech])
    windows = windows[windows[:, CENTRE] >= FILLERS * PLACES]
    levels = json.loads((poly3 / "polyphones.json").read_text())["polyphones"]
    for width, level in enumerate(levels, 1):
        seen = Counter(map(bytes, polyphone_context(width).view(windows)))
        assert level["count"] == len(seen) and dict(level["histogram"]) == Counter(seen.values())
    assert len(levels) == 3 and AcousticModel.load(poly3).times_seen(windows).min() >= 1


def test_no_distribution_is_shared_across_codebooks(tiny_work, poly3, speech, tmp_path):
    both, first = AcousticModel.load(poly3), AcousticModel.load(train(tiny_work, tmp_path, "--distributions", "1"))
    assert first.state_count == len(first.outputs.offsets) - 1 == 50 < both.state_count / 2
    np.testing.assert_array_equal(both.outputs.means, first.outputs.means)
    windows = np.random.default_rng(0).integers(PLACES * len(both.phones), size=(20_000, 7))
    np.testing.assert_array_equal(both.outputs.codebooks[both.tying.paths(windows), 0], first.tying.paths(windows))
    np.testing.assert_allclose(both.outputs.weights.sum(axis=1), 1, atol=1e-4)
    fits = [align_segments(each, speech[0].frames, speech[0].segments).frame_scores.mean() for each in (first, both)]
    assert fits[1] > fits[0]


def test_the_model_does_not_depend_on_the_number_of_jobs(tiny_work, poly3, tmp_path):
    again = train(tiny_work, tmp_path, "--nj", "2")
    assert all((again / name).read_bytes() == (poly3 / name).read_bytes() for name in ("model.npz", "polyphones.json"))


def test_word_pairs_keep_every_hypothesis_and_merge_timings(tiny_work):
    archive, arcs, pairs = LatticeArchive.open(tiny_work / "tri/lattices_dev"), 0, 0
    for _, lattice in archive:
        graph, words = word_pairs(lattice)
        arcs, pairs = arcs + len(lattice.word), pairs + len(graph.word)
        for path in best_paths(lattice, lattice.costs(archive.weights), 10):
            states = {0}
            for word in lattice.words_on(path):
                leaving = [arc for state in states for arc in range(*graph.offsets[state : state + 2])]
                states = {graph.next_state[arc] for arc in leaving if words[graph.word[arc]] == word}
            assert np.isfinite(graph.final_cost[list(states)]).any()
    assert pairs < arcs


def test_realigned_paths_have_the_wide_models_own_scores(tiny_work, poly3):
    model, lang, lm = AcousticModel.load(poly3), Lang.load(tiny_work / "lang"), NgramModel.load(tiny_work / "lm")
    archive, features = LatticeArchive.open(tiny_work / "tri/lattices_dev"), FeatureSet.open(tiny_work / "data/dev")
    options = Config.load().build("realign", RealignOptions, beam=60.0, rescore_beam=20.0, lattice_beam=20.0)
    realigner, checked = LatticeRealigner(model, lang, lm, archive.weights, options), 0

    def acoustic(frames, segments):
        scores = align_segments(model, frames, segments)
        return scores.transition_costs.sum() - scores.frame_scores.sum(dtype=float)

    for key, old in archive:
        frames = features.read(key)
        lattice = realigner.realign(old, frames)
        paths = best_paths(lattice, lattice.costs(archive.weights), 5)
        for path in paths:
            phones, ends = lattice.phones_on(path)
            segments = Segments(phone_windows(phones), np.append(0, ends[:-1]), ends)
            assert lattice.acoustic[path].sum(dtype=float) == pytest.approx(acoustic(frames, segments), abs=0.3)
            words = [lm.words[word] for word in lattice.words_on(path)]
            assert lattice.lm[path].sum() == pytest.approx(lm.sentence_cost(words), abs=1e-3)
            said = np.split(phones[phones > 0], np.flatnonzero(np.isin(phones[phones > 0] % PLACES, (ALONE, BEGIN))))[
                1:
            ]
            for word, pron in zip(lang.word_ids(words), said, strict=True):
                assert pron.tolist() in [each.tolist() for each in lang.pronunciations(word)]
            checked += 1
        best = lang.word_ids(lm.words[word] for word in lattice.words_on(paths[0]))
        forced = align_words(model, lang, best, frames, AlignOptions(100.0, 0))
        assert lattice.acoustic[paths[0]].sum(dtype=float) == pytest.approx(acoustic(frames, forced.segments), abs=0.3)
    assert checked > 30


def test_realign_lattices_recognises(tiny_work, poly3, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tiny_work)
    assert cli("realign-lattices", "--nj", 1, "data/dev", "lang", "lm", "tri/lattices_dev", poly3, tmp_path)[0] == 0
    assert float(cli("score", "data/dev", tmp_path / "hyp.txt")[1].split()[1]) < 20


def test_realign_lattices_refuses_what_does_not_belong(tiny_work, poly3, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tiny_work)
    model = AcousticModel.load(poly3)
    replace(model, tying=replace(model.tying, context=Context("C5", (-2, -1, 1, 2)))).save(tmp_path / "wide.npz")
    NgramModel.isolated(["a"]).save(tmp_path)
    for data, lm, given, out, cause in [
        ("data/dev", "lm", tmp_path / "wide.npz", tmp_path, "more than one phone"),
        ("data/dev", tmp_path, poly3, tmp_path, "words are not those"),
        ("data/test", "lm", poly3, tmp_path, "no features for dev0-00"),
        ("data/dev", "lm", poly3, "tri/lattices_dev", "replace an input"),
    ]:
        status, _, message = cli("realign-lattices", data, "lang", lm, "tri/lattices_dev", given, out)
        assert status and cause in message


def test_figures_and_questions_come_from_the_summary(poly3, tmp_path):
    summary = json.loads((poly3 / "polyphones.json").read_text())
    assert len(summary["splits"]) == summary["distributions"] - 3 * 8
    figures = list(polyphone_figures([poly3]).values())
    assert [bar.get_height() for bar in figures[0].axes[0].patches] == [each["count"] for each in summary["polyphones"]]
    np.testing.assert_allclose(sum(line.get_ydata() for line in figures[3].axes[0].lines), 100)
    rows = top_questions(poly3, 10_000)
    assert sum(row[3] for row in rows) == len(summary["splits"]) and rows[0][4] == max(row[4] for row in rows)
    for text, cause in [("{}", "damaged"), ('{"version": 99}', "version 99")]:
        (tmp_path / "polyphones.json").write_text(text)
        with pytest.raises(InputError, match=cause):
            top_questions(tmp_path)
