"""Training and decoding with Kaldi's own programs, which conda-forge ships without their recipe scripts.

The folders have the layout of Kaldi's recipes, so `import-system` reads what is trained here.
"""

import math
import shlex
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import soundfile

from bayesctx.corpus.datadir import DataDir
from bayesctx.formats.text import read_bytes, write_lines
from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import NOISE_NAME
from benchmarks.measure import run_program

_POSITIONS = ("_B", "_E", "_I", "_S")
_SCALES = "--transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1"


@dataclass(frozen=True)
class Schedule:
    """How one model is trained."""

    iterations: int
    realign_at: Sequence[int]
    gaussians: int
    grown_by: int  # the iteration at which there are so many
    leaves: int = 0


MONOPHONES = Schedule(40, (*range(1, 11), 12, 14, 16, 18, 20, 23, 26, 29, 32, 35, 38), 1000, 30)
TRIPHONES = Schedule(35, (10, 20, 30), 24_000, 25, leaves=2000)


@dataclass(frozen=True)
class Corpus:
    """Utterances to train on or to decode."""

    features: str  # an rspecifier, such as "scp:feats.scp", in the order of the sorted ids
    transcripts: Mapping[str, Sequence[str]]


class _Entry(NamedTuple):
    """One pronunciation, with its cost and the probability of a pause after it."""

    word: str
    phones: tuple[str, ...]
    cost: float = 0.0
    pause: float = 0.5


def is_installed() -> bool:
    """Whether Kaldi's and OpenFst's programs are on the PATH."""
    return all(map(shutil.which, ("gmm-est", "fstcompile")))


@dataclass
class Kaldi:
    """Runs programs in `folder`, to which every name below is relative, and adds up their CPU time."""

    folder: Path
    cpu_s: float = 0.0
    word_ids: dict[str, int] = field(default_factory=dict)

    def run(self, *commands: str) -> None:
        """Run shell commands in turn, on one thread, with their messages in kaldi.log."""
        script = "\n".join(["export OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1", *commands])
        self.cpu_s += run_program(["bash", "-e", "-o", "pipefail", "-c", script], self.folder, "kaldi.log").cpu_s

    def mfcc(self, data: Path, name: str) -> Corpus:
        """Kaldi's MFCCs of a data directory of whole files, less each speaker's mean, with their deltas."""
        home, directory = self._made(name), DataDir.load(data)
        for key, each in directory.utterances.items():
            soundfile.write(home / f"{key}.wav", *soundfile.read(each.audio), subtype="PCM_16")
        write_lines(home / "wav.scp", (f"{key} {name}/{key}.wav" for key in directory.utterances))
        write_lines(home / "utt2spk", (f"{key} {each.speaker}" for key, each in directory.utterances.items()))
        write_lines(home / "spk2utt", (" ".join([key, *ids]) for key, ids in directory.speakers.items()))
        write_lines(self._made("conf") / "mfcc.conf", ["--use-energy=false"])
        self.run(
            f"compute-mfcc-feats --config=conf/mfcc.conf scp:{name}/wav.scp ark,scp:{name}/raw.ark,{name}/raw.scp",
            f"compute-cmvn-stats --spk2utt=ark:{name}/spk2utt scp:{name}/raw.scp ark:{name}/cmvn.ark",
            f"apply-cmvn --utt2spk=ark:{name}/utt2spk ark:{name}/cmvn.ark scp:{name}/raw.scp ark:- |"
            f" add-deltas ark:- ark,scp:{name}/feats.ark,{name}/feats.scp",
            f"rm {name}/*.wav",
        )
        return Corpus(f"scp:{name}/feats.scp", {key: each.words or () for key, each in directory.utterances.items()})

    def prepare_lang(self, lang: Lang, words: Iterable[str]) -> None:
        """The folder ``lang`` for those of `words` that the lexicon has, with word-position-dependent phones."""
        home, pronunciations = self._made("lang"), [_Entry("<unk>", ("SPN_S",))]
        for word in sorted(set(words) - {"<unk>"}):
            if (found := lang.find(word)) is None:
                continue
            for at, phones in enumerate(lang.pronunciations(found), lang.word_prons[found]):
                names = (
                    "SPN" if lang.phones[phone // 4] == NOISE_NAME else lang.phones[phone // 4] for phone in phones
                )
                chances = float(lang.pron_cost[at]), float(lang.pause_probability[at])
                pronunciations.append(_Entry(word, _placed(list(names)), *chances))
        sets = [[name + place for place in ("", *_POSITIONS)] for name in ("SIL", "SPN")]
        sets += [[name + place for place in _POSITIONS] for name in lang.phones[2:]]
        arcs, marks = _lexicon_arcs(pronunciations)
        phones = ["<eps>", *(name for each in sets for name in each), *(f"#{mark}" for mark in range(marks + 1))]
        number = {name: str(at) for at, name in enumerate(phones)}
        vocabulary = ["<eps>", *dict.fromkeys(each.word for each in pronunciations), "#0", "<s>", "</s>"]
        self.word_ids = {word: at for at, word in enumerate(vocabulary)}
        numbered = [" ".join(map(number.__getitem__, each)) for each in sets]
        # Beside the sets that clustering finds, a tree may ask for a phone's position in its word.
        positions = [" ".join(number[each[at]] for each in sets[2:]) for at in range(4)]
        positions += [" ".join(number[each[at]] for each in sets[:2]) for at in range(5)]
        files = {
            "phones.txt": (f"{name} {at}" for name, at in number.items()),
            "words.txt": (f"{word} {at}" for word, at in self.word_ids.items()),
            "sets.int": numbered,
            "roots.int": (f"shared split {each}" for each in numbered),
            "extra_questions.int": [" ".join(numbered[:2]), " ".join(numbered[2:]), *positions],
            "disambig.int": (at for name, at in number.items() if name[0] == "#"),
            "topo": _topology(" ".join(numbered[2:]), " ".join(numbered[:2])),
            "L_disambig.txt": arcs,
        }
        for name, lines in files.items():
            write_lines(home / name, lines)
        self.run(
            "fstcompile --isymbols=lang/phones.txt --osymbols=lang/words.txt lang/L_disambig.txt |"
            " fstarcsort --sort_type=olabel > lang/L_disambig.fst",
            "fstrmsymbols lang/disambig.int lang/L_disambig.fst | fstrmepslocal |"
            " fstarcsort --sort_type=olabel > lang/L.fst",
        )

    def train_mono(self, corpus: Corpus, out: str, schedule: Schedule = MONOPHONES) -> None:
        """Monophones from a flat start."""
        self._made(out)
        sample = shlex.quote(f"ark:subset-feats --n=10 {shlex.quote(corpus.features)} ark:- |")
        self.run(
            f"gmm-init-mono --shared-phones=lang/sets.int --train-feats={sample} lang/topo"
            f" $(feat-to-dim {shlex.quote(corpus.features)} -) {out}/final.mdl {out}/tree"
        )
        self._compile_graphs(corpus, out, out)
        self.run(f"align-equal-compiled ark:{out}/fsts {shlex.quote(corpus.features)} ark:{out}/ali")
        self._iterate(corpus, out, schedule, boost=1.25, first=0, extra={})

    def align(self, corpus: Corpus, model: str, out: str) -> None:
        """`out` gets the alignments, with a copy of the model."""
        self._made(out)
        self.run(f"cp {model}/final.mdl {model}/tree {out}")
        self._compile_graphs(corpus, model, out)
        self._realign(corpus, out, boost=1.0)

    def train_triphones(
        self,
        corpus: Corpus,
        aligned: str,
        out: str,
        schedule: Schedule = TRIPHONES,
        extra: Mapping[int, Callable[[], None]] | None = None,
    ) -> None:
        """Tied triphones, from a folder that `align` wrote. `extra` has steps to take before some iterations."""
        self._made(out)
        self.run(
            f"acc-tree-stats --ci-phones=1:2:3:4:5:6:7:8:9:10 {aligned}/final.mdl {shlex.quote(corpus.features)}"
            f" ark:{aligned}/ali {out}/treeacc",
            f"cluster-phones {out}/treeacc lang/sets.int {out}/questions.int",
            f"cat lang/extra_questions.int >> {out}/questions.int",
            f"compile-questions lang/topo {out}/questions.int {out}/questions.qst",
            f"build-tree --max-leaves={schedule.leaves} {out}/treeacc lang/roots.int {out}/questions.qst lang/topo"
            f" {out}/tree",
            f"gmm-init-model {out}/tree {out}/treeacc lang/topo {out}/final.mdl",
            f"convert-ali {aligned}/final.mdl {out}/final.mdl {out}/tree ark:{aligned}/ali ark:{out}/ali",
            f"cp lang/phones.txt {out}",
        )
        self._compile_graphs(corpus, out, out)
        self._iterate(corpus, out, schedule, boost=1.0, first=1, extra=extra or {})

    def make_graph(self, arpa: Path, model: str) -> None:
        """``HCLG.fst`` in the folder of a triphone model."""
        (self.folder / "lang/lm.arpa").write_bytes(read_bytes(arpa))
        self.run(
            "arpa2fst --disambig-symbol=#0 --read-symbol-table=lang/words.txt lang/lm.arpa lang/G.fst",
            "fsttablecompose lang/L_disambig.fst lang/G.fst | fstdeterminizestar --use-log=true | fstminimizeencoded |"
            " fstpushspecial | fstcomposecontext --context-size=3 --central-position=1"
            " --read-disambig-syms=lang/disambig.int --write-disambig-syms=lang/ilabels.int lang/ilabels |"
            " fstarcsort --sort_type=ilabel > lang/CLG.fst",
            f"make-h-transducer --disambig-syms-out={model}/disambig.int --transition-scale=1.0 lang/ilabels"
            f" {model}/tree {model}/final.mdl > {model}/Ha.fst",
            f"fsttablecompose {model}/Ha.fst lang/CLG.fst | fstdeterminizestar --use-log=true |"
            f" fstrmsymbols {model}/disambig.int | fstrmepslocal | fstminimizeencoded |"
            f" add-self-loops --self-loop-scale=0.1 --reorder=true {model}/final.mdl |"
            f" fstconvert --fst_type=const > {model}/HCLG.fst",
        )

    def decode(self, corpus: Corpus, model: str, lattices: str, search: str) -> None:
        """Write an archive of lattices; `search` has the options of ``gmm-latgen-faster``."""
        self.run(
            f"gmm-latgen-faster --allow-partial=true {search} {model}/final.mdl {model}/HCLG.fst"
            f" {shlex.quote(corpus.features)} ark:{lattices}"
        )

    def best_words(
        self, lattices: str, lm_weight: float, word_penalty: float = 0.0, *, mbr: bool = False
    ) -> dict[str, list[str]]:
        """Each lattice's best path, or its words of minimum Bayes risk."""
        self.run(
            f"lattice-scale --inv-acoustic-scale={lm_weight} ark:{lattices} ark:- |"
            f" lattice-add-penalty --word-ins-penalty={word_penalty} ark:- ark:- |"
            f" {'lattice-mbr-decode' if mbr else 'lattice-best-path'} ark:- ark,t:{lattices}.words"
        )
        words, lines = list(self.word_ids), (self.folder / f"{lattices}.words").read_text().splitlines()
        return {key: [words[int(word)] for word in said] for key, *said in map(str.split, lines)}

    def _made(self, name: str) -> Path:
        (self.folder / name).mkdir(parents=True, exist_ok=True)
        return self.folder / name

    def _compile_graphs(self, corpus: Corpus, model: str, out: str) -> None:
        ids, unknown = self.word_ids, self.word_ids["<unk>"]
        lines = (
            " ".join([key, *(str(ids.get(w, unknown)) for w in words)]) for key, words in corpus.transcripts.items()
        )
        write_lines(self.folder / out / "text.int", sorted(lines))
        self.run(f"compile-train-graphs {model}/tree {model}/final.mdl lang/L.fst ark:{out}/text.int ark:{out}/fsts")

    def _realign(self, corpus: Corpus, out: str, boost: float) -> None:
        self.run(
            f"gmm-boost-silence --boost={boost} 1 {out}/final.mdl - | gmm-align-compiled {_SCALES} --beam=10"
            f" --retry-beam=40 - ark:{out}/fsts {shlex.quote(corpus.features)} ark:{out}/ali"
        )

    def _iterate(
        self,
        corpus: Corpus,
        out: str,
        schedule: Schedule,
        boost: float,
        first: int,
        extra: Mapping[int, Callable[[], None]],
    ) -> None:
        self.run(f"gmm-info {out}/final.mdl | sed -n 's/.*gaussians //p' > {out}/size")
        start = int((self.folder / out / "size").read_text())
        for iteration in range(first, schedule.iterations):
            if iteration in schedule.realign_at:
                self._realign(corpus, out, boost)
            if iteration in extra:
                extra[iteration]()
            size = start + (schedule.gaussians - start) * min(iteration, schedule.grown_by) // schedule.grown_by
            self.run(
                f"gmm-acc-stats-ali {out}/final.mdl {shlex.quote(corpus.features)} ark:{out}/ali {out}/acc",
                f"gmm-est --mix-up={size} --power=0.25 --min-gaussian-occupancy={10 if iteration else 3}"
                f" --write-occs={out}/final.occs {out}/final.mdl {out}/acc {out}/final.mdl",
            )


def _placed(phones: Sequence[str]) -> tuple[str, ...]:
    if len(phones) == 1:
        return (f"{phones[0]}_S",)
    return (f"{phones[0]}_B", *(f"{phone}_I" for phone in phones[1:-1]), f"{phones[-1]}_E")


def _lexicon_arcs(pronunciations: Sequence[_Entry]) -> tuple[list[str], int]:
    """The lexicon as a text FST with an optional pause after each word, and its highest disambiguation mark.

    No pronunciation is a prefix of another, since the last phone is marked. Homophones get #2, #3 and so on, and a
    pause gets #1.
    """
    spellings: dict[tuple[str, ...], list[_Entry]] = {}
    for entry in pronunciations:
        spellings.setdefault(entry.phones, []).append(entry)
    half, state = math.log(2), 4  # 0 is the start, 1 lies between words, and 2 and 3 hold a pause.
    arcs = [f"0 1 <eps> <eps> {half}", f"0 2 <eps> <eps> {half}", "2 3 SIL <eps>", "3 1 #1 <eps>", "1 1 #0 #0", "1"]
    for phones, words in spellings.items():
        for mark, (word, _, cost, pause) in enumerate(words, 2):
            *inner, last = (*phones, f"#{mark}") if len(words) > 1 else phones
            source, label = 1, word
            for phone in inner:
                arcs.append(f"{source} {state} {phone} {label}")
                source, label, state = state, "<eps>", state + 1
            arcs += [
                f"{source} {target} {last} {label} {cost - math.log(chance)}"
                for target, chance in ((1, 1 - pause), (2, pause))
            ]
    return arcs, 1 + max(map(len, spellings.values()))


def _topology(speech: str, silence: str) -> Iterator[str]:
    """Three states in a row for speech. Silence has five, of which the inner three are all joined to each other."""
    in_a_row = [{state: 0.75, state + 1: 0.25} for state in range(5)]
    joined = [dict.fromkeys(range(4), 0.25), *[dict.fromkeys(range(1, 5), 0.25)] * 3, in_a_row[4]]
    yield "<Topology>"
    for phones, states in ((speech, in_a_row[:3]), (silence, joined)):
        yield f"<TopologyEntry> <ForPhones> {phones} </ForPhones>"
        for state, arcs in enumerate(states):
            transitions = " ".join(f"<Transition> {target} {probability}" for target, probability in arcs.items())
            yield f"<State> {state} <PdfClass> {state} {transitions} </State>"
        yield f"<State> {len(states)} </State> </TopologyEntry>"
    yield "</Topology>"
