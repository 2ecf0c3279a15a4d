"""Settings: the defaults in ``conf/``, overridden by a user's TOML files and by options.

In ``conf/``, the comment above a key is its help text. A table whose comment starts with ``Open:`` takes keys that
the defaults lack (a user's own composition, say); any other unknown key is refused.
"""

import copy
import difflib
import functools
import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bayesctx.errors import InputError

_LARGEST_NUMBER = 2**63


class _OutOfRange(InputError):
    """What `require` raises. `Config.build` adds the file and line that gave the setting."""

    setting = ""


def shipped_folder(name: str) -> Path:
    """``conf`` or ``recipes``: inside an installed package, or beside it in a checkout."""
    package = Path(__file__).resolve().parent
    return package / name if (package / name).is_dir() else package.parent / name


@functools.cache
def defaults() -> tuple[dict[str, dict[str, Any]], dict[tuple[str, str], str]]:
    """The default tables, and the comment above each (table, key); a table's own comment has the key ''."""
    tables: dict[str, dict[str, Any]] = {}
    comments: dict[tuple[str, str], str] = {}
    for path in sorted(shipped_folder("conf").glob("*.toml")):
        text = path.read_text(encoding="utf-8")
        tables |= tomllib.loads(text)
        table, pending = "", list[str]()
        for line in text.splitlines():
            if line.startswith("#"):
                pending.append(line.lstrip("# "))
                continue
            if header := re.fullmatch(r"\[(\w+)\]", line):
                table = header[1]
                comments[table, ""] = " ".join(pending)
            elif key := re.match(r"(\w+) *=", line):
                comments[table, key[1]] = " ".join(pending)
            pending = []
    return tables, comments


@dataclass(frozen=True)
class Config:
    """Every setting, by table and key."""

    tables: dict[str, dict[str, Any]]
    # Where a user's file gave a (table, key).
    places: dict[tuple[str, str], tuple[Path, int | None]] = field(default_factory=dict, compare=False, repr=False)
    # Each (table, key) that the user set, in a file or by an option, even if to its default.
    chosen: frozenset[tuple[str, str]] = field(default=frozenset(), compare=False, repr=False)

    @classmethod
    def load(cls, files: Iterable[Path] = (), *, beneath: Iterable[Path] = ()) -> Config:
        """The defaults, overridden by each file in turn. `beneath` are a recipe's own defaults, which come first."""
        return replace(cls(defaults()[0])._with_files(beneath), chosen=frozenset())._with_files(files)

    def _with_files(self, files: Iterable[Path]) -> Config:
        config = self
        for path in files:
            from bayesctx.formats.text import read_text  # only when needed: --help must stay quick

            text = read_text(path)
            config = config.override(_parse(text, path), path, text)
        return config

    def given(self, table: str) -> dict[str, Any]:
        """The settings of a table that the user gave. They win over those that a finished system has stored."""
        return {key: value for key, value in self.tables[table].items() if (table, key) in self.chosen}

    def override(self, changes: Mapping[str, Any], path: Path | None = None, text: str = "") -> Config:
        """A copy with ``{table: {key: value}}`` changed; `path` and `text` only locate errors."""
        tables, places = copy.deepcopy(self.tables), dict(self.places)
        for table, values in changes.items():
            if table not in tables or not isinstance(values, Mapping):
                raise InputError(
                    f"'{table}' is not a table of settings", path, _line(text, table), _hint(table, tables)
                )
            is_open = defaults()[1][table, ""].startswith("Open:")
            for key, value in values.items():
                line = _line(text, table, key)
                if key in tables[table]:
                    value = _like(tables[table][key], value, f"{table}.{key}", path, line)
                elif not is_open:
                    raise InputError(f"[{table}] has no '{key}'", path, line, _hint(key, tables[table]))
                tables[table][key] = value
                places.pop((table, key), None)
                if path:
                    places[table, key] = path, line
        return Config(tables, places, self.chosen | {(table, key) for table in changes for key in changes[table]})

    def __getitem__(self, table: str) -> dict[str, Any]:
        return self.tables[table]

    def build[Options](self, table: str, options: type[Options], **changes: Any) -> Options:
        """The dataclass `options`, whose fields are the table's keys."""
        try:
            return options(**(self.tables[table] | changes))
        except _OutOfRange as error:
            for key in error.setting.replace(",", " ").split():  # a rule may be about several
                if (table, key) in self.places and key not in changes:
                    raise InputError(error.cause, *self.places[table, key], "Change it in this file.") from None
            raise


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:  # endless digits or brackets are not reported as TOML errors
        place = re.search(r"at line (\d+)", str(error))
        line = int(place[1]) if place else None
        if line and (odd := re.search(r"[^\S \t]|[\u200b\u2060]", text.split("\n")[line - 1])):
            cause = f"not valid TOML: column {odd.start() + 1} holds U+{ord(odd[0]):04X}, an odd space"
            raise InputError(cause, path, line, "Replace it with a plain one.") from None
        remedy = 'Write lines of key = value under a [table], with text in straight "quotes", as in conf/.'
        raise InputError(f"not valid TOML: {error}", path, line, remedy) from None


def _like(default: Any, value: Any, name: str, path: Path | None, line: int | None) -> Any:
    """`value` as the default's type; a list's items are held to the type of the default's, if those agree."""
    remedy = f"Write one like its default, {json.dumps(default)}."
    if type(value) in (int, float) and not abs(value) < _LARGEST_NUMBER and value != default:  # or NaN
        raise InputError(f"{name} is too large, or not a number", path, line, remedy)
    if type(default) is float and type(value) is int:
        return float(value)
    if type(value) is not type(default):
        raise InputError(f"{name} = {value!r} is the wrong kind of value", path, line, remedy)
    if isinstance(default, list) and len(set(map(type, default))) == 1:
        return [_like(default[0], item, f"an item of {name}", path, line) for item in value]
    return value


def _line(text: str, *names: str) -> int | None:
    """The line of the last name, looking for each after the one before: tables share key names."""
    position = 0
    for name in names:
        pattern = rf"""^[^#\n]*?(?<![\w-]){re.escape(name)}["']?[ \t]*[].=]"""
        if not (found := re.compile(pattern, re.MULTILINE).search(text, position)):
            return None
        position = found.start()
    return text.count("\n", 0, position) + 1


def _hint(name: str, known: Iterable[str]) -> str:
    spellings = {each.lower(): each for each in known}
    near = difflib.get_close_matches(name.lower(), spellings, n=1)
    return f"Did you mean '{spellings[near[0]]}'?" if near else f"Choose from: {', '.join(sorted(known))}."


def require(condition: bool, setting: str, rule: str) -> None:
    """Refuse a setting that is out of range, as in ``require(beam > 0, "beam", "above 0")``."""
    if not condition:
        error = _OutOfRange(f"the setting '{setting}' must be {rule}", remedy="Change the option or the --config file.")
        error.setting = setting
        raise error
