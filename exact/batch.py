"""The rows of several problems in one batch, since a small batch costs almost as much as a large one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from relaxopf.exact.publish import certified, published_rows
from relaxopf.exact.rows import find_solution
from relaxopf.exact.solution import pruned
from relaxopf.exact.table import build_table, solve_rows
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Floats, slices, take
from relaxopf.model.deadline import Deadline
from relaxopf.model.problem import Problem, batch_of
from relaxopf.model.scenarios import Forecast, Levels, row_winds, wind_levels
from relaxopf.results.table import Settings, Table
from relaxopf.workers.work import HERE

Request = tuple[Problem, Floats]
"""A problem, and the winds of its rows."""


def solve_together(requests: Sequence[Request], settings: Settings, explained: Sequence[bool]) -> list[Table]:
    """As ``solve_rows`` for each request. Only ``explained`` ones name the limit of an infeasible row."""
    if settings.method == "relaxed" or not requests:
        return [solve_rows(*request, settings) for request in requests]
    (problems, winds), settings = zip(*requests, strict=True), replace(settings, safe=False)
    counts = [len(wind_mw) for wind_mw in winds]
    batch, deadline = batch_of(problems, counts), Deadline.after(settings.time_limit_s * sum(counts))
    solution = find_solution(batch, np.vstack(winds), settings, HERE)
    rows, tree = published_rows(batch, settings, solution, deadline, np.repeat(explained, counts))
    return [
        certified(problem, settings, take(rows, part), *pruned(problem, solution.evidence, tree[part]))
        for problem, part in zip(problems, slices(counts), strict=True)
    ]


class HorizonSolver:
    """Builds a horizon's tables, and on the way solves the winds that its policies will ask about."""

    def __init__(self, settings: Settings, forecast: Forecast, asked_mw: Floats | None) -> None:
        self._settings, self._forecast, self._asked_mw = settings, forecast, asked_mw
        self._solved: dict[tuple[str, bytes], Table] = {}

    def tables(self, problems: Sequence[Problem], levels: Levels | None = None) -> list[Table]:
        settings, forecast, feeder = self._settings, self._forecast, problems[0].feeder
        if settings.safe or settings.method != "auto":
            return [
                build_table(problem, forecast, settings, judge_cells=False, levels=levels)
                for problem in problems
            ]
        levels = levels or wind_levels(feeder, forecast)
        winds = [row_winds(feeder, levels)]
        if self._asked_mw is not None and feeder.controls.powers <= TUNING.horizon_powers:
            winds.append(self._asked_mw)
        requests = [(problem, wind_mw) for problem in problems for wind_mw in winds]
        solved = solve_together(requests, settings, [wind_mw is winds[0] for _, wind_mw in requests])
        if len(winds) > 1:
            self._solved |= {(rows.problem.digest, winds[1].tobytes()): rows for rows in solved[1::2]}
        return [replace(table, forecast=forecast, levels_mw=levels) for table in solved[:: len(winds)]]

    def rows(self, requests: Sequence[Request]) -> list[Table]:
        known = [self._solved.get((problem.digest, wind_mw.tobytes())) for problem, wind_mw in requests]
        new = [request for request, table in zip(requests, known, strict=True) if table is None]
        solved = iter(solve_together(new, self._settings, [False] * len(new)))
        return [table or next(solved) for table in known]
