"""Trees for the rows of a safe table whose controls had to move (docs/safe-tables.md, "Bounds")."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relaxopf.exact.local.points import Points
from relaxopf.exact.local.problem import at_wind
from relaxopf.exact.local.taps import local_optima
from relaxopf.exact.robust.generation import ScenarioGeneration
from relaxopf.exact.rows import find_solution
from relaxopf.exact.solution import Solution, concatenate, is_open, out_of_time, unproved
from relaxopf.exact.tree.search import add_trees
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Ints, put, take
from relaxopf.model.deadline import Deadline
from relaxopf.results.table import Settings
from relaxopf.workers.work import Work

_MARGIN = "its limits were tightened by a margin that the proof of its cell needs"


def robust_solution(
    generation: ScenarioGeneration, solution: Solution, rows: Ints, settings: Settings, *, quick: bool
) -> Solution:
    """Safe controls for ``rows``, and trees for those that had to move. Their old bounds stay valid."""
    solution = replace(solution, incumbent=generation.prove(solution.incumbent, rows))
    if generation.hurried:
        solution = out_of_time(solution, rows)
    moved = rows = np.intersect1d(rows, list(generation.learnt)).astype(int)
    for _ in range(TUNING.robust_turns[quick]):
        rows, before = rows[is_open(generation.problem, solution, settings.gap)[rows]], solution.incumbent
        solution = _with_trees(generation, solution, rows, settings, quick)
        rows = rows[solution.incumbent.value[rows] > before.value[rows]]
        if not len(rows):
            break
        incumbent, rows = _proved_or_undone(generation, before, solution.incumbent, rows)
        if generation.problem.feeder.controls.powers > TUNING.few_powers:  # there, new scenarios never end
            rows = rows[incumbent.value[rows] > before.value[rows]]
        solution = replace(solution, incumbent=incumbent)

    bounds = solution.bounds
    still_open = is_open(generation.problem, solution, settings.gap) & solution.incumbent.feasible
    bounds.warm_start[moved], noted = "", moved[~bounds.contradiction[moved]]  # SCIP solved another problem
    bounds.note[noted] = np.where(still_open[noted] & generation.backed_off(noted), _MARGIN, "")
    return solution


def _proved_or_undone(
    generation: ScenarioGeneration, before: Points, found: Points, rows: Ints
) -> tuple[Points, Ints]:
    """Trees ``found`` better controls for these rows, which hold in the scenarios so far. Each is kept if it
    still gains once it is proved safe. Also returns the rows that got new scenarios on the way."""
    known, old_root = [set(generation.learnt[row]) for row in rows.tolist()], generation.root.copy()
    proved = generation.prove(found, rows)
    kept = rows[((proved.value > before.value) & ((generation.root >= 0) | (old_root < 0)))[rows]]
    old_root[kept] = generation.root[kept]
    generation.root = old_root
    learnt = [
        not scenarios.issuperset(generation.learnt[row]) for row, scenarios in zip(rows, known, strict=True)
    ]
    return put(before, kept, take(proved, kept)), rows[learnt]


def _with_trees(
    generation: ScenarioGeneration, solution: Solution, rows: Ints, settings: Settings, quick: bool
) -> Solution:
    """Trees for three kinds of row, each kind with its budget of nodes.

    A row is *held back* if a scenario limits its powers, and not only its tap. Only branching on the controls
    sees that, which is of little use with many of them.
    """
    incumbent = take(solution.incumbent, rows)
    many = generation.problem.feeder.controls.powers > TUNING.few_powers
    is_held_back = incumbent.feasible & (incumbent.held_back | generation.backed_off(rows))
    free = rows[incumbent.feasible & ~is_held_back]
    without_control = rows[~incumbent.feasible]
    held_back = rows[is_held_back]
    usual, doubtful = TUNING.robust_nodes[many], TUNING.doubtful_nodes[many]
    if not (quick or many):  # a single table has the time
        usual = doubtful = TUNING.max_nodes

    def grown(solution: Solution, part: Ints, nodes: int) -> Solution:
        if not len(part) or generation.deadline.passed:
            return out_of_time(solution, part)
        deadline = min(Deadline.after(settings.time_limit_s * len(part)), generation.deadline)
        return add_trees(
            generation.problem,
            solution,
            part,
            part,
            settings.gap,
            deadline,
            generation.scenarios(part),
            nodes,
        )

    def still_open(solution: Solution, part: Ints) -> Ints:
        return part[is_open(generation.problem, solution, settings.gap)[part]]

    solution = grown(grown(solution, free, usual), without_control, doubtful if quick else usual)
    if quick and (generation.error or many):  # a day has no time for rows that seldom close soon
        return solution
    if quick:  # a control that a tree has just found deserves the usual budget too
        found = still_open(solution, without_control[solution.incumbent.feasible[without_control]])
        return grown(solution, np.union1d(held_back, found), usual)
    if many and len(held_back):  # try one, and the others if it closes
        trial = held_back[[len(held_back) // 2]]
        solution = grown(solution, trial, doubtful)
        held_back = held_back[:0] if len(still_open(solution, trial)) else np.setdiff1d(held_back, trial)
    return grown(solution, held_back, doubtful)


def sparing_trees(
    generation: ScenarioGeneration, lowest: Ints, settings: Settings, work: Work
) -> tuple[Solution, Solution]:
    """The unrestricted solution, without trees for the rows that are about to get their own; and the same
    with the controls that those rows move to."""
    problem, wind_mw = generation.problem, generation.wind_mw
    free = local_optima(
        at_wind(problem, wind_mw), problem.feeder.controls.start(wind_mw), generation.deadline
    )
    robust = generation.at_corners(free, np.flatnonzero(free.feasible[lowest]), mixed=False)
    moved = np.isin(np.arange(len(wind_mw)), list(generation.learnt))
    moved &= robust.feasible & ~robust.held_back  # only the tap had to, so the new tree will close
    solved = find_solution(problem, wind_mw[~moved], settings, work, take(free, ~moved))
    both = concatenate([solved, unproved(problem, wind_mw[moved], take(free, moved))])
    place = np.argsort(np.argsort(moved, kind="stable"))
    solution = both.part(place)
    return solution, replace(solution, incumbent=put(solution.incumbent, moved, take(robust, moved)))
