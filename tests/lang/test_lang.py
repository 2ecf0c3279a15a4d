import itertools
import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.lang.lang import MAX_PHONE_SET, Lang
from bayesctx.lang.lexicon import LexiconOptions, cmudict_path, read_lexicon, spoken_punctuation
from bayesctx.lang.phones import NOISE, place_phones
from bayesctx.lang.spelling import letters, normalise


def read(folder, text, **changes):
    (folder / "lexicon").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_lexicon(folder / "lexicon", Config.load().build("lexicon", LexiconOptions, **changes))


def rows(form):
    """A lexicon of 27 words, with each row in this form."""
    words = map("".join, itertools.product("ale", repeat=3))
    return "".join(form.format(n=n, word=word, phones=" ".join(word)) + "\n" for n, word in enumerate(words, 1))


def listing(entries):
    return [
        f"{each.word} {' '.join(each.phones)}" for each in Lang.from_entries(entries).entries() if each.word[0] != "<"
    ]


@pytest.mark.parametrize(
    ("text", "changes", "expected"),
    [
        (";;; notes\nA  AH0\nA(1)  AH1\nA(2) EY1 # letter\n;SEMI S EH1\n", {}, [";SEMI S EH", "A AH", "A EY"]),
        ("a AH0\n", {"stress": "keep"}, ["a AH0"]),
        ("ma m a1\nma m a3\n", {}, ["ma m a1", "ma m a3"]),
        ("ma m a1\nma m a3\n", {"stress": "strip"}, ["ma m a"]),
        (";note\nuse~n  /y uw1 s/\nuse~v  /y uw1 z/\n", {}, ["use y uw s", "use y uw z"]),
        ("A [a] ah sp\nA ah sil\nSENT-END [] sil\n<UNK> SPN\nUH NSN\n", {}, ["A ah", "UH <spn>"]),
        ("eux 2\noeuf 9 f\n", {}, ["eux 2", "oeuf 9 f"]),
        ("\ufeffka: k a:\r\nka k a\r\n", {}, ["ka k a", "ka: k a:"]),
        ("el,e l\nya,j a\n", {}, ["el e l", "ya j a"]),
        ("sep=,\nel,e l\n,\n,\nya,j a\n", {}, ["el e l", "ya j a"]),
        ("[noise] noise\nel e l\nle l e\n", {}, ["[noise] noise", "el e l", "le l e"]),
        ("el;e;l\nya;j;a\n", {}, ["el e l", "ya j a"]),
        ('"el"\t"e l"\n"ya"\t"j a"\n', {}, ["el e l", "ya j a"]),
        ('el\t"e l\nya\tj "a\n', {}, ['el "e l', 'ya j "a']),
        ("el\t[él]\t1.0\te l\t# note\n", {"probability_columns": 1}, ["el e l"]),
        ("seven seven\nsix six\nthree three\n", {}, ["seven seven", "six six", "three three"]),
    ],
)
def test_lexicon_dialects(tmp_path, text, changes, expected):
    assert listing(read(tmp_path, text, **changes)) == expected


@pytest.mark.parametrize(
    ("text", "changes", "message"),
    [
        ("a 0.5 0.5 0.5 AH\n", {}, "lexicon:1: .*one, two or four numbers"),
        ("a\t#DIV/0!\ta\n", {}, "lexicon:1: .*spreadsheet's error"),
        ("a 2.5 AH\n", {}, "lexicon:1: '2.5' is not a probability"),
        ("a AH\nb\u200b\n", {}, "lexicon:2: 'b<U.200B>' has no phones"),
        ("a\tAH\nb\tB\nnew york\tN\n", {}, "lexicon:3: 'new york' is not one word"),
        ("a" + " AH" * 1001, {}, "over 1000 phones"),
        ("el,e l,\nya,j a,adverb\n", {}, "lexicon:2: 1 rows have another column"),
        ("el\tdet\te l\nya\tadv\tj a\n", {}, "lexicon:1: 2 rows have another column"),
        ("e l\tel\nj a\tya\n", {}, "lexicon:1: the phones seem to come before"),
        ("", {}, "no pronunciations"),
        ("el 120 e l\nya 7 j a\n", {}, "lexicon:1: .* begin with a column of numbers, as in 'el 120 e l'"),
        ("el\t1\te l\nya\t1\tj a\n", {}, "lexicon:1: .* column of numbers.*--probability-columns"),
        ("el -1.2 e l\nya -0.3 j a\n", {}, "lexicon:1: .* column of numbers"),
        ("el 0.5 120 e l\nya 1 7 j a\n", {"probability_columns": 1}, "lexicon:1: .* column of numbers"),
        ("# counts\nel e l 120\nya j a 7\n", {}, "lexicon:2: .* end with a column of numbers"),
        ("el,e,l,0.5\nya,j,a,1\n", {}, "lexicon:1: .* end with a column of numbers"),
        ("el e l\nya j a 0.5\n", {}, "lexicon:2: the number '0.5' stands among the phones of 'ya'"),
        (rows("{word} 2 {phones}"), {}, "lexicon:1: .* begin with a column of numbers"),
    ],
)
def test_faults_are_named(tmp_path, text, changes, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, **changes)


@pytest.mark.parametrize("title", ["word,pronunciation", '"Wort","IPA"', "My Spanish lexicon,\nword,phones"])
def test_a_title_row_is_passed_over_with_a_warning(tmp_path, caplog, title):
    assert listing(read(tmp_path, f"{title}\nel,e l\nya,j a\n")) == ["el e l", "ya j a"]
    assert "lexicon:1: " in caplog.text and "title" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ma m a 1\nla l a 35\n", "lexicon:1: .* end with a column of numbers.*Unless these are tones"),
        ("oeuf 9 f\neuro 2 R o\n", "lexicon:1: .* begin with a column of numbers.*Unless"),
        ("el e l\nya j a 120\n", "lexicon:2: the number '120'"),
        (rows("{n} {word} {phones}"), "lexicon:1: the rows seem to be numbered"),
        (rows("{word} N {phones}"), "lexicon:1: .* begin with symbols that stand nowhere else"),
        (rows("{word} {phones} noun"), "lexicon:1: .* end with symbols that stand nowhere else"),
    ],
)
def test_a_column_that_may_be_phones_brings_a_warning(tmp_path, caplog, text, message):
    assert len(read(tmp_path, text)) == text.count("\n") and re.search(message, caplog.text)


@pytest.mark.parametrize(
    "text",
    [
        "eux 2\noeuf 9 f\n",
        "el 12 7\nle 7 12\nya 30 1\n",
        "1 w ah n\n2 t uw\n3 th r iy\n",
        "mama m a 1 m a 5\nlama l a 3 m a 1\nel e l\n",
        rows("{word} {phones}"),
        rows("{word} k_B {phones} t_E"),
        rows("{word} {word}1 {word}2 {word}3"),
        rows("{word} zh {word}"),
    ],
)
def test_odd_phones_are_not_taken_for_a_column(tmp_path, caplog, text):
    assert [" ".join([each.word, *each.phones]) for each in read(tmp_path, text)] == text.splitlines()
    assert not caplog.text


@pytest.mark.parametrize("declared", [0, 1, 4])
@pytest.mark.parametrize("mark", [" ", "\t"])
def test_rows_may_differ_in_their_probabilities(tmp_path, caplog, declared, mark):
    expected = {
        "дом|1|0.0|0.0|0.0|d o m": ("d o m", 1, None),
        "a|0.5|0.25|1.2|0.8|a": ("a", 0.5, 0.25),
        "b|0,5|0.3|b e": ("b e", 0.5, 0.3),
        "e|1.0E+00|e": ("e", 1, None),
        "c|1|s e": ("s e", 1, None),
        "d|d e": ("d e", 1, None),
        "eux|2": ("2", 1, None),
        "oeuf|9 f": ("9 f", 1, None),
        "oeufs|0.5|2": ("2", 0.5, None),
        "heure|1.0E-02|9 R": ("9 R", 0.01, None),
    }
    entries = read(tmp_path, "\n".join(expected).replace("|", mark), probability_columns=declared)
    assert [(" ".join(each.phones), *each[2:]) for each in entries] == list(expected.values()) and not caplog.text


def test_a_phone_named_1_is_no_probability(tmp_path):
    entries = read(tmp_path, "a 0.5 a\nyr 1 r\nbyr b 1 r\n")
    assert [each.phones for each in entries] == [("a",), ("1", "r"), ("b", "1", "r")]


def test_the_aligners_dictionary_of_mixed_rows(shared):
    path = shared / "formats/mfa/test_mixed_format_dictionary.txt"
    entries = {each.word: each[1:] for each in read_lexicon(path, Config.load().build("lexicon", LexiconOptions))}
    assert entries["this"] == (("dh", "ih", "s"), 1, 0.43) and entries["'m"] == (("m",), 1, None)
    assert entries["i’m"] == (("ay", "m", "ih"), 0.01, None) and entries["corpus"][0] == tuple("k ao r p ah s".split())


def test_more_phones_than_16_bits_hold_are_refused(cli, tmp_path):
    most = Lang.from_entries([(f"w{n}", f"a p{n} b") for n in range(MAX_PHONE_SET - 4)])
    assert len(most.phones) == MAX_PHONE_SET and most.pron_phones.max() < 2**15
    (tmp_path / "lexicon").write_text("".join(f"w{n} p{n}\n" for n in range(MAX_PHONE_SET - 1)))
    status, _, error = cli("prepare-lang", "--lexicon", tmp_path / "lexicon", tmp_path / "lang")
    assert status == 1 and "lexicon: there are 8,192 phones" in error


def test_the_language_stays_with_the_lexicon(cli, tmp_path):
    (tmp_path / "lexicon").write_text("ılık a\nilik b\n", encoding="utf-8")
    assert cli("prepare-lang", "--lexicon", tmp_path / "lexicon", "--language", "tr", tmp_path / "lang")[0] == 0
    lang = Lang.load(tmp_path / "lang").with_words([("su", "a")])
    assert lang.tokeniser.words(["ILIK,", "İLİK", "IRMAK"]) == ("ılık", "ilik", "ırmak")
    assert "language's code" in cli("prepare-lang", "--language", "Turkish", tmp_path / "other")[2]


def test_letters_spell_a_language_models_words_too(cli, tmp_path):
    (tmp_path / "text").write_text("u1 no\n")
    (tmp_path / "books").write_text("on noon\n")
    assert cli("train-lm", tmp_path / "books", tmp_path / "lm")[0] == 0
    assert cli("prepare-lang", "--letters", tmp_path, tmp_path / "lm", tmp_path / "lang")[0] == 0
    assert Lang.load(tmp_path / "lang").words[3:] == ("no", "noon", "on")


def test_a_real_sphinx_dictionary(shared):
    path = shared / "formats/sphinx/turtle.dic"
    entries = read_lexicon(path, Config.load().build("lexicon", LexiconOptions))
    lines = [line.split() for line in path.read_text().splitlines()]
    assert [(each.word, *each.phones) for each in entries] == [(word.split("(")[0], *rest) for word, *rest in lines]


@given(st.sampled_from([" ", "\t", ","]), st.integers(0, 40), st.integers(0, 9), st.binary(max_size=6))
def test_damage_gives_a_clear_error_or_a_usable_lexicon(tmp_path_factory, mark, at, cut, junk):
    content, folder = (
        'a|AH0\na(2)|EY1 # b\n"é"|EY1 sil\ncat|K AE1 T\n'.replace("|", mark).encode(),
        tmp_path_factory.mktemp("l"),
    )
    try:
        Lang.from_entries(read(folder, content[:at] + junk + content[at + cut :])).save(folder)
    except InputError as error:
        assert error.path and error.remedy
    else:
        lang = Lang.load(folder)
        assert len(lang.words) + 1 == len(lang.word_prons) and lang.pron_phones.min() >= NOISE


def test_arrays_hold_placed_phones_costs_and_pauses(tmp_path):
    text = "cat 0.9 0.3 K AE T\na 0.8 0.1 AH\na 0.2 0.6 EY\n"
    Lang.from_entries(read(tmp_path, text, probability_columns=2), pause_probability=0.25).save(tmp_path)
    lang = Lang.load(tmp_path)
    assert lang.phones == ("<sil>", "<spn>", "AE", "AH", "EY", "K", "T")
    assert lang.words == ("<NOISE>", "<SPOKEN_NOISE>", "<unk>", "a", "cat")
    assert lang.word_prons.tolist() == [0, 1, 2, 3, 5, 6]
    assert lang.pron_phones.tolist() == [NOISE] * 3 + place_phones([3]) + place_phones([4]) + place_phones([5, 2, 6])
    assert lang.pronunciations(4)[0].tolist() == place_phones([5, 2, 6])
    assert lang.pron_cost == pytest.approx([0, 0, 0, 0, math.log(4), 0])
    assert lang.pause_probability == pytest.approx([0.25, 0.25, 0.25, 0.1, 0.6, 0.3])


def test_the_exact_spelling_comes_first():
    lang = Lang.from_entries([(word, "x") for word in ["don't", "US", "us", "Straße", "ka:", "café"]] + [("pause", "")])
    said = ["<s>", "DON’T", "US", "Us", "STRASSE", "ka:", "ka", "PAUSE", "CAFE\u0301", "<UNK>", "</s>"]
    expected = ["don't", "US", "us", "Straße", "ka:", "<unk>", "café", "<unk>"]
    assert [lang.words[word] for word in lang.word_ids(said)] == expected
    assert len(lang.spoken(said)) == len(expected)


def test_new_words_keep_ids_and_phones():
    lang = Lang.from_entries([("to", "T UW"), ("tea", "T IY")])
    more = lang.with_words([("eat", "IY T"), ("to", "T", 0.5)])
    assert (more.words, more.phones) == ((*lang.words, "eat"), lang.phones)
    assert more.pron_cost[more.word_prons[more.find("to")] + 1] == pytest.approx(math.log(2))
    with pytest.raises(InputError, match="lacks Z, used by zoo"):
        lang.with_words([("zoo", "Z UW")])


@pytest.mark.parametrize(
    ("word", "expected"),
    [("Niño's", "n i ñ o s"), ("हिंदी", "हिं दी"), ("ΟΔΟΣ", "ο δ ο σ"), ("한", "\u1112 \u1161 \u11ab"), ("İz", "i z")],
)
def test_letters(word, expected):
    assert letters(word) == tuple(expected.split())


def test_normalise():
    text = "¿Qué?—“Don’t,” she said [door slam]; well-known: 3.5% 你好，世界。"
    assert " ".join(normalise(text)) == "qué don't she said [door_slam] well-known 3.5% 你好 世界"


def test_spoken_punctuation_comes_from_the_lexicon(tmp_path):
    entries = read(tmp_path, "QUESTION K W EH1 S\nMARK M AA1 K\nCOMMA K AA1 M\n,COMMA K\n")
    assert listing(spoken_punctuation(entries)) == ["?QUESTION-MARK K W EH S M AA K"]
    assert b"\ncomma K AA M AH" in cmudict_path().read_bytes()


def test_prepare_lang(cli, tmp_path):
    (tmp_path / "text").write_text("u1 Año [risa]\nu2 no —\n", encoding="utf-8")
    assert cli("prepare-lang", "--letters", tmp_path, tmp_path / "lang")[0] == 0
    assert Lang.load(tmp_path / "lang").phones[2:] == ("a", "n", "o", "ñ")
    assert "up to date" in cli("prepare-lang", "--letters", tmp_path, tmp_path / "lang")[2]
    lexicon = tmp_path / "lang" / "lexicon.txt"
    assert cli("prepare-lang", "--lexicon", lexicon, "--spoken-punctuation", tmp_path / "again")[0] == 0
    assert Lang.load(tmp_path / "again").words == Lang.load(tmp_path / "lang").words
    assert "would replace" in cli("prepare-lang", "--lexicon", lexicon, tmp_path / "lang")[2]
    assert cli("prepare-lang", "--letters", tmp_path / "other")[0] == 2
