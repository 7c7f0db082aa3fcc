"""Trees for the rows of a safe table whose controls had to move (docs/safe-tables.md, "Bounds")."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relaxopf.exact.local.newton import local_optima
from relaxopf.exact.rows import find_solution
from relaxopf.exact.safe.guard import Guard
from relaxopf.exact.solution import Solution, concatenate, is_open, out_of_time, unproved
from relaxopf.exact.tree.search import MAX_NODES, add_trees
from relaxopf.model.arrays import Ints, put, take
from relaxopf.model.deadline import Deadline
from relaxopf.results.table import Settings
from relaxopf.workers.work import Work

_FEW_AXES = 8
_MAX_NODES, _SLOW_NODES = (1_000, 150), (250, 40)  # a day's tree: with few axes, and with many
_MARGIN = "its limits were tightened by a margin that the proof of its cell needs"
_TURNS, _QUICK_TURNS = 6, 3


def secured(guard: Guard, solution: Solution, rows: Ints, settings: Settings, *, quick: bool) -> Solution:
    """Safe controls for ``rows``, and trees for those that had to move. Their old bounds stay valid."""
    solution = replace(solution, best=guard.prove(solution.best, rows))
    if guard.hurried:
        solution = out_of_time(solution, rows)
    rows = np.intersect1d(rows, list(guard.learnt)).astype(int)
    moved = rows
    solution.bounds.warm_start[rows] = ""  # SCIP solved the unrestricted problem
    solution.bounds.note[rows[~solution.bounds.contradiction[rows]]] = ""
    for _ in range(_QUICK_TURNS if quick else _TURNS):
        rows, before = rows[is_open(guard.problem, solution, settings.gap)[rows]], solution
        solution = _with_trees(guard, solution, rows, settings, quick)
        rows = rows[solution.best.value[rows] > before.best.value[rows]]
        if not len(rows):
            break
        # A tree found a better control. It holds in the scenarios so far, and still needs its proof.
        known, root = [set(guard.learnt[row]) for row in rows.tolist()], guard.root.copy()
        best = guard.prove(solution.best, rows)
        gained = rows[(best.value[rows] > before.best.value[rows]) & ((guard.root >= 0) | (root < 0))[rows]]
        root[gained] = guard.root[gained]
        guard.root, solution = root, replace(solution, best=put(before.best, gained, take(best, gained)))
        rows = rows[[not own.issuperset(guard.learnt[row]) for row, own in zip(rows, known, strict=True)]]
    still_open = is_open(guard.problem, solution, settings.gap) & solution.best.feasible
    solution.bounds.note[
        moved[still_open[moved] & guard.backed_off(moved) & ~solution.bounds.contradiction[moved]]
    ] = _MARGIN
    return solution


def _with_trees(guard: Guard, solution: Solution, rows: Ints, settings: Settings, quick: bool) -> Solution:
    """A single table gives each row the budget of a plain one. With many axes that is of no use, as only
    halving sees the scenarios: one row that a scenario holds back is tried, and the rest if it closes.

    A day has small budgets, and grows no tree for such rows with a demand error or many axes.
    """
    problem, best = guard.problem, take(solution.best, rows)
    many = problem.feeder.controls.axes > _FEW_AXES

    def grown(solution: Solution, part: Ints, nodes: int) -> Solution:
        if not len(part) or guard.deadline.passed:
            return out_of_time(solution, part)
        deadline = min(Deadline.after(settings.time_limit_s * len(part)), guard.deadline)
        return add_trees(problem, solution, part, part, settings.gap, deadline, guard.scenarios(part), nodes)

    held_back, few_nodes = (
        best.feasible & (best.elsewhere.any(axis=1) | guard.backed_off(rows)),
        _SLOW_NODES[many],
    )
    if not (quick or many):
        for part in (rows[best.feasible & ~held_back], rows[~best.feasible], rows[held_back]):
            solution = grown(solution, part, MAX_NODES)
        return solution
    solution, slow = grown(solution, rows[best.feasible & ~held_back], _MAX_NODES[many]), rows[held_back]
    solution = grown(solution, rows[~best.feasible], few_nodes if quick else _MAX_NODES[many])
    if not (guard.error or many):  # a control that a tree found deserves the full budget
        found = (solution.best.feasible & is_open(problem, solution, settings.gap))[rows] & ~best.feasible
        return grown(solution, np.union1d(slow, rows[found]), _MAX_NODES[many])
    if quick or not len(slow):
        return solution
    trial = slow[[len(slow) // 2]]
    solution = grown(solution, trial, few_nodes)
    if is_open(problem, solution, settings.gap)[trial[0]]:
        return solution
    return grown(solution, np.setdiff1d(slow, trial), few_nodes)


def sparing_trees(guard: Guard, lowest: Ints, settings: Settings, work: Work) -> tuple[Solution, Solution]:
    """The unrestricted solution, without trees for the rows that are about to get their own; and the same
    with the controls that those rows move to."""
    problem, wind_mw = guard.problem, guard.wind_mw
    free = local_optima(problem, wind_mw, problem.feeder.controls.start(wind_mw), deadline=guard.deadline)
    held = guard.hold(free, np.flatnonzero(free.feasible[lowest]), mixed=False)
    moved = np.isin(np.arange(len(wind_mw)), list(guard.learnt))
    moved &= held.feasible & ~held.elsewhere.any(axis=1)  # only the tap had to, so the new tree will close
    solved = find_solution(problem, wind_mw[~moved], settings, work, take(free, ~moved))
    both = concatenate([solved, unproved(problem, wind_mw[moved], take(free, moved))])
    place = np.argsort(np.argsort(moved, kind="stable"))
    solution = Solution(wind_mw, take(both.best, place), take(both.bounds, place), both.evidence)
    return solution, replace(solution, best=put(solution.best, moved, take(held, moved)))
