"""Clocks, and the rows that every benchmark gives."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from bayesctx.config import shipped_folder

Row = tuple[str, float, str]  # label, value, unit


class Cost(NamedTuple):
    """What a program and its children used."""

    cpu_s: float
    wall_s: float
    peak_mb: float  # of the largest process


def cpu_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The least CPU time of a few calls."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def run_program(command: Sequence[object], folder: Path, log: str = "bench.log") -> Cost:
    """Run a program in `folder`, with its output in a log there."""
    start = time.perf_counter()
    with open(folder / log, "ab") as output:
        process = subprocess.Popen(list(map(str, command)), cwd=folder, stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{command[0]} failed:\n{(folder / log).read_text(errors='replace')[-2000:]}")
    return Cost(usage.ru_utime + usage.ru_stime, time.perf_counter() - start, usage.ru_maxrss / 1024)


def run_bayesctx(folder: Path, *arguments: object) -> Cost:
    """Run one subcommand in `folder`."""
    return run_program([sys.executable, "-m", "bayesctx", *arguments], folder)


def run_steps(folder: Path, steps: str) -> dict[str, Cost]:
    """Run shell functions of the recipes in `folder`, with one job; gives the cost of each stage."""
    script = (
        '. "$0"; needs_corpus=no; start --work "$PWD" --nj 1;'
        f' . "$recipes/experiments/neural.sh"; {steps}'  # which has the steps of adapted.sh too
    )
    table, common = folder / "timing.tsv", shipped_folder("recipes") / "steps/common.sh"
    table.unlink(missing_ok=True)
    run_program(["env", f"BAYESCTX_PYTHON={sys.executable}", "bash", "-c", script, common], folder)
    rows = (line.split("\t") for line in table.read_text().splitlines()[1:])
    return {stage: Cost(*map(float, values)) for stage, *values in rows}
