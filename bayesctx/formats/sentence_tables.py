"""The two tables by which any program scores sentences: it is given ``id words`` and gives back ``id score``.

An id is the utterance's, a hyphen, and a checksum of the words. So a table of other sentences is never taken for the
right one, and the tables of several sets can be joined.
"""

import hashlib
from collections.abc import Sequence
from pathlib import Path

from bayesctx.errors import InputError
from bayesctx.formats.schema import HUGE
from bayesctx.formats.text import parse_number, quoted, read_lines

SENTENCES_FILE, SCORES_FILE = "sentences.txt", "scores.txt"


def sentence_id(utterance: str, words: Sequence[str]) -> str:
    """The id of one hypothesis."""
    checksum = hashlib.blake2b(" ".join(words).encode("utf-8", "surrogateescape"), digest_size=6)
    return f"{utterance}-{checksum.hexdigest()}"


def sentences_file(path: Path) -> Path:
    """The table of sentences that `path` is, or holds."""
    return path / SENTENCES_FILE if path.is_dir() else path


def scores_file(path: Path) -> Path:
    """The table of scores that `path` is, or holds."""
    return path / SCORES_FILE if path.is_dir() else path


def read_sentences(path: Path) -> dict[str, dict[str, list[str]]]:
    """The words of each sentence, by utterance and then by id."""
    utterances: dict[str, dict[str, list[str]]] = {}
    for number, line in read_lines(path):
        key, *words = line.split()
        if utterances.setdefault(_utterance_of(key), {}).setdefault(key, words) != words:
            raise InputError(f"{quoted(key)} has other words on an earlier line", path, number, "Give each its own id.")
    if not utterances:
        raise InputError("there are no sentences here", path, remedy="Give the output of 'bayesctx list-sentences'.")
    return utterances


def read_scores(path: Path) -> dict[str, dict[str, float]]:
    """The score of each sentence, by utterance and then by id."""
    utterances: dict[str, dict[str, float]] = {}
    remedy = (
        f"Write one line for each id of {SENTENCES_FILE}: the id, and a number that is higher for a better sentence."
    )
    for number, line in read_lines(path):
        if len(fields := line.split()) != 2:
            raise InputError(f"{quoted(line)} is not an id and a score", path, number, remedy)
        if abs(score := parse_number(fields[1], "the score", path, number)) > HUGE:
            raise InputError(f"the score {quoted(fields[1])} is beyond {HUGE:,.0f}", path, number, "Scale them down.")
        if utterances.setdefault(_utterance_of(fields[0]), {}).setdefault(fields[0], score) != score:
            raise InputError(f"{quoted(fields[0])} has another score on an earlier line", path, number, remedy)
    return utterances


def _utterance_of(key: str) -> str:
    return key.rpartition("-")[0] or key
