"""Another decoder's hypotheses as our own N-best lists, ready to be rescored."""

import logging
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.config import require
from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.formats.hypotheses import hypothesis_files, read_hypotheses
from bayesctx.formats.nbest_text import ScoredWords
from bayesctx.formats.text import some
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.lang.lang import Lang
from bayesctx.lattice.archive import LatticeArchive, read_lattices, write_lattices
from bayesctx.lattice.lattice import Lattice, Weights
from bayesctx.lattice.nbest import chains
from bayesctx.lm.ngram import MODEL_FILE as LM_FILE
from bayesctx.lm.ngram import NgramModel
from bayesctx.model.acoustic_model import AcousticModel, model_file
from bayesctx.search.decode import publish_lattices
from bayesctx.search.forced import AlignOptions
from bayesctx.search.word_lists import ListAligner

log = logging.getLogger(__name__)
_PAUSES = ("sil", "sp", "silence", "<silence>", "[silence]", "!sp")  # unless the lexicon has such a word
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")  # Sphinx's word(2)

_Lists = Mapping[str, Sequence[ScoredWords]]


@dataclass(frozen=True)
class ImportOptions:
    """The ``[import_nbest]`` table."""

    count: int
    their_scores: bool
    lm_weight: float
    word_penalty: float

    def __post_init__(self) -> None:
        require(0 < self.count <= 100_000, "count", "from 1 to 100,000")
        require(0 < self.lm_weight < 1e6, "lm_weight", "above 0 and below 1,000,000")
        require(abs(self.word_penalty) < 1e6, "word_penalty", "between -1,000,000 and 1,000,000")


@dataclass(frozen=True)
class Aligning:
    """What aligns and scores the hypotheses."""

    lang: Path
    model: Path
    lm: Path | None
    options: AlignOptions


def with_their_scores(nbest: Lattice, hypotheses: Sequence[ScoredWords]) -> Lattice:
    """The list with each chain's totals replaced by those that its hypothesis has.

    The words keep our acoustic costs, and the last arc makes up the difference, so that both totals stay known.
    """
    acoustic, lm, lexical = nbest.acoustic.copy(), nbest.lm.copy(), nbest.lexical.copy()
    for arcs, given in zip(chains(nbest), hypotheses, strict=True):
        if given.acoustic_cost is not None:
            acoustic[arcs[-1]] = given.acoustic_cost - acoustic[arcs[:-1]].sum(dtype=np.float64)
            lexical[arcs] = 0
        if given.lm_cost is not None:
            lm[arcs] = 0
            lm[arcs[-1]] = given.lm_cost
    return replace(nbest, acoustic=acoustic, lm=lm, lexical=lexical)


def import_nbest(
    data: Path,
    aligning: Aligning,
    source: Path,
    symbols: Path | None,
    out: Path,
    options: ImportOptions,
    jobs: JobOptions,
) -> None:
    """The ``import-nbest`` stage."""
    features, model, lang = FeatureSet.open(data), AcousticModel.load(aligning.model), Lang.load(aligning.lang)
    model.check_features(features.settings, data)
    model.check_phones(lang.phones, aligning.lang)
    lm = aligning.lm and aligning.lm.resolve()
    shared = Aligning(aligning.lang.resolve(), model_file(aligning.model).resolve(), lm, aligning.options)

    def build(stage: Stage) -> None:
        found = read_hypotheses(source, features.frame_counts, options.count, symbols)
        matched = {key: found.lists[key] for key in matching_ids(found.lists, features, source, "hypotheses")}
        lists = _respelt(matched, lang, source, options.their_scores)
        if not lm and any(each[0].lm_cost is None for each in lists.values()):
            raise InputError("these hypotheses have no language-model scores", source, remedy="Give one with --lm.")
        words = sorted({word for each in lists.values() for one in each for word in one.words})
        chunks = features.chunks(lists)
        tasks = [_Task(chunk, {key: lists[key] for key in chunk.ids}, words, shared) for chunk in chunks]
        parts = stage.map("import", _import_chunk, tasks)
        _report(parts, lists, source)
        stated = found.weights if options.their_scores else None
        weights, ids = Weights(*stated or (options.lm_weight, options.word_penalty)), [each.ids for each in chunks]
        publish_lattices(stage, LatticeArchive(stage.out, words, model.phones, weights, ids, True), parts)

    inputs = [*features.files, aligning.lang / "lang.npz", shared.model, *hypothesis_files(source)]
    inputs += [path for path in (symbols, lm / LM_FILE if lm and lm.is_dir() else lm) if path]
    settings = {"import": options, "align": aligning.options}
    run_stage("import-nbest", out, inputs=inputs, options=settings, build=build, jobs=jobs)


def matching_ids(theirs: Collection[str], features: FeatureSet, source: Path, what: str) -> list[str]:
    """The ids that both have; the others are reported."""
    common = [key for key in features.ids if key in theirs]
    if not common:
        cause = f"none of its ids ({some(theirs, 2) or 'it has none'}) is in {features.path} ({some(features.ids, 2)})"
        raise InputError(cause, source, remedy=f"Give the data directory that these {what} are of.")
    if extra := [key for key in theirs if key not in features.frame_counts]:
        log.warning("%s: %d ids have no features, and are left out: %s.", source, len(extra), some(extra))
    if missing := [key for key in features.ids if key not in theirs]:
        log.warning("%s has no %s of %d utterances: %s.", source, what, len(missing), some(missing))
    return common


def _respelt(lists: _Lists, lang: Lang, source: Path, keep_scores: bool) -> _Lists:
    """Without pauses and variant numbers."""
    counts = Counter(word for each in lists.values() for one in each for word in one.words)
    spelling = {word: word if lang.find(word) is not None else _VARIANT.sub("", word) for word in lang.spoken(counts)}
    unknown = [word for word in spelling if lang.find(spelling[word]) is None]
    for word in unknown:
        if word.lower() in _PAUSES:
            del spelling[word]
    unknown = sorted((word for word in unknown if word in spelling), key=lambda word: (-counts[word], word))
    if sum(counts[word] for word in unknown) > 0.8 * counts.total():
        remedy = "Give a lexicon with these words; for Kaldi's word numbers, give the folder with its words.txt."
        raise InputError(f"the lexicon lacks most of these words, such as {some(unknown)}", source, remedy=remedy)
    if unknown:
        log.warning("%d words are not in the lexicon, and are aligned as noise: %s.", len(unknown), some(unknown))

    def respelt(one: ScoredWords) -> ScoredWords:
        words = tuple(spelling[word] for word in one.words if word in spelling)
        return replace(one, words=words) if keep_scores else ScoredWords(words)

    return {key: [respelt(one) for one in each] for key, each in lists.items()}


def _report(parts: Sequence[Path], lists: _Lists, source: Path) -> None:
    lost, unaligned, kept = [], [], 0
    for part in parts:
        for key, lattice in read_lattices(part).items():
            count = int(np.searchsorted(lattice.source, 1))
            kept += count
            lost += [key] * (len(lists[key]) - count)
            unaligned += [key] * (not len(lattice.phones))
    if len(unaligned) == len(lists):
        raise InputError("no hypothesis fits its audio", source, remedy="Check that the ids are of this audio.")
    log.info("Imported %d hypotheses of %d utterances.", kept, len(lists))
    if lost:
        log.warning("%d hypotheses do not fit their audio, and are left out: %s.", len(lost), some(dict.fromkeys(lost)))
    if unaligned:
        log.warning("No hypothesis fits %d utterances, which cannot be rescored: %s.", len(unaligned), some(unaligned))


class _Task(NamedTuple):
    features: FeatureSet
    lists: _Lists
    words: Sequence[str]
    aligning: Aligning


def _import_chunk(task: _Task, path: Path) -> None:
    features, lists, words, aligning = task
    needs_lm = any(each[0].lm_cost is None for each in lists.values())
    lm = NgramModel.read(aligning.lm) if aligning.lm and needs_lm else None
    aligner = ListAligner(AcousticModel.load(aligning.model), Lang.load(aligning.lang), lm, aligning.options)
    numbers, lattices = {word: number for number, word in enumerate(words)}, {}
    for key, hypotheses in lists.items():
        aligned = aligner.align([each.words for each in hypotheses], features.read(key), key, numbers)
        lattices[key] = with_their_scores(aligned.lattice, [hypotheses[at] for at in aligned.kept])
    write_lattices(path, lattices)
