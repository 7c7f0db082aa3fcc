"""Give SCIP one row, repair its point by power flow, and cross-check its claim against the incumbent."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from relaxopf.exact.local.points import Points, better
from relaxopf.exact.local.problem import at_wind
from relaxopf.exact.local.sqp import optimise
from relaxopf.exact.scip.building import Reply
from relaxopf.exact.scip.minlp import Request, solve_minlp
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Floats
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.deadline import Deadline
from relaxopf.model.problem import Problem
from relaxopf.results.table import Settings

_FINE = 1e-9  # the tolerance of a second search
_ROW = np.zeros(1, int)
_UNCONFIRMED = (
    "the power flow does not confirm SCIP's best point, which gains from SCIP's tolerance "
    "or lies near or past voltage collapse"
)


@dataclass(frozen=True, eq=False)
class Start:
    """The relaxation's part in one row."""

    point: Points
    bound: float
    seconds: float  # that this took

    def is_tight(self, problem: Problem, gap: float) -> bool:
        return bool(self.bound <= problem.cutoff(self.point.value, gap / 2)[0])


@dataclass(frozen=True, eq=False)
class ScipTask:
    """One row; its arrays have one line."""

    problem: Problem
    settings: Settings
    seconds: float
    wind_mw: Floats
    incumbent: Points  # SCIP's claim is held against it; only ``auto`` starts from it
    closed: bool  # by a tree, whose bound SCIP never sees
    start: Start | None = None  # ``cold`` has none


@dataclass(frozen=True, eq=False)
class ScipResult:
    incumbent: Points
    claimed: float  # ``inf`` for no bound, ``-inf`` for infeasible
    warm_start: str = ""
    note: str = ""
    nodes: int = 0
    contradiction: bool = False  # SCIP made a claim that a feasible control refutes, and it was dropped


def refutation(problem: Problem, gap: float, claimed: float, value: float) -> str:
    """Why a feasible point of this value refutes the claim; empty if it stands."""
    if not problem.cutoff(np.array([claimed]), max(gap / 10, 1e-7))[0] < value:
        return ""
    claim = "infeasibility" if claimed == -np.inf else f"a bound of {claimed:.9g}"
    return f"contradiction: SCIP claims {claim}, but a control earns {value:.9g}"


def run_scip(task: ScipTask) -> ScipResult:
    seconds = task.seconds - (task.start.seconds if task.start else 0)
    deadline = Deadline.after(min(seconds, TUNING.scip_s) if task.closed else seconds)
    result, scips_best = _searched(task, _request(task), deadline)
    if task.closed and not result.contradiction:  # its bound and nodes show how far SCIP got
        result = replace(result, note="")
    if task.settings.method == "cold" and not result.contradiction:  # only SCIP's own point counts
        result = replace(result, incumbent=scips_best or unconfirmed(result.incumbent))
    return result


def unconfirmed(points: Points) -> Points:
    """The points, marked so that none is published."""
    return replace(points, worst_pu=np.where(points.feasible, np.inf, points.worst_pu))


def _request(task: ScipTask) -> Request:
    problem, gap = task.problem, task.settings.gap
    request = Request(problem, task.wind_mw, gap, task.seconds)
    if task.start is None:
        return replace(request, tighten=False)
    start, bound = task.start.point, task.start.bound
    if task.settings.method == "auto":
        start = better(start, _ROW, task.incumbent)[0]
        request = replace(request, memory_mb=TUNING.scip_memory_mb)
    request = replace(
        request, bound=max(bound, start.value[0]), nodes=TUNING.scip_nodes if task.closed else -1
    )
    if not start.feasible[0]:
        return request
    radial = branch_flow(problem.feeder).radial
    loose = not task.start.is_tight(problem, gap)  # otherwise the root ends the search
    return replace(request, start=start, tighten=loose, presolve=loose, settled=not loose and radial)


def _searched(task: ScipTask, request: Request, deadline: Deadline) -> tuple[ScipResult, Points | None]:
    """Search, and again with more care while the answer is in doubt. Also returns SCIP's own best point."""
    problem, gap, known = task.problem, task.settings.gap, task.incumbent
    claimed, scips_best, nodes, warm_start = np.inf, None, 0, ""
    while True:
        reply = solve_minlp(replace(request, seconds=deadline.seconds_left))
        nodes, warm_start = nodes + reply.nodes, reply.warm_start or warm_start
        if found := _repaired(task, reply):
            scips_best, known = better(scips_best or found, _ROW, found)[0], better(known, _ROW, found)[0]
        if reply.bound > -np.inf or request.tolerance > _FINE:  # else it has just had a point
            claimed = min(claimed, reply.bound)
        refuted = refutation(problem, gap, claimed, known.value[0])
        doubted = claimed == -np.inf and not task.closed
        if (refuted or doubted) and request.presolve:  # the source of SCIP's known false claims
            claimed, request = np.inf, replace(request, presolve=False)
            scips_best = known if refuted else scips_best
        elif refuted:
            return ScipResult(known, np.inf, warm_start, refuted, nodes, contradiction=True), scips_best
        elif claimed <= problem.cutoff(known.value, gap)[0]:
            return ScipResult(known, claimed, warm_start, "", nodes), scips_best
        elif reply.stopped:
            return ScipResult(known, claimed, warm_start, reply.stopped, nodes), scips_best
        elif request.tolerance > _FINE:
            request = replace(request, tolerance=_FINE, gap=gap / 4, settled=False)
        else:
            return ScipResult(known, claimed, warm_start, _UNCONFIRMED, nodes), scips_best


def _repaired(task: ScipTask, reply: Reply) -> Points | None:
    """SCIP spends its feasibility tolerance; Newton steps from its point give the exact one beside it."""
    if reply.control is None:
        return None
    if task.incumbent.feasible[0] and np.abs(reply.control - task.incumbent.control).max() <= 1e-9:
        return task.incumbent
    return optimise(at_wind(task.problem, task.wind_mw), reply.control[None])
