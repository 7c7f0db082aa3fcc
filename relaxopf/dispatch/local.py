"""A local optimum of the polar AC model, from Ipopt through CasADi."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from relaxopf.dispatch.checked.boxes import end_ratings_mva
from relaxopf.dispatch.checked.point import STIFF_PU, Point, is_stiff
from relaxopf.model.arrays import Floats, Ints
from relaxopf.model.deadline import Deadline
from relaxopf.model.economics import Case
from relaxopf.workers.threads import interruptibly

_CASADI = dict.fromkeys(("print_time", "show_eval_warnings", "calc_lam_p", "inputs_check"), False)
_DERIVATIVES = {"jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}  # they take longer to build than a solve
_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",
    "bound_relax_factor": 0.0,  # limits are held exactly
    "constr_viol_tol": 1e-8,
    "acceptable_constr_viol_tol": 5e-8,
    "tol": 1e-8,
    "max_iter": 500,
    "mu_strategy": "adaptive",
}

IPOPT_STOPPED = "User_Requested_Stop"
"""Ipopt's status after its deadline."""

_Limited = tuple[Any, Any, Any]  # an expression, its lower and its upper limit


@dataclass(frozen=True, eq=False)
class Local:
    """Ipopt's last iterate. It counts only once ``judge_point`` confirms it."""

    point: Point
    price: Floats  # of a MWh at each bus, then of a Mvarh; NaN unless Ipopt converged
    status: str


class _Stop(ca.Callback):
    """Ipopt asks this after each iteration whether to stop. It takes none of the iterate."""

    def __init__(self, deadline: Deadline) -> None:
        super().__init__()
        self.deadline, self.cancelled = deadline, threading.Event()
        self.construct("stop", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, _: int) -> Any:
        return ca.Sparsity(0, 0)

    def eval(self, _: Any) -> list[int]:
        return [int(self.cancelled.is_set() or self.deadline.passed)]


class LocalSolver:
    """Built once a case, and started from any point."""

    def __init__(self, case: Case, money: float) -> None:
        """``money`` is a typical cost of one per unit of power."""
        network, terms, kinks = case.network, case.outputs, case.kinks
        buses, slacks, base = network.buses, network.slacks, network.base_mva
        self.case, self.money = case, money
        stiff = int(is_stiff(network).sum())
        sizes = network.size, network.size, len(terms.lower), stiff, stiff, len(kinks.at)
        self.ends = np.cumsum(sizes)
        v, angle, output, real, imaginary, beyond = (ca.SX.sym("x", size) for size in sizes)

        turn = np.full(network.size, np.inf)
        least, most = -turn, turn.copy()
        least[slacks.bus] = most[slacks.bus] = np.radians(slacks.angle_deg)
        x, *self.x_limits = _stacked(
            (v, buses.v_min_pu, buses.v_max_pu),
            (angle, least, most),
            (output, terms.lower / base, terms.upper / base),
            (ca.vertcat(real, imaginary), -np.inf, np.inf),
            (beyond, 0, np.inf),
        )
        g, *self.g_limits = _stacked(
            *_network_constraints(case, v, angle, output, real, imaginary),
            (_rows(output, kinks.output) - beyond, -np.inf, kinks.at / base),
        )
        cost = ca.dot(terms.linear * base + terms.square * base**2 * output, output)
        cost += ca.dot(ca.DM(kinks.rise * base), beyond) if len(kinks.at) else 0
        self.problem, self.derivatives = {"x": x, "f": cost / money, "g": g}, dict[str, Any]()

    def solve(self, start: Point, deadline: Deadline) -> Local:
        stop = _Stop(deadline)
        options: Any = _CASADI | self.derivatives | {"ipopt": _IPOPT, "iteration_callback": stop}
        solver = ca.nlpsol("opf", "ipopt", self.problem, options)
        self.derivatives = {key: solver.get_function(name) for key, name in _DERIVATIVES.items()}
        case, base = self.case, self.case.network.base_mva
        current = start.stiff_current_pu
        beyond = np.maximum(start.output[case.kinks.output] - case.kinks.at, 0)
        parts = start.v_pu, np.radians(start.angle_deg), start.output / base, current.real, current.imag
        limits = dict(zip(("lbx", "ubx", "lbg", "ubg"), (*self.x_limits, *self.g_limits), strict=True))
        x0 = np.concatenate([*parts, beyond / base])
        found = interruptibly(lambda: solver(x0=x0, **limits), stop.cancelled.set)
        stats = solver.stats()
        v, angle, output, real, imaginary, _ = np.split(found["x"].full().ravel(), self.ends[:-1])
        price = found["lam_g"].full().ravel()[: 2 * len(v)] * self.money / base
        output = np.clip(output * base, case.outputs.lower, case.outputs.upper)
        point = Point(v, np.degrees(angle), output, real + 1j * imaginary)
        return Local(point, price if stats["success"] else price * np.nan, stats["return_status"])


def _rows(column: Any, index: Ints) -> Any:
    return column[index.tolist(), 0] if len(index) else ca.SX(0, 1)


def _summed(column: Any, into: Ints, count: int) -> Any:
    entries = np.ones(len(into)), (into, np.arange(len(into)))
    return ca.mtimes(ca.DM(sparse.csc_matrix(entries, shape=(count, len(into)))), column)


def _stacked(*parts: _Limited) -> tuple[Any, Floats, Floats]:
    lower, upper = (np.concatenate([np.zeros(part[0].numel()) + part[k] for part in parts]) for k in (1, 2))
    return ca.densify(ca.vertcat(*(part[0] for part in parts))), lower, upper


def _network_constraints(
    case: Case, v: Any, angle: Any, output: Any, real: Any, imaginary: Any
) -> list[_Limited]:
    """The balances first. A current is measured against the voltage behind its branch's transformer."""
    network = case.network
    br, buses, size, base = network.branches, network.buses, network.size, network.base_mva
    stiff, count = np.flatnonzero(is_stiff(network)), len(br.name)
    y = ~is_stiff(network) / np.where(is_stiff(network), 1, br.r_pu + 1j * br.x_pu)
    near, far = _rows(v, br.from_bus) / br.ratio, _rows(v, br.to_bus)
    difference = _rows(angle, br.from_bus) - _rows(angle, br.to_bus)
    lead = difference - np.radians(br.shift_deg)
    far_real, far_imaginary = far * ca.cos(lead), -far * ca.sin(lead)
    drop_real, drop_imaginary = near - far_real, -far_imaginary
    i_real = drop_real * y.real - drop_imaginary * y.imag + _summed(real, stiff, count)
    i_imaginary = drop_real * y.imag + drop_imaginary * y.real + _summed(imaginary, stiff, count)
    ends = (
        (br.from_bus, near * i_real + near**2 * br.g_from_pu, -near * i_imaginary - near**2 * br.b_from_pu),
        (
            br.to_bus,
            far**2 * br.g_to_pu - far_real * i_real - far_imaginary * i_imaginary,
            far_real * i_imaginary - far_imaginary * i_real - far**2 * br.b_to_pu,
        ),
    )
    drawn = ca.vertcat(
        v**2 * (buses.shunt_g_pu + buses.loss_g_pu) + buses.load_p_mw / base,
        buses.load_q_mvar / base - v**2 * buses.shunt_b_pu,
    )
    limits: list[_Limited] = []
    currents = br.i_from_max_pu, br.i_to_max_pu
    for (bus, p, q), rating, most in zip(ends, end_ratings_mva(network), currents, strict=True):
        drawn += ca.vertcat(_summed(p, bus, size), _summed(q, bus, size))
        at = np.flatnonzero(np.isfinite(rating))
        limits.append((_rows(p**2 + q**2, at) / (rating[at] / base), -np.inf, rating[at] / base))
        at = np.flatnonzero(np.isfinite(most))
        limits.append((_rows((p**2 + q**2) / _rows(v, bus) ** 2, at) / most[at], -np.inf, most[at]))
    ohm = (
        drop_real - i_real * br.r_pu + i_imaginary * br.x_pu,
        drop_imaginary - i_real * br.x_pu - i_imaginary * br.r_pu,
    )
    at = np.flatnonzero(np.isfinite(case.angle_min_deg) | np.isfinite(case.angle_max_deg))
    return [
        (drawn - _summed(output, case.output_row, 2 * size), 0, 0),
        *((_rows(part, stiff) / STIFF_PU, 0, 0) for part in ohm),
        *limits,
        (_rows(difference, at), np.radians(case.angle_min_deg[at]), np.radians(case.angle_max_deg[at])),
    ]
