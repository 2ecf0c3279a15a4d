"""Where and how a stage's shards run. Imported at start-up, so it stays light."""

import os
from dataclasses import dataclass
from pathlib import Path

from bayesctx.config import require


@dataclass(frozen=True)
class SlurmOptions:
    """The ``[slurm]`` table of ``conf/cluster.toml``."""

    partition: str
    memory: str
    time: str
    flags: list[str]
    poll_seconds: float
    file_wait_seconds: float

    def __post_init__(self) -> None:
        require(all(isinstance(flag, str) for flag in self.flags), "slurm.flags", "a list of strings")
        require(self.poll_seconds > 0, "slurm.poll_seconds", "above 0")
        require(self.file_wait_seconds >= 0, "slurm.file_wait_seconds", "0 or more")


@dataclass(frozen=True)
class JobOptions:
    """How to run shards, which never changes their results. With no arguments: one job, in this process."""

    nj: int = 1
    cmd: str = "local"  # "local", "slurm", or a command in the style of Kaldi's queue.pl
    job: tuple[int, int] | None = None  # (K, N): do share K of N of the next round, then exit
    merge: bool = False  # run no shard; publish if all are finished
    cluster: SlurmOptions | None = None  # None: the defaults in conf/

    def __post_init__(self) -> None:
        require(self.nj >= 1, "nj", "1 or more")
        require(bool(self.cmd.strip()), "cmd", "local, slurm or a command like queue.pl")
        require(self.job is None or 1 <= self.job[0] <= self.job[1], "job", "K/N, with K from 1 to N")
        require(self.job is None or not self.merge, "merge", "given without --job, once the jobs have ended")


def usable_cores(quota_file: Path = Path("/sys/fs/cgroup/cpu.max")) -> int:
    """The cores that this process may use; a container often has fewer than it sees."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        quota, period = map(int, quota_file.read_bytes().split())
    except OSError, ValueError:
        return cores
    return min(cores, -(-quota // period))
