"""A table and some loose rows of its problem, in one batch: a small one costs as much as a large one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relaxopf.exact.publish import certified, published_rows
from relaxopf.exact.rows import find_solution
from relaxopf.exact.solution import pruned
from relaxopf.exact.table import build_table, solve_rows
from relaxopf.model.arrays import Floats, take
from relaxopf.model.deadline import Deadline
from relaxopf.model.problem import Problem
from relaxopf.model.scenarios import Forecast, Levels, row_winds, wind_levels
from relaxopf.results.table import Settings, Table
from relaxopf.workers.work import HERE

_FEW_AXES = 4  # with more, each row takes time of its own, which would count as the table's


class Together:
    """Builds tables, and on the way solves the winds that ``solve`` will be asked about."""

    def __init__(self, settings: Settings, wind_mw: Floats | None) -> None:
        self._settings, self._wind_mw = settings, wind_mw
        self._solved: dict[str, Table] = {}

    def build(self, problem: Problem, forecast: Forecast, levels: Levels | None = None) -> Table:
        settings, loose_mw = self._settings, self._wind_mw
        if (
            loose_mw is None
            or settings.safe
            or settings.method != "auto"
            or problem.feeder.controls.axes > _FEW_AXES
        ):
            return build_table(problem, forecast, settings, judge_cells=False, levels=levels)
        levels = levels or wind_levels(problem.feeder, forecast)
        wind_mw = np.vstack([row_winds(problem.feeder, levels), loose_mw])
        deadline = Deadline.after(settings.time_limit_s * len(wind_mw))
        both = find_solution(problem, wind_mw, settings, HERE)
        count = len(both.wind_mw) - len(loose_mw)
        rows, tree = published_rows(problem, settings, both, deadline, np.arange(len(both.wind_mw)) < count)
        own, loose = slice(count), slice(count, None)
        self._solved[problem.digest] = certified(
            problem, settings, take(rows, loose), both.evidence, tree[loose]
        )
        table = certified(problem, settings, take(rows, own), *pruned(problem, both.evidence, tree[own]))
        return replace(table, forecast=forecast, levels_mw=levels)

    def solve(self, problem: Problem, wind_mw: Floats) -> Table:
        if (
            self._wind_mw is not None
            and np.array_equal(wind_mw, self._wind_mw)
            and problem.digest in self._solved
        ):
            return self._solved[problem.digest]
        return solve_rows(problem, wind_mw, self._settings)
