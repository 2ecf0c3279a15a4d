"""Recognition in two passes, from features to lattices, and from lattices to N-best lists."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.config import require
from bayesctx.features.feature_set import FeatureSet
from bayesctx.formats.text import write_lines
from bayesctx.graph.decoding_graph import GRAPH_FILE, DecodingGraph
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.lattice.archive import LatticeArchive, part_name, read_lattices, write_lattices
from bayesctx.lattice.lattice import Lattice, Weights, arc_budget
from bayesctx.lattice.nbest import nbest_list
from bayesctx.lm.ngram import MODEL_FILE as LM_FILE
from bayesctx.model.acoustic_model import AcousticModel, model_file
from bayesctx.search.decoder import Decoder, SearchOptions
from bayesctx.search.second_pass import word_lattice

log = logging.getLogger(__name__)
HYPOTHESES_FILE = "hyp.txt"
# A path that is pruned under an n-gram model costs a word or two. Under a grammar it may cost the rest of the sentence.
_GRAMMAR_WIDENING = 4  # times the beam


@dataclass(frozen=True)
class DecodeOptions(SearchOptions):
    """The ``[decode]`` table."""

    max_arcs: int

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.max_arcs > 0, "max_arcs", "above 0")


class LatticeDecoder:
    """Both passes, ready for many utterances."""

    def __init__(self, graph: DecodingGraph, model: AcousticModel, options: DecodeOptions) -> None:
        graph.check_model(model, None)
        self.graph, self.options = graph, options
        self.weights = Weights(options.lm_weight, graph.word_penalty)
        self._first_pass = Decoder(graph.graph, model, _widened(options) if graph.grammar else options)

    def decode(self, frames: np.ndarray, name: str = "utterance") -> Lattice:
        """Frames (T, D) -> their lattice. If no path reaches the last frame, it ends at the last one reached."""
        trellis, options = self._first_pass.search(frames), self.options
        if self.graph.grammar and not trellis.is_complete:
            trellis = self._wider_pass.search(frames)
        log.info("%s: %d frames, %.0f units active.", name, len(frames), trellis.mean_active)
        if not trellis.is_complete:
            log.info("%s: no hypothesis ends a word at the last frame; keeping the words before.", name)
        max_arcs = arc_budget(options.max_arcs, len(frames), self._first_pass.model.frame_shift)
        links = trellis.within(options.lattice_beam, 4 * max_arcs)
        return word_lattice(links, self.graph.vocabulary, self.graph.lm, self.weights, options.lattice_beam, max_arcs)

    @cached_property
    def _wider_pass(self) -> Decoder:
        """Under a grammar, all the paths within the beam may be in the middle of a sentence when the audio ends."""
        return Decoder(self.graph.graph, self._first_pass.model, _widened(self._first_pass.options))


def _widened(options: SearchOptions) -> SearchOptions:
    return replace(options, beam=min(_GRAMMAR_WIDENING * options.beam, 100_000 / options.lm_weight))


def decode(data: Path, graph_dir: Path, model_dir: Path, out: Path, options: DecodeOptions, jobs: JobOptions) -> None:
    """The ``decode`` stage."""
    features, graph, model = FeatureSet.open(data), DecodingGraph.load(graph_dir), AcousticModel.load(model_dir)
    model.check_features(features.settings, data)
    graph.check_model(model, graph_dir)

    def build(stage: Stage) -> None:
        chunks = features.chunks()
        parts = stage.map(
            "decode",
            _decode_chunk,
            [_DecodeTask(chunk, graph_dir.resolve(), model_dir.resolve(), options) for chunk in chunks],
        )
        weights = Weights(options.lm_weight, graph.word_penalty)
        ids = [chunk.ids for chunk in chunks]
        archive = LatticeArchive(stage.out, graph.lm.words, model.phones, weights, ids, False, bool(graph.grammar))
        publish_lattices(stage, archive, parts)

    inputs = [*features.files, graph_dir / GRAPH_FILE, graph_dir / LM_FILE, model_file(model_dir)]
    run_stage("decode", out, inputs=inputs, options={"decode": options}, build=build, jobs=jobs, revision=3)


def make_nbest(lattices: Path, out: Path, count: int, weights: Weights | None, jobs: JobOptions) -> None:
    """The ``make-nbest`` stage; without `weights`, it ranks by those of the decoding."""
    require(0 < count <= 100_000, "count", "from 1 to 100,000")
    archive = LatticeArchive.open(lattices.resolve())
    ranking = weights or archive.weights

    def build(stage: Stage) -> None:
        parts = stage.map("nbest", _nbest_chunk, [_NbestTask(part, ranking, count) for part in archive.parts])
        publish_lattices(stage, replace(archive, weights=ranking, is_nbest=True), parts)

    run_stage(
        "make-nbest", out, inputs=archive.files, options={"count": count, "weights": ranking}, build=build, jobs=jobs
    )


def publish_lattices(stage: Stage, archive: LatticeArchive, parts: Sequence[Path]) -> None:
    """Make `parts` an archive like `archive` among the stage's outputs, with each lattice's best words in hyp.txt."""
    archive = replace(archive, folder=stage.out)
    archive.write_index()
    for number, part in enumerate(parts):
        stage.keep(part, part_name(number))
    best = ((key, each.words_on(each.best_path(each.costs(archive.weights)))) for key, each in archive)
    write_lines(
        stage.out / HYPOTHESES_FILE, (" ".join([key, *(archive.words[word] for word in words)]) for key, words in best)
    )


class _DecodeTask(NamedTuple):
    features: FeatureSet
    graph: Path
    model: Path
    options: DecodeOptions


def _decode_chunk(task: _DecodeTask, path: Path) -> None:
    features, graph_dir, model_dir, options = task
    decoder = LatticeDecoder(DecodingGraph.load(graph_dir), AcousticModel.load(model_dir), options)
    write_lattices(path, {key: decoder.decode(features.read(key), key) for key in features.ids})


class _NbestTask(NamedTuple):
    part: Path
    weights: Weights
    length: int


def _nbest_chunk(task: _NbestTask, path: Path) -> None:
    part, weights, count = task
    write_lattices(path, {key: nbest_list(lattice, weights, count) for key, lattice in read_lattices(part).items()})
