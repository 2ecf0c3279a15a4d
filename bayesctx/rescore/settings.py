"""The file of all that dev chose for a system. With the models, it is all that rescoring needs."""

import os
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from bayesctx.config import Config, require
from bayesctx.errors import InputError
from bayesctx.evaluate.confidence import Calibration
from bayesctx.formats.json_files import read_json, write_json
from bayesctx.jobs.files import check_inside
from bayesctx.lattice.lattice import Lattice, Weights
from bayesctx.lattice.mbr import TimedWords, best_words, least_risk_words
from bayesctx.neural.language_model import NeuralLm
from bayesctx.rescore.checks import check_settings
from bayesctx.rescore.decisions import Combination
from bayesctx.rescore.expand import SegmentOptions
from bayesctx.rescore.sentences import SentenceOptions, SentencePass

SETTINGS_FILE = "settings.json"
_KIND, _VERSION = "rescoring settings", 2


@dataclass(frozen=True)
class Candidates:
    """Which part of a first-pass lattice competes."""

    first_pass: Weights  # those that rank and prune it
    nbest: int  # the length of a list, or 0 for the lattice itself
    reach: int = 0  # of the expansion
    pruning: SegmentOptions | None = None  # of a lattice that is expanded


@dataclass(frozen=True)
class Decision:
    """The ``[decision]`` table."""

    lm_weight: float
    word_penalty: float
    mbr: bool
    neural_lm: bool = True

    def __post_init__(self) -> None:
        require(0 < self.lm_weight <= 1e6, "lm_weight", "above 0, and at most a million")
        require(abs(self.word_penalty) < 1e6, "word_penalty", "within a million of 0")


@dataclass(frozen=True)
class Settings:
    """A system from its first-pass lattices on.

    `record` tells how it was tuned. ``baseline``, ``composition`` and ``decision`` say what was tuned, and ``paths``
    has the lists, scores and models, relative to the file. ``dev_errors`` and ``dev_words`` are the result on dev.
    ``choices`` has the dev errors of each way to combine the components, and ``errors_by_lambda`` those of the chosen
    way at each lambda. ``lambdas`` has lambda by ``errors`` and, where estimated, by ``em`` and ``cv``. ``floored`` and
    ``unseen`` are the shares of the hypotheses' segments that are floored, or whose context training never saw, for
    each component and for ``any``.
    """

    candidates: Candidates
    combination: Combination | None  # None for the first pass alone
    weights: Weights
    mbr: bool
    posterior_scale: float
    calibration: Calibration
    record: dict[str, Any] = field(default_factory=dict)
    sentences: SentencePass | None = None  # if scores of whole sentences join the total

    def __post_init__(self) -> None:
        require(self.weights.lm_weight > 0 and abs(self.weights.word_penalty) < 1e6, "lm_weight", "above 0")
        require(self.posterior_scale > 0, "posterior_scale", "above 0")
        require(self.candidates.nbest >= 0 and 0 <= self.candidates.reach <= 3, "nbest or reach", "in its range")
        if self.sentences:
            first = self.sentences.combination
            require(list(first.exponents if first else ()) == self.components, "sentences", "of the same components")

    @property
    def components(self) -> list[str]:
        """The names of the models needed besides the baseline."""
        return list(self.combination.exponents) if self.combination else []

    def words(self, rescored: Lattice) -> TimedWords:
        """The output for a rescored lattice, with calibrated confidences."""
        costs = rescored.costs(self.weights) * (self.posterior_scale / self.weights.lm_weight)
        found = (least_risk_words if self.mbr else best_words)(rescored, costs)
        return replace(found, confidences=self.calibration(found.confidences))

    def without_sentences(self) -> Settings:
        """The system that makes the shortlists, which needs no scores of whole sentences."""
        if not (how := self.sentences):
            return self
        output = how.posterior_scale or self.posterior_scale, how.calibration or self.calibration
        return Settings(self.candidates, how.combination, how.weights, self.mbr, *output, self.record)

    def under(self, config: Config) -> Settings:
        """With the user's own settings of the tables ``[decision]``, ``[segments]`` and ``[sentences]``."""
        settings = self if config["decision"]["neural_lm"] else self.without_sentences()
        chosen = with_given(
            config, "decision", Decision(settings.weights.lm_weight, settings.weights.word_penalty, self.mbr)
        )
        how = settings.sentences
        how = how and replace(how, options=with_given(config, "sentences", how.options))
        pruning = self.candidates.pruning
        candidates = replace(self.candidates, pruning=pruning and with_given(config, "segments", pruning))
        weights = Weights(chosen.lm_weight, chosen.word_penalty)
        return replace(settings, candidates=candidates, weights=weights, mbr=chosen.mbr, sentences=how)

    def as_json(self) -> dict[str, Any]:
        """The fields, less an unused `sentences`, so that settings from earlier releases stay the same."""
        return {key: value for key, value in asdict(self).items() if key != "sentences" or value}

    def save(self, path: Path) -> None:
        """Write the file `path`."""
        if self.sentences:
            write_json(path, _KIND, _VERSION, self.as_json())
        else:  # Earlier releases can read these.
            write_json(path, _KIND, 1, self.as_json())

    @classmethod
    def load(cls, path: Path) -> Settings:
        """Read a settings file, or the one in the folder `path`."""
        path = settings_file(path)
        stored = read_json(path, _KIND, _VERSION)
        try:
            check_settings(stored, cls)
            lists, sentences = stored["candidates"], stored.get("sentences")
            pruning = lists["pruning"] and SegmentOptions(**lists["pruning"])
            return cls(
                Candidates(Weights(**lists["first_pass"]), lists["nbest"], lists["reach"], pruning),
                _combination(stored["combination"], path),
                Weights(**stored["weights"]),
                stored["mbr"],
                stored["posterior_scale"],
                Calibration(**{name: float(value) for name, value in stored["calibration"].items()}),
                stored.get("record", {}),
                sentences and _sentence_pass(sentences, path),
            )
        except (KeyError, TypeError, ValueError, AttributeError, InputError) as error:
            detail = error.cause if isinstance(error, InputError) else str(error)
            raise InputError(f"these settings are damaged ({detail})", path, remedy="Tune the system again.") from None


def with_given[Options](config: Config, table: str, stored: Options) -> Options:
    """Stored options under those that the user gave. Those are left to `config`, whose errors name their line."""
    own = {key: value for key, value in vars(stored).items() if key not in config.given(table)}
    return config.build(table, type(stored), **own)


def _combination(stored: dict[str, Any] | None, path: Path) -> Combination | None:
    if not stored:
        return None
    exponents = {name: float(value) for name, value in stored["exponents"].items()}
    for name in exponents:  # each is the name of a folder
        check_inside(name, path, "Tune the system again.")
    fields: dict[str, Any] = stored | {"exponents": exponents}
    return Combination(**fields)


def _sentence_pass(stored: dict[str, Any], path: Path) -> SentencePass:
    listing = (
        SentenceOptions(**stored["options"]),
        _combination(stored["combination"], path),
        Weights(**stored["weights"]),
    )
    lm, calibration = stored["lm"] and NeuralLm(**stored["lm"]), stored.get("calibration")
    output = stored.get("posterior_scale"), calibration and Calibration(**calibration)
    return SentencePass(*listing, stored["ngram_weight"], stored["weight"], lm, *output)


def settings_file(path: Path) -> Path:
    """The settings file that `path` is, or holds."""
    return path / SETTINGS_FILE if path.is_dir() else path


def relative(path: Path, folder: Path) -> str:
    """`path` as a file in `folder` stores it, so that the two can move together."""
    return os.path.relpath(path.resolve(), folder.resolve())
