"""The ``align`` stage: the times of the words and phones of a folder of recordings, a speaker at a time."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from bayesctx.align.matching import MatchingOptions
from bayesctx.align.spoken_text import TextReader
from bayesctx.config import Config
from bayesctx.corpus.datadir import Utterance
from bayesctx.corpus.transcribed import LAYOUT_REMEDY, chosen_tiers, load_transcribed
from bayesctx.errors import InputError
from bayesctx.features.audio_options import AudioOptions
from bayesctx.features.speech import ListeningOptions
from bayesctx.formats.spans import Span
from bayesctx.g2p.guesser import report_guesses, write_guesses
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.lang.lang import Lang
from bayesctx.lang.spelling import TextOptions
from bayesctx.system.align_files import AlignmentFiles, PageWriter
from bayesctx.system.align_problems import SKIPPED, UNREADABLE, Problem, nothing_aligned, summarise
from bayesctx.system.outputs import Alignment
from bayesctx.system.parts import LANG, Parts
from bayesctx.system.system import System
from bayesctx.system.transcribe import read_speaker

_SHARDS = 24
_SPAN_FIELDS = ("words", "phones", "gaps", "unspoken")
# The settings that change the result.
_TABLES = ("audio", "listening", "matching", "fmllr", "text", "guessing", "g2p", "transcripts")
# Loading a large system takes longer than aligning a short shard, so a process keeps it until the stage's shards end.
_loaded: dict[Path, System] = {}


class _AlignTask(NamedTuple):
    system_dir: Path
    config: Config
    speakers: Sequence[Sequence[Utterance]]


def align_data(
    system_dir: Path,
    data_dir: Path,
    out: Path,
    config: Config,
    jobs: JobOptions,
    form: str = "same",
    write_page: PageWriter | None = None,
) -> int:
    """Write `out`, and give the number of utterances that could not be read or written.

    `form` is ``textgrid``, ``eaf``, or ``same`` for ELAN files only where the transcript is one.
    """
    System(system_dir, config)
    config.build("matching", MatchingOptions)
    config.build("text", TextOptions)
    corpus = load_transcribed(data_dir, config.build("listening", ListeningOptions).speakers, chosen_tiers(config))
    data, transcripts = corpus.data, [each.annotation.path for each in corpus.annotated.values()]
    if not any(each.words for each in data.utterances.values()):
        raise InputError("no recording here has a transcript", data_dir, remedy=LAYOUT_REMEDY)
    if any(path.parent.resolve() == out.resolve() for path in transcripts):
        raise InputError("the alignments would replace their transcripts", out, remedy="Choose another output folder.")
    speakers = [[data.utterances[key] for key in keys] for keys in data.speakers.values()]
    files = AlignmentFiles(corpus, out.resolve(), form, config.build("audio", AudioOptions), write_page)

    def build(stage: Stage) -> None:
        shares = (speakers[at::_SHARDS] for at in range(min(_SHARDS, len(speakers))))
        tasks = [_AlignTask(system_dir.resolve(), config, each) for each in shares]
        try:
            parts = stage.map("align", _align_speakers, tasks)
        finally:
            _loaded.clear()
        aligned, problems = _read_parts(parts)
        if not any(each.words for each in aligned.values()):
            raise nothing_aligned(problems, data_dir)
        files.write(stage.out, aligned, problems)
        if unknown := {word for each in aligned.values() for word in each.unknown}:
            reader = TextReader.of(Lang.load(system_dir / LANG), Parts.load(system_dir).letters, config)
            write_guesses(stage.out, reader.guesser.entries(unknown) if reader.guesser else [])

    audio = dict.fromkeys(each.audio for each in data.utterances.values() if each.audio and not each.is_command)
    options = {table: config[table] for table in _TABLES} | {"speakers": speakers, "format": form}
    inputs = [system_dir, *map(Path, audio), *transcripts]
    run_stage("align", out, inputs=inputs, options=options, build=build, jobs=jobs, revision=2)
    report_guesses(out)
    return summarise(out, len(data.utterances), "turns" if corpus.annotated else "recordings")


def _align_speakers(task: _AlignTask, path: Path) -> None:
    if task.system_dir not in _loaded:
        _loaded[task.system_dir] = System(task.system_dir, task.config)
    system, aligned, problems = _loaded[task.system_dir], [], []
    for utterances in task.speakers:
        texts = {each.id: each.words for each in utterances if each.words is not None}
        problems += [Problem(each.id, SKIPPED, "it has no transcript") for each in utterances if each.id not in texts]
        speech, errors = read_speaker(system, (each for each in utterances if each.id in texts))
        problems += [Problem(key, UNREADABLE, str(error)) for key, error in errors.items()]
        for heard, found in zip(
            speech, system.align_speaker(speech, [texts[each.name] for each in speech]), strict=True
        ):
            if heard.fault or (found.unspoken and not found.words):
                problems.append(Problem(found.name, SKIPPED, heard.fault or "none of its words fit the audio"))
            else:
                aligned.append(found)
    path.write_text(json.dumps({"aligned": aligned, "problems": problems}, default=vars), encoding="ascii")


def _read_parts(paths: Sequence[Path]) -> tuple[dict[str, Alignment], list[Problem]]:
    aligned, problems = {}, []
    for part in (json.loads(path.read_bytes()) for path in paths):
        problems += [Problem(*fields) for fields in part["problems"]]
        for stored in part["aligned"]:
            spans = {name: [Span(**span) for span in stored[name]] for name in _SPAN_FIELDS}
            aligned[stored["name"]] = Alignment(**stored | spans)
    return dict(sorted(aligned.items())), problems
