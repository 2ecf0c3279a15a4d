"""The cache of compiled kernels."""

import fcntl
import importlib
import multiprocessing
import subprocess
import sys

import numba
import pytest

from bayesctx import kernels

SOURCES = {
    "sizes": "STEP = 1\n",
    "inner": "from bayesctx.kernels import inlined\n@inlined\ndef scaled(x):\n    return 10 * x\n",
    "helper": (
        "from bayesctx.kernels import inlined\nfrom sample import inner\n"
        "@inlined\ndef shifted(x):\n    return inner.scaled(x) + 100\n"
    ),
    "other": "from bayesctx.kernels import kernel\n@kernel\ndef unused(x):\n    return x\n",
    "main": (
        "from bayesctx.kernels import kernel\nfrom sample import other\n"
        "from sample.helper import shifted\nfrom sample.sizes import STEP\n"
        "@kernel\ndef total(x):\n    return shifted(x) + STEP\n"
    ),
}


@pytest.fixture
def package(tmp_path, monkeypatch):
    folder = tmp_path / "sample"
    folder.mkdir()
    for name, text in (SOURCES | {"__init__": ""}).items():
        (folder / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    return folder


def run_afresh():
    """The kernel's answer for 2 after a new import, and whether it came from the cache."""
    try:
        total = importlib.import_module("sample.main").total
        return total(2), bool(total.stats.cache_hits)
    finally:
        for name in [name for name in sys.modules if name.partition(".")[0] == "sample"]:
            del sys.modules[name]


def test_only_edits_that_reach_a_kernel_compile_it_again(package):
    assert [run_afresh(), run_afresh()] == [(121, False), (121, True)]
    for name, old, new, expected in [
        ("other", "return x", "return -x", (121, True)),
        ("sizes", "\n", "\nOTHER = 5\n", (121, True)),
        ("sizes", "STEP = 1", "STEP = 3", (123, False)),
        ("helper", "100", "200", (223, False)),
        ("inner", "10", "20", (243, False)),
    ]:
        path = package / f"{name}.py"
        path.write_text(path.read_text().replace(old, new))
        assert run_afresh() == expected, name


# Each stands for a later numba: it works as before, but a private part that we use has another name or shape.
RENAMED_CLASS = """
old = caching.IndexDataCacheFile
del caching.IndexDataCacheFile, registry.cpu_target
import bayesctx.kernels
caching.IndexDataCacheFile = old
"""
CHANGED_METHOD = """
read = caching.IndexDataCacheFile._load_data
caching.IndexDataCacheFile._load_data = lambda self, name, strict: read(self, name)
caching.IndexDataCacheFile.load = lambda self, key: (name := self._load_index().get(key)) and self._load_data(name, 1)
"""
CHANGED_KEY = """
key = caching.Cache._index_key
caching.Cache._index_key = lambda *arguments: repr(key(*arguments))
"""


def test_a_later_numba_falls_back_on_its_own_cache(package):
    script = f"""
import importlib, os, sys
import numba
from numba.core import caching, registry
numba.njit(lambda: 0)()
for number, change in enumerate({[RENAMED_CLASS, CHANGED_METHOD, CHANGED_KEY]!r}):
    if not os.fork():
        numba.config.CACHE_DIR = f"cache{{number}}"
        exec(change)
        for _ in range(2):
            total = importlib.reload(importlib.import_module("sample.main")).total
            print(total(2), bool(total.stats.cache_hits), flush=True)
        os._exit(0)
    os.wait()
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=package.parent, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["121 False", "121 True"] * 3, done.stderr
    assert len(list(package.parent.glob("cache?/*/main.total*.nbi"))) == 3  # our own cache keeps no index


def test_this_numba_uses_our_cache(package):
    run_afresh()
    assert list(package.glob("__pycache__/main.total*.nbc")) and not list(package.glob("__pycache__/*.nbi"))


def test_a_cut_cache_file_is_compiled_again(package):
    run_afresh()
    (cached,) = package.glob("__pycache__/main.total*.nbc")
    cached.write_bytes(cached.read_bytes()[:200])
    assert [run_afresh(), run_afresh()] == [(121, False), (121, True)]


@pytest.mark.skipif(sys.platform != "linux", reason="moves the user's cache with XDG_CACHE_HOME")
@pytest.mark.parametrize("has_user_cache", [True, False])
def test_an_install_that_cannot_be_written_still_runs(package, tmp_path, monkeypatch, has_user_cache):
    (package / "__pycache__").touch()  # a file in the way stops even root
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache" if has_user_cache else package / "__pycache__"))
    assert [run_afresh(), run_afresh()] == [(121, False), (121, has_user_cache)]


def test_jobs_that_start_together_compile_once(package):
    context = multiprocessing.get_context("fork")
    barrier, answers = context.Barrier(3), context.Queue()

    def job():
        barrier.wait()
        answers.put(run_afresh())

    jobs = [context.Process(target=job) for _ in range(3)]
    for each in jobs:
        each.start()
    assert sorted(answers.get(timeout=100) for _ in jobs) == [(121, False), (121, True), (121, True)]
    for each in jobs:
        each.join()


def test_a_job_that_never_finishes_compiling_is_not_waited_for(package, monkeypatch):
    run_afresh()
    (cached,), (lock,) = (package.glob(f"__pycache__/main.total*.{ending}") for ending in ("nbc", "lock"))
    cached.unlink()
    monkeypatch.setattr(kernels, "_PATIENCE", 0.1)
    with lock.open() as held:
        fcntl.flock(held, fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert run_afresh() == (121, False)
