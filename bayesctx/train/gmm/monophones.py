"""Monophones from a flat start: nothing is known at first but the words, so their phones share the frames equally."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.config import require
from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.formats.text import some
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.lang.lang import Lang
from bayesctx.lang.phones import FILLERS, PLACES, SILENCE
from bayesctx.model.acoustic_model import MODEL_FILE, AcousticModel
from bayesctx.model.context import MONOPHONE, WIDTH, ContextCounts
from bayesctx.model.tree import DecisionTree
from bayesctx.search.alignments import AlignedChunk, StateAlignment, write_alignments
from bayesctx.search.forced import AlignOptions, TranscribedChunk, align_chunks, publish_alignments, transcribed_chunks
from bayesctx.train.gmm.finite import save_trained
from bayesctx.train.gmm.fit_mixture import MixtureOptions
from bayesctx.train.gmm.train_mixtures import train_mixtures
from bayesctx.train.tying.context_stats import gather_context_stats, phone_moments, stats_of_phones
from bayesctx.train.tying.grow_tree import single_gaussians

log = logging.getLogger(__name__)
_FIRST_SELF_LOOP = 0.7


@dataclass(frozen=True)
class MonophoneOptions:
    """The ``[mono]`` table."""

    schedule: list[int]
    shortest: int
    positions: int

    def __post_init__(self) -> None:
        is_counts = bool(self.schedule) and all(type(size) is int and size > 0 for size in self.schedule)
        require(is_counts, "schedule", "a list of Gaussian counts")
        require(self.shortest >= 1, "shortest", "1 or more")
        require(1 <= self.positions <= 8, "positions", "from 1 to 8")


def train_monophones(
    data: Path,
    lang_dir: Path,
    out: Path,
    options: MonophoneOptions,
    mixtures: MixtureOptions,
    align: AlignOptions,
    jobs: JobOptions,
) -> None:
    """The ``train-mono`` stage. `out` gets the model, and the alignments of all the data that it was trained on."""
    features = FeatureSet.open(data)

    def build(stage: Stage) -> None:
        lang = Lang.load(lang_dir)
        everything = transcribed_chunks(features, lang_dir)
        ids = [key for chunk in everything for key in chunk.words]
        short = transcribed_chunks(
            features, lang_dir, sorted(ids, key=features.frame_counts.__getitem__)[: options.shortest]
        )
        paths = stage.map("flat", _align_equally, [_FlatStartTask(chunk, options.positions) for chunk in short])
        aligned = [AlignedChunk(chunk.features, path) for chunk, path in zip(short, paths, strict=True)]
        model = start = _single_gaussian_model(stage, "start", aligned, lang, options.positions)
        for number, size in enumerate(options.schedule, 1):
            aligned = align_chunks(stage, f"round{number}-align", short, model, align)
            growing = replace(mixtures, gaussians=size, filler_gaussians=2 * size, iterations=3)
            model = train_mixtures(stage, f"round{number}", aligned, start, growing)
        aligned = align_chunks(stage, "all-align", everything, model, align)
        start = _single_gaussian_model(stage, "all", aligned, lang, options.positions)
        stage.keep(train_mixtures(stage, "all-data", aligned, start, mixtures), MODEL_FILE)
        publish_alignments(stage, aligned, lang.phones)
        _report_unseen_phones(AcousticModel.load(start), lang)

    inputs = [*features.files, data / "text", lang_dir / "lang.npz"]
    run_stage(
        "train-mono",
        out,
        inputs=inputs,
        options={"mono": options, "mixtures": mixtures, "align": align},
        build=build,
        jobs=jobs,
        revision=4,
    )


def _single_gaussian_model(
    stage: Stage, step: str, aligned: Sequence[AlignedChunk], lang: Lang, positions: int
) -> Path:
    files = gather_context_stats(stage, f"{step}-phones", aligned, MONOPHONE, positions, len(lang.phones))

    def estimate(path: Path) -> None:
        moments = phone_moments(files).reshape(len(lang.phones) * positions, -1)
        if not moments[:, 0].any():
            remedy = "Check that the transcripts belong to the audio, with 'bayesctx validate'."
            raise InputError("every utterance is too short for its words", aligned[0].features.path, remedy=remedy)
        stats = stats_of_phones(files, range(len(lang.phones)))
        seen = ContextCounts.merged([ContextCounts.of(each.windows, each.segments) for each in stats])
        parts = DecisionTree.monophone(len(lang.phones), positions), single_gaussians(moments, moments.sum(axis=0))
        self_loop = np.full(len(moments), _FIRST_SELF_LOOP)
        save_trained(AcousticModel(lang.phones, aligned[0].features.settings, *parts, self_loop, seen), path, step)

    return stage.once(f"{step}-model", estimate)


def _report_unseen_phones(model: AcousticModel, lang: Lang) -> None:
    numbers = np.arange(FILLERS, len(lang.phones))
    unseen = numbers[model.times_seen(np.repeat(PLACES * numbers, WIDTH).reshape(-1, WIDTH)) == 0]
    if len(unseen):
        prons = (
            np.searchsorted(lang.pron_offsets, np.flatnonzero(np.isin(lang.pron_phones // PLACES, unseen)), "right") - 1
        )
        words = [lang.words[word] for word in np.unique(np.searchsorted(lang.word_prons, prons, "right") - 1)]
        names = some([lang.phones[phone] for phone in unseen], 20)
        log.warning(
            "No training speech has the phones %s, which get a model of all speech. Words with them: %s.",
            names,
            some(words),
        )


class _FlatStartTask(NamedTuple):
    chunk: TranscribedChunk
    positions: int  # states in each phone


def _align_equally(task: _FlatStartTask, path: Path) -> None:
    lang, aligned = Lang.load(task.chunk.lang), {}
    for key, words in task.chunk.words.items():
        phones = np.concatenate([[SILENCE], *(lang.pronunciations(word)[0] for word in words), [SILENCE]]).astype(
            np.int16
        )
        states, frames = len(phones) * task.positions, task.chunk.features.frame_counts[key]
        if frames >= states:
            durations = np.diff(np.arange(states + 1) * frames // states).reshape(-1, task.positions).astype(np.int32)
            aligned[key] = StateAlignment(phones, durations, np.zeros(len(phones), np.float32))
    write_alignments(path, aligned)
