"""Small models in Kaldi's files, binary or text, for tests that cannot run Kaldi.

A tree is a pdf, ("SE", key, values, yes, no) or ("TE", key, answers). A topology lists each state's transitions.
"""

import itertools
import struct

import numpy as np

IN_A_ROW = [{0: 0.75, 1: 0.25}, {1: 0.75, 2: 0.25}, {2: 0.75, 3: 0.25}]
WITH_SKIPS = [{1: 1 / 3, 2: 1 / 3, 3: 1 / 3}, {1: 0.5, 2: 0.5}, {3: 1.0}]
SILENCE = [dict.fromkeys(range(4), 0.25), *[dict.fromkeys(range(1, 5), 0.25)] * 3, {4: 0.75, 5: 0.25}]


class Writer:
    def __init__(self, binary):
        self.binary, self.data = binary, bytearray(b"\0B" if binary else b"")

    def put(self, *things):
        """Tokens, integers, floats, lists of integers, vectors and matrices."""
        for thing in things:
            self.data += self._binary(thing) if self.binary else self._text(thing).encode()
        return self

    def _binary(self, thing):
        if isinstance(thing, str):
            return f"{thing} ".encode()
        if isinstance(thing, np.ndarray):
            sizes = b"".join(map(self._binary, thing.shape))
            return (b"FV " if thing.ndim == 1 else b"FM ") + sizes + thing.astype("<f4").tobytes()
        if isinstance(thing, list):
            return self._binary(len(thing)) + np.array(thing, "<i4").tobytes()
        return struct.pack("<bf" if isinstance(thing, float) else "<bi", 4, thing)

    def _text(self, thing):
        if isinstance(thing, list | np.ndarray):
            return " [ " + "\n ".join(" ".join(map(str, row)) for row in np.atleast_2d(thing).tolist()) + " ]\n"
        return f"{thing} "


def pdf_of(tree, context, pdf_class):
    """Kaldi's lookup, as plainly as it can be written."""
    while isinstance(tree, tuple):
        value = pdf_class if tree[1] == -1 else context[tree[1]]
        tree = tree[2][value] if tree[0] == "TE" else tree[3] if value in tree[2] else tree[4]
    return tree


def tree_bytes(tree, binary=True, width=3):
    out = Writer(binary).put("ContextDependency", width, width // 2, "ToPdf")

    def put(node):
        if not isinstance(node, tuple):
            out.put(*(["NULL"] if node is None else ["CE", node]))
            return
        is_split = node[0] == "SE"
        out.put(*node[:2], *((node[2], "{") if is_split else (len(node[2]), "(")))
        for each in node[3:] if is_split else node[2]:
            put(each)
        out.put("}" if is_split else ")")

    put(tree)
    return bytes(out.put("EndContextDependency").data)


def tuples_of(topologies, tree):
    """Every (phone, HMM state, pdf) that the tree can give, in Kaldi's order."""

    def pdfs(node, phone, state):
        if not isinstance(node, tuple):
            return {node}
        if node[1] in (-1, 1):
            value = state if node[1] == -1 else phone
            return pdfs(node[2][value] if node[0] == "TE" else node[3] if value in node[2] else node[4], phone, state)
        return set().union(*(pdfs(each, phone, state) for each in (node[3:] if node[0] == "SE" else node[2])))

    states = ((phone, state) for phone in topologies for state in range(len(topologies[phone])))
    return sorted((*each, pdf) for each in states for pdf in pdfs(tree, *each))


def model_bytes(topologies, tree, pdfs, binary=True, trained=None):
    """`topologies` are by phone, from 1. Each pdf is (weights, means, variances). `trained` has arcs by tuple."""
    out = Writer(binary).put("<TransitionModel>", "<Topology>")
    entries = [each for each, _ in itertools.groupby(topologies.values())]
    if binary:
        out.put(list(topologies), [-1, *map(entries.index, topologies.values())], len(entries))
    for entry in entries:
        if binary:
            out.put(len(entry) + 1)
            for state, arcs in enumerate(entry):
                out.put(state, len(arcs), *itertools.chain(*arcs.items()))
            out.put(-1, 0)
            continue
        out.put("<TopologyEntry>", "<ForPhones>", *(at for at in topologies if topologies[at] == entry), "</ForPhones>")
        for state, arcs in enumerate(entry):
            transitions = (each for arc in arcs.items() for each in ("<Transition>", *arc))
            out.put("<State>", state, "<PdfClass>", state, *transitions, "</State>")
        out.put("<State>", len(entry), "</State>", "</TopologyEntry>")
    tuples = tuples_of(topologies, tree)
    arcs = [(trained or {}).get(each, topologies[each[0]][each[1]]) for each in tuples]
    out.put("</Topology>", "<Triples>", len(tuples), *itertools.chain(*tuples), "</Triples>", "<LogProbs>")
    out.put(np.log([1, *(value for each in arcs for value in each.values())]), "</LogProbs>", "</TransitionModel>")
    out.put("<DIMENSION>", pdfs[0][1].shape[1], "<NUMPDFS>", len(pdfs))
    for weights, means, variances in pdfs:
        out.put("<DiagGMM>", "<GCONSTS>", 0 * weights, "<WEIGHTS>", weights)
        out.put("<MEANS_INVVARS>", means / variances, "<INV_VARS>", 1 / variances, "</DiagGMM>")
    return bytes(out.data)


def random_pdfs(count, dim, seed=0):
    random = np.random.default_rng(seed)
    return [
        (random.dirichlet([3] * size), random.normal(size=(size, dim)), random.uniform(0.5, 2, (size, dim)))
        for size in random.integers(1, 4, count)
    ]


def phone_names(speech, placed):
    """In the order in which both tools number them, from 1."""
    places = ["_B", "_E", "_I", "_S"] if placed else []
    fillers = [name + place for name in ("sil", "spn") for place in ["", *places]]
    return fillers + [name + place for name in sorted(speech) for place in places or [""]]


def model_files(speech, pdfs=None, *, placed=False, topology=IN_A_ROW, binary=True, dim=39):
    """A model with a triphone tree that asks only about the centre. Its pdfs are 5 for each filler, then 3 a phone."""
    names = phone_names(speech, placed)
    bare = [name.partition("_")[0] for name in names]
    firsts = {"sil": 0, "spn": 5} | {name: 10 + 3 * at for at, name in enumerate(sorted(speech))}
    topologies = {at: SILENCE if name in ("sil", "spn") else topology for at, name in enumerate(bare, 1)}
    states = ([firsts[name] + state for state in range(len(topologies[at]))] for at, name in enumerate(bare, 1))
    tree = ("TE", 1, [None, *(("TE", -1, each) for each in states)])
    return {
        "final.mdl": model_bytes(topologies, tree, pdfs or random_pdfs(10 + 3 * len(speech), dim), binary),
        "tree": tree_bytes(tree, binary),
        "phones.txt": "".join(f"{name} {at}\n" for at, name in enumerate(["<eps>", *names, "#0"])),
    }


def written(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder
