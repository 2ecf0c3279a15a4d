"""From a row of a work folder's results to a finished system.

The stages' ``origin.json`` files say what each was run with. Where one is missing, the part is found in the work folder
by what it must agree with, and its options are the current ones.
"""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from bayesctx.config import Config
from bayesctx.corpus.datadir import DataDir
from bayesctx.errors import InputError, NewerFileError
from bayesctx.evaluate.results import BEST, Result, collect_results, ranked_on_dev
from bayesctx.features.audio_options import AudioOptions
from bayesctx.features.mfcc import MfccOptions
from bayesctx.features.speech import Speech
from bayesctx.features.transforms import TRANSFORMS_FILE, Transforms
from bayesctx.graph.decoding_graph import GRAPH_FILE, DecodingGraph, GraphOptions
from bayesctx.graph.phone_graph import Vocabulary
from bayesctx.jobs.files import STATE
from bayesctx.jobs.origin import origin_folder, origin_options
from bayesctx.jobs.stage import Stage, run_stage
from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import NOISE_NAME
from bayesctx.lang.spelling import letters
from bayesctx.lm.ngram import MODEL_FILE as LM_FILE
from bayesctx.model.acoustic_model import AcousticModel, model_file
from bayesctx.rescore.settings import Settings, settings_file
from bayesctx.search.decode import DecodeOptions
from bayesctx.system.parts import LANG, Adaptation, Parts
from bayesctx.train.adaptation.adapt import ADAPTIVE_FILES, FIRST_PASS_FILE, AdaptiveModel, AdaptOptions
from bayesctx.train.adaptation.fmllr import FmllrOptions

log = logging.getLogger(__name__)
Part = TypeVar("Part")
_MEAN_UTTERANCES = 100


@dataclass(frozen=True)
class Row:
    """The parts of a row, and the files that they came from."""

    parts: Parts
    lang: Lang
    files: list[Path]


def best_row(work: Path, results: Sequence[Result], config: Config) -> str | None:
    """The row of fewest dev errors that can be made into a system; if none can, that of fewest dev errors."""
    ranked, passed_over = ranked_on_dev(work, results), []
    for name in ranked:
        try:
            find_row(work, name, config)
        except NewerFileError:
            raise
        except InputError as error:
            passed_over.append(f"{name} is not a candidate for '{BEST}': {error.cause}.")
            continue
        for message in passed_over:
            log.info("%s", message)
        return name
    return ranked[0] if ranked else None


def make_system(work: Path, name: str, out: Path, config: Config) -> None:
    """The ``make-system`` stage."""
    if name == BEST and not (name := best_row(work, collect_results(work), config) or ""):
        raise InputError("no system here covers both dev and test", work, remedy="Choose one with --system.")
    row, train = find_row(work, name, config), work / "data" / "train"
    parts = row.parts
    if any(out.resolve() in file.resolve().parents for file in row.files):
        raise InputError("the system would be written among its own sources", out, remedy="Choose a new folder.")

    def build(stage: Stage) -> None:
        mean = _usual_mean(train, parts, config.build("audio", AudioOptions))
        replace(parts, usual_mean=mean, letters=_is_spelt(row.lang)).save(stage.out)
        row.lang.save(stage.out / LANG)
        log.info("%s: the system %s, for audio at %d Hz or more.", out, name, parts.rate)

    adaptation = parts.adaptation and (parts.adaptation.adapt, parts.adaptation.fmllr)
    options = {"name": name, "decode": parts.decode, "graph": parts.graph_options, "adaptation": adaptation}
    run_stage("make-system", out, inputs=row.files, options=options, build=build)


def find_row(work: Path, name: str, config: Config) -> Row:
    """Gather the parts of ``work/systems/name``, or say why it cannot be a system."""
    home = work / "systems" / name
    if not home.is_dir():
        names = ", ".join(sorted(path.name for path in work.glob("systems/*"))) or "those that a recipe makes"
        raise InputError(f"there is no system named '{name}'", work, remedy=f"Choose from: {names}.")
    settings = Settings.load(home)
    paths = settings.record.get("paths", {})
    lattices = _decoded_lattices((home / paths.get("lists", "")).resolve())
    if not (model_path := home / paths["model"] if paths.get("model") else origin_folder(lattices, "model")):
        raise InputError("its settings name no model", home, remedy="Tune the system again with --model.")
    model_path = model_file(model_path.resolve())
    model, beside = AcousticModel.load(model_path), model_path.parent
    MfccOptions.from_settings(model.features)

    def candidates(file: str, *likeliest: Path | None) -> list[Path]:
        others = sorted(path.parent for depth in ("*", "*/*") for path in work.glob(f"{depth}/{file}"))
        finished = {path.parent for path in work.glob("*/system.json")}
        return [*filter(None, likeliest), *(path for path in others if path.parent not in finished)]

    def suited_graph(folder: Path) -> DecodingGraph:
        graph = DecodingGraph.load(folder)
        graph.check_model(model, folder)
        return graph

    likely = origin_folder(lattices, "graph"), beside / "graph"
    graph_dir, graph = _first("graph", candidates(GRAPH_FILE, *likely), suited_graph, home)
    likely = origin_folder(graph_dir, "lang"), graph_dir.parent / "lang"
    lang_dir, lang = _first("lexicon", candidates("lang.npz", *likely), lambda at: _lang_of(graph, model, at), home)
    components = {key: model_file(home / paths["components"][key]) for key in settings.components}
    files = [settings_file(home), model_path, graph_dir / GRAPH_FILE, graph_dir / LM_FILE, lang_dir / "lang.npz"]
    files += components.values()

    def suited_transforms(folder: Path) -> Transforms:
        transforms = Transforms.load(folder)
        model.check_features(transforms.projection.settings(adapted=model.features["adapted"]), folder)
        return transforms

    def suited_adaptive(folder: Path) -> AdaptiveModel:
        adaptive = AdaptiveModel.load(folder)
        model.check_features(adaptive.model.features, folder)
        graph.check_model(adaptive.first_pass, folder)
        return adaptive

    projection = adaptation = None
    if model.features.get("adapted"):
        data = origin_folder(lattices, "data")
        places = candidates(FIRST_PASS_FILE, origin_folder(data, "model"), beside)
        folder, adaptive = _first("first pass", places, suited_adaptive, home)
        adapt = config.build("adapt", AdaptOptions, **origin_options(data, "adapt"))
        adaptation = Adaptation(adaptive, adapt, config.build("fmllr", FmllrOptions, **origin_options(data, "fmllr")))
        projection = adaptive.projection
        files += [folder / file for file in ADAPTIVE_FILES]
    elif "projection" in model.features:
        folder, transforms = _first("projection", candidates(TRANSFORMS_FILE, beside), suited_transforms, home)
        projection = transforms.projection
        files.append(folder / TRANSFORMS_FILE)

    graph_options = origin_options(graph_dir, "graph") | {"word_penalty": graph.word_penalty}
    decode = {"lm_weight": settings.candidates.first_pass.lm_weight} | origin_options(lattices, "decode")
    search = config.build("graph", GraphOptions, **graph_options), config.build("decode", DecodeOptions, **decode)
    models = {key: AcousticModel.load(path) for key, path in components.items()}
    return Row(Parts(name, model, graph, *search, settings, models, projection, adaptation), lang, files)


def _decoded_lattices(lists: Path) -> Path:
    """The output of ``decode`` that `lists` are, or were taken from."""
    lattices = origin_folder(lists, "lattices") or lists.with_name(lists.name.replace("nbest", "lattices"))
    if not origin_options(lattices, "decode") and not (lattices / STATE / "decode.json").is_file():
        remedy = "Choose a system whose hypotheses 'bayesctx decode' made."
        raise InputError("its hypotheses do not come from one model's own first pass", lists, remedy=remedy)
    return lattices


def _first(what: str, folders: Iterable[Path], load: Callable[[Path], Part], home: Path) -> tuple[Path, Part]:
    for folder in folders:
        try:
            return folder, load(folder)
        except NewerFileError:
            raise
        except InputError:
            continue
    raise InputError(f"the {what} that it was decoded with is gone", home, remedy="Run the recipe again.")


def _lang_of(graph: DecodingGraph, model: AcousticModel, folder: Path) -> Lang:
    """The lexicon in `folder`, if it pronounces the graph's words as the graph does."""
    lang, is_said = Lang.load(folder), np.diff(graph.vocabulary.word_prons) > 0
    model.check_phones(lang.phones, folder)
    found = (lang.find(word) if said else None for word, said in zip(graph.lm.words, is_said, strict=True))
    if not all(map(np.array_equal, Vocabulary.of(lang, [-1 if at is None else at for at in found]), graph.vocabulary)):
        raise InputError("the graph was made from another lexicon", folder)
    return lang


def _is_spelt(lang: Lang) -> bool:
    return all(entry.phones in (letters(entry.word), (NOISE_NAME,)) for entry in lang.entries())


def _usual_mean(train: Path, parts: Parts, audio: AudioOptions) -> np.ndarray | None:
    """The mean statics of an even sample of the training audio; None if that is out of reach."""
    try:
        utterances = list(DataDir.load(train, warning=lambda _: None).utterances.values())
        sample = utterances[:: -(-len(utterances) // _MEAN_UTTERANCES)]
        heard = [Speech.read(each, parts.mfcc, parts.rate, audio) for each in sample]
    except InputError as error:
        log.warning("The training audio cannot be read, so very short files will be recognised less well: %s", error)
        return None
    count = sum(each.audible_count for each in heard)
    return np.sum([each.audible_sum for each in heard], axis=0) / count if count else None
