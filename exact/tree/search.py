"""Solve and prove a batch of rows without SCIP: local optima, then trees, which rows share where they can."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from relaxopf.exact.local.newton import Points, better, local_optima
from relaxopf.exact.solution import (
    Evidence,
    RowScenarios,
    Solution,
    adopt,
    checked,
    goal,
    is_open,
    out_of_time,
    unproved,
)
from relaxopf.exact.tree.grow import prove
from relaxopf.exact.tree.narrow import narrow
from relaxopf.exact.tree.trim import FEW_AXES
from relaxopf.model.arrays import Bools, Floats, Ints, join, put, take
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.deadline import Deadline
from relaxopf.model.problem import Feeder, Problem
from relaxopf.proof.duality import dual_layout
from relaxopf.results.table import Settings

MAX_NODES = 20_000
"""Boxes that are bounded for one tree."""

_FIRST_HALVING = 250  # boxes
_FIRST_NARROWING = 1_000  # cone programs, each at ten times a box's cost
_TIME_SHARE = 0.5  # of what is left, for each attempt but the last
_FIRST_CONTROL_S = 1.0  # a row without a control is of no use, however short its time limit
_KEPT_NUMBERS = 2**24  # in the cone programs' dual vectors of one batch of rows,
_LEAST_SOLVES = 400  # unless that leaves a row fewer vectors than this


def search(problem: Problem, wind_mw: Floats, settings: Settings, best: Points | None = None) -> Solution:
    """Each row leaves with the best control that was found and a checked bound, within its time limit.

    ``best`` spares the first local search.
    """
    count = len(wind_mw)
    deadline = Deadline.after(settings.time_limit_s * count)
    best = best or _first_controls(problem, wind_mw, max(deadline, Deadline.after(_FIRST_CONTROL_S)))
    solution = unproved(problem, wind_mw, _share(problem, best, wind_mw))
    if settings.method == "cold":  # its points only serve to catch a false claim by SCIP
        return solution

    # A row needs no tree of its own if one with more wind has the same optimum. Should that row's
    # optimum improve during its proof, its followers come round again.
    rows = np.arange(count)
    while len(rows):
        leader = rows[_leaders(problem, wind_mw[rows], solution.best.value[rows])]
        solution = add_trees(problem, solution, rows, leader, settings.gap, deadline.share(len(rows) / count))
        still_open = is_open(problem, solution, settings.gap)
        rows = rows[still_open[rows] & ~still_open[leader]]
        if deadline.passed:
            return out_of_time(solution, rows)
    return solution


def _first_controls(problem: Problem, wind_mw: Floats, deadline: Deadline) -> Points:
    """Many stations behind a limit have many local optima, so such rows start from the box's centre too."""
    controls = problem.feeder.controls
    best = local_optima(problem, wind_mw, controls.start(wind_mw), deadline=deadline)
    rows = np.flatnonzero(best.multipliers.any(axis=1))
    if controls.axes <= FEW_AXES or not len(rows) or deadline.passed:
        return best
    centre = np.mean(controls.box(wind_mw[rows]), axis=0)
    return better(best, rows, local_optima(problem, wind_mw[rows], centre, deadline=deadline))[0]


def add_trees(
    problem: Problem,
    solution: Solution,
    rows: Ints,
    leader: Ints,
    gap: float,
    deadline: Deadline,
    scenarios: RowScenarios | None = None,
    max_nodes: int = MAX_NODES,
) -> Solution:
    """Grow a tree for each distinct ``leader``, and offer it to the ``rows`` that follow it.

    Trees are grown by halving and by narrowing in turn. Each attempt begins anew, on the rows that are still
    open, and a row keeps its best tree.
    """
    own, tree = np.unique(leader, return_inverse=True)
    before, hard, a_row_s = solution.best.value, np.arange(len(own)), deadline.seconds_left / len(rows)
    attempts = _attempts(problem.feeder, max_nodes)
    for number, (attempt, budget) in enumerate(attempts):
        # Narrowing cannot see a scenario's limits; only halving rules out what those do.
        held_back = solution.best.elsewhere[own[hard]].any(axis=1) & (
            problem.feeder.controls.axes <= FEW_AXES
        )
        chosen, later = hard[~held_back] if attempt is _narrowed else hard, attempts[number + 1 :]
        if not len(chosen):
            continue
        if number and (deadline.passed or a_row_s <= 0):
            solution = out_of_time(solution, rows[np.isin(tree, hard)])
            break
        is_last = all(following is _narrowed and held_back.all() for following, _ in later)
        began, held = time.monotonic(), None if scenarios is None else take(scenarios, chosen)
        task = _Task(problem, solution.wind_mw[own[chosen]], take(solution.best, own[chosen]), gap, held)
        offers, found, timed_out = attempt(task, budget, a_row_s * (1 if is_last else _TIME_SHARE), deadline)
        done = chosen[: len(found.tap)]
        follows = np.isin(tree, done)
        solution = replace(solution, best=put(solution.best, own[done], found))
        solution = adopt(solution, offers, rows[follows], np.searchsorted(done, tree[follows]))
        solution = out_of_time(solution, rows[np.isin(tree, chosen[timed_out])])
        a_row_s -= (time.monotonic() - began) / len(chosen)
        hard = hard[is_open(problem, solution, gap)[own[hard]]]
    if scenarios is None and (solution.best.value > before).any():
        solution = replace(solution, best=_share(problem, solution.best, solution.wind_mw))
    return solution


@dataclass(frozen=True, eq=False)
class _Task:
    problem: Problem
    wind_mw: Floats
    best: Points
    gap: float
    scenarios: RowScenarios | None


_Outcome = tuple[list[tuple[Evidence, Floats]], Points, Bools]
"""Checked trees and best points for the rows that were begun; and for all rows, whether time ran out."""
_Attempt = Callable[[_Task, int, float, Deadline], _Outcome]


def _attempts(feeder: Feeder, max_nodes: int) -> list[tuple[_Attempt, int]]:
    """With few axes, halving closes most rows soonest, and narrowing those whose optimum is flat."""
    if feeder.controls.axes > FEW_AXES:
        return [(_halved, 0), (_narrowed, max_nodes)]
    if max_nodes < MAX_NODES:
        solves = max_nodes // 10 if max_nodes >= _FIRST_HALVING else 0
        return [(_halved, max_nodes), (_narrowed, solves)] if solves else [(_halved, max_nodes)]
    first = _FIRST_HALVING if branch_flow(feeder).radial else 10 * _FIRST_HALVING
    return [(_halved, first), (_narrowed, _FIRST_NARROWING), (_halved, max_nodes), (_narrowed, max_nodes)]


def _halved(task: _Task, nodes: int, a_row_s: float, deadline: Deadline) -> _Outcome:
    """All rows together."""
    deadline = min(deadline, Deadline.after(a_row_s * len(task.wind_mw))).share(0.5)  # the rest: the check
    patient = task.scenarios is None or nodes >= MAX_NODES
    proof, found = prove(
        task.problem, task.wind_mw, task.best, task.gap, deadline, task.scenarios, nodes, patient
    )
    return [checked(task.problem, proof, found, task.gap)], found, ~proof.closed & proof.timed_out


def _narrowed(task: _Task, solves: int, a_row_s: float, deadline: Deadline) -> _Outcome:
    """One row after the other."""
    problem, count = task.problem, len(task.wind_mw)
    length = dual_layout(branch_flow(problem.feeder)).lines.stop
    solves = min(solves, max(_KEPT_NUMBERS // (length * count), _LEAST_SOLVES))
    offers, points, timed_out = [], [], np.ones(count, bool)
    for row in np.arange(count)[:, None]:
        held, own = None if task.scenarios is None else take(task.scenarios, row), Deadline.after(a_row_s)
        best = take(task.best, row)
        proof, found = narrow(problem, task.wind_mw[row], best, task.gap, min(own, deadline), held, solves)
        offers.append(checked(problem, proof, found, task.gap))
        points.append(found)
        timed_out[row] = proof.timed_out
        if deadline.passed:
            break
    return offers, join(points), timed_out


def _share(problem: Problem, best: Points, wind_mw: Floats) -> Points:
    """Each row takes the best point of any row, if its own wind allows it."""
    allowed = (best.control[None, :, : wind_mw.shape[1]] <= wind_mw[:, None]).all(axis=2) & best.feasible
    source = np.where(allowed, best.value, -np.inf).argmax(axis=1)
    rows = np.flatnonzero(allowed.any(axis=1) & (source != np.arange(len(source))))
    return better(best, rows, take(best, source[rows]))[0] if len(rows) else best


def _leaders(problem: Problem, wind_mw: Floats, value: Floats) -> Ints:
    """For each row the windiest one whose box holds its own and whose optimum is no higher."""
    covers = (wind_mw[None] >= wind_mw[:, None]).all(axis=2) & (value <= goal(problem, value, 1e-9)[:, None])
    leader = np.where(covers, wind_mw.sum(axis=1), -np.inf).argmax(axis=1)
    return np.where(leader[leader] == leader, leader, np.arange(len(leader)))
