"""A model's optimum over the discrete taps (docs/relaxations.md, "Taps")."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from relaxopf.model.arrays import Floats
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.deadline import NEVER, TIME_LIMIT, Deadline, OutOfTime
from relaxopf.model.problem import Problem
from relaxopf.proof.programs.bound import RowDuals, TapDual, range_bound
from relaxopf.proof.programs.soc import scope_of
from relaxopf.relaxations import lindistflow, restricted, sdp, soc, soc_cuts
from relaxopf.relaxations.conic import solve_conic
from relaxopf.relaxations.model import Model
from relaxopf.relaxations.solver import STOPPED

BUILT_IN = {own.MODEL.name: own.MODEL for own in (soc, soc_cuts, sdp, lindistflow, restricted)}

_ON_TAP = 1e-8  # in the squared voltage
_TIE = 1e-7  # on the scale of the gap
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
    x: Floats | None  # the branch-flow model's variables; None without a solution
    tap: int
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
    dual: TapDual


def solve_model(model: Model, problem: Problem, wind_mw: Floats, deadline: Deadline = NEVER) -> Answer:
    """Split the range of taps, depth first, until no part can beat the best single tap.

    Raises ``OutOfTime`` at the deadline: the best of some taps is not the model's answer.
    """
    squares, at = problem.feeder.taps_pu**2, branch_flow(problem.feeder).at
    x, tap, best, undecided = None, 0, -np.inf, 0
    solved, waiting = [], [(*problem.tap_range, np.inf)]

    def beats(value: float) -> bool:
        return not value <= (best if x is None else best + _TIE * problem.gap_scale(np.array(best)))

    while waiting:
        first, last, hope = waiting.pop()
        if not beats(hope):
            continue
        solved.append(found := _solve_range(model, problem, wind_mw, first, last, deadline))
        if np.isnan(found.value):
            undecided, middle = undecided + (first == last), (first + last) // 2
            waiting += [(first, middle, hope), (middle + 1, last, hope)] if first < last else []
        elif beats(found.value):
            v0 = found.x[at.v0]
            near = first + int(np.abs(squares[first : last + 1] - v0).argmin())
            on_tap = abs(v0 - squares[near]) <= _ON_TAP
            if first == last or (on_tap and not model.swept and model.cuts is None):
                x, tap, best = found.x[: at.size], near, found.value
            else:
                parts = _parts(first, last, near, 0 if on_tap else v0 - squares[near])
                waiting += [(*part, found.value) for part in parts]
    if x is not None and not deadline.passed and (same := _compiled_optimum(model, problem, wind_mw)):
        x, tap, best = same
    objective = np.nan if x is None and undecided else best
    return Answer(x, tap, objective, *_proof(problem, solved), undecided)


def _compiled_optimum(model: Model, problem: Problem, wind_mw: Floats) -> tuple[Floats, int, float] | None:
    """Where optima tie, ``soc`` gives the one that the method ``relaxed`` gives without a model."""
    if model.name != "soc" and not (model.name == "sdp" and branch_flow(problem.feeder).radial):
        return None
    found = soc.relax_over_taps(problem, wind_mw)
    return None if found.best is None else (found.best.x, found.tap, found.best.objective)


def _parts(first: int, last: int, near: int, offset: float) -> list[tuple[int, int]]:
    """Split at the optimum, which lies ``offset`` above the tap ``near``. That tap's part comes last."""
    if offset > 0 and near < last:
        return [(near + 1, last), (first, near)]
    if offset < 0 and near > first:
        return [(first, near - 1), (near, last)]
    return [(a, b) for a, b in ((first, near - 1), (near + 1, last), (near, near)) if a <= b]


def _solve_range(
    model: Model, problem: Problem, wind_mw: Floats, first: int, last: int, deadline: Deadline
) -> _Range:
    deadline.check()
    scope, nothing = scope_of(problem, wind_mw, first, last), np.zeros(0)
    if model.swept and scope.empty:
        return _Range(nothing, -np.inf, -np.inf, TapDual(first, last, nothing))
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
        bound = range_bound(scope, formulation.program, answer.dual) if checked else np.inf
        dual = TapDual(first, last, nothing if scope.empty else answer.dual)
        tries.append(_Range(answer.x, value.get(answer.status, np.nan), bound, dual))
        if checked and not scope.empty:
            if bound == -np.inf:
                return replace(tries[-1], value=-np.inf)
            if _doubt(tries[-1]) <= _LOOSE * problem.gap_scale(np.array(answer.cost)) < np.inf:
                return tries[-1]
        elif answer.status in ("Solved", "PrimalInfeasible"):
            return tries[-1]
    found = min(tries, key=lambda own: (np.isnan(own.value), _doubt(own)))
    return replace(min(tries, key=lambda own: own.bound), x=found.x, value=found.value)


def _doubt(found: _Range) -> float:
    return abs(found.bound - found.value) if np.isfinite(found.value) else np.inf


def _proof(problem: Problem, solved: list[_Range]) -> tuple[float, RowDuals]:
    """The bound over all taps, and the few dual vectors that it needs: the widest range for each tap."""
    taps = np.arange(problem.tap_range[0], problem.tap_range[1] + 1)
    holds = np.array([(own.dual.first_tap <= taps) & (taps <= own.dual.last_tap) for own in solved])
    bounds = np.where(holds, np.array([own.bound for own in solved])[:, None], np.inf)
    bound = float(bounds.min(axis=0).max())
    needed = np.unique((bounds <= bound).argmax(axis=0)) if bound < np.inf else ()
    if np.isfinite(bound):
        bound += _ROUNDING * float(problem.gap_scale(np.array(bound)))
    return bound, tuple(solved[index].dual for index in needed)
