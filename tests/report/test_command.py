"""``bayesctx report`` on small work folders that are written by hand."""

import os
import re
import shutil
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesctx.corpus.scoring_settings import ScoringSettings
from bayesctx.report.markup import number, tag

RESCORED = "tri+mine.soft"
SAID = {"a-1": "<script>alert(1)</script> R&D said", "$b$<i>-1": "שלום עולם טוב", "话者-1": "你好 世界", "a-2": ""}
BEFORE = SAID | {"a-1": "</dd> R&D", "话者-1": "你好 世界 啊"}
AFTER = SAID | {"$b$<i>-1": 'שלום "x" טוב'}


def write_table(path, table):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{key} {value}\n" for key, value in table.items()), encoding="utf-8")


@pytest.fixture
def make_work(tmp_path, cli):
    def make(systems, sets=("dev", "test")):
        work = tmp_path / "a <b> & c"
        for part in sets:
            write_table(work / "data" / part / "text", SAID)
            write_table(work / "data" / part / "utt2spk", {key: key[:-2] for key in SAID})
            for name, heard in systems.items():
                write_table(work / "systems" / name / part / "hyp.txt", heard)
        assert cli("results", work)[0] == 0
        return work

    return make


@pytest.fixture
def work(make_work):
    return make_work({"tri": BEFORE, RESCORED: AFTER})


def test_transcripts_stay_text_in_any_script(work, cli, read_page):
    assert cli("report", work) == (0, "", f"The report is {work / 'report.html'}.\n")
    page = read_page(work / "report.html")
    assert "<script" not in page.source and "<b> &" not in page.source
    lines = [line.strip() for line in page.texts("utterances", "dd")]
    assert lines == [table[key] for key in ("a-1", "话者-1", "$b$<i>-1") for table in (SAID, BEFORE, AFTER)]
    assert {each.get("dir") for each in page.body.iter("dd")} == {"auto"}
    assert {"$b$<i>", "话者"} <= set(page.texts("speakers", "text"))


@pytest.mark.parametrize(
    ("old", "new", "change"), [(BEFORE, AFTER, r"66\.7%.*fewer"), (AFTER, BEFORE, r"200\.0%.*more")]
)
def test_the_summary_says_which_way_the_errors_went(make_work, cli, read_page, old, new, change):
    work = make_work({"tri": old, RESCORED: new})
    cli("report", work)
    summary = "".join(read_page(work / "report.html").body.find("header").itertext())
    assert re.search(f"makes {change} errors than its baseline tri, which is a tie", summary)


def test_characters_are_not_called_words(work, cli, read_page):
    ScoringSettings("char").save(work / "data")
    assert cli("results", work)[0] == cli("report", work)[0] == 0
    page = read_page(work / "report.html")
    assert "characters in 4 utterances" in page.source and "Character error rates" in page.source
    assert "Characters" in page.texts("speakers", "th") and "word accuracy" not in page.source


def test_words_are_marked(work, cli, read_page):
    cli("report", work)
    page = read_page(work / "report.html")
    assert page.texts("utterances", "h3") == [
        "Mended: 2 of 4 utterances, with 3 fewer errors",
        "Broken: 1 of 4 utterances, with 1 more error",
    ]
    assert [(each.get("class", each.tag), each.text) for each in page.body.findall(".//dd/*")] == [
        ("mended", "<script>alert(1)</script>"),
        ("mended", "said"),
        ("u", "</dd>"),
        ("gap", None),
        ("s", "啊"),
        ("broken", "עולם"),
        ("u", '"x"'),
    ]


def test_the_number_of_utterances_can_be_limited(work, cli, read_page):
    cli("report", "--utterances", 1, work)
    page = read_page(work / "report.html")
    assert page.texts("utterances", "bdi") == ["a-1", "$b$<i>-1"]
    assert "Another 1" in page.texts("utterances", "p")[1]


@pytest.mark.parametrize("sets", [("dev", "test"), ("dev",), ("test",)])
def test_missing_experiments_share_one_line_that_names_their_options(make_work, cli, read_page, sets):
    work = make_work({"tri": BEFORE}, sets)
    assert cli("report", work)[0] == 0
    page = read_page(work / "report.html")
    shown = [each.get("id") for each in page.body.iter("section")]
    assert {"reduction", "data-size", "lambda", "depth", "adapted", "polyphones", "accents"}.isdisjoint(shown)
    assert [each.get("href") for each in page.body.find(".//nav")] == [f"#{each}" for each in shown]
    (line,) = page.body.findall("main/p")
    options = ["paper", "adapted", "hmmbn", "polyphones", "isolated", "recipes/accents/run.sh"]
    assert [each.text.split()[-1] for each in line] == options and "training on less data" in line[0].tail


def test_a_baseline_without_errors(make_work, cli, read_page):
    work = make_work({"tri": SAID, RESCORED: AFTER})
    assert cli("report", work)[0] == 0
    assert read_page(work / "report.html").rows("results")[1][4] == "−∞ [−∞, 0.0]"


def test_figures_are_saved_and_nothing_changes_from_run_to_run(work, cli, tmp_path):
    written = []
    for name in ("first", "second"):
        assert cli("report", "--out", tmp_path / name / "page.html", "--figures", tmp_path / name, work)[0] == 0
        written.append({path.name: path.read_bytes() for path in (tmp_path / name).iterdir()})
    assert written[0] == written[1]
    assert not (work / "report.html").exists()
    assert len(written[0]) == 1 + 3 * written[0]["page.html"].count(b"<svg")
    assert [written[0][f"speakers.{form}"][:4] for form in ("svg", "pdf", "png")] == [b"<?xm", b"%PDF", b"\x89PNG"]


def test_markdown(make_work, cli):
    work = make_work({"tri": BEFORE, RESCORED: AFTER, "a|b": BEFORE})
    status, out, _ = cli("report", "--markdown", work)
    rows = [[cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in out.splitlines()]
    assert status == 0 and {len(row) for row in rows} == {8}
    assert [row[0] for row in rows[2:]] == ["tri", f"{RESCORED} (best)", r"a\|b"]
    assert rows[3][1:4] == ["12.50", "12.50", "tri"] and rows[3][5].startswith("66.7 [")
    assert not (work / "report.html").exists()


def test_removed_scores_and_data_cost_only_their_parts(full_work, tmp_path, cli, read_page):
    work = shutil.copytree(full_work, tmp_path / "work", ignore=shutil.ignore_patterns("scores", "tri-2h", "poly1"))
    shutil.copytree(full_work / "systems", work / "systems", dirs_exist_ok=True)
    shutil.rmtree(work / "tri/components")
    assert cli("report", "--system", "tri+C1L3R3.soft", work)[0] == 0
    page = read_page(work / "report.html")
    assert "cannot be read" in page.texts("depth", "p")[0] and "unknown" in page.texts("data-size", "p")[0]
    assert [row[0] for row in page.rows("sizes")] == ["tri"]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("results.tsv", "system\n", "results.tsv: this table has no systems"),
        ("timing.tsv", "stage\nmfcc\t1\n", "timing.tsv:2: this line has 2 fields"),
        ("timing.tsv", "stage\nmfcc\tx\t1\t1\n", "timing.tsv:2:"),
        ("isolated/results.tsv", "unit\nphone\n", "results.tsv:2: this line has 1 fields"),
        ("systems/tri/settings.json", "{", "settings.json"),
    ],
)
def test_a_damaged_file_is_named_and_the_old_page_stays(work, cli, name, content, message):
    (work / name).parent.mkdir(exist_ok=True)
    (work / name).write_text(content)
    (work / "report.html").write_text("old")
    status, _, err = cli("report", work)
    assert status == 1 and message in err
    assert (work / "report.html").read_text() == "old"


def test_other_mistakes(work, cli, tmp_path):
    assert "Run 'bayesctx results' first" in cli("report", tmp_path)[2]
    assert f"Choose from {RESCORED}." in cli("report", "--system", "tri", work)[2]
    write_table(work / "systems/tri/dev/hyp.txt", SAID)
    assert "has changed since results.tsv" in cli("report", "--markdown", work)[2]


@given(st.text())
def test_no_text_becomes_markup(text):
    made = tag("p", text, title=text)
    assert (made.count("<"), made.count(">"), made.count('"')) == (2, 2, 2 * bool(text))


def test_numbers():
    assert [number(-0.04, 1), number(-1234.56, 1), number(None)] == ["0.0", "−1,234.6", "–"]


BROWSER = shutil.which("chromium") or shutil.which("google-chrome")


@pytest.mark.slow
@pytest.mark.skipif(not BROWSER, reason="needs Chromium")
@pytest.mark.parametrize("width", [360, 1200])
def test_a_browser_fits_the_page_to_its_window(full_work, tmp_path, width):
    probe = """<iframe src="%s" width="%d" onload="
        const page = this.contentDocument, root = page.documentElement;
        const drawn = [...page.querySelectorAll('svg')].filter(each => each.getBoundingClientRect().width > 280);
        document.title = `overflow ${root.scrollWidth - root.clientWidth}, figures ${drawn.length}`"></iframe>"""
    report = full_work / "report.html"
    (tmp_path / "probe.html").write_text(probe % (report.as_uri(), width))
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update "
    flags += "disable-sync allow-file-access-from-files dump-dom" + " no-sandbox" * (os.geteuid() == 0)
    call = [BROWSER, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    shown = subprocess.run([*call, (tmp_path / "probe.html").as_uri()], capture_output=True, text=True, timeout=300)
    assert f"<title>overflow 0, figures {report.read_text(encoding='utf-8').count('<svg')}</title>" in shown.stdout
