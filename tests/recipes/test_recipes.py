"""Whole recipes, run as a user runs them."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import time

import pytest
import tiny
from layouts import an4_speech, write_timit, write_wsj
from recipe_runs import DEFAULT_ROWS, ENVIRONMENT, ROOT, command, options_for, rates, recipe, recipe_in_this_process
from slurm_cluster import slurm_cluster


def outcome(work):
    """What must not depend on how a run went."""
    files = [work / "results.tsv", work / "tri/model.npz", *work.glob("systems/*/*/hyp.txt")]
    return {str(path.relative_to(work)): path.read_bytes() for path in files}


@pytest.mark.parametrize(
    "name, hint", [("wsj", "LDC"), ("timit", "LDC"), ("librispeech", "openslr"), ("an4", "cmusphinx")]
)
def test_without_its_corpus_a_recipe_says_where_to_get_it(name, hint, tmp_path):
    (tmp_path / "holiday photos").mkdir()
    for options in ([], ["--corpus", tmp_path / "holiday photos"], ["--corpus", tmp_path / "nowhere"]):
        done = recipe(name, "--work", tmp_path / "work", *options, check=False)
        assert done.returncode and hint.lower() in done.stderr.lower()


@pytest.mark.parametrize(
    "options, message",
    [
        (["--beam", "3"], "--beam is not an option"),
        (["--nj"], "needs a value"),
        (["--stage", "two"], "takes a number"),
        (["--arpa", "/no/such.arpa"], "there is no file"),
        (["--experiments", "paper,dance"], "no experiments named 'dance'"),
        (["--compositions", "C5,far", "--corpus", "/corpus", "--work", "/dev/null/work"], "no composition named 'far'"),
        (["--corpus", "/corpus", "--work", "/corpus/work"], "inside --corpus"),
    ],
)
def test_a_bad_option_is_named(options, message):
    done = recipe("librispeech", *options, check=False)
    assert done.returncode == 1 and message in done.stderr


@pytest.mark.parametrize("name", sorted(path.parent.name for path in ROOT.glob("recipes/*/run.sh")))
@pytest.mark.parametrize("told_by", ["scontrol", "SLURM_SUBMIT_DIR"])
def test_the_copy_that_sbatch_runs_finds_its_steps(name, told_by, tmp_path):
    (original,) = command(name)
    copy = shutil.copy(original, tmp_path / "slurm_script")
    job = f"JobId=7 JobName=run.sh\n   Command={original} --config my/run.sh.toml\n   WorkDir=/\n"
    (tmp_path / "scontrol").write_text(f"#!/bin/sh\ncat <<'END'\n{job if told_by == 'scontrol' else ''}END\n")
    (tmp_path / "scontrol").chmod(0o755)
    environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"}
    environment["SLURM_SUBMIT_DIR"] = "/" if told_by == "scontrol" else str(ROOT)
    done = subprocess.run([copy, "--help"], env=environment, cwd="/", capture_output=True, text=True, check=True)
    assert f"recipes/{name}/run.sh" in done.stdout and "--stop-stage" in done.stdout


@pytest.mark.slow
@pytest.mark.xdist_group("small")
class TestTheSmallRecipe:
    def test_it_writes_the_fixed_files_and_a_second_run_redoes_nothing(self, small):
        options, work = small
        timing = (work / "timing.tsv").read_text()
        assert timing.startswith("stage\tcpu_s\twall_s\tpeak_mb\n") and "train-tri" in timing
        assert {system for system, _ in rates(work)} == DEFAULT_ROWS
        assert (work / "report.html").is_file() and (work / "final").is_dir()
        done = recipe("librispeech", *options, "--work", work)
        assert (work / "timing.tsv").read_text() == timing
        assert done.stdout.splitlines()[-1].startswith("best")

    def test_a_copy_of_the_corpus_and_the_work_folder_is_up_to_date(self, small, tmp_path):
        _, work = small
        copy = shutil.copytree(work.parent, tmp_path / "elsewhere")
        recipe_in_this_process("librispeech", *options_for(copy), "--work", copy / "work")
        assert str(copy) in (copy / "work/data/train/wav.scp").read_text()
        assert (copy / "work/timing.tsv").read_text() == (work / "timing.tsv").read_text()
        assert outcome(copy / "work") == outcome(work)

    def test_it_finishes_on_imported_features_and_keeps_them(self, small, tmp_path, cli):
        options, work = small
        for name in tiny.SIZES:
            assert cli("import-features", work / "data" / name / "feats.scp", tmp_path / "data" / name)[0] == 0
        imported = (tmp_path / "data/train/feats.scp").read_bytes()
        done = recipe_in_this_process("librispeech", *options, "--work", tmp_path)
        assert (tmp_path / "data/train/feats.scp").read_bytes() == imported
        assert done.stdout.splitlines()[-1].startswith("best") and "no finished system" in done.stderr
        assert {system for system, _ in rates(tmp_path)} == DEFAULT_ROWS and (tmp_path / "report.html").is_file()

    def test_the_custom_recipe_searches_with_its_pilot_s_weight_and_counts_characters(self, small, tmp_path):
        corpus = small[1].parent / "corpus/speechocean762"
        options = [*options_for(small[1].parent, corpus), "--work", tmp_path, "--nj", 1]
        done = recipe_in_this_process("custom", *options, "--scoring-unit", "char", "--language", "en")
        assert "dev CER" in done.stdout and "Dev CER" in (tmp_path / "report.html").read_text()
        weight = json.loads((tmp_path / "final/system.json").read_text())["decode"]["lm_weight"]
        assert f"lm_weight = {weight:g}\n" in (tmp_path / "pilot/search.toml").read_text()

    def test_slurm_gives_the_same_hypotheses(self, small, tmp_path):
        options, work = small
        with slurm_cluster():
            recipe("librispeech", *options, "--work", tmp_path, "--cmd", "slurm", "--nj", 2)
        assert outcome(tmp_path) == outcome(work)

    def test_a_run_that_is_killed_and_then_fills_its_disk_ends_as_an_unbroken_one(self, small, tmp_path):
        options, work = small
        options = [*options, "--work", tmp_path, "--nj", 2]
        if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1g", "tmpfs", tmp_path], capture_output=True).returncode:
            pytest.skip("a small disk to fill needs root")
        try:
            for sign in (
                "mono/.bayesctx/*.work/*/steps/round2-*",
                "tri/.bayesctx/*.work/*/steps/*-fit",
                "tri/lattices_dev",
            ):
                kill_when(command("librispeech", *options), lambda sign=sign: any(tmp_path.glob(sign)))
            with contextlib.suppress(OSError), open(tmp_path / "ballast", "wb") as ballast:
                os.posix_fallocate(ballast.fileno(), 0, shutil.disk_usage(tmp_path).free - 150_000)
            done = recipe("librispeech", *options, check=False)
            assert done.returncode and "space" in done.stderr.lower()
            (tmp_path / "ballast").unlink()
            recipe("librispeech", *options)
            assert outcome(tmp_path) == outcome(work)
        finally:
            subprocess.run(["umount", "--lazy", tmp_path], check=True)


def kill_when(call, has_come):
    """Run until `has_come()`, then kill the recipe and all that it started, with no warning."""
    process = subprocess.Popen(call, env=os.environ | ENVIRONMENT, stderr=subprocess.DEVNULL, start_new_session=True)
    while process.poll() is None:
        with contextlib.suppress(OSError):  # folders come and go while they are listed
            if has_come():
                os.killpg(process.pid, signal.SIGKILL)
        time.sleep(0.005)
    assert process.returncode == -signal.SIGKILL


@pytest.mark.slow
def test_wsj_runs_to_its_table_on_speech_in_its_layout(shared, tmp_path):
    write_wsj(tmp_path / "wsj", an4_speech(shared))
    recipe("wsj", "--corpus", tmp_path / "wsj", "--work", tmp_path / "work", "--nj", 1)
    found = rates(tmp_path / "work")
    assert {system for system, _ in found} == DEFAULT_ROWS and found["tri", "test"] < 50


@pytest.mark.slow
def test_timit_recognises_phones_and_another_corpus_s_words(shared, tmp_path):
    speech = an4_speech(shared)
    write_timit(tmp_path / "timit", speech)
    write_wsj(tmp_path / "wsj", speech)
    recipe(
        "timit",
        "--corpus",
        tmp_path / "timit",
        "--words-corpus",
        tmp_path / "wsj",
        "--work",
        tmp_path / "work",
        "--nj",
        1,
    )
    phones, words = rates(tmp_path / "work"), rates(tmp_path / "work/words")
    assert {system for system, _ in phones} == DEFAULT_ROWS and phones["tri", "test"] < 60
    tuned = json.loads((tmp_path / "work/systems/tri/settings.json").read_text())["record"]
    assert 100 * tuned["dev_errors"] / tuned["dev_words"] == pytest.approx(phones["tri", "dev"], abs=0.006)  # 39 phones
    assert max(words[system, "test"] for system in ("tri", "tri+C5.soft", "tri+C1L3R3.soft")) < 50


@pytest.mark.slow
def test_an4_runs_to_its_table(shared, tmp_path):
    recipe("an4", "--corpus", shared / "data/an4", "--work", tmp_path, "--nj", 1)
    found = rates(tmp_path)
    assert {system for system, _ in found} == DEFAULT_ROWS and found["tri", "test"] <= 15.1  # SphinxTrain's
