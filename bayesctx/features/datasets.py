"""Data directories made from others, which point at their sources' audio and features instead of copying them."""

import hashlib
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from bayesctx.config import require
from bayesctx.corpus.datadir import DataDir
from bayesctx.corpus.prepared import ORIGINAL_TEXT
from bayesctx.corpus.subsets import by_hours, by_speaker_value, combine, duration, write_subset
from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.features.speed import copies_at
from bayesctx.formats.text import some
from bayesctx.jobs.files import check_apart
from bayesctx.jobs.stage import Stage, run_stage

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Selection:
    """Which utterances to keep; the three rules apply in this order."""

    speakers_with: tuple[tuple[str, tuple[str, ...]], ...] = ()  # NAME of spk2NAME, and its wanted values
    every: int = 1
    hours: float | None = None

    def __post_init__(self) -> None:
        require(self.every >= 1, "every", "1 or more")
        require(self.hours is None or 0 < self.hours < math.inf, "hours", "a number above 0")

    def ids(self, data: DataDir, features: FeatureSet | None) -> list[str]:
        """The chosen utterances, sorted."""
        wanted = set(data.utterances).intersection(*(by_speaker_value(data, *rule) for rule in self.speakers_with))
        ids = sorted(wanted)[:: self.every]
        if not ids:
            raise InputError("no speaker meets every condition", data.path, remedy="Ask for fewer.")
        if self.hours is None:
            return ids
        seconds = _seconds(features) if features else None
        return by_hours(replace(data, utterances={key: data.utterances[key] for key in ids}), self.hours, seconds)


def subset_data(source: Path, out: Path, selection: Selection) -> None:
    """The ``subset-data`` stage."""
    data, features = DataDir.load(source), _features_of(source)

    def build(stage: Stage) -> None:
        written = write_subset(data, selection.ids(data, features), stage.out)
        _finish(stage, out, written, features.subset(written.utterances) if features else None)

    check_apart([source], out)
    options = {"selection": selection, "audio": _audio_digest([data])}
    run_stage("subset-data", out, inputs=_files(data, features), options=options, build=build)


def combine_data(sources: Sequence[Path], out: Path) -> None:
    """The ``combine-data`` stage."""
    parts, features = [DataDir.load(source) for source in sources], [_features_of(source) for source in sources]
    present = [each for each in features if each]
    if present and len(present) < len(sources):
        remedy = "Run 'bayesctx mfcc' on it first."
        raise InputError("it has no features, though others do", sources[features.index(None)], remedy=remedy)

    def build(stage: Stage) -> None:
        written = combine(parts, stage.out)
        _finish(stage, out, written, _joined(present).subset(written.utterances) if present else None)

    check_apart(sources, out)
    inputs = [file for pair in zip(parts, features, strict=True) for file in _files(*pair)]
    run_stage("combine-data", out, inputs=inputs, options={"audio": _audio_digest(parts)}, build=build)


def perturb_speed(source: Path, out: Path, speeds: Sequence[float]) -> None:
    """The ``perturb-speed`` stage."""
    data = DataDir.load(source)
    copies = copies_at(speeds, data)

    def build(stage: Stage) -> None:
        _finish(stage, out, copies.write(stage.out), None)

    check_apart([source], out)
    options = {"speeds": sorted(set(speeds)), "audio": _audio_digest([data])}
    run_stage("perturb-speed", out, inputs=_files(data, None), options=options, build=build)


def hours_of(folder: Path) -> float:
    """The length of a data directory's audio, or of its features if it has no audio files."""
    utterances = DataDir.load(folder).utterances.values()
    if all(each.audio and not each.is_command for each in utterances):
        return sum(map(duration, utterances)) / 3600
    return FeatureSet.open(folder).hours


def _seconds(features: FeatureSet) -> dict[str, float]:
    return {key: features.frame_shift * count for key, count in features.frame_counts.items()}


def _features_of(folder: Path) -> FeatureSet | None:
    return FeatureSet.open(folder) if (folder / "feats.scp").is_file() else None


def _files(data: DataDir, features: FeatureSet | None) -> list[Path]:
    return [*data.files, data.path / ORIGINAL_TEXT, *(features.files if features else ())]


def _audio_digest(parts: Sequence[DataDir]) -> str:
    """Relative paths are written out in full, so the output changes when a corpus moves, though wav.scp does not."""
    paths = [each.audio for data in parts for each in data.utterances.values()]
    return hashlib.sha256(ascii(paths).encode()).hexdigest()


def _joined(parts: Sequence[FeatureSet]) -> FeatureSet:
    whole = parts[0]
    for part in parts[1:]:
        if odd := sorted(
            key for key in whole.settings | part.settings if whole.settings.get(key) != part.settings.get(key)
        ):
            cause = f"its features differ from those of {whole.path} in {some(odd)}"
            raise InputError(cause, part.path, remedy="Extract both with the same settings.")
        if odd := [key for key in part.ids if whole.frame_counts.get(key) not in (None, part.frame_counts[key])]:
            cause = f"an earlier directory has other features for {some(odd)}"
            raise InputError(cause, part.path, remedy="Give different utterances different ids.")
        tables = ("frame_counts", "speakers", "locations", "static_locations")
        whole = replace(whole, **{name: getattr(part, name) | getattr(whole, name) for name in tables})
    digests = [part.digest for part in parts]
    return replace(whole, digest=hashlib.sha256(" ".join(digests).encode()).hexdigest() if all(digests) else "")


def _finish(stage: Stage, out: Path, written: DataDir, features: FeatureSet | None) -> None:
    if features:
        features.write_index(stage.out, out)
    log.info("%s: %d utterances, %d speakers", out, len(written.utterances), len(written.speakers))
