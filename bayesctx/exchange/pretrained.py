"""Systems by name. ``en-us`` is the English model in PocketSphinx's wheel, converted when it is first used.

It is kept in the user's cache folder twice: with no language model, which is quick to make and all that aligning
needs, and with one. Each is the output of a stage, and so is locked while it is made, survives a kill, and is made
again if its files or its sources change.
"""

import atexit
import functools
import hashlib
import logging
import os
import shutil
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from bayesctx import __version__
from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.jobs.cache import cache_folder
from bayesctx.jobs.stage import Stage, run_stage
from bayesctx.lang.lexicon import cmudict_path
from bayesctx.system import system

log = logging.getLogger(__name__)

EN_US = "en-us"
_TEMPORARY = "bayesctx-cache-"  # how the name of a stand-in for the cache folder starts
_REVISION = 1  # Raise it when converting the same files gives another system.


class System(system.System):
    """A finished recogniser. *Audio* is a file, or ``(samples, rate)`` as ``soundfile.read`` gives them.

    One object serves one thread at a time.
    """

    _awaits_graph = False

    @classmethod
    def load(cls, folder: str | os.PathLike[str], settings: Mapping[str, Mapping[str, Any]] | None = None) -> System:
        """Open a system's folder, or ``"en-us"``.

        `settings` override ``conf/``, as in ``{"audio": {"channel": "0"}}``.
        """
        loaded = cls(system_folder(Path(folder), recognises=False), Config.load().override(settings or {}))
        loaded._awaits_graph = is_pretrained(Path(folder))
        return loaded

    def with_settings(self, settings: Mapping[str, Mapping[str, Any]]) -> System:
        """The same system under further settings, as in ``{"decode": {"beam": 10}}``. This one stays as it is."""
        changed = type(self)(self.folder, self._config.override(settings))
        changed._awaits_graph = self._awaits_graph
        return changed

    def prepare_to_recognise(self) -> None:
        """``en-us`` gets its language model only now, so that aligning never waits for it."""
        if self._awaits_graph:
            # The other folder has the same model and lexicon, so an aligner that is already made stays right.
            super().__init__(_en_us(recognises=True), self._config)
            self._awaits_graph = False
        super().prepare_to_recognise()


def is_pretrained(name: Path) -> bool:
    """Whether this is the name of a pretrained system. A folder of that name wins."""
    return str(name) == EN_US and not name.is_dir()


def system_folder(name: Path, *, recognises: bool) -> Path:
    """The folder that a user's SYSTEM stands for. Unless it `recognises`, it may lack a language model."""
    return _en_us(recognises) if is_pretrained(name) else name


def with_language_model(name: Path, lm: Path, config: Config) -> Path:
    """The folder of a system like this one but for its language model, which is kept for the next time."""
    from bayesctx.system.update import Changes, update_system

    source = system_folder(name, recognises=False)
    key = hashlib.sha256(b"\0".join(os.fsencode(path.resolve()) for path in (source, lm))).hexdigest()[:16]
    changes = Changes(lexicon=None, words=None, lm=lm, texts=(), probability=None)
    return _cached(f"lm-{key}", lambda folder: update_system(source, folder, changes, config))


def check_kept(folder: Path) -> None:
    """Refuse a folder that will be gone when this process ends."""
    if folder.parent.name.startswith(_TEMPORARY):
        raise InputError(
            f"there is nowhere to keep {EN_US}", remedy="Set XDG_CACHE_HOME to a folder that you can write."
        )


def _en_us(recognises: bool) -> Path:
    lexicon = cmudict_path()
    source, lm = lexicon.with_name(EN_US), lexicon.with_name(f"{EN_US}.lm.bin")

    def build(stage: Stage) -> None:
        from bayesctx.exchange.import_system import read_source, write_system
        from bayesctx.lm.ngram import NgramModel

        log.info("Preparing %s for %s. This is done once.", EN_US, "transcribing" if recognises else "aligning")
        config = Config.load().override({"text": {"language": "en"}})  # The user's own settings apply when it runs.
        imported = replace(read_source(source), toolkit=EN_US)
        write_system(imported, lexicon, NgramModel.read(lm) if recognises else None, stage.out, config)
        if (source / "README").is_file():  # Its licence asks that copies keep this notice.
            shutil.copyfile(source / "README", stage.out / "LICENSE")

    inputs = [source, lexicon, lm] if recognises else [source, lexicon]
    make = functools.partial(run_stage, "import-system", inputs=inputs, options={}, build=build, revision=_REVISION)
    return _cached(EN_US if recognises else f"{EN_US}-aligner", make)


def _cached(name: str, make: Callable[[Path], None]) -> Path:
    """Run a stage in a folder of the cache. One that is read-only serves if it is up to date."""
    stage_log = logging.getLogger(run_stage.__module__)
    stage_log.addFilter(_is_news)
    try:
        folder = None
        try:
            folder = cache_folder(f"systems/{__version__}/{name}")
            make(folder)
        except OSError, RuntimeError, InputError:
            if folder and os.access(folder, os.W_OK):
                raise
            make(folder := _temporary_cache() / name)
        return folder
    finally:
        stage_log.removeFilter(_is_news)


def _is_news(record: logging.LogRecord) -> bool:
    """The user did not ask for these stages, so they stay quiet when they have nothing to do."""
    return not record.getMessage().endswith("is up to date.")


@functools.cache
def _temporary_cache() -> Path:
    log.warning("The cache folder cannot be written, so this work is lost at exit. Set XDG_CACHE_HOME to keep it.")
    folder = tempfile.mkdtemp(prefix=_TEMPORARY)
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
