"""Checks that stop training at the first NaN or infinity, which would otherwise spread through every later round."""

from pathlib import Path

import numpy as np

from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.formats.bundle import array_fields
from bayesctx.formats.text import some
from bayesctx.model.acoustic_model import AcousticModel

_LARGEST_VALUE = 1e15  # Squares of features are summed in float32, which ends near 3e38.


def check_statistics(statistics: np.ndarray, features: FeatureSet) -> None:
    """Refuse sums over `features` that do not fit float32, naming the utterances that are to blame.

    The sums are far fewer than the frames, so the frames are read again only when something is wrong.
    """
    if np.all(np.abs(statistics) <= np.finfo(np.float32).max):
        return
    damaged = [key for key in features.ids if not np.all(np.abs(features.read(key)) < _LARGEST_VALUE)]
    cause = f"the features of {some(damaged or list(features.ids))} hold values that are NaN, infinite or too large"
    raise InputError(cause, features.path, remedy="Extract those features again, or leave the utterances out.")


def save_trained(model: AcousticModel, path: Path, step: str) -> None:
    """Write the model that `step` of a stage has estimated, unless one of its parameters is not finite."""
    for name, values in (array_fields(model.outputs) | {"self-loop probabilities": model.self_loop}).items():
        if count := np.count_nonzero(~np.isfinite(values)):
            cause = f"training stopped at step '{step}', because {count} of the model's {name} became NaN or infinite"
            raise InputError(cause, remedy="Check the features, and any model that this stage starts from.")
    model.save(path)
