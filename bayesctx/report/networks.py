"""How the neural networks of a run learnt."""

import os
from collections.abc import Iterator

from bayesctx.formats.json_files import read_json
from bayesctx.neural.stages import CURVE_FILE, CURVE_FORMAT
from bayesctx.report import plots
from bayesctx.report.markup import Block, Chart
from bayesctx.report.run import Run

_CURVES = {"training_states": "training, with augmentation", "held_out_states": "held out"}


def training_curves(run: Run) -> Iterator[Block]:
    """For each first pass that is a network, its loss after every epoch: by cross-entropy, and then on sequences."""
    first_passes = dict.fromkeys(system.model for system in run.systems.values() if system.model)
    for number, model in enumerate(each for last in first_passes for each in (last / "cross_entropy", last)):
        if (model / CURVE_FILE).is_file():
            rows = read_json(model / CURVE_FILE, *CURVE_FORMAT)["epochs"]
            if len(rows) < 2 and (model / "cross_entropy" / CURVE_FILE).is_file():
                continue  # one epoch of sequence training makes no curve
            series = {name: {row["epoch"]: row[key] for row in rows} for key, name in _CURVES.items() if key in rows[0]}
            caption = f"Cross-entropy of the tied states while {os.path.relpath(model, run.work)} was trained."
            yield Chart(f"training-{number}", caption, plots.lines(series, "Epoch", "Nats a frame"))
