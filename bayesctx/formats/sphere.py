"""NIST SPHERE audio: PCM, mu-law and A-law, plain or shorten-compressed."""

import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from bayesctx.errors import InputError, Report, refuse, warn
from bayesctx.formats.text import parse_count, parse_number, quoted, replacing

MAGIC = b"NIST_1A"
MAX_HEADER_BYTES = 1 << 20
MAX_SAMPLES = 1 << 30
_MOST_PADDING = 1024  # some tools fill the last block of a file
_CONVERT = "Copy the file again, or convert it to WAV with sph2pipe."
_CODINGS = {"pcm": "pcm", "ulaw": "ULAW", "mu-law": "ULAW", "alaw": "ALAW"}


@dataclass(frozen=True)
class SphereHeader:
    """What decoding needs; `coding` is pcm, ULAW or ALAW."""

    size: int
    rate: int
    channels: int
    frames: int
    coding: str
    sample_bytes: int
    big_endian: bool
    shortened: bool
    checksum: int | None


def read_sphere_header(file: BinaryIO, name: str | Path, *, damaged: Report = refuse) -> SphereHeader:
    """Parse the header, and check that a plain file is as long as it claims."""
    length = file.seek(0, io.SEEK_END)
    file.seek(0)
    opening = file.read(32).decode("latin-1").split()
    size = parse_count(opening[1] if len(opening) > 1 else "", "the SPHERE header's size", name, None)
    file.seek(0)
    text, closed, _ = file.read(min(size, MAX_HEADER_BYTES)).decode("latin-1").partition("end_head")
    if not closed or size > length:
        raise InputError("the SPHERE header is cut short", name, remedy=_CONVERT)
    fields = {row[0]: row[2].strip() for line in text.split("\n") if len(row := line.split(None, 2)) == 3}

    def count(key: str, default: int | str = "") -> int:
        return parse_count(fields.get(key, str(default)), f"the SPHERE header's {key}", name, None)

    label, _, packing = fields.get("sample_coding", "pcm").lower().partition(",")
    coding, order = _CODINGS.get(label), fields.get("sample_byte_format", "01")
    if coding is None or "shortpack" in order or (packing and not packing.startswith("embedded-shorten")):
        found = order if "shortpack" in order else fields["sample_coding"]
        raise InputError(f"the SPHERE coding {quoted(found)} is not read", name, remedy=_CONVERT)
    width, channels = count("sample_n_bytes", 2 if coding == "pcm" else 1), count("channel_count", 1)
    if width not in ((1, 2, 3, 4) if coding == "pcm" else (1,)) or not 0 < channels <= 64:
        raise InputError(f"the header claims {channels} channels of {width}-byte samples", name, remedy=_CONVERT)
    held = (length - size) // (width * channels)
    frames = count("sample_count", "" if packing else held)
    # Some tools write the checksum as a signed number.
    stated = re.fullmatch(r"-?[0-9]{1,18}", fields.get("sample_checksum", ""))
    checksum = int(stated[0]) % 65536 if stated else None
    if frames > held and not packing:
        damaged(InputError(f"this file is cut short: {held} of {frames} samples", name, remedy="Copy it again."))
        frames, checksum = held, None
    elif not frames and not packing:  # written to a pipe, before the count was known
        frames, checksum = held, checksum or None
    elif (held - frames) * width * channels >= _MOST_PADDING and not packing:
        used = held if checksum is None else frames  # a checksum will vouch for the count
        cause = f"the header gives {frames} samples, but the file holds {held}; {used} are read"
        warn(InputError(cause, name, remedy="Listen to its end."))
        frames = used
    if frames * channels > MAX_SAMPLES:
        raise InputError(f"the header claims {frames} samples, over the limit of {MAX_SAMPLES}", name, remedy=_CONVERT)
    rate = round(parse_number(fields.get("sample_rate", ""), "the SPHERE header's sample_rate", name, None))
    big_endian = not order.startswith("0")
    return SphereHeader(size, rate, channels, frames, coding, width, big_endian, bool(packing), checksum)


def read_sphere_samples(
    file: BinaryIO, header: SphereHeader, name: str | Path, *, damaged: Report = refuse
) -> np.ndarray:
    """(frames, channels) samples on the 16-bit scale; 16-bit PCM is held against its checksum."""
    file.seek(header.size)
    if header.shortened:
        from bayesctx.formats.shorten import decode_shorten  # numba is slow to import

        try:
            stored = decode_shorten(file.read(), header.frames, header.channels)
        except ValueError as error:
            raise InputError(str(error), name, remedy=_CONVERT) from None
        if stored.itemsize != header.sample_bytes:
            raise InputError("the header and the shorten data disagree on the coding", name, remedy=_CONVERT)
    else:
        stored = np.frombuffer(file.read(header.frames * header.channels * header.sample_bytes), np.uint8)
        if header.sample_bytes == 2:
            stored = stored.view(">i2" if header.big_endian else "<i2")
    if header.sample_bytes != 2:
        return _expanded(stored.tobytes(), header)
    if header.checksum is not None and (found := _checksum(stored)) != header.checksum:
        cause = f"the samples may be damaged: their checksum is {found}, the header's {header.checksum}"
        damaged(InputError(cause, name, remedy="Copy the file again."))
    return stored.reshape(header.frames, header.channels)


def write_sphere(path: Path, samples: np.ndarray, rate: int) -> None:
    """Write (frames,) or (frames, channels) samples on the 16-bit scale as PCM."""
    pcm = np.clip(np.rint(samples), -32768, 32767).astype("<i2")
    numbers = {
        "channel_count": pcm.shape[1] if pcm.ndim == 2 else 1,
        "sample_count": len(pcm),
        "sample_rate": rate,
        "sample_n_bytes": 2,
        "sample_checksum": _checksum(pcm),
    }
    lines = ["NIST_1A", "   1024", *(f"{key} -i {value}" for key, value in numbers.items())]
    lines += ["sample_byte_format -s2 01", "sample_coding -s3 pcm", "end_head", ""]
    with replacing(path) as file:
        file.write("\n".join(lines).encode().ljust(1024) + pcm.tobytes())


def _checksum(samples: np.ndarray) -> int:
    return int(samples.sum(dtype=np.int64)) % 65536


def _expanded(data: bytes, header: SphereHeader) -> np.ndarray:
    import soundfile

    subtype = {1: "PCM_S8", 3: "PCM_24", 4: "PCM_32"}[header.sample_bytes] if header.coding == "pcm" else header.coding
    layout = {"format": "RAW", "subtype": subtype, "endian": "BIG" if header.big_endian else "LITTLE"}
    with soundfile.SoundFile(io.BytesIO(data), samplerate=8000, channels=header.channels, **layout) as sound:
        return sound.read(dtype="int16", always_2d=True)
