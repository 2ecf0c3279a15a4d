"""Sphinx's files, with PocketSphinx as the independent answer."""

import math
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from sphinx_models import NAMES, STATES, write_array, write_model
from tiny import RATE, WORDS, speak

from bayesctx import InputError, System
from bayesctx.exchange.import_system import read_source
from bayesctx.exchange.sphinx.feat_params import FeatParams
from bayesctx.features.front_end import front_end_of
from bayesctx.features.sphinx import SphinxFrontEnd
from bayesctx.formats.sphinx_lm import read_sphinx_lm
from bayesctx.lang.phones import PLACES, place_phones
from bayesctx.lm.ngram import NgramModel
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import phone_windows
from bayesctx.model.interfaces import NO_SKIP

pocketsphinx = pytest.importorskip("pocketsphinx")
EN_US = Path(pocketsphinx.get_model_path("en-us"))
DEBIAN = Path("/usr/share/pocketsphinx/test/data")  # the package pocketsphinx-testdata
SAID = ["mask", "us", "kimi"]
SAMPLES = speak(SAID, np.random.default_rng(1))
KINDS = {
    "cont": {},
    "big-endian": {"feat": "s3_1x39", "order": ">"},
    "lda": {"lda": True},
    "long deltas": {"feat": "1s_c_d_ld_dd"},
    "spliced": {"feat": "1s_3c"},
    "streams": {"feat": "s2_4x"},
    "ptm": {"kind": "ptm", "svspec": "26-38/0-5,13-19/6-12,20-25"},
    "semi": {"kind": "semi", "feat": "s2_4x"},
}


def read(folder):
    return read_source(folder)


def decoder_of(folder, scratch, phones, **settings):
    (scratch / "one.dict").write_text(f"word {phones}\n")
    decoder = pocketsphinx.Decoder(
        hmm=str(folder), dict=str(scratch / "one.dict"), lm=None, loglevel="FATAL", **settings
    )
    decoder.set_align_text("word")
    return decoder


def their_scores(folder, scratch, phone, cepstra, gaussians):
    """(T, states) in nats, below each frame's best."""
    decoder = decoder_of(folder, scratch, phone, senlogdir=str(scratch), compallsen=True, topn=gaussians)
    decoder.start_utt()
    decoder.process_cep(cepstra.tobytes(), full_utt=True)
    decoder.end_utt()
    del decoder
    data = next(scratch.glob("*.sen")).read_bytes().partition(b"endhdr\n")[2]
    rows = np.frombuffer(data[4:], np.int16)
    scores = rows.reshape(-1, rows[0] + 1)[:, 1:] * -1024.0 * math.log(1.0001)
    return scores - scores.max(axis=1, keepdims=True)


def our_scores(imported, cepstra):
    model = imported.model
    centred = cepstra - cepstra.mean(axis=0) * (model.features["normalise"] != "none")
    scores = model.outputs.score(imported.projection.apply(centred), np.arange(model.state_count)).T
    return scores - scores.max(axis=1, keepdims=True)


@pytest.mark.parametrize(
    "settings",
    ["-transform dct -lifter 22 -remove_noise yes", "-transform htk -lifter 7 -unit_area no -nfft 512 -alpha 0.9"]
    + ["-transform legacy -round_filters no -remove_dc yes -wlen 0.02 -frate 125"],
)
def test_cepstra_equal_pocketsphinxs(settings, tmp_path):
    folder, samples = write_model(tmp_path / "model"), np.rint(32768 * SAMPLES + 300).astype(np.int16)
    text = (folder / "feat.params").read_text()
    (folder / "feat.params").write_text(text.replace("-transform dct", settings))
    decoder = decoder_of(folder, tmp_path, "a", mfclogdir=str(tmp_path))
    decoder.start_utt()
    decoder.process_raw(samples.tobytes(), full_utt=True)
    decoder.end_utt()
    theirs = np.fromfile(next(tmp_path.glob("*.mfc")), ">f4")[1:].reshape(-1, 13)
    front_end = SphinxFrontEnd(replace(FeatParams(folder / "feat.params").front_end().options, dither=0.0))
    ours = front_end.analyse(np.split(samples, [1, 777, 9000]), 0).statics
    np.testing.assert_allclose(ours, theirs[:-1], atol=2e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_scores_equal_pocketsphinxs(kind, tmp_path):
    """PocketSphinx rounds each term to a tenth of a nat, and cuts off the poorer ones of a shared codebook."""
    imported = read(folder := write_model(tmp_path / "model", **KINDS[kind]))
    cepstra = front_end_of(imported.model.features).analyse([32768 * SAMPLES], 0).statics
    theirs = their_scores(folder, tmp_path, "a", cepstra, 32 if kind == "semi" else 4)
    ours = our_scores(imported, cepstra)
    errors = np.abs(ours - theirs)[ours > -5]
    assert ours.min() < -5 and errors.mean() < 0.25 and errors.max() < 1


@pytest.mark.parametrize(
    ("folder", "phone"), [(EN_US / "en-us", "AA"), (DEBIAN / "an4_ci_cont", "AA"), (DEBIAN / "tidigits/hmm", "OW_oh")]
)
def test_published_models_score_speech_as_in_pocketsphinx(folder, phone, tmp_path):
    if not DEBIAN.is_dir():
        pytest.skip("needs Debian's pocketsphinx-testdata")
    imported = read(folder)
    cepstra = front_end_of(imported.model.features).analyse([soundfile.read(DEBIAN / "cards/001.wav")[0] * 32768], 0)[0]
    theirs, ours = their_scores(folder, tmp_path, phone, cepstra, 16), our_scores(imported, cepstra)
    assert np.abs(ours - theirs)[ours > -5].mean() < 0.5


def test_triphones_back_off_as_in_sphinx(tmp_path):
    folder = write_model(tmp_path / "model")
    text = (folder / "mdef").read_text().replace("1 n_tri", "3 n_tri")
    (folder / "mdef").write_text(f"{text}a SIL s b n/a 2 24 7 8 N\na m s e n/a 2 6 7 26 N\n")
    model = read(folder).model

    def path_of_a(*words):
        phones = np.concatenate([place_phones([model.phones.index(each) for each in word.split()]) for word in words])
        return model.tying.paths(phone_windows(phones))[phones // PLACES == model.phones.index("a")][0].tolist()

    assert path_of_a("m a s") == [24, 25, 26] and path_of_a("m a", "s") == [6, 7, 26]
    assert path_of_a("m", "a s") == [24, 25, 26]  # from another place in the word
    assert path_of_a("k", "a s") == path_of_a("<spn>", "a s") == [24, 7, 8]  # as if after silence
    assert path_of_a("k a s") == [6, 7, 8]


def test_transitions_keep_their_skips(tmp_path):
    assert read(write_model(tmp_path / "plain")).model.tying.skips() is None
    model = read(write_model(tmp_path / "skipping", skips=True)).model
    np.testing.assert_allclose(model.self_loop[:3], [0.6, 0.6, 2 / 3], 1e-6)
    np.testing.assert_allclose(np.exp(-model.tying.skips()[:3]), [[0.75, 0.25, 0]] * 2 + [[1, 0, 0]], 1e-6)
    assert model.tying.skips()[2, 1] == NO_SKIP


@pytest.mark.parametrize("options", [{"skips": True}, KINDS["ptm"], KINDS["semi"]])
def test_an_imported_system_aligns_and_transcribes(options, cli, tmp_path):
    folder = write_model(tmp_path / "model", **options)
    NgramModel.uniform(WORDS).write_arpa(tmp_path / "lm.arpa")
    soundfile.write(tmp_path / "said.wav", SAMPLES, RATE)
    assert cli("import-system", folder, tmp_path / "aligner")[0] == 0
    assert [each.text for each in System.load(tmp_path / "aligner").align(tmp_path / "said.wav", SAID).words] == SAID
    status, _, error = cli("transcribe", tmp_path / "aligner", tmp_path / "said.wav")
    assert status == 1 and "no language model" in error and "--lm" in error
    assert cli("import-system", "--arpa", tmp_path / "lm.arpa", folder, tmp_path / "system")[0] == 0
    assert cli("transcribe", tmp_path / "system", tmp_path / "said.wav")[:2] == (0, "said mask us kimi\n")


def test_a_lexicon_is_fitted_to_the_phones(cli, tmp_path):
    folder, lexicon = write_model(tmp_path / "model"), tmp_path / "lexicon.txt"
    lexicon.write_text("ma m a1\nus u s\nzoo z u\n++hum++ +NSN+\n")
    status, _, error = cli("import-system", "--lexicon", lexicon, folder, tmp_path / "out")
    assert status == 0 and "1 of 4 pronunciations" in error
    kept = (tmp_path / "out/lang/lexicon.txt").read_text().splitlines()
    assert {"ma m a", "++hum++ <spn>", "[NOISE] <spn>"} <= set(kept) and "zoo z u" not in kept
    lexicon.write_text("zoo Z UW\n")
    assert "model's phones: a" in cli("import-system", "--lexicon", lexicon, folder, tmp_path / "out")[2]
    (folder / "words.dic").unlink()
    assert "--lexicon FILE" in cli("import-system", folder, tmp_path / "out")[2]
    assert f"Give {folder}." in cli("import-system", folder / "mdef", tmp_path / "out")[2]
    assert "its own sources" in cli("import-system", folder, tmp_path)[2]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("-agc max", "feat.params:8: automatic gain control"),
        ("-warp_params 1.1", "frequency warping"),
        ("-logspec yes", "a log spectrum"),
        ("-feat 13,13:2", "-feat '13,13:2' is not supported"),
        ("-feat s2_4x", "makes 51 features, but the Gaussians have 39"),
        ("-svspec 0-12/13-39", "not a list of streams"),
        ("-nfilt 200", "feat.params: .*filters"),
        ("-nfilt __CFG_NUM_FILT__", "feat.params:8: -nfilt is"),
        ("nfilt 20", "not a setting"),
    ],
)
def test_features_that_we_lack_are_refused_by_name(line, message, tmp_path):
    with open((folder := write_model(tmp_path / "model")) / "feat.params", "a") as file:
        file.write(line)
    with pytest.raises(InputError, match=message):
        read(folder)


def test_other_things_that_we_lack_are_refused_by_name(tmp_path):
    folder = write_model(tmp_path / "model")
    write_array(folder / "transition_matrices", [len(NAMES), 3, 4], np.ones((len(NAMES), 3, 4)))
    with pytest.raises(InputError, match="steps back"):
        read(folder)
    write_array(folder / "variances", [STATES, 1, 1, 39], np.ones(STATES * 39 * 39))
    with pytest.raises(InputError, match="full covariance"):
        read(folder)
    (folder / "mixture_weights").unlink()
    with pytest.raises(InputError, match="lacks mixture_weights or sendump"):
        read(folder)


@pytest.mark.parametrize("name", ["means", "mixture_weights", "transition_matrices", "feature_transform", "mdef"])
def test_a_file_that_is_cut_or_changed_is_refused(name, tmp_path):
    folder = write_model(tmp_path / "model", lda=True)
    whole = (folder / name).read_bytes()
    for damaged in (b"", whole[:45], whole[:-9], whole[:-9] + b"\x7f" + whole[-8:]):
        (folder / name).write_bytes(damaged)
        with pytest.raises(InputError, match=name):
            read(folder)


@pytest.mark.skipif(not DEBIAN.is_dir(), reason="needs Debian's pocketsphinx-testdata")
@pytest.mark.parametrize(("name", "places"), [("mdef", range(1060, 1108)), ("sendump", range(410, 600, 7))])
def test_wrong_sizes_in_a_binary_header_give_a_sound_model_or_an_error(name, places, tmp_path):
    folder = Path(shutil.copytree(DEBIAN / "tidigits/hmm", tmp_path / "model"))
    whole, refused = (folder / name).read_bytes(), 0
    for at in places:
        (folder / name).write_bytes(whole[:at] + b"9" + whole[at + 1 :])
        try:
            read(folder).model.save(tmp_path / "model.npz")
        except InputError:
            refused += 1
        else:
            AcousticModel.load(tmp_path)
    assert refused


@pytest.fixture(scope="module")
def damaged_lm(tmp_path_factory):
    return tmp_path_factory.mktemp("lm") / "phones.lm.bin"


@given(st.integers(-80_000, 40), st.integers(0, 255), st.booleans())
def test_a_damaged_language_model_is_read_or_refused(damaged_lm, at, value, is_cut):
    data = bytearray((EN_US / "en-us-phone.lm.bin").read_bytes())
    data[at] = value
    damaged_lm.write_bytes(data[:at] if is_cut else data)
    try:
        model = read_sphinx_lm(damaged_lm)
    except InputError:
        return
    assert not is_cut and all(each.symbols.max() < len(model.symbols) for each in model.orders)


def test_a_binary_language_model_gives_pocketsphinxs_probabilities():
    path, random = EN_US / "en-us-phone.lm.bin", np.random.default_rng(0)
    ours, theirs = NgramModel.read(path), pocketsphinx.NGramModel.readfile(str(path))
    for words in random.choice([word for word in ours.words if word[0] != "<"], (30, 5)).tolist():
        symbols = ["<s>", *words, "</s>"]
        total = sum(theirs.prob(symbols[max(end - 3, 0) : end][::-1]) for end in range(2, len(symbols) + 1))
        assert ours.sentence_cost(words) == pytest.approx(-total * math.log(1.0001), abs=0.01)
