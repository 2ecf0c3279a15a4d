"""The group neural, in the recipe for users' own recordings, which also chooses the weight to search with."""

import json

import pytest
import tiny
from recipe_runs import SETTINGS, rates, recipe_in_this_process
from tiny_lm import save_tiny_lm

from bayesctx.corpus.datadir import read_transcripts


@pytest.mark.slow
def test_the_custom_recipe_trains_a_network_and_rescores_with_its_heads(tmp_path, cli):
    pytest.importorskip("torch", reason="needs the extra 'neural'")
    tiny.write_corpus(corpus := tmp_path / "corpus")
    (tmp_path / "settings.toml").write_text(tiny.SETTINGS + SETTINGS)
    options = "--corpus", corpus, "--lexicon", corpus / "lexicon.txt", "--config", tmp_path / "settings.toml"
    options += "--compositions", "C1Lsk3Rsk3"
    save_tiny_lm(tmp_path / "model", sentences=list(read_transcripts(corpus / "train").values()))
    options += "--experiments", "lm,neural", "--neural-lm", tmp_path / "model"
    recipe_in_this_process("custom", *options, "--work", work := tmp_path / "work")
    rows = {
        "tdnn",
        "tdnn-C1L3R3-lm",
        *(f"tdnn+{name}.loglinear" for name in ("C1L3R3", "control", "C1Lfar4Rfar4", "C1L3R3-gmm", "C1Lsk3Rsk3")),
    }
    assert all(rates(work)[row, name] < 35 for row in rows for name in ("dev", "test"))
    control = json.loads((work / "systems/tdnn+control.loglinear/settings.json").read_text())
    assert set(control["combination"]["exponents"]) == {"L2", "R2", "C1"}
    assert (work / "tdnn/pilot/search.toml").is_file() and "Training of the networks" in (
        work / "report.html"
    ).read_text()

    # The network's tied states are not those of the GMM that adapts its features, so its system has two graphs.
    row, words = "tdnn+C1L3R3-gmm.loglinear", tmp_path / "words.txt"
    words.write_text("sum s u m\n")
    assert cli("make-system", "--system", row, work, made := tmp_path / "made")[0] == 0
    assert cli("update-system", "--lexicon", words, "--probability", 1e-9, made, tmp_path / "updated")[0] == 0
    expected = read_transcripts(work / "systems" / row / "dev/hyp.txt")
    for system in (made, tmp_path / "updated"):
        status, out, _ = cli("transcribe", "--nj", 1, system, work / "data/dev")
        found = {key: tuple(said) for key, *said in map(str.split, out.splitlines())}
        assert status == 0 and sum(found[key] != tuple(expected[key]) for key in expected) <= 1
    assert cli("align", "--nj", 1, made, work / "data/dev", tmp_path / "aligned")[0] == 0
    assert len((tmp_path / "aligned/problems.tsv").read_text().splitlines()) == 1
