"""With a tap cost, a table's rows are solved again for each tap at which the tap changer may be fixed."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from relaxopf.exact.local.problem import at_wind
from relaxopf.exact.local.sqp import optimise
from relaxopf.exact.local.taps import with_tap
from relaxopf.exact.publish import within_own_limits
from relaxopf.exact.table import build_table, solve_rows
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import take
from relaxopf.model.problem import Problem
from relaxopf.results.status import Status
from relaxopf.results.table import Table, blank_rows
from relaxopf.results.taps import chosen_taps, tap_wears
from relaxopf.workers.work import HERE, Work

SURVEYED = "by local search alone"


def with_fixed_taps(
    table: Table,
    work: Work = HERE,
    reached: Iterable[int] | None = None,
    again: Callable[[list[Problem]], list[Table]] | None = None,
) -> Table:
    """The table with its ``held`` tables, which have its rows, and verdicts if it has them.

    There is one for each tap that has a control. Given the taps that may have been ``reached`` so far,
    only for those, those that the table chooses, and all between. ``again`` makes them, if given.
    """
    taps = chosen_taps(table) if tap_wears(table.problem.feeder) else []
    if not taps:
        return table
    taps += _usable_taps(table) if reached is None else reached
    problems = [replace(table.problem, fixed_tap=tap) for tap in range(min(taps), max(taps) + 1)]
    if again:
        return replace(table, held=tuple(again(problems)))
    held: list[Table] = []
    for problem in problems:
        work.tell(len(held), len(problems))
        held.append(_again(table, problem, replace(work, progress=None)))
    work.tell(len(held), len(held))
    return replace(table, held=tuple(held))


def fixed_taps(table: Table) -> list[int]:
    return [fixed.problem.tap_range[0] for fixed in table.held]


def with_surveyed_taps(table: Table) -> Table:
    """Loose rows, with ``held`` rows for the remaining taps too: local optima, with no proof."""
    if not table.held or table.settings.method == "relaxed":
        return table
    problem, wind_mw, controls = table.problem, table.rows.wind_mw, table.problem.feeder.controls
    taps = np.setdiff1d(np.arange(len(problem.feeder.taps_pu)), fixed_taps(table))
    if not len(taps):
        return table
    start = np.where(table.rows.has_control[:, None], table.control, controls.start(wind_mw))
    local = at_wind(problem, np.tile(wind_mw, (len(taps), 1)))
    start = with_tap(problem.feeder, np.tile(start, (len(taps), 1)), taps.repeat(len(start)))
    points, surveyed = optimise(local, start, TUNING.survey_steps), []
    for tap in np.unique(start[points.feasible, controls.tap]).astype(int).tolist():
        at_tap, rows = take(points, start[:, controls.tap] == tap), blank_rows(controls, wind_mw)
        found = at_tap.feasible
        rows.set_control(controls, found, within_own_limits(problem, at_tap, wind_mw)[found])
        rows.objective[found] = at_tap.objective[found]
        rows.status[found], rows.note[:] = Status.FEASIBLE.value, SURVEYED
        surveyed.append(Table(replace(problem, fixed_tap=tap), table.settings, rows))
    return replace(table, held=(*table.held, *surveyed))


def _usable_taps(table: Table) -> list[int]:
    """Those at which the local search finds a control for the highest winds, and so for any row."""
    each, controls = np.arange(len(table.problem.feeder.taps_pu)), table.problem.feeder.controls
    wind_mw = np.tile(table.rows.wind_mw.max(axis=0), (len(each), 1))
    found = optimise(at_wind(table.problem, wind_mw), controls.start(wind_mw, each), TUNING.survey_steps)
    return each[found.feasible].tolist()


def _again(table: Table, problem: Problem, work: Work) -> Table:
    if table.forecast is None:
        return solve_rows(problem, table.rows.wind_mw, table.settings, work)
    judged = table.safety is not None and not table.settings.safe  # a safe table has verdicts anyway
    return build_table(
        problem, table.forecast, table.settings, work, judge_cells=judged, levels=table.levels_mw
    )
