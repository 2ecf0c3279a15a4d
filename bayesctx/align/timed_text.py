"""From matched words and frames to the transcript's own tokens and seconds."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from bayesctx.align.alignment import Alignment
from bayesctx.align.matching import GAP, Said
from bayesctx.align.spoken_text import SpokenText
from bayesctx.features.speech import Speech, runs
from bayesctx.formats.spans import Span
from bayesctx.lang.phones import NOISE, PLACES

_SHORTEST_GAP = 0.2  # seconds: anything shorter is a click or a breath
_LONGEST_NOISE = 3.0  # seconds: an unknown word that lasts longer has swallowed speech which the transcript lacks


def timed_alignment(matched: Sequence[Said], text: SpokenText, speech: Speech) -> Alignment:
    """What reaches the last frame reaches the audio's end."""
    shift = speech.frame_shift

    def span(label: str, start: int, end: int, confidence: float | None = None) -> Span:
        finish = speech.duration if end == len(speech.statics) else round(int(end) * shift, 6)
        return Span(label, round(int(start) * shift, 6), finish, confidence)

    words: dict[int, Span] = {}
    phones, gaps = [], []
    for token, group in groupby(matched, lambda said: GAP if said.word == GAP else int(text.token_of[said.word])):
        run = list(group)
        whole = run[0].bounds[0], run[-1].bounds[-1]
        if token == GAP:
            if np.sum(~speech.is_mute[slice(*whole)]) * shift >= _SHORTEST_GAP:
                gaps.append(span("", *whole))
            continue
        confidence = float(np.concatenate([said.confidences for said in run]).mean())
        start = round(words[token].start / shift) if token in words else whole[0]  # a gap may part a token's words
        words[token] = span(text.tokens[token], start, whole[1], confidence)
        for said in run:
            columns = said.phones.tolist(), said.bounds, said.bounds[1:], said.confidences.tolist()
            for phone, *rest in zip(*columns, strict=False):
                phones.append(span(text.lang.phones[phone // PLACES], *rest))
                if phone == NOISE and phones[-1].end - phones[-1].start > _LONGEST_NOISE:
                    gaps.append(Span("", phones[-1].start, phones[-1].end))
    unspoken = []
    for first, last in runs(~np.isin(np.arange(len(text.tokens)), list(words))):
        time = words[first - 1].end if first else 0.0
        unspoken.append(Span(" ".join(text.tokens[first:last]), time, time))
    return Alignment(speech.name, speech.duration, list(words.values()), phones, gaps, unspoken, text.unknown)
