"""Forced alignment: a search of a graph that allows only the transcript's words."""

import contextlib
import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.config import require
from bayesctx.corpus.datadir import read_transcripts
from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.formats.text import some
from bayesctx.graph.graph import Graph, expand
from bayesctx.graph.phone_graph import Vocabulary, spell_out, word_chain
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.lang.lang import Lang
from bayesctx.model.acoustic_model import AcousticModel, model_file
from bayesctx.model.context import phone_windows
from bayesctx.model.frame_scores import FrameScores
from bayesctx.search import transcript_viterbi
from bayesctx.search.alignments import AlignedChunk, AlignmentArchive, StateAlignment, read_alignments, write_alignments
from bayesctx.search.decoder import Decoder, SearchOptions
from bayesctx.search.segments import Segments, align_segments
from bayesctx.search.trellis import BestPath

log = logging.getLogger(__name__)
_LEXICON_WEIGHT = 8.0  # of pronunciation and pause costs, as in recognition


@dataclass(frozen=True)
class AlignOptions:
    """The ``[align]`` table."""

    align_beam: float
    retries: int

    def __post_init__(self) -> None:
        require(0 < self.align_beam <= 1000, "align_beam", "above 0 and at most 1,000")
        require(self.retries >= 0, "retries", "0 or more")

    def beams(self) -> Iterator[float]:
        """The beam of each attempt."""
        return (min(self.align_beam * 4**attempt, 10_000) for attempt in range(self.retries + 1))


def follow_graph(
    graph: Graph, model: AcousticModel, frames: np.ndarray | FrameScores, options: AlignOptions
) -> BestPath | None:
    """The best path through a small graph, widening the beam until one reaches its end."""
    for beam in options.beams():
        search = SearchOptions(_LEXICON_WEIGHT, beam, max_active=2000, lattice_beam=0.0)
        trellis = Decoder(graph, model, search, sparse=True).search(frames)
        if trellis.is_complete:
            return trellis.best_path()
    return None


def align_words(
    model: AcousticModel, lang: Lang, words: np.ndarray, frames: np.ndarray, options: AlignOptions
) -> StateAlignment | None:
    """Align the lexicon's `words` with frames (T, D), choosing pronunciations and pauses; None if they do not fit."""
    if transcript_viterbi.suits(model):
        attempts = (
            transcript_viterbi.align_transcript(model, lang, words, frames, beam * _LEXICON_WEIGHT, _LEXICON_WEIGHT)
            for beam in options.beams()
        )
        with contextlib.suppress(transcript_viterbi.TooManyPathsError):
            return next(filter(None, attempts), None)
    graph = expand(spell_out(word_chain(len(words)), 0, Vocabulary.of(lang, words)), model.tying)
    path = follow_graph(graph, model, frames, options)
    return None if path is None else align_phones(model, frames, path.phones, path.ends)


def align_phones(model: AcousticModel, frames: np.ndarray, phones: np.ndarray, ends: np.ndarray) -> StateAlignment:
    """Align the states inside word-position-dependent phones whose last frames are known."""
    starts = np.append(0, ends[:-1])
    scores = align_segments(model, frames, Segments(phone_windows(phones), starts, ends))
    return StateAlignment(phones.astype(np.int16), scores.durations, np.add.reduceat(scores.frame_scores, starts))


@dataclass(frozen=True)
class TranscribedChunk:
    """Some utterances with their words, numbered by the lexicon in the folder `lang`."""

    features: FeatureSet
    words: Mapping[str, np.ndarray]
    lang: Path


def transcribed_chunks(
    features: FeatureSet, lang_dir: Path, ids: Sequence[str] | None = None
) -> list[TranscribedChunk]:
    """Cut the utterances that have features and a transcript into chunks."""
    lang, transcripts = Lang.load(lang_dir), read_transcripts(features.path)
    words = {key: lang.transcript_ids(transcripts[key]) for key in ids or features.ids if key in transcripts}
    if not words:
        raise InputError(
            "no utterance has both features and a transcript", features.path, remedy="Run 'bayesctx validate'."
        )
    known = sum(int(np.sum(each != lang.unknown)) for each in words.values())
    if known < 0.2 * sum(map(len, words.values())):
        remedy = "Run 'bayesctx validate' with the lexicon, to list the missing words."
        raise InputError(f"the lexicon in {lang_dir} lacks most of these words", features.path / "text", remedy=remedy)
    chunks = features.chunks(words)
    return [TranscribedChunk(chunk, {key: words[key] for key in chunk.ids}, lang_dir.resolve()) for chunk in chunks]


def align_chunks(
    stage: Stage, step: str, chunks: Sequence[TranscribedChunk], model: Path, options: AlignOptions
) -> list[AlignedChunk]:
    """Align in shards, as one step of a stage."""
    paths = stage.map(step, _align_chunk, [_AlignTask(chunk, model.resolve(), options) for chunk in chunks])
    return [AlignedChunk(chunk.features, path) for chunk, path in zip(chunks, paths, strict=True)]


def publish_alignments(stage: Stage, aligned: Sequence[AlignedChunk], phones: tuple[str, ...]) -> None:
    """Make the chunks an archive among the stage's outputs, and say how well they aligned."""
    part_ids, log_likelihood, frames = [], 0.0, 0
    for chunk in aligned:
        part = read_alignments(chunk.path)
        part_ids.append(list(part))
        log_likelihood += sum(float(each.log_likelihood.sum()) for each in part.values())
        frames += sum(chunk.features.frame_counts[key] for key in part)
    done = {key for ids in part_ids for key in ids}
    if not done:
        remedy = "Check that the transcripts belong to the audio, with 'bayesctx validate'."
        raise InputError("no utterance could be aligned", aligned[0].features.path, remedy=remedy)
    archive = AlignmentArchive(stage.out, phones, part_ids)
    archive.write_index()
    for chunk, part_path in zip(aligned, archive.parts, strict=True):
        stage.keep(chunk.path, part_path.name)
    log.info("Aligned %d utterances; log-likelihood %.3f a frame.", len(done), log_likelihood / frames)
    if failed := [key for chunk in aligned for key in chunk.features.ids if key not in done]:
        log.warning("%d utterances do not fit their transcripts, and are left out: %s.", len(failed), some(failed))


def force_align(
    data: Path, lang_dir: Path, model_dir: Path, out: Path, options: AlignOptions, jobs: JobOptions
) -> None:
    """The ``force-align`` stage."""
    features, model = FeatureSet.open(data), AcousticModel.load(model_dir)
    model.check_features(features.settings, data)
    model.check_phones(Lang.load(lang_dir).phones, lang_dir)

    def build(stage: Stage) -> None:
        aligned = align_chunks(stage, "align", transcribed_chunks(features, lang_dir), model_dir, options)
        publish_alignments(stage, aligned, model.phones)

    inputs = [*features.files, data / "text", lang_dir / "lang.npz", model_file(model_dir)]
    run_stage("force-align", out, inputs=inputs, options={"align": options}, build=build, jobs=jobs, revision=3)


class _AlignTask(NamedTuple):
    chunk: TranscribedChunk
    model_path: Path
    options: AlignOptions


def _align_chunk(task: _AlignTask, path: Path) -> None:
    model, lang = AcousticModel.load(task.model_path), Lang.load(task.chunk.lang)
    aligned = {}
    for key, words in task.chunk.words.items():
        frames = task.chunk.features.read(key)
        if alignment := align_words(model, lang, words, frames, task.options):
            aligned[key] = alignment
        else:
            log.info("%s: %d words do not fit its %d frames.", key, len(words), len(frames))
    write_alignments(path, aligned)
