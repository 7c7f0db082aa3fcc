"""The command line (docs/commands.md). Commands import numpy and the solvers only once they run."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Annotated

import typer

from relaxopf import __version__
from relaxopf.cli import (
    compare,
    day,
    init,
    judge,
    levels,
    opf,
    powerflow,
    reconfigure,
    report,
    run,
    schedule,
    solve,
    table,
    verify,
)
from relaxopf.cli.command import as_command
from relaxopf.cli.interrupts import exit_soon_after_ctrl_c
from relaxopf.cli.terminal import warn
from relaxopf.workers.local import ONE_THREAD

_COMMANDS = (
    init.init,
    powerflow.powerflow,
    solve.solve,
    table.table,
    compare.compare,
    judge.judge,
    verify.verify,
    schedule.schedule,
    reconfigure.reconfigure,
    day.day,
    run.run,
    levels.levels,
    opf.opf,
    report.report,
    report.reproduce,
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    os.environ.update(ONE_THREAD)  # the matrices are small, so BLAS threads only get in each other's way
    if arguments is None:  # the process is the command's own
        exit_soon_after_ctrl_c()
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_relaxopf)
    for command in _COMMANDS:
        app.command()(as_command(command))
    try:
        app(arguments, prog_name="relaxopf")
    except SystemExit as stop:
        return int(stop.code or 0)
    except OSError as error:  # from printing the help; the commands catch their own
        warn(f"error: output: {error.strerror}.")
        return 2
    return 0


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"relaxopf {__version__}")
        raise typer.Exit


def _relaxopf(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Optimal power flow for wind on distribution feeders, with certificates.

    To begin: relaxopf table paper-case4 --out demo
    """
