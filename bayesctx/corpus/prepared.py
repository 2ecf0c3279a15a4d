"""What each corpus reader gives: sets of utterances in memory, written out as data directories."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from bayesctx.config import require
from bayesctx.corpus.datadir import DataDir, Utterance, read_table, write_data_dir
from bayesctx.corpus.scoring_settings import UNITS

log = logging.getLogger(__name__)

ORIGINAL_TEXT = "text.original"  # transcripts as their author spelt them, where `text` is normalised


@dataclass(frozen=True)
class CorpusOptions:
    """The table ``[corpus]``."""

    held_out_share: float
    min_speakers: int
    speakers: str
    normalise: bool
    min_age: int
    scoring_unit: str = "word"

    def __post_init__(self) -> None:
        require(0 < self.held_out_share < 0.5, "held_out_share", "above 0 and below 0.5")
        require(self.min_speakers >= 3, "min_speakers", "at least 3")
        require(self.speakers in ("folder", "prefix", "file"), "speakers", "folder, prefix or file")
        require(self.scoring_unit in UNITS, "scoring_unit", "word or char")


@dataclass(frozen=True)
class Part:
    """The content of one data directory."""

    utterances: list[Utterance]
    speaker_tables: dict[str, dict[str, str]] = field(default_factory=dict)
    original_text: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, data: DataDir) -> Part:
        path = data.path / ORIGINAL_TEXT
        original = read_table(path, needs_value=False) if path.is_file() else {}
        return cls(list(data.utterances.values()), data.speaker_tables, {k: v for k, (_, v) in original.items()})

    def only(self, ids: Iterable[str]) -> Part:
        kept = set(ids)
        return replace(self, utterances=[each for each in self.utterances if each.id in kept])

    def write(self, path: Path) -> DataDir:
        tables = {ORIGINAL_TEXT: self.original_text}
        return write_data_dir(path, self.utterances, self.speaker_tables, utterance_tables=tables)


def write_parts(parts: Mapping[str, Part], out: Path) -> None:
    """Write each set as ``out/NAME``."""
    for name, part in parts.items():
        data = part.write(out / name)
        log.info("%s: %d utterances, %d speakers", out / name, len(data.utterances), len(data.speakers))
