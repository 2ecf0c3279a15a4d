"""The options of every sharded subcommand."""

import functools
import re
from collections.abc import Callable
from typing import Any

import click

from bayesctx.cli.common import Handler, configured
from bayesctx.config import Config
from bayesctx.jobs.options import JobOptions, SlurmOptions, usable_cores


class _Parameters(list[click.Parameter]):
    """A handler's options, in which `sharded` and `configured` share one ``--config``, whichever comes first."""

    def append(self, parameter: click.Parameter) -> None:
        self[:] = [*(other for other in self if other.name != parameter.name), parameter]


def _share(_context: click.Context, _parameter: click.Parameter, text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    found = re.fullmatch(r"([0-9]+)/([0-9]+)", text)
    if not found or not 1 <= int(found[1]) <= int(found[2]):
        raise click.BadParameter(f"'{text}' is not K/N with K from 1 to N, as in 3/10.")
    return int(found[1]), int(found[2])


def nj_option(text: str) -> Callable[[Handler], Handler]:
    """``--nj``, with this help."""
    return click.option(
        "--nj", type=click.IntRange(min=1), metavar="N", envvar="BAYESCTX_NJ", show_envvar=True, help=text
    )


def sharded(handler: Handler) -> Handler:
    """Add ``--nj``, ``--cmd``, ``--job`` and ``--merge``; the handler gets ``jobs: JobOptions``."""
    parameters = _Parameters(getattr(handler, "__click_params__", []))
    takes_config = any(parameter.name == "config_files" for parameter in parameters)

    @functools.wraps(handler)
    def with_jobs(nj: int | None, cmd: str, job: tuple[int, int] | None, merge: bool, **arguments: Any) -> Any:
        context = click.get_current_context()
        if not takes_config:
            arguments.pop("config_files", None)
        if job and context.get_parameter_source("nj") is not click.core.ParameterSource.COMMANDLINE:
            nj = 1  # the outside scheduler gave this share one core
        cluster = Config.load(context.params["config_files"]).build("slurm", SlurmOptions)
        jobs = JobOptions(nj or usable_cores(), cmd, job, merge, cluster)
        if cmd != "slurm":
            return handler(jobs=jobs, **arguments)
        from bayesctx.jobs.cluster import sharing_jobs
        from bayesctx.jobs.stage import signals_as_exits

        with signals_as_exits(), sharing_jobs():
            return handler(jobs=jobs, **arguments)

    vars(with_jobs)["__click_params__"] = parameters
    if not takes_config:
        parameters.extend(vars(configured()(lambda: None))["__click_params__"])
    for option in (
        click.option("--merge", is_flag=True, help="Finish after --job; exits with 75 if the jobs must run again."),
        click.option("--job", metavar="K/N", callback=_share, help="Do only share K of N, for your own scheduler."),
        click.option(
            "--cmd",
            metavar="CMD",
            default="local",
            envvar="BAYESCTX_CMD",
            show_envvar=True,
            help="Where jobs run: local (the default), slurm, or a command like 'queue.pl --mem 4G'.",
        ),
        nj_option("Jobs at once; by default, one for each core. Results do not depend on it."),
    ):
        option(with_jobs)
    return with_jobs
