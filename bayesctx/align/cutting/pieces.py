"""Where to cut a passage, once the rough model has followed it: in the longest pauses that it is sure of."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayesctx.align.cutting.rough_model import FRAME_SECONDS, Followed, Passage

_SURE = 0.9  # the posterior of a pause's place in the text
_SHORTEST_PAUSE, _LONG_PAUSE, _MARGIN, _SHORTEST_PIECE = (round(each / FRAME_SECONDS) for each in (0.06, 1.5, 0.4, 2.0))
_JUMP = 30  # states from one frame to the next: the path has passed over text that was not spoken


class Piece(NamedTuple):
    """The frames from `start` up to `end` say the tokens from `first` up to `last`."""

    start: int
    end: int
    first: int
    last: int
    fit: float  # as `Followed.fit` gives it, or -inf if the path jumps in it


class _Pause(NamedTuple):
    start: int
    end: int
    next_token: int


def cut_passage(passage: Passage, found: Followed, longest: int) -> list[Piece]:
    """Pieces in order, of at most `longest` frames wherever there are pauses enough.

    Only the edges of a long pause are kept, since it may hold music, or speech that the text lacks.
    """
    frames, token_count = len(found.state), int(passage.next_token[-1])
    pauses = list(_sure_pauses(passage, found))
    opening = next((each for each in pauses[::-1] if each.next_token == 0), _Pause(0, 0, 0))
    closing = next((each for each in pauses if each.next_token == token_count), _Pause(frames, frames, token_count))
    pieces = []
    for before, after in pairwise(_chosen(opening, pauses, closing, longest)):
        if before.end >= after.start:
            continue
        jumps = np.abs(np.diff(found.state[max(before.end - 1, 0) : after.start + 1])).max(initial=0) > _JUMP
        fit = -np.inf if jumps else found.fit(before.end, after.start)
        start, end = before.end - _margin(before, frames), after.start + _margin(after, frames)
        pieces.append(Piece(start, end, before.next_token, after.next_token, fit))
    return pieces


def _margin(pause: _Pause, frames: int) -> int:
    """How much of a pause goes to the piece on each side of it."""
    length = pause.end - pause.start
    if length >= _LONG_PAUSE:
        return _MARGIN
    return length if pause.start == 0 or pause.end == frames else length // 2


def _sure_pauses(passage: Passage, found: Followed) -> Iterator[_Pause]:
    edges = [0, *(np.flatnonzero(np.diff(found.state)) + 1).tolist(), len(found.state)]
    for start, end in pairwise(edges):
        token = int(passage.next_token[found.state[start]])
        is_sure = end - start >= _SHORTEST_PAUSE and found.certainty[start:end].max() > _SURE
        if token >= 0 and (is_sure or end - start >= _LONG_PAUSE):
            yield _Pause(start, end, token)


def _chosen(opening: _Pause, pauses: Sequence[_Pause], closing: _Pause, longest: int) -> list[_Pause]:
    """The pauses to cut in, from `opening` to `closing`. Each stretch that needs a cut gets it in its longest pause."""
    chosen, waiting = [opening], [(closing, pauses)]
    while waiting:
        before, (after, inner) = chosen[-1], waiting.pop()
        inner = [each for each in inner if before.end < each.start and each.end < after.start]
        inner = [each for each in inner if before.next_token < each.next_token < after.next_token]
        is_long = after.start - before.end + 2 * _MARGIN > longest
        useful = [
            each
            for each in inner
            if each.end - each.start >= _LONG_PAUSE
            or (is_long and min(each.start - before.end, after.start - each.end) >= min(_SHORTEST_PIECE, longest // 4))
        ]
        if useful:
            waiting += [(after, inner), (max(useful, key=lambda each: each.end - each.start), inner)]
        else:
            chosen.append(after)
    return chosen
