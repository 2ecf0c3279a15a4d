import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import soundfile

from bayesctx.formats.bundle import BundleFormat
from bayesctx.inspection.facts import fact_lines, size_text
from bayesctx.inspection.info import describe

STORED = Path(__file__).parents[1] / "stored"


def everything_in(folder):
    return [folder, *(path for path in sorted(folder.rglob("*")) if "__pycache__" not in path.parts)]


def test_every_stored_sample_is_described_by_the_kind_that_it_states():
    paths = [path for folder in STORED.glob("[0-9]*") for path in everything_in(folder)]
    assert len(paths) > 80
    for path in paths:
        facts = describe(path, arrays=True)
        assert "unreadable" not in facts and facts["kind"] != "file" and list(fact_lines(facts)), path
        json.dumps(facts, allow_nan=False)
        if path.suffix == ".npz":
            with np.load(path) as bundle:
                assert facts["kind"] == json.loads(bundle["meta.json"])["kind"]
                assert {*facts.get("arrays", ()), "meta.json"} == set(bundle)
    assert describe(STORED / "1/final")["kind"] == "finished system"


def test_sizes_agree_with_the_files(tiny_work):
    data, tri = describe(tiny_work / "data/dev"), describe(tiny_work / "tri")
    said = [line.split()[1:] for line in (tiny_work / "data/dev/text").read_text().splitlines()]
    frames = {name: np.loadtxt(tiny_work / f"data/{name}/utt2num_frames", usecols=1).sum() for name in ("train", "dev")}
    assert (data["utterances"], data["speakers"], data["words"]) == (20, 2, sum(map(len, said)))
    assert data["frames"] == frames["dev"] and data["holds"]["*.wav"].startswith("audio, 20 files")
    with np.load(tiny_work / "tri/model.npz") as model:
        assert (tri["model.npz"]["states"], tri["model.npz"]["Gaussians"]) == (
            len(model["stay"]),
            len(model["outputs.means"]),
        )
    assert (tri["alignments.npz"]["utterances"], tri["alignments.npz"]["frames"]) == (120, frames["train"])
    assert describe(tiny_work / "tri/nbest_dev")["lattices.npz"]["form"] == "N-best lists"
    assert describe(tiny_work / "tri/model.npz")["bytes"] == (tiny_work / "tri/model.npz").stat().st_size
    lm = describe(tiny_work / "lm/lm.npz")
    assert lm["1-grams"] == lm["words"] + 2 and lm["n-grams"] == sum(lm[f"{n + 1}-grams"] for n in range(lm["order"]))
    whole = describe(tiny_work)
    assert whole["kind"] == "work folder" and whole["holds"]["lang/"].startswith("lexicon, ")
    assert [size_text(size) for size in (999, 1000, 2_345_678)] == ["999 B", "1.0 kB", "2.3 MB"]


def test_it_tells_what_a_moved_model_was_made_from_and_what_has_changed(tiny_work, tmp_path, monkeypatch, cli):
    for name in ("data", "lang", "mono"):
        shutil.copytree(tiny_work / name, tmp_path / name)
    shutil.copytree(tiny_work / "tri", tmp_path / "tri", ignore=shutil.ignore_patterns("*_dev", "*_test"))
    shutil.copy(tiny_work / "timing.tsv", tmp_path)
    monkeypatch.chdir(tmp_path)
    before = {path: path.stat().st_mtime_ns for path in everything_in(tmp_path)}
    status, out, _ = cli("info", "--json", "tri/model.npz", "tri")
    made, of_folder = (json.loads(line)["made by train-tri"] for line in out.splitlines())
    assert status == 0 and made == of_folder and "out of date" not in made
    assert made["from"]["lang"] == "lang.npz (by prepare-lang)"
    assert made["from"]["data/train"] == "features.json, feats.scp (by mfcc); utt2spk, text"
    assert made["options"]["trainer.tree"]["states"] == 50 and made["earlier stages"]["train-mono"] == ["mono"]
    assert before == {path: path.stat().st_mtime_ns for path in everything_in(tmp_path)}

    Path("data/train/text").write_text("train0-00 ask\n")
    shutil.copy("mono/model.npz", "tri")
    Path("mono/alignments.npz").unlink()
    made = describe(Path("tri"))["made by train-tri"]
    assert made["out of date"] == "data/train/text has changed" and made["changed since"] == ["model.npz"]
    assert made["from"]["mono"].endswith("1 no longer there")
    Path("tri/.bayesctx/train-tri.provenance").unlink()
    assert describe(Path("tri"))["made by"].startswith("train-tri, which left no record")


def test_a_kind_or_a_version_that_we_do_not_know_is_still_described(tmp_path, cli):
    BundleFormat("pitch tracks", 3).write(tmp_path / "a", {"hz": np.zeros((4, 2))}, {"ids": list("abcdefghijklmno")})
    BundleFormat("acoustic model", 99).write(tmp_path / "model.npz", {}, {"note": "\x1b[2J"})
    status, out, _ = cli("info", tmp_path / "a", tmp_path / "model.npz")
    assert status == 0 and "pitch tracks" in out and "hz  float64 (4, 2)" in out and "(15 in all)" in out
    assert "Upgrade bayesctx" in out and "\x1b" not in out


@pytest.mark.parametrize("keep", [0, 100, -100])
def test_a_damaged_file_is_named_and_the_rest_of_its_folder_described(tiny_work, tmp_path, cli, keep):
    (tmp_path / "model.npz").write_bytes((tiny_work / "tri/model.npz").read_bytes()[:keep])
    (tmp_path / "settings.json").write_text('{"kind": ')
    shutil.copy(tiny_work / "lang/lang.npz", tmp_path)
    for name in ("model.npz", "settings.json"):
        status, _, said = cli("info", tmp_path / name)
        assert status == 1 and name in said and "Copy it again" in said
    status, out, said = cli("info", tmp_path)
    assert status == 1 and "model.npz" in said and "settings.json" in said and "pronunciations" in out


def test_a_damaged_compressed_zip_is_named(tmp_path, cli):
    with zipfile.ZipFile(path := tmp_path / "model.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("meta.json", "{}" * 100)
    path.write_bytes(path.read_bytes()[:39] + b"\xff" + path.read_bytes()[40:])  # the first byte after its header
    status, _, said = cli("info", path)
    assert status == 1 and "model.zip: this file is damaged" in said


def test_every_kind_of_audio_that_is_read_is_described(tmp_path):
    soundfile.write(tmp_path / "a.aiff", np.zeros(4000), 8000)
    (tmp_path / "a.raw").write_bytes(bytes(100))
    assert describe(tmp_path / "a.aiff")["seconds"] == 0.5
    assert describe(tmp_path / "a.raw")["kind"] == "audio without a header"


@pytest.mark.slow
@pytest.mark.parametrize("call", ["info tri", "show-tree tri a", "show-alignments tri"])
def test_a_closed_pipe_ends_the_output_quietly(tiny_work, call):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "bayesctx", *call.split()]
    ran = subprocess.run(command, cwd=tiny_work, stdout=writing, stderr=subprocess.PIPE, check=False)
    os.close(writing)
    assert ran.stderr == b""
