"""What all subcommands share: registration, path types and options made from ``conf/``."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from bayesctx.config import Config, defaults

Handler = Callable[..., Any]

EXISTING = click.Path(exists=True, path_type=Path)
EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
EXISTING_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)
NEW_FILE = click.Path(dir_okay=False, path_type=Path)
NEW_FOLDER = click.Path(file_okay=False, path_type=Path)

DEFAULTS_VARIABLE = "BAYESCTX_DEFAULTS"  # files like those of --defaults, and beneath them
COMMANDS: dict[str, click.Command] = {}


def command(name: str, *, example: str) -> Callable[[Handler], click.Command]:
    """Register a subcommand, which also needs a place in `main.SECTIONS`; `example` is a typical call's arguments."""

    def register(handler: Handler) -> click.Command:
        COMMANDS[name] = click.command(name, epilog=f"\b\nExample:\n  bayesctx {name} {example}")(handler)
        return COMMANDS[name]

    return register


def entry_argument(name: str, table: str) -> Callable[[Handler], Handler]:
    """An argument that names an entry of a table of settings; a shell completes those in ``conf/``."""

    def complete(_context: click.Context, _parameter: click.Parameter, start: str) -> list[str]:
        return [entry for entry in defaults()[0][table] if entry.startswith(start)]

    return click.argument(name, shell_complete=complete)


def _note_defaults(context: click.Context, _parameter: click.Parameter, files: tuple[Path, ...]) -> None:
    context.meta[DEFAULTS_VARIABLE] = files


def _default_files() -> list[Path]:
    """A recipe's own settings: those for the whole run, then those of this call's ``--defaults``."""
    listed = os.environ.get(DEFAULTS_VARIABLE, "").split(os.pathsep)
    return [*map(Path, filter(None, listed)), *click.get_current_context().meta.get(DEFAULTS_VARIABLE, ())]


def configured(*tables: str) -> Callable[[Handler], Handler]:
    """Add ``--config`` and an option for each plain key of the tables; the handler gets ``config: Config``."""
    values, comments = defaults()
    keys = [
        (table, key) for table in tables for key, value in values[table].items() if not isinstance(value, dict | list)
    ]

    def decorate(handler: Handler) -> Handler:
        @functools.wraps(handler)
        def with_config(config_files: tuple[Path, ...], **arguments: Any) -> Any:
            changes: dict[str, dict[str, Any]] = {table: {} for table in tables}
            for table, key in keys:
                if (value := arguments.pop(f"{table}__{key}")) is not None:
                    changes[table][key] = value
            return handler(config=Config.load(config_files, beneath=_default_files()).override(changes), **arguments)

        for table, key in reversed(keys):
            default, flag = values[table][key], key.replace("_", "-")
            names = f"--{flag}/--no-{flag}" if isinstance(default, bool) else f"--{flag}"
            text = f"{comments[table, key]} [{table}.{key} = {default!r}]"
            click.option(names, f"{table}__{key}", type=type(default), default=None, help=text)(with_config)
        # Recipes pass their own settings this way, so that the user's --config still wins.
        click.option(
            "--defaults",
            type=EXISTING_FILE,
            multiple=True,
            hidden=True,
            help="A TOML file of a recipe's own defaults, beneath the user's settings.",
            expose_value=False,
            callback=_note_defaults,
        )(with_config)
        return click.option(
            "--config",
            "config_files",
            type=EXISTING_FILE,
            multiple=True,
            envvar="BAYESCTX_CONFIG",
            show_envvar=True,
            help="A TOML file that overrides conf/; may be repeated.",
        )(with_config)

    return decorate
