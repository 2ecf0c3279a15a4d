"""A user's own recordings: Kaldi data directories, or folders of audio with same-named transcripts."""

import logging
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from bayesctx.corpus.datadir import DataDir, Utterance, read_table
from bayesctx.corpus.folders import AUDIO_SUFFIXES, files_under, listing, recordings_among
from bayesctx.corpus.prepared import CorpusOptions, Part
from bayesctx.corpus.subsets import hold_out
from bayesctx.errors import InputError, Report, refuse, warn
from bayesctx.formats.text import read_text, some, visible
from bayesctx.lang.lang import Lang
from bayesctx.lang.tokeniser import Tokeniser

log = logging.getLogger(__name__)

_SET_NAMES = {"train": ("train",), "dev": ("dev", "valid", "validation", "val"), "test": ("test", "eval")}
_TEXT_SUFFIXES = (".lab", ".txt")  # best first
_PAPERS = ("readme", "license", "licence", "lexicon")  # text files that are no transcripts
_REMEDY = "Give a Kaldi data directory, or a folder of audio such as a.wav with transcripts such as a.txt."


def is_data_dir(folder: Path) -> bool:
    return (folder / "wav.scp").is_file() or (folder / "feats.scp").is_file()


def set_folders(corpus: Path) -> dict[str, Path]:
    """The corpus's train, dev and test, as far as it has them; a corpus with none of them is all train."""
    inner = {name: path for name, path in listing(corpus).items() if path.is_dir() and not is_data_dir(corpus)}
    found = {part: inner[name] for part, names in _SET_NAMES.items() for name in reversed(names) if name in inner}
    if found and "train" not in found:
        raise InputError(
            f"there is a {min(found)} folder but no train folder", corpus, remedy="Put the rest in train/."
        )
    return found or {"train": corpus}


def transcript_files(folder: Path) -> dict[Path, Path | None]:
    """Each audio file below `folder`, with its transcript if it has one."""
    files = list(files_under(folder))
    named = {_key(path): path for path in files} | {str(path): path for path in files}
    pairs = {}
    for audio in recordings_among(files):
        names = [Path(f"{stem}{end}") for stem in (audio.with_suffix(""), audio) for end in _TEXT_SUFFIXES]
        pairs[audio] = next((named[name] for name in [*map(str, names), *map(_key, names)] if name in named), None)
    return pairs


def _key(path: Path) -> str:
    return "?" + unicodedata.normalize("NFC", str(path)).casefold()


def load_data(folder: Path, speakers: str = "folder", *, error: Report = refuse, warning: Report = warn) -> DataDir:
    """Either kind of folder, with the words as they were written. `speakers` is the setting of that name."""
    folder = Path(os.path.abspath(folder))
    if is_data_dir(folder):
        return DataDir.load(folder, error=error, warning=warning)
    if not (pairs := transcript_files(folder)):
        cause = (
            f"found no wav.scp and no audio ({' '.join(AUDIO_SUFFIXES[:4])} and others)"
            if folder.is_dir()
            else "there is no such folder"
        )
        raise InputError(cause, folder, remedy=_REMEDY)
    # A file's name is its id, unless subfolders use the same names.
    by_path = max(Counter(stem for _, stem in {(path.parent, _id(path.stem)) for path in pairs}).values()) > 1
    given = read_table(folder / "utt2spk", error) if (folder / "utt2spk").is_file() else {}
    utterances: dict[str, Utterance] = {}
    for audio, text in pairs.items():
        inner = audio.relative_to(folder).parts[:-1]
        key = _id("-".join([*inner, audio.stem]) if by_path else audio.stem)
        if key in utterances:
            cause = f"this file and {utterances[key].audio} both get the id '{visible(key)}'"
            error(InputError(cause, audio, remedy="Rename or remove one of them."))
            continue
        try:
            words = tuple(read_text(text).split()) if text else None
        except InputError as problem:
            error(problem)
            words = None
        guesses = {"folder": (*inner, folder.name)[0], "prefix": re.split("[-_]", audio.stem)[0], "file": key}
        speaker = _id(given[key][1] if key in given else guesses[speakers]) or key
        utterances[key] = Utterance(key, speaker, words, str(audio))
    if bare := [str(audio.relative_to(folder)) for audio, text in pairs.items() if text is None]:
        remedy = "Put each transcript in a .txt or .lab file of the same name."
        warning(InputError(f"{len(bare)} recordings have no transcript: {some(bare)}", folder, remedy=remedy))
    if lone := [str(path.relative_to(folder)) for path in _lone_transcripts(folder, pairs)]:
        remedy = "Put each beside a recording of the same name, in a format that is read, such as WAV, FLAC or M4A."
        warning(InputError(f"{len(lone)} transcripts have no audio: {some(lone)}", folder, remedy=remedy))
    return DataDir(folder, dict(sorted(utterances.items())))


def _lone_transcripts(folder: Path, recordings: Iterable[Path]) -> list[Path]:
    paired = {_key(name) for audio in recordings for name in (audio, audio.with_suffix(""))}
    texts = (path for path in files_under(folder) if path.suffix.lower() in (*_TEXT_SUFFIXES, ".textgrid", ".eaf"))
    return [path for path in texts if _key(path.with_suffix("")) not in paired and path.stem.lower() not in _PAPERS]


def _id(name: str) -> str:
    readable = name.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
    return "_".join(unicodedata.normalize("NFC", readable).split())


def plain_words(words: Sequence[str], lang: Lang | None, keep_case: bool = False) -> tuple[str, ...]:
    """Words without punctuation, in lower case; but a word that the lexicon has takes the lexicon's spelling."""
    return (lang.tokeniser if lang and not keep_case else Tokeniser(lang, keep_case=keep_case)).words(words)


def read_custom(corpus: Path, lang: Lang | None, options: CorpusOptions, language: str = "") -> dict[str, Part]:
    """Train, dev and test; those that the corpus lacks are held out of train."""
    parts = {}
    for name, folder in set_folders(corpus).items():
        part = Part.of(load_data(folder, options.speakers))
        parts[name] = part.only(each.id for each in part.utterances if each.words is not None)
        if not any(each.words for each in part.utterances):
            raise InputError("no recording here has a transcript", folder, remedy=_REMEDY)
        if not all(each.audio for each in part.utterances):
            raise InputError("this data directory has features but no audio", folder, remedy="Add its wav.scp.")
    if options.normalise:
        texts = (word for part in parts.values() for each in part.utterances for word in each.words or ())
        keep_case = not any(word != word.upper() for word in texts if word[0] not in "<[")
        tokeniser = Tokeniser(lang, language=language, keep_case=keep_case)
        parts = {name: _normalised(part, tokeniser) for name, part in parts.items()}
    heard = {(each.audio, each.channel, each.start, each.end) for each in parts["train"].utterances}
    for name in sorted(parts.keys() - {"train"}):
        places = {each.id: (each.audio, each.channel, each.start, each.end) for each in parts[name].utterances}
        if both := [key for key, place in places.items() if place in heard]:
            log.warning(
                "%d utterances of %s are in train too, which flatters its error rate: %s.", len(both), name, some(both)
            )
    return parts | hold_out(parts["train"], [name for name in _SET_NAMES if name not in parts], options)


def _normalised(part: Part, tokeniser: Tokeniser) -> Part:
    original = {each.id: " ".join(each.words or ()) for each in part.utterances} | part.original_text
    utterances = [replace(each, words=tokeniser.words(each.words or ())) for each in part.utterances]
    return Part(utterances, part.speaker_tables, original)
