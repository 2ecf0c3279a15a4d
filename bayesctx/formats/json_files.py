"""Our own JSON files, each with its kind and its version."""

import json
from pathlib import Path
from typing import Any

from bayesctx.errors import InputError, NewerFileError
from bayesctx.formats.text import read_text, write_lines


def write_json(path: Path, kind: str, version: int, content: dict[str, Any]) -> None:
    """Write a file that `read_json` reads."""
    write_lines(path, [json.dumps({"kind": kind, "version": version} | content, indent=1)])


def read_json(path: Path, kind: str, version: int) -> dict[str, Any]:
    """A JSON object of this kind, and of this version or an earlier one."""
    remedy = "Check the path, and that the stage which writes it has finished."
    if not path.is_file():
        raise InputError(f"there is no file of {kind} here", path, remedy=remedy)
    try:
        stored = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not a file of {kind}", path, getattr(error, "lineno", None), remedy) from None
    if not isinstance(stored, dict) or stored.get("kind") != kind or type(stored.get("version")) is not int:
        raise InputError(f"this is not a file of {kind}", path, remedy=remedy)
    if stored["version"] > version:
        cause = f"this file of {kind} has version {stored['version']}; this release reads up to {version}"
        raise NewerFileError(cause, path, remedy="Upgrade bayesctx.")
    return stored
