import contextlib
import multiprocessing
import os
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile
from tiny import RATE, speak

from bayesctx.config import Config
from bayesctx.system import resume, transcribe

SYSTEM = Path(__file__).parents[1] / "stored/1/final"


def record(path, words):
    soundfile.write(path, speak(words.split(), np.random.default_rng(3)), RATE)
    return path


@pytest.fixture
def audio(tmp_path):
    return [record(tmp_path / f"{name}.wav", "mask us") for name in "abc"]


@pytest.fixture
def run(audio, tmp_path, cli, monkeypatch):
    """Runs ``transcribe --out``; gives its exit status, the recordings that it worked on, and its messages."""
    heard, work = [], transcribe._transcribe_speaker

    def noted(system, utterances):
        heard.extend(each.id for each in utterances)
        return work(system, utterances)

    def call(*options, system=SYSTEM):
        heard.clear()
        status, _, err = cli("transcribe", "--nj", 1, "--out", tmp_path / "out", *options, system, *audio)
        return status, "".join(heard), err

    monkeypatch.setattr(transcribe, "_transcribe_speaker", noted)
    return call


def test_a_stopped_run_goes_on(run, tmp_path, monkeypatch):
    replacing = resume.replacing

    def stop_at_b(path):  # after its record, and before its file
        if path.stem == "b":
            raise KeyboardInterrupt
        return replacing(path)

    with monkeypatch.context() as patch:
        patch.setattr(resume, "replacing", stop_at_b)
        assert run()[:2] == (1, "ab")
    assert run()[:2] == (0, "bc")
    assert run()[:2] == (0, "")
    assert [path.read_text()[0] for path in sorted(tmp_path.glob("out/*.txt"))] == ["a", "b", "c"]


def test_nothing_stale_is_kept(run, audio, tmp_path):
    run()
    before = (tmp_path / "out/b.txt").read_text()
    record(audio[1], "ski kim ski kim")
    assert run()[:2] == (0, "b") and (tmp_path / "out/b.txt").read_text() != before
    assert run(system=shutil.copytree(SYSTEM, tmp_path / "other"))[:2] == (0, "abc")
    assert run("--piece-seconds", 7, system=tmp_path / "other")[:2] == (0, "abc")
    run("--speaker", "x")
    audio[2].write_bytes(b"no audio")
    assert run("--speaker", "x")[:2] == (1, "abc") and not (tmp_path / "out/c.txt").exists()


def test_an_edited_or_foreign_file_is_never_overwritten(run, tmp_path):
    run()
    for name, options in {"b.txt": (), "c.srt": ("--format", "srt")}.items():
        (tmp_path / "out" / name).write_text("mine")
        status, heard, err = run(*options)
        assert (status, heard, (tmp_path / "out" / name).read_text()) == (1, "", "mine")
        assert f"{name}: this file would be overwritten" in err


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL, signal.SIGINT])
@pytest.mark.skipif(not Path("/proc/self").exists(), reason="elsewhere the workers are not forked")
def test_workers_end_with_their_parent(audio, monkeypatch, stop):
    context, config = multiprocessing.get_context("fork"), Config.load()
    reader, writer = context.Pipe(duplex=False)

    def busy(*_):
        writer.send(os.getpid())
        time.sleep(120)

    def parent():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with contextlib.suppress(KeyboardInterrupt):
            transcribe.write_transcripts(SYSTEM, transcribe.gather(audio, config, None, None), "text", None, config, 2)

    monkeypatch.setattr(transcribe, "_transcribe_speaker", busy)
    process = context.Process(target=parent)
    process.start()
    writer.close()
    assert reader.recv() != reader.recv()
    os.kill(process.pid, stop)
    assert reader.poll(60)
    with pytest.raises(EOFError):  # The pipe closes once every process that holds it has ended.
        reader.recv()
    process.join()
