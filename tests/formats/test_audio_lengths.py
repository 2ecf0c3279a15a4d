"""Headers that disagree with their files."""

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from shorten_encoder import sphere_bytes

from bayesctx.errors import InputError
from bayesctx.formats.audio import audio_info, read_audio

SIGNAL = np.random.default_rng(0).integers(-9000, 7000, 16000).astype(np.int16)


def written(folder, container="WAV", **layout):
    soundfile.write(folder / "a.audio", SIGNAL, 16000, format=container, **layout)
    return folder / "a.audio"


def overwrite(path, at, content):
    data = path.read_bytes()
    path.write_bytes(data[:at] + content + data[at + len(content) :])


def claim(path, size, riff_size=None):
    overwrite(path, 40, size.to_bytes(4, "little"))
    if riff_size is not None:
        overwrite(path, 4, min(riff_size, 2**32 - 1).to_bytes(4, "little"))


@pytest.mark.parametrize("size", [0, 2_000_000_000, 0x7FFFF000, 0x7FFFFFFF, 0xFFFFFFFF])
@pytest.mark.parametrize("riff_size", [lambda size: None, lambda size: 0, lambda size: size + 36])
def test_a_recorders_placeholder_is_passed_over(tmp_path, caplog, size, riff_size):
    claim(path := written(tmp_path), size, riff_size(size))
    np.testing.assert_array_equal(read_audio(path).samples, SIGNAL)
    np.testing.assert_array_equal(read_audio(path, start=0.5).samples, SIGNAL[8000:])
    assert not caplog.text


@pytest.mark.parametrize(("size", "riff_size"), [(2, None), (16000, 16036), (64000, None), (10**9, 10**9 + 36)])
def test_any_other_wrong_size_brings_a_warning(tmp_path, caplog, size, riff_size):
    claim(path := written(tmp_path), size, riff_size)
    np.testing.assert_array_equal(read_audio(path).samples, SIGNAL)
    assert f"a.audio: the header gives {size} bytes of samples, but the file holds 32000" in caplog.text


@pytest.mark.parametrize(
    ("container", "endian", "name", "offset", "width"),
    [
        ("WAV", "BIG", b"data", 4, 4),
        ("WAVEX", "FILE", b"data", 4, 4),
        ("RF64", "FILE", b"ds64", 8, 24),
        ("AIFF", "FILE", b"SSND", 4, 4),
        ("AU", "FILE", b".snd", 8, 4),
    ],
)
def test_other_containers_with_a_size_of_zero(tmp_path, container, endian, name, offset, width):
    path = written(tmp_path, container, endian=endian)
    overwrite(path, path.read_bytes().index(name) + offset, bytes(width))
    np.testing.assert_array_equal(read_audio(path).samples, SIGNAL)


@pytest.mark.parametrize("tail", [b"LIST\4\0\0\0INFO", b"cue \4\0\0\0\0\0\0\0", b"TAG" + b"x" * 125, bytes(500)])
@pytest.mark.parametrize("count", [0, 100])
def test_tags_and_padding_are_not_samples(tmp_path, caplog, tail, count):
    soundfile.write(path := tmp_path / "a.wav", SIGNAL[:count], 16000)
    path.write_bytes(path.read_bytes() + tail)
    assert audio_info(path).frames == count and not caplog.text


def test_files_joined_by_cat_are_refused(tmp_path):
    path = written(tmp_path)
    path.write_bytes(2 * path.read_bytes())
    with pytest.raises(InputError, match="another WAV file follows"):
        audio_info(path)


@pytest.mark.parametrize("count", [0, 0x3FFFF800])
def test_flac_written_to_a_pipe(tmp_path, caplog, count):
    overwrite(path := written(tmp_path, "FLAC"), 22, count.to_bytes(4) + bytes(16))
    np.testing.assert_array_equal(read_audio(path).samples, SIGNAL)
    np.testing.assert_array_equal(read_audio(path, start=0.75).samples, SIGNAL[12000:])
    assert not caplog.text
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(InputError, match="cut short"):
        read_audio(path)


@pytest.mark.parametrize(("count", "is_warned"), [(0, False), (8000, True)])
def test_sphere_with_too_low_a_count(tmp_path, caplog, count, is_warned):
    (path := tmp_path / "a.sph").write_bytes(sphere_bytes(SIGNAL.tobytes(), sample_count=count, sample_rate=8000))
    np.testing.assert_array_equal(read_audio(path).samples, SIGNAL)
    assert ("the file holds 16000" in caplog.text) == is_warned


@pytest.mark.parametrize("container", ["WAV", "AIFF", "AU", "W64", "RF64", "NIST"])
def test_a_truncated_file_is_read_on_request(tmp_path, caplog, container):
    path = written(tmp_path, container)
    path.write_bytes(path.read_bytes()[:-8000])
    with pytest.raises(InputError, match="cut short.*--allow-damaged"):
        read_audio(path)
    np.testing.assert_array_equal(read_audio(path, allow_damaged=True).samples, SIGNAL[:12000])
    assert "cut short" in caplog.text


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 40000) | st.integers(0, 2**32 - 1), st.integers(0, 2**32 - 1))
def test_no_size_loses_samples(tmp_path_factory, size, riff_size):
    claim(path := written(tmp_path_factory.mktemp("wav")), size, riff_size)
    samples = read_audio(path, allow_damaged=True).samples
    assert len(samples) >= len(SIGNAL) - 4  # less than a chunk's header may be padding
    np.testing.assert_array_equal(samples, SIGNAL[: len(samples)])
