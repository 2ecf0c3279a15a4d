"""The errors that a user can mend; the command line prints them without a traceback."""

import logging
from collections.abc import Callable
from os import PathLike


class BayesctxError(Exception):
    """A failure whose message is the whole story."""


class InputError(BayesctxError):
    """Bad input, printed as ``file:line: cause. Remedy.``"""

    def __init__(
        self, cause: str, path: str | PathLike[str] | None = None, line: int | None = None, remedy: str | None = None
    ) -> None:
        super().__init__(cause, path, line, remedy)
        self.cause, self.path, self.line, self.remedy = cause, path, line, remedy

    def __str__(self) -> str:
        place = "".join(f"{part}:" for part in (self.path, self.line) if part is not None)
        remedy = f" {self.remedy}" if self.remedy else ""
        return f"{place} {self.cause.rstrip('.')}.{remedy}".strip()


class NewerFileError(InputError):
    """A file from a later release. Code that passes over unsuitable files must not pass over this one."""


Report = Callable[[InputError], None]  # what a reader does with each problem that it finds


def refuse(error: InputError) -> None:
    """The `Report` that stops at the first problem."""
    raise error


def warn(error: InputError) -> None:
    """The `Report` that logs a problem and goes on."""
    logging.getLogger("bayesctx").warning("%s", error)
