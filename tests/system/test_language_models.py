"""Rescoring with other language models, from the stages to a finished system."""

import json
import shutil

import pytest
from tiny_lm import save_tiny_lm

from bayesctx import System
from bayesctx.corpus.datadir import read_transcripts
from bayesctx.errors import InputError
from bayesctx.evaluate.wer import count_errors
from bayesctx.lm.ngram import NgramModel
from bayesctx.rescore.settings import Settings

WIDE = "tri/wide_dev systems/wide.loglinear"


@pytest.fixture
def run(cli, tuned_work, tmp_path, monkeypatch):
    """Runs a call in a copy of the work folder, and gives what it wrote on standard error."""
    monkeypatch.chdir(shutil.copytree(tuned_work, tmp_path / "work", ignore=shutil.ignore_patterns("made")))
    (tmp_path / "wide.toml").write_text("segments.rescore_beam = 40\nsentences.beam = 40\n")
    monkeypatch.setenv("BAYESCTX_CONFIG", f"data/settings.toml:{tmp_path / 'wide.toml'}")
    monkeypatch.setenv("BAYESCTX_NJ", "1")

    def run(call, status=0):
        code, _, error = cli(*call.split())
        assert code == status, error
        return error

    return run


def tune_wide_context(run):
    """The row of `WIDE`, on lattices that keep more of the right words than the usual beam does here."""
    run("decode --beam 40 --lattice-beam 25 data/dev tri/graph tri tri/deep_dev")
    run("score-segments C1L3R3 data/dev tri/deep_dev tri tri/wide_dev")
    run("estimate-weights --mbr --decisions loglinear C1L3R3 data/dev tri/wide_dev systems/wide")
    run(f"rescore data/dev {WIDE}")


def heard_by(folder, work, settings=None):
    system, heard = System.load(folder, settings), {}
    for speaker in ("dev0", "dev1"):
        found = system.transcribe_speaker(sorted(work.glob(f"data/dev/{speaker}-*.wav")))
        heard |= {each.name: each.text.split() for each in found}
    return heard


def evaluated(work, row):
    return {key: list(words) for key, words in read_transcripts(work / "systems" / row / "dev/hyp.txt").items()}


@pytest.mark.parametrize(("lists", "lm"), [("lattices", "other"), ("nbest", "other/lm.arpa.gz")])
def test_a_system_holds_its_rescoring_ngram_model(run, tmp_path, lists, lm):
    work = tmp_path / "work"
    run("train-lm --order 4 data/dev other")
    run(f"rescore-lm {lm} tri/{lists}_dev tri/other_dev")
    run("tune-first-pass data/dev tri/other_dev systems/other")
    run("rescore data/dev tri/other_dev systems/other")
    run("make-system --system other . final")
    assert heard_by("final", work) == evaluated(work, "other") != evaluated(work, "tri")
    audio, system = work / "data/dev/dev0-00.wav", System.load("final")
    for each in [*system.nbest(audio, 3), *system.rescore(audio, ["kim us", "sam"])]:
        assert each.lm_cost == pytest.approx(NgramModel.load(work / "other").sentence_cost(each.text.split()), abs=1e-3)
    (work / "new.txt").write_text("sum s u m\n")
    run("update-system --lexicon new.txt final grown")
    assert "sum" in NgramModel.load(work / "grown/rescoring_lm").words
    run("update-system --lm lm final plain")
    assert not (work / "plain/rescoring_lm").exists()
    run("train-lm --order 2 data/dev other")
    assert "stale" in run("make-system --system other . final", 1)


@pytest.mark.parametrize(("tuned", "scale"), [(WIDE, 1000), ("tri/nbest_dev systems/tri", 0.001)])
def test_a_table_on_any_scale_joins_the_total(run, tmp_path, tuned, scale):
    work, (lists, row) = tmp_path / "work", tuned.split()
    if tuned == WIDE:
        tune_wide_context(run)
    run(f"list-sentences {tuned} listed")
    truth, listed = read_transcripts(work / "data/dev"), read_transcripts(work / "listed/sentences.txt")
    errors = {key: count_errors(truth[key.rpartition("-")[0]], words).errors for key, words in listed.items()}
    (work / "table").write_text("".join(f"{key} {5 - scale * each}\n" for key, each in sorted(errors.items())))
    run(f"tune-sentences data/dev {tuned} table systems/own")
    run(f"rescore --sentence-scores table data/dev {lists} systems/own")
    found, record = read_transcripts(work / "systems/own/dev/hyp.txt"), Settings.load(work / "systems/own").record
    total = sum(count_errors(truth[key], found[key]).errors for key in truth)
    assert total == record["dev_errors"] < 0.6 * Settings.load(work / row).record["dev_errors"]
    assert "another program" in run("make-system --system own . final", 1)
    assert "Give --sentence-scores" in run(f"rescore data/dev {lists} systems/own", 1)
    assert "no sentence weight" in run(f"rescore --sentence-scores table data/dev {tuned}", 1)
    (work / "table").write_text("".join(f"{key} 0\n" for key in list(errors)[1:]))
    assert "no score for dev0-00-" in run(f"rescore --sentence-scores table data/dev {lists} systems/own", 1)
    (work / "table").write_text("".join(f"{key} {each}\n" for key, each in errors.items()))
    assert "must have a higher score" in run(f"tune-sentences data/dev {tuned} table systems/own")
    for text, cause in {"a 1 2": "not an id and", "a nan": "not a finite", "a 1\na 2": ":2: 'a' has another"}.items():
        (work / "table").write_text(text)
        assert cause in run(f"tune-sentences data/dev {tuned} table systems/own", 1)


@pytest.mark.slow
def test_a_system_holds_its_neural_language_model(run, tmp_path):
    work = tmp_path / "work"
    save_tiny_lm(tmp_path / "model", sentences=list(read_transcripts(work / "data/dev").values()))
    tune_wide_context(run)
    run(f"list-sentences {WIDE} listed")
    run(f"score-sentences --model {tmp_path / 'model'} --case lower listed scored")
    run(f"tune-sentences data/dev {WIDE} scored systems/neural")
    run("rescore --sentence-scores scored data/dev tri/wide_dev systems/neural")
    wrong = "rescore --sentence-scores scored/scores.txt data/dev tri/wide_dev systems/neural"
    assert "not scores of the model" in run(wrong, 1)
    run("make-system --system neural . final")
    shutil.rmtree(tmp_path / "model")
    run("update-system --lm lm final copy")
    assert heard_by("copy", work) == evaluated(work, "neural") != evaluated(work, "wide.loglinear")
    audio, system = work / "data/dev/dev0-01.wav", System.load("final")
    best = system.nbest(audio)[0]
    assert system.rescore(audio, ["us", best.text])[0].lm_cost == pytest.approx(best.lm_cost, abs=0.2)
    (work / "final/neural_lm/config.json").write_text(json.dumps({}))
    assert heard_by("final", work, {"decision": {"neural_lm": False}}) == evaluated(work, "wide.loglinear")
    with pytest.raises(InputError, match="not the language model that was used"):
        System.load("final", {"device": {"precision": "float32"}}).transcribe(audio)


@pytest.mark.parametrize("row", ["tri", "tri+C1L3R3.none"])
def test_a_system_gives_nbest_lists_under_the_users_settings(tuned_work, row):
    audio, system = tuned_work / "data/dev/dev0-01.wav", System.load(tuned_work / "made" / row)
    system = system.with_settings({"decode": {"beam": 60, "lattice_beam": 50}, "segments": {"rescore_beam": 50}})
    found = system.nbest(audio, 5)
    assert [each.index for each in found] == list(range(5)) and len({each.text for each in found}) == 5
    assert [each.cost for each in found] == sorted(each.cost for each in found)
    assert found[0].text == system.with_settings({"decision": {"mbr": False}}).transcribe(audio).text
    lm = NgramModel.load(tuned_work / "lm")
    assert [each.lm_cost for each in found] == pytest.approx([lm.sentence_cost(each.text.split()) for each in found])
    assert len(system.with_settings({"decode": {"lattice_beam": 0}}).nbest(audio)) == 1
    short, long = (system.with_settings({"decision": {"word_penalty": each}}).transcribe(audio) for each in (99, -99))
    assert len(short.words) < len(long.words) and system.nbest(audio, 5) == found
    with pytest.raises(InputError, match="'lm_weight' must be above 0"):
        system.with_settings({"decision": {"lm_weight": 0}})
    with pytest.raises(InputError, match="'count' must be"):
        system.nbest(audio, 0)
