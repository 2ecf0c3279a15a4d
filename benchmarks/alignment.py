"""``recipes/align`` beside the Montreal Forced Aligner (MFA), each trained to its end on the same audio and lexicon.

The corpus is half an hour of LibriSpeech and the evaluation audio, whose reference times neither aligner sees.
MFA's run is slow, so its TextGrids and its CPU time are kept for the next time.
"""

import json
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import soundfile

from bayesctx.config import Config
from bayesctx.evaluate.boundaries import score_alignment
from bayesctx.formats.text import write_lines
from bayesctx.lang.lexicon import LexiconOptions, cmudict_path, read_lexicon
from benchmarks.measure import Row, run_bayesctx, run_program

SETS = ("timit-sample", "voxangeles")
_LIBRISPEECH_SECONDS = 1800
_SPEAKERS = 30
_ONE_THREAD = ("env", "OPENBLAS_NUM_THREADS=1", "OMP_NUM_THREADS=1")


def run(data: Path, kept: Path, scratch: Path) -> list[Row]:
    """`data` holds ``librispeech/train`` and ``boundaries``. MFA's results stay in `kept`."""
    write_corpus(data, scratch)
    rows = _ours(data, scratch)
    if not (kept / "cost.json").is_file():
        if not shutil.which("mfa"):
            print("MFA is left out: put conda-forge's montreal-forced-aligner on the PATH.")
            return rows
        train_mfa(scratch, kept)
    return rows + _rows("MFA", json.loads((kept / "cost.json").read_text())["cpu_s"], data, kept / "aligned")


def write_corpus(data: Path, scratch: Path) -> None:
    """``corpus/SPEAKER/ID.flac`` beside ``ID.lab``, and ``lexicon.txt`` with the words that they need."""
    corpus, words = scratch / "corpus", set[str]()
    for speaker, audio, text in [*_librispeech(data / "librispeech/train"), *_evaluated(data / "boundaries")]:
        (corpus / speaker).mkdir(parents=True, exist_ok=True)
        soundfile.write(corpus / speaker / f"{audio.stem}.flac", *soundfile.read(audio))
        write_lines(corpus / speaker / f"{audio.stem}.lab", [text])
        words.update(text.split())
    options = Config.load([]).build("lexicon", LexiconOptions, stress="strip")
    lexicons = cmudict_path(), data / "boundaries/voxangeles/lexicon.txt"
    entries = (each for path in lexicons for each in read_lexicon(path, options) if each.word in words)
    write_lines(scratch / "lexicon.txt", dict.fromkeys(f"{each.word}\t{' '.join(each.phones)}" for each in entries))


def train_mfa(scratch: Path, kept: Path) -> None:
    """Train on what `write_corpus` wrote, and align it."""
    options = "-j 1 --no_use_mp --no_use_postgres --clean --output_directory".split()
    command = "mfa", "train", *options, kept / "aligned", "corpus", "lexicon.txt", "mfa.zip"
    cost = run_program([*_ONE_THREAD, f"MFA_ROOT_DIR={scratch / 'mfa'}", *command], scratch, "mfa.log")
    write_lines(kept / "cost.json", [json.dumps(cost._asdict())])


def _librispeech(train: Path) -> Iterator[tuple[str, Path, str]]:
    """The same length of speech from each of an even sample of the speakers."""
    speakers = sorted(path for path in train.iterdir() if path.is_dir())
    for number in range(_SPEAKERS):
        speaker, seconds = speakers[number * len(speakers) // _SPEAKERS], 0.0
        lines = [line for path in sorted(speaker.glob("*/*.trans.txt")) for line in path.read_text().splitlines()]
        for key, text in (line.split(maxsplit=1) for line in lines):
            audio = next(speaker.glob(f"*/{key}.*"))
            length = soundfile.info(audio).duration
            if seconds + length / 2 > _LIBRISPEECH_SECONDS / _SPEAKERS:
                break
            seconds += length
            yield speaker.name, audio, text.lower()


def _evaluated(boundaries: Path) -> Iterator[tuple[str, Path, str]]:
    for name in SETS:
        for audio in sorted((boundaries / name / "audio").glob("*/*.flac")):
            yield audio.parent.name, audio, audio.with_suffix(".txt").read_text().strip()


def _ours(data: Path, scratch: Path) -> list[Row]:
    recipe = "recipe align --corpus corpus --lexicon lexicon.txt --work work --nj 1".split()
    training = run_program([*_ONE_THREAD, sys.executable, "-m", "bayesctx", *recipe], scratch).cpu_s
    seconds = sum(soundfile.info(path).duration for path in scratch.glob("corpus/*/*.flac"))
    aligning = run_bayesctx(scratch, *"align --nj 1 --speakers folder work/final corpus again".split()).cpu_s
    speed = "Aligning with its start-up, bayesctx", aligning / seconds, "times real time"
    return [*_rows("bayesctx", training, data, scratch / "work/aligned"), speed]


def _rows(name: str, cpu_seconds: float, data: Path, aligned: Path) -> list[Row]:
    rows = [(f"Training and aligning, {name}", cpu_seconds, "CPU s")]
    for each in SETS:
        score = score_alignment(data / "boundaries" / each / "reference", aligned)
        rows += [(f"{each} {tier}, {name}", errors.mean, "ms") for tier, errors in score._asdict().items()]
        rows.append((f"{each} words left out, {name}", score.words.misses / 2, "words"))
    return rows
