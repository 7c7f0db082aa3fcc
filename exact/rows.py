"""Solve rows by one of the four methods, in this process or in several."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial

import numpy as np

from relaxopf.exact.local.newton import Points
from relaxopf.exact.publish import publish
from relaxopf.exact.solution import Solution, concatenate, is_open
from relaxopf.exact.tree.search import search
from relaxopf.model.arrays import Floats, Ints, put, take
from relaxopf.model.deadline import TIME_LIMIT
from relaxopf.model.problem import Problem
from relaxopf.results.table import Settings, Table
from relaxopf.workers.tasks import TaskFailed
from relaxopf.workers.work import Work

_CHUNK_ROWS = 128  # fixed, so that the result does not depend on the number of workers

SCIP_AXES = 8
"""With more axes than this, the time of an open row does more in its tree than in SCIP."""

# Of a row's time limit, with few axes and with many. SCIP gets what the tree leaves.
_TREE_SHARE = {"auto": (0.6, 0.95), "exact": (0.5, 0.85), "cold": (0.25, 0.25)}


def find_solution(
    problem: Problem, wind_mw: Floats, settings: Settings, work: Work, best: Points | None = None
) -> Solution:
    """Grow the trees, and ask SCIP about every row (``exact``, ``cold``) or the open ones (``auto``).

    The trees come first only so that SCIP's budget is known: under ``exact`` it is given nothing of theirs.
    ``best`` holds the rows' local optima, if they are known.
    """
    total = len(wind_mw)
    searched = {"auto": total - 1, "exact": total // 2, "cold": 0}[settings.method]  # on the progress bar
    chunks = [
        (wind_mw[rows], None if best is None else take(best, rows))
        for rows in _chunks(np.arange(total), _CHUNK_ROWS)
    ]
    parts, task = {}, partial(_timed_search, problem, settings)
    work.tell(0, total)
    for index, part in work.run(task, chunks):
        parts[index] = task(chunks[index]) if isinstance(part, TaskFailed) else part
        work.tell(searched * len(parts) // len(chunks), total)
    solutions, spent = zip(*(parts[index] for index in range(len(chunks))), strict=True)
    solution = concatenate(list(solutions))

    rows = _rows_for_scip(problem, settings, solution)
    if len(rows):
        from relaxopf.exact.scip.hearing import hear_scip

        def tell(done: int) -> None:
            work.tell(searched + (total - searched) * done // len(rows), total)

        seconds = settings.time_limit_s - np.concatenate(spent)
        solution = hear_scip(problem, settings, work, solution, rows, seconds, tell)
    work.tell(total, total)
    return solution


def _timed_search(
    problem: Problem, settings: Settings, chunk: tuple[Floats, Points | None]
) -> tuple[Solution, Floats]:
    """With each row's share of the time. It is taken where the work runs, so no start-up counts."""
    began, many = time.monotonic(), problem.feeder.controls.axes > SCIP_AXES
    (wind_mw, best), settings = chunk, settings.with_time(_TREE_SHARE[settings.method][many])
    settings = replace(settings, method="cold" if settings.method == "cold" else "auto")
    solution = search(problem, wind_mw, settings, best)
    return solution, np.full(len(wind_mw), (time.monotonic() - began) / len(wind_mw))


def _rows_for_scip(problem: Problem, settings: Settings, solution: Solution) -> Ints:
    if settings.method != "auto":
        return np.arange(len(solution.wind_mw))
    can_help = (problem.feeder.controls.axes <= SCIP_AXES) | ~solution.best.feasible
    return np.flatnonzero(is_open(problem, solution, settings.gap) & can_help)


def relaxed_table(problem: Problem, wind_mw: Floats, settings: Settings, work: Work) -> Table:
    """The relaxation's answers. A row is infeasible only once that is proved, never on Clarabel's word."""
    from relaxopf.exact.relaxed import relaxed_answers

    table = relaxed_answers(problem, wind_mw, settings, work)
    rows = table.rows
    unsolved = np.flatnonzero((rows.status == "unknown") & (rows.note != TIME_LIMIT))
    if len(unsolved):
        exact = replace(settings, method="auto")
        solution = find_solution(problem, wind_mw[unsolved], exact, replace(work, progress=None))
        checked = publish(problem, exact, solution).rows
        infeasible = checked.status == "infeasible"
        rows = put(rows, unsolved[infeasible], take(checked, infeasible))
        rows.proof[unsolved[infeasible]] = "solver"  # a relaxed table carries no certificate
        rows.checked_bound[unsolved[infeasible]] = np.nan
    return replace(table, rows=rows)


def _chunks(lines: np.ndarray, most: int) -> list[np.ndarray]:
    return np.array_split(lines, -(-len(lines) // most))
