"""Which rows of a table SCIP searches, which take a windier row's bound, and what its results change."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from relaxopf.exact.scip import cross_check
from relaxopf.exact.scip.cross_check import ScipResult, ScipTask, Start, refutation
from relaxopf.exact.scip.journal import Journal
from relaxopf.exact.sharing import leaders
from relaxopf.exact.solution import Solution, is_open
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Floats, Ints, join, put, take
from relaxopf.model.problem import Problem
from relaxopf.results.table import Settings
from relaxopf.workers.tasks import TaskFailed
from relaxopf.workers.work import HERE, Work


def add_scip(
    problem: Problem,
    settings: Settings,
    work: Work,
    solution: Solution,
    rows: Ints,
    seconds: Floats,
    tell: Callable[[int], None],
) -> Solution:
    """Add SCIP's word on ``rows``. ``seconds`` is what is left to each row; ``tell`` counts those done."""
    closed, value = ~is_open(problem, solution, settings.gap), solution.incumbent.value
    journal, results = Journal(work.journal), dict[int, ScipResult]()

    def run(asked: list[int]) -> None:
        starts = (
            {} if settings.method == "cold" else _starts(problem, settings, work, solution, asked, seconds)
        )
        tasks = {}
        for row in asked:
            part, start = solution.part(np.array([row])), starts.get(row)
            task = ScipTask(
                problem[row],
                settings,
                float(seconds[row]),
                part.wind_mw,
                part.incumbent,
                bool(closed[row]),
                start,
            )
            if kept := journal.recall(task):
                results[row] = kept
            else:
                tasks[row] = task
        todo = list(tasks)
        quick = len(todo) <= TUNING.starts_a_task and all(map(_is_quick, tasks.values()))
        for index, result in (
            (HERE if quick else work).run(cross_check.run_scip, list(tasks.values())) if todo else ()
        ):
            task = tasks[todo[index]]
            if isinstance(result, TaskFailed):
                result = ScipResult(task.incumbent, np.inf, note=f"SCIP crashed on this row: {result.reason}")
            else:
                journal.record(task, result)
            results[todo[index]] = result
            tell(len(results))

    leader = rows
    if settings.method != "cold":
        leader = rows[leaders(problem[rows], solution.wind_mw[rows], value[rows], settings.gap / 1000)]
    run(rows[leader == rows].tolist())
    refuted = {
        at for at in results if _refutation(problem, settings.gap, solution, at, results[at].claimed)[0]
    }
    cutoff = problem.cutoff(value, settings.gap)
    for row, at in zip(rows[leader != rows].tolist(), leader[leader != rows].tolist(), strict=True):
        result = results[at]
        if at not in refuted and (result.claimed <= cutoff[row] or (closed[row] and not result.note)):
            results[row] = ScipResult(take(solution.incumbent, [row]), result.claimed, result.warm_start)
    run([row for row in rows.tolist() if row not in results])
    return _with_results(problem, settings.gap, solution, results)


def _is_quick(task: ScipTask) -> bool:
    """Where the relaxation is tight, SCIP is done before a process would have started."""
    start = task.start
    return start is not None and start.is_tight(task.problem, task.settings.gap)


def _starts(
    problem: Problem, settings: Settings, work: Work, solution: Solution, rows: list[int], seconds: Floats
) -> dict[int, Start]:
    """A row whose task kills its worker goes without."""
    from relaxopf.exact.scip.start import relaxed_starts  # ``cold`` need not wait for CVXPY

    rows, starts = [row for row in rows if seconds[row] > 0], dict[int, Start]()
    source, parts = problem.sources(len(seconds))[rows], []
    for alike in (np.array(rows)[source == number] for number in np.unique(source)):
        parts += np.split(alike, range(TUNING.starts_a_task, len(alike), TUNING.starts_a_task))
    tasks = [
        (problem[part[0]], solution.wind_mw[part], float(seconds[part].min()) * len(part)) for part in parts
    ]
    for index, found in work.run(partial(relaxed_starts, settings.gap), tasks) if tasks else ():
        if not isinstance(found, TaskFailed):
            starts.update(zip(parts[index].tolist(), found, strict=True))
    return starts


def _refutation(
    problem: Problem, gap: float, solution: Solution, row: int, claimed: float
) -> tuple[str, int]:
    """How the best point that this row's wind allows refutes the claim, if it does; and whose it is."""
    wind_mw, source = solution.wind_mw[row], problem.sources(len(solution.wind_mw))
    allowed = (source == source[row]) & (solution.incumbent.control[:, : len(wind_mw)] <= wind_mw).all(axis=1)
    value = np.where(allowed, solution.incumbent.value, -np.inf)
    return refutation(problem[row], gap, claimed, value.max()), int(value.argmax())


def _with_results(
    problem: Problem, gap: float, solution: Solution, results: dict[int, ScipResult]
) -> Solution:
    """Record the results. A point that was found for one row can refute the claim for a windier one."""
    bounds, source = take(solution.bounds, np.arange(len(solution.wind_mw))), np.arange(len(solution.wind_mw))
    for row, result in results.items():
        bounds.claimed[row], bounds.nodes[row] = result.claimed, result.nodes
        bounds.warm_start[row], bounds.note[row] = result.warm_start, result.note or bounds.note[row]
        bounds.contradiction[row] |= result.contradiction
    points = join([result.incumbent for result in results.values()])
    solution = replace(solution, incumbent=put(solution.incumbent, list(results), points), bounds=bounds)
    for row in np.flatnonzero(bounds.claimed < bounds.proved).tolist():
        note, refuter = _refutation(problem, gap, solution, row, bounds.claimed[row])
        if note:
            source[row] = refuter
            bounds.claimed[row] = np.inf
            bounds.note[row] = note
            bounds.contradiction[row] = True
    return replace(solution, incumbent=take(solution.incumbent, source))
