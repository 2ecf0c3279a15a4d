"""How the neural networks of a run learnt."""

import os
from collections.abc import Iterator

from bayesctx.neural.stages import read_curve
from bayesctx.report import plots
from bayesctx.report.markup import Block, Chart
from bayesctx.report.run import Run

_CURVES = {"training_states": "training, with augmentation", "held_out_states": "held out"}


def training_curves(run: Run) -> Iterator[Block]:
    """For each first pass that is a network, its loss after every epoch, with those of the network it started from."""
    for number, model in enumerate(dict.fromkeys(system.model for system in run.systems.values() if system.model)):
        earlier, own = read_curve(model)
        rows: dict[float, dict[str, float]] = dict(enumerate([*earlier, *own], 1))
        losses = {name: {epoch: row[key] for epoch, row in rows.items() if key in row} for key, name in _CURVES.items()}
        if series := {name: points for name, points in losses.items() if points}:
            caption = f"Cross-entropy of the tied states while {os.path.relpath(model, run.work)} was trained."
            if earlier:
                caption += f" Up to epoch {len(earlier)}, the curve is that of the network which it started from."
            yield Chart(f"training-{number}", caption, plots.lines(series, "Epoch", "Nats a frame"))
