"""With a tap cost, a table's rows are solved again for each tap at which the tap changer may be held."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from relaxopf.exact.local.newton import Points, optimise
from relaxopf.exact.publish import within_own_limits
from relaxopf.exact.table import build_table, solve_rows
from relaxopf.model.arrays import Floats, Ints, take
from relaxopf.model.problem import Problem
from relaxopf.results.table import Table, blank_rows
from relaxopf.results.taps import chosen_taps, tap_wears
from relaxopf.workers.work import HERE, Work

SURVEYED = "by local search alone"

_SURVEY_STEPS = 12


def with_held_taps(
    table: Table,
    work: Work = HERE,
    reached: Iterable[int] | None = None,
    again: Callable[[Problem], Table] | None = None,
) -> Table:
    """The table with its ``held`` tables, which have its rows, and verdicts if it has them.

    There is one for each tap that has a control. Given the taps that may have been ``reached`` so far,
    only for those, those that the table chooses, and all between. ``again`` makes each, if given.
    """
    taps = chosen_taps(table) if tap_wears(table.problem.feeder) else []
    if not taps:
        return table
    taps += _usable_taps(table) if reached is None else reached
    problems = [replace(table.problem, held_tap=tap) for tap in range(min(taps), max(taps) + 1)]
    held: list[Table] = []
    for problem in problems:
        work.tell(len(held), len(problems))
        held.append(again(problem) if again else _again(table, problem, replace(work, progress=None)))
    work.tell(len(held), len(held))
    return replace(table, held=tuple(held))


def held_taps(table: Table) -> list[int]:
    return [own.problem.tap_range[0] for own in table.held]


def with_surveyed_taps(table: Table) -> Table:
    """Loose rows, with ``held`` rows for the remaining taps too: local optima, with no proof."""
    if not table.held or table.settings.method == "relaxed":
        return table
    problem, wind_mw, controls = table.problem, table.rows.wind_mw, table.problem.feeder.controls
    taps = np.setdiff1d(np.arange(len(problem.feeder.taps_pu)), held_taps(table))
    if not len(taps):
        return table
    start = np.where(table.rows.has_control[:, None], table.control, controls.start(wind_mw))
    points = _local_optima(
        problem, np.tile(wind_mw, (len(taps), 1)), np.tile(start, (len(taps), 1)), taps.repeat(len(start))
    )
    surveyed = []
    for tap in np.unique(points.tap[points.feasible]).tolist():
        own, rows = take(points, points.tap == tap), blank_rows(controls, wind_mw)
        found = own.feasible
        rows.set_control(controls, found, within_own_limits(problem, own, wind_mw)[found])
        rows.slack_voltage_pu[found], rows.objective[found] = (
            problem.feeder.taps_pu[tap],
            own.objective[found],
        )
        rows.status[found], rows.note[:] = "feasible", SURVEYED
        surveyed.append(Table(replace(problem, held_tap=tap), table.settings, rows))
    return replace(table, held=(*table.held, *surveyed))


def _usable_taps(table: Table) -> list[int]:
    """Those at which the local search finds a control for the highest winds, and so for any row."""
    each, controls = np.arange(len(table.problem.feeder.taps_pu)), table.problem.feeder.controls
    wind_mw = np.tile(table.rows.wind_mw.max(axis=0), (len(each), 1))
    return each[_local_optima(table.problem, wind_mw, controls.start(wind_mw), each).feasible].tolist()


def _local_optima(problem: Problem, wind_mw: Floats, start: Floats, tap: Ints) -> Points:
    return optimise(problem, *problem.feeder.controls.box(wind_mw), start, tap, steps=_SURVEY_STEPS)


def _again(table: Table, problem: Problem, work: Work) -> Table:
    if table.forecast is None:
        return solve_rows(problem, table.rows.wind_mw, table.settings, work)
    judged = table.safety is not None and not table.settings.safe  # a safe table has verdicts anyway
    return build_table(
        problem, table.forecast, table.settings, work, judge_cells=judged, levels=table.levels_mw
    )
