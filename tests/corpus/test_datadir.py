import os
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesctx.config import Config
from bayesctx.corpus import subsets
from bayesctx.corpus.datadir import DataDir, Utterance, read_transcripts, write_data_dir
from bayesctx.corpus.prepared import CorpusOptions, Part
from bayesctx.errors import InputError

CLEAN = {
    "wav.scp": "r1 /a/my data/é 1.wav\nr2 sox b.wav -t wav - |\n",
    "segments": "13_1 r2 0 -1\n1_2 r1 0.5 1.25\n1_4 r1 1.25 -1\n",
    "text": "13_1 café solo\n1_2 don't\n1_4\n",
    "utt2spk": "13_1 13\n1_2 1\n1_4 1\n",
}
EXPECTED = [
    Utterance("13_1", "13", ("café", "solo"), "sox b.wav -t wav - |"),
    Utterance("1_2", "1", ("don't",), "/a/my data/é 1.wav", 0.5, 1.25),
    Utterance("1_4", "1", (), "/a/my data/é 1.wav", 1.25),
]


def make(folder, files, encode=str.encode):
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / name).write_bytes(encode(text))
    return folder


@pytest.mark.parametrize(
    "encode",
    [
        str.encode,
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: unicodedata.normalize("NFD", text).encode(),
        lambda text: "\n\n".join(line.replace(" ", "\t ", 1) for line in reversed(text.splitlines())).encode(),
        lambda text: (text + text).encode(),
        lambda text: text.replace("café ", "café\u00a0").encode(),
    ],
)
def test_an_ordinary_file_reads_as_the_clean_one(tmp_path, encode):
    assert list(DataDir.load(make(tmp_path, CLEAN, encode)).utterances.values()) == EXPECTED


@pytest.mark.parametrize(("line", "is_warned"), [("1_2\tana\tel niño", True), ("1_2\tel \tniño\t", False)])
def test_another_column_beside_the_words_brings_a_warning(tmp_path, caplog, line, is_warned):
    DataDir.load(make(tmp_path, CLEAN | {"text": f"1_4 no\n{line}\n13_1 sí\n"}))
    assert ("text:2: 1 lines seem to have another column" in caplog.text) == is_warned


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("reco2file_and_channel", "R1 a A\nr2 b B\n", "1 recordings of wav.scp have no channel here: r1"),
        ("spk2gender", '"1" "f"\n13 m\n', 'no line for 1, but there are for others: "1"'),
        ("spk2gender", "1\tf\tchecked\n13\tm\n", "spk2gender:1: 1 lines have another column"),
        ("spk2gender", "1 f\n", None),
        ("spk2gender", "1 f\n13 m\n14 m\n", None),
    ],
)
def test_a_table_that_misses_its_keys_brings_a_warning(tmp_path, caplog, name, text, message):
    DataDir.load(make(tmp_path, CLEAN | {"spk2gender": "", name: text})).speaker_table("gender")
    assert message in caplog.text if message else not caplog.text


def test_written_tables_are_sorted_by_code_point_and_read_back(tmp_path):
    write_data_dir(tmp_path, reversed(EXPECTED), {"gender": {"1": "f", "13": "m", "absent": "m"}})
    assert (tmp_path / "text").read_bytes() == CLEAN["text"].encode()
    assert (tmp_path / "spk2utt").read_bytes() == b"1 1_2 1_4\n13 13_1\n"
    data = DataDir.load(tmp_path)
    assert list(data.utterances.values()) == EXPECTED
    assert data.speaker_table("gender") == {"1": "f", "13": "m"}
    assert read_transcripts(tmp_path)["13_1"] == ("café", "solo")
    with pytest.raises(InputError, match="spk2accent"):
        data.speaker_table("accent")


def test_rewriting_touches_only_changed_files_and_removes_only_our_own(tmp_path):
    make(tmp_path, {"keep.txt": "mine", "spk2age": "1 30\n"})
    write_data_dir(tmp_path, EXPECTED)
    os.utime(tmp_path / "text", (1, 1))
    write_data_dir(tmp_path, EXPECTED)
    assert (tmp_path / "text").stat().st_mtime == 1
    write_data_dir(tmp_path, [Utterance("u", "s", None, "/u.wav")])
    assert {path.name for path in tmp_path.glob("[!.]*")} == {"keep.txt", "spk2age", "wav.scp", "utt2spk", "spk2utt"}


@pytest.mark.parametrize("listed", ["../audio/é.wav", "audio/é.wav", "audio\\é.wav", '"audio/é.wav"'])
def test_relative_audio_is_found_and_speakers_default_to_ids(tmp_path, listed):
    name = unicodedata.normalize("NFD", "é.wav")
    make(tmp_path / "audio", {name: ""})
    data = DataDir.load(make(tmp_path / "train", {"wav.scp": f"u {listed}\n"}))
    assert data.utterances == {"u": Utterance("u", "u", None, str(tmp_path / "audio" / name))}


def test_features_stand_in_for_audio_and_spk2utt_for_utt2spk(tmp_path):
    data = DataDir.load(make(tmp_path, {"feats.scp": "u a.ark:2\n", "spk2utt": "s u\n"}))
    assert data.utterances == {"u": Utterance("u", "s", None, "")}
    assert [path.name for path in data.files] == ["feats.scp", "spk2utt"]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("text", "1_2 a\n1_2 b\n", "text:2: the id '1_2' is also on line 1"),
        ("text", "1_2,a\n", "text:1: 1 of 1 ids have no audio"),
        ("utt2spk", "1_2\n", "utt2spk:1: nothing follows"),
        ("utt2spk", "1_2 Ana María\n", "utt2spk:1: .* not one speaker"),
        ("segments", "1_2 r1 0,5 1,5\n", "segments:1: .* decimal point"),
        ("segments", "1_2 r1 2 1\n", "segments:1: a segment cannot"),
        ("segments", "1_2 r1 nan 1\n", "segments:1: a segment cannot"),
        ("segments", "1_2 r9 0 1\n", "segments:1: the recording 'r9'"),
        ("segments", "", "no utterances"),
    ],
)
def test_faults_are_named(tmp_path, name, text, message):
    with pytest.raises(InputError, match=message):
        DataDir.load(make(tmp_path, CLEAN | {name: text}))


@given(st.sampled_from(sorted(CLEAN)), st.integers(0, 60), st.integers(0, 9), st.binary(max_size=6))
def test_damage_gives_a_clear_error_or_a_directory_that_survives_writing(tmp_path_factory, name, at, cut, junk):
    folder = make(tmp_path_factory.mktemp("data"), CLEAN)
    content = CLEAN[name].encode()
    (folder / name).write_bytes(content[:at] + junk + content[at + cut :])
    try:
        data = DataDir.load(folder)
    except InputError as error:
        assert error.path and error.remedy
    else:
        write_data_dir(folder / "copy", data.utterances)
        assert DataDir.load(folder / "copy").utterances == data.utterances


def people(folder, sizes):
    said = [
        Utterance(f"s{s}-{n}", f"s{s}", ("a",), "/a.wav", n, n + 36.0)
        for s, size in enumerate(sizes)
        for n in range(size)
    ]
    return write_data_dir(folder, said, {"gender": {f"s{s}": "fm"[s % 2] for s in range(len(sizes))}})


def test_subsets_by_hours_are_balanced_and_nested(tmp_path, caplog):
    data = people(tmp_path / "all", [2, 30, 30])
    small, large = subsets.by_hours(data, 0.055), subsets.by_hours(data, 0.195)
    assert set(small) < set(large)
    kept = subsets.write_subset(data, large, tmp_path / "part")
    assert [len(ids) for ids in kept.speakers.values()] == [2, 9, 9]
    assert subsets.by_hours(data, 9, {"s1-0": 1.0}) == ["s1-0"] and "holds only" in caplog.text


def test_subsets_by_value_combine_to_the_whole(tmp_path):
    data = people(tmp_path / "all", [2, 3, 4])
    halves = [subsets.write_subset(data, subsets.by_speaker_value(data, "gender", v), tmp_path / v) for v in "fm"]
    assert [len(half.utterances) for half in halves] == [6, 3]
    whole = subsets.combine(halves, tmp_path / "whole")
    assert (whole.utterances, whole.speaker_tables) == (data.utterances, data.speaker_tables)
    with pytest.raises(InputError, match="Choose from: f, m"):
        subsets.by_speaker_value(data, "gender", "x")
    with pytest.raises(InputError, match="replace an input"):
        subsets.combine(halves, tmp_path / "f")
    other = write_data_dir(tmp_path / "other", [Utterance("s0-0", "s0", None, "/b.wav")])
    with pytest.raises(InputError, match="both get the id 's0-0'"):
        subsets.combine([data, other], tmp_path / "clash")


@given(st.lists(st.integers(1, 12), min_size=1, max_size=9).filter(lambda sizes: sum(sizes) >= 3))
def test_folds_and_held_out_sets_are_partitions(tmp_path_factory, sizes):
    data = people(tmp_path_factory.mktemp("data"), sizes)
    folds = subsets.speaker_folds(data, 3)
    parts = subsets.hold_out(Part.of(data), ["dev", "test"], Config.load().build("corpus", CorpusOptions))
    for groups in (folds, [[each.id for each in part.utterances] for part in parts.values()]):
        assert all(groups) and sorted(sum(groups, [])) == list(data.utterances)
    if len(sizes) >= 3:
        assert sum(len({key.split("-")[0] for key in fold}) for fold in folds) == len(sizes)
