"""From Kaldi's numbered phones to ours, with or without their positions in words."""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass

from bayesctx.errors import InputError
from bayesctx.exchange.imported_model import SAME_MODEL
from bayesctx.formats.text import quoted, some
from bayesctx.lang.lang import MAX_PHONE_SET
from bayesctx.lang.phones import ALONE, BEGIN, END, INSIDE, NOISE_NAME, PLACES, SILENCE_NAME

SUFFIXES = {BEGIN: "_B", END: "_E", INSIDE: "_I", ALONE: "_S"}  # in the order in which Kaldi numbers them


@dataclass(frozen=True)
class PhoneTable:
    """A model's phones."""

    numbers: Mapping[str, int]  # by Kaldi's name, such as AH_B
    silence: str  # the pause that may follow any word
    noise: str | None  # what an unknown word is pronounced as
    unused: tuple[str, ...] = ()  # further silences, which a lexicon may name but which are left out

    @property
    def names(self) -> tuple[str, ...]:
        """Our phone set."""
        fillers = {self.silence, self.noise, *self.unused, SILENCE_NAME, NOISE_NAME}
        names = SILENCE_NAME, NOISE_NAME, *sorted(set(bare_names(self.numbers).values()) - fillers)
        if len(names) > MAX_PHONE_SET:
            raise InputError(f"there are {len(names):,} phones, and the limit is {MAX_PHONE_SET:,}")
        return names

    @property
    def kaldi_numbers(self) -> list[int]:
        """Kaldi's number for each of our word-position-dependent phones. Silence stands in for missing noise."""
        bare, numbers = bare_names(self.numbers), []
        for name in (self.silence, self.noise or self.silence, *self.names[2:]):
            placed = (name + SUFFIXES[place] for place in range(PLACES))
            if name in self.numbers and (name == self.silence or bare.get(f"{name}_S") != name):
                numbers += [self.numbers[name]] * PLACES
            elif bare.get(f"{name}_S") == name:
                numbers += map(self.numbers.__getitem__, placed)
            else:
                cause = f"the filler {quoted(name)} is not among the phones ({some(sorted(set(bare.values())))})"
                raise InputError(cause, remedy=SAME_MODEL)
        return numbers


def bare_names(names: Mapping[str, int]) -> dict[str, str]:
    """Each name without its mark of position. A suffix is such a mark only if the phone has all four."""
    return {
        name: name[:-2]
        if name[-2:] in SUFFIXES.values() and all(name[:-2] + each in names for each in SUFFIXES.values())
        else name
        for name in names
    }


def read_symbols(text: str) -> dict[str, int]:
    """``phones.txt``, with every symbol that it lists."""
    symbols: dict[str, int] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if fields := line.split():
            is_valid = len(fields) == 2 and fields[1].isascii() and fields[1].isdigit() and len(fields[1]) < 10
            if not is_valid or fields[0] in symbols:
                cause = f"{quoted(line)} is not a new phone and its number"
                raise InputError(cause, line=number, remedy="Copy phones.txt from the model's lang folder.")
            symbols[fields[0]] = int(fields[1])
    return symbols


def modelled(symbols: Mapping[str, int], numbers: set[int]) -> dict[str, int]:
    """The symbols that are a model's phones, which must all have a name. Accents are composed, as in a lexicon."""
    others = {name for name, number in symbols.items() if number and number not in numbers and name[:1] != "#"}
    named = {unicodedata.normalize("NFC", name): number for name, number in symbols.items() if number in numbers}
    if others or sorted(named.values()) != sorted(numbers):
        cause = f"it names {len(named) + len(others)} phones, which are not the {len(numbers)} of final.mdl"
        raise InputError(cause, remedy=SAME_MODEL)
    return named
