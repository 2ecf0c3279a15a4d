"""LibriSpeech (Panayotov, Chen, Povey and Khudanpur, 2015): English audiobooks, as SET/SPEAKER/CHAPTER/."""

from collections.abc import Mapping
from pathlib import Path

from bayesctx.corpus.datadir import Utterance, read_transcripts
from bayesctx.corpus.folders import audio_by_stem, child, files_under, folders_under, listing, not_found
from bayesctx.corpus.prepared import Part
from bayesctx.errors import InputError, warn
from bayesctx.formats.text import read_lines, some

_SOURCE = "https://www.openslr.org/12"
_USUAL_NAMES = {
    "train": ("train", "train-clean-100", "train-clean-5", "train-clean-360", "train-other-500"),
    "dev": ("dev", "dev-clean", "dev-clean-2", "dev-other"),
    "test": ("test", "test-clean", "test-other"),
}


def read_librispeech(corpus: Path, names: Mapping[str, str | None] | None = None) -> dict[str, Part]:
    """The train, dev and test sets. `names` gives a set's folders, with commas; the default is the first usual one."""
    chosen = {part: [name.strip() for name in given.split(",")] for part, given in (names or {}).items() if given}
    wanted = {name.lower() for name in chosen.get("train", _USUAL_NAMES["train"])}
    root = next((folder for folder in folders_under(corpus, 1) if wanted & listing(folder).keys()), corpus)
    genders = _read_genders(child(root, "SPEAKERS.TXT"))
    parts = {}
    for part, usual in _USUAL_NAMES.items():
        folders = chosen.get(part) or [name for name in usual if child(root, name)][:1]
        if not folders:
            raise not_found(corpus, "all of LibriSpeech", f"a folder {' or '.join(usual)} (see --{part})", _SOURCE)
        parts[part] = Part([each for name in folders for each in _read_set(root, name)], {"gender": genders})
    return parts


def _read_set(root: Path, name: str) -> list[Utterance]:
    folder = child(root, name)
    files = list(files_under(folder)) if folder else []
    audio = audio_by_stem(files)
    utterances = []
    for path in files:
        if path.name.lower().endswith(".trans.txt"):
            texts = read_transcripts(path)
            if missing := [key for key in texts if key.lower() not in audio]:
                warn(InputError(f"no audio for {some(missing)}", path, remedy="Unpack the corpus again."))
            heard = (key for key in texts if key.lower() in audio)
            utterances += [Utterance(key, key.split("-")[0], texts[key], str(audio[key.lower()])) for key in heard]
    if not utterances:
        raise not_found(root, "all of LibriSpeech", f"{name}/SPEAKER/CHAPTER/*.trans.txt beside audio", _SOURCE)
    return utterances


def _read_genders(path: Path | None) -> dict[str, str]:
    rows = [line.split("|") for _, line in read_lines(path) if not line.startswith(";")] if path else []
    return {row[0].strip(): row[1].strip().lower() for row in rows if len(row) > 1}
