"""Run SCIP's search so that it can be interrupted, and leaves the caller's process as it is."""

from __future__ import annotations

import math
import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from tempfile import TemporaryFile

from pyscipopt import SCIP_EVENTTYPE, Model

from relaxopf.search.log import PhaseLog
from relaxopf.workers.process import is_own_process
from relaxopf.workers.threads import interruptibly

_WARNING = re.compile(rb"Cannot set \w+ tolerance to small value \S+ without GMP[^\n]*\n")


def optimize(
    scip: Model, tell: Callable[[PhaseLog, int, float, float], None] | None = None, *, lengthy: bool = True
) -> Exception | None:
    """Search, and return what SCIP raised, if anything. ``tell`` logs its nodes, incumbent and bound,
    and does so on the way too if the search may be ``lengthy``.

    SCIP would catch Ctrl-C with a handler of its own. In another thread it needs none.
    """

    def search() -> Exception | None:
        try:
            scip.optimizeNogil()
        except Exception as error:
            return error
        return None

    scip.setParam("misc/catchctrlc", False)
    log = PhaseLog("SCIP")
    if tell and log.wanted and lengthy:
        events = [SCIP_EVENTTYPE.NODESOLVED, SCIP_EVENTTYPE.LPSOLVED]
        scip.attachEventHandlerCallback(lambda *_: tell(log, *_figures(scip)) if log.due else None, events)
    with nullcontext() if log.wanted else without_chatter():  # which would hold the log back too
        error = interruptibly(search, scip.interruptSolve)
    if tell and log.wanted and error is None:
        tell(log, *_figures(scip))
    return error


def _figures(scip: Model) -> tuple[int, float, float]:
    primal, dual = (
        x * math.inf if scip.isInfinity(abs(x)) else x for x in (scip.getPrimalbound(), scip.getDualbound())
    )
    return scip.getNTotalNodes(), primal, dual


@contextmanager
def without_chatter() -> Iterator[None]:
    """Keep one harmless warning of SCIP's LP solver, which no setting silences, off the terminal.

    That takes holding back standard error, which only the main thread of relaxopf's own process may do.
    """
    with ExitStack() as stack:
        if is_own_process() and threading.current_thread() is threading.main_thread():
            with suppress(OSError):  # no standard error, or no room for the file
                stack.enter_context(_held())
        yield


@contextmanager
def _held() -> Iterator[None]:
    with TemporaryFile() as held, open(os.dup(2), "wb") as original:
        os.dup2(held.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(original.fileno(), 2)
            held.seek(0)
            original.write(_WARNING.sub(b"", held.read()))
