"""The first pass beside kaldi-decoder's FasterDecoder, on the same graph, scores and beam.

Ours also records the trellis that lattices come from; the peer keeps only the best path.
"""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bayesctx.config import Config
from bayesctx.corpus.datadir import read_transcripts
from bayesctx.evaluate.wer import ErrorCounts, count_errors
from bayesctx.features.feature_set import FeatureSet
from bayesctx.graph.decoding_graph import DecodingGraph
from bayesctx.graph.graph import END_ARC, FINAL, FIRST_ARC, START, TICKS, Graph
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.frame_scores import TabledScores
from bayesctx.model.interfaces import NO_STATE
from bayesctx.search.decode import DecodeOptions
from bayesctx.search.decoder import Decoder
from benchmarks.measure import Row

UTTERANCES = 40


def _fst_lines(graph: Graph, model: AcousticModel, lm_weight: float) -> Iterator[str]:
    """The graph with a state for each position of each unit, in OpenFst's text form; costs are in the LM's units."""
    self_loop, visit = ((costs / lm_weight).tolist() for costs in model.transition_costs())
    paths = [[state for state in path if state != NO_STATE] for path in graph.unit_paths.tolist()]
    arcs, labels, added = graph.arcs.tolist(), graph.labels.tolist(), len(graph.states)
    assert START == 0  # the first line's source is the start
    for state, (first, end) in enumerate(graph.states[:, [FIRST_ARC, END_ARC]].tolist()):
        for arc in range(first, end):
            (unit, target, ticks), source, label = arcs[arc], state, labels[arc] + 1
            cost = ticks / TICKS
            for tied in paths[unit] if unit >= 0 else ():
                yield f"{source} {added} {tied + 1} {label} {cost + visit[tied] + self_loop[tied]:.4f}"
                yield f"{added} {added} {tied + 1} 0 {self_loop[tied]:.4f}"
                source, added, label, cost = added, added + 1, 0, 0.0
            yield f"{source} {target} 0 {label} {cost:.4f}"
    yield str(FINAL)


def run(work: Path) -> list[Row]:
    import kaldi_decoder
    import kaldifst

    features, references = FeatureSet.open(work / "data/dev"), read_transcripts(work / "data/dev")
    model, graph = AcousticModel.load(work / "tri"), DecodingGraph.load(work / "tri/graph")
    options = Config.load().build("decode", DecodeOptions)
    ours = Decoder(graph.graph, model, options)
    fst = kaldifst.StdConstFst(kaldifst.compile("\n".join(_fst_lines(graph.graph, model, options.lm_weight))))
    # It counts states where we count whole phones.
    theirs = kaldi_decoder.FasterDecoder(fst, kaldi_decoder.FasterDecoderOptions(options.beam, 3 * options.max_active))

    def our_labels(scores: np.ndarray) -> list[int]:
        return ours.search(TabledScores(scores.T)).best_path().labels.tolist()

    def their_labels(scores: np.ndarray) -> list[int]:
        theirs.decode(kaldi_decoder.DecodableCtc(scores / options.lm_weight))
        return [label - 1 for label in kaldifst.get_linear_symbol_sequence(theirs.get_best_path()[1])[2]]

    ids = features.ids[:: max(len(features.ids) // UTTERANCES, 1)]
    scores = {key: model.outputs.score(features.read(key), np.arange(model.state_count)).T.copy() for key in ids}
    audio = sum(map(len, scores.values())) * model.frame_shift
    our_labels(scores[ids[0]])  # loads the kernels
    rows = []
    for name, decode in (("bayesctx", our_labels), ("kaldi-decoder", their_labels)):
        start = time.process_time()
        labels = {key: decode(scores[key]) for key in ids}
        rows.append((f"Search, {name}", (time.process_time() - start) / audio, "x real time"))
        words = {key: [graph.lm.words[word] for word in graph.vocabulary.pron_word[labels[key]]] for key in ids}
        errors = sum((count_errors(references[key], words[key]) for key in ids), ErrorCounts())
        rows.append((f"Search, {name}, first pass on {len(ids)} utterances", errors.wer, "% WER"))
    return rows
