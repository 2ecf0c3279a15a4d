"""LibriSpeech (Panayotov, Chen, Povey and Khudanpur, 2015): English audiobooks, as SET/SPEAKER/CHAPTER/."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from bayesctx.corpus.datadir import Utterance, read_transcripts
from bayesctx.corpus.folders import audio_by_stem, child, files_under, folders_under, listing, not_found
from bayesctx.corpus.prepared import Part
from bayesctx.errors import InputError, warn
from bayesctx.formats.text import read_lines, some

_SOURCE = "https://www.openslr.org/12"
_SETS_OF_SPLITS = "dev-clean, dev-other, test-other and either train-clean-5 or train-clean-100"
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


def read_split(corpus: Path, split: str) -> dict[str, Part]:
    """The sets of a split of our own, whose utterances are taken from whichever of the corpus's folders has them."""
    root = next((folder for folder in folders_under(corpus, 1) if child(folder, "SPEAKERS.TXT")), corpus)
    chapters = {f"{each.parent.name}-{each.name}": each for each in sorted(root.glob("*/*/*/"))}
    utterances: dict[str, list[Utterance]] = {part: [] for part in _USUAL_NAMES}
    for part, chapter, wanted in _listed_chapters(split):
        found = {each.id: each for each in _read_folder(chapters.get(chapter))}
        if missing := [key for key in wanted if key not in found]:
            remedy = f"Unpack {_SETS_OF_SPLITS} into this folder; they are at {_SOURCE}."
            raise InputError(f"the {split} split needs {some(missing)}", root, remedy=remedy)
        utterances[part] += [found[key] for key in wanted]
    genders = _read_genders(child(root, "SPEAKERS.TXT"))
    return {part: Part(listed, {"gender": genders}) for part, listed in utterances.items()}


def _listed_chapters(split: str) -> Iterator[tuple[str, str, list[str]]]:
    """The set, the name and the utterances of each chapter of a split."""
    lines = Path(__file__).with_name(f"librispeech-{split}.txt").read_text("utf-8").splitlines()
    for part, speaker, *chapters in (line.split() for line in lines if not line.startswith("#")):
        for chapter, runs in (each.split(":") for each in chapters):
            ends = (run.split("-") for run in runs.split(","))
            numbers = (number for run in ends for number in range(int(run[0]), int(run[-1]) + 1))
            yield part, f"{speaker}-{chapter}", [f"{speaker}-{chapter}-{number:04}" for number in numbers]


def _read_set(root: Path, name: str) -> list[Utterance]:
    if not (utterances := _read_folder(child(root, name))):
        raise not_found(root, "all of LibriSpeech", f"{name}/SPEAKER/CHAPTER/*.trans.txt beside audio", _SOURCE)
    return utterances


def _read_folder(folder: Path | None) -> list[Utterance]:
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
    return utterances


def _read_genders(path: Path | None) -> dict[str, str]:
    rows = [line.split("|") for _, line in read_lines(path) if not line.startswith(";")] if path else []
    return {row[0].strip(): row[1].strip().lower() for row in rows if len(row) > 1}
