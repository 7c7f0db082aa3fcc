"""The order in which the solvers are asked about a case, and what is kept of their answers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from relaxopf.dispatch.checked.point import Point, judge_point
from relaxopf.dispatch.checked.program import build_program
from relaxopf.dispatch.checked.verdict import Evidence, Options, relative_gap
from relaxopf.dispatch.local import IPOPT_STOPPED, Local, LocalSolver
from relaxopf.dispatch.relax import Relaxed, box_bound, relax
from relaxopf.dispatch.starts import flat_start, relaxed_start, typical_price
from relaxopf.model.arrays import Floats
from relaxopf.model.deadline import Deadline
from relaxopf.model.economics import Case
from relaxopf.relaxations.solver import STOPPED
from relaxopf.search.log import PhaseLog
from relaxopf.workers.local import run_until
from relaxopf.workers.tasks import TaskFailed

_MARGIN = 1e-10  # taken off a bound, so that a machine that rounds otherwise proves it too
_FIRST_DISPATCH_S = 5.0  # Ipopt's first start gets this long, however short the time limit,
_FIRST_DISPATCH_SHARE = 0.75  # and otherwise this share: the rest can still prove the case infeasible
_SCIP_SHARE = 0.95  # the rest is for Ipopt to repair its point
_APART_BUSES = 300  # with more, setting up a tighter program takes seconds in which nothing can stop it
_LAST_ITERATE_S = 2.0  # how long after the deadline such a program's worker is waited for


@dataclass(frozen=True, eq=False)
class Solved:
    evidence: Evidence
    note: str = ""
    scip_nodes: int | None = None
    warm_start: str = ""


@dataclass(eq=False)
class _Dispatches:
    """The cheapest confirmed dispatch of all starts so far."""

    case: Case
    money: float
    best: Local | None = None
    cost: float = np.inf
    bound: float = -np.inf  # for the log alone
    failure: str = ""
    solver: LocalSolver = field(init=False)

    def __post_init__(self) -> None:
        self.solver = LocalSolver(self.case, self.money)

    def start_from(self, start: Point, deadline: Deadline) -> None:
        log, found = PhaseLog("Ipopt"), self.solver.solve(start, deadline)
        judged = judge_point(self.case, found.point)
        if not judged.feasible:
            missed = f"{judged.missed} by {judged.miss_pu:.3g} per unit"
            self.failure = f"{_ending('Ipopt', found.status)}, and its point misses {missed}"
        elif self.best is None or judged.cost < self.cost - 1e-9 * abs(self.cost):
            self.best, self.cost = found, judged.cost
        self.tell(log)

    def tell(self, log: PhaseLog, nodes: int = 0, cost: float = np.inf, bound: float = -np.inf) -> None:
        """With the best of what is known and of these."""
        cost, self.bound = min(cost, self.cost), max(bound, self.bound)
        log.line(
            nodes,
            cost,
            self.bound,
            relative_gap(cost, self.bound) if np.isfinite(cost - self.bound) else np.nan,
        )

    def start_at(self, relaxed: Relaxed, x: Floats | None, deadline: Deadline) -> None:
        if x is not None and not deadline.passed:
            self.start_from(relaxed_start(self.case, relaxed.program, relaxed.pairs, x), deadline)

    def meets(self, bound: float, gap: float) -> bool:
        return self.best is not None and relative_gap(self.cost, bound) <= gap


def solve_case(case: Case, options: Options) -> Solved:
    """A dispatch first. Then ``soc``: it is quick, and a tighter one can end with a poorer dual vector."""
    deadline, money = Deadline.after(options.time_limit_s), typical_price(case) * case.network.base_mva
    programs = {name: build_program(case, name) for name in dict.fromkeys(("soc", options.relaxation))}
    dispatches, no_price, notes = _Dispatches(case, money), np.full(2 * case.network.size, np.nan), []
    first = max(deadline.share(_FIRST_DISPATCH_SHARE), Deadline.after(_FIRST_DISPATCH_S))
    dispatches.start_from(flat_start(case), first)

    solve = partial(relax, money=money, deadline=deadline, feasible=dispatches.best is not None)
    log, relaxed = PhaseLog("soc"), solve(box_bound("soc", *programs.pop("soc"), STOPPED))
    dispatches.tell(log, bound=relaxed.bound)
    if relaxed.bound == np.inf and dispatches.best is None:
        return Solved(Evidence("soc", relaxed.dual, np.inf, None, no_price))
    for name, program in programs.items():
        log, tighter = PhaseLog(name), box_bound(name, *program, STOPPED)
        tighter = _apart(solve, tighter, deadline) if case.network.size > _APART_BUSES else solve(tighter)
        dispatches.tell(log, bound=tighter.bound)
        if tighter.bound > relaxed.bound:
            relaxed = tighter
        elif "Solved" not in tighter.status:
            notes.append(f"{_ending(f'Clarabel on {name}', tighter.status)}, so the bound is that of soc")
    if "Solved" not in relaxed.status and relaxed.bound < np.inf:
        notes.append(f"{_ending(f'Clarabel on {relaxed.name}', relaxed.status)}, so the bound may be weak")
    if relaxed.bound < np.inf and not dispatches.meets(relaxed.bound, options.gap):
        dispatches.start_at(relaxed, relaxed.x, deadline)

    bound = relaxed.bound * (1 - _MARGIN * np.sign(relaxed.bound))
    claimed, nodes, warm_start = np.nan, None, ""
    if options.method == "exact" and bound < np.inf and not dispatches.meets(bound, options.gap):
        from relaxopf.dispatch.spatial import search

        start = None if dispatches.best is None else dispatches.best.point
        searched = search(
            case, relaxed, start, options.gap, money, deadline.share(_SCIP_SHARE), dispatches.tell
        )
        claimed, nodes, warm_start = searched.bound, searched.nodes, searched.warm_start
        dispatches.start_at(relaxed, searched.x, deadline)
        if searched.stopped:
            notes.append(searched.stopped)

    best = dispatches.best
    if best is None and bound < np.inf:
        notes.append(dispatches.failure)
    elif best is not None and np.isnan(best.price).any():
        notes.append(f"{_ending('Ipopt', best.status)}, so there are no prices")
    point, price = (None, no_price) if best is None else (best.point, best.price)
    evidence = Evidence(relaxed.name, relaxed.dual, float(bound), point, price, claimed)
    return Solved(evidence, "; ".join(notes), nodes, warm_start)


def _apart(solve: Callable[[Relaxed], Relaxed], unsolved: Relaxed, deadline: Deadline) -> Relaxed:
    """In a process of its own, which the deadline or Ctrl-C can end at any moment."""
    if deadline.passed:
        return unsolved
    found = run_until(solve, unsolved, Deadline(deadline.at + _LAST_ITERATE_S))
    if isinstance(found, TaskFailed):
        return unsolved if deadline.passed else replace(unsolved, status=f"a failure: {found.reason}")
    return found


def _ending(solver: str, status: str) -> str:
    stopped = status in (STOPPED, IPOPT_STOPPED)
    return f"the time limit stopped {solver}" if stopped else f"{solver} ended with {status}"
