from pathlib import Path

import pytest
from annotations import conversation

from bayesctx.corpus.annotated import read_annotated
from bayesctx.corpus.common_voice import common_voice_tables, read_common_voice
from bayesctx.corpus.datadir import DataDir, Utterance, write_data_dir
from bayesctx.corpus.pairing import annotation_files, plain_transcripts
from bayesctx.errors import InputError

HEADER = "client_id\tpath\tsentence_id\tsentence\tup_votes\tage\n"


def test_each_turn_is_an_utterance(tmp_path):
    audio = tmp_path / "day 1.wav"
    recording = read_annotated(audio, conversation(tmp_path / "a.eaf"), duration=2.9)
    assert list(recording.utterances.values()) == [
        Utterance("Ana_María-day_1-00000500-00002000", "Ana_María", ("¿Qué", "tal?"), str(audio), 0.5, 2),
        Utterance("Bo-day_1-00001500-00003000", "Bo", ("bien", "&", "tú"), str(audio), 1.5, 2.9),
    ]
    assert recording.unused_tiers == ["English", "Bo-FreeTranslation"]
    write_data_dir(tmp_path / "data", recording.utterances)
    assert DataDir.load(tmp_path / "data").utterances == recording.utterances


def test_unnamed_speakers_equal_times_and_turns_beyond_the_audio(tmp_path):
    path, warnings = tmp_path / "a.srt", []
    path.write_text("".join(f"00:00:0{at},000 --> 00:00:0{at + 1},000\nword\n\n" for at in (1, 1, 7)))
    recording = read_annotated(tmp_path / "a.wav", path, duration=5, warning=warnings.append)
    assert list(recording.utterances) == ["a-00001000-00002000", "a-00001000-00002000_"]
    assert "'word' at 7 s" in str(*warnings)
    named = read_annotated(tmp_path / "a.wav", path, speaker="kim")
    assert {each.speaker for each in named.utterances.values()} == {"kim"}


def test_finding_each_recordings_annotation():
    files = map(Path, "A.TextGrid a.srt b.en.vtt c.en.srt c.fr.srt other/d.eaf e.1.srt".split())
    found = annotation_files([Path(f"{name}.wav") for name in "abcde"], files)
    assert found == {Path("a.wav"): Path("A.TextGrid"), Path("b.wav"): Path("b.en.vtt")}


def test_recordings_whose_names_differ_only_in_case_do_not_share_a_transcript():
    recordings = [Path(f"{name}.wav") for name in ("sa", "Sa", "SA")]
    found = annotation_files(recordings, [Path("sa.TextGrid"), Path("Sa.TextGrid")])
    assert found == {Path("sa.wav"): Path("sa.TextGrid"), Path("Sa.wav"): Path("Sa.TextGrid")}
    assert list(plain_transcripts([*recordings, Path("sa.txt")]).values()) == [Path("sa.txt"), None, None]


@pytest.fixture
def common_voice(tmp_path):
    (tmp_path / "clips").mkdir()
    for name in ("a.mp3", "b.wav"):
        (tmp_path / "clips" / name).touch()
    return tmp_path


def test_common_voice(common_voice):
    rows = f'{"f" * 128}\ta.mp3\t1\t"Open quote\t2\t\n\tb.mp3\t2\t"Say ""b"""\t2\t\nx\tc.mp3\t3\tGone\t2\t\n'
    (common_voice / "validated.tsv").write_text(HEADER + rows)
    warnings = []
    assert list(read_common_voice(common_voice, warning=warnings.append).values()) == [
        Utterance("a", "f" * 16, ('"Open', "quote"), str(common_voice / "clips/a.mp3")),
        Utterance("b", "b", ("Say", '"b"'), str(common_voice / "clips/b.wav")),
    ]
    assert "validated.tsv:4: 1 of 3 clips have no audio: c.mp3" in str(*warnings)
    assert list(common_voice_tables(common_voice)) == ["validated"] and not common_voice_tables(common_voice / "clips")


@pytest.mark.parametrize(
    "text, message",
    [
        ("path,sentence\n", "1: there is no column 'path'"),
        (HEADER + "x\ta.mp3\n", "2: this row has 2 cells"),
        (HEADER + "x\ta.mp3\t1\tone\nx\ta.mp3\t1\ttwo\n", "3: 'a.mp3' is listed before"),
        (HEADER + 'x\ta.mp3\t1\t"one\ttwo"\t2\t\n', "2: .*holds a tab"),
        (HEADER + 'x\ta.mp3\t1\t"one\ntwo"\t2\t\n', "2: .*a line break"),
        (HEADER + "x\tz.mp3\t1\tone\n", "1 of 1 clips have no audio"),
    ],
)
def test_common_voice_refusals(common_voice, text, message):
    (common_voice / "dev.tsv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_common_voice(common_voice / "dev.tsv")
