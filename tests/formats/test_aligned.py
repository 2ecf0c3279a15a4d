import csv
import gzip
import shutil
import subprocess
from xml.etree import ElementTree

import pytest
from annotations import conversation
from hypothesis import given
from hypothesis import strategies as st

from bayesctx.errors import InputError
from bayesctx.formats.aligned import AlignedTurn, aligned_tiers, write_aligned, write_alignment_csv
from bayesctx.formats.annotation import Annotation, Tier
from bayesctx.formats.spans import Span
from bayesctx.formats.textgrid import read_textgrid, write_textgrid
from bayesctx.formats.turns import read_annotation, speech_turns

WORD = AlignedTurn("u", "Ana", [Span('"qué,', 0, 0.3, 0.5)], [Span("k", 0, 0.1, 0.25), Span("e", 0.1, 0.3)])
TURNS = [WORD.shifted(0.7), AlignedTurn("v", "Bo", WORD.words, WORD.phones).shifted(0.8)]
NEW_NAMES = ["Ana - words", "Ana - phones", "Bo - words", "Bo - phones"]
SHORT_TEXTGRID = '''"ooTextFile" "TextGrid" 0 3 <exists> 3
"IntervalTier" "a ""b""" 0 3 3  0 1 "" 1 2 "" 2 3 "two
lines"
"TextTier" "tones" 0 3 1  0.5 "H*"
"IntervalTier" "tones" 0 3 1  0 3 ""
'''


def run(program, *arguments):
    if not shutil.which(program):
        pytest.skip(f"needs {program}")
    subprocess.run([program, *arguments], check=True)


def test_one_speaker_keeps_the_plain_names(tmp_path):
    write_aligned(tmp_path / "a.TextGrid", [WORD], 1)
    write_textgrid(tmp_path / "b.TextGrid", {"words": WORD.words, "phones": WORD.phones}, 1)
    assert (tmp_path / "a.TextGrid").read_bytes() == (tmp_path / "b.TextGrid").read_bytes()


def test_a_textgrids_own_tiers_are_kept_whole_and_praat_opens_it(tmp_path):
    (tmp_path / "in.TextGrid").write_text(SHORT_TEXTGRID)
    original = read_annotation(tmp_path / "in.TextGrid")
    write_aligned(tmp_path / "ours.TextGrid", TURNS, 3, original)
    ours = read_annotation(tmp_path / "ours.TextGrid").tiers
    assert ours[:3] == original.tiers and [tier.name for tier in ours] == ['a "b"', "tones", "tones (2)", *NEW_NAMES]
    assert ours[6].labelled == [Span("k", 0.8, 0.9), Span("e", 0.9, 1.1)]
    with pytest.raises(InputError, match="replace its transcript"):
        write_aligned(original.path, TURNS, 3, original)
    (tmp_path / "script").write_text('Read from file: "ours.TextGrid"\nSave as short text file: "theirs.TextGrid"')
    run("praat", "--no-pref-files", "--run", tmp_path / "script")
    assert read_annotation(tmp_path / "theirs.TextGrid").tiers == ours


@pytest.mark.parametrize("suffix", [".TextGrid", ".eaf"])
def test_aligning_again_keeps_the_earlier_tiers(tmp_path, suffix):
    first, second = tmp_path / f"1{suffix}", tmp_path / f"2{suffix}"
    write_aligned(first, [WORD], 2)
    write_aligned(second, [WORD.shifted(1)], 2, read_annotation(first))
    starts = {tier.name: tier.labelled[0].start for tier in read_annotation(second).tiers}
    assert starts == {"original words": 0, "original phones": 0, "words": 1, "phones": 1}


def test_overlapping_subtitles_lose_nothing(tmp_path):
    cues = [Span("a", 0, 2), Span("b", 1, 3), Span("c", 2, 2)]
    original = Annotation(tmp_path / "a.srt", [Tier("subtitles", cues)])
    write_aligned(tmp_path / "a.TextGrid", [WORD, WORD.shifted(0.1)], 2.5, original)
    tiers = read_textgrid(tmp_path / "a.TextGrid")
    assert list(tiers) == ["subtitles", "subtitles (2)", "words", "phones", "Ana (2) - words", "Ana (2) - phones"]
    assert (tiers["subtitles"], tiers["subtitles (2)"]) == ([cues[0], Span("c", 2, 2.001)], [cues[1]])


@given(st.lists(st.tuples(st.sampled_from(["", "a", "b"]), st.integers(0, 20)), max_size=8))
def test_every_word_keeps_its_times(places):
    turns = [AlignedTurn("u", who, WORD.words, WORD.phones).shifted(tenths / 10) for who, tenths in places]
    found = [(tier.speaker, span.start, span.end) for tier in aligned_tiers(turns, 9)[::2] for span in tier.spans]
    assert sorted(found) == sorted((turn.speaker, turn.words[0].start, turn.words[0].end) for turn in turns)


def test_elan_to_elan_keeps_the_time_line_and_finds_the_audio(tmp_path):
    media = '<MEDIA_DESCRIPTOR MEDIA_URL="a.wav" RELATIVE_MEDIA_URL="./a.wav" MIME_TYPE="audio/*" TIME_ORIGIN="200"/>'
    original, out = read_annotation(conversation(tmp_path / "a.eaf", media)), tmp_path / "out/a.eaf"
    (tmp_path / "a.wav").touch()
    out.parent.mkdir()
    write_aligned(out, TURNS, 5, original)
    ours = read_annotation(out)
    assert ours.tiers[:4] == original.tiers and [tier.name for tier in ours.tiers[4:]] == NEW_NAMES
    assert (ours.tiers[4].speaker, ours.tiers[4].spans) == ("Ana", [Span('"qué,', 0.7, 1)])
    assert speech_turns(ours) == speech_turns(original)
    assert ElementTree.parse(out).find("HEADER/MEDIA_DESCRIPTOR").get("RELATIVE_MEDIA_URL") == "../a.wav"


def test_elans_sample_survives_and_our_files_fit_its_schema(tmp_path, shared):
    def content(root):
        return {(each.tag, (each.text or "").strip(), *sorted(each.items())) for each in root.iter()}

    sample = shared / "formats/elan/sample_3.0.eaf.gz"
    original = read_annotation(sample)
    write_aligned(tmp_path / "copy.eaf", TURNS, 3, original)
    with gzip.open(sample) as file:
        lost = content(ElementTree.parse(file)) - content(ElementTree.parse(tmp_path / "copy.eaf"))
    assert lost == {("PROPERTY", "8778", ("NAME", "lastUsedAnnotationId"))}
    (tmp_path / "in.TextGrid").write_text(SHORT_TEXTGRID.replace("H*", "H\x0b<"))
    write_aligned(tmp_path / "new.eaf", TURNS, 3, read_annotation(tmp_path / "in.TextGrid"), tmp_path / "é 1.wav")
    assert read_annotation(tmp_path / "new.eaf").media == ("é 1.wav",)
    run("xmllint", "--noout", "--nonet", "--schema", sample.with_name("EAFv3.0.xsd"), *tmp_path.glob("*.eaf"))


def test_the_table(tmp_path):
    stray = AlignedTurn("w", "", [], [Span("spn", 0, 1)])
    write_alignment_csv(tmp_path / "a.csv", {"s": [stray], "r": TURNS[:1]})
    with open(tmp_path / "a.csv", encoding="utf-8", newline="") as file:
        assert list(csv.reader(file))[1:] == [
            ["r", "Ana", "u", "word", '"qué,', "0.7000", "1.0000", "0.3000", "0.500", '"qué,', "1", ""],
            ["r", "Ana", "u", "phone", "k", "0.7000", "0.8000", "0.1000", "0.250", '"qué,', "1", "1"],
            ["r", "Ana", "u", "phone", "e", "0.8000", "1.0000", "0.2000", "", '"qué,', "1", "2"],
            ["s", "", "w", "phone", "spn", "0.0000", "1.0000", "1.0000", "", "", "", ""],
        ]
