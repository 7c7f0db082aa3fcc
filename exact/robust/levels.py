"""Add levels where no single factor serves a cell (docs/safe-tables.md, "Cells without a control")."""

from __future__ import annotations

import math

import numpy as np

from relaxopf.exact.local.points import Points
from relaxopf.exact.local.problem import at_wind
from relaxopf.exact.local.taps import local_optima
from relaxopf.exact.robust.generation import ScenarioGeneration
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Bools, Floats, take
from relaxopf.model.deadline import Deadline
from relaxopf.model.operation import operate
from relaxopf.model.problem import Feeder, Problem
from relaxopf.model.scenarios import Levels, cell_floors, row_winds, select_rows, table_shape


def refined_levels(problem: Problem, levels: Levels, deadline: Deadline) -> Levels:
    """By local search alone: whatever levels come out, the table on them is proved.

    A held tap keeps its levels, since another tap serves the winds that it cannot.
    """
    feeder = problem.feeder
    if problem.fixed_tap is not None or not _refinable(feeder).any() or deadline.passed:
        return levels
    problem, wind_mw = problem.unpriced, row_winds(feeder, levels)
    if _serves_a_calm(problem, wind_mw[-1:], deadline):  # that control serves every cell
        return levels
    most, unserved = TUNING.most_growth * len(wind_mw), np.ones(len(wind_mw), bool)
    for _ in range(TUNING.refinements):
        floor_mw = cell_floors(feeder, levels)
        unserved[unserved] = _unserved(problem, wind_mw[unserved], floor_mw[unserved], deadline)
        finer = _halved(feeder, levels, wind_mw[unserved], floor_mw[unserved])
        if deadline.passed or not len(wind_mw) < math.prod(table_shape(feeder, finer)) <= most:
            break
        wind_mw = row_winds(feeder, finer)
        levels, unserved = finer, unserved[select_rows(feeder, levels, wind_mw)]  # parts of a served cell are
    return levels


def _serves_a_calm(problem: Problem, wind_mw: Floats, deadline: Deadline) -> bool:
    """Mostly some tap is enough."""
    feeder = problem.feeder
    idle = feeder.controls.start(wind_mw.repeat(len(feeder.taps_pu), axis=0), np.arange(len(feeder.taps_pu)))
    idle = np.clip(idle, *problem.box(wind_mw)) if feeder.controls.devices else idle
    if not feeder.demand_error and (operate(problem, idle, newton=False).worst_pu <= 0).any():
        return True
    return bool(_with_control(problem, wind_mw, deadline).feasible[0])


def _unserved(problem: Problem, wind_mw: Floats, floor_mw: Floats, deadline: Deadline) -> Bools:
    """The cells that have no control, although their highest wind has one.

    Groups count as calm: their cells hold that wind, and curtailing makes any other wind the same.
    """
    wind_mw = np.where(_refinable(problem.feeder), wind_mw, floor_mw)
    winds, end = np.unique(np.vstack([wind_mw, floor_mw]), axis=0, return_inverse=True)
    incumbent, (top, floor) = _with_control(problem, winds, deadline), end.reshape(2, -1)
    possible = incumbent.feasible[top] & incumbent.feasible[floor]
    robust = ScenarioGeneration(problem, wind_mw, floor_mw, problem.feeder.demand_error, deadline).at_corners(
        take(incumbent, top), np.flatnonzero(possible)
    )
    return incumbent.feasible[top] & ~(possible & robust.feasible)


def _with_control(problem: Problem, wind_mw: Floats, deadline: Deadline) -> Points:
    """For each wind a control that holds at every demand, if one is found."""
    incumbent = local_optima(at_wind(problem, wind_mw), problem.feeder.controls.start(wind_mw), deadline)
    if not (error := problem.feeder.demand_error):
        return incumbent
    return ScenarioGeneration(problem, wind_mw, wind_mw, error, deadline).at_corners(
        incumbent, np.arange(len(wind_mw))
    )


def _refinable(feeder: Feeder) -> Bools:
    """Stations with levels of their own. In a group every cell reaches down to zero, however fine."""
    group = feeder.controls.group
    return ~feeder.controls.firm & (np.bincount(group)[group] == 1)


def _halved(feeder: Feeder, levels: Levels, wind_mw: Floats, floor_mw: Floats) -> Levels:
    """The levels, with a new one halfway across each side of these cells."""
    middle = np.round((wind_mw + floor_mw) / 2, 9)
    return tuple(
        np.sort(np.append(level, np.setdiff1d(new, level))) if refinable else level
        for level, new, refinable in zip(levels, middle.T, _refinable(feeder), strict=True)
    )
