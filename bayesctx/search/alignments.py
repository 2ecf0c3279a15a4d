"""Phone and state alignments, and folders of them. They name no tied state, so any model can train on them."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.formats.bundle import Bundle, BundleFormat, array_fields, file_identity
from bayesctx.formats.ragged import offsets_of, stack_records, unstack_record
from bayesctx.formats.schema import Integers, Reals, check_json, check_records, expect, naming_damage
from bayesctx.lang.phones import PLACES
from bayesctx.model.context import phone_windows
from bayesctx.search.segments import Segments

_INDEX_FILE = "alignments.npz"
_ALIGNMENT = {
    "phones": Integers("phones"),
    "durations": Integers("phones positions", below=1 << 24),
    "log_likelihood": Reals("phones", least=-1e30, most=1e30),
}


def _check_index(bundle: Bundle) -> None:
    check_json(bundle.meta, {"phones": list[str], "part_ids": list[list[str]]})


def _check_part(bundle: Bundle) -> None:
    check_json(bundle.meta, {"ids": list[str]})
    check_records(bundle.arrays, _ALIGNMENT, len(bundle.meta["ids"]))
    expect(not bundle.arrays or np.einsum("ij->i", bundle["durations"]).all(), "a phone has no frames")


_INDEX = BundleFormat("alignment index", 1, _check_index)
_PART = BundleFormat("alignments", 1, _check_part)


@dataclass(frozen=True)
class StateAlignment:
    """One utterance. Its phones' places mark the words."""

    phones: np.ndarray  # (n,) int16 position-dependent phones
    durations: np.ndarray  # (n, longest path) int32: frames in each state of the phone's path
    log_likelihood: np.ndarray  # (n,) float32, of each phone's frames

    @property
    def segments(self) -> Segments:
        """The phones in context, with their times."""
        bounds = offsets_of(self.durations.sum(axis=1))
        return Segments(phone_windows(self.phones), bounds[:-1], bounds[1:])


def write_alignments(path: Path, alignments: Mapping[str, StateAlignment]) -> None:
    """Write one part."""
    _PART.write(path, stack_records([array_fields(each) for each in alignments.values()]), {"ids": list(alignments)})


def read_alignments(path: Path) -> dict[str, StateAlignment]:
    """One part, by utterance id."""
    bundle, index_file = _PART.read(path), path.with_name(_INDEX_FILE)
    if bundle.arrays and index_file.is_file():
        count = _phone_count(index_file, file_identity(index_file.stat()))
        with naming_damage(path, "alignments"):
            expect(bundle["phones"].max(initial=0) < PLACES * count, f"it has phones that {_INDEX_FILE} lacks")
    # These are copies, since a part that stayed mapped would hold its file open, and a large corpus has thousands.
    arrays = {name: array.copy() for name, array in bundle.arrays.items()}
    return {key: StateAlignment(**unstack_record(arrays, index)) for index, key in enumerate(bundle.meta["ids"])}


@functools.lru_cache(maxsize=4)
def _phone_count(index_file: Path, identity: tuple[int, ...]) -> int:
    return len(_INDEX.read(index_file).meta["phones"])


@dataclass(frozen=True)
class AlignedSpeech:
    """Several utterances end to end."""

    ids: list[str]
    frame_offsets: np.ndarray  # (utterances + 1,)
    frames: np.ndarray  # (T, D)
    segments: Segments  # they tile the frames
    durations: np.ndarray  # (n, longest path)


@dataclass(frozen=True)
class AlignedChunk:
    """A task's share of the training data: the utterances that have both these features and an alignment in `path`."""

    features: FeatureSet
    path: Path

    def load(self) -> AlignedSpeech:
        """Read the frames and their alignments."""
        counts = self.features.frame_counts
        aligned = {key: each for key, each in read_alignments(self.path).items() if key in counts}
        for key, each in aligned.items():
            if each.durations.sum() != counts[key]:
                cause = f"'{key}' has {counts[key]} frames, but its alignment covers {each.durations.sum()}"
                raise InputError(cause, self.features.path, remedy="Align these features again.")
        frames = _joined((self.features.read(key) for key in aligned), np.zeros((0, self.features.dim), np.float32))
        durations = _joined((each.durations for each in aligned.values()), np.zeros((0, 1), np.int32))
        phones = _joined((each.phones for each in aligned.values()), np.zeros(0, np.int16))
        windows = phone_windows(phones, offsets_of([len(each.phones) for each in aligned.values()]))
        bounds = offsets_of(durations.sum(axis=1))
        segments = Segments(windows, bounds[:-1], bounds[1:])
        return AlignedSpeech(list(aligned), offsets_of([counts[key] for key in aligned]), frames, segments, durations)


def _joined(parts: Iterable[np.ndarray], empty: np.ndarray) -> np.ndarray:
    return np.concatenate(list(parts) or [empty])


@dataclass(frozen=True)
class AlignmentArchive:
    """A folder of alignments: an index, and one part for each chunk of utterances."""

    folder: Path
    phones: tuple[str, ...]
    part_ids: Sequence[Sequence[str]]

    @classmethod
    def open(cls, folder: Path) -> AlignmentArchive:
        """Read the index."""
        meta = _INDEX.read(folder / _INDEX_FILE).meta
        return cls(folder.resolve(), tuple(meta["phones"]), meta["part_ids"])

    def write_index(self) -> None:
        """Write the index into `folder`, where `parts` belong."""
        _INDEX.write(self.folder / _INDEX_FILE, {}, {"phones": self.phones, "part_ids": self.part_ids})

    @property
    def parts(self) -> list[Path]:
        """The files that `read_alignments` reads."""
        return [self.folder / f"alignments.{number + 1}.npz" for number in range(len(self.part_ids))]

    @property
    def files(self) -> list[Path]:
        """The index and the parts, for a fingerprint."""
        return [self.folder / _INDEX_FILE, *self.parts]

    def chunks(self, features: FeatureSet) -> list[AlignedChunk]:
        """Pair the parts with `features`, which may cover only some utterances."""
        chunks = [AlignedChunk(features.subset(ids), part) for ids, part in zip(self.part_ids, self.parts, strict=True)]
        if not any(chunk.features.ids for chunk in chunks):
            remedy = "Run 'bayesctx force-align' on that data directory."
            raise InputError(f"no utterance of {features.path} is aligned here", self.folder, remedy=remedy)
        return [chunk for chunk in chunks if chunk.features.ids]
