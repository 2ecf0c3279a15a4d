import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesctx.methods.longest_match.units import EDGE, LIMITS, Occurrences, Speller

VOWELS = list(b"aeiou")


def chosen(word, training, *, demi=False, limit="word", min_samples=1):
    """Each unit's (left, right) context lengths; letters are phones, and each training word is said once."""
    words = [tuple(each.encode()) for each in training.split()]
    words += [tuple(each) for each in (b"ku", b"mu", b"pu", b"tu") if demi]  # so that these may begin a syllable
    speller = Speller(VOWELS, words, demi_syllables=demi)
    spelling, texts = speller.spell(tuple(word.encode())), [speller.spell(each).text for each in words]
    found = Occurrences.find(texts, [1] * len(texts), [spelling.text], LIMITS[limit])
    matches = found.longest_matches(spelling, LIMITS[limit], min_samples)
    return [(centre, len(text) - centre - 1) for text, centre in matches]


def test_the_longest_context_wins_however_uneven():
    assert chosen("stamps", "xtamx xamps")[2] == (0, 4)


def test_tie_goes_to_equal_sides():
    assert chosen("stamps", "xstax xtamx xampx")[2] == (1, 1)


def test_tie_gives_an_initial_demi_syllable_more_before_it():
    # The units are ka~ ~a ta~ ~a ma~ ~a po~ ~o; this is about ta~.
    assert chosen("katamapo", "mikataki", demi=True)[2] == (2, 1)
    assert chosen("katamapo", "patamat", demi=True)[2] == (1, 2)
    assert chosen("katamapo", "patamat mikataki", demi=True)[2] == (2, 1)


def test_tie_gives_a_final_demi_syllable_more_after_it():
    assert chosen("katamapo", "patamat", demi=True)[3] == (2, 1)
    assert chosen("katamapo", "mitamaki", demi=True)[3] == (1, 2)
    assert chosen("katamapo", "patamat mitamaki", demi=True)[3] == (1, 2)


@pytest.mark.parametrize(
    ("training", "at", "expected"),
    [("xstx xtax", 1, (0, 1)), ("xtax xamx", 2, (0, 1)), ("xamx xmpx", 3, (1, 0))],
    ids=["an onset leans to its vowel", "a vowel leans to its coda", "a coda leans to its vowel"],
)
def test_tie_between_a_phones_sides(training, at, expected):
    assert chosen("stamps", training)[at] == expected


def test_limits_and_least_samples():
    assert chosen("cat", "cat") == [(1, 3), (2, 2), (3, 1)]
    assert chosen("cat", "cat", limit="one") == [(1, 1)] * 3
    assert chosen("cat", "cat", limit="none") == chosen("cat", "dog") == [(0, 0)] * 3
    assert chosen("cat", "cat cab", min_samples=2) == [(1, 1), (2, 0), (0, 0)]


def test_a_syllable_takes_the_longest_onset_that_begins_words():
    speller = Speller(
        VOWELS, [tuple(each) for each in (b"stra", b"stre", b"stri", b"ksta", b"ta")], demi_syllables=True
    )
    assert speller.syllables(tuple(b"ekstra")) == [(0, 0, 2), (2, 5, 6)]
    assert speller.syllables(tuple(b"aksta")) == [(0, 0, 3), (3, 4, 5)]
    units = [bytes(speller.unit(each).phones) for each in speller.spell(tuple(b"ekstra")).text.strip(EDGE)]
    assert units == [b"e", b"ek", b"stra", b"a"]
    assert len(speller.spell(tuple(b"pst")).starts) == 3


@given(st.lists(st.text("atk", min_size=1, max_size=6), min_size=2, max_size=12), st.integers(1, 3))
def test_no_context_with_enough_samples_is_longer(words, least):
    text, training = f"#{words[0]}#", [f"#{word}#" for word in words[1:]]

    def samples(centre, left, right):
        stretch = text[centre - left : centre + right + 1]
        return sum(word.startswith(stretch, at) for word in training for at in range(len(word)))

    for centre, sides in enumerate(chosen(words[0], " ".join(words[1:]), min_samples=least), 1):
        every = [(left, right) for left in range(centre + 1) for right in range(len(text) - centre)]
        enough = [(0, 0), *(each for each in every if samples(centre, *each) >= least)]
        assert sides in enough and sum(sides) == max(map(sum, enough))
