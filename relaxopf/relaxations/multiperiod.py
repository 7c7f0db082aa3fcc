"""The multi-period cone model that most papers solve, in CVXPY (docs/schedule.md, "The relaxed schedule").

Each period is the model ``soc``. A store has a charging and a discharging power, and may use both.
"""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from relaxopf.model.arrays import Floats
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.deadline import Deadline
from relaxopf.model.periods import Periods
from relaxopf.proof.bounds import whole_region
from relaxopf.proof.programs.soc import scope_of
from relaxopf.relaxations.soc import CLARABEL_OPTIONS, MODEL
from relaxopf.relaxations.solver import unless_panic

_TIE_BREAK = 1e-6  # of the price, on a store's throughput, so that it uses both powers only where that pays


@dataclass(frozen=True, eq=False)
class MultiperiodAnswer:
    """A line a period."""

    x: Floats  # the branch-flow variables
    charge_mw: Floats
    discharge_mw: Floats
    energy_mwh: Floats
    price: Floats  # of stored energy


class Multiperiod:
    def __init__(self, periods: Periods) -> None:
        self.periods, feeder, count = periods, periods.feeder, len(periods)
        self._money = periods.gap_scale(0) / count
        self._conics = [
            MODEL.formulate(scope_of(problem, whole_region(problem, wind_mw[None]))).in_cvxpy()
            for problem, wind_mw in zip(periods.problems, periods.wind_mw, strict=True)
        ]
        costs = [conic.problem.objective.expr * conic.cost_scale for conic in self._conics]
        self._cost = periods.hours * cp.sum(cp.hstack(costs))
        self._constraints = [part for conic in self._conics for part in conic.problem.constraints]
        self._slack = cp.hstack([conic.variables["v"][feeder.slack] for conic in self._conics])
        self._stores: list[tuple[cp.Expression, ...]] = []
        self._accounts: list[cp.Constraint] = []
        for store in range(len(feeder.stores)):
            self._add_store(store)

    def _add_store(self, at: int) -> None:
        periods, feeder, stores = self.periods, self.periods.feeder, self.periods.feeder.stores
        size, station = feeder.axis_size[stores.station[at]], stores.station[at]
        charge, discharge = (size * cp.Variable(len(periods), nonneg=True) for _ in range(2))
        energy = stores.energy_mwh[at] * cp.Variable(len(periods))
        injection = feeder.network.base_mva * cp.hstack(
            [conic.variables["u"][station] for conic in self._conics]
        )
        drain = discharge / stores.discharge_efficiency[at] - charge * stores.charge_efficiency[at]
        before = cp.hstack([stores.initial_mwh[[at]], *[energy[:-1]] * (len(periods) > 1)])
        (lo, hi), (least, most) = periods.tied_box, stores.energy_limits(len(periods))
        self._accounts.append(energy + periods.hours * drain - before == 0)
        self._constraints += [injection == discharge - charge, charge <= -lo[:, at], discharge <= hi[:, at]]
        self._constraints += [self._accounts[-1], energy >= least[:, at], energy <= most[:, at]]
        self._cost += _TIE_BREAK * self._money * cp.sum(charge + discharge)
        self._stores.append((charge, discharge, energy))

    def solve(self, deadline: Deadline, positions: Floats | None = None) -> MultiperiodAnswer | None:
        """With these positions (periods x integer axes), or with each free between its first and its last."""
        feeder, cost, constraints = self.periods.feeder, self._cost, self._constraints
        if positions is not None:
            constraints = [*constraints, *self._at(positions)]
        elif feeder.tap_cost and min(len(feeder.taps_pu), len(self.periods)) > 1:
            cost = cost + feeder.tap_cost / np.diff(feeder.taps_pu**2).max() * cp.norm1(cp.diff(self._slack))
        problem = cp.Problem(cp.Minimize(cost / self._money), constraints)
        for options in CLARABEL_OPTIONS:
            if _solves(problem, options | {"time_limit": max(deadline.seconds_left, 1.0)}):
                return self._answer()
            if problem.status == cp.INFEASIBLE or deadline.passed:
                break
        return None

    def _at(self, positions: Floats) -> list[cp.Constraint]:
        controls, devices = self.periods.feeder.controls, branch_flow(self.periods.feeder).devices
        settings = controls.settings_at(np.pad(positions, ((0, 0), (controls.powers, 0))))
        held = [self._slack == settings[:, 0] ** 2]
        for conic, gain in (
            zip(self._conics, devices.gains(settings[:, 1:]), strict=True) if controls.devices else ()
        ):
            held.append(conic.variables["effect"] == cp.multiply(gain, conic.variables["v"][devices.bus]))
        return held

    def _answer(self) -> MultiperiodAnswer:
        size, shape = branch_flow(self.periods.feeder).at.size, (len(self._stores), 3, len(self.periods))
        x = np.array([(conic.z.value * conic.scale)[:size] for conic in self._conics])
        powers = np.reshape([[part.value for part in store] for store in self._stores], shape)
        price = self._money * np.reshape([each.dual_value for each in self._accounts], shape[::2])
        charge, discharge, energy = powers.transpose(1, 2, 0)
        return MultiperiodAnswer(x, np.maximum(charge, 0), np.maximum(discharge, 0), energy, price.T)


def _solves(problem: cp.Problem, options: dict[str, float]) -> bool:
    """By CVXPY's steps, since ``Problem.solve`` warns of an answer that is only almost accurate."""
    data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
    raw = unless_panic(lambda: chain.solve_via_data(problem, data, solver_opts=options))
    if raw is None or (solution := chain.invert(raw, inverse)).status == cp.SOLVER_ERROR:
        return False
    problem.unpack(solution)
    return problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
