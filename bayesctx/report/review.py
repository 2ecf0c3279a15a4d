"""The review page: the least confident alignments, to be seen and heard. It is one file, and needs no network."""

import base64
import io
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib.resources import files
from pathlib import Path

import numpy as np
import soundfile

from bayesctx.errors import InputError
from bayesctx.formats.aligned import AlignedTurn
from bayesctx.formats.audio import Audio, resampled
from bayesctx.formats.spans import Span
from bayesctx.formats.text import write_lines
from bayesctx.report.markup import Html, number, tag
from bayesctx.report.spectrogram import TOP_HZ, grey_png, spectrogram, top_frequency

AudioReader = Callable[[AlignedTurn, float, float], Audio]  # a turn's recording from one second to another

_PIXELS_PER_SECOND = 360  # room for the label of a phone of 50 ms
_MARGIN_SECONDS = 0.25
_DOUBTFUL = 0.5  # a word or phone of lower confidence is marked
_LISTED_WORDS, _LABEL_LENGTH = 14, 80


def write_review_page(
    path: Path,
    turns: Iterable[AlignedTurn],
    read_audio: AudioReader,
    *,
    drawn: int = 12,
    listed: int = 50,
    seconds: float = 8.0,
) -> None:
    """List the `listed` turns whose words have the lowest mean confidence, and draw the first `drawn` of them.

    Of a longer turn, the least confident `seconds` are drawn. The page so stays under about 5 MB, and `read_audio` is
    called only `drawn` times. The end that it is asked for may lie up to a quarter of a second past the recording's.
    """
    ranked = sorted(turns, key=lambda turn: (_confidence(turn.words), turn.utterance))
    worst = [turn for turn in ranked if turn.words][:drawn]
    anchors = {id(turn): f"turn-{place}" for place, turn in enumerate(worst, 1)}
    summary = (
        f"The {min(listed, len(ranked))} least confident of {number(len(ranked))} utterances. Low confidence often "
        f"means a wrong transcript or pronunciation, or noise. Words and phones below {_DOUBTFUL} are marked. "
        "Click one to hear it."
    )
    body = [
        tag("h1", "Alignments to check"),
        tag("p", summary),
        _table(ranked[:listed], anchors),
        *(_section(turn, anchors[id(turn)], read_audio, seconds) for turn in worst),
    ]
    style, script = (files(__package__).joinpath(f"review.{kind}").read_text("utf-8") for kind in ("css", "js"))
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    page = tag(
        "html",
        tag("head", Html(head), tag("title", "Alignments to check"), tag("style", Html(style))),
        tag("body", *body, tag("script", Html(script))),
        lang="en",
    )
    write_lines(path, ["<!DOCTYPE html>", page])


def _confidence(spans: Sequence[Span]) -> float:
    """The mean. A turn in which no word was placed is the worst, and one without confidences the best."""
    known = [span.confidence for span in spans if span.confidence is not None]
    return sum(known) / len(known) if known else math.inf if spans else -math.inf


def _shown(confidence: float | None) -> str:
    return number(confidence if confidence is not None and math.isfinite(confidence) else None, 2)


def _short(text: str) -> str:
    return text if len(text) <= _LABEL_LENGTH else f"{text[:_LABEL_LENGTH]}…"


def _doubt(span: Span) -> str:
    return "doubtful" if span.confidence is not None and span.confidence < _DOUBTFUL else ""


def _table(turns: Sequence[AlignedTurn], anchors: dict[int, str]) -> Html:
    rows = []
    for turn in turns:
        name = tag("a", turn.utterance, href=f"#{anchors[id(turn)]}") if id(turn) in anchors else turn.utterance
        cells = [_shown(_confidence(turn.words)), name, _short(turn.speaker)]
        rows.append(tag("tr", *(tag("td", cell) for cell in cells), tag("td", *_excerpt(turn.words), dir="auto")))
    header = tag("tr", *(tag("th", name) for name in ("Confidence", "Utterance", "Speaker", "Words")))
    return tag("div", tag("table", tag("thead", header), tag("tbody", *rows)), class_="list", tabindex="0")


def _excerpt(words: Sequence[Span]) -> Iterator[str]:
    """The words around the least confident one."""
    if not words:
        yield tag("em", "no word was placed")
        return
    worst = min(range(len(words)), key=lambda index: _confidence([words[index]]))
    first = max(0, min(worst - _LISTED_WORDS // 2, len(words) - _LISTED_WORDS))
    yield "… " * (first > 0)
    for word in words[first : first + _LISTED_WORDS]:
        yield from (tag("span", _short(word.text), class_=_doubt(word)), " ")
    yield "…" * (first + _LISTED_WORDS < len(words))


def _stretch_to_draw(words: Sequence[Span], seconds: float) -> tuple[float, float]:
    """All of a short turn; of a long one, the `seconds` whose words lack the most confidence in total."""
    first, last = max(0.0, words[0].start - _MARGIN_SECONDS), words[-1].end + _MARGIN_SECONDS
    if last - first <= seconds:
        return first, last
    starts = np.array([word.start for word in words])
    doubts = np.array([0.0 if word.confidence is None else 1 - word.confidence for word in words])
    totals, stops = np.append(0, np.cumsum(doubts)), np.searchsorted(starts, starts + seconds)
    opening = int(np.argmax(totals[stops] - totals[:-1]))
    centre = np.average(starts[opening : stops[opening]], weights=doubts[opening : stops[opening]] ** 2 + 1e-9)
    start = float(np.clip(centre - seconds / 2, first, last - seconds))
    return start, start + seconds


def _section(turn: AlignedTurn, anchor: str, read_audio: AudioReader, seconds: float) -> Html:
    start, end = _stretch_to_draw(turn.words, seconds)
    facts = [_short(turn.speaker), f"{start:.2f} to {end:.2f} s", f"confidence {_shown(_confidence(turn.words))}"]
    heading = tag("h2", turn.utterance, " ", tag("small", " · ".join(filter(None, facts))))
    try:
        audio = read_audio(turn, start, end)
    except InputError as error:  # the alignment itself is done, and the other turns are still worth seeing
        return tag("section", heading, tag("p", f"The audio could not be read: {error}"), id=anchor)
    if not len(audio.samples):
        return tag("section", heading, tag("p", "There is no audio at these times."), id=anchor)
    if audio.rate > 2 * TOP_HZ:
        audio = Audio(np.concatenate(list(resampled(iter([audio.samples]), audio.rate, 2 * TOP_HZ))), 2 * TOP_HZ)
    end = start + audio.seconds
    picture = _data_url("image/png", grey_png(spectrogram(audio.samples, audio.rate)))
    label = f"Spectrogram from 0 to {top_frequency(audio.rate) / 1000:g} kHz"
    ticks = (
        tag("span", f"{half / 2:.1f} s", style=f"left:{_pixels(half / 2 - start)}")
        for half in range(math.ceil(2 * start), math.ceil(2 * (end - 0.15)))
    )
    strip = tag(
        "div",
        tag("div", tag("small", label), class_="picture", style=f"background-image:url({picture})", role="img"),
        tag("div", *_boxes(turn.words, start, end), class_="tier words"),
        tag("div", *_boxes(turn.phones, start, end), class_="tier phones"),
        tag("div", *ticks, class_="ticks"),
        tag("div", class_="cursor"),
        class_="strip",
        style=f"width:{_pixels(audio.seconds)}",
    )
    player = tag("audio", controls="controls", preload="metadata", src=_data_url("audio/flac", _flac(audio)))
    return tag("section", heading, tag("div", strip, class_="scroll", tabindex="0"), player, id=anchor)


def _boxes(spans: Sequence[Span], start: float, end: float) -> Iterator[Html]:
    for span in spans:
        first, last = max(span.start, start) - start, min(span.end, end) - start
        if first < last:
            title = f"{_short(span.text)}: {span.start:.3f} to {span.end:.3f} s, confidence {_shown(span.confidence)}"
            place = f"left:{_pixels(first)};width:{_pixels(last - first)}"
            times = {"data-start": f"{first:.3f}", "data-end": f"{last:.3f}"}
            yield tag("button", _short(span.text), class_=_doubt(span), style=place, title=title, **times)


def _pixels(seconds: float) -> str:
    return f"{seconds * _PIXELS_PER_SECOND:.1f}px"


def _flac(audio: Audio) -> bytes:
    """Lossy formats add a delay, which would move the sound against its boundaries."""
    file, peak = io.BytesIO(), max(float(np.abs(audio.samples).max()), 1000.0)
    soundfile.write(file, audio.samples * (0.7 / peak), audio.rate, "PCM_16", format="FLAC")
    return file.getvalue()


def _data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"
