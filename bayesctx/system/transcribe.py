"""The ``transcribe`` command: many recordings, a speaker at a time, on several cores."""

import collections
import contextlib
import functools
import logging
import os
import sys
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from bayesctx.config import Config
from bayesctx.corpus.datadir import Utterance, by_speaker, read_table
from bayesctx.errors import BayesctxError, InputError
from bayesctx.features.speech import ListeningOptions, Speech
from bayesctx.formats.text import some
from bayesctx.system.listener import utterance_of
from bayesctx.system.outputs import Transcript
from bayesctx.system.resume import OutputFolder
from bayesctx.system.system import System

log = logging.getLogger(__name__)
Outcome = Transcript | InputError
_system: System  # each worker's own


def gather(paths: Sequence[Path], config: Config, utt2spk: Path | None, speaker: str | None) -> list[Utterance]:
    """The utterances of files, folders of audio and data directories, in the order given."""
    found: dict[str, Utterance] = {}
    for path in paths:
        for each in _in_folder(path, config) if path.is_dir() else [utterance_of(path)]:
            if found.setdefault(each.id, each) != each:
                cause = f"this and {found[each.id].audio} both get the name '{each.id}'"
                raise InputError(cause, each.audio, remedy="Rename one, or transcribe them in separate calls.")
    speakers = dict.fromkeys(found, speaker) if speaker else {}
    if utt2spk:
        speakers = {key: value for key, (_, value) in read_table(utt2spk).items()}
        missing = [key for key in found if key not in speakers]
        if len(missing) == len(found):
            remedy = f"Write lines like '{missing[0]} SPEAKER': a file's name without its folder and extension."
            raise InputError("none of these recordings is listed here", utt2spk, remedy=remedy)
        if missing:
            log.warning("%s has no speaker for %s.", utt2spk, some(missing))
    return [replace(each, speaker=speakers.get(key, each.speaker)) for key, each in found.items()]


def write_transcripts(
    folder: Path, utterances: Sequence[Utterance], form: str, out: Path | None, config: Config, nj: int
) -> int:
    """Print the transcripts in one of `FORMATS`, or write those that `out` lacks. Gives the number of failures."""
    if form == "ctm":  # sclite needs them sorted
        utterances = sorted(utterances, key=lambda each: each.id)
    files, failures = OutputFolder(out, form, folder, utterances, config) if out else None, 0
    pending = files.pending() if files else utterances
    with contextlib.closing(transcribe_all(folder, pending, config, nj)) as outcomes:
        for outcome, utterance in zip(outcomes, pending, strict=True):
            if isinstance(outcome, InputError):
                print(f"error: {outcome}", file=sys.stderr)
                failures += 1
                if files:
                    files.discard(utterance)
            elif files:
                files.write(utterance, outcome.lines(form))
            else:
                print("".join(f"{line}\n" for line in outcome.lines(form)), end="", flush=True)
    return failures


def transcribe_all(
    folder: Path, utterances: Sequence[Utterance], config: Config, nj: int
) -> Generator[Outcome, None, None]:
    """Each utterance's transcript, or the reason why its audio cannot be read, in order and as soon as it is known."""
    logging.getLogger("bayesctx.search.decode").setLevel(logging.WARNING)  # its line for each utterance is for logs
    system, by_id = System(folder, config), {each.id: each for each in utterances}
    system.prepare_to_recognise()
    speakers = by_speaker(utterances)
    groups = [[by_id[key] for key in speakers[name]] for name in dict.fromkeys(each.speaker for each in utterances)]
    if min(nj, len(groups)) > 1:
        results = _in_workers(folder, config, groups, min(nj, len(groups)))
    else:
        results = (_transcribe_speaker(system, group) for group in groups)
    ready: dict[str, Outcome] = {}
    with contextlib.closing(results):
        for each in utterances:
            while each.id not in ready:
                ready |= next(results)
            yield ready.pop(each.id)


def read_speaker(
    system: System, utterances: Iterable[Utterance], *, for_aligning: bool = True
) -> tuple[list[Speech], dict[str, InputError]]:
    """The recordings that can be read, and what is wrong with the others."""
    speech, errors = [], {}
    for each in utterances:
        try:
            if not each.audio:
                raise InputError("there are features but no audio", remedy="Add wav.scp to the data directory.")
            speech.append(system.read(each, for_aligning=for_aligning))
        except InputError as error:
            errors[each.id] = InputError(f"utterance {each.id}: {error.cause}", error.path, error.line, error.remedy)
    return speech, errors


def _in_folder(folder: Path, config: Config) -> Iterable[Utterance]:
    from bayesctx.corpus.custom import load_data

    def report(problem: InputError) -> None:
        if "no transcript" not in problem.cause:
            log.warning("%s", problem)

    return load_data(folder, config.build("listening", ListeningOptions).speakers, warning=report).utterances.values()


def _transcribe_speaker(system: System, utterances: Sequence[Utterance]) -> dict[str, Outcome]:
    speech, errors = read_speaker(system, utterances, for_aligning=False)
    return {**errors, **{each.name: each for each in system.transcribe_speaker(speech)}}


def _in_workers(
    folder: Path, config: Config, groups: Sequence[Sequence[Utterance]], count: int
) -> Generator[dict[str, Outcome], None, None]:
    import multiprocessing
    from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor

    context = multiprocessing.get_context("spawn" if sys.platform == "darwin" else "fork")
    start: Callable[[], None] = functools.partial(_start_worker, os.getpid(), folder, config)
    others, pool = set(multiprocessing.active_children()), ProcessPoolExecutor(count, context, start)
    try:
        futures = collections.deque(pool.submit(_work, group) for group in groups)
        while futures:
            yield futures.popleft().result()
    except BrokenProcessPool:
        raise BayesctxError("a worker was killed, perhaps for lack of memory. Use a lower --nj.") from None
    finally:
        for worker in set(multiprocessing.active_children()) - others:  # They ignore Ctrl-C, and may have hours to go.
            worker.kill()
        pool.shutdown()


def _start_worker(parent: int, folder: Path, config: Config) -> None:
    from bayesctx.jobs.local import end_with_parent

    global _system
    end_with_parent(parent)
    _system = System(folder, config)


def _work(utterances: Sequence[Utterance]) -> dict[str, Outcome]:
    return _transcribe_speaker(_system, utterances)
