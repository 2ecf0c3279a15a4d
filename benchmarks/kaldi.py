"""The real Kaldi beside us, on the same features, lexicon and language model: CPU time and errors on dev.

Each side has one core, and is scored at its own best language-model weight and word penalty, whose tuning is not timed.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

from bayesctx.config import Config
from bayesctx.corpus.datadir import read_transcripts
from bayesctx.evaluate.wer import ErrorCounts, count_errors
from bayesctx.features.feature_set import FeatureSet
from bayesctx.features.front_end import spliced_columns
from bayesctx.lang.lang import Lang
from bayesctx.lm.ngram import NgramModel
from bayesctx.train.adaptation.lda import LdaOptions
from bayesctx.train.pronunciations import PronunciationOptions
from benchmarks import kaldi_adapted
from benchmarks.kaldi_recipe import MONOPHONES, TRIPHONES, Corpus, Kaldi, Schedule
from benchmarks.measure import Row, run_bayesctx, run_steps

_SMALL_HOURS = {"train": 0.5, "dev": 0.05}
_FULL_HOURS = 14  # With less, Kaldi's models shrink from the sizes of its schedules.
_SHORTEST = 2000  # utterances for the monophones
_SEARCH = "--acoustic-scale=0.125 --beam=12 --max-active=3000 --lattice-beam=6"


class _System(NamedTuple):
    """One system that both sides build."""

    name: str
    model: str  # its folder, on either side
    dev: str  # our features of dev
    mbr: bool
    kaldi_weights: range  # of the language model
    steps: Mapping[str, str]  # our side of each row, as steps of the recipes


_TRIPHONE = _System(
    name="Triphone system",
    model="tri",
    dev="data/dev",
    mbr=False,
    kaldi_weights=range(5, 19),
    steps={
        "Monophones": "bayesctx train-mono data/train lang mono",
        "Triphones": "bayesctx train-tri data/train lang mono tri",
        "Graph": "bayesctx make-graph lang lm tri tri/graph",
        "Lattices": "bayesctx decode data/dev tri/graph tri tri/lattices",
    },
)
_ADAPTED = _System(
    name="Adapted system",
    model="sat",
    dev="sat/data/dev",
    mbr=True,
    kaldi_weights=range(8, 25, 2),
    steps={
        "LDA and pronunciations": "train_lda_model",
        "SAT": "train_sat_alone",
        "Adapted graph": "bayesctx make-graph lda/lang lm sat sat/graph",
        "Adapted lattices": "bayesctx adapt-features data/dev sat/graph sat sat/data/dev;"
        ' bayesctx decode "${adapted_search[@]}" sat/data/dev sat/graph sat sat/lattices',
    },
)


def run(work: Path, scratch: Path, *, is_small: bool) -> Iterator[Row]:
    """Both systems, from the features, lexicon and language model of a recipe's work folder."""
    for name, hours in _SMALL_HOURS.items():
        is_cut = is_small and FeatureSet.open(work / "data" / name).hours > hours
        share = ("--hours", hours) if is_cut else ("--every", 1)
        run_bayesctx(scratch, "subset-data", *share, work / "data" / name, f"data/{name}")
    for name in ("lang", "lm"):
        (scratch / name).symlink_to(work / name)
    peer, references = _Peer(scratch), read_transcripts(scratch / "data/dev")

    def wer(found: Mapping[str, list[str]]) -> float:
        return sum((count_errors(words, found.get(key, ())) for key, words in references.items()), ErrorCounts()).wer

    theirs: dict[str, float] = {}
    ours: dict[str, float] = {}
    for system, steps in ((_TRIPHONE, peer.triphones()), (_ADAPTED, peer.adapted())):
        for label, cpu_s in steps:
            theirs[label] = cpu_s
            yield f"{label}, Kaldi", cpu_s, "CPU s"
        lattices, grid = f"{system.model}/dev/lattices", product(system.kaldi_weights, (0, 0.5, 1))
        found = (peer.kaldi.best_words(lattices, *each, mbr=system.mbr) for each in grid)
        yield f"{system.name}, Kaldi", min(map(wer, found)), "% WER"
        for label, step in system.steps.items():
            ours[label] = sum(cost.cpu_s for cost in run_steps(scratch, step).values())
            yield f"{label}, bayesctx", ours[label], "CPU s"
        yield f"{system.name}, bayesctx", wer(_tuned_words(scratch, system)), "% WER"
        ratio = sum(theirs[label] for label in ours) / sum(ours.values())
        yield f"{system.name}, Kaldi's time from the start over ours", ratio, "x"


def _tuned_words(scratch: Path, system: _System) -> dict[str, list[str]]:
    lattices, tuned = f"{system.model}/lattices", f"{system.model}/tuned"
    run_bayesctx(scratch, "tune-first-pass", "--mbr" if system.mbr else "--no-mbr", "data/dev", lattices, tuned)
    run_bayesctx(scratch, "rescore", "--nj", 1, system.dev, lattices, tuned)
    return {key: words for key, *words in map(str.split, (scratch / tuned / "dev/hyp.txt").read_text().splitlines())}


class _Peer:
    """Kaldi's side. Each system gives the label and the CPU seconds of one step after another."""

    def __init__(self, scratch: Path) -> None:
        (scratch / "kaldi").mkdir()
        self.kaldi, self._scratch, self._arpa = Kaldi(scratch / "kaldi"), scratch, scratch / "lm.arpa"
        self._train, self._dev = (FeatureSet.open(scratch / "data" / name) for name in ("train", "dev"))
        self._lang, lm = Lang.load(scratch / "lang"), NgramModel.load(scratch / "lm")
        lm.write_arpa(self._arpa)
        self._words = [*lm.words, *(word for words in read_transcripts(self._train.path).values() for word in words)]
        self.kaldi.prepare_lang(self._lang, self._words)

    def triphones(self) -> Iterator[tuple[str, float]]:
        kaldi, train = self.kaldi, _corpus(self._train)
        shortest = sorted(self._train.ids, key=self._train.frame_counts.__getitem__)[:_SHORTEST]
        self._train.subset(shortest).write_index(self._scratch / "short")
        short = Corpus(f"scp:{self._scratch}/short/feats.scp", {key: train.transcripts[key] for key in shortest})
        yield self._timed(
            "Monophones",
            lambda: kaldi.train_mono(short, "mono", MONOPHONES),
            lambda: kaldi.align(train, "mono", "mono_ali"),
        )
        yield self._timed("Triphones", lambda: kaldi.train_triphones(train, "mono_ali", "tri", self._sized(TRIPHONES)))
        yield self._timed("Graph", lambda: kaldi.make_graph(self._arpa, "tri"))
        (kaldi.folder / "tri/dev").mkdir()
        yield self._timed("Lattices", lambda: kaldi.decode(_corpus(self._dev), "tri", "tri/dev/lattices", _SEARCH))

    def adapted(self) -> Iterator[tuple[str, float]]:
        kaldi, lda = self.kaldi, Config.load().build("lda", LdaOptions)
        columns = spliced_columns(self._train.base_settings, lda.cepstra)
        train, dev = (
            kaldi_adapted.spliced(_corpus(each, "statics.scp"), columns, lda.splice)
            for each in (self._train, self._dev)
        )
        projected, held_out = (kaldi_adapted.transformed(each, "lda/final.mat") for each in (train, dev))
        options = Config.load().build("pronunciations", PronunciationOptions)
        yield self._timed(
            "LDA and pronunciations",
            lambda: kaldi_adapted.train_lda(kaldi, train, "tri", "lda", self._sized(kaldi_adapted.LDA)),
            lambda: kaldi.prepare_lang(
                kaldi_adapted.counted_pronunciations(kaldi, self._lang, train, "lda", options), self._words
            ),
        )
        schedule = self._sized(kaldi_adapted.SAT)
        yield self._timed(
            "SAT", lambda: kaldi_adapted.train_sat(kaldi, projected, self._train.speakers, "lda", "sat", schedule)
        )
        yield self._timed("Adapted graph", lambda: kaldi.make_graph(self._arpa, "sat"))
        yield self._timed(
            "Adapted lattices",
            lambda: kaldi_adapted.decode_adapted(kaldi, held_out, self._dev.speakers, "sat", "sat/dev"),
        )

    def _timed(self, label: str, *calls: Callable[[], None]) -> tuple[str, float]:
        before = self.kaldi.cpu_s
        for call in calls:
            call()
        return label, self.kaldi.cpu_s - before

    def _sized(self, schedule: Schedule) -> Schedule:
        share = min(self._train.hours / _FULL_HOURS, 1)
        return replace(
            schedule, leaves=round(schedule.leaves * share**0.5), gaussians=round(schedule.gaussians * share**0.5)
        )


def _corpus(features: FeatureSet, index: str = "feats.scp") -> Corpus:
    transcripts = read_transcripts(features.path)
    return Corpus(f"scp:{features.path / index}", {key: transcripts[key] for key in features.ids})
