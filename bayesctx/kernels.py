"""How inner loops are compiled: by numba, cached on disk, with no bounds checks (their wrappers check).

The cache is improved through numba's private parts. Where a release of numba has changed them, its own cache is used.
"""

import contextlib
import fcntl
import functools
import hashlib
import inspect
import os
import pickle
import pkgutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

# Everything but the flags that assume finite values: searches use infinity for "unreached".
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}
_PATIENCE = 120.0  # seconds to wait for another job's compiler, which may have been suspended

_sources: dict[str, str] = {}  # the digest of each file with kernels, as it was when imported


def _private(name: str) -> Any:
    """A part of numba that is outside its public interface, or None if this release lacks it."""
    try:
        return pkgutil.resolve_name(name)
    except ImportError, AttributeError:
        return None


@functools.cache
def _start_runtime() -> bool:
    """Start the part of numba that compiled code calls; gives whether this release lets it start alone."""
    start = _private("numba.core.runtime:rtsys.initialize")
    context = _private("numba.core.registry:cpu_target.target_context")
    if not start or not context or len(inspect.signature(start).parameters) != 1:
        return False
    start(context)
    return True


os.register_at_fork(before=_start_runtime)  # Or every worker would do it again.
_NumbaCacheFile: Any = _private("numba.core.caching:IndexDataCacheFile") or object
_CACHE_METHODS = {"load": ["key"], "save": ["key", "data"], "_load_data": ["name"], "_save_data": ["name", "data"]}
_CACHE_FIELDS = ("_version", "_index_name", "_index_path")


class _FilePerKey(_NumbaCacheFile):
    """A cache that many jobs can fill at once, and that notices a change in anything compiled into the kernel.

    numba numbers its files through an unlocked index, so two jobs that compile for different processors or argument
    types can take the same number, and later load each other's machine code. It also watches only the kernel's own
    file, though helpers and constants from others are frozen into it. Here a file is named after all of these.
    """

    function: Any  # a plain function, which a class attribute's annotation would make a method
    options: list[Any]
    turn: contextlib.ExitStack  # holds a lock from a failed `load` until the compiling ends

    def _name(self, key: Any) -> str:
        fields = [getattr(argument, "fields", None) for argument in key[0]]  # a named tuple's repr lacks them
        recipe = self._version, key, fields, self.options, list(_ingredients(self.function, set()))
        return f"{self._index_name.removesuffix('.nbi')}.{hashlib.sha256(repr(recipe).encode()).hexdigest()[:20]}.nbc"

    def save(self, key: Any, data: Any) -> None:
        if not _is_known_key(key):
            super().save(key, data)
            return
        with contextlib.suppress(OSError):  # a full disk only costs compiling again
            self._save_data(self._name(key), data)

    def load(self, key: Any) -> Any:
        if not _is_known_key(key):
            return super().load(key)
        name = self._name(key)
        if (data := self._read(name)) is None:
            self._wait_for_turn()
            data = self._read(name)
        return data

    def _read(self, name: str) -> Any:
        try:
            return self._load_data(name)
        except OSError, EOFError, pickle.UnpicklingError:
            return None

    def _wait_for_turn(self) -> None:
        """Let one job compile for all. On a disk without locks, each does it for itself."""
        deadline = time.monotonic() + _PATIENCE
        with contextlib.suppress(OSError):
            lock = self.turn.enter_context(open(f"{self._index_path}.lock", "ab"))
            while time.monotonic() < deadline:
                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    return
                except BlockingIOError:
                    time.sleep(0.05)


def _is_known_key(key: Any) -> bool:
    """Whether a key of numba's still starts with the kernel's argument types."""
    return isinstance(key, tuple) and bool(key) and isinstance(key[0], tuple | list)


def _known_cache_files(compiled: Any) -> Any:
    """The object that holds a kernel's cache files, if it still has everything that `_FilePerKey` relies on."""
    files = getattr(getattr(compiled, "_cache", None), "_cache_file", None)  # there is none under NUMBA_DISABLE_JIT
    if type(files) is not _NumbaCacheFile or not all(hasattr(files, name) for name in _CACHE_FIELDS):
        return None
    for name, parameters in _CACHE_METHODS.items():
        if not callable(method := getattr(files, name, None)) or [*inspect.signature(method).parameters] != parameters:
            return None
    return files if hasattr(compiled, "compile") else None


def _ingredients(function: FunctionType, visited: set[FunctionType]) -> Iterator[Any]:
    """The digest of a function's file, the constants that it reads, and the same for each helper that it calls."""
    visited.add(function)
    yield _sources.get(function.__code__.co_filename)
    names, package = sorted(_names_in(function.__code__)), function.__module__.partition(".")[0]
    values = [function.__globals__.get(name) for name in names]
    modules = [each for each in values if isinstance(each, ModuleType) and each.__name__.partition(".")[0] == package]
    for value in values + [vars(module).get(name) for module in modules for name in names]:
        if isinstance(value, int | float | str | tuple | np.generic | np.ndarray):
            yield np.asarray(value, object).tolist()
        elif isinstance(helper := getattr(value, "__wrapped__", None), FunctionType) and helper not in visited:
            yield from _ingredients(helper, visited)


def _names_in(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names_in(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        compiled = numba.njit(cache=True, fastmath=_FAST_MATH, **options)(function)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return numba.njit(fastmath=_FAST_MATH, **options)(function)
    if files := _known_cache_files(compiled):
        source = function.__code__.co_filename
        with contextlib.suppress(OSError):
            _sources[source] = hashlib.sha256(Path(source).read_bytes()).hexdigest()
        files.__class__ = _FilePerKey
        files.function, files.options = function, [*sorted(options.items()), *sorted(_FAST_MATH)]
        files.turn = contextlib.ExitStack()
        compiled.compile = _within(files.turn, compiled.compile)
        _load_without_compiler(compiled._cache)
    return compiled


def _load_without_compiler(cache: Any) -> None:
    """Before it loads a kernel, numba imports all that compiling needs, SciPy too, which takes over half a second."""
    usual, direct = getattr(cache, "load_overload", None), getattr(cache, "_load_overload", None)
    if usual and direct and inspect.signature(usual) == inspect.signature(direct):
        cache.load_overload = lambda *arguments: (direct if _start_runtime() else usual)(*arguments)


def _within(stack: contextlib.ExitStack, call: Callable[..., Any]) -> Callable[..., Any]:
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        with stack:
            return call(*arguments, **keywords)

    return wrapped


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function of plain loops over arrays."""
    return _compile(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a small helper into each kernel that calls it."""
    return _compile(function, inline="always")


def bare_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel that allocates nothing. It then counts no references, which dominate some tight loops."""
    has_option = _private("numba.core.cpu:CPUTargetOptions._nrt") is not None
    return _compile(function, _nrt=False) if has_option else _compile(function)
