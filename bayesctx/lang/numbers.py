"""Numbers in digits as spoken words, by the spelling rules of Unicode's CLDR.

Digits seldom fix the words: 1984 may be a year, and many languages inflect their numerals. A token therefore has
several readings, the likeliest first, among which the audio can choose.

>>> NumberSpeller("en").readings("21st")
[('twenty', 'first')]
"""

import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

from bayesctx.errors import InputError, warn
from bayesctx.formats.text import quoted
from bayesctx.lang.tokeniser import Lexicon, Tokeniser

Reading = tuple[str, ...]

_MAX_DIGITS = 15  # longer numbers are codes, and are read digit by digit
_MAX_TOKEN_LENGTH = 60
_YEARS = range(1100, 2100)
_ALIASES = {"nb": "no", "tl": "fil", "cmn": "zh", "zh_tw": "zh_hant", "zh_hk": "zh_hant"}
_DECIMAL_COMMA = """af az be bg bs ca cs da de el eo es et ff fi fo fr hr hu hy id is it ka kk kl ky lb lt lv mk nl nn
    no pl pt ro ru se sk sl sq sr su sv tr uk vec vi""".split()
_DECIMAL_POINT_REGIONS = "de_ch de_li it_ch es_419 es_do es_gt es_hn es_mx es_ni es_pa es_pe es_pr es_sv es_us".split()
# The word for the decimal mark, where it cannot be taken from the rules.
_DECIMAL_WORDS = {"ja": "点", "kk": "бүтін", "ky": "бүтүн", "pl": "przecinek", "ru": "целых"}
_ORDINAL_DOT = "bs cs da de et fi fo hr hu is lb lv nn no pl sk sl sr tr".split()  # "3." can be "third"
_ORDINAL_ENDINGS = {
    "ca": "r|n|t|è|a|es|ns",
    "el": "ος|ο|η",
    "en": "st|nd|rd|th",
    "es": r"\.?(o|a|os|as|er)|r[oa]|d[oa]|t[oa]|m[oa]|v[oa]|n[oa]",
    "fr": "(er|re|ère|e|è|ème|eme|ième)s?",
    "hi": "ला|ली|रा|री|था|थी|ठा|ठी|वाँ|वां|वीं|वें",
    "it": "o|a",
    "nl": "e|de|ste",
    "pt": r"\.?(o|a|os|as)",
    "ru": "-[а-я]{1,3}",
    "sv": ":[ae]",
}
_PLAIN_MARKS = str.maketrans({"−": "-", "’": "'", "\u066c": "'", "\u066b": "·", " ": "'"})
_NUMBER = r"[0-9]+(?:[.,'·][0-9]+)*"
_WORD_BREAK = re.compile(r"[\s,\u200b-]+")


class NumberSpeller:
    """The readings of numbers in one language, given by a code such as ``es``, ``pt-BR`` or ``de_CH``.

    `is_known` says whether the lexicon has a word. With it, a compound that the lexicon lacks, such as German's
    "einundzwanzig", is given as its parts if the lexicon has those, and readings of known words come first.
    """

    def __init__(self, language: str, is_known: Callable[[str], bool] | None = None) -> None:
        from unicode_rbnf import RbnfEngine

        supported = {code.lower(): code for code in RbnfEngine.get_supported_languages()}
        parts = re.split("[-_]", language.strip().lower())
        locale = "_".join(parts[:2])
        codes = [_ALIASES.get(code, code) for code in (locale, parts[0])]
        code = next((supported[code] for code in codes if code in supported), None)
        if code is None:
            remedy = f"Write the numbers out, or use one of: {' '.join(supported.values())}."
            raise InputError(f"there are no rules for numbers in the language {quoted(language)}", remedy=remedy)
        self.language = code.partition("_")[0]
        self._engine, self._is_known = RbnfEngine.for_language(code), is_known
        has_comma = self.language in _DECIMAL_COMMA and locale not in _DECIMAL_POINT_REGIONS
        self._decimal_marks = ",." if has_comma else ".,"

    def readings(self, token: str, limit: int = 6) -> list[Reading]:
        """Up to `limit` ways to say a token, in lower case and the likeliest first; none if it has no digits.

        Punctuation around the token is ignored. Its letters and signs stay words of their own, so "mp3" gives
        ("mp", "three") and "5%" gives ("five", "%").
        """
        if len(token) > _MAX_TOKEN_LENGTH or not any(map(str.isdecimal, token)):
            return []
        text = unicodedata.normalize("NFKC", token).translate(_PLAIN_MARKS).lower()
        text = "".join(str(unicodedata.decimal(character, character)) for character in text)
        spoken = (self._words(reading) for reading in itertools.islice(self._token(text), 100))
        distinct = list(dict.fromkeys(filter(None, spoken)))
        if is_known := self._is_known:
            distinct.sort(key=lambda reading: not all(map(is_known, reading)))
        return distinct[:limit]

    def _token(self, text: str) -> Iterator[str]:
        if bare_fraction := re.fullmatch(r"\.([0-9]+)[.,;:!?]*", text):
            yield f"{self._decimal_word()} {self._digits(bare_fraction[1])}"
        found = re.fullmatch(rf"[^\w-]*?(-?)[(\[\"'“«]*({_NUMBER})([^0-9]*)", text)
        if found and not any(map(_is_spoken_sign, text)):
            sign, number, after = found.groups()
            ending = after.rstrip(".,;:!?…)]\"'”»")
            readings = list(self._number_with_ending(number, ending, after.startswith(".")))
            if readings:
                yield from (f"{self._minus()} {reading}" for reading in readings if sign)
                yield from readings  # a dash before a number need not be a minus
                return
        # A currency's sign is said after the amount.
        pieces = re.split(f"({_NUMBER})", text)
        if len(pieces) == 3 and any(unicodedata.category(character) == "Sc" for character in pieces[0]):
            pieces = ["", pieces[1], f"{pieces[0]} {pieces[2]}"]
        choices = [list(self._number(each)) if index % 2 else [_letters(each)] for index, each in enumerate(pieces)]
        yield from map(" ".join, itertools.product(*choices))

    def _number_with_ending(self, number: str, ending: str, has_dot: bool) -> Iterator[str]:
        """Nothing if the ending is not that of an ordinal or a decade."""
        whole = _whole_number(number, self._decimal_marks[1])
        is_countable = whole is not None and len(whole) <= _MAX_DIGITS
        ordinals = self._spelt(int(whole or 0), "ordinal") if is_countable else []
        if not ending:
            if has_dot and self.language in _ORDINAL_DOT and len(number) <= 3:  # the dot may also end a sentence
                yield from _alternated(self._number(number), ordinals)
            else:
                yield from self._number(number)
        elif re.fullmatch(_ORDINAL_ENDINGS.get(self.language, ""), ending):
            letters = ending.lstrip(".:-")
            # The written ending shows the gender or case, so the forms that end in it are the ones meant.
            yield from [each for each in ordinals if each.replace("\xad", "").endswith(letters)] or ordinals
        elif self.language == "en" and ending in ("s", "'s") and number.endswith("0"):
            yield from (re.sub("y$", "ie", reading) + "s" for reading in list(self._number(number))[:1])

    def _number(self, number: str) -> Iterator[str]:
        """The language's own marks are tried first, so 1.250 is a thousand and more in German, but 1.25 is not."""
        for decimal_mark, group_mark in itertools.permutations(self._decimal_marks):
            integer, mark, fraction = number.replace("·", decimal_mark).partition(decimal_mark)
            whole = _whole_number(integer, group_mark)
            if whole is None or (mark and not fraction.isdecimal()):
                continue
            if mark:
                tails = [self._digits(fraction), *self._integer(fraction)[: len(fraction) <= 3]]
                yield from (f"{self._integer(whole)[0]} {self._decimal_word()} {tail}" for tail in tails)
                return
            if len(number) == 4 and int(whole) in _YEARS:
                yield from self._spelt(int(whole), "year")
            yield from self._integer(whole)
            if len(number) > 2 and whole == number:
                yield self._digits(whole)
            return
        yield " ".join(self._integer(part)[0] for part in re.findall("[0-9]+", number))  # a date or a section's number

    def _integer(self, digits: str) -> list[str]:
        cardinals = self._spelt(int(digits), "cardinal") if len(digits) <= _MAX_DIGITS else []
        if len(digits) > 1 and digits.startswith("0"):
            return [self._digits(digits), *cardinals[:1]]
        return cardinals or [self._digits(digits)]

    def _digits(self, digits: str) -> str:
        return " ".join(word for digit in digits for word in self._spelt(int(digit), "cardinal")[:1])

    def _minus(self) -> str:
        return self._around_seven(-7)

    def _decimal_word(self) -> str:
        return _DECIMAL_WORDS.get(self.language) or self._around_seven("7.7")

    def _around_seven(self, number: int | str) -> str:
        """What the rules say beside the digit 7, which few languages inflect."""
        text = "".join(self._spelt(number, "cardinal")[:1])
        for seven in sorted(self._spelt(7, "cardinal"), key=len, reverse=True):
            text = text.replace(seven, " ")
        return text

    def _spelt(self, number: int | str, kind: str) -> list[str]:
        """The distinct forms of a cardinal, ordinal or year, the plainest first. Soft hyphens part compounds."""
        from unicode_rbnf.engine import FormatOptions, FormatPurpose, RbnfError

        purpose = FormatPurpose[kind.upper()]
        names = [
            name
            for name, rules in self._engine.rulesets.items()
            if not rules.is_private and FormatPurpose.from_ruleset_name(name) == purpose
        ]
        names.sort(key=lambda name: (name != "spellout-numbering", "plural" in name, name.count("-")))
        forms = []
        for name in names:
            try:
                result = self._engine.format_number(number, purpose, [name], options=FormatOptions.PRESERVE_SOFT_HYPENS)
            except RbnfError, RecursionError:  # some rules stop at a small number
                continue
            if not re.search("[0-9#]", result.text):  # others fall back on digits
                forms.append(result.text)
        return list(dict.fromkeys(filter(None, forms)))

    def _words(self, text: str) -> Reading:
        words: list[str] = []
        for word in _WORD_BREAK.split(unicodedata.normalize("NFC", text.lower())):
            parts = list(filter(None, word.split("\xad")))
            whole = "".join(parts)
            if self.language in ("zh", "yue", "ja", "ko") and not whole.isascii():
                parts = list(whole)
            in_parts = self._is_known and not self._is_known(whole) and all(map(self._is_known, parts))
            words += parts if in_parts else [whole]
        return tuple(filter(None, words))


class NumberReader:
    """Reads the numbers of a transcript as a lexicon's words. Without a language, or rules for it, it reads none."""

    def __init__(self, language: str, lexicon: Lexicon | None = None) -> None:
        self._language, self._lexicon = language, lexicon

    def readings(self, token: str) -> list[Reading]:
        """`NumberSpeller.readings`."""
        speller = self._speller if self._language and any(map(str.isdecimal, token)) else None
        return speller.readings(token) if speller else []

    def likeliest(self, token: str) -> Reading | None:
        """The first of the `readings`, as a tokeniser's `expand` gives it."""
        return next(iter(self.readings(token)), None)

    @cached_property
    def _speller(self) -> NumberSpeller | None:
        lexicon = self._lexicon
        try:
            return NumberSpeller(self._language, (lambda word: lexicon.entry(word) is not None) if lexicon else None)
        except InputError as error:  # most languages have no rules, and their other words are still worth aligning
            warn(InputError(error.cause, remedy="Write the numbers out."))
            return None


def text_tokeniser(lexicon: Lexicon | None, language: str, keep_case: bool = False) -> Tokeniser:
    """A tokeniser for a user's running text. Where the language is known, a number takes its likeliest reading."""
    numbers = NumberReader(language or (lexicon.language if lexicon else ""), lexicon)
    return Tokeniser(lexicon, language=language, keep_case=keep_case, expand=numbers.likeliest)


def _whole_number(text: str, group_mark: str) -> str | None:
    """The digits of a plain number, or of one in groups of three (or of two and three, as in India)."""
    mark = f"[{group_mark}']"
    grouped = rf"[0-9]+|[1-9][0-9]{{0,2}}({mark}[0-9]{{3}})+|[1-9][0-9]?({mark}[0-9]{{2}})+{mark}[0-9]{{3}}"
    return re.sub(mark, "", text) if re.fullmatch(grouped, text) else None


def _is_spoken_sign(character: str) -> bool:
    return character in "%&#@" or unicodedata.category(character)[0] == "S"


def _letters(text: str) -> str:
    """The words and spoken signs between a token's numbers."""
    kept = (f" {c} " if _is_spoken_sign(c) else c if unicodedata.category(c)[0] in "LM" else " " for c in text)
    return "".join(kept)


def _alternated(first: Iterable[str], second: Iterable[str]) -> Iterator[str]:
    return filter(None, itertools.chain.from_iterable(itertools.zip_longest(first, second)))
