"""Each group of experiments, and the accents recipe, on the synthetic corpus."""

import json

import pytest
from recipe_runs import DEFAULT_ROWS, options_for, rates, recipe_in_this_process, write_corpora

from bayesctx.jobs.provenance import Provenance

pytestmark = pytest.mark.slow
DECISIONS = ("none", "hard", "soft")
NETWORKS = ("sat", "em", "observed", "weights", "means", "narrow")
SANE_WER = 35  # guessing among the twelve words makes about 90% errors
ROWS = {
    "paper": {
        *(f"mono+{name}.{how}" for name in ("C2", "C3", "C1L2R2") for how in DECISIONS),
        *(f"tri+{name}.{how}" for name in ("C5", "C3L4R4", "C1Lsk3Rsk3", "C1C3Csk3", "control") for how in DECISIONS),
        *("tri+C1L3R3.soft-em", "tri+C1L3R3.soft-cv", "sss", *(f"sss+C1L3R3.{how}" for how in DECISIONS)),
        *("tri-0.04h", "tri-0.04h+C5.soft", "tri-0.04h+C1L3R3.soft"),
    },
    "adapted": {
        *("lda", "lda-pron", "sat", "mmi", "tri-mbr"),
        *(f"{base}+{name}.loglinear" for base in ("sat", "mmi", "tri-mbr") for name in ("C1L3R3", "control")),
    },
    "hmmbn": {
        *("bn-a", "bn-b", "sat"),
        *(f"bn-{name}{end}" for name in NETWORKS for end in ("", ".baseline")),
    },
    "polyphones": {"sat", *(f"poly{width}{end}" for width in (1, 2, 3) for end in ("", "-sat"))},
}
OWN_ROWS = {"mmi+far.loglinear", *(f"tri+far.{how}" for how in DECISIONS)}
OWN_COMPOSITION = """
contexts.L4far = { offsets = [-3, -2, -1] }
compositions.far = [["L4far", 1], ["R3", 1], ["C1", -1]]
"""


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    """The groups share one run, since each would repeat the baseline and the report."""
    write_corpora(folder := tmp_path_factory.mktemp("experiments"))
    options = [*options_for(folder), "--work", folder / "work", "--experiments", ",".join([*ROWS, "isolated"])]
    (folder / "far.toml").write_text(OWN_COMPOSITION)
    options += ["--config", folder / "far.toml", "--compositions", "far"]
    recipe_in_this_process("librispeech", *options, smaller_hours="0.04")
    return folder / "work"


def assert_sane(found, rows):
    assert {(row, name) for row in rows for name in ("dev", "test")} <= found.keys()
    assert not {key: wer for key, wer in found.items() if key[0] in rows and wer > SANE_WER}


@pytest.mark.xdist_group("experiments")
class TestTheGroups:
    @pytest.mark.parametrize("group", ROWS)
    def test_a_group_gives_its_rows(self, work, group):
        assert_sane(rates(work), ROWS[group])

    def test_the_user_s_own_composition_gives_its_rows(self, work):
        assert_sane(rates(work), OWN_ROWS)

    def test_the_best_row_is_finished_and_none_is_stale(self, work):
        systems = {path.name for path in work.glob("systems/*")}
        assert systems | {"best"} == {row for row, _ in rates(work)} == DEFAULT_ROWS.union(OWN_ROWS, *ROWS.values())
        name = json.loads((work / "final/system.json").read_text())["name"]
        assert rates(work)["best", "dev"] == rates(work)[name, "dev"] <= rates(work)["tri", "dev"]

    def test_isolated_words_are_recognised_with_every_kind_of_unit(self, work):
        header, *lines = (line.split("\t") for line in (work / "isolated/results.tsv").read_text().splitlines())
        rows = [dict(zip(header, line, strict=True)) for line in lines]
        kinds = {(unit, limit) for unit in ("phone", "demi-syllable") for limit in ("none", "one", "word")}
        assert {(row["unit"], row["limit"]) for row in rows if row["set"] == "test"} == kinds
        assert all(int(row["errors"]) < int(row["tokens"]) * SANE_WER / 100 for row in rows)

    def test_the_user_s_beams_win_over_the_adapted_group_s(self, work):
        provenance = Provenance(work)
        for folder, own in {"mmi/lattices_dev": ("lm_weight", 12), "mmi/denlats": ("max_active", 400)}.items():
            used = provenance.maker(provenance.current(work / folder / "hyp.txt")).options["decode"]
            assert (used["beam"], used["lattice_beam"]) == (20, 14) and own in used.items()


def test_the_accents_recipe_gives_its_tables_and_figure(tmp_path):
    write_corpora(tmp_path)
    recipe_in_this_process("accents", *options_for(tmp_path, "corpus"), "--work", tmp_path / "work", "--nj", 1)
    rows = {"tri", "best", *(f"bn-{letter}{end}" for letter in "abcd" for end in ("", ".baseline"))}
    for model in ("tri", "bn-a"):
        for own, other in (("native", "mandarin"), ("mandarin", "native")):
            rows |= {f"{model}.train-{own}.mix{size:02}.test-{own}" for size in (5, 10, 15, 20)}
            rows.add(f"{model}.train-{own}.mix15.test-{other}")
    found = rates(tmp_path / "work")
    assert {row for row, _ in found} == rows
    assert_sane(found, rows)
