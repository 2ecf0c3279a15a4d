"""Delta-deltas, variance normalisation, log filterbanks and PLP, each against an answer from elsewhere."""

import shutil
import subprocess

import numpy as np
import pytest
import python_speech_features as oracle
import scipy.linalg
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from bayesctx import System
from bayesctx.cli.main import program
from bayesctx.config import Config
from bayesctx.corpus.datadir import DataDir
from bayesctx.errors import InputError
from bayesctx.evaluate.scoring import score_files
from bayesctx.exchange.features import htk_kind
from bayesctx.features.deltas import derivatives
from bayesctx.features.feature_set import FeatureSet
from bayesctx.features.front_end import front_end_of
from bayesctx.features.mfcc import MfccFrontEnd, MfccOptions, compute_statics, paper_features, stream_statics
from bayesctx.features.normalise import MeanPrior, means_to_subtract, scales_to_apply
from bayesctx.features.speech import Speech
from bayesctx.formats.kaldi import read_ark
from bayesctx.formats.text import write_lines
from bayesctx.methods.longest_match.word_accumulators import CodebookOptions

RATE = 16000
SOUND = np.convolve(np.random.default_rng(0).normal(0, 600, 24000), [1, 1.2, 0.3, -0.6], "same")
SOUND = np.rint(SOUND * (1.2 + np.sin(np.arange(len(SOUND)) / 900))).astype(np.float32)
USUAL_39 = {"deltas": 2, "log_power": "all"}
# Kaldi's pre-emphasis starts afresh in each frame, so it is left out where the two are compared.
KALDI = "--dither=0 --preemphasis-coefficient=0 --remove-dc-offset=false --window-type=hamming --frame-length=20"


def options(**changes):
    return Config.load().build("mfcc", MfccOptions, **{"dither": 0.0} | changes)


def plain_energies(count):
    """The filters' energies in each frame of SOUND, and their centres in Hz, from the HTK Book's formulas."""
    emphasised = np.append(SOUND[0], SOUND[1:] - 0.97 * SOUND[:-1].astype(float))
    frames = [emphasised[start : start + 320] * np.hamming(320) for start in range(0, len(SOUND) - 319, 160)]
    mels = 2595 * np.log10(1 + np.arange(257) * RATE / 512 / 700)
    edges = np.linspace(2595 * np.log10(1 + 20 / 700), mels[-1], count + 2)
    bank = [np.interp(mels, edges[at : at + 3], [0, 1, 0]) for at in range(count)]
    return np.abs(np.fft.rfft(frames, 512)) ** 2 @ np.transpose(bank), 700 * (10 ** (edges[1:-1] / 2595) - 1)


def test_the_papers_settings_are_stored_as_in_the_first_release():
    stored = """window_ms shift_ms pre_emphasis filters low_hz high_hz cepstra kept_cepstra lifter delta_window dither
        energy_floor normalise"""
    assert list(options(lpc_order=5).settings(RATE)) == ["kind", "dim", "rate", *stored.split()]


def test_the_usual_39_against_python_speech_features():
    chosen = options(**USUAL_39)
    ours = paper_features(compute_statics(SOUND, RATE, chosen, 0), chosen)
    statics = oracle.mfcc(SOUND, RATE, 0.02, 0.01, 13, 24, 512, 20, 8000, 0.97, 22, True, np.hamming)
    statics = np.roll(statics[: len(ours)], -1, axis=1)
    theirs = np.hstack([statics, slopes := oracle.delta(statics, 2), oracle.delta(slopes, 2)])
    np.testing.assert_allclose(ours[2:-2], theirs[2:-2], atol=2e-3)


@given(st.integers(0, 12), st.integers(0, 3), st.integers(1, 3))
def test_derivatives_are_one_filter_over_the_repeated_ends(frames, order, window):
    values, steps = np.random.default_rng(frames).normal(size=(frames, 2)), np.arange(-window, window + 1)
    weights = np.ones(1)
    for found in derivatives(values, order, window):
        around = np.clip(np.arange(frames)[:, None] + np.arange(len(weights)) - len(weights) // 2, 0, frames - 1)
        np.testing.assert_allclose(found, np.einsum("k,tkd->td", weights, values[around]), atol=1e-12)
        weights = np.convolve(weights, steps / np.sum(steps**2))


@pytest.mark.parametrize("filters", [8, 40, 80])
def test_filterbanks_against_the_formula(filters):
    statics = compute_statics(SOUND, RATE, options(kind="fbank", filters=filters), 0)
    np.testing.assert_allclose(statics[:, :-1], np.log(plain_energies(filters)[0]), atol=2e-3)
    np.testing.assert_allclose(statics[:, -1], compute_statics(SOUND, RATE, options(), 0)[:, -1], atol=1e-4)


@pytest.mark.parametrize("order", [1, 12, 20])
def test_plp_against_the_log_spectrum_of_the_all_pole_model(order):
    energies, centres = plain_energies(24)
    squares = centres**2
    loudness = np.cbrt(energies * squares**2 * (squares + 1200**2) / (squares + 400**2) ** 2 / (squares + 3100**2))
    lags = np.fft.irfft(np.pad(loudness, ((0, 0), (1, 1)), "edge"))
    inverse = [np.append(1, -scipy.linalg.solve_toeplitz(each[:order], each[1 : order + 1])) for each in lags]
    cepstra = np.fft.irfft(-np.log(np.abs(np.fft.rfft(inverse, 4096)) ** 2))[:, 1:17]
    statics = compute_statics(SOUND, RATE, options(kind="plp", lpc_order=order), 0)
    np.testing.assert_allclose(statics[:, :-1], cepstra * (1 + 11 * np.sin(np.pi * np.arange(1, 17) / 22)), atol=1e-3)


def test_filterbanks_against_kaldi_native_fbank():
    native = pytest.importorskip("kaldi_native_fbank")
    theirs = native.FbankOptions()
    frames, theirs.mel_opts.num_bins = theirs.frame_opts, 40
    frames.dither, frames.preemph_coeff, frames.remove_dc_offset, frames.window_type = 0, 0, False, "hamming"
    computer = native.OnlineFbank(theirs)
    computer.accept_waveform(RATE, SOUND.tolist())
    ours = compute_statics(SOUND, RATE, options(kind="fbank", filters=40, window_ms=25.0, pre_emphasis=0.0), 0)
    np.testing.assert_allclose(ours[:, :-1], [computer.get_frame(at) for at in range(len(ours))], atol=1e-3)


def write_data(folder):
    """Two speakers, of whom the first has a loud utterance and a quiet one."""
    clips = {"a1": SOUND[:9000], "a2": SOUND[9000:17000] / 4, "b1": SOUND[17000:]}
    for key, samples in clips.items():
        soundfile.write(folder / f"{key}.wav", samples.astype(np.int16), RATE)
    write_lines(folder / "wav.scp", (f"{key} {folder / key}.wav" for key in clips))
    write_lines(folder / "utt2spk", (f"{key} {key[0]}" for key in clips))
    write_lines(folder / "spk2utt", ["a a1 a2", "b b1"])


@pytest.mark.skipif(not shutil.which("compute-plp-feats"), reason="needs Kaldi's programs on the PATH")
@pytest.mark.parametrize(("kind", "columns"), [("plp", slice(1, None)), ("fbank", slice(None))])
def test_against_kaldis_programs(tmp_path, cli, kind, columns):
    write_data(tmp_path)
    for call in (
        f"compute-{kind}-feats {KALDI} --num-mel-bins=24 scp:wav.scp ark:raw",
        "compute-cmvn-stats --spk2utt=ark:spk2utt ark:raw ark:stats",
        "apply-cmvn --norm-vars --utt2spk=ark:utt2spk ark:stats ark:raw ark:normalised",
        "add-deltas ark:normalised ark:whole",
    ):
        subprocess.run(call.split(), cwd=tmp_path, check=True, capture_output=True)
    call = f"mfcc --nj 1 --kind {kind} --dither 0 --pre-emphasis 0 --deltas 2 --log-power none --normalise-variance"
    assert cli(*call.split(), tmp_path)[0] == 0
    ours, raw = FeatureSet.open(tmp_path), dict(read_ark(tmp_path / "raw"))["a1"][:, columns]
    statics = compute_statics(SOUND[:9000], RATE, MfccOptions.from_settings(ours.settings), 0)
    np.testing.assert_allclose(statics[:, : raw.shape[1]], raw, atol=1e-3)
    for key, theirs in read_ark(tmp_path / "whole"):
        expected = np.hstack([part[:, columns] for part in np.hsplit(theirs, 3)])
        np.testing.assert_allclose(ours.read(key), expected, atol=1e-3)


@pytest.mark.parametrize(("normalise", "group"), [("speaker", ["a1", "a2"]), ("utterance", ["a2"])])
def test_variances_are_normalised_over_the_frames_that_share_a_mean(tmp_path, cli, normalise, group):
    write_data(tmp_path)
    assert cli("mfcc", "--nj", 1, "--normalise", "none", tmp_path)[0] == 0
    raw = np.vstack(list(map(FeatureSet.open(tmp_path).read_statics, group)))
    assert cli("mfcc", "--nj", 1, "--normalise", normalise, "--normalise-variance", tmp_path)[0] == 0
    statics = np.vstack(list(map(FeatureSet.open(tmp_path).read_statics, group)))
    np.testing.assert_allclose(statics, (raw - raw.mean(axis=0)) / raw.std(axis=0), atol=1e-3)


@pytest.mark.parametrize("kind", ["mfcc", "fbank", "plp"])
def test_a_short_recording_borrows_from_the_prior_whatever_its_volume(kind):
    front_end = MfccFrontEnd(options(kind=kind, normalise_variance=True), RATE)
    prior, found = MeanPrior(np.arange(front_end.static_dim), 4 * 49, np.full(front_end.static_dim, 9.0)), []
    for gain in (1, 0.01):
        speech = Speech.of("a", [gain * SOUND[:8000]], 0.5, front_end)
        heard = front_end, [speech.totals], ["a"], prior
        (mean,), (scale,) = means_to_subtract(*heard), scales_to_apply(*heard)
        np.testing.assert_allclose(scale, (speech.statics.var(axis=0) / 4 + 9 * 3 / 4) ** -0.5, rtol=1e-4)
        found.append(speech.statics - mean)
    np.testing.assert_allclose(*found, atol=2e-3)


@pytest.mark.parametrize("kind", ["mfcc", "fbank", "plp"])
def test_silence_a_tone_and_no_audio_stay_finite_and_blocks_do_not_matter(kind):
    front_end = MfccFrontEnd(options(kind=kind, normalise_variance=True, **USUAL_39), RATE)
    for samples in (np.zeros(4000), 32767 * np.sin(np.arange(4000)), np.full(4000, 32767.0), np.zeros(0)):
        speech = Speech.of("a", [samples], 0.25, front_end)
        heard = front_end, [speech.totals], ["a"]
        features = front_end.features((speech.statics - means_to_subtract(*heard)[0]) * scales_to_apply(*heard)[0])
        assert features.shape == (len(speech), front_end.settings["dim"]) and features.dtype == np.float32
        assert np.abs(features).max(initial=0) < 10
    whole, cut = (stream_statics(np.array_split(SOUND, n), RATE, options(kind=kind, dither=1.0), 3) for n in (1, 7))
    np.testing.assert_array_equal(whole, cut)


@pytest.mark.parametrize(
    ("changes", "dim", "name"),
    [
        ({}, 25, "MFCC_E_N_D_Z"),
        (USUAL_39, 39, "MFCC_E_D_A_Z"),
        ({"kind": "plp", "deltas": 3, "lpc_order": 9}, 51, "PLP_E_N_D_A_T_Z"),
        ({"kind": "fbank", "filters": 10, "deltas": 0, "normalise": "none"}, 10, "FBANK"),
        ({"kind": "fbank", "log_power": "none", "normalise_variance": True}, 48, "FBANK_D_Z"),
    ],
)
def test_settings_give_the_front_end_back_and_name_it_for_htk(changes, dim, name):
    first = MfccFrontEnd(options(**changes), RATE)
    second = front_end_of(first.settings)
    made = [each.features(each.analyse([SOUND[:2000]], 0).statics) for each in (first, second)]
    assert np.array_equal(*made) and made[0].shape[1] == dim and second.settings == first.settings
    assert htk_kind(first.settings) == name and htk_kind(first.settings | {"projection": "1f"}) == "USER"


@pytest.mark.parametrize(
    ("changes", "dims", "sizes"), [({}, [12, 12, 1], [512, 256, 32]), (USUAL_39, [13] * 3, [512, 256, 256])]
)
def test_codebooks_get_streams_that_suit_the_features(changes, dims, sizes):
    suited = Config.load().build("codebooks", CodebookOptions).suited_to(options(**changes).settings(RATE))
    assert (suited.stream_dims, suited.stream_gaussians) == (dims, sizes)


@pytest.mark.parametrize(
    "change",
    [
        {"kind": "lpc"},
        {"deltas": 4},
        {"log_power": "yes"},
        {"delta_window": 30, "deltas": 2},
        {"lpc_order": 24, "kind": "plp"},
        {"filters": 300, "kind": "fbank"},
        {"normalise_variance": True, "normalise": "none"},
    ],
)
def test_bad_settings_are_named(change):
    with pytest.raises(InputError, match=f"'{next(iter(change))}'"):
        MfccFrontEnd(options(**change), RATE)


@pytest.mark.parametrize(
    "table",
    [
        'kind = "fbank"\nfilters = 20\ndeltas = 0\nnormalise_variance = true',
        pytest.param('kind = "plp"\ndeltas = 2\nlog_power = "all"', marks=pytest.mark.slow),
    ],
    ids=["fbank", "plp"],
)
def test_a_finished_system_carries_the_front_end_through_lda_and_fmllr(tiny_work, tmp_path, monkeypatch, cli, table):
    for name in ("data", "lang", "lm"):
        shutil.copytree(tiny_work / name, tmp_path / name)
    (tmp_path / "front.toml").write_text(f"[mfcc]\n{table}\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BAYESCTX_NJ", "1")
    monkeypatch.setenv("BAYESCTX_CONFIG", "data/settings.toml:front.toml")
    for call in (
        "mfcc data/train",
        "mfcc data/dev",
        f"train-lda --dim 12 --splice 2 data/train {tiny_work}/tri lda",
        "project-features data/train lda lda/data/train",
        f"train-tri lda/data/train lang {tiny_work}/tri lda",
        "train-sat --rounds 1 lda/data/train lang lda sat",
        "make-graph lang lm sat sat/graph",
        "adapt-features --updates 2 data/dev sat/graph sat sat/data/dev",
        "decode sat/data/dev sat/graph sat sat/lattices",
        "tune-first-pass data/dev sat/lattices systems/sat",
        "rescore sat/data/dev sat/lattices systems/sat",
        "make-system --system sat . final",
    ):
        program()(call.split(), standalone_mode=False)
    assert score_files(tmp_path / "data/dev", tmp_path / "systems/sat/dev/hyp.txt").total.wer < 25
    status, _, said = cli("decode", tiny_work / "data/dev", "sat/graph", "sat", "other")
    assert status == 1 and "do not suit the model" in said

    monkeypatch.delenv("BAYESCTX_CONFIG")
    system, stored = System.load("final"), FeatureSet.open("sat/data/dev")
    utterances = [each for each in DataDir.load(tmp_path / "data/dev").utterances.values() if each.speaker == "dev0"]
    for each, frames in zip(utterances, system._listener.features(utterances), strict=True):
        np.testing.assert_allclose(frames.between(0, len(frames)), stored.read(each.id), atol=1e-3)
    assert (system._parts.usual_variance is not None) == ("variance" in table)
    aligned = system.align(utterances[0], utterances[0].words)
    assert tuple(word.text for word in aligned.words) == utterances[0].words
