"""Compiling kernels ahead of need, by decoding, rescoring and aligning a second of noise with a toy model.

A first run compiles each kernel when it reaches it, on one core. This lets another core start on those that a recipe
reaches after its training, in the same order.
"""

import numpy as np

from bayesctx.align.band import Band, expected_boundaries
from bayesctx.graph.decoding_graph import DecodingGraph, GraphOptions
from bayesctx.lang.lang import Lang
from bayesctx.lattice.mbr import best_words
from bayesctx.lattice.nbest import nbest_list
from bayesctx.lm.ngram import NgramModel
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import ContextCounts
from bayesctx.model.mixtures import GaussianMixtures
from bayesctx.model.tree import DecisionTree
from bayesctx.rescore.expand import expand
from bayesctx.rescore.pool import HypothesisPool, References
from bayesctx.rescore.store import ScoredUtterance
from bayesctx.search.decode import DecodeOptions, LatticeDecoder
from bayesctx.search.decoder import Decoder
from bayesctx.search.segments import align_segments


def rehearse(positions: int) -> None:
    """Run the kernels for phones of so many states, the one setting for which the search is compiled apart."""
    lang, lm = Lang.from_entries([("do", "D U"), ("re", "R E")]), NgramModel.uniform(["do", "re"])
    model, frames = _toy_model(lang, positions), np.random.default_rng(0).standard_normal((100, 2), np.float32)
    graph = DecodingGraph.build(lang, lm, model, GraphOptions(100, 0.0))
    decoder = LatticeDecoder(graph, model, DecodeOptions(1.0, 20.0, 100, 5.0, 100))
    listed = nbest_list(decoder.decode(frames), decoder.weights, 2)
    costs, truth = listed.costs(decoder.weights), References.of({"noise": ["do"]}, lm.words)
    pool = HypothesisPool.of([ScoredUtterance("noise", listed)], [[listed.best_path(costs)]], truth)
    pool.error_surface(None, np.ones(1), np.zeros(1))
    best_words(listed, costs)
    align_segments(model, frames, expand(listed, 2).segments)
    Decoder(graph.graph, model, decoder.options, sparse=True).search(frames).best_path()
    ends = np.arange(2)
    expected_boundaries(Band(ends, ends, np.zeros(1)), np.zeros(1), np.zeros(2))


def _toy_model(lang: Lang, positions: int) -> AcousticModel:
    count = len(lang.phones) * positions
    means = np.random.default_rng(0).normal(size=(count, 2))
    outputs = GaussianMixtures(np.arange(count + 1), np.ones(count), means, np.ones((count, 2)))
    tying = DecisionTree.monophone(len(lang.phones), positions)
    return AcousticModel(lang.phones, {"dim": 2}, tying, outputs, np.full(count, 0.5), ContextCounts.empty())
