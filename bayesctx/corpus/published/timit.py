"""TIMIT (Garofolo and others, 1993): the standard sets, with Lee and Hon's (1989) 48 and 39 phones.

The SA sentences are left out. The transcripts are phones, mapped from 61 to 48, and ``lexicon.txt`` makes each a word.
Published error rates count silence, so ``sil`` is a word too. ``scoring.map`` maps the 48 phones to 39, as
``bayesctx score --map`` takes it. ``words/`` holds the same sets with word transcripts, and TIMIT's own dictionary.
``spk2accent`` is the dialect region.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from bayesctx.corpus.datadir import Utterance, update_bytes, update_file
from bayesctx.corpus.folders import audio_by_stem, child, folders_under, listing, not_found
from bayesctx.corpus.prepared import Part, write_parts
from bayesctx.errors import InputError
from bayesctx.formats.text import read_bytes, read_lines, visible
from bayesctx.lang.spelling import normalise

log = logging.getLogger(__name__)

CORE_SPEAKERS = """mdab0 mwbt0 felc0 mtas1 mwew0 fpas0 mjmp0 mlnt0 fpkt0 mlll0 mtls0 fjlm0 mbpm0 mklt0 fnlp0 mcmj0 mjdh0
    fmgd0 mgrt0 mnjm0 fdhc0 mjln0 mpam0 fmld0""".split()
DEV_SPEAKERS = """faks0 fdac1 fjem0 mgwt0 mjar0 mmdb1 mmdm2 mpdf0 fcmh0 fkms0 mbdg0 mbwm0 mcsh0 fadg0 fdms0 fedw0 mgjf0
    mglb0 mrtk0 mtaa0 mtdt0 mthc0 mwjg0 fnmr0 frew0 fsem0 mbns0 mmjr0 mdls0 mdlf0 mdvc0 mers0 fmah0 fdrw0 mrcs0 mrjm4
    fcal1 mmwh0 fjsj0 majc0 mjsw0 mreb0 fgjd0 fjmg0 mroa0 mteb0 mjfc0 mrjr0 fmml0 mrws1""".split()
PHONES_48 = """aa ae ah ao aw ax ay b ch cl d dh dx eh el en epi er ey f g hh ih ix iy jh k l m n ng ow oy p r s sh sil
    t th uh uw v vcl w y z zh""".split()
TO_48 = (
    {phone: phone for phone in PHONES_48}
    | {"q": "", "ax-h": "ax", "axr": "er", "em": "m", "eng": "ng", "hv": "hh", "nx": "n", "ux": "uw"}
    | dict.fromkeys(("bcl", "dcl", "gcl"), "vcl")
    | dict.fromkeys(("pcl", "tcl", "kcl"), "cl")
    | dict.fromkeys(("h#", "pau"), "sil")
)
TO_39 = (
    {phone: phone for phone in PHONES_48}
    | {"ao": "aa", "ax": "ah", "el": "l", "en": "n", "ix": "ih", "zh": "sh"}
    | dict.fromkeys(("cl", "vcl", "epi"), "sil")
)

_SOURCE = "the LDC (LDC93S1)"
_SIZES = {"train": 3696, "dev": 400, "test": 192}
_REGIONS = "new-england northern north-midland south-midland southern new-york-city western mixed".split()
_ACCENTS = {f"dr{number}": name for number, name in enumerate(_REGIONS, 1)}


def prepare_timit(corpus: Path, out: Path) -> None:
    """Write the sets with phone transcripts, lexicon.txt and scoring.map, and under words/ with word transcripts."""
    root = next(filter(_is_root, folders_under(corpus, 4, _is_root, likely="timit|ldc93s1")), None)
    if root is None:
        raise not_found(corpus, "TIMIT", "TRAIN/DR1 to DR8 beside TEST", _SOURCE)
    parts = {}
    for name, top, listed in (("train", "train", None), ("dev", "test", DEV_SPEAKERS), ("test", "test", CORE_SPEAKERS)):
        speakers = {
            speaker: (folder, accent)
            for region, accent in _ACCENTS.items()
            for speaker, folder in listing(child(root, f"{top}/{region}")).items()
            if listed is None or speaker in listed
        }
        pairs = [pair for speaker, (folder, _) in speakers.items() for pair in _read_speaker(speaker, folder)]
        if not pairs:
            raise not_found(root, "all of TIMIT", f"the {name} speakers' .PHN files in {top.upper()}/DR*", _SOURCE)
        if len(pairs) != _SIZES[name]:
            log.warning("%s has %d utterances here; the standard set has %d.", name, len(pairs), _SIZES[name])
        tables = {"gender": {key: key[0] for key in speakers}, "accent": {key: speakers[key][1] for key in speakers}}
        parts[name] = Part([phones for phones, _ in pairs], tables)
        parts[f"words/{name}"] = Part([words for _, words in pairs], tables)
    write_parts(parts, out)
    # Published phone error rates count silences, so `sil` is a word, with a phone of its own.
    update_file(out / "lexicon.txt", (f"{phone} {'h#' if phone == 'sil' else phone}" for phone in PHONES_48))
    update_file(out / "scoring.map", (f"{phone} {scored}" for phone, scored in TO_39.items()))
    if dictionary := child(root, "doc/timitdic.txt"):
        update_bytes(out / "words" / "lexicon.txt", read_bytes(dictionary))


def _is_root(folder: Path) -> bool:
    return "test" in listing(folder) and bool(_ACCENTS.keys() & listing(child(folder, "train")).keys())


def _read_speaker(speaker: str, folder: Path) -> Iterator[tuple[Utterance, Utterance]]:
    """Each sentence with its phones and with its words, but for the two that everyone reads."""
    files = listing(folder)
    audio = audio_by_stem(files.values())
    for name, labels in files.items():
        sentence = name.removesuffix(".phn")
        if sentence == name or sentence.startswith("sa"):
            continue
        if not (sound := audio.get(sentence) or audio.get(f"{sentence}.wav")):
            raise InputError("there is no .WAV file beside this one", labels, remedy="Copy the corpus again.")
        phones = []
        for number, label in _read_labels(labels):
            if label not in TO_48:
                raise InputError(f"'{visible(label)}' is not a TIMIT phone", labels, number, "Copy the corpus again.")
            phones += TO_48[label].split()
        text = files.get(f"{sentence}.wrd") or files.get(f"{sentence}.txt")
        words = normalise(" ".join(label for _, label in _read_labels(text))) if text else None
        utterance = Utterance(f"{speaker}_{sentence}", speaker, tuple(phones), str(sound))
        yield utterance, replace(utterance, words=words)


def _read_labels(path: Path) -> Iterator[tuple[int, str]]:
    for number, line in read_lines(path):
        fields = line.lower().split(None, 2)
        if len(fields) < 3 or not (fields[0] + fields[1]).isdigit():
            raise InputError("this line is not 'START END LABEL'", path, number, "Copy the corpus again.")
        yield number, fields[2]
