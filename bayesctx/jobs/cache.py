"""The user's cache folder, for what is slow to make and can always be made again."""

import os
from pathlib import Path


def cache_folder(name: str) -> Path:
    """One of our subfolders, made if need be. Raises `OSError` if that fails, or `RuntimeError` with no home."""
    root = Path(os.environ.get("XDG_CACHE_HOME", ""))
    folder = (root if root.is_absolute() else Path.home() / ".cache") / "bayesctx" / name
    folder.mkdir(parents=True, exist_ok=True)
    return folder
