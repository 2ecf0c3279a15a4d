"""The features of a data directory; every later stage reads them through `FeatureSet`."""

import json
import os
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from bayesctx.errors import InputError, NewerFileError
from bayesctx.features.checks import check_feature_settings
from bayesctx.features.front_end import EXTERNAL, USUAL_SHIFT_MS, frame_shift, frames_per_vector
from bayesctx.features.transforms import TRANSFORMS_FILE, Transforms
from bayesctx.formats.kaldi import Location, MatrixReader, read_scp, write_scp
from bayesctx.formats.schema import check_json
from bayesctx.formats.text import parse_count, quoted, read_lines, read_text, write_lines

VERSION = 1
_CHUNKS, _MIN_CHUNK_FRAMES, _MAX_CHUNK_FRAMES = 24, 3_000, 180_000
_AGAIN = "Run 'bayesctx mfcc' on the data directory."


@dataclass(frozen=True, eq=False, repr=False)
class FeatureSet:
    """An index of features on disk. `ids` are sorted; `settings` are equal for features that one model can take.

    With `transforms`, the archives hold only statics, and the features are computed from them as they are read.
    """

    path: Path
    ids: tuple[str, ...]
    frame_counts: dict[str, int]
    speakers: dict[str, str]
    settings: dict[str, Any]
    digest: str
    locations: dict[str, Location]
    static_locations: dict[str, Location]
    transforms: Transforms | None = None
    _reader: MatrixReader = field(default_factory=MatrixReader)

    @classmethod
    def open(cls, data_dir: str | Path) -> FeatureSet:
        """Read the indexes of our own features, of a subset of them, or of another tool's ``feats.scp``."""
        path = Path(data_dir).resolve()
        about = _read_description(path / "features.json")
        # A network's hidden frames are stored, whatever transforms came before its trunk.
        is_computed = "projection" in about.get("settings", ()) and "trunk" not in about["settings"]
        transforms = Transforms.load(path / TRANSFORMS_FILE) if is_computed else None
        index = path / ("statics.scp" if transforms else "feats.scp")
        if not index.is_file():
            raise InputError(f"there are no features here (no {index.name})", data_dir, remedy=_AGAIN)
        locations = locate_archives(index, about.get("folder"))
        if not locations:
            raise InputError("this index is empty", index, remedy=_AGAIN)
        ids, reader = tuple(sorted(locations)), MatrixReader()
        counted = {
            key: parse_count(value, "the frame count", path / "utt2num_frames", line)
            for line, key, value in _pairs(path / "utt2num_frames")
        }
        counts = {key: counted[key] if key in counted else reader.shape(locations[key])[0] for key in ids}
        if not (ids := tuple(key for key in ids if counts[key])):
            raise InputError("every matrix in this index is empty", index, remedy=_AGAIN)
        named = {key: value for _, key, value in _pairs(path / "utt2spk")}
        speakers = {key: named.get(key, key) for key in ids}
        settings = about.get("settings") or external_settings(reader.shape(locations[ids[0]])[1], stated_shift_ms(path))
        if transforms and (transforms.settings != settings or set(ids) - set(transforms.adaptation or ids)):
            remedy = "Run the stage that wrote this data directory again."
            raise InputError("these transforms belong to other features", path / TRANSFORMS_FILE, remedy=remedy)
        has_statics = settings["kind"] != EXTERNAL and (path / "statics.scp").is_file()
        statics = locate_archives(path / "statics.scp", about.get("folder")) if has_statics else {}
        digest = about.get("digest", "")
        return cls(path, ids, counts, speakers, settings, digest, locations, statics, transforms).subset(ids)

    @property
    def dim(self) -> int:
        return self.settings["dim"]

    @property
    def frame_shift(self) -> float:
        """The seconds from one frame to the next."""
        return frame_shift(self.settings)

    @property
    def hours(self) -> float:
        """The length of all the utterances."""
        return sum(self.frame_counts.values()) * self.frame_shift / 3600

    @property
    def base_settings(self) -> dict[str, Any]:
        """The settings before any transform."""
        return self.transforms.projection.base if self.transforms else self.settings

    @property
    def files(self) -> list[Path]:
        """What identifies the features in a fingerprint; the archives only if no digest covers them."""
        own = ("statics.scp", TRANSFORMS_FILE) if self.transforms else ("feats.scp",)
        small = [self.path / name for name in ("features.json", *own, "utt2spk")]
        archives = [] if self.digest else sorted({Path(location.archive) for location in self.locations.values()})
        return [path for path in small if path.is_file()] + archives

    def read(self, utterance_id: str) -> np.ndarray:
        """(T, dim) float32, the caller's own."""
        if self.transforms:
            return self.transforms.apply(self.read_for_splicing(utterance_id), utterance_id)
        return self._read_checked(utterance_id)

    def read_for_splicing(self, utterance_id: str) -> np.ndarray:
        """What a projection starts from: our own statics, or another tool's features as they are."""
        is_external = self.settings["kind"] == EXTERNAL
        return self._read_checked(utterance_id) if is_external else self.read_statics(utterance_id)

    def transformed(self, transforms: Transforms) -> FeatureSet:
        """The same utterances under `transforms`, in place of any that they have."""
        locations = self.locations if self.settings["kind"] == EXTERNAL else self.static_locations
        if missing := [key for key in self.ids if key not in locations]:
            cause = f"there are no static features (statics.scp) for {quoted(missing[0])}"
            raise InputError(cause, self.path, remedy=_AGAIN)
        digest = self.digest and transforms.digest(self.digest)
        return replace(self, settings=transforms.settings, digest=digest, locations=locations, transforms=transforms)

    def read_statics(self, utterance_id: str) -> np.ndarray:
        """(T, static_dim) float32: the front end's statics, less their mean."""
        return self._read(self.static_locations, utterance_id, "static features (statics.scp)")

    def subset(self, ids: Iterable[str]) -> FeatureSet:
        """Those of `ids` that have features; its pickle holds nothing else."""
        kept = tuple(sorted(key for key in set(ids) if key in self.locations))
        return replace(
            self,
            ids=kept,
            frame_counts={key: self.frame_counts[key] for key in kept},
            speakers={key: self.speakers[key] for key in kept},
            locations={key: self.locations[key] for key in kept},
            static_locations={key: self.static_locations[key] for key in kept if key in self.static_locations},
            transforms=self.transforms and self.transforms.subset(kept),
        )

    def chunks(self, ids: Iterable[str] | None = None) -> list[FeatureSet]:
        """Consecutive parts of about equal length, which depend on the data alone."""
        whole = self if ids is None else self.subset(ids)
        total = max(sum(whole.frame_counts.values()), 1)
        count = max(min(_CHUNKS, total // _MIN_CHUNK_FRAMES), -(-total // _MAX_CHUNK_FRAMES))
        parts: dict[int, list[str]] = {}
        before = 0
        for key in whole.ids:
            parts.setdefault((before + whole.frame_counts[key] // 2) * count // total, []).append(key)
            before += whole.frame_counts[key]
        return [whole.subset(part) for part in parts.values()]

    def by_speaker(self) -> dict[str, list[str]]:
        """Each speaker's utterances, in order."""
        groups: dict[str, list[str]] = {}
        for key in self.ids:
            groups.setdefault(self.speakers[key], []).append(key)
        return groups

    def speaker_chunks(self) -> list[FeatureSet]:
        """Like `chunks`, but each speaker stays whole, in the part that has their first utterance."""
        groups = self.by_speaker()
        parts = [
            [key for first in chunk.ids for key in groups.pop(self.speakers[first], ())] for chunk in self.chunks()
        ]
        return [self.subset(part) for part in parts if part]

    def write_index(self, out_dir: Path, final_dir: Path | None = None) -> None:
        """Give another data directory these features without copying them.

        `final_dir` is where the files will be moved to, if `out_dir` is a stage's folder aside.
        """
        out_dir.mkdir(parents=True, exist_ok=True)
        if self.static_locations:
            write_scp(out_dir / "statics.scp", self.static_locations)
        write_lines(out_dir / "utt2num_frames", (f"{key} {self.frame_counts[key]}" for key in self.ids))
        folder = str((final_dir or out_dir).resolve())
        about = {"version": VERSION, "settings": self.settings, "digest": self.digest, "folder": folder}
        write_lines(out_dir / "features.json", [json.dumps(about, indent=1, sort_keys=True)])
        if self.transforms:  # and no feats.scp, in which other tools would take the statics for the features
            self.transforms.save(out_dir / TRANSFORMS_FILE)
        write_scp(out_dir / ("statics.scp" if self.transforms else "feats.scp"), self.locations)

    def _read_checked(self, key: str) -> np.ndarray:
        matrix, dim = self._read(self.locations, key, "features"), self.base_settings["dim"]
        if matrix.shape[1] != dim:
            cause = f"the features of {quoted(key)} are not {dim} finite numbers a frame"
            raise InputError(cause, self.path / "feats.scp", remedy="Make the features again.")
        return matrix

    def _read(self, locations: Mapping[str, Location], key: str, what: str) -> np.ndarray:
        if key not in locations:
            raise InputError(f"there are no {what} for {quoted(key)}", self.path, remedy=_AGAIN)
        matrix, repeats = self._reader.read_features(locations[key]), frames_per_vector(self.settings)
        if repeats > 1 and len(matrix) == -(-self.frame_counts[key] // repeats):
            return np.repeat(matrix, repeats, axis=0)[: self.frame_counts[key]]
        if len(matrix) != self.frame_counts[key]:
            cause = f"{quoted(key)} has {len(matrix)} frames, but utt2num_frames says {self.frame_counts[key]}"
            raise InputError(cause, self.path, remedy="Make the features again.")
        return matrix


def external_settings(dim: int, shift_ms: float | None) -> dict[str, Any]:
    """The settings of another tool's features. The usual frame shift is left unsaid, as it is in their models."""
    return {"kind": EXTERNAL, "dim": dim} | ({} if shift_ms in (None, USUAL_SHIFT_MS) else {"shift_ms": shift_ms})


def stated_shift_ms(folder: Path) -> float | None:
    """The frame shift that Kaldi notes, in seconds, in a data directory's file ``frame_shift``."""
    if not (path := folder / "frame_shift").is_file():
        return None
    try:
        if 0.001 <= (seconds := float(read_text(path))) <= 1:
            return round(1000 * seconds, 4)
    except ValueError:
        pass
    raise InputError("this is not a frame shift", path, 1, "Write one number of seconds, such as 0.01.")


def _read_description(path: Path) -> dict[str, Any]:
    if not path.is_file():
        return {}
    try:
        about = json.loads(read_text(path))
        if about["version"] > VERSION:
            cause = f"these features have version {about['version']}; this release reads up to {VERSION}"
            raise NewerFileError(cause, path, remedy="Upgrade bayesctx.")
        check_json(about, {"settings": {"dim": int}})
        check_feature_settings(about["settings"])
        texts = about["folder"], about["digest"], about["settings"]["kind"]
        if about["settings"]["dim"] > 0 and all(isinstance(text, str) for text in texts):
            return about
    except ValueError, KeyError, TypeError, RecursionError:
        pass
    raise InputError("this description of the features is damaged", path, remedy=_AGAIN)


def _pairs(path: Path) -> Iterable[tuple[int, str, str]]:
    for number, line in read_lines(path) if path.is_file() else ():
        fields = line.split()
        if len(fields) != 2:
            raise InputError(f"this line has {len(fields)} fields, not 2", path, number, "Write an id and one value.")
        yield number, fields[0], fields[1]


def locate_archives(index: Path, written_in: str | None) -> dict[str, Location]:
    """An index whose archives are found even if the work folder has moved since it was `written_in` a folder."""
    locations = read_scp(index)
    found = {}
    for archive in {location.archive for location in locations.values()}:
        if not os.path.isabs(archive):  # Kaldi's are relative to a recipe's folder, some way above the data
            places = [Path.cwd() / archive, *(folder / archive for folder in index.parents)]
        elif written_in:
            relative = os.path.relpath(archive, unicodedata.normalize("NFC", written_in))
            places = [Path(os.path.normpath(index.parent / relative)), Path(archive)]
        else:
            places = [Path(archive), index.parent / Path(archive).name]
        found[archive] = next((str(place) for place in places if os.path.isfile(place)), archive)
    return {key: Location(found[archive], offset) for key, (archive, offset) in locations.items()}
