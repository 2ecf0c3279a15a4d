"""Which transcript in a folder belongs to which recording: the one with its name.

Letter case counts only where it tells recordings apart, as it does in names such as sa.wav and Sa.wav.
"""

import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from bayesctx.formats.audio import AUDIO_SUFFIXES, COMMON_SUFFIXES
from bayesctx.formats.turns import ANNOTATION_SUFFIXES

_TEXT_SUFFIXES = (".lab", ".txt")  # best first
_SUBTITLE_SUFFIXES = (".srt", ".vtt")  # their names may have a language too, as in talk.en.vtt
_PAPERS = ("readme", "license", "licence", "lexicon")  # text files that are not transcripts


def recordings_among(files: Iterable[Path]) -> list[Path]:
    """The audio among `files`. A video or phone recording is passed over where a better encoding stands beside it."""
    audio = [path for path in files if path.suffix.lower() in AUDIO_SUFFIXES]
    ranked = sorted(audio, key=lambda path: -AUDIO_SUFFIXES.index(path.suffix.lower()))
    best = {path.with_suffix(""): path for path in ranked}
    return [path for path in audio if path.suffix.lower() in COMMON_SUFFIXES or best[path.with_suffix("")] == path]


def plain_transcripts(files: Sequence[Path]) -> dict[Path, Path | None]:
    """Each recording among `files`, with its plain transcript if it has one. That of a.wav is a.txt or a.wav.txt."""
    recordings, exact, pairs = recordings_among(files), set(files), {}
    by_key = {_key(path): path for path in _unclaimed(files, recordings)}
    for audio in recordings:
        names = [Path(f"{stem}{end}") for stem in (audio.with_suffix(""), audio) for end in _TEXT_SUFFIXES]
        found = [name for name in names if name in exact] or [by_key[key] for key in map(_key, names) if key in by_key]
        pairs[audio] = found[0] if found else None
    return pairs


def annotation_files(recordings: Collection[Path], files: Iterable[Path]) -> dict[Path, Path]:
    """For each recording that has one, its TextGrid, ELAN file or subtitles among `files`.

    Subtitles with a language in their name count if there is just one language. Of several formats, the first in
    `ANNOTATION_SUFFIXES` is taken.
    """
    annotations = [path for path in files if path.suffix.lower() in ANNOTATION_SUFFIXES]
    annotations.sort(key=lambda path: -_format_rank(path))
    exact = {path.with_suffix(""): path for path in annotations}
    by_key, by_language = {_stem_key(path): path for path in _unclaimed(annotations, recordings)}, defaultdict(list)
    for path in by_key.values():
        if path.suffix.lower() in _SUBTITLE_SUFFIXES and Path(path.stem).suffix[1:3].isalpha():
            by_language[_stem_key(path.with_suffix(""))].append(path)
    pairs = {}
    for audio in recordings:
        key = _stem_key(audio)
        if named := [path for path in (exact.get(audio.with_suffix("")), by_key.get(key)) if path]:
            pairs[audio] = min(named, key=_format_rank)
        elif len(by_language[key]) == 1:
            pairs[audio] = by_language[key][0]
    return pairs


def lone_transcripts(files: Sequence[Path], recordings: Iterable[Path]) -> list[Path]:
    """The transcripts among `files` that have no recording's name."""
    names = {key for audio in recordings for key in (_key(audio), _stem_key(audio))}

    def is_paired(path: Path) -> bool:
        is_subtitles = path.suffix.lower() in _SUBTITLE_SUFFIXES
        return _stem_key(path) in names or (is_subtitles and _stem_key(path.with_suffix("")) in names)

    texts = (path for path in files if path.suffix.lower() in (*_TEXT_SUFFIXES, *ANNOTATION_SUFFIXES))
    return [path for path in texts if not is_paired(path) and path.stem.lower() not in _PAPERS]


def _format_rank(annotation: Path) -> int:
    return ANNOTATION_SUFFIXES.index(annotation.suffix.lower())


def _unclaimed(files: Iterable[Path], recordings: Iterable[Path]) -> list[Path]:
    """The files that do not have exactly a recording's name."""
    names = {name for audio in recordings for name in (audio, audio.with_suffix(""))}
    return [path for path in files if path.with_suffix("") not in names]


def _key(path: Path) -> str:
    return unicodedata.normalize("NFC", str(path)).casefold()


def _stem_key(path: Path) -> str:
    return _key(path.with_suffix(""))
