import os
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from layouts import noise_speech, write_wsj
from slurm_cluster import as_ordinary_user, ask, slurm_cluster
from toy_stage import ROUND_B, UNBROKEN, has_ended, wait_until

from bayesctx.config import Config, shipped_folder
from bayesctx.errors import InputError
from bayesctx.jobs import schedulers
from bayesctx.jobs.options import SlurmOptions
from bayesctx.jobs.stage import ShardError

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", autouse=True)
def cluster():
    with slurm_cluster(max_array_size=3) as home:
        yield home


def job_of(pid):
    variables = dict(each.partition("=")[::2] for each in Path(f"/proc/{pid}/environ").read_text().split("\0"))
    return f"{variables['SLURM_ARRAY_JOB_ID']}_{variables['SLURM_ARRAY_TASK_ID']}"


def test_five_jobs_in_two_arrays_give_the_local_result(toy):
    toy.run(nj=5, cmd="slurm")
    assert toy.results() == UNBROKEN
    wait_until(lambda: not ask("squeue", "--noheader"))


def test_one_array_serves_all_rounds_though_its_jobs_cannot_all_run_at_once(toy):
    def arrays():
        return set(ask("squeue", "--noheader", "--states=all", "--format=%F").split())

    before = arrays()
    toy.run(nj=3, cmd="slurm", cluster=settings(flags=["--exclusive"]))
    assert toy.results() == UNBROKEN and len(arrays() - before) == 1
    wait_until(lambda: not ask("squeue", "--noheader"))


def test_the_jobs_of_a_killed_command_end_by_themselves(toy, start, tmp_path):
    (tmp_path / "site.toml").write_text("[slurm]\nfile_wait_seconds = 1.0\n")
    toy.fault("a1", "hang")
    process = start("--cmd", "slurm", "--nj", 2, "--config", tmp_path / "site.toml")
    toy.hung("a1")
    process.kill()
    toy.mend()
    wait_until(lambda: not ask("squeue", "--noheader"))


def test_killed_job_is_named_and_alone_run_again(toy):
    toy.fault("b5", "kill")
    with pytest.raises(
        ShardError, match=r"shard 5 of 5 failed in Slurm job \d+_\d: it was killed by SIGKILL.*toy.\d.log"
    ):
        toy.run(nj=5, cmd="slurm")
    assert any("Killed" in log.read_text() for log in toy.out.glob("log/*"))
    toy.mend(), toy.calls()
    toy.run(nj=5, cmd="slurm")
    assert (toy.calls(), toy.results()) == (["b5"], UNBROKEN)


def test_cancelled_job_is_named(toy, start):
    toy.fault("a2", "hang")
    process = start("--cmd", "slurm", "--nj", 2)
    job = job_of(toy.hung("a2"))
    subprocess.run(["scancel", job], check=True)
    assert "shard 2 of 5 was cancelled" in process.communicate()[1]


def test_job_out_of_time_is_named(toy, start):
    toy.fault("a2", "hang")
    process = start("--cmd", "slurm", "--nj", 2)
    job = job_of(toy.hung("a2"))
    subprocess.run(["scontrol", "update", f"JobId={job}", "EndTime=now+1"], check=True)
    assert "shard 2 of 5 ran out of time" in process.communicate()[1]


def test_ctrl_c_cancels_the_array(toy, start):
    toy.fault("a1", "hang")
    process = start("--cmd", "slurm", "--nj", 2)
    worker = toy.hung("a1")
    os.killpg(process.pid, signal.SIGINT)
    assert process.wait() != 0
    wait_until(lambda: has_ended(worker) and not ask("squeue", "--noheader"))


def test_rerun_cancels_the_jobs_of_a_killed_run(toy, start):
    toy.fault("b1", "hang")
    process = start("--cmd", "slurm", "--nj", 1)
    orphan = toy.hung("b1")
    process.kill()
    process.wait()
    toy.calls()
    rerun = start("--cmd", "slurm", "--nj", 1)
    wait_until(lambda: has_ended(orphan))
    toy.mend()
    assert (rerun.wait(), toy.calls(), toy.results()) == (0, ROUND_B, UNBROKEN)


def settings(**changes):
    return replace(Config.load().build("slurm", SlurmOptions), poll_seconds=0.2, **changes)


def test_unknown_partition_is_explained(toy):
    with pytest.raises(InputError, match=r"(?s)invalid partition.*\[slurm\] settings"):
        toy.run(cmd="slurm", cluster=settings(partition="nowhere"))


def test_time_above_the_partitions_limit_is_an_error_and_leaves_no_job(toy):
    # Slurm gives either reason, by which of its schedulers saw the job last.
    with as_ordinary_user(), pytest.raises(InputError, match=r"'short': Partition(TimeLimit|Config)\. Lower 'time'"):
        toy.run(nj=2, cmd="slurm", cluster=settings(partition="short"))
    wait_until(lambda: not ask("squeue", "--noheader"))


def test_an_ordinary_user_follows_and_cancels_jobs_in_a_hidden_partition():
    with as_ordinary_user() as folder:
        (folder / schedulers.SCRIPT).write_text("touch started; exec sleep 100\n")
        slurm = schedulers.Slurm(settings(partition="hidden"), "hidden")
        slurm.submit(folder, 1)
        wait_until(lambda: slurm.endings() or (folder / "started").exists())
        assert not ask("squeue", "--noheader") and not slurm.endings()
        slurm.cancel()
        wait_until(slurm.endings)
        assert slurm.endings()[1].cause.startswith("was cancelled with Slurm job")


def test_the_wsj_recipe_runs_as_a_job_on_discs_in_two_folders(tmp_path):
    write_wsj(tmp_path / "wsj 0", noise_speech())
    (tmp_path / "wsj 1").mkdir()
    for disc in tmp_path.glob("wsj 0/13-*"):
        disc.rename(tmp_path / "wsj 1" / disc.name)
    options = ["--corpus", "wsj 0", "--corpus", "wsj 1", "--work", "work", "--test", "eval92_5k", "--stop-stage", "0"]
    command = ["sbatch", "--wait", "--output=log", shipped_folder("recipes") / "wsj/run.sh", *options]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | {"BAYESCTX_PYTHON": sys.executable})
    assert done.returncode == 0, (tmp_path / "log").read_text()
    texts = [tmp_path / "work/data" / part / "text" for part in ("train", "dev", "test")]
    assert [len(text.read_text().splitlines()) for text in texts] == [18, 5, 5]


def test_a_held_job_says_why_it_waits(tmp_path, caplog):
    (tmp_path / schedulers.SCRIPT).touch()
    slurm = schedulers.Slurm(settings(flags=["--hold"]), "held")
    slurm.submit(tmp_path, 1)
    wait_until(lambda: slurm.endings() or "the reason given is JobHeld" in caplog.text)
    assert not slurm.endings()
    slurm.cancel()
