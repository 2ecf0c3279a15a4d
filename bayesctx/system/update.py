"""The ``update-system`` stage: new words, another language model or a grammar for a finished system."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.formats.text import some
from bayesctx.g2p.guesser import guess_and_list, report_guesses
from bayesctx.graph.decoding_graph import DecodingGraph
from bayesctx.jobs.files import check_apart
from bayesctx.jobs.stage import Stage, run_stage
from bayesctx.lang.lang import Lang
from bayesctx.lang.lexicon import Entry, LexiconOptions, letter_entries, read_lexicon
from bayesctx.lang.numbers import text_tokeniser
from bayesctx.lang.spelling import fold
from bayesctx.lm.estimate import LmOptions, estimate
from bayesctx.lm.grammar.grammar import Grammar, LanguageModel
from bayesctx.lm.grammar.sources import GrammarSource, compile_grammar, in_words_of, unknown_words
from bayesctx.lm.ngram import NgramModel
from bayesctx.lm.prepare import read_sentences, read_vocabulary
from bayesctx.system.checks import check_lexicon
from bayesctx.system.parts import LANG, Parts

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Changes:
    """The files to take from; each is optional."""

    lexicon: Path | None
    words: Path | None
    lm: Path | None
    texts: Sequence[Path]
    probability: float | None  # of each new word
    grammar: GrammarSource | None = None


def update_system(source: Path, out: Path, changes: Changes, config: Config) -> None:
    """Write a copy of a system with a new lexicon, language model and graph. Its models and weights stay."""
    parts = Parts.load(source)
    check_apart([source], out)

    network = changes.grammar.read() if changes.grammar else None
    keeps_grammar = parts.graph and parts.graph.grammar and not (changes.lm or changes.texts)
    if keeps_grammar and changes.words and not network:
        remedy = "Add the words to the grammar's file, and give that with --grammar."
        raise InputError("this system recognises only the sentences of its grammar", source, remedy=remedy)

    def build(stage: Stage) -> None:
        lang, wanted = Lang.load(source / LANG), read_vocabulary(changes.words) if changes.words else []
        parts.model.check_phones(lang.phones, source / LANG)
        check_lexicon(lang, parts.graph, source / LANG)
        if changes.lexicon:
            entries = read_lexicon(changes.lexicon, config.build("lexicon", LexiconOptions))
            lang = _with_entries(lang, entries, changes.lexicon, config)
            wanted += [entry.word for entry in entries if entry.phones]
        lm = _new_ngram_model(changes, lang, config)
        grammar_words = in_words_of(network, lang) if network else None
        unknown = unknown_words(grammar_words, lang) if grammar_words else {}
        old_words = parts.graph.lm.words if parts.graph and parts.letters and not (lm or network) else ()
        needed = chain(wanted, unknown, lm.words if lm else old_words)
        lang = _with_entries(lang, _guesses(needed, lang, parts.letters, stage.out, config), source, config)
        remedy = f"Give the phones with --lexicon, from these: {some(lang.phones[2:], 100)}."
        if missing := [word for word in wanted if lang.spoken([word]) and lang.find(word) is None]:
            raise InputError(f"there is no pronunciation for {some(missing)}", changes.words, remedy=remedy)
        if grammar_words:
            lm = compile_grammar(grammar_words, lang, remedy)
            if unknown and not parts.letters:
                listed = some((f"{word} ({place})" for word, place in unknown.items()), 10)
                log.warning("The lexicon has no pronunciation for these words of the grammar: %s.", listed)
        # A new model must have the last word, and a grammar's sentences are judged by nothing else.
        second = None if lm else parts.rescoring_lm
        settings = parts.settings.without_sentences() if grammar_words else parts.settings
        lm = lm or (parts.graph.lm if parts.graph else None)
        if lm and not isinstance(lm, Grammar):
            known, lm = len(lm.words), _with_words(lm, lang.spoken(wanted), changes.probability)
            log.info(
                "%s: a language model of %d words, of which %d were added.", out, len(lm.words), len(lm.words) - known
            )
        second = second and replace(second, lm=_with_words(second.lm, lang.spoken(wanted), changes.probability))
        updated = replace(parts, settings=settings, rescoring_lm=second)
        (_with_graphs(updated, lang, lm) if lm else updated).save(stage.out)
        lang.save(stage.out / LANG)

    given = {"lexicon": changes.lexicon, "words": changes.words, "lm": changes.lm}
    options: dict[str, object] = {"given": [name for name in given if given[name]], "probability": changes.probability}
    options |= {table: config[table] for table in ("lexicon", "lm", "guessing", "g2p")}
    options |= {"rules": list(changes.grammar.rules)} if changes.grammar else {}
    inputs = [source, *filter(None, given.values()), *changes.texts, *(network.files if network else ())]
    run_stage("update-system", out, inputs=inputs, options=options, build=build)
    report_guesses(out)


def _new_ngram_model(changes: Changes, lang: Lang, config: Config) -> LanguageModel | None:
    if changes.texts:
        tokeniser = text_tokeniser(lang, lang.language)
        sentences = (tokeniser.words(words) for text in changes.texts for words in read_sentences(text))
        return estimate(sentences, config.build("lm", LmOptions))
    return NgramModel.read(changes.lm) if changes.lm else None


def _with_words(lm: NgramModel, words: Sequence[str], probability: float | None) -> NgramModel:
    known = set(map(fold, lm.words))
    new = {fold(word): word for word in reversed(words) if fold(word) not in known}
    return lm.with_words(sorted(new.values()), probability)


def _guesses(words: Iterable[str], lang: Lang, letters: bool, out: Path, config: Config) -> list[Entry]:
    """Entries for the words that the lexicon lacks: their letters, or else guesses that are listed in `out`."""
    if not letters:
        return guess_and_list(lang, words, out, config)
    spelt = letter_entries((word for word in words if lang.find(word) is None), lang.language)
    return [each for each in spelt if set(each.phones) <= set(lang.phones)]


def _with_graphs(parts: Parts, lang: Lang, lm: LanguageModel) -> Parts:
    """A network's system has a second graph, for the Gaussians that find its speaker's transform."""
    if (adaptation := parts.adaptation) and adaptation.graph:
        first_pass_graph = DecodingGraph.build(lang, lm, adaptation.models.first_pass, parts.graph_options)
        adaptation = replace(adaptation, graph=first_pass_graph)
    return replace(parts, graph=DecodingGraph.build(lang, lm, parts.model, parts.graph_options), adaptation=adaptation)


def _with_entries(lang: Lang, entries: Sequence[Entry], source: Path, config: Config) -> Lang:
    """A word that the lexicon has in another case gains a variant, rather than a twin."""

    def spelling(word: str) -> str:
        entry = lang.entry(word)
        return entry if entry and fold(entry, lang.language) == fold(word, lang.language) else word

    if not entries:
        return lang
    merged = [each._replace(word=spelling(each.word)) for each in entries]
    try:
        return lang.with_words(merged, pause_probability=config["lexicon"]["pause_probability"])
    except InputError as error:
        raise InputError(error.cause, source, remedy=error.remedy) from None
