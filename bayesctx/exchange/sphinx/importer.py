"""From a Sphinx model's folder to an acoustic model of ours.

Sphinx calls a tied state a *senone*. In a continuous model each has its own Gaussians, in a phonetically tied one each
phone has a codebook that its states share, and in a semi-continuous one all states share one.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bayesctx.errors import InputError
from bayesctx.exchange.imported_model import SAME_MODEL, ImportedModel
from bayesctx.exchange.sphinx.definition import Definition, read_definition
from bayesctx.exchange.sphinx.feat_params import FeatParams
from bayesctx.exchange.sphinx.parameters import read_gaussians, read_matrices, read_sendump
from bayesctx.formats.bundle import array_fields
from bayesctx.formats.text import read_lines
from bayesctx.lang.lexicon import Entry
from bayesctx.lang.phones import FILLERS, NOISE_NAME, SILENCE_NAME
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.codebooks import SharedCodebooks
from bayesctx.model.context import MONOPHONE, TRIPHONE, ContextCounts
from bayesctx.model.interfaces import LONGEST_SKIPPING_PATH, NO_SKIP, OutputModel
from bayesctx.model.mixtures import GaussianMixtures
from bayesctx.model.triphone_table import SkippingTable, TriphoneTable, triphone_keys

_NEEDED = ("mdef", "means", "variances", "transition_matrices", "feat.params")
_OPTIONAL = ("mixture_weights", "sendump", "feature_transform", "noisedict")
_SILENCE = "SIL"
_SPOKEN_NOISES = ("+SPN+", "+GARBAGE+", "+SPEECH+", "+UM+", "+UH+")  # the fillers most like an unknown word, best first
_VARIANCE_FLOOR, _WEIGHT_FLOOR, _TRANSITION_FLOOR = 1e-4, 1e-7, 1e-4  # PocketSphinx's
_LM_WEIGHT = 7.5  # chosen for en-us on LibriSpeech dev


def read_model(source: Path) -> ImportedModel:
    """Read the folder that PocketSphinx takes as ``-hmm``."""
    files = {name: source / name for name in (*_NEEDED, *_OPTIONAL) if (source / name).is_file()}
    missing = [name for name in _NEEDED if name not in files]
    if "mixture_weights" not in files and "sendump" not in files and not missing:
        missing = ["mixture_weights or sendump"]
    if missing:
        remedy = "Give the whole folder that PocketSphinx takes as -hmm."
        raise InputError(f"this Sphinx model lacks {' and '.join(missing)}", source, remedy=remedy)
    params, definition = FeatParams(files["feat.params"]), read_definition(files["mdef"])
    front_end, (outputs, dim) = params.front_end(), _outputs(files, definition)
    lda = read_matrices(files["feature_transform"])[0] if "feature_transform" in files else None
    projection = params.projection(front_end, lda, dim)
    fillers = [name for name, is_filler in zip(definition.phones, definition.is_filler, strict=True) if is_filler]
    noises = [name for name in fillers if name != _SILENCE]
    phones, tying = _tying(definition, noises, files["mdef"])
    self_loop, skip_costs = _transitions(definition, files["transition_matrices"])
    if skip_costs is not None:
        tying = SkippingTable(tying.context, **array_fields(tying), skip_costs=skip_costs)
    unseen = ContextCounts.empty()  # Sphinx keeps no record of the contexts that it saw.
    return ImportedModel(
        "Sphinx",
        list(files.values()),
        AcousticModel(phones, projection.settings(adapted=False), tying, outputs, self_loop, unseen),
        projection,
        lexicon=_own_lexicon(source),
        fillers=_filler_words(files["noisedict"]) if "noisedict" in files else (),
        silence_phones=[_SILENCE],
        noise_phones=noises,
        usual_mean=params.usual_mean(front_end.static_dim),
        defaults={"decode": {"lm_weight": _LM_WEIGHT}},
    )


def _tying(definition: Definition, noises: list[str], path: Path) -> tuple[tuple[str, ...], TriphoneTable]:
    """Our phone set has one noise. It is the filler most like speech, or silence in a model with no fillers."""
    names = definition.phones
    speech = sorted(set(names) - {_SILENCE, *noises})
    if _SILENCE not in names or not speech or {SILENCE_NAME, NOISE_NAME}.intersection(speech):
        raise InputError(f"this model needs the phone {_SILENCE}, and some for speech", path, remedy=SAME_MODEL)
    noise = next((name for name in (*_SPOKEN_NOISES, *noises) if name in noises), _SILENCE)
    theirs = np.array([names.index(name) for name in (_SILENCE, noise, *speech)])
    ours = np.full(len(names), -1)
    ours[theirs[FILLERS:]], ours[theirs[0]] = np.arange(FILLERS, len(theirs)), 0
    phone, left, right = ours[definition.contexts[:, 1:]].T
    used = np.flatnonzero((phone >= FILLERS) & (left >= 0) & (right >= 0))  # Beside a noise, Sphinx looks up silence.
    keys, first = np.unique(triphone_keys(phone, definition.contexts[:, 0], left, right)[used], return_index=True)
    rows = np.append(theirs, len(names) + used[first])
    sequences, numbers = np.unique(definition.states[rows].astype(np.int32), axis=0, return_inverse=True)
    monophones, triphones = np.split(numbers.ravel().astype(np.int32), [len(theirs)])
    table = TriphoneTable(TRIPHONE if len(keys) else MONOPHONE, keys, triphones, monophones, sequences)
    return (SILENCE_NAME, NOISE_NAME, *speech), table


def _outputs(files: dict[str, Path], definition: Definition) -> tuple[OutputModel, int]:
    """The output model, and the size of its frames."""
    means, variances = read_gaussians(files["means"]), read_gaussians(files["variances"])
    if [each.shape for each in means] != [each.shape for each in variances]:
        raise InputError("these variances do not fit the means", files["variances"], remedy=SAME_MODEL)
    (books, size, _), states = means[0].shape, definition.state_count
    weights = _weights(files, (states, len(means), size))
    if books in (1, states):
        codebooks = np.arange(states) % books
    elif books == len(definition.phones):
        codebooks = np.zeros(states, np.int64)
        codebooks[definition.states] = definition.centres[:, None]
    else:
        cause = f"there are {books} codebooks, for {len(definition.phones)} phones and {states} states"
        raise InputError(cause, files["means"], remedy=SAME_MODEL)
    offsets, ones, dim = np.arange(books + 1) * size, np.ones(books * size), sum(each.shape[2] for each in means)
    floored = (np.maximum(each, _VARIANCE_FLOOR) for each in variances)
    streams = [
        GaussianMixtures(offsets, ones, *(each.reshape(len(ones), -1) for each in pair))
        for pair in zip(means, floored, strict=True)
    ]
    if books == states and len(streams) == 1:
        return replace(streams[0], weights=weights.ravel()), dim
    shared = SharedCodebooks.of(streams, np.repeat(codebooks[:, None], len(streams), axis=1))
    return replace(shared, weights=weights.reshape(states, -1)), dim


def _weights(files: dict[str, Path], shape: tuple[int, int, int]) -> np.ndarray:
    """(states, streams, Gaussians) float32. ``mixture_weights`` holds counts, and is exact where ``sendump`` is not."""
    if "mixture_weights" not in files:
        weights = read_sendump(files["sendump"], *shape)
    elif (weights := read_matrices(files["mixture_weights"]).astype(np.float64)).shape != shape or weights.min() < 0:
        raise InputError("these weights do not fit the Gaussians", files["mixture_weights"], remedy=SAME_MODEL)
    return _shares(np.maximum(_shares(weights), _WEIGHT_FLOOR)).astype(np.float32)


def _shares(counts: np.ndarray) -> np.ndarray:
    return counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1e-30)


def _transitions(definition: Definition, path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    """Each state's self-loop probability, and the costs that `Tying.skips` gives.

    A state that several phones share takes the mean of their probabilities.
    """
    matrices, length = read_matrices(path).astype(np.float64), definition.states.shape[1]
    if matrices.shape[1:] != (length, length + 1) or definition.matrices.max() >= len(matrices) or matrices.min() < 0:
        raise InputError("these transition matrices do not fit the phones", path, remedy=SAME_MODEL)
    has_skips = bool(np.triu(matrices, 2).any())
    if np.tril(matrices, -1).any() or (has_skips and length > LONGEST_SKIPPING_PATH):
        cause = f"steps back, and skips in a phone of over {LONGEST_SKIPPING_PATH} states, are not supported"
        raise InputError(cause, path, remedy="Use a model that was trained without them.")
    steps = np.zeros((definition.state_count, length + 1))  # how likely each state is to move on by 0, 1, 2 ... states
    probabilities = _shares(matrices)
    for position, states in enumerate(definition.states.T):
        np.add.at(steps[:, : length + 1 - position], states, probabilities[definition.matrices, position, position:])
    self_loop = np.clip(_shares(steps)[:, 0], _TRANSITION_FLOOR, 1 - _TRANSITION_FLOOR).astype(np.float32)
    if not has_skips:
        return self_loop, None
    leaving = _shares(steps[:, 1:])
    costs = -np.log(np.maximum(leaving, _TRANSITION_FLOOR))
    costs[:, 1:][leaving[:, 1:] == 0] = NO_SKIP
    return self_loop, costs.astype(np.float32)


def _filler_words(path: Path) -> list[Entry]:
    """``noisedict`` has lines such as ``<sil> SIL`` and ``[NOISE] +NSN+``."""
    rows = (line.split() for _, line in read_lines(path) if not line.startswith(("##", ";;")))
    return [Entry(word, () if set(phones) == {_SILENCE} else (NOISE_NAME,)) for word, *phones in rows if phones]


def _own_lexicon(source: Path) -> Path | None:
    """The only dictionary in the model's folder, or else the only one beside that folder."""
    for folder in (source, source.resolve().parent):
        if found := [path for pattern in ("*.dic", "*.dict") for path in folder.glob(pattern) if path.is_file()]:
            return found[0] if len(found) == 1 else None
    return None
