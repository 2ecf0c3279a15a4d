"""Speech recognition with Bayesian wide phonetic context. docs/python.md describes the names exported here."""

import importlib
import sys
from typing import Any

from bayesctx.moved import OldPaths

__version__ = "0.2.0"

# First in line, or the modules of a moved package would be found in its new folder and loaded a second time.
sys.meta_path.insert(0, OldPaths())

# Imported on first use: the command line must start without numpy. __init__.pyi has their types.
_HOMES = {
    "Alignment": "system.outputs",
    "BayesctxError": "errors",
    "Hypothesis": "system.outputs",
    "InputError": "errors",
    "Span": "formats.spans",
    "System": "exchange.pretrained",
    "Transcript": "system.outputs",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bayesctx' has no attribute '{name}'")
    return getattr(importlib.import_module(f"bayesctx.{_HOMES[name]}"), name)
