"""Folders of lattices or N-best lists: an index, and one part for each chunk of utterances."""

import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from bayesctx.formats.bundle import Bundle, BundleFormat, array_fields, file_identity
from bayesctx.formats.ragged import stack_records, unstack_record
from bayesctx.formats.schema import expect, naming_damage
from bayesctx.lang.phones import PLACES
from bayesctx.lattice.checks import check_index, check_lattices
from bayesctx.lattice.lattice import Lattice, Weights

_INDEX = BundleFormat("lattice index", 1, check_index)
_PART = BundleFormat("lattices", 1, check_lattices)
_INDEX_FILE = "lattices.npz"


def part_name(number: int) -> str:
    """The file of the part `number`, counted from 0."""
    return f"lattices.{number + 1}.npz"


def write_lattices(path: Path, lattices: Mapping[str, Lattice]) -> None:
    """Write one part."""
    _PART.write(path, stack_records([array_fields(lattice) for lattice in lattices.values()]), {"ids": list(lattices)})


def read_lattices(path: Path) -> dict[str, Lattice]:
    """One part, by utterance id."""
    bundle = _PART.read(path)
    check_against_index(bundle, path)
    return {key: Lattice(**unstack_record(bundle.arrays, index)) for index, key in enumerate(bundle.meta["ids"])}


def check_against_index(part: Bundle, path: Path) -> None:
    """Refuse a part whose utterances, words or phones are not those of the index beside it, if it has one."""
    index, number = path.with_name(_INDEX_FILE), re.fullmatch(r"lattices\.([1-9]\d*)\.npz", path.name)
    if not number or not index.is_file():
        return
    archive, at = _remembered_index(path.parent, file_identity(index.stat())), int(number[1]) - 1
    with naming_damage(path, "lattices"):
        is_listed = at < len(archive.part_ids) and sorted(part.meta["ids"]) == sorted(archive.part_ids[at])
        expect(is_listed, f"its utterances are not those that {_INDEX_FILE} lists")
        phones = PLACES * len(archive.phones)
        for name, count in {"word": len(archive.words), "phones": phones, "windows": phones}.items():
            if name in part.arrays:
                expect(part[name].max(initial=-1) < count, f"it has words or phones that {_INDEX_FILE} lacks")
        if archive.is_nbest and part.meta["ids"]:  # Each hypothesis has one arc more than it has nodes of its own.
            ends = len(part["source"]) - len(part["node_frame"]) + 2 * len(part.meta["ids"])
            expect((part["source"] == 0).sum() == ends, "its hypotheses are not separate")


@functools.lru_cache(maxsize=4)
def _remembered_index(folder: Path, identity: tuple[int, ...]) -> LatticeArchive:
    return LatticeArchive.open(folder)


@dataclass(frozen=True)
class LatticeArchive:
    """What the lattices in a folder share."""

    folder: Path
    words: Sequence[str]
    phones: tuple[str, ...]
    weights: Weights  # those that the lattices were pruned or ranked with
    part_ids: Sequence[Sequence[str]]  # the utterances of each part
    is_nbest: bool
    under_grammar: bool = False  # Every path is then a sentence of a grammar, and an output must be a path.

    @classmethod
    def open(cls, folder: Path) -> LatticeArchive:
        """Read the index."""
        meta = _INDEX.read(folder / _INDEX_FILE).meta
        weights = Weights(**meta["weights"])
        kinds = meta["is_nbest"], bool(meta.get("under_grammar"))
        return cls(folder, meta["words"], tuple(meta["phones"]), weights, meta["part_ids"], *kinds)

    def write_index(self) -> None:
        """Write the index into `folder`, where the parts belong under `part_name`."""
        meta = {name: getattr(self, name) for name in ("words", "phones", "part_ids", "is_nbest")}
        meta |= {"under_grammar": True} if self.under_grammar else {}
        _INDEX.write(self.folder / _INDEX_FILE, {}, meta | {"weights": asdict(self.weights)})

    @property
    def parts(self) -> list[Path]:
        """The files that `read_lattices` reads."""
        return [self.folder / part_name(number) for number in range(len(self.part_ids))]

    @property
    def files(self) -> list[Path]:
        """The index and the parts, for a fingerprint."""
        return [self.folder / _INDEX_FILE, *self.parts]

    def __iter__(self) -> Iterator[tuple[str, Lattice]]:
        for part in self.parts:
            yield from read_lattices(part).items()
