"""Solve rows by one of the four methods, in this process or in several."""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial

import numpy as np

from relaxopf.exact.local.points import Points
from relaxopf.exact.publish import publish
from relaxopf.exact.solution import Solution, concatenate, is_open
from relaxopf.exact.tree.search import search
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Floats, Ints, put, runs, take
from relaxopf.model.deadline import TIME_LIMIT
from relaxopf.model.problem import Feeder, Problem
from relaxopf.results.status import Proof, Status
from relaxopf.results.table import Settings, Table
from relaxopf.workers.tasks import TaskFailed
from relaxopf.workers.work import Work


def find_solution(
    problem: Problem, wind_mw: Floats, settings: Settings, work: Work, incumbent: Points | None = None
) -> Solution:
    """Grow the trees, and ask SCIP about every row (``exact``, ``cold``) or the open ones (``auto``).

    The trees come first only so that SCIP's budget is known: under ``exact`` it is given nothing of theirs.
    ``incumbent`` holds the rows' local optima, if they are known.
    """
    total = len(wind_mw)
    searched = {"auto": total - 1, "exact": total // 2, "cold": 0}[settings.method]  # on the progress bar
    chunks = [
        (problem[rows], wind_mw[rows], incumbent and take(incumbent, rows))
        for rows in _chunks(problem.feeder, problem.sources(total))
    ]
    parts, task = {}, partial(_timed_search, settings)
    work.tell(0, total)
    for index, part in work.run(task, chunks):
        parts[index] = task(chunks[index]) if isinstance(part, TaskFailed) else part
        work.tell(searched * len(parts) // len(chunks), total)
    solutions, spent = zip(*(parts[index] for index in range(len(chunks))), strict=True)
    solution = concatenate(list(solutions))

    rows = _rows_for_scip(problem, settings, solution)
    if len(rows):
        from relaxopf.exact.scip.scheduling import add_scip

        def tell(done: int) -> None:
            work.tell(searched + (total - searched) * done // len(rows), total)

        seconds = settings.time_limit_s - np.concatenate(spent)
        solution = add_scip(problem, settings, work, solution, rows, seconds, tell)
    work.tell(total, total)
    return solution


def _timed_search(
    settings: Settings, chunk: tuple[Problem, Floats, Points | None]
) -> tuple[Solution, Floats]:
    """With each row's share of the time. It is taken where the work runs, so no start-up counts."""
    (problem, wind_mw, incumbent), began = chunk, time.monotonic()
    shares = {
        "auto": TUNING.tree_share_auto,
        "exact": TUNING.tree_share_exact,
        "cold": TUNING.tree_share_cold,
    }
    settings = settings.with_time(shares[settings.method][problem.feeder.controls.powers > TUNING.few_powers])
    settings = replace(settings, method="cold" if settings.method == "cold" else "auto")
    solution = search(problem, wind_mw, settings, incumbent)
    return solution, np.full(len(wind_mw), (time.monotonic() - began) / len(wind_mw))


def _rows_for_scip(problem: Problem, settings: Settings, solution: Solution) -> Ints:
    if settings.method != "auto":
        return np.arange(len(solution.wind_mw))
    can_help = (problem.feeder.controls.powers <= TUNING.few_powers) | ~solution.incumbent.feasible
    return np.flatnonzero(is_open(problem, solution, settings.gap) & can_help)


def relaxed_table(problem: Problem, wind_mw: Floats, settings: Settings, work: Work) -> Table:
    """The relaxation's answers. A row is infeasible only once that is proved, never on Clarabel's word."""
    from relaxopf.exact.relaxed import relaxed_answers

    table = relaxed_answers(problem, wind_mw, settings, work)
    rows = table.rows
    unsolved = np.flatnonzero((rows.status == Status.UNKNOWN) & (rows.note != TIME_LIMIT))
    if len(unsolved):
        exact = replace(settings, method="auto")
        solution = find_solution(problem, wind_mw[unsolved], exact, replace(work, progress=None))
        checked = publish(problem, exact, solution).rows
        infeasible = checked.status == Status.INFEASIBLE
        rows = put(rows, unsolved[infeasible], take(checked, infeasible))
        rows.proof[unsolved[infeasible]] = Proof.SOLVER.value  # a relaxed table carries no certificate
        rows.checked_bound[unsolved[infeasible]] = np.nan
    return replace(table, rows=rows)


def batch_rows(feeder: Feeder) -> int:
    """How many rows of small problems are searched together."""
    few = feeder.controls.powers <= TUNING.few_powers
    return max(few * TUNING.batch_entries // feeder.network.size, TUNING.chunk_rows)


def _chunks(feeder: Feeder, source: Ints) -> list[Ints]:
    """Runs of rows that are searched together. Those of one problem part only if they are too many."""
    parts = [
        part
        for run in np.split(np.arange(len(source)), 1 + np.flatnonzero(np.diff(source)))
        for part in np.array_split(run, -(-len(run) // TUNING.chunk_rows))
    ]
    most = batch_rows(feeder) if source[0] != source[-1] else 0
    return [np.concatenate(parts[run]) for run in runs([len(part) for part in parts], most)]
