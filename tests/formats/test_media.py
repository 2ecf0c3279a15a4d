"""Phone recordings and video, through PyAV and through the ffmpeg program."""

import shlex
import shutil
import sys
from fractions import Fraction

import numpy as np
import pytest

from bayesctx.corpus.pairing import recordings_among
from bayesctx.errors import InputError
from bayesctx.formats.audio import audio_info, read_audio

av = pytest.importorskip("av")

RATE = 48000
TIMES = np.arange(2 * RATE) / RATE
SWEEPS = np.stack([8000 * np.sin(2 * np.pi * (low + 100 * TIMES) * TIMES) for low in (200, 700)]).astype(np.int16)


@pytest.fixture(params=["av", "ffmpeg"])
def decoder(request, monkeypatch):
    if request.param == "ffmpeg":
        if not shutil.which("ffmpeg"):
            pytest.skip("needs ffmpeg")
        monkeypatch.setitem(sys.modules, "av", None)


def encode(path, codec, *, video=False, delay=0, options=None):
    with av.open(str(path), "w", options=options) as container:
        container.metadata["title"] = "cafe"
        picture = video and container.add_stream("mpeg4", rate=1, width=16, height=16)
        sound = codec and container.add_stream(codec, rate=RATE, layout="stereo")
        if picture:
            for second in range(4):
                frame = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8))
                frame.pts = second
                container.mux(picture.encode(frame))
            container.mux(picture.encode())
        if sound:
            frame = av.AudioFrame.from_ndarray(SWEEPS, "s16p", "stereo")
            frame.sample_rate, frame.time_base, frame.pts = RATE, Fraction(1, RATE), delay * RATE
            container.mux([*sound.encode(frame), *sound.encode()])
    return path


@pytest.mark.parametrize(
    ("name", "codec", "video"), [("a b.m4a", "aac", False), ("a.mp4", "aac", True), ("é:1.webm", "libopus", False)]
)
def test_each_channel_is_read_in_time(tmp_path, decoder, name, codec, video):
    path = encode(tmp_path / name, codec, video=video)
    audio = read_audio(path, channel=1, start=0.5, end=1.5)
    assert audio.rate == RATE and np.std(audio.samples - SWEEPS[1, RATE // 2 : 3 * RATE // 2]) < 600


@pytest.mark.parametrize(("name", "codec"), [("a.aac", "aac"), ("a.mov", "alac"), ("a.ogg", "flac"), ("a.ac3", "ac3")])
def test_other_containers_keep_their_length(tmp_path, name, codec):
    assert audio_info(encode(tmp_path / name, codec)).seconds == pytest.approx(2, abs=0.06)


def test_sound_that_starts_late_stays_in_step_with_the_picture(tmp_path, decoder):
    samples = read_audio(encode(tmp_path / "a.mkv", "flac", video=True, delay=1), channel=0).samples
    np.testing.assert_array_equal(samples, np.concatenate([np.zeros(RATE), SWEEPS[0]]))


def test_content_decides_also_for_a_commands_output(tmp_path, decoder):
    path = encode(tmp_path / "a.m4a", "alac").rename(tmp_path / "a.wav")
    samples = read_audio(f"cat {shlex.quote(str(path))} |", channel=0, allow_commands=True).samples
    np.testing.assert_array_equal(samples, SWEEPS[0])


@pytest.mark.parametrize(
    ("name", "codec", "options"),
    [("a.m4a", "aac", None), ("a.m4a", "aac", {"movflags": "faststart"}), ("a.webm", "libopus", None)],
)
def test_a_truncated_file_is_an_error(tmp_path, decoder, name, codec, options):
    path = encode(tmp_path / name, codec, options=options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=f"{name}: .*cut short"):
        read_audio(path)


def test_a_title_in_a_legacy_encoding_does_no_harm(tmp_path):
    path = encode(tmp_path / "a.m4a", "alac")
    path.write_bytes(path.read_bytes().replace(b"cafe", "café".encode("latin-1")))
    assert audio_info(path).seconds == 2


def test_a_silent_film_is_named(tmp_path, decoder):
    with pytest.raises(InputError, match="a.mp4: this file has no audio track"):
        read_audio(encode(tmp_path / "a.mp4", None, video=True))


def test_a_playlist_is_not_followed(tmp_path, decoder):
    encode(tmp_path / "other.m4a", "aac")
    (tmp_path / "a.mp4").write_text("ffconcat version 1.0\nfile other.m4a\n")
    with pytest.raises(InputError, match="not audio"):
        read_audio(tmp_path / "a.mp4")


def test_without_a_decoder_the_message_says_what_to_install(tmp_path, monkeypatch):
    path = encode(tmp_path / "a.m4a", "aac")
    monkeypatch.setitem(sys.modules, "av", None)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="a.m4a: .*pip install av.*ffmpeg"):
        read_audio(path)


def test_a_video_beside_its_sound_is_one_recording(tmp_path):
    files = [tmp_path / name for name in ("a.mp4", "a.wav", "b.M4A", "b.txt", "c/a.webm")]
    assert recordings_among(files) == [files[1], files[2], files[4]]
