"""The second-order cone relaxation, on which the others build (docs/relaxations.md, "soc")."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from relaxopf.model.arrays import Floats, Matrix
from relaxopf.model.branchflow import branch_flow, objective, right_side
from relaxopf.model.problem import Feeder, Problem
from relaxopf.proof.affine import Affine, identity
from relaxopf.proof.cones import ConeProgram, Cones, declare, nonnegative, rotated, zero
from relaxopf.proof.intervals import Interval, rounded, rounding_bound
from relaxopf.proof.linear import rounded_matrix
from relaxopf.proof.sweep import controls_box, first_box, maps_of, tightened
from relaxopf.proof.trees import Region

_ONE_GAIN = 1e-10  # a range that is only rounding


@dataclass(frozen=True, eq=False)
class Scope:
    """A region of controls, and what is known of ``x`` there."""

    problem: Problem
    limits: Interval  # what the limits and the controls alone say; infinite elsewhere
    box: Interval  # holds every feasible point
    empty: bool  # the sweeps prove that there is none


def scope_of(problem: Problem, region: Region) -> Scope:
    """For a region of one line."""
    feeder = problem.feeder
    first = first_box(problem, region)
    swept, (empty,) = tightened(problem, first)
    return Scope(problem, controls_box(feeder, region)[:, 0], (first if empty else swept)[:, 0], bool(empty))


def soc_program(scope: Scope, added: Mapping[str, Interval] | None = None) -> ConeProgram:
    """Its variables are the branch-flow model's ``x``, then those ``added``. It costs minus the yield."""
    at = branch_flow(scope.problem.feeder).at
    places = {"p": at.p, "q": at.q, "p0": [at.p0], "q0": [at.q0], "v": at.v, "ell": at.ell, "u": at.u}
    places |= {"effect": at.effect, "gain": at.gain} if scope.problem.feeder.controls.devices else {}
    variables, box, _ = declare(
        {name: scope.box[place] for name, place in places.items()} | dict(added or {})
    )
    constraints, cost = _constraints_and_cost(scope.problem, len(box.lo))
    if scope.problem.feeder.controls.devices:
        constraints = constraints | device_cones(scope, identity(len(box.lo)))
    return ConeProgram(variables, box, constraints, cost)


def device_cones(scope: Scope, x: Affine) -> dict[str, Cones]:
    """``least gain * v <= effect <= most gain * v``. With one position that is an equation."""
    model = branch_flow(scope.problem.feeder)
    effect, v, gain = x[model.at.effect], x[model.at.v][model.devices.bus], scope.limits[model.at.gain]
    one, free = (np.flatnonzero((gain.hi - gain.lo < _ONE_GAIN) == side) for side in (True, False))
    return {
        "fixed_devices": zero(effect[one] - v[one] * gain[one]),
        "device_ranges": nonnegative(
            effect[free] - v[free] * gain.lo[free], v[free] * gain.hi[free] - effect[free]
        ),
    }


@lru_cache(maxsize=8)
def _constraints_and_cost(problem: Problem, size: int) -> tuple[dict[str, Cones], Affine]:
    feeder, model = problem.feeder, branch_flow(problem.feeder)
    at, ratings, buses = model.at, model.ratings, feeder.network.size
    x = identity(size)[: at.size]
    demand = right_side(model, problem)
    error = np.abs(demand) * rounding_bound(at.size)
    equations = computed(model.equations, x) - Interval(demand - error, demand + error)

    # p^2 + q^2 <= ell w, divided by the square of a typical flow.
    per = 1 / typical_sizes(feeder)[at.p]
    cone = rotated(x[at.ell] * per * per, computed(model.w, x), x[at.p] * per, x[at.q] * per)

    # Each rating, divided by its size: P^2 + Q^2 <= 1 for a power, and <= v for a current.
    by_size = rounded(1 / (ratings.power + ratings.current))
    room = computed(ratings.v, x) * (1.0 * (ratings.current > 0)) + 1.0 * (ratings.current == 0)
    within = rotated(
        room, room.constant(1.0), *(computed(flow, x) * by_size for flow in (ratings.p, ratings.q))
    )

    constraints = {
        "active_balance": zero(equations[:buses]),
        "reactive_balance": zero(equations[buses : 2 * buses]),
        "voltage_drop": zero(equations[2 * buses :]),
        "cone": cone,
        "ratings": within,
        "power_factor": nonnegative(-computed(model.power_factors, x)),
    }
    cost = -computed(objective(model, problem)[None], x)
    return constraints, cost if problem.override is None else cost - float(problem.constant)


def computed(matrix: Matrix, x: Affine) -> Affine:
    """``matrix @ x``, for a matrix of the model, whose entries were rounded."""
    return x.mapped(rounded_matrix(matrix, len(x)))


@lru_cache(maxsize=8)
def typical_sizes(feeder: Feeder) -> Floats:
    """A size for each variable, so that a solver sees numbers near 1. Any sizes give valid bounds."""
    model, network = branch_flow(feeder), feeder.network
    at = model.at
    power = np.hypot(network.buses.load_p_mw, network.buses.load_q_mvar) + np.abs(feeder.generation_mva)
    np.add.at(power, feeder.controls.bus, feeder.axis_size)
    for bank in feeder.capacitors:
        power[bank.bus] += abs(bank.step_mvar) * bank.steps
    power = power / network.base_mva + np.abs(model.shunt)
    power = power if power.any() else power + 1 / len(power)
    flow = maps_of(feeder).below @ power if model.radial else np.full(len(model.lines.up), power.sum() / 4)
    flow = np.maximum(flow, 1e-3 * power.sum())
    size = np.ones(at.size)
    size[at.p], size[at.q], size[at.ell] = flow, flow, flow**2
    size[[at.p0, at.q0]], size[at.u] = power.sum(), feeder.axis_size / network.base_mva
    size[at.effect] = size[at.gain] = [bank.steps for bank in feeder.capacitors] + [0.2] * len(
        feeder.regulators
    )
    return size
