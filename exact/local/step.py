"""One step of sequential quadratic programming, for many points at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from relaxopf.exact.local.coordinates import coordinate_sizes, coordinates
from relaxopf.exact.local.expansion import derivatives_of, expansion
from relaxopf.exact.local.problem import LocalProblem
from relaxopf.exact.local.qp import PENALTY, Programs, solve_qps
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Bools, Floats, Ints, take
from relaxopf.model.limits import order_of
from relaxopf.model.operation import Operation
from relaxopf.model.problem import Problem

_ALLOWANCE_PU = 1e-11  # so that rounding does not break a limit that is met exactly


@dataclass(frozen=True)
class Stride:
    radius: float  # of the trust region, in units of each power's size
    accuracy: float  # of the slopes


def sqp_step(
    local: LocalProblem,
    control: Floats,
    state: Operation,
    multipliers: Floats,
    on_bound: Bools,
    stride: Stride,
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
            *_part(local, state, np.flatnonzero(busy)), *known, stride
        )
    return move, prices, holds


def _part(local: LocalProblem, state: Operation, points: Ints) -> tuple[LocalProblem, Operation]:
    return (
        (local, state)
        if len(points) == len(local.lo)
        else (local[points], take(state, local.cases_of(points)))
    )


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
        derivatives_of(local, state, control, TUNING.rough_pu / 100)
        .gradient(weight, by_case)
        .reshape(count, local.scenarios, -1)
        .sum(axis=1)
    )

    # A power that hardly moves a broken limit is left to the objective, and so to the quadratic program.
    at, lo, hi = (array[:, : local.moving] for array in (control, local.lo, local.hi))
    firmly = ~broken[:, None] | (np.abs(slope) * coordinate_sizes(feeder, relaxed=local.relaxed) > 1e-6)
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
    stride: Stride,
) -> tuple[Floats, Floats, Bools]:
    feeder, money, (count, powers) = local.problem.feeder, _money(local.problem), on_bound.shape
    size = coordinate_sizes(feeder, relaxed=local.relaxed)
    at, lo, hi = (coordinates(feeder, each, relaxed=local.relaxed) for each in (control, local.lo, local.hi))
    down, up = np.maximum((lo - at) / size, -stride.radius), np.minimum((hi - at) / size, stride.radius)
    prices = multipliers * local.weights
    gradient, curve, normals, heeded = expansion(local, state, control, prices, stride.accuracy)
    point, limit, normals = np.arange(count)[:, None], np.maximum(heeded, 0), normals * size
    if local.emphasis is not None:
        normals *= np.asarray(local.weights)[point, limit, None]
    excess, priced = excess[point, limit], (multipliers[point, limit] > 0) & (heeded >= 0)
    reach = excess + (normals @ (up + down)[..., None] + np.abs(normals) @ (up - down)[..., None])[..., 0] / 2
    hessian = _convex(curve * (np.outer(size, size) / -money[..., None]), normals, priced, on_bound)
    gradient = gradient * (size / -money)

    programs = Programs(hessian, gradient, normals, -excess, (reach > 0) & (heeded >= 0), down, up)
    sound = np.flatnonzero(np.isfinite(gradient + hessian.sum(axis=1)).all(axis=1))
    move, prices = np.zeros(on_bound.shape), np.zeros((count, powers + excess.shape[1]))
    if len(sound):
        move[sound], prices[sound] = solve_qps(programs if len(sound) == count else take(programs, sound))
    multipliers, binds = np.zeros(multipliers.shape), np.nonzero(prices[:, powers:] > 0)
    multipliers[binds[0], heeded[binds]] = prices[:, powers:][binds]
    return np.clip(move, down, up), money * multipliers, prices[:, :powers] != 0


def _money(problem: Problem) -> Floats:
    """About the most that one power can earn, as a column with one line or with one a case."""
    feeder, weights = problem.feeder, problem.feeder.weights
    active = abs(problem.active_per_mwh) * max(abs(weights.wind), abs(weights.loss), abs(weights.slack_p))
    price = np.maximum(active, abs(problem.reactive_per_mvarh * weights.slack_q))
    costs = np.abs(problem.cost_per_mwh).max(axis=-1, initial=1e-9)
    return np.reshape(np.maximum(price, costs) * feeder.size_mva, (-1, 1))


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
