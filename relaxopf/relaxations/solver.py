"""Call Clarabel, so that a deadline, the caller's exception or a panic ends only the solve."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import clarabel
from scipy import sparse

from relaxopf.model.arrays import Floats, Matrix
from relaxopf.model.deadline import NEVER, Deadline
from relaxopf.workers.threads import interruptibly

Result = TypeVar("Result")

STOPPED = "CallbackTerminated"
"""Clarabel's status after its deadline."""


def new_solver(
    cost: Floats,
    matrix: Matrix,
    sides: Floats,
    cones: list[Any],
    options: Mapping[str, Any],
    squares: Matrix | None = None,
) -> Any:
    """For ``minimise x' squares x / 2 + cost x``, with ``sides - matrix x`` in the cones."""
    settings = clarabel.DefaultSettings()
    for name, value in {"verbose": False, "max_threads": 1, **options}.items():
        setattr(settings, name, value)
    squares = sparse.csc_array((len(cost),) * 2) if squares is None else sparse.triu(squares, format="csc")
    return clarabel.DefaultSolver(squares, cost, matrix, sides, cones, settings)


def solved(solver: Callable[[], Any], deadline: Deadline = NEVER) -> Any:
    """The last iterate of the solver that this makes, or None if it panics."""
    cancelled = threading.Event()

    def solve() -> Any:
        instance = solver()
        instance.set_termination_callback(lambda _: cancelled.is_set() or deadline.passed)
        return instance.solve()

    return unless_panic(lambda: interruptibly(solve, cancelled.set))


def unless_panic(call: Callable[[], Result]) -> Result | None:
    """Clarabel is written in Rust, and its panic arrives as an exception that ``except Exception`` misses."""
    try:
        return call()
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # the class cannot be imported
            raise
        return None
