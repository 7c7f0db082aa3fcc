"""Controls with their state and multipliers, as the local search leaves them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from relaxopf.model.arrays import Bools, Complexes, Floats, Ints, put, take
from relaxopf.model.limits import TOLERANCE_PU
from relaxopf.model.operation import Operation

_ACCEPTED_PU = TOLERANCE_PU / 20  # the rest is room for publishing it


@dataclass(frozen=True, eq=False)
class Points:
    """Where no feasible control was found, the one that came closest."""

    control: Floats
    objective: Floats
    worst_pu: Floats  # the largest excess over a limit, in any scenario
    multipliers: Floats  # points x limits, money an hour for each per unit
    scenario_multipliers: Floats  # those of all scenarios but the first, summed
    lagrangian: Floats  # the objective less what all multipliers charge
    voltage_pu: Complexes
    series_current_pu: Complexes

    @property
    def feasible(self) -> Bools:
        return self.worst_pu <= _ACCEPTED_PU

    @property
    def value(self) -> Floats:
        return np.where(self.feasible, self.objective, -np.inf)

    @property
    def held_back(self) -> Bools:
        """By a limit in another scenario than the first."""
        return np.asarray(self.scenario_multipliers.any(axis=1))


def points_at(control: Floats, state: Operation, by_scenario: Floats) -> Points:
    """``state`` has each point's scenarios in turn, and ``by_scenario`` their multipliers."""
    count, scenarios, _ = by_scenario.shape
    worst_pu = state.worst_pu.reshape(count, scenarios).max(axis=1)
    charged = (by_scenario * state.excess_pu.reshape(by_scenario.shape)).sum(axis=2).sum(axis=1)
    first = take(state, slice(None, None, scenarios))
    multipliers = by_scenario[:, 0], by_scenario[:, 1:].sum(axis=1)
    flow = first.voltage_pu, first.series_current_pu
    return Points(control, first.objective, worst_pu, *multipliers, first.objective - charged, *flow)


def better(incumbent: Points, index: Ints, found: Points) -> tuple[Points, Ints]:
    """``incumbent`` with each ``found`` point that beats its entry ``index``, and those that changed."""
    order = np.lexsort((found.worst_pu, -found.value, index))
    first = order[np.unique(index[order], return_index=True)[1]]
    old, new = take(incumbent, index[first]), take(found, first)
    gains = np.where(
        old.feasible,
        new.value > old.objective + 1e-10 * (1 + np.abs(old.objective)),
        new.feasible | (new.worst_pu < old.worst_pu * (1 - 1e-6)),
    )
    changed = index[first][gains]
    return (put(incumbent, changed, take(new, gains)) if len(changed) else incumbent), changed
