"""One cluster job: ``python -m bayesctx.jobs.worker FOLDER K PATIENCE`` runs the shards that are queued in FOLDER.

The command and its jobs talk only through files. A job takes an order by renaming it, which just one job can do, so
any number of jobs may be running, and may start at any time. K is the job's number. It ends by itself once the command
has given no sign of life for PATIENCE seconds.
"""

import faulthandler
import os
import pickle
import socket
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from bayesctx.jobs.files import written_aside
from bayesctx.jobs.shard import Fate, Shard, note, picklable, run_shard
from bayesctx.jobs.timing import Meter, Usage

QUEUED, TAKEN, REPORTS = "queued", "taken", "reports"  # folders of the files NAME, NAME.K and NAME
PULSE = "pulse"  # The command keeps changing this file while it lives.
CLOSED = "closed"  # Once this file is there, no more orders will come.


class Order(NamedTuple):
    """A shard, with the folder and the name of its stage's logs."""

    shard: Shard
    logs: Path
    stem: str

    def log(self, job: int) -> Path:
        return self.logs / f"{self.stem}.{job}.log"


class Report(NamedTuple):
    """How an order ended, and what its job has used since the one before."""

    fate: Fate
    usage: Usage


def serve(folder: Path, job: int, patience: float) -> bool:
    """Run orders until there will be no more, or one fails; gives whether all finished."""
    meter, logs = Meter(), set()
    for taken in _orders(folder, job, patience):
        order: Order = pickle.loads(taken.read_bytes())
        if (log := order.log(job)) not in logs:
            logs.add(log)
            note(log, f"job {job} is running on {socket.gethostname()}")
        is_done = order.shard.path.exists()  # before the scheduler restarted this job
        fate = Fate(order.shard.number, log) if is_done else picklable(run_shard(order.shard, log))
        with written_aside(folder / REPORTS / taken.stem) as aside:
            aside.write_bytes(pickle.dumps(Report(fate, meter.usage())))
        if fate.cause:
            return False
        meter = Meter()
    (folder / f"{job}.left").touch()
    return True


def _orders(folder: Path, job: int, patience: float) -> Iterator[Path]:
    """Take orders in turn, first any that this job held when its scheduler restarted it."""
    for held in list((folder / TAKEN).glob(f"*.{job}")):
        if not (folder / REPORTS / held.stem).exists():
            yield held
    last_pulse, changed_at, pause = b"", time.monotonic(), 0.0
    while True:
        is_closed = CLOSED in os.listdir(folder)  # Listing a folder also refreshes an NFS client's view of it.
        if (pulse := (folder / PULSE).read_bytes()) != last_pulse:
            last_pulse, changed_at = pulse, time.monotonic()
        elif time.monotonic() - changed_at > patience:
            (folder / CLOSED).touch()  # Jobs that start later need not wait so long.
            sys.exit(f"The command that started this job has given no sign of life for {patience:g} seconds.")
        if names := sorted(name for name in os.listdir(folder / QUEUED) if not name.startswith(".")):
            name, pause = names[(job - 1) % len(names)], 0.0
            if _take(folder / QUEUED / name, taken := folder / TAKEN / f"{name}.{job}"):
                yield taken
        elif is_closed:
            return
        else:
            time.sleep(pause := min(1.2 * pause + 0.005, 1.0))


def _take(queued: Path, taken: Path) -> bool:
    try:
        queued.rename(taken)
    except FileNotFoundError:
        return taken.exists()  # NFS reports a failure if it had to repeat a request that worked.
    return True


if __name__ == "__main__":
    from bayesctx.jobs import worker  # Reports must name this module, and not __main__.

    faulthandler.enable()
    home = Path(sys.argv[1])
    try:
        sys.exit(not worker.serve(home, int(sys.argv[2]), float(sys.argv[3])))
    except FileNotFoundError:
        if home.exists():  # If not, the command has ended, and its scheduler could not be told.
            raise
