"""Whose process this is. relaxopf changes shared state only in the command line and in its own workers."""

from __future__ import annotations

import atexit
import ctypes
import gc
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # of glibc's malloc.h
_LARGEST_KEPT_BYTES = 24_000_000
_YOUNG_OBJECTS = 100_000  # between collections of garbage

SOLVER_THREAD = "relaxopf-solver"
"""How the names of the threads begin that only run a solver."""

_claims: list[None] = []


def is_own_process() -> bool:
    return bool(_claims)


def is_undisturbed() -> bool:
    """Whether shared state can be changed and put back without any code of the caller's seeing it."""
    return (
        is_own_process()
        or sum(not thread.name.startswith(SOLVER_THREAD) for thread in threading.enumerate()) == 1
    )


@contextmanager
def own_process() -> Iterator[None]:
    """Inside this, relaxopf may redirect standard error and set matplotlib's style."""
    _keep_freed_memory()
    _collect_seldom()
    _claims.append(None)
    try:
        yield
    finally:
        _claims.pop()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """As in a worker, so that large batches round alike; unless another thread could see the change."""
    if is_own_process() or not is_undisturbed():
        yield
        return
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        yield


def _collect_seldom() -> None:
    """At Python's own pace, collecting garbage takes a fifth of a table with its report."""
    gc.set_threshold(_YOUNG_OBJECTS)
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)  # spares the last collection, of all that the libraries hold


def _keep_freed_memory() -> None:
    """glibc would hand each batch's temporary arrays back, and faulting them in takes a fifth of the time."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # another C library
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, _LARGEST_KEPT_BYTES)
            mallopt(_M_TRIM_THRESHOLD, 2 * _LARGEST_KEPT_BYTES)
