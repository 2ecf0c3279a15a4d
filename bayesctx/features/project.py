"""Data directories of transformed features. They hold matrices and point to the statics, so no frame is copied.

``statics.scp`` points to the source's archives, ``transforms.npz`` has the projection and any speakers' transforms, and
frames are computed as they are read. There is no ``wav.scp`` or ``feats.scp``. Features from another tool have no
statics, so all their columns are spliced.
"""

import shutil
from collections.abc import Sequence
from pathlib import Path

from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.features.transforms import TRANSFORMS_FILE, Projection, Transforms
from bayesctx.formats.kaldi import Location, MatrixReader
from bayesctx.jobs.stage import Stage, run_stage


def data_tables(data: Path) -> list[Path]:
    """The files that a transformed data directory takes over from its source."""
    return sorted(path for name in ("text", "utt2*", "spk2*") for path in data.glob(name) if _is_table(path))


def write_transformed(features: FeatureSet, aside: Path, final: Path) -> None:
    """Write a data directory of `features` in `aside`, a stage's folder that is to become `final`."""
    features.write_index(aside, final)
    copy_tables(features.path, aside)


def copy_tables(data: Path, aside: Path) -> None:
    """Copy `data_tables` into a stage's folder."""
    for table in data_tables(data):
        shutil.copyfile(table, aside / table.name)


def projected(features: FeatureSet, projection: Projection) -> FeatureSet:
    """`features`, whatever their own transforms, under `projection` alone."""
    own, wanted = features.base_settings, projection.base
    if odd := sorted(key for key in own.keys() | wanted.keys() if own.get(key) != wanted.get(key)):
        pairs = "; ".join(f"{key} is {own.get(key)}, the projection's {wanted.get(key)}" for key in odd[:4])
        remedy = "Extract them again with the settings of the training data."
        raise InputError(f"these features do not suit the projection: {pairs}", features.path, remedy=remedy)
    return features.transformed(Transforms(projection))


def check_new_folder(out: Path) -> None:
    """Refuse to write a transformed data directory over an ordinary one."""
    if any((out / name).exists() for name in ("wav.scp", "feats.scp")):
        raise InputError("this is already a data directory of another kind", out, remedy="Choose a new folder.")


def check_folder_for_archives(data: Path, out: Path) -> None:
    """`check_new_folder` for a stage that stores its frames, and so finds its own feats.scp there on a second run."""
    if out.resolve() == data.resolve() or (out / "wav.scp").exists():
        raise InputError("this is already a data directory of another kind", out, remedy="Choose a new folder.")


def keep_archives(stage: Stage, archives: Sequence[Path], name: str, digest: str, final: Path) -> dict[str, Location]:
    """Publish the shards' Kaldi archives, and index them as they will lie in the folder `final`.

    They are named by content, so that a subset's stale index can never point into newer features.
    """
    index: dict[str, Location] = {}
    for number, archive in enumerate(archives, 1):
        stage.keep(archive, kept := f"features/{name}.{number}.{digest[:8]}.ark")
        index |= {key: Location(str(final / kept), at.offset) for key, at in MatrixReader().walk(str(archive))}
    return index


def project_features(data: Path, lda: Path, out: Path) -> None:
    """The ``project-features`` stage."""
    source = FeatureSet.open(data)
    features = projected(source, Transforms.load(lda).projection)
    check_new_folder(out)
    inputs = [*source.files, *data_tables(data), lda / TRANSFORMS_FILE]

    def build(stage: Stage) -> None:
        write_transformed(features, stage.out, out)

    run_stage("project-features", out, inputs=inputs, options={}, build=build)


def _is_table(path: Path) -> bool:
    return path.is_file() and path.name != "utt2num_frames"
