"""Local search over the devices: relax the integer axes, round them in turn, and try the neighbours."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relaxopf.exact.local.points import Points, better
from relaxopf.exact.local.problem import LocalProblem
from relaxopf.exact.local.sqp import optimise
from relaxopf.exact.tree.branching import voltage_steps
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Floats, Ints, put, take
from relaxopf.model.deadline import NEVER, Deadline


def rounded_optima(
    local: LocalProblem, start: Floats, steps: int = TUNING.sqp_steps, deadline: Deadline = NEVER
) -> Points:
    """A good control for each line of ``local``. The axis with the coarsest steps is rounded first."""
    feeder, lo, hi = local.problem.feeder, local.lo.copy(), local.hi.copy()
    control = optimise(replace(local, relaxed=True), start, steps, deadline).control
    for axis in feeder.controls.powers + np.argsort(-voltage_steps(feeder), kind="stable"):
        if len(rows := np.flatnonzero(control[:, axis] % 1)) and not deadline.passed:
            both = np.tile(rows, 2)
            sides = replace(local[both], lo=lo[both], hi=hi[both], relaxed=True)
            sides.lo[:, axis] = sides.hi[:, axis] = np.floor(control[both, axis]) + (
                np.arange(len(both)) >= len(rows)
            )
            found, each = optimise(sides, control[both], steps, deadline), np.arange(len(rows))
            control[rows] = better(take(found, each), each, take(found, len(rows) + each))[0].control
            lo[rows, axis] = hi[rows, axis] = control[rows, axis]
    # An axis that was whole at its turn may have left its position since.
    control = np.where(feeder.controls.integer, control.round(), control)
    best, rows = optimise(local, control, steps, deadline), np.arange(len(control))
    for _ in range(TUNING.neighbour_turns):
        row, control = _neighbours(local, best.control, rows)
        if not len(row) or deadline.passed:
            break
        best, rows = better(best, row, optimise(local[row], control, TUNING.survey_steps, deadline))
    return best


def _neighbours(local: LocalProblem, control: Floats, rows: Ints) -> tuple[Ints, Floats]:
    """The controls of these rows with one integer axis moved by a position, and whose each is."""
    controls = local.problem.feeder.controls
    moves = np.eye(controls.axes)[controls.powers :]
    row = rows.repeat(2 * len(moves))
    moved = control[row] + np.tile(np.vstack([moves, -moves]), (len(rows), 1))
    inside = ((local.lo[row] <= moved) & (moved <= local.hi[row]))[:, controls.powers :].all(axis=1)
    return row[inside], moved[inside]


def whole_points(points: Points, powers: int) -> Points:
    """Those between positions are marked, so that none becomes an incumbent."""
    between = np.flatnonzero((points.control[:, powers:] % 1).any(axis=1))
    marked = replace(take(points, between), worst_pu=np.full(len(between), np.inf))
    return put(points, between, marked) if len(between) else points
