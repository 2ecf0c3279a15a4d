"""Cluster runs against stand-ins for Slurm's commands and Kaldi's queue.pl."""

import itertools
import json
import os
import signal
import threading
from dataclasses import replace

import click
import pytest
from slurm_cluster import write_environment
from toy_stage import ROUND_A, ROUND_B, UNBROKEN, Toy, has_ended, scale, wait_until

from bayesctx.cli.jobs import sharded
from bayesctx.config import Config
from bayesctx.errors import BayesctxError, InputError
from bayesctx.jobs import schedulers, worker
from bayesctx.jobs.crew import Crew
from bayesctx.jobs.options import JobOptions, SlurmOptions
from bayesctx.jobs.shard import Shard
from bayesctx.jobs.stage import ShardError, run_stage

# Tasks run in the background, unless the file `hold` exists, or `hold-ID`. The file `state` is a failed task's state.
PROGRAMS = {
    "sbatch": """
        id=$(grep -c ^sbatch "$here/calls"); cat > "$here/script$id"
        [ -e "$here/refuse" ] && { echo 'invalid partition' >&2; exit 1; }
        for word; do case $word in --array=*) last=${word#*-*-*-};; esac; done
        for task in $(seq 0 $last); do
            echo "${id}_$task PENDING" >> "$here/queue"
            [ -e "$here/hold" ] || [ -e "$here/hold-${id}_$task" ] && continue
            (
                echo "${id}_$task RUNNING" >> "$here/queue"
                SLURM_ARRAY_TASK_ID=$task sh "$here/script$id" && state=COMPLETED ||
                    state=$(cat "$here/state" || echo FAILED)
                echo "${id}_$task $state" >> "$here/queue"
            ) > /dev/null 2>&1 &
        done
        case $* in *-M*|*--clusters*) echo "$id;far";; *) echo "$id";; esac""",
    "squeue": '[ ! -e "$here/down" ] && cat "$here/queue"',  # A task's last line counts.
    "scancel": "",
    "scontrol": "echo 'MaxArraySize            = 2'",
    # As Kaldi's do, it replaces every JOB and passes its arguments to a shell unquoted.
    "queue.pl": """
        while [ "${1#JOB=}" = "$1" ]; do shift; done
        last=${1#JOB=1:}; log=$2; shift 2
        for job in $(seq $last); do
            env -i PATH="$PATH" sh -c "$(echo "$* > $log 2>&1" | sed "s/JOB/$job/g")" || failed=1
        done
        [ -z "$failed" ] || { echo 'queue.pl: some jobs failed'; exit 1; }""",
}


@pytest.fixture
def mock(tmp_path, monkeypatch):
    folder = tmp_path / "bin"
    folder.mkdir()
    for name, body in PROGRAMS.items():
        (folder / name).write_text(f'#!/bin/sh\nhere=$(dirname "$0")\necho {name} "$@" >> "$here/calls"\n{body}\n')
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    return folder


def calls(mock, program):
    lines = (mock / "calls").read_text().splitlines() if (mock / "calls").exists() else []
    return [line for line in lines if line.startswith(program)]


def settings(**changes):
    return replace(Config.load().build("slurm", SlurmOptions), **({"poll_seconds": 0.01} | changes))


def test_arrays_are_split_and_carry_the_settings(toy, mock):
    toy.run(nj=3, cmd="slurm", cluster=settings(partition="long", memory="", flags=["--account speech"]))
    assert (toy.calls(), toy.results()) == (ROUND_A + ROUND_B, UNBROKEN)
    expected = "sbatch --partition=long --time=04:00:00 --account speech --parsable --array=0-"
    assert [call[: len(expected) + 1] for call in calls(mock, "sbatch")] == [expected + "1", expected + "0"]
    wait_until(lambda: (mock / "queue").read_text().count("COMPLETED") == 3)


def test_one_array_serves_every_stage_of_a_subcommand_though_part_of_it_never_starts(toy, mock, tmp_path):
    @click.command()
    @sharded
    def both(jobs):
        for each in (toy, other):
            each.run(**vars(jobs))

    other = Toy(tmp_path / "other")
    (mock / "hold-1_0").touch()
    both.main(["--cmd", "slurm", "--nj", "2"], standalone_mode=False)
    assert (toy.results(), other.results(), other.calls()) == (UNBROKEN, UNBROKEN, ROUND_A + ROUND_B)
    assert len(calls(mock, "sbatch")) == len(calls(mock, "scancel")) == 1
    assert not list(tmp_path.glob("*/out/.bayesctx/*.jobs"))


def test_a_job_that_ends_while_idle_is_named_and_the_others_go_on(toy, mock, caplog):
    (mock / "hold-1_1").touch()
    (mock / "squeue").write_text("#!/bin/sh\necho 1_0 RUNNING; echo 1_1 PREEMPTED\n")
    toy.run(nj=2, cmd="slurm", cluster=settings())
    assert toy.results() == UNBROKEN
    assert caplog.text.count("Job 2, which held no shard, was lost when Slurm job 1_1 was pre-empted") == 1


def test_a_restarted_job_redoes_its_shard_and_ends_when_the_pulse_stops(toy, tmp_path):
    (tmp_path / "model").write_text("2")
    crew = Crew("slurm", settings(), tmp_path, "toy")
    for number in (1, 2):
        task = toy.home, f"a{number}", number, tmp_path / "model"
        name = crew.order(worker.Order(Shard("a", number, scale, task, tmp_path / str(number)), tmp_path, "toy"))
    (crew.folder / worker.QUEUED / name).rename(crew.folder / worker.TAKEN / f"{name}.7")
    with pytest.raises(SystemExit, match="no sign of life"):
        worker.serve(crew.folder, 7, patience=0.5)
    assert [(tmp_path / name).read_text() for name in "12"] == ["2", "4"] and len(crew.new_reports()) == 2
    assert worker.serve(crew.folder, 8, patience=1000)


@pytest.mark.parametrize(
    ("state", "cause"),
    [("OUT_OF_MEMORY", "ran out of memory in Slurm job 1_0"), ("TIMEOUT", "ran out of time"), ("FAILED", "SIGKILL")],
)
def test_cause_comes_from_slurm(toy, mock, state, cause):
    (mock / "state").write_text(state)
    toy.fault("b5", "kill")
    with pytest.raises(ShardError, match=f"shard 5 of 5 .*{cause}.*toy.1.log"):
        toy.run(cmd="slurm", cluster=settings())
    toy.mend(), toy.calls()
    toy.run()
    assert (toy.calls(), toy.results()) == (["b5"], UNBROKEN)


def test_input_error_and_warnings_come_back_from_a_job(toy, mock, caplog):
    toy.fault("a1", "warn"), toy.fault("a2", "input")
    with pytest.raises(InputError, match="numbers.txt:3: bad number"):
        toy.run(cmd="slurm")
    assert "odd thing 0" in caplog.text


def test_queries_are_batched_and_back_off(tmp_path, mock, monkeypatch):
    (mock / "hold").touch()
    (tmp_path / schedulers.SCRIPT).touch()
    now = 0
    monkeypatch.setattr(schedulers.time, "monotonic", lambda: now)
    slurm = schedulers.Slurm(settings(poll_seconds=15.0), "name")
    slurm.submit(tmp_path, 6)
    for now in range(150):  # noqa: B007 (the clock reads it)
        assert slurm.endings() == {}
    assert 10 <= len(calls(mock, "squeue")) <= 16


def pending(tmp_path, mock, monkeypatch, line):
    """A Slurm with one job that squeue shows so, and a clock on which every call is ten seconds after the last."""
    (mock / "hold").touch(), (tmp_path / schedulers.SCRIPT).touch()
    monkeypatch.setattr(schedulers.time, "monotonic", itertools.count(step=10).__next__)
    slurm = schedulers.Slurm(settings(), "name")
    slurm.submit(tmp_path, 1)
    (mock / "queue").write_text(f"1_0 PENDING {line}\n")
    return slurm


@pytest.mark.parametrize(
    "reason", ["PartitionTimeLimit", "QOSMaxWallDurationPerJobLimit", "AssocMaxMemPerJob", "DependencyNeverSatisfied"]
)
def test_a_reason_that_cannot_clear_is_an_error(tmp_path, mock, monkeypatch, reason):
    slurm = pending(tmp_path, mock, monkeypatch, f"main {reason}")
    assert slurm.endings() == {}
    with pytest.raises(InputError, match=f"1_0 can never start in the partition 'main': {reason}"):
        slurm.endings()


@pytest.mark.parametrize("reason", ["PartitionTimeLimit", "PartitionConfig"])
def test_either_reason_for_too_long_a_job_names_the_time(tmp_path, mock, monkeypatch, reason):
    slurm = pending(tmp_path, mock, monkeypatch, f"short {reason}")
    slurm.endings()
    with pytest.raises(InputError, match="Lower 'time'"):
        slurm.endings()


@pytest.mark.parametrize(
    "line",
    ["main Priority", "main QOSMaxJobsPerUserLimit", "main ReqNodeNotAvail, Reserved", "short,long PartitionTimeLimit"],
)
def test_any_other_reason_is_shown_once(tmp_path, mock, monkeypatch, caplog, line):
    slurm = pending(tmp_path, mock, monkeypatch, line)
    assert [slurm.endings() for _ in range(5)] == [{}] * 5
    assert caplog.text.count(f"the reason given is {line.split(' ', 1)[1]}.") == 1


def test_a_job_that_is_put_back_in_the_queue_is_no_longer_over(tmp_path, mock, monkeypatch):
    slurm = pending(tmp_path, mock, monkeypatch, "main None")
    for state, over in (("PREEMPTED", [1]), ("PENDING", [])):
        (mock / "queue").write_text(f"1_0 {state} main None\n")
        assert list(slurm.endings()) == over


@pytest.mark.parametrize("flags", [["--clusters=far"], ["--clusters", "near,far"], ["-M far"], ["-Mfar"]])
def test_jobs_on_another_cluster_are_followed_and_cancelled(tmp_path, mock, flags):
    (mock / "hold").touch(), (tmp_path / schedulers.SCRIPT).touch()
    (mock / "squeue").write_text('#!/bin/sh\ncase $* in *=far) printf "CLUSTER: far\\n1_0 TIMEOUT main None\\n";; esac')
    slurm = schedulers.Slurm(settings(flags=flags), "name")
    slurm.submit(tmp_path, 1)
    wait_until(slurm.endings)
    assert "ran out of time" in slurm.endings()[1].cause
    slurm.cancel()
    assert calls(mock, "scancel") == ["scancel --name=name --clusters=far"]
    schedulers.Slurm(settings(flags=flags), "earlier").cancel()
    assert "scancel --name=earlier --clusters=far" in calls(mock, "scancel")


def test_a_wrapper_that_exports_only_path_loses_no_setting(tmp_path, mock, monkeypatch):
    def build(stage):
        stage.keep(stage.map("look", write_environment, [0])[0], "seen")

    kept = {"NUMBA_CACHE_DIR": str(tmp_path / "it's $here"), "BAYESCTX_ENCODING": "latin-1", "HF_HOME": "/models"}
    for name, value in (kept | {"HF_TOKEN": "private"}).items():
        monkeypatch.setenv(name, value)
    run_stage("look", tmp_path / "out", inputs=[], options={}, build=build, jobs=JobOptions(cmd="queue.pl"))
    seen = json.loads((tmp_path / "out/seen").read_text())
    assert kept.items() <= seen.items() and "HF_TOKEN" not in seen


@pytest.mark.parametrize("appears", [True, False])
def test_late_file_is_awaited_for_a_bounded_time(toy, mock, monkeypatch, appears):
    listdir, looks = os.listdir, itertools.count()

    def stale_view(folder):
        names = listdir(folder)
        is_hidden = str(folder).endswith("steps/a") and "2" in names and (not appears or next(looks) < 3)
        return [name for name in names if not (is_hidden and name == "2")]

    monkeypatch.setattr(os, "listdir", stale_view)
    if appears:
        toy.run(cmd="slurm", cluster=settings())
        assert toy.results() == UNBROKEN
    else:
        with pytest.raises(ShardError, match="shard 2 of 5 finished, but its file never appeared"):
            toy.run(cmd="slurm", cluster=settings(file_wait_seconds=0.1))


@pytest.mark.parametrize(("queue", "message"), [("", "Slurm has forgotten job 1_0"), ("1_0 COMPLETED", "no result")])
def test_job_that_leaves_nothing(toy, mock, queue, message):
    (mock / "hold").touch()
    (mock / "squeue").write_text(f"#!/bin/sh\necho {queue}\n")
    with pytest.raises(ShardError, match=message):
        toy.run(cmd="slurm", cluster=settings(file_wait_seconds=0.05))


@pytest.mark.parametrize(
    ("flag", "message"), [("refuse", "refused the jobs: invalid partition"), ("down", "not answer")]
)
def test_scheduler_trouble_is_explained_and_jobs_are_cancelled(toy, mock, monkeypatch, flag, message):
    monkeypatch.setattr(schedulers, "_MOST_FAILED_QUERIES", 3)
    (mock / flag).touch(), (mock / "hold").touch()
    with pytest.raises(BayesctxError, match=message):
        toy.run(cmd="slurm", cluster=settings())
    assert len(calls(mock, "scancel --name=toy-")) == 1


def test_sigterm_cancels_the_array(toy, mock):
    def interrupt():
        wait_until(lambda: calls(mock, "squeue"))
        os.kill(os.getpid(), signal.SIGTERM)

    (mock / "hold").touch()
    threading.Thread(target=interrupt).start()
    with pytest.raises(SystemExit, match="143"):
        toy.run(cmd="slurm", cluster=settings())
    assert len(calls(mock, "scancel")) == 1


@pytest.mark.parametrize(("cmd", "message"), [("slurm", "not on PATH"), ("slrum", "cannot run"), ("q 'x", "quotation")])
def test_unusable_cmd_is_explained(toy, monkeypatch, tmp_path, cmd, message):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        toy.run(cmd=cmd)


def test_kaldi_wrapper_with_an_awkward_path_and_a_killed_job(toy, mock, tmp_path):
    toy.fault("b4", "kill")
    with pytest.raises(
        ShardError, match=r"shard 4 of 5 failed: queue.pl exited .*some jobs failed.*SIGKILL.*toy.\d.log"
    ):
        toy.run(nj=2, cmd="queue.pl --mem 4G")
    toy.mend(), toy.calls()
    toy.run(nj=2, cmd="queue.pl --mem 4G")
    assert (toy.calls(), toy.results()) == (["b4"], UNBROKEN)
    assert calls(mock, "queue.pl --mem 4G JOB=1:2 ") and not list(tmp_path.glob(".bayesctx*"))


def test_ctrl_c_stops_a_kaldi_wrapper(toy, mock, start):
    toy.fault("a1", "hang")
    process = start("--cmd", "queue.pl")
    job = toy.hung("a1")
    os.killpg(process.pid, signal.SIGINT)
    assert process.wait() != 0
    wait_until(lambda: has_ended(job))
