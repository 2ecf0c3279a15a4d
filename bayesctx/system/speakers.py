"""``--speakers auto``: who speaks when, and the recordings cut into their turns and put together again.

A recording's *turns* are spans whose text is a speaker's name, and which fill it. One that has a single turn stays
whole. Any other is handled as an utterance for each turn, together with the rest of that speaker's speech.
"""

import bisect
import itertools
import logging
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bayesctx.config import Config
from bayesctx.corpus.datadir import Utterance
from bayesctx.features.speech import ListeningOptions
from bayesctx.features.voices import VoiceOptions, Voices, group_voices
from bayesctx.formats.spans import Span
from bayesctx.formats.text import some, write_lines
from bayesctx.system.outputs import Alignment, Transcript, by_turn

log = logging.getLogger(__name__)
Turns = Mapping[str, Sequence[Span]]  # by utterance id
_SHOWN, _BATCHES = 10, 24


def folder_speakers(config: Config) -> str:
    """Who speaks in a folder of audio before anyone has listened to it."""
    speakers = config.build("listening", ListeningOptions).speakers
    return "file" if speakers == "auto" else speakers


def to_group(utterances: Iterable[Utterance], config: Config) -> list[Utterance]:
    """Under ``--speakers auto``, those whose speaker has no name but their own or their recording's.

    A pipe is left out, since it can be read only once.
    """
    if config.build("listening", ListeningOptions).speakers != "auto":
        return []
    config.build("voices", VoiceOptions)
    if not (unnamed := [each for each in utterances if each.speaker in (each.id, each.recording)]):
        log.warning("Every speaker is named already, so --speakers auto has nothing to group.")
    return sorted((each for each in unnamed if each.is_command or os.path.isfile(each.audio)), key=lambda each: each.id)


def listening_batches(utterances: Sequence[Utterance]) -> list[Sequence[Utterance]]:
    """The utterances in order, in a few batches to share among processes."""
    size = -(-len(utterances) // _BATCHES)
    return [utterances[first : first + size] for first in range(0, len(utterances), size)]


def named_turns(heard: Sequence[Voices], config: Config, taken: Iterable[str] = ()) -> list[list[Span]]:
    """Each recording's turns. The groups are speaker1, speaker2 and so on as they are first heard, skipping `taken`."""
    if not (moments := [each.moments for each in heard if each.speakers]):
        return [[] for _ in heard]
    groups, used = group_voices(np.concatenate(moments), config.build("voices", VoiceOptions)), set(taken)
    free = (name for number in itertools.count(1) if (name := f"speaker{number}") not in used)
    names, first, found = defaultdict[int, str](free.__next__), 0, list[list[Span]]()
    for each in heard:
        turns: list[Span] = []
        for speaker, (start, end) in zip(each.speakers, itertools.pairwise(each.bounds), strict=True):
            name = names[groups[first + speaker]]
            turns.append(Span(name, turns.pop().start if turns and turns[-1].text == name else start, end))
        found.append(turns)
        first += len(each.moments)
    return found


def turns_by_id(heard: Mapping[str, Voices], utterances: Iterable[Utterance], config: Config) -> dict[str, list[Span]]:
    """`named_turns` for those of some `utterances` that were `heard`, which also tells the user of the groups."""
    named = named_turns(list(heard.values()), config, (each.speaker for each in utterances))
    turns = {key: each for key, each in zip(heard, named, strict=True) if each}
    members = defaultdict[str, dict[str, float]](dict)
    for key, turn in ((key, turn) for key, own in turns.items() for turn in own):
        members[turn.text][key] = members[turn.text].get(key, 0) + turn.end - turn.start
    for name, seconds in itertools.islice(members.items(), _SHOWN):
        log.info("%s has %.0f s in %s.", name, sum(seconds.values()), some(seconds, 3))
    if len(members) > _SHOWN:
        log.info("There are %d voices in all.", len(members))
    return turns


def excerpts(utterance: Utterance, turns: Sequence[Span]) -> list[Utterance]:
    """An utterance for each turn, or the utterance itself if it has no turns. A part has no words yet."""
    if len(turns) < 2:
        return [replace(utterance, speaker=turns[0].text) if turns else utterance]
    offset = utterance.start or 0.0
    ends = [*(offset + turn.end for turn in turns[:-1]), utterance.end]
    names = (f"{utterance.id} from {turn.start:.3f} s" for turn in turns)  # no other id has a space
    return [
        replace(utterance, id=name, speaker=turn.text, words=None, start=offset + turn.start, end=end)
        for name, turn, end in zip(names, turns, ends, strict=True)
    ]


def share_text(whole: Alignment, turns: Sequence[Span]) -> tuple[list[Span], list[tuple[str, ...]]]:
    """The turns, with each change moved out of any word that it falls in, and the text of each."""
    starts, cuts, kept = [word.start for word in whole.words], [0.0], [turns[0].text]
    for turn in turns[1:]:
        cut, at = turn.start, bisect.bisect_right(starts, turn.start) - 1
        if at >= 0 and cut < (word := whole.words[at]).end:
            cut = word.start if cut - word.start < word.end - cut else word.end
        if cuts[-1] < cut < turns[-1].end and turn.text != kept[-1]:
            cuts.append(cut)
            kept.append(turn.text)
    moved = list(map(Span, kept, cuts, [*cuts[1:], turns[-1].end], strict=True))
    written = sorted([*whole.words, *whole.unspoken], key=lambda span: (span.start, span.end))
    return moved, [tuple(token for span in own for token in span.text.split()) for own in by_turn(written, moved)]


def joined_transcript(name: str, turns: Sequence[Span], parts: Sequence[Transcript]) -> Transcript:
    """One recording's transcript, from those of its `excerpts`."""
    if len(parts) == 1:
        return replace(parts[0], turns=list(turns))
    return Transcript(name, turns[-1].end, _joined(turns, [each.words for each in parts]), list(turns))


def joined_alignment(name: str, turns: Sequence[Span], parts: Sequence[Alignment]) -> Alignment:
    """One recording's alignment, from those of its `excerpts`."""
    if len(parts) == 1:
        return replace(parts[0], turns=list(turns))
    words, phones, gaps, unspoken = (
        _joined(turns, [getattr(each, field) for each in parts]) for field in ("words", "phones", "gaps", "unspoken")
    )
    unknown = [word for each in parts for word in each.unknown]
    return Alignment(name, turns[-1].end, words, phones, gaps, unspoken, unknown, list(turns))


def write_rttm(path: Path, utterances: Iterable[Utterance], turns: Turns) -> None:
    """Write NIST's table of who speaks when. A segment's turns are on its recording's time line."""

    def lines() -> Iterator[str]:
        for each in sorted(utterances, key=lambda each: (each.recording or each.id, each.start or 0.0)):
            for turn in turns.get(each.id, ()):
                times = f"{(each.start or 0.0) + turn.start:.3f} {turn.end - turn.start:.3f}"
                yield f"SPEAKER {each.recording or each.id} 1 {times} <NA> <NA> {turn.text} <NA> <NA>"

    write_lines(path, lines())


def _joined(turns: Sequence[Span], parts: Iterable[Sequence[Span]]) -> list[Span]:
    def moved(time: float, turn: Span) -> float:
        return min(round(turn.start + time, 6), turn.end)

    return [
        replace(span, start=moved(span.start, turn), end=moved(span.end, turn))
        for turn, spans in zip(turns, parts, strict=True)
        for span in spans
    ]
