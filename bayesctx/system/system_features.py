"""The features that a finished system's model scores, as a data directory that every stage can read.

This only chooses among the ordinary stages, so `make-system` can follow their records back as it does in a recipe.
"""

from pathlib import Path

from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.features.extract import Extraction, extract
from bayesctx.features.project import check_folder_for_archives, project_features
from bayesctx.jobs.stage import JobOptions
from bayesctx.system.parts import Parts
from bayesctx.train.adaptation.adapt import adapt_features

_UNTRANSFORMED = "statics"  # the folder, inside the output, of the front end's own frames


def system_features(system: Path, data: Path, out: Path, config: Config, jobs: JobOptions) -> None:
    """Run the system's front end on `data`, then any projection and speaker adaptation, into `out`."""
    parts = Parts.load(system).with_settings(config)
    if parts.trunk:
        remedy = "Give a GMM system; a network's frames come from 'bayesctx network-features'."
        raise InputError("this system is a neural network", system, remedy=remedy)
    if parts.adaptation and not parts.graph:
        remedy = "Import it again with --arpa FILE, or add one with 'bayesctx update-system'."
        raise InputError(
            "this system needs a language model, to adapt to speakers by recognising them", system, remedy=remedy
        )
    check_folder_for_archives(data, out)
    front_end, base = parts.front_end.configured(config), out / _UNTRANSFORMED if parts.projection else out
    kind = Extraction("system-features", {"front_end": front_end.settings}, lambda _: front_end)
    extract(kind, data, base, config.override({"extract": {"rate": front_end.rate}}), jobs)
    if adaptation := parts.adaptation:
        adapt_features(base, system / "graph", system / "adaptation", out, adaptation.adapt, adaptation.fmllr, jobs)
    elif parts.projection:
        project_features(base, system / "model", out)
