"""Kaldi's ``final.mdl`` and ``tree``, read as they are.

A *pdf* is Kaldi's name for a tied state's mixture. A phone's *topology* is its HMM, each of whose states has a *pdf
class*. The tree maps a phone in context and a pdf class to a pdf. Transition probabilities belong to a *tuple* of a
phone, one of its HMM's states and a pdf.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesctx.errors import InputError
from bayesctx.exchange.kaldi.stream import Stream
from bayesctx.formats.schema import HUGE, expect
from bayesctx.model.mixtures import GaussianMixtures

PDF_CLASS = -1  # the key of a question about the pdf class; any other key is a position in the context
NO_PDF = -1
_MOST_HMM_STATES = 32
_DEEPEST_TREE = 300
_OTHER_MODELS = {"<Nnet3>": "an nnet3 network", "<Nnet>": "a neural network", "<SGMM>": "a subspace GMM"}
_ONLY_GMMS = "Give the folder of a GMM system, such as exp/tri3."


class HmmState(NamedTuple):
    """An emitting state. The target one past the last of them ends the phone."""

    pdf_class: int
    targets: tuple[int, ...]
    initial: tuple[float, ...]  # the probability of each target before training


Topology = tuple[HmmState, ...]


@dataclass(frozen=True)
class KaldiModel:
    """The content of ``final.mdl``."""

    topologies: dict[int, Topology]  # by phone
    transitions: dict[tuple[int, int, int], np.ndarray]  # by tuple: the probability of each of its state's targets
    pdfs: GaussianMixtures

    @property
    def layout(self) -> tuple[int, dict[tuple[int, int, int], tuple[int, ...]]]:
        """What two models on one tree have in common: the size of a frame, and each tuple with its targets."""
        return self.pdfs.means.shape[1], {key: self.topologies[key[0]][key[1]].targets for key in self.transitions}


@dataclass(frozen=True, eq=False)
class Question:
    """Whether the value under `key` is one of `values`. An answer is a further question, a pdf or `NO_PDF`."""

    key: int
    values: Sequence[int]
    yes: Question | int
    no: Question | int


class KaldiTree(NamedTuple):
    """The content of ``tree``. A context is `width` phones, of which the one at `centre` is modelled."""

    width: int
    centre: int
    root: Question | int


def read_gmm(stream: Stream) -> KaldiModel:
    """Read a transition model and its diagonal Gaussians."""
    if stream.require("<TransitionModel>", *_OTHER_MODELS) in _OTHER_MODELS:
        raise InputError("this is a neural network, which cannot be imported", remedy=_ONLY_GMMS)
    stream.require("<Topology>")
    topologies = _binary_topologies(stream) if stream.is_binary else _text_topologies(stream)
    transitions = _transitions(stream, topologies)
    if kind := _OTHER_MODELS.get(stream.require("<DIMENSION>", *_OTHER_MODELS)):
        raise InputError(f"this model is {kind}, which cannot be imported", remedy=_ONLY_GMMS)
    dim = stream.count()
    stream.require("<NUMPDFS>")
    pdfs = [_mixture(stream, dim) for _ in range(stream.count())]
    expect(pdfs and all(0 <= pdf < len(pdfs) for _, _, pdf in transitions), "a transition belongs to no pdf")
    return KaldiModel(topologies, transitions, GaussianMixtures.joined(pdfs))


def read_tree(stream: Stream) -> KaldiTree:
    """Read a context-dependency tree."""
    stream.require("ContextDependency")
    width, centre = stream.integer(), stream.integer()
    expect(0 <= centre < width, "its central phone lies outside its context")
    stream.require("ToPdf")
    root = _answer(stream, width, 0)
    stream.require("EndContextDependency")
    return KaldiTree(width, centre, root)


def read_matrix(stream: Stream) -> np.ndarray:
    """Read a transform such as ``final.mat``."""
    matrix = stream.matrix()
    expect(matrix.size and np.all(np.abs(matrix) <= 1e6), "it is empty, or has values that are huge or not numbers")
    return matrix


def _binary_topologies(stream: Stream) -> dict[int, Topology]:
    phones, entry_of, count = stream.integers(), stream.integers(), stream.integer()
    if count == -1:
        raise _chain_model()
    entries = []
    for _ in range(count):
        states = []
        for _ in range(stream.count()):
            pdf_class = stream.integer()
            states.append((pdf_class, [(stream.integer(), stream.real()) for _ in range(stream.count())]))
        entries.append(_topology(states))
    stream.require("</Topology>")
    expect(all(0 < at < len(entry_of) and 0 <= entry_of[at] < count for at in phones), "a phone has no topology")
    return {phone: entries[entry_of[phone]] for phone in phones}


def _text_topologies(stream: Stream) -> dict[int, Topology]:
    topologies: dict[int, Topology] = {}
    while stream.require("<TopologyEntry>", "</Topology>") == "<TopologyEntry>":
        stream.require("<ForPhones>")
        phones, states = [], list[tuple[int, list[tuple[int, float]]]]()
        while not stream.takes("</ForPhones>"):
            phones.append(stream.integer())
        while stream.require("<State>", "</TopologyEntry>") == "<State>":
            expect(stream.integer() == len(states), "the states of a topology are out of order")
            if stream.takes("<ForwardPdfClass>"):
                raise _chain_model()
            states.append((stream.integer() if stream.takes("<PdfClass>") else NO_PDF, []))
            while stream.require("<Transition>", "</State>") == "<Transition>":
                states[-1][1].append((stream.integer(), stream.real()))
        topologies |= dict.fromkeys(phones, _topology(states))
    return topologies


def _chain_model() -> InputError:
    return InputError("this model has the topology of a chain network, which cannot be imported", remedy=_ONLY_GMMS)


def _topology(states: list[tuple[int, list[tuple[int, float]]]]) -> Topology:
    expect(1 < len(states) <= _MOST_HMM_STATES and states[-1] == (NO_PDF, []), "a topology has no proper end")
    if any(pdf_class < 0 for pdf_class, _ in states[:-1]):
        raise InputError("a topology has a non-emitting state inside its phone, which cannot be imported")
    for _, arcs in states[:-1]:
        is_valid = all(0 <= target < len(states) and 0 < probability <= 1 for target, probability in arcs)
        expect(is_valid and 0 < len(arcs) == len(dict(arcs)), "a topology has a transition that leads nowhere")
    return tuple(HmmState(pdf_class, tuple(dict(arcs)), tuple(dict(arcs).values())) for pdf_class, arcs in states[:-1])


def _transitions(stream: Stream, topologies: dict[int, Topology]) -> dict[tuple[int, int, int], np.ndarray]:
    stream.require("<Triples>")
    tuples = [(stream.integer(), stream.integer(), stream.integer()) for _ in range(stream.count())]
    stream.require("</Triples>")
    expect(all(0 <= state < len(topologies.get(phone, ())) for phone, state, _ in tuples), "a tuple has no HMM state")
    ends = np.cumsum([len(topologies[phone][state].targets) for phone, state, _ in tuples])
    stream.require("<LogProbs>")
    logs = stream.vector()[1:]  # Kaldi counts its transitions from 1.
    expect(tuples and len(logs) == ends[-1] and np.all(logs <= 1e-3), "its transition probabilities do not fit it")
    stream.require("</LogProbs>")
    stream.require("</TransitionModel>")
    return dict(zip(tuples, np.split(np.exp(np.maximum(logs, -50), dtype=np.float64), ends[:-1]), strict=True))


def _mixture(stream: Stream, dim: int) -> GaussianMixtures:
    stream.require("<DiagGMM>", "<DiagGMMBegin>")
    if stream.takes("<GCONSTS>"):
        stream.vector()  # Kaldi too computes these afresh.
    stream.require("<WEIGHTS>")
    weights = stream.vector()
    stream.require("<MEANS_INVVARS>")
    scaled_means = stream.matrix()
    stream.require("<INV_VARS>")
    precisions = stream.matrix()
    stream.require("</DiagGMM>", "<DiagGMMEnd>")
    expect(
        precisions.size and scaled_means.shape == precisions.shape == (len(weights), dim), "a pdf has the wrong size"
    )
    in_range = (
        (weights >= 0) & (weights <= HUGE),
        np.abs(scaled_means) <= HUGE,
        (precisions >= 1 / HUGE) & (precisions <= HUGE),
    )
    expect(all(map(np.all, in_range)), "a Gaussian has values that are out of range, or are not numbers")
    return GaussianMixtures.single(weights, scaled_means / precisions, 1 / precisions)


def _answer(stream: Stream, width: int, depth: int) -> Question | int:
    expect(depth < _DEEPEST_TREE, "it is too deep")
    kind = stream.require("CE", "SE", "TE", "NULL")
    if kind in ("CE", "NULL"):
        return stream.integer() if kind == "CE" else NO_PDF
    key = stream.integer()
    expect(PDF_CLASS <= key < width, "a question asks about a phone outside the context")
    if kind == "SE":
        values = stream.integers()
        stream.require("{")
        question = Question(key, values, _answer(stream, width, depth + 1), _answer(stream, width, depth + 1))
        stream.require("}")
        return question
    size = stream.count()
    stream.require("(")
    table = [_answer(stream, width, depth + size.bit_length() + 1) for _ in range(size)]
    stream.require(")")
    return _bisected(key, [*table, NO_PDF], range(size + 1))


def _bisected(key: int, table: Sequence[Question | int], values: range) -> Question | int:
    """A table of answers, as questions that halve it. A value beyond its end gets the last answer."""
    if len(values) == 1:
        return table[values[0]]
    low, high = values[: len(values) // 2], values[len(values) // 2 :]
    return Question(key, low, _bisected(key, table, low), _bisected(key, table, high))
