"""The sound of phone recordings and video, decoded by FFmpeg: through PyAV, or else the ``ffmpeg`` program.

These containers give their length only roughly and seek only roughly. So the first audio track is decoded once, into
a 16-bit AU file, which is then read like any other. Where the track starts late or has gaps, silence is put in, so
that times agree with the picture.
"""

import importlib.util
import re
import shutil
import struct
import subprocess
import tempfile
from collections.abc import Iterator
from typing import Any, BinaryIO

from bayesctx.errors import InputError, Report
from bayesctx.formats.audio_lengths import cut_short

SUFFIXES = (
    *(".m4a", ".m4b", ".aac", ".wma", ".mka", ".weba", ".amr", ".3ga", ".ac3", ".wv", ".ape", ".spx", ".mp2"),
    *(".mp4", ".m4v", ".mov", ".mkv", ".webm", ".3gp", ".3g2", ".avi", ".wmv", ".flv", ".mpg", ".mpeg", ".mts", ".ogv"),
)
_OPENINGS = re.compile(
    rb"....(ftyp|moov)"  # MP4, QuickTime, 3GP
    rb"|\x1a\x45\xdf\xa3"  # Matroska, WebM
    rb"|\x30\x26\xb2\x75"  # Windows Media
    rb"|\x00\x00\x01\xba"  # MPEG program stream
    rb"|\xff[\xf0\xf1\xf8\xf9]"  # bare AAC
    rb"|RIFF....AVI |FLV\x01|#!AMR|wvpk|MAC ",
    re.DOTALL,
)
# FFmpeg also reads playlists, which would let a recording name other files or addresses.
_DEMUXERS = "mov,matroska,asf,avi,flv,mpeg,mpegts,aac,ac3,eac3,amr,wv,ape,ogg,caf,mp3,wav"
_LEAST_GAP_SECONDS = 0.1  # time stamps are rounded, and a phone's clock jitters
_MOST_SILENCE_SECONDS = 3600
_SLACK_SECONDS = 0.25  # encoders differ on whether their padding counts in the duration
_AU_HEADER = struct.Struct(">4sIiIII")
_AU_UNKNOWN_SIZE, _AU_PCM_16 = -1, 3


def is_media(opening: bytes) -> bool:
    """Whether a file's first bytes are those of a container that needs FFmpeg."""
    return bool(_OPENINGS.match(opening))


def has_decoder() -> bool:
    """Whether PyAV or ``ffmpeg`` is installed."""
    return bool(importlib.util.find_spec("av") or shutil.which("ffmpeg"))


def decode_media(file: BinaryIO, name: str, out: BinaryIO, damaged: Report) -> None:
    """Write the first audio track of `file` to `out`, which must be a real file, as AU."""
    if not has_decoder():
        remedy = "Run `pip install av`, or put ffmpeg on the PATH, or convert the file to WAV."
        raise InputError("phone recordings and video need PyAV or ffmpeg, and neither is installed", name, None, remedy)
    file.seek(0)
    (_decode_with_pyav if importlib.util.find_spec("av") else _decode_with_program)(file, name, out, damaged)
    out.seek(0)


def _unreadable(name: str, detail: str) -> InputError:
    cause = f"this is not audio, or is damaged or cut short ({detail})"
    return InputError(cause, name, remedy="Copy it again, or convert it to WAV.")


def _no_sound(name: str) -> InputError:
    return InputError("this file has no audio track", name, remedy="Remove it, or export it again with its sound.")


def _decode_with_pyav(file: BinaryIO, name: str, out: BinaryIO, damaged: Report) -> None:
    import av

    options = {"format_whitelist": _DEMUXERS, "protocol_whitelist": "none"}
    # Before version 19, PyAV refuses a title that is not UTF-8 unless it is told otherwise.
    lenient: dict[str, Any] = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
    try:
        with av.open(_Unnamed(file), "r", container_options=options, **lenient) as container:
            if not container.streams.audio:
                raise _no_sound(name)
            stream, origin = container.streams.audio[0], (container.start_time or 0) / av.time_base
            seconds = _write_frames(_frames(container, stream, name, damaged), origin, name, out)
            if seconds + _SLACK_SECONDS < (promised := _promised_seconds(container, stream) - max(origin, 0)):
                damaged(cut_short(name, f"{seconds:.2f} of {promised:.2f} s"))
    except (av.FFmpegError, ValueError) as error:
        raise _unreadable(name, getattr(error, "strerror", None) or str(error)) from None


class _Unnamed:
    """A file without its name, so that FFmpeg goes by the content. A seek that fails is reported in FFmpeg's way."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.read, self.tell = file, file.read, file.tell

    def seek(self, offset: int, whence: int) -> int:
        try:
            return self._file.seek(offset, whence)
        except OSError, ValueError:
            return -1


def _frames(container: Any, stream: Any, name: str, damaged: Report) -> Iterator[Any]:
    import av

    failures = 0
    for packet in container.demux(stream):
        try:
            yield from packet.decode()
        except av.InvalidDataError:
            failures += 1
    if failures:
        damaged(_unreadable(name, f"{failures} packets cannot be decoded"))


def _write_frames(frames: Iterator[Any], origin: float, name: str, out: BinaryIO) -> float:
    """Write decoded frames at the rate and with the channels of the first; gives their length in seconds."""
    import av

    written = silence = rate = channels = 0
    source: Any = None
    resampler: Any = None

    def write(frame: Any) -> int:
        blocks = resampler.resample(frame) if resampler else []
        out.writelines(block.to_ndarray().astype(">i2").tobytes() for block in blocks)
        return sum(block.samples for block in blocks)

    for frame in frames:
        if not rate:
            rate, layout, channels = frame.sample_rate, frame.layout, len(frame.layout.channels)
            out.write(_AU_HEADER.pack(b".snd", _AU_HEADER.size, _AU_UNKNOWN_SIZE, _AU_PCM_16, rate, channels))
        if source != (source := (frame.format.name, frame.layout.name, frame.sample_rate)):
            written += write(None)
            resampler = av.AudioResampler("s16", layout, rate)
        gap = 0 if frame.time is None else round((frame.time - origin) * rate) - written
        if gap > _LEAST_GAP_SECONDS * rate:
            written, silence = written + gap, silence + gap
            if silence > _MOST_SILENCE_SECONDS * rate:
                raise _unreadable(name, "its time stamps leap by hours")
            out.seek(2 * channels * gap, 1)  # what is skipped reads as zeros
        frame.pts = None
        written += write(frame)
    if not rate:
        raise _unreadable(name, "its audio track is empty")
    return (written + write(None)) / rate


def _promised_seconds(container: Any, stream: Any) -> float:
    """When the track should end, or 0 where FFmpeg could only guess that from the bit rate."""
    import av

    if "mov" in container.format.name and stream.duration:
        return float(stream.duration * stream.time_base)
    if "matroska" in container.format.name:
        if clock := re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", stream.metadata.get("DURATION", "")):
            return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3])
        if len(container.streams) == 1 and not stream.duration:
            return (container.duration or 0) / av.time_base
    return 0.0


def _decode_with_program(file: BinaryIO, name: str, out: BinaryIO, damaged: Report) -> None:
    with tempfile.NamedTemporaryFile(prefix="bayesctx-") as copy:
        if isinstance(path := getattr(file, "name", None), str):
            source = path
        else:  # a command's output; MP4 keeps its index at the end, so it cannot be decoded from a pipe
            shutil.copyfileobj(file, copy)
            copy.flush()
            source = copy.name
        fill_gaps = f"aresample=async=1:first_pts=0:min_comp={_LEAST_GAP_SECONDS}"
        command = ["ffmpeg", "-nostdin", "-v", "error", "-format_whitelist", _DEMUXERS, "-protocol_whitelist", "file"]
        command += ["-i", f"file:{source}", "-map", "0:a:0", "-af", fill_gaps]
        command += ["-map_metadata", "-1", "-c:a", "pcm_s16be", "-f", "au", "pipe:1"]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=out, stderr=subprocess.PIPE)
    said = done.stderr.decode(errors="replace").strip()
    if "matches no streams" in said:
        raise _no_sound(name)
    problem = _unreadable(name, re.sub(r"^\[.*?\] ", "", said.partition("\n")[0]) or "ffmpeg failed")
    if done.returncode:
        raise problem
    if said:
        damaged(problem)
