"""Caps for the cells that no factor serves (docs/safe-tables.md, "Cells without a control")."""

from __future__ import annotations

import numpy as np

from relaxopf.exact.local.points import Points
from relaxopf.exact.robust.generation import ScenarioGeneration
from relaxopf.model.arrays import Floats, Ints, join, take
from relaxopf.model.deadline import Deadline
from relaxopf.model.operation import operate
from relaxopf.model.problem import Problem
from relaxopf.results.table import CapControls


def caps_for(
    problem: Problem,
    wind_mw: Floats,
    floor_mw: Floats,
    rows: Ints,
    free: Points,
    at_floor: Points,
    deadline: Deadline,
) -> CapControls:
    """A safe cap for each of ``rows`` if one is found, from the optima for its highest and its lowest wind.

    A cap ``c`` injects from ``min(floor, c)`` to ``c``. A factor that is safe from ``min(floor, top)`` to
    some ``top`` covers that. Two tops are tried: the free optimum's injections, and the floor itself.
    """
    feeder, controls, count = problem.feeder, problem.feeder.controls, len(wind_mw)
    caps = CapControls(np.full((count, controls.axes), np.nan), np.full(count, np.nan))
    if not len(rows) or deadline.passed:
        return caps
    both = np.tile(rows, 2)
    from_floor = np.where(floor_mw[rows] > 0, floor_mw[rows], wind_mw[rows])  # from zero, both policies agree
    tops = np.vstack([np.clip(free.control[:, : controls.stations], 0, wind_mw[rows]), from_floor])
    tops = np.where(controls.firm, wind_mw[both], tops)
    generation = ScenarioGeneration(
        problem, tops, np.minimum(floor_mw[both], tops), feeder.demand_error, deadline
    )
    found = generation.prove(join([free, at_floor]), np.arange(len(both)))

    value = np.where(generation.root >= 0, found.value, -np.inf).reshape(2, -1)
    capped = np.flatnonzero(np.isfinite(value).any(axis=0))
    if len(capped):
        chosen = take(
            generation.cell_controls(found, np.arange(len(both))),
            value.argmax(axis=0)[capped] * len(rows) + capped,
        )
        caps.control[rows[capped]] = chosen.control
        caps.objective[rows[capped]] = operate(problem, chosen.control).objective
    return caps
