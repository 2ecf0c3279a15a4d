"""A language folder: the phone set, the words and their pronunciations, as flat arrays."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.formats.bundle import BundleFormat, array_fields
from bayesctx.formats.text import some, write_lines
from bayesctx.lang.checks import check_lang
from bayesctx.lang.lexicon import Entry
from bayesctx.lang.phones import ALONE, BEGIN, END, INSIDE, NOISE_NAME, PLACES, SILENCE_NAME
from bayesctx.lang.spelling import closest, fold, loose_key
lazy from bayesctx.lang.tokeniser import Tokeniser  # slow to import, and transcribing reads no text

UNKNOWN_WORD = "<unk>"
NOISE_WORDS = ("<NOISE>", "<SPOKEN_NOISE>", UNKNOWN_WORD)
SILENT_WORDS = ("!sil", "</s>", "<eps>", "<s>", "<sil>")
MAX_PHONE_SET = np.iinfo(np.int16).max // PLACES  # graphs and lattices hold a phone and its position in 16 bits

_FORMAT = BundleFormat("lang", 1, check_lang)
_RESERVED = {fold(word) for word in NOISE_WORDS + SILENT_WORDS}
_RUNNING_TEXT = re.compile(r'\w[,;!?"](?: |$)|\w\w\.$|\[')

_Variants = dict[tuple[str, ...], tuple[float, float]]  # phones: (probability, probability of a pause after them)


@dataclass(frozen=True, eq=False)
class Lang:
    """V words with P pronunciations. Every word has at least one, and none holds the silence phone."""

    phones: tuple[str, ...]  # silence, spoken noise, then the rest sorted
    word_lines: np.ndarray  # uint8: the `words` in UTF-8, one a line
    silent_words: tuple[str, ...]  # folded; they are not among `words`, and transcripts pass over them
    word_prons: np.ndarray  # (V + 1,) int32 offsets into the pronunciations
    pron_offsets: np.ndarray  # (P + 1,) int32 offsets into pron_phones
    pron_phones: np.ndarray  # int32 position-dependent phones
    pron_cost: np.ndarray  # (P,) float32 -ln probability, relative to the word's likeliest variant
    pause_probability: np.ndarray  # (P,) float32, of a silence after the pronunciation
    language: str = ""  # the setting text.language

    @classmethod
    def from_entries(
        cls,
        entries: Iterable[Sequence[Any]],
        *,
        pause_probability: float | None = None,
        phones: Sequence[str] | None = None,
        language: str = "",
    ) -> Lang:
        """From `Entry`s, or tuples such as ``("cat", "K AE T")`` and ``("a", ["EY"], 0.2)``.

        Words are sorted and duplicates merged. `phones` fixes the phone set, which is otherwise that of the entries.
        """
        words: dict[str, _Variants] = {word: {(NOISE_NAME,): (1.0, _pause(pause_probability))} for word in NOISE_WORDS}
        silent = _merge(words, entries, _pause(pause_probability))
        return cls._pack(dict(sorted(words.items())), silent, phones, language)

    def with_words(self, entries: Iterable[Sequence[Any]], *, pause_probability: float | None = None) -> Lang:
        """A copy with more words or variants. The phone set and the ids of existing words stay as they are."""
        words: dict[str, _Variants] = {}
        for word, phones, probability, pause in self.entries():
            words.setdefault(word, {})[phones] = probability, pause or 0.0
        silent = _merge(words, entries, _pause(pause_probability))
        return self._pack(words, silent | set(self.silent_words), self.phones, self.language)

    @classmethod
    def _pack(cls, words: dict[str, _Variants], silent: set[str], phones: Sequence[str] | None, language: str) -> Lang:
        prons = [pron for variants in words.values() for pron in variants]
        used = {phone for pron in prons for phone in pron}
        names = (
            SILENCE_NAME,
            NOISE_NAME,
            *sorted(set(used if phones is None else phones) - {SILENCE_NAME, NOISE_NAME}),
        )
        if len(names) > MAX_PHONE_SET:
            cause = f"there are {len(names):,} phones with silence and noise, and the limit is {MAX_PHONE_SET:,}"
            raise InputError(cause, remedy="Check that spaces part the phones, or use a lexicon with smaller units.")
        if strange := used - set(names):
            users = [word for word, variants in words.items() if any(strange.intersection(pron) for pron in variants)]
            cause = f"the phone set lacks {some(sorted(strange))}, used by {some(users)}"
            raise InputError(cause, remedy=f"Use only these phones: {some(names[1:], 100)}.")
        index = {name: number for number, name in enumerate(names)}
        word_prons = np.cumsum([0, *map(len, words.values())], dtype=np.int32)
        offsets = np.cumsum([0, *map(len, prons)], dtype=np.int32)
        places = np.full(offsets[-1], INSIDE, np.int32)
        places[offsets[:-1]] = BEGIN
        places[offsets[1:] - 1] = np.where(np.diff(offsets) == 1, ALONE, END)
        placed = PLACES * np.array([index[phone] for pron in prons for phone in pron], np.int32) + places
        probability, pause = np.array([pair for variants in words.values() for pair in variants.values()]).T
        best = np.repeat(np.maximum.reduceat(probability, word_prons[:-1]), np.diff(word_prons))
        cost = (np.log(best) - np.log(probability)).astype(np.float32)
        silent_words = tuple(sorted(silent.union(SILENT_WORDS)))
        pauses = pause.astype(np.float32)
        lines = np.frombuffer("\n".join(words).encode(), np.uint8)
        return cls(names, lines, silent_words, word_prons, offsets, placed, cost, pauses, language)

    @classmethod
    def load(cls, folder: Path) -> Lang:
        bundle = _FORMAT.read(Path(folder) / "lang.npz")
        arrays, meta = dict(bundle.arrays), bundle.meta
        lines, language = arrays.pop("words"), meta.get("language", "")
        return cls(tuple(meta["phones"]), lines, tuple(meta["silent_words"]), language=language, **arrays)

    def save(self, folder: Path) -> None:
        """Write lang.npz, and lexicon.txt and phones.txt for people to read."""
        folder.mkdir(parents=True, exist_ok=True)
        arrays = array_fields(self)
        arrays["words"] = arrays.pop("word_lines")
        meta = {"phones": self.phones, "silent_words": self.silent_words}
        _FORMAT.write(folder / "lang.npz", arrays, meta | ({"language": self.language} if self.language else {}))
        write_lines(folder / "lexicon.txt", (f"{entry.word} {' '.join(entry.phones)}" for entry in self.entries()))
        write_lines(folder / "phones.txt", (f"{name} {number}" for number, name in enumerate(self.phones)))

    def entries(self) -> Iterator[Entry]:
        """Every pronunciation, in order."""
        names = [self.phones[phone] for phone in (self.pron_phones // PLACES).tolist()]
        owners = np.repeat(np.arange(len(self.words)), np.diff(self.word_prons))
        columns = owners, self.pron_offsets[:-1], self.pron_offsets[1:], self.pron_cost, self.pause_probability
        for word, start, end, cost, pause in zip(*(column.tolist() for column in columns), strict=True):
            yield Entry(self.words[word], tuple(names[start:end]), math.exp(-cost), pause)

    def pronunciations(self, word: int) -> list[np.ndarray]:
        """The position-dependent phones of each of a word's variants."""
        prons = range(self.word_prons[word], self.word_prons[word + 1])
        return [self.pron_phones[self.pron_offsets[pron] : self.pron_offsets[pron + 1]] for pron in prons]

    @cached_property
    def words(self) -> tuple[str, ...]:
        """The spelling of each word. They are decoded on first use, since training's jobs need only the arrays."""
        return tuple(self.word_lines.tobytes().decode().split("\n"))

    @cached_property
    def unknown(self) -> int:
        """The id of ``<unk>``."""
        return self.words.index(UNKNOWN_WORD)

    @cached_property
    def _exact(self) -> dict[str, int]:
        return dict(zip(self.words, range(len(self.words)), strict=True))

    @cached_property
    def _respelt(self) -> dict[str, list[str]]:
        """The words that differ from their `loose_key`, under that key."""
        words = defaultdict(list)
        for word in self.words:
            if (key := loose_key(word)) != word:
                words[key].append(word)
        return dict(words)

    @cached_property
    def _looked_up(self) -> dict[str, int | None]:
        return {}

    @cached_property
    def tokeniser(self) -> Tokeniser:
        """Reads running text as this lexicon's words."""
        return Tokeniser(self)

    def entry(self, word: str) -> str | None:
        """The lexicon's spelling of a word: the same, or else the closest in case, apostrophes and accent encoding."""
        if word in self._exact:
            return word
        key = loose_key(word)
        entries = [key] * (key in self._exact) + self._respelt.get(key, [])
        if len(entries) == 1 and word.isascii() and entries[0].isascii():
            return entries[0]
        return closest(word, entries, self.language) if entries else None

    def find(self, word: str) -> int | None:
        """The id of a word's `entry`."""
        if word not in self._looked_up:
            entry = self.entry(word)
            self._looked_up[word] = None if entry is None else self._exact[entry]
        return self._looked_up[word]

    def is_silent(self, word: str) -> bool:
        """Whether the word stands for silence, as ``<s>`` does."""
        return word not in self._exact and fold(word) in self.silent_words

    def spoken(self, words: Iterable[str]) -> list[str]:
        """The words without those that stand for silence: one for each of `word_ids`."""
        return [word for word in words if word in self._exact or fold(word) not in self.silent_words]

    def transcript(self, written: Sequence[str]) -> Sequence[str]:
        """The words of a data directory's transcript.

        One that is already a list of words stands as it is: all are entries, or it is in the unpunctuated capitals of
        the published corpora, where a fragment such as ``SPEA-`` must stay unknown. Any other is tokenised.
        """
        text = " ".join(word for word in written if word[0] != "<")
        is_published = text.isascii() and text.isupper() and not _RUNNING_TEXT.search(text)
        if is_published or None not in map(self.find, self.spoken(written)):
            return written
        return self.tokeniser.words(written)

    def transcript_ids(self, written: Sequence[str]) -> np.ndarray:
        """The `word_ids` of a `transcript`."""
        return self.word_ids(self.transcript(written))

    def word_ids(self, words: Iterable[str]) -> np.ndarray:
        """The int32 ids of the `spoken` words, with `unknown` for those that the lexicon lacks."""
        found = map(self.find, self.spoken(words))
        return np.array([self.unknown if word is None else word for word in found], np.int32)


def _pause(probability: float | None) -> float:
    return Config.load()["lexicon"]["pause_probability"] if probability is None else probability


def _merge(words: dict[str, _Variants], entries: Iterable[Sequence[Any]], default_pause: float) -> set[str]:
    """Add the entries to `words`; return the folded words that stand for silence."""
    silent = set()
    for given in entries:
        word, phones, probability, pause = given if isinstance(given, Entry) else Entry(*given)
        if word.split() != [word] or not probability > 0:
            raise InputError(f"'{word}' is not a word with a probability above 0", remedy="Write words without spaces.")
        if word[0] in "<!" and fold(word) in _RESERVED:
            continue
        phones = tuple(phones.split() if isinstance(phones, str) else phones)
        if SILENCE_NAME in phones:
            phones = tuple(phone for phone in phones if phone != SILENCE_NAME)
        if not phones:
            silent.add(fold(word))
        elif probability > words.setdefault(word, {}).get(phones, (0.0,))[0]:
            words[word][phones] = probability, default_pause if pause is None else pause
    return silent
