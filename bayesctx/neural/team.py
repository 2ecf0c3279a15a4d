"""The processes that ``torchrun`` starts to train one network together. Without it, a process is a team of one."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from bayesctx.neural.extra import device_named

_PATIENCE = timedelta(hours=3)  # the leader may first have to read a large corpus, to see whether it has changed


@dataclass(frozen=True)
class Team:
    """The process of rank 0 leads: it alone reports, and writes files. All must see the same file system."""

    rank: int = 0
    size: int = 1
    local_rank: int = 0  # among the processes on this node
    local_size: int = 1

    @classmethod
    @contextlib.contextmanager
    def joined(cls, device: str) -> Iterator[Team]:
        """Meet the other processes, if there are any."""
        if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
            yield cls()
            return
        import torch

        team = cls(
            int(os.environ["RANK"]),
            int(os.environ["WORLD_SIZE"]),
            int(os.environ.get("LOCAL_RANK", 0)),
            int(os.environ.get("LOCAL_WORLD_SIZE", 1)),
        )
        if (own := device_named(device, team.local_rank)).type == "cuda":
            torch.cuda.set_device(own)
        torch.distributed.init_process_group("nccl" if own.type == "cuda" else "gloo", timeout=_PATIENCE)
        try:
            yield team
        finally:
            torch.distributed.destroy_process_group()

    def agree_on(self, checkpoint: Path | None) -> Path | None:
        """The leader's checkpoint file, for everyone; None tells them that there is nothing to train."""
        if self.size == 1:
            return checkpoint
        import torch

        message = [checkpoint and str(checkpoint)]
        torch.distributed.broadcast_object_list(message, src=0)
        return Path(message[0]) if message[0] else None
