"""What each stage cost, in the table that ``BAYESCTX_TIMING`` names.

CPU time includes workers and cluster jobs, but not earlier, failed runs on this machine. The peak is that of the
largest single process. After ``--merge``, the wall time is the last call's alone.
"""

import os
import resource
import sys
import time
import uuid
from pathlib import Path
from typing import NamedTuple

from bayesctx.jobs.files import locked, read_record, write_record, written_aside

_HEADER = "stage\tcpu_s\twall_s\tpeak_mb"
# A shell that execs its last command hands over the cost of all that it ran before.
_INHERITED = resource.getrusage(resource.RUSAGE_CHILDREN)


def _usage() -> tuple[float, float]:
    """CPU seconds of this process and its ended children, and the peak megabytes of the largest."""
    own, children = (resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    megabyte = 1 << (20 if sys.platform == "darwin" else 10)
    peak = max(own.ru_maxrss, children.ru_maxrss if children.ru_maxrss != _INHERITED.ru_maxrss else 0)
    return _cpu(own) + max(_cpu(children) - _cpu(_INHERITED), 0.0), peak / megabyte


def _cpu(usage: resource.struct_rusage) -> float:
    return usage.ru_utime + usage.ru_stime


def _process_age() -> float:
    if _cpu(_INHERITED) > 1:  # then the age is the shell's, too
        return time.process_time()
    try:
        started = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[19])
        return max(0.0, time.clock_gettime(time.CLOCK_BOOTTIME) - started / os.sysconf("SC_CLK_TCK"))
    except OSError, AttributeError:
        return time.process_time()


class Usage(NamedTuple):
    """CPU seconds, and the megabytes of the largest process."""

    cpu: float
    peak: float

    def deposit(self, folder: Path) -> None:
        """Leave this cost for the process that finishes the stage."""
        write_record(folder / f"{uuid.uuid4().hex}.json", self._asdict())


class Meter:
    """Measures from now; the first in a process measures from its start."""

    _is_first = True

    def __init__(self) -> None:
        self._cpu = 0.0 if Meter._is_first else _usage()[0]
        self._start = time.monotonic() - (_process_age() if Meter._is_first else 0.0)
        self._others: list[dict[str, float]] = []
        Meter._is_first = False

    def usage(self) -> Usage:
        """This process's cost so far."""
        cpu, peak = _usage()
        return Usage(cpu - self._cpu, peak)

    def collect(self, folder: Path) -> None:
        """Count what other processes deposited."""
        self._others = [record for path in folder.glob("[!.]*.json") if (record := read_record(path))]

    def record(self, name: str, out: Path) -> None:
        """Add or replace the stage's row, if a table is wanted."""
        if not (wanted := os.environ.get("BAYESCTX_TIMING")):
            return
        table = Path(wanted).resolve()
        cpu, peak = _usage()
        cpu += sum(other["cpu"] for other in self._others) - self._cpu
        peak = max([peak, *(other["peak"] for other in self._others)])
        label = f"{name}:{os.path.relpath(out, table.parent)}".replace("\t", " ").replace("\n", " ")
        table.parent.mkdir(parents=True, exist_ok=True)
        with locked(table.with_name(f".{table.name}.lock")):
            lines = table.read_bytes().splitlines() if table.exists() else []
            rows = {line.split(b"\t")[0]: line for line in [_HEADER.encode(), *lines] if line}
            row = f"{label}\t{cpu:.2f}\t{time.monotonic() - self._start:.2f}\t{peak:.0f}"
            rows[os.fsencode(label)] = os.fsencode(row)
            with written_aside(table) as aside:
                aside.write_bytes(b"\n".join(rows.values()) + b"\n")
