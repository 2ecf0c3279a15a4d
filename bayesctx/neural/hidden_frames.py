"""The ``network-features`` stage: one pass of a trunk, whose hidden frames then serve the search and every head."""

import hashlib
from pathlib import Path
from typing import NamedTuple

from bayesctx.errors import InputError
from bayesctx.features.feature_set import FeatureSet
from bayesctx.features.project import check_folder_for_archives, copy_tables, data_tables, keep_archives
from bayesctx.formats.kaldi import append_matrix
from bayesctx.jobs.stage import JobOptions, Stage, run_stage
from bayesctx.model.acoustic_model import check_same_features
from bayesctx.neural.trunk import TRUNK_FILE, Trunk

TRUNK_INPUT = "input"  # the folder, in such a data directory, that points to the features which the trunk read


class _Task(NamedTuple):
    features: FeatureSet
    network: Path


def network_features(data: Path, network: Path, out: Path, jobs: JobOptions) -> None:
    """Write a data directory of the hidden frames of `data`."""
    source, trunk = FeatureSet.open(data), Trunk.load(network)
    check_same_features(source.settings, trunk.inputs, data)
    check_folder_for_archives(data, out)

    def build(stage: Stage) -> None:
        archives = stage.map("trunk", _write_archive, [_Task(chunk, network.resolve()) for chunk in source.chunks()])
        digest = source.digest and hashlib.sha256(f"{source.digest} {trunk.settings['trunk']}".encode()).hexdigest()
        index = keep_archives(stage, archives, "feats", digest or "0" * 8, out.resolve())
        hidden = FeatureSet(out, source.ids, source.frame_counts, source.speakers, trunk.settings, digest, index, {})
        hidden.write_index(stage.out, out)
        source.write_index(stage.out / TRUNK_INPUT, out / TRUNK_INPUT)
        copy_tables(data, stage.out)

    inputs = [*source.files, *data_tables(data), network / TRUNK_FILE]
    run_stage("network-features", out, inputs=inputs, options={}, build=build, jobs=jobs)


def trunk_input_of(data: Path) -> FeatureSet:
    """The features that the hidden frames of a data directory were made from."""
    if not (data / TRUNK_INPUT).is_dir():
        remedy = "Give the output of 'bayesctx network-features' itself, not a subset of it."
        raise InputError("a joined model needs the trunk's input, which is not here", data, remedy=remedy)
    return FeatureSet.open(data / TRUNK_INPUT)


def _write_archive(task: _Task, path: Path) -> None:
    trunk = Trunk.load(task.network)
    with open(path, "wb") as file:
        for key in task.features.ids:
            append_matrix(file, key, trunk.apply(task.features.read(key)))
