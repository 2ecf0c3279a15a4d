"""The user's choices about reading audio."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bayesctx.config import require
from bayesctx.corpus.datadir import Utterance
from bayesctx.formats.audio import MAX_RATE, MIN_RATE, RawFormat, Recording, open_audio

_RAW_ENCODINGS = {
    "s16le": "PCM_16",
    "s16be": "PCM_16",
    "s24le": "PCM_24",
    "s32le": "PCM_32",
    "f32le": "FLOAT",
    "u8": "PCM_U8",
    "mulaw": "ULAW",
    "alaw": "ALAW",
}


@dataclass(frozen=True)
class AudioOptions:
    """The [audio] table."""

    channel: str
    allow_commands: bool
    raw_rate: int
    raw_encoding: str
    allow_damaged: bool = False

    def __post_init__(self) -> None:
        require(self.channel == "mix" or self.channel.isdecimal(), "channel", "mix, or a number from 0")
        require(not self.raw_rate or MIN_RATE <= self.raw_rate <= MAX_RATE, "raw_rate", f"{MIN_RATE} to {MAX_RATE}")
        require(self.raw_encoding in _RAW_ENCODINGS, "raw_encoding", f"one of {', '.join(_RAW_ENCODINGS)}")

    @property
    def channel_index(self) -> int | None:
        """The `channel` argument of `Recording.blocks`."""
        return None if self.channel == "mix" else int(self.channel)

    def open(self, audio: str | Path) -> AbstractContextManager[Recording]:
        """Open a file, or run a command if that is allowed."""
        raw = RawFormat(self.raw_rate, _RAW_ENCODINGS[self.raw_encoding], self.raw_encoding.endswith("be"))
        return open_audio(
            audio,
            raw=raw if self.raw_rate else None,
            allow_commands=self.allow_commands,
            allow_damaged=self.allow_damaged,
        )

    def blocks(self, utterance: Utterance, recording: Recording, rate: int | None = None) -> Iterator[np.ndarray]:
        """An utterance's samples from its open recording, a few seconds at a time, resampled down to `rate`.

        A channel that the data directory gives for the utterance comes before the setting `channel`.
        """
        channel = utterance.channel_among(recording.info.channels)
        channel = self.channel_index if channel is None else channel
        return recording.blocks(channel=channel, start=utterance.start, end=utterance.end, rate=rate)
