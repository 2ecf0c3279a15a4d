"""Running shards as jobs on other machines, which share the output folder's disk.

On Slurm one crew of jobs serves every round of a subcommand, which therefore waits in the queue once. A command like
``queue.pl`` cannot take back jobs that never started, so it gets a crew for each round. Ctrl-C cannot
reach the jobs that such a command has queued either; they end by themselves after their current shard.

A job that ends while it holds no shard only brings a warning, since the others do its work. If all have ended between
two rounds, a new crew is submitted. A rerun cancels any Slurm jobs that a killed run left behind.
"""

import contextlib
import logging
import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from bayesctx.config import Config
from bayesctx.jobs.crew import SUFFIX, Crew
from bayesctx.jobs.files import STATE, remove_own_folder
from bayesctx.jobs.options import JobOptions, SlurmOptions
from bayesctx.jobs.schedulers import Ending, Slurm
from bayesctx.jobs.shard import Fate, Shard, note
from bayesctx.jobs.timing import Usage
from bayesctx.jobs.worker import Order, Report

log = logging.getLogger(__name__)
_idle_crews: list[list[Crew]] = []  # for each `sharing_jobs` that is open, the crew that waits for its next stage


@contextlib.contextmanager
def sharing_jobs() -> Iterator[None]:
    """Let the stages that run inside, with equal `JobOptions`, pass their Slurm jobs on to each other."""
    idle: list[Crew] = []
    _idle_crews.append(idle)
    try:
        yield
    finally:
        _idle_crews.pop()
        for crew in idle:
            _retire(crew)


def _retire(crew: Crew) -> None:
    try:
        crew.finish()
    finally:
        crew.dismiss()


class Cluster:
    """Gives a stage's steps to at most `nj` jobs, and trusts nothing but the files that they leave."""

    def __init__(self, jobs: JobOptions, work: Path, logs: Path, stem: str) -> None:
        self._options = jobs.cluster or Config.load().build("slurm", SlurmOptions)
        self._jobs, self._work, self._logs, self._stem = jobs, work, logs, stem
        self._link = work / "jobs"  # the name of the crew's folder, by which a rerun finds the jobs of a killed run
        self._keeps_crew = jobs.cmd == "slurm"  # from one round to the next
        self._ended_well = True  # false during a round, and after one that failed or was interrupted
        self._crew = _idle_crews[-1].pop() if self._keeps_crew and _idle_crews and _idle_crews[-1] else None
        self._cancel_orphans()

    def run(self, shards: Sequence[Shard], total: int) -> Iterator[Fate]:
        size = (self._jobs.nj if total > 1 else 1) if self._keeps_crew else min(self._jobs.nj, len(shards))
        if self._crew and (self._crew.size < size or len(self._crew.endings()) == self._crew.size):
            self._release()
        self._crew = crew = self._crew or Crew(self._jobs.cmd, self._options, self._logs.parent / STATE, self._stem)
        self._ended_well = False
        self._link.write_bytes(os.fsencode(crew.folder))
        orders = [Order(shard, self._logs, self._stem) for shard in shards]
        step = _Round(crew, {crew.order(order): order for order in orders}, self._options.file_wait_seconds)
        if not self._keeps_crew:
            crew.close()
        if not crew.size:
            crew.submit(size)
        yield from step.fates()
        step.usage.deposit(self._work / "usage")
        self._ended_well = not step.has_failed
        if self._ended_well and self._keeps_crew:
            for job in sorted(crew.endings().keys() - crew.explained):
                cause = step.explain_ending(job, orders[0], crew.endings()[job])
                log.warning("Job %d, which held no shard, %s; see %s.", job, cause, orders[0].log(job))
        elif self._ended_well:
            self._release()

    def close(self) -> None:
        if self._crew and self._ended_well and _idle_crews:
            _idle_crews[-1].append(self._crew)
        elif self._crew:
            self._release()
        self._link.unlink(missing_ok=True)

    def _release(self) -> None:
        assert self._crew is not None
        crew, self._crew = self._crew, None
        for job in set(range(1, crew.size + 1)) - crew.explained:
            if printed := crew.printed(job):
                note(self._logs / f"{self._stem}.{job}.log", f"the job and its scheduler printed:\n{printed}")
        if self._ended_well:
            _retire(crew)
        else:
            crew.dismiss()

    def _cancel_orphans(self) -> None:
        with contextlib.suppress(OSError):
            folder = Path(os.fsdecode(self._link.read_bytes()))
            if folder.suffix == SUFFIX and folder.parent.name == STATE:
                if self._keeps_crew:
                    Slurm(self._options, folder.stem).cancel()
                remove_own_folder(folder)


class _Round:
    """Follows the orders of one step, by their names, until each has a fate or can get none."""

    def __init__(self, crew: Crew, orders: dict[str, Order], file_wait_seconds: float) -> None:
        self.usage, self.has_failed = Usage(0.0, 0.0), False
        self._crew, self._waiting, self._wait_seconds = crew, orders, file_wait_seconds
        self._folder = next(iter(orders.values())).shard.path.parent
        self._reports: dict[str, Report] = {}
        self._deadlines: dict[str, float] = {}  # for files to appear

    def fates(self) -> Iterator[Fate]:
        pause = 0.02
        while self._waiting:
            time.sleep(pause)
            pause = min(1.1 * pause, 1.0)
            endings = self._crew.endings()
            self._reports |= self._crew.new_reports()
            # Listing a folder also refreshes an NFS client's view of it.
            holders, present = self._crew.holders(), set(os.listdir(self._folder))
            for name, order in list(self._waiting.items()):
                has_file = order.shard.path.name in present
                if name in self._reports:
                    fate = self._reported(name, has_file)
                else:
                    job = holders.get(name, 0)
                    fate = self._lost(name, job, endings[job], has_file) if job in endings else None
                if fate:
                    del self._waiting[name]
                    self.has_failed |= bool(fate.cause)
                    yield fate
            if any(report.fate.cause for report in self._reports.values()):  # The rest would be likely to fail too.
                self._waiting = {name: order for name, order in self._waiting.items() if not self._crew.withdraw(name)}
            untaken = sorted(self._waiting.keys() - holders.keys() - self._reports.keys())
            if len(endings) == self._crew.size and untaken and len(untaken) == len(self._waiting):
                if self.has_failed:
                    return
                if fate := self._lost(untaken[0], 1, endings[1], has_file=False):
                    self.has_failed = True
                    yield fate
                    return

    def explain_ending(self, job: int, order: Order, ending: Ending) -> str:
        """Put in a job's log why it is over, and give that."""
        cause = self._crew.cause(job, ending)
        self._crew.explained.add(job)
        note(order.log(job), f"{order.shard.step}: job {job} {cause}")
        if printed := self._crew.printed(job):
            note(order.log(job), f"the job and its scheduler printed:\n{printed}")
        return cause

    def _reported(self, name: str, has_file: bool) -> Fate | None:
        fate, usage = self._reports[name]
        if not fate.cause and not has_file:
            if not self._is_overdue(name):
                return None
            fate.cause = "finished, but its file never appeared here (raise 'file_wait_seconds' in [slurm])"
        self.usage = Usage(self.usage.cpu + usage.cpu, max(self.usage.peak, usage.peak))
        return fate

    def _lost(self, name: str, job: int, ending: Ending, has_file: bool) -> Fate | None:
        """The fate of an order whose job is over without reporting, or none if it is too early to tell."""
        if ending.may_have_succeeded and not self._is_overdue(name):
            return None
        order = self._waiting[name]
        return Fate(order.shard.number, order.log(job), None if has_file else self.explain_ending(job, order, ending))

    def _is_overdue(self, name: str) -> bool:
        return time.monotonic() >= self._deadlines.setdefault(name, time.monotonic() + self._wait_seconds)
