"""The branch-flow equations, written once as sparse matrices (docs/maths.md).

The variables ``x`` are, in per unit: for each line the power ``p + jq`` that arrives at its downstream
end and its squared current ``ell``; each bus's squared voltage ``v``; the control's powers ``u``; the
slack's ``p0`` and ``q0``; and for each device its ``gain`` and its ``effect``. The model is

    maximise  c x  subject to  A x = b,  bounds,  ratings,  G x <= 0,  p^2 + q^2 = ell * w  on each line,
                               effect = gain * v  at each device's bus,

where ``w`` is the squared voltage at the line's downstream end. CVXPY relaxes that ``=`` to ``<=``.
A bank's gain is its position. A regulator's is ``turns^2 - 1``, and its effect the rise of ``v`` across it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from relaxopf.model.arrays import Bools, Complexes, Floats, Ints, Matrix
from relaxopf.model.limits import limits_of, order_of
from relaxopf.model.lines import Lines, lines_of
from relaxopf.model.problem import Feeder, Problem


@dataclass(frozen=True, eq=False)
class Blocks:
    """Where each kind of variable sits in ``x``."""

    p: slice
    q: slice
    p0: int
    q0: int
    v: slice
    ell: slice
    u: slice
    effect: slice
    gain: slice
    v0: int  # the slack's entry of ``v``
    size: int


@dataclass(frozen=True, eq=False)
class Ratings:
    """The ratings, as ``(p x)^2 + (q x)^2 <= power^2 + current^2 * (v x)``; one of the two is zero."""

    p: Matrix
    q: Matrix
    v: Matrix
    power: Floats
    current: Floats


@dataclass(frozen=True, eq=False)
class DeviceTerms:
    bus: Ints  # whose ``v`` each device multiplies: a bank's own, or a regulator's upstream one
    admittance: Complexes  # of a step of each bank
    line: Ints  # of each regulator,
    forward: Bools  # and whether its input is upstream

    def turns(self, settings: Floats) -> Floats:
        """Each regulator's downstream voltage over its upstream one, from the settings of cases x devices."""
        ratio = settings[:, len(self.admittance) :]
        return np.where(self.forward, ratio, 1 / ratio)

    def gains(self, settings: Floats) -> Floats:
        return np.hstack([settings[:, : len(self.admittance)], self.turns(settings) ** 2 - 1])

    def settings(self, gains: Floats) -> Floats:
        """The inverse."""
        positions, rise = np.split(gains, [len(self.admittance)], axis=1)
        return np.hstack([positions, np.maximum(1 + rise, 1e-6) ** np.where(self.forward, 0.5, -0.5)])


@dataclass(frozen=True, eq=False)
class BranchFlow:
    lines: Lines
    at: Blocks
    equations: Matrix  # A: active balance and reactive balance of each bus, then each line's voltage drop
    w: Matrix  # x -> squared voltage at each line's downstream end
    ratings: Ratings  # in the order of ``limits_of``, like the next
    power_factors: Matrix  # ``G x <= 0``
    loss: Floats  # x -> active loss
    shunt: Complexes  # all admittance to ground at each bus
    lower: Floats  # the limits that bound a single variable; infinite elsewhere
    upper: Floats
    devices: DeviceTerms

    @property
    def radial(self) -> bool:
        return len(self.lines.up) == len(self.shunt) - 1


def right_side(model: BranchFlow, problem: Problem) -> Floats:
    """``b``: the demand at each bus. It has a line a case if the loads have."""
    demand = problem.demand_pu
    return np.concatenate([demand.real, demand.imag, np.zeros((*demand.shape[:-1], len(model.lines.up)))], -1)


def objective(model: BranchFlow, problem: Problem) -> Floats:
    """``c``, in money an hour. It has a line a case if the prices have. ``problem.constant`` comes on top."""
    feeder, at = problem.feeder, model.at
    base, weights = feeder.network.base_mva, feeder.weights
    injections = slice(at.u.start, at.u.start + feeder.controls.stations)
    earned = -weights.loss * model.loss
    earned[injections], earned[at.p0] = weights.wind, -weights.slack_p
    active = problem.active_per_mwh + 0 * problem.reactive_per_mvarh + 0 * problem.constant
    cost = np.multiply.outer(active * base, earned)
    cost[..., injections] -= problem.cost_per_mwh * base
    cost[..., at.q0] = -problem.reactive_per_mvarh * weights.slack_q * base
    return cost


def control_of(feeder: Feeder, x: Floats) -> Floats:
    """The control, as one line, that a relaxation's ``x`` amounts to. It may lie between positions."""
    model = branch_flow(feeder)
    at, devices = model.at, model.devices
    gains = x[at.effect] / np.maximum(x[at.v][devices.bus], 1e-6)
    settings = np.c_[np.sqrt(max(x[at.v0], 0)), devices.settings(gains[None])]
    return np.c_[x[None, at.u] * feeder.network.base_mva, feeder.controls.positions_at(settings)]


@lru_cache(maxsize=8)
def branch_flow(feeder: Feeder) -> BranchFlow:
    network, lines, controls = feeder.network, lines_of(feeder), feeder.controls
    buses, br = network.buses, network.branches
    n, m, k = network.size, len(lines.up), controls.powers
    v_start, devices = 2 * m + 2, _device_terms(feeder)
    end, d = v_start + n + m + k, len(devices.bus)
    at = Blocks(
        p=slice(0, m),
        q=slice(m, 2 * m),
        p0=2 * m,
        q0=2 * m + 1,
        v=slice(v_start, v_start + n),
        ell=slice(v_start + n, v_start + n + m),
        u=slice(v_start + n + m, v_start + n + m + k),
        effect=slice(end, end + d),
        gain=slice(end + d, end + 2 * d),
        v0=v_start + feeder.slack,
        size=end + 2 * d,
    )
    x, bus, diagonal = sparse.eye_array(at.size, format="csr"), sparse.eye_array(n, format="csc"), _diagonal
    p, q, ell, v, u, p0, q0 = x[at.p], x[at.q], x[at.ell], x[at.v], x[at.u], x[[at.p0]], x[[at.q0]]
    leaves, arrives = bus[:, lines.up], bus[:, lines.down]
    slack, k = bus[:, [feeder.slack]], controls.stations
    injected_p, injected_q = bus[:, controls.bus[:k]] @ u[:k], bus[:, controls.bus[k:]] @ u[k:]

    branch_shunt = np.zeros(n, complex)
    np.add.at(branch_shunt, br.from_bus, (br.g_from_pu + 1j * br.b_from_pu) / br.ratio**2)
    np.add.at(branch_shunt, br.to_bus, br.g_to_pu + 1j * br.b_to_pu)
    shunt = branch_shunt + buses.loss_g_pu + buses.shunt_g_pu + 1j * buses.shunt_b_pu

    r, reactance = diagonal(lines.z.real), diagonal(lines.z.imag)
    w_up, w = diagonal(lines.up_scale) @ v[lines.up], diagonal(lines.down_scale) @ v[lines.down]
    active = arrives @ p - leaves @ (p + r @ ell) - diagonal(shunt.real) @ v + slack @ p0 + injected_p
    reactive = (
        arrives @ q - leaves @ (q + reactance @ ell) + diagonal(shunt.imag) @ v + slack @ q0 + injected_q
    )
    drop = w_up - w - 2 * (r @ p + reactance @ q) - (r @ r + reactance @ reactance) @ ell
    if d:
        banks = len(devices.admittance)
        of_banks, at_banks = x[at.effect][:banks], bus[:, devices.bus[:banks]]
        active -= at_banks @ diagonal(devices.admittance.real) @ of_banks
        reactive += at_banks @ diagonal(devices.admittance.imag) @ of_banks
        drop += sparse.eye_array(m, format="csc")[:, devices.line] @ x[at.effect][banks:]
    loss = ell.T @ lines.z.real + v.T @ (branch_shunt.real + buses.loss_g_pu)

    rating = feeder.rating_mva / network.base_mva
    lower, upper = np.full(at.size, -np.inf), np.full(at.size, np.inf)
    lower[at.v], upper[at.v] = buses.v_min_pu**2, buses.v_max_pu**2
    lower[at.v0], upper[at.v0] = feeder.taps_pu[0] ** 2, feeder.taps_pu[-1] ** 2
    lower[at.p0], lower[at.q0] = -feeder.reverse_p * rating, -feeder.reverse_q * rating
    upper[at.p0] = upper[at.q0] = rating
    lower[at.ell] = 0
    lower[at.u] = controls.box(feeder.rated_mw[None])[0][0, : controls.powers] / network.base_mva

    equations = sparse.vstack([active, reactive, drop], format="csr")
    ratings, power_factors = _ratings(feeder, at), _power_factors(feeder, u)
    return BranchFlow(
        lines, at, equations, w.tocsr(), ratings, power_factors, loss, shunt, lower, upper, devices
    )


def _device_terms(feeder: Feeder) -> DeviceTerms:
    lines, branch = lines_of(feeder), np.array([regulator.branch for regulator in feeder.regulators], int)
    line, banks = lines.of_branch[branch], feeder.capacitors
    admittance = np.array([bank.admittance_pu(feeder.network.base_mva) for bank in banks], complex)
    bus = np.array([*(bank.bus for bank in banks), *lines.up[line]], int)
    return DeviceTerms(bus, admittance, line, lines.forward[branch])


def _ratings(feeder: Feeder, at: Blocks) -> Ratings:
    """The substation's rating, the power into each limited end of a branch, and each station's rating."""
    limits, lines, br = limits_of(feeder), lines_of(feeder), feeder.network.branches
    x, on_branch = sparse.eye_array(at.size, format="csr"), limits.branch >= 0
    branch, at_from = limits.branch[on_branch], limits.at_from[on_branch]
    line, share, v = lines.of_branch[branch], lines.share[branch], x[at.v][limits.bus[on_branch]]
    upstream = at_from == lines.forward[branch]
    shunt = np.where(
        at_from,
        ((br.g_from_pu + 1j * br.b_from_pu) / br.ratio**2)[branch],
        (br.g_to_pu + 1j * br.b_to_pu)[branch],
    )
    power = (
        _diagonal(np.where(upstream, 1, -1) * share.conj()) @ (x[at.p] + 1j * x[at.q])[line]
        + _diagonal(upstream * (br.r_pu + 1j * br.x_pu)[branch] * np.abs(share) ** 2) @ x[at.ell][line]
        + _diagonal(shunt.conj()) @ v
    )
    listed = order_of(feeder).ratings
    size, by_current = limits.size_pu[listed], limits.kind[listed] == "branch_current"
    controls, rated = feeder.controls, feeder.controls.with_rating
    p = sparse.vstack([x[[at.p0]], power.real, x[at.u.start + controls.q_station[rated]]], format="csr")
    q = sparse.vstack([x[[at.q0]], power.imag, x[at.u.start + controls.stations + rated]], format="csr")
    v = sparse.vstack([x[[at.v0]], v, x[np.full(len(rated), at.v0)]], format="csr")
    return Ratings(p, q, v, np.where(by_current, 0, size), np.where(by_current, size, 0))


def _power_factors(feeder: Feeder, u: Matrix) -> Matrix:
    """``q - t u <= 0`` for each station with a power factor, then ``-q - t u <= 0``."""
    controls, by_factor = feeder.controls, feeder.controls.with_power_factor
    q = u[controls.stations + by_factor]
    allowed = _diagonal(controls.q_per_mw[by_factor]) @ u[controls.q_station[by_factor]]
    return sparse.vstack([q - allowed, -q - allowed], format="csr")


def _diagonal(values: Floats) -> Matrix:
    return sparse.csr_array((values, np.arange(len(values)), np.arange(len(values) + 1)), (len(values),) * 2)
