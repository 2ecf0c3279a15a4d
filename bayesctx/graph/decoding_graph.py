"""The graph for recognition: lexicon, language model or grammar, and a model's tying, compiled into one folder."""

import hashlib
import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from zlib_ng.zlib_ng import crc32

from bayesctx.config import require
from bayesctx.errors import InputError
from bayesctx.formats.bundle import BundleFormat, array_fields, prefixed
from bayesctx.formats.text import some
from bayesctx.graph.checks import check_graph
from bayesctx.graph.graph import Graph, expand
from bayesctx.graph.neighbours import cross_word_arcs, stand_ins_for
from bayesctx.graph.phone_graph import Vocabulary, spell_out
from bayesctx.jobs.memory import available_bytes
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import NOISE, PLACES
from bayesctx.lm.grammar.grammar import Grammar, LanguageModel
from bayesctx.lm.ngram import MODEL_FILE as LM_FILE
from bayesctx.lm.ngram import NgramModel
from bayesctx.model.acoustic_model import AcousticModel, model_file
from bayesctx.model.interfaces import Tying
lazy from bayesctx.lm.grammar.sources import GrammarSource, compile_grammar, in_words_of

log = logging.getLogger(__name__)
GRAPH_FILE = "graph.npz"
_FORMAT = BundleFormat("decoding graph", 1, check_graph)
_BYTES_PER_NGRAM = 1500  # the peak while building, measured on an English trigram
_BYTES_PER_CROSS_WORD_ARC = 50  # measured with 314 phones


@dataclass(frozen=True)
class GraphOptions:
    """The ``[graph]`` table."""

    max_ngrams: int
    word_penalty: float

    def __post_init__(self) -> None:
        require(self.max_ngrams > 0, "max_ngrams", "above 0")
        require(abs(self.word_penalty) <= 100, "word_penalty", "from -100 to 100")


@dataclass(frozen=True)
class DecodingGraph:
    """The first pass's graph, with the whole language model for the second. Words are numbered as in `lm`."""

    graph: Graph
    vocabulary: Vocabulary
    lm: LanguageModel
    word_penalty: float
    tying_digest: str
    lm_digest: str | None = None  # The graphs of the first release have none.

    @classmethod
    def build(cls, lang: Lang, lm: LanguageModel, model: AcousticModel, options: GraphOptions) -> DecodingGraph:
        """Compile the graph; a word that the lexicon lacks is left out."""
        if max(model.context.left, model.context.right) > 1:
            remedy = "Decode with a triphone or narrower model, and rescore with this one."
            raise InputError(f"the context {model.context.name} is too wide for a first pass", remedy=remedy)
        vocabulary = Vocabulary.of(lang, _lexicon_ids(lang, lm))
        stand_ins = stand_ins_for(vocabulary, model.tying)
        between_words = cross_word_arcs(vocabulary, stand_ins) if model.context.left else 0
        if isinstance(lm, Grammar):  # Pruning would change its sentences.
            _check_memory(lm.size, between_words, "Make the grammar smaller, or give the job more memory.")
            lm = lm.or_nothing()
            first_pass: LanguageModel = lm
        else:
            remedy = "Lower --max-ngrams; the second pass still uses the whole language model."
            _check_memory(min(lm.size, max(options.max_ngrams, len(lm.words))), between_words, remedy)
            first_pass = lm.pruned(options.max_ngrams)
        phones = spell_out(first_pass.arrays, first_pass.start, vocabulary, options.word_penalty)
        digests = _digest(model.tying), _lm_digest(lm)
        return cls(expand(phones, model.tying, stand_ins), vocabulary, lm, options.word_penalty, *digests)

    @property
    def grammar(self) -> Grammar | None:
        """The language model, if it is a grammar. Every output must then be one of its sentences, or empty."""
        return self.lm if isinstance(self.lm, Grammar) else None

    def under(self, grammar: Grammar, tying: Tying) -> DecodingGraph:
        """The graph for a result of `Grammar.after`, which has the same words and arcs as this one's grammar."""
        phones = spell_out(grammar.arrays, grammar.start, self.vocabulary, self.word_penalty)
        return replace(self, graph=expand(phones, tying, stand_ins_for(self.vocabulary, tying)), lm=grammar)

    def check_model(self, model: AcousticModel, source: Path | None) -> None:
        """Refuse a model with another tying."""
        phones = max(self.graph.unit_phones.max(initial=0), self.vocabulary.pron_phones.max(initial=0)) // PLACES
        is_within = phones < len(model.phones) and self.graph.unit_paths.max(initial=0) < model.state_count
        if _digest(model.tying) != self.tying_digest or not is_within:
            raise InputError(
                "this graph was made for another model", source, remedy="Run 'bayesctx make-graph' with this one."
            )

    def save(self, folder: Path) -> None:
        """Write the graph and the language model."""
        self.lm.save(folder)
        self._write_graph(folder / GRAPH_FILE)

    def _write_graph(self, path: Path) -> None:
        arrays = prefixed("graph", array_fields(self.graph)) | prefixed("vocabulary", self.vocabulary._asdict())
        meta = {"word_penalty": self.word_penalty, "tying": self.tying_digest}
        meta |= {"lm": self.lm_digest} if self.lm_digest else {}
        _FORMAT.write(path, arrays, meta | ({"is_grammar": True} if self.grammar else {}))

    @classmethod
    def load(cls, folder: Path) -> DecodingGraph:
        """Map the files into memory, where workers share them."""
        bundle = _FORMAT.read(folder / GRAPH_FILE)
        vocabulary, meta = Vocabulary(**bundle.under("vocabulary")), bundle.meta
        lm = Grammar.load(folder) if meta.get("is_grammar") else NgramModel.load(folder)
        if meta.get("lm") not in (None, _lm_digest(lm)) or len(lm.words) != len(vocabulary.word_prons) - 1:
            remedy = "Copy the whole folder again. To change the model, use 'make-graph' or 'update-system'."
            raise InputError(f"this is not the language model of {GRAPH_FILE}", folder / LM_FILE, remedy=remedy)
        return cls(Graph(**bundle.under("graph")), vocabulary, lm, meta["word_penalty"], meta["tying"], meta.get("lm"))


def make_graph(
    lang_dir: Path, lm_path: Path, model_dir: Path, out: Path, options: GraphOptions, jobs: JobOptions
) -> None:
    """The ``make-graph`` stage. It is one shard, so it runs on a cluster's node, and being killed is reported."""
    AcousticModel.load(model_dir).check_phones(Lang.load(lang_dir).phones, lang_dir)
    task = _CompileTask(lang_dir.resolve(), lm_path.resolve(), model_dir.resolve(), options)

    def build(stage: Stage) -> None:
        stage.keep(stage.map("compile", _compile, [task])[0], GRAPH_FILE)
        NgramModel.read(lm_path).save(stage.out)

    inputs = [lang_dir / "lang.npz", lm_path / LM_FILE if lm_path.is_dir() else lm_path, model_file(model_dir)]
    run_stage("make-graph", out, inputs=inputs, options={"graph": options}, build=build, jobs=jobs)


def make_grammar_graph(
    lang_dir: Path, source: GrammarSource, model_dir: Path, out: Path, options: GraphOptions
) -> None:
    """The ``make-graph`` stage for a grammar. Such a graph is small, so it is built here and not in a shard."""
    lang, model, network = Lang.load(lang_dir), AcousticModel.load(model_dir), source.read()
    model.check_phones(lang.phones, lang_dir)

    def build(stage: Stage) -> None:
        remedy = "Correct the grammar, or add to the lexicon and run 'prepare-lang' again."
        grammar = compile_grammar(in_words_of(network, lang), lang, remedy)
        DecodingGraph.build(lang, grammar, model, options).save(stage.out)

    inputs = [lang_dir / "lang.npz", *network.files, model_file(model_dir)]
    run_stage("make-graph", out, inputs=inputs, options={"graph": options, "rules": list(source.rules)}, build=build)


class _CompileTask(NamedTuple):
    lang_dir: Path
    lm_path: Path
    model_dir: Path
    options: GraphOptions


def _compile(task: _CompileTask, path: Path) -> None:
    built = DecodingGraph.build(
        Lang.load(task.lang_dir), NgramModel.read(task.lm_path), AcousticModel.load(task.model_dir), task.options
    )
    log.info("The graph has %d states and %d arcs.", len(built.graph.states), len(built.graph.arcs))
    built._write_graph(path)


def _lexicon_ids(lang: Lang, lm: LanguageModel) -> np.ndarray:
    """Each language-model word's number in the lexicon, or -1. Only a grammar can have noise as a word."""
    ids = np.array([-1 if (found := lang.find(word)) is None else found for word in lm.words])
    is_noise = (ids >= 0) & (lang.pron_phones[lang.pron_offsets[lang.word_prons[np.maximum(ids, 0)]]] == NOISE)
    is_noise &= not isinstance(lm, Grammar)
    missing = [word for word, found in zip(lm.words, ids, strict=True) if found < 0]
    if np.all(is_noise | (ids < 0)):
        raise InputError(
            "the lexicon has none of the language model's words", remedy="Check that the two belong together."
        )
    if missing:
        log.warning(
            "%d words of the language model have no pronunciation, and cannot be recognised: %s.",
            len(missing),
            some(missing),
        )
    return np.where(is_noise, -1, ids)


def _check_memory(ngrams: int, between_words: int, remedy: str) -> None:
    """Refuse a graph of so many n-grams and cross-word arcs if building it would run out of memory."""
    for_contexts, available = between_words * _BYTES_PER_CROSS_WORD_ARC, available_bytes()
    needed = ngrams * _BYTES_PER_NGRAM + for_contexts
    if needed <= available:
        return
    cause = f"a graph of {ngrams:,} n-grams needs about {needed >> 20:,} MB, and {available >> 20:,} MB are available"
    if for_contexts > available:
        cause += f"; the contexts between words alone take {for_contexts >> 20:,} MB"
        raise InputError(cause, remedy="Use fewer phones or a smaller vocabulary, or give the job more memory.")
    raise InputError(cause, remedy=remedy)


def _lm_digest(lm: LanguageModel) -> str:
    """Identifies the words and the n-grams. Costs are left out, since another machine may round them otherwise."""
    words = "\n".join(lm.words).encode(errors="replace")
    return f"{crc32(words):08x}{crc32(np.ascontiguousarray(lm.arrays.word, np.int32).data):08x}"


def _digest(tying: Tying) -> str:
    digest = hashlib.sha256(repr(tying.context.offsets).encode())
    for array in array_fields(tying).values():
        digest.update(array.tobytes())
    return digest.hexdigest()[:32]
