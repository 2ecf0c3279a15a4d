"""Common Voice's tables, such as ``validated.tsv``: a header, then one row for each clip."""

import re
from pathlib import Path
from typing import NamedTuple

from bayesctx.errors import InputError, Report, refuse
from bayesctx.formats.text import read_text, some

_QUOTED_CELL = re.compile(r'"((?:[^"]|"")*)"')


class Clip(NamedTuple):
    """One row. A clip is a single turn that fills its file, so it has no times."""

    file: str
    speaker: str  # "" if the table does not say
    text: str
    line: int


def read_clips(path: Path, error: Report = refuse) -> list[Clip]:
    """The rows of a table of read or of spontaneous speech. If `error` returns, the faulty row is left out.

    Cells are split at every tab, not by the csv module: sentences hold unpaired quotes, which would swallow rows.
    """
    lines = enumerate(read_text(path).split("\n"), 1)
    rows = [(number, [_unquoted(cell) for cell in line.split("\t")]) for number, line in lines if line.strip()]
    header_line, header = rows[0] if rows else (1, [])
    columns = [re.sub(r"[\s-]+", "_", name.lower()) for name in header]

    def column(*names: str) -> int:
        for name in names:
            if name in columns:
                return columns.index(name)
        remedy = "Give a Common Voice table, with tabs between client_id, path and sentence in its first line."
        raise InputError(f"there is no column '{names[0]}' among: {some(header, 15)}", path, header_line, remedy)

    file, text = column("path", "audio_file"), column("sentence", "transcription")
    speaker = column("client_id") if "client_id" in columns else None
    clips = []
    for number, cells in rows[1:]:
        if len(cells) <= max(file, text, speaker or 0) or any(cells[len(columns) :]):
            cause = f"this row has {len(cells)} cells, but the header has {len(columns)}"
            error(InputError(cause, path, number, "Keep each clip on one line, with no tab inside its sentence."))
        elif _is_sentence_split(cells, columns, text):
            error(InputError("this row's sentence holds a tab or a line break", path, number, "Remove it."))
        elif not cells[file]:
            error(InputError("this row names no audio file", path, number, "Add the name, or remove the row."))
        elif cells != header:  # tables that were joined with cat repeat their header
            clips.append(Clip(cells[file], "" if speaker is None else cells[speaker], cells[text], number))
    return clips


def _is_sentence_split(cells: list[str], columns: list[str], text: int) -> bool:
    """A spreadsheet quotes such a sentence. The row then ends inside the quote, or has words where votes belong."""
    if not cells[text].startswith('"') or cells[text].count('"') % 2 == 0:
        return False
    votes = dict(zip(columns, cells, strict=False)).get("up_votes", "")
    return len(cells) == text + 1 < len(columns) or bool(votes.strip("0123456789"))


def _unquoted(cell: str) -> str:
    found = _QUOTED_CELL.fullmatch(cell.strip())
    return (found[1].replace('""', '"') if found else cell).strip()
