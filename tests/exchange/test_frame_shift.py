"""Features carry their frame shift, however it is found out, and times follow it."""

import shutil

import pytest

from bayesctx.features.feature_set import FeatureSet
from bayesctx.formats.kaldi import write_ark, write_scp
from bayesctx.formats.spans import read_ctm


def halved(tiny_work, name, folder, tables=("wav.scp", "text", "utt2spk")):
    """A data directory without features, and a Kaldi archive of every second frame."""
    (folder / name).mkdir()
    for table in tables:
        shutil.copy(tiny_work / "data" / name / table, folder / name)
    features = FeatureSet.open(tiny_work / "data" / name)
    return write_ark(folder / f"{name}.ark", ((key, features.read(key)[::2]) for key in features.ids))


def test_words_of_20_ms_frames_are_timed_in_true_seconds(tiny_work, tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BAYESCTX_CONFIG", str(tiny_work / "data/settings.toml"))
    monkeypatch.setenv("BAYESCTX_NJ", "1")
    for name in ("train", "dev"):
        halved(tiny_work, name, tmp_path)
        assert "every 20 ms" in cli("import-features", f"{name}.ark", name)[2]
    lang, lm = tiny_work / "lang", tiny_work / "lm"
    for call in (
        ["train-mono", "--positions", 2, "train", lang, "mono"],
        ["make-graph", lang, lm, "mono", "graph"],
        ["decode", "dev", "graph", "mono", "lattices"],
        ["tune-first-pass", "dev", "lattices", "tuned"],
        ["rescore", "dev", "lattices", "tuned"],
    ):
        assert cli(*call)[0] == 0
    frames = FeatureSet.open(tiny_work / "data/dev").frame_counts
    pauses = sorted(
        frames[key] / 100 - words[-1].end for key, words in read_ctm(tmp_path / "tuned/dev/words.ctm").items()
    )
    assert 0.1 < pauses[len(pauses) // 2] < 0.4  # the synthesiser ends on 0.12 to 0.4 s of silence


@pytest.mark.parametrize(("stated", "options", "shift"), [("0.03\n", [], 0.03), ("0.03\n", ["--shift-ms", 25], 0.025)])
def test_a_stated_shift_needs_no_audio(tiny_work, tmp_path, cli, stated, options, shift):
    write_scp(tmp_path / "feats.scp", halved(tiny_work, "dev", tmp_path, ["text"]))
    (tmp_path / "frame_shift").write_text(stated)
    assert cli("import-features", *options, tmp_path / "feats.scp", tmp_path / "dev")[0] == 0
    assert FeatureSet.open(tmp_path / "dev").frame_shift == shift
    assert FeatureSet.open(tmp_path).frame_shift == 0.03  # Kaldi's own data directory, used as it is


def test_a_shift_that_nothing_states_brings_a_warning_and_a_wrong_one_an_error(tiny_work, tmp_path, cli):
    halved(tiny_work, "dev", tmp_path, ["text"])
    status, _, messages = cli("import-features", tmp_path / "dev.ark", tmp_path / "dev")
    assert status == 0 and "give --shift-ms" in messages and FeatureSet.open(tmp_path / "dev").frame_shift == 0.01
    (tmp_path / "frame_shift").write_text("10 ms\n")
    assert (
        "frame_shift:1: this is not a frame shift" in cli("import-features", tmp_path / "dev.ark", tmp_path / "dev")[2]
    )
