"""Linear transforms: one projection of spliced frames for everyone, then each speaker's fMLLR transform."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bayesctx.features.checks import check_transforms
from bayesctx.formats.bundle import BundleFormat

TRANSFORMS_FILE = "transforms.npz"
_FORMAT = BundleFormat("feature transforms", 1, check_transforms)


def splice(frames: np.ndarray, reach: int) -> np.ndarray:
    """(T, D) -> (T, (2 reach + 1) D): each frame between its neighbours, repeating the first and the last."""
    around = np.clip(np.arange(len(frames))[:, None] + np.arange(-reach, reach + 1), 0, len(frames) - 1)
    return np.take(frames, around, axis=0).reshape(len(frames), around.shape[1] * frames.shape[1])


def apply_affine(matrix: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """A x + b in float32, for `matrix` [A b] (E, D + 1) and frames (T, D)."""
    matrix = np.asarray(matrix, np.float32)
    return np.asarray(frames, np.float32) @ matrix[:, :-1].T + matrix[:, -1]


@dataclass(frozen=True, eq=False)
class Projection:
    """Splices some `columns` of the statics of features with the settings `base`, and multiplies them by `matrix`."""

    base: dict[str, Any]
    columns: tuple[int, ...]
    reach: int
    matrix: np.ndarray  # (dim, (2 reach + 1) len(columns) + 1) float32

    def apply(self, statics: np.ndarray) -> np.ndarray:
        """(T, statics) -> (T, dim) float32."""
        return apply_affine(self.matrix, splice(statics[:, self.columns], self.reach))

    def settings(self, *, adapted: bool) -> dict[str, Any]:
        """What identifies its output, as `FeatureSet.settings` has it: the base's settings, and more."""
        return self.base | {"dim": len(self.matrix), "projection": self._digest, "adapted": adapted}

    @cached_property
    def _digest(self) -> str:
        return hashlib.sha256(repr((self.columns, self.reach)).encode() + self.matrix.tobytes()).hexdigest()[:16]


@dataclass(frozen=True, eq=False)
class Transforms:
    """A projection and, if the features are adapted, each utterance's fMLLR transform (dim, dim + 1) after it."""

    projection: Projection
    adaptation: Mapping[str, np.ndarray] | None = None  # a speaker's utterances share one array

    @property
    def settings(self) -> dict[str, Any]:
        return self.projection.settings(adapted=self.adaptation is not None)

    def apply(self, statics: np.ndarray, utterance_id: str) -> np.ndarray:
        """(T, statics) -> (T, dim) float32."""
        frames = self.projection.apply(statics)
        return frames if self.adaptation is None else apply_affine(self.adaptation[utterance_id], frames)

    def subset(self, ids: Iterable[str]) -> Transforms:
        """Only what these utterances need."""
        if self.adaptation is None:
            return self
        return replace(self, adaptation={key: self.adaptation[key] for key in ids})

    def digest(self, of_statics: str) -> str:
        """What identifies the result of transforming the statics that have this digest."""
        digest = hashlib.sha256(f"{of_statics} {self.projection._digest}".encode())
        for key, matrix in sorted((self.adaptation or {}).items()):
            digest.update(key.encode(errors="replace") + matrix.tobytes())
        return digest.hexdigest()

    def save(self, path: Path) -> None:
        """Write the file `path`, with each distinct fMLLR transform once."""
        projection, dim = self.projection, len(self.projection.matrix)
        ids = sorted(self.adaptation or ())
        distinct: dict[bytes, int] = {}
        maps = (np.asarray((self.adaptation or {})[key], np.float32).tobytes() for key in ids)
        rows = np.array([distinct.setdefault(each, len(distinct)) for each in maps], np.int32)
        matrices = np.frombuffer(b"".join(distinct), np.float32).reshape(-1, dim, dim + 1)
        meta = {"base": projection.base, "columns": projection.columns, "reach": projection.reach}
        meta["ids"] = None if self.adaptation is None else ids
        _FORMAT.write(path, {"projection": projection.matrix, "maps": matrices, "rows": rows}, meta)

    @classmethod
    def load(cls, path: Path) -> Transforms:
        """Read a file, or the one in the folder `path`."""
        bundle = _FORMAT.read(path / TRANSFORMS_FILE if path.is_dir() else path)
        meta, maps = bundle.meta, list(bundle["maps"])
        projection = Projection(meta["base"], tuple(meta["columns"]), meta["reach"], bundle["projection"])
        if meta["ids"] is None:
            return cls(projection)
        return cls(projection, {key: maps[row] for key, row in zip(meta["ids"], bundle["rows"].tolist(), strict=True)})
