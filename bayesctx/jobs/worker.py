"""One cluster job: ``python -m bayesctx.jobs.worker ROUND K`` runs the shards listed in ``ROUND/K.share``."""

import faulthandler
import pickle
import socket
import sys
from pathlib import Path

from bayesctx.jobs.files import written_aside
from bayesctx.jobs.shard import Fate, Share, note, portable, run_shard
from bayesctx.jobs.timing import Meter


def run_share(folder: Path, job: int) -> bool:
    """Run the job's shards and leave their fates in ``K.report``; gives whether all finished."""
    meter, listed = Meter(), folder / f"{job}.share"
    share: Share = pickle.loads(listed.read_bytes())
    note(share.log, f"job {job} is running on {socket.gethostname()}")
    fates = []
    for shard in share.shards:
        if not listed.exists():  # the round was abandoned, and this scheduler could not be told
            return False
        is_done = shard.path.exists()  # before the scheduler restarted this job
        fates.append(Fate(shard.number, share.log) if is_done else portable(run_shard(shard, share.log)))
        if fates[-1].cause:
            break
    meter.deposit(share.usage_folder)
    with written_aside(folder / f"{job}.report") as aside:
        aside.write_bytes(pickle.dumps(fates))
    return not fates[-1].cause


if __name__ == "__main__":
    faulthandler.enable()
    sys.exit(not run_share(Path(sys.argv[1]), int(sys.argv[2])))
