import numpy as np
import pytest
import python_speech_features as oracle
from hypothesis import given
from hypothesis import strategies as st

from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.features.front_end import front_end_of
from bayesctx.features.mfcc import MfccFrontEnd, MfccOptions, compute_statics, paper_features, stream_statics

NOISE = np.convolve(np.random.default_rng(0).normal(0, 900, 48000), [1, 0.9, 0.3], "same").astype(np.float32)


def options(**changes):
    return Config.load().build("mfcc", MfccOptions, **changes)


@pytest.mark.parametrize(("rate", "fft_size"), [(8000, 256), (16000, 512), (44100, 1024), (48000, 1024)])
@pytest.mark.parametrize("changes", [{}, {"filters": 20, "low_hz": 100.0, "lifter": 0, "delta_window": 3}])
def test_against_python_speech_features(rate, fft_size, changes):
    chosen = options(dither=0.0, **changes)
    statics = compute_statics(NOISE, rate, chosen, 0)
    assert statics.shape == ((len(NOISE) - rate // 50) // (rate // 100) + 1, 17)
    band = chosen.low_hz, min(8000, rate / 2)
    theirs = oracle.mfcc(
        NOISE, rate, 0.02, 0.01, 17, chosen.filters, fft_size, *band, 0.97, chosen.lifter, True, np.hamming
    )
    theirs = np.roll(theirs[: len(statics)], -1, axis=1)
    np.testing.assert_allclose(statics, theirs, atol=2e-3)
    slopes = oracle.delta(theirs, chosen.delta_window)
    features = paper_features(statics, chosen)
    assert features.dtype == np.float32
    np.testing.assert_allclose(features, np.hstack([theirs[:, :12], slopes[:, :12], slopes[:, 16:]]), atol=2e-3)


@given(st.lists(st.integers(0, len(NOISE)), max_size=5))
def test_blocks_give_the_same_bits_as_the_whole(cuts):
    streamed = stream_statics(np.split(NOISE, sorted(cuts)), 16000, options(), 7)
    np.testing.assert_array_equal(streamed, compute_statics(NOISE, 16000, options(), 7))


@pytest.mark.parametrize("dither", [0.0, 1.0])
def test_zeros_alone_and_around_speech_stay_finite(dither):
    zeros = np.zeros(16000, np.float32)
    for samples in (zeros, np.concatenate([zeros, NOISE, zeros])):
        assert np.abs(compute_statics(samples, 16000, options(dither=dither), 0)).max() < 500


def test_dither_follows_its_seed_and_has_the_stated_power():
    first, second = (compute_statics(np.zeros(48000), 16000, options(dither=3.0), seed) for seed in (1, 2))
    assert not np.array_equal(first, second)
    noise = compute_statics(np.random.default_rng(0).normal(0, 3, 48000), 16000, options(dither=0.0), 0)
    assert first[:, -1].mean() == pytest.approx(noise[:, -1].mean(), abs=0.05)


@pytest.mark.parametrize(("samples", "frames"), [(0, 0), (319, 0), (320, 1), (479, 1), (480, 2)])
def test_only_whole_windows_count(samples, frames):
    assert paper_features(compute_statics(NOISE[:samples], 16000, options(), 0), options()).shape == (frames, 25)


@pytest.mark.parametrize("change", [{"filters": 200}, {"filters": 10}, {"low_hz": 5000.0}, {"normalise": "file"}])
def test_bad_settings_are_named(change):
    with pytest.raises(InputError, match=next(iter(change))):
        MfccFrontEnd(options(**change), 8000)


def test_settings_give_the_options_back():
    assert MfccOptions.from_settings(options(lifter=3).settings(8000)) == options(lifter=3)
    with pytest.raises(InputError, match="another tool"):
        front_end_of({"kind": "external", "dim": 13})
