"""Workers of any process pool end with their parent."""

import signal
import subprocess
import sys

import pytest
from toy_stage import has_ended, wait_until

POOL = """
import os, time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from bayesctx.jobs.local import end_with_parent

def work(_):
    os.write(1, b"%d\\n" % os.getpid())
    time.sleep(100)

list(ProcessPoolExecutor(2, get_context("fork"), end_with_parent, (os.getpid(),)).map(work, range(2)))
"""


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_busy_workers_end_when_their_parent_is_killed(number):
    with subprocess.Popen([sys.executable, "-c", POOL], stdout=subprocess.PIPE) as parent:
        workers = [int(parent.stdout.readline()) for _ in range(2)]
        assert not any(map(has_ended, workers))
        parent.send_signal(number)
        wait_until(lambda: all(map(has_ended, workers)))
