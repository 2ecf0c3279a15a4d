"""Rescoring in memory: load the models once, then go from each first-pass lattice to its words."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.lattice.archive import LatticeArchive
from bayesctx.lattice.lattice import Lattice
from bayesctx.lattice.mbr import TimedWords
from bayesctx.lattice.nbest import nbest_list
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.neural.language_model import SentenceScorer
from bayesctx.neural.options import DeviceOptions
from bayesctx.rescore.expand import SegmentOptions
from bayesctx.rescore.scored_lattice import ScoredLattice, reads_trunk_input
from bayesctx.rescore.sentences import EVERY_SENTENCE, SentencePass, spelt
from bayesctx.rescore.settings import Settings, settings_file


class Rescorer:
    """Gives what ``make-nbest``, ``score-segments`` and ``rescore`` give together."""

    def __init__(
        self,
        settings: Settings,
        baseline: AcousticModel,
        components: Mapping[str, AcousticModel],
        words: Sequence[str] = (),
        scorer: SentenceScorer | None = None,
    ) -> None:
        """Settings with a sentence weight also need a `scorer`, and the `words` that the lattices number."""
        if settings.sentences and not (scorer and words):
            remedy = "Use System.load for a finished system, or run 'bayesctx rescore' with --sentence-scores."
            raise InputError("these settings need scores of whole sentences", remedy=remedy)
        self.words, self.scorer = words, scorer
        if missing := [name for name in settings.components if name not in components]:
            raise InputError(f"the settings need the components {', '.join(missing)}", remedy="Give their models.")
        self.settings, self.baseline = settings, baseline
        self.components = {name: components[name] for name in settings.components}
        for model in self.components.values():
            baseline.check_phones(model.phones, None)
            if not reads_trunk_input(model, baseline):
                baseline.check_features(model.features, None)

    @classmethod
    def load(cls, system: Path) -> Rescorer:
        """A tuned system, whose models are still where they were when it was tuned."""
        settings, folder = Settings.load(system), settings_file(system).parent
        paths = settings.record.get("paths", {})
        if not paths.get("model"):
            raise InputError("these settings name no model", system, remedy="Tune the system again with --model.")
        components = {name: AcousticModel.load(folder / path) for name, path in paths["components"].items()}
        baseline = AcousticModel.load(folder / paths["model"])
        if not (settings.sentences and settings.sentences.lm and "lists" in paths):
            return cls(settings, baseline, components)
        scorer = SentenceScorer(settings.sentences.lm, Config.load().build("device", DeviceOptions))
        return cls(settings, baseline, components, LatticeArchive.open(folder / paths["lists"]).words, scorer)

    def rescore(self, lattice: Lattice, frames: np.ndarray, trunk_input: np.ndarray | None = None) -> Lattice:
        """The baseline's lattice for frames (T, D) -> the hypotheses that compete, with their new costs.

        A network's frames are its hidden ones. If a GMM is joined to it, that scores the features `trunk_input`.
        """
        candidates = self.settings.candidates
        if candidates.nbest:
            lattice = nbest_list(lattice, candidates.first_pass, candidates.nbest)
        return self._rescored(lattice, frames, trunk_input, candidates.pruning, self.words, self.settings.sentences)

    def rescore_list(
        self, hypotheses: Lattice, frames: np.ndarray, trunk_input: np.ndarray | None = None, words: Sequence[str] = ()
    ) -> Lattice:
        """`rescore` for an N-best list of the caller's own, all of which is kept. It may number its own `words`."""
        how = self.settings.sentences and replace(self.settings.sentences, options=EVERY_SENTENCE)
        return self._rescored(hypotheses, frames, trunk_input, None, words or self.words, how)

    def recognise(self, lattice: Lattice, frames: np.ndarray, trunk_input: np.ndarray | None = None) -> TimedWords:
        """The words, their frames and their confidences."""
        return self.settings.words(self.rescore(lattice, frames, trunk_input))

    def _rescored(
        self,
        lattice: Lattice,
        frames: np.ndarray,
        trunk_input: np.ndarray | None,
        pruning: SegmentOptions | None,
        words: Sequence[str],
        how: SentencePass | None,
    ) -> Lattice:
        listing = final = lattice
        if combination := self.settings.combination:
            scored = self._scored(lattice, frames, trunk_input, pruning)
            final = scored.rescored(combination)
            listing = scored.rescored(how.combination) if how and how.combination else final
        if not (how and self.scorer):
            return final
        shortlist = how.shortlist(listing)
        return how.applied(final, shortlist, self.scorer.costs(spelt(shortlist, words)))

    def _scored(
        self, lattice: Lattice, frames: np.ndarray, trunk_input: np.ndarray | None, pruning: SegmentOptions | None
    ) -> ScoredLattice:
        candidates = self.settings.candidates
        scored = ScoredLattice.of(lattice, self.baseline, frames, candidates.first_pass, candidates.reach, pruning)
        components = {}
        for name, model in self.components.items():
            if (own := trunk_input if reads_trunk_input(model, self.baseline) else frames) is None:
                raise InputError(f"the component {name} reads the trunk's input", remedy="Give it as trunk_input.")
            components[name] = scored.scores_of(model, own)
        return scored.with_components(components)
