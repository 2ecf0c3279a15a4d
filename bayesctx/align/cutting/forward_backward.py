"""The forward-backward algorithm on one long chain of states, in a band around the expected path.

A recording of an hour has 180,000 frames and 90,000 states, so only a band of states is kept at each frame. Even those
are too many to store: the forward probabilities are kept at the start of each block of frames, and computed again
when the backward pass reaches that block.

Every state in the band keeps a tiny share of the probability. That prevents underflow, and it lets a path jump over
text that was never spoken, at a high cost.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesctx.kernels import inlined, kernel

_BLOCK = 256  # frames
_PAD = 64  # zeros on each side of a band, and so the most that the band may move from one frame to the next
_FLOOR = 1e-100
_NEGLIGIBLE = 1e-6


class StateRow(NamedTuple):
    """S states in a row. A path starts in one of the first two, and ends in one of the last two."""

    outputs: np.ndarray  # (S,) each state's column of the likelihoods
    self_loop: np.ndarray  # (S,) P(s | s)
    from_previous: np.ndarray  # (S,) P(s | s - 1)
    from_skip: np.ndarray  # (S,) P(s | s - 2)


class Posteriors(NamedTuple):
    """Where the path is at each of T frames."""

    occupancy: np.ndarray  # (T, P) float32, the posterior of each column
    state: np.ndarray  # (T,) the likeliest state
    certainty: np.ndarray  # (T,) its posterior


def chain_posteriors(chain: StateRow, likelihoods: np.ndarray, expected: np.ndarray, width: int) -> Posteriors:
    """`likelihoods` (T, P) lie from 1e-30 to 1. The band holds `width` states around the `expected` ones, (T,)."""
    count, frames = len(chain.outputs), len(likelihoods)
    is_whole = count >= 2 and frames and len(expected) == frames and all(len(each) == count for each in chain)
    if not is_whole or width < 2 or not 0 <= chain.outputs.min() <= chain.outputs.max() < likelihoods.shape[1]:
        raise ValueError("the chain, the likelihoods and the band do not belong together")
    width, ramp = min(width, count), (_PAD - 2) * np.arange(frames)
    low = np.clip(np.sort(expected).astype(np.int64) - width // 2, 0, count - width)
    low = np.minimum.accumulate(low - ramp) + ramp
    transitions = (np.append(each, [0.0, 0.0]) for each in chain[1:])
    padded = StateRow(chain.outputs.astype(np.uint32), *transitions)
    return Posteriors(*_posteriors(padded, np.ascontiguousarray(likelihoods, np.float64), low, width))


@inlined
def _rescale(band: np.ndarray) -> None:
    total = 0.0
    for at in range(len(band)):
        total += band[at]
    scale = 1 / total
    for at in range(len(band)):
        band[at] = band[at] * scale + _FLOOR


@kernel
def _forward(
    chain: Any, likelihoods: np.ndarray, low: np.ndarray, frame: int, before: np.ndarray, row: np.ndarray
) -> None:
    """Fill `row` with a frame's forward probabilities, from the row `before` of the previous frame."""
    band, first, scores = row[_PAD:-_PAD], low[frame], likelihoods[frame]
    if frame == 0:
        band[:] = 0.0
        band[:2] = 1.0
    else:
        start = _PAD + first - low[frame - 1]
        same, previous, skipped = before[start:], before[start - 1 :], before[start - 2 :]
        self_loop, from_previous, from_skip = (
            chain.self_loop[first:],
            chain.from_previous[first:],
            chain.from_skip[first:],
        )
        for at in range(len(band)):
            band[at] = same[at] * self_loop[at] + previous[at] * from_previous[at] + skipped[at] * from_skip[at]
    outputs = chain.outputs[first:]
    for at in range(len(band)):
        band[at] *= scores[outputs[at]]
    _rescale(band)


@kernel
def _backward(
    chain: Any, likelihoods: np.ndarray, low: np.ndarray, frame: int, after: np.ndarray, row: np.ndarray
) -> None:
    """Fill `row` with a frame's backward probabilities, from the next frame's row `after`, which is overwritten."""
    band, first = row[_PAD:-_PAD], low[frame]
    if frame == len(low) - 1:
        band[:] = _FLOOR
        band[-2:] = 1.0
        return
    later, outputs, scores = after[_PAD:-_PAD], chain.outputs[low[frame + 1] :], likelihoods[frame + 1]
    for at in range(len(later)):
        later[at] *= scores[outputs[at]]
    start = _PAD + first - low[frame + 1]
    same, following, skipping = after[start:], after[start + 1 :], after[start + 2 :]
    self_loop, to_next, to_skip = (
        chain.self_loop[first:],
        chain.from_previous[first + 1 :],
        chain.from_skip[first + 2 :],
    )
    for at in range(len(band)):
        band[at] = same[at] * self_loop[at] + following[at] * to_next[at] + skipping[at] * to_skip[at]
    _rescale(band)


@kernel
def _posteriors(chain: Any, likelihoods: np.ndarray, low: np.ndarray, width: int) -> Any:
    frames, size = len(low), width + 2 * _PAD
    blocks = (frames + _BLOCK - 1) // _BLOCK
    entering, rows = np.zeros((blocks, size)), np.zeros((_BLOCK + 1, size))  # rows[0] is the frame before the block
    for block in range(1, blocks):
        rows[0] = entering[block - 1]
        for at in range(_BLOCK):
            _forward(chain, likelihoods, low, (block - 1) * _BLOCK + at, rows[at % 2], rows[1 - at % 2])
        entering[block] = rows[_BLOCK % 2]

    occupancy = np.zeros(likelihoods.shape, np.float32)
    state, certainty, backward = np.zeros(frames, np.int64), np.zeros(frames), np.zeros((2, size))
    for block in range(blocks - 1, -1, -1):
        first, length = block * _BLOCK, min(_BLOCK, frames - block * _BLOCK)
        rows[0] = entering[block]
        for at in range(length):
            _forward(chain, likelihoods, low, first + at, rows[at], rows[at + 1])
        for frame in range(first + length - 1, first - 1, -1):
            _backward(chain, likelihoods, low, frame, backward[1 - frame % 2], backward[frame % 2])
            joint, later = rows[frame - first + 1, _PAD:-_PAD], backward[frame % 2, _PAD:-_PAD]
            total = 0.0
            for at in range(width):
                joint[at] *= later[at]
                total += joint[at]
            for at in range(width):
                if joint[at] > _NEGLIGIBLE * total:
                    posterior = joint[at] / total
                    occupancy[frame, chain.outputs[low[frame] + at]] += posterior
                    if posterior > certainty[frame]:
                        state[frame], certainty[frame] = low[frame] + at, posterior
    return occupancy, state, certainty
