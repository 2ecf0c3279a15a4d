"""``scoring.json``: how the errors of a prepared corpus are counted, where that is not in words of any language."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from bayesctx.errors import InputError, NewerFileError
from bayesctx.formats.text import read_text, write_lines
from bayesctx.lang.spelling import is_language

SCORING_FILE = "scoring.json"
UNITS = ("word", "char")
_VERSION = 1


@dataclass(frozen=True)
class ScoringSettings:
    """The settings ``corpus.scoring_unit`` and ``text.language``, as they were when the corpus was prepared."""

    unit: str = "word"
    language: str = ""

    @classmethod
    def load(cls, corpus: Path) -> ScoringSettings:
        """Those of the folder that holds train, dev and test; without the file, the defaults."""
        path = corpus / SCORING_FILE
        if not path.is_file():
            return cls()
        try:
            stored = json.loads(read_text(path))
            if stored["version"] > _VERSION:
                cause = f"this file has version {stored['version']}; this release reads up to {_VERSION}"
                raise NewerFileError(cause, path, remedy="Upgrade bayesctx.")
            if stored["unit"] in UNITS and is_language(stored["language"]):
                return cls(stored["unit"], stored["language"])
        except ValueError, KeyError, TypeError, RecursionError:
            pass
        raise InputError(
            "these are not scoring settings", path, remedy="Remove the file, and run prepare-corpus again."
        )

    def save(self, corpus: Path) -> None:
        """Write the file only if it would change what `load` gives."""
        if self != self.load(corpus):
            write_lines(corpus / SCORING_FILE, [json.dumps({"version": _VERSION} | asdict(self))])
