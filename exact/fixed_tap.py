"""With a tap cost, a table's rows are solved again for each tap at which the tap changer may be fixed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from relaxopf.exact.batch import Request, solve_all
from relaxopf.exact.local.problem import at_wind
from relaxopf.exact.local.taps import at_own_taps, with_tap
from relaxopf.exact.publish import within_own_limits
from relaxopf.exact.table import with_verdicts
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import slices, take
from relaxopf.model.deadline import Deadline
from relaxopf.model.problem import Problem, batch_of
from relaxopf.results.status import Status
from relaxopf.results.table import Table, blank_rows
from relaxopf.results.taps import chosen_taps, tap_wears
from relaxopf.workers.work import HERE, Work

SURVEYED = "by local search alone"


def with_fixed_taps(
    tables: Sequence[Table], work: Work = HERE, reached: Sequence[Sequence[int]] | None = None
) -> list[Table]:
    """Tables of one feeder and settings, each with its ``held`` tables, which have its rows.

    There is one for each tap that has a control. Given the taps that may have been ``reached`` before each
    table, only for those, those that the table chooses, and all between.
    """
    if not tables or not tap_wears(tables[0].problem.feeder):
        return list(tables)
    wanted: list[tuple[int, int]] = []
    for at, table in enumerate(tables):
        if taps := chosen_taps(table):
            taps += _usable_taps(table) if reached is None else reached[at]
            wanted += [(tap, at) for tap in range(min(taps), max(taps) + 1)]
    wanted.sort()  # tap by tap: the few taps that need large trees then share their batches

    @cache  # requests of one problem share their points and trees
    def fixed(problem: Problem, tap: int) -> Problem:
        return replace(problem, fixed_tap=tap)

    requests = [_again(tables[at], fixed(tables[at].problem, tap)) for tap, at in wanted]
    held: list[list[Table]] = [[] for _ in tables]
    for (_, at), solved in zip(wanted, _solved_like(tables[0], requests, work), strict=True):
        held[at].append(solved)
    return [replace(table, held=tuple(each)) for table, each in zip(tables, held, strict=True)]


def _again(table: Table, problem: Problem) -> Request:
    published = table.certificate is not None
    return Request(problem, table.rows.wind_mw, table.forecast, table.levels_mw, published)


def _solved_like(table: Table, requests: list[Request], work: Work) -> list[Table]:
    """With verdicts if that table has them. A safe table has them anyway."""
    settings = table.settings
    if table.safety is None or settings.safe:
        return solve_all(requests, settings, work)
    deadline = Deadline.after(settings.time_limit_s * len(table.rows.status) * len(requests))
    solved = solve_all(requests, settings.with_time(TUNING.rows_share), work)
    return [
        with_verdicts(replace(each, settings=settings), deadline.share(1 / (len(solved) - done)))
        for done, each in enumerate(solved)
    ]


def _usable_taps(table: Table) -> list[int]:
    """Those at which the local search finds a control for the highest winds, and so for any row."""
    each, controls = np.arange(len(table.problem.feeder.taps_pu)), table.problem.feeder.controls
    wind_mw = np.tile(table.rows.wind_mw.max(axis=0), (len(each), 1))
    found = at_own_taps(at_wind(table.problem, wind_mw), controls.start(wind_mw, each), TUNING.survey_steps)
    return each[found.feasible].tolist()


def with_surveyed_taps(tables: Sequence[Table]) -> list[Table]:
    """Loose rows get ``held`` rows for the remaining taps too: local optima, with no proof."""
    wanted = [(at, tap) for at, table in enumerate(tables) for tap in _remaining_taps(table)]
    if not wanted:
        return list(tables)
    feeder, controls = tables[0].problem.feeder, tables[0].problem.feeder.controls
    starts = {
        at: np.where(table.rows.has_control[:, None], table.control, controls.start(table.rows.wind_mw))
        for at, table in enumerate(tables)
    }
    counts = [len(starts[at]) for at, _ in wanted]
    batch = batch_of([tables[at].problem for at, _ in wanted], counts)
    wind_mw = np.vstack([tables[at].rows.wind_mw for at, _ in wanted])
    start = np.vstack([with_tap(feeder, starts[at], tap) for at, tap in wanted])
    points, rows = (
        at_own_taps(at_wind(batch, wind_mw), start, TUNING.survey_steps),
        blank_rows(controls, wind_mw),
    )
    found = points.feasible
    rows.set_control(controls, found, within_own_limits(batch, points, wind_mw)[found])
    rows.objective[found] = points.objective[found]
    rows.status[found], rows.note[:] = Status.FEASIBLE.value, SURVEYED

    held = [list(table.held) for table in tables]
    for (at, tap), part in zip(wanted, slices(counts), strict=True):
        if found[part].any():
            problem = replace(tables[at].problem, fixed_tap=tap)
            held[at].append(Table(problem, tables[at].settings, take(rows, part)))
    return [replace(table, held=tuple(each)) for table, each in zip(tables, held, strict=True)]


def _remaining_taps(table: Table) -> list[int]:
    if not table.held or table.forecast is not None or table.settings.method == "relaxed":
        return []
    proved = {each.problem.fixed_tap for each in table.held}
    return [tap for tap in range(len(table.problem.feeder.taps_pu)) if tap not in proved]
