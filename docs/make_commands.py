"""Write docs/commands.md from the parser and conf/: ``make docs``.

It reads what the commands declare and uses none of click's formatting, which varies with the terminal and the release.
"""

import inspect
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import click

from bayesctx.cli.jobs import sharded
from bayesctx.cli.main import SECTIONS, program
from bayesctx.config import defaults

PAGE = Path(__file__).with_name("commands.md")

_INTRODUCTION = """\
<!-- Written by `make docs` from bayesctx/cli and conf/. Edit those, not this page. -->
# Commands

`bayesctx SUBCOMMAND --help` (or `-h`) prints what this page says of a subcommand. Results go to standard output;
progress, warnings and errors go to standard error. These options come before the subcommand:
"""

_CONVENTIONS = """\
## Arguments

Inputs come before the output. A stage takes those that it needs in the order of this table, after the CONTEXT,
COMPOSITION or VOCABULARY that it works on. `...` marks an argument that may be repeated.

| Argument | What it is | Made by |
|---|---|---|
| DATA | A data directory | `prepare-corpus`; `mfcc` adds its features |
| LANG | A language folder: the lexicon and its phones | `prepare-lang` |
| LM | A language model | `prepare-lm`, `train-lm` |
| GRAPH | A decoding graph | `make-graph` |
| ALIGNMENTS | A folder with alignments of DATA | `train-mono`, `train-tri`, `force-align` |
| LATTICES | A folder of lattices | `decode` |
| LISTS | A folder of N-best lists, or of lattices | `make-nbest`, `import-nbest`, `decode` |
| MODEL | An acoustic model's folder | `train-mono`, `train-tri` and the other trainers |
| SCORES | Components' scores of LISTS | `score-segments` |
| NETWORK | A neural network's folder, which also serves as a MODEL | `train-network` |
| TUNED | A folder of the settings that dev chose | `tune-first-pass`, `estimate-weights` |
| SYSTEM | A finished system | `make-system`, `update-system` |
| WORK | A recipe's `--work` folder | |

## Shell completion

Tab completes subcommands, options, their choices, paths, and the contexts and compositions in `conf/`. With `bayesctx`
on your PATH, add one line:

| Shell | File | Line |
|---|---|---|
| bash 4.4 or newer | `~/.bashrc` | `eval "$(_BAYESCTX_COMPLETE=bash_source bayesctx)"` |
| zsh | `~/.zshrc`, after `compinit` | `eval "$(_BAYESCTX_COMPLETE=zsh_source bayesctx)"` |
| fish | `~/.config/fish/completions/bayesctx.fish` | `_BAYESCTX_COMPLETE=fish_source bayesctx \\| source` |

## Shared options

A subcommand marked *Jobs* takes all of these; see [cluster.md](cluster.md). One marked *Settings* takes `--config`.
"""

_SETTINGS = """\
## Settings

Each table holds defaults from `conf/`. A recipe may replace some by its own (`--defaults FILE`, `BAYESCTX_DEFAULTS`).
Your `--config` file overrides both, and an option overrides the file. A subcommand that links to a table takes its keys
as options: `max_active` is `--max-active`, and `mbr` is `--mbr` or `--no-mbr`.
Keys whose values are lists or tables are set only in a file:

```toml
[decode]
beam = 15.0
```
"""


def reference() -> str:
    """The whole page."""
    group = program()
    shared = sharded(lambda: None)
    job_options = _options(click.command("jobs")(shared))
    lines = [_INTRODUCTION, *_option_table(_options(group)), "| Section | Subcommands |", "|---|---|"]
    lines += [_row(title, ", ".join(f"[{n}](#{n})" for n in names.split())) for title, names in SECTIONS.items()]
    lines += ["", _CONVENTIONS, *_option_table(job_options)]
    for title, names in SECTIONS.items():
        lines += [f"## {title}", ""]
        for name in names.split():
            lines += _subcommand(group.commands[name], {option.name for option in job_options})
    return "\n".join([*lines, _SETTINGS, *_settings()])


def example_of(command: click.Command) -> str:
    """The call that ends a subcommand's help."""
    return (command.epilog or "").splitlines()[-1].strip()


def _subcommand(command: click.Command, job_names: set[str | None]) -> Iterator[str]:
    options = _options(command)
    names = {option.name for option in options}
    shared = job_names if job_names <= names else {"config_files"}
    tables = dict.fromkeys(table for option in options if (table := _table_of(option)))
    arguments = [_argument(each) for each in command.params if isinstance(each, click.Argument)]
    yield from (f"### {command.name}", "", f"`{' '.join([str(command.name), *arguments])}`", "")
    yield from (_plain(inspect.cleandoc(command.help or "")), "", "```sh", example_of(command), "```", "")
    yield from _option_table([each for each in options if each.name not in shared and not _table_of(each)])
    marks = ["[Jobs](#shared-options)."] if shared == job_names else []
    if "config_files" in names and (tables or not marks):
        links = ", ".join(f"[{table}](#table-{table})" for table in tables)
        marks.append(f"[Settings](#settings){': ' + links if links else ''}.")
    if marks:
        yield from (" ".join(marks), "")


def _options(command: click.Command) -> list[click.Option]:
    return [each for each in command.params if isinstance(each, click.Option) and not each.hidden]


def _table_of(option: click.Option) -> str:
    """The table of an option that `configured` made."""
    return str(option.name).rpartition("__")[0]


def _argument(argument: click.Argument) -> str:
    return argument.metavar or str(argument.name).upper() + ("..." if argument.nargs == -1 else "")


def _option_table(options: Iterable[click.Option]) -> list[str]:
    rows = []
    for option in options:
        text = option.help or ""
        text += f" [default: {option.default}]" if option.show_default else ""
        text += f" [env var: {option.envvar}]" if option.envvar else ""
        usage = ", ".join(option.opts) + ("" if option.is_flag else f" {option.metavar or _value(option.type)}")
        rows.append(_row(f"`{usage}`", _plain(text)))
    return ["| Option | Meaning |", "|---|---|", *rows, ""] if rows else []


def _value(kind: Any) -> str:
    if isinstance(kind, click.Choice):
        return "|".join(kind.choices)
    if isinstance(kind, click.Path):
        return "PATH" if kind.file_okay and kind.dir_okay else "FILE" if kind.file_okay else "DIRECTORY"
    return "INTEGER" if isinstance(kind, click.IntRange) else str(kind.name).upper()


def _settings() -> Iterator[str]:
    tables, comments = defaults()
    for table, values in sorted(tables.items()):
        yield from (f"### Table {table}", "")
        about = comments[table, ""]
        if about.startswith("Open:"):
            about = about.removeprefix("Open:").strip()
            entries = ", ".join(f"`{key}`" for key in values)
            yield from (f"{_plain(about[0].upper() + about[1:])} A file may add entries to these: {entries}.", "")
            continue
        if about:
            yield from (_plain(about), "")
        yield from ("| Key | Default | Meaning |", "|---|---|---|")
        for key, value in values.items():
            yield _row(f"`{key}`", f"`{json.dumps(value)}`", _plain(comments[table, key]))
        yield ""


def _plain(text: str) -> str:
    """Help text as Markdown, which would hide a word like <unk>."""
    return text.replace("<", "\\<")


def _row(*cells: str) -> str:
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
