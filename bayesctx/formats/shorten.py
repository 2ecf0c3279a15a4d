"""A decoder of shorten, versions 1 and 2: the lossless coding of the LDC's SPHERE files."""

from typing import Any

import numpy as np

from bayesctx.kernels import inlined, kernel

MAGIC = b"ajkg"
MAX_BLOCK = 1 << 16
_MAX_HISTORY = 1024
_DIFF0, _DIFF1, _DIFF2, _DIFF3, _QUIT, _BLOCK_SIZE, _BIT_SHIFT, _LPC, _ZERO, _VERBATIM = range(10)
_LPC_SHIFT = 5
_MU_LAW_FOLDED, _SIGNED_BIG, _SIGNED_LITTLE, _MU_LAW = 0, 3, 5, 8
_DONE, _CUT_SHORT, _DAMAGED, _WRONG_LENGTH, _UNSUPPORTED = range(5)
# Widens a byte, and stops numba from compiling a kernel again for each constant passed to it.
_int64: Any = np.int64
_CAUSES = {
    _CUT_SHORT: "the shorten data is cut short",
    _DAMAGED: "the shorten data is damaged",
    _WRONG_LENGTH: "the shorten data does not hold the samples and channels that the header claims",
    _UNSUPPORTED: "this shorten data is neither 16-bit PCM nor unshifted mu-law",
}


def decode_shorten(data: bytes, frames: int, channels: int) -> np.ndarray:
    """(frames, channels) samples: int16 for PCM, uint8 codes for mu-law. Raises ValueError on bad data."""
    if len(data) < 5 or not data.startswith(MAGIC):
        raise ValueError("the shorten data is missing")
    if data[4] not in (1, 2):
        raise ValueError(f"shorten version {data[4]} is not read, only 1 and 2")
    samples = np.empty((frames, channels), np.int16)
    status, sample_type = _decode(np.frombuffer(data, np.uint8, offset=5), data[4], samples)
    if status != _DONE:
        raise ValueError(_CAUSES[status])
    if sample_type in (_SIGNED_BIG, _SIGNED_LITTLE):
        return samples
    if samples.size and not -129 <= samples.min() <= samples.max() <= 127:
        raise ValueError(_CAUSES[_DAMAGED])
    # Mu-law codes are stored by rank of loudness; the older type puts minus zero last, not at -1.
    negative = samples + 128 if sample_type == _MU_LAW else (samples + 127) % 128
    return np.where(samples >= 0, 255 - samples, negative).astype(np.uint8)


@inlined
def _unsigned(data: np.ndarray, at: int, width: int) -> tuple[int, int]:
    """The Rice code at bit `at`, and the next bit. Past the end, the next bit is past the end too."""
    end = 8 * len(data)
    value = 0
    while at < end and not (data[at >> 3] >> (7 - (at & 7))) & 1:
        value += 1
        at += 1
    at += 1
    if at + width > end or width > 32:
        return 0, end + 1
    while width > 0:
        left = 8 - (at & 7)
        taken = min(left, width)
        value = (value << taken) | ((_int64(data[at >> 3]) >> (left - taken)) & ((1 << taken) - 1))
        at += taken
        width -= taken
    return value, at


@inlined
def _signed(data: np.ndarray, at: int, width: int) -> tuple[int, int]:
    value, at = _unsigned(data, at, width + 1)
    return (value >> 1) ^ -(value & 1), at


@kernel
def _field(data: np.ndarray, at: int, width: int) -> tuple[int, int]:
    """As `_unsigned`, outside the inner loop; a negative width means that the width is itself coded first."""
    if width < 0:
        width, at = _field_width(data, at)
    return _unsigned(data, at, width)


@kernel
def _field_width(data: np.ndarray, at: int) -> tuple[int, int]:
    return _unsigned(data, at, 2)


@inlined
def _towards_zero(total: int, count: int) -> int:
    return total // count if total >= 0 else -(-total // count)


@kernel
def _block(data: np.ndarray, at: int, command: int, version: int, mean: int, row: np.ndarray, past: int) -> int:
    """Fill ``row[past:]`` from its history ``row[:past]``; gives the next bit, or -1 on damage."""
    width, at = _field(data, at, _int64(3))
    order = 0
    if command == _LPC:
        order, at = _field_width(data, at)
    if order > past or width > 31:
        return -1
    weights = np.empty(order, np.int64)
    for j in range(order):
        weights[j], at = _signed(data, at, _LPC_SHIFT)
        row[past - 1 - j] -= mean
    for i in range(past, len(row)):
        if command == _DIFF0:
            guess = mean
        elif command == _DIFF1:
            guess = row[i - 1]
        elif command == _DIFF2:
            guess = 2 * row[i - 1] - row[i - 2]
        elif command == _DIFF3:
            guess = 3 * (row[i - 1] - row[i - 2]) + row[i - 3]
        else:
            guess = 1 << _LPC_SHIFT if version > 1 else 0
            for j in range(order):
                guess += weights[j] * row[i - 1 - j]
            guess >>= _LPC_SHIFT
        residual, at = _signed(data, at, width)
        row[i] = guess + residual
    if command == _LPC:
        for i in range(past, len(row)):
            row[i] += mean
    return at


@kernel
def _decode(data: np.ndarray, version: int, samples: np.ndarray) -> tuple[int, int]:
    end, at, coded = 8 * len(data), _int64(0), _int64(-1)
    header: Any = np.empty(6, np.int64)
    for i in range(6):
        header[i], at = _field(data, at, coded)
    kind, channels, size, past, remembered, skipped = header
    if at > end:
        return _CUT_SHORT, kind
    if kind not in (_MU_LAW_FOLDED, _SIGNED_BIG, _SIGNED_LITTLE, _MU_LAW):
        return _UNSUPPORTED, kind
    if channels != samples.shape[1]:
        return _WRONG_LENGTH, kind
    if not (0 < size <= MAX_BLOCK and 0 <= past <= _MAX_HISTORY and 0 <= remembered <= _MAX_HISTORY and skipped < end):
        return _DAMAGED, kind
    for _ in range(skipped):
        at = _field(data, at, _int64(7))[1]
    past = max(past, 3)
    rows = np.empty((channels, past + MAX_BLOCK), np.int64)
    rows[:, :past] = 0
    means = np.zeros((channels, max(remembered, 1)), np.int64)
    channel = shift = done = 0
    while True:
        command, at = _field_width(data, at)
        if at > end:
            return _CUT_SHORT, kind
        if command == _QUIT:
            return (_DONE if done == len(samples) else _WRONG_LENGTH), kind
        if command == _BLOCK_SIZE:
            size, at = _field(data, at, coded)
            if at <= end and (channel or not 0 < size <= MAX_BLOCK):
                return _DAMAGED, kind
        elif command == _BIT_SHIFT:
            shift, at = _field_width(data, at)
            if shift > 32:
                return _DAMAGED, kind
        elif command == _VERBATIM:
            skipped, at = _field(data, at, _int64(5))
            for _ in range(min(skipped, end)):
                at = _field(data, at, _int64(8))[1]
        elif command > _VERBATIM:
            return _DAMAGED, kind
        else:
            if done + size > len(samples):
                return _WRONG_LENGTH, kind
            row = rows[channel, : past + size]
            total = remembered // 2 if version > 1 else 0
            for i in range(remembered):
                total += means[channel, i]
            mean = _towards_zero(total, max(remembered, 1)) >> (shift if version > 1 else 0)
            if command == _ZERO:
                row[past:] = 0
            else:
                if shift and kind in (_MU_LAW_FOLDED, _MU_LAW):
                    return _UNSUPPORTED, kind
                at = _block(data, at, command, version, mean, row, past)
                if at < 0:
                    return _DAMAGED, kind
            total = size // 2 if version > 1 else 0
            loudest = 32768 >> shift  # lossy coding can round a sample up to this, one step too far
            for i in range(size):
                if not -loudest <= row[past + i] <= loudest:
                    return _DAMAGED, kind
                total += row[past + i]
                samples[done + i, channel] = min(row[past + i] << shift, 32767)
            for i in range(1, remembered):
                means[channel, i - 1] = means[channel, i]
            means[channel, -1] = _towards_zero(total, size) << (shift if version > 1 else 0)
            for i in range(past):
                row[i] = row[size + i]
            channel = (channel + 1) % channels
            if channel == 0:
                done += size
