import pickle
import shlex
import shutil

import kaldi_native_io
import numpy as np
import pytest
import soundfile

from bayesctx.errors import InputError
from bayesctx.features import extract
from bayesctx.features.feature_set import FeatureSet
from bayesctx.features.front_end import utterance_seed
from bayesctx.features.mfcc import MfccOptions, compute_statics, paper_features
from bayesctx.formats.htk_features import HtkFeatures, read_htk_features, write_htk_features
from bayesctx.formats.kaldi import Location, write_ark, write_scp
from bayesctx.formats.text import write_lines


def noise(count, seed=0):
    return np.random.default_rng(seed).integers(-999 * (seed + 1), 999 * (seed + 1), count).astype(np.int16)


CLIPS = {"a_1": noise(8000, 1), "a_2": noise(4000, 2), "é_1": noise(6000, 3)}


def add(data, key, samples, rate=16000):
    data.mkdir(parents=True, exist_ok=True)
    soundfile.write(data.parent / f"{key} 2.wav", samples, rate)
    for name, value in (("wav.scp", f"{key} 2.wav"), ("utt2spk", key[0])):
        with open(data / name, "a", encoding="utf-8") as file:
            file.write(f"{key} {value}\n")


def contents(data):
    features = FeatureSet.open(data)
    return {key: features.read(key) for key in features.ids}


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESCTX_NJ", "1")
    monkeypatch.setattr(extract, "_MIN_SHARD_SECONDS", 0.3)  # so that a speaker spans shards
    for key, samples in CLIPS.items():
        add(tmp_path / "my work/data", key, samples)
    return tmp_path / "my work/data"


@pytest.fixture
def made(data, cli):
    assert cli("mfcc", data)[0] == 0
    return data


@pytest.mark.parametrize("normalise", ["speaker", "utterance", "none"])
def test_features_are_normalised_and_kaldi_reads_them(data, cli, normalise):
    assert cli("mfcc", data, "--normalise", normalise)[0] == 0
    features = FeatureSet.open(data)
    assert features.frame_counts == {"a_1": 49, "a_2": 24, "é_1": 36}
    assert (features.speakers["a_2"], features.dim, features.settings["rate"]) == ("a", 25, 16000)
    options = MfccOptions.from_settings(features.settings)
    raw = {key: compute_statics(samples, 16000, options, utterance_seed(key)) for key, samples in CLIPS.items()}
    pool = {"speaker": np.vstack([raw["a_1"], raw["a_2"]]), "utterance": raw["a_2"], "none": np.zeros((1, 17))}
    expected = raw["a_2"] - pool[normalise].mean(axis=0)
    np.testing.assert_allclose(features.read_statics("a_2"), expected, atol=1e-4)
    with kaldi_native_io.RandomAccessFloatMatrixReader(f"scp:{data}/feats.scp") as theirs:
        np.testing.assert_allclose(theirs["a_2"], paper_features(expected, options), atol=1e-4)


def test_output_does_not_depend_on_jobs(data, cli):
    twin = shutil.copytree(data, data.with_name("twin"))
    assert cli("mfcc", data)[0] == cli("mfcc", twin, "--nj", 2)[0] == 0
    ours, theirs = ({path.name: path.read_bytes() for path in each.glob("features/*")} for each in (data, twin))
    assert ours == theirs and len(ours) > 2


def test_short_files_are_skipped_and_silent_ones_flagged(made, cli):
    before = contents(made)
    for key, samples in {"a_0": noise(0), "a_100": noise(100), "a_50ms": noise(800), "a_void": noise(0)}.items():
        add(made, key, samples)
    (made.parent / "a_void 2.wav").write_bytes(b"")
    add(made, "a_quiet", np.zeros(16000))
    status, _, messages = cli("mfcc", made)
    assert status == 0 and "4 utterances are skipped" in messages and "1 utterances are silent" in messages
    assert "a_50ms too short: 4 frames" in (made / "skipped.txt").read_text()
    after = contents(made)
    assert np.isfinite(after.pop("a_quiet")).all()
    np.testing.assert_equal(after, before)


def test_nothing_usable_is_an_error(tmp_path, cli):
    add(tmp_path / "data", "a", noise(100))
    assert "every utterance is empty or too short" in cli("mfcc", tmp_path / "data")[2]
    (tmp_path / "data/wav.scp").write_text("")
    assert cli("mfcc", tmp_path / "data")[0] == 1
    assert not (tmp_path / "data/feats.scp").exists()


def test_the_rate_is_the_lowest_up_to_16_khz(data, cli):
    add(data, "b", noise(44100), 44100)
    assert cli("mfcc", data)[0] == 0
    assert FeatureSet.open(data).frame_counts["b"] == 99
    add(data, "c", noise(8000), 8000)
    assert "brought down to 8000 Hz" in cli("mfcc", data)[2]
    status, _, messages = cli("mfcc", data, "--rate", 16000)
    assert status == 1 and "utterance c: this audio is at 8000 Hz, but 16000 Hz is needed" in messages
    assert FeatureSet.open(data).settings["rate"] == 8000


def test_segments_channels_raw_files_and_commands(data, cli):
    assert cli("mfcc", data, "--normalise", "none")[0] == 0
    expected = contents(data)
    long = np.concatenate([CLIPS["a_2"], CLIPS["a_1"]])
    soundfile.write(data / "long.flac", np.stack([long, long[::-1]], axis=1), 16000)
    (data / "clip.raw").write_bytes(CLIPS["é_1"].astype(">i2").tobytes())
    write_lines(data / "wav.scp", [f"long cat {shlex.quote(str(data / 'long.flac'))} |", "raw clip.raw"])
    write_lines(data / "segments", ["a_1 long 0.25 -1", "a_2 long 0 0.25", "é_1 raw 0 -1"])
    arguments = ["mfcc", data, "--normalise", "none", "--channel", 0, "--raw-rate", 16000, "--raw-encoding", "s16be"]
    assert "--allow-commands" in cli(*arguments)[2]
    assert cli(*arguments, "--allow-commands")[0] == 0
    np.testing.assert_equal(contents(data), expected)
    write_lines(data / "wav.scp", ["long echo no disc >&2; exit 3 |", "raw clip.raw"])
    assert "utterance a_1: the command failed with exit status 3: no disc" in cli(*arguments, "--allow-commands")[2]


def test_only_a_change_of_audio_or_settings_is_redone(made, cli):
    (made / "features/keep.txt").touch()
    write_lines(made / "text", [f"{key} word" for key in CLIPS])
    assert "up to date" in cli("mfcc", made)[2]
    before = FeatureSet.open(made)
    before.subset(["a_1"]).write_index(made.parent / "part")
    soundfile.write(made.parent / "a_2 2.wav", noise(4000, 9), 16000)
    assert "up to date" not in cli("mfcc", made)[2]
    assert FeatureSet.open(made).digest != before.digest
    assert (made / "features/keep.txt").exists()
    with pytest.raises(InputError, match="make the features again"):
        FeatureSet.open(made.parent / "part").read("a_1")


def test_subsets_survive_a_move_of_the_work_folder(made):
    whole, expected = FeatureSet.open(made), contents(made)
    part = pickle.dumps(whole.subset(["a_2", "unknown"]))
    assert b"a_1" not in part
    pickle.loads(part).write_index(made.parent / "part")
    moved = made.parent.rename(made.parent.with_name("moved"))
    np.testing.assert_equal(contents(moved / "data"), expected)
    np.testing.assert_equal(contents(moved / "part"), {"a_2": expected["a_2"]})
    assert FeatureSet.open(moved / "part").settings == whole.settings
    assert FeatureSet.open(moved / "part").read_statics("a_2").shape == (24, 17)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("features.json", '"version": 1', '"version": 2', "Upgrade"),
        ("features.json", '"dim"', '"dam"', "damaged"),
        ("utt2num_frames", "a_1 49", "a_1 50", "utt2num_frames says 50"),
        ("utt2num_frames", "a_1 49", "a_1", "not 2"),
    ],
)
def test_damaged_indexes(made, name, old, new, message):
    (made / name).write_bytes((made / name).read_bytes().replace(old.encode(), new.encode()))
    with pytest.raises(InputError, match=message):
        contents(made)


def test_another_tools_features(tmp_path):
    (data := tmp_path / "data/train").mkdir(parents=True)
    with pytest.raises(InputError, match="bayesctx mfcc"):
        FeatureSet.open(data)
    matrices = {"b": np.ones((4, 3)), "a": np.full((2, 3), np.nan), "empty": np.zeros((0, 0))}
    index = write_ark(tmp_path / "raw.ark", matrices.items())
    write_scp(data / "feats.scp", {key: Location("raw.ark", at.offset) for key, at in index.items()})
    features = FeatureSet.open(data)
    assert (features.settings, features.frame_counts) == ({"kind": "external", "dim": 3}, {"a": 2, "b": 4})
    assert features.read("b").sum() == 12 and tmp_path / "raw.ark" in features.files
    with pytest.raises(InputError, match="finite"):
        features.read("a")
    with pytest.raises(InputError, match="no static features"):
        features.read_statics("b")


@pytest.mark.parametrize(("utterances", "chunks"), [(1, 1), (20, 3), (2400, 24), (18000, 50)])
def test_chunks_are_consecutive_and_even(tmp_path, utterances, chunks):
    counts = {f"{number:05}": 500 for number in range(utterances)}
    index = dict.fromkeys(counts, Location("x", 0))
    parts = FeatureSet(tmp_path, tuple(counts), counts, {key: key for key in counts}, {}, "", index, {}).chunks()
    assert [key for part in parts for key in part.ids] == list(counts)
    assert len(parts) == chunks and np.ptp([len(part.ids) for part in parts]) <= 1


@pytest.mark.parametrize(
    ("form", "source"),
    [("htk", "."), ("htk", "htk.scp"), ("htk-compressed", "."), ("kaldi", "feats.ark"), ("kaldi", "feats.scp")],
)
def test_export_then_import(made, cli, form, source):
    out, back = made.parent / "out", made.parent / "back"
    assert cli("export-features", "--format", form, made, out)[0] == 0
    assert cli("import-features", out / source, back)[0] == 0
    assert FeatureSet.open(back).settings == {"kind": "external", "dim": 25}
    for key, frames in contents(made).items():
        np.testing.assert_allclose(contents(back)[key], frames, atol=1e-3 if "compressed" in form else 0)
    if form == "htk":
        assert read_htk_features(out / "a_1.mfc").kind == "MFCC_E_N_D_Z"
    if form == "kaldi":
        assert (out / "frame_shift").read_text() == "0.01\n"


def test_exchange_refusals(made, tmp_path, cli):
    assert "the data directory itself" in cli("export-features", made, made)[2]
    assert "already in place" in cli("import-features", made / "feats.scp", made)[2]
    (source := tmp_path / "htk").mkdir()
    assert "no features here" in cli("import-features", source, tmp_path / "new")[2]
    for name, shift in (("a", 0.01), ("b", 0.005)):
        write_htk_features(source / f"{name}.mfc", HtkFeatures(np.ones((3, 2)), shift, "USER"))
    assert "'b' has 2 values every 5 ms, where the first" in cli("import-features", source, tmp_path / "new")[2]
    assert not (tmp_path / "new/feats.scp").exists()
