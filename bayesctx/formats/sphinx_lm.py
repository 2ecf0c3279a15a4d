"""PocketSphinx's binary language models (``.lm.bin``).

The file is a trie of n-grams read backwards: a unigram's children are the words that can come before it. Above the
unigrams, each node is a record of packed bits: its word, the 16-bit codes of its back-off weight and its probability,
and its first child. The highest order has only a word and a probability. Logarithms are to the base 1.0001.
"""

import math
import unicodedata
from pathlib import Path

import numpy as np

from bayesctx.errors import InputError
from bayesctx.formats.arpa import LOG_ZERO, Arpa, Ngrams, is_marker
from bayesctx.formats.sphinx_binary import SphinxFile

_MARK = b"Trie Language Model"
_DUMP_MARK = b"Darpa Trigram LM"  # follows four bytes in the older format, .lm.DMP
_CODE_BITS = 16
_HIGHEST_ORDER = 5
_TO_LOG10 = math.log10(1.0001)
_UNIGRAM = np.dtype([("log_prob", "f4"), ("log_backoff", "f4"), ("first_child", "u4")])


def is_sphinx_lm(path: Path) -> bool:
    """Whether a file is one of Sphinx's binary language models. A pipe is never opened, since it can be read once."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(32)
    return start.startswith(_MARK) or start[4:].startswith(_DUMP_MARK)


def read_sphinx_lm(path: Path) -> Arpa:
    """The model as an ARPA file would list it."""
    file = SphinxFile(path)
    if not file.data.startswith(_MARK):
        remedy = f"Convert it: sphinx_lm_convert -i {path.name} -o model.arpa -ofmt arpa"
        raise InputError("this language model is in Sphinx's old DMP format", path, remedy=remedy)
    order = file.take(len(_MARK) + 1)[-1]
    file.expect(1 <= order <= _HIGHEST_ORDER, f"its order is {order}")
    counts = file.counts(order)
    file.take(4 * (order > 1))
    # For each order from 2, the probabilities that the codes stand for, then the back-off weights.
    values = file.array(np.float32, max(2 * order - 3, 0), 1 << _CODE_BITS)
    unigrams = file.array(_UNIGRAM, counts[0] + 1)
    symbols, first_children = np.arange(counts[0], dtype=np.int32)[:, None], unigrams["first_child"].astype(np.int64)
    orders = [_ngrams(file, symbols, unigrams["log_prob"][:-1], unigrams["log_backoff"][:-1])]
    for level in range(1, order):
        is_highest = level == order - 1
        widths = [_CODE_BITS] if is_highest else [_CODE_BITS, _CODE_BITS, counts[level + 1].bit_length()]
        words, *fields = _records(file, counts[level] + 1, [counts[0].bit_length(), *widths])
        used, children = first_children[-1], np.diff(first_children)  # The header may count more than there are.
        file.expect(first_children[0] == 0 and used <= counts[level] and np.all(children >= 0), "its trie is broken")
        file.expect(np.all(words[:used] < counts[0]), "an n-gram has a word that the model lacks")
        symbols = np.column_stack([words[:used].astype(np.int32), np.repeat(symbols, children, axis=0)])
        if is_highest:
            log_prob, log_backoff = values[-1, fields[0][:used]], np.zeros(used)
        else:
            log_prob, log_backoff = values[2 * level - 2, fields[1][:used]], values[2 * level - 1, fields[0][:used]]
            first_children = fields[2][: used + 1]
        if used:
            orders.append(_ngrams(file, symbols, log_prob, log_backoff))
    return Arpa(_words(file, counts[0]), orders)


def _records(file: SphinxFile, count: int, widths: list[int]) -> list[np.ndarray]:
    """Each field (count,) of records whose fields have these widths in bits, lowest bit first."""
    size = sum(widths)
    data = file.take((count * size + 7) // 8 + 8)
    from_each_byte = np.ndarray(len(data) - 7, "<u8", data, strides=1)
    starts, fields = np.arange(count, dtype=np.int64) * size, []
    for width in widths:
        bits = from_each_byte[starts >> 3] >> (starts & 7).astype(np.uint64)
        fields.append(bits.astype(np.int64) & ((1 << width) - 1))
        starts += width
    return fields


def _ngrams(file: SphinxFile, symbols: np.ndarray, log_prob: np.ndarray, log_backoff: np.ndarray) -> Ngrams:
    file.expect(np.all(log_prob < np.inf) and np.all(log_backoff < np.inf), "a probability is not a number")
    logs = [each.astype(np.float64) * _TO_LOG10 for each in (log_prob, log_backoff)]
    file.expect(logs[0].max(initial=0) < 0.01, "a probability is above 1")
    logs[1][logs[1] > -LOG_ZERO] = 0  # CMU's toolkit writes 99.999 for a history that never needs to back off.
    log_prob, log_backoff = (np.where(each < LOG_ZERO + 0.01, -np.inf, each) for each in logs)
    return Ngrams(symbols, np.minimum(log_prob, 0), log_backoff)


def _words(file: SphinxFile, count: int) -> tuple[str, ...]:
    try:
        words = unicodedata.normalize("NFC", file.take(*file.counts(1)).decode()).split("\0")[:-1]
    except UnicodeError:
        remedy = "Write it as an ARPA file with sphinx_lm_convert, and give that with --encoding."
        raise InputError("the words of this language model are not in UTF-8", file.path, remedy=remedy) from None
    words = [word.lower() if is_marker(word) else word for word in words]
    file.expect(len(words) == len(set(words)) == count and all(words), "its words do not fit its unigrams")
    file.expect(not all(map(is_marker, words)), "it has no words")
    return tuple(words)
