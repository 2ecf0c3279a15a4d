"""From a row of a work folder's results to a finished system.

Each part is found by following the stages' records back from the row's hypotheses, and is taken only if its digest is
still the recorded one. So a system holds the very files that were evaluated, with the options that they ran with.
"""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from bayesctx.config import Config
from bayesctx.corpus.datadir import AUDIO_TABLES, DataDir
from bayesctx.errors import InputError, NewerFileError
from bayesctx.evaluate.results import (
    BEST,
    RESULTS_FILE,
    Result,
    collect_results,
    hypothesis_files,
    ranked_on_dev,
    read_results,
)
from bayesctx.features.front_end import front_end_of
from bayesctx.features.transforms import TRANSFORMS_FILE, Transforms
from bayesctx.graph.decoding_graph import GRAPH_FILE, DecodingGraph, GraphOptions
from bayesctx.jobs.provenance import Provenance, Source, StageRecord
from bayesctx.jobs.stage import Stage, run_stage
from bayesctx.lang.lang import Lang
from bayesctx.lm.ngram import MODEL_FILE as LM_FILE
from bayesctx.lm.ngram import NgramModel
from bayesctx.model.acoustic_model import MODEL_FILE, AcousticModel
from bayesctx.neural.trunk import TRUNK_FILE, Trunk
from bayesctx.rescore.ngram import NgramOptions, RescoringLm
from bayesctx.rescore.settings import Settings, settings_file
from bayesctx.search.decode import DecodeOptions
from bayesctx.system.from_training import with_training_speech
from bayesctx.system.parts import LANG, Parts
from bayesctx.system.rows import stale_rows, why_stale
from bayesctx.train.adaptation.adapt import ADAPTIVE_FILES, FIRST_PASS_FILE, Adaptation, AdaptiveModel, AdaptOptions
from bayesctx.train.adaptation.fmllr import FmllrOptions

log = logging.getLogger(__name__)
_AGAIN = "Run the recipe again."
_UNRECORDED = "If an earlier release made this work folder, run the recipe again: it adds the records."


@dataclass(frozen=True)
class Row:
    """The parts of a row, and the files that they came from."""

    parts: Parts
    lang: Lang
    files: list[Path]


class Evaluated(NamedTuple):
    """The runs that led to one set's hypotheses."""

    rescore: StageRecord
    decode: StageRecord
    components: dict[str, StageRecord]  # the run of score-segments for each
    rescore_lm: StageRecord | None


def best_row(work: Path, results: Sequence[Result], config: Config, provenance: Provenance | None = None) -> str | None:
    """The row of fewest dev errors that can be made into a system; if none can, that of fewest dev errors.

    `results` must hold no stale row.
    """
    ranked, passed_over = ranked_on_dev(work, results), []
    provenance = provenance or Provenance(work)
    for name in ranked:
        try:
            find_row(work, name, config, provenance)
        except NewerFileError:
            raise
        except InputError as error:
            passed_over.append(f"{name} is not a candidate for '{BEST}': {error.cause}.")
            continue
        for message in passed_over:
            log.info("%s", message)
        return name
    return ranked[0] if ranked else None


def _choose_best(work: Path, config: Config, provenance: Provenance) -> str:
    stale = stale_rows(provenance)
    best = best_row(work, collect_results(work, stale), config, provenance)
    # Shipping a weaker system in place of the one that the user's table calls best would be a surprise.
    table = read_results(work) if (work / RESULTS_FILE).is_file() else []
    listed = [Path(row.hyp).parent.parent.name for row in table if row.system == BEST]
    for name, reason in stale.items():
        if name in listed or not best:
            remedy = "Run the recipe again, or run 'bayesctx results' to choose among the other rows."
            raise InputError(f"the row {name} is stale: {reason}", work, remedy=remedy if best else _AGAIN)
        log.warning("%s is not a candidate for '%s': it is stale, as %s.", name, BEST, reason)
    if not best:
        raise InputError("no system here covers both dev and test", work, remedy="Choose one with --system.")
    return best


def make_system(work: Path, name: str, out: Path, config: Config, *, offline: bool = False) -> None:
    """The ``make-system`` stage. With `offline`, the system holds its pretrained models instead of their names."""
    provenance = Provenance(work)
    if name == BEST:
        name = _choose_best(work, config, provenance)
    row, train = find_row(work, name, config, provenance), work / "data" / "train"
    parts = row.parts
    if any(out.resolve() in file.resolve().parents for file in row.files):
        raise InputError("the system would be written among its own sources", out, remedy="Choose a new folder.")

    def build(stage: Stage) -> None:
        with_training_speech(parts, row.lang, train, config).save(stage.out, offline=offline)
        row.lang.save(stage.out / LANG)
        log.info("%s: the system %s, for audio at %d Hz or more.", out, name, parts.rate)

    adaptation = parts.adaptation and (parts.adaptation.adapt, parts.adaptation.fmllr)
    options: dict[str, object] = {
        "name": name,
        "decode": parts.decode,
        "graph": parts.graph_options,
        "adaptation": adaptation,
    }
    options |= {"offline": offline, **{table: config[table] for table in ("audio", "listening", "matching")}}
    options["hears_training_speech"] = _has_audio(train)
    speech = [train / name for name in ("text", "utt2spk", *AUDIO_TABLES)]
    run_stage("make-system", out, inputs=[*row.files, *speech], options=options, build=build, revision=3)


def find_row(work: Path, name: str, config: Config, provenance: Provenance | None = None) -> Row:
    """Gather the parts of ``work/systems/name``, or say why it cannot be a system."""
    home, provenance = work / "systems" / name, provenance or Provenance(work)
    if not home.is_dir():
        names = ", ".join(sorted(path.name for path in work.glob("systems/*"))) or "those that a recipe makes"
        raise InputError(f"there is no system named '{name}'", work, remedy=f"Choose from: {names}.")
    settings = Settings.load(home)
    if settings.sentences and not settings.sentences.lm:
        remedy = "Choose another row. To use those scores on new audio, score the lists that System.nbest gives."
        raise InputError(
            "its sentences were scored by another program, which a system cannot hold", home, remedy=remedy
        )
    if reason := why_stale(provenance, name):
        raise InputError(f"this row is stale: {reason}", home, remedy=_AGAIN)
    runs = [_trace(provenance, work / hyp, settings) for hyp in hypothesis_files(work, name).values()]
    if not runs:
        raise InputError("this system has not been evaluated", home, remedy="Run 'bayesctx rescore' on dev first.")
    _check_alike(provenance, runs, home)
    decoding, files = runs[0].decode, [settings_file(home)]

    def part(source: Source | None, what: str) -> Path:
        if source is None:
            raise InputError(f"there is no record of the {what} that it was decoded with", home, remedy=_UNRECORDED)
        files.append(provenance.verified(source, f"the {what} that it was decoded with"))
        return files[-1]

    model = AcousticModel.load(part(_model_of(decoding), "model"))
    front_end_of(model.features)
    part(decoding.input(LM_FILE), "language model")
    graph = DecodingGraph.load(part(decoding.input(GRAPH_FILE), "graph").parent)
    compiling = _maker(provenance, decoding.input(GRAPH_FILE), home)
    lang = Lang.load(part(compiling.input("lang.npz"), "lexicon").parent)
    components = {
        key: AcousticModel.load(part(_model_of(run), f"component {key}")) for key, run in runs[0].components.items()
    }

    # The features come from the run that read them: the search itself, or a network's trunk before it.
    projection = adaptation = trunk = None
    reading = _reader_of_features(provenance, decoding)
    if "trunk" in model.features:
        trunk = Trunk.load(part(reading.input(TRUNK_FILE), "trunk").parent)
    if model.features.get("adapted"):
        adapting = _maker(provenance, reading.input(TRANSFORMS_FILE), home)
        folder = part(adapting.input(FIRST_PASS_FILE), "first pass").parent
        for source in (each for each in adapting.inputs if each.path in map(folder.joinpath, ADAPTIVE_FILES)):
            part(source, "speaker-adaptive model")
        adapt = config.build("adapt", AdaptOptions, **adapting.options["adapt"])
        fmllr = config.build("fmllr", FmllrOptions, **adapting.options["fmllr"])
        own_graph = None
        if trunk:
            part(adapting.input(LM_FILE), "first pass's language model")
            own_graph = DecodingGraph.load(part(adapting.input(GRAPH_FILE), "first pass's graph").parent)
        adaptation = Adaptation(AdaptiveModel.load(folder), adapt, fmllr, own_graph)
        projection = adaptation.models.projection
    elif "projection" in model.features:
        projection = Transforms.load(part(reading.input(TRANSFORMS_FILE), "projection")).projection

    graph_options = config.build("graph", GraphOptions, **compiling.options["graph"])
    decode = config.build("decode", DecodeOptions, **decoding.options["decode"])
    parts = Parts(name, model, graph, graph_options, decode, settings, components, projection, adaptation, trunk=trunk)
    if run := runs[0].rescore_lm:
        second = NgramModel.load(part(_ngram_model_of(run), "rescoring language model").parent)
        options = config.build("rescore_lm", NgramOptions, **run.options["rescore_lm"])
        parts = replace(parts, rescoring_lm=RescoringLm(second, options, run.options["on_lists"]))
    return Row(parts, lang, list(dict.fromkeys(files)))


def _trace(provenance: Provenance, hyp: Path, settings: Settings) -> Evaluated:
    """Follow the lattices back from a set's hypotheses to the search that made them."""
    home = hyp.parent.parent
    run = rescoring = _maker(provenance, provenance.current(hyp), home)
    scorings = {each.folder.name: each for each in map(provenance.maker, rescoring.inputs) if each}
    chain = [rescoring]
    while run.stage != "decode":
        if run.stage not in ("rescore", "score-segments", "make-nbest", "rescore-lm") or run in chain[:-1]:
            remedy = "Choose a system whose hypotheses 'bayesctx decode' made."
            raise InputError("its hypotheses do not come from one model's own first pass", run.folder, remedy=remedy)
        chain.append(run := _maker(provenance, run.input("lattices.npz"), home))
    if any(each.stage == "score-segments" and _model_of(each).digest != _model_of(run).digest for each in chain):
        remedy = "Give 'bayesctx score-segments' the model that made the lists."
        raise InputError("its segments were scored with another baseline than the first pass's", home, remedy=remedy)
    if missing := [key for key in settings.components if key not in scorings]:
        raise InputError(f"there is no record of the scores of {missing[0]}", home, remedy=_UNRECORDED)
    if len(second := [each for each in chain if each.stage == "rescore-lm"]) > 1:
        raise InputError("a system holds only one rescoring n-gram model", home, remedy="Run 'rescore-lm' only once.")
    return Evaluated(rescoring, run, {key: scorings[key] for key in settings.components}, next(iter(second), None))


def _maker(provenance: Provenance, source: Source | None, home: Path) -> StageRecord:
    if not (record := provenance.maker(source)):
        what = provenance.shown(source.path) if source else "one of its files"
        raise InputError(f"there is no record of what {what} was made from", home, remedy=_UNRECORDED)
    return record


def _reader_of_features(provenance: Provenance, decoding: StageRecord) -> StageRecord:
    """The run of network-features whose output a search read, or else the search itself."""
    maker = provenance.maker(decoding.input("feats.scp"))
    return maker if maker and maker.stage == "network-features" else decoding


def _model_of(run: StageRecord) -> Source:
    """The acoustic model of a run of decode or score-segments. Both list it last, which finds one of any name."""
    return run.input(MODEL_FILE) or run.inputs[-1]


def _ngram_model_of(run: StageRecord) -> Source | None:
    """The model of a run of rescore-lm: the one that it compiled, or else the one that it read."""
    compiled = run.folder / LM_FILE
    return Source(compiled, run.outputs[compiled]) if compiled in run.outputs else run.input(LM_FILE)


def _check_alike(provenance: Provenance, runs: Sequence[Evaluated], home: Path) -> None:
    """Refuse a row whose dev and test figures belong to different systems."""

    def used(run: Evaluated) -> dict[str, object]:
        sources = {"graphs": run.decode.input(GRAPH_FILE), "language models": run.decode.input(LM_FILE)}
        sources |= {"models": _model_of(run.decode)}
        sources |= {f"components {key}": _model_of(each) for key, each in run.components.items()}
        options: dict[str, object] = {"search options": run.decode.options}
        sources["rescoring language models"] = _ngram_model_of(run.rescore_lm) if run.rescore_lm else None
        options["options of rescore-lm"] = run.rescore_lm and run.rescore_lm.options
        if adapting := provenance.maker(_reader_of_features(provenance, run.decode).input(TRANSFORMS_FILE)):
            sources["first passes"], options["adaptation options"] = adapting.input(FIRST_PASS_FILE), adapting.options
        return {**{what: source and source.digest for what, source in sources.items()}, **options}

    first, last = used(runs[0]), used(runs[-1])
    if odd := [what for what in first if first[what] != last.get(what)]:
        raise InputError(f"dev and test were decoded with different {odd[0]}", home, remedy="Decode both alike.")


def _has_audio(train: Path) -> bool:
    """A system that was made while the training audio was out of reach is made again once that is back."""
    try:
        utterances = DataDir.load(train, warning=lambda _: None).utterances.values()
    except InputError:
        return False
    return any(each.is_command or os.path.isfile(each.audio) for each in utterances)
