"""Training and decoding on AN4 beside SphinxTrain and PocketSphinx: the same WAV files, lexicon and language model.

Each trains its own kind of tied triphones on its own features, from the training speakers that dev leaves. Ours has
the settings of the AN4 recipe, and neither is tuned on dev.
"""

import re
import shutil
import sys
import time
from pathlib import Path

import numpy as np
import soundfile

from bayesctx.config import shipped_folder
from bayesctx.corpus.datadir import DataDir
from bayesctx.evaluate.scoring import score_files
from bayesctx.formats.audio import read_audio
from bayesctx.formats.text import write_lines
from benchmarks.measure import Row, run_bayesctx, run_program

_SPHINX_STEPS = (
    "000.comp_feat/slave_feat.pl",
    "20.ci_hmm/slave_convg.pl",
    "30.cd_hmm_untied/slave_convg.pl",
    "40.buildtrees/slave.treebuilder.pl",
    "45.prunetree/slave.state-tying.pl",
    "50.cd_hmm_tied/slave_convg.pl",
)


def run(an4: Path, scratch: Path) -> list[Row]:
    run_bayesctx(scratch, "prepare-corpus", "an4", an4, "data")
    (scratch / "wav").mkdir()
    for name in ("train", "test"):
        utterances = DataDir.load(scratch / "data" / name).utterances
        for key, each in utterances.items():
            audio = read_audio(Path(each.audio))
            soundfile.write(scratch / f"wav/{key}.wav", audio.samples.clip(-32768, 32767).astype(np.int16), audio.rate)
        write_lines(scratch / "data" / name / "wav.scp", (f"{key} {scratch}/wav/{key}.wav" for key in utterances))
    rows = _ours(scratch)
    homes = sorted(Path("/usr/lib").glob("*/sphinxtrain/scripts"))
    if not homes or not shutil.which("sphinx_fe"):
        print("SphinxTrain is left out: install Debian's sphinxtrain and sphinxbase-utils.")
        return rows
    return rows + _theirs(an4, scratch, homes[0].parent)


def _ours(scratch: Path) -> list[Row]:
    settings = "--config", shipped_folder("recipes") / "an4/settings.toml"

    def cost(*calls: str) -> float:
        return sum(run_bayesctx(scratch, *call.split(), *settings).cpu_s for call in calls)

    training = cost(
        "prepare-lang --lexicon data/lexicon.txt lang",
        "mfcc data/train --nj 1",
        "train-mono data/train lang mono --nj 1",
        "train-tri data/train lang mono tri --nj 1",
    )
    decoding = cost(
        "mfcc data/test --nj 1",
        "make-graph lang data/lm.arpa tri graph --nj 1",
        "decode data/test graph tri out --nj 1",
    )
    return _rows("bayesctx", "bayesctx", training, decoding, scratch, scratch / "out/hyp.txt")


def _theirs(an4: Path, scratch: Path, home: Path) -> list[Row]:
    import pocketsphinx

    etc = scratch / "etc"
    etc.mkdir()
    for path in (home / "etc/feat.params", *(an4 / "etc" / f"an4.{kind}" for kind in ("dic", "phone", "filler"))):
        shutil.copyfile(path, etc / path.name)
    settings = (home / "etc/sphinx_train.cfg").read_text()
    places = {
        "DB_NAME": "an4",
        "BASE_DIR": scratch,
        "SPHINXTRAIN_DIR": home,
        "SPHINXTRAIN_BIN_DIR": "/usr/lib/sphinxtrain",
    }
    (etc / "sphinx_train.cfg").write_text(re.sub(r"___(\w+?)___", lambda found: str(places[found[1]]), settings))
    for name in ("train", "test"):
        utterances = DataDir.load(scratch / "data" / name).utterances
        write_lines(etc / f"an4_{name}.fileids", utterances)
        said = (f"<s> {' '.join(each.words or ())} </s> ({key})" for key, each in utterances.items())
        write_lines(etc / f"an4_{name}.transcription", said)
    # The scripts, and those that they start, look for etc/sphinx_train.cfg on Perl's module path.
    perl = ["env", f"PERL5LIB={scratch}", "perl"]
    training = sum(run_program([*perl, home / "scripts" / step], scratch).cpu_s for step in _SPHINX_STEPS)

    start, lines = time.process_time(), []
    model = next(scratch.glob("model_parameters/an4.cd_cont_[0-9][0-9][0-9]"))
    files = {"hmm": model, "lm": an4 / "etc/an4.lm", "dict": etc / "an4.dic"}
    decoder = pocketsphinx.Decoder(**{name: str(path) for name, path in files.items()}, loglevel="FATAL")
    for key in DataDir.load(scratch / "data/test").utterances:
        decoder.start_utt()
        decoder.process_raw(soundfile.read(scratch / f"wav/{key}.wav", dtype="int16")[0].tobytes(), full_utt=True)
        decoder.end_utt()
        lines.append(f"{key} {decoder.hyp().hypstr if decoder.hyp() else ''}")
    write_lines(scratch / "sphinx.hyp", lines)
    rows = _rows("SphinxTrain", "PocketSphinx", training, time.process_time() - start, scratch, scratch / "sphinx.hyp")

    run_bayesctx(scratch, "import-system", "--lexicon", files["dict"], "--arpa", files["lm"], model, "imported")
    program = sys.executable, "-m", "bayesctx"
    run_program([*program, "transcribe", "--nj", 1, "imported", "data/test"], scratch, "imported.hyp")
    wer = score_files(scratch / "data/test", scratch / "imported.hyp").total.wer
    return [*rows, ("AN4 test, SphinxTrain's model imported", wer, "% WER")]


def _rows(trainer: str, decoder: str, training: float, decoding: float, scratch: Path, hyp: Path) -> list[Row]:
    return [
        (f"AN4 training, {trainer}", training, "CPU s"),
        (f"AN4 decoding, {decoder}", decoding, "CPU s"),
        (f"AN4 test, {decoder}", score_files(scratch / "data/test", hyp).total.wer, "% WER"),
    ]
