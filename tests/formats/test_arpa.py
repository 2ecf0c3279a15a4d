import gzip
import math

import ncompress
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesctx.errors import InputError
from bayesctx.formats.arpa import read_arpa
from bayesctx.lm.ngram import NgramModel

CLEAN = """\\data\\
ngram 1=4
ngram 2=3

\\1-grams:
-99\t<s>\t-0.5
-0.7\t</s>\t0
-0.4\tcafé\t-0.3
-0.6\ttea\t0.1

\\2-grams:
-0.2\t<s> café
-0.1\tcafé tea
-0.25\ttea </s>

\\end\\
"""
TOTALS = {"café tea": 0.55, "tea café": 0.5 + 0.6 - 0.1 + 0.4 + 0.3 + 0.7, "": 1.2}
TEMPLATE = "\\data\\\nngram 1=nr\n\\1-grams:\np_1 wd_1 bo_wt_1\n\\end\\\n"
DIALECTS = {
    "clean": CLEAN,
    "end without back-off": CLEAN.replace("</s>\t0", "</s>"),
    "empty order": CLEAN.replace("2=3", "2=3\nngram 3=0").replace("\\end", "\\3-grams:\n\\end"),
    "empty order without heading": CLEAN.replace("2=3", "2=3\nngram 3=0"),
    "padded counts": CLEAN.replace("ngram 1=", "ngram  1=     "),
    "no blank lines": CLEAN.replace("\n\n", "\n").rstrip(),
    "blank lines": "\n" + CLEAN.replace("\n", "\n\n"),
    "spaces and CRLF": "\ufeff" + CLEAN.replace("\t", "  ").replace("\n", " \r\n"),
    "capital markers": CLEAN.replace("s>", "S>"),
    "mixed markers": CLEAN.replace("s>", "S>", 2),
    "two data marks": "The mark is \\data\\\n" + TEMPLATE + CLEAN + "a note\n",
    "across sentences": CLEAN.replace("2=3", "2=5").replace("-0.25", "-1 </s> <s>\n-1 <s> <s> -1\n-0.25"),
    "probable start": CLEAN.replace("-99", "0"),
    "infinite start": CLEAN.replace("-99", "-inf"),
    "weight on the top order": CLEAN.replace("café tea", "café tea -2"),
}
WARNED = {
    "3-grams all cross": CLEAN.replace("2=3", "2=3\nngram 3=1").replace("\\end", "\\3-grams:\n-1 <s> <s> tea\n\\end"),
    "promises 9 2-grams, but 3": CLEAN.replace("2=3", "2=9"),
    "skipped 1 2-grams": CLEAN.replace("2=3", "2=4").replace("-0.25", "-1 tea milk\n-0.25"),
    "repeats 1 2-grams": CLEAN.replace("2=3", "2=4").replace("tea </s>", "tea </s>\n-3 café tea"),
}


def read(folder, content):
    (folder / "lm.arpa").write_bytes(content if isinstance(content, bytes) else content.encode())
    return NgramModel.from_arpa(folder / "lm.arpa")


def assert_is_the_clean_model(model):
    assert model.words == ("café", "tea")
    for sentence, total in TOTALS.items():
        assert model.sentence_cost(sentence.split()) == pytest.approx(total * math.log(10))


@pytest.mark.parametrize("dialect", DIALECTS)
def test_dialects_give_the_same_model(tmp_path, caplog, dialect):
    assert_is_the_clean_model(read(tmp_path, DIALECTS[dialect]))
    assert not caplog.text


@pytest.mark.parametrize("method", ["gzip", "compress"])
def test_compression_is_found_by_content(tmp_path, method):
    pack = gzip.compress if method == "gzip" else ncompress.compress
    assert_is_the_clean_model(read(tmp_path, pack(CLEAN.encode())))


@pytest.mark.parametrize("warning", WARNED)
def test_edited_files_load_with_a_warning(tmp_path, caplog, warning):
    assert_is_the_clean_model(read(tmp_path, WARNED[warning]))
    assert warning in caplog.text


def test_a_model_without_markers_ends_anywhere(tmp_path, caplog):
    model = read(tmp_path, "\\data\\\nngram 1=1\n\\1-grams:\n-1 a\n\\end\\\n")
    assert model.sentence_cost(["a", "a"]) == pytest.approx(2 * math.log(10))
    assert "no </s>" in caplog.text


def test_a_model_streams_past_the_limit_of_other_texts(tmp_path, monkeypatch):
    for name in ("_BLOCK_BYTES", "_HEAD_BYTES"):
        monkeypatch.setattr(f"bayesctx.formats.text.{name}", 7)
    monkeypatch.setattr("bayesctx.formats.text.MAX_TEXT_BYTES", 50)
    monkeypatch.setattr("bayesctx.formats.arpa._ROWS_AT_ONCE", 1)
    for dialect in DIALECTS.values():
        assert_is_the_clean_model(read(tmp_path, gzip.compress(dialect.encode())))
    with pytest.raises(InputError, match=":14: .* is not a 2-gram"):
        read(tmp_path, CLEAN.replace("-0.25", "-0.2.5"))


@given(st.lists(st.from_regex(r"-[0-9]{1,2}(\.[0-9]{0,17})?(e-0[1-9])?|-\.[0-9]+", fullmatch=True), min_size=1))
def test_numbers_are_read_exactly(tmp_path_factory, numbers):
    entries = "".join(f"{each} a a {each[1:3].rstrip('e')}\n" for each in numbers)
    path = tmp_path_factory.getbasetemp() / "numbers.arpa"
    header = "\\data\\\nngram 1=1\nngram 2=1\nngram 3=0\n"
    path.write_text(f"{header}\\1-grams:\n-1 a\n\\2-grams:\n{entries}\\end\\\n")
    bigrams = read_arpa(path).orders[1]
    assert bigrams.log_prob.tolist() == [max(float(each), -99) for each in numbers]
    assert bigrams.log_backoff.tolist() == [float(each[1:3].rstrip("e")) for each in numbers]


def test_every_truncation_is_refused_with_its_line(tmp_path):
    for length in range(len("\\data\\"), len(CLEAN) - 1):
        with pytest.raises(InputError) as refusal:
            read(tmp_path, CLEAN[:length])
        assert refusal.value.line == CLEAN[:length].rstrip().count("\n") + 1
        assert "truncated" in refusal.value.cause


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        ("a plain sentence\n", None, "not an ARPA model"),
        ("iARPA\n" + CLEAN, 1, "iARPA"),
        (CLEAN.replace("2=3", "2=99999999999999"), 3, "claims more than"),
        ("\\data\\\n" + "".join(f"ngram {n}=1\n" for n in range(1, 50)), 34, "limit of 32"),
        (CLEAN.replace("ngram 2", "ngram 3"), 3, "ngram 2=COUNT"),
        (CLEAN.replace("\\2-", "\\3-"), 11, "2-grams"),
        (CLEAN.replace("ngram 2=3\n", ""), 10, "after the 1-grams"),
        (CLEAN.replace("-0.4", "-0,4"), 8, "not a 1-gram"),
        (CLEAN.replace("-0.4", "nan"), 8, "not a 1-gram"),
        (CLEAN.replace("-0.4", "0.4"), 8, "not a 1-gram"),
        (CLEAN.replace("café tea", "café"), 13, "not a 2-gram"),
        (CLEAN.replace("café tea", "café tea 0 0"), 13, "not a 2-gram"),
        ("\\data\\\nngram 1=1\n\\1-grams:\n0 </s>\n\\end\\\n", 5, "no words"),
    ],
)
def test_refusals_name_the_line(tmp_path, content, line, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read(tmp_path, content)
    assert refusal.value.line == line


pieces = st.sampled_from([b"", b"\n", b"\\", b" ", b"9", b"-", b"e9", b"<s>", b"</s>", b"inf"]) | st.binary(max_size=3)


@settings(max_examples=300)
@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 15), pieces), min_size=1, max_size=3))
def test_damage_gives_a_clear_error_or_a_sound_model(tmp_path_factory, edits):
    content = CLEAN.encode()
    for place, length, piece in edits:
        content = content[:place] + piece + content[place + length :]
    try:
        model = read(tmp_path_factory.getbasetemp(), content)
    except InputError as error:
        assert error.path and error.remedy
    else:
        assert np.isfinite(model.sentence_cost(model.words))
        assert np.isfinite(model.pruned(model.size - 1).sentence_cost(model.words))


@pytest.mark.parametrize("name", ["out.arpa", "out.arpa.gz"])
def test_written_files_read_back(tmp_path, name):
    read(tmp_path, CLEAN).write_arpa(tmp_path / name)
    assert_is_the_clean_model(NgramModel.from_arpa(tmp_path / name))
    assert (tmp_path / name).read_bytes().startswith(b"\x1f\x8b" if name.endswith("gz") else b"\\data\\")


@pytest.mark.parametrize(
    ("name", "words", "sentence", "total"),
    [
        ("formats/arpa/kenlm.arpa", 3, "b a", 0.41574955 + 0.124077894 + 0.42082912),
        ("formats/arpa/missing_backoffs.arpa", 2, "a b", 1.30490 + 0.34958 + 0.23940),
        ("formats/arpa/srilm.arpa.gz", 7, "go forward ten meters", 0.1249387 + 0.60206 * 2 + 0.1760913),
    ],
)
def test_other_tools_files_give_their_listed_values(shared, name, words, sentence, total):
    model = NgramModel.from_arpa(shared / name)
    assert len(model.words) == words
    assert model.sentence_cost(sentence.split()) == pytest.approx(total * math.log(10))


@pytest.mark.parametrize("name", ["cmuslm.arpa.gz", "cmuslm_lzw.z", "irstlm.arpa", "quicklm.arpa"])
def test_other_tools_files_give_every_line_that_they_list(shared, name):
    folder = shared / "formats/arpa"
    content = (folder / name.replace("_lzw.z", ".arpa.gz")).read_bytes()
    text = (gzip.decompress(content) if name.startswith("cmuslm") else content).decode()
    sections = text.rpartition("\\data\\")[2].split("\n\\")[1:4]
    model = read_arpa(folder / name)
    for order, (section, ngrams) in enumerate(zip(sections, model.orders, strict=True), 1):
        rows = [line.split() for line in section.splitlines()[1:] if line.strip()]
        assert [[model.symbols[at] for at in each] for each in ngrams.symbols] == [row[1 : order + 1] for row in rows]
        assert ngrams.log_prob.tolist() == [min(max(float(row[0]), -99), 0) for row in rows]
        assert ngrams.log_backoff.tolist() == [max(float([*row, 0][order + 1]), -99) for row in rows]


@pytest.mark.parametrize("word", ["quoi\u00a0?", "10\u00a0000", "a\u3000b", "\u00a0", "fin\u202f"])
@pytest.mark.parametrize("backoff", ["", "\t-0.1"])
def test_only_ascii_white_space_parts_a_line(tmp_path, word, backoff):
    entries = f"\\1-grams:\n-1\ta\n-3\t{word}{backoff}\n\\2-grams:\n-1\ta {word}\n"
    text = f"\\data\\\nngram 1=2\nngram 2=1\n{entries}\\end\\\n"
    (tmp_path / "lm").write_text(text, encoding="utf-8")
    model = read_arpa(tmp_path / "lm")
    assert model.symbols == ("a", word) and model.orders[1].symbols.tolist() == [[0, 1]]
    assert model.orders[0].log_backoff[1] == float(backoff or 0)
