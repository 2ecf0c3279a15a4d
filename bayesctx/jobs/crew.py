"""The jobs of one submission, and the folder through which they get their orders (`worker.py`)."""

import contextlib
import itertools
import math
import os
import pickle
import re
import shlex
import sys
import threading
import time
import uuid
from pathlib import Path

from bayesctx.jobs.files import remove_own_folder, written_aside
from bayesctx.jobs.options import SlurmOptions
from bayesctx.jobs.schedulers import SCRIPT, Ending, KaldiWrapper, Scheduler, Slurm
from bayesctx.jobs.shard import exit_cause
from bayesctx.jobs.worker import CLOSED, PULSE, QUEUED, REPORTS, TAKEN, Order, Report

SUFFIX = ".jobs"  # of a crew's folder, whose name is otherwise that of its jobs
_LOG_TAIL_BYTES = 1 << 16
_PULSE_SECONDS = 2.0
_LEAST_PATIENCE = 10.0  # seconds without a pulse before a job ends; a slow disk gets five times its file_wait_seconds
_LEAVING_SECONDS = 1.5  # for idle jobs to end by themselves, so that Slurm does not record them as cancelled
# What a job needs of our environment. The script lies on a shared disk, so nothing else, such as a token, goes in it.
_KEPT_VARIABLES = re.compile(
    r"(BAYESCTX|NUMBA|LC)_[A-Z0-9_]+|HOME|LANG|XDG_CACHE_HOME|LD_LIBRARY_PATH|TORCH_HOME|HF_(HOME|HUB_CACHE|HUB_OFFLINE)"
    r"|PYTHON(HOME|UTF8|PYCACHEPREFIX|DONTWRITEBYTECODE)"
)


class Crew:
    """Jobs that run whatever is ordered, until they are dismissed. Their folder is made in `parent`."""

    def __init__(self, cmd: str, options: SlurmOptions, parent: Path, stem: str) -> None:
        name = f"{stem.replace(',', '-')}-{uuid.uuid4().hex[:10]}"
        self.folder, self.size, self._options = parent / f"{name}{SUFFIX}", 0, options
        self.explained: set[int] = set()  # the jobs whose end the user has been told of
        self._scheduler: Scheduler = Slurm(options, name) if cmd == "slurm" else KaldiWrapper(cmd)
        self._numbers, self._dismissed = itertools.count(), threading.Event()
        for part in (QUEUED, TAKEN, REPORTS):
            (self.folder / part).mkdir(parents=True)
        (self.folder / PULSE).touch()

    def order(self, order: Order) -> str:
        """Queue an order, and give its name."""
        name = f"{next(self._numbers):08}"
        with written_aside(self.folder / QUEUED / name) as aside:
            aside.write_bytes(pickle.dumps(order))
        return name

    def withdraw(self, name: str) -> bool:
        """Take an order back; gives whether no job had it yet."""
        try:
            (self.folder / QUEUED / name).unlink()
        except FileNotFoundError:
            return False
        return True

    def submit(self, size: int) -> None:
        """Start so many jobs."""
        (self.folder / SCRIPT).write_bytes(os.fsencode(self._script()))
        threading.Thread(target=self._beat, daemon=True).start()
        self.size = size
        self._scheduler.submit(self.folder, size)

    def close(self) -> None:
        """Let each job end once nothing is queued."""
        (self.folder / CLOSED).touch()

    def endings(self) -> dict[int, Ending]:
        """The jobs known to be over."""
        return self._scheduler.endings()

    def holders(self) -> dict[str, int]:
        """The job that took each order."""
        return {name: int(job) for name, job in (each.split(".") for each in os.listdir(self.folder / TAKEN))}

    def new_reports(self) -> dict[str, Report]:
        """The reports that came since the last call. Their orders are forgotten."""
        reports = {}
        names = [name for name in os.listdir(self.folder / REPORTS) if not name.startswith(".")]
        for name, job in self.holders().items() if names else ():
            if name in names:
                reports[name] = pickle.loads((self.folder / REPORTS / name).read_bytes())
                (self.folder / TAKEN / f"{name}.{job}").unlink()
                (self.folder / REPORTS / name).unlink()
        return reports

    def cause(self, job: int, ending: Ending) -> str:
        """Why a job is over, with its exit status if it left one."""
        try:
            status = int((self.folder / f"{job}.status").read_bytes())
        except OSError, ValueError:
            return ending.cause
        return f"{ending.cause}: it {exit_cause(128 - status if status > 128 else status)}"

    def printed(self, job: int) -> str:
        """The end of what a job and its scheduler printed."""
        try:
            return self._scheduler.output_of(job).read_bytes()[-_LOG_TAIL_BYTES:].decode(errors="replace").rstrip()
        except OSError:
            return ""

    def finish(self) -> None:
        """Let the jobs end, now that every order is done. Those that are still queued are cancelled."""
        self.close()
        self._scheduler.finish()
        deadline = time.monotonic() + _LEAVING_SECONDS
        while sum(name.endswith(".left") for name in os.listdir(self.folder)) < self.size:
            if time.monotonic() >= deadline:
                self._scheduler.cancel()
                break
            time.sleep(0.02)
        self.size = 0

    def dismiss(self) -> None:
        """Stop any jobs that are left, and remove the folder."""
        self._dismissed.set()
        if self.size:
            self._scheduler.cancel()
        remove_own_folder(self.folder)

    def _beat(self) -> None:
        for count in itertools.count():
            with contextlib.suppress(OSError), (self.folder / PULSE).open("r+b") as pulse:
                pulse.write(b"%d" % count)
            if self._dismissed.wait(_PULSE_SECONDS):
                return

    def _script(self) -> str:
        """A job runs with this process's Python, modules, caches and folder, whatever the scheduler passes on."""
        modules = os.pathsep.join(os.path.abspath(path) for path in sys.path)
        kept = sorted(filter(_KEPT_VARIABLES.fullmatch, os.environ))
        variables = " ".join(f"{name}={shlex.quote(os.environ[name])}" for name in kept)
        wait = self._options.file_wait_seconds
        return f"""\
folder={shlex.quote(str(self.folder))}
waited=0
while [ ! -e "$folder/{PULSE}" ] && [ $waited -lt {math.ceil(wait)} ]; do
    sleep 1
    waited=$((waited + 1))
done
cd {shlex.quote(os.getcwd())} || exit
export PATH="$PATH":{shlex.quote(os.environ.get("PATH", os.defpath))} {variables}
export OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 PYTHONPATH={shlex.quote(modules)}
{shlex.quote(sys.executable)} -P -m bayesctx.jobs.worker "$folder" "$1" {max(5 * wait, _LEAST_PATIENCE)} && exit
status=$?
echo $status > "$folder/$1.status"
exit $status
"""
