import hashlib
import shlex
import tracemalloc

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from shorten_encoder import encode_shorten, sphere_bytes

from bayesctx.errors import InputError
from bayesctx.formats.audio import AudioInfo, RawFormat, audio_info, open_audio, read_audio
from bayesctx.formats.shorten import decode_shorten
from bayesctx.formats.sphere import write_sphere

SIGNAL = np.random.default_rng(0).integers(-9000, 7000, 16000).astype(np.int16)


def tone(rate, seconds=1):
    return 8000 * np.sin(2 * np.pi * 440 * np.arange(rate * seconds) / rate)


@pytest.fixture
def wav(tmp_path):
    soundfile.write(tmp_path / "é 2.wav", SIGNAL, 16000)
    return tmp_path / "é 2.wav"


@pytest.mark.parametrize(
    "form",
    [
        "WAV PCM_16",
        "WAV PCM_24",
        "WAV PCM_32",
        "WAV FLOAT",
        "WAVEX PCM_16",
        "FLAC PCM_16",
        "NIST PCM_16",
        "NIST PCM_24",
    ],
)
def test_every_sample_format_reads_at_one_scale(tmp_path, form):
    container, subtype = form.split()
    soundfile.write(tmp_path / "a.any", SIGNAL / 32768, 16000, subtype, format=container)
    np.testing.assert_allclose(read_audio(tmp_path / "a.any").samples, SIGNAL, atol=0.01)
    assert audio_info(tmp_path / "a.any") == AudioInfo(16000, 1, 16000)


@pytest.mark.parametrize("container", ["WAV", "AIFF", "AU", "FLAC", "OGG", "MP3", "NIST"])
def test_a_truncated_file_is_an_error_that_names_it(tmp_path, container):
    path = tmp_path / "cut.audio"
    soundfile.write(path, np.tile(SIGNAL, 3), 16000, format=container)
    assert read_audio(path).seconds == pytest.approx(3, abs=0.1)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 4 // 5])
    with pytest.raises(InputError, match=r"cut\.audio: .*cut short"):
        read_audio(path)


@pytest.mark.parametrize(("rate", "channels"), [(8000, 1), (16000, 2), (44100, 1), (48000, 2)])
@pytest.mark.parametrize("order", [1, -1])
def test_an_mp3_that_does_not_state_its_length_is_read_whole(tmp_path, rate, channels, order):
    path = tmp_path / "a.mp3"
    samples = np.concatenate([np.resize(SIGNAL, rate // 2), np.zeros(2 * rate, np.int16)])[::order]
    soundfile.write(path, np.stack([samples] * channels, axis=1), rate, bitrate_mode="VARIABLE", compression_level=0.5)
    data = path.read_bytes()
    frames = data[data.index(data[:2], data.index(b"LAME") + 36) :]
    path.write_bytes(b"ID3\3\0\0\0\0\1\0" + bytes(128) + frames + b"TAG" + bytes(125))
    assert read_audio(path).seconds == pytest.approx(2.6, abs=0.15)
    path.write_bytes(frames[:-3])
    with pytest.raises(InputError, match="cut short"):
        read_audio(path)


def test_a_wav_written_to_a_pipe_is_not_truncated(wav):
    data = wav.read_bytes()
    wav.write_bytes(data[:4] + b"\xff" * 4 + data[8:40] + b"\xff" * 4 + data[44:])
    np.testing.assert_array_equal(read_audio(wav).samples, SIGNAL)


@pytest.mark.parametrize("write", [soundfile.write, write_sphere])
def test_channels_and_spans(tmp_path, write):
    path = tmp_path / "a.wav"
    write(path, np.stack([SIGNAL, SIGNAL[::-1]], axis=1), 16000)
    np.testing.assert_array_equal(soundfile.read(path, dtype="int16")[0][:, 0], SIGNAL)
    np.testing.assert_array_equal(read_audio(path, channel=1, start=0.25, end=0.5).samples, SIGNAL[::-1][4000:8000])
    np.testing.assert_array_equal(read_audio(path, end=1.2).samples, (SIGNAL + SIGNAL[::-1]) / 2)
    with pytest.raises(InputError, match="no channel 2"):
        read_audio(path, channel=2)
    with pytest.raises(InputError, match="not within this file's 1.00 s"):
        read_audio(path, start=0.5, end=3)


@pytest.mark.parametrize("rate", [44100, 48000])
def test_higher_rates_are_resampled(tmp_path, rate):
    soundfile.write(tmp_path / "a.wav", tone(rate, 7) / 32768, rate)
    audio = read_audio(tmp_path / "a.wav", rate=16000)
    assert (audio.rate, len(audio.samples)) == (16000, 7 * 16000)
    np.testing.assert_allclose(audio.samples[200:-200], tone(16000, 7)[200:-200], atol=3)


def test_a_lower_rate_is_refused_with_both_rates(tmp_path):
    soundfile.write(tmp_path / "a.wav", SIGNAL, 8000)
    with pytest.raises(InputError, match="8000 Hz, but 16000 Hz is needed. Upsampling restores nothing"):
        read_audio(tmp_path / "a.wav", rate=16000)


def test_a_long_file_is_read_in_bounded_memory(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.tile(SIGNAL, 600), 16000)
    tracemalloc.start()
    with open_audio(tmp_path / "a.wav") as recording:
        count = sum(len(block) for block in recording.blocks())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 600 * 16000
    assert peak < 8e6


def test_raw_audio_needs_its_layout(tmp_path):
    path = tmp_path / "a.raw"
    path.write_bytes(SIGNAL.astype(">i2").tobytes())
    np.testing.assert_array_equal(read_audio(path, raw=RawFormat(8000, big_endian=True)).samples, SIGNAL)
    with pytest.raises(InputError, match="--raw-rate"):
        read_audio(path)


def test_commands_run_only_on_opt_in(wav, tmp_path):
    command = f"touch {shlex.quote(str(tmp_path / 'ran'))}; cat {shlex.quote(str(wav))} |"
    with pytest.raises(InputError, match="--allow-commands"):
        read_audio(command)
    assert not (tmp_path / "ran").exists()
    np.testing.assert_array_equal(read_audio(command, allow_commands=True).samples, SIGNAL)


def test_missing_empty_and_unfinite_files(tmp_path):
    path = tmp_path / "a.wav"
    with pytest.raises(InputError, match="cannot read"):
        read_audio(path)
    path.touch()
    with pytest.raises(InputError, match="is empty"):
        read_audio(path)
    soundfile.write(path, np.array([0, np.nan]), 16000, "FLOAT")
    with pytest.raises(InputError, match="not numbers"):
        read_audio(path)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(("remembered", "shift"), [(0, 0), (4, 0), (4, 2)])
def test_shorten_with_every_block_coding(version, remembered, shift):
    samples = SIGNAL[:1000].reshape(500, 2) >> shift << shift
    samples[90:170] = 0
    data = encode_shorten(samples.T.tolist(), version, remembered=remembered, shift=shift)
    np.testing.assert_array_equal(decode_shorten(data, 500, 2), samples)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 99), st.integers(32769, 40000), st.sampled_from([1, -1]))
def test_shorten_that_leaves_the_16_bit_range_is_damaged_and_does_not_wrap(at, size, sign):
    samples = SIGNAL[:100].tolist()
    samples[at] = sign * size
    with pytest.raises(ValueError, match="damaged"):
        decode_shorten(encode_shorten([samples], 2), 100, 1)


def test_shorten_keeps_the_ends_of_its_range():
    samples = [32767, -32768] * 50
    assert decode_shorten(encode_shorten([samples], 2), 100, 1)[:, 0].tolist() == samples
    with pytest.raises(ValueError, match="damaged"):
        decode_shorten(encode_shorten([range(200)], 2, kind=8), 200, 1)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(
    st.sampled_from(["WAV", "RF64", "AIFF", "AU", "FLAC"]),
    st.integers(4, 100),
    st.sampled_from([bytes(4), b"\xff" * 8]) | st.binary(min_size=1, max_size=4),
)
def test_a_damaged_header_is_read_or_refused(tmp_path_factory, container, at, junk):
    path = tmp_path_factory.getbasetemp() / "header.audio"
    soundfile.write(path, SIGNAL[:200], 8000, format=container)
    data = path.read_bytes()
    path.write_bytes(data[:at] + junk + data[at + len(junk) :])
    try:
        assert len(read_audio(path, allow_damaged=True).samples) <= len(data)
    except InputError as error:
        assert error.path == str(path) and error.remedy


def test_mu_law_sphere_plain_and_shortened(tmp_path):
    codes = bytes([*range(128), *range(255, 127, -1)])  # from the most negative to the most positive
    header = {"sample_count": 256, "sample_rate": 8000, "sample_n_bytes": 1, "channel_count": 1}
    (tmp_path / "plain").write_bytes(sphere_bytes(codes, **header, sample_coding="ulaw"))
    packed = encode_shorten([range(-128, 128)], 2, kind=8)
    (tmp_path / "packed").write_bytes(sphere_bytes(packed, **header, sample_coding="ulaw,embedded-shorten-v2.00"))
    for name in ("plain", "packed"):
        expected = soundfile.read(tmp_path / "plain", dtype="int16")[0]
        np.testing.assert_array_equal(read_audio(tmp_path / name).samples, expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sample_checksum": 1}, "checksum"),
        ({"sample_count": 99}, "does not hold the samples"),
        ({"sample_count": 10**15}, "over the limit"),
        ({"sample_rate": 0}, "0 Hz"),
        ({"channel_count": 0}, "0 channels"),
        ({"sample_byte_format": "shortpack-v0"}, "shortpack-v0.* sph2pipe"),
    ],
)
def test_sphere_refusals(tmp_path, change, message):
    header = {"sample_count": 100, "sample_rate": 8000, "sample_coding": "pcm,embedded-shorten-v2.00"}
    (tmp_path / "a").write_bytes(sphere_bytes(encode_shorten([SIGNAL[:100].tolist()], 2), **header | change))
    with pytest.raises(InputError, match=message):
        read_audio(tmp_path / "a")


@pytest.mark.parametrize(
    ("pattern", "md5"),
    [
        ("ex2_*", "1277f21b13fcffce502e9028cf14b27f"),
        ("made_v1_*", "f4fa1f091d261ba04b7b11ebf89e7950"),
        ("stereo.sph", "fb0fd9b61916b1b8f423d9677002cc4d"),
    ],
)
def test_real_sphere_files(shared, pattern, md5):
    found = set()
    for path in (shared / "formats/sphere").glob(pattern):
        channels = [read_audio(path, channel=each).samples for each in range(audio_info(path).channels)]
        found.add(hashlib.md5(np.stack(channels, axis=1).astype("<i2")).hexdigest())
    assert found == {md5}


def test_a_real_wav_file(shared):
    samples = read_audio(shared / "formats/htk/test.wav").samples
    assert hashlib.md5(samples.astype("<i2")).hexdigest() == "f4fa1f091d261ba04b7b11ebf89e7950"
