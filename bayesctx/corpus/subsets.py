"""Choosing, dividing and joining utterances. Every choice follows from the ids alone, so it can be repeated."""

import hashlib
import heapq
import logging
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from bayesctx.config import require
from bayesctx.corpus.datadir import DataDir, Utterance, by_speaker
from bayesctx.corpus.prepared import CorpusOptions, Part
from bayesctx.errors import InputError
from bayesctx.formats.text import some
from bayesctx.jobs.files import check_apart

log = logging.getLogger(__name__)


def shuffled(names: Iterable[str]) -> list[str]:
    """An arbitrary but fixed order, in which adding a name moves no other."""
    return sorted(names, key=lambda name: hashlib.sha256(name.encode("utf-8", "surrogateescape")).digest())


def duration(utterance: Utterance) -> float:
    """Seconds, from the segment's times or else the audio's header."""
    from bayesctx.formats.audio import audio_info

    if utterance.end is not None:
        return utterance.end - (utterance.start or 0.0)
    if utterance.is_command or not utterance.audio:
        raise InputError(f"the length of '{utterance.id}' is unknown", remedy="Extract its features first.")
    info = audio_info(Path(utterance.audio))
    return info.frames / info.rate - (utterance.start or 0.0)


def by_hours(data: DataDir, hours: float, seconds: Mapping[str, float] | None = None) -> list[str]:
    """Ids that just reach `hours`, always adding to the speaker with least so far; smaller subsets nest in larger.

    `seconds` gives each utterance's length, and leaves out those that it lacks; without it the audio is asked.
    """
    require(hours > 0, "hours", "above 0")
    usable = (each for each in data.utterances.values() if seconds is None or each.id in seconds)
    speakers = by_speaker(usable)
    queue = [(0.0, rank, shuffled(speakers[speaker])) for rank, speaker in enumerate(shuffled(speakers))]
    chosen, total = [], 0.0
    while queue and total < 3600 * hours:
        given, rank, waiting = heapq.heappop(queue)
        chosen.append(key := waiting.pop())
        length = duration(data.utterances[key]) if seconds is None else seconds[key]
        total += length
        if waiting:
            heapq.heappush(queue, (given + length, rank, waiting))
    if total < 3600 * hours:
        log.warning("%s holds only %.2f hours, so all of it is used.", data.path, total / 3600)
    return sorted(chosen)


def by_speaker_value(data: DataDir, name: str, values: str | Sequence[str]) -> list[str]:
    """The ids of the speakers whose entry in spk2NAME is one of `values`."""
    table, wanted = data.speaker_table(name), {values} if isinstance(values, str) else set(values)
    present = {table[speaker] for speaker in data.speakers if speaker in table}
    if absent := sorted(wanted - present):
        remedy = f"Choose from: {some(sorted(present), 20)}."
        raise InputError(f"no speaker has the {name} {some(absent)}", data.path, remedy=remedy)
    return [key for key, each in data.utterances.items() if table.get(each.speaker) in wanted]


def speaker_folds(data: DataDir, count: int) -> list[list[str]]:
    """The ids in `count` folds of like size that share no speaker; with too few speakers, utterances are dealt out."""
    require(2 <= count <= len(data.utterances), "folds", "from 2 to the number of utterances")
    groups = data.speakers
    if len(groups) < count:
        log.warning("%s has fewer than %d speakers, so its folds share speakers.", data.path, count)
        groups = {key: [key] for key in data.utterances}
    folds: list[list[str]] = [[] for _ in range(count)]
    for name in sorted(shuffled(groups), key=lambda name: -len(groups[name])):
        min(folds, key=len).extend(groups[name])
    return [sorted(fold) for fold in folds]


def hold_out(train: Part, names: Sequence[str], options: CorpusOptions) -> dict[str, Part]:
    """`train` and a held-out set for each name: whole speakers if there are enough, and otherwise utterances."""
    if not names:
        return {"train": train}
    if len(train.utterances) <= len(names):
        cause = f"{len(train.utterances)} utterances are too few to hold out {' and '.join(names)}"
        raise InputError(cause, remedy="Add recordings, or cut long ones into sentences with a `segments` file.")
    target = options.held_out_share * len(train.utterances)
    groups, unit = by_speaker(train.utterances), "speakers"
    # A speaker who holds much of the corpus is needed for training.
    small = [name for name in shuffled(groups) if len(groups[name]) <= max(3 * target, 1)]
    if len(groups) < options.min_speakers or len(small) <= len(names):
        groups, unit = {each.id: [each.id] for each in train.utterances}, "utterances, so speakers are shared"
        small = shuffled(groups)
    parts, left = {}, {each.id for each in train.utterances}
    for position, name in enumerate(names):
        held = list(groups[small.pop()])
        while len(small) > len(names) - position and len(held) + len(groups[small[-1]]) / 2 < target:
            held += groups[small.pop()]
        parts[name] = train.only(held)
        left.difference_update(held)
    log.info("Held out %s from the training %s.", " and ".join(names), unit)
    return {"train": train.only(left)} | parts


def join(parts: Sequence[Part]) -> Part:
    """One set from several. A speaker id names the same person in all of them."""
    tables: dict[str, dict[str, str]] = {}
    for part in parts:
        for name, table in part.speaker_tables.items():
            for speaker in sorted({each.speaker for each in part.utterances} & table.keys()):
                if tables.setdefault(name, {}).setdefault(speaker, table[speaker]) != table[speaker]:
                    cause = (
                        f"the speaker '{speaker}' has two values of {name}: {tables[name][speaker]}, {table[speaker]}"
                    )
                    raise InputError(cause, remedy="Give different people different ids.")
    original = {key: text for part in parts for key, text in part.original_text.items()}
    return Part([each for part in parts for each in part.utterances], tables, original)


def write_subset(data: DataDir, ids: Iterable[str], out: Path) -> DataDir:
    """Write the chosen utterances, with their speakers' tables, as a data directory."""
    check_apart([data.path], out)
    return Part.of(data).only(ids).write(out)


def combine(sources: Sequence[DataDir], out: Path) -> DataDir:
    """Write the union of data directories; one id may not name two different utterances."""
    check_apart([data.path for data in sources], out)
    return join([Part.of(data) for data in sources]).write(out)
