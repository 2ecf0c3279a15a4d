"""The group neural, in the recipe for users' own recordings, which also chooses the weight to search with."""

import json

import pytest
import tiny
from recipe_runs import SETTINGS, rates, recipe_in_this_process


@pytest.mark.slow
def test_the_custom_recipe_trains_a_network_and_rescores_with_its_heads(tmp_path):
    pytest.importorskip("torch", reason="needs the extra 'neural'")
    tiny.write_corpus(corpus := tmp_path / "corpus")
    (tmp_path / "settings.toml").write_text(tiny.SETTINGS + SETTINGS)
    options = "--corpus", corpus, "--lexicon", corpus / "lexicon.txt", "--config", tmp_path / "settings.toml"
    recipe_in_this_process("custom", *options, "--work", work := tmp_path / "work", "--experiments", "neural")
    rows = {"tdnn", *(f"tdnn+{name}.loglinear" for name in ("C1L3R3", "control", "C1Lfar4Rfar4", "C1L3R3-gmm"))}
    assert all(rates(work)[row, name] < 35 for row in rows for name in ("dev", "test"))
    control = json.loads((work / "systems/tdnn+control.loglinear/settings.json").read_text())
    assert set(control["combination"]["exponents"]) == {"L2", "R2", "C1"}
    assert (work / "tdnn/pilot/search.toml").is_file() and "Training of the networks" in (
        work / "report.html"
    ).read_text()
