"""The full AC problem of one row as a MINLP, for SCIP's spatial branch-and-bound."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from pyscipopt import SCIP_PARAMSETTING, Expr, ExprCons, Model, quicksum
from pyscipopt.scip import Term

from relaxopf.exact.local.points import Points
from relaxopf.exact.scip.loops import add_loops
from relaxopf.exact.scip.running import optimize
from relaxopf.exact.tree.adjoint import variables
from relaxopf.model.arrays import Floats, Matrix
from relaxopf.model.branchflow import BranchFlow, branch_flow, objective, right_side
from relaxopf.model.deadline import Deadline
from relaxopf.model.problem import Problem
from relaxopf.proof.bounds import whole_region
from relaxopf.proof.intervals import Interval
from relaxopf.proof.sweep import first_box, rating_excess, swept_box
from relaxopf.proof.trees import Region
from relaxopf.search.log import PhaseLog

TIME_LIMIT = "SCIP reached the time limit"

_LONGEST_S = 1e19  # SCIP refuses more than 1e20
_FINISHED = ("optimal", "gaplimit", "infeasible")
_STOPPED = {"timelimit": TIME_LIMIT, "memlimit": "SCIP reached its memory limit"}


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


@dataclass(frozen=True, eq=False)
class Reply:
    """SCIP's word. ``bound`` is ``-inf`` for infeasible, ``inf`` for none."""

    control: Floats | None
    bound: float
    warm_start: str
    stopped: str  # why it ended before reaching the gap, if it did
    nodes: int = 0


def solve_minlp(request: Request) -> Reply:
    if request.seconds <= 0:
        return Reply(None, np.inf, "", TIME_LIMIT)
    problem = request.problem
    region = whole_region(request.problem, request.wind_mw)
    deadline = Deadline.after(request.seconds)
    feeder = problem.feeder
    model, box = branch_flow(feeder), _variable_box(request, region)
    at, size, scip = model.at, _sizes(model, box), _new_model(request)
    ends = zip((box.lo[:, 0] / size).tolist(), (box.hi[:, 0] / size).tolist(), strict=True)
    z = [scip.addVar(lb=_finite(least), ub=_finite(most)) for least, most in ends]  # x = size * z
    _add_branch_flow(scip, problem, box, z, size)

    axis = feeder.controls.tap
    start = None if request.start is None else variables(problem, request.start)[:, 0]
    taps = range(int(region.lo[0, axis]), int(region.hi[0, axis]) + 1)
    chosen = {tap: scip.addVar(vtype="B") for tap in taps}
    scip.addCons(quicksum(chosen.values()) == 1)
    scip.addCons(quicksum(feeder.taps_pu[tap] ** 2 * on for tap, on in chosen.items()) == z[at.v0])
    further = []
    if not model.radial:
        x = [scale * variable for scale, variable in zip(size.tolist(), z, strict=True)]
        further = add_loops(scip, feeder, box, x, start)

    cost = objective(model, problem)
    money = max(abs(problem.active_per_mwh), 1.0)
    value = scip.addVar(lb=None, ub=_finite(request.bound / money), obj=1.0)
    scip.addCons(value == quicksum(cost[i] * size[i] / money * z[i] for i in np.flatnonzero(cost)))
    scip.setMaximize()

    warm_start = ""
    if request.start is not None and start is not None:
        picks = [(on, float(tap == request.start.control[0, axis])) for tap, on in chosen.items()]
        values = [
            *zip(z, start / size, strict=True),
            *picks,
            *further,
            (value, cost @ start / money),
        ]
        warm_start = _offer(scip, values)

    scip.setParam("limits/time", min(deadline.seconds_left, _LONGEST_S))

    def tell(log: PhaseLog, nodes: int, incumbent: float, bound: float) -> None:
        log.rows(problem, request.wind_mw, nodes, np.array([incumbent * money]), np.array([bound * money]))

    if error := optimize(scip, tell):
        return Reply(None, np.inf, warm_start, f"SCIP failed ({error})")
    status, dual, nodes = scip.getStatus(), scip.getDualbound(), scip.getNTotalNodes()
    bound = -np.inf if status == "infeasible" else dual * money if abs(dual) < 1e19 else np.inf
    stopped = "" if status in _FINISHED else _STOPPED.get(status, f"SCIP stopped ({status})")
    if not scip.getNSols():
        return Reply(None, bound, warm_start, stopped, nodes)
    best: Any = scip.getBestSol()
    powers = np.array([best[u] for u in z[at.u]]) * size[at.u] * feeder.network.base_mva
    return Reply(
        np.append(powers, max(chosen, key=lambda tap: best[chosen[tap]])), bound, warm_start, stopped, nodes
    )


def _sizes(model: BranchFlow, box: Interval) -> Floats:
    """SCIP's tolerances are absolute, so every variable is scaled to about 1."""
    at, size = model.at, np.where(np.isfinite(box.magnitude[:, 0]), box.magnitude[:, 0], 1.0)
    flow = np.maximum(np.maximum(size[at.p], size[at.q]), 1e-3 * size[at.p].max() + 1e-12)
    size[at.p], size[at.q], size[at.ell], size[at.v] = flow, flow, flow**2, 1
    size[[at.p0, at.q0]] = size[at.u] = flow.max()
    return size


def _add_branch_flow(scip: Model, problem: Problem, box: Interval, z: list[Any], size: Floats) -> None:
    """The equations, each cone as an equality, the ratings that can bind, and the power factors."""
    model, terms = branch_flow(problem.feeder), [Term(variable) for variable in z]
    at, ratings, lines = model.at, model.ratings, model.lines

    def linear(matrix: Matrix, per: Floats | float = 1.0) -> list[Any]:
        """Each row of ``matrix @ x / per``."""
        divisors = np.repeat(np.broadcast_to(per, matrix.shape[0]), np.diff(matrix.indptr))
        weights = (matrix.data * size[matrix.indices] / divisors).tolist()
        entries = list(zip([terms[i] for i in matrix.indices.tolist()], weights, strict=True))
        return [Expr(dict(entries[first:end])) for first, end in pairwise(matrix.indptr.tolist())]

    largest = _largest(model.equations, size)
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
    for excess in linear(model.power_factors, _largest(model.power_factors, size)):
        scip.addCons(excess <= 0)


def _largest(matrix: Matrix, size: Floats) -> Floats:
    """Each row's largest coefficient, in the scaled variables."""
    largest = np.full(matrix.shape[0], 1e-300)
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    np.maximum.at(largest, rows, np.abs(matrix.data) * size[matrix.indices])
    return largest


def _new_model(request: Request) -> Model:
    # SCIP's own points gain from its tolerance, so it aims lower unless it starts from a true one.
    scip, gap = Model(), request.gap * (0.5 if request.start is None else 0.9)
    scip.hideOutput()
    scip.setParams(
        {
            "limits/totalnodes": request.nodes,
            "limits/gap": gap,
            "limits/absgap": gap,  # the objective is in units of the gap's floor
            "numerics/feastol": request.tolerance,
            "propagating/obbt/freq": -1,  # two LPs a variable cost more than their bounds save
            "lp/checkprimfeas": False,  # its retries ask more than the LP solver can give
        }
    )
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
    return scip


def _variable_box(request: Request, region: Region) -> Interval:
    problem = request.problem
    if request.tighten or not branch_flow(problem.feeder).radial:  # there the first box is far too loose
        box, empty = swept_box(problem, region)
        if not empty[0]:
            return box
    return first_box(problem, region)


def _offer(scip: Model, values: list[tuple[Any, float]]) -> str:
    """Give SCIP a complete start; it would drop a faulty one without a word."""
    start = scip.createSol()
    for variable, value in values:
        scip.setSolVal(start, variable, value)
    valid = scip.checkSol(start, printreason=False, original=True)
    return "accepted" if scip.addSol(start) and valid else "rejected"


def _finite(value: float) -> float | None:
    return value if abs(value) < 1e15 else None
