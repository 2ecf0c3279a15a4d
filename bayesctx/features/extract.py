"""The ``mfcc`` stage: audio is decoded once, then normalised by means that may span shards."""

import hashlib
import itertools
import json
import logging
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bayesctx.config import Config, require
from bayesctx.corpus.datadir import DataDir, Utterance
from bayesctx.errors import InputError
from bayesctx.features.audio_options import AudioOptions
from bayesctx.features.feature_set import FeatureSet
from bayesctx.features.mfcc import MfccOptions, paper_features, stream_statics, utterance_seed
from bayesctx.features.speed import SPEEDS_FILE, played_at, read_speeds
from bayesctx.formats.audio import MAX_RATE, MIN_RATE, Recording
from bayesctx.formats.bundle import BundleFormat
from bayesctx.formats.kaldi import Location, MatrixReader, append_matrix
from bayesctx.formats.text import some, visible, write_lines
from bayesctx.jobs.stage import JobOptions, Stage, run_stage

log = logging.getLogger(__name__)

Speeds = dict[str, float]  # by speaker

_RAW_STATICS = BundleFormat("statics before normalisation", 1)
_FILES_PER_INSPECTION = 1000
_SHARDS, _MIN_SHARD_SECONDS, _MAX_SHARD_SECONDS = 24, 120.0, 1800.0
_ASSUMED_SECONDS = 10.0  # of a command's output, which is unknown until it runs
_SILENT_RANGE = 4.0  # a few steps of 16-bit audio, so that dithered silence counts


@dataclass(frozen=True)
class ExtractOptions:
    """The [extract] table."""

    rate: int
    highest_rate: int
    min_frames: int

    def __post_init__(self) -> None:
        require(not self.rate or MIN_RATE <= self.rate <= MAX_RATE, "rate", f"0, or from {MIN_RATE} to {MAX_RATE}")
        require(self.highest_rate >= MIN_RATE, "highest_rate", f"at least {MIN_RATE}")
        require(self.min_frames >= 1, "min_frames", "at least 1")


@dataclass(frozen=True)
class _Settings:
    mfcc: MfccOptions
    audio: AudioOptions
    extract: ExtractOptions


def extract_features(data_dir: Path, config: Config, jobs: JobOptions) -> FeatureSet:
    """Write the features of a data directory into it, by the [mfcc], [audio] and [extract] tables."""
    settings = _Settings(
        config.build("mfcc", MfccOptions), config.build("audio", AudioOptions), config.build("extract", ExtractOptions)
    )
    data = DataDir.load(data_dir)
    data.require_audio()
    utterances = list(data.utterances.values())
    # Transcripts are no input: correcting one must not cost a new extraction.
    tables = [path for path in data.files if path.name in ("wav.scp", "segments", "utt2spk", "spk2utt", SPEEDS_FILE)]
    audio = map(Path, dict.fromkeys(each.audio for each in utterances if not each.is_command))
    run_stage(
        "mfcc",
        data_dir,
        inputs=[*tables, *audio],
        options=vars(settings),
        build=lambda stage: _build(stage, data.path.resolve(), utterances, read_speeds(data), settings),
        jobs=jobs,
    )
    return FeatureSet.open(data_dir)


def _build(stage: Stage, folder: Path, utterances: list[Utterance], speeds: Speeds, settings: _Settings) -> None:
    rate, seconds = _inspect_all(stage, utterances, settings)
    settings.mfcc.check_rate(rate)
    shards = _shards(utterances, seconds)
    raws = stage.map("analyse", _analyse, [(shard, speeds, rate, settings) for shard in shards])
    speakers = {each.id: each.speaker for each in utterances}
    identity = settings.mfcc.settings(rate)
    digest = hashlib.sha256(json.dumps([identity, speakers], sort_keys=True).encode())
    counts: dict[str, int] = {}
    skipped: dict[str, str] = {}
    silent: list[str] = []
    for raw in map(_RAW_STATICS.read, raws):
        counts |= zip(raw.meta["ids"], raw["counts"].tolist(), strict=True)
        skipped |= raw.meta["skipped"]
        silent += raw.meta["silent"]
        digest.update(raw.meta["digest"].encode())
    if not counts:
        cause = f"every utterance is empty or too short: {some(sorted(skipped))}"
        raise InputError(cause, folder, remedy="Check the audio files and the times in segments.")

    means = _means(raws, speakers, settings.mfcc.normalise)
    indexes = []
    for name in ("feats", "statics"):
        tasks = [(raw, mean, settings.mfcc, name) for raw, mean in zip(raws, means, strict=True)]
        index: dict[str, Location] = {}
        for number, archive in enumerate(stage.map(name, _write_archive, tasks), 1):
            # Named by content, so that a subset's stale index can never point into newer features.
            kept = f"features/{name}.{number}.{digest.hexdigest()[:8]}.ark"
            stage.keep(archive, kept)
            index |= {key: Location(str(folder / kept), at.offset) for key, at in MatrixReader().walk(str(archive))}
        indexes.append(index)
    ids = tuple(sorted(counts))
    features = FeatureSet(folder, ids, counts, speakers, identity, digest.hexdigest(), indexes[0], indexes[1])
    features.write_index(stage.out, folder)

    if skipped:
        write_lines(stage.out / "skipped.txt", (f"{key} {skipped[key]}" for key in sorted(skipped)))
        log.warning(
            "%d utterances are skipped (see %s): %s", len(skipped), folder / "skipped.txt", some(sorted(skipped))
        )
    if silent:
        write_lines(stage.out / "silent.txt", sorted(silent))
        log.warning("%d utterances are silent (see %s): %s", len(silent), folder / "silent.txt", some(sorted(silent)))
    hours = sum(counts.values()) * settings.mfcc.shift_ms / 3.6e6
    log.info("mfcc: %d utterances, %.2f hours at %d Hz, in %s.", len(ids), hours, rate, folder)


def _inspect_all(stage: Stage, utterances: list[Utterance], settings: _Settings) -> tuple[int, dict[str, float]]:
    """The features' rate, and each recording's length. Of the commands, only the first is run for this."""
    sources = {each.audio: each for each in utterances if not each.is_command and not _is_empty(each)}
    listed = [*sources.values(), *itertools.islice((each for each in utterances if each.is_command), 1)]
    starts = range(0, len(listed), _FILES_PER_INSPECTION)
    tasks = [(listed[start : start + _FILES_PER_INSPECTION], settings.audio) for start in starts]
    found = [row for path in stage.map("inspect", _inspect, tasks) for row in json.loads(path.read_bytes())]
    rates = Counter(rate for _, rate, seconds in found if seconds)
    rate = settings.extract.rate or min([settings.extract.highest_rate, *rates])
    if len(rates) > 1 and rate < min(settings.extract.highest_rate, max(rates)) and not settings.extract.rate:
        lowest = some(audio for audio, own, _ in found if own == rate)
        log.warning("All audio is brought down to %d Hz, the rate of %d files: %s", rate, rates[rate], lowest)
    return rate, {audio: seconds for audio, _, seconds in found}


def _inspect(task: tuple[list[Utterance], AudioOptions], path: Path) -> None:
    rows = []
    for utterance in task[0]:
        with _naming(utterance), task[1].open(utterance.audio) as recording:
            rows.append((utterance.audio, recording.info.rate, recording.info.seconds))
    path.write_text(json.dumps(rows), encoding="ascii")


def _shards(utterances: list[Utterance], seconds: dict[str, float]) -> list[list[Utterance]]:
    """Runs of about equal duration, with each recording's segments together so that it is opened once."""
    recordings = defaultdict(list)
    for each in utterances:
        recordings[each.audio].append(each)
    ordered = [each for group in recordings.values() for each in sorted(group, key=lambda each: each.start or 0)]
    lengths = [max((each.end or seconds.get(each.audio, _ASSUMED_SECONDS)) - (each.start or 0), 0) for each in ordered]
    size = min(max(sum(lengths) / _SHARDS, _MIN_SHARD_SECONDS), _MAX_SHARD_SECONDS)
    shards = defaultdict(list)
    for each, before in zip(ordered, itertools.accumulate(lengths, initial=0.0), strict=False):
        shards[before // size].append(each)
    return list(shards.values())


def _analyse(task: tuple[list[Utterance], Speeds, int, _Settings], path: Path) -> None:
    utterances, speeds, rate, settings = task
    kept: dict[str, np.ndarray] = {}
    skipped: dict[str, str] = {}
    silent = []
    for audio, run in itertools.groupby(utterances, lambda each: each.audio):
        group = list(run)
        if _is_empty(group[0]):
            skipped |= {each.id: "the audio file is empty" for each in group}
            continue
        with _naming(group[0]), settings.audio.open(audio) as recording:
            for each in group:
                with _naming(each):
                    statics, is_silent = _statics_of(each, recording, speeds.get(each.speaker, 1), rate, settings)
                if len(statics) < settings.extract.min_frames:
                    skipped[each.id] = (
                        f"too short: {len(statics)} frames, where {settings.extract.min_frames} are needed"
                    )
                    continue
                kept[each.id] = statics
                silent += [each.id] * is_silent
    width = settings.mfcc.kept_cepstra + 1
    arrays = {
        "statics": np.concatenate([np.empty((0, width), np.float32), *kept.values()]),
        "counts": np.array([len(statics) for statics in kept.values()], np.int64),
        "sums": np.array([statics.sum(axis=0, dtype=np.float64) for statics in kept.values()]).reshape(-1, width),
    }
    digest = hashlib.sha256(arrays["statics"].data)
    digest.update(arrays["counts"].data)
    _RAW_STATICS.write(
        path, arrays, {"ids": list(kept), "skipped": skipped, "silent": silent, "digest": digest.hexdigest()}
    )


def _statics_of(
    utterance: Utterance, recording: Recording, speed: float, rate: int, settings: _Settings
) -> tuple[np.ndarray, bool]:
    """An utterance's statics, and whether it is silent."""
    ranges = [0.0]

    def watched(blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        for block in blocks:
            ranges.append(float(np.ptp(block)) if len(block) else 0.0)
            yield block

    blocks: Iterable[np.ndarray] = ()
    if recording.info.frames:
        channel = settings.audio.channel_index
        blocks = recording.blocks(channel=channel, start=utterance.start, end=utterance.end, rate=rate)
        blocks = played_at(speed, blocks, rate)
    statics = stream_statics(watched(blocks), rate, settings.mfcc, utterance_seed(utterance.id))
    return statics, max(ranges) <= _SILENT_RANGE


def _means(raws: Sequence[Path], speakers: dict[str, str], normalise: str) -> list[list[np.ndarray]]:
    """For each shard, what to subtract from each utterance. A silent one stands alone, to spare its speaker's mean."""
    sums: dict[tuple[str, str], np.ndarray] = {}
    frames: Counter[tuple[str, str]] = Counter()
    groups: list[list[tuple[str, str]]] = []
    for raw in map(_RAW_STATICS.read, raws):
        alone = set(raw.meta["silent" if normalise == "speaker" else "ids"])
        groups.append([("utterance", key) if key in alone else ("speaker", speakers[key]) for key in raw.meta["ids"]])
        for group, total, count in zip(groups[-1], raw["sums"], raw["counts"].tolist(), strict=True):
            sums[group] = sums.get(group, 0) + total
            frames[group] += count
    means = {group: (total / frames[group] * (normalise != "none")).astype(np.float32) for group, total in sums.items()}
    return [[means[group] for group in shard] for shard in groups]


def _write_archive(task: tuple[Path, list[np.ndarray], MfccOptions, str], path: Path) -> None:
    source, means, options, name = task
    raw = _RAW_STATICS.read(source)
    with open(path, "wb") as file:
        for key, end, count, mean in zip(raw.meta["ids"], raw["counts"].cumsum(), raw["counts"], means, strict=True):
            statics = raw["statics"][end - count : end] - mean
            append_matrix(file, key, paper_features(statics, options) if name == "feats" else statics)


def _is_empty(utterance: Utterance) -> bool:
    return os.path.isfile(utterance.audio) and not os.path.getsize(utterance.audio)


@contextmanager
def _naming(utterance: Utterance) -> Iterator[None]:
    """Add the utterance's id to an error, once."""
    try:
        yield
    except InputError as error:
        if error.cause.startswith("utterance "):
            raise
        cause = f"utterance {visible(utterance.id)}: {error.cause}"
        raise InputError(cause, error.path, error.line, error.remedy) from None
