"""Running recipes as a user does, and the synthetic corpus in the layouts that they read."""

import contextlib
import io
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import tiny

from bayesctx.cli.main import program

ROOT = Path(__file__).resolve().parents[1]
DEFAULT_ROWS = {"mono", "tri", "tri+C1L3R3.none", "tri+C1L3R3.hard", "tri+C1L3R3.soft", "best"}
ENVIRONMENT = {"BAYESCTX_PYTHON": sys.executable}
# The experiments expect CMUdict's phones, and a corpus of few words to speak letters.
CMU_PHONES = {"a": "AA", "i": "IY", "u": "UW", "k": "K", "s": "S", "m": "M"}
LETTERS = dict(zip(tiny.WORDS, "ABCDEFGHIJKL", strict=True))
UNSPOKEN = "ZERO ONE TWO THREE FOUR FIVE SIX SEVEN EIGHT NINE M N O P Q R S T U V W X Y Z".split()  # isolated words too
SETTINGS = """
[lda]
dim = 12
splice = 2
[polyphones]
root_gaussians = 8
[bootstrap]
samples = 200
[network]
width = 48
output_dim = 32
head_units = 16
step = 2
[training]
epochs = 5
chunk_seconds = 1.0
learning_rate = 0.02
"""
# Stands in for `python -P -m bayesctx`: it leaves its call in a file, and waits until the test has made it.
_RELAY = """#!/usr/bin/env bash
printf '%s\\0' "$PWD" "$BAYESCTX_CONFIG" "$BAYESCTX_DEFAULTS" "$BAYESCTX_TIMING" "${{@:4}}" >'{call}'
echo >&{asking}
read -r -u {answered} && cat '{printed}'
"""


def command(name, *options):
    return [str(ROOT / "recipes" / name / "run.sh"), *map(str, options)]


def recipe(name, *options, check=True, **environment):
    settings = {"env": os.environ | ENVIRONMENT | environment, "cwd": "/", "capture_output": True, "text": True}
    done = subprocess.run(command(name, *options), **settings)
    assert not check or done.returncode == 0, done.stderr[-3000:]
    assert "Traceback" not in done.stderr
    return done


def recipe_in_this_process(name, *options, **environment):
    """Run a recipe's script, but each of its subcommands here; gives what it printed, as a completed process.

    On tiny data, starting Python and loading the kernels for each of hundreds of calls is most of a recipe's cost.
    """
    with tempfile.TemporaryDirectory() as folder:
        relay, call, printed = (Path(folder, each) for each in ("relay", "call", "printed"))
        (asked, asking), (answered, answering) = os.pipe(), os.pipe()
        relay.write_text(_RELAY.format(call=call, printed=printed, asking=asking, answered=answered))
        relay.chmod(0o755)
        environment |= {"BAYESCTX_PYTHON": str(relay), "BAYESCTX_NJ": "1"}
        with open(Path(folder, "out"), "w+") as out, open(Path(folder, "err"), "w+") as err:
            settings = {"env": os.environ | environment, "cwd": "/", "pass_fds": (asking, answered)}
            with subprocess.Popen(command(name, *options), stdout=out, stderr=err, **settings) as script:
                os.close(asking)
                os.close(answered)
                with open(asked) as requests, open(answering, "w") as answers:
                    for _ in requests:
                        printed.write_text(_run_call(*os.fsdecode(call.read_bytes()).split("\0")[:-1]))
                        print(file=answers, flush=True)
        texts = [Path(folder, each).read_text() for each in ("out", "err")]
    assert script.returncode == 0, texts[1][-3000:]
    return subprocess.CompletedProcess(script.args, 0, *texts)


def _run_call(folder, config, defaults, timing, *arguments):
    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stdout(io.StringIO()) as printed:
        patch.chdir(folder)
        for name, value in {"CONFIG": config, "DEFAULTS": defaults, "TIMING": timing, "NJ": "1"}.items():
            patch.setenv(f"BAYESCTX_{name}", value)
        assert not program()(list(arguments), standalone_mode=False)
    return printed.getvalue()


def rates(work):
    """results.tsv as {(system, set): WER}, after checking it against the fixed format."""
    header, *rows = (line.split("\t") for line in (work / "results.tsv").read_text().splitlines())
    assert header == ["system", "set", "wer", "errors", "words", "hyp"]
    for _, name, wer, errors, words, hyp in rows:
        assert name in ("dev", "test") and (work / hyp).is_file()
        assert float(wer) == pytest.approx(100 * int(errors) / int(words), abs=0.006)
    return {(system, name): float(wer) for system, name, wer, *_ in rows}


def write_corpora(folder):
    """corpus/LibriSpeech and corpus/speechocean762, which share their audio, with lexicon.txt and settings.toml."""
    plain, native, accented = folder / "plain", folder / "corpus/LibriSpeech", folder / "corpus/speechocean762"
    tiny.write_corpus(plain)
    (accented / "WAVE").mkdir(parents=True)
    genders = []
    for name in tiny.SIZES:
        (accented / name).mkdir()
        for table in ("utt2spk", "spk2gender"):
            shutil.copy(plain / name / table, accented / name)
        genders += (plain / name / "spk2gender").read_text().splitlines()
        for key, *words in map(str.split, (plain / name / "text").read_text().splitlines()):
            (speaker, take), text = key.split("-"), " ".join(map(LETTERS.get, words))
            chapter = native / name / speaker / "1"
            chapter.mkdir(parents=True, exist_ok=True)
            shutil.copy(plain / name / f"{key}.wav", chapter / f"{speaker}-1-{take}.wav")
            shutil.copy(plain / name / f"{key}.wav", accented / "WAVE")
            _append(chapter / f"{speaker}-1.trans.txt", f"{speaker}-1-{take} {text}")
            _append(accented / name / "text", f"{key} {text}")
            _append(accented / name / "wav.scp", f"{key} WAVE/{key}.wav")
    shutil.rmtree(plain)
    for speaker, gender in map(str.split, genders):
        _append(native / "SPEAKERS.TXT", f"{speaker} | {gender.upper()} | tiny")
    for word, phones in tiny.LEXICON:
        _append(folder / "lexicon.txt", " ".join([LETTERS[word], *map(CMU_PHONES.get, phones.split())]))
    for word, phones in zip(UNSPOKEN, itertools.product("KSM", ("AA", "IY", "UW"), repeat=2), strict=False):
        _append(folder / "lexicon.txt", " ".join([word, *phones]))
    (folder / "settings.toml").write_text(tiny.SETTINGS + SETTINGS)


def options_for(folder, corpus="corpus/LibriSpeech"):
    """The options that suit a folder from `write_corpora`."""
    return ["--corpus", folder / corpus, "--lexicon", folder / "lexicon.txt", "--config", folder / "settings.toml"]


def _append(path, line):
    with open(path, "a") as file:
        print(line, file=file)
