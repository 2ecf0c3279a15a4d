"""``en-us`` beside PocketSphinx, whose model it is: the same audio, acoustic model, lexicon and language model.

Both hear every fourth utterance of LibriSpeech dev, each on its own. Our times include starting the program.
"""

import time
from pathlib import Path

import numpy as np
import soundfile

from bayesctx.evaluate.boundaries import score_alignment
from bayesctx.evaluate.scoring import score_files
from bayesctx.formats.text import write_lines
from benchmarks.measure import Row, run_bayesctx, run_program

_EVERY = 4


def run(data: Path, scratch: Path) -> list[Row]:
    """`data` holds ``librispeech/dev`` and ``boundaries``."""
    seconds = write_sample(data / "librispeech/dev", scratch)
    return [*_aligning(data / "boundaries/timit-sample", scratch), *_ours(scratch, seconds), *theirs(scratch, seconds)]


def write_sample(dev: Path, scratch: Path) -> float:
    """Write ``wav/ID.wav`` and ``text``, and give the seconds of audio."""
    lines = sorted(line for path in dev.glob("*/*/*.trans.txt") for line in path.read_text().splitlines())[::_EVERY]
    write_lines(scratch / "text", lines)
    (scratch / "wav").mkdir()
    for key in (line.split()[0] for line in lines):
        soundfile.write(scratch / f"wav/{key}.wav", *soundfile.read(next(dev.glob(f"*/*/{key}.*"))))
    return sum(soundfile.info(path).duration for path in scratch.glob("wav/*"))


def theirs(scratch: Path, seconds: float) -> list[Row]:
    """PocketSphinx with its default settings."""
    import pocketsphinx

    start, lines = time.process_time(), []
    decoder = pocketsphinx.Decoder(loglevel="FATAL")
    for path in sorted(scratch.glob("wav/*")):
        decoder.start_utt()
        decoder.process_raw(np.asarray(soundfile.read(path, dtype="int16")[0]).tobytes(), full_utt=True)
        decoder.end_utt()
        lines.append(f"{path.stem} {decoder.hyp().hypstr if decoder.hyp() else ''}")
    write_lines(scratch / "pocketsphinx.hyp", lines)
    return _rows("PocketSphinx", (time.process_time() - start) / seconds, scratch, scratch / "pocketsphinx.hyp")


def _rows(name: str, speed: float, scratch: Path, hyp: Path) -> list[Row]:
    wer = score_files(scratch / "text", hyp).total.wer
    return [(f"A quarter of dev, {name}", wer, "% WER"), (f"Transcribing, {name}", speed, "times real time")]
