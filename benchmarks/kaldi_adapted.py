"""Kaldi's speaker-adapted system, by its own programs: LDA and MLLT, pronunciation probabilities, SAT and fMLLR."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayesctx.formats.text import write_lines
from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import ALONE, BEGIN, END, INSIDE, NOISE, PLACES, SILENCE
from bayesctx.train.pronunciations import PronunciationOptions, said_variants, with_counts
from benchmarks.kaldi_recipe import Corpus, Kaldi, Schedule

LDA = Schedule(35, (10, 20, 30), 15_000, 25, leaves=2500)
SAT = Schedule(35, (10, 20, 30), 40_000, 25, leaves=4200)
_TRANSFORM_AT = (2, 4, 6, 12)  # the iterations at which MLLT or fMLLR is updated
_SILENCES = ":".join(map(str, range(1, 11)))
_PLACES = {"S": ALONE, "B": BEGIN, "I": INSIDE, "E": END}
_SCALE = "--acoustic-scale=0.0833"


def spliced(corpus: Corpus, columns: Sequence[int], reach: int) -> Corpus:
    """Some columns of the statics, each frame between its neighbours."""
    chosen = f"select-feats {','.join(map(str, columns))} {corpus.features} ark:-"
    return replace(
        corpus,
        features=f"ark,s,cs:{chosen} | splice-feats --left-context={reach} --right-context={reach} ark:- ark:- |",
    )


def transformed(corpus: Corpus, transform: str) -> Corpus:
    """Spliced features after one more transform, whose files are read whenever the features are."""
    return replace(corpus, features=f"{corpus.features} transform-feats {transform} ark:- ark:- |")


def train_lda(kaldi: Kaldi, corpus: Corpus, aligned: str, out: str, schedule: Schedule) -> None:
    """Triphones on ``OUT/final.mat``, which projects the `spliced` corpus."""
    projected = transformed(corpus, f"{out}/final.mat")
    kaldi.run(
        f"mkdir -p {out}",
        f"{_speech(aligned)} | acc-lda --rand-prune=4.0 {aligned}/final.mdl {_of(corpus)} ark:- {out}/lda.acc",
        f"est-lda --dim=40 {out}/final.mat {out}/lda.acc",
    )

    def update_mllt() -> None:
        kaldi.run(
            f"{_speech(out)} | gmm-acc-mllt --rand-prune=4.0 {out}/final.mdl {_of(projected)} ark:- {out}/mllt.acc",
            f"est-mllt {out}/mllt.mat {out}/mllt.acc",
            f"gmm-transform-means {out}/mllt.mat {out}/final.mdl {out}/final.mdl",
            f"compose-transforms {out}/mllt.mat {out}/final.mat {out}/final.mat",
        )

    kaldi.train_triphones(projected, aligned, out, schedule, dict.fromkeys(_TRANSFORM_AT, update_mllt))


def counted_pronunciations(
    kaldi: Kaldi, lang: Lang, corpus: Corpus, aligned: str, options: PronunciationOptions
) -> Lang:
    """`lang` with the probabilities of pronunciations and pauses that Kaldi's alignments give."""
    kaldi.run(f"ali-to-phones {aligned}/final.mdl ark:{aligned}/ali ark,t:{aligned}/phones.int")
    ours = {}
    for symbol, number in map(str.split, (kaldi.folder / "lang/phones.txt").read_text().splitlines()):
        name, _, place = symbol.rpartition("_")
        if name in lang.phones[2:]:
            ours[number] = PLACES * lang.phones.index(name) + _PLACES[place]
        else:
            ours[number] = NOISE if symbol.startswith("SPN") else SILENCE
    counts = np.zeros((len(lang.pron_cost), 3))
    for key, *phones in map(str.split, (kaldi.folder / aligned / "phones.int").read_text().splitlines()):
        words = lang.transcript_ids(corpus.transcripts[key])
        for cell in said_variants(lang, words, np.array([ours[phone] for phone in phones])) or ():
            counts[cell] += 1
    if not counts.any():
        raise SystemExit("None of Kaldi's alignments says its transcript.")
    return with_counts(lang, counts, options)


def train_sat(
    kaldi: Kaldi, corpus: Corpus, speakers: Mapping[str, str], aligned: str, out: str, schedule: Schedule
) -> None:
    """Speaker-adaptive triphones on a projected corpus, and ``final.alimdl`` for frames that are not yet adapted."""
    adapted = _adapted(kaldi, corpus, speakers, out)
    estimate = f"gmm-est-fmllr --spk2utt=ark:{out}/spk2utt"
    kaldi.run(f"{_speech(aligned)} | {estimate} {aligned}/final.mdl {_of(corpus)} ark:- ark:{out}/trans")

    def update_fmllr() -> None:
        kaldi.run(
            f"{_speech(out)} | {estimate} {out}/final.mdl {_of(adapted)} ark:- ark:{out}/change", *_composing(out)
        )

    kaldi.train_triphones(adapted, aligned, out, schedule, dict.fromkeys(_TRANSFORM_AT, update_fmllr))
    kaldi.run(
        f"ali-to-post ark:{out}/ali ark:- |"
        f" gmm-acc-stats-twofeats {out}/final.mdl {_of(adapted)} {_of(corpus)} ark,s,cs:- {out}/acc",
        f"gmm-est --remove-low-count-gaussians=false {out}/final.mdl {out}/acc {out}/final.alimdl",
    )


def decode_adapted(kaldi: Kaldi, corpus: Corpus, speakers: Mapping[str, str], model: str, out: str) -> None:
    """``OUT/lattices`` from a projected corpus: a quick pass, fMLLR, a full pass, fMLLR again, and rescoring."""
    adapted, final, first = _adapted(kaldi, corpus, speakers, out), f"{model}/final.mdl", f"{model}/final.alimdl"
    search = f"gmm-latgen-faster --allow-partial=true {_SCALE} --lattice-beam=6"
    speech = f"lattice-to-post {_SCALE} ark:- ark:- | weight-silence-post 0.01 {_SILENCES} {final} ark:- ark:-"
    kaldi.run(
        f"{search} --beam=10 --max-active=2000 {first} {model}/HCLG.fst {_of(corpus)} ark:- | {speech} |"
        f" gmm-post-to-gpost {first} {_of(corpus)} ark:- ark:- |"
        f" gmm-est-fmllr-gpost --spk2utt=ark:{out}/spk2utt {final} {_of(corpus)} ark,s,cs:- ark:{out}/trans",
        f"{search} --beam=13 --max-active=7000 --determinize-lattice=false {final} {model}/HCLG.fst {_of(adapted)}"
        f" ark:{out}/raw",
        f"lattice-determinize-pruned {_SCALE} --beam=4 ark:{out}/raw ark:- | {speech} |"
        f" gmm-est-fmllr --spk2utt=ark:{out}/spk2utt {final} {_of(adapted)} ark,s,cs:- ark:{out}/change",
        *_composing(out),
        f"gmm-rescore-lattice {final} ark:{out}/raw {_of(adapted)} ark:- |"
        f" lattice-determinize-pruned {_SCALE} --beam=6 ark:- ark:{out}/lattices",
    )


def _adapted(kaldi: Kaldi, corpus: Corpus, speakers: Mapping[str, str], out: str) -> Corpus:
    """The corpus under the transforms in ``OUT/trans``, beside which this lists the speakers."""
    groups: dict[str, list[str]] = {}
    for key, speaker in speakers.items():
        groups.setdefault(speaker, []).append(key)
    (kaldi.folder / out).mkdir(parents=True, exist_ok=True)
    write_lines(kaldi.folder / out / "utt2spk", map(" ".join, speakers.items()))
    write_lines(kaldi.folder / out / "spk2utt", (" ".join([speaker, *ids]) for speaker, ids in groups.items()))
    return transformed(corpus, f"--utt2spk=ark:{out}/utt2spk ark:{out}/trans")


def _composing(out: str) -> list[str]:
    return [
        f"compose-transforms --b-is-affine=true ark:{out}/change ark:{out}/trans ark:{out}/both",
        f"mv {out}/both {out}/trans",
    ]


def _speech(aligned: str) -> str:
    """A command that prints the posteriors of a folder's alignments, without silence."""
    return f"ali-to-post ark:{aligned}/ali ark:- | weight-silence-post 0.0 {_SILENCES} {aligned}/final.mdl ark:- ark:-"


def _of(corpus: Corpus) -> str:
    return shlex.quote(corpus.features)
