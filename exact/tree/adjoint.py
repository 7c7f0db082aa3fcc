"""From a local optimum to a dual vector, by the adjoint of the branch-flow equations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from relaxopf.exact.local.points import Points
from relaxopf.model.arrays import Complexes, Floats, Ints, Matrix, fastest
from relaxopf.model.branchflow import branch_flow, objective
from relaxopf.model.limits import order_of
from relaxopf.model.lines import loops_of
from relaxopf.model.problem import Feeder, Problem
from relaxopf.proof.sweep import maps_of

_DENSE_EQUATIONS = 400


@dataclass(frozen=True, eq=False)
class _Adjoint:
    state: Ints  # the variables that the equations determine: all but ell, v0 and the control's
    solve: Callable[[Floats], Floats]  # their coefficients -> the multipliers (y, lam) that cancel them
    pull: Callable[[Floats], Floats]  # their coefficients -> those that y then gives ell and the effects; lam
    by_w: Matrix  # coefficients of w -> coefficients of v
    flat: Complexes  # each line's angle is about flat.imag * p - flat.real * q
    by_line: Matrix  # multipliers of the loops -> multipliers of the lines' angles


@lru_cache(maxsize=8)
def _adjoint(feeder: Feeder) -> _Adjoint:
    model = branch_flow(feeder)
    at, lines, loops = model.at, model.lines, loops_of(feeder)
    state = np.delete(np.arange(at.ell.start), at.v0)
    signs = loops.signs.multiply(loops.weight[:, None]).tocsr()
    flat = lines.z / (lines.down_scale * maps_of(feeder).no_load[lines.down] * feeder.taps_pu.mean() ** 2)
    rest = sparse.csr_array((signs.shape[0], at.size - at.p0))
    around = sparse.hstack([signs.multiply(flat.imag), signs.multiply(-flat.real), rest])
    factors = splu(sparse.vstack([model.equations, around], format="csr")[:, state].T.tocsc())
    by_ell = sparse.block_diag(
        [model.equations[:, np.r_[at.ell, at.effect]].T, sparse.eye_array(signs.shape[0])], format="csr"
    )

    def pull(slope: Floats) -> Floats:
        return by_ell @ factors.solve(slope)

    maps: list[Callable[[Floats], Floats]] = [factors.solve, pull]
    if len(state) <= _DENSE_EQUATIONS:
        maps = [apply(np.eye(len(state))).__matmul__ for apply in maps]
    return _Adjoint(state, maps[0], maps[1], fastest(model.w[:, at.v].T), flat[:, None], fastest(signs.T))


@lru_cache(maxsize=8)
def _gather(feeder: Feeder) -> Matrix:
    """Series currents of the branches -> downstream currents of the lines."""
    lines = branch_flow(feeder).lines
    return sparse.csr_array(
        (np.where(lines.forward, 1.0, -1.0), (lines.of_branch, np.arange(len(lines.share))))
    )


def line_currents(feeder: Feeder, series_current: Complexes) -> Complexes:
    return _gather(feeder) @ series_current


def variables(problem: Problem, points: Points) -> Floats:
    """The branch-flow variables at each point, one column a point."""
    model = branch_flow(problem.feeder)
    at, lines, voltage = model.at, model.lines, points.voltage_pu.T
    current = line_currents(problem.feeder, points.series_current_pu.T)
    controls, devices = problem.feeder.controls, model.devices
    settings = controls.device_settings(points.control)
    if problem.feeder.regulators:  # the power flow has the current at each one's input
        current[devices.line] /= np.where(devices.forward, devices.turns(settings), 1).T
    power = lines.down_turns[:, None] * voltage[lines.down] * current.conj()
    x = np.zeros((at.size, voltage.shape[1]))
    x[at.p], x[at.q], x[at.ell], x[at.v] = power.real, power.imag, np.abs(current) ** 2, np.abs(voltage) ** 2
    x[at.u] = points.control.T[: problem.feeder.controls.powers] / problem.feeder.network.base_mva
    if controls.devices:
        x[at.gain] = devices.gains(settings).T
        x[at.effect] = x[at.gain] * x[at.v][devices.bus]
    slack, supplied = problem.feeder.slack, model.equations @ x
    x[at.p0] = problem.demand_columns[slack].real - supplied[slack]
    x[at.q0] = problem.demand_columns[slack].imag - supplied[len(voltage) + slack]
    return x


def dual_vectors(problem: Problem, points: Points, weight: Floats) -> Floats:
    """The dual vectors (one column a point) that make the Lagrangian stationary at each point.

    ``weight`` is the objective's: 0 aims at a proof of infeasibility. On a meshed feeder each vector ends
    with the multipliers of its loops.
    """
    feeder = problem.feeder
    model, adjoint = branch_flow(feeder), _adjoint(feeder)
    at, ratings, order = model.at, model.ratings, order_of(feeder)
    x, multipliers = variables(problem, points), points.multipliers.T
    slope = weight * np.atleast_2d(objective(model, problem)).T

    with np.errstate(all="ignore"):
        # The multipliers price magnitudes; the model holds their squares.
        v = adjoint.state[at.v.start :]
        slope[v] -= (multipliers[order.voltage_max] - multipliers[order.voltage_min]) / (2 * np.sqrt(x[v]))
        slope[[at.p0, at.q0]] += multipliers[order.reverse]
        nu, mu = multipliers[order.ratings], multipliers[order.power_factor]
        alpha = beta = nu
        if nu.any():
            p, q = ratings.p @ x, ratings.q @ x
            per = np.hypot(p, q) * np.where(ratings.current[:, None] > 0, np.sqrt(ratings.v @ x), 1)
            nu = np.where(nu > 0, nu / (2 * per), 0)
            alpha, beta = 2 * nu * p, 2 * nu * q
            slope -= (
                ratings.p.T @ alpha + ratings.q.T @ beta - ratings.v.T @ (nu * ratings.current[:, None] ** 2)
            )

        y, lam = _stationary(feeder, x, slope)
    dual = np.concatenate([weight[None], y, nu, alpha, beta, mu, lam])
    return np.where(np.isfinite(dual), dual, 0)


def _stationary(feeder: Feeder, x: Floats, slope: Floats) -> tuple[Floats, Floats]:
    """The multipliers of the linear equations and of the loops that cancel ``slope`` on the state.

    One fixed matrix solves for them, and the nonlinear terms are iterated on its right side.
    """
    model, adjoint = branch_flow(feeder), _adjoint(feeder)
    at, z, w = model.at, model.lines.z[:, None], model.w @ x
    if not model.radial:  # the slopes of each line's angle, less those that the matrix holds
        per = 1 / (w + z * (x[at.p] - 1j * x[at.q]))
        off_flat = z * per - adjoint.flat

    # kappa is the multiplier of ell * w - p^2 - q^2; it is negative where the relaxation is not tight.
    kappa, total = np.zeros_like(w), slope.copy()
    twice_p, twice_q, tolerance = 2 * x[at.p], 2 * x[at.q], None
    by_effect, devices = 0 * x[at.effect], model.devices.bus
    for _ in range(60):
        by_ell, pulled, lam = np.split(adjoint.pull(total[adjoint.state]), [len(w), len(w) + len(devices)])
        previous, kappa = kappa, (by_ell - slope[at.ell]) / w
        if tolerance is None:
            tolerance = 1e-7 * np.abs(kappa).max(axis=0)
        elif not (
            (np.abs(kappa - previous) > tolerance).any() or (np.abs(pulled - by_effect) > tolerance).any()
        ):
            break
        total[at.p], total[at.q] = slope[at.p] - kappa * twice_p, slope[at.q] - kappa * twice_q
        total[at.v] = slope[at.v] + adjoint.by_w @ (kappa * x[at.ell])
        if len(devices):
            by_effect = pulled
            np.subtract.at(total, at.v.start + devices, x[at.gain] * by_effect)
        if not model.radial:
            price = adjoint.by_line @ lam
            total[at.p] -= price * off_flat.imag
            total[at.q] += price * off_flat.real
            total[at.v] -= adjoint.by_w @ (price * per.imag)
    return adjoint.solve(total[adjoint.state])[: model.equations.shape[0]], lam
