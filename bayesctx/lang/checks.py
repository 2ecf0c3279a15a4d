"""What a stored lexicon must hold."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayesctx.formats.bundle import Bundle
from bayesctx.formats.schema import Array, DamageError, Integers, Offsets, Reals, check_arrays, check_json, expect
from bayesctx.lang.phones import ALONE, BEGIN, END, FILLERS, PLACES
from bayesctx.lang.spelling import is_language

_LANG = {
    "word_prons": Offsets("words+1", into="pronunciations", shortest=1),
    "pron_offsets": Offsets("pronunciations+1", into="length", shortest=1),
    "pron_phones": Integers("length", least=PLACES, below="word_position_phones"),
    "pron_cost": Reals("pronunciations", least=-500, most=745),
    "pause_probability": Reals("pronunciations", least=0, most=1),
    "words": Array("bytes", "uint8"),
}


def check_phone_set(phones: Sequence[str]) -> None:
    """A phone set has silence and noise, and its word-position-dependent phones fit in 16 bits."""
    expect(FILLERS <= len(set(phones)) == len(phones) <= (1 << 15) // PLACES, "its phones are no phone set")


def check_lang(bundle: Bundle) -> None:
    """Check the words and their pronunciations."""
    check_json(bundle.meta, {"phones": list[str], "silent_words": list[str]})
    expect(is_language(bundle.meta.get("language", "")), "its language is not a language code")
    check_phone_set(bundle.meta["phones"])
    sizes = check_arrays(bundle.arrays, _LANG, word_position_phones=PLACES * len(bundle.meta["phones"]))
    check_word_positions(bundle.arrays)
    try:
        lines = f"\n{bundle['words'].tobytes().decode()}\n"
    except UnicodeError:
        raise DamageError("its words are not UTF-8") from None
    expect(lines.count("\n") == sizes["words"] + 1 and "\n\n" not in lines, "its words do not fit its pronunciations")
    expect("\n<unk>\n" in lines, "it lacks the word <unk>")


def check_word_positions(arrays: Mapping[str, np.ndarray]) -> None:
    """The first and the last phone of each pronunciation are marked so, and no others: searches cut words there."""
    positions, offsets = arrays["pron_phones"] & (PLACES - 1), arrays["pron_offsets"]
    for edge, wanted in ((BEGIN, offsets[:-1]), (END, offsets[1:] - 1)):
        found = np.flatnonzero((positions == edge) | (positions == ALONE))
        expect(np.array_equal(found, wanted), "a phone has the wrong position in its word")
