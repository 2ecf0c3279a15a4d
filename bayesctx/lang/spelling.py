"""Spelling in any script: folding for look-up, a word's letters, and transcripts without punctuation."""

import re
import unicodedata

_APOSTROPHES = "\u2019\u2018\u02bc\u00b4\u2032`"
_JOINERS = "\u200c\u200d"  # part of the spelling in Persian and in Indic scripts
_INVISIBLE = "\u00ad\u200b\u200e\u200f\u2060\ufeff"
_PLAIN = str.maketrans(
    dict.fromkeys(_APOSTROPHES, "'") | dict.fromkeys("\u2010\u2011", "-") | dict.fromkeys(_INVISIBLE, "")
)
_TAG = re.compile(r"(<[^<>]+>|\[[^\[\]]+\]|\+\+\w+\+\+)")
_SPOKEN_SIGNS = "%&#@"


def fold(word: str) -> str:
    """The form under which spellings that differ in case, apostrophe or accent encoding meet."""
    if word.isascii():
        return word.lower().replace("`", "'")
    return unicodedata.normalize("NFC", unicodedata.normalize("NFD", word.translate(_PLAIN)).casefold())


def is_tag(word: str) -> bool:
    """Whether this marks a sound that is no word, as ``[laughter]`` and ``<unk>`` do."""
    return _TAG.fullmatch(word) is not None


def _lower(text: str) -> str:
    # Turkish İ would otherwise keep its dot as a second mark.
    return unicodedata.normalize("NFC", unicodedata.normalize("NFC", text).replace("\u0130", "i").lower())


def letters(word: str) -> tuple[str, ...]:
    """A word's letters in lower case, each with its combining marks. Hangul syllables fall into their jamo."""
    clusters: list[str] = []
    for character in _lower(word).replace("\u03c2", "\u03c3"):
        kind = unicodedata.category(character)[0]
        if "\uac00" <= character <= "\ud7a3":
            clusters.extend(unicodedata.normalize("NFD", character))
        elif kind == "M" and clusters:
            clusters[-1] += character
        elif kind in "LN":
            clusters.append(character)
    return tuple(clusters)


def normalise(text: str, *, keep_case: bool = False) -> tuple[str, ...]:
    """The words of running text, in lower case and without punctuation.

    Apostrophes, hyphens and colons inside a word stay, and so do tags and the marks inside a number.
    """
    words: list[str] = []
    text = text.translate(_PLAIN)
    for position, piece in enumerate(_TAG.split(text if keep_case else _lower(text))):
        if position % 2:
            words.append("_".join(piece.split()))
            continue
        padded = f" {piece} "
        kept = (
            now if _stays(before, now, after) else " "
            for before, now, after in zip(padded, piece, padded[2:], strict=False)
        )
        words.extend("".join(kept).split())
    return tuple(words)


def _in_word(character: str) -> bool:
    return unicodedata.category(character)[0] in "LMN"


def _stays(before: str, character: str, after: str) -> bool:
    if _in_word(character) or character in _SPOKEN_SIGNS or unicodedata.category(character) == "Sc":
        return True
    if character in "'-:_\u00b7" + _JOINERS:
        return _in_word(before) and _in_word(after)
    return character in ".,/" and before.isdigit() and after.isdigit()
