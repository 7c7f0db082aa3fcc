"""A case in SCIP's spatial branch-and-bound: a relaxation's variables, tied to rectangular voltages.

The relaxation's bound goes in as the cuts that its dual vector makes, one a cone. They give the root that
bound, and unlike a floor on the cost they leave the branching something to go by.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscipopt import SCIP_PARAMSETTING, Expr, Model, quicksum

from relaxopf.dispatch.checked.point import Point
from relaxopf.dispatch.lifting import lifted
from relaxopf.dispatch.relax import Relaxed
from relaxopf.exact.scip.running import optimize
from relaxopf.model.arrays import Floats, Ints, Matrix
from relaxopf.model.deadline import TIME_LIMIT, Deadline
from relaxopf.model.economics import Case, output_costs
from relaxopf.model.network import islands
from relaxopf.proof.cones import Cones, in_dual_cones
from relaxopf.search.log import PhaseLog

_LOOSE = 1e7  # an end of the box beyond this is left out
_PARAMETERS = {
    "constraints/nonlinear/branching/dualweight": 5.0,  # branch where the violation holds the bound down
    "separating/maxrounds": 3,
    "lp/checkprimfeas": False,  # its retries ask more than the LP solver can give
}


@dataclass(frozen=True, eq=False)
class Searched:
    """SCIP's word."""

    bound: float  # inf for infeasible, NaN for none
    x: Floats | None  # its best point, in the relaxation's variables
    nodes: int
    warm_start: str
    stopped: str  # why it ended short of the gap, if it did


def search(
    case: Case,
    relaxed: Relaxed,
    start: Point | None,
    gap: float,
    money: float,
    deadline: Deadline,
    tell: Callable[[PhaseLog, int, float, float], None],
) -> Searched:
    """``tell`` logs the nodes, the cost and the bound."""
    program, scip = relaxed.program, Model()
    scip.hideOutput()
    x = [_variable(scip, *ends) for ends in zip(program.box.lo, program.box.hi, strict=True)]
    blocks = list(program.constraints.values())
    y = np.split(in_dual_cones(blocks, relaxed.dual[1:])[0], np.cumsum([len(b.rows) for b in blocks])[:-1])
    for name, block, multipliers in zip(program.constraints, blocks, y, strict=True):
        if deadline.passed:
            return Searched(np.nan, None, 0, "", TIME_LIMIT)
        _add_block(scip, x, block, multipliers, tight=name == "current")
    e, f = _add_voltages(scip, case, relaxed, x)
    cost = scip.addVar(lb=None, obj=1.0)
    scip.addCons(cost >= _cost(case, relaxed, x) / money)

    warm_start = ""
    if start is not None:
        voltage = start.v_pu * np.exp(1j * np.radians(start.angle_deg - start.angle_deg[_references(case)]))
        values = [*lifted(case, relaxed.pairs, start, program.variables), *voltage.real, *voltage.imag]
        values.append(output_costs(case, start.output).sum() / money)
        solution = scip.createSol()
        for variable, value in zip([*x, *e, *f, cost], values, strict=True):
            scip.setSolVal(solution, variable, value)
        warm_start = "accepted" if scip.checkSol(solution, printreason=False, original=True) else "rejected"
        scip.addSol(solution)
        scip.setHeuristics(SCIP_PARAMSETTING.FAST)
    limits = {"limits/time": min(deadline.seconds_left, 1e19), "limits/gap": 0.9 * gap}
    scip.setParams(_PARAMETERS | limits)
    error = optimize(scip, lambda log, nodes, cost, bound: tell(log, nodes, cost * money, bound * money))
    if error is not None:
        return Searched(np.nan, None, 0, warm_start, f"SCIP failed ({error})")
    bound = np.nan if scip.isInfinity(abs(scip.getDualbound())) else scip.getDualbound() * money
    best = np.array([scip.getVal(variable) for variable in x]) if scip.getNSols() else None
    status = scip.getStatus()
    stopped = "" if status in ("optimal", "gaplimit", "infeasible") else f"SCIP ended with {status}"
    stopped = TIME_LIMIT if status == "timelimit" else stopped
    return Searched(
        np.inf if status == "infeasible" else bound, best, scip.getNTotalNodes(), warm_start, stopped
    )


def _add_voltages(scip: Model, case: Case, relaxed: Relaxed, x: list[Any]) -> tuple[list[Any], list[Any]]:
    """``V = e + j f``. Each island is turned to put its first reference bus at angle 0."""
    w, wr, wi = (x[relaxed.program.variables[name]] for name in ("w", "wr", "wi"))
    buses, e, f = case.network.buses, [], []
    for bus, first in enumerate(_references(case)):
        low, high = buses.v_min_pu[bus], buses.v_max_pu[bus]
        e.append(_variable(scip, low if first == bus else -high, high))
        f.append(_variable(scip, 0, 0) if first == bus else _variable(scip, -high, high))
        scip.addCons(e[bus] * e[bus] + f[bus] * f[bus] == w[bus])
    for pair, (i, j) in enumerate(zip(relaxed.pairs.i, relaxed.pairs.j, strict=True)):
        scip.addCons(e[i] * e[j] + f[i] * f[j] == wr[pair])
        scip.addCons(f[i] * e[j] - e[i] * f[j] == wi[pair])
    return e, f


def _references(case: Case) -> Ints:
    """For each bus, the first reference bus of its island."""
    network, slacks = case.network, case.network.slacks.bus
    island = islands(network.size, network.branches.from_bus, network.branches.to_bus)
    return slacks[np.unique(island[slacks], return_index=True)[1]][island]


def _variable(scip: Model, lo: float, hi: float) -> Any:
    return scip.addVar(lb=float(lo) if lo > -_LOOSE else None, ub=float(hi) if hi < _LOOSE else None)


def _expressions(matrix: Matrix, x: list[Any]) -> list[Any]:
    """The rows of ``matrix @ (1, x)``."""
    terms, weights = [1.0, *x], matrix.data.tolist()
    spans = zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True)
    return [quicksum(weights[k] * terms[matrix.indices[k]] for k in range(*span)) for span in spans]


def _add_block(scip: Model, x: list[Any], block: Cones, multipliers: Floats, tight: bool) -> None:
    count = len(block.rows) // block.width
    if block.width == 1:
        for row in _expressions(block.rows.matrix, x):
            scip.addCons(row == 0 if block.kind == "zero" else row >= 0)
        return
    # Each cut is divided by its largest weight.
    size = np.abs(multipliers).reshape(block.width, count).max(axis=0)
    weights = multipliers / np.tile(np.where(size > 0, size, 1), block.width)
    for cut in _expressions(
        (block.rows * weights).summed(np.tile(np.arange(count), block.width), count).matrix, x
    ):
        scip.addCons(cut >= 0)
    if block.kind == "second_order":
        rows = _expressions(block.rows.matrix, x)
        for k in range(count):
            radius, *parts = rows[k::count]
            excess = quicksum(part * part for part in parts) - radius * radius
            excess = Expr({term: weight for term, weight in excess.terms.items() if weight})
            scip.addCons(excess == 0 if tight else excess <= 0)


def _cost(case: Case, relaxed: Relaxed, x: list[Any]) -> Any:
    """The true cost, concave terms included."""
    terms, base, places = case.outputs, case.network.base_mva, relaxed.program.variables
    polynomial = zip(terms.linear * base, terms.square * base**2, x[places["output"]], strict=True)
    cost = quicksum(float(b) * p + (float(a) * p * p if a else 0) for b, a, p in polynomial)
    kinks = zip(case.kinks.rise * base, x[places["beyond"]], strict=True)
    return cost + quicksum(float(rise) * beyond for rise, beyond in kinks) + float(terms.constant.sum())
