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
from bayesctx.rescore.scored_lattice import ScoredLattice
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

    def rescore(self, lattice: Lattice, frames: np.ndarray) -> Lattice:
        """The baseline's lattice for frames (T, D) -> the hypotheses that compete, with their new acoustic costs."""
        candidates = self.settings.candidates
        if candidates.nbest:
            lattice = nbest_list(lattice, candidates.first_pass, candidates.nbest)
        return self._rescored(lattice, frames, candidates.pruning)

    def rescore_list(self, hypotheses: Lattice, frames: np.ndarray) -> Lattice:
        """`rescore` for an N-best list of the caller's own, all of which is kept."""
        return self._rescored(hypotheses, frames, None)

    def recognise(self, lattice: Lattice, frames: np.ndarray) -> TimedWords:
        """The words, their frames and their confidences."""
        return self.settings.words(self.rescore(lattice, frames))

    def _rescored(self, lattice: Lattice, frames: np.ndarray, pruning: SegmentOptions | None) -> Lattice:
        candidates, combination = self.settings.candidates, self.settings.combination
        if combination is None:
            return lattice
        scored = ScoredLattice.of(lattice, self.baseline, frames, candidates.first_pass, candidates.reach, pruning)
        components = {name: scored.scores_of(model, frames) for name, model in self.components.items()}
        return scored.with_components(components).rescored(combination)
