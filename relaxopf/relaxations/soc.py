"""The second-order cone relaxation (docs/relaxations.md, "soc").

``MODEL`` is the form with named parts. The exact methods ask for it so often that ``relax`` has a second
form, which CVXPY compiles once a feeder and Clarabel solves for each row.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from relaxopf.model.arrays import Floats, Ints
from relaxopf.model.branchflow import branch_flow, objective, right_side
from relaxopf.model.deadline import NEVER, Deadline
from relaxopf.model.problem import Feeder, Problem
from relaxopf.proof.programs.soc import Scope, soc_program, typical_sizes
from relaxopf.relaxations.model import Formulation, Model
from relaxopf.relaxations.solver import new_solver, unless_panic

# Tried in turn. Clarabel's default regularisation is as large as a short line's squared impedance.
CLARABEL_OPTIONS: list[dict[str, float]] = [
    {"static_regularization_constant": 1e-11, "tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9},
    {"static_regularization_constant": 1e-10, "equilibrate_enable": False},
    {},
]


def _formulate(scope: Scope) -> Formulation:
    return Formulation(soc_program(scope), scope.limits, typical_sizes(scope.problem.feeder))


MODEL = Model("soc", _formulate)


@dataclass(frozen=True, eq=False)
class Relaxed:
    """An optimum of the relaxation. ``objective`` is Clarabel's word; ``dual`` is what proves a bound."""

    x: Floats
    objective: float
    dual: Floats


@dataclass(frozen=True, eq=False)
class OverTaps:
    """The relaxation over the discrete taps. Its value is concave in ``v0``, so two taps decide it."""

    best: Relaxed | None  # None: no tap is feasible, or Clarabel failed
    tap: int
    below: int  # the last tap at or below the continuous optimum
    duals: list[Floats]


def relax(problem: Problem, wind_mw: Floats, first_tap: int, last_tap: int) -> Relaxed | None:
    """Solve with the slack voltage free between two taps."""
    return _compiled(problem.feeder).solve(problem, wind_mw, first_tap, last_tap)


def relax_over_taps(problem: Problem, wind_mw: Floats, deadline: Deadline = NEVER) -> OverTaps:
    """Raises ``OutOfTime`` in place of starting a cone solve after the deadline."""

    def solve(first: int, last: int) -> Relaxed | None:
        deadline.check()
        return relax(problem, wind_mw, first, last)

    squares = problem.feeder.taps_pu**2
    first, last = problem.tap_range
    free = solve(first, last)
    if free is None or first == last:
        return OverTaps(free, first, first, [] if free is None else [free.dual])
    v0 = free.x[branch_flow(problem.feeder).at.v0]
    below = int(np.clip(np.searchsorted(squares, v0) - 1, 0, len(squares) - 2))
    solved = {tap: found for tap in (below, below + 1) if (found := solve(tap, tap))}
    tap = max(solved, key=lambda tap: solved[tap].objective, default=0)
    return OverTaps(solved.get(tap), tap, below, [free.dual, *(found.dual for found in solved.values())])


def invented_current(feeder: Feeder, x: Floats) -> Floats:
    """How far each cone is from tight: ``ell`` less what the line's flow and voltage account for."""
    model = branch_flow(feeder)
    return x[model.at.ell] - (x[model.at.p] ** 2 + x[model.at.q] ** 2) / (model.w @ x)


@lru_cache(maxsize=4)
def _compiled(feeder: Feeder) -> _Relaxation:
    return _Relaxation(feeder)


class _Relaxation:
    """Rows differ only in the cost and in some right sides. CVXPY's parameters would take longer to apply
    than Clarabel takes to solve, and memory in the square of the feeder, so these are set directly."""

    def __init__(self, feeder: Feeder) -> None:
        model = branch_flow(feeder)
        self.feeder, self.scale = feeder, typical_sizes(feeder)  # x = scale * z
        self.row_scale = abs(model.equations @ sparse.diags_array(self.scale)).max(axis=1).toarray().ravel()
        self.disc_size = model.discs.power + model.discs.current

        # Compiled with zeros and with the numbers 1, 2, ..., the right sides show where CVXPY puts each.
        sizes = len(self.row_scale), feeder.controls.axes, 2, 4 * len(self.disc_size), model.wedges.shape[0]
        cuts, numbers = np.cumsum(sizes)[:-1], np.arange(1.0, sum(sizes) + 1)
        data, marked = (
            self._program(*np.split(sides, cuts)).get_problem_data(cp.CLARABEL, solver_opts={})[0]
            for sides in (0 * numbers, numbers)
        )
        marks = np.round(marked["b"] - data["b"])
        self.places: Ints = np.flatnonzero(marks)[np.argsort(np.abs(marks[marks != 0]))]
        self.signs, self.cuts = np.sign(marks[self.places]), cuts
        assert len(self.places) == len(numbers) and data["A"].shape[1] == model.at.size
        self.matrix, self.sides, self.dims = data["A"], data["b"], data["dims"]
        self.rating_rows = np.split(self.places, cuts)[3].reshape(4, -1)
        self.unrated = sparse.csc_matrix(self.matrix[: self.rating_rows.min()])
        assert self.unrated.shape[0] + self.rating_rows.size == len(self.sides)  # their rows come last

    def _program(self, demand: Floats, most: Floats, v0: Floats, in_discs: Floats, in_wedges: Floats) -> Any:
        """The relaxation's constraints. The last two arguments are zero, but for finding their rows."""
        feeder, model = self.feeder, branch_flow(self.feeder)
        at, discs, unscale = model.at, model.discs, sparse.diags_array(self.scale)
        z = cp.Variable(at.size)
        balance = (sparse.diags_array(1 / self.row_scale) @ model.equations @ unscale) @ z == demand
        w = (model.w @ unscale) @ z
        cones = cp.SOC(z[at.ell] + w, cp.vstack([2 * z[at.p], 2 * z[at.q], z[at.ell] - w]), axis=0)

        by_voltage = sparse.diags_array((discs.current > 0) * 1.0) @ discs.v @ unscale
        room, shift = (discs.power > 0) * 1.0 + by_voltage @ z, in_discs.reshape(4, -1)
        flows = [(sparse.diags_array(1 / self.disc_size) @ part @ unscale) @ z for part in (discs.p, discs.q)]
        ratings = cp.SOC((room + 1) / 2 + shift[0], cp.vstack([*flows, (room - 1) / 2]) + shift[1:], axis=0)

        others = np.delete(np.arange(at.v.start, at.v.stop), feeder.slack)
        floors = np.concatenate([[at.p0, at.q0], others, np.arange(at.u.start, at.u.stop)])
        bounds = [
            z[floors] >= model.lower[floors] / self.scale[floors],
            z[others] <= model.upper[others],
            z[at.u] <= most,
            z[at.v0] >= v0[0],
            z[at.v0] <= v0[1],
        ]
        wedges = [(model.wedges @ unscale) @ z <= in_wedges] if len(in_wedges) else []
        return cp.Problem(cp.Minimize(cp.sum(z)), [balance, cones, ratings, *bounds, *wedges])

    def solve(self, problem: Problem, wind_mw: Floats, first_tap: int, last_tap: int) -> Relaxed | None:
        feeder, model = problem.feeder, branch_flow(problem.feeder)
        cost = objective(model, problem)
        money = np.abs(cost * self.scale).max() or 1.0
        most = feeder.controls.box(wind_mw[None])[1][0] / feeder.network.base_mva / self.scale[model.at.u]
        given = np.concatenate(
            [right_side(model, problem) / self.row_scale, most, feeder.taps_pu[[first_tap, last_tap]] ** 2]
        )
        sides = self.sides.copy()
        sides[self.places[: len(given)]] += self.signs[: len(given)] * given
        answer = self._optimum(-cost * self.scale / money, sides)
        if answer is None:
            return None
        x, multipliers = np.array(answer.x) * self.scale, np.pad(answer.z, (0, len(sides) - len(answer.z)))
        y, _, _, in_discs, mu = np.split(multipliers[self.places] * self.signs, self.cuts)
        apex, by_p, by_q, last = in_discs.reshape(4, -1) / self.disc_size
        dual = np.concatenate([y / self.row_scale, (apex + last) / (2 * self.disc_size), -by_p, -by_q, mu])
        return Relaxed(x, float(cost @ x), np.concatenate([[1.0], money * dual]))

    def _optimum(self, cost: Floats, sides: Floats) -> Any:
        """An inaccurate answer is the last resort: it is still a start, and its bound is checked."""
        if self.rating_rows.size > len(sides) / 4:  # many ratings seldom bind, and would double the time
            answer = unless_panic(partial(self._run, self.unrated, cost, sides, CLARABEL_OPTIONS[0]))
            if answer is not None and str(answer.status) == "Solved":
                room = (sides - self.matrix @ answer.x)[self.rating_rows]
                if (np.linalg.norm(room[1:], axis=0) <= room[0]).all():
                    return answer
        inaccurate = None
        for options in CLARABEL_OPTIONS:
            answer = unless_panic(partial(self._run, self.matrix, cost, sides, options))
            status = "" if answer is None else str(answer.status)
            if status in ("Solved", "PrimalInfeasible"):
                return answer if status == "Solved" else None
            inaccurate = answer if status == "AlmostSolved" else inaccurate
        return inaccurate

    def _run(self, matrix: Any, cost: Floats, sides: Floats, options: dict[str, float]) -> Any:
        cones = [clarabel.ZeroConeT(self.dims.zero), clarabel.NonnegativeConeT(self.dims.nonneg)]
        cones += [clarabel.SecondOrderConeT(4)] * ((matrix.shape[0] - self.dims.zero - self.dims.nonneg) // 4)
        return new_solver(cost, matrix, sides[: matrix.shape[0]], cones, options).solve()
