"""What CVXPY's relaxation gives SCIP: a control, repaired by the power flow, and a bound."""

from __future__ import annotations

import time
from contextlib import suppress

import numpy as np

from relaxopf.exact.local.points import better
from relaxopf.exact.local.problem import at_wind
from relaxopf.exact.local.sqp import optimise
from relaxopf.exact.local.taps import local_optima
from relaxopf.exact.scip.cross_check import Start
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Floats, take
from relaxopf.model.deadline import Deadline, OutOfTime
from relaxopf.model.problem import Problem
from relaxopf.relaxations.soc import relax_over_taps
from relaxopf.search.log import PhaseLog


def relaxed_starts(gap: float, task: tuple[Problem, Floats, float]) -> list[Start]:
    """For some winds of one problem, within the seconds that they have together.

    Where the relaxation has no optimum, the repair begins from the wind itself.
    """
    (problem, wind_mw, seconds), began, log = task, time.monotonic(), PhaseLog("relaxation")
    controls, deadline, local = problem.feeder.controls, Deadline.after(seconds), at_wind(problem, wind_mw)
    guess = local_optima(local, controls.start(wind_mw), deadline).control[:, controls.tap].astype(int)
    control, bounds, duals = controls.start(wind_mw, guess), np.full(len(wind_mw), np.inf), list[Floats]()
    with suppress(OutOfTime):
        for row, wind in enumerate(wind_mw):
            found = relax_over_taps(
                problem, wind, deadline, gap / 10, guess[row], duals[-TUNING.inherited_duals :]
            )
            bounds[row], duals = found.bound(), duals + found.duals
            if found.best is not None:
                control[row] = found.best.control

    points = optimise(local, controls.clip(control, wind_mw), deadline=deadline)
    loose = np.flatnonzero(bounds > problem.cutoff(points.value, gap))
    if len(loose) and (
        controls.devices or len(set(problem.tap_range)) > 1
    ):  # then the relaxation's tap may be the wrong one
        points = better(
            points, loose, local_optima(local[loose], controls.clip(control, wind_mw)[loose], deadline)
        )[0]
    log.rows(problem, wind_mw, 0, points.value, bounds)
    spent = (time.monotonic() - began) / len(wind_mw)
    return [Start(take(points, [row]), float(bound), spent) for row, bound in enumerate(bounds)]
