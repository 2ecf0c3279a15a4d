"""The ``align`` stage: TextGrids and CTM files for a folder of recordings, and a list of all that did not fit."""

import json
import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path

from bayesctx.align.matching import MatchingOptions
from bayesctx.config import Config
from bayesctx.corpus.custom import load_data
from bayesctx.corpus.datadir import Utterance
from bayesctx.errors import InputError
from bayesctx.features.speech import ListeningOptions
from bayesctx.formats.spans import Span, write_ctm
from bayesctx.formats.text import read_lines, some, write_lines
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.system.outputs import Alignment, file_name
from bayesctx.system.system import System
from bayesctx.system.transcribe import read_speaker

log = logging.getLogger(__name__)
PROBLEMS_FILE, UNKNOWN_FILE = "problems.tsv", "unknown_words.tsv"
_SHARDS = 24
_SHOWN = 10
_SPAN_FIELDS = ("words", "phones", "gaps", "unspoken")
_UNREADABLE, _SKIPPED, _GAP, _UNSPOKEN = "unreadable", "skipped", "gap", "unspoken"

_Problem = tuple[str, str, str, str, str]  # id, kind, start, end, detail


def align_data(system_dir: Path, data_dir: Path, out: Path, config: Config, jobs: JobOptions) -> int:
    """Write `out`, and give the number of recordings that could not be read."""
    System(system_dir, config)
    config.build("matching", MatchingOptions)
    data = load_data(data_dir, config.build("listening", ListeningOptions).speakers)
    if not any(each.words for each in data.utterances.values()):
        remedy = "Put each transcript in a .txt or .lab file named as its audio, or in a data directory's 'text'."
        raise InputError("no recording here has a transcript", data_dir, remedy=remedy)
    speakers = [[data.utterances[key] for key in keys] for keys in data.speakers.values()]

    def build(stage: Stage) -> None:
        tasks = [(system_dir.resolve(), config, speakers[at::_SHARDS]) for at in range(min(_SHARDS, len(speakers)))]
        _publish(stage.map("align", _align_speakers, tasks), stage.out, data_dir)

    audio = dict.fromkeys(each.audio for each in data.utterances.values() if each.audio and not each.is_command)
    options = {table: config[table] for table in ("audio", "listening", "matching")} | {"speakers": speakers}
    run_stage("align", out, inputs=[system_dir, *map(Path, audio)], options=options, build=build, jobs=jobs)
    return _summarise(out, len(data.utterances))


def _align_speakers(task: tuple[Path, Config, Sequence[Sequence[Utterance]]], path: Path) -> None:
    system, aligned = System(*task[:2]), []
    problems: list[_Problem] = []
    for utterances in task[2]:
        texts = {each.id: each.words for each in utterances if each.words is not None}
        problems += [(each.id, _SKIPPED, "", "", "it has no transcript") for each in utterances if each.id not in texts]
        speech, errors = read_speaker(system, (each for each in utterances if each.id in texts))
        problems += [(key, _UNREADABLE, "", "", str(error)) for key, error in errors.items()]
        for heard, found in zip(
            speech, system.align_speaker(speech, [texts[each.name] for each in speech]), strict=True
        ):
            if heard.fault or (found.unspoken and not found.words):
                problems.append((found.name, _SKIPPED, "", "", heard.fault or "none of its words fit the audio"))
            else:
                aligned.append(asdict(found))
    path.write_text(json.dumps({"aligned": aligned, "problems": problems}), encoding="ascii")


def _publish(parts: Sequence[Path], out: Path, data_dir: Path) -> None:
    words, phones, unknown, first_seen = {}, {}, Counter[str](), dict[str, str]()
    problems: list[_Problem] = []
    for part in (json.loads(path.read_bytes()) for path in parts):
        problems += map(tuple, part["problems"])
        for stored in part["aligned"]:
            found = Alignment(**stored | {name: [Span(**span) for span in stored[name]] for name in _SPAN_FIELDS})
            found.write_textgrid(out / file_name(found.name, ".TextGrid"))
            words[found.name] = [replace(word, text=_without_lone_marks(word.text)) for word in found.words]
            phones[found.name] = found.phones
            problems += _mismatches(found)
            unknown.update(found.unknown)
            first_seen |= {word: min(first_seen.get(word, found.name), found.name) for word in found.unknown}
    problems.sort(key=lambda problem: (problem[0], float(problem[2] or 0)))
    if not any(words.values()):
        cause = "\n  ".join(["nothing could be aligned:", *map(_described, problems[:_SHOWN])])
        raise InputError(
            cause, data_dir, remedy="Check that the transcripts, the audio and the system belong together."
        )
    write_ctm(out / "words.ctm", words)
    write_ctm(out / "phones.ctm", phones)
    rows = [("id", "problem", "start", "end", "detail"), *problems]
    write_lines(out / PROBLEMS_FILE, ("\t".join(" ".join(field.split()) for field in row) for row in rows))
    counted = sorted(unknown.items(), key=lambda pair: (-pair[1], pair[0]))
    write_lines(out / UNKNOWN_FILE, ["word\tcount\tfirst_id", *(f"{w}\t{n}\t{first_seen[w]}" for w, n in counted)])


def _without_lone_marks(label: str) -> str:
    """A CTM's word has no spaces."""
    return max(label.split(), key=lambda token: any(map(str.isalnum, token)))


def _mismatches(found: Alignment) -> Iterator[_Problem]:
    ends = [word.end for word in found.words]
    for gap in found.gaps:
        before = [word.text for word, end in zip(found.words, ends, strict=True) if end <= gap.start][-3:]
        place = f"after '{' '.join(before)}'" if before else "at the start"
        yield found.name, _GAP, f"{gap.start:.2f}", f"{gap.end:.2f}", f"speech is missing from the text {place}"
    for run in found.unspoken:
        yield found.name, _UNSPOKEN, f"{run.start:.2f}", f"{run.end:.2f}", run.text


def _described(problem: Sequence[str]) -> str:
    key, kind, start, end, detail = problem
    if kind == _GAP:
        return f"{key}: a gap from {start} to {end} s: {detail}."
    if kind == _UNSPOKEN:
        return f"{key}: at {start} s, the audio lacks '{detail[:80]}{' ...' * (len(detail) > 80)}'."
    return detail if kind == _UNREADABLE else f"{key} is skipped: {detail}."


def _summarise(out: Path, total: int) -> int:
    """Warn from the files, so that a run with nothing to do says the same."""
    problems, unknown = (
        [line.split("\t") for _, line in read_lines(out / name)][1:] for name in (PROBLEMS_FILE, UNKNOWN_FILE)
    )
    for problem in sorted(problems, key=lambda problem: problem[1] != _UNREADABLE)[:_SHOWN]:
        log.warning("%s", _described(problem))
    if unknown:
        names = some(row[0] for row in unknown)
        log.warning("%d words are not in the lexicon (see %s): %s.", len(unknown), out / UNKNOWN_FILE, names)
    kinds = Counter(problem[1] for problem in problems)
    listed = f"; {out / PROBLEMS_FILE} lists {len(problems)} problems" * bool(problems)
    log.info("Aligned %d of %d recordings%s.", total - kinds[_UNREADABLE] - kinds[_SKIPPED], total, listed)
    return kinds[_UNREADABLE]
