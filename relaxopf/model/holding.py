"""How a single horizon holds its stores: by their initial energy, or to a schedule (docs/schedule.md)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relaxopf.model.arrays import Floats
from relaxopf.model.problem import Override, Problem

_FOLLOWING = 20  # the penalty for leaving a schedule, over the highest price; a MWh is seldom worth over 3


def within_initial_energy(problem: Problem, horizon_s: float) -> Problem:
    """For a horizon by itself: no store may move more energy than it has, or has room for, at the start."""
    feeder, stores = problem.feeder, problem.feeder.stores
    least, most = stores.reach_mw(stores.initial_mwh, horizon_s / 3600)
    if ((least <= feeder.controls.min_mw[stores.station]) & (most >= feeder.rated_mw[stores.station])).all():
        return problem.plain
    return _holding(problem, least + 0.0, most, 0 * most, 0.0)


def following(problem: Problem, wanted_mw: Floats) -> Problem:
    """Each store keeps its scheduled power, and gives way towards zero only where nothing else helps."""
    feeder = problem.feeder
    prices = problem.active_per_mwh, problem.reactive_per_mvarh, 1.0
    money = np.abs(
        np.r_[np.outer(prices, list(vars(feeder.weights).values())).ravel(), feeder.controls.cost_per_mwh]
    )
    ends = np.minimum(wanted_mw, 0) + 0.0, np.maximum(wanted_mw, 0) + 0.0
    return _holding(problem, *ends, wanted_mw, _FOLLOWING * max(float(money.max()), 1.0))


def scheduled_mw(problem: Problem) -> Floats:
    """Of each store, in a problem that ``following`` made."""
    override, stores = problem.override, problem.feeder.stores.station
    return 0.0 * stores if override is None else (override.least_mw + override.most_mw)[stores]


def _holding(
    problem: Problem, least_mw: Floats, most_mw: Floats, wanted_mw: Floats, penalty: float
) -> Problem:
    """With each store in this range, and a ``penalty`` for each MWh that it moves less than wanted."""
    controls, stores = problem.feeder.controls, problem.feeder.stores.station
    least, most, cost = controls.min_mw.copy(), problem.feeder.rated_mw.copy(), controls.cost_per_mwh.copy()
    least[stores], most[stores] = least_mw, most_mw
    cost[stores] -= penalty * np.sign(wanted_mw)
    return replace(problem, override=Override(least, most, cost, -penalty * float(np.abs(wanted_mw).sum())))
