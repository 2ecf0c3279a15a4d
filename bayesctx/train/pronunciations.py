"""How likely each pronunciation is, and a pause after it, counted from alignments (Chen and others, 2015).

Counts of variants are smoothed by the lexicon's own probabilities, and divided by that of the word's commonest variant.
Each variant's rate of pauses is smoothed by the overall rate; an utterance's last word does not count towards it.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.config import require
from bayesctx.corpus.datadir import read_transcripts
from bayesctx.errors import InputError
from bayesctx.formats.bundle import BundleFormat
from bayesctx.formats.text import some
from bayesctx.jobs.files import check_apart
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import ALONE, END, PLACES, SILENCE
from bayesctx.search.alignments import AlignmentArchive, read_alignments
from bayesctx.train.component import check_same_phones

log = logging.getLogger(__name__)
_COUNTS = BundleFormat("pronunciation counts", 1)
_JOINED, _PAUSED, _LAST = range(3)  # what follows a word


@dataclass(frozen=True)
class PronunciationOptions:
    """The ``[pronunciations]`` table."""

    variant_prior: float
    pause_prior: float

    def __post_init__(self) -> None:
        require(self.variant_prior > 0, "variant_prior", "above 0")
        require(self.pause_prior > 0, "pause_prior", "above 0")


def said_variants(lang: Lang, words: np.ndarray, phones: np.ndarray) -> list[tuple[int, int]] | None:
    """Each word's pronunciation in the aligned `phones`, and what follows it; None if they do not say `words`."""
    spoken = list(_split_words(phones.tolist()))
    if len(spoken) != len(words):
        return None
    found = []
    for word, (said, after) in zip(words.tolist(), spoken, strict=True):
        variants = [variant.tolist() for variant in lang.pronunciations(word)]
        if said not in variants:
            return None
        found.append((int(lang.word_prons[word]) + variants.index(said), after))
    return found


def with_counts(lang: Lang, counts: np.ndarray, options: PronunciationOptions) -> Lang:
    """Give `lang` new probabilities of pronunciations and pauses.

    `counts` (P, 3) says how often each pronunciation came before a word, a pause or the utterance's end.
    The lexicon's own probabilities are the prior, so words that training never saw keep theirs.
    """
    weights = counts.sum(axis=1) + options.variant_prior * np.exp(-lang.pron_cost.astype(np.float64))
    best = np.repeat(np.maximum.reduceat(weights, lang.word_prons[:-1]), np.diff(lang.word_prons))
    paused, followed = counts[:, _PAUSED], counts[:, _PAUSED] + counts[:, _JOINED]
    overall = (paused.sum() + 1) / (followed.sum() + 2)
    pause = (paused + options.pause_prior * overall) / (followed + options.pause_prior)
    return replace(
        lang, pron_cost=np.log(best / weights).astype(np.float32), pause_probability=pause.astype(np.float32)
    )


def train_pronunciations(
    data: Path, lang_dir: Path, alignments: Path, out: Path, options: PronunciationOptions, jobs: JobOptions
) -> None:
    """The ``train-pronunciations`` stage."""
    check_apart([lang_dir], out)
    archive = AlignmentArchive.open(alignments)
    check_same_phones(archive, lang_dir)

    def build(stage: Stage) -> None:
        lang, transcripts = Lang.load(lang_dir), read_transcripts(data)
        tasks = [
            _CountTask(part, {key: transcripts[key] for key in ids if key in transcripts}, lang_dir.resolve())
            for part, ids in zip(archive.parts, archive.part_ids, strict=True)
        ]
        counts, odd = np.zeros((len(lang.pron_cost), 3)), []
        for part in map(_COUNTS.read, stage.map("count", _count, tasks)):
            np.add.at(counts, tuple(part["said"].T), 1)
            odd += part.meta["odd"]
        if not counts.any():
            remedy = "Give the data and the lexicon that they were made with."
            raise InputError(f"these alignments say none of the transcripts in {data}", alignments, remedy=remedy)
        if odd:
            log.warning("%d alignments do not say their transcripts, and are left out: %s.", len(odd), some(odd))
        with_counts(lang, counts, options).save(stage.out)
        log.info("Counted %d words in %d pronunciations.", counts.sum(), np.count_nonzero(counts.sum(axis=1)))

    inputs = [data / "text", lang_dir / "lang.npz", *archive.files]
    run_stage("train-pronunciations", out, inputs=inputs, options=vars(options), build=build, jobs=jobs, revision=2)


def _split_words(phones: list[int]) -> Iterator[tuple[list[int], int]]:
    last = max((at for at, phone in enumerate(phones) if phone != SILENCE), default=-1)
    start = 0
    for at, phone in enumerate(phones):
        if phone % PLACES in (ALONE, END):
            if phone != SILENCE:
                yield phones[start : at + 1], _LAST if at == last else _PAUSED if phones[at + 1] == SILENCE else _JOINED
            start = at + 1


class _CountTask(NamedTuple):
    part: Path  # of the alignments
    transcripts: dict[str, tuple[str, ...]]
    lang_dir: Path


def _count(task: _CountTask, path: Path) -> None:
    lang, alignments = Lang.load(task.lang_dir), read_alignments(task.part)
    said = {
        key: said_variants(lang, lang.transcript_ids(words), alignments[key].phones)
        for key, words in task.transcripts.items()
    }
    rows = np.array([row for each in said.values() for row in each or ()], np.int32).reshape(-1, 2)
    _COUNTS.write(path, {"said": rows}, {"odd": [key for key, each in said.items() if each is None]})
