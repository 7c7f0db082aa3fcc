"""The slopes and the curvature that a step of the local search heeds, in all of a point's scenarios."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from relaxopf.exact.local.derivatives import Derivatives
from relaxopf.exact.local.problem import LocalProblem
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Floats, Ints, take
from relaxopf.model.limits import limits_of, order_of
from relaxopf.model.operation import Operation


class Expansion(NamedTuple):
    """One line a point."""

    gradient: Floats  # of the objective
    curve: Floats  # of the Lagrangian
    normals: Floats  # the slopes of some limits,
    heeded: Ints  # and their places among the limits of each scenario in turn; -1 for none


def derivatives_of(local: LocalProblem, state: Operation, control: Floats, accuracy: float) -> Derivatives:
    cases = control.repeat(local.scenarios, axis=0)
    shape = len(cases), local.moving
    factors = np.ones(shape) if local.factors is None else local.factors[..., : local.moving].reshape(shape)
    return Derivatives(local.cases, cases, state, factors, accuracy)


def expansion(
    local: LocalProblem, state: Operation, control: Floats, prices: Floats, accuracy: float
) -> Expansion:
    expand = _with_few_limits if local.has_many_slopes else _in_full
    return expand(local, state, control, prices, accuracy)


def _in_full(
    local: LocalProblem, state: Operation, control: Floats, prices: Floats, accuracy: float
) -> Expansion:
    feeder, count, scenarios = local.problem.feeder, len(control), local.scenarios
    branches, room = order_of(feeder).branches, TUNING.branch_room * limits_of(feeder).size_pu
    prices, heeded = prices.reshape(-1, len(room)), np.ones((scenarios, len(room)), bool)
    heeded[:, branches] = near = (state.excess_pu[:, branches] > -room[branches]).any() or prices[
        :, branches
    ].any()
    flow, powers = derivatives_of(local, state, control, accuracy), local.moving
    gradient, normals = flow.linearise(branches=bool(near))
    curve = flow.hessian(1.0 * (np.arange(len(prices)) % scenarios == 0), prices)
    return Expansion(
        gradient[::scenarios],
        curve.reshape(count, scenarios, powers, powers).sum(axis=1),
        normals.transpose(1, 0, 2).reshape(count, -1, powers),
        np.tile(np.flatnonzero(heeded), (count, 1)),
    )


def _with_few_limits(
    local: LocalProblem, state: Operation, control: Floats, prices: Floats, accuracy: float
) -> Expansion:
    """Of a further scenario it takes the slopes of a few limits, each by its adjoint, and no curvature."""
    assert local.factors is not None
    feeder, (count, scenarios, _) = local.problem.feeder, local.factors.shape
    limits, powers = state.excess_pu.shape[1], local.moving
    first = replace(
        local, factors=local.factors[:, :1], loads=None if local.loads is None else local.loads[:, :1]
    )
    own = _in_full(first, take(state, slice(None, None, scenarios)), control, prices[:, :limits], accuracy)

    # A station's own limits hold at less wind, and a list of scenarios is filled up with the first.
    excess, of_network = state.excess_pu.reshape(count, scenarios, limits), order_of(feeder).stations.start
    urgency = np.where(prices.reshape(excess.shape) > 0, np.inf, excess)[..., :of_network]
    urgency[np.abs(excess - excess[:, :1]).max(axis=2) < 1e-12] = -np.inf
    nearest = np.argsort(-urgency, axis=2, kind="stable")[..., : TUNING.scenario_limits]
    point, scenario, rank = np.nonzero(np.take_along_axis(urgency, nearest, 2) > -TUNING.scenario_room_pu)
    if not len(point):
        return own
    case, limit = point * scenarios + scenario, nearest[point, scenario, rank]
    factors = local.factors[point, scenario, :powers]
    flow = Derivatives(local.cases[case], control[point], take(state, case), factors, accuracy)
    slopes = flow.gradient(np.zeros(len(case)), -1.0 * (limit[:, None] == np.arange(of_network)))
    place = np.arange(len(point)) - np.searchsorted(point, point)
    normals, heeded = np.zeros((count, place.max() + 1, powers)), np.full((count, place.max() + 1), -1)
    normals[point, place], heeded[point, place] = slopes, scenario * limits + limit
    return own._replace(normals=np.hstack([own.normals, normals]), heeded=np.hstack([own.heeded, heeded]))
