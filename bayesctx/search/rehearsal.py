"""Compiling the search's kernels ahead of need, by aligning and decoding a second of noise with a toy model.

A first run compiles each kernel when it reaches it, on one core. This lets another core start on the slowest ones.
"""

import numpy as np

from bayesctx.graph.decoding_graph import DecodingGraph, GraphOptions
from bayesctx.lang.lang import Lang
from bayesctx.lattice.nbest import nbest_list
from bayesctx.lm.ngram import NgramModel
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import ContextCounts
from bayesctx.model.mixtures import GaussianMixtures
from bayesctx.model.tree import DecisionTree
from bayesctx.search.decode import DecodeOptions, LatticeDecoder
from bayesctx.search.forced import AlignOptions, align_words


def rehearse(positions: int) -> None:
    """Run the search for phones of so many states, the one setting for which it is compiled apart."""
    lang, random = Lang.from_entries([("do", "D U"), ("re", "R E")]), np.random.default_rng(0)
    count, frames = len(lang.phones) * positions, random.standard_normal((100, 2), np.float32)
    outputs = GaussianMixtures(
        np.arange(count + 1), np.ones(count), random.normal(size=(count, 2)), np.ones((count, 2))
    )
    tying, seen = (
        DecisionTree.monophone(len(lang.phones), positions),
        ContextCounts(np.zeros(0, np.uint64), np.zeros(0)),
    )
    model = AcousticModel(lang.phones, {"dim": 2}, tying, outputs, np.full(count, 0.5), seen)
    align_words(model, lang, lang.transcript_ids(["do", "re"]), frames, AlignOptions(12.0, 1))
    graph = DecodingGraph.build(lang, NgramModel.uniform(["do", "re"]), model, GraphOptions(100, 0.0))
    decoder = LatticeDecoder(graph, model, DecodeOptions(1.0, 20.0, 100, 5.0, 100))
    nbest_list(decoder.decode(frames), decoder.weights, 2)
