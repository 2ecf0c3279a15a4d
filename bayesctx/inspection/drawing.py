"""Directed graphs in Graphviz's language, and images of them by its program ``dot``."""

import shutil
import subprocess
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bayesctx.errors import InputError
from bayesctx.formats.text import replacing, some, visible, write_lines

_TEXT_SUFFIXES, _IMAGE_SUFFIXES = (".dot", ".gv"), (".svg", ".png", ".pdf")
_LABEL_WIDTH = 26
_STYLES = {
    "title": 'shape=plaintext fontname="Helvetica-Bold" fontsize=14',
    "question": 'shape=box style=rounded color="#555555"',
    "state": 'shape=box style=filled fillcolor="#dbe9f6" color="#4a78a8"',
}


@dataclass
class Drawing:
    """Nodes and edges, from the top down or from left to right."""

    is_sideways: bool = False
    _statements: list[str] = field(default_factory=list)

    def node(self, lines: Sequence[str], style: str) -> str:
        """Add a title, a question or a state, and give its name."""
        wrapped = (
            part for line in lines for part in textwrap.wrap(visible(line), _LABEL_WIDTH, break_on_hyphens=False)
        )
        # Graphviz reads entities such as &amp; in labels, and X-SAMPA has \, " and & among its letters.
        label = "\\n".join(part.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") for part in wrapped)
        name = f"n{len(self._statements)}"
        self._statements.append(f'{name} [label="{label}" {_STYLES[style]}]')
        return name

    def edge(self, source: str, target: str, answer: str = "") -> None:
        """Add an arrow, which is dashed if its answer is no."""
        style = f' [label=" {answer}"{" style=dashed" if answer == "no" else ""}]' if answer else ""
        self._statements.append(f"{source} -> {target}{style}")

    def lines(self) -> Iterator[str]:
        """The text that ``dot`` reads."""
        yield "digraph tying {"
        yield "  rankdir=LR" if self.is_sideways else "  ordering=out nodesep=0.15 ranksep=0.3"
        yield '  node [fontname="Helvetica" fontsize=11]'
        yield '  edge [fontname="Helvetica" fontsize=9 color="#555555" arrowsize=0.7]'
        yield from (f"  {statement}" for statement in self._statements)
        yield "}"

    def write(self, path: Path) -> None:
        """Write the text, or an image, as the file's suffix says."""
        if (suffix := path.suffix.lower()) not in (*_TEXT_SUFFIXES, *_IMAGE_SUFFIXES):
            remedy = f"End it in one of {some((*_TEXT_SUFFIXES, *_IMAGE_SUFFIXES))}."
            raise InputError("this name does not say what kind of drawing to make", path, remedy=remedy)
        if suffix in _TEXT_SUFFIXES:
            write_lines(path, self.lines())
            return
        if not (program := shutil.which("dot")):
            remedy = f"Install Graphviz, or write {path.with_suffix('.dot')} and draw it elsewhere."
            raise InputError("an image needs the program 'dot', which is not installed", path, remedy=remedy)
        text = "\n".join(self.lines()).encode()
        drawn = subprocess.run([program, f"-T{suffix[1:]}"], input=text, capture_output=True, check=False)
        if drawn.returncode:
            cause = f"Graphviz could not draw it: {drawn.stderr.decode(errors='replace').strip()}"
            raise InputError(cause, path, remedy="Try an .svg file, or one --position at a time.")
        with replacing(path) as file:
            file.write(drawn.stdout)
