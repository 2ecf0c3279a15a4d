"""The name en-us, and the cache behind it. A small model stands where PocketSphinx's does, but in the slow test."""

import multiprocessing
import os
import signal
from pathlib import Path

import numpy as np
import pytest
import soundfile
from sphinx_models import write_model
from tiny import RATE, WORDS, speak

from bayesctx import System
from bayesctx.evaluate.boundaries import score_alignment
from bayesctx.exchange import import_system, pretrained
from bayesctx.lm.ngram import NgramModel

SAID = ["mask", "us", "kimi"]
NAME = Path("en-us")


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """The stand-in's folder. The working folder has a recording with its transcript in ``data``."""
    folder = write_model(tmp_path / "wheel/en-us", "ptm")
    lexicon = (folder / "words.dic").rename(folder.with_name("cmudict-en-us.dict"))
    NgramModel.uniform(WORDS).write_arpa(folder.with_name("en-us.lm.bin"))
    monkeypatch.setattr(pretrained, "cmudict_path", lambda: lexicon)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    Path("data").mkdir()
    for name in ("one", "two"):
        soundfile.write(f"data/{name}.wav", speak(SAID, np.random.default_rng(1)), RATE)
        Path(f"data/{name}.txt").write_text(" ".join(SAID))
    return folder


def graphs():
    return list(Path("cache").glob("bayesctx/systems/*/*/graph"))


def test_it_is_converted_once_and_aligns_with_no_graph(installed, cli):
    status, _, error = cli("align", "--nj", 1, "en-us", "data", "out")
    assert status == 0 and "Preparing en-us" in error and Path("out/two.TextGrid").is_file() and not graphs()
    assert cli("align", "--nj", 1, "en-us", "data", "again")[2] == "Aligned 2 of 2 recordings.\n"
    assert Path(cli("find-system", "en-us")[1].strip(), "lang/lexicon.txt").is_file()


def test_python_gets_the_graph_when_it_first_transcribes(installed):
    system = System.load("en-us")
    aligned = system.align("data/one.wav", SAID)
    assert system.name == "en-us" and not graphs()
    assert system.transcribe("data/one.wav").text == "mask us kimi" and graphs()
    assert system.align("data/one.wav", SAID) == aligned


def test_a_copy_with_other_settings_also_gets_the_graph(installed):
    System.load("en-us").with_settings({"decode": {"beam": 10}}).prepare_to_recognise()
    assert graphs()


def test_it_takes_another_language_model_or_more_words(installed, cli):
    NgramModel.uniform(["MASK", "US", "KIMI"]).write_arpa(Path("lm.arpa"))
    assert cli("transcribe", "--lm", "lm.arpa", "en-us", "data/one.wav")[1] == "one MASK US KIMI\n"
    assert cli("transcribe", "--lm", "lm.arpa", "en-us", "data/one.wav") == (0, "one MASK US KIMI\n", "")
    Path("more.txt").write_text("sumi s u m i\n")
    assert cli("update-system", "--lexicon", "more.txt", "en-us", "mine")[0] == 0
    assert cli("transcribe", "mine", "data/one.wav")[1] == "one mask us kimi\n"


def test_a_folder_of_that_name_wins(installed, cli):
    NAME.mkdir()
    assert "en-us: this is not a finished system" in cli("align", "en-us", "data", "out")[2]
    assert not Path("cache").exists()


def test_damage_and_new_versions_are_converted_again(installed, monkeypatch):
    folder = pretrained.system_folder(NAME, recognises=False)
    (folder / "model/model.npz").write_bytes(b"")
    System.load("en-us")
    with open(installed.with_name("cmudict-en-us.dict"), "a") as file:
        file.write("sumi s u m i\n")
    assert "sumi" in (System.load("en-us").folder / "lang/lexicon.txt").read_text()
    monkeypatch.setattr(pretrained, "__version__", "99")
    assert pretrained.system_folder(NAME, recognises=False) != folder


def test_a_kill_and_two_processes_at_once_do_no_harm(installed, monkeypatch):
    def write_and_note(*arguments):
        write_system(*arguments)
        with open("conversions", "a") as file:
            file.write("x")
        if Path("conversions").read_text() == "x":
            os.kill(os.getpid(), signal.SIGKILL)

    write_system, context = import_system.write_system, multiprocessing.get_context("fork")
    monkeypatch.setattr(import_system, "write_system", write_and_note)
    processes = [context.Process(target=System.load, args=["en-us"]) for _ in range(3)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    assert sorted(process.exitcode for process in processes) == [-signal.SIGKILL, 0, 0]
    assert Path("conversions").read_text() == "xx"


def test_it_works_where_there_is_no_cache(installed, cli):
    Path("cache").touch()
    pretrained._temporary_cache.cache_clear()
    status, _, error = cli("align", "--nj", 1, "en-us", "data", "out")
    assert status == 0 and "Set XDG_CACHE_HOME" in error
    assert cli("find-system", "en-us")[:2] == (1, "")


@pytest.mark.slow
def test_the_real_model_places_timits_phones(shared, cli, tmp_path, monkeypatch):
    pytest.importorskip("pocketsphinx")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    timit = shared / "data/boundaries/timit-sample"
    assert cli("align", "--nj", 1, "en-us", timit / "audio", tmp_path / "out")[0] == 0
    score = score_alignment(timit / "reference", tmp_path / "out")
    assert score.words.misses == 0 and score.phones.mean < 11  # 12 if each file trains its own boundary model
