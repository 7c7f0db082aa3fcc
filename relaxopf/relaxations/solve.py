"""A model's answer for one row, with the dual vectors that prove its bound (docs/relaxations.md)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from relaxopf.model.arrays import Floats
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.deadline import NEVER, TIME_LIMIT, Deadline, OutOfTime
from relaxopf.model.problem import Problem
from relaxopf.proof.cones import lower_bound
from relaxopf.proof.programs.bound import RangeDual, RowDuals, all_positions, covering, lowest_cover
from relaxopf.proof.programs.soc import scope_of
from relaxopf.proof.trees import Region
from relaxopf.relaxations import lindistflow, restricted, sdp, soc, soc_cuts
from relaxopf.relaxations.conic import solve_conic
from relaxopf.relaxations.model import Model
from relaxopf.relaxations.solver import STOPPED
from relaxopf.relaxations.taps import Optimum, TapSearch, optimum

BUILT_IN = {module.MODEL.name: module.MODEL for module in (soc, soc_cuts, sdp, lindistflow, restricted)}

_ROUNDING = 1e-9  # room for another machine's
_LOOSE = 2e-6  # a proved bound this far from the solver's value earns another try

# Tried in turn. Cliques overlap, and Clarabel needs more regularisation for that than for the cones.
_SEMIDEFINITE_OPTIONS: list[dict[str, float]] = [
    {"static_regularization_constant": 1e-7, "equilibrate_enable": False},
    {"equilibrate_enable": False},
    {"static_regularization_constant": 1e-7},
]


@dataclass(frozen=True, eq=False)
class Answer:
    best: Optimum | None
    objective: float  # on Clarabel's word: -inf if no tap has a solution, and NaN if that is unknown
    bound: float  # what ``duals`` prove: -inf for infeasibility, and inf for nothing
    duals: RowDuals
    undecided: int  # the taps at which Clarabel failed


@dataclass(frozen=True, eq=False)
class _Range:
    """The optimum with the slack's voltage free between two taps. ``value`` is NaN if Clarabel failed."""

    x: Floats
    value: float
    bound: float
    dual: RangeDual


def solve_model(model: Model, problem: Problem, wind_mw: Floats, deadline: Deadline = NEVER) -> Answer:
    """Raises ``OutOfTime`` at the deadline."""
    solved: list[_Range] = []

    def solve(region: Region) -> Optimum:
        solved.append(_solve_range(model, problem, wind_mw, region, deadline))
        return optimum(problem, region, solved[-1].value, solved[-1].x)

    alone = (
        model.swept or model.cuts is not None or bool(problem.feeder.controls.devices and not model.relaxes)
    )
    search = TapSearch(problem, wind_mw, solve, deadline, alone=alone)
    search.run()
    best = search.best
    is_soc = model.name == "soc" or (model.name == "sdp" and branch_flow(problem.feeder).radial)
    if best and is_soc and not deadline.passed:  # where optima tie, give that of ``relaxed`` without a model
        best = soc.relax_over_taps(problem, wind_mw).best or best
    objective = best.objective if best else np.nan if search.undecided else -np.inf
    return Answer(best, objective, *_proof(problem, solved), search.undecided)


def _solve_range(
    model: Model, problem: Problem, wind_mw: Floats, region: Region, deadline: Deadline
) -> _Range:
    first, last = (end[0, problem.feeder.controls.powers :].astype(int) for end in (region.lo, region.hi))
    scope, nothing = scope_of(problem, region), np.zeros(0)
    if model.swept and scope.empty:
        return _Range(nothing, -np.inf, -np.inf, RangeDual(first, last, nothing))
    formulation, checked = model.formulate(scope), model.relaxes and model.cuts is None
    conic = formulation.in_cvxpy()
    cuts = () if model.cuts is None else model.cuts(scope, wind_mw, conic)
    semidefinite = any(block.kind == "semidefinite" for block in formulation.program.constraints.values())
    tries: list[_Range] = []
    for options in _SEMIDEFINITE_OPTIONS if semidefinite else soc.CLARABEL_OPTIONS:
        answer = solve_conic(conic, options, cuts, deadline)
        if answer.status == STOPPED:
            raise OutOfTime(TIME_LIMIT)
        value = {"Solved": -answer.cost, "AlmostSolved": -answer.cost, "PrimalInfeasible": -np.inf}
        bound = np.inf
        if checked:
            bound = -np.inf if scope.empty else -lower_bound(formulation.program, answer.dual)
        dual = RangeDual(first, last, nothing if scope.empty else answer.dual)
        tries.append(_Range(answer.x, value.get(answer.status, np.nan), bound, dual))
        if checked and not scope.empty:
            if bound == -np.inf:
                return replace(tries[-1], value=-np.inf)
            if _doubt(tries[-1]) <= _LOOSE * problem.gap_scale(np.array(answer.cost)) < np.inf:
                return tries[-1]
        elif answer.status in ("Solved", "PrimalInfeasible"):
            return tries[-1]
    found = min(tries, key=lambda tried: (np.isnan(tried.value), _doubt(tried)))
    return replace(min(tries, key=lambda tried: tried.bound), x=found.x, value=found.value)


def _doubt(found: _Range) -> float:
    return abs(found.bound - found.value) if np.isfinite(found.value) else np.inf


def _proof(problem: Problem, solved: list[_Range]) -> tuple[float, RowDuals]:
    """The bound over all positions, and the few dual vectors that it needs: the widest range for each."""
    whole, ranges = all_positions(problem), [tried.dual for tried in solved]
    bounds = np.array([tried.bound for tried in solved])
    bound = lowest_cover(whole, ranges, bounds)
    needed = covering(whole, ranges, np.flatnonzero(bounds <= bound)) if bound < np.inf else []
    if np.isfinite(bound):
        bound += _ROUNDING * float(problem.gap_scale(np.array(bound)))
    return bound, tuple(solved[index].dual for index in needed)
