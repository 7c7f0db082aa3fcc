"""Local optima of many points at once: sequential quadratic programming (SQP) on the power flow itself.

Nothing here is trusted. A point counts once the power flow confirms it, and a multiplier only through
the bound that its dual vector gives.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from relaxopf.exact.local.coordinates import controls_at, coordinate_sizes, coordinates
from relaxopf.exact.local.derivatives import ACCURACY
from relaxopf.exact.local.points import Points, points_at
from relaxopf.exact.local.problem import LocalProblem
from relaxopf.exact.local.step import Stride, sqp_step
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Bools, Complexes, Floats, Ints, join, labels, peers, put, take
from relaxopf.model.deadline import NEVER, Deadline
from relaxopf.model.limits import limits_of
from relaxopf.model.operation import Operation
from relaxopf.model.powerflow import Shortcut
from relaxopf.model.problem import Problem


def optimise(
    local: LocalProblem, start: Floats, steps: int = TUNING.sqp_steps, deadline: Deadline = NEVER
) -> Points:
    """The best powers for the integer axes of each ``start``, which move too if ``local`` is relaxed.

    The deadline allows a first step.
    """
    return optimise_in_scenarios(local, start, steps, deadline)[0]


def evaluate(problem: Problem, control: Floats) -> Points:
    """Controls as they are."""
    return optimise(LocalProblem(problem, control, control), control, steps=0)


def optimise_in_scenarios(
    local: LocalProblem, start: Floats, steps: int, deadline: Deadline
) -> tuple[Points, Floats]:
    """As ``optimise``, and also the multipliers of each scenario (points x scenarios x limits)."""
    feeder, count = local.problem.feeder, len(start)
    if not local.relaxed:
        held = start.copy()
        devices = feeder.controls.device_axes
        held[:, devices] = np.clip(start[:, devices], local.lo[:, devices], local.hi[:, devices])
        lo, hi = (np.where(feeder.controls.integer, held, end) for end in (local.lo, local.hi))
        local = replace(local, lo=lo, hi=hi)
    powers, scenarios = max(local.moving, 1), local.scenarios
    each = powers + scenarios * TUNING.scenario_limits if local.has_many_slopes else powers * scenarios
    entries = each * len(limits_of(feeder).kind)
    size = max(TUNING.slope_entries // entries, 1)
    if count <= size:
        return _solve(local, start, steps, deadline)
    parts = [slice(first, first + size) for first in range(0, count, size)]
    points, multipliers = zip(
        *(_solve(local[part], start[part], steps, deadline) for part in parts), strict=True
    )
    return join(points), np.concatenate(multipliers)


@dataclass(frozen=True, eq=False)
class _Iterates:
    """One line a point. A step changes these arrays in place."""

    control: Floats
    multipliers: Floats  # points x the limits of each scenario in turn
    on_bound: Bools  # the powers that their range stopped in the last step
    voltage_pu: Complexes  # points x scenarios x buses: where the next power flow begins

    def take_over(self, points: Ints, source: Ints) -> None:
        for array in vars(self).values():
            array[points] = array[source]

    def flow(self, local: LocalProblem, points: Ints, rough_pu: float = 0.0) -> Operation:
        start = self.voltage_pu[points].reshape(-1, self.voltage_pu.shape[2]).T
        return local[points].operate(self.control[points], Shortcut(start, rough_pu))


def _solve(local: LocalProblem, start: Floats, steps: int, deadline: Deadline) -> tuple[Points, Floats]:
    feeder, count, first = local.problem.feeder, len(start), np.clip(start, local.lo, local.hi)
    rough_pu = TUNING.rough_pu * (steps == 1)  # a single step only prices the limits
    state = first_state = local.operate(first, Shortcut(rough_pu=rough_pu / 100))
    iterates = _Iterates(
        first.copy(),
        np.zeros((count, local.scenarios * state.excess_pu.shape[1])),
        np.zeros((count, local.moving), bool),
        np.ones((count, local.scenarios, feeder.network.size), complex),
    )
    busy, sharing = np.arange(count), _Sharing(local, iterates)
    for turn in range(steps if local.moving else 0):
        stride = Stride(0.5 ** max(turn - TUNING.full_steps, 0), rough_pu or ACCURACY)
        busy = _step(local, iterates, busy, state, stride)
        if local.is_plain and count >= TUNING.worth_sharing and (turn or (len(busy) and steps > 1)):
            busy = sharing.rest(np.concatenate([busy, sharing.follow()]))
        if not len(busy) or turn == steps - 1 or deadline.passed:
            break
        state = iterates.flow(local, busy, TUNING.step_flow_pu)

    state, moved = first_state, np.flatnonzero((iterates.control != first).any(axis=1) | bool(rough_pu))
    if len(moved):
        there = iterates.flow(local, moved)
        state = there if len(moved) == count else put(state, local.cases_of(moved), there)
    by_scenario = iterates.multipliers.reshape(count, local.scenarios, -1)
    return points_at(iterates.control, state, by_scenario), by_scenario


def _step(local: LocalProblem, iterates: _Iterates, busy: Ints, state: Operation, stride: Stride) -> Ints:
    """Move the ``busy`` points, whose power flow is ``state``. Returns those that have not settled."""
    control, feeder = iterates.control, local.problem.feeder
    size = coordinate_sizes(feeder, relaxed=local.relaxed)
    solved = np.isfinite(state.objective).reshape(-1, local.scenarios).all(axis=1)
    lost = busy[~solved]
    if len(lost):  # past the nose of the power flow: retreat
        calm = np.r_[np.zeros(feeder.controls.powers), len(feeder.taps_pu), feeder.controls.rest_positions]
        control[lost] = (control[lost] + np.clip(calm, local.lo[lost], local.hi[lost])) / 2
        busy, state = busy[solved], take(state, solved.repeat(local.scenarios))
    if not len(busy):
        return lost
    iterates.voltage_pu[busy] = state.voltage_pu.reshape(len(busy), local.scenarios, -1)
    part, powers = local[busy], slice(len(size))
    move, iterates.multipliers[busy], iterates.on_bound[busy] = sqp_step(
        part, control[busy], state, iterates.multipliers[busy], iterates.on_bound[busy], stride
    )
    at, lo, hi = (
        coordinates(feeder, each, relaxed=local.relaxed) for each in (control[busy], part.lo, part.hi)
    )
    moved = at + move * size
    moved = np.where(moved > hi - 1e-11 * size, hi, np.where(moved < lo + 1e-11 * size, lo, moved))
    control[busy, powers] = controls_at(feeder, moved) if local.relaxed else moved
    return np.concatenate([busy[np.abs(move).max(axis=1) > TUNING.settled_step], lost])


class _Sharing:
    """Many rows have one optimum. A point rests while that of a wider box, its *leader*, lies in its own."""

    def __init__(self, local: LocalProblem, iterates: _Iterates) -> None:
        self.local, self.iterates, self.leader = local, iterates, np.arange(len(local.lo))
        self.powers = local.moving

    @cached_property
    def alike(self) -> Ints:
        """A number that the points of one problem share, if they are at the same integer positions."""
        return labels(self.local.problem.sources(len(self.leader)), *self.local.lo[:, self.powers :].T)

    def follow(self) -> Ints:
        """Resting points take their leader's iterate. Returns those whose box it has left."""
        resting, control = np.flatnonzero(self.leader != np.arange(len(self.leader))), self.iterates.control
        self.iterates.take_over(resting, self.leader[resting])
        inside = np.clip(control[resting], self.local.lo[resting], self.local.hi[resting])
        left = resting[(inside != control[resting]).any(axis=1)]
        control[resting], self.leader[left] = inside, left
        return left

    def rest(self, busy: Ints) -> Ints:
        """Give leaders to the points that can have one. Returns the others."""
        if len(busy) < TUNING.worth_sharing:
            return busy
        lo, hi, control = self.local.lo[busy], self.local.hi[busy], self.iterates.control[busy]
        size, widest, alike = (hi - lo).sum(axis=1), np.empty(len(busy), int), self.alike[busy]
        for points, others in peers(alike):
            nested = np.ones(others.shape, bool)
            for low, at, high in zip(*(array.T[: self.powers] for array in (lo, control, hi)), strict=True):
                least, most, theirs = low[points, None], high[points, None], at[others]
                nested &= (
                    (low[others] <= least) & (least <= theirs) & (theirs <= most) & (most <= high[others])
                )
            chosen = np.where(nested, size[others], -1).argmax(axis=1)
            widest[points] = np.where(nested.any(axis=1), others[np.arange(len(points)), chosen], points)
        rests = (widest != np.arange(len(busy))) & (widest[widest] == widest)
        self.leader[busy[rests]] = busy[widest[rests]]
        self.leader = self.leader[self.leader]
        self.iterates.take_over(busy[rests], self.leader[busy[rests]])
        return busy[~rests]
