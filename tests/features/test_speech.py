import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from bayesctx.config import Config
from bayesctx.corpus.datadir import DataDir
from bayesctx.features.audio_options import AudioOptions
from bayesctx.features.feature_set import FeatureSet
from bayesctx.features.front_end import front_end_of
from bayesctx.features.mfcc import MfccFrontEnd, MfccOptions, deltas
from bayesctx.features.normalise import MeanPrior, Totals, means_to_subtract
from bayesctx.features.speech import Frames, Speech

FRONT_END = MfccFrontEnd(Config.load().build("mfcc", MfccOptions, cepstra=1, kept_cepstra=1), 8000)


@given(st.integers(1, 3000), st.integers(4, 700))
def test_pieces_tile_the_frames_and_have_the_whole_files_features(length, longest):
    statics = np.random.default_rng(length).normal(size=(length, 3)).astype(np.float32)
    speech = Speech("a", 0.0, statics, statics[:, 0], np.zeros(length, bool), 0.01)
    frames = Frames.normalised(speech, np.ones(3, np.float32)).through(lambda x: deltas(x, 9))
    pieces = list(speech.pieces(longest))
    assert all(0 < end - start <= longest for start, end in pieces)
    assert np.array_equal(np.concatenate([frames.between(*piece) for piece in pieces]), deltas(statics - 1, 9))


@pytest.mark.parametrize(("utterances", "expected"), [(1, [2, 8]), (4, [8, 8])])
def test_a_short_speaker_borrows_the_usual_spectrum_but_not_the_volume(utterances, expected):
    totals = [Totals(np.full(2, 800.0), 100, False, np.zeros(2))] * utterances
    means = means_to_subtract(FRONT_END, totals, ["a"] * utterances, MeanPrior(np.zeros(2), 400))
    assert [mean.tolist() for mean in means] == [expected] * utterances


def test_a_recipe_and_a_system_make_the_same_features_and_only_a_system_fills_silence(tmp_path, cli):
    sound = np.random.default_rng(0).normal(0, 0.1, 8000) * np.linspace(0.1, 1, 8000)
    soundfile.write(tmp_path / "a.wav", np.concatenate([np.zeros(12000), sound]), 8000)
    (tmp_path / "wav.scp").write_text(f"a {tmp_path / 'a.wav'}\n")
    assert cli("mfcc", "--nj", 1, tmp_path)[0] == 0
    features, audio = FeatureSet.open(tmp_path), Config.load().build("audio", AudioOptions)
    front_end = front_end_of(features.settings)
    speech = Speech.read(DataDir.load(tmp_path).utterances["a"], front_end, audio)
    (mean,) = means_to_subtract(front_end, [speech.totals], ["a"])
    heard = Frames.normalised(speech, mean).through(front_end.features).between(0, len(speech))
    assert np.array_equal(heard, features.read("a"))
    filled = speech.with_silence_filled()
    assert filled.is_mute[:148].all() and filled.energy.min() > front_end.silent_energy + 5 > speech.energy.min()
    (mean,) = means_to_subtract(front_end, [filled.totals], ["a"])
    assert mean == pytest.approx(speech.statics[~filled.is_mute].mean(axis=0), abs=1e-3)
