"""``--speakers auto`` for the Python interface, whose recordings may be arrays and need not have different names."""

from collections import defaultdict
from collections.abc import Callable, Sequence

from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.features.speech import Speech
from bayesctx.features.voices import VoiceOptions
from bayesctx.formats.spans import Span
from bayesctx.system.listener import ARRAY_NAME, Audio, as_utterance, check_recordings
from bayesctx.system.outputs import Alignment, Transcript
from bayesctx.system.speakers import excerpts, joined_alignment, joined_transcript, named_turns, share_text
lazy from bayesctx.system.system import System, Text

Place = tuple[int, int]  # the number of a recording, and of one of its parts


def transcribe(system: System, recordings: Sequence[Audio], config: Config) -> list[Transcript]:
    """A transcript for each recording."""
    check_recordings(recordings)
    turns = _turns(system, recordings, config, for_aligning=False)
    parts = list(map(_cut, recordings, turns, strict=True))
    found = _by_speaker(turns, lambda places: system.transcribe_speaker([parts[at][part] for at, part in places]))
    return list(map(joined_transcript, map(_name, recordings), turns, found, strict=True))


def align(system: System, recordings: Sequence[Audio], texts: Sequence[Text], config: Config) -> list[Alignment]:
    """An alignment for each recording. One with several turns is first aligned whole, to share out its text."""
    check_recordings(recordings, texts)
    turns = _turns(system, recordings, config, for_aligning=True)
    shared = [
        share_text(system.align(audio, text), own) if len(own) > 1 else (own, [text])
        for audio, text, own in zip(recordings, texts, turns, strict=True)
    ]
    turns, said = [own for own, _ in shared], [own for _, own in shared]
    parts = list(map(_cut, recordings, turns, strict=True))

    def align_speaker(places: Sequence[Place]) -> list[Alignment]:
        return system.align_speaker([parts[at][part] for at, part in places], [said[at][part] for at, part in places])

    return list(map(joined_alignment, map(_name, recordings), turns, _by_speaker(turns, align_speaker), strict=True))


def _turns(system: System, recordings: Sequence[Audio], config: Config, *, for_aligning: bool) -> list[list[Span]]:
    if any(isinstance(each, Speech) for each in recordings):
        raise InputError("analysed audio cannot be grouped by voice", remedy="Give its file or its samples.")
    options = config.build("voices", VoiceOptions)
    return named_turns(system.listener.voices(recordings, options, for_aligning=for_aligning), config)


def _by_speaker[Result](
    turns: Sequence[Sequence[Span]], work: Callable[[Sequence[Place]], list[Result]]
) -> list[list[Result]]:
    """The results for the parts of each recording. One without turns is a speaker of its own."""
    speakers = defaultdict[str | int, list[Place]](list)
    for at, own in enumerate(turns):
        for part in range(max(len(own), 1)):
            speakers[own[part].text if own else at].append((at, part))
    found = {place: each for places in speakers.values() for place, each in zip(places, work(places), strict=True)}
    return [[found[at, part] for part in range(max(len(own), 1))] for at, own in enumerate(turns)]


def _cut(audio: Audio, turns: Sequence[Span]) -> Sequence[Audio]:
    if len(turns) < 2:
        return [audio]
    if isinstance(audio, tuple):
        samples, rate = audio
        return [(samples[round(turn.start * rate) : round(turn.end * rate)], rate) for turn in turns]
    return excerpts(as_utterance(audio), turns)


def _name(audio: Audio) -> str:
    return ARRAY_NAME if isinstance(audio, tuple) else as_utterance(audio).id
