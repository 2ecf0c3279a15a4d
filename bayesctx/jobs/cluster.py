"""Running shards as jobs on other machines, which share the output folder's disk."""

import contextlib
import hashlib
import math
import os
import pickle
import re
import shlex
import sys
import time
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from bayesctx.config import Config
from bayesctx.jobs.files import remove_own_folder
from bayesctx.jobs.options import JobOptions, SlurmOptions
from bayesctx.jobs.schedulers import SCRIPT, Ending, KaldiWrapper, Scheduler, Slurm
from bayesctx.jobs.shard import Fate, Shard, Share, exit_cause, note

_LOG_TAIL_BYTES = 1 << 16
# What a job needs of our environment. The script lies on a shared disk, so nothing else, such as a token, goes in it.
_KEPT_VARIABLES = re.compile(
    r"(BAYESCTX|NUMBA|LC)_[A-Z0-9_]+|HOME|LANG|XDG_CACHE_HOME|LD_LIBRARY_PATH|TORCH_HOME|HF_(HOME|HUB_CACHE|HUB_OFFLINE)"
    r"|PYTHON(HOME|UTF8|PYCACHEPREFIX|DONTWRITEBYTECODE)"
)


@dataclass
class _Job:
    number: int
    shards: Sequence[Shard]
    log: Path
    deadline: float = math.inf  # for its files to appear


class Cluster:
    """Sends each step as one round of at most `nj` jobs, and trusts nothing but the files that they leave."""

    def __init__(self, jobs: JobOptions, work: Path, logs: Path, stem: str) -> None:
        self._options = jobs.cluster or Config.load().build("slurm", SlurmOptions)
        self._nj, self._work, self._logs, self._stem = jobs.nj, work, logs, stem
        self._rounds = work / "rounds"
        name = f"{stem.replace(',', '-')}-{hashlib.sha256(os.fsencode(work)).hexdigest()[:10]}"
        self._scheduler: Scheduler = Slurm(self._options, name) if jobs.cmd == "slurm" else KaldiWrapper(jobs.cmd)
        self.close()  # a killed run may have left jobs behind

    def run(self, shards: Sequence[Shard]) -> Iterator[Fate]:
        count = min(self._nj, len(shards))
        jobs = [_Job(k, shards[k - 1 :: count], self._logs / f"{self._stem}.{k}.log") for k in range(1, count + 1)]
        folder = self._rounds / uuid.uuid4().hex[:12]
        folder.mkdir(parents=True)
        for job in jobs:
            share = Share(job.shards, job.log, self._work / "usage")
            (folder / f"{job.number}.share").write_bytes(pickle.dumps(share))
        (folder / SCRIPT).write_bytes(os.fsencode(self._script(folder)))
        self._scheduler.submit(folder, count)
        waiting, pause = {job.number: job for job in jobs}, 0.02
        while waiting:
            time.sleep(pause)
            pause = min(1.2 * pause, 1.0)
            endings = self._scheduler.endings()
            # Listing a folder also refreshes an NFS client's view of it.
            present = {*os.listdir(folder), *os.listdir(shards[0].path.parent)}
            for job in list(waiting.values()):
                if fates := self._fates(job, folder, present, endings.get(job.number)):
                    del waiting[job.number]
                    yield from fates
        self._scheduler.finish()
        for job in jobs:
            with contextlib.suppress(OSError):
                if printed := self._scheduler.output_of(job.number).read_bytes()[-_LOG_TAIL_BYTES:]:
                    note(job.log, f"the job and its scheduler printed:\n{printed.decode(errors='replace').rstrip()}")
        remove_own_folder(self._rounds)

    def close(self) -> None:
        if self._rounds.exists():
            self._scheduler.cancel()
            remove_own_folder(self._rounds)

    def _fates(self, job: _Job, folder: Path, present: set[str], ending: Ending | None) -> list[Fate]:
        """The fates of a job's shards, or none if it is too early to tell."""
        has_reported = f"{job.number}.report" in present
        if not has_reported and not ending:
            return []
        job.deadline = min(job.deadline, time.monotonic() + self._options.file_wait_seconds)
        is_overdue = time.monotonic() >= job.deadline
        missing = [shard.number for shard in job.shards if shard.path.name not in present]
        if has_reported:
            fates: list[Fate] = pickle.loads((folder / f"{job.number}.report").read_bytes())
            late = [fate for fate in fates if not fate.cause and fate.number in missing]
            if late and not is_overdue:
                return []
            for fate in late:
                fate.cause = "finished, but its file never appeared here (raise 'file_wait_seconds' in [slurm])"
            return fates
        assert ending is not None
        if ending.may_have_succeeded and not is_overdue:
            return []
        cause = ending.cause
        with contextlib.suppress(OSError, ValueError):
            status = int((folder / f"{job.number}.status").read_bytes())
            cause += f": it {exit_cause(128 - status if status > 128 else status)}"
        note(job.log, f"{job.shards[0].step}: job {job.number} {cause}")
        finished = [Fate(shard.number, job.log) for shard in job.shards if shard.number not in missing]
        return finished + [Fate(number, job.log, cause) for number in missing[:1]]  # it never reached the rest

    def _script(self, folder: Path) -> str:
        """A job runs with this process's Python, modules, caches and folder, whatever the scheduler passes on."""
        modules = os.pathsep.join(os.path.abspath(path) for path in sys.path)
        kept = sorted(filter(_KEPT_VARIABLES.fullmatch, os.environ))
        variables = " ".join(f"{name}={shlex.quote(os.environ[name])}" for name in kept)
        return f"""\
round={shlex.quote(str(folder))}
waited=0
while [ ! -e "$round/$1.share" ] && [ $waited -lt {math.ceil(self._options.file_wait_seconds)} ]; do
    sleep 1
    waited=$((waited + 1))
done
cd {shlex.quote(os.getcwd())} || exit
export PATH="$PATH":{shlex.quote(os.environ.get("PATH", os.defpath))} {variables}
export OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 PYTHONPATH={shlex.quote(modules)}
{shlex.quote(sys.executable)} -P -m bayesctx.jobs.worker "$round" "$1" && exit
status=$?
echo $status > "$round/$1.status"
exit $status
"""
