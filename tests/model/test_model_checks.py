"""Every array of every kind of model is checked. The damaged systems have only trees and mixtures."""

import json

import numpy as np
import pytest

from bayesctx.errors import InputError
from bayesctx.formats.bundle import BundleFormat
from bayesctx.g2p.model import G2pModel, Graphone
from bayesctx.lm.ngram import NgramModel
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.codebooks import SharedCodebooks
from bayesctx.model.context import TRIPHONE, ContextCounts
from bayesctx.model.hmnet import HMnet
from bayesctx.model.mixtures import GaussianMixtures
from bayesctx.model.tree import DecisionTree
from bayesctx.model.triphone_table import SkippingTable, TriphoneTable
from bayesctx.neural.heads import ContextHeads
from bayesctx.neural.states import StateClassifier

P, S, D, H = 3, 9, 2, 4
SEEN = np.arange(2, dtype=np.uint64), np.ones(2, np.int64)
TREE = DecisionTree.monophone(P, 3)
MIXTURES = GaussianMixtures(np.arange(S + 1), np.ones(S), np.zeros((S, D)), np.ones((S, D)))
CENTRE = np.zeros((S, D)), np.zeros(S), np.zeros(S)
HEAD = [np.zeros((1, *shape)) for shape in [(H, D), (S, H), (5, P, H), (P, H), (P,)]]
TABLE = TRIPHONE, np.array([5, 9]), np.array([2, 0]), np.arange(P), np.arange(S).reshape(P, 3)


def acoustic(tying, outputs):
    return AcousticModel(("<sil>", "<spn>", "a"), {"dim": D}, tying, outputs, np.full(S, 0.5), ContextCounts(*SEEN))


MODELS = {
    "hmnet": acoustic(HMnet(TRIPHONE, np.arange(0, S + 1, 3), np.ones((S, 3, 4), bool), np.full(P, 3)), MIXTURES),
    "triphones": acoustic(TriphoneTable(*TABLE), MIXTURES),
    "skipping triphones": acoustic(SkippingTable(*TABLE, np.ones((S, 3))), MIXTURES),
    "codebooks": acoustic(TREE, SharedCodebooks.of([MIXTURES], np.arange(S)[:, None])),
    "softmax": acoustic(TREE, StateClassifier(*CENTRE)),
    "heads": acoustic(TREE, ContextHeads(*CENTRE, np.array([[1, 0, 0, 0, 0, 0]], np.int8), *HEAD, *SEEN)),
    "g2p": G2pModel((Graphone("a", ("A",)), Graphone("b", ())), NgramModel.uniform("ab").arrays, 0),
}


@pytest.mark.parametrize("kind", MODELS)
def test_each_array_must_be_there_in_shape_and_in_range(kind, tmp_path):
    MODELS[kind].save(path := tmp_path / "model.npz")
    (load := type(MODELS[kind]).load)(path)
    with np.load(path) as stored:
        header, arrays = json.loads(stored["meta.json"]), {name: stored[name] for name in stored if name != "meta.json"}
    for name, array in arrays.items():
        changes = [{}, {name: array[None]}, {name: array.astype(np.float16)}]
        if array.size and name not in ("tying.nodes", "tying.sequences"):  # These may have rows that nothing leads to.
            changes.append({name: np.concatenate([array, array])})
        if array.dtype.kind in "if":
            changes.append({name: np.full_like(array, np.nan if array.dtype.kind == "f" else -7)})
        for change in changes:
            others = {key: value for key, value in arrays.items() if key != name}
            BundleFormat(header["kind"], 1).write(path, others | change, header["meta"])
            with pytest.raises(InputError, match="model.npz: .* damaged"):
                load(path)
