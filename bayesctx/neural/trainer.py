"""The training loop, with its checkpoints and its reports of progress."""

import logging
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from bayesctx.config import require
from bayesctx.errors import InputError
from bayesctx.formats.bundle import BundleFormat
from bayesctx.model.context import CENTRE
from bayesctx.neural.batches import PADDING, AlignedCorpus, Batch, Batches
from bayesctx.neural.extra import device_named, keep_freed_memory, working_type
from bayesctx.neural.factors import Factor
from bayesctx.neural.network import Losses, Mmi, Network
from bayesctx.neural.optimiser import Optimiser
from bayesctx.neural.options import DeviceOptions, TrainingOptions
from bayesctx.neural.sequence import Denominator
from bayesctx.neural.team import Team
from bayesctx.neural.weights import Weights

log = logging.getLogger(__name__)
_CHECKPOINT = BundleFormat("network checkpoint", 1)
_REPORT_SECONDS = 60.0  # between lines of progress, and between checkpoints
_CROSS_ENTROPY_BESIDE_MMI = 0.1  # it keeps the outputs posteriors, and the heads in step with the trunk
_CENTRE_WEIGHT = 0.3  # of the centre state's loss, beside 1 for the tied states'


@dataclass(frozen=True)
class Machine:
    """Where a network is trained."""

    options: DeviceOptions
    threads: int
    team: Team = Team()


class NetworkTrainer:
    """Trains all of a network, or with `only_factors` just their heads. `curve` gets a row for each epoch."""

    def __init__(
        self,
        start: Weights,
        corpus: AlignedCorpus,
        options: TrainingOptions,
        machine: Machine,
        only_factors: Sequence[Factor] | None = None,
    ) -> None:
        self._options, self._team = options, machine.team
        require(options.batch_chunks >= self._team.size, "batch_chunks", "at least the number of processes")
        torch.set_num_threads(machine.threads)
        keep_freed_memory()
        self._device = device_named(machine.options.device, self._team.local_rank)
        self._dtype = working_type(machine.options.precision, self._device)
        mmi = None
        if options.objective == "mmi" and only_factors is None:
            torch.set_flush_denormal(True)  # tiny probabilities would slow forward-backward many times over
            alignments = (corpus.frame_labels(key)[0] for key in corpus.alignments)
            mmi = Mmi(Denominator.of(alignments, len(start.states.bias)), options.acoustic_scale)
        self._cross_entropy_weight = _CROSS_ENTROPY_BESIDE_MMI if mmi else 1.0
        self._network = Network(start, self._dtype, only_factors, mmi).to(self._device)
        self._optimiser = Optimiser(self._network, options, self._dtype)
        self._batches = Batches(corpus, start.trunk, options)
        self._shards_done, self._updates = 0, 0
        self._epoch_totals = np.zeros(len(Losses._fields) + 2)
        self.curve: list[dict[str, float]] = []

    def train(self, checkpoint: Path) -> Weights:
        """Go on from `checkpoint` if it is there, and renew it about every minute."""
        if checkpoint.is_file():
            self._restore(checkpoint)
        shard_count, total = self._batches.shard_count, self._options.epochs * self._batches.shard_count
        size = sum(each.numel() for each in self._network.parameters() if each.requires_grad)
        precision = str(self._dtype).removeprefix("torch.")
        self._say(f"Training {size:,} parameters for {self._options.epochs} epochs, in {precision} on {self._device}.")
        if self._shards_done:
            self._say(f"Going on from the checkpoint at {self._shards_done / total:.0%}.")
        model: torch.nn.Module = self._network
        if self._team.size > 1:
            model = torch.nn.parallel.DistributedDataParallel(model, find_unused_parameters=True)
        started = reported = time.monotonic()
        first = self._shards_done
        for done in range(first, total):
            epoch, shard = divmod(done, shard_count)
            batches = self._batches.training(epoch, shard)
            for number, batch in enumerate(batches):
                self._learn(model, batch, (done + (number + 0.5) / len(batches)) / total)
            self._shards_done, ends_epoch = done + 1, shard + 1 == shard_count
            if ends_epoch:
                self._end_epoch(epoch + 1)
            if (ends_epoch or time.monotonic() - reported > _REPORT_SECONDS) and self._team.rank == 0:
                self._save(checkpoint)
                reported = time.monotonic()
                left = (reported - started) / (done + 1 - first) * (total - done - 1)
                losses = _described(self.curve[-1]) if ends_epoch else f"{(shard + 1) / shard_count:.0%} done"
                self._say(f"Epoch {epoch + 1} of {self._options.epochs}: {losses}; {_duration(left)} left.")
        torch.set_flush_denormal(False)
        return self._network.weights()

    def _learn(self, model: torch.nn.Module, batch: Batch, progress: float) -> None:
        losses, totals = self._losses(model, batch.share(self._team.rank, self._team.size))
        loss = losses.states + _CENTRE_WEIGHT * losses.centre + self._options.factor_weight * losses.factors
        loss = self._cross_entropy_weight * loss + losses.sequence
        # The processes' gradients are averaged, so this makes their step that of one process with the whole batch.
        (loss * (self._team.size / batch.phases.size)).backward()
        if not math.isfinite(totals.sum()):
            raise InputError("the network's loss is no longer a number", remedy="Lower --learning-rate.")
        self._epoch_totals += totals
        self._updates += 1
        self._optimiser.update(self._updates, progress)

    def _losses(self, model: torch.nn.Module, batch: Batch) -> tuple[Losses, np.ndarray]:
        """The losses; and as numbers, followed by how many frames were scored and how many of them are speech."""
        losses = Losses(*model(*(torch.from_numpy(array).to(self._device) for array in batch)))
        labels = np.take_along_axis(batch.labels, batch.phases[:, :, None, None], 2)
        counts = (labels[..., CENTRE] > PADDING).sum(), (labels[..., CENTRE - 1] > PADDING).sum()
        return losses, np.array([*torch.stack(losses).tolist(), *counts])

    @torch.no_grad()
    def _end_epoch(self, epoch: int) -> None:
        row = {"epoch": epoch} | self._means("training", self._epoch_totals)
        batches = self._batches.held_out() if self._team.rank == 0 else ()
        if held_out := [self._losses(self._network, each)[1] for each in batches]:
            row |= self._means("held_out", np.sum(held_out, axis=0))
        self.curve.append(row)
        self._epoch_totals[:] = 0

    def _means(self, name: str, totals: np.ndarray) -> dict[str, float]:
        """The loss of a frame's tied state, and of the average factor, where these are being trained."""
        states, _, factors, _, frames, speech = totals
        means = {"states": states / frames, "factors": factors / max(speech * len(self._network.factors), 1)}
        return {f"{name}_{part}": round(float(mean), 4) for part, mean in means.items() if mean}

    def _tensors(self) -> dict[str, Any]:
        return dict(self._network.named_parameters()) | self._optimiser.state

    def _save(self, checkpoint: Path) -> None:
        arrays = {name: tensor.detach().cpu().numpy() for name, tensor in self._tensors().items()}
        position = {"shards": self._shards_done, "updates": self._updates, "curve": self.curve}
        _CHECKPOINT.write(checkpoint, arrays | {"epoch_totals": self._epoch_totals}, position)

    @torch.no_grad()
    def _restore(self, checkpoint: Path) -> None:
        saved = _CHECKPOINT.read(checkpoint)
        for name, tensor in self._tensors().items():
            tensor.copy_(torch.from_numpy(saved[name].copy()))
        self._shards_done, self._updates, self.curve = saved.meta["shards"], saved.meta["updates"], saved.meta["curve"]
        self._epoch_totals = saved["epoch_totals"].copy()

    def _say(self, message: str) -> None:
        if self._team.rank == 0:
            log.info("%s", message)


def _described(row: dict[str, float]) -> str:
    def both(part: str) -> str:
        held_out = f" (held out {row[f'held_out_{part}']:.3f})" if f"held_out_{part}" in row else ""
        return f"{row[f'training_{part}']:.3f}{held_out} for the {part}"

    return "loss " + " and ".join(both(part) for part in ("states", "factors") if f"training_{part}" in row)


def _duration(seconds: float) -> str:
    minutes = round(seconds / 60)
    return f"{seconds:.0f} s" if seconds < 90 else f"{minutes} min" if minutes < 120 else f"{minutes / 60:.1f} hours"
