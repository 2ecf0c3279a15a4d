"""Describing our ``.npz`` files. The usual kinds are opened by their own readers, and so are checked as well.

Any other kind, and any later version, is described by its fields and the shapes of its arrays.
"""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from bayesctx.errors import NewerFileError
from bayesctx.features.transforms import Transforms
from bayesctx.formats.bundle import BundleFormat, array_fields, read_header
from bayesctx.g2p.model import G2pModel
from bayesctx.graph.decoding_graph import GRAPH_FILE, DecodingGraph
from bayesctx.inspection.facts import Facts, Inline
from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import PLACES, SILENCE
from bayesctx.lattice.archive import LatticeArchive, read_lattices
from bayesctx.lattice.lattice import Lattice
from bayesctx.lm.grammar.grammar import Grammar
from bayesctx.lm.ngram import MODEL_FILE as LM_FILE
from bayesctx.lm.ngram import NgramModel
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.neural.trunk import TRUNK_FILE, Trunk
from bayesctx.search.alignments import AlignmentArchive, StateAlignment, read_alignments


def bundle_facts(path: Path, header: dict[str, Any], *, arrays: bool = False) -> Facts:
    """What a bundle holds; with `arrays`, every field and array too."""
    facts: Facts = {"kind": header["kind"], "version": header["version"]}
    describe, name = _KINDS.get(header["kind"], (None, None))
    try:
        summary = describe(path, header.get("meta")) if describe and name in (None, path.name) else None
    except NewerFileError as error:
        facts["note"], summary = f"{error.cause}. {error.remedy}", None
    if summary and not arrays:
        return facts | summary
    bundle = BundleFormat(header["kind"], header["version"]).read(path)
    shapes = {name: f"{array.dtype.name} {array.shape}" for name, array in bundle.arrays.items()}
    listed = {"fields": fields_of(bundle.meta), "arrays": shapes}
    return facts | (summary or {}) | {key: value for key, value in listed.items() if value}


def fields_of(content: dict[str, Any]) -> Facts:
    """A JSON object with a line for each of its keys."""
    return {key: Inline(value) if isinstance(value, dict) else value for key, value in content.items()}


def _model(path: Path, meta: Any) -> Facts:
    model = AcousticModel.load(path)
    context, outputs = model.context, model.outputs
    return {
        "context": Inline(name=context.name, offsets=context.offsets, word_reach=context.word_reach),
        "phones": len(model.phones),
        "tying": meta["tying"],
        "states": model.state_count,
        "outputs": meta["outputs"],
        **({"Gaussians": int(outputs.gaussian_count)} if outputs.gaussian_count else {}),
        "parameters": int(outputs.parameter_count),
        "contexts seen": len(model.seen.keys),
        "features": Inline(model.features),
    }


def _lang(path: Path, _: Any) -> Facts:
    lang = Lang.load(path.parent)
    facts = {"words": len(lang.words), "pronunciations": len(lang.pron_cost), "phones": len(lang.phones)}
    return facts | {"phone set": " ".join(lang.phones)} | ({"language": lang.language} if lang.language else {})


def _ngrams(path: Path, _: Any) -> Facts:
    model = NgramModel.load_file(path)
    by_order = {f"{order}-grams": level.stop - level.start for order, level in enumerate(model.trie.levels, 1)}
    return {"order": model.order, "words": len(model.words), "n-grams": model.size, **by_order}


def _grammar(path: Path, _: Any) -> Facts:
    grammar = Grammar.load(path.parent)
    return {"words": len(grammar.words), "states": len(grammar.arrays.final_cost) - 1, "arcs": grammar.size}


def _graph(path: Path, _: Any) -> Facts:
    whole = DecodingGraph.load(path.parent)
    return {
        "states": len(whole.graph.states),
        "arcs": len(whole.graph.arcs),
        "phone models": len(whole.graph.unit_phones),
        "words": len(whole.lm.words),
        "pronunciations": len(whole.vocabulary.pron_word),
        "word penalty": whole.word_penalty,
    }


def _transforms(path: Path, _: Any) -> Facts:
    transforms = Transforms.load(path)
    projection, adapted = transforms.projection, transforms.adaptation or {}
    return {
        "statics used": len(projection.columns),
        "frames spliced": 2 * projection.reach + 1,
        "dimensions": len(projection.matrix),
        "fMLLR transforms": len({id(matrix) for matrix in adapted.values()}),
        "adapted utterances": len(adapted),
        "input": Inline(projection.base),
    }


def _trunk(path: Path, _: Any) -> Facts:
    trunk = Trunk.load(path.parent)
    blocks, width, taps = trunk.filters.shape
    facts = {"blocks": blocks, "width": width, "taps": taps, "frames a step": trunk.step}
    parameters = sum(array.size for array in array_fields(trunk).values())
    return facts | {"parameters": parameters, "input": Inline(trunk.inputs)}


def _g2p(path: Path, meta: Any) -> Facts:
    return {"n-grams": len(G2pModel.load(path).ngrams.word), "graphones": len(meta["graphones"])}


def _alignment_index(path: Path, _: Any) -> Facts:
    parts = AlignmentArchive.open(path.parent).parts
    present = [part for part in parts if part.exists()]
    return _parts(parts, present) | _alignments(each for part in present for each in read_alignments(part).values())


def _alignments(alignments: Iterable[StateAlignment]) -> Facts:
    totals = np.zeros(5)
    for each in alignments:
        spans, is_speech = each.durations.sum(axis=1), each.phones // PLACES != SILENCE
        totals += 1, is_speech.sum(), spans.sum(), spans[~is_speech].sum(), each.log_likelihood.sum(dtype=np.float64)
    utterances, phones, frames, silent, score = totals.tolist()
    return {
        "utterances": int(utterances),
        "spoken phones": int(phones),
        "frames": int(frames),
        "frames of silence": int(silent),
        "log-likelihood a frame": round(score / max(frames, 1), 3),
    }


def _lattice_index(path: Path, _: Any) -> Facts:
    archive = LatticeArchive.open(path.parent)
    facts: Facts = {"form": "N-best lists" if archive.is_nbest else "lattices", "words": len(archive.words)}
    facts |= {"pruned or ranked with": Inline(vars(archive.weights))}
    present = [part for part in archive.parts if part.exists()]
    facts |= _parts(archive.parts, present)
    if present and (read_header(present[0]) or {}).get("kind") != "lattices":  # they have been expanded for scoring
        return facts | {"utterances": sum(map(len, archive.part_ids))}
    return facts | _lattices((each for part in present for each in read_lattices(part).values()), archive.is_nbest)


def _lattices(lattices: Iterable[Lattice], are_lists: bool = False) -> Facts:
    totals = np.zeros(5, np.int64)
    for each in lattices:
        totals += 1, each.node_frame[-1], len(each.node_frame), len(each.source), np.sum(each.source == 0)
    facts = dict(zip(("utterances", "frames", "nodes", "arcs", "hypotheses"), totals.tolist(), strict=True))
    return {name: count for name, count in facts.items() if are_lists or name != "hypotheses"}


def _parts(parts: list[Path], present: list[Path]) -> Facts:
    """Lattices and alignments are often deleted to save space, so a missing part is no error."""
    return {"parts": len(parts)} | ({"missing parts": len(parts) - len(present)} if present != parts else {})


# For each kind, what describes it from its path and fields, and the file name that its reader needs, if it needs one.
_KINDS: dict[str, tuple[Callable[[Path, Any], Facts], str | None]] = {
    "acoustic model": (_model, None),
    "lang": (_lang, "lang.npz"),
    "language model": (_ngrams, None),
    "grammar": (_grammar, LM_FILE),
    "decoding graph": (_graph, GRAPH_FILE),
    "feature transforms": (_transforms, None),
    "network trunk": (_trunk, TRUNK_FILE),
    "G2P model": (_g2p, None),
    "alignment index": (_alignment_index, "alignments.npz"),
    "alignments": (lambda path, _: _alignments(read_alignments(path).values()), None),
    "lattice index": (_lattice_index, "lattices.npz"),
    "lattices": (lambda path, _: _lattices(read_lattices(path).values()), None),
}
