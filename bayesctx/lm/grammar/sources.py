"""Reading a user's grammar, whichever of the three formats it has, and compiling it for a lexicon."""

import logging
import math
import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from bayesctx.errors import InputError
from bayesctx.formats.slf import NON_WORDS, read_slf
from bayesctx.formats.text import quoted, read_lines, some
from bayesctx.lang.lang import Lang
from bayesctx.lang.numbers import text_tokeniser
from bayesctx.lang.spelling import fold
from bayesctx.lm.grammar.determinise import determinise
from bayesctx.lm.grammar.grammar import Grammar
from bayesctx.lm.grammar.jsgf import SUFFIXES, read_jsgf
from bayesctx.lm.grammar.jsgf_syntax import read_declared_text
from bayesctx.lm.grammar.network import END, START, Place, WordNetwork

log = logging.getLogger(__name__)
_HTK_SILENCES = NON_WORDS | {"sil", "sp", "SIL", "SP"}
_JSGF_LINE = re.compile(r"^[ \t]*(?i:#JSGF)|(^|;)[ \t]*(public\s*)?<[^<>\s]+>\s*=", re.MULTILINE)
_SLF_LINE = re.compile(r"^[^#\n]*\b(N|NODES)[ \t]*=[ \t]*\d", re.MULTILINE)
_REWRITE = "Write it in JSGF."
# A line that shows each of the formats that would otherwise be taken for a list of phrases.
_OTHER_FORMATS = {
    r"\\data\\": ("an ARPA language model", "Give it as the language model, not as a grammar."),
    r"#ABNF|<\?xml|<grammar\b": ("an SRGS grammar", _REWRITE),
    r"FSG_BEGIN": ("a Sphinx FSG", _REWRITE),
    r"\$\w+\s*=": ("a grammar for HTK's HParse", "Give the word network that HParse makes of it."),
}


class GrammarSource(NamedTuple):
    """A grammar's file, and the JSGF rules to recognise if not the public ones."""

    path: Path
    rules: Sequence[str] = ()

    def read(self) -> WordNetwork:
        """The content tells the format, and failing that the file's extension."""
        path, text = self.path, read_declared_text(self.path)
        if _JSGF_LINE.search(text):
            return read_jsgf(path, self.rules)
        for pattern, (name, remedy) in _OTHER_FORMATS.items():
            if re.search(rf"^[ \t]*({pattern})", text, re.MULTILINE):
                raise InputError(f"this is {name}, which is not read as a grammar", path, remedy=remedy)
        if path.suffix.lower() in SUFFIXES and ";" in text:
            return read_jsgf(path, self.rules)
        if self.rules:
            raise InputError("this is not JSGF, so it has no rules to choose from", path, remedy="Leave out --rule.")
        is_slf = _SLF_LINE.search(text) or path.suffix.lower() == ".slf"
        return _read_word_network(path) if is_slf else _read_phrases(path)


def in_words_of(network: WordNetwork, lang: Lang) -> WordNetwork:
    """The network with one word on an arc. Its texts are read as transcripts are, but words keep the grammar's case."""
    tokeniser = text_tokeniser(lang, lang.language, keep_case=True)
    spellings: dict[int | str, str] = {}  # The first spelling of a word serves for all, so that they do not compete.

    @cache
    def spelling(word: str, written: str) -> str:
        at, entry = written.lower().find(word.lower()), lang.find(word)
        own = written[at : at + len(word)]
        is_same = at >= 0 and fold(own) == fold(word) and lang.find(own) == entry
        return spellings.setdefault(fold(word) if entry is None else entry, own if is_same else word)

    def read(text: str) -> list[str]:
        return [spelling(word, token.written) for token in tokeniser.tokens(text.split()) for word in token.words]

    return network.in_words(cache(read))


def unknown_words(words: WordNetwork, lang: Lang) -> dict[str, Place]:
    """The words that the lexicon lacks, each with the first line that has it."""
    return {word: place for word, place in words.first_places().items() if lang.find(word) is None}


def compile_grammar(words: WordNetwork, lang: Lang, remedy: str) -> Grammar:
    """Compile the result of `in_words_of`. `remedy` tells how to give a word a pronunciation."""
    if unknown := list(unknown_words(words, lang).items()):
        (word, place), others = unknown[0], some((f"{word} ({place})" for word, place in unknown[1:]), 10)
        raise place.error(f"{quoted(word)} has no pronunciation" + (others and f"; nor has {others}"), remedy)
    states = determinise(words)
    if not states[0].arcs:
        raise InputError(
            "no sentence of this grammar has a word", words.files[0], remedy="Check that its paths can end."
        )
    grammar = Grammar.of(states)
    log.info("The grammar has %d words, %d states and %d arcs.", len(grammar.words), len(states), grammar.size)
    return grammar


def _read_phrases(path: Path) -> WordNetwork:
    """Each line is a sentence, and all are equally likely."""
    lines = {text: number for number, text in reversed(list(read_lines(path))) if not text.startswith("#")}
    if not lines:
        raise InputError(
            "this grammar is empty", path, remedy="Give JSGF, an HTK word network, or a phrase on each line."
        )
    network = WordNetwork([path])
    for text in sorted(lines, key=lines.__getitem__):
        if re.search(r"\||<\w+>.*;", text):
            raise InputError(
                "this is a rule, not a phrase", path, lines[text], "Write 'public <name> = ...;' for JSGF."
            )
        network.add_arc(START, END, math.log(len(lines)), text, Place(path, lines[text]))
    return network


def _read_word_network(path: Path) -> WordNetwork:
    """A link's cost is its language-model score. Times and acoustic scores are passed over."""
    lattice, network = read_slf(path), WordNetwork([path])
    nodes = [network.add_node() for _ in lattice.times]
    network.add_arc(START, nodes[lattice.start])
    network.add_arc(nodes[lattice.end], END)
    for link in lattice.links:
        text = "" if link.word in _HTK_SILENCES else link.word or ""
        network.add_arc(nodes[link.source], nodes[link.target], -link.language, text, Place(path, link.line))
    return network
