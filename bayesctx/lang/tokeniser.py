"""The one tokeniser: from a transcript as written to the words that say it.

A transcript is first parted at its spaces, except that a note in brackets stays whole. A stretch between spaces that
the lexicon lists is that entry. Any other is cut at Unicode's word boundaries into *runs*, and then covered with the
lexicon's entries: the cover with the fewest unknown characters wins, then that with the fewest words, then that which
drops the least punctuation. An entry may begin or end at a run's edge, beside an apostrophe or hyphen, or at any
character of a script without spaces. So one search finds clitics (l' ami), compounds (dit il), entries that hold
punctuation (c++), and the words of Chinese or Thai, and a whole entry always beats its parts.

>>> Tokeniser().words("“Don’t,” she said [door closes].".split())
("don't", 'she', 'said', '[door_closes]')
"""

import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import regex

from bayesctx.lang.spelling import APOSTROPHES, HYPHENS, NOTE, UNSPOKEN, fold, is_tag, lower, plain_marks

# Gives the words that say an unknown one, such as "forty two" for "42", or nothing if it cannot.
Expander = Callable[[str], Sequence[str] | None]

_LONGEST_ENTRY = 40  # characters; a longer entry is found only where it stands alone
_OPENING = "([{\u00ab\u201c\u201e\u2018\u00bf\u00a1\u300c\u300e\u300a\uff08"
_UNSPACED = (
    r"[[\p{Han}\p{Hiragana}\p{Katakana}\p{WB=Katakana}\p{Bopomofo}\p{Yi}\p{Line_Break=SA}\p{Javanese}\p{Balinese}]"
    r"&&[\p{L}\p{M}\p{Nl}]]"
)
# Signs that are read aloud count as letters. So does damage, which must show as an unknown word.
# A joiner after a virama chooses the letter's form, even at a word's end.
_LETTER = (
    r"(?:[\p{L}\p{M}\p{N}\p{WB=ALetter}\p{Sc}%&#@\p{Co}\ufffd]|"
    r"(?<=\p{ccc=9})[\u200c\u200d]|(?<=\p{Arabic})\u200d)"
)
_INNER_MARK = rf"[{regex.escape(APOSTROPHES + HYPHENS)}:_\u00b7\u2027\u05f4\u180e\u200c\u200d]"
_LINK = (
    rf"(?<=[\p{{L}}\p{{M}}\p{{N}}]){_INNER_MARK}(?=[\p{{L}}\p{{M}}\p{{N}}])"
    rf"|\p{{Cc}}+(?={_LETTER})"
    r"|(?<=\d)[.,/\u066b\u066c](?=\d)"
    r'|(?<=\p{WB=Hebrew_Letter})"(?=\p{WB=Hebrew_Letter})'
    rf"|(?!(?<={_UNSPACED})\u200b)[{UNSPOKEN}]+(?={_LETTER})"  # in Thai or Khmer, a zero-width space parts words
)
_RUN = regex.compile(rf"{_LETTER}(?:{_LETTER}|{_LINK})*(?:(?<=\p{{WB=Hebrew_Letter}})')?", regex.V1)
_UNSPACED_CHARACTER = regex.compile(rf"(?={_UNSPACED})\X", regex.V1)
_JOINT = regex.compile(rf"[{regex.escape(APOSTROPHES + HYPHENS)}]|(?i:n(?=['\u2019]t\b))")
# In the capitals of the published corpora, ANNE'S and O'ER are single words, though L'AMI is two.
_ENGLISH_APOSTROPHE = regex.compile(r"^O'|'(S|D|T|M|LL|RE|VE)$")
_NOTE = regex.compile(NOTE)
_CHUNK = regex.compile(r"[^ ]+")


class Lexicon(Protocol):
    """What the tokeniser asks of a language folder."""

    @property
    def language(self) -> str: ...

    def entry(self, word: str) -> str | None: ...

    def is_silent(self, word: str) -> bool: ...


class Token(NamedTuple):
    """A piece of the transcript, and the words that say it. Punctuation that stands alone has none."""

    written: str
    words: tuple[str, ...]


class _Piece(NamedTuple):
    """A step of a cover: the characters from `start` to `end` are an entry, an unknown word, or dropped."""

    start: int
    end: int
    entry: str | None = None
    is_dropped: bool = False


class Tokeniser:
    """Words take the lexicon's spelling. Those that it lacks are in lower case, unless `keep_case`."""

    def __init__(
        self,
        lexicon: Lexicon | None = None,
        *,
        language: str = "",
        keep_case: bool = False,
        expand: Expander | None = None,
    ) -> None:
        self.lexicon, self.keep_case, self.expand = lexicon, keep_case, expand
        self.language = language or (lexicon.language if lexicon else "")
        self._known: dict[str, list[Token]] = {}

    def words(self, written: Sequence[str]) -> tuple[str, ...]:
        """The words of a transcript that was split at its spaces."""
        return tuple(word for token in self.tokens(written) for word in token.words)

    def tokens(self, written: Sequence[str]) -> list[Token]:
        """Each stretch between spaces is a token, but so is a whole note, and each word of a script without spaces."""
        tokens = []
        for chunk in self._chunks(unicodedata.normalize("NFC", " ".join(written))):
            if chunk not in self._known:
                self._known[chunk] = self._read(chunk)
            tokens += self._known[chunk]
        return tokens

    def _chunks(self, text: str) -> Iterator[str]:
        """The notes, and the stretches between spaces. A bracket that is part of an entry opens no note."""
        done = position = 0
        while note := _NOTE.search(text, position):
            around = _CHUNK.match(text, text.rfind(" ", 0, note.start()) + 1)
            position = note.start() + 1
            if not (around and self._entry(around[0])):
                yield from text[done : note.start()].split()
                yield note[0]
                done = position = note.end()
        yield from text[done:].split()

    def _entry(self, word: str) -> str | None:
        return self.lexicon.entry(word) if self.lexicon else None

    def _read(self, chunk: str) -> list[Token]:
        if self.lexicon and self.lexicon.is_silent(chunk):
            return [Token(chunk, ())]
        if is_tag(chunk):
            name = "_".join(chunk.split())
            return [Token(chunk, (self._entry(name) or self._unlisted(name),))]
        if not self.lexicon:
            return [Token(chunk, tuple(word for run in _RUN.findall(chunk) for word in self._unknown(run)))]
        # A sentence's last word is not the abbreviation "in." or "no.".
        if entry := (chunk.endswith(".") and self._entry(chunk[:-1])) or self._entry(chunk):
            return [Token(chunk, (entry,))]
        return self._grouped(chunk, self._cover(chunk))

    def _unlisted(self, word: str) -> str:
        # U+02BC is a letter where it opens or closes a word, so there it must not become a quotation mark.
        plain = word[0] + plain_marks(word[1:-1]) + word[1:][-1:] if "\u02bc" in word else plain_marks(word)
        return plain if self.keep_case else lower(plain, self.language)

    def _unknown(self, word: str) -> list[str]:
        if self.expand and (said := self.expand(word)):
            return list(Tokeniser(self.lexicon, language=self.language, keep_case=self.keep_case).words(said))
        return [plain] if (plain := self._unlisted(word)) else []

    def _cover(self, chunk: str) -> list[_Piece]:
        """The cheapest pieces that tile the chunk, by dynamic programming over the places where it may be cut."""
        ending_at = defaultdict(list)
        for piece in self._pieces(chunk):
            ending_at[piece.end].append(piece)
        costs, last = {0: (0, 0, 0)}, {}
        for end in sorted(ending_at):
            for piece in sorted(ending_at[end], key=lambda piece: piece.start):  # of equals, the longest last word
                if piece.start in costs:
                    unknown, words, dropped = costs[piece.start]
                    if piece.is_dropped:
                        cost = unknown, words, dropped + (-1 if chunk[piece.start] == "." else 1)
                    else:
                        cost = unknown + (0 if piece.entry else end - piece.start), words + 1, dropped
                    if end not in costs or cost < costs[end]:
                        costs[end], last[end] = cost, piece
        cover = [last[len(chunk)]]
        while cover[-1].start:
            cover.append(last[cover[-1].start])
        return cover[::-1]

    def _pieces(self, chunk: str) -> Iterator[_Piece]:
        """Every piece that a cover may use."""
        in_word = [False] * len(chunk)
        cuts = set()
        for run in _RUN.finditer(chunk):
            in_word[run.start() : run.end()] = [True] * len(run[0])
            characters = {edge for each in _UNSPACED_CHARACTER.finditer(chunk, *run.span()) for edge in each.span()}
            edges = sorted({*run.span(), *characters})
            cuts.update(edges)
            for start, end in zip(edges, edges[1:], strict=False):
                is_mark = not _RUN.search(chunk, start, end)  # a hyphen, say, between two Chinese characters
                yield _Piece(start, end, is_dropped=is_mark)
                for joint in _JOINT.finditer(chunk, start, end):
                    if joint[0] in HYPHENS:
                        cuts.update(joint.span())
                        yield _Piece(joint.start(), joint.end(), is_dropped=True)
                    elif _is_corpus_style(run[0]):
                        if joint[0] == "'" and not _ENGLISH_APOSTROPHE.search(run[0]):
                            cuts.add(joint.end())
                    elif joint[0] in APOSTROPHES:
                        cuts.update(joint.span())
                        if self._entry(chunk[start : joint.end()]) and end - joint.end() > 2:
                            yield _Piece(joint.end(), end)  # a known clitic before an unknown word
                    else:
                        cuts.add(joint.start())  # the English n't
        for at in (at for at, inside in enumerate(in_word) if not inside):
            cuts.update((at, at + 1))
            yield _Piece(at, at + 1, is_dropped=True)
        places = sorted(cuts)
        for first, start in enumerate(places):
            for end in places[first + 1 : first + 1 + _LONGEST_ENTRY]:
                if end - start > _LONGEST_ENTRY and end != places[first + 1]:
                    break
                if any(in_word[start:end]) and (entry := self._entry(chunk[start:end])):
                    yield _Piece(start, end, entry)

    def _grouped(self, chunk: str, cover: Sequence[_Piece]) -> list[Token]:
        """The cover as tokens. Unknown characters in a row are one word."""
        pieces: list[_Piece] = []
        for piece in (piece for piece in cover if not piece.is_dropped):
            if pieces and not piece.entry and not pieces[-1].entry and pieces[-1].end == piece.start:
                piece = _Piece(pieces.pop().start, piece.end)
            pieces.append(piece)
        tokens, start, words = [], 0, list[str]()
        for before, piece in zip([None, *pieces], pieces, strict=False):
            if before and words and is_unspaced(chunk[before.start : piece.end]):
                end = before.end + len(chunk[before.end : piece.start].rstrip(_OPENING))
                tokens.append(Token(chunk[start:end], tuple(words)))
                start, words = end, []
            words += [piece.entry] if piece.entry else self._unknown(chunk[piece.start : piece.end])
        return [*tokens, Token(chunk[start:], tuple(words))]


def _is_corpus_style(word: str) -> bool:
    return word.isascii() and word.isupper()


def is_opening(mark: str) -> bool:
    """Whether punctuation belongs with the word that follows it."""
    return mark[0] in _OPENING


def is_unspaced(word: str) -> bool:
    """Whether the word has a character of a script that puts no spaces between words."""
    return not word.isascii() and _UNSPACED_CHARACTER.search(word) is not None


def unspaced_length(word: str) -> int:
    """How many of the word's characters are of such scripts."""
    return 0 if word.isascii() else len(_UNSPACED_CHARACTER.findall(word))


def has_sentence_marks(word: str) -> bool:
    """Whether a word carries the punctuation of running text. A full stop alone may be an abbreviation's."""
    return len(word) > 1 and fold(word)[-1:] in tuple(',!?;"\u201d\u00bb\u3002\uff0c\uff01\uff1f\u0964\u060c\u061f')
