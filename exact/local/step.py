"""One step of sequential quadratic programming, for many points at once."""

from __future__ import annotations

import numpy as np

from relaxopf.exact.local.derivatives import Derivatives
from relaxopf.exact.local.problem import LocalProblem
from relaxopf.exact.local.qp import PENALTY, solve_qp
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Bools, Floats, Ints, slices, take
from relaxopf.model.limits import order_of
from relaxopf.model.operation import Operation
from relaxopf.model.problem import Problem

_ALLOWANCE_PU = 1e-11  # so that rounding does not break a limit that is met exactly


def sqp_step(
    local: LocalProblem,
    control: Floats,
    state: Operation,
    multipliers: Floats,
    on_bound: Bools,
    radius: float,
) -> tuple[Floats, Floats, Bools]:
    """The move, in units of each power's size; the limits' multipliers; and the bounds that hold the move."""
    move, prices, holds = np.zeros(on_bound.shape), np.zeros(multipliers.shape), np.ones(on_bound.shape, bool)
    excess = state.excess_pu.reshape(len(control), -1) * local.weights - _ALLOWANCE_PU
    busy = np.ones(len(control), bool)
    cornered = np.flatnonzero(((control == local.lo) | (control == local.hi)).all(axis=1))
    if len(cornered) >= min(len(control), TUNING.worth_corner_test):
        stays, priced = _in_best_corner(*_part(local, state, cornered), control[cornered], excess[cornered])
        busy[cornered[stays]], prices[cornered[stays]] = False, priced[stays]
    if busy.any():
        known = control[busy], excess[busy], multipliers[busy], on_bound[busy]
        move[busy], prices[busy], holds[busy] = _by_qp(
            *_part(local, state, np.flatnonzero(busy)), *known, radius
        )
    return move, prices, holds


def _part(local: LocalProblem, state: Operation, points: Ints) -> tuple[LocalProblem, Operation]:
    return (
        (local, state)
        if len(points) == len(local.lo)
        else (local[points], take(state, local.cases_of(points)))
    )


def _derivatives(local: LocalProblem, state: Operation, control: Floats) -> Derivatives:
    powers = local.problem.feeder.controls.powers
    cases = control[:, :powers].repeat(local.scenarios, axis=0)
    factors = (
        np.ones(cases.shape) if local.factors is None else local.factors[..., :powers].reshape(cases.shape)
    )
    return Derivatives(local.cases, cases, state, factors)


def _in_best_corner(
    local: LocalProblem, state: Operation, control: Floats, excess: Floats
) -> tuple[Bools, Floats]:
    """For points in a corner of their box: whether no move raises the objective or, where a limit is broken,
    lowers the worst excess; and their multipliers then. It costs about one power flow."""
    feeder, count, worst = local.problem.feeder, len(control), excess.argmax(axis=1)
    broken, prices = excess.max(axis=1) > 0, np.zeros(excess.shape)
    prices[broken, worst[broken]] = 1
    weight = (~broken[:, None] & (np.arange(local.scenarios) == 0)).ravel() * 1.0
    by_case = (prices * local.weights).reshape(count * local.scenarios, -1)
    slope = (
        _derivatives(local, state, control)
        .gradient(weight, by_case)
        .reshape(count, local.scenarios, -1)
        .sum(axis=1)
    )

    # A power that hardly moves a broken limit is left to the objective, and so to the quadratic program.
    at, lo, hi = (array[:, : feeder.controls.powers] for array in (control, local.lo, local.hi))
    firmly = ~broken[:, None] | (np.abs(slope) * feeder.axis_size > 1e-6)
    outward = firmly & np.where(slope > 0, at == hi, at == lo)
    of_station = worst % state.excess_pu.shape[1] >= order_of(feeder).stations.start
    return (outward | (lo == hi)).all(axis=1) & ~(broken & of_station), PENALTY * _money(
        local.problem
    ) * prices


def _by_qp(
    local: LocalProblem,
    state: Operation,
    control: Floats,
    excess: Floats,
    multipliers: Floats,
    on_bound: Bools,
    radius: float,
) -> tuple[Floats, Floats, Bools]:
    size, money, (count, powers) = local.problem.feeder.axis_size, _money(local.problem), on_bound.shape
    down = np.maximum((local.lo - control)[:, :powers] / size, -radius)
    up = np.minimum((local.hi - control)[:, :powers] / size, radius)
    flow, emphasis, scenarios = _derivatives(local, state, control), local.weights, local.scenarios
    gradient, normals = flow.linearise()
    normals = normals.transpose(1, 0, 2).reshape(count, -1, powers) * (size * np.atleast_3d(emphasis))
    reach = excess + (normals @ (up + down)[..., None] + np.abs(normals) @ (up - down)[..., None])[..., 0] / 2
    weight = 1.0 * (np.arange(count * scenarios) % scenarios == 0)
    curve = flow.hessian(weight, (multipliers * emphasis).reshape(count * scenarios, -1))
    curve = curve.reshape(count, scenarios, powers, powers).sum(axis=1) * (
        np.outer(size, size) / -money[..., None]
    )
    hessian = _convex(curve, normals, multipliers > 0, on_bound)
    gradient = gradient[::scenarios] * (size / -money)

    move = np.zeros(on_bound.shape)
    on_ranges = np.zeros(on_bound.shape)
    multipliers = np.zeros(multipliers.shape)
    near = reach > 0
    rows, sides, places = normals[near], -excess[near], slices(near.sum(axis=1).tolist())
    prices = np.zeros(len(sides))
    for point in np.flatnonzero(np.isfinite(gradient + hessian.sum(axis=1)).all(axis=1)).tolist():
        at = places[point]
        move[point], found = solve_qp(
            hessian[point], gradient[point], rows[at], sides[at], down[point], up[point]
        )
        on_ranges[point], prices[at] = found[:powers], found[powers:]
    multipliers[near] = np.maximum(prices, 0)
    return np.clip(move, down, up), money * multipliers, on_ranges != 0


def _money(problem: Problem) -> Floats:
    """About the most that one power can earn, as a column with one line or with one a case."""
    feeder, weights = problem.feeder, problem.feeder.weights
    active = abs(problem.active_per_mwh) * max(abs(weights.wind), abs(weights.loss), abs(weights.slack_p))
    price = np.maximum(active, abs(problem.reactive_per_mvarh * weights.slack_q))
    costs = np.abs(feeder.controls.cost_per_mwh).max(initial=1e-9)
    return np.reshape(np.maximum(price, costs) * feeder.axis_size.max(), (-1, 1))


def _convex(curve: Floats, normals: Floats, active: Bools, on_bound: Bools) -> Floats:
    """The step needs positive curvature. Adding it across the active limits first leaves the curvature
    along them, which decides the speed of convergence, as it is."""
    curve = np.where(np.isfinite(curve), curve, 0)
    values, vectors = np.linalg.eigh(curve)
    bent = values[:, 0] < -1e-9
    if bent.any():
        used = active.any(axis=0)
        met = normals[:, used]
        units = met * (active[:, used] / (np.sqrt((met * met).sum(axis=2)) + 1e-300))[..., None]
        across = units.transpose(0, 2, 1) @ units
        across = np.where(np.isfinite(across), across, 0) + on_bound[:, :, None] * np.eye(on_bound.shape[1])
        stiffness = 4 * np.abs(values).max(axis=1) * bent
        values, vectors = np.linalg.eigh(curve + stiffness[:, None, None] * across)
    values = np.maximum(np.abs(values), 1e-7 * (1 + np.abs(values).max(axis=1, keepdims=True)))
    return (vectors * values[:, None, :]) @ vectors.transpose(0, 2, 1)
