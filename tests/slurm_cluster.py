"""A real Slurm of two nodes on this machine's loopback, for tests marked `slow`."""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path
from unittest import mock

import pytest

_PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "squeue", "scancel", "scontrol", "sinfo")
_SETTINGS = """\
ClusterName=test
SlurmctldHost={host}({address})
SlurmctldPort={ports[0]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthType=auth/munge
AuthInfo=socket={home}/munge.socket
SlurmUser=root
StateSaveLocation={home}/state
SlurmctldPidFile={home}/slurmctld.pid
SlurmctldLogFile={home}/slurmctld.log
SlurmdSpoolDir={home}/spool-%n
SlurmdPidFile={home}/slurmd-%n.pid
SlurmdLogFile={home}/slurmd-%n.log
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0
ReturnToService=2
KillWait=2
MaxArraySize={max_array_size}
NodeName=n1 NodeHostname={host} NodeAddr={address} Port={ports[1]} CPUs=2 RealMemory=64000
NodeName=n2 NodeHostname={host} NodeAddr={address} Port={ports[2]} CPUs=2 RealMemory=64000
PartitionName=main Nodes=n1,n2 Default=YES State=UP
PartitionName=short Nodes=n1,n2 MaxTime=10 State=UP
PartitionName=hidden Nodes=n1,n2 Hidden=YES State=UP
"""


@contextlib.contextmanager
def slurm_cluster(max_array_size=1001):
    """Start Slurm, with SLURM_CONF set for this process and its children; skips the test where it cannot run."""
    path = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
    if missing := [program for program in _PROGRAMS if not shutil.which(program, path=path)]:
        pytest.skip(f"needs Slurm and munge: {', '.join(missing)} not found")
    if os.geteuid() != 0:
        pytest.skip("starting Slurm needs root")
    host = socket.gethostname().split(".")[0]
    with contextlib.ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-", ignore_cleanup_errors=True)))
        home.chmod(0o755)
        # Daemons listen where the host's name points, which must not be a network that others can reach.
        address = _address_of(host)
        if not address.startswith("127."):
            pytest.skip(f"needs /etc/hosts to give '{host}' a loopback address")
        ports = _free_ports(address, 3)
        settings = _SETTINGS.format(host=host, address=address, home=home, ports=ports, max_array_size=max_array_size)
        (home / "slurm.conf").write_text(settings)
        (home / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\nCgroupAutomount=no\n")
        (home / "munge.key").touch(0o600)
        (home / "munge.key").write_bytes(os.urandom(128))
        stack.enter_context(mock.patch.dict(os.environ, SLURM_CONF=str(home / "slurm.conf"), PATH=path))

        files = [f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "seed")]
        stack.enter_context(_daemon(home, "munged", "-F", f"--socket={home}/munge.socket", *files))
        _wait_for((home / "munge.socket").exists, home)
        stack.enter_context(_daemon(home, "slurmctld", "-D", "-c"))
        for node in ("n1", "n2"):
            stack.enter_context(_daemon(home, "slurmd", "-D", "-N", node))
        _wait_for(
            lambda: ask("sinfo", "--noheader", "--Node", "-pmain", "--format=%t").split() == ["idle", "idle"], home
        )
        try:
            yield home
        finally:
            for partition in ("main", "short", "hidden"):
                ask("scancel", f"--partition={partition}")
            _wait_for(lambda: not ask("squeue", "--noheader"), home)


def ask(*command):
    """What a Slurm command prints."""
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


@contextlib.contextmanager
def as_ordinary_user():
    """Have Slurm's commands run as `nobody`, from whom Slurm hides things; gives a folder that this user can write."""
    if not shutil.which("setpriv"):
        pytest.skip("needs setpriv")
    with tempfile.TemporaryDirectory(prefix="slurm-user-") as name:
        folder = Path(name)
        folder.chmod(0o777)
        for program in ("sbatch", "squeue", "scancel", "scontrol"):
            call = f'setpriv --reuid=nobody --regid=nogroup --clear-groups {shutil.which(program)} "$@"'
            (folder / program).write_text(f"#!/bin/sh\ncd {folder} && exec {call}\n")
            (folder / program).chmod(0o755)
        with mock.patch.dict(os.environ, PATH=f"{folder}{os.pathsep}{os.environ['PATH']}"):
            yield folder


def write_environment(_task, path):
    """A shard that shows what its job was given."""
    path.write_text(json.dumps(dict(os.environ)))


def _address_of(host):
    try:
        return socket.gethostbyname(host)
    except OSError:
        return ""


def _free_ports(address, count):
    with contextlib.ExitStack() as stack:
        return [stack.enter_context(socket.create_server((address, 0))).getsockname()[1] for _ in range(count)]


@contextlib.contextmanager
def _daemon(home, *command):
    with (home / "daemons.log").open("ab") as log:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
    try:
        yield
    finally:
        process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(10)
        process.kill()
        process.wait()


def _wait_for(condition, home):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, (home / "daemons.log").read_text()
        time.sleep(0.1)
