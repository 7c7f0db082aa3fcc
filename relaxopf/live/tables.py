"""The live loop's tables, which another process builds while the loop answers."""

from __future__ import annotations

import logging
import os
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any

from relaxopf.live.timetable import InForce, Slot, Timetable
from relaxopf.model.problem import Problem
from relaxopf.model.scenarios import Forecast
from relaxopf.results.lookup import LookupTable
from relaxopf.results.table import Settings, Table
from relaxopf.workers.local import ATTEMPTS, TaskFailed, Worker
from relaxopf.workers.work import Work

Notify = Callable[[dict[str, Any]], object]

_POLL_S = 0.05

_log = logging.getLogger(__name__)


class Schedule:
    """A timetable, and a thread that hands its open forecasts to a worker process."""

    def __init__(self, timetable: Timetable, settings: Settings, workers: int, notify: Notify) -> None:
        self._timetable, self._settings, self._workers, self._notify = timetable, settings, workers, notify
        self._closed = False
        self._changed = threading.Condition()
        self._worker: Worker | None = None
        self._building: Slot | None = None
        self._thread = threading.Thread(target=self._build_all, daemon=True)
        self._thread.start()

    def add(self, slot: Slot) -> None:
        with self._changed:
            self._timetable.add(slot)
            self._changed.notify_all()

    def in_force(self, now_s: float | None, wait: bool) -> InForce:
        """What answers a measurement at this time."""
        with self._changed:
            due, late = self._timetable.advance(now_s)
            self._changed.notify_all()
            while wait and due.open and not self._closed:
                self._changed.wait(_POLL_S)
            return InForce(due, self._timetable.ready_for(due), late)

    def wait(self) -> None:
        """Return once no table is left to build."""
        with self._changed:
            while (self._building or self._timetable.wanted()) and not self._closed:
                self._changed.wait(_POLL_S)

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        self._thread.join()

    def _build_all(self) -> None:
        try:
            while slot := self._next():
                started = time.perf_counter()
                outcome = self._build(slot)
                if not self._closed:
                    self._publish(slot, outcome, time.perf_counter() - started)
        finally:
            self._closed = True
            if self._worker is not None:
                self._worker.stop()

    def _publish(self, slot: Slot, outcome: Table | str, build_s: float) -> None:
        facts: dict[str, Any]
        if isinstance(outcome, Table):
            kind, has_control = "table_ready", outcome.rows.has_control
            slot.lookup = LookupTable(outcome)
            facts = {"rows": len(has_control), "rows_without_control": int((~has_control).sum())}
            if outcome.held:
                facts["held_tables"] = len(outcome.held)
            facts["build_s"] = round(build_s, 3)
        else:
            kind, facts = "table_failed", {"error": outcome}
            slot.error = outcome
        try:  # without the lock, so that a slow listener delays no answer
            self._notify({"type": kind, "table": slot.number, **slot.echo, **facts})
        except Exception as error:
            _log.warning("notify raised %r for table %d", error, slot.number)

    def _next(self) -> Slot | None:
        with self._changed:
            self._building = None
            self._changed.notify_all()
            while not self._closed:
                if slot := self._timetable.wanted():
                    self._building = slot
                    return slot
                self._changed.wait()
        return None

    def _build(self, slot: Slot) -> Table | str:
        """The table, or why there is none."""
        reason = "the loop was closed"
        try:
            for _ in range(ATTEMPTS):
                if self._worker is None or not self._worker.alive:
                    self._worker = Worker()
                self._worker.submit(_build, (slot.problem, slot.forecast, self._settings, self._workers))
                while not self._worker.pipe.poll(_POLL_S):
                    if self._closed:
                        return reason
                result = self._worker.result()
                if not isinstance(result, TaskFailed):
                    return result
                reason = result.reason
        except Exception as error:  # whatever one table runs into, the loop goes on
            return str(error) or type(error).__name__
        return reason


def mute_warnings() -> None:
    """For a process of the loop, and those that it starts: their standard error carries the loop's events."""
    warnings.simplefilter("ignore")
    os.environ["PYTHONWARNINGS"] = "ignore"


def _build(task: tuple[Problem, Forecast, Settings, int]) -> Table:
    from relaxopf.exact.fixed_tap import with_fixed_taps
    from relaxopf.exact.table import build_table

    mute_warnings()
    problem, forecast, settings, workers = task
    table = build_table(problem, forecast, settings, Work(workers), judge_cells=False)
    return with_fixed_taps([table], Work(workers))[0]
