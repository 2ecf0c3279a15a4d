"""Reading pronunciations: CMUdict, plain, HTK and TIMIT lexicons, or words' own letters."""

import contextlib
import csv
import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from bayesctx.config import require
from bayesctx.errors import InputError, Report, refuse, warn
from bayesctx.formats.text import quoted, read_lines, visible
from bayesctx.lang.english import DICTIONARY, english_folder
from bayesctx.lang.phones import NOISE_NAME
from bayesctx.lang.spelling import fold, is_tag, letters

MAX_PHONES = 1000  # in one pronunciation; far beyond any word, so a longer one is lost line breaks

_VOWELS = "AA AE AH AO AW AY EH ER EY IH IY OW OY UH UW AX AXR IX UX EL EM EN ENG".split()
_CONSONANTS = "B CH D DH F G HH JH K L M N NG P R S SH T TH V W Y Z ZH".split()
_UNSTRESSED = {vowel + digit: vowel for vowel in _VOWELS for digit in "012"}
_ARPABET = {*_VOWELS, *_CONSONANTS, *_UNSTRESSED}
_ARPABET_SHARE = 0.95  # leaves room for a user's additions to CMUdict
_QUOTED_CELL = re.compile(r'"[^"\t]*"\t')
_FIRST_CELL = re.compile(r'("[^"]*"|[^\s,;]+)([,;\t])')
_WORD_LAST = re.compile(r"[^\t,;]+ [^\t,;]+[\t,;][^\s,;]+")
_NO_ENTRY = re.compile(r"sep=.|[\s,;]*[,;]")  # a spreadsheet's note of its separator, and its empty rows
_CELL_SHARE = 0.6
_MAX_TITLE_ROWS = 3
_TITLE_WORD = re.compile(r"[^\W\d_]{5}|^(ipa|pron)$", re.IGNORECASE)  # no phone has so many letters in a row
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_HOMOGRAPH = re.compile(r"(?<=.)~[a-z_]+$")
_DECIMAL = re.compile(r"\d*[.,]\d+(e[-+]?\d+)?|\de-\d+", re.IGNORECASE)
_NUMBER = re.compile(rf"[-+]?({_DECIMAL.pattern}|\d+)", re.IGNORECASE)
_LEADING_NUMBER = re.compile(rf"({_DECIMAL.pattern}|[01])(\s|$)", re.IGNORECASE)
_FAILED_CELL = re.compile(r"#(DIV/0!|N/A|NAME\?|NUM!|REF!|VALUE!)")
_TONE = re.compile(r"\d|[1-5]{2,3}")  # a tone's number, or its pitches in Chao's notation
_COLUMN_SHARE = 0.9
_FEW_ROWS = 20  # so few can all begin or end alike by chance
SPOKEN_PUNCTUATION = """!EXCLAMATION-POINT "CLOSE-QUOTE "DOUBLE-QUOTE "END-OF-QUOTE "END-QUOTE "IN-QUOTES "QUOTE
    #SHARP-SIGN #POUND-SIGN %PERCENT &AMPERSAND 'END-INNER-QUOTE 'END-QUOTE 'INNER-QUOTE 'QUOTE 'SINGLE-QUOTE
    (BEGIN-PARENS (IN-PARENTHESES (LEFT-PAREN (OPEN-PARENTHESES (PAREN (PARENS (PARENTHESES )CLOSE-PAREN
    )CLOSE-PARENTHESES )END-PAREN )END-PARENS )END-PARENTHESES )END-THE-PAREN )PAREN )PARENS )RIGHT-PAREN
    )UN-PARENTHESES ,COMMA -DASH --DASH -HYPHEN ...ELLIPSIS .DECIMAL .DOT .FULL-STOP .PERIOD .POINT /SLASH :COLON
    ;SEMI-COLON ?QUESTION-MARK {BRACE {LEFT-BRACE {OPEN-BRACE }CLOSE-BRACE }RIGHT-BRACE
    (PARENTHETICALLY )END-OF-PAREN )CLOSE_PAREN .PERCENT (BRACE )CLOSE-BRACE "UNQUOTE""".split()
_NOT_IN_CMUDICT = {"paren": "P ER EH N", "parens": "P ER EH N Z", "ellipsis": "IH L IH P S IH S"}


class Entry(NamedTuple):
    """One pronunciation. With no phones, the word stands for silence."""

    word: str
    phones: tuple[str, ...]
    probability: float = 1.0
    pause_probability: float | None = None


@dataclass(frozen=True)
class LexiconOptions:
    """The table ``[lexicon]``."""

    stress: str
    probability_columns: int
    pause_probability: float
    spoken_punctuation: bool
    silence_phones: Sequence[str]
    noise_phones: Sequence[str]

    def __post_init__(self) -> None:
        require(self.stress in ("auto", "strip", "keep"), "stress", "auto, strip or keep")
        require(self.probability_columns in (0, 1, 2, 4), "probability_columns", "0, 1, 2 or 4")
        require(0 < self.pause_probability < 1, "pause_probability", "above 0 and below 1")


def cmudict_path() -> Path:
    """PocketSphinx's CMUdict, which is fetched if need be."""
    return english_folder() / DICTIONARY


def read_lexicon(path: Path, options: LexiconOptions, error: Report = refuse, warning: Report = warn) -> list[Entry]:
    """Lines of ``word phones``. If `error` returns instead of raising, the faulty line is left out."""
    lines = [(number, line) for number, line in read_lines(path) if not _is_comment(line)]
    titles = _count_titles([line for _, line in lines[:2000]])
    for number, line in lines[:titles]:
        warning(InputError(f"{quoted(line)} is taken for a title, not a word", path, number, "Remove the line."))
    rows = _split(lines[titles:], path, options.probability_columns, error)
    slashed = 2 * sum(len(f) > 1 and f[1][0] == "/" and f[-1][-1] == "/" for _, f in rows) > len(rows)
    entries, numbers, whole = [], [], _whole_number_columns(rows, options.probability_columns)
    for number, fields in rows:
        if slashed and fields[0].startswith(";"):
            continue
        try:
            entries.append(_parse(fields, whole, slashed))
            numbers.append(number)
        except InputError as problem:
            error(InputError(problem.cause, path, number, problem.remedy))
    if not entries:
        error(InputError("this lexicon has no pronunciations", path, remedy="Write 'WORD PHONE PHONE ...' lines."))
    counts = Counter(phone for entry in entries for phone in entry.phones)
    if found := _extra_column(entries, counts):
        row, cause, remedy, is_certain = found
        (error if is_certain else warning)(InputError(cause, path, numbers[row], remedy))
    names = _phone_names(counts, options, slashed)
    if not names:
        return entries
    return [
        Entry(word, tuple(filter(None, [names.get(phone, phone) for phone in phones])), probability, pause)
        for word, phones, probability, pause in entries
    ]


def _count_titles(lines: Sequence[str]) -> int:
    """The first rows have long words in place of phones, which no other row has, while those share their phones."""
    tails = [set(re.split(r'[\s,;"]+', line.strip('"'))[1:]) - {""} for line in lines]
    counts = Counter(field for tail in tails for field in tail)

    def is_title(tail: set[str]) -> bool:
        own = [field for field in tail if counts[field] == 1]
        return 2 * len(own) > len(tail) and any(map(_TITLE_WORD.search, own))

    titles = 0
    while titles < len(lines) and lines[titles].lstrip('"')[:1].isalnum() and is_title(tails[titles]):  # not a [tag]
        titles += 1
    entries = tails[titles:]
    return titles if titles <= _MAX_TITLE_ROWS and entries and 10 * sum(map(is_title, entries)) < len(entries) else 0


def _split(lines: list[tuple[int, str]], path: Path, columns: int, error: Report) -> list[tuple[int, list[str]]]:
    """Each line's fields. A spreadsheet's export shows itself by the same mark after most words."""
    sampled = [line for _, line in lines[:: len(lines) // 1000 + 1]]
    if not columns and sum(bool(_WORD_LAST.fullmatch(line)) for line in sampled) > _CELL_SHARE * len(sampled):
        error(InputError("the phones seem to come before the words", path, lines[0][0], "Put each word first."))
    sample = [_FIRST_CELL.match(line) for line in sampled]
    mark, count = (Counter(found[2] for found in sample if found).most_common(1) or [("", 0)])[0]
    if count <= _CELL_SHARE * len(sample):
        return [(number, line.split()) for number, line in lines]
    rows, crowded, single_cells = [], [], Counter[str]()
    for number, line in lines:
        cells = line.split(mark)
        if '"' in line and (mark != "\t" or _QUOTED_CELL.match(line)):  # in X-SAMPA, a quote marks stress
            with contextlib.suppress(csv.Error):
                cells = next(csv.reader([line], delimiter=mark))
        if len(cells) > 1 and not _is_word_cell(cells[0]):
            remedy = "Give each word its own line, or join the words with '_'."
            error(InputError(f"{quoted(cells[0])} is not one word", path, number, remedy))
        elif fields := " ".join(cells).split():
            rows.append((number, fields))
            filled = _phone_cells(cells[1:])
            if len(filled) > 1 and any(" " in cell for cell in filled):  # phones stand in one cell, or in one each
                crowded.append((number, line, " ".join(filled).split()))
            elif len(filled) > 1:
                single_cells.update(filled)
    if single_cells.total() > sum(len(phones) for _, _, phones in crowded):  # a space was typed for a tab
        crowded = [row for row in crowded if not single_cells.keys() >= set(row[2])]
    if crowded:
        cause = f"{len(crowded)} rows have another column beside the word and its phones: {quoted(crowded[0][1])}"
        error(InputError(cause, path, crowded[0][0], "Remove that column; give each pronunciation its own row."))
    return rows


def _is_word_cell(cell: str) -> bool:
    """One word, perhaps with its probabilities."""
    fields = cell.split()
    return bool(fields) and all(field == "1" or _DECIMAL.fullmatch(field) for field in fields[1:])


def _phone_cells(cells: Sequence[str]) -> list[str]:
    """The cells after a word, less its probabilities, HTK's [output] and comments."""
    texts = list(itertools.takewhile(lambda cell: not cell.startswith("#"), filter(None, map(str.strip, cells))))
    while texts and (texts[0][0] == "[" or _LEADING_NUMBER.match(texts[0])):
        texts[:1] = [] if texts[0][0] == "[" else texts[0].split(None, 1)[1:]
    return texts


def _whole_number_columns(rows: Sequence[tuple[int, list[str]]], declared: int) -> int:
    """In how many columns after a word a bare 0 or 1 is a probability.

    Unless the user says so, that takes other rows with decimals there, and no sign that these digits are phones.
    """
    if declared or not any(len(row) > 2 and not row[1][0].isalpha() and _DECIMAL.fullmatch(row[1]) for _, row in rows):
        return declared
    phones = {phone for _, row in rows for phone in itertools.dropwhile(_NUMBER.fullmatch, row[1:])}
    return 0 if phones & {"0", "1"} else 4


def _count_probabilities(fields: Sequence[str], whole: int) -> int:
    """How many of the fields after a word are probabilities: 0, 1, 2 or 4. Rows of one file may differ."""
    if not fields or fields[0][0].isalpha():
        return 0
    numbers = list(itertools.takewhile(_NUMBER.fullmatch, fields[:4]))
    is_decimal = [bool(_DECIMAL.fullmatch(number)) for number in numbers]
    is_sure = [is_decimal[at] or (at < whole and number in ("0", "1")) for at, number in enumerate(numbers)]
    # The third and fourth numbers are the Montreal Forced Aligner's corrections for a pause before the word.
    if len(numbers) == 4 and len(fields) > 4 and (any(is_decimal[1:]) or all(is_sure[:2])):
        return 4
    if len(numbers) >= 2 and is_sure[1] and (is_sure[0] or numbers[0] == "1"):
        return 2
    return int(any(is_sure[:1]))


def _extra_column(entries: Sequence[Entry], counts: Counter[str]) -> tuple[int, str, str, bool] | None:
    """(first row, cause, remedy, whether it is certain), where only spaces part a count or a tag from the phones.

    Digits can be phones: SAMPA has the vowels 2 and 9, tones are numbered, and some lexicons number every phone.
    """
    numerals = {phone for phone in counts if _NUMBER.fullmatch(phone)}
    rows = [(row, *entries[row][:2]) for row in range(0, len(entries), len(entries) // 2000 + 1)]
    sample = Counter(phone for _, _, phones in rows for phone in phones)
    for at, place in ((0, "begin"), (-1, "end")):
        edge = Counter(phones[at] for _, _, phones in rows if len(phones) > 1)
        inner = sample - edge
        in_numbers = 2 * sum(inner[phone] for phone in numerals) > inner.total()
        apart = {phone for phone in edge if phone not in inner and "_" not in phone}  # k_B is Kaldi's first k
        column = apart if in_numbers else numerals & edge.keys() or apart
        if len(rows) < 2 or sum(edge[phone] for phone in column) < _COLUMN_SHARE * len(rows):
            continue
        row, word, phones = next(each for each in rows if each[2][at] in column)
        example = quoted(" ".join([word, *phones]))
        if column <= numerals and not in_numbers:
            may_be_phones = (
                column != {"1"} and (at == -1 or len(rows) < _FEW_ROWS) and all(map(_TONE.fullmatch, column))
            )
            remedy = "Unless these are tones or phones, remove that column"
            remedy = remedy if may_be_phones else "Remove that column"
            remedy += ", or declare probabilities with --probability-columns 1." if at == 0 else "."
            return (
                row,
                f"the pronunciations {place} with a column of numbers, as in {example}",
                remedy,
                not may_be_phones,
            )
        is_long = sum(map(len, column)) > 2 * len(column)
        if at == 0 and is_long and all(word.isdigit() for _, word, _ in rows) and len(column) > len(rows) / 2:
            return row, f"the rows seem to be numbered, as in {example}", "Put each word first.", False
        # Whole-word models share no phones, and a syllable's onset and rhyme are all that it has.
        if len(rows) >= _FEW_ROWS and inner.total() >= 2 * max(len(rows), len(inner)):
            cause = f"the pronunciations {place} with symbols that stand nowhere else, as in {example}"
            return row, cause, "Unless these are phones, remove that column.", False
    odd = {phone for phone in numerals if not _TONE.fullmatch(phone)}
    if odd and 2 * sum(counts[phone] for phone in numerals) < counts.total():
        row, phone = next((row, phone) for row, entry in enumerate(entries) for phone in entry.phones if phone in odd)
        cause = f"the number '{phone}' stands among the phones of {quoted(entries[row].word)}"
        return row, cause, "Unless it is a phone, remove it.", not phone.isdigit()
    return None


def _is_comment(line: str) -> bool:
    first = line.split(None, 1)[0]
    # CMUdict has the words ";SEMI-COLON" and "#HASH-MARK".
    return first.startswith((";;", "##")) or first in (";", "#", "//") or bool(_NO_ENTRY.fullmatch(line))


def _parse(fields: list[str], whole: int, slashed: bool) -> Entry:
    word, *rest = fields
    if word[-1] == ")":
        word = _VARIANT.sub("", word)
    if "#" in rest:
        rest = rest[: rest.index("#")]
    if len(rest) > 1 and rest[0][0] == "[" and rest[0][-1] == "]":  # HTK's output symbol
        rest = rest[1:]
    if rest and rest[0][0] == "#" and _FAILED_CELL.fullmatch(rest[0]):
        raise InputError(f"'{rest[0]}' after '{visible(word)}' is a spreadsheet's error", remedy="Mend that cell.")
    columns = _count_probabilities(rest, whole)
    numbers, phones = rest[:columns], rest[columns:]
    if slashed:
        word, phones = _HOMOGRAPH.sub("", word), " ".join(phones).strip("/").split()
    if not phones:
        raise InputError(f"'{visible(word)}' has no phones", remedy="Put spaces or tabs between a word and its phones.")
    if len(phones) > MAX_PHONES:
        raise InputError(f"'{visible(word)}' has over {MAX_PHONES} phones", remedy="Write one word on each line.")
    if not phones[0][0].isalpha() and _DECIMAL.fullmatch(phones[0]):
        cause = f"'{phones[0]}' after '{visible(word)}' looks like a probability, not a phone"
        raise InputError(cause, remedy="Write one, two or four numbers between a word and its phones.")
    if not columns:
        return Entry(word, tuple(phones))
    # Dictionaries write a pause probability of 0 where none was estimated.
    has_pause = columns > 1 and float(numbers[1].replace(",", ".")) != 0
    return Entry(word, tuple(phones), _probability(numbers[0]), _probability(numbers[1]) if has_pause else None)


def _probability(text: str) -> float:
    if 0 < (value := float(text.replace(",", "."))) <= 1:
        return value
    remedy = "Write a number above 0 and up to 1, or remove that column."
    raise InputError(f"'{visible(text)}' is not a probability", remedy=remedy)


def _phone_names(counts: Counter[str], options: LexiconOptions, any_case: bool) -> dict[str, str]:
    """The phones that we rename; silence becomes ''."""
    fillers = dict.fromkeys(options.silence_phones, "") | dict.fromkeys(options.noise_phones, NOISE_NAME)
    speech = {phone: count for phone, count in counts.items() if phone not in fillers}
    arpabet = sum(count for phone, count in speech.items() if (phone.upper() if any_case else phone) in _ARPABET)
    names = {}
    if options.stress == "strip":
        names = {phone: phone[:-1] for phone in speech if len(phone) > 1 and phone[-1].isdigit()}
    elif options.stress == "auto" and arpabet >= _ARPABET_SHARE * sum(speech.values()):
        names = {phone: phone[:-1] for phone in speech if phone.upper() in _UNSTRESSED}
    return names | {phone: name for phone, name in fillers.items() if phone in counts}


def letter_entries(words: Iterable[str], language: str = "") -> list[Entry]:
    """Each word pronounced as it is spelt. Tags are noise, and words of punctuation alone are silence."""
    return [Entry(word, (NOISE_NAME,) if is_tag(word) else letters(word, language)) for word in sorted(set(words))]


def spoken_punctuation(entries: Sequence[Entry]) -> list[Entry]:
    """WSJ's words such as ``?QUESTION-MARK``, joined from the lexicon's own "question" and "mark", in its case."""
    known = defaultdict(list)
    for entry in entries:
        known[fold(entry.word)].append(entry.phones)
    used = {phone for entry in entries for phone in entry.phones}
    for word, spelt in _NOT_IN_CMUDICT.items():
        if word not in known and used.issuperset(spelt.split()):
            known[word] = [tuple(spelt.split())]
    lower = 2 * sum(entry.word.islower() for entry in entries) > len(entries)
    added = []
    for word in SPOKEN_PUNCTUATION:
        if fold(word) not in known:
            for parts in itertools.product(*(known.get(part, []) for part in re.findall("[a-z]+", fold(word)))):
                added.append(Entry(word.lower() if lower else word, tuple(itertools.chain(*parts))))
    return added
