"""An isolated-word task from continuous speech: a vocabulary, and its words cut out by forced alignment."""

import hashlib
import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.config import require
from bayesctx.corpus.datadir import read_transcripts, update_file
from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.formats.kaldi import Location, write_ark
from bayesctx.formats.text import quoted, read_lines, write_lines
from bayesctx.jobs.files import check_apart
from bayesctx.jobs.stage import Stage, run_stage
from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import ALONE, BEGIN, END, FILLERS, PLACES, SILENCE
from bayesctx.lm.ngram import NgramModel
from bayesctx.search.alignments import AlignmentArchive, read_alignments

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class VocabularyOptions:
    """The ``[vocabulary]`` table."""

    size: int
    min_phones: int

    def __post_init__(self) -> None:
        require(self.size >= 1 and self.min_phones >= 1, "size and min_phones", "1 or more")


@dataclass(frozen=True)
class CutOptions:
    """The ``[cut]`` table."""

    tokens: int
    tokens_per_word: int

    def __post_init__(self) -> None:
        require(self.tokens >= 1 and self.tokens_per_word >= 1, "tokens and tokens_per_word", "1 or more")


class _Token(NamedTuple):
    key: str
    utterance: str
    word: str
    start: int
    end: int


def choose_vocabulary(data: Sequence[Path], lang_dir: Path, lm: Path, out: Path, options: VocabularyOptions) -> None:
    """Write the transcripts' words in a shuffled order, then the likeliest other words, leaving out homophones."""
    lang, model = Lang.load(lang_dir), NgramModel.read(lm)
    spoken = {word for folder in data for words in read_transcripts(folder).values() for word in words}
    likeliest = (model.words[word] for word in np.argsort(model.arrays.cost[: len(model.words)], kind="stable"))
    chosen: list[str] = []
    sounds: set[bytes] = set()
    for number in map(lang.find, [*sorted(spoken, key=_shuffled), *likeliest]):
        if number is None or len(chosen) == options.size:
            continue
        prons = lang.pronunciations(number)
        is_fit = all(len(pron) >= options.min_phones and pron.min() >= FILLERS * PLACES for pron in prons)
        if is_fit and sounds.isdisjoint(own := {pron.tobytes() for pron in prons}):
            chosen.append(lang.words[number])
            sounds |= own
    if not chosen:
        raise InputError(f"no word has {options.min_phones} phones or more", lang_dir, remedy="Lower --min-phones.")
    if len(chosen) < options.size:
        log.warning("Only %d words suit a vocabulary, not %d.", len(chosen), options.size)
    update_file(out, sorted(chosen))


def cut_words(vocabulary: Path, data: Path, lang_dir: Path, alignments: Path, out: Path, options: CutOptions) -> None:
    """The ``cut-words`` stage: a data directory of features alone, each utterance one word without its pauses."""
    features, archive = FeatureSet.open(data), AlignmentArchive.open(alignments)
    check_apart([data], out)

    def build(stage: Stage) -> None:
        lang = Lang.load(lang_dir)
        wanted = {lang.words[number] for _, word in read_lines(vocabulary) if (number := lang.find(word)) is not None}
        taken, tokens = Counter[str](), []
        for token in sorted(_tokens(features, lang, archive), key=lambda token: _shuffled(token.key)):
            taken[token.word] += 1
            if token.word in wanted and taken[token.word] <= options.tokens_per_word:
                tokens.append(token)
        if not (tokens := sorted(tokens[: options.tokens])):
            raise InputError(
                f"none of these words is said in {data}", vocabulary, remedy="Write one word on each line."
            )
        cuts = ((each.key, features.read(each.utterance)[each.start : each.end]) for each in tokens)
        written = write_ark(stage.out / "words.ark", cuts)
        index = {key: Location(str(out.resolve() / "words.ark"), at.offset) for key, at in written.items()}
        counts = {each.key: each.end - each.start for each in tokens}
        FeatureSet(out, tuple(counts), counts, {}, features.settings, "", index, {}).write_index(stage.out, out)
        write_lines(stage.out / "text", (f"{each.key} {each.word}" for each in tokens))
        write_lines(stage.out / "utt2spk", (f"{each.key} {features.speakers[each.utterance]}" for each in tokens))
        log.info("Cut %d tokens of %d words.", len(tokens), len({each.word for each in tokens}))

    inputs = [vocabulary, *features.files, data / "text", lang_dir / "lang.npz", *archive.files]
    run_stage("cut-words", out, inputs=inputs, options={"cut": options}, build=build)


def _shuffled(text: str) -> bytes:
    return hashlib.sha256(text.encode(errors="replace")).digest()


def _tokens(features: FeatureSet, lang: Lang, archive: AlignmentArchive) -> Iterator[_Token]:
    transcripts = read_transcripts(features.path)
    for chunk in archive.chunks(features):
        aligned = read_alignments(chunk.path)
        for key in chunk.features.ids:
            phones, segments = aligned[key].phones, aligned[key].segments
            words = lang.transcript_ids(transcripts.get(key, ()))
            starts = segments.starts[np.isin(phones % PLACES, (ALONE, BEGIN)) & (phones != SILENCE)].tolist()
            ends = segments.ends[np.isin(phones % PLACES, (ALONE, END)) & (phones != SILENCE)].tolist()
            if len(starts) != len(words) or segments.ends[-1] != features.frame_counts[key]:
                cause = f"the alignment of {quoted(key)} is not that of its transcript and features"
                raise InputError(cause, archive.folder, remedy="Run 'bayesctx force-align' again.")
            for number, word in enumerate(words):
                yield _Token(f"{key}-{number:03}", key, lang.words[word], starts[number], ends[number])
