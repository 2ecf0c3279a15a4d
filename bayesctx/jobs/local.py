"""Running shards on this machine."""

import faulthandler
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from bayesctx.jobs.shard import Fate, Shard, exit_cause, note, picklable, run_shard


class InProcess:
    """Runs shards one after another, with no worker."""

    def __init__(self, log: Path) -> None:
        self._log = log

    def run(self, shards: Sequence[Shard], total: int) -> Iterator[Fate]:
        for shard in shards:
            fate = run_shard(shard, self._log)
            yield fate
            if fate.cause:
                return

    def close(self) -> None:
        """Nothing outlives `run`."""


@dataclass
class _Worker:
    process: BaseProcess
    pipe: Connection
    log: Path
    shard: Shard | None = None


class WorkerPool:
    """Workers that last for a whole stage and take one shard at a time.

    The standard library's pools cannot say which task a killed worker held, and lose the other workers' tasks with it.
    """

    def __init__(self, size: int, log_of: Callable[[int], Path]) -> None:
        self._size, self._log_of = size, log_of
        self._workers: list[_Worker] = []

    def run(self, shards: Sequence[Shard], total: int) -> Iterator[Fate]:
        if not all(worker.process.is_alive() for worker in self._workers):
            self.close()
        while len(self._workers) < min(self._size, len(shards)):
            self._start(self._log_of(len(self._workers) + 1))
        waiting = deque(shards)
        for worker in self._workers:
            _hand_out(worker, waiting)
        while busy := [worker for worker in self._workers if worker.shard]:
            ready = wait([worker.pipe for worker in busy])
            for worker in busy:
                if worker.pipe not in ready:
                    continue
                try:
                    fate = worker.pipe.recv()
                except EOFError, OSError:
                    yield _bury(worker)  # the others carry on, with more memory each
                    continue
                if fate.cause:
                    waiting.clear()
                _hand_out(worker, waiting)
                yield fate

    def close(self) -> None:
        workers, self._workers = self._workers, []
        for worker in workers:
            if worker.shard:
                worker.process.kill()
            else:
                _send(worker, None)
        for worker in workers:
            worker.process.join(5)
            worker.process.kill()
            worker.process.join()
            worker.pipe.close()

    def _start(self, log: Path) -> None:
        # macOS has fork, but its system libraries do not survive it.
        context: Any = multiprocessing.get_context("spawn" if sys.platform == "darwin" else "fork")
        ours, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs, log, os.getpid()), daemon=True)
        process.start()
        theirs.close()
        self._workers.append(_Worker(process, ours, log))


def _hand_out(worker: _Worker, waiting: deque[Shard]) -> None:
    worker.shard = waiting.popleft() if waiting else None
    if worker.shard:
        _send(worker, worker.shard)


def _send(worker: _Worker, shard: Shard | None) -> None:
    try:
        worker.pipe.send(shard)
    except OSError:
        pass  # it has died, which the next read shows


def _bury(worker: _Worker) -> Fate:
    worker.process.join()
    shard, worker.shard = worker.shard, None
    assert shard is not None and worker.process.exitcode is not None
    cause = exit_cause(worker.process.exitcode)
    note(worker.log, f"{shard.step}, shard {shard.number}: {cause}")
    return Fate(shard.number, worker.log, cause)


def end_with_parent(parent: int) -> None:
    """Make this worker end when the process `parent` does, even by SIGKILL. Call it first in a new worker.

    `parent` is what ``os.getpid()`` gave before the worker started, since by now the parent may be gone.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group; the parent decides
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, signal.SIG_DFL)
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()


def _serve(pipe: Connection, log: Path, parent: int) -> None:
    end_with_parent(parent)
    with log.open("ab") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    faulthandler.enable(2)
    threadpool_limits(1)
    while shard := pipe.recv():
        pipe.send(picklable(run_shard(shard, log)))


def _die_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)
