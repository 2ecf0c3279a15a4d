"""An acoustic model: a tying, an output model and transitions, with what it was trained on."""

import importlib
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bayesctx.errors import InputError
from bayesctx.features.front_end import frame_shift
from bayesctx.formats.bundle import BundleFormat, array_fields, prefixed
from bayesctx.model.checks import check_model
from bayesctx.model.context import Context, ContextCounts
from bayesctx.model.interfaces import OutputModel, Tying

MODEL_FILE = "model.npz"
_FORMAT = BundleFormat("acoustic model", 1, check_model)

# The name that a file stores -> the module, by default of this package, and the class that reads it.
_PARTS = {
    "tree": ("tree", "DecisionTree"),
    "skipping tree": ("tree", "SkippingTree"),
    "hmnet": ("hmnet", "HMnet"),
    "triphones": ("triphone_table", "TriphoneTable"),
    "skipping triphones": ("triphone_table", "SkippingTable"),
    "mixtures": ("mixtures", "GaussianMixtures"),
    "codebooks": ("codebooks", "SharedCodebooks"),
    "conditioned": ("conditioned", "ConditionedMixtures"),
    "softmax": ("neural.states", "StateClassifier"),
    "heads": ("neural.heads", "ContextHeads"),
}


@dataclass(frozen=True)
class AcousticModel:
    """A state either repeats, with its self-loop probability, or passes to the next one on its path."""

    phones: tuple[str, ...]
    features: dict[str, Any]
    tying: Tying
    outputs: OutputModel
    self_loop: np.ndarray  # (S,)
    seen: ContextCounts

    @property
    def context(self) -> Context:
        """The neighbours that the model sees."""
        return self.tying.context

    @property
    def state_count(self) -> int:
        """How many tied states the model has."""
        return len(self.self_loop)

    @property
    def frame_shift(self) -> float:
        """The seconds from one of its frames to the next."""
        return frame_shift(self.features)

    def transition_costs(self) -> tuple[np.ndarray, np.ndarray]:
        """Each state's cost per frame and per visit: n frames at self-loop p cost -(n - 1) ln p - ln(1 - p)."""
        return self._transition_costs

    @cached_property
    def _transition_costs(self) -> tuple[np.ndarray, np.ndarray]:
        self_loop = self.self_loop.astype(np.float64)
        return -np.log(self_loop), np.log(self_loop) - np.log1p(-self_loop)

    def times_seen(self, windows: np.ndarray) -> np.ndarray:
        """How often training saw the context of each window."""
        return self.seen.lookup(self.context.view(windows))

    def check_phones(self, phones: tuple[str, ...], source: Path | None) -> None:
        """Refuse a lexicon, alignment or lattice that numbers its phones otherwise."""
        if tuple(phones) != self.phones:
            odd = " ".join(sorted(set(phones) ^ set(self.phones))[:10]) or "their order"
            remedy = "Use the lexicon that the model was trained with, or train again."
            raise InputError(f"its phones differ from the model's ({odd})", source, remedy=remedy)

    def check_features(self, settings: dict[str, Any], source: Path | None) -> None:
        """Refuse features made with other settings."""
        check_same_features(settings, self.features, source)

    def save(self, path: Path) -> None:
        """Write the file `path`."""
        names = {class_name: name for name, (_, class_name) in _PARTS.items()}
        arrays = {"stay": self.self_loop}
        for part in ("tying", "outputs", "seen"):
            arrays |= prefixed(part, array_fields(getattr(self, part)))
        meta = {
            "phones": self.phones,
            "features": self.features,
            "context": asdict(self.context),
            "tying": names[type(self.tying).__name__],
            "outputs": names[type(self.outputs).__name__],
        }
        _FORMAT.write(path, arrays, meta)

    @classmethod
    def load(cls, path: Path) -> AcousticModel:
        """Read a model file, or the one in the folder `path`."""
        bundle = _FORMAT.read(model_file(path))
        meta = bundle.meta
        tying = _part_class(meta["tying"], path)(Context.from_meta(meta["context"]), **bundle.under("tying"))
        outputs = _part_class(meta["outputs"], path)(**bundle.under("outputs"))
        seen = ContextCounts(**bundle.under("seen"))
        return cls(tuple(meta["phones"]), meta["features"], tying, outputs, bundle["stay"], seen)


def check_same_features(settings: dict[str, Any], wanted: dict[str, Any], source: Path | None) -> None:
    """Refuse features whose settings are not those that a model was trained on."""
    if 0 < settings.get("rate", 0) < wanted.get("rate", 0):
        cause = f"these features are of audio at {settings['rate']} Hz, the model's at {wanted['rate']} Hz"
        remedy = "Upsampling restores nothing: train on features from 'bayesctx mfcc --rate' with the lower rate."
        raise InputError(cause, source, remedy=remedy)
    odd = sorted(key for key in settings.keys() | wanted.keys() if settings.get(key) != wanted.get(key))
    if odd:
        pairs = "; ".join(f"{key} is {settings.get(key)}, the model's {wanted.get(key)}" for key in odd[:4])
        remedy = "Extract them again with the model's settings."
        if "trunk" in odd and "trunk" in wanted:
            remedy = "Give the output of 'bayesctx network-features' for this network."
        raise InputError(f"these features do not suit the model: {pairs}", source, remedy=remedy)


def model_file(path: Path) -> Path:
    """The model file that `path` is, or holds."""
    return path / MODEL_FILE if path.is_dir() else path


def _part_class(name: str, path: Path) -> Any:
    if name not in _PARTS:
        raise InputError(f"this release does not know the model's '{name}'", path, remedy="Upgrade bayesctx.")
    module, class_name = _PARTS[name]
    return getattr(importlib.import_module(f"bayesctx.{module if '.' in module else f'model.{module}'}"), class_name)
