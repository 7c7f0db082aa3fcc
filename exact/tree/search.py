"""Solve and prove a batch of rows without SCIP: local optima, then trees, which rows share where they can."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from relaxopf.exact.local.points import Points, better
from relaxopf.exact.local.problem import at_wind
from relaxopf.exact.local.sqp import optimise
from relaxopf.exact.local.taps import local_optima
from relaxopf.exact.sharing import leaders, shared_points
from relaxopf.exact.solution import (
    RowScenarios,
    RowsToProve,
    Solution,
    Trial,
    adopt,
    checked,
    is_open,
    join_trials,
    out_of_time,
    unproved,
)
from relaxopf.exact.tree.best_bound import best_bound_search
from relaxopf.exact.tree.spatial import branch_and_bound
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Floats, Ints, put, take
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.deadline import Deadline
from relaxopf.model.problem import Feeder, Problem
from relaxopf.proof.duality import dual_layout
from relaxopf.results.table import Settings
from relaxopf.search.log import PhaseLog


def search(
    problem: Problem, wind_mw: Floats, settings: Settings, incumbent: Points | None = None
) -> Solution:
    """Each row leaves with the best control that was found and a checked bound, within its time limit.

    An ``incumbent`` spares the first local search.
    """
    count, log = len(wind_mw), PhaseLog("local search")
    deadline = Deadline.after(settings.time_limit_s * count)
    incumbent = incumbent or first_controls(
        problem, wind_mw, max(deadline, Deadline.after(TUNING.first_control_s))
    )
    solution = unproved(problem, wind_mw, shared_points(problem, incumbent, wind_mw))
    log.rows(problem, wind_mw, 0, solution.incumbent.value, solution.bounds.proved)
    if settings.method == "cold":  # its points only serve to catch a false claim by SCIP
        return solution

    # A row needs no tree of its own if one with more wind has the same optimum. Should that row's
    # optimum improve during its proof, its followers come round again.
    rows = np.arange(count)
    while len(rows):
        leader = rows[leaders(problem[rows], wind_mw[rows], solution.incumbent.value[rows], 1e-9)]
        solution = add_trees(problem, solution, rows, leader, settings.gap, deadline.share(len(rows) / count))
        still_open = is_open(problem, solution, settings.gap)
        again = still_open[rows] & ~still_open[leader]
        rows, leader = rows[again], leader[again]
        if deadline.passed:
            return out_of_time(solution, rows)
        if len(rows):  # their own optima are likely to be near their leader's new one
            found = optimise(
                at_wind(problem[rows], wind_mw[rows]), solution.incumbent.control[leader], deadline=deadline
            )
            solution = replace(solution, incumbent=better(solution.incumbent, rows, found)[0])
    return solution


def first_controls(problem: Problem, wind_mw: Floats, deadline: Deadline) -> Points:
    """Many stations behind a limit have many local optima, so such rows start from the box's centre too."""
    controls, local = problem.feeder.controls, at_wind(problem, wind_mw)
    found = local_optima(local, controls.start(wind_mw), deadline)
    rows = np.flatnonzero(found.multipliers.any(axis=1))
    if controls.powers <= TUNING.few_powers or not len(rows) or deadline.passed:
        return found
    return better(found, rows, local_optima(local[rows], (local.lo + local.hi)[rows] / 2, deadline))[0]


def add_trees(
    problem: Problem,
    solution: Solution,
    rows: Ints,
    leader: Ints,
    gap: float,
    deadline: Deadline,
    scenarios: RowScenarios | None = None,
    max_nodes: int = TUNING.max_nodes,
) -> Solution:
    """Grow a tree for each distinct ``leader``, and offer it to the ``rows`` that follow it.

    The two searches take turns. Each attempt begins anew, on the rows that are still open, and a row keeps
    its best tree. ``scenarios`` has a line for each distinct leader.
    """
    roots, tree = np.unique(leader, return_inverse=True)
    before = solution.incumbent.value
    unclosed = np.arange(len(roots))
    a_row_s = deadline.seconds_left / len(rows)
    attempts, few = _attempts(problem.feeder, max_nodes), problem.feeder.controls.powers <= TUNING.few_powers
    for number, (attempt, budget) in enumerate(attempts):
        blind = solution.incumbent.held_back[roots[unclosed]] & few  # OBBT cannot see a scenario's limits
        chosen = unclosed[~blind] if attempt is _by_obbt else unclosed
        if not len(chosen):
            continue
        if number and (deadline.passed or a_row_s <= 0):
            solution = out_of_time(solution, rows[np.isin(tree, unclosed)])
            break
        is_last = all(later is _by_obbt and blind.all() for later, _ in attempts[number + 1 :])
        began, at = time.monotonic(), roots[chosen]
        asked = RowsToProve(
            problem[at],
            solution.wind_mw[at],
            take(solution.incumbent, at),
            gap,
            scenarios and take(scenarios, chosen),
        )
        trial, bounds = attempt(asked, budget, a_row_s * (1 if is_last else TUNING.attempt_share), deadline)
        done = chosen[: len(bounds)]
        follows = np.isin(tree, done)
        solution = replace(solution, incumbent=put(solution.incumbent, roots[done], trial.incumbent))
        solution = adopt(
            solution, trial.evidence, bounds, rows[follows], np.searchsorted(done, tree[follows])
        )
        if len(late := np.append(done[trial.timed_out], chosen[len(done) :])):
            solution = out_of_time(solution, rows[np.isin(tree, late)])
        a_row_s -= (time.monotonic() - began) / len(chosen)
        unclosed = unclosed[is_open(problem, solution, gap)[roots[unclosed]]]
    if scenarios is None and (solution.incumbent.value > before).any():
        solution = replace(solution, incumbent=shared_points(problem, solution.incumbent, solution.wind_mw))
    return solution


_Attempt = Callable[[RowsToProve, int, float, Deadline], tuple[Trial, Floats]]
"""From a budget and each row's seconds, to checked trees and their bounds for the rows that were begun."""


def _attempts(feeder: Feeder, max_nodes: int) -> list[tuple[_Attempt, int]]:
    """With few powers, branching closes most rows soonest, and OBBT those whose optimum is flat."""
    if feeder.controls.powers > TUNING.few_powers:
        return [(_by_branching, 0), (_by_obbt, max_nodes)]
    if max_nodes < TUNING.first_nodes[0]:
        return [(_by_branching, max_nodes)]
    if max_nodes < TUNING.max_nodes:
        return [(_by_branching, max_nodes), (_by_obbt, max_nodes // TUNING.nodes_a_solve)]
    first = [
        (
            _by_branching,
            TUNING.device_nodes
            if feeder.controls.devices
            else TUNING.store_nodes
            if feeder.stores
            else TUNING.first_nodes[not branch_flow(feeder).radial],
        ),
        (_by_obbt, TUNING.first_solves),
    ]
    return [*first, (_by_branching, max_nodes), (_by_obbt, max_nodes)]


def _by_branching(rows: RowsToProve, nodes: int, a_row_s: float, deadline: Deadline) -> tuple[Trial, Floats]:
    """All rows together."""
    deadline = min(deadline, Deadline.after(a_row_s * len(rows.wind_mw))).share(TUNING.branching_share)
    return checked(rows, branch_and_bound(rows, nodes, deadline))


def _by_obbt(rows: RowsToProve, solves: int, a_row_s: float, deadline: Deadline) -> tuple[Trial, Floats]:
    """One row after the other."""
    count, length = len(rows.wind_mw), dual_layout(branch_flow(rows.problem.feeder)).lines.stop
    solves = min(solves, max(TUNING.kept_numbers // (length * count), TUNING.least_solves))
    results = []
    for at in range(count):
        row = rows.single(at)
        trial = best_bound_search(row, solves, min(Deadline.after(a_row_s), deadline))
        results.append(checked(row, trial))
        if deadline.passed:
            break
    return join_trials([trial for trial, _ in results]), np.concatenate([bound for _, bound in results])
