import base64
import io
import re

import numpy as np
import soundfile
from PIL import Image

from bayesctx.errors import InputError
from bayesctx.formats.aligned import AlignedTurn
from bayesctx.formats.audio import Audio
from bayesctx.formats.spans import Span
from bayesctx.report.review import write_review_page
from bayesctx.report.spectrogram import grey_png, spectrogram


def turn(name, confidences, text="word"):
    words = [Span(text, 1 + second, 2 + second, confidence) for second, confidence in enumerate(confidences)]
    return AlignedTurn(name, text, words, words)


def page_of(tmp_path, turns, **options):
    asked = []

    def read_audio(turn, start, end):
        asked.append((turn.utterance, start, end))
        if turn.utterance == "lost":
            raise InputError("it has moved")
        return Audio(np.random.default_rng(0).normal(0, 3000, round(22050 * (end - start))).astype("f"), 22050)

    write_review_page(tmp_path / "review.html", turns, read_audio, **options)
    return (tmp_path / "review.html").read_text("utf-8"), asked


def test_a_tone_is_drawn_at_its_time_and_frequency():
    time = np.arange(16064) / 16000
    greys = spectrogram(1000 * np.sin(2 * np.pi * 2000 * time) * (time > 0.5), 16000)
    assert (greys[:, :123] == 15).all() and list(np.flatnonzero(greys[:, 200] == 0)).count(127 - 32) == 1
    assert (greys[:80, 200] > 12).all()
    np.testing.assert_array_equal(Image.open(io.BytesIO(grey_png(greys))), 17 * greys)


def test_the_least_confident_come_first_and_only_they_are_read(tmp_path):
    turns = [turn("good", [0.9]), turn("fair", [0.7]), turn("none", [None]), turn("bad", [0.2]), turn("empty", [])]
    page, asked = page_of(tmp_path, turns, drawn=2, listed=4)
    assert re.findall(r">(good|fair|none|bad|empty)<(?:/a|/td)", page) == ["empty", "bad", "fair", "good"]
    assert asked == [("bad", 0.75, 2.25), ("fair", 0.75, 2.25)]
    sound = base64.b64decode(re.search('audio/flac;base64,([^"]*)', page)[1])
    assert soundfile.info(io.BytesIO(sound)).duration == 1.5


def test_a_long_turn_is_drawn_around_its_worst_words(tmp_path):
    page, [(_, start, end)] = page_of(tmp_path, [turn("long", [0.95] * 2000 + [0.1] * 2 + [0.95] * 1000)])
    assert start < 2001 and 2003 < end == start + 8 and len(page) < 450_000


def test_text_is_escaped_and_lost_audio_is_reported(tmp_path):
    page, _ = page_of(tmp_path, [turn("<b>", [0.1], '"><script>'), turn("lost", [0.1])])
    assert page.count("<script>") == 1 and "<b>" not in page and "it has moved" in page
    assert "of 0 utterances" in page_of(tmp_path, [])[0]
