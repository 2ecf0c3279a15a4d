"""The command line as a whole: its help, its completion, and what the manuals and recipes say of it."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from collections import Counter
from pathlib import Path

import click
import pytest

import bayesctx
from bayesctx.cli.main import SECTIONS, program

ROOT = Path(__file__).parents[1]
MAKER = runpy.run_path(str(ROOT / "docs/make_commands.py"))
PROGRAM = program()
NAMES = " ".join(SECTIONS.values()).split()
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
ARGUMENT_ORDER = "context composition vocabulary data lang lm graph alignments lattices lists model scores out".split()


def flags_of(command):
    options = [each for each in command.params if isinstance(each, click.Option)]
    return ["--help", *(flag for option in options for flag in (*option.opts, *option.secondary_opts))]


def test_help_lists_every_subcommand_once_in_pipeline_order(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    status, out, _ = cli("--help")
    listed = re.findall(r"^  ([a-z][a-z0-9-]+)  ", out, re.MULTILINE)
    assert status == 0 and listed == NAMES and sorted(listed) == sorted(PROGRAM.commands)
    assert re.findall(r"^(\S.*):$", out, re.MULTILINE) == ["Options", *SECTIONS]
    pipeline = """transcribe prepare-corpus prepare-lang mfcc train-mono train-tri train-component make-graph decode
        make-nbest score-segments estimate-weights rescore results report make-system""".split()
    assert [name for name in listed if name in pipeline] == pipeline
    assert not re.search(r"\w\.\.\.$", out, re.MULTILINE), "a summary is cut short"


def test_version(cli):
    assert cli("--version") == (0, f"bayesctx, version {bayesctx.__version__}\n", "")


def test_help_imports_nothing_heavy():
    call = [sys.executable, "-X", "importtime", "-m", "bayesctx", "--help"]
    report = subprocess.run(call, capture_output=True, text=True, check=True).stderr
    imported = set(re.findall(r"\| +(\w+)", report))
    assert "click" in imported and not imported & {"numpy", "scipy", "numba", "matplotlib", "soundfile", "tqdm"}


@pytest.mark.parametrize("name", NAMES)
def test_help_shows_an_example_that_parses(name, cli, monkeypatch):
    command = PROGRAM.commands[name]
    example = MAKER["example_of"](command)
    assert example in cli(name, "--help")[1]
    monkeypatch.setattr(click.Path, "convert", lambda _self, value, *_: value)  # the example's files do not exist
    words = shlex.split(example)
    assert words[:2] == ["bayesctx", name]
    command.make_context(name, words[2:])


def test_subcommands_share_their_conventions():
    for name, command in PROGRAM.commands.items():
        arguments = [each.name for each in command.params if isinstance(each, click.Argument)]
        known = [each for each in arguments if each in ARGUMENT_ORDER]
        assert known == sorted(known, key=ARGUMENT_ORDER.index), name
        assert max(Counter(flags_of(command)).values()) == 1, f"two options of {name} have one name"
        for option in command.params:
            assert isinstance(option, click.Argument) or re.match(r"[^\s\[]", option.help or ""), (name, option.name)


@pytest.mark.parametrize("name", ["recipe", "prepare-corpus"])
def test_help_names_every_choice(name):
    command = PROGRAM.commands[name]
    assert set(command.params[0].type.choices) <= set(re.findall(r"\w+", command.help))


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
def test_each_shell_gets_a_completion_script(shell, cli, monkeypatch):
    monkeypatch.setenv("_BAYESCTX_COMPLETE", f"{shell}_source")
    status, out, _ = cli()
    assert status == 0 and f"_BAYESCTX_COMPLETE={shell}_complete" in out


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("make-", "plain,make-graph plain,make-nbest plain,make-system plain,make-aligner"),
        ("decode --lat", "plain,--lattice-beam"),
        ("decode da", "dir,da"),
        ("decode --config my", "file,my"),
        ("transcribe no/such/system talk", "file,talk"),
        ("transcribe --format s", "plain,srt"),
        ("train-component L3", "plain,L3"),
        ("score-segments C1L3", "plain,C1L3R3 plain,C1L3R3-gmm"),
        ("recipe d", "plain,demo"),
        ("recipe demo --work ex", "file,ex"),
    ],
)
def test_completion(typed, offered, cli, monkeypatch):
    monkeypatch.setenv("_BAYESCTX_COMPLETE", "bash_complete")
    monkeypatch.setenv("COMP_WORDS", f"bayesctx {typed}")
    monkeypatch.setenv("COMP_CWORD", str(len(typed.split())))
    status, out, _ = cli()
    assert (status, out.split()) == (0, offered.split())


@pytest.mark.parametrize("columns", [40, 200])
def test_the_reference_is_up_to_date(columns, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(columns))
    monkeypatch.setattr(os, "cpu_count", lambda: columns)
    assert MAKER["reference"]() == MAKER["PAGE"].read_text(encoding="utf-8"), "run 'make docs'"


def unknown_names(text):
    """The subcommands and options that Markdown or a script uses, and that do not exist."""
    calls = re.findall(r"(?:^[ $]*|[`'(/]|[|&;)] +)bayesctx ([a-z][a-z0-9-]*)([^`'\n|;#)]*)", text, re.MULTILINE)
    calls += [call for call in re.findall(r"`([a-z0-9-]+)( [^`\n]*)`", text) if call[0] in NAMES]
    for name, rest in calls:
        if name not in NAMES:
            if ", " not in rest:  # else a phrase, like the header 'bayesctx data directory, version 1'
                yield name
            continue
        known = flags_of(PROGRAM.commands[name])
        if name == "recipe":
            scripts = [ROOT / "recipes/steps/common.sh", *ROOT.glob("recipes/*/run.sh")]
            known += re.findall(r"--[a-z-]+", "".join(path.read_text(encoding="utf-8") for path in scripts))
        yield from (f"{name} {flag}" for flag in re.findall(r"(?<![\w-])--[a-z][\w-]*", rest) if flag not in known)


def test_unknown_names_are_noticed():
    text = "bayesctx decode --beam 9 --bean 9\n$ bayesctx dance\nUse `mfcc --rat 8` or `bayesctx score --map m`."
    assert list(unknown_names(text)) == ["decode --bean", "dance", "mfcc --rat"]


@pytest.mark.parametrize(
    "path", [*PAGES, *sorted(ROOT.glob("recipes/*/*.sh"))], ids=lambda path: str(path.relative_to(ROOT))
)
def test_manuals_and_recipes_name_only_what_exists(path):
    text = path.read_text(encoding="utf-8").replace("\\\n", " ")
    if path.suffix == ".md":  # a line of prose may start with the program's name
        parts = re.split(r"^ *```.*$", text, flags=re.MULTILINE)
        parts[::2] = [re.sub(r"^bayesctx ", "", prose, flags=re.MULTILINE) for prose in parts[::2]]
        text = "".join(parts)
    assert not list(unknown_names(text))
