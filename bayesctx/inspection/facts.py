"""What ``info`` finds is a nested dictionary of JSON values. This module lays one out for a terminal."""

import itertools
import os
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from bayesctx.formats.text import visible

Facts = dict[str, Any]

_WIDTH, _WIDEST_NAME = 118, 34
_MOST_ITEMS = 12  # of a list


class Inline(dict[str, Any]):
    """Settings, which run on as ``key=value`` instead of taking a line each."""


def fact_lines(facts: Mapping[str, Any], indent: str = "") -> Iterator[str]:
    """A line for each fact, with the values in one column. A dictionary's facts are indented beneath its name."""
    if type(facts.get("bytes")) is int:
        facts = dict(("size", size_text(value)) if name == "bytes" else (name, value) for name, value in facts.items())
    plain = {name: visible(name) for name, value in facts.items() if not _is_block(value)}
    width = max((len(name) for name in plain.values() if len(name) <= _WIDEST_NAME), default=0)
    for name, value in facts.items():
        if name not in plain:
            yield f"{indent}{visible(name)}:"
            yield from fact_lines(value, indent + "  ")
            continue
        yield from textwrap.wrap(
            visible(as_text(value)) or "-",
            _WIDTH,
            initial_indent=f"{indent}{plain[name]:<{width}}  ",
            subsequent_indent=" " * (len(indent) + width + 2),
            break_long_words=False,
            break_on_hyphens=False,
        )


def as_text(value: Any) -> str:
    """A JSON value in short. A long list is given by its length and its first items."""
    if isinstance(value, dict):
        return " ".join(f"{key}={_setting(each)}" for key, each in value.items())
    if isinstance(value, list | tuple):
        if any(isinstance(each, list | tuple | dict) for each in value):
            rows = " ".join(map(_setting, value[: _MOST_ITEMS + 1]))
            return rows if len(value) <= _MOST_ITEMS and len(rows) <= 2 * _WIDTH else counted(len(value), "row")
        shown = ", ".join(map(as_text, value[:_MOST_ITEMS]))
        return f"{shown}, ... ({len(value):,} in all)" if len(value) > _MOST_ITEMS else shown or "none"
    if value is None or isinstance(value, bool):
        return {None: "none", True: "yes", False: "no"}[value]
    return f"{value:,}" if isinstance(value, int) else f"{value:.6g}" if isinstance(value, float) else str(value)


def counted(count: int, noun: str) -> str:
    """As in ``1 file`` and ``2,000 files``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def size_text(size: int) -> str:
    """Bytes, as in ``12.3 MB``."""
    power = next(power for power in itertools.count() if size < 1000 ** (power + 1) or power == 4)
    return f"{size / 1000**power:.1f} {' kMGT'[power]}B" if power else f"{size} B"


def shown(path: Path) -> str:
    """A path from the current folder, if it lies inside."""
    here = Path(os.getcwd())
    return str(path.relative_to(here) if path.is_relative_to(here) else path)


def _setting(value: Any) -> str:
    """As it would be written in a file of settings, but for the quotes."""
    if isinstance(value, dict | list | tuple):
        return f"({as_text(value)})"
    return str(value).lower() if isinstance(value, int) else as_text(value)


def _is_block(value: Any) -> bool:
    return isinstance(value, dict) and not isinstance(value, Inline) and bool(value)
