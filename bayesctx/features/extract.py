"""Extracting a data directory's features: audio is decoded once, then normalised by means that may span shards."""

import hashlib
import itertools
import json
import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayesctx.config import Config, require
from bayesctx.corpus.datadir import AUDIO_TABLES, DataDir, Utterance
from bayesctx.errors import InputError
from bayesctx.features.audio_options import AudioOptions
from bayesctx.features.feature_set import FeatureSet
from bayesctx.features.front_end import EXTERNAL, FrontEnd, frames_per_vector
from bayesctx.features.mfcc import MfccFrontEnd, MfccOptions
from bayesctx.features.normalise import Totals, means_to_subtract, scales_to_apply
from bayesctx.features.project import copy_tables, data_tables, keep_archives
from bayesctx.features.speech import Speech, is_empty_file
from bayesctx.features.speed import SPEEDS_FILE, read_speeds
from bayesctx.formats.audio import MAX_RATE, MIN_RATE
from bayesctx.formats.bundle import BundleFormat
from bayesctx.formats.kaldi import Location, append_matrix
from bayesctx.formats.text import some, visible, write_lines
from bayesctx.jobs.stage import JobOptions, Stage, run_stage

log = logging.getLogger(__name__)

Speeds = dict[str, float]  # by speaker

_RAW_STATICS = BundleFormat("statics before normalisation", 1)
_FILES_PER_INSPECTION = 1000
_SHARDS, _MIN_SHARD_SECONDS, _MAX_SHARD_SECONDS = 24, 120.0, 1800.0
_ASSUMED_SECONDS = 10.0  # of a command's output, which is unknown until it runs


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

    def rate_for(self, rates: Mapping[str, int]) -> int:
        """The features' sample rate, given each recording's own. It warns if a few bring the others down."""
        if self.rate:
            return self.rate
        rate = min([self.highest_rate, *rates.values()])
        if rate < min(self.highest_rate, max(rates.values(), default=rate)):
            lowest = [name for name in rates if rates[name] == rate]
            log.warning("All audio is brought down to %d Hz, the rate of %d files: %s", rate, len(lowest), some(lowest))
        return rate


@dataclass(frozen=True)
class Extraction:
    """One kind of features, as a stage extracts them."""

    stage: str
    options: Mapping[str, Any]  # all that decides the front end but its sample rate
    front_end: Callable[[int], FrontEnd]  # for audio at this rate


class _InspectTask(NamedTuple):
    utterances: list[Utterance]
    audio: AudioOptions


class _AnalyseTask(NamedTuple):
    utterances: list[Utterance]
    speeds: Speeds
    front_end: FrontEnd
    audio: AudioOptions
    min_frames: int


class _ArchiveTask(NamedTuple):
    raw: Path
    normalisers: list[tuple[np.ndarray, np.ndarray]]  # each utterance's mean and scale
    front_end: FrontEnd
    name: str  # "feats" or "statics"


def extract_features(data_dir: Path, config: Config, jobs: JobOptions, *, keep_imported: bool = False) -> FeatureSet:
    """The ``mfcc`` stage: write features into a data directory, by the [mfcc], [audio] and [extract] tables."""
    if keep_imported and (data_dir / "feats.scp").is_file():
        if (present := FeatureSet.open(data_dir)).settings["kind"] == EXTERNAL:
            log.info("mfcc: %s keeps the features that another tool made.", data_dir)
            return present
    options = config.build("mfcc", MfccOptions)
    kind = Extraction("mfcc", {"mfcc": options.stated()}, partial(MfccFrontEnd, options))
    return extract(kind, data_dir, data_dir, config, jobs)


def extract(kind: Extraction, data_dir: Path, out: Path, config: Config, jobs: JobOptions) -> FeatureSet:
    """Write features into `out`: the data directory itself, or a new one with its transcripts and speakers."""
    audio, options = config.build("audio", AudioOptions), config.build("extract", ExtractOptions)
    data, is_apart = DataDir.load(data_dir), out.resolve() != data_dir.resolve()
    data.require_audio()
    utterances = list(data.utterances.values())

    def build(stage: Stage) -> None:
        rate, seconds = _inspect_all(stage, utterances, audio, options)
        front_end, speeds = kind.front_end(rate), read_speeds(data)
        shards = _shards(utterances, seconds)
        raws = stage.map(
            "analyse", _analyse, [_AnalyseTask(shard, speeds, front_end, audio, options.min_frames) for shard in shards]
        )
        features = _publish(stage, out.resolve(), raws, {each.id: each.speaker for each in utterances}, front_end)
        if is_apart:
            copy_tables(data_dir, stage.out)
        log.info(
            "%s: %d utterances, %.2f hours at %d Hz, in %s.", kind.stage, len(features.ids), features.hours, rate, out
        )

    # In the data directory itself transcripts are no input: correcting one must not cost a new extraction.
    tables = [path for path in data.files if path.name in (*AUDIO_TABLES, "utt2spk", "spk2utt", SPEEDS_FILE)]
    files = map(Path, dict.fromkeys(each.audio for each in utterances if not each.is_command))
    inputs = [*tables, *(data_tables(data_dir) if is_apart else ()), *files]
    settings = {**kind.options, "audio": audio, "extract": options}
    run_stage(kind.stage, out, inputs=inputs, options=settings, build=build, jobs=jobs)
    return FeatureSet.open(out)


def _publish(
    stage: Stage, folder: Path, raws: Sequence[Path], speakers: dict[str, str], front_end: FrontEnd
) -> FeatureSet:
    """Normalise the shards' statics, and write their archives and indexes."""
    digest = hashlib.sha256(json.dumps([front_end.settings, speakers], sort_keys=True).encode())
    counts: dict[str, int] = {}
    skipped: dict[str, str] = {}
    totals: dict[str, Totals] = {}
    shard_ids = []
    for raw in map(_RAW_STATICS.read, raws):
        shard_ids.append(ids := raw.meta["ids"])
        counts |= zip(ids, raw["counts"].tolist(), strict=True)
        shares = map(
            Totals,
            raw["sums"].copy(),
            raw["summed"].tolist(),
            raw["is_silent"].tolist(),
            raw["squares"].copy(),
            strict=True,
        )
        totals |= zip(ids, shares, strict=True)
        skipped |= raw.meta["skipped"]
        digest.update(raw.meta["digest"].encode())
    if not counts:
        cause = f"every utterance is empty or too short: {some(sorted(skipped))}"
        raise InputError(cause, folder, remedy="Check the audio files and the times in segments.")
    heard = front_end, list(totals.values()), [speakers[key] for key in totals]
    normalisers = dict(zip(totals, zip(means_to_subtract(*heard), scales_to_apply(*heard), strict=True), strict=True))

    def archives(name: str) -> dict[str, Location]:
        shards = zip(raws, shard_ids, strict=True)
        tasks = [_ArchiveTask(raw, [normalisers[key] for key in ids], front_end, name) for raw, ids in shards]
        return keep_archives(stage, stage.map(name, _write_archive, tasks), name, digest.hexdigest(), folder)

    indexes = archives("feats"), {} if front_end.statics_are_features else archives("statics")
    features = FeatureSet(
        folder, tuple(sorted(counts)), counts, speakers, front_end.settings, digest.hexdigest(), *indexes
    )
    features.write_index(stage.out, folder)
    if skipped:
        write_lines(stage.out / "skipped.txt", (f"{key} {skipped[key]}" for key in sorted(skipped)))
        log.warning(
            "%d utterances are skipped (see %s): %s", len(skipped), folder / "skipped.txt", some(sorted(skipped))
        )
    if silent := sorted(key for key in totals if totals[key].is_silent):
        write_lines(stage.out / "silent.txt", silent)
        log.warning("%d utterances are silent (see %s): %s", len(silent), folder / "silent.txt", some(silent))
    return features


def _inspect_all(
    stage: Stage, utterances: list[Utterance], audio: AudioOptions, options: ExtractOptions
) -> tuple[int, dict[str, float]]:
    """The features' rate, and each recording's length. Of the commands, only the first is run for this."""
    sources = {each.audio: each for each in utterances if not each.is_command and not is_empty_file(each.audio)}
    listed = [*sources.values(), *itertools.islice((each for each in utterances if each.is_command), 1)]
    starts = range(0, len(listed), _FILES_PER_INSPECTION)
    tasks = [_InspectTask(listed[start : start + _FILES_PER_INSPECTION], audio) for start in starts]
    found = [row for path in stage.map("inspect", _inspect, tasks) for row in json.loads(path.read_bytes())]
    rate = options.rate_for({name: own for name, own, seconds in found if seconds})
    return rate, {name: seconds for name, _, seconds in found}


def _inspect(task: _InspectTask, path: Path) -> None:
    rows = []
    for utterance in task.utterances:
        with _naming(utterance), task.audio.open(utterance.audio) as recording:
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


def _analyse(task: _AnalyseTask, path: Path) -> None:
    front_end, skipped = task.front_end, dict[str, str]()
    counts, statics, totals = dict[str, int](), list[np.ndarray](), list[Totals]()
    for audio, run in itertools.groupby(task.utterances, lambda each: each.audio):
        group = list(run)
        if is_empty_file(audio):
            skipped |= {each.id: "the audio file is empty" for each in group}
            continue
        with _naming(group[0]), task.audio.open(audio) as recording:
            for each in group:
                with _naming(each):
                    speech = Speech.within(recording, each, front_end, task.audio, task.speeds.get(each.speaker, 1))
                if len(speech) < task.min_frames:
                    skipped[each.id] = f"too short: {len(speech)} frames, where {task.min_frames} are needed"
                    continue
                counts[each.id] = len(speech)
                statics.append(speech.statics[:: frames_per_vector(front_end.settings)].copy())
                totals.append(speech.totals)
    arrays = {
        "statics": np.concatenate(statics or [np.empty((0, front_end.static_dim), np.float32)]),
        "counts": np.array(list(counts.values()), np.int64),
        "rows": np.array(list(map(len, statics)), np.int64),
        "sums": np.array([each.sums for each in totals]).reshape(-1, front_end.static_dim),
        "squares": np.array([each.squares for each in totals]).reshape(-1, front_end.static_dim),
        "summed": np.array([each.frames for each in totals], np.int64),
        "is_silent": np.array([each.is_silent for each in totals], np.bool_),
    }
    digest = hashlib.sha256(arrays["statics"].data)
    digest.update(arrays["counts"].data)
    _RAW_STATICS.write(path, arrays, {"ids": list(counts), "skipped": skipped, "digest": digest.hexdigest()})


def _write_archive(task: _ArchiveTask, path: Path) -> None:
    raw = _RAW_STATICS.read(task.raw)
    with open(path, "wb") as file:
        utterances = zip(raw.meta["ids"], raw["rows"].cumsum(), raw["rows"], task.normalisers, strict=True)
        for key, end, rows, (mean, scale) in utterances:
            statics = (raw["statics"][end - rows : end] - mean) * scale
            append_matrix(file, key, task.front_end.features(statics) if task.name == "feats" else statics)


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
