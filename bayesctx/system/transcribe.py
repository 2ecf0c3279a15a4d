"""The ``transcribe`` command: many recordings, a speaker at a time, on several cores."""

import collections
import contextlib
import functools
import logging
import os
import sys
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

from bayesctx.align.fine_frames import FineSpeech
from bayesctx.config import Config
from bayesctx.corpus.datadir import Utterance, by_speaker, read_table
from bayesctx.errors import BayesctxError, InputError
from bayesctx.features.speech import Speech
from bayesctx.features.voices import VoiceOptions, Voices
from bayesctx.formats.text import some
from bayesctx.system.listener import utterance_of
from bayesctx.system.outputs import Transcript
from bayesctx.system.resume import OutputFolder
from bayesctx.system.speakers import (
    Turns,
    excerpts,
    folder_speakers,
    joined_transcript,
    listening_batches,
    to_group,
    turns_by_id,
)
from bayesctx.system.system import System

log = logging.getLogger(__name__)
Outcome = Transcript | InputError
type Work[Result] = Callable[[System, Sequence[Utterance]], Result]
_own_work: Callable[[Sequence[Utterance]], Any]  # in a worker, on its own copy of the system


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


def find_turns(folder: Path, utterances: Sequence[Utterance], config: Config, nj: int) -> Turns:
    """Under ``--speakers auto``, who speaks when in those utterances whose speaker is not named."""
    if not (unnamed := to_group(utterances, config)):
        return {}
    system, batches = System(folder, config), listening_batches(unnamed)
    system.prepare_to_recognise()
    work = functools.partial(_listen, options=config.build("voices", VoiceOptions))
    with contextlib.closing(_for_each(work, batches, system, config, nj)) as results:
        heard = [voices for batch in results for voices in batch]
    return turns_by_id(dict(zip((each.id for each in unnamed), heard, strict=True)), utterances, config)


def write_transcripts(
    folder: Path, utterances: Sequence[Utterance], form: str, out: Path | None, config: Config, nj: int,
    turns: Turns | None = None,
) -> int:  # fmt: skip
    """Print the transcripts in one of `FORMATS`, or write those that `out` lacks. Gives the number of failures."""
    if form == "ctm":  # sclite needs them sorted
        utterances = sorted(utterances, key=lambda each: each.id)
    turns, failures = turns or {}, 0
    parts = {each.id: excerpts(each, turns.get(each.id, ())) for each in utterances}
    files = OutputFolder(out, form, folder, parts, config) if out else None
    speakers = files.pending_speakers() if files else {each.speaker for own in parts.values() for each in own}
    pending = {key: [each for each in own if each.speaker in speakers] for key, own in parts.items()}
    with contextlib.closing(transcribe_all(folder, list(chain(*pending.values())), config, nj)) as outcomes:
        for key, own in pending.items():
            found = list(islice(outcomes, len(own)))
            if len(found) < len(parts[key]):  # it is finished, and was at most heard again for the sake of others
                continue
            if errors := [each for each in found if isinstance(each, InputError)]:
                print(f"error: {errors[0]}", file=sys.stderr)
                failures += 1
                if files:
                    files.discard(key)
                continue
            transcripts = [each for each in found if isinstance(each, Transcript)]
            lines = joined_transcript(key, turns.get(key, ()), transcripts).lines(form)
            if files:
                files.write(key, lines)
            else:
                print("".join(f"{line}\n" for line in lines), end="", flush=True)
    return failures


def transcribe_all(folder: Path, utterances: Sequence[Utterance], config: Config, nj: int) -> Generator[Outcome]:
    """Each utterance's transcript, or the reason why its audio cannot be read, in order and as soon as it is known."""
    logging.getLogger("bayesctx.search.decode").setLevel(logging.WARNING)  # its line for each utterance is for logs
    system, by_id = System(folder, config), {each.id: each for each in utterances}
    system.prepare_to_recognise()
    speakers = by_speaker(utterances)
    groups = [[by_id[key] for key in speakers[name]] for name in dict.fromkeys(each.speaker for each in utterances)]
    ready: dict[str, Outcome] = {}
    with contextlib.closing(_for_each(_transcribe_speaker, groups, system, config, nj)) as results:
        for each in utterances:
            while each.id not in ready:
                ready |= next(results)
            yield ready.pop(each.id)


def read_speaker(
    system: System, utterances: Iterable[Utterance], *, for_aligning: bool = True
) -> tuple[list[Speech], dict[str, InputError]]:
    """The recordings that can be read, and what is wrong with the others."""
    listed, speech, errors = list(utterances), [], {}
    no_audio = InputError("there are features but no audio", remedy="Add wav.scp to the data directory.")
    heard = system.listener.read_each((each for each in listed if each.audio), FineSpeech if for_aligning else Speech)
    for each in listed:
        if isinstance(found := next(heard) if each.audio else no_audio, Speech):
            speech.append(found)
        else:
            errors[each.id] = InputError(f"utterance {each.id}: {found.cause}", found.path, found.line, found.remedy)
    return speech, errors


def _in_folder(folder: Path, config: Config) -> Iterable[Utterance]:
    from bayesctx.corpus.custom import load_data

    def report(problem: InputError) -> None:
        if "no transcript" not in problem.cause:
            log.warning("%s", problem)

    return load_data(folder, folder_speakers(config), warning=report).utterances.values()


def _transcribe_speaker(system: System, utterances: Sequence[Utterance]) -> dict[str, Outcome]:
    speech, errors = read_speaker(system, utterances, for_aligning=False)
    return {**errors, **{each.name: each for each in system.transcribe_speaker(speech)}}


def _listen(system: System, utterances: Sequence[Utterance], options: VoiceOptions) -> list[Voices]:
    return system.listener.voices(utterances, options, for_aligning=False)


def _for_each[Result](
    work: Work[Result], groups: Sequence[Sequence[Utterance]], system: System, config: Config, nj: int
) -> Generator[Result]:
    """The result for each group in turn, from up to `nj` processes."""
    if (count := min(nj, len(groups))) < 2:
        yield from (work(system, group) for group in groups)
        return
    import multiprocessing
    from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor

    context = multiprocessing.get_context("spawn" if sys.platform == "darwin" else "fork")
    start: Callable[[], None] = functools.partial(_start_worker, os.getpid(), system.folder, config, work)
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


def _start_worker(parent: int, folder: Path, config: Config, work: Work[Any]) -> None:
    from bayesctx.jobs.local import end_with_parent

    global _own_work
    end_with_parent(parent)
    _own_work = functools.partial(work, System(folder, config))


def _work(utterances: Sequence[Utterance]) -> Any:
    return _own_work(utterances)
