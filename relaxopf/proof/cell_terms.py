"""What enters the fixed point from a box of parameters, and what the limits read from it.

Arrays hold one column a box, as in ``fixedpoint``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from relaxopf.model.arrays import Bools, Floats, Ints, slices
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.limits import TOLERANCE_PU, limits_of, order_of
from relaxopf.model.problem import Feeder, Problem
from relaxopf.proof.cells import Boxes
from relaxopf.proof.fixedpoint import network_ratings
from relaxopf.proof.intervals import Interval, exactly, outward, rounded, squared_norm, stack
from relaxopf.proof.sweep import gain_box, rating_sizes
from relaxopf.proof.trees import Region

_TOLERANCE = TOLERANCE_PU * (1 - 1e-6)  # leaves room for the rounding of adding it to a limit


@dataclass(frozen=True, eq=False)
class Given:
    """What is given, linear in the parameters. Each ``q`` is ``q_fixed + q_ratio * injection``."""

    problem: Problem
    q_fixed: Interval
    q_ratio: Interval
    v0: Interval
    gain: Interval  # of each device

    def __getitem__(self, boxes: Ints) -> Given:
        return Given(
            self.problem,
            self.q_fixed[:, boxes],
            self.q_ratio[:, boxes],
            self.v0[:, boxes],
            self.gain[:, boxes],
        )

    def control(self, parameters: Interval) -> tuple[Interval, Interval]:
        """The injections and the reactive powers, in per unit."""
        controls = self.problem.feeder.controls
        injection = self._per_unit(parameters[: controls.stations])
        return injection, self.q_fixed + self.q_ratio * injection[controls.q_station]

    def at(self, parameters: Interval) -> Interval:
        """``(u, v0, demand)``."""
        stations, forecast = self.problem.feeder.controls.stations, self.problem.demand_pu
        demand = exactly(np.tile(np.r_[forecast.real, forecast.imag][:, None], self.v0.lo.shape[1]))
        if len(parameters.lo) > stations:
            demand = demand + self._load() * parameters[stations:]
        return stack(*self.control(parameters), self.v0, demand)

    def slopes(self, by_given: Interval, parameters: int) -> Interval:
        """Slopes in what is given -> slopes in the first ``parameters``, by the chain rule."""
        controls = self.problem.feeder.controls
        by_injection, by_q = by_given[: controls.stations].copy(), by_given[controls.reactive]
        by_injection[controls.q_station] = by_injection[controls.q_station] + self.q_ratio * by_q
        if parameters == controls.stations:
            return self._per_unit(by_injection)
        return stack(self._per_unit(by_injection), self._load() * by_given[controls.powers + 1 :])

    def _load(self) -> Interval:
        return self._per_unit(exactly(np.r_[self.problem.load_p_mw, self.problem.load_q_mvar][:, None]))

    def _per_unit(self, x: Interval) -> Interval:
        base = self.problem.feeder.network.base_mva
        return outward(x.lo / base, x.hi / base)


def given_of(problem: Problem, boxes: Boxes) -> Given:
    """With a power factor a station keeps its row's ratio of ``q`` to injection; without, its ``q``."""
    feeder, controls = problem.feeder, problem.feeder.controls
    row_mw, row_mvar = boxes.control.T[controls.q_station], boxes.control.T[controls.reactive]
    follows = controls.follows_wind[controls.stations :, None] & (row_mw != 0)
    fixed = np.where(follows, 0, row_mvar / feeder.network.base_mva)
    ratio = np.divide(row_mvar, row_mw, out=np.zeros(row_mw.shape), where=follows)
    v0 = controls.slack_voltage_pu(boxes.control)[None] ** 2
    return Given(
        problem,
        rounded(fixed),
        rounded(ratio),
        rounded(v0),
        gain_box(feeder, Region(boxes.control, boxes.control)),
    )


def stations_hold(given: Given, parameters: Floats) -> Bools:
    """Whether the stations' own limits hold at one point of each box, within the tolerance."""
    feeder = given.problem.feeder
    controls = feeder.controls
    rated = feeder.controls.with_rating
    by_factor = feeder.controls.with_power_factor
    injection, q = given.control(exactly(parameters))
    u, size = injection[controls.q_station], controls.rated_mva[controls.q_station] / feeder.network.base_mva
    in_rating = squared_norm(u[rated], q[rated]).hi <= (size[rated, None] + _TOLERANCE) ** 2 * (1 - 1e-14)
    beyond = exactly(q[by_factor].magnitude) - exactly(controls.q_per_mw[by_factor, None]) * u[by_factor]
    return np.asarray(in_rating.all(axis=0) & (beyond.hi <= _TOLERANCE).all(axis=0))


@dataclass(frozen=True, eq=False)
class Excess:
    """For each limit of the network, widened by the tolerance, a function of the meters that is positive
    exactly where it is broken. In the order of ``limits_of``: ``v, -v, -p0, -q0`` less what each is
    ``allowed``; then for each rating ``p^2 + q^2 - power - current * v``."""

    others: int  # buses but the slack
    allowed: Interval
    power: Interval
    current: Interval

    def at(self, meters: Interval) -> Interval:
        single, (p, q, v) = meters[: self._single_meters], (meters[part] for part in self._rating_meters())
        ratings = squared_norm(p, q) - (self.power + self.current * v)
        return stack(stack(single[: self.others], -single) - self.allowed, ratings)

    def slopes(self, meters: Interval, limit: Ints) -> Interval:
        """The slope in each meter of one limit a box."""
        slope, rating = Interval(*np.zeros((2, *meters.lo.shape))), limit - len(self.allowed.lo)
        box = np.flatnonzero(rating < 0)
        floor = limit[box] >= self.others
        slope[limit[box] - self.others * floor, box] = exactly(np.where(floor, -1.0, 1.0))
        box = np.flatnonzero(rating >= 0)
        p, q, v = (part.start + rating[box] for part in self._rating_meters())
        for meter in (p, q):
            slope[meter, box] = meters[meter, box] + meters[meter, box]
        slope[v, box] = -self.current[rating[box], 0]
        return slope

    @property
    def _single_meters(self) -> int:
        """The voltages, ``p0`` and ``q0``."""
        return len(self.allowed.lo) - self.others

    def _rating_meters(self) -> list[slice]:
        return slices([len(self.power.lo)] * 3, start=self._single_meters)


@lru_cache(maxsize=8)
def excess_of(feeder: Feeder) -> Excess:
    size, order = limits_of(feeder).size_pu[:, None], order_of(feeder)
    ceiling = (size[order.voltage_max] + _TOLERANCE) ** 2
    floor = np.maximum(size[order.voltage_min] - _TOLERANCE, 0) ** 2
    allowed = np.concatenate([ceiling, -floor, size[order.reverse] + _TOLERANCE])
    power, current = (part[network_ratings(feeder)] for part in rating_sizes(branch_flow(feeder), _TOLERANCE))
    return Excess(len(ceiling), rounded(allowed), power, current)
