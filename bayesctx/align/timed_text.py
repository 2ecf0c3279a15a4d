"""From matched words and their times to the transcript's own tokens."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from bayesctx.align.alignment import Alignment
from bayesctx.align.chain import TimedPhones
from bayesctx.align.matching import GAP, Said
from bayesctx.align.spoken_text import SpokenText
from bayesctx.features.speech import Speech, runs
from bayesctx.formats.ragged import offsets_of
from bayesctx.formats.spans import Span
from bayesctx.lang.phones import NOISE, PLACES

_SHORTEST_GAP = 0.2  # seconds: anything shorter is a click or a breath
_LONGEST_NOISE = 3.0  # seconds: an unknown word that lasts longer has swallowed speech which the transcript lacks


def rough_phones(matched: Sequence[Said], speech: Speech, first_frame_start: float) -> TimedPhones:
    """The phones at the times of their frames. What reaches the first or last frame reaches that end of the audio."""
    phones = np.concatenate([np.empty(0, np.int64), *(said.phones for said in matched)])
    frames = np.concatenate([np.empty((0, 2)), *(np.column_stack([s.bounds[:-1], s.bounds[1:]]) for s in matched)])
    knots = np.array([0, 1, len(speech) - 1, len(speech)])
    seconds = [0, *(first_frame_start + knots[1:3] * speech.frame_shift), speech.duration]
    return TimedPhones(phones, np.interp(frames, knots, seconds))


def timed_alignment(matched: Sequence[Said], times: np.ndarray, text: SpokenText, speech: Speech) -> Alignment:
    """`times` (n, 2) are the seconds of all the matched phones."""
    times = np.where(times < speech.duration, times.round(6), speech.duration)
    own_times = np.split(times, offsets_of([len(said.phones) for said in matched])[1:])[:-1]
    words: dict[int, Span] = {}
    phones, gaps = [], []
    tokens = [GAP if said.word == GAP else int(text.token_of[said.word]) for said in matched]
    for token, group in groupby(range(len(matched)), tokens.__getitem__):
        run = list(group)
        start, end = float(own_times[run[0]][0, 0]), float(own_times[run[-1]][-1, 1])
        if token == GAP:
            is_mute = speech.is_mute[matched[run[0]].bounds[0] : matched[run[-1]].bounds[-1]]
            if np.mean(~is_mute) * (end - start) >= _SHORTEST_GAP:
                gaps.append(Span("", start, end))
            continue
        confidence = float(np.concatenate([matched[at].confidences for at in run]).mean())
        start = words[token].start if token in words else start  # a gap may part a token's words
        words[token] = Span(text.tokens[token], start, end, confidence)
        for at in run:
            columns = matched[at].phones.tolist(), own_times[at].tolist(), matched[at].confidences.tolist()
            for phone, (start, end), confidence in zip(*columns, strict=True):
                phones.append(Span(text.lang.phones[phone // PLACES], start, end, confidence))
                if phone == NOISE and end - start > _LONGEST_NOISE:
                    gaps.append(Span("", start, end))
    unspoken = []
    for first, last in runs(~np.isin(np.arange(len(text.tokens)), list(words))):
        time = words[first - 1].end if first else 0.0
        unspoken.append(Span(" ".join(text.tokens[first:last]), time, time))
    return Alignment(speech.name, speech.duration, list(words.values()), phones, gaps, unspoken, text.unknown)
