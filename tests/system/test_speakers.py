import csv
import json
import shutil

import numpy as np
import pytest
import soundfile
from scipy.signal import lfilter
from tiny import RATE, WORDS, speak

from bayesctx import System
from bayesctx.evaluate.wer import count_errors
from bayesctx.formats.textgrid import read_textgrid

AUTO = ("--speakers", "auto", "--piece-seconds", 10, "--nj", 1)
PLAN = {"a1": "a", "a2": "a", "b1": "b", "talk": "abab"}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Two voices, which differ in their microphones; `talk` has four turns."""
    random, folder = np.random.default_rng(0), tmp_path_factory.mktemp("voices")
    for name, speakers in PLAN.items():
        texts = [random.permutation(WORDS * 2) for _ in speakers]
        filters = {"a": [1, 0, 0.6], "b": [1, 0, -0.6]}
        turns = [lfilter(filters[each], 1, speak(words, random)) for each, words in zip(speakers, texts, strict=True)]
        soundfile.write(folder / f"{name}.wav", np.concatenate(turns), RATE)
        (folder / f"{name}.txt").write_text(" ".join(np.concatenate(texts)))
    return folder


def test_transcribe_names_the_voices(final, data, tmp_path, cli):
    status, out, err = cli("transcribe", *AUTO, "--format", "json", "--rttm", tmp_path / "rttm", final, data)
    found, said = {each["name"]: each for each in map(json.loads, out.splitlines())}, (data / "talk.txt").read_text()
    turns = {name: [turn["speaker"][-1] for turn in each["turns"]] for name, each in found.items()}
    assert turns == {"a1": ["1"], "a2": ["1"], "b1": ["2"], "talk": list("1212")}
    assert status == 0 and found["b1"]["speaker"] == "speaker2" and "in a1, a2, talk" in err
    assert count_errors(said.split(), found["talk"]["text"].split()).errors < len(said.split()) / 4
    for word in found["talk"]["words"]:
        (turn,) = (each for each in found["talk"]["turns"] if each["start"] <= word["start"] < each["end"])
        assert word["speaker"] == turn["speaker"] and word["end"] <= turn["end"]
    rows = [line.split() for line in (tmp_path / "rttm").read_text().splitlines()]
    assert [(row[7], float(row[3])) for row in rows[3:]] == [(t["speaker"], t["start"]) for t in found["talk"]["turns"]]
    assert cli("transcribe", *AUTO, "--nj", 2, "--format", "json", final, data)[1] == out
    system = System.load(final, {"listening": {"piece_seconds": 10.0}})
    transcripts = system.transcribe_by_voice(sorted(data.glob("*.wav")))
    assert [line for each in transcripts for line in each.lines("json")] == out.splitlines()
    cues = [cue.split("\n") for cue in "\n".join(transcripts[-1].lines("srt")).split("\n\n")]
    assert [cue[0] for cue in cues] == [str(number + 1) for number in range(len(cues))]
    assert [cue[2][:10] for cue in cues if "[" in cue[2]] == ["[speaker1]", "[speaker2]"] * 2


def test_one_voice_gives_what_its_label_gives(final, data, cli):
    files = data / "a1.wav", data / "a2.wav"
    for chosen in (files, files[:1]):
        labelled = cli("transcribe", "--format", "ctm", "--piece-seconds", 5, "--speaker", "x", final, *chosen)[1]
        assert cli("transcribe", "--format", "ctm", *AUTO, "--piece-seconds", 5, final, *chosen)[1] == labelled


def test_labels_are_kept_and_faulty_files_reported(final, data, tmp_path, cli):
    (tmp_path / "utt2spk").write_text("a1 speaker1\n")
    (tmp_path / "broken.wav").write_text("This is not audio.")
    soundfile.write(tmp_path / "silent.wav", np.zeros(RATE), RATE)
    files = data / "a1.wav", data / "b1.wav", tmp_path / "broken.wav", tmp_path / "silent.wav"
    status, out, err = cli("transcribe", *AUTO, "--format", "json", "--utt2spk", tmp_path / "utt2spk", final, *files)
    assert status == 1 and err.count("error:") == 1
    assert [json.loads(line).get("speaker") for line in out.splitlines()] == [None, "speaker2", None]
    assert "nothing to group" in cli("transcribe", *AUTO, "--speaker", "x", final, files[0])[2]
    assert "needs --speakers auto" in cli("transcribe", "--rttm", tmp_path / "rttm", final, files[0])[2]


def test_a_lost_transcript_is_made_again_as_it_was(final, data, tmp_path, cli):
    call = "transcribe", *AUTO, "--format", "ctm", "--out", tmp_path, final, data
    cli(*call)
    before = {path: path.read_text() for path in tmp_path.glob("*.ctm")}
    (tmp_path / "b1.ctm").unlink()
    assert "already has 3 of the 4" in cli(*call)[2]
    assert {path: path.read_text() for path in tmp_path.glob("*.ctm")} == before


def test_align_gives_each_voice_its_tiers(final, data, tmp_path, cli):
    data = shutil.copytree(data, tmp_path / "data")
    shutil.copy(data / "a1.wav", data / "untranscribed.wav")
    assert cli("align", *AUTO, final, data, out := tmp_path / "out")[0] == 0
    tiers, said = read_textgrid(out / "talk.TextGrid"), np.reshape((data / "talk.txt").read_text().split(), (4, -1))
    assert [word.text for word in tiers["speaker1 - words"]] == list(said[0::2].flat)
    assert [word.text for word in tiers["speaker2 - words"]] == list(said[1::2].flat)
    assert list(read_textgrid(out / "b1.TextGrid")) == ["words", "phones"]
    with open(out / "alignments.csv") as table:
        assert {row["speaker"] for row in csv.DictReader(table) if row["recording"] == "b1"} == {"speaker2"}
    assert len((out / "speakers.rttm").read_text().splitlines()) == 7
    system = System.load(final, {"listening": {"piece_seconds": 10.0}})
    (found,) = system.align_by_voice([soundfile.read(data / "talk.wav")], [list(said.flat)])
    starts = sorted(word.start for name in ("speaker1", "speaker2") for word in tiers[f"{name} - words"])
    assert np.median(np.abs(np.subtract([word.start for word in found.words], starts))) < 0.01 and len(found.turns) == 4
