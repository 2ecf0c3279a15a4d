"""A model of at most triphone context as HTK's files: the MMF, its tied list and a dictionary.

The tied list has every cross-word triphone that the lexicon allows. Where the tying asks about a phone's place in its
word, names end in _B, _I, _E or _S, and the dictionary spells the words so. Silence is ``sil`` and noise ``spn``. There
is no ``sp``, so the dictionary has each pronunciation with and without ``sil``.
"""

import logging
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from scipy.special import softmax

from bayesctx.errors import InputError
from bayesctx.exchange.features import htk_kind
from bayesctx.exchange.kaldi.phones import SUFFIXES
from bayesctx.formats.htk_strings import escape
from bayesctx.formats.mmf import Mmf, MmfModel, MmfState, write_mmf
from bayesctx.formats.text import some, write_lines
from bayesctx.jobs.stage import Stage, run_stage
from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import ALONE, BEGIN, END, FILLERS, NOISE, NOISE_NAME, PLACES, SILENCE, SILENCE_NAME
from bayesctx.model.acoustic_model import AcousticModel, model_file
from bayesctx.model.context import CENTRE, WIDTH
from bayesctx.model.interfaces import NO_STATE
from bayesctx.model.mixtures import GaussianMixtures

log = logging.getLogger(__name__)
_FILLER_NAMES = {SILENCE_NAME: "sil", NOISE_NAME: "spn"}


def htk_phone(name: str) -> str:
    """A phone's name in HTK's files."""
    return _FILLER_NAMES.get(name, name)


def logical_models(model: AcousticModel, lang: Lang) -> tuple[dict[int, str], dict[str, tuple[int, ...]]]:
    """The name of each position-dependent phone in use, and the path of every phone in every context that can occur.

    A name has its place in the word as a suffix only if some path depends on places.
    """
    used = np.union1d(lang.pron_phones, [SILENCE, NOISE])
    starts_word, ends_word = np.isin(used % PLACES, (ALONE, BEGIN)), np.isin(used % PLACES, (ALONE, END))
    follows = ends_word[:, None] == starts_word
    speech = used >= FILLERS * PLACES
    triples = used[np.argwhere(follows[:, :, None] & follows & speech[:, None])]
    triples = np.concatenate([np.repeat(used[~speech, None], 3, axis=1), triples])
    windows = np.full((len(triples), WIDTH), SILENCE, np.int16)
    windows[:, CENTRE - 1 : CENTRE + 2] = triples
    paths = [tuple(state for state in path if state != NO_STATE) for path in model.tying.paths(windows).tolist()]
    for suffixes in (dict.fromkeys(SUFFIXES, ""), SUFFIXES):
        names = {
            phone: htk_phone(model.phones[phone // PLACES]) + (suffixes[phone % PLACES] if is_speech else "")
            for phone, is_speech in zip(used.tolist(), speech, strict=True)
        }
        keys = [
            f"{names[left]}-{names[centre]}+{names[right]}"
            if model.context.offsets and centre >= FILLERS * PLACES
            else names[centre]
            for left, centre, right in triples.tolist()
        ]
        models = dict(zip(keys, paths, strict=True))
        if all(models[key] == path for key, path in zip(keys, paths, strict=True)):
            break
    return names, models


def as_mmf(model: AcousticModel, physical: Mapping[tuple[int, ...], str]) -> Mmf:
    """The states, and a left-to-right model for each named path."""
    outputs = model.outputs
    assert isinstance(outputs, GaussianMixtures)
    mmf = Mmf(outputs.means.shape[1], htk_kind(model.features))
    for state in sorted({state for path in physical for state in path}):
        mixture = outputs.of_state(state)
        mmf.states[f"state{state}"] = MmfState(mixture.weights, mixture.means, mixture.variances)
    for number, (path, name) in enumerate(physical.items()):
        mmf.transitions[f"trans{number}"] = _transitions(model, path)
        mmf.models[name] = MmfModel(tuple(f"state{state}" for state in path), f"trans{number}")
    return mmf


def _transitions(model: AcousticModel, path: tuple[int, ...]) -> np.ndarray:
    """HTK's matrix, with its entry and exit states. Where a state may skip others, its costs share out its exits."""
    self_loop, skips = model.self_loop[list(path)].astype(np.float64), model.tying.skips()
    matrix = np.diag([0, *self_loop, 0])
    matrix[0, 1] = 1
    for at, state in enumerate(path):
        onward = np.ones(1) if skips is None else softmax(-skips[state, : len(path) - at].astype(np.float64))
        matrix[at + 1, at + 2 : at + 2 + len(onward)] = (1 - self_loop[at]) * onward
    return matrix


def export_model(lang_dir: Path, model_dir: Path, out: Path) -> None:
    """The ``export-model`` stage: hmmdefs, tiedlist and dict."""
    model, lang = AcousticModel.load(model_dir), Lang.load(lang_dir)
    model.check_phones(lang.phones, lang_dir)
    if max(model.context.left, model.context.right) > 1 or not isinstance(model.outputs, GaussianMixtures):
        cause = "HTK's files can hold only Gaussian mixtures that see at most one phone on each side"
        raise InputError(cause, model_dir, remedy="Export a monophone, biphone or triphone model.")
    if odd := [name for name in model.phones[FILLERS:] if set(name) & set("+-") or name in _FILLER_NAMES.values()]:
        remedy = "Rename them in the lexicon, without + or -, and train again."
        raise InputError(f"HTK would misread the phones {some(odd)}", lang_dir, remedy=remedy)

    def build(stage: Stage) -> None:
        names, models = logical_models(model, lang)
        physical: dict[tuple[int, ...], str] = {}
        for name, path in models.items():
            physical.setdefault(path, name)
        write_mmf(stage.out / "hmmdefs", as_mmf(model, physical))
        tied = (dict.fromkeys((name, physical[path])) for name, path in models.items())
        write_lines(stage.out / "tiedlist", (" ".join(map(escape, pair)) for pair in tied))
        write_lines(stage.out / "dict", _dictionary(lang, names))
        log.info("Wrote %d models, which stand for %d phones in context.", len(physical), len(models))

    run_stage("export-model", out, inputs=[model_file(model_dir), lang_dir / "lang.npz"], options={}, build=build)


def _dictionary(lang: Lang, names: Mapping[int, str]) -> Iterator[str]:
    """Each pronunciation with and without a pause after it, sorted as HTK's tools expect."""
    spelt = {phone: escape(name) for phone, name in names.items()}
    entries = [(word, f"[] {spelt[SILENCE]}") for word in ("</s>", "<s>")]
    for number, word in enumerate(lang.words):
        for pron, phones in enumerate(lang.pronunciations(number), lang.word_prons[number]):
            said = " ".join(spelt[phone] for phone in phones.tolist())
            probability, pause = np.exp(-lang.pron_cost[pron]), lang.pause_probability[pron]
            variants = (probability * (1 - pause), said), (probability * pause, f"{said} {spelt[SILENCE]}")
            entries += [(word, f"{share:.6f} {text}") for share, text in variants if share >= 1e-6]
    return (f"{escape(word)} {text}" for word, text in sorted(entries, key=lambda entry: entry[0]))
