import doctest

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesctx.align.spoken_text import TextReader
from bayesctx.lang import tokeniser
from bayesctx.lang.lang import Lang
from bayesctx.lang.spelling import normalise
from bayesctx.lang.tokeniser import Tokeniser

CHILLU, VIRAMA = "അവന്\u200d", "അവന്"


def lang_of(entries, language=""):
    return Lang.from_entries([(word, "x") for word in entries.split()], language=language)


@pytest.mark.parametrize(
    ("text", "entries", "expected"),
    [
        ("Işık iyi. İki IŞIK", "ışık iyi iki", "ışık iyi iki ışık"),
        ("sık Sık sik", "sik", "sık sık sik"),
        ("Die Maße. Masse MASSE Straße", "die maße masse strasse", "die maße masse masse strasse"),
        ("maße masse", "Masse Maße", "Maße Masse"),
        ("ΟΔΟΣ Οδός ΠΟΤΕ Πότε ποτε", "οδός πότε", "οδός οδός πότε πότε ποτε"),
        ("Maʼa Ma'a", "maʼa ma'a", "maʼa ma'a"),
        (f"{CHILLU}, {VIRAMA}.", f"{CHILLU} {VIRAMA}", f"{CHILLU} {VIRAMA}"),
        ("L'ami arrive. J’arrive, dit-il.", "l' j' ami arrive dit il", "l' ami arrive j' arrive dit il"),
        ("«Aujourd’hui» L'AMI", "aujourd'hui aujourd' hui l' ami", "aujourd'hui l' ami"),
        ("qu'aujourd'hui a-t-il", "qu' aujourd'hui aujourd' hui a -t-il", "qu' aujourd'hui a -t-il"),
        ("l'arc-en-ciel l'inconnu", "l' arc-en-ciel arc en ciel", "l' arc-en-ciel l' inconnu"),
        ("dog's didn't dóna-m'ho", "dog 's did n't dóna -m' ho", "dog 's did n't dóna -m' ho"),
        ("don't well-off", "don t well", "don't well-off"),
        ("ANNE'S BOYS' O'ER", "anne 's boys o' er", "anne's boys o'er"),
        ("“C++,” (U.S.) “in.” ‘’em", "c++ c u.s. u s in in. 'em em", "c++ u.s. in 'em"),
        ("one two [door closes]", "one two door closes", "one two [door_closes]"),
        ("one[a b], <c d>two {e f}. 【笑 声】", "one two", "one [a_b] <c_d> two {e_f} 【笑_声】"),
        ("[Door closes] <s> a < b > a", "[door_closes] a b", "[door_closes] a b a"),
        ("{LEFT-BRACE A }RIGHT-BRACE", "{left-brace a }right-brace", "{left-brace a }right-brace"),
        ("一五二三六。", "一 二 三 五 六", "一 五 二 三 六"),
        ("研究生命，用iPhone打乒乓", "研究 研究生 生命 命 用 iphone 打", "研究 生命 用 iphone 打 乒乓"),
        ("ＣＤを、３枚", "cd を 3 枚", "cd を 3 枚"),
        ("コーヒーを飲む", "コーヒー を 飲む", "コーヒー を 飲む"),
        ("ฉันกินน้ำ ตา\u200bกลม", "ฉัน กิน น้ำ ตา กลม ตาก ลม", "ฉัน กิน น้ำ ตา กลม"),
        ("བཀྲ་ཤིས་བདེ་ལེགས།", "བཀྲ་ཤིས བདེ་ལེགས", "བཀྲ་ཤིས བདེ་ལེགས"),
    ],
)
def test_the_lexicon_decides(text, entries, expected):
    assert lang_of(entries).tokeniser.words(text.split()) == tuple(expected.split())


@pytest.mark.parametrize(
    "word", [CHILLU, "می\u200cروم", "ג׳ירפה", "צה״ל", 'צה"ל', "וכו׳", "ʻokina", "ʼaʼ", "col·legi", "人々", "हिंदी"]
)
def test_a_scripts_own_signs_stay_in_its_words(word):
    assert normalise(f"«{word}», {word}.") == (word, word)


def test_what_has_no_sound_leaves_a_word():
    assert normalise("Ինչո՞ւ hy\u00adphen \u200fend\u200c") == ("ինչու", "hyphen", "end")


def test_the_language_decides_where_no_lexicon_does():
    assert normalise("Işık İyi", language="tr-TR") == ("ışık", "iyi") and normalise("In İzmir") == ("in", "izmir")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("go home.", "go home"),
        ("GO HOME.", "go home"),
        ("GO, HOME", "go home"),
        ("go [door closes]", "go <unk>"),
        ("<s> GO- 'HOME HOME. GO-HOME <NOISE> ,COMMA", "<unk> <unk> <unk> <unk> <NOISE> ,comma"),
    ],
)
def test_training_reads_running_text_but_leaves_a_published_corpus_alone(text, expected):
    lang = lang_of("go home ,comma")
    assert [lang.words[word] for word in lang.transcript_ids(text.split())] == expected.split()


def test_tokens_keep_their_written_form():
    text = TextReader(lang_of("l' ami 一 五 六")).read("L'ami — [door closes] 「一五」，「六」。".split())
    assert text.tokens == ["L'ami —", "[door closes]", "「一", "五」，", "「六」。"]
    assert text.token_of.tolist() == [0, 0, 1, 2, 3, 4] and not text.unknown


def test_unknown_words_may_be_read_as_numbers_or_spelt():
    lang = lang_of("forty two", "en")
    text = TextReader(lang, by_letters=True).read(["(42),", "Xx", "who"])
    assert text.tokens == ["(42),", "Xx", "who"] and text.token_of.tolist() == [0, 0, 1, 2]
    assert text.words.tolist() == [lang.find("forty"), lang.find("two"), len(lang.words), lang.unknown]
    assert text.unknown == ["xx", "who"]


def test_each_reading_of_a_number_is_a_pronunciation():
    text = TextReader(lang_of("nineteen ninety one thousand nine hundred", "en")).read(["1990"])
    assert [len(phones) for phones in text.spelt[0]] == [2, 5] and not text.unknown


@given(st.text("aAlnt'’-.,[]< 一五ก้ำ\u200b\u200d\u00adʼ1ß", max_size=14), st.booleans())
def test_no_text_is_lost(text, has_lexicon):
    tokens = Tokeniser(lang_of("a l' n't 一 a. ก") if has_lexicon else None).tokens(text.split())
    assert "".join(token.written for token in tokens).replace(" ", "") == text.replace(" ", "")
    assert all(word.split() == [word] for token in tokens for word in token.words)


def test_the_example():
    assert doctest.testmod(tokeniser) == (0, 1)
