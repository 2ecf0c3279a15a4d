"""Imported systems beside the tools that trained them: the Montreal Forced Aligner's (MFA's) boundaries, Kaldi's words.

Run it as ``python -m benchmarks.imported WORK KEPT`` with both tools on the PATH. WORK is the LibriSpeech recipe's work
folder. The other tools are slow, so what they make stays in KEPT for the next time.
"""

import difflib
import json
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import click
import numpy as np
import soundfile

from bayesctx.config import Config
from bayesctx.corpus.datadir import DataDir, Utterance, read_transcripts
from bayesctx.corpus.subsets import by_hours, write_subset
from bayesctx.evaluate.wer import count_errors
from bayesctx.features.audio_options import AudioOptions
from bayesctx.features.speech import ListeningOptions
from bayesctx.formats.text import write_lines
from bayesctx.formats.textgrid import read_textgrid
from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import PLACES
from bayesctx.lattice.archive import LatticeArchive
from bayesctx.lattice.lattice import Weights
from bayesctx.lm.ngram import NgramModel
from bayesctx.system.listener import Listener
from bayesctx.system.parts import LANG, Parts
from benchmarks.kaldi_recipe import Kaldi, Schedule
from benchmarks.measure import Row, run_bayesctx, run_program

Phones = Sequence[tuple[str, int, int]]  # each with its first frame and the frame after its last
_MFA_SCHEDULE = """training:
  - monophone: {num_iterations: 20, max_gaussians: 500, boost_silence: 1.25, subset: 0}
  - triphone: {num_iterations: 12, num_leaves: 400, max_gaussians: 2000, boost_silence: 1.25, subset: 0}
  - lda: {num_iterations: 12, num_leaves: 500, max_gaussians: 2500, subset: 0}
  - sat: {num_iterations: 14, num_leaves: 500, max_gaussians: 3000, subset: 0}"""
_MFA_OPTIONS = "-j 1 --no_use_mp --no_use_postgres --clean".split()
# MFA 3.3.9's align turns speaker adaptation off just before it would use it. This runs it with that second pass.
_MFA_ADAPTING = """
from montreal_forced_aligner.alignment import PretrainedAligner as Aligner
from montreal_forced_aligner.command_line.mfa import mfa_cli
both_passes = Aligner._align
Aligner._align = lambda self: (setattr(self, "uses_speaker_adaptation", True), both_passes(self))
mfa_cli()
"""
_MONOPHONES, _TRIPHONES = Schedule(14, (1, 2, 3, 4, 6, 8, 11), 500, 10), Schedule(14, (5, 10), 5000, 10, leaves=800)
_SEARCH_WEIGHT, _LM_WEIGHTS = 12, range(8, 17)


def mfa_rows(work: Path, kept: Path) -> Iterator[Row]:
    """MFA trains on a minute or two from each of 20 speakers, and aligns 40 seconds from each speaker of dev."""
    kept.mkdir(parents=True, exist_ok=True)
    lang, tool = Lang.load(work / "lang"), Path(shutil.which("mfa") or "mfa")
    environment = "env", "OPENBLAS_NUM_THREADS=1", "OMP_NUM_THREADS=1", f"MFA_ROOT_DIR={kept / 'root'}"
    if not (kept / "model.zip").is_file():
        _write_corpus(DataDir.load(work / "data/train"), lang, kept / "corpus", speakers=20, seconds=65)
        write_lines(kept / "schedule.yaml", [_MFA_SCHEDULE])
        training = "--config_path schedule.yaml corpus corpus.txt model.zip".split()
        run_program([*environment, tool, "train", *_MFA_OPTIONS, *training], kept)
    utterances = _write_corpus(DataDir.load(work / "data/dev"), lang, kept / "held", speakers=14, seconds=40)
    theirs = {}
    for name, program in (("plain", [tool]), ("adapted", [tool.with_name("python"), "-c", _MFA_ADAPTING])):
        if not (kept / name).is_dir():
            run_program([*environment, *program, "align", *_MFA_OPTIONS, "held", "held.txt", "model.zip", name], kept)
        theirs[name] = {path.stem: _textgrid_phones(path) for path in (kept / name).glob("*/*.TextGrid")}
    run_bayesctx(kept, *"import-system --lexicon held.txt model.zip system".split())
    parts, lang = Parts.load(kept / "system"), Lang.load(kept / "system" / LANG)
    assert parts.adaptation
    first_pass = replace(parts, model=parts.adaptation.models.first_pass, adaptation=None)
    ours = {"plain": our_phones(first_pass, lang, utterances), "adapted": our_phones(parts, lang, utterances)}
    for own, other in (("plain", "plain"), ("adapted", "adapted"), ("adapted", "plain")):
        yield f"Within a frame: ours {own}, MFA's {other}", agreement(ours[own], theirs[other]), "%"
    yield "Within a frame: MFA's adapted, MFA's plain", agreement(theirs["adapted"], theirs["plain"]), "%"


def our_phones(parts: Parts, lang: Lang, speakers: Sequence[Sequence[Utterance]]) -> dict[str, Phones]:
    """What the aligner finds before its boundary model moves anything."""
    config, found = Config.load([]), dict[str, Phones]()
    listening = config.build("audio", AudioOptions), config.build("listening", ListeningOptions)
    listener = Listener(parts, parts.front_end, *listening)
    aligner = parts.aligner(listener, lang, config)
    for own in speakers:
        matched = aligner.match([listener.read(each) for each in own], [each.words or () for each in own])
        for utterance, (_, words) in zip(own, matched, strict=True):
            spans = (span for said in words for span in zip(said.phones, said.bounds, said.bounds[1:], strict=False))
            found[utterance.id] = [(lang.phones[phone // PLACES], start, end) for phone, start, end in spans]
    return found


def agreement(found: Mapping[str, Phones], reference: Mapping[str, Phones]) -> float:
    """The percentage of the reference phones' starts and ends that are found within a frame. Another phone misses."""
    hits = 0
    for key, wanted in reference.items():
        names = ([name for name, _, _ in each] for each in (found[key], wanted))
        for at, other, size in difflib.SequenceMatcher(None, *names, autojunk=False).get_matching_blocks():
            pairs = zip(found[key][at : at + size], wanted[other : other + size], strict=True)
            hits += sum(int(abs(one[edge] - two[edge]) <= 1) for one, two in pairs for edge in (1, 2))
    return 50 * hits / sum(map(len, reference.values()))


def kaldi_rows(work: Path, arpa: Path, kept: Path) -> Iterator[Row]:
    """Kaldi trains triphones on an hour. Both tools decode a third of dev with the same language model."""
    kept.mkdir(parents=True, exist_ok=True)
    if not (kept / "words.json").is_file():
        _train_and_decode(work, arpa, kept)
    theirs, references = json.loads((kept / "words.json").read_text()), read_transcripts(kept / "our_dev")
    yield from _wer_rows("Kaldi", [_wer(references, each) for each in theirs["words"]])
    run_bayesctx(kept, "import-system", "--lexicon", work / "lang/lexicon.txt", "--arpa", arpa, "tri", "system")
    run_bayesctx(kept, *"system-features --nj 1 system our_dev features".split())
    run_bayesctx(
        kept, *f"decode --nj 1 --lm-weight {_SEARCH_WEIGHT} features system/graph system/model lattices".split()
    )
    archive = LatticeArchive.open(kept / "lattices")
    lattices, rates = dict(iter(archive)), []
    for weights in (Weights(weight, 0.0) for weight in _LM_WEIGHTS):
        best = {key: each.words_on(each.best_path(each.costs(weights))) for key, each in lattices.items()}
        rates.append(_wer(references, {key: [archive.words[word] for word in words] for key, words in best.items()}))
    yield from _wer_rows("imported", rates)


def _wer_rows(name: str, rates: Sequence[float]) -> Iterator[Row]:
    yield f"WER at the search's weight, {name}", rates[_LM_WEIGHTS.index(_SEARCH_WEIGHT)], "%"
    yield f"WER at the best weight, {name}", min(rates), "%"


def _train_and_decode(work: Path, arpa: Path, kept: Path) -> None:
    kaldi, train, dev = Kaldi(kept), DataDir.load(work / "data/train"), DataDir.load(work / "data/dev")
    write_subset(train, by_hours(train, 1.0), kept / "our_train")
    write_subset(dev, list(dev.utterances)[::3], kept / "our_dev")
    training, held_out = kaldi.mfcc(kept / "our_train", "train"), kaldi.mfcc(kept / "our_dev", "dev")
    said = (word for words in training.transcripts.values() for word in words)
    kaldi.prepare_lang(Lang.load(work / "lang"), [*NgramModel.read(arpa).words, *said])
    kaldi.train_mono(training, "mono", _MONOPHONES)
    kaldi.train_triphones(training, "mono", "tri", _TRIPHONES)
    kaldi.make_graph(arpa, "tri")
    search = f"--acoustic-scale={1 / _SEARCH_WEIGHT:.4f} --beam=12 --max-active=3000 --lattice-beam=5"
    kaldi.decode(held_out, "tri", "tri/lat", search)
    write_lines(
        kept / "words.json", [json.dumps({"words": [kaldi.best_words("tri/lat", each) for each in _LM_WEIGHTS]})]
    )


def _write_corpus(data: DataDir, lang: Lang, out: Path, speakers: int, seconds: float) -> list[list[Utterance]]:
    """So much from each of so many speakers, with no unknown word, as MFA reads it. Its lexicon is ``OUT.txt``."""
    chosen, everyone = [], list(data.speakers.values())
    for at in np.linspace(0, len(everyone) - 1, speakers).astype(int):
        own, length = list[Utterance](), 0.0
        for each in (data.utterances[key] for key in everyone[at]):
            if length < seconds and each.words and None not in map(lang.find, each.words):
                (out / each.speaker).mkdir(parents=True, exist_ok=True)
                if not (audio := out / each.speaker / f"{each.id}.flac").is_file():
                    soundfile.write(audio, *soundfile.read(each.audio))
                    write_lines(audio.with_suffix(".lab"), [" ".join(each.words).lower()])
                own.append(replace(each, audio=str(audio)))
                length += soundfile.info(audio).duration
        chosen.append(own)
    words = {word.lower() for own in chosen for each in own for word in each.words or ()}
    entries = (each for each in lang.entries() if each.word in words)
    write_lines(out.with_suffix(".txt"), (f"{each.word}\t{' '.join(each.phones)}" for each in entries))
    return chosen


def _textgrid_phones(path: Path) -> Phones:
    spans = read_textgrid(path)["phones"]
    return [(each.text, round(100 * each.start), round(100 * each.end)) for each in spans if each.text]


def _wer(references: Mapping[str, Sequence[str]], found: Mapping[str, Sequence[str]]) -> float:
    errors = sum(count_errors(words, found.get(key, ())).errors for key, words in references.items())
    return 100 * errors / sum(map(len, references.values()))


@click.command(help=__doc__)
@click.argument("work", type=click.Path(exists=True, resolve_path=True, path_type=Path))
@click.argument("kept", type=click.Path(resolve_path=True, path_type=Path))
@click.option(
    "--arpa", type=click.Path(exists=True, resolve_path=True, path_type=Path), help="Also compare with Kaldi."
)
def main(work: Path, kept: Path, arpa: Path | None) -> None:
    for label, value, unit in [
        *mfa_rows(work, kept / "mfa"),
        *(kaldi_rows(work, arpa, kept / "kaldi") if arpa else ()),
    ]:
        click.echo(f"{label:58}{value:10.4g} {unit}")


if __name__ == "__main__":
    main()
