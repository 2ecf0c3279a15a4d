"""A finished system's folder: all that it needs, under fixed names and with no path to anything outside."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bayesctx.align.boundary_model import BOUNDARIES_FILE, BoundaryModel
from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.features.front_end import FrontEnd, front_end_of
from bayesctx.features.transforms import TRANSFORMS_FILE, Projection, Transforms
from bayesctx.formats.schema import check_json, expect, naming_damage
from bayesctx.graph.decoding_graph import DecodingGraph, GraphOptions
from bayesctx.lang.lang import Lang
from bayesctx.lm.ngram import NgramModel
from bayesctx.model.acoustic_model import MODEL_FILE, AcousticModel, check_same_features
from bayesctx.neural.trunk import TRUNK_FILE, Trunk
from bayesctx.rescore.ngram import NgramOptions, RescoringLm
from bayesctx.rescore.scored_lattice import reads_trunk_input
from bayesctx.rescore.settings import SETTINGS_FILE, Settings, read_json, with_given, write_json
from bayesctx.search.decode import DecodeOptions
from bayesctx.system.checks import check_description, check_front_end, check_parts
from bayesctx.train.adaptation.adapt import Adaptation, AdaptiveModel, AdaptOptions
from bayesctx.train.adaptation.fmllr import FmllrOptions
lazy from bayesctx.align.aligner import Aligner, AlignerModels, Hearing  # transcribing should not wait for these

SYSTEM_FILE = "system.json"
LANG = "lang"
_FIRST_PASS_GRAPH = "adaptation/graph"
_RESCORING_LM = "rescoring_lm"
_KIND, _VERSION = "system settings", 2


@dataclass(frozen=True)
class Parts:
    """Everything but the lexicon, which stands in `LANG` and which recognition does not read."""

    name: str  # of its row in results.tsv
    model: AcousticModel
    graph: DecodingGraph | None  # an imported system that was given no language model has none, and only aligns
    graph_options: GraphOptions
    decode: DecodeOptions
    settings: Settings
    components: Mapping[str, AcousticModel]
    projection: Projection | None
    adaptation: Adaptation | None
    usual_mean: np.ndarray | None = None  # (statics,) of the training speech before normalisation
    letters: bool = False  # whether words are pronounced as they are spelt
    trunk: Trunk | None = None  # of a network, whose hidden frames `model` scores
    folder: Path | None = None  # that it was loaded from
    boundaries: BoundaryModel | None = None  # systems of the first release have none
    usual_variance: np.ndarray | None = None  # (statics,) within a training speaker, if the front end normalises it
    rescoring_lm: RescoringLm | None = None  # an n-gram model that replaces the graph's after the search

    @property
    def front_end(self) -> FrontEnd:
        """What makes the frames from audio."""
        return front_end_of(self.model.features, self.folder)

    @property
    def rate(self) -> int:
        """The sample rate of the features, in Hz."""
        return self.model.features["rate"]

    @property
    def decoding_graph(self) -> DecodingGraph:
        """The graph, for work that cannot do without one."""
        if self.graph is None:
            remedy = "Give it one: run 'bayesctx update-system' with --lm FILE.arpa or --text SENTENCES.txt."
            raise InputError("this system has no language model, so it can only align", self.folder, remedy=remedy)
        return self.graph

    def aligner(self, listener: Hearing, lang: Lang, config: Config) -> Aligner:
        """The system as an aligner."""
        return Aligner(
            AlignerModels(self.model, self.adaptation, self.boundaries, self.letters), listener, lang, config
        )

    def with_settings(self, config: Config) -> Parts:
        """The system under the user's own settings for searching, adapting and deciding, which win over its own.

        A setting that was fixed when the system was built is refused if it differs, rather than ignored.
        """
        if odd := [key for key, value in config.given("graph").items() if value != getattr(self.graph_options, key)]:
            remedy = "Leave it out of the settings, or build the system again with it."
            raise InputError(
                f"the setting graph.{odd[0]} is built into this system's graph", self.folder, remedy=remedy
            )
        adaptation = self.adaptation and replace(
            self.adaptation,
            adapt=with_given(config, "adapt", self.adaptation.adapt),
            fmllr=with_given(config, "fmllr", self.adaptation.fmllr),
        )
        decode, settings = with_given(config, "decode", self.decode), self.settings.under(config)
        if self.graph and self.graph.grammar:  # The words of least risk need not lie on one path.
            settings = replace(settings, mbr=False)
        return replace(self, decode=decode, settings=settings, adaptation=adaptation)

    def save(self, folder: Path, *, offline: bool = False) -> None:
        """Write all but the lexicon; with `offline`, also the pretrained models that could be downloaded."""
        homes = {name: f"components/{name}" for name in self.components}
        for home, model in {"model": self.model, **{homes[name]: self.components[name] for name in homes}}.items():
            (folder / home).mkdir(parents=True)
            model.save(folder / home / MODEL_FILE)
        if self.graph:
            self.graph.save(folder / "graph")
        self.front_end.keep_in(folder, offline=offline)
        if (sentences := self.settings.sentences) and sentences.lm:
            sentences.lm.keep_in(folder, self.folder, offline=offline)
        if self.boundaries:
            self.boundaries.save(folder / BOUNDARIES_FILE)
        if self.trunk:
            self.trunk.save(folder / "model" / TRUNK_FILE)
        if self.projection:
            Transforms(self.projection).save(folder / "model" / TRANSFORMS_FILE)
        options = {"graph": asdict(self.graph_options), "decode": asdict(self.decode)}
        if self.adaptation:
            self.adaptation.models.save(folder / "adaptation")
            if self.adaptation.graph:
                self.adaptation.graph.save(folder / _FIRST_PASS_GRAPH)
            options |= {"adapt": asdict(self.adaptation.adapt), "fmllr": asdict(self.adaptation.fmllr)}
        record = self.settings.record | {"paths": {"model": "model", "components": homes}}
        replace(self.settings, record=record).save(folder / SETTINGS_FILE)
        mean = None if self.usual_mean is None else self.usual_mean.tolist()
        about = {"name": self.name, "letters": self.letters, **options, "usual_mean": mean}
        if self.usual_variance is not None:
            about["usual_variance"] = self.usual_variance.tolist()
        about |= {} if self.graph else {"only_aligns": True}
        if second := self.rescoring_lm:
            second.lm.save(folder / _RESCORING_LM)
            about[_RESCORING_LM] = {"options": asdict(second.options), "on_lists": second.on_lists}
            write_json(folder / SYSTEM_FILE, _KIND, _VERSION, about)
        else:  # Earlier releases can read this.
            write_json(folder / SYSTEM_FILE, _KIND, 1, about)

    @classmethod
    def load(cls, folder: Path) -> Parts:
        """Map a system's files into memory, and check that they belong together."""
        path = folder / SYSTEM_FILE
        if not path.is_file():
            inner = (folder / "final" / SYSTEM_FILE).is_file()
            remedy = f"Give {folder / 'final'}." if inner else "Give a recipe's WORK/final, or run 'make-system'."
            raise InputError(f"this is not a finished system: it has no {SYSTEM_FILE}", folder, remedy=remedy)
        about, settings = read_json(path, _KIND, _VERSION), Settings.load(folder)
        model, graph = AcousticModel.load(folder / "model"), None
        check_description(about, path)
        if not about.get("only_aligns"):
            graph = DecodingGraph.load(folder / "graph")
            graph.check_model(model, folder / "graph")
        components = {name: AcousticModel.load(folder / "components" / name) for name in settings.components}
        projection = adaptation = trunk = None
        if "trunk" in model.features:
            trunk = Trunk.load(folder / "model")
            model.check_features(trunk.settings, folder / "model" / TRUNK_FILE)
        features = trunk.inputs if trunk else model.features
        check_front_end(features, folder / "model" / (TRUNK_FILE if trunk else MODEL_FILE))
        for key, component in components.items():
            wanted = features if reads_trunk_input(component, model) else model.features
            check_same_features(component.features, wanted, folder / "components" / key)
        if "projection" in model.features:
            projection = Transforms.load(folder / "model").projection
            check_same_features(projection.settings(adapted=features["adapted"]), features, folder / "model")
        try:
            if model.features.get("adapted"):
                options = AdaptOptions(**about["adapt"]), FmllrOptions(**about["fmllr"])
                own_graph = DecodingGraph.load(folder / _FIRST_PASS_GRAPH) if trunk else None
                adaptation = Adaptation(AdaptiveModel.load(folder / "adaptation"), *options, own_graph)
            mean, variance = _usual_spectrum(about, model)
            search = GraphOptions(**about["graph"]), DecodeOptions(**about["decode"])
            name, letters = about["name"], bool(about["letters"])
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"these settings are damaged ({error!r})", path, remedy="Copy the system again.") from None
        boundaries = folder / BOUNDARIES_FILE
        parts = cls(
            name,
            model,
            graph,
            *search,
            settings,
            components,
            projection,
            adaptation,
            mean,
            letters,
            trunk,
            folder.resolve(),
            BoundaryModel.load(boundaries, len(model.phones)) if boundaries.exists() else None,
            usual_variance=variance,
            rescoring_lm=_load_rescoring_lm(about, settings, folder),
        )
        check_parts(parts, folder)
        return parts


def _usual_spectrum(about: Mapping[str, Any], model: AcousticModel) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The mean and the variance of the training speech's statics, where they are stored."""
    if about["usual_mean"] is None:
        return None, None
    mean = np.array(about["usual_mean"], np.float64).reshape(front_end_of(model.features).static_dim)
    if "usual_variance" not in about:
        return mean, None
    variance = np.array(about["usual_variance"], np.float64).reshape(mean.shape)
    if not (np.isfinite(variance) & (variance > 0)).all():
        raise ValueError("a variance is not above 0")
    return mean, variance


def _load_rescoring_lm(about: Mapping[str, Any], settings: Settings, folder: Path) -> RescoringLm | None:
    if (stored := about.get(_RESCORING_LM)) is None:
        return None
    with naming_damage(folder / SYSTEM_FILE, _KIND):
        check_json(stored, {"options": NgramOptions, "on_lists": bool})
        expect(settings.candidates.nbest or not stored["on_lists"], "it rescores lists that it does not make")
        options = NgramOptions(**stored["options"])
    return RescoringLm(NgramModel.load(folder / _RESCORING_LM), options, stored["on_lists"])
