"""Running one shard, wherever that is, and telling its fate."""

import contextlib
import logging
import signal
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol, TextIO

from bayesctx.errors import BayesctxError
from bayesctx.jobs.files import written_aside


class ShardError(BayesctxError):
    """Some shards did not finish."""


@dataclass(frozen=True)
class Shard:
    """One call of a step's function, which writes the file at `path`."""

    step: str
    number: int  # from 1
    work: Callable[[Any, Path], None]
    task: Any
    path: Path


@dataclass
class Fate:
    """How a shard ended."""

    number: int
    log: Path
    cause: str | None = None  # None if it finished
    error: BaseException | None = None  # what its function raised
    warnings: list[str] = field(default_factory=list)


class Runner(Protocol):
    """A place to run shards."""

    def run(self, shards: Sequence[Shard], total: int) -> Iterator[Fate]:
        """Run some of a step's `total` shards, and give each one's fate. After a failure, some may never start."""

    def close(self) -> None:
        """Stop whatever still runs."""


class _ToLog(logging.StreamHandler[TextIO]):
    def __init__(self, stream: TextIO, warnings: list[str]) -> None:
        super().__init__(stream)
        self.setFormatter(logging.Formatter("%(levelname)s %(message)s"))
        self._warnings = warnings

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            self._warnings.append(record.getMessage())
        super().emit(record)

    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported once, for the shard's own file."""


def note(log: Path, text: str) -> None:
    """Add a dated line to a job's log, if there is room for it."""
    with contextlib.suppress(OSError), log.open("a", encoding="utf-8", errors="backslashreplace") as stream:
        stream.write(f"# {time.strftime('%Y-%m-%d %H:%M:%S')} {text}\n")


@contextlib.contextmanager
def _logging_to(log: Path, warnings: list[str]) -> Iterator[None]:
    logger = logging.getLogger("bayesctx")
    handlers, propagate, level = logger.handlers, logger.propagate, logger.level
    stream = log.open("a", encoding="utf-8", errors="backslashreplace")
    logger.handlers, logger.propagate = [_ToLog(stream, warnings)], False
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.handlers, logger.propagate = handlers, propagate
        logger.setLevel(level)
        with contextlib.suppress(OSError):
            stream.close()


def write_one_file(make: Callable[[Path], None], path: Path) -> None:
    """Have `make` write `path`, whole or not at all."""
    with written_aside(path) as aside:
        make(aside)
        if not aside.is_file():
            raise RuntimeError(f"a step must write one file, at exactly the path it is given ({aside})")


def run_shard(shard: Shard, log: Path) -> Fate:
    """Run a shard in this process, with its messages going to `log`."""
    fate, label = Fate(shard.number, log), f"{shard.step}, shard {shard.number}"
    note(log, f"{label}: started")
    try:
        with _logging_to(log, fate.warnings):
            write_one_file(lambda path: shard.work(shard.task, path), shard.path)
    except Exception as error:
        fate.error = error
        fate.cause = "ran out of memory" if isinstance(error, MemoryError) else f"failed with {error!r}"
        note(log, f"{label}: failed\n{error if isinstance(error, BayesctxError) else traceback.format_exc()}")
    else:
        note(log, f"{label}: finished")
    return fate


def picklable(fate: Fate) -> Fate:
    """A fate fit to send to another process: not every library's errors survive pickling."""
    if not isinstance(fate.error, BayesctxError | OSError):
        fate.error = None
    return fate


def exit_cause(status: int) -> str:
    """Why a process ended, from its exit status or the negative of its signal."""
    if -status not in set(signal.Signals):
        return f"exited with status {status}"
    hint = " (often for lack of memory)" if status == -signal.SIGKILL else ""
    return f"was killed by {signal.Signals(-status).name}{hint}"
