"""Speech written out as the LDC ships WSJ and TIMIT, so that their recipes can be tested without the discs.

write_wsj(folder, an4_speech(shared))       # then: recipes/wsj/run.sh --corpus folder
write_timit(folder, an4_speech(shared))
"""

import math
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import ncompress
import numpy as np

from bayesctx.corpus.published.timit import CORE_SPEAKERS, DEV_SPEAKERS
from bayesctx.formats.audio import read_audio
from bayesctx.formats.sphere import write_sphere

RATE = 16000


@dataclass(frozen=True)
class Speech:
    sets: dict  # train, dev, test: a list of speakers, each (gender, [(words, samples)])
    lexicon: dict  # upper-case word: ARPAbet phones without stress


def an4_speech(shared, train_speakers=18, held_out_speakers=3):
    """Real speech: by default about 15 minutes of AN4, 11 of them for training."""
    root = Path(shared) / "data" / "an4"

    def speakers(name, first, count):
        paths = (root / "etc" / f"an4_{name}.fileids").read_text().split()
        lines = (root / "etc" / f"an4_{name}.transcription").read_text().splitlines()
        said = {}
        for path, line in zip(paths, lines, strict=True):
            said.setdefault(path.split("/")[1], []).append(([w for w in line.split() if w[0] not in "<("], path))
        names = sorted(said, key=lambda name: name[::-1])[first : first + count]  # reversed, to mix the genders
        return [
            (name[0], [(words, read_audio(next(root.glob(f"wav/{path}.*"))).samples) for words, path in said[name]])
            for name in names
        ]

    sets = {
        "train": speakers("train", 0, train_speakers),
        "dev": speakers("train", train_speakers, held_out_speakers),
        "test": speakers("test", 0, held_out_speakers),
    }
    entries = [line.split() for line in (root / "etc" / "an4.dic").read_text().splitlines()]
    return Speech(sets, {word: phones for word, *phones in entries if "(" not in word} | {"A": ["EY"]})


def noise_speech(train_speakers=6):
    """Noise in place of speech, for tests of the layout alone."""
    random = np.random.default_rng(0)
    sentences = [["GO", "B"], ["STOP", "B", "EIGHT"], ["EIGHT"]]

    def speakers(count):
        return [("fm"[n % 2], [(words, random.normal(0, 500, 8000)) for words in sentences]) for n in range(count)]

    lexicon = {"GO": ["G", "OW"], "STOP": ["S", "T", "AA", "P"], "B": ["B", "IY"], "EIGHT": ["EY", "T"]}
    return Speech({"train": speakers(train_speakers), "dev": speakers(2), "test": speakers(2)}, lexicon)


def write_wsj(folder, speech, *, merged=False, upper=False, separator="-"):
    """Half of the training speakers are WSJ0's (si84) and the rest WSJ1's; dev is dev93 and test is eval92.

    Their 5k editions lack the last utterance.
    """

    def place(disc, relative):
        path = Path(folder, "" if merged else disc.replace("-", separator), relative.upper() if upper else relative)
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    train, half = speech.sets["train"], len(speech.sets["train"]) // 2
    groups = [  # speakers, first character of their ids, audio's disc and folder, index's disc and path
        (train[:half], "0", "11-1.1", "wsj0/si_tr_s", "11-13.1", "wsj0/doc/indices/train/tr_s_wv1.ndx"),
        (train[half:], "4", "13-1.1", "wsj1/si_tr_s", "13-34.1", "wsj1/doc/indices/si_tr_s.ndx"),
        (speech.sets["dev"], "5", "13-16.1", "wsj1/si_dt_20", "13-34.1", "wsj1/doc/indices/h1_p0.ndx"),
        (speech.sets["test"], "6", "11-14.1", "wsj0/si_et_20", "11-13.1", "wsj0/doc/indices/test/nvp/si_et_20.ndx"),
    ]
    genders = []
    for speakers, first, disc, audio_folder, index_disc, index in groups:
        lines = [";; An index.", ";;"]
        for number, (gender, sentences) in enumerate(speakers, 10):
            speaker, dot = f"{first}{number}", []
            genders.append(f"{speaker}  {gender.upper()}  MIT")
            for count, (words, samples) in enumerate(sentences, 1):
                key = f"{speaker}c02{count:02x}"
                stem = f"{audio_folder}/{speaker}/{key}"
                write_sphere(place(disc, f"{stem}.wv1"), samples, RATE)
                lines.append(f"{disc.replace('-', '_').replace('.', '_')}:{' ' * (number % 2)}{stem}")
                lines[-1] += "" if "si_et" in stem else ".wv1"
                text = " ".join(f"{word}\\." if len(word) == 1 else word.capitalize() for word in words)
                dot.append(f"{'[<door_slam] ' * (count % 3 == 0)}{text}{' .' * (count % 4 == 0)} ({key})")
            apart = audio_folder == "wsj0/si_tr_s"  # these transcripts are on a disc of their own
            home = ("11-10.1", "wsj0/transcrp/dots/si_tr_s") if apart else (disc, audio_folder)
            _write(place(home[0], f"{home[1]}/{speaker}/{speaker}c0200.dot"), dot)
        withdrawn = ["11_2_1:wsj0/si_tr_s/401/401c0201.wv1"] if first == "0" else []
        _write(place(index_disc, index), lines + withdrawn)
        if (small := index.replace("h1_p0", "h2_p0").replace("si_et_20", "si_et_05")) != index:
            _write(place(index_disc, small), lines[:-1])
    _write(place("11-13.1", "wsj0/doc/spkrinfo.txt"), ["; ID  Gender  Site", "---  ---  ---", *genders])

    sentences = [[f"{w}." if len(w) == 1 else w for w in words] for _, said in train for words, _ in said]
    vocabulary = [f"{word}." if len(word) == 1 else word for word in speech.lexicon]
    preamble = "The format is:\n\\data\\\nngram 1=nr\n\\1-grams:\n\\end\\\n\n"
    trigram, bigram = ((preamble + _arpa(sentences, vocabulary, order)).encode() for order in (3, 2))
    place("13-32.1", "wsj1/doc/lng_modl/base_lm/tcb20onp.z").write_bytes(trigram)  # plain text, despite its name
    place("13-32.1", "wsj1/doc/lng_modl/base_lm/bcb05onp.z").write_bytes(ncompress.compress(bigram))
    place("13-32.1", "wsj1/doc/lng_modl/base_lm/bcb20onp.z").write_bytes(ncompress.compress(bigram))
    place("11-13.1", "wsj0/doc/lng_modl/base_lm/bcb20onp.z").write_bytes(ncompress.compress(bigram))
    return Path(folder)


def _arpa(sentences, vocabulary, order, discount=0.8):
    """An interpolated, absolutely discounted model over add-one unigrams."""
    padded = [("<s>", *words, "</s>") for words in sentences]
    unigrams = Counter([*vocabulary, "<UNK>"]) + Counter(word for words in padded for word in words[1:])
    probability = {(word,): count / unigrams.total() for word, count in unigrams.items()} | {("<s>",): 1e-99}
    backoff = {}
    for n in range(2, order + 1):
        counts = Counter(words[at : at + n] for words in padded for at in range(len(words) - n + 1))
        totals, kinds = Counter(gram[:-1] for gram in counts.elements()), Counter(gram[:-1] for gram in counts)
        backoff |= {history: discount * kinds[history] / totals[history] for history in totals}
        for gram, count in counts.items():
            probability[gram] = (count - discount) / totals[gram[:-1]] + backoff[gram[:-1]] * probability[gram[1:]]
    sections = [sorted(gram for gram in probability if len(gram) == n) for n in range(1, order + 1)]
    lines = ["\\data\\", *(f"ngram {n}={len(grams)}" for n, grams in enumerate(sections, 1))]
    for n, grams in enumerate(sections, 1):
        lines += ["", f"\\{n}-grams:"]
        for gram in grams:
            weight = f" {math.log10(backoff[gram]):.4f}" if gram in backoff else ""
            lines.append(f"{math.log10(probability[gram]):.4f} {' '.join(gram)}{weight}")
    return "\n".join([*lines, "", "\\end\\", ""])


def write_timit(folder, speech, *, upper=True):
    """Phones come from the dictionary, with closures before stops; their times are evenly spaced, not true."""

    def place(relative):
        path = Path(folder, relative.upper() if upper else relative)
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def timed(labels, length):
        return [f"{length * n // len(labels)} {length * (n + 1) // len(labels)} {x}" for n, x in enumerate(labels)]

    for name, listed in (("train", None), ("dev", DEV_SPEAKERS), ("test", CORE_SPEAKERS)):
        for number, (gender, sentences) in enumerate(speech.sets[name]):
            speaker = [each for each in listed if each[0] == gender][number] if listed else f"{gender}x{number:02}0"
            home = f"timit/{'test' if listed else 'train'}/dr{number % 8 + 1}/{speaker}"
            named = [("sa1", sentences[0]), *((f"s{'xi'[n % 2]}{n}", each) for n, each in enumerate(sentences, 1))]
            for sentence, (words, samples) in named:
                phones = [phone.lower() for word in words for phone in speech.lexicon[word]]
                labels = [x for phone in phones for x in ([f"{phone}cl", phone] if phone in "ptkbdg" else [phone])]
                write_sphere(place(f"{home}/{sentence}.wav"), samples, RATE)
                _write(place(f"{home}/{sentence}.phn"), timed(["h#", *labels, "h#"], len(samples)))
                _write(place(f"{home}/{sentence}.wrd"), timed([word.lower() for word in words], len(samples)))
                _write(place(f"{home}/{sentence}.txt"), timed([" ".join(words).capitalize() + "."], len(samples)))
    stressed = {word: [p + "1" * (p[0] in "AEIOU") for p in phones] for word, phones in speech.lexicon.items()}
    entries = [f"{word}  /{' '.join(phones)}/".lower() for word, phones in stressed.items()]
    _write(place("timit/doc/timitdic.txt"), ["; The dictionary.", *entries])
    return Path(folder)


def _write(path, lines):
    path.write_text("".join(f"{line}\n" for line in lines), encoding="ascii")
