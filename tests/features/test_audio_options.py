"""Which samples an utterance gets."""

import numpy as np
import pytest
import soundfile
from shorten_encoder import sphere_bytes

from bayesctx.config import Config
from bayesctx.corpus.datadir import DataDir, write_data_dir
from bayesctx.errors import InputError
from bayesctx.features.audio_options import AudioOptions
from bayesctx.features.feature_set import FeatureSet
from bayesctx.formats.audio import read_audio

LEFT, RIGHT = np.random.default_rng(0).integers(-9000, 9000, (2, 8000)).astype(np.int16)


def data_dir(folder, **tables):
    soundfile.write(folder / "call.wav", np.stack([LEFT, RIGHT], axis=1), 8000)
    soundfile.write(folder / "right.wav", RIGHT, 8000)
    for name, text in tables.items():
        (folder / name.replace("_scp", ".scp")).write_text(text)
    return DataDir.load(folder)


def heard(data, **settings):
    options, samples = Config.load().build("audio", AudioOptions, **settings), {}
    for key, each in data.utterances.items():
        with options.open(each.audio) as recording:
            samples[key] = np.concatenate(list(options.blocks(each, recording))).tolist()
    return samples


def assert_heard(data, expected, **settings):
    """Also after the directory has been written out again, as a subset is."""
    write_data_dir(data.path / "copy", data.utterances)
    for each in (data, DataDir.load(data.path / "copy")):
        assert heard(each, **settings) == {key: samples.tolist() for key, samples in expected.items()}


@pytest.mark.parametrize("labels", ["01", "AB", "ab"])
def test_a_fifth_column_of_segments_comes_before_the_setting(tmp_path, labels):
    segments = "u r 0 -1 {}\nv r 0.5 1 {}\nw r 0 1\n".format(*labels)
    data = data_dir(tmp_path, wav_scp="r call.wav\n", segments=segments)
    assert_heard(data, {"u": LEFT, "v": RIGHT[4000:], "w": (LEFT + RIGHT) / 2})
    assert_heard(data, {"u": LEFT, "v": RIGHT[4000:], "w": LEFT}, channel="0")


@pytest.mark.parametrize("labels", ["AB", "12", "01"])
@pytest.mark.parametrize("segments", [{}, {"segments": "a a 0 1\nb b 0 1\nc c 0 1\n"}])
def test_reco2file_and_channel_picks_a_side_unless_wav_scp_has(tmp_path, labels, segments):
    sides = "a call {0}\nb call {1}\nc call {1}\n".format(*labels)
    data = data_dir(tmp_path, wav_scp="a call.wav\nb call.wav\nc right.wav\n", reco2file_and_channel=sides, **segments)
    assert_heard(data, {"a": LEFT, "b": RIGHT, "c": RIGHT})


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"segments": "u r 0 1 1\n"}, "no channel 1"),
        ({"segments": "u r 0 1 ana\n"}, "segments:1: 'ana' is not a channel"),
        ({"segments": "u r 0 1 -1\n"}, "segments:1: '-1' is not a channel"),
        ({"reco2file_and_channel": "r call left\n"}, "channel:1: 'call left' is not a file and a channel"),
    ],
)
def test_a_wrong_channel_is_named(tmp_path, tables, message):
    with pytest.raises(InputError, match=message):
        heard(data_dir(tmp_path, wav_scp="r right.wav\n", **tables))


def test_features_follow_the_channel_when_it_changes(tmp_path, cli):
    for side, is_right in [("A", False), ("B", True)]:
        data_dir(tmp_path, wav_scp="u call.wav\nv right.wav\n", reco2file_and_channel=f"u call {side}\n")
        assert cli("mfcc", "--nj", 1, "--dither", 0, tmp_path)[0] == 0
        features = FeatureSet.open(tmp_path)
        assert np.array_equal(features.read("u"), features.read("v")) == is_right


@pytest.mark.parametrize(
    ("other", "is_hinted"), [(-LEFT, True), (-(LEFT // 4) * 3, True), (LEFT, False), (RIGHT, False), (0 * LEFT, False)]
)
def test_an_inverted_channel_brings_a_hint(tmp_path, caplog, other, is_hinted):
    soundfile.write(tmp_path / "a.wav", np.stack([LEFT, other], axis=1), 8000)
    read_audio(tmp_path / "a.wav", channel=0)
    assert not caplog.text
    read_audio(tmp_path / "a.wav")
    assert ("--channel 0" in caplog.text) == is_hinted


def test_a_wrong_checksum_names_the_option_that_passes_it(tmp_path, cli):
    (tmp_path / "a.sph").write_bytes(sphere_bytes(LEFT.tobytes(), sample_rate=8000, sample_checksum=1))
    data_dir(tmp_path, wav_scp="u a.sph\n")
    status, _, said = cli("mfcc", "--nj", 1, tmp_path)
    assert status == 1 and "checksum" in said and "--allow-damaged" in said
    status, _, said = cli("mfcc", "--nj", 1, "--allow-damaged", tmp_path)
    assert status == 0 and "checksum" in said


def test_a_checksum_may_be_signed(tmp_path):
    (tmp_path / "a.sph").write_bytes(sphere_bytes(np.int16(-5).tobytes(), sample_rate=8000, sample_checksum=-5))
    assert read_audio(tmp_path / "a.sph").samples.tolist() == [-5]
