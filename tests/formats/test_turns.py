import gzip

import pytest
from annotations import conversation, eaf

from bayesctx.errors import InputError
from bayesctx.formats.spans import Span
from bayesctx.formats.textgrid import write_textgrid
from bayesctx.formats.turns import Turn, read_annotation, speech_turns

CONVERSATION = [Turn("A", "Ana María", "¿Qué tal?", 0.5, 2), Turn("Bo", "Bo", "bien & tú", 1.5, 3)]


def turns(path, *tiers, audio=None):
    return speech_turns(read_annotation(path, audio), tiers)


def written(path, text):
    path.write_text(text, "utf-8")
    return path


@pytest.mark.parametrize("declared, encoding", [("UTF-8", "utf-8-sig"), ("ISO-8859-1", "latin-1"), ("UTF-8", "utf-16")])
def test_elan_speakers_overlap_and_translations_are_not_speech(tmp_path, declared, encoding):
    path = conversation(tmp_path / "a.EAF")
    path.write_text(path.read_text("utf-8").replace("UTF-8", declared), encoding)
    assert turns(path) == CONVERSATION


def test_choosing_tiers(tmp_path):
    path = conversation(tmp_path / "a.eaf")
    assert turns(path, "eng*", "absent") == [Turn("English", "Ana María", "How are you?", 0.5, 2)]
    with pytest.raises(InputError, match=r"named 'C'.*--tier.*'A' \(1\), 'Bo' \(1\), 'English'"):
        turns(path, "C")


def test_toolbox_keeps_the_transcription_under_a_reference(tmp_path):
    tiers = {
        'TIER_ID="ref@Kim"': [(0, 1, "story.001")],
        'TIER_ID="tx@Kim" PARENT_REF="ref@Kim"': [("a1", "na wa")],
        'TIER_ID="ft@Kim" PARENT_REF="ref@Kim"': [("a1", "I go")],
        'TIER_ID="wd@Kim" PARENT_REF="tx@Kim"': [("a2", "na"), ("a2", "wa")],
    }
    path = eaf(tmp_path / "a.eaf", [0, 1000], tiers)
    assert turns(path) == [Turn("tx@Kim", "Kim", "na wa", 0, 1)]
    assert turns(path, "wd@*") == [Turn("wd@Kim", "Kim", "na wa", 0, 1)]
    assert read_annotation(path).tiers[3].spans == [Span("na", 0, 0.5), Span("wa", 0.5, 1)]


def test_slots_without_times_never_cut_speech(tmp_path):
    tiers = {'TIER_ID="default"': [(0, 1, "a"), (1, 2, "b"), (3, 4, "c"), (5, 6, "d"), (7, 8, "e")]}
    path = eaf(tmp_path / "a.eaf", [0, None, 1000, None, 3000, 4000, None, 6000, 7000], tiers)
    assert [turn[1:] for turn in turns(path)] == [("", "a b", 0, 1), ("", "c", 1, 3), ("", "d", 4, 6), ("", "e", 6, 7)]


def test_the_offset_of_the_right_recording_is_added(tmp_path):
    media = '<MEDIA_DESCRIPTOR MEDIA_URL="file:///c/{}" MIME_TYPE="audio/x-wav" TIME_ORIGIN="{}"/>'
    path = conversation(tmp_path / "a.eaf", media.format("far.wav", 1000) + media.format("near%201.wav", 250))
    assert (turns(path)[0].start, turns(path, audio=tmp_path / "near 1.flac")[0].start) == (1.5, 0.75)


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("?>", '?><!DOCTYPE a [<!ENTITY b "c">]>', "a.eaf:1: .*entities"),
        ("</ANNOTATION_DOCUMENT>", "", "cut short"),
        ('REF2="ts2"', 'REF2="ts9"', "a.eaf:13: the time slot 'ts9'"),
        ('"2000"', '"20"', "ends before"),
        ('"2000"', '"soon"', "a.eaf:7: .*'soon'"),
        ('PARENT_REF="A"', 'PARENT_REF="English"', "depends on it"),
        ('ANNOTATION_REF="a1"', 'ANNOTATION_REF="a9"', "parent does not exist"),
        ('ANNOTATION_ID="a2"', 'ANNOTATION_ID="a1"', "same id"),
        ("ANNOTATION_DOCUMENT", "html", "not an ELAN file"),
    ],
)
def test_damaged_elan_files(tmp_path, old, new, message):
    path = conversation(tmp_path / "a.eaf")
    with pytest.raises(InputError, match=message):
        turns(written(path, path.read_text("utf-8").replace(old, new)))


def test_textgrid_tiers(tmp_path):
    path, said = tmp_path / "a.TextGrid", [Span("a b", 1, 2)]
    write_textgrid(path, {"sentence": said, "words": said, "phones": said, "Notes": said, "Kim": []}, 3)
    assert turns(path) == [Turn("sentence", "", "a b", 1, 2)]
    write_textgrid(path, {"MB": said, "mb": said}, 3)
    assert turns(path) == [Turn("MB", "MB", "a b", 1, 2)]
    write_textgrid(path, {"Kim - words": said, "Kim - phones": said}, 3)
    assert turns(path) == [Turn("Kim - words", "Kim", "a b", 1, 2)]
    for tiers, message in [({"Tok Pisin": said, "English": said}, "same times"), ({"gloss": said}, "no tier seems")]:
        write_textgrid(path, tiers, 3)
        with pytest.raises(InputError, match=message):
            turns(path)


def test_srt(tmp_path):
    text = """1
00:00:01,000 --> 00:00:02,500 X1:1
{\\an8}<i>Note: it's</i>
- <font color="red">1 < 2</font> <unk>

2
01:00:03.5 --> 01:00:04,000
42

3
01:00:05,000 --> 01:00:06,000

4
01:00:07,000 --> 01:00:08,000
over a

blank line
"""
    expected = [("Note: it's 1 < 2 <unk>", 1, 2.5), ("42", 3603.5, 3604), ("over a blank line", 3607, 3608)]
    assert turns(written(tmp_path / "a.srt", text)) == [Turn("subtitles", "", *each) for each in expected]
    for old, new, message in [("04,000", "02,000", "7: .*ends before"), ("5 -->", "5 ->", "7: .*two times")]:
        with pytest.raises(InputError, match=message):
            turns(written(tmp_path / "a.srt", text.replace(old, new)))


def test_webvtt(tmp_path):
    text = """WEBVTT - a talk
Kind: captions

STYLE
::cue { color: red }

opening
00:01.000 --> 00:02.000 align:start
<v.loud Ana María>one <00:01.500><c.x>&amp; two</c></v>
<v Bo><ruby>三<rt>san</rt></ruby>

NOTE not
said

the end
00:03.000 --> 00:04.000
NOTE this
"""
    expected = [("Ana María", "one & two", 1, 2), ("Bo", "三", 1, 2), ("", "NOTE this", 3, 4)]
    assert [turn[1:] for turn in turns(written(tmp_path / "a.vtt", text))] == expected


def test_a_video_calls_names_are_speakers(tmp_path):
    cues = [f"00:0{at}.000 --> 00:0{at + 1}.000\n{text}" for at, text in enumerate(["Al Wu: hi", "Bo: yes", "so"])]
    path = written(tmp_path / "a.vtt", "\n\n".join(["WEBVTT", *cues]))
    assert [turn[1:3] for turn in turns(path)] == [("Al Wu", "hi"), ("Bo", "yes"), ("Bo", "so")]


def test_the_montreal_forced_aligners_transcripts(shared):
    folder = shared / "formats/mfa"
    assert {turn.speaker for turn in turns(folder / "michaelandsickmichael.TextGrid")} == {"michael", "sickmichael"}
    assert [turn.text for turn in turns(folder / "short_segments.TextGrid")] == ["blah", "ts", "blah2"]
    assert not all(turn.text.isascii() for turn in turns(folder / "vietnamese.TextGrid"))


def test_elans_sample_agrees_with_pympi(shared, tmp_path):
    path = tmp_path / "a.eaf"
    path.write_bytes(gzip.decompress((shared / "formats/elan/sample_3.0.eaf.gz").read_bytes()))
    expected = pytest.importorskip("pympi").Eaf(str(path)).get_annotation_data_for_tier("text")
    assert [(round(1000 * turn.start), round(1000 * turn.end), turn.text) for turn in turns(path)] == expected
    assert [turn.text for turn in turns(path, "words-symsub")] == [text for _, _, text in expected]
