import doctest

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesctx.errors import InputError
from bayesctx.lang import numbers
from bayesctx.lang.numbers import NumberSpeller

ENGLISH = NumberSpeller("en")


def said(language, token, **options):
    return [" ".join(reading) for reading in NumberSpeller(language, **options).readings(token)]


@pytest.mark.parametrize(
    "language, token, first, other",
    [
        ("en", "(42),", "forty two", None),
        ("en-US", "1984", "nineteen eighty four", "one thousand nine hundred eighty four"),
        ("en", "1,005", "one thousand five", "one thousand and five"),
        ("en", "3.50", "three point five zero", "three point fifty"),
        ("en", ".5", "point five", None),
        ("en", "−3", "minus three", "three"),
        ("en", "007", "zero zero seven", "seven"),
        ("en", "22nd.", "twenty second", None),
        ("en", "1990s", "nineteen nineties", None),
        ("en", "COVID-19", "covid nineteen", None),
        ("en", "10:30", "ten thirty", None),
        ("en", "$5", "five $", None),
        ("en", "1.2.3", "one two three", None),
        ("en_IN", "1,00,000", "one lakh", None),
        ("de", "1.250", "eintausendzweihundertfünfzig", None),
        ("de", "1,25", "eins komma zwei fünf", "eins komma fünfundzwanzig"),
        ("de", "2.5", "zwei komma fünf", None),
        ("de", "3.", "drei", "dritte"),
        ("de-CH", "2’000", "zweitausend", None),
        ("es", "21", "veintiuno", "veintiuna"),
        ("es", "2.ª", "segunda", None),
        ("es-MX", "2,000", "dos mil", None),
        ("fr", "1re", "première", None),
        ("fr", "2\u202f000", "deux mille", None),
        ("ru", "5-го", "пятого", None),
        ("pl", "2,5", "dwa przecinek pięć", None),
        ("hi", "२५", "पच्चीस", None),
        ("fa", "۲٫۵", "دو ممیز پنج", None),
        ("zh-CN", "２５", "二十五", None),
    ],
)
def test_readings(language, token, first, other):
    readings = said(language, token)
    assert readings[0] == first and other in (None, *readings)


def test_the_lexicon_decides_how_compounds_are_written():
    assert said("de", "21", is_known={"ein", "und", "zwanzig"}.__contains__)[0] == "ein und zwanzig"
    assert said("de", "21", is_known=lambda word: True)[0] == "einundzwanzig"


def test_an_unknown_language_is_refused_by_name():
    with pytest.raises(InputError, match="'klingon'.* en "):
        NumberSpeller("klingon")


@given(st.text("0123456789٣.,-'sth%x", max_size=25))
def test_every_token_with_digits_is_said_without_them(token):
    readings = ENGLISH.readings(token)
    assert bool(readings) == any(map(str.isdecimal, token))
    assert not any(character.isdecimal() for reading in readings for character in "".join(reading))


def test_the_example():
    assert doctest.testmod(numbers) == (0, 1)
