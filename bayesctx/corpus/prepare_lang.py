"""The stage that makes a language folder."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from bayesctx.config import Config
from bayesctx.corpus.datadir import read_transcripts
from bayesctx.errors import InputError
from bayesctx.jobs.stage import Stage, run_stage
from bayesctx.lang.lang import NOISE_WORDS, Lang
from bayesctx.lang.lexicon import Entry, LexiconOptions, cmudict_path, letter_entries, read_lexicon, spoken_punctuation
from bayesctx.lang.spelling import TextOptions

log = logging.getLogger(__name__)


class Guessing(NamedTuple):
    """Adding the words of some transcripts that a lexicon lacks."""

    texts: Sequence[Path]  # data directories, or files of 'id words' lines
    guess: Callable[[Lang, set[str], Path], list[Entry]]  # gives entries for the words, and lists them in the folder
    settings: Mapping[str, object]  # those that change the guesses


def read_lang(path: Path, config: Config) -> Lang:
    """A language folder, or a lexicon read by these settings."""
    if path.is_dir():
        return Lang.load(path)
    entries = read_lexicon(path, config.build("lexicon", LexiconOptions))
    return Lang.from_entries(entries, language=config.build("text", TextOptions).language)


def prepare_lang(
    lexicons: Sequence[Path],
    transcripts: Sequence[Path],
    out: Path,
    options: LexiconOptions,
    language: str = "",
    word_sources: Mapping[Path, Callable[[], Iterable[str]]] | None = None,
    guessing: Guessing | None = None,
) -> None:
    """From the letters of the words in `transcripts`, or else from `lexicons` merged, or else from CMUdict.

    `word_sources` are further files whose words are spelt, such as a language model, each with its reader.
    """
    readers = word_sources or {}
    texts = [path / "text" if path.is_dir() else path for path in transcripts]
    inputs = [*texts, *readers] or list(lexicons) or [cmudict_path()]
    guessed = [path / "text" if path.is_dir() else path for path in (guessing.texts if guessing else ())]
    if any(path.resolve() == (out / "lexicon.txt").resolve() for path in inputs):
        raise InputError("the output would replace this input", out / "lexicon.txt", remedy="Choose another OUT.")

    def build(stage: Stage) -> None:
        if texts or readers:
            said = (word for path in texts for words in read_transcripts(path).values() for word in words)
            entries = letter_entries(chain(said, *(read() for read in readers.values())), language)
        else:
            entries = [entry for path in inputs for entry in read_lexicon(path, options)]
        if options.spoken_punctuation:
            entries += spoken_punctuation(entries)
        try:
            lang = Lang.from_entries(entries, pause_probability=options.pause_probability, language=language)
        except InputError as error:
            raise InputError(error.cause, inputs[0], remedy=error.remedy) from None
        if len(lang.words) == len(NOISE_WORDS):
            raise InputError("no word here has a pronunciation", inputs[0], remedy="Check that this is the right file.")
        if guessing:
            said = (
                word for path in guessed for text in read_transcripts(path).values() for word in lang.transcript(text)
            )
            if guesses := guessing.guess(lang, set(said), stage.out):
                lang = lang.with_words(guesses, pause_probability=options.pause_probability)
        lang.save(stage.out)
        log.info(
            "%s: %d words, %d pronunciations, %d phones", out, len(lang.words), len(lang.pron_cost), len(lang.phones)
        )

    settings = asdict(options) | {"letters": bool(texts or readers)} | ({"language": language} if language else {})
    settings |= guessing.settings if guessing else {}
    run_stage("prepare-lang", out, inputs=[*inputs, *guessed], options=settings, build=build)
