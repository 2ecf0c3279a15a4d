"""MDL-SSS as steps of a stage. No split joins two phones, so each phone's network grows in a shard of its own."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.formats.bundle import BundleFormat, array_fields, prefixed
from bayesctx.formats.ragged import offsets_of
from bayesctx.jobs.stage import Stage
from bayesctx.lang.phones import FILLERS
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import Context, ContextCounts
from bayesctx.model.hmnet import HMnet
from bayesctx.search.alignments import AlignedChunk
from bayesctx.train.gmm.finite import save_trained
from bayesctx.train.gmm.fit_mixture import MixtureOptions
from bayesctx.train.gmm.train_mixtures import train_mixtures
from bayesctx.train.tying.grow_tree import check_coverage, single_gaussians
from bayesctx.train.tying.sss.network import Network, grow_network
from bayesctx.train.tying.sss.options import SssOptions
from bayesctx.train.tying.sss.phone_speech import sort_by_phone, speech_of_phone, summarise
from bayesctx.train.tying.sss.temporal import self_loop_probability

log = logging.getLogger(__name__)
_TOTALS = BundleFormat("phone totals", 1)
_NETWORK = BundleFormat("phone network", 1)


@dataclass(frozen=True)
class SssTrainer:
    """Grows an HMnet, then its mixtures. A `seed` other than 0 gives a model unlike the usual one."""

    sss: SssOptions
    mixtures: MixtureOptions
    seed: int

    def __call__(
        self, stage: Stage, step: str, chunks: Sequence[AlignedChunk], phones: tuple[str, ...], context: Context
    ) -> Path:
        start = grow_hmnet(stage, step, chunks, phones, context, self.sss, self.seed)
        return train_mixtures(stage, step, chunks, start, self.mixtures, realign=True, seed=self.seed)


def grow_hmnet(
    stage: Stage,
    step: str,
    chunks: Sequence[AlignedChunk],
    phones: tuple[str, ...],
    context: Context,
    options: SssOptions,
    seed: int = 0,
) -> Path:
    """The steps of a stage that give a model file with the HMnet, and one Gaussian a state."""
    files = sort_by_phone(stage, f"{step}-phones", chunks, context, options.first_path, len(phones))

    def add_up(path: Path) -> None:
        totals, visits, seen = summarise(files)
        check_coverage(visits, phones, chunks[0].features.path)
        _TOTALS.write(path, {"totals": totals, "visits": visits} | prefixed("seen", array_fields(seen)))

    summary = stage.once(f"{step}-totals", add_up)
    tasks = [_GrowTask(files, summary, phone, context, options, seed) for phone in range(len(phones))]
    grown = stage.map(f"{step}-grow", _grow_phone, tasks)
    stage.discard(*files)

    def assemble(path: Path) -> None:
        shared, networks = _TOTALS.read(summary), [_read_network(file) for file in grown]
        accepts, moments, visits = (
            np.concatenate([getattr(network, name) for network in networks])
            for name in ("accepts", "moments", "visits")
        )
        longest = np.array([network.longest for network in networks], np.int32)
        tying = HMnet(context, offsets_of([len(network.visits) for network in networks]), accepts, longest)
        outputs = single_gaussians(moments, shared["totals"].sum(axis=(0, 1)))
        self_loop, seen = self_loop_probability(moments[:, 0], visits), ContextCounts(**shared.under("seen"))
        save_trained(AcousticModel(phones, chunks[0].features.settings, tying, outputs, self_loop, seen), path, step)
        lengthened = np.count_nonzero(longest > options.first_path)
        log.info("%s: an HMnet of %d states; %d phones have temporal splits.", step, len(self_loop), lengthened)

    return stage.once(f"{step}-hmnet", assemble)


def _read_network(file: Path) -> Network:
    bundle = _NETWORK.read(file)
    arrays = {name: array.copy() for name, array in bundle.arrays.items()}  # A memory map keeps its file open.
    return Network(**arrays, longest=bundle.meta["longest"])


class _GrowTask(NamedTuple):
    files: Sequence[Path]  # of speech sorted by phone
    summary: Path
    phone: int
    context: Context
    options: SssOptions
    seed: int


def _grow_phone(task: _GrowTask, path: Path) -> None:
    shared = _TOTALS.read(task.summary)
    totals = shared["totals"]
    frames = totals[task.phone, :, 0].sum()
    if task.phone < FILLERS or frames < 2 * task.options.min_state_frames:
        network = Network.unsplit(totals[task.phone], shared["visits"][task.phone], task.context, len(totals))
    else:
        speech = speech_of_phone(task.files, task.phone, min(task.options.max_phone_frames / frames, 1.0))
        network = grow_network(speech, totals, task.context, task.options, task.seed)
    _NETWORK.write(path, array_fields(network), {"longest": network.longest})
