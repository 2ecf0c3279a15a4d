import csv
import re
from collections import defaultdict

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import norm
from tiny import WORDS

from bayesctx.cli.main import program
from bayesctx.config import Config
from bayesctx.corpus.datadir import read_transcripts
from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.lang.phones import ALONE, BEGIN, FILLERS, PLACES
from bayesctx.methods.longest_match import unit_models
from bayesctx.methods.longest_match.unit_models import UnitBuilder, UnitOptions
from bayesctx.methods.longest_match.word_accumulators import WordAccumulators
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import CENTRE
from bayesctx.search.alignments import AlignmentArchive

SETTINGS = """
[codebooks]
stream_gaussians = [32, 16, 4]
sample_frames = 6000
min_posterior = 0.0
[units]
vowels = ["a", "i", "u"]
min_samples = 5
"""


@pytest.fixture(scope="module")
def stored(tiny_work, tmp_path_factory):
    folder = tmp_path_factory.mktemp("words")
    (folder / "settings.toml").write_text(SETTINGS)
    arguments = ["accumulate-words", "--nj", 1, "--config", folder / "settings.toml", tiny_work / "data/train"]
    program()(list(map(str, [*arguments, tiny_work / "tri", folder])), standalone_mode=False)
    return folder


@pytest.fixture(scope="module")
def heard(tiny_work, stored):
    """A plain pass over the audio: for each word, each token's posteriors (frames, Gaussians) in each state."""
    model, tokens = AcousticModel.load(stored), defaultdict(list)
    books = model.outputs
    for chunk in AlignmentArchive.open(tiny_work / "tri").chunks(FeatureSet.open(tiny_work / "data/train")):
        speech = chunk.load()
        phones, places = np.divmod(speech.segments.windows[:, CENTRE], PLACES)
        weights = books.weights[np.repeat(3 * phones[:, None] + np.arange(3), speech.durations.ravel())]
        streams = []
        for own, values in zip(books.columns, np.split(speech.frames, [12, 24], axis=1), strict=True):
            means, variances = (each[own, : values.shape[1]] for each in (books.means, books.variances))
            densities = norm.logpdf(values[:, None], means, np.sqrt(variances)).sum(axis=2)
            streams.append(softmax(densities + np.log(weights[:, own]), axis=1))
        states = np.split(np.hstack(streams), np.cumsum(speech.durations))
        for word in np.split(np.arange(len(phones)), np.flatnonzero(np.isin(places, (ALONE, BEGIN))))[1:]:
            if phones[word[0]] >= FILLERS:
                tokens["".join(model.phones[each] for each in phones[word])].append(
                    states[3 * word[0] : 3 * word[-1] + 3]
                )
    return tokens


def built(stored, words, **changes):
    phones = AcousticModel.load(stored)
    options = Config.load([stored / "settings.toml"]).build("units", UnitOptions, **changes)
    vocabulary = [tuple(map(phones.phones.index, word)) for word in words]
    model = UnitBuilder(phones, WordAccumulators.load(stored / "accumulators.npz"), vocabulary, options).model()
    paths = {name.partition(":")[2]: row[row >= 0] for name, row in zip(model.phones, model.tying.roots, strict=True)}
    return model, {name: path for name, path in paths.items() if name}


def assert_trained_on(model, state, visits):
    frames = np.concatenate(visits)
    np.testing.assert_allclose(model.outputs.weights[state], frames.mean(axis=0), atol=1e-4)
    assert model.self_loop[state] == pytest.approx(np.clip(1 - len(visits) / len(frames), 0.05, 0.98), abs=1e-4)


@pytest.mark.parametrize("limit", ["none", "one", "word"])
def test_models_from_accumulators_equal_a_pass_over_the_audio(stored, heard, limit):
    model, paths = built(stored, ["maski", "kim", "sami"], limit=limit, prior_frames=1e-6)
    assert max(map(len, paths)) == {"none": 1, "one": 5, "word": 9}[limit]
    for name, path in paths.items():
        stretch, before = re.sub("[-+,]", "", name), len(name.rpartition("-")[0].replace(",", ""))
        places = [(word, at + before - 1) for word in heard for at in range(9) if f"#{word}#".startswith(stretch, at)]
        for position, state in enumerate(path):
            assert_trained_on(model, state, [token[3 * at + position] for word, at in places for token in heard[word]])


def test_demi_syllables_meet_in_the_middle_of_the_vowel(stored, heard):
    model, paths = built(stored, ["kus"], unit="demi-syllable", prior_frames=1e-6)
    first, second = paths["#-k.u~+~u.s,#"], paths["#,k.u~-~u.s+#"]
    assert (len(first), len(second)) == (5, 4)
    halves = [np.array_split(token[4], 2) for token in heard["kus"]]
    assert_trained_on(model, first[3], [token[3] for token in heard["kus"]])
    assert_trained_on(model, first[4], [early for early, _ in halves])
    late = [np.vstack([half[1], token[5]]) for half, token in zip(halves, heard["kus"], strict=True)]
    assert_trained_on(model, second[0], late)
    assert_trained_on(model, second[3], [token[8] for token in heard["kus"]])


def test_an_unheard_demi_syllable_is_made_of_its_phones(stored):
    model, paths = built(stored, ["smu"], unit="demi-syllable")
    phones = AcousticModel.load(stored)
    s, m, u = (3 * phones.phones.index(name) for name in "smu")
    expected = phones.outputs.weights[[s, s + 1, s + 2, m, m + 1, m + 2, u, u + 1]]
    np.testing.assert_allclose(model.outputs.weights[paths["s.m.u~"]], expected, atol=1e-6)


def test_each_context_is_smoothed_by_the_next_shorter(stored, heard):
    (narrow, inner), (wide, outer) = (
        built(stored, ["mask"], limit=each, prior_frames=40.0) for each in ("one", "word")
    )
    frames = np.concatenate([token[3] for token in heard["mask"]])
    expected = (frames.sum(axis=0) + 40 * narrow.outputs.weights[inner["m-a+s"][0]]) / (len(frames) + 40)
    np.testing.assert_allclose(wide.outputs.weights[outer["#,m-a+s,k,#"][0]], expected, atol=1e-4)


@pytest.mark.parametrize("least", [0.05, 1.0])
def test_sparse_accumulators_still_count_every_frame_once_a_stream(tiny_work, stored, least):
    speech = AlignmentArchive.open(tiny_work / "tri").chunks(FeatureSet.open(tiny_work / "data/train"))[0].load()
    exact, sparse = (WordAccumulators.of(speech, AcousticModel.load(stored), each) for each in (0.0, least))
    assert len(sparse.counts) < len(exact.counts)
    rows = np.repeat(np.arange(len(sparse.frames)), np.diff(sparse.row_offsets))
    np.testing.assert_allclose(np.bincount(rows, sparse.counts), 3 * exact.frames, rtol=1e-4)


def test_units_beyond_a_graph_s_room_get_shorter_contexts(stored, monkeypatch, caplog):
    words = ["mask", "musik", "sum"]
    room = len(built(stored, words)[1]) - 1
    monkeypatch.setattr(unit_models, "_MAX_UNITS", room)
    units = list(built(stored, words)[1])
    raised = int(caplog.text.split("raised to ")[1].split(".")[0])
    assert len(units) <= room and units == list(built(stored, words, min_samples=raised)[1])


def test_too_many_units_without_any_context_are_refused(stored, monkeypatch):
    monkeypatch.setattr(unit_models, "_MAX_UNITS", 3)
    with pytest.raises(InputError, match="has 4 units.*fewer words"):
        built(stored, ["mask"])


def test_isolated_words_from_cutting_to_the_table(tiny_work, stored, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BAYESCTX_CONFIG", str(stored / "settings.toml"))
    monkeypatch.setenv("BAYESCTX_NJ", "1")
    lang, models = tiny_work / "lang", ["phone.none", "phone.word", "demi-syllable.none"]

    def run(*arguments):
        status, out, err = cli(*arguments)
        assert status == 0, err
        return out

    run("choose-vocabulary", "--min-phones", 2, tiny_work / "data/dev", lang, tiny_work / "lm", "words.txt")
    assert (tmp_path / "words.txt").read_text().split() == [word for word in WORDS if word != "a"]
    for name in ("dev", "test"):
        data = tiny_work / "data" / name
        run("force-align", data, lang, tiny_work / "tri", f"aligned_{name}")
        run("cut-words", "--tokens-per-word", 3, "words.txt", data, lang, f"aligned_{name}", f"data/{name}")
    whole = read_transcripts(tiny_work / "data/dev")
    assert all(
        whole[key[:-4]][int(key[-3:])] == word for key, (word,) in read_transcripts(tmp_path / "data/dev").items()
    )
    for model in models:
        unit, limit = model.split(".")
        run("build-units", "--unit", unit, "--limit", limit, "words.txt", lang, stored, model)
        run("make-graph", model, model, model, f"{model}/graph")
        for name in ("dev", "test"):
            run("decode", f"data/{name}", f"{model}/graph", model, f"{model}/lattices_{name}")
    printed = run("compare-units", "--samples", 100, "data", *models, "results.tsv")
    assert printed == (tmp_path / "results.tsv").read_text()
    rows = list(csv.DictReader(printed.splitlines(), delimiter="\t"))
    assert [row["set"] for row in rows] == ["dev", "test"] * 3 and rows[0]["units"] == "6"
    assert all(25 <= int(row["tokens"]) <= 33 and float(row["wer"]) < 25 for row in rows)
    assert "nothing to compare" in cli("compare-units", "data", "phone.word", "results.tsv")[2]
    assert "is aligned here" in cli("cut-words", "words.txt", tiny_work / "data/dev", lang, "aligned_test", "other")[2]


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("ask\nzebra\n", [], "words.txt:2: the lexicon has no pronunciation of 'zebra'"),
        ("<unk>\n", [], "no pronunciation"),
        ("ask us\n", [], "words.txt:1: 'ask us' is not one word"),
        ("\n", [], "no words"),
        ("ask\n", ["--unit", "demi-syllable"], "'vowels'"),
        ("ask\n", ["--limit", "two"], "none, one or word"),
    ],
)
def test_build_units_refuses(tiny_work, stored, cli, tmp_path, text, options, cause):
    (tmp_path / "words.txt").write_text(text)
    status, _, message = cli(
        "build-units", *options, tmp_path / "words.txt", tiny_work / "lang", stored, tmp_path / "out"
    )
    assert status and cause in message
