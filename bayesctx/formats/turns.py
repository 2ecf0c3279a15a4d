"""From an annotation file of any format to who said what when: which tiers are speech, and whose.

No format marks a tier as speech. Unless the user names the tiers, every independent tier with text is taken, except
those whose name or ELAN type says that they hold something else, such as a translation.
"""

import fnmatch
import itertools
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from bayesctx.errors import InputError
from bayesctx.formats.annotation import Annotation, Tier
from bayesctx.formats.eaf import read_eaf
from bayesctx.formats.spans import Span
from bayesctx.formats.subtitles import read_subtitles
from bayesctx.formats.text import quoted, some
from bayesctx.formats.textgrid import read_whole_textgrid

ANNOTATION_SUFFIXES = (".eaf", ".textgrid", ".vtt", ".srt")  # in lower case, the richest format first

# Words in tiers' names. The short ones are the markers of Toolbox and FLEx.
_NOT_SPEECH = re.compile(
    r"gloss(es|ing)?|glosas?|gloses?|translat\w*|tradu[cz]\w*|übersetzung|перевод|notes?|comments?|remarks?|title"
    r"|gestures?|gaze|noises?|events?|morph(eme)?s?|phon(e|eme)s?|syllables?|tones?|pos|ft[a-z]?|gls?|ge|mb|ps|nt|lit"
)
_NUMBERING = re.compile(r"ref|reference|segnum")
_SINGLE_WORDS = re.compile(r"words?|wd")
_TRANSCRIPT = re.compile(
    r"default|transcript(ion)?s?|te?xt|tx|utt(erance)?s?|sentences?|phrases?|speech|ort(h|ho|hography)?|words?"
)


class Turn(NamedTuple):
    """One annotated stretch of speech, in seconds of the recording."""

    tier: str
    speaker: str  # "" if the file does not say, as with a tier named "transcription"
    text: str
    start: float
    end: float


def read_annotation(path: Path, audio: Path | None = None) -> Annotation:
    """Read a TextGrid, an ELAN file or subtitles, by the file's suffix. `audio` matters only to `read_eaf`."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix not in ANNOTATION_SUFFIXES:
        remedy = "Give a .TextGrid, .eaf, .srt or .vtt file."
        raise InputError("this file's name does not show an annotation format", path, remedy=remedy)
    if suffix == ".eaf":
        return read_eaf(path, audio)
    return read_whole_textgrid(path) if suffix == ".textgrid" else read_subtitles(path)


def speech_turns(annotation: Annotation, tiers: Sequence[str] = ()) -> list[Turn]:
    """The turns of `speech_tiers`, in order of time; those of different speakers may overlap.

    Annotations with no known time between them, such as the words that subdivide a sentence, make one turn.
    """
    turns = []
    for tier in speech_tiers(annotation, tiers):
        runs: list[list[Span]] = []
        for span in tier.spans:
            if runs and runs[-1][-1].end in tier.interpolated:
                runs[-1].append(span)
            else:
                runs.append([span])
        speaker = _speaker(tier, annotation)
        for run in runs:
            if words := [word for span in run for word in span.text.split()]:
                turns.append(Turn(tier.name, speaker, " ".join(words), run[0].start, run[-1].end))
    return sorted(turns, key=lambda turn: turn.start)


def speech_tiers(annotation: Annotation, names: Sequence[str] = ()) -> list[Tier]:
    """The tiers that `names` choose, or else those that seem to be speech; none if the file has no text at all.

    A name may be a pattern, such as ``tx@*``. One list serves a whole corpus, so a file need match only one name.
    """
    intervals = [tier for tier in annotation.tiers if not tier.is_points]
    if names:
        chosen = {tier.name for name in names for tier in _named(intervals, name)}
        if not chosen:
            raise _tier_error(f"there is no interval tier named {' or '.join(map(quoted, names))}", annotation)
        return [tier for tier in intervals if tier.name in chosen]
    filled = [tier for tier in intervals if tier.labelled]
    likely = [tier for tier in filled if _seems_speech(tier, annotation)]
    # Tiers of single words, such as an earlier alignment's, serve only where nothing else does.
    likely = [tier for tier in likely if not _is_called(_SINGLE_WORDS, tier)] or likely
    if filled and not likely:
        raise _tier_error("no tier seems to hold speech", annotation)
    for one, other in itertools.combinations(likely, 2):
        if not (one.speaker and other.speaker and one.speaker != other.speaker) and _have_same_times(one, other):
            cause = f"{quoted(one.name)} and {quoted(other.name)} have the same times, so one may be a translation"
            raise _tier_error(cause, annotation)
    return likely


def _named(tiers: Sequence[Tier], name: str) -> list[Tier]:
    name = unicodedata.normalize("NFC", name)
    exact = [tier for tier in tiers if tier.name == name]
    return exact or [tier for tier in tiers if fnmatch.fnmatchcase(tier.name.strip().lower(), name.lower())]


def _tier_error(cause: str, annotation: Annotation) -> InputError:
    listed = some((f"'{tier.name}' ({len(tier.labelled)})" for tier in annotation.tiers), 60) or "none"
    remedy = f"Choose with --tier. The tiers, with their numbers of annotations: {listed}."
    return InputError(cause, annotation.path, remedy=remedy)


def _name_words(name: str) -> list[str]:
    """The words that say what a tier holds. In ``tx@Ana`` and ``Ana - words``, Ana only says whose it is."""
    role = name.partition("@")[0].rpartition(" - ")[2]
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", role).lower())


def _is_called(pattern: re.Pattern[str], tier: Tier) -> bool:
    is_person = tier.name == tier.speaker or re.fullmatch(r"[A-Z]{2}\d*", tier.name)  # MB is initials, but mb a marker
    name = "" if is_person else tier.name
    return any(map(pattern.fullmatch, _name_words(name) + _name_words(tier.kind)))


def _parent(tier: Tier, annotation: Annotation) -> Tier | None:
    return next((each for each in annotation.tiers if each.name == tier.parent), None)


def _seems_speech(tier: Tier, annotation: Annotation) -> bool:
    if tier.is_coded or _is_called(_NOT_SPEECH, tier):
        return False
    parent = _parent(tier, annotation)
    if parent is None:
        return not _is_called(_NUMBERING, tier)
    # Toolbox and FLEx put the transcription under a tier that only numbers the sentences.
    only_numbers = parent.parent is None and (_is_called(_NUMBERING, parent) or not parent.labelled)
    return only_numbers and _is_called(_TRANSCRIPT, tier)


def _have_same_times(one: Tier, other: Tier) -> bool:
    first, second = ({(span.start, span.end) for span in tier.labelled} for tier in (one, other))
    return 2 * len(first & second) > min(len(first), len(second))


def _speaker(tier: Tier, annotation: Annotation) -> str:
    if tier.speaker is not None:
        return tier.speaker
    if "@" in tier.name:
        return tier.name.partition("@")[2].strip()
    if parent := _parent(tier, annotation):
        return _speaker(parent, annotation)
    name = re.sub(r" - words$", "", tier.name.strip())
    return "" if _TRANSCRIPT.fullmatch(name.lower()) or _NUMBERING.fullmatch(name.lower()) else name
