"""Pronunciations for the words that a lexicon lacks, from a G2P model of that same lexicon.

The model of a large lexicon is kept in ``$XDG_CACHE_HOME/bayesctx/g2p``, by default under ``~/.cache``.
"""

import hashlib
import logging
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.formats.text import some, write_lines
from bayesctx.g2p.model import G2pModel, spelling_of
from bayesctx.g2p.training import G2pOptions, train_g2p
from bayesctx.jobs.cache import cache_folder
from bayesctx.jobs.files import locked
from bayesctx.lang.lang import Lang
from bayesctx.lang.lexicon import Entry
from bayesctx.lang.phones import NOISE_NAME
from bayesctx.lang.spelling import is_tag

log = logging.getLogger(__name__)

GUESSES_FILE = "guessed_words.txt"
_WORTH_CACHING = 5000  # pronunciations; fewer train in a moment
_REVISION = 1  # raise it when training gives another model for the same lexicon


class Guesser:
    """Trains its model when the first word needs it, and keeps that of a large lexicon in the user's cache folder."""

    def __init__(self, lang: Lang, options: G2pOptions) -> None:
        self._lang, self._options = lang, options
        self._guesses: dict[str, tuple[str, ...] | None] = {}

    @classmethod
    def of(cls, lang: Lang, config: Config) -> Guesser | None:
        """None if the settings turn guessing off."""
        return cls(lang, config.build("g2p", G2pOptions)) if config["guessing"]["guess"] else None

    def pronounce(self, word: str) -> tuple[str, ...] | None:
        """The likeliest phones. There are none for a tag, a word with digits, or one in another script."""
        if word not in self._guesses:
            spelling = spelling_of(word)
            # A lexicon has too few words with digits, such as "mp3", to teach how numbers are said.
            may_be_guessed = any(map(str.isalpha, spelling)) and not any(map(str.isdigit, spelling))
            model = self._model if may_be_guessed and not is_tag(word) else None
            guesses = model.pronounce(word) if model else []
            self._guesses[word] = guesses[0].phones if guesses else None
        return self._guesses[word]

    def entries(self, words: Iterable[str]) -> list[Entry]:
        """A guess for each of the words that the lexicon lacks and that can be guessed, sorted."""
        missing = sorted(word for word in self._lang.spoken(set(words)) if self._lang.find(word) is None)
        return [Entry(word, phones) for word in missing if (phones := self.pronounce(word))]

    @cached_property
    def _model(self) -> G2pModel | None:
        if len(self._lang.pron_cost) >= _WORTH_CACHING:
            try:
                return self._cached_model()
            except (OSError, RuntimeError) as error:  # a read-only home folder, or none at all
                log.info("The G2P model cannot be cached: %s", error)
        return self._train()

    def _cached_model(self) -> G2pModel | None:
        lang = self._lang
        digest = hashlib.sha256(repr((_REVISION, self._options, lang.phones, lang.words)).encode())
        for array in (lang.word_prons, lang.pron_offsets, lang.pron_phones):
            digest.update(array.tobytes())
        path = cache_folder("g2p") / f"{digest.hexdigest()[:32]}.npz"
        with locked(path.with_suffix(".lock")):  # one job trains, and the others wait for it
            try:
                return G2pModel.load(path)
            except InputError:  # not made yet, or damaged
                if model := self._train():
                    model.save(path)
                return model

    def _train(self) -> G2pModel | None:
        try:
            return train_g2p((each for each in self._lang.entries() if NOISE_NAME not in each.phones), self._options)
        except InputError:  # a lexicon of whole-word models, say, has nothing to learn from
            return None


def guess_and_list(lang: Lang, words: Iterable[str], folder: Path, config: Config) -> list[Entry]:
    """The entries that the settings allow to be guessed for these words, which are also listed in `folder`."""
    guesser = Guesser.of(lang, config)
    entries = guesser.entries(words) if guesser else []
    write_guesses(folder, entries)
    return entries


def write_guesses(folder: Path, entries: Iterable[Entry]) -> None:
    """List the guesses as a lexicon, which a user can correct and add to their own. Without any there is no file."""
    if lines := [f"{entry.word} {' '.join(entry.phones)}" for entry in entries]:
        write_lines(folder / GUESSES_FILE, lines)


def report_guesses(folder: Path) -> None:
    """Warn of what `write_guesses` listed in a folder."""
    if (path := folder / GUESSES_FILE).is_file():
        words = [line.split()[0] for line in path.read_text("utf-8", "replace").splitlines() if line.strip()]
        log.warning("The pronunciations of %d words were guessed (see %s): %s.", len(words), path, some(words))
