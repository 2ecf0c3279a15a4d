"""Recognition within word lattices by a model too wide for a first pass, with every boundary found afresh.

A lattice loses its times and becomes a graph of word pairs, which is spelt out in the model's full context and
searched. The second pass then applies the language model as usual. Its junctions keep one phone of each word, so the
acoustic scores are exact for any model that sees no further into a neighbouring word.

Arcs of one word at about the same time are merged. That can join words into sequences which the old lattice lacked,
but it never adds a word.
"""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.config import require
from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.formats.ragged import take_rows
from bayesctx.formats.text import some
from bayesctx.graph.graph import expand
from bayesctx.graph.phone_graph import NO_LABEL, Vocabulary, spell_out, word_graph
from bayesctx.jobs.files import check_apart
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import PLACES
from bayesctx.lattice.archive import LatticeArchive, read_lattices, write_lattices
from bayesctx.lattice.lattice import NO_WORD, Lattice, Weights, arc_budget
from bayesctx.lm.ngram import MODEL_FILE as LM_FILE
from bayesctx.lm.ngram import NgramArrays, NgramModel
from bayesctx.model.acoustic_model import AcousticModel, model_file
from bayesctx.model.interfaces import Tying
from bayesctx.search.decode import publish_lattices
from bayesctx.search.decoder import Decoder, SearchOptions
from bayesctx.search.second_pass import word_lattice
from bayesctx.search.trellis import Links

log = logging.getLogger(__name__)
MAX_PHONES = np.iinfo(np.int16).max // PLACES
_SAME_TOKEN = 10  # frames between the middles of two arcs of one word, up to which they are timing variants
_MAX_ACTIVE = 3000


@dataclass(frozen=True)
class RealignOptions:
    """The ``[realign]`` table."""

    rescore_beam: float
    rescore_arcs: int
    beam: float
    lattice_beam: float

    def __post_init__(self) -> None:
        require(self.rescore_beam >= 0 and self.lattice_beam >= 0, "rescore_beam and lattice_beam", "0 or more")
        require(self.rescore_arcs > 0, "rescore_arcs", "above 0")
        require(0 < self.beam <= 200, "beam", "above 0 and at most 200")


def word_pairs(lattice: Lattice) -> tuple[NgramArrays, np.ndarray]:
    """A graph without times or pauses, and the lattice's word for each of its own. State 0 is the start.

    Every other state follows one token of a word. An arc has the least language-model cost that its pair ever had.
    """
    said = np.flatnonzero(lattice.word != NO_WORD)
    middles = (lattice.node_frame[lattice.source] + lattice.node_frame[lattice.target]) // 2
    said = said[np.lexsort((middles[said], lattice.word[said]))]
    is_new = np.ones(len(said), np.bool_)
    is_new[1:] = (np.diff(lattice.word[said]) != 0) | (np.diff(middles[said]) > _SAME_TOKEN)
    state_after = np.zeros(len(lattice.word), np.int64)
    state_after[said] = np.cumsum(is_new)
    words, word_of_token = np.unique(lattice.word[said[is_new]], return_inverse=True)
    state_count, last = len(word_of_token) + 1, len(lattice.node_frame) - 1

    offsets = np.searchsorted(lattice.source, np.arange(last + 2))
    nodes, states = np.divmod(
        np.unique(np.append(0, lattice.target[said] * np.int64(state_count) + state_after[said])), state_count
    )
    costs, final = np.zeros(len(nodes)), np.full(state_count, np.inf)
    keys, pair_costs = [], []
    while len(nodes):  # once for each pause or sentence end in a row
        np.minimum.at(final, states[nodes == last], costs[nodes == last])
        bounds, arcs = take_rows(offsets, nodes)
        states, costs = np.repeat(states, np.diff(bounds)), np.repeat(costs, np.diff(bounds)) + lattice.lm[arcs]
        is_word = lattice.word[arcs] != NO_WORD
        keys.append(states[is_word] * state_count + state_after[arcs[is_word]])
        pair_costs.append(costs[is_word])
        nodes, states, costs = lattice.target[arcs[~is_word]], states[~is_word], costs[~is_word]
    pairs, numbers = np.unique(np.concatenate(keys), return_inverse=True)
    least = np.full(len(pairs), np.inf)
    np.minimum.at(least, numbers, np.concatenate(pair_costs))
    source, target = np.divmod(pairs, state_count)
    return word_graph(source, target, word_of_token[target - 1], least, final), words


@dataclass(frozen=True)
class _Aliased(Tying):
    """A tying that also knows some phones under other numbers."""

    tying: Tying
    real: np.ndarray  # the word-position-dependent phone that each stands for; the last entry keeps -1 as it is

    def paths(self, windows: np.ndarray) -> np.ndarray:
        return self.tying.paths(self.real[windows])


class LatticeRealigner:
    """Searches one lattice after another with a wide-context model. Their words are numbered as in `lm`."""

    def __init__(
        self, model: AcousticModel, lang: Lang, lm: NgramModel, weights: Weights, options: RealignOptions
    ) -> None:
        self.model, self.lang, self.lm, self.weights, self.options = model, lang, lm, weights, options

    def realign(self, lattice: Lattice, frames: np.ndarray, name: str = "utterance") -> Lattice:
        """The lattice of the model's own search through the words of `lattice`."""
        options, weights, phone_count = self.options, self.weights, len(self.model.phones)
        max_arcs = arc_budget(options.rescore_arcs, len(frames), self.model.frame_shift)
        pairs, vocabulary, words = self._word_graph(lattice, max_arcs)

        # A wide graph's labels come several phones early. So each pronunciation ends in an alias of its last phone,
        # which says what the word was at the right time.
        ends, spelling = vocabulary.pron_offsets[1:] - 1, vocabulary.pron_phones.copy()
        real = np.concatenate([np.arange(PLACES * phone_count), np.repeat(spelling[ends], PLACES), [-1]])
        spelling[ends] = PLACES * (phone_count + np.arange(len(ends))) + spelling[ends] % PLACES
        phones = spell_out(pairs, 0, vocabulary._replace(pron_phones=spelling), weights.word_penalty)
        graph = expand(phones, _Aliased(self.model.context, self.model.tying, real.astype(np.int16)))
        model = replace(self.model, phones=self.model.phones + ("",) * len(ends))
        for beam in (options.beam, 4 * options.beam):
            search = SearchOptions(weights.lm_weight, beam, _MAX_ACTIVE, options.lattice_beam)
            trellis = Decoder(graph, model, search, sparse=True).search(frames)
            if trellis.is_complete:
                break
        else:
            log.info("%s: no path through the lattice ends at the last frame; keeping the words before.", name)
        links = _labelled(trellis.within(options.lattice_beam, 20 * max_arcs), real, phone_count)
        vocabulary = vocabulary._replace(pron_word=words[vocabulary.pron_word])
        return word_lattice(links, vocabulary, self.lm, weights, options.lattice_beam, max_arcs)

    def _word_graph(self, lattice: Lattice, max_arcs: int) -> tuple[NgramArrays, Vocabulary, np.ndarray]:
        costs, beam = lattice.costs(self.weights), self.options.rescore_beam * self.weights.lm_weight
        while True:
            pairs, words = word_pairs(lattice.pruned(costs, beam, max_arcs))
            spellings = [self.lm.words[word] for word in words]
            if missing := [word for word in spellings if self.lang.find(word) is None]:
                remedy = "Give the lexicon that the lattices were decoded with."
                raise InputError(f"the lexicon lacks the lattices' words {some(missing)}", remedy=remedy)
            vocabulary = Vocabulary.of(self.lang, self.lang.word_ids(spellings))
            if len(self.model.phones) + len(vocabulary.pron_word) <= MAX_PHONES:
                return pairs, vocabulary, words
            if not max_arcs:
                raise InputError("an utterance has too many different words", remedy="Cut it into shorter ones.")
            max_arcs //= 2


def _labelled(links: Links, real: np.ndarray, phone_count: int) -> Links:
    """Replace each alias by its real phone, after a free link that has the label where the second pass expects it."""
    at = np.flatnonzero(links.phone >= PLACES * phone_count)
    frame_of = np.zeros(links.target.max(initial=0) + 1, links.end.dtype)
    frame_of[links.target] = links.end
    between, source = len(frame_of) + np.arange(len(at)), links.source.copy()
    source[at] = between
    return Links(
        np.insert(source, at, links.source[at]),
        np.insert(links.target, at, between),
        np.insert(links.end, at, frame_of[links.source[at]]),
        np.insert(real[links.phone].astype(np.int16), at, -1),
        np.insert(np.full_like(links.label, NO_LABEL), at, links.phone[at] // PLACES - phone_count),
        np.insert(links.acoustic, at, 0.0),
    )


def realign_lattices(
    data: Path,
    lang_dir: Path,
    lm_path: Path,
    model_dir: Path,
    lattices: Path,
    out: Path,
    options: RealignOptions,
    jobs: JobOptions,
) -> None:
    """The ``realign-lattices`` stage."""
    features, model = FeatureSet.open(data), AcousticModel.load(model_dir)
    archive = LatticeArchive.open(lattices.resolve())
    model.check_features(features.settings, data)
    model.check_phones(Lang.load(lang_dir).phones, lang_dir)
    if min(max(model.context.left, model.context.right), model.context.word_reach) > 1:
        cause = f"the context {model.context.name} sees more than one phone of a neighbouring word"
        raise InputError(cause, model_dir, remedy="Train it with word_reach = 1, or rescore N-best lists with it.")
    if list(NgramModel.read(lm_path).words) != list(archive.words):
        remedy = "Give the language model that they were decoded with."
        raise InputError(f"its words are not those of the lattices in {lattices}", lm_path, remedy=remedy)
    if missing := [key for ids in archive.part_ids for key in ids if key not in features.frame_counts]:
        remedy = "Give the data directory that the lattices were decoded from."
        raise InputError(f"there are no features for {some(missing)}", data, remedy=remedy)
    check_apart([lattices], out)

    def build(stage: Stage) -> None:
        shared = lang_dir.resolve(), lm_path.resolve(), model_dir.resolve(), archive.weights, options
        tasks = [
            _RealignTask(features.subset(ids), part, *shared)
            for ids, part in zip(archive.part_ids, archive.parts, strict=True)
        ]
        parts = stage.map("realign", _realign_chunk, tasks)
        publish_lattices(stage, replace(archive, phones=model.phones, is_nbest=False), parts)

    lm_file = lm_path / LM_FILE if lm_path.is_dir() else lm_path
    inputs = [*features.files, lang_dir / "lang.npz", lm_file, model_file(model_dir), *archive.files]
    run_stage("realign-lattices", out, inputs=inputs, options={"realign": options}, build=build, jobs=jobs)


class _RealignTask(NamedTuple):
    features: FeatureSet
    part: Path  # of the lattices
    lang_dir: Path
    lm_path: Path
    model_dir: Path
    weights: Weights
    options: RealignOptions


def _realign_chunk(task: _RealignTask, path: Path) -> None:
    model, lang, lm = AcousticModel.load(task.model_dir), Lang.load(task.lang_dir), NgramModel.read(task.lm_path)
    realigner, lattices = LatticeRealigner(model, lang, lm, task.weights, task.options), read_lattices(task.part)
    write_lattices(path, {key: realigner.realign(each, task.features.read(key), key) for key, each in lattices.items()})
