"""The pieces of the page. Any string is escaped on its way in, unless it is `Html`."""

import html
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from bayesctx.evaluate.bootstrap import Interval

# Pages without charts must not wait for matplotlib, and a dataclass's field would set off a lazy import.
if TYPE_CHECKING:
    from matplotlib.figure import Figure

ABSENT = "–"
_LONG_CELL = 28  # characters; a longer cell may wrap


class Html(str):
    """Text that is already markup."""


def joined(parts: Iterable[str]) -> Html:
    """Plain and marked-up parts, end to end."""
    return Html("".join(part if isinstance(part, Html) else html.escape(part) for part in parts))


def tag(name: str, *content: str, **attributes: str) -> Html:
    """An element; ``class_`` stands for ``class``, and an empty attribute is left out."""
    pairs = "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items() if value)
    return Html(f"<{name}{pairs}>{joined(content)}</{name}>")


def code(text: str) -> Html:
    return tag("code", text)


class NotRun(Html):
    """What a part lacks, and the `option` that would run it. The page gathers these in one line."""

    option: str


def not_run(what: str, option: str) -> NotRun:
    """Stands for an experiment that is missing."""
    missing = NotRun(html.escape(what))
    missing.option = option
    return missing


def note(*text: str) -> Html:
    """The one line of a part that has nothing to show."""
    return tag("p", *text, class_="missing")


def number(value: float | None, digits: int = 0) -> str:
    """With commas between thousands and a true minus sign."""
    if value is None:
        return ABSENT
    return f"{round(value, digits) + 0.0:,.{digits}f}".replace("-", "−").replace("inf", "∞")


def bounds(value: Interval) -> str:
    return f"[{number(value.low, 1)}, {number(value.high, 1)}]"


def rate(value: Interval | None) -> str:
    """An error rate or accuracy and its interval."""
    return joined([number(value.value, 2), " ", tag("small", bounds(value))]) if value else ABSENT


def gain(value: Interval | None) -> str:
    """A reduction and its interval; bold if that excludes zero."""
    if not value:
        return ABSENT
    return joined(
        [tag("b" if value.excludes_zero else "span", number(value.value, 1)), " ", tag("small", bounds(value))]
    )


@dataclass(frozen=True)
class Table:
    """A row of one cell is a heading. The first `labels` columns are text, and the rest figures."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1

    def html(self, count: int) -> Html:
        def cells(name: str, row: Sequence[str]) -> Iterator[Html]:
            if len(row) == 1:
                yield tag("th", row[0], colspan=str(len(self.header)), class_="group")
                return
            for column, cell in enumerate(row):
                kinds = {"text": column < self.labels, "long": len(re.sub("<[^>]*>", "", cell)) > _LONG_CELL}
                yield tag(name, cell, class_=" ".join(kind for kind, applies in kinds.items() if applies))

        body = (tag("tr", *cells("td", row)) for row in self.rows)
        table = tag("table", tag("thead", tag("tr", *cells("th", self.header))), tag("tbody", *body))
        caption = tag("figcaption", tag("b", f"Table {count}. "), self.caption)
        return tag("figure", caption, tag("div", table, class_="scroll", tabindex="0"), class_="table")


@dataclass(frozen=True)
class Chart:
    """`name` is that of its files under ``--figures``."""

    name: str
    caption: str
    figure: Figure


Block = Html | Table | Chart
