"""Finding a corpus's files, in whatever letter case and wrapping folders a copy has."""

import heapq
import os
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from bayesctx.errors import InputError, Report, warn
from bayesctx.formats.audio import AUDIO_SUFFIXES

_MAX_FOLDERS_SEARCHED = 2000  # so that a wrong folder, such as a home folder, is refused quickly


class _Candidate(NamedTuple):
    """A folder that is still to be searched; the least comes first."""

    is_unlikely: bool
    level: int
    path: Path


def listing(folder: Path | None) -> dict[str, Path]:
    """What a folder holds, by lower-case name and without hidden files; nothing if it is not a readable folder."""
    try:
        names = sorted(os.listdir(folder)) if folder else []
    except OSError:
        return {}
    return {name.lower(): Path(folder or "", name) for name in names if not name.startswith(".")}


def child(folder: Path | None, relative: str) -> Path | None:
    """``folder/relative`` in any letter case, if it exists."""
    for part in relative.split("/"):
        folder = listing(folder).get(part.lower())
    return folder


def folders_under(
    top: Path,
    depth: int,
    stop: Callable[[Path], bool] = lambda _: False,
    *,
    likely: str = "",
    give_up: Report = warn,
) -> Iterator[Path]:
    """`top`, then the folders up to `depth` levels below it, nearest first; none below where `stop` holds.

    Folders with the pattern `likely` in their names, and all below them, come before the others. That finds a corpus
    among many, where the search would otherwise give up first.
    """
    queue, searched = [_Candidate(True, 0, Path(os.path.abspath(top)))], 0
    is_cut_short = False
    while queue:
        is_unlikely, level, folder = heapq.heappop(queue)
        yield folder
        if level == depth or stop(folder):
            continue
        if searched == _MAX_FOLDERS_SEARCHED:
            is_cut_short = True
            continue
        searched += 1
        for name, path in listing(folder).items():
            if os.path.isdir(path):
                is_named_so = bool(likely and re.search(likely, name))
                heapq.heappush(queue, _Candidate(is_unlikely and not is_named_so, level + 1, path))
    if is_cut_short:
        remedy = "Give the corpus's own folder, not one far above it."
        give_up(InputError(f"the search gave up after {searched} folders", top, remedy=remedy))


def files_under(top: Path) -> Iterator[Path]:
    """Every file below `top` but hidden ones, in a fixed order, following each linked folder once."""
    seen = set()
    for folder, inner, names in os.walk(os.path.abspath(top), followlinks=True):
        if (real := os.path.realpath(folder)) in seen:
            inner.clear()
            continue
        seen.add(real)
        inner[:] = sorted(name for name in inner if not name.startswith(".") and name != "__MACOSX")
        yield from (Path(folder, name) for name in sorted(names) if not name.startswith("."))


def audio_by_stem(files: Iterable[Path]) -> dict[str, Path]:
    """The audio among `files`, by lower-case name without suffix; of several encodings, the best."""
    audio = [path for path in files if path.suffix.lower() in AUDIO_SUFFIXES]
    audio.sort(key=lambda path: -AUDIO_SUFFIXES.index(path.suffix.lower()))
    return {path.stem.lower(): path for path in audio}


def not_found(corpus: Path, name: str, looked_for: str, source: str) -> InputError:
    """The error for a missing or wrong corpus folder."""
    state = f"this is not {name}" if corpus.is_dir() else f"there is no such folder, so no {name}"
    return InputError(f"{state}: looked for {looked_for}", corpus, remedy=f"Get it from {source}, and give its folder.")


def check_outside(out: Path, corpus: Path) -> None:
    """Refuse to write into a corpus."""
    if out.resolve().is_relative_to(corpus.resolve()):
        raise InputError(f"the output would be inside the corpus {corpus}", out, remedy="Choose a folder outside it.")
    for name in ("train", "dev", "test"):
        if corpus.resolve().is_relative_to((out / name).resolve()):
            raise InputError(f"the output {name} would replace the corpus", out, remedy="Choose another folder.")
