import bz2
import gzip
import lzma
import unicodedata

import ncompress
import pytest

from bayesctx.errors import InputError
from bayesctx.formats import text
from bayesctx.formats.text import read_lines, read_text, tsv_cells, tsv_line, visible, write_lines

CLEAN = "a café\n\n  b 日本語 \nc"
FORMS = {
    "plain": CLEAN.encode(),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "decomposed": unicodedata.normalize("NFD", CLEAN).encode(),
    "joined with cat": CLEAN.replace("\nc", "\n\ufeffc").encode("utf-8-sig"),
    **{name: CLEAN.encode(name) for name in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")},
    **{f"{name} marked": f"\ufeff{CLEAN}".encode(name) for name in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le")},
    **{tool.__name__: tool.compress(CLEAN.encode()) for tool in (gzip, bz2, lzma, ncompress)},
}


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.delenv("BAYESCTX_ENCODING", raising=False)
    return tmp_path / "file"


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(path, form):
    path.write_bytes(FORMS[form])
    assert read_text(path) == CLEAN
    assert list(read_lines(path)) == [(1, "a café"), (3, "b 日本語"), (4, "c")]


def test_line_numbers_run_on_across_blocks(path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK_BYTES", 7)
    path.write_bytes("".join(f"é{number}\n" for number in range(1, 50)).encode())
    assert list(read_lines(path)) == [(number, f"é{number}") for number in range(1, 50)]


@pytest.mark.parametrize("size", [1, 2, 5])
def test_blocks_may_end_inside_a_character_or_a_line_end(path, monkeypatch, size):
    monkeypatch.setattr(text, "_BLOCK_BYTES", size)
    lines = "é 日本\n" * 1000
    for encoding in ("utf-8", "utf-16"):
        path.write_bytes(unicodedata.normalize("NFD", lines).replace("\n", "\r\n").encode(encoding))
        assert read_text(path) == lines
    path.write_bytes(lines.encode() + b"a\rcaf\xe9\n")
    with pytest.raises(InputError, match=r"file:1002: byte 0xE9"):
        read_text(path)
    assert read_text(path, "latin-1") == (lines.encode() + b"a\ncaf\xe9\n").decode("latin-1")


def test_a_code_page_is_never_guessed(path, monkeypatch):
    path.write_bytes("one\r\ncafé".encode("latin-1"))
    with pytest.raises(InputError, match=r"file:2: byte 0xE9 .*--encoding"):
        read_text(path)
    assert read_text(path, "latin-1") == "one\ncafé"
    with pytest.raises(InputError, match="not a known text encoding"):
        read_text(path, "latin-99")
    monkeypatch.setenv("BAYESCTX_ENCODING", "cp1251")
    assert read_text(path) == "one\ncafй"
    path.write_bytes("café".encode())
    assert read_text(path) == "café"


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (gzip.compress(b"abc" * 100)[:-6], "cut short"),
        (gzip.compress(b"a\n" * 5000), "too large"),
        (ncompress.compress(b"a\n" * 5000), "too large"),
        (b"a\n" * 500 + b"\0", ":501: this is not a text file"),
        (b"a\n" + b"b" * 2000 + b"\nc\n", ":2: this line has over"),
    ],
    ids=range(5),
)
def test_refusals(path, monkeypatch, data, message):
    for name, value in {"MAX_LINE_CHARACTERS": 1000, "_BLOCK_BYTES": 100, "MAX_TEXT_BYTES": 5000}.items():
        monkeypatch.setattr(text, name, value)
    path.write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_text(path)


def test_a_missing_file_is_named(path):
    with pytest.raises(InputError, match="file: cannot read"):
        read_text(path)


def test_invisible_characters_are_shown():
    assert visible("é a\xa0b\u200b") == "é a<U+00A0>b<U+200B>"


def test_a_failed_write_keeps_the_old_file_and_names_it(path):
    def lines():
        yield "new"
        raise OSError(28, "No space left on device")

    write_lines(path, ["é"])
    with pytest.raises(OSError) as failure:
        write_lines(path, lines())
    assert failure.value.filename == str(path)
    assert path.read_bytes() == "é\n".encode()
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("data", [b"a\0b\n", b"u1 a\0\nu2 b\n", b"u1 a\0b\0\nu2 bc\n", "é\0a\0 b\nc d\n".encode()])
def test_stray_zero_bytes_are_not_taken_for_utf_16(path, data):
    path.write_bytes(data)
    with pytest.raises(InputError, match=r":1: .*zero byte"):
        read_text(path)


@pytest.mark.parametrize("words", ["a", "u1 上海\nu2 你好\n", "u1 привет мир\n", "u1 नमस्ते\n", "u1 a 中\n"])
@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_without_a_mark_in_any_script(path, words, encoding):
    path.write_bytes(words.encode(encoding))
    assert read_text(path) == words


def test_a_table_holds_no_formula_and_reads_back():
    cells = ["=1+1", "@a", "-ing", '"=1"', "'=1", "-1+1", "-1.5", "+2", "-", "'em", "tri+C5"]
    line = tsv_line(cells)
    assert line.split("\t") == [f"'{cell}" for cell in cells[:6]] + cells[6:] and tsv_cells(line) == cells
