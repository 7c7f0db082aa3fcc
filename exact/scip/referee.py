"""Put a row to SCIP, repair its answer by power flow, and hold its claim against what is known."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from relaxopf.exact.local.newton import Points, better, optimise
from relaxopf.exact.scip.minlp import Reply, Request, solve_minlp
from relaxopf.exact.solution import goal
from relaxopf.exact.tree.adjoint import variables
from relaxopf.model.arrays import Floats
from relaxopf.model.deadline import Deadline
from relaxopf.model.problem import Problem
from relaxopf.proof.bounds import whole_region
from relaxopf.results.table import Settings

BUDGET_NODES, BUDGET_S = 500, 10.0
"""What SCIP gets for a row that a tree has closed. The nodes come first as a rule, so that runs repeat."""

_AUTO_MEMORY_MB = 400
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
        return bool(self.bound <= goal(problem, self.point.value, gap / 2)[0])


@dataclass(frozen=True, eq=False)
class Question:
    """One row; its arrays have one line."""

    problem: Problem
    settings: Settings
    seconds: float
    wind_mw: Floats
    best: Points  # SCIP's claim is held against it; only ``auto`` starts from it
    closed: bool  # by a tree, whose bound SCIP never sees
    start: Start | None = None  # ``cold`` has none


@dataclass(frozen=True, eq=False)
class Ruling:
    best: Points
    claimed: float  # ``inf`` for no bound, ``-inf`` for infeasible
    warm_start: str = ""
    note: str = ""
    nodes: int = 0
    contradiction: bool = False  # SCIP made a claim that a feasible control refutes, and it was dropped


def refutation(problem: Problem, gap: float, claimed: float, value: float) -> str:
    """Why a feasible point of this value refutes the claim; empty if it stands."""
    if not goal(problem, np.array([claimed]), max(gap / 10, 1e-7))[0] < value:
        return ""
    claim = "infeasibility" if claimed == -np.inf else f"a bound of {claimed:.9g}"
    return f"contradiction: SCIP claims {claim}, but a control earns {value:.9g}"


def ask_scip(question: Question) -> Ruling:
    seconds = question.seconds - (question.start.seconds if question.start else 0)
    deadline = Deadline.after(min(seconds, BUDGET_S) if question.closed else seconds)
    ruling, own = _searched(question, _request(question), deadline)
    if question.closed and not ruling.contradiction:  # its bound and nodes show how far SCIP got
        ruling = replace(ruling, note="")
    if question.settings.method == "cold" and not ruling.contradiction:  # only SCIP's own point counts
        ruling = replace(ruling, best=own or unconfirmed(ruling.best))
    return ruling


def unconfirmed(points: Points) -> Points:
    """The points, marked so that none is published."""
    return replace(points, worst_pu=np.where(points.feasible, np.inf, points.worst_pu))


def _request(question: Question) -> Request:
    problem, gap = question.problem, question.settings.gap
    request = Request(problem, whole_region(problem, question.wind_mw), gap, question.seconds)
    if question.start is None:
        return replace(request, tighten=False)
    start, bound = question.start.point, question.start.bound
    if question.settings.method == "auto":
        start, request = better(start, _ROW, question.best)[0], replace(request, memory_mb=_AUTO_MEMORY_MB)
    request = replace(
        request, bound=max(bound, start.value[0]), nodes=BUDGET_NODES if question.closed else -1
    )
    if not start.feasible[0]:
        return request
    loose = not question.start.is_tight(problem, gap)  # otherwise the root ends the search
    x = variables(problem, start)[:, 0]
    return replace(request, start=x, start_tap=int(start.tap[0]), tighten=loose, presolve=loose)


def _searched(question: Question, request: Request, deadline: Deadline) -> tuple[Ruling, Points | None]:
    """Search, and again with more care while the answer is in doubt. Also returns SCIP's own best point."""
    problem, gap, known = question.problem, question.settings.gap, question.best
    claimed, own, nodes, warm_start = np.inf, None, 0, ""
    while True:
        reply = solve_minlp(replace(request, seconds=deadline.seconds_left))
        nodes, warm_start = nodes + reply.nodes, reply.warm_start or warm_start
        if found := _repaired(question, reply):
            own, known = better(own or found, _ROW, found)[0], better(known, _ROW, found)[0]
        if reply.bound > -np.inf or request.tolerance > _FINE:  # else it has just had a point
            claimed = min(claimed, reply.bound)
        refuted = refutation(problem, gap, claimed, known.value[0])
        doubted = claimed == -np.inf and not question.closed
        if (refuted or doubted) and request.presolve:  # the source of SCIP's known false claims
            claimed, request = np.inf, replace(request, presolve=False)
            own = known if refuted else own
        elif refuted:
            return Ruling(known, np.inf, warm_start, refuted, nodes, contradiction=True), own
        elif claimed <= goal(problem, known.value, gap)[0]:
            return Ruling(known, claimed, warm_start, "", nodes), own
        elif reply.stopped:
            return Ruling(known, claimed, warm_start, reply.stopped, nodes), own
        elif request.tolerance > _FINE:
            request = replace(request, tolerance=_FINE, gap=gap / 4)
        else:
            return Ruling(known, claimed, warm_start, _UNCONFIRMED, nodes), own


def _repaired(question: Question, reply: Reply) -> Points | None:
    """SCIP spends its feasibility tolerance; Newton steps from its point give the exact one beside it."""
    if reply.control is None:
        return None
    best, controls = question.best, question.problem.feeder.controls
    if best.feasible[0] and reply.tap == best.tap[0] and np.allclose(reply.control, best.control, 0, 1e-9):
        return best
    lo, hi = controls.box(question.wind_mw)
    return optimise(question.problem, lo, hi, reply.control[None], np.array([reply.tap]))
