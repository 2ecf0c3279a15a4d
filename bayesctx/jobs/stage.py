"""Stages: work that is skipped when up to date, cut into shards, and safe to kill at any moment.

    def count_words(text, path):  # importable, and writes one file
        path.write_text(str(len(text.read_bytes().split())))

    def total_words(texts, out, jobs: JobOptions):
        def build(stage):
            counts = stage.map("count", count_words, texts)
            (stage.out / "total").write_text(str(sum(int(path.read_text()) for path in counts)))

        run_stage("total-words", out, inputs=texts, options={}, build=build, jobs=jobs)

A stage's `build` function is run from its start on every attempt, and finds its finished steps on disk. So it must be
deterministic, and do anything slow, or anything that shards will read, inside `Stage.map` or `Stage.once`. The
decorator `bayesctx.cli.jobs.sharded` gives a subcommand ``--nj``, ``--cmd``, ``--job`` and ``--merge``.

Outputs are written aside and then renamed into place. After a kill during the renaming, the folder may mix old and new
files, but it is not up to date until the stage has run again. Nor is it if an input changed during the run.
"""

import contextlib
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NoReturn
from urllib.parse import quote

from bayesctx.errors import BayesctxError, InputError
from bayesctx.jobs.files import PARTIAL, STATE, link_or_copy, locked, naming_full_disk, remove_own_folder
from bayesctx.jobs.fingerprint import Digests, Inputs
from bayesctx.jobs.manifest import Manifest
from bayesctx.jobs.options import JobOptions
from bayesctx.jobs.provenance import RECORD_SUFFIX, save_record
from bayesctx.jobs.shard import Fate, Runner, Shard, ShardError, write_one_file
from bayesctx.jobs.timing import Meter

__all__ = ["MORE_JOBS_NEEDED", "JobOptions", "ShardError", "Stage", "run_stage"]

_log = logging.getLogger(__name__)

MORE_JOBS_NEEDED = 75  # the exit status of --merge; EX_TEMPFAIL in sysexits.h
_SHOWN = 10  # warnings or failures on the terminal; the logs have them all
_DISCARDED = ".discarded"
_REMOVING_THREADS = 4


class _Pause(BaseException):
    """This process has done its part of a stage that an outside scheduler drives."""

    def __init__(self, status: int) -> None:
        self.status = status


class Stage:
    """What `build` works with. Files in `out` are published on success; `scratch` lasts until then."""

    def __init__(self, name: str, work: Path, logs: Path, jobs: JobOptions, end_turn: Callable[[], None]) -> None:
        self.out = work / (f"out.{jobs.job[0]}-of-{jobs.job[1]}" if jobs.job else "out")
        self.scratch = work / "scratch"
        self._name, self._work, self._logs, self._jobs, self._end_turn = name, work, logs, jobs, end_turn
        self._steps: set[str] = set()
        self._runner: Runner | None = None
        self._warnings = 0
        remove_own_folder(self.out)
        for folder in (self.out, self.scratch, work / "usage"):
            folder.mkdir(parents=True, exist_ok=True)

    def map[Task](self, step: str, work: Callable[[Task, Path], None], tasks: Sequence[Task]) -> list[Path]:
        """Call the top-level function ``work(task, path)`` for each task; gives the files written, in task order."""
        folder = self._folder_of(step)
        shards = [Shard(step, number, work, task, folder / str(number)) for number, task in enumerate(tasks, 1)]
        done = {name.removesuffix(_DISCARDED) for name in os.listdir(folder)}
        unfinished = [shard for shard in shards if shard.path.name not in done]
        if unfinished and self._jobs.merge:
            numbers = ", ".join(str(shard.number) for shard in unfinished[:_SHOWN])
            state = f"lacks {len(unfinished)} of {len(shards)} shards ({numbers}{', ...' * (len(unfinished) > _SHOWN)})"
            state = "is next" if len(unfinished) == len(shards) else state
            _log.info("%s: round '%s' %s. Run every --job K/N, then --merge again.", self._name, step, state)
            raise _Pause(MORE_JOBS_NEEDED)
        if unfinished and self._jobs.job:
            self._end_turn()
            job, count = self._jobs.job
            share = [shard for shard in unfinished if (shard.number - 1) % count == job - 1]
            self._run(step, share, len(shards))
            _log.info("%s: job %d/%d finished its share of round '%s'.", self._name, job, count, step)
            raise _Pause(0)
        self._run(step, unfinished, len(shards))
        return [shard.path for shard in shards]

    def once(self, step: str, make: Callable[[Path], None]) -> Path:
        """Have ``make(path)`` write one file in this process, unless an earlier attempt did."""
        path = self._folder_of(step) / "1"
        if not path.exists() and not path.with_suffix(_DISCARDED).exists():
            write_one_file(make, path)
        return path

    def discard(self, *paths: Path) -> None:
        """Free the space of steps' files that only finished steps read; they still count as done."""
        for path in paths:
            if not path.is_relative_to(self._work):
                raise ValueError(f"{path} is not one of this stage's own files")
            path.with_suffix(_DISCARDED).touch()
        with ThreadPoolExecutor(_REMOVING_THREADS) as pool:  # Freeing large files is slow, and no worker is busy now.
            list(pool.map(lambda path: path.unlink(missing_ok=True), paths))

    def keep(self, path: Path, name: str | Path) -> None:
        """Publish a step's file as ``out/name``, even if it is discarded later."""
        kept = self._work / "kept" / name
        if path.exists() or not kept.exists():
            link_or_copy(path, kept)
        link_or_copy(kept, self.out / name)

    def close(self) -> None:
        """Stop the workers, and sum up their warnings."""
        if self._runner:
            self._runner.close()
        if self._warnings > _SHOWN:
            _log.warning("%s: %d more warnings are in %s.", self._name, self._warnings - _SHOWN, self._logs)

    def _folder_of(self, step: str) -> Path:
        if step in self._steps:
            raise ValueError(f"the stage already has a step named '{step}'")
        self._steps.add(step)
        folder = self._work / "steps" / _file_name(step)
        folder.mkdir(parents=True, exist_ok=True)
        return folder

    def _run(self, step: str, shards: Sequence[Shard], total: int) -> None:
        if not shards:
            return
        self._runner = self._runner or self._new_runner()
        fates = []
        with _progress(f"{self._name}: {step}", len(shards)) as advance:
            for fate in self._runner.run(shards, total):
                fates.append(fate)
                advance()
        fates.sort(key=lambda fate: fate.number)
        for warning in (warning for fate in fates for warning in fate.warnings):
            self._warnings += 1
            if self._warnings <= _SHOWN:
                _log.warning("%s", warning)
        if failed := [fate for fate in fates if fate.cause]:
            self._fail(step, failed, total)

    def _fail(self, step: str, failed: list[Fate], total: int) -> NoReturn:
        for fate in failed:
            if fate.error and not isinstance(fate.error, MemoryError):
                raise fate.error
        lines = [f"  shard {fate.number} of {total} {fate.cause}; see {fate.log}" for fate in failed[:_SHOWN]]
        lines += [f"  and {len(failed) - _SHOWN} more"] * (len(failed) > _SHOWN)
        remedy = "Run the command again: only unfinished shards will run."
        raise ShardError("\n".join([f"{self._name}: step '{step}' did not finish.", *lines, remedy]))

    def _new_runner(self) -> Runner:
        from bayesctx.jobs.local import InProcess, WorkerPool

        jobs = self._jobs
        self._logs.mkdir(exist_ok=True)
        stem = _file_name(self._name)
        if jobs.cmd != "local" and not jobs.job:
            from bayesctx.jobs.cluster import Cluster

            return Cluster(jobs, self._work, self._logs, stem)
        if jobs.nj == 1:
            return InProcess(self._logs / f"{stem}.{jobs.job[0] if jobs.job else 1}.log")
        stem += f".{jobs.job[0]}" if jobs.job else ""
        return WorkerPool(jobs.nj, lambda number: self._logs / f"{stem}.{number}.log")


def run_stage(
    name: str,
    out: Path,
    *,
    inputs: Sequence[Path],
    options: Mapping[str, Any],
    build: Callable[[Stage], None],
    jobs: JobOptions = JobOptions(),  # noqa: B008 (frozen)
    revision: int = 1,
) -> None:
    """Have `build` make the stage's files in `out`, unless they were already made from the same inputs and options.

    Raise `revision` by one whenever a change to the code makes the stage write something else for the same inputs and
    options. Existing work folders then run it again, and the later stages too if its files do differ.

    On return the outputs are there: with ``jobs.job``, or ``jobs.merge`` and shards to do, it raises SystemExit.
    """
    meter, shown, out, stem = Meter(), out, Path(out).resolve(), _file_name(name)
    state = out / STATE
    if not all(
        os.access(path, os.W_OK, effective_ids=True) for path in (state, state / f"{stem}.lock") if path.exists()
    ):
        digests = Digests(state / f"{stem}.digests")
        if not Manifest(out, stem, digests).is_current(Inputs(inputs, options, out, digests, revision)):
            remedy = "Make it writable, or choose another folder."
            raise InputError(f"this folder is read-only, and {name} is not up to date in it", shown, remedy=remedy)
        _log.info("%s: %s is up to date.", name, shown)
        return
    attempts = state / f"{stem}.work"
    waiting = f"{name}: waiting for another run in {shown} to end."
    with signals_as_exits(), naming_full_disk(out), contextlib.ExitStack() as held, contextlib.ExitStack() as turn:
        state.mkdir(parents=True, exist_ok=True)
        held.enter_context(locked(state / f"{stem}.lock", shared=jobs.job is not None, waiting=waiting))
        if jobs.job:  # the N jobs run their shards at once, but take turns at everything before
            turn.enter_context(locked(state / f"{stem}.turn"))
        digests = Digests(state / f"{stem}.digests")
        manifest = Manifest(out, stem, digests)
        contents = Inputs(inputs, options, out, digests, revision)
        is_current = manifest.is_current(contents)
        work = attempts / contents.fingerprint(manifest.paths())[:16]

        def record_provenance() -> None:
            path = state / f"{stem}{RECORD_SUFFIX}"
            save_record(path, name, contents.options, contents.portable, manifest.portable_digests())

        if not jobs.job:
            _tidy(attempts, None if is_current else work)
        digests.save()
        if is_current:
            manifest.renew(contents)
            record_provenance()  # the same content may now come from other paths
            _log.info("%s: %s is up to date.", name, shown)
            return
        stage = Stage(name, work, out / "log", jobs, turn.close)
        try:
            with contextlib.closing(stage), _one_blas_thread():
                build(stage)
            if jobs.job:
                _log.info("%s: no shards are left; finish with --merge.", name)
                raise _Pause(0)
        except _Pause as pause:
            meter.usage().deposit(work / "usage")
            raise SystemExit(pause.status) from None
        except MemoryError:
            raise BayesctxError(f"{name}: out of memory. Use a lower --nj, or a machine with more memory.") from None
        meter.collect(work / "usage")
        manifest.publish(stage.out, contents)
        record_provenance()
        meter.record(name, out)
        _tidy(attempts, None)
        manifest.note_times()


def _file_name(name: str) -> str:
    return quote(name, safe="+,=")


def _tidy(attempts: Path, resumed: Path | None) -> None:
    """Remove earlier attempts' work, but for the finished files of the one being resumed."""
    for attempt in list(attempts.glob("*")):
        if attempt != resumed:
            remove_own_folder(attempt)
    if resumed:
        for partial in resumed.glob(f"steps/*/{PARTIAL}*"):
            partial.unlink(missing_ok=True)
    else:
        with contextlib.suppress(OSError):
            attempts.rmdir()


def _one_blas_thread() -> contextlib.AbstractContextManager[Any]:
    """Round sums in this process as workers do."""
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


@contextlib.contextmanager
def _progress(label: str, total: int) -> Iterator[Callable[[], object]]:
    if not sys.stderr.isatty():
        yield lambda: None
        return
    from tqdm import tqdm

    tqdm.monitor_interval = 0  # no thread, as workers are forked
    with tqdm(desc=label, total=total, unit="shard", leave=False) as bar:
        yield bar.update


@contextlib.contextmanager
def signals_as_exits() -> Iterator[None]:
    """Let SIGTERM and a closed terminal unwind the stack, as Ctrl-C does, so that jobs are stopped."""
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [n for n in (signal.SIGTERM, signal.SIGHUP) if is_main and signal.getsignal(n) is signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, lambda received, _frame: sys.exit(128 + received))
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
