"""``en-us`` beside PocketSphinx, whose model it is: the same audio, acoustic model, lexicon and language model.

Both hear every fourth utterance of LibriSpeech dev, each on its own. Our times include starting the program.
The first alignment has empty caches, so it converts the model and compiles every kernel.
"""

import sys
import time
from pathlib import Path

import soundfile

from bayesctx.evaluate.boundaries import score_alignment
from bayesctx.evaluate.scoring import score_files
from bayesctx.formats.text import write_lines
from benchmarks.measure import Row, run_program

_EVERY = 4


def run(data: Path, scratch: Path) -> list[Row]:
    """`data` holds ``librispeech/dev`` and ``boundaries``."""
    seconds = write_sample(data / "librispeech/dev", scratch)
    return [*_aligning(data / "boundaries/timit-sample", scratch), *_ours(scratch, seconds), *_theirs(scratch, seconds)]


def write_sample(dev: Path, scratch: Path) -> float:
    """Write ``wav/ID.wav`` and ``text``, and give the seconds of audio."""
    lines = sorted(line for path in dev.glob("*/*/*.trans.txt") for line in path.read_text().splitlines())[::_EVERY]
    write_lines(scratch / "text", lines)
    (scratch / "wav").mkdir()
    for key in (line.split()[0] for line in lines):
        soundfile.write(scratch / f"wav/{key}.wav", *soundfile.read(next(dev.glob(f"*/*/{key}.*"))))
    return sum(soundfile.info(path).duration for path in scratch.glob("wav/*"))


def _run(scratch: Path, *arguments: object, log: str = "bench.log") -> float:
    """The CPU seconds of a subcommand whose caches are in `scratch`."""
    caches = f"XDG_CACHE_HOME={scratch / 'cache'}", f"NUMBA_CACHE_DIR={scratch / 'numba'}"
    return run_program(["env", *caches, sys.executable, "-m", "bayesctx", *arguments], scratch, log).cpu_s


def _aligning(timit: Path, scratch: Path) -> list[Row]:
    rows = [
        (
            f"Aligning timit-sample, {out} time",
            _run(scratch, "align", "--nj", 1, "en-us", timit / "audio", out),
            "CPU s",
        )
        for out in ("first", "second")
    ]
    score = score_alignment(timit / "reference", scratch / "second")
    return rows + [(f"timit-sample {tier}, en-us", errors.mean, "ms") for tier, errors in score._asdict().items()]


def _ours(scratch: Path, seconds: float) -> list[Row]:
    first = _run(scratch, "transcribe", "en-us", min(scratch.glob("wav/*")))
    speed = _run(scratch, "transcribe", "--nj", 1, "en-us", "wav", log="en-us.hyp") / seconds
    return [
        ("Transcribing one file, first time", first, "CPU s"),
        *_rows("en-us", speed, scratch, scratch / "en-us.hyp"),
    ]


def _theirs(scratch: Path, seconds: float) -> list[Row]:
    """PocketSphinx with its default settings."""
    import pocketsphinx

    start, lines = time.process_time(), []
    decoder = pocketsphinx.Decoder(loglevel="FATAL")
    for path in sorted(scratch.glob("wav/*")):
        decoder.start_utt()
        decoder.process_raw(soundfile.read(path, dtype="int16")[0].tobytes(), full_utt=True)
        decoder.end_utt()
        lines.append(f"{path.stem} {decoder.hyp().hypstr if decoder.hyp() else ''}")
    write_lines(scratch / "pocketsphinx.hyp", lines)
    return _rows("PocketSphinx", (time.process_time() - start) / seconds, scratch, scratch / "pocketsphinx.hyp")


def _rows(name: str, speed: float, scratch: Path, hyp: Path) -> list[Row]:
    wer = score_files(scratch / "text", hyp).total.wer
    return [(f"A quarter of dev, {name}", wer, "% WER"), (f"Transcribing, {name}", speed, "times real time")]
