"""The ``update-system`` stage: new words or another language model for a finished system."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

from bayesctx.config import Config
from bayesctx.corpus.custom import text_tokeniser
from bayesctx.errors import InputError
from bayesctx.formats.text import some
from bayesctx.g2p.guesser import guess_and_list, report_guesses
from bayesctx.graph.decoding_graph import DecodingGraph
from bayesctx.jobs.stage import Stage, run_stage
from bayesctx.lang.lang import Lang
from bayesctx.lang.lexicon import Entry, LexiconOptions, letter_entries, read_lexicon
from bayesctx.lang.spelling import fold
from bayesctx.lm.estimate import LmOptions, estimate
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


def update_system(source: Path, out: Path, changes: Changes, config: Config) -> None:
    """Write a copy of a system with a new lexicon, language model and graph. Its models and weights stay."""
    parts = Parts.load(source)
    if out.resolve() == source.resolve():
        raise InputError("the output would replace the system that it is made from", out, remedy="Choose a new folder.")

    is_new_lm = bool(changes.lm or changes.texts)

    def build(stage: Stage) -> None:
        lang, wanted = Lang.load(source / LANG), read_vocabulary(changes.words) if changes.words else []
        parts.model.check_phones(lang.phones, source / LANG)
        check_lexicon(lang, parts.graph, source / LANG)
        if changes.lexicon:
            entries = read_lexicon(changes.lexicon, config.build("lexicon", LexiconOptions))
            lang = _with_entries(lang, entries, changes.lexicon, config)
            wanted += [entry.word for entry in entries if entry.phones]
        lm = NgramModel.read(changes.lm) if changes.lm else parts.graph.lm
        if changes.texts:
            tokeniser = text_tokeniser(lang, lang.language)
            sentences = (tokeniser.words(words) for text in changes.texts for words in read_sentences(text))
            lm = estimate(sentences, config.build("lm", LmOptions))
        if parts.letters:
            spelt = letter_entries((word for word in (*lm.words, *wanted) if lang.find(word) is None), lang.language)
            lang = _with_entries(lang, [each for each in spelt if set(each.phones) <= set(lang.phones)], source, config)
        elif guesses := guess_and_list(lang, chain(wanted, lm.words if is_new_lm else ()), stage.out, config):
            lang = _with_entries(lang, guesses, source, config)
        if missing := [word for word in wanted if lang.spoken([word]) and lang.find(word) is None]:
            remedy = f"Give their phones with --lexicon, from these: {some(lang.phones[2:], 100)}."
            raise InputError(f"there is no pronunciation for {some(missing)}", changes.words, remedy=remedy)
        known = set(map(fold, lm.words))
        new = {fold(word): word for word in reversed(lang.spoken(wanted)) if fold(word) not in known}
        lm = lm.with_words(sorted(new.values()), changes.probability)
        graph = DecodingGraph.build(lang, lm, parts.model, parts.graph_options)
        if (adaptation := parts.adaptation) and adaptation.graph:
            first_pass_graph = DecodingGraph.build(lang, lm, adaptation.models.first_pass, parts.graph_options)
            adaptation = replace(adaptation, graph=first_pass_graph)
        replace(parts, graph=graph, adaptation=adaptation).save(stage.out)
        lang.save(stage.out / LANG)
        log.info("%s: a language model of %d words, of which %d were added.", out, len(lm.words), len(new))

    given = {"lexicon": changes.lexicon, "words": changes.words, "lm": changes.lm}
    options: dict[str, object] = {"given": [name for name in given if given[name]], "probability": changes.probability}
    options |= {table: config[table] for table in ("lexicon", "lm", "guessing", "g2p")}
    inputs = [source, *filter(None, given.values()), *changes.texts]
    run_stage("update-system", out, inputs=inputs, options=options, build=build)
    report_guesses(out)


def _with_entries(lang: Lang, entries: Sequence[Entry], source: Path, config: Config) -> Lang:
    """A word that the lexicon has in another case gains a variant, rather than a twin."""

    def spelling(word: str) -> str:
        entry = lang.entry(word)
        return entry if entry and fold(entry, lang.language) == fold(word, lang.language) else word

    merged = [each._replace(word=spelling(each.word)) for each in entries]
    try:
        return lang.with_words(merged, pause_probability=config["lexicon"]["pause_probability"])
    except InputError as error:
        raise InputError(error.cause, source, remedy=error.remedy) from None
