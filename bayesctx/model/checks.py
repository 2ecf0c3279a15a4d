"""What the file of an acoustic model must hold, so that its tying and its output model can be used without checks."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from bayesctx.features.checks import check_feature_settings
from bayesctx.formats.bundle import Bundle
from bayesctx.formats.schema import Array, Integers, Offsets, Reals, Sizes, check_arrays, check_json, expect
from bayesctx.lang.checks import check_phone_set
from bayesctx.lang.phones import PLACES
from bayesctx.model.context import CENTRE, WIDTH, Context
from bayesctx.model.interfaces import LONGEST_SKIPPING_PATH, NO_SKIP, NO_STATE

Arrays = Mapping[str, np.ndarray]
LONGEST_PATH = 100  # states in one phone; the decoder is compiled with its loop over them unrolled
_LEAST_VARIANCE, _MOST_VARIANCE = 1e-20, 1e20
_MOST_DEVIATIONS = 1e7  # of a mean from zero; beyond this, float32 cannot tell one frame from another

_META = {"phones": list[str], "features": dict[str, Any], "context": Context, "tying": str, "outputs": str}
_COUNTS = {"keys": Array("contexts", "uint64"), "counts": Integers("contexts", below=1 << 62)}
_TREE = {
    "roots": Integers("phones positions", least=NO_STATE, below="nodes"),
    "sets": Array("sets word_position_phones+1", "bool"),
    "nodes": Integers("nodes 4", least=-1),
}
_HMNET = {
    "offsets": Offsets("phones+1", into="states", shortest=1),
    "accepts": Array("states factors values", "bool"),
    "longest": Integers("phones", least=1, below=LONGEST_PATH + 1),
}
_TRIPHONES = {
    "keys": Integers("triphones", "int64", below=1 << 62),
    "triphones": Integers("triphones", below="sequences"),
    "monophones": Integers("phones", below="sequences"),
    "sequences": Integers("sequences positions", least=NO_STATE, below="states"),
}
_MIXTURES = {
    "offsets": Offsets("states+1", into="gaussians", shortest=1),
    "weights": Reals("gaussians", least=0),
    "means": Reals("gaussians dim"),
    "variances": Reals("gaussians dim", least=_LEAST_VARIANCE, most=_MOST_VARIANCE),
}
_CODEBOOKS = {
    "stream_dims": Offsets("streams+1", into="dim", shortest=1),
    "stream_codebooks": Offsets("streams+1", into="books", shortest=1),
    "offsets": Offsets("books+1", into="gaussians", shortest=1),
    "means": Reals("gaussians widest"),
    "variances": Reals("gaussians widest", least=0, most=_MOST_VARIANCE),
    "codebooks": Integers("states streams"),
    "weights": Reals("states columns", least=0),
}
_CONDITIONED = {
    **_MIXTURES,
    "weight_variables": Integers(f"weight_variables {WIDTH} word_position_phones+1"),
    "weight_keys": Integers("factor_rows", "int64", below=1 << 63),
    "log_factors": Reals("factor_rows factor_columns"),
    "mean_variables": Integers(f"mean_variables {WIDTH} word_position_phones+1"),
    "mean_keys": Integers("shifts", "int64", below=1 << 63),
    "shifts": Reals("shifts dim"),
}
_SOFTMAX = {"weight": Reals("states dim"), "bias": Reals("states"), "log_prior": Reals("states")}
HEAD_SCHEMA = {
    **{f"centre_{name}": declared for name, declared in _SOFTMAX.items()},
    "offsets": Integers(f"heads {WIDTH - 1}", "int8", least=-CENTRE, below=CENTRE + 1),
    "projection": Reals("heads units dim"),
    "state_embedding": Reals("heads states units"),
    "phone_embedding": Reals(f"heads {WIDTH - 2} phones units"),
    "weight": Reals("heads phones units"),
    "bias": Reals("heads phones"),
    **{f"prior_{name}": declared for name, declared in _COUNTS.items()},
}


def check_model(bundle: Bundle) -> None:
    """Check a model's parts, and that they agree on the phones, the states and the size of a frame."""
    meta = bundle.meta
    check_json(meta, _META)
    check_phone_set(meta["phones"])
    check_feature_settings(meta["features"])
    check_json(meta["context"], {"word_reach": int})
    offsets = meta["context"]["offsets"]
    expect(all(0 < abs(at) <= CENTRE for at in offsets) and meta["context"]["word_reach"] >= 0, "its context is none")
    sizes = {"phones": len(meta["phones"]), "factors": 1 + len(offsets)}
    if "dim" in meta["features"]:
        sizes["dim"] = meta["features"]["dim"]
    self_loop = Reals("states", least=1e-30, most=float(np.nextafter(1, 0)))
    sizes = check_arrays(bundle.outside("tying", "outputs", "seen"), {"stay": self_loop}, **sizes)
    check_arrays(bundle.under("seen"), _COUNTS)
    for part, checks in (("tying", _TYINGS), ("outputs", _OUTPUTS)):
        if meta[part] in checks:  # The loader reports a kind that it does not know.
            checks[meta[part]](bundle.under(part), sizes)
    expect(meta["tying"] not in _OUTPUTS and meta["outputs"] not in _TYINGS, "its parts are of the wrong kinds")


def check_paths(paths: np.ndarray) -> None:
    """Each row has at least one state, and `NO_STATE` only after its last."""
    used = paths != NO_STATE
    expect(0 < paths.shape[1] <= LONGEST_PATH, f"a phone has no states, or more than {LONGEST_PATH}")
    expect(used[:, 0].all() and (used[:, :-1] >= used[:, 1:]).all(), "a phone's path of states has a gap")


def _check_tree(arrays: Arrays, sizes: Sizes) -> None:
    sizes = check_arrays(arrays, _TREE, word_position_phones=PLACES * sizes["phones"], **sizes)
    check_paths(arrays["roots"])
    is_finished = arrays["nodes"][:, 0] < 0  # The leaves are, and then each node whose two children are.
    states, inner = arrays["nodes"][is_finished, 1], np.flatnonzero(~is_finished)
    questions = arrays["nodes"][inner]
    expect(np.all((states >= 0) & (states < sizes["states"])), "a leaf of its tree names no state")
    limits = [WIDTH, sizes["sets"], sizes["nodes"], sizes["nodes"]]
    expect(np.all((questions >= 0) & (questions < limits)), "a question of its tree leads nowhere")
    while len(inner):
        is_ready = is_finished[questions[:, 2]] & is_finished[questions[:, 3]]
        expect(is_ready.any(), "its tree has a cycle")
        is_finished[inner[is_ready]] = True
        inner, questions = inner[~is_ready], questions[~is_ready]


def _check_skipping(check_plain: Callable[[Arrays, Sizes], None], paths: str, arrays: Arrays, sizes: Sizes) -> None:
    """A tying that `check_plain` accepts, with skips as wide as its array `paths`."""
    plain, costs = dict(arrays), Reals("states skips", least=0, most=NO_SKIP)
    check_arrays({name: plain.pop(name) for name in plain.keys() & {"skip_costs"}}, {"skip_costs": costs}, **sizes)
    check_plain(plain, sizes)
    expect(0 < arrays["skip_costs"].shape[1] == plain[paths].shape[1] <= LONGEST_SKIPPING_PATH, "its skips do not fit")
    expect(np.all(arrays["skip_costs"][:, 0] < NO_SKIP), "a state does not lead to the next")


def _check_hmnet(arrays: Arrays, sizes: Sizes) -> None:
    from bayesctx.model.hmnet import value_count

    check_arrays(arrays, _HMNET, values=value_count(sizes["phones"]), **sizes)


def _check_triphones(arrays: Arrays, sizes: Sizes) -> None:
    check_arrays(arrays, _TRIPHONES, **sizes)
    check_paths(arrays["sequences"])
    expect(np.all(np.diff(arrays["keys"]) > 0), "its triphones are not sorted")


def _check_mixtures(arrays: Arrays, sizes: Sizes) -> None:
    check_arrays(arrays, _MIXTURES, **sizes)
    _check_spread(arrays["means"], arrays["variances"])


def _check_conditioned(arrays: Arrays, sizes: Sizes) -> None:
    check_arrays(arrays, _CONDITIONED, word_position_phones=PLACES * sizes["phones"], **sizes)
    _check_spread(arrays["means"], arrays["variances"])
    expect(all(np.all(np.diff(arrays[name]) > 0) for name in ("weight_keys", "mean_keys")), "its keys are not sorted")


def _check_spread(means: np.ndarray, variances: np.ndarray) -> None:
    is_usable = variances.min(initial=1) >= _LEAST_VARIANCE and np.all(means**2 <= _MOST_DEVIATIONS**2 * variances)
    expect(is_usable, "a variance is far too small")


def _check_codebooks(arrays: Arrays, sizes: Sizes) -> None:
    sizes = check_arrays(arrays, _CODEBOOKS, **sizes)
    dims, books, column = np.diff(arrays["stream_dims"]), arrays["stream_codebooks"], 0
    expect(len(dims) and dims.max() <= sizes["widest"], "its streams do not fit its Gaussians")
    expect(np.all(arrays["codebooks"] < np.diff(books)), "a state names no codebook")
    for stream, dim in enumerate(dims):
        offsets = arrays["offsets"][books[stream] : books[stream + 1] + 1]
        _check_spread(*(arrays[name][offsets[0] : offsets[-1], :dim] for name in ("means", "variances")))
        column += np.diff(offsets).max()
    expect(column == sizes["columns"], "its weights do not fit its codebooks")


def _check_softmax(arrays: Arrays, sizes: Sizes) -> None:
    check_arrays(arrays, _SOFTMAX, **sizes)


def _check_heads(arrays: Arrays, sizes: Sizes) -> None:
    check_arrays(arrays, HEAD_SCHEMA, **sizes)
    expect(sizes["states"] == 3 * sizes["phones"], "its heads need three states for each phone")
    expect(arrays["offsets"][:, 0].all(), "a head predicts no neighbour")


_TYINGS: dict[str, Callable[[Arrays, Sizes], None]] = {
    "tree": _check_tree,
    "skipping tree": partial(_check_skipping, _check_tree, "roots"),
    "hmnet": _check_hmnet,
    "triphones": _check_triphones,
    "skipping triphones": partial(_check_skipping, _check_triphones, "sequences"),
}
_OUTPUTS: dict[str, Callable[[Arrays, Sizes], None]] = {
    "mixtures": _check_mixtures,
    "codebooks": _check_codebooks,
    "conditioned": _check_conditioned,
    "softmax": _check_softmax,
    "heads": _check_heads,
}
