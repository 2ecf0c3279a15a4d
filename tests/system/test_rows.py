"""A system is made only of the files that were evaluated, and a row whose sources changed is stale."""

import json
import shutil

import pytest

from bayesctx import System
from bayesctx.evaluate.results import read_results

RESCORED = "tri+C1L3R3.none"


@pytest.fixture
def work(tuned_work, tmp_path, monkeypatch):
    """A copy of the work folder, which is also the current folder."""
    work = shutil.copytree(tuned_work, tmp_path / "work", ignore=shutil.ignore_patterns("made", "*.wav", "log"))
    monkeypatch.chdir(work)
    monkeypatch.setenv("BAYESCTX_CONFIG", "data/settings.toml")
    monkeypatch.setenv("BAYESCTX_NJ", "1")
    return work


@pytest.fixture
def run(cli):
    def run(*calls):
        for call in calls:
            status, out, err = cli(*call.split())
            assert status == 0, err
        return out

    return run


def refusal(cli, name="best"):
    status, _, err = cli("make-system", "--system", name, ".", "final")
    assert status == 1
    return err


def stale(table):
    """The stale rows of a printed table, each with the file that it blames."""
    return {row[0]: row[3].lstrip("(") for row in map(str.split, table.splitlines()) if row[1] == "stale"}


def listed(work):
    return {each.system for each in read_results(work)}


def test_a_copied_work_folder_gives_the_same_system(work, tuned_work, run, cli):
    assert not stale(run("results ."))
    run("make-system --system mmi . final")
    for file in ("graph/graph.npz", "lang/lang.npz", "adaptation/first_pass.npz", "model/model.npz"):
        assert (work / "final" / file).read_bytes() == (tuned_work / "made/mmi" / file).read_bytes()
    shutil.rmtree(work / "sat/lang")
    assert "lexicon that it was decoded with is gone" in refusal(cli, "mmi")


def test_a_rebuilt_graph_is_named_and_not_shipped(work, run, cli):
    run("results .", "train-lm --order 1 data/train unigram", "make-graph lang unigram tri tri/graph")
    assert "tri/graph/graph.npz has changed" in refusal(cli) and "tri/graph/graph.npz" in refusal(cli, RESCORED)
    assert stale(run("results .")) == dict.fromkeys(["tri", RESCORED], "tri/graph/graph.npz")
    assert listed(work) == {"lda", "mmi"} and not (work / "final").exists()
    run("make-graph lang lm tri tri/graph", "results .")
    assert listed(work) == {"tri", RESCORED, "lda", "mmi", "best"}


@pytest.mark.parametrize(
    ("call", "rows", "file"),
    [
        (
            "train-component --gaussians 1 L3 data/train tri tri/components/L3",
            [RESCORED],
            "tri/components/L3/model.npz",
        ),
        ("tune-first-pass --mbr data/dev tri/nbest_dev systems/tri", ["tri"], "systems/tri/settings.json"),
        ("make-nbest --count 2 tri/lattices_test tri/nbest_test", ["tri"], "tri/nbest_test/lattices"),
        ("train-lda --dim 10 --splice 2 data/train tri lda", ["lda", "mmi"], "lda/transforms.npz"),
    ],
)
def test_a_stage_that_is_run_again_makes_only_its_own_rows_stale(work, run, cli, call, rows, file):
    found = stale(run(call, "results ."))
    assert list(found) == rows and all(blamed.startswith(file) for blamed in found.values())
    assert file in refusal(cli, rows[0]) and not listed(work) & set(rows)


def test_rows_from_other_training_data_are_stale(work, run, cli):
    text = work / "data/train/text"
    text.write_text(text.read_text().replace("\n", " us\n", 1))
    assert set(stale(run("results .")).values()) == {"data/train/text"} and not listed(work)
    assert "data/train/text has changed" in refusal(cli)


def test_best_is_neither_edited_nor_foreign_nor_of_other_data(work, run, cli):
    shutil.copytree(work / "systems/tri", work / "systems/edited")
    shutil.copytree(work / "systems/tri", work / "systems/foreign", ignore=shutil.ignore_patterns(".bayesctx"))
    shutil.copytree(work / "systems/foreign", work / "systems/earlier")
    for name in ("dev", "test"):
        (work / "systems/earlier" / name / "hyp.txt").write_text("another-corpus-1 us\n")
        perfect = (work / "data" / name / "text").read_text()
        (work / "systems/foreign" / name / "hyp.txt").write_text(perfect)
        (work / "systems/edited" / name / "hyp.txt").write_text(perfect + "\n")
    status, table, err = cli("results", ".")
    assert status == 0 and set(stale(table)) == {"earlier", "edited"} and "foreign is not a candidate" in err
    rows = {each.system: each for each in read_results(work) if each.set == "dev"}
    assert rows["best"].errors == min(rows["tri"].errors, rows[RESCORED].errors) and rows["foreign"].errors == 0
    (work / "final").mkdir()
    (work / "final/keep.txt").write_text("mine")
    run("make-system . final")
    assert rows["best"].hyp == f"systems/{System.load(work / 'final').name}/dev/hyp.txt"
    assert (work / "final/keep.txt").read_text() == "mine"
    assert "Choose from" in refusal(cli, "none") and "own sources" in cli("make-system", ".", "tri")[2]


def test_dev_and_test_must_be_decoded_alike(work, run, cli):
    run(
        "decode --beam 9 data/test tri/graph tri tri/lattices_test",
        "make-nbest tri/lattices_test tri/nbest_test",
        "rescore data/test tri/nbest_test systems/tri",
    )
    assert "different search options" in refusal(cli, "tri")


def test_a_folder_without_records_gets_them_from_stages_that_are_up_to_date(work, run, cli):
    for path in list(work.rglob("*.provenance")):
        path.unlink()
    assert not stale(run("results .")) and "run the recipe again" in refusal(cli)
    for call in (
        "make-graph lang lm lda lda/graph",
        "decode lda/data/dev lda/graph lda lda/lattices_dev",
        "rescore lda/data/dev lda/lattices_dev systems/lda",
    ):
        assert "is up to date" in cli(*call.split())[2]
    run("make-system --system lda . final")


def test_a_component_s_name_cannot_leave_the_system(tuned_work, tmp_path, cli):
    path = shutil.copytree(tuned_work / "made" / RESCORED, tmp_path / "system") / "settings.json"
    settings = json.loads(path.read_text())
    settings["combination"]["exponents"]["../../planted"] = settings["combination"]["exponents"].pop("L3")
    path.write_text(json.dumps(settings))
    status, _, err = cli("update-system", "--lm", tuned_work / "lm", path.parent, tmp_path / "out")
    assert status == 1 and "../../planted" in err and "inside its folder" in err


def test_a_name_like_a_formula_stays_text(work, run):
    (work / "systems/tri").rename(work / "systems/=1+1")
    assert not stale(run("results ."))
    assert "\n'=1+1\tdev\t" in (work / "results.tsv").read_text() and "=1+1" in listed(work)
