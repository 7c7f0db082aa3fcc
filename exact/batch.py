"""The rows of several problems in one batch, since a small batch costs almost as much as a large one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from relaxopf.exact.publish import certified, published_rows
from relaxopf.exact.rows import batch_rows, find_solution
from relaxopf.exact.solution import pruned
from relaxopf.exact.table import build_table, solve_rows
from relaxopf.model.arrays import Floats, runs, slices, take
from relaxopf.model.deadline import Deadline
from relaxopf.model.problem import Problem, batch_of
from relaxopf.model.scenarios import Forecast, Levels, row_winds, wind_levels
from relaxopf.results.table import Settings, Table
from relaxopf.workers.work import HERE, Work


@dataclass(frozen=True, eq=False)
class Request:
    """Loose rows at ``wind_mw``, or the lookup table of a ``forecast``, which has verdicts only if safe."""

    problem: Problem
    wind_mw: Floats | None = None
    forecast: Forecast | None = None
    levels: Levels | None = None  # in place of the forecast's own
    published: bool = True  # else it gets no certificate, and no infeasible row names its limit


def tables_share_batches(settings: Settings) -> bool:
    """By the other methods, a solver's time for each row is all that counts."""
    return settings.method == "auto" and not settings.safe


def solve_all(requests: Sequence[Request], settings: Settings, work: Work = HERE) -> list[Table]:
    """Neighbours share a batch where that pays. ``work`` is told the requests that are done."""
    quiet, solved = replace(work, progress=None), list[Table]()
    loose = settings.method != "relaxed" and all(request.forecast is None for request in requests)
    work.tell(0, len(requests))
    if not (loose or tables_share_batches(settings)):
        for request in requests:
            solved.append(_alone(request, settings, quiet))
            work.tell(len(solved), len(requests))
    elif requests:
        requests = [_with_winds(request) for request in requests]
        counts = [len(np.asarray(request.wind_mw)) for request in requests]
        for part in runs(counts, batch_rows(requests[0].problem.feeder)):
            solved += solve_together(requests[part], settings, quiet)
            work.tell(len(solved), len(requests))
    return solved


def solve_together(requests: Sequence[Request], settings: Settings, work: Work = HERE) -> list[Table]:
    """One batch, of requests that have their winds."""
    settings = replace(settings, safe=False)
    winds = [np.asarray(request.wind_mw, float) for request in requests]
    counts = [len(wind_mw) for wind_mw in winds]
    batch = batch_of([request.problem for request in requests], counts)
    deadline = Deadline.after(settings.time_limit_s * sum(counts))
    solution = find_solution(batch, np.vstack(winds), settings, work)
    named = np.repeat([request.published for request in requests], counts)
    rows, tree = published_rows(batch, settings, solution, deadline, named)
    tables = []
    for request, part in zip(requests, slices(counts), strict=True):
        problem, of_request = request.problem, take(rows, part)
        table = Table(problem, settings, of_request)
        if request.published:
            table = certified(problem, settings, of_request, *pruned(problem, solution.evidence, tree[part]))
        tables.append(replace(table, forecast=request.forecast, levels_mw=request.levels))
    return tables


def _with_winds(request: Request) -> Request:
    if request.wind_mw is not None or request.forecast is None:
        return request
    levels = request.levels or wind_levels(request.problem.feeder, request.forecast)
    return replace(request, wind_mw=row_winds(request.problem.feeder, levels), levels=levels)


def _alone(request: Request, settings: Settings, work: Work) -> Table:
    if request.forecast is None:
        return solve_rows(request.problem, np.asarray(request.wind_mw), settings, work)
    return build_table(
        request.problem, request.forecast, settings, work, judge_cells=False, levels=request.levels
    )
