import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesctx.errors import InputError
from bayesctx.evaluate.rule import ScoringRule, read_token_map, scoring_files
from bayesctx.evaluate.scoring import score_files

REFERENCE = "ann-1 the cat sat\nann-2 on a mat\nbo_1 hello there\n"
SYSTEMS = {"ref": "a b c d", "a": "a b x x", "b": "a b c x"}


@pytest.fixture
def files(tmp_path):
    def write(**contents):
        for name, text in contents.items():
            (tmp_path / name).write_text(text, encoding="utf-8")
        return [tmp_path / name for name in contents]

    return write


def test_summary_speakers_and_alignments(cli, files):
    paths = files(ref=REFERENCE, hyp="bo_1 HELLO there\r\nann-2\ton a mat\nann-1 the 猫 sat\n")
    status, out, _ = cli("score", *paths, "--per-speaker", "--alignments")
    assert status == 0
    assert out.splitlines()[:11] == [
        "%WER 12.50 [ 1 / 8, 0 ins, 0 del, 1 sub ]",
        "%SER 33.33 [ 1 / 3 ]",
        "Scored 3 sentences, 0 not present in hyp.",
        "",
        "ann %WER 16.67 [ 1 / 6, 0 ins, 0 del, 1 sub ]",
        "bo %WER 0.00 [ 0 / 2, 0 ins, 0 del, 0 sub ]",
        "",
        "ann-1 %WER 33.33 [ 1 / 3, 0 ins, 0 del, 1 sub ]",
        "ref: the cat sat",
        "hyp: the 猫  sat",
        "         S",
    ]
    assert "[ 2 / 8," in cli("score", *paths, "--case-sensitive")[1]


def test_missing_and_extra_ids(cli, files):
    paths = files(ref=REFERENCE, hyp="ann-1 the cat sat\nann-2\nzed-1 more\n")
    _, out, error = cli("score", *paths)
    assert "[ 5 / 8, 0 ins, 5 del" in out and "1 not present" in out
    assert "counted as deleted: 'bo_1'" in error and "left out: 'zed-1'" in error
    assert "[ 3 / 6," in cli("score", *paths, "--present-only")[1]


def test_map_applies_once_to_both_sides(cli, files):
    ref, hyp, table = files(ref="u ao q el sil\n", hyp="u AA l cl t\n", table="AO aa\nel l\ncl sil\nq\nsil pause\n")
    assert "[ 2 / 3, 1 ins, 0 del, 1 sub ]" in cli("score", ref, hyp, "--map", table)[1]


def test_speakers_come_from_the_data_directory(cli, files, tmp_path):
    _, speakers, hyp = files(text=REFERENCE, utt2spk="ann-1 x\nann-2 y\nbo_1 y\n", hyp=REFERENCE)
    assert "y %WER 0.00 [ 0 / 5," in cli("score", tmp_path, hyp, "--per-speaker")[1]
    speakers.write_text("ann-1 x\n")
    assert "no speaker is given for 'ann-2', 'bo_1'" in cli("score", tmp_path, hyp, "--per-speaker")[2]


@pytest.mark.parametrize(
    ("ref", "hyp", "table", "message"),
    [
        ("", "u a\n", "", "no references"),
        ("u\n", "u a\n", "", "no words"),
        ("u a\n", "a (u)\n", "", "no line has the id"),
        ("u a\n", "u a\nu b\n", "", "hyp:2:"),
        ("u a\n", "u a\n", "a b c\n", "table:1: this line has 3 fields"),
        ("u a\n", "u a\n", "a b\na c\n", "table:2: 'a' is mapped in two ways"),
    ],
)
def test_refusals(cli, files, ref, hyp, table, message):
    ref, hyp, table = files(ref=ref, hyp=hyp, table=table)
    status, out, error = cli("score", ref, hyp, "--map", table)
    assert status == 1 and not out and message in error


@given(st.integers(0, len(REFERENCE)), st.binary(max_size=6))
def test_damage_gives_a_clear_error_or_a_score(tmp_path_factory, place, noise):
    ref, hyp = (tmp_path_factory.getbasetemp() / name for name in ("clean", "damaged"))
    ref.write_text(REFERENCE)
    hyp.write_bytes(REFERENCE[:place].encode() + noise + REFERENCE[place + 3 :].encode())
    try:
        assert score_files(ref, hyp).total.words == 8
    except InputError as error:
        assert error.path == hyp and error.remedy


def test_compare(cli, files):
    ref, a, b = files(**{k: "".join(f"s{n % 4}-{n} {v}\n" for n in range(20)) for k, v in SYSTEMS.items()})
    out = cli("compare", ref, a, b, "--samples", 200)[1]
    assert "A %WER 50.00 [50.00, 50.00]" in out and "reduction, %: 50.00 [50.00, 50.00]" in out
    assert "B is better" in out and "200 draws from 4 speaker(s)" in out
    assert "A is better" in cli("compare", ref, b, a)[1] and "tie" in cli("compare", ref, a, a)[1]


@pytest.mark.parametrize(
    ("ref", "hyp", "options", "expected"),
    [
        ("İki çay", "iki çay", [], "0.00 [ 0 / 2"),
        ("Işık ILIK", "ışık ilik", ["--language", "tr"], "50.00 [ 1 / 2"),
        ("die maße der busse", "die masse der buße", [], "50.00 [ 2 / 4"),
        ("STRASSE weiß ΟΔΟΣ don’t", "straße WEISS οδος don't", [], "0.00 [ 0 / 4"),
        ("അവന്\u200d", "അവന്", [], "100.00 [ 1 / 1"),
        ("明天早上我们去公园了", "明天 晚上我们去公园了", ["--unit", "char"], "10.00 [ 1 / 10"),
        ("Ab c <unk>", "a bd <unk>", ["--unit", "char"], "25.00 [ 1 / 4"),
        ("Go home, Jo.", "go home jo", ["--normalise"], "0.00 [ 0 / 3"),
    ],
)
def test_any_script(cli, files, ref, hyp, options, expected):
    assert cli("score", *files(ref=f"u {ref}", hyp=f"u {hyp}"), *options)[1].startswith(f"%WER {expected},")


def test_running_text_brings_advice_and_a_lexicon_cuts_it(cli, files):
    ref, hyp, lexicon = files(ref="u 明天早上去公园。", hyp="u 明天 去 公园", lexicon="明天 a\n早上 a\n去 a\n公园 a")
    error = cli("score", ref, hyp)[2]
    assert "--normalise" in error and "--unit char" in error
    _, out, error = cli("score", ref, hyp, "--lexicon", lexicon)
    assert "[ 1 / 4, 0 ins, 1 del" in out and not error


@pytest.mark.parametrize(
    "text", ["ao,aa\nq,\n", "sep=;\r\nao;aa\r\nq;\r\n", '"ao"\t"aa"\n"q"\t""\n', "# 48 to 39\nao\taa\nq\n"]
)
def test_a_map_from_a_spreadsheet(files, text):
    assert read_token_map(*files(table=text)) == {"ao": ["aa"], "q": []}


def test_a_maps_tokens_may_hold_commas_and_quotes(files):
    (table,) = files(table=',COMMA\n"QUOTE\n1,000 thousand\n# sil\n')
    assert read_token_map(table) == {",comma": [], '"quote': [], "1,000": ["thousand"], "#": ["sil"]}


def test_a_prepared_corpus_states_its_rule(cli, tmp_path):
    for name in ("train", "dev", "test"):
        (tmp_path / "corpus" / name).mkdir(parents=True)
        (tmp_path / "corpus" / name / f"{name}.wav").touch()
        (tmp_path / "corpus" / name / f"{name}.txt").write_text("Işık", encoding="utf-8")
    command, dev = ("prepare-corpus", "custom", tmp_path / "corpus", tmp_path / "data"), tmp_path / "data/dev"
    assert cli(*command)[0] == 0 and not scoring_files(dev)
    assert cli(*command, "--scoring-unit", "char", "--language", "tr")[0] == 0
    assert (dev / "text").read_text(encoding="utf-8") == "dev ışık\n"
    (tmp_path / "data/scoring.map").write_text("k\n")
    assert ScoringRule.beside(dev).tokens(["IŞIK"]) == list("ışı") and len(scoring_files(dev)) == 2
    assert cli(*command)[0] == 0 and ScoringRule.beside(dev).unit == "word"
    (tmp_path / "data/scoring.json").write_text('{"version": 1, "unit": "syllable"}')
    with pytest.raises(InputError, match="scoring.json: these are not scoring settings"):
        ScoringRule.beside(dev)
