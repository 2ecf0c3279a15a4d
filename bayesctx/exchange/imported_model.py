"""Another toolkit's model in our terms: what each toolkit's reader hands to ``import-system``."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bayesctx.features.transforms import Projection
from bayesctx.lang.lexicon import Entry
from bayesctx.model.acoustic_model import AcousticModel

SAME_MODEL = "Check that the model's files belong together."  # the remedy when two of them disagree


@dataclass(frozen=True)
class ImportedModel:
    """What a reader makes of another toolkit's files.

    `model.phones` are in the order that `Lang` gives them: silence, spoken noise, then the rest sorted.
    """

    toolkit: str  # such as "Kaldi"
    files: Sequence[Path]  # all that was read
    model: AcousticModel
    projection: Projection | None = None
    first_pass: AcousticModel | None = None  # of unadapted frames, if `model` is speaker-adaptive; needs `projection`
    lexicon: Path | None = None  # the source's own, which is used if the user gives none
    entries: Sequence[Entry] = ()  # or the same already read, in the model's phones
    fillers: Sequence[Entry] = ()  # words for silence and noise, which join any lexicon
    silence_phones: Sequence[str] = ()  # the toolkit's names for these two in a lexicon, beside those of conf/
    noise_phones: Sequence[str] = ()
    usual_mean: np.ndarray | None = None  # (statics,) of the training speech before normalisation
    # By table, the values that suit this model better than those of conf/. The user's own settings still win.
    defaults: dict[str, dict[str, Any]] = field(default_factory=dict)
