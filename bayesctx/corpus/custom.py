"""A user's own recordings as the sets that a recipe trains and tests on."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bayesctx.corpus.common_voice import common_voice_tables
from bayesctx.corpus.datadir import DataDir
from bayesctx.corpus.folders import listing
from bayesctx.corpus.prepared import CorpusOptions, Part
from bayesctx.corpus.subsets import hold_out
from bayesctx.corpus.transcribed import LAYOUT_REMEDY, SET_NAMES, is_data_dir, load_transcribed, read_audio_folder
from bayesctx.errors import InputError, Report, refuse, warn
from bayesctx.formats.text import some
from bayesctx.lang.lang import Lang
from bayesctx.lang.numbers import text_tokeniser
from bayesctx.lang.tokeniser import Tokeniser

log = logging.getLogger(__name__)


def set_folders(corpus: Path) -> dict[str, Path]:
    """The corpus's train, dev and test, as far as it has them; a corpus with none of them is all train.

    Common Voice's sets are tables, not folders.
    """
    if "train" in (tables := common_voice_tables(corpus)):
        return {name: tables[name] for name in SET_NAMES if name in tables}
    inner = {name: path for name, path in listing(corpus).items() if path.is_dir() and not is_data_dir(corpus)}
    found = {part: inner[name] for part, names in SET_NAMES.items() for name in reversed(names) if name in inner}
    if found and "train" not in found:
        raise InputError(
            f"there is a {min(found)} folder but no train folder", corpus, remedy="Put the rest in train/."
        )
    return found or {"train": corpus}


def load_data(folder: Path, speakers: str = "folder", *, error: Report = refuse, warning: Report = warn) -> DataDir:
    """A data directory, or a folder of audio whose recordings each stay whole. `speakers` is the setting."""
    folder = Path(os.path.abspath(folder))
    if is_data_dir(folder):
        return DataDir.load(folder, error=error, warning=warning)
    return read_audio_folder(folder, speakers, None, error=error, warning=warning).data


def read_sets(corpus: Path, speakers: str, tiers: Sequence[str], *, whole: bool = False) -> dict[str, Part]:
    """The transcribed utterances of each set that the corpus has, as written. With `whole`, all of it is train."""
    parts = {}
    for name, folder in ({"train": corpus} if whole else set_folders(corpus)).items():
        part = Part.of(load_transcribed(folder, speakers, tiers).data)
        parts[name] = part.only(each.id for each in part.utterances if each.words is not None)
        if not any(each.words for each in part.utterances):
            raise InputError("no recording here has a transcript", folder, remedy=LAYOUT_REMEDY)
        if not all(each.audio for each in part.utterances):
            raise InputError("this data directory has features but no audio", folder, remedy="Add its wav.scp.")
    return parts


def read_custom(
    corpus: Path,
    lang: Lang | None,
    options: CorpusOptions,
    language: str = "",
    tiers: Sequence[str] = (),
    *,
    whole: bool = False,
) -> dict[str, Part]:
    """Train, dev and test; those that the corpus lacks are held out of train. With `whole`, there is only train."""
    parts = read_sets(corpus, options.speakers, tiers, whole=whole)
    if options.normalise:
        texts = (word for part in parts.values() for each in part.utterances for word in each.words or ())
        keep_case = not any(word != word.upper() for word in texts if word[0] not in "<[")
        tokeniser = text_tokeniser(lang, language, keep_case)
        parts = {name: _normalised(part, tokeniser) for name, part in parts.items()}
    if whole:
        return parts
    heard = {(each.audio, each.channel, each.start, each.end) for each in parts["train"].utterances}
    for name in sorted(parts.keys() - {"train"}):
        places = {each.id: (each.audio, each.channel, each.start, each.end) for each in parts[name].utterances}
        if both := [key for key, place in places.items() if place in heard]:
            log.warning(
                "%d utterances of %s are in train too, which flatters its error rate: %s.", len(both), name, some(both)
            )
    return parts | hold_out(parts["train"], [name for name in SET_NAMES if name not in parts], options)


def _normalised(part: Part, tokeniser: Tokeniser) -> Part:
    original = {each.id: " ".join(each.words or ()) for each in part.utterances} | part.original_text
    utterances = [replace(each, words=tokeniser.words(each.words or ())) for each in part.utterances]
    return Part(utterances, part.speaker_tables, original)
