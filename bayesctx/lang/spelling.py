"""Spelling in any script: letter case, the forms under which spellings meet, and a word's letters."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from bayesctx.config import require

APOSTROPHES = "'\u2019\u2018\u02bc\u00b4\u2032`\uff07\u055a"
HYPHENS = "-\u2010\u2011\u05be"
# These have no sound. The last three are Armenian's marks of stress and intonation, which stand inside a word.
UNSPOKEN = "\u00ad\u200b\u200e\u200f\u061c\u202a\u202b\u202c\u2060\u2066\u2067\u2068\u2069\ufeff\u055b\u055c\u055e"
# A note in brackets, such as [door closes]. Round brackets hold speech, and a spaced < is a sign.
# Its length is bounded, so that a stray bracket cannot swallow a page.
NOTE = (
    r"<[^<>\s][^<>]{0,200}>|\[[^\[\]]{1,200}\]|\+\+\w+\+\+|\{[^{}]{1,200}\}(?![A-Z])"
    r"|\uff3b[^\uff3b\uff3d]{1,200}\uff3d|【[^【】]{1,200}】"
)

_PLAIN = str.maketrans(dict.fromkeys(APOSTROPHES, "'") | dict.fromkeys(HYPHENS, "-") | dict.fromkeys(UNSPOKEN, ""))
# Other shapes of the same letters: final sigma, long s, the micro sign, and the ligatures of print.
_SHAPES = str.maketrans({shape: shape.casefold() for shape in "\u03c2\u017f\u00b5\ufb00\ufb01\ufb02\ufb03\ufb04\u0587"})
_SHAPES |= {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # ASCII at the full width of Chinese print
_TAG = re.compile(NOTE)
_GREEK_ACCENT = re.compile("(?<=[\u03b1-\u03c9\u0308])\u0301")
_LETTER_I = re.compile("[iI\u0131\u0130]")
_SAME_I = {"ii", "II", "\u0131\u0131", "\u0130\u0130", "Ii", "I\u0131", "i\u0130"}  # each pair is sorted
_DOTLESS_LANGUAGES = {"tr", "tur", "az", "aze", "crh", "gag"}
_LANGUAGE_TAG = re.compile(r"([A-Za-z]{2,3}([-_][A-Za-z0-9]+)*)?")


@dataclass(frozen=True)
class TextOptions:
    """The table ``[text]``."""

    language: str

    def __post_init__(self) -> None:
        require(is_language(self.language), "language", "a language's code, such as tr or pt-BR")


def is_language(code: object) -> bool:
    """Whether this has the form of a language's code. The empty code names no language."""
    return isinstance(code, str) and _LANGUAGE_TAG.fullmatch(code) is not None


def has_dotless_i(language: str) -> bool:
    """Whether the language's capital I is that of the dotless letter, as in Turkish."""
    return re.split("[-_]", language.lower())[0] in _DOTLESS_LANGUAGES


def lower(text: str, language: str = "") -> str:
    """Lower case, which unlike `str.casefold` keeps "maße" apart from "masse"."""
    if language and has_dotless_i(language):
        text = unicodedata.normalize("NFC", text).replace("I", "\u0131")
    if text.isascii():
        return text.lower()
    # The dotted capital I would otherwise keep its dot as a second mark.
    return unicodedata.normalize("NFC", text.lower().replace("i\u0307", "i"))


def plain_marks(word: str) -> str:
    """The word with ASCII's apostrophe and hyphen, and without invisible characters."""
    return word.translate(_PLAIN)


def fold(word: str, language: str = "") -> str:
    """The form under which spellings that differ in case, apostrophe or accent encoding meet."""
    if word.isascii() and not language:
        return word.lower().replace("`", "'")
    return lower(word.translate(_PLAIN), language).translate(_SHAPES)


def loose_key(word: str) -> str:
    """`fold`, less what capitals cannot show: the sharp s, the dot of an i, and Greek accents."""
    if word.isascii():
        return word.lower().replace("`", "'")
    decomposed = unicodedata.normalize("NFD", fold(word)).casefold().replace("\u0131", "i")
    return unicodedata.normalize("NFC", _GREEK_ACCENT.sub("", decomposed))


def may_be_same(word: str, other: str) -> bool:
    """Whether two spellings with one `loose_key` can be one word: only a capital hides a dot or an accent."""
    if fold(word) == fold(other):
        return True
    dots = zip(_LETTER_I.findall(word), _LETTER_I.findall(other), strict=False)
    if any("".join(sorted(pair)) not in _SAME_I for pair in dots):
        return False
    bare = [fold(each).casefold().replace("\u0131", "i") for each in (word, other)]
    return bare[0] == bare[1] or word.isupper() or other.isupper()


def closest(word: str, entries: Sequence[str], language: str = "") -> str | None:
    """Of the entries with the word's `loose_key`, the one that it means. Among equals, lower case, then the first."""
    lowered, folded = lower(word, language), fold(word, language)

    def distance(entry: str) -> tuple[bool, ...]:
        return lower(entry, language) != lowered, fold(entry, language) != folded, entry != lower(entry)

    return min((entry for entry in entries if may_be_same(word, entry)), key=distance, default=None)


def is_tag(word: str) -> bool:
    """Whether this marks a sound that is no word, as ``[laughter]`` and ``<unk>`` do."""
    return _TAG.fullmatch(word) is not None


def letters(word: str, language: str = "") -> tuple[str, ...]:
    """A word's letters in lower case, each with its combining marks. Hangul syllables fall into their jamo."""
    clusters: list[str] = []
    for character in lower(word, language).replace("\u03c2", "\u03c3"):
        kind = unicodedata.category(character)[0]
        if "\uac00" <= character <= "\ud7a3":
            clusters.extend(unicodedata.normalize("NFD", character))
        elif kind == "M" and clusters:
            clusters[-1] += character
        elif kind in "LN":
            clusters.append(character)
    return tuple(clusters)


def normalise(text: str, *, keep_case: bool = False, language: str = "") -> tuple[str, ...]:
    """The words of running text where there is no lexicon, in lower case and without punctuation.

    Apostrophes, hyphens and colons inside a word stay, and so do tags and the marks inside a number.
    """
    from bayesctx.lang.tokeniser import Tokeniser  # which builds on this module

    return Tokeniser(language=language, keep_case=keep_case).words(text.split())
