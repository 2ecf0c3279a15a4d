"""The chart of a network's training."""

from types import SimpleNamespace

import pytest

from bayesctx.errors import InputError
from bayesctx.formats.json_files import write_json
from bayesctx.neural.stages import CURVE_FILE, CURVE_FORMAT
from bayesctx.report.networks import training_curves


def charts(work, stored):
    (work / "net").mkdir()
    write_json(work / "net" / CURVE_FILE, *CURVE_FORMAT, stored)
    systems = {name: SimpleNamespace(model=work / name.partition("+")[0]) for name in ("gmm", "net", "net+C1L3R3")}
    return list(training_curves(SimpleNamespace(work=work, systems=systems)))


def test_one_curve_runs_through_the_earlier_training_and_the_network_s_own(tmp_path):
    earlier = [{"epoch": n, "training_states": 4 / n, "held_out_states": 3.0} for n in (1, 2)]
    (chart,) = charts(tmp_path, {"epochs": [{"epoch": 1, "training_states": 1.5}], "earlier": earlier})
    training, held_out = (line.get_xydata().tolist() for line in chart.figure.axes[0].lines)
    assert training == [[1, 4], [2, 2], [3, 1.5]] and held_out == [[1, 3], [2, 3]]
    assert "Up to epoch 2" in chart.caption


def test_a_damaged_curve_is_named(tmp_path):
    with pytest.raises(InputError, match=r"training\.json: this training curve file is damaged"):
        charts(tmp_path, {"epochs": [{"training_states": "low"}]})
