"""The full AC problem of one row as a MINLP, for SCIP's spatial branch-and-bound."""

from __future__ import annotations

import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyscipopt import SCIP_PARAMSETTING, Expr, ExprCons, Model, quicksum
from pyscipopt.scip import Term

from relaxopf.exact.local.points import Points
from relaxopf.exact.scip.building import (
    LONGEST_S,
    TIME_LIMIT,
    Reply,
    linear_rows,
    refused,
    row_sizes,
    scip_model,
    stopped_reply,
)
from relaxopf.exact.scip.devices import Steps, add_devices
from relaxopf.exact.scip.loops import add_loops
from relaxopf.exact.scip.running import optimize
from relaxopf.exact.tree.adjoint import variables
from relaxopf.model.arrays import Floats, Matrix
from relaxopf.model.branchflow import BranchFlow, branch_flow, objective, right_side
from relaxopf.model.deadline import Deadline
from relaxopf.model.problem import Problem
from relaxopf.proof.bounds import whole_region
from relaxopf.proof.intervals import Interval
from relaxopf.proof.sweep import controls_box, first_box, rating_excess, swept_box
from relaxopf.proof.trees import Region
from relaxopf.search.log import PhaseLog

_kept = threading.local()

_HANDLERS = ("bilinear", "concave", "convex", "perspective", "quadratic", "quotient", "soc")


@dataclass(frozen=True, eq=False)
class Request:
    problem: Problem
    wind_mw: Floats  # of one row
    gap: float
    seconds: float
    start: Points | None = None  # a feasible point,
    bound: float = np.inf  # the relaxation's bound,
    tighten: bool = True  # and the interval sweep: all withheld from an independent check
    presolve: bool = True
    tolerance: float = 1e-7  # of feasibility, on variables scaled to about 1
    nodes: int = -1  # the most; -1 for any number
    memory_mb: float | None = None
    settled: bool = (
        False  # the start is within the gap of the bound, on a radial feeder: the root will end it
    )


def solve_minlp(request: Request) -> Reply:
    if request.seconds <= 0:
        return Reply(None, np.inf, "", TIME_LIMIT)
    deadline, region = Deadline.after(request.seconds), whole_region(request.problem, request.wind_mw)
    try:
        if request.settled and (reply := _in_shared_minlp(request, region, deadline)):
            return reply
        request = replace(request, settled=False)
        return _Minlp(request, region).solve(request, deadline)
    except Exception as error:
        return refused(error)


class _Minlp:
    """A problem in SCIP, for the controls of a region. Its variables are ``z``, with ``x = size * z``."""

    def __init__(self, request: Request, region: Region) -> None:
        problem, feeder, scip = request.problem, request.problem.feeder, _new_model(request)
        model, box = branch_flow(feeder), _variable_box(request, region)
        self.scip, self.size = scip, _sizes(model, box)
        ends = zip((box.lo[:, 0] / self.size).tolist(), (box.hi[:, 0] / self.size).tolist(), strict=True)
        self.z = z = [scip.addVar(lb=_finite(least), ub=_finite(most)) for least, most in ends]
        _add_branch_flow(scip, problem, box, z, self.size)

        taps = range(int(region.lo[0, feeder.controls.tap]), int(region.hi[0, feeder.controls.tap]) + 1)
        self.chosen = {tap: scip.addVar(vtype="B") for tap in taps}
        scip.addCons(quicksum(self.chosen.values()) == 1)
        squares = quicksum(feeder.taps_pu[tap] ** 2 * on for tap, on in self.chosen.items())
        scip.addCons(squares == z[model.at.v0])
        self.steps: list[Steps] = add_devices(scip, feeder, region, z)
        start = None if request.start is None else variables(problem, request.start)[:, 0]
        self.further = []  # variables, with their values at the start
        if not model.radial:
            x = [scale * variable for scale, variable in zip(self.size.tolist(), z, strict=True)]
            self.further = add_loops(scip, feeder, box, x, start)

        self.cost, self.money = objective(model, problem), max(abs(problem.active_per_mwh), 1.0)
        self.value = scip.addVar(lb=None, ub=_finite(request.bound / self.money), obj=1.0)
        weights = self.cost * self.size / self.money
        earned = quicksum(weights[i] * z[i] for i in np.flatnonzero(weights))
        scip.addCons(self.value == earned + float(problem.constant) / self.money)
        scip.setMaximize()

    def solve_again(self, request: Request, region: Region, deadline: Deadline) -> Reply | None:
        """For a part of its region, unless it rejects the start. Nothing is left of an earlier search."""
        scip, feeder = self.scip, request.problem.feeder
        at, box = branch_flow(feeder).at, controls_box(feeder, region)
        scip.freeTransform()
        for variable, least, most in zip(
            self.z[at.u], *(end[at.u, 0] / self.size[at.u] for end in (box.lo, box.hi)), strict=True
        ):
            scip.chgVarLb(variable, least)
            scip.chgVarUb(variable, most)
        scip.chgVarUb(self.value, request.bound / self.money)
        scip.setParam("limits/time", LONGEST_S)
        scip.presolve()  # a start that is given from here on goes with the search
        return self._search(request, deadline, "accepted") if self._offer(request) == "accepted" else None

    def solve(self, request: Request, deadline: Deadline) -> Reply:
        return self._search(request, deadline, self._offer(request))

    def _search(self, request: Request, deadline: Deadline, warm_start: str) -> Reply:
        scip, problem, money = self.scip, request.problem, self.money
        scip.setParam("limits/time", min(deadline.seconds_left, LONGEST_S))

        def tell(log: PhaseLog, nodes: int, incumbent: float, bound: float) -> None:
            log.rows(
                problem, request.wind_mw, nodes, np.array([incumbent * money]), np.array([bound * money])
            )

        if error := optimize(scip, tell, lengthy=not request.settled):
            return Reply(None, np.inf, warm_start, f"SCIP failed ({error})")
        reply = stopped_reply(scip, money, warm_start)
        if not scip.getNSols():
            return reply
        best: Any = scip.getBestSol()
        u = branch_flow(problem.feeder).at.u
        powers = np.array([best[each] for each in self.z[u]]) * self.size[u] * problem.feeder.network.base_mva
        tap = max(self.chosen, key=lambda tap: best[self.chosen[tap]])
        return replace(reply, control=np.r_[powers, tap, [steps.position(best) for steps in self.steps]])

    def _offer(self, request: Request) -> str:
        """Give SCIP a complete start; it would drop a faulty one without a word."""
        if (point := request.start) is None:
            return ""
        problem = request.problem
        scip, x, start = self.scip, variables(problem, point)[:, 0], self.scip.createOrigSol()
        at_tap = self.chosen[int(point.control[0, problem.feeder.controls.tap])]
        values = [(at_tap, 1.0), *self.further, (self.value, (self.cost @ x + problem.constant) / self.money)]
        for steps, position in zip(
            self.steps, point.control[0, problem.feeder.controls.device_axes], strict=True
        ):
            values += steps.values(position)
        for variable, value in (*zip(self.z, (x / self.size).tolist(), strict=True), *values):
            scip.setSolVal(start, variable, value)
        if not scip.checkSol(start, printreason=False, original=True):
            scip.freeSol(start)
            return "rejected"
        return "accepted" if scip.addSol(start) else "rejected"


def _in_shared_minlp(request: Request, region: Region, deadline: Deadline) -> Reply | None:
    """One serves all winds up to the ratings. Each thread keeps its last, since building it is most of the
    time of a row that is settled."""
    problem, widest = request.problem, np.maximum(request.wind_mw, request.problem.feeder.rated_mw)
    key = problem.digest, widest.tobytes(), request.gap, request.tolerance, request.nodes, request.memory_mb
    minlp = vars(_kept).pop("last", {}).get(key) or _Minlp(request, whole_region(problem, widest))
    reply = minlp.solve_again(request, region, deadline)
    if reply and not reply.stopped:
        _kept.last = {key: minlp}
    return reply


def _sizes(model: BranchFlow, box: Interval) -> Floats:
    """SCIP's tolerances are absolute, so every variable is scaled to about 1."""
    at, size = model.at, np.where(np.isfinite(box.magnitude[:, 0]), box.magnitude[:, 0], 1.0)
    flow = np.maximum(np.maximum(size[at.p], size[at.q]), 1e-3 * size[at.p].max() + 1e-12)
    size[at.p], size[at.q], size[at.ell], size[at.v] = flow, flow, flow**2, 1
    size[[at.p0, at.q0]] = size[at.u] = flow.max()
    size[at.effect] = size[at.gain] = 1
    return size


def _add_branch_flow(scip: Model, problem: Problem, box: Interval, z: list[Any], size: Floats) -> None:
    """The equations, each cone as an equality, the ratings that can bind, and the power factors."""
    model, terms = branch_flow(problem.feeder), [Term(variable) for variable in z]
    at, ratings, lines = model.at, model.ratings, model.lines

    def linear(matrix: Matrix, per: Floats | float = 1.0) -> list[Any]:
        return linear_rows(matrix, terms, size, per)

    largest = row_sizes(model.equations, size)
    sides = (right_side(model, problem) / largest).tolist()
    for left, side in zip(linear(model.equations, largest), sides, strict=True):
        scip.addCons(ExprCons(left, side, side))
    ends = zip(lines.down.tolist(), lines.down_scale.tolist(), strict=True)
    for p, q, ell, (down, scale) in zip(z[at.p], z[at.q], z[at.ell], ends, strict=True):
        cone = Expr({Term(p, p): 1.0, Term(q, q): 1.0, Term(ell, z[at.v.start + down]): -scale})
        scip.addCons(ExprCons(cone, 0.0, 0.0))

    with np.errstate(all="ignore"):
        can_bind = np.flatnonzero(~(rating_excess(problem.feeder, model, box, 0.0).hi[:, 0] < 0))
    rating = ratings.power + ratings.current
    all_p, all_q, all_v = linear(ratings.p, rating), linear(ratings.q, rating), linear(ratings.v)
    for rated in can_bind.tolist():
        p, q = all_p[rated], all_q[rated]
        scip.addCons(p * p + q * q <= (all_v[rated] if ratings.current[rated] else 1))
    for excess in linear(model.power_factors, row_sizes(model.power_factors, size)):
        scip.addCons(excess <= 0)


def _new_model(request: Request) -> Model:
    # SCIP's own points gain from its tolerance, so it aims lower unless it starts from a true one.
    scip = scip_model(request.gap * (0.5 if request.start is None else 0.9), request.tolerance)
    scip.setParam("limits/totalnodes", request.nodes)
    if request.memory_mb:
        scip.setParam("limits/memory", request.memory_mb)
    if request.start is not None:
        # Heuristics seldom beat a local optimum, and take most of the time. Ipopt stays, deeper in the tree.
        scip.setHeuristics(SCIP_PARAMSETTING.OFF)
        scip.setParams({"heuristics/subnlp/freq": 8, "heuristics/subnlp/freqofs": 8})
        scip.setParams({"presolving/donotaggr": True, "presolving/donotmultaggr": True})
        if not branch_flow(request.problem.feeder).radial:
            scip.setParams({f"constraints/nonlinear/branching/{by}weight": 1.0 for by in ("dual", "domain")})
    if not request.presolve:
        scip.setParams({"presolving/maxrounds": 0, "misc/usesymmetry": 0})
    if request.settled:  # what only a search would use
        scip.setParams({"misc/transsolsorig": False, "nlp/disable": True, "timing/statistictiming": False})
        scip.setParams({f"nlhdlr/{name}/enabled": False for name in _HANDLERS})
    return scip


def _variable_box(request: Request, region: Region) -> Interval:
    problem = request.problem
    if request.tighten or not branch_flow(problem.feeder).radial:  # there the first box is far too loose
        box, empty = swept_box(problem, region)
        if not empty[0]:
            return box
    return first_box(problem, region)


def _finite(value: float) -> float | None:
    return value if abs(value) < 1e15 else None
