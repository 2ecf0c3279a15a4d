"""Describing one file: a bundle or JSON file by the kind that it states, and any other by its name."""

import json
from collections.abc import Callable
from fnmatch import fnmatchcase
from pathlib import Path

from bayesctx.errors import InputError
from bayesctx.exchange.features import HTK_SUFFIXES
from bayesctx.formats.audio import AUDIO_SUFFIXES, RAW_SUFFIXES, audio_info
from bayesctx.formats.bundle import read_header
from bayesctx.formats.htk_features import read_htk_features
from bayesctx.formats.kaldi import MatrixReader, read_scp
from bayesctx.formats.spans import read_ctm
from bayesctx.formats.text import read_lines, read_text, tsv_cells
from bayesctx.formats.textgrid import read_whole_textgrid
from bayesctx.inspection.bundles import bundle_facts, fields_of
from bayesctx.inspection.facts import Facts, Inline

_BLOCK_BYTES = 1 << 20
_MOST_KEYS = 40


def file_facts(path: Path, *, arrays: bool = False) -> Facts:
    """Its kind comes first. With `arrays`, a bundle lists all its fields and arrays."""
    if not path.is_file():
        raise InputError("this is neither a file nor a folder", path, remedy="Give one that bayesctx wrote.")
    if header := _header(path):
        return bundle_facts(path, header, arrays=arrays)
    kind, describe = _by_name(path)
    return {"kind": kind} | describe(path)


def kind_of_file(path: Path) -> str:
    """What a file is, as far as can be told without reading all of it."""
    kind, describe = _by_name(path)
    header = _header(path) or (_json(path) if describe is _json and path.stat().st_size < _BLOCK_BYTES else {})
    return str(header.get("kind", kind))


def _header(path: Path) -> Facts | None:
    with open(path, "rb") as file:
        return read_header(path) if file.read(4) == b"PK\x03\x04" or path.suffix == ".npz" else None


def _by_name(path: Path) -> tuple[str, Callable[[Path], Facts]]:
    for patterns, kind, describe in _NAMES:
        if any(fnmatchcase(path.name.lower(), pattern) for pattern in patterns.split()):
            return kind, describe
    return "file", _lines


def _json(path: Path) -> Facts:
    text = read_text(path).strip()
    try:
        content, end = json.JSONDecoder().raw_decode(text)
    except (ValueError, RecursionError) as error:
        remedy = "Copy it again, or run the stage that wrote it."
        raise InputError("this is not whole JSON", path, getattr(error, "lineno", None), remedy) from None
    if not isinstance(content, dict) or end < len(text):  # transcribe writes an object on each line
        return _lines(path)
    own = {key: content.pop(key) for key in ("kind", "version") if isinstance(content.get(key), str | int)}
    if _is_long_table(content):
        return own | {"entries": len(content)}
    sizes = {key: f"{len(value):,} entries" for key, value in content.items() if _is_long_table(value)}
    return own | {"fields": fields_of(content | sizes)}


def _is_long_table(value: object) -> bool:
    """Such as a stage's digests, or the vocabulary of a pretrained model."""
    return isinstance(value, dict) and len(value) > _MOST_KEYS


def _lines(path: Path) -> Facts:
    with open(path, "rb") as file:
        count, last = 0, b"\n"
        while block := file.read(_BLOCK_BYTES):
            if b"\0" in block:
                return {}
            count, last = count + block.count(b"\n"), block[-1:]
    return {"lines": count + (last != b"\n")}


def _table(path: Path) -> Facts:
    rows = (line for _, line in read_lines(path))
    return {"columns": " ".join(tsv_cells(next(rows, ""))), "rows": sum(1 for _ in rows)}


def _transcripts(path: Path) -> Facts:
    words = [len(line.split()) - 1 for _, line in read_lines(path)]
    return {"utterances": len(words), "words": sum(words)}


def _index(path: Path) -> Facts:
    locations = read_scp(path)
    return {"matrices": len(locations), "archives": len({each.archive for each in locations.values()})}


def _archive(path: Path) -> Facts:
    reader = MatrixReader()
    shapes = [reader.shape(location) for _, location in reader.walk(str(path))]
    columns = sorted({count for _, count in shapes})
    return {"matrices": len(shapes), "rows": sum(rows for rows, _ in shapes), "columns": columns}


def _htk(path: Path) -> Facts:
    features = read_htk_features(path)
    frames, dim = features.frames.shape
    return {"parameter kind": features.kind, "frames": frames, "dimensions": dim, "shift in ms": 1000 * features.shift}


def _audio(path: Path) -> Facts:
    about = audio_info(path)
    return {"rate": about.rate, "channels": about.channels, "seconds": round(about.seconds, 3)}


def _ctm(path: Path) -> Facts:
    spans = read_ctm(path)
    return {"ids": len(spans), "labels": sum(map(len, spans.values()))}


def _textgrid(path: Path) -> Facts:
    grid = read_whole_textgrid(path)
    return {"seconds": grid.end - grid.start, "labels": Inline({tier.name: len(tier.labelled) for tier in grid.tiers})}


# Patterns for a name in lower case, what such a file is, and what gives its sizes. The first match counts.
_NAMES: list[tuple[str, str, Callable[[Path], Facts]]] = [
    ("features.json", "settings of the features", _json),
    ("scoring.json", "rule for scoring", _json),
    ("units.json", "summary of longest-match units", _json),
    ("polyphones.json", "summary of polyphone clustering", _json),
    ("origin.json", "inputs and options of a stage", _json),
    ("*.provenance *.digests", "record of a stage", _json),
    ("*.lock", "lock", lambda _: {}),
    ("*.json", "JSON file", _json),
    ("results.tsv", "table of results", _table),
    ("timing.tsv", "table of each stage's time and memory", _table),
    ("*.tsv", "table", _table),
    ("*.csv", "table with commas", _lines),
    ("text text.* ref.txt", "transcripts", _transcripts),
    ("hyp.txt", "hypotheses", _transcripts),
    ("sentences.txt", "sentences to score", _transcripts),
    ("scores.txt", "scores of sentences", _lines),
    ("wav.scp", "list of audio", _lines),
    ("htk.scp", "list of HTK files", _lines),
    ("feats.scp statics.scp", "index of Kaldi archives", _index),
    ("segments", "times of utterances in their recordings", _lines),
    ("utt2* spk2* reco2*", "table of a data directory", _lines),
    (".written", "list of the tables that bayesctx wrote", _lines),
    ("skipped.txt silent.txt", "list of utterances", _lines),
    ("lexicon.txt dict guessed_words.txt", "pronunciations", _lines),
    ("phones.txt", "list of phones", _lines),
    ("*.ark", "Kaldi archive", _archive),
    (" ".join(f"*{suffix}" for suffix in HTK_SUFFIXES), "HTK features", _htk),
    (" ".join(f"*{suffix}" for suffix in RAW_SUFFIXES), "audio without a header", lambda _: {}),
    (" ".join(f"*{suffix}" for suffix in AUDIO_SUFFIXES), "audio", _audio),
    ("*.ctm", "timed words or phones (CTM)", _ctm),
    ("*.textgrid", "Praat TextGrid", _textgrid),
    ("*.eaf", "ELAN annotations", _lines),
    ("*.rttm", "who spoke when (RTTM)", _lines),
    ("*.safetensors", "weights of a pretrained model", lambda _: {}),
    ("*.srt *.vtt", "subtitles", _lines),
    ("*.trn", "transcripts for sclite", _lines),
    ("*.arpa *.arpa.gz", "ARPA language model", _lines),
    ("*.lat *.slf", "HTK lattice", _lines),
    ("hmmdefs", "HTK models", _lines),
    ("tiedlist", "HTK list of tied models", _lines),
    ("*.toml", "settings", _lines),
    ("*.html", "web page", lambda _: {}),
    ("*.svg *.png *.pdf", "figure", lambda _: {}),
    ("*.dot", "Graphviz drawing", _lines),
    ("*.log", "log", _lines),
    ("*.txt", "text file", _lines),
]
