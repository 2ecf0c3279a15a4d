"""Rescoring in memory: load the models once, then go from each first-pass lattice to its words."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from bayesctx.errors import InputError
from bayesctx.lattice.lattice import Lattice
from bayesctx.lattice.mbr import TimedWords
from bayesctx.lattice.nbest import nbest_list
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.rescore.expand import SegmentOptions
from bayesctx.rescore.scored_lattice import ScoredLattice, reads_trunk_input
from bayesctx.rescore.settings import Settings, settings_file


class Rescorer:
    """Gives what ``make-nbest``, ``score-segments`` and ``rescore`` give together."""

    def __init__(self, settings: Settings, baseline: AcousticModel, components: Mapping[str, AcousticModel]) -> None:
        if missing := [name for name in settings.components if name not in components]:
            raise InputError(f"the settings need the components {', '.join(missing)}", remedy="Give their models.")
        self.settings, self.baseline = settings, baseline
        self.components = {name: components[name] for name in settings.components}
        for model in self.components.values():
            baseline.check_phones(model.phones, None)
            if not reads_trunk_input(model, baseline):
                baseline.check_features(model.features, None)

    @classmethod
    def load(cls, system: Path) -> "Rescorer":
        """A tuned system, whose models are still where they were when it was tuned."""
        settings, folder = Settings.load(system), settings_file(system).parent
        paths = settings.record.get("paths", {})
        if not paths.get("model"):
            raise InputError("these settings name no model", system, remedy="Tune the system again with --model.")
        components = {name: AcousticModel.load(folder / path) for name, path in paths["components"].items()}
        return cls(settings, AcousticModel.load(folder / paths["model"]), components)

    def rescore(self, lattice: Lattice, frames: np.ndarray, trunk_input: np.ndarray | None = None) -> Lattice:
        """The baseline's lattice for frames (T, D) -> the hypotheses that compete, with their new acoustic costs.

        A network's frames are its hidden ones. If a GMM is joined to it, that scores the features `trunk_input`.
        """
        candidates = self.settings.candidates
        if candidates.nbest:
            lattice = nbest_list(lattice, candidates.first_pass, candidates.nbest)
        return self._rescored(lattice, frames, trunk_input, candidates.pruning)

    def rescore_list(self, hypotheses: Lattice, frames: np.ndarray, trunk_input: np.ndarray | None = None) -> Lattice:
        """`rescore` for an N-best list of the caller's own, all of which is kept."""
        return self._rescored(hypotheses, frames, trunk_input, None)

    def recognise(self, lattice: Lattice, frames: np.ndarray, trunk_input: np.ndarray | None = None) -> TimedWords:
        """The words, their frames and their confidences."""
        return self.settings.words(self.rescore(lattice, frames, trunk_input))

    def _rescored(
        self, lattice: Lattice, frames: np.ndarray, trunk_input: np.ndarray | None, pruning: SegmentOptions | None
    ) -> Lattice:
        candidates, combination = self.settings.candidates, self.settings.combination
        if combination is None:
            return lattice
        scored = ScoredLattice.of(lattice, self.baseline, frames, candidates.first_pass, candidates.reach, pruning)
        components = {}
        for name, model in self.components.items():
            if (own := trunk_input if reads_trunk_input(model, self.baseline) else frames) is None:
                raise InputError(f"the component {name} reads the trunk's input", remedy="Give it as trunk_input.")
            components[name] = scored.scores_of(model, own)
        return scored.with_components(components).rescored(combination)
