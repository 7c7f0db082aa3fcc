"""From a measurement and the forecast in force to a control, under each policy of the live loop."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from relaxopf.live.direct import DirectSolver
from relaxopf.live.timetable import Slot
from relaxopf.model.arrays import Floats, join
from relaxopf.model.errors import InputError
from relaxopf.results.lookup import Control, Controls, LookupTable, applied, one_control, row_controls
from relaxopf.results.readings import taken_wind
from relaxopf.results.table import Settings, Table
from relaxopf.results.taps import TapKeeper, graded, tap_wears

_ONLY_IF_GIVEN = ("firm_mw", "q_mvar", "q_per_mw", "tap_position", "position", "ratio", "status", "gap")


@dataclass(frozen=True)
class LiveControl(Control):
    """A control, with the number of the table that gave it and, in words, any fallback that was taken.

    Under ``direct``, ``table`` is the number of the forecast, and ``status`` and ``gap`` are the solve's.
    """

    table: int
    note: str
    status: str | None = field(default=None, kw_only=True)
    gap: float | None = field(default=None, kw_only=True)

    def flagged(self, flag: str, note: str) -> LiveControl:
        flags = tuple(dict.fromkeys((*self.flags, flag)))
        return replace(self, flags=flags, note=f"{self.note} {note}".strip())

    def for_json(self) -> dict[str, Any]:
        return {
            key: value
            for key, value in asdict(self).items()
            if key not in _ONLY_IF_GIVEN or value not in (None, {})
        }


class FromTables:
    """The policies ``factor`` and ``cap``."""

    def __init__(self, policy: str, keeper: TapKeeper) -> None:
        self._policy, self._keeper = policy, keeper

    def answer(self, due: Slot, used: Slot, measured_mw: Floats) -> LiveControl:
        assert used.lookup is not None
        return self.look_up(used.lookup, due, used.number, measured_mw)

    def close(self) -> None:
        pass

    def look_up(self, lookup: LookupTable, due: Slot, number: int, measured_mw: Floats) -> LiveControl:
        candidates = [
            source.select_many(measured_mw[None], self._policy) for source in (lookup, *lookup.held)
        ]
        return self._choose(candidates, due, number, measured_mw)[0]

    def _choose(
        self, candidates: list[Controls], due: Slot, number: int, measured_mw: Floats
    ) -> tuple[LiveControl, int]:
        """The candidate of a free tap comes first, then those of held ones."""
        feeder, every, line = due.problem.feeder, join(candidates), 0
        if tap_wears(feeder):
            wind = taken_wind(feeder, np.tile(measured_mw, (len(candidates), 1)), due.forecast.mean_mw)
            control = applied(feeder.controls, every, self._policy, wind)
            tap = control[:, feeder.controls.tap].astype(int)
            line = self._keeper.choose(tap, *graded(due.problem, control, every.doubted))
        return LiveControl(**vars(one_control(feeder, every, line)), table=number, note=""), line


class Direct(FromTables):
    """Solves for each measurement. It falls back on ``table`` under ``cap``, or on its last solution."""

    def __init__(
        self, keeper: TapKeeper, settings: Settings, sample_s: float, table: LookupTable | None, wait: bool
    ) -> None:
        super().__init__("cap", keeper)
        self._solver, self._table, self._wait = DirectSolver(settings, sample_s), table, wait
        self._last: Table | None = None

    def start(self, first: Slot) -> None:
        """Solve for full wind, which compiles the model and gives the first fallback."""
        solved = self._solve(first, np.full(len(first.forecast.mean_mw), np.nan), wait=True)
        if isinstance(solved, str):
            raise InputError(f"the first solve failed: {solved}")
        self._last = solved

    def answer(self, due: Slot, used: Slot, measured_mw: Floats) -> LiveControl:
        solved = self._solve(due, measured_mw, self._wait)
        if isinstance(solved, str):
            return self._fall_back(due, measured_mw, "late_solve", f"There is no solution: {solved}.")
        if not solved.rows.has_control[0]:
            status = solved.rows.status[0]
            return replace(
                self._fall_back(due, measured_mw, "no_control", f"The solve ended {status}."), status=status
            )
        self._last = solved
        control, rows = self._from_solve(solved, due, measured_mw)
        return replace(
            control, status=rows.status[0], gap=float(rows.gap[0]) if math.isfinite(rows.gap[0]) else None
        )

    def close(self) -> None:
        self._solver.close()

    def _solve(self, due: Slot, measured_mw: Floats, wait: bool) -> Table | str:
        feeder = due.problem.feeder
        most = np.where(feeder.controls.firm, due.forecast.mean_mw, feeder.rated_mw)
        wind_mw = np.minimum(taken_wind(feeder, measured_mw, most), most)
        return self._solver.solve(due.problem, wind_mw, self._keeper.tap, wait)

    def _from_solve(self, solved: Table, due: Slot, measured_mw: Floats) -> tuple[LiveControl, Any]:
        tables = [solved, *(table for table in solved.held if table.rows.has_control[0])]
        candidates = [row_controls(table, np.zeros(1, int), measured_mw[None], "cap") for table in tables]
        control, line = self._choose(candidates, due, due.number, measured_mw)
        return control, tables[line].rows

    def _fall_back(self, due: Slot, measured_mw: Floats, flag: str, why: str) -> LiveControl:
        if self._table is not None:
            return self.look_up(self._table, due, 0, measured_mw).flagged(
                flag, f"{why} The starting table answers."
            )
        assert self._last is not None
        control = self._from_solve(self._last, due, measured_mw)[0]
        return control.flagged(flag, f"{why} The last solution's injections are kept as caps.")
