"""Reading SRT and WebVTT subtitles as transcripts, with a tier for each voice."""

import html
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from bayesctx.errors import InputError
from bayesctx.formats.annotation import Annotation, Tier
from bayesctx.formats.spans import Span
from bayesctx.formats.text import quoted, read_text

UNNAMED_TIER = "subtitles"

_CLOCK = r"(?:(\d{1,4}):)?([0-5]?\d):([0-5]?\d)(?:[.,](\d{1,9}))?"
_TIMING = re.compile(rf"{_CLOCK}\s*-->\s*{_CLOCK}(?:\s.*)?")
_DAMAGED_TIMING = re.compile(r"-?\d+:\d.*-->|\d+:\d+[:.,]\d[\d.,:]*\W+\d+:\d+[:.,]\d[\d.,:]*$")
_NOT_A_CUE = re.compile(r"(WEBVTT|NOTE|STYLE|REGION)(\s|$)")
_VOICE = re.compile(r"<v(?:\.[^\s>]*)?(?:\s([^<>]*))?>|</v>")
# Only the formats' own markup goes, so that a transcriber's <unk> or <laugh> stays. Ruby text repeats its base.
_MARKUP = re.compile(
    r"<rt\b[^<>]*>[^<]*|</?(?:[biusc]|font|span|lang|ruby|rt)(?:[.\s][^<>]*)?>|<[\d:.]+>|\{\\[^{}]*\}|\{/?[biu]\}",
    re.IGNORECASE,
)
_LINE_BREAK = re.compile(r"<br\s*/?>|\\[Nh]")
_DIALOGUE_MARK = re.compile(r"^\s*(?:[-–—](?!\d)|>>)", re.MULTILINE)
_NAME_LABEL = re.compile(r"\[?([^\W\d_][\w.'-]*(?: [\w.'-]+){0,2})\]?: (.+)")
_REMEDY = "Start each subtitle with a line such as 00:01:02,500 --> 00:01:04,000."


def read_subtitles(path: Path) -> Annotation:
    """Either format, without its markup.

    Speakers come from WebVTT's ``<v Name>``, or from ``Name:`` if most cues begin so, as in a video call's transcript.
    """
    said: list[tuple[str, Span]] = []
    for cue in _cues(path):
        pieces = _VOICE.split(cue.text)
        by_voice: dict[str, list[str]] = defaultdict(list)
        for voice, piece in zip([None, *pieces[1::2]], pieces[::2], strict=True):
            plain = html.unescape(_MARKUP.sub("", _LINE_BREAK.sub("\n", piece)))
            by_voice[html.unescape(voice or "").strip()] += _DIALOGUE_MARK.sub("", plain).split()
        said += [(voice, Span(" ".join(words), cue.start, cue.end)) for voice, words in by_voice.items() if words]
    tiers = defaultdict(list)
    for voice, span in sorted(_with_name_labels(said), key=lambda pair: pair[1].start):
        tiers[voice or UNNAMED_TIER].append(span)
    return Annotation(path, [Tier(name, spans, "" if name == UNNAMED_TIER else name) for name, spans in tiers.items()])


def _with_name_labels(said: Sequence[tuple[str, Span]]) -> Iterator[tuple[str, Span]]:
    labels = [_NAME_LABEL.fullmatch(span.text) for _, span in said]
    if any(voice for voice, _ in said) or sum(map(bool, labels)) <= max(1, len(said) / 2):
        yield from said
        return
    speaker = ""
    for label, (_, span) in zip(labels, said, strict=True):
        speaker, text = label.groups() if label else (speaker, span.text)
        yield speaker, Span(text, span.start, span.end)


def _cues(path: Path) -> Iterator[Span]:
    """Each cue with its markup. Its text runs to the next cue's number or name, even over a stray blank line."""
    lines = [line.strip() for line in read_text(path).split("\n")]
    is_webvtt = next(filter(None, lines), "").startswith("WEBVTT")
    timings: dict[int, re.Match[str]] = {}
    in_comment = False
    for index, line in enumerate(lines):
        if timing := _TIMING.fullmatch(line):
            timings[index], in_comment = timing, False
        elif is_webvtt and line and (in_comment or (_NOT_A_CUE.match(line) and not (index and lines[index - 1]))):
            lines[index], in_comment = "", True
        elif _DAMAGED_TIMING.match(line):
            raise InputError(f"{quoted(line)} is not a subtitle's two times", path, index + 1, _REMEDY)
        else:
            in_comment = False
    if not timings:
        raise InputError("this file has no subtitles", path, remedy=_REMEDY)
    for index, following in zip(timings, [*list(timings)[1:], None], strict=True):
        text = lines[index + 1 : following]
        if following and text and is_webvtt:
            text = text[:-1] if text[-2:-1] == [""] else text
        elif following:
            text = "\n".join(text).strip().split("\n")
            text = text[:-1] if text[-1].isdecimal() and (len(text) > 1 or lines[following - 1]) else text
        start, end = _seconds(timings[index].groups()[:4]), _seconds(timings[index].groups()[4:])
        if end < start:
            raise InputError("this subtitle ends before it starts", path, index + 1, "Correct its times.")
        yield Span("\n".join(text), start, end)


def _seconds(clock: Sequence[str | None]) -> float:
    hours, minutes, seconds = (int(part or 0) for part in clock[:3])
    return float(f"{3600 * hours + 60 * minutes + seconds}.{clock[3] or 0}")
