"""The ``align`` stage: the times of the words and phones of a folder of recordings, a speaker at a time."""

from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path

from bayesctx.align.matching import MatchingOptions
from bayesctx.align.spoken_text import TextReader
from bayesctx.config import Config
from bayesctx.corpus.datadir import Utterance
from bayesctx.corpus.transcribed import LAYOUT_REMEDY, Transcribed, chosen_tiers, load_transcribed
from bayesctx.errors import InputError
from bayesctx.features.audio_options import AudioOptions
from bayesctx.g2p.guesser import report_guesses, write_guesses
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.lang.lang import Lang
from bayesctx.lang.spelling import TextOptions
from bayesctx.system.align_files import AlignmentFiles, PageWriter
from bayesctx.system.align_problems import SKIPPED, Problem, nothing_aligned, summarise
from bayesctx.system.outputs import Alignment
from bayesctx.system.parts import LANG, Parts
from bayesctx.system.sharded import ShardedSystem
from bayesctx.system.speakers import Turns, folder_speakers, joined_alignment, to_group, write_rttm
from bayesctx.system.system import System

SPEAKERS_FILE = "speakers.rttm"
# The settings that change the result.
_TABLES = ("audio", "listening", "voices", "matching", "fmllr", "text", "guessing", "g2p", "transcripts")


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
    corpus = checked_corpus(system_dir, data_dir, config)
    data, transcripts = corpus.data, [each.annotation.path for each in corpus.annotated.values()]
    if any(path.parent.resolve() == out.resolve() for path in transcripts):
        raise InputError("the alignments would replace their transcripts", out, remedy="Choose another output folder.")
    files = AlignmentFiles(corpus, out.resolve(), form, config.build("audio", AudioOptions), write_page)
    unnamed = to_group(data.utterances.values(), config)

    def build(stage: Stage) -> None:
        with ShardedSystem(stage, system_dir.resolve(), config) as system:
            parts, turns = system.cut_by_voice(data.utterances, unnamed)
            aligned, problems = _joined(parts, turns, *system.align("align", list(chain(*parts.values()))))
        if unnamed:
            write_rttm(stage.out / SPEAKERS_FILE, data.utterances.values(), turns)
        if not any(each.words for each in aligned.values()):
            raise nothing_aligned(problems, data_dir)
        files.write(stage.out, aligned, problems)
        if unknown := {word for each in aligned.values() for word in each.unknown}:
            reader = TextReader.of(Lang.load(system_dir / LANG), Parts.load(system_dir).letters, config)
            write_guesses(stage.out, reader.guesser.entries(unknown) if reader.guesser else [])

    inputs, options = aligner_inputs(system_dir, corpus, config)
    run_stage("align", out, inputs=inputs, options=options | {"format": form}, build=build, jobs=jobs, revision=4)
    report_guesses(out)
    return summarise(out, len(data.utterances), "turns" if corpus.annotated else "recordings")


def checked_corpus(system_dir: Path, data_dir: Path, config: Config) -> Transcribed:
    """The speech to align. A faulty system or setting is refused before any work is done."""
    System(system_dir, config)
    config.build("matching", MatchingOptions)
    config.build("text", TextOptions)
    corpus = load_transcribed(data_dir, folder_speakers(config), chosen_tiers(config))
    if not any(each.words for each in corpus.data.utterances.values()):
        raise InputError("no recording here has a transcript", data_dir, remedy=LAYOUT_REMEDY)
    return corpus


def aligner_inputs(system_dir: Path, corpus: Transcribed, config: Config) -> tuple[list[Path], dict[str, object]]:
    """The files and the options that the alignments depend on."""
    data, transcripts = corpus.data, [each.annotation.path for each in corpus.annotated.values()]
    audio = dict.fromkeys(each.audio for each in data.utterances.values() if each.audio and not each.is_command)
    speakers = [[data.utterances[key] for key in keys] for keys in data.speakers.values()]
    options: dict[str, object] = {name: config[name] for name in _TABLES}
    return [system_dir, *map(Path, audio), *transcripts], options | {"speakers": speakers}


def _joined(
    parts: Mapping[str, Sequence[Utterance]], turns: Turns, found: Mapping[str, Alignment], faults: Sequence[Problem]
) -> tuple[dict[str, Alignment], list[Problem]]:
    """Each whole utterance's alignment, or else its problem. A turn that is silent or very short spoils nothing."""
    aligned, problems, fault_of = {}, [], {each.id: each for each in faults}
    for key, own in sorted(parts.items()):
        own_faults = [fault_of[each.id] for each in own if each.id in fault_of]
        if len(own_faults) == len(own) or any(each.id not in found for each in own):
            problems.append(min(own_faults, key=lambda each: each.id in found)._replace(id=key))
            continue
        whole = joined_alignment(key, turns.get(key, ()), [found[each.id] for each in own])
        if whole.unspoken and not whole.words:
            problems.append(Problem(key, SKIPPED, "none of its words fit the audio"))
        else:
            aligned[key] = whole
    return aligned, problems
