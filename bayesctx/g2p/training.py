"""Training a joint-sequence model: cut each entry into graphones, then estimate an n-gram model of those."""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

from bayesctx.config import Config, require
from bayesctx.errors import InputError
from bayesctx.formats.arpa import MAX_ORDER
from bayesctx.g2p.graphones import can_be_cut, phones_per_letter
from bayesctx.g2p.model import G2pModel, Graphone, spelling_of
from bayesctx.lang.lexicon import Entry
from bayesctx.lang.spelling import is_tag
from bayesctx.lm.estimate import LmOptions, estimate


@dataclass(frozen=True)
class G2pOptions:
    """The table ``[g2p]``."""

    order: int
    iterations: int

    def __post_init__(self) -> None:
        require(1 <= self.order <= MAX_ORDER, "g2p.order", f"from 1 to {MAX_ORDER}")
        require(self.iterations >= 1, "g2p.iterations", "1 or more")


def train_g2p(entries: Iterable[Entry], options: G2pOptions | None = None) -> G2pModel:
    """Learn from a lexicon's words, whatever their order; tags such as ``[noise]`` and silent words are left out."""
    options = options or Config.load([]).build("g2p", G2pOptions)
    distinct = {(spelling_of(entry.word), entry.phones) for entry in entries if not is_tag(entry.word)}
    pairs = sorted(pair for pair in distinct if can_be_cut(*pair))
    if not pairs:
        raise InputError("the lexicon has no words with phones to learn from", remedy="Write 'WORD PHONE ...' lines.")
    spellings, pronunciations = zip(*pairs, strict=True)
    lengths = iter(phones_per_letter(_numbered(spellings), _numbered(pronunciations), options.iterations).tolist())
    cuts = []
    for spelling, phones in pairs:
        remaining = iter(phones)
        cuts.append([(letter, tuple(islice(remaining, next(lengths)))) for letter in spelling])
    graphones = sorted({graphone for cut in cuts for graphone in cut})
    # The estimator sorts its words by name, and these names keep the graphones' order.
    names = {graphone: f"{index:09}" for index, graphone in enumerate(graphones)}
    sentences = ([names[graphone] for graphone in reversed(cut)] for cut in cuts)
    ngrams = estimate(sentences, LmOptions(options.order, min_bigram_count=1, min_count=1, max_ngrams=sys.maxsize))
    return G2pModel(tuple(Graphone(*graphone) for graphone in graphones), ngrams.arrays, ngrams.start)


def _numbered(rows: Sequence[Sequence[str]]) -> list[list[int]]:
    ids: dict[str, int] = {}
    return [[ids.setdefault(symbol, len(ids)) for symbol in row] for row in rows]
