"""A quicker start for the commands that someone waits for. On a short recording, most of their time goes on imports."""

import contextlib
import gc
import importlib.util
import sys
from collections.abc import Iterator

# SciPy imports every name of NumPy's, and so these large packages, which neither it nor we use.
_UNUSED_IN_NUMPY = ("f2py", "testing")


@contextlib.contextmanager
def quick_imports() -> Iterator[None]:
    """A block that imports the library. It changes nothing in a program that has NumPy already."""
    if "numpy" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()  # Imports make many objects and no garbage, so the collector need never look at them.
    try:
        for name in _UNUSED_IN_NUMPY:
            _load_on_first_use("numpy", name)
        yield
    finally:
        gc.freeze()
        gc.enable()


def _load_on_first_use(package: str, name: str) -> None:
    spec = importlib.util.find_spec(f"{package}.{name}")
    if spec and spec.loader and spec.name not in sys.modules:
        spec.loader = importlib.util.LazyLoader(spec.loader)
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        setattr(sys.modules[package], name, module)
