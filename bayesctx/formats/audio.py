"""Audio files of any common kind, as mono float32 samples on the 16-bit scale.

Audio is read in blocks, so its length has no limit. SPHERE is held whole, at two bytes a sample, and so are the bytes
of an MP3 file and of a command's output. A phone recording or a video is decoded into a temporary file each time that
it is opened.
"""

import io
import re
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import soundfile

from bayesctx.errors import InputError, Report, warn
from bayesctx.formats import audio_lengths, media, mp3, sphere
from bayesctx.formats.audio_lengths import PatchedFile, cut_short

RAW_SUFFIXES = (".raw", ".pcm")
# What counts as a recording in a folder. Where one is there in several encodings, the earlier suffix is the better.
COMMON_SUFFIXES = (".wav", ".flac", ".sph", ".ogg", ".opus", ".mp3", ".aiff", ".aif", ".au", ".raw")
AUDIO_SUFFIXES = (*COMMON_SUFFIXES, ".wave", ".w64", ".rf64", ".aifc", ".caf", ".oga", ".pcm", *media.SUFFIXES)
CANCELLING_HINT = "its channels cancel when they are averaged, as if one were inverted; pass --channel 0"
MIN_RATE, MAX_RATE = 1000, 768_000
# As in Kaldi, a segment may overshoot its recording by this much: times are often rounded up.
MAX_OVERSHOOT_SECONDS = 0.5
_BLOCK_FRAMES = 1 << 18
_MP3_SLACK = 2304  # two frames: encoders differ on whether their own header counts
_STREAMED_FRAMES = 1 << 27  # a FLAC encoder passes on the placeholder of a WAV file that it reads from a pipe
_SHORT_CHUNK = re.compile(r"^ *(?:data|riff) *: (\d+) \(should be (\d+)\)", re.MULTILINE)
_CANCELLED_SHARE = 0.25  # of the power that the mean of unrelated channels would have
_SILENT_POWER = 4.0


@dataclass(frozen=True)
class Audio:
    """(samples,) float32 on the 16-bit scale, and their rate in Hz."""

    samples: np.ndarray
    rate: int

    @property
    def seconds(self) -> float:
        return len(self.samples) / self.rate


@dataclass(frozen=True)
class AudioInfo:
    """What a file's header says."""

    rate: int
    channels: int
    frames: int

    @property
    def seconds(self) -> float:
        return self.frames / self.rate


@dataclass(frozen=True)
class RawFormat:
    """The layout of headerless ``.raw`` and ``.pcm`` files; `encoding` is a libsndfile subtype."""

    rate: int
    encoding: str = "PCM_16"
    big_endian: bool = False
    channels: int = 1


class Recording:
    """An open file, from which any number of spans can be read; `open_audio` makes one."""

    def __init__(self, name: str, info: AudioInfo) -> None:
        if not MIN_RATE <= info.rate <= MAX_RATE:
            raise InputError(f"the sample rate is given as {info.rate} Hz", name, remedy="Convert the file again.")
        self.name, self.info = name, info
        self.channels_cancel = False  # whether the mean of the channels has lost the sound of a span that was read

    def _frames(self, first: int, stop: int) -> Iterator[np.ndarray]:
        """(frames, channels) blocks."""
        raise NotImplementedError

    def blocks(
        self,
        *,
        channel: int | None = None,
        start: float | None = None,
        end: float | None = None,
        rate: int | None = None,
    ) -> Iterator[np.ndarray]:
        """The samples of `read_audio`, a few seconds at a time."""
        info = self.info
        if channel is not None and not 0 <= channel < info.channels:
            cause = f"there is no channel {channel} among this file's {info.channels}"
            raise InputError(cause, self.name, remedy="Channels count from 0.")
        if rate is not None and rate > info.rate:
            remedy = f"Upsampling restores nothing: use features and a model made at {info.rate} Hz or lower."
            raise InputError(f"this audio is at {info.rate} Hz, but {rate} Hz is needed", self.name, remedy=remedy)
        start, end = start or 0.0, info.seconds if end is None else end
        if not 0 <= start <= end <= info.seconds + MAX_OVERSHOOT_SECONDS:
            cause = f"the span from {start:g} to {end:g} s is not within this file's {info.seconds:.2f} s"
            raise InputError(cause, self.name, remedy="Correct the segment's times.")
        first, stop = (min(round(time * info.rate), info.frames) for time in (start, end))
        frames = self._frames(first, stop)
        if channel is None and info.channels > 1:
            mono = self._averaged(frames)
        else:
            mono = (np.ascontiguousarray(block[:, channel or 0]) for block in frames)
        return mono if rate in (None, info.rate) else resampled(mono, info.rate, rate or info.rate)

    def _averaged(self, frames: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        """The mean of the channels, with a warning if it is far weaker than they are."""
        count, mean_energy, channel_energy = 0, 0.0, 0.0
        for block in frames:
            mean = block.mean(axis=1)
            count += len(block)
            mean_energy += len(block) * float(mean.var())
            channel_energy += len(block) * sum(float(channel.var()) for channel in block.T) / self.info.channels
            yield mean
        is_lost = mean_energy < _CANCELLED_SHARE * channel_energy / self.info.channels
        if is_lost and channel_energy > _SILENT_POWER * count and not self.channels_cancel:
            self.channels_cancel = True
            warn(InputError(CANCELLING_HINT, self.name))


class _SphereRecording(Recording):
    def __init__(self, name: str, file: BinaryIO, damaged: Report) -> None:
        self._file, self._damaged = file, damaged
        self._header = sphere.read_sphere_header(file, name, damaged=damaged)
        self._samples: np.ndarray | None = None
        super().__init__(name, AudioInfo(self._header.rate, self._header.channels, self._header.frames))

    def _frames(self, first: int, stop: int) -> Iterator[np.ndarray]:
        if self._samples is None:  # whole, at two bytes a sample: shorten cannot seek, and the checksum covers all
            self._samples = sphere.read_sphere_samples(self._file, self._header, self.name, damaged=self._damaged)
        for at in range(first, stop, _BLOCK_FRAMES):
            yield self._samples[at : min(at + _BLOCK_FRAMES, stop)].astype(np.float32)


class _Sound(soundfile.SoundFile):
    def seekable(self) -> bool:
        """Stops soundfile from seeking after every read, which makes the MP3 decoder lose its place."""
        return False


class _SoundRecording(Recording):
    def __init__(self, name: str, sound: soundfile.SoundFile, damaged: Report) -> None:
        super().__init__(name, AudioInfo(sound.samplerate, sound.channels, sound.frames))
        self._sound, self._position, self._damaged = sound, 0, damaged
        for claimed, held in _SHORT_CHUNK.findall(sound.extra_info):  # the rarer containers, such as Wave64
            if int(held) + 1 < int(claimed) < 0x7F000000:
                damaged(cut_short(name, f"{held} of {claimed} bytes"))

    def _frames(self, first: int, stop: int) -> Iterator[np.ndarray]:
        if first < stop and self._position != first:
            self._sound.seek(first)
        while first < stop:
            block = self._sound.read(min(_BLOCK_FRAMES, stop - first), dtype="float32", always_2d=True)
            if not len(block):
                if self._sound.format != "MP3" or self.info.frames - first > _MP3_SLACK:
                    self._damaged(cut_short(self.name, f"{first} of {self.info.frames} samples"))
                return
            if not np.abs(block).max() < 1e6:
                raise InputError("some samples are not numbers, or huge", self.name, remedy="Convert the file again.")
            block *= 32768
            self._position = first = first + len(block)
            yield block


@contextmanager
def open_audio(
    path: str | Path, *, raw: RawFormat | None = None, allow_commands: bool = False, allow_damaged: bool = False
) -> Iterator[Recording]:
    """Open a file by its content, not its name. A string ending in ``|`` is a command that prints the audio.

    With `allow_damaged`, a wrong checksum or a missing end brings a warning instead of an error.
    """
    name, damaged = str(path), warn if allow_damaged else _refuse_damaged
    with ExitStack() as stack:
        is_command = isinstance(path, str) and path.endswith("|")
        file = io.BytesIO(_output_of(name, allow_commands)) if is_command else stack.enter_context(_opened(name))
        opening = file.read(64)
        try:
            if opening.startswith(sphere.MAGIC):
                yield _SphereRecording(name, file, damaged)
            else:
                yield _SoundRecording(name, _open_sound(file, opening, name, raw, damaged, stack), damaged)
        except soundfile.LibsndfileError as error:
            cause = f"this is not audio, or is damaged or cut short ({error.error_string.rstrip('.')})"
            remedy = "Copy it again, or convert it to WAV, FLAC, Ogg, MP3 or SPHERE."
            raise InputError(cause if opening else "this audio file is empty", name, remedy=remedy) from None


def _refuse_damaged(error: InputError) -> None:
    remedy = f"{error.remedy} To use it as it is, pass --allow-damaged, or set allow_damaged in [audio]."
    raise InputError(error.cause, error.path, error.line, remedy)


def _open_sound(
    file: BinaryIO, opening: bytes, name: str, raw: RawFormat | None, damaged: Report, stack: ExitStack
) -> soundfile.SoundFile:
    """Through libsndfile where it knows the format, and otherwise through FFmpeg. `stack` closes what is opened."""
    if not opening.startswith(b"RIFF") and (layout := _raw_layout(name, raw)):
        return stack.enter_context(_Sound(_whole(file, name), **layout))
    if not media.is_media(opening):
        try:
            return stack.enter_context(_Sound(_with_true_length(file, opening, name, damaged)))
        except soundfile.LibsndfileError:
            # These containers may also hold codecs that libsndfile lacks, such as AAC or Speex.
            may_decode = opening.startswith((b"OggS", b"caff", b"ID3")) and media.has_decoder()
            if not may_decode and not (opening and name.lower().endswith(media.SUFFIXES)):
                raise
    decoded: Any = stack.enter_context(tempfile.TemporaryFile(prefix="bayesctx-"))
    media.decode_media(file, name, decoded, damaged)
    return stack.enter_context(_Sound(decoded))


def _with_true_length(file: BinaryIO, opening: bytes, name: str, damaged: Report) -> Any:
    """What soundfile should open, so that it finds all the samples and expects no more."""
    if opening.startswith(b"OggS") and not audio_lengths.has_last_ogg_page(file):
        damaged(cut_short(name, "its last page is missing"))
    if mp3.may_be_mp3(opening):
        file.seek(0)
        try:
            return io.BytesIO(mp3.with_frame_count(file.read()))
        except EOFError:
            damaged(cut_short(name, "its last frame is incomplete"))
    if audio_lengths.is_unfinished_flac(opening):
        count = _count_frames(PatchedFile(file, audio_lengths.flac_count_patch(opening, 0)))
        if not count or count < audio_lengths.flac_count(opening) < _STREAMED_FRAMES:
            damaged(cut_short(name, f"it holds {count} samples"))
        return PatchedFile(file, audio_lengths.flac_count_patch(opening, count))
    if patch := audio_lengths.corrected_size(file, name, damaged):
        return PatchedFile(file, patch)
    return _whole(file, name)


def _whole(file: BinaryIO, name: str) -> bytes | io.BytesIO:
    """The file's name where possible, which is quicker; soundfile would take any *.raw for headerless."""
    if not isinstance(file, io.BytesIO) and not name.lower().endswith(".raw"):
        return name.encode(errors="surrogateescape")
    file.seek(0)
    return io.BytesIO(file.read())


def _count_frames(file: PatchedFile) -> int:
    count = 0
    with _Sound(file) as sound:
        while size := len(sound.read(_BLOCK_FRAMES, dtype="int16")):
            count += size
    return count


def audio_info(path: str | Path, *, raw: RawFormat | None = None, allow_commands: bool = False) -> AudioInfo:
    """Rate, channels and length. Only a file that does not state them exactly is decoded."""
    with open_audio(path, raw=raw, allow_commands=allow_commands) as recording:
        return recording.info


def read_audio(
    path: str | Path,
    *,
    channel: int | None = None,
    start: float | None = None,
    end: float | None = None,
    rate: int | None = None,
    raw: RawFormat | None = None,
    allow_commands: bool = False,
    allow_damaged: bool = False,
) -> Audio:
    """One channel (from 0; by default their mean) from `start` to `end` seconds, resampled down to `rate`."""
    with open_audio(path, raw=raw, allow_commands=allow_commands, allow_damaged=allow_damaged) as recording:
        blocks = recording.blocks(channel=channel, start=start, end=end, rate=rate)
        return Audio(np.concatenate([np.empty(0, np.float32), *blocks]), rate or recording.info.rate)


def _opened(name: str) -> BinaryIO:
    try:
        file = open(name, "rb")
    except (OSError, ValueError) as error:
        cause = f"cannot read this audio file ({getattr(error, 'strerror', error)})"
        raise InputError(cause, name, remedy="Check the path and its permissions.") from None
    if file.seekable():
        return file
    with file:
        return io.BytesIO(file.read())


def _output_of(command: str, allowed: bool) -> bytes:
    if not allowed:
        remedy = "If you trust it, pass --allow-commands; otherwise name an audio file."
        raise InputError("this audio entry is a command, and commands are not run by default", command, remedy=remedy)
    done = subprocess.run(command[:-1], shell=True, stdin=subprocess.DEVNULL, capture_output=True)
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip()[-500:] or "no error text"
        cause = f"the command failed with exit status {done.returncode}: {said}"
        raise InputError(cause, command, remedy="Run it by hand to see why.")
    return done.stdout


def _raw_layout(name: str, raw: RawFormat | None) -> dict[str, str | int]:
    if not name.lower().endswith(RAW_SUFFIXES):
        return {}
    if raw is None:
        raise InputError("raw audio has no header to give its rate", name, remedy="Pass --raw-rate, or convert to WAV.")
    endian = "BIG" if raw.big_endian else "LITTLE"
    return {
        "format": "RAW",
        "samplerate": raw.rate,
        "channels": raw.channels,
        "subtype": raw.encoding,
        "endian": endian,
    }


def resampled(blocks: Iterator[np.ndarray], source_rate: int, rate: int) -> Iterator[np.ndarray]:
    """One signal's blocks of mono float32 samples, at another rate."""
    import soxr

    stream = soxr.ResampleStream(source_rate, rate, 1, dtype="float32")
    yield from map(stream.resample_chunk, blocks)
    yield stream.resample_chunk(np.empty(0, np.float32), last=True)
