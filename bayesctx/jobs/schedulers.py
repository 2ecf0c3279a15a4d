"""Starting and watching jobs: on Slurm, or through a command like Kaldi's ``queue.pl``."""

import contextlib
import logging
import os
import re
import shlex
import signal
import subprocess
import time
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

from bayesctx.errors import BayesctxError, InputError
from bayesctx.jobs.options import SlurmOptions

log = logging.getLogger(__name__)

SCRIPT = "job.sh"  # in the jobs' folder; its argument is the job's number, from 1

_CAUSES = {
    "TIMEOUT": "ran out of time in {} (raise --nj, or 'time' in [slurm])",
    "OUT_OF_MEMORY": "ran out of memory in {} (raise 'memory' in [slurm])",
    "CANCELLED": "was cancelled with {}",
    "FAILED": "failed in {}",
    "NODE_FAIL": "was lost when the node of {} failed",
    "BOOT_FAIL": "was lost when the node of {} failed to start",
    "PREEMPTED": "was lost when {} was pre-empted",
    "DEADLINE": "was lost when {} missed its deadline",
}
_MOST_FAILED_QUERIES = 20
# Reasons for pending that lie in the request itself, so that no other job's end will clear them.
_HOPELESS_REASON = re.compile(
    r"Partition(TimeLimit|NodeLimit|Config)|BadConstraints|DependencyNeverSatisfied|MaxMemPerLimit"
    r"|InvalidQOS|(QOS|Account)NotAllowed|(QOS|Assoc)Max\w*Per(Job|Node)\w*|QOSMin\w+"
)
_ORDINARY_REASONS = ("", "None", "Priority", "Resources")
_QUIET_SECONDS = 60.0  # an ordinary wait is not worth a line before this
_SETTINGS_REMEDY = "Check the [slurm] settings (conf/cluster.toml), which --config overrides."


class _Task(NamedTuple):
    """One job of an array. Ids are unique only within a cluster; "" is the local one."""

    cluster: str
    id: str


class _Status(NamedTuple):
    """A task's line in ``squeue``."""

    state: str
    partitions: str
    reason: str


@dataclass(frozen=True)
class Ending:
    """What a scheduler knows of a job that is over."""

    cause: str  # to be told if the job's shards are missing
    may_have_succeeded: bool = False  # so its files are worth waiting for


class Scheduler(Protocol):
    """Runs one submission of jobs."""

    def submit(self, folder: Path, count: int) -> None:
        """Start jobs 1 to `count` of the script in `folder`."""

    def endings(self) -> dict[int, Ending]:
        """The jobs known to be over; cheap to call often."""

    def output_of(self, job: int) -> Path:
        """Where the scheduler puts what a job prints."""

    def finish(self) -> None:
        """Wait for whatever still needs the jobs' folder, once they have done their work."""

    def cancel(self) -> None:
        """Stop all jobs, even those of a run that was killed."""


class Slurm:
    """Job arrays through ``sbatch``, which are found again by their name, so Slurm's accounting is not needed.

    An array is split only if it exceeds ``MaxArraySize``. With ``--clusters`` among the flags, jobs are followed and
    cancelled on the cluster that took them.
    """

    def __init__(self, options: SlurmOptions, name: str) -> None:
        self._options, self._name = options, name
        self._flags = [word for flag in options.flags for word in _split(flag, "slurm.flags")]
        self._jobs: dict[_Task, int] = {}
        self._endings: dict[int, Ending] = {}
        self._shown_reasons: set[str] = set()
        self._hopeless: set[_Task] = set()  # at the last query
        self._pause, self._failures = min(1.0, options.poll_seconds), 0

    def submit(self, folder: Path, count: int) -> None:
        options = self._options
        asked = {"partition": options.partition, "mem": options.memory, "time": options.time}
        flags = [f"--{key}={value}" for key, value in asked.items() if value]
        self._folder, self._array_size = folder, _largest_array(self._named_clusters())
        for first in range(1, count + 1, self._array_size):
            size = min(self._array_size, count + 1 - first)
            # In a file pattern, Slurm reads % as a code, and a backslash turns the codes off.
            output = os.devnull if "\\" in str(folder) else f"{str(folder).replace('%', '%%')}/{first}+%a.out"
            script = f"#!/bin/sh\nset -- $(({first} + SLURM_ARRAY_TASK_ID))\n{(folder / SCRIPT).read_text('latin-1')}"
            ours = ["--parsable", f"--array=0-{size - 1}", f"--job-name={self._name}", f"--output={output}"]
            done = _call(["sbatch", *flags, *self._flags, *ours], script.encode("latin-1"))
            array = re.search(r"^(\d+);?(\S*)$", _text(done.stdout), re.MULTILINE)
            if done.returncode or not array:
                raise InputError(f"Slurm refused the jobs: {_text(done.stderr)}", remedy=_SETTINGS_REMEDY)
            self._jobs |= {_Task(array[2], f"{array[1]}_{index}"): first + index for index in range(size)}
        self._submitted = time.monotonic()
        self._next_query = self._submitted + self._pause

    def endings(self) -> dict[int, Ending]:
        if time.monotonic() >= self._next_query:
            self._query()
            self._pause = min(1.5 * self._pause, self._options.poll_seconds)
            self._next_query = time.monotonic() + self._pause
        return self._endings

    def output_of(self, job: int) -> Path:
        index = (job - 1) % self._array_size
        return self._folder / f"{job - index}+{index}.out"

    def finish(self) -> None:
        """Jobs end by themselves once they have reported."""

    def cancel(self) -> None:
        # A run that was killed has left no record of its cluster, so each that the settings allow is told.
        for cluster in sorted({task.cluster for task in self._jobs}) or self._named_clusters():
            with contextlib.suppress(InputError):
                _call(["scancel", f"--name={self._name}", *_on(cluster)])

    def _named_clusters(self) -> list[str]:
        """Where ``sbatch`` may send the jobs."""
        named = re.findall(r"(?:^| )(?:-M ?|--clusters?[= ])(\S+)", " ".join(self._flags))
        return (named[-1] if named else os.environ.get("SBATCH_CLUSTERS", "")).split(",")

    def _query(self) -> None:
        if (statuses := self._statuses()) is None:
            return  # a busy controller often misses a query
        for task, job in self._jobs.items():
            if task not in statuses:
                lost = Ending(f"was cancelled or lost: Slurm has forgotten job {task.id}", True)
                self._endings.setdefault(job, lost)
            elif (state := statuses[task].state) in _CAUSES:
                self._endings[job] = Ending(_CAUSES[state].format(f"Slurm job {task.id}"))
            elif state == "COMPLETED":
                self._endings[job] = Ending(f"left no result from Slurm job {task.id} (is the folder shared?)", True)
            else:
                self._endings.pop(job, None)  # Slurm has put it back in the queue.
        self._explain_waiting({task: status for task, status in statuses.items() if status.state == "PENDING"})

    def _statuses(self) -> dict[_Task, _Status] | None:
        """Those of our tasks that Slurm still knows, or None if it did not answer."""
        # Without --all, an ordinary user does not see even their own jobs in a hidden partition.
        query = ["squeue", "--noheader", "--all", "--array", "--states=all", f"--name={self._name}"]
        statuses = {}
        for cluster in sorted({task.cluster for task in self._jobs}):
            done = _call([*query, "--format=%i %T %P %r", *_on(cluster)])
            if done.returncode:
                self._failures += 1
                if self._failures < _MOST_FAILED_QUERIES:
                    return None
                raise BayesctxError(f"Slurm does not answer: {_text(done.stderr)}. Run the command again once it does.")
            for task_id, *fields in re.findall(r"^ *(\d+_\d+) (\w+) ?(\S*) ?(.*)", _text(done.stdout), re.MULTILINE):
                statuses[_Task(cluster, task_id)] = _Status(*fields)
        self._failures = 0
        return {task: statuses[task] for task in self._jobs if task in statuses}

    def _explain_waiting(self, pending: dict[_Task, _Status]) -> None:
        """Show each reason once, and refuse to wait for one that can never clear."""
        earlier, self._hopeless = self._hopeless, set()
        for task, (_, partitions, reason) in pending.items():
            # With several partitions, the reason is only that of the last one that Slurm tried.
            if _HOPELESS_REASON.fullmatch(reason) and "," not in partitions:
                if task in earlier:  # seen twice, since Slurm's first verdict on a new job can be a passing one
                    setting = "Lower 'time' in [slurm]. " if re.search("Time|Wall", reason) else ""
                    if reason == "PartitionConfig":  # one of Slurm's two schedulers says this for any limit
                        setting = "Lower 'time' or 'memory' in [slurm]. "
                    cause = f"Slurm job {task.id} can never start in the partition '{partitions}': {reason}"
                    raise InputError(cause, remedy=setting + _SETTINGS_REMEDY)
                self._hopeless.add(task)
            elif reason not in self._shown_reasons:
                is_ordinary = reason in _ORDINARY_REASONS
                if not is_ordinary or time.monotonic() - self._submitted >= _QUIET_SECONDS:
                    self._shown_reasons.add(reason)
                    level = logging.INFO if is_ordinary else logging.WARNING
                    log.log(level, "Slurm job %s is waiting in the queue; the reason given is %s.", task.id, reason)


def _on(cluster: str) -> list[str]:
    """The option that sends a Slurm command to this cluster."""
    return [f"--clusters={cluster}"] if cluster else []


def _largest_array(clusters: list[str]) -> int:
    try:
        settings = "\n".join(_text(_call(["scontrol", *_on(each), "show", "config"]).stdout) for each in clusters)
    except InputError:
        settings = ""
    limits = re.findall(r"(?:MaxArraySize|max_array_tasks) *= *([1-9]\d*)", settings)
    return min(map(int, limits), default=1001)


def _call(command: list[str], script: bytes = b"") -> subprocess.CompletedProcess[bytes]:
    # A user's SQUEUE_PARTITION or SCANCEL_STATE would hide our jobs from us.
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        return subprocess.run(command, input=script, capture_output=True, env=environment)
    except FileNotFoundError:
        remedy = "Run this on the cluster's login node, or use --cmd local."
        raise InputError(f"--cmd slurm needs Slurm's '{command[0]}', which is not on PATH", remedy=remedy) from None


def _text(output: bytes) -> str:
    return output.decode(errors="replace").strip()


def _split(text: str, setting: str) -> list[str]:
    try:
        return shlex.split(text)
    except ValueError as error:
        raise InputError(f"cannot read {setting} {text!r}: {error}", remedy="Quote it as in a shell.") from None


class KaldiWrapper:
    """A program that is called as ``PROGRAM [OPTIONS] JOB=1:N LOG COMMAND...``, and returns when all jobs have."""

    def __init__(self, command: str) -> None:
        self._command = _split(command, "--cmd")
        self._process: subprocess.Popen[bytes] | None = None
        self._link: Path | None = None

    def submit(self, folder: Path, count: int) -> None:
        self._folder, self._count = folder, count
        plain = self._plain_name(folder)
        command = [*self._command, f"JOB=1:{count}", f"{plain}/JOB.out", "sh", f"{plain}/{SCRIPT}", "JOB"]
        with (folder / "wrapper.out").open("wb") as output:
            try:
                self._process = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, start_new_session=True
                )
            except OSError as error:
                remedy = "Give --cmd local, slurm, or a program like Kaldi's queue.pl."
                raise InputError(f"cannot run '{command[0]}': {error.strerror}", remedy=remedy) from None

    def endings(self) -> dict[int, Ending]:
        assert self._process is not None
        if (status := self._process.poll()) is None:
            return {}
        said = " ".join(_text((self._folder / "wrapper.out").read_bytes()).splitlines()[-3:])
        ending = Ending(f"failed: {self._command[0]} exited with status {status}{said and f' ({said})'}")
        if status == 0:
            ending = Ending(f"left no result through {self._command[0]} (is the folder shared?)", True)
        return dict.fromkeys(range(1, self._count + 1), ending)

    def output_of(self, job: int) -> Path:
        return self._folder / f"{job}.out"

    def finish(self) -> None:
        assert self._process is not None
        self._process.wait()  # it still needs the jobs' folder
        self._forget()

    def cancel(self) -> None:
        if self._process:
            for number in (signal.SIGTERM, signal.SIGKILL):
                with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
                    os.killpg(self._process.pid, number)
                    self._process.wait(5)
        self._forget()

    def _forget(self) -> None:
        if self._link:
            self._link.unlink(missing_ok=True)
        self._process = self._link = None

    def _plain_name(self, folder: Path) -> Path:
        """The wrappers replace every JOB and hand paths to a shell unquoted, so an odd path goes by a link."""
        if re.search(r"JOB|[^\w/.,+=%@:-]", str(folder)):
            with contextlib.suppress(OSError):
                link = Path(f".bayesctx-{uuid.uuid4().hex[:12]}")
                link.symlink_to(folder)
                self._link = link
        return self._link or folder
