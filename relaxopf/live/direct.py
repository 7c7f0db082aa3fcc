"""The policy ``direct``: a solve for each measurement, in another process, so that it can be given up."""

from __future__ import annotations

import time
from dataclasses import replace

from relaxopf.live.tables import mute_warnings
from relaxopf.model.arrays import Floats
from relaxopf.model.problem import Problem
from relaxopf.results.table import Settings, Table
from relaxopf.results.taps import chosen_taps, tap_wears
from relaxopf.workers.local import TaskFailed, Worker

_SOLVING, _WAITING = 0.5, 0.9  # shares of the sample time


class DirectSolver:
    def __init__(self, settings: Settings, sample_s: float) -> None:
        self._settings, self._sample_s = settings, sample_s
        self._worker: Worker | None = None
        self._busy = False  # with a solve that was given up

    def solve(self, problem: Problem, wind_mw: Floats, tap: int | None, wait: bool) -> Table | str:
        """One row, also at the taps from ``tap`` to its own; or why there is none in the sample time."""
        deadline = None if wait else time.monotonic() + _WAITING * self._sample_s
        if self._busy:
            self._answer(deadline)
        if self._busy:
            return "an earlier solve is still running"
        if self._worker is None or not self._worker.alive:
            self._worker = Worker()
        solves = 2 if tap_wears(problem.feeder) else 1  # the fixed taps share one limit
        limit_s = min(self._settings.time_limit_s, _SOLVING * self._sample_s / solves)
        self._busy = True
        self._worker.submit(_solve, (problem, wind_mw, tap, replace(self._settings, time_limit_s=limit_s)))
        return self._answer(deadline)

    def close(self) -> None:
        if self._worker is not None:
            self._worker.stop()

    def _answer(self, deadline: float | None) -> Table | str:
        assert self._worker is not None
        if not self._worker.pipe.poll(None if deadline is None else max(deadline - time.monotonic(), 0)):
            return f"the solve did not end within the sample time of {self._sample_s:g} s"
        self._busy = False
        try:
            result = self._worker.result()
        except Exception as error:  # whatever one solve runs into, the loop goes on
            return str(error) or type(error).__name__
        return result.reason if isinstance(result, TaskFailed) else result


def _solve(task: tuple[Problem, Floats, int | None, Settings]) -> Table:
    from relaxopf.exact.fixed_tap import with_fixed_taps
    from relaxopf.exact.table import solve_rows

    mute_warnings()
    problem, wind_mw, tap, settings = task
    solved = solve_rows(problem, wind_mw[None], settings)
    if tap is None or not (chosen := chosen_taps(solved)) or chosen == [tap]:
        return solved
    share = replace(settings, time_limit_s=settings.time_limit_s / (abs(chosen[0] - tap) + 1))
    return with_fixed_taps([replace(solved, settings=share)], reached=[[tap]])[0]
