"""What every command has in common: shared options, notes, and one message for each failure."""

from __future__ import annotations

import inspect
import io
import logging
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout, suppress
from functools import partial, wraps
from typing import Any

import typer

from relaxopf.cli.interrupts import INTERRUPTED, lasting_interrupt
from relaxopf.cli.options import DEFAULTS, GROUPS, Verbose
from relaxopf.cli.terminal import warn
from relaxopf.model.errors import InputError
from relaxopf.workers.process import own_process
from relaxopf.workers.relay import listening

LONG_RUN_S = 15.0

_LONG_EXACT = (
    "the method exact lets SCIP solve every row as an independent second solver, which takes time. "
    "--method auto gives the same certificates, usually much sooner."
)


def as_command(function: Callable[..., int]) -> Callable[..., None]:
    """Make a command of a function that returns an exit status. Its groups of options are spelled out."""
    own = inspect.signature(function, eval_str=True).parameters
    groups = {name: parameter.annotation for name, parameter in own.items() if parameter.annotation in GROUPS}
    option = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
    parameters = []
    for name, parameter in own.items():
        if name in groups:
            for key, annotation in GROUPS[groups[name]].items():
                parameters.append(option(f"{name}_{key}", default=DEFAULTS[key], annotation=annotation))
        else:
            parameters.append(parameter)
    if own.keys() & {"solving", "time_limit"} and function.__name__ != "run":  # its stderr is for its events
        parameters.append(option("verbose", default=False, annotation=Verbose))

    @wraps(function)
    def command(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{key: given.pop(f"{name}_{key}") for key in GROUPS[group]})
        slow = given.get("method") == "exact" and function.__name__ not in ("run", "opf")
        log = (
            listening(lambda record: warn(record.getMessage()))
            if given.pop("verbose", False)
            else nullcontext()
        )
        with _note_after(LONG_RUN_S, _LONG_EXACT) if slow else nullcontext(), log:
            raise typer.Exit(_status(lambda: function(**given)))

    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


def _status(run: Callable[[], int]) -> int:
    status = 2
    example: tuple[str, ...] = ()
    try:
        with own_process(), lasting_interrupt(), _notes_shown(), _own_output():
            return run()
    except KeyboardInterrupt:
        status, message = INTERRUPTED, "interrupted"
    except InputError as error:
        message, example = f"error: {error.message}", error.example
    except BrokenPipeError:
        message = "error: standard output was closed before everything was printed."
    except OSError as error:
        message = f"error: {error.filename or 'output'}: {error.strerror or error}."
    except MemoryError:
        message = "error: out of memory. Use fewer levels, samples or workers."
    with suppress(OSError):
        for line in (message, *example):
            warn(line)
    return status


@contextmanager
def _note_after(seconds: float, note: str) -> Iterator[None]:
    timer = threading.Timer(seconds, warn, [f"note: {note}"])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warn(f"note: {record.getMessage()}")


@contextmanager
def _notes_shown() -> Iterator[None]:
    logger, handler = logging.getLogger("relaxopf"), _Notes(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


@contextmanager
def _own_output() -> Iterator[None]:
    """Keep standard output for ``print``. What C libraries and workers write there goes to standard error."""
    stdout = sys.stdout
    if stdout is not sys.__stdout__ or not isinstance(stdout, io.TextIOWrapper) or sys.stderr is None:
        yield
        return
    stdout.flush()
    with open(os.dup(1), "w", encoding=stdout.encoding, errors="backslashreplace") as stream:
        os.dup2(2, 1)
        try:
            with redirect_stdout(stream):
                yield
        finally:
            os.dup2(stream.fileno(), 1)
