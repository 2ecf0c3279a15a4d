"""The Wall Street Journal corpus, WSJ0 and WSJ1, from the LDC's discs: one folder per disc, or merged.

Noise marks become ``<NOISE>`` in training, and are left out of dev and test. Retracted and mispronounced words count as
spoken. Spoken punctuation stays, as in ``,COMMA``, so the lexicon needs ``prepare-lang --spoken-punctuation``.
References are respelt as Kaldi's ``wer_output_filter`` respells them.

``lm.arpa`` is the discs' trigram for the test set's vocabulary, or else their bigram. With WSJ0 alone, dev is held out
of the training speakers. The discs do not give every speaker's gender.
"""

import functools
import logging
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from bayesctx.corpus.datadir import Utterance, update_bytes
from bayesctx.corpus.folders import files_under, folders_under, listing, not_found
from bayesctx.corpus.prepared import CorpusOptions, Part, write_parts
from bayesctx.corpus.subsets import hold_out
from bayesctx.errors import InputError, warn
from bayesctx.formats.text import read_bytes, read_lines, some
from bayesctx.lang.lexicon import SPOKEN_PUNCTUATION

log = logging.getLogger(__name__)


class _OnDisc(NamedTuple):
    """A path from ``wsj0`` or ``wsj1`` down, and the disc that should hold it."""

    disc: str
    path: str


class _Set(NamedTuple):
    published_count: int  # of utterances
    indices: list[_OnDisc]


class _Top(NamedTuple):
    """A folder wsj0 or wsj1. `disc` is "" in a merged copy."""

    disc: str
    folder: Path


_SOURCE = "the LDC (WSJ0 is LDC93S6A or B, WSJ1 is LDC94S13A or B)"
_SI84 = _OnDisc("11-13.1", "wsj0/doc/indices/train/tr_s_wv1.ndx")
_SETS = {
    "si284": _Set(37416, [_SI84, _OnDisc("13-34.1", "wsj1/doc/indices/si_tr_s.ndx")]),
    "si84": _Set(7138, [_SI84]),
    "dev93": _Set(503, [_OnDisc("13-34.1", "wsj1/doc/indices/h1_p0.ndx")]),
    "dev93_5k": _Set(513, [_OnDisc("13-34.1", "wsj1/doc/indices/h2_p0.ndx")]),
    "eval92": _Set(333, [_OnDisc("11-13.1", "wsj0/doc/indices/test/nvp/si_et_20.ndx")]),
    "eval92_5k": _Set(330, [_OnDisc("11-13.1", "wsj0/doc/indices/test/nvp/si_et_05.ndx")]),
    "eval93": _Set(213, [_OnDisc("13-32.1", "wsj1/doc/indices/wsj1/eval/h1_p0.ndx")]),
    "eval93_5k": _Set(215, [_OnDisc("13-32.1", "wsj1/doc/indices/wsj1/eval/h2_p0.ndx")]),
}
_DEFAULT_SETS = {"train": "si284", "dev": "dev93", "test": "eval92"}
_WITHDRAWN = "wsj0/si_tr_s/401/"  # in the index, but not in the standard training set
_LM_FOLDERS = (_OnDisc("13-32.1", "wsj1/doc/lng_modl/base_lm"), _OnDisc("11-13.1", "wsj0/doc/lng_modl/base_lm"))
_LMS_20K = ("tcb20onp", "bcb20onp")
_LMS_5K = ("tcb05cnp", "bcb05cnp", "bcb05onp")
_SPEAKER_FOLDERS = ("wsj0/doc", "wsj1/doc/train", "wsj1/doc/dev_spok", "wsj1/doc/evl_spok")
_ENCODING = "latin-1"  # the discs predate Unicode, and a stray byte must not stop us
_SEARCH_DEPTH = 6
_LIKELY_FOLDER = r"wsj|csr|wall.?street|(ldc)?9[34]s(6|13)|^1[13][-_]\d+[._]\d$"

_DISC = re.compile(r"(1[13])[-_](\d+)[._](\d)")
_DOT_LINE = re.compile(r"(.*)\((\w{8})\)")
_UNSPOKEN = re.compile(r"\[[</].*\]|\[.*[>/]\]|~+|\.")
_NAMED_MARK = re.compile(r"""["#%&(),./;?{}]+([A-Z]+(?:[-_][A-Z]+)*)""")  # a mark, then the words that were said for it
_RESPELT = {
    "%PERCENT": "PERCENT",
    ".PERCENT": "PERCENT",
    ".POINT": "POINT",
    ")CLOSE_PAREN": ")CLOSE-PAREN",
    "--DASH": "-DASH",
    "CORP;": "CORP.",
    "(IN-PARENTHESIS": "(IN-PARENTHESES",
}
# Slips in the references. Kaldi's scoring mends the same four, wherever in a word they stand.
_MISSPELT = {"-HOLDER": "HOLDER", "COMPAIGN": "CAMPAIGN", "APPROACHES-": "APPROACHES", "RESEACHERS": "RESEARCHERS"}
_NOISE = "<NOISE>"


def normalise_transcript(text: str) -> tuple[str, ...]:
    """The words of a ``.dot`` line. Fragments stay as they are, and so train as spoken noise."""
    words = []
    for word in text.upper().replace("\\", "").replace("`", "'").split():
        if _UNSPOKEN.fullmatch(word):
            continue
        if word[0] == "[" and word[-1] == "]":
            words.append(_NOISE)
            continue
        word = word.replace("*", "").strip("<>")  # retracted or mispronounced, but spoken
        if word not in (":COLON", "!EXCLAMATION-POINT"):
            word = word.replace(":", "").replace("!", "")  # lengthening and emphasis
        for slip, meant in _MISSPELT.items():
            word = word.replace(slip, meant)
        word = _RESPELT.get(word, word)
        if word not in SPOKEN_PUNCTUATION and (mark := _NAMED_MARK.fullmatch(word)):
            words += re.split("[-_]", mark[1])  # speakers made up names for marks, which no lexicon lists
        elif word:
            words.append(word)
    return tuple(words)


def _disc_name(text: str) -> str:
    return "{}-{}.{}".format(*found.groups()) if (found := _DISC.fullmatch(text.strip())) else ""


class _Discs:
    """All the wsj0 and wsj1 folders of a copy, searched as one tree."""

    def __init__(self, folders: Sequence[Path]) -> None:
        self.corpus = folders[0]
        self.unfinished_searches: list[InputError] = []
        self._listing = functools.cache(listing)
        self._tops: list[_Top] = []
        for folder in folders:
            give_up = self.unfinished_searches.append
            searched = folders_under(folder, _SEARCH_DEPTH, self._is_top, likely=_LIKELY_FOLDER, give_up=give_up)
            self._tops += [_Top(_disc_name(top.parent.name), top) for top in searched if self._is_top(top)]
        self._tops = list(dict.fromkeys(self._tops))  # one folder may lie inside another

    def not_found(self, looked_for: str, hint: str = "") -> InputError:
        """The error for a missing part, which may only be out of the search's reach."""
        if self.unfinished_searches:
            search = self.unfinished_searches[0]
            return InputError(f"{search.cause}, without finding {looked_for}", search.path, remedy=search.remedy)
        error = not_found(self.corpus, "all of WSJ", f"{looked_for}, up to {_SEARCH_DEPTH} folders down", _SOURCE)
        elsewhere = "If some discs are in another folder, repeat the recipe's --corpus, or give prepare-corpus --also."
        return InputError(error.cause, error.path, remedy=f"{error.remedy} {elsewhere}{hint}")

    def _is_top(self, folder: Path) -> bool:
        """A user's own folder named wsj0 may merely wrap the discs."""
        if folder.name.lower() not in ("wsj0", "wsj1"):
            return False
        return any(name.startswith(("doc", "si_", "sd_", "transcrp")) for name in self._listing(folder))

    def find_all(self, relative: str, disc: str = "") -> Iterator[Path]:
        """Each copy of ``wsjN/...``, that on `disc` first; some indices name the wrong disc."""
        first, *rest = relative.lower().split("/")
        for top in sorted(self._tops, key=lambda top: top.disc != disc):
            path = top.folder if top.folder.name.lower() == first else None
            for part in rest:
                path = path and self._listing(path).get(part)
            if path:
                yield path

    def find(self, relative: str, disc: str = "") -> Path | None:
        return next(self.find_all(relative, disc), None)

    @functools.cached_property
    def dot_files(self) -> dict[str, list[Path]]:
        found = defaultdict(list)
        for top in self._tops:
            for path in files_under(top.folder):
                if path.suffix.lower() == ".dot":
                    found[path.stem.lower()].append(path)
        return found

    def indices(self, name: str) -> list[Path]:
        if name not in _SETS:
            raise InputError(f"WSJ has no set '{name}'", remedy=f"Choose from: {', '.join(_SETS)}.")
        paths: list[Path] = []
        for disc, relative in _SETS[name].indices:
            if not (path := self.find(relative, disc)):
                hint = " With WSJ0 alone, use --train si84." if name == "si284" and paths else ""
                raise self.not_found(f"{disc}/{relative}, or {relative} ({name})", hint)
            paths.append(path)
        return paths


def prepare_wsj(
    corpus: Path, out: Path, names: Mapping[str, str | None], options: CorpusOptions, also: Sequence[Path] = ()
) -> None:
    """Write train, dev and test, and the discs' language model for the test vocabulary as ``out/lm.arpa``.

    `also` names further folders of discs.
    """
    discs = _Discs([corpus, *also])
    chosen = {part: (names.get(part) or default).lower() for part, default in _DEFAULT_SETS.items()}
    is_5k = chosen["test"].endswith("5k")
    if names.get("dev"):
        if chosen["dev"].endswith("5k") != is_5k:
            log.warning("%(dev)s and %(test)s have different vocabularies, so the tuning will not suit both.", chosen)
    elif not discs.find("wsj1"):
        del chosen["dev"]  # dev93 is on WSJ1
    elif is_5k:
        chosen["dev"] = "dev93_5k"  # the 5,000-word model lacks many of dev93's words
    indices = {part: discs.indices(name) for part, name in chosen.items()}
    tables = {"gender": _read_genders(discs)}
    parts = {part: Part(_read_set(discs, chosen[part], indices[part], part == "train"), tables) for part in chosen}
    if "dev" not in parts or any(len(parts[part].utterances) < _SETS[chosen[part]].published_count for part in parts):
        for search in discs.unfinished_searches:
            warn(search)
    parts |= hold_out(parts["train"], [] if "dev" in parts else ["dev"], options)
    write_parts(parts, out)
    _copy_language_model(discs, _LMS_5K if is_5k else _LMS_20K, out / "lm.arpa")


def _read_set(discs: _Discs, name: str, indices: list[Path], keep_noise: bool) -> list[Utterance]:
    read_dot = functools.cache(_read_dot)
    utterances, lacking = {}, defaultdict(list)
    for index in indices:
        for disc, relative in _read_index(index):
            key = relative.rpartition("/")[2]
            audio = next(filter(None, (discs.find(relative + end, disc) for end in (".wv1", ".wav", ".flac"))), None)
            if audio is None:
                lacking[f"audio (disc {disc})"].append(f"{relative}.wv1")
                continue
            dots = sorted(discs.dot_files.get(f"{key[:6]}00", []), key=lambda dot: dot.parent != audio.parent)
            if (text := next((read_dot(dot)[key] for dot in dots if key in read_dot(dot)), None)) is None:
                lacking["transcript"].append(f"{key} in {key[:6]}00.dot")
                continue
            # Noises are not words, so references leave them out.
            words = tuple(word for word in normalise_transcript(text) if keep_noise or word != _NOISE)
            utterances[key] = Utterance(key, key[:3], words, str(audio))
    for what, keys in lacking.items():
        warn(InputError(f"{len(keys)} utterances of {name} have no {what}: {some(keys, 2)}", discs.corpus))
    if not utterances:
        raise discs.not_found(f"the .wv1 and .dot files that {indices[0]} lists")
    if len(utterances) != (published := _SETS[name].published_count):
        log.warning("%s has %d utterances here; the published set has %d.", name, len(utterances), published)
    return list(utterances.values())


def _read_index(path: Path) -> Iterator[_OnDisc]:
    """Each recording's path, without its suffix, from lines such as ``11_1_1:wsj0/si_tr_s/01i/01ic0201.wv1``."""
    for number, line in read_lines(path, _ENCODING):
        if line.startswith(";"):
            continue
        disc, colon, relative = line.lower().partition(":")
        if not colon:
            raise InputError("this line is not 'DISC:PATH'", path, number, "Copy the index from the disc again.")
        relative = relative.strip().lstrip("/").removesuffix(".wv1")
        if not relative.startswith(_WITHDRAWN):
            yield _OnDisc(_disc_name(disc), relative)


def _read_dot(path: Path) -> dict[str, str]:
    lines = (_DOT_LINE.match(line) for _, line in read_lines(path, _ENCODING))
    return {found[2].lower(): found[1] for found in lines if found}


def _read_genders(discs: _Discs) -> dict[str, str]:
    genders: dict[str, str] = {}
    for folder in _SPEAKER_FOLDERS:
        for copy in discs.find_all(folder):
            for path in (path for name, path in listing(copy).items() if name.endswith("spkrinfo.txt")):
                rows = (line.lower().split() for _, line in read_lines(path, _ENCODING) if line[0] != ";")
                genders |= {row[0]: row[1] for row in rows if row[1:2] in (["m"], ["f"])}
    return genders


def _copy_language_model(discs: _Discs, names: tuple[str, ...], out: Path) -> None:
    found = (discs.find(f"{folder}/{name}.z", disc) for name in names for disc, folder in _LM_FOLDERS)
    if not (path := next(filter(None, found), None)):
        log.warning(
            "Found no %s.z in doc/lng_modl/base_lm, so give a language model with --arpa.", ".z or ".join(names)
        )
        return
    content = read_bytes(path)
    # The preambles quote the format, once with a whole \data\ line.
    starts = [found.start() for found in re.finditer(rb"\\data\\[ \t\r]*\n", content)]
    if not starts:
        raise InputError("this is not an ARPA language model", path, remedy="Copy it from the disc again.")
    update_bytes(out, content[starts[-1] :])
    log.info("%s: from %s", out, path)
