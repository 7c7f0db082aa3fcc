"""Turn what the solvers found into rows and a certificate. Every number comes from the power flow."""

from __future__ import annotations

from typing import Any

import numpy as np

from relaxopf.exact.local.points import Points
from relaxopf.exact.local.problem import at_wind
from relaxopf.exact.loop_notes import loop_note
from relaxopf.exact.shortfall import name_limits
from relaxopf.exact.solution import Solution, pruned
from relaxopf.model.arrays import Bools, Floats, Ints
from relaxopf.model.deadline import NEVER, TIME_LIMIT, Deadline
from relaxopf.model.limits import TOLERANCE_PU
from relaxopf.model.operation import operate
from relaxopf.model.problem import Problem
from relaxopf.proof.certificate import Certificate, Evidence
from relaxopf.proof.trees import Region
from relaxopf.results.status import Proof, Status
from relaxopf.results.table import Rows, Settings, Table, blank_rows


def publish(
    problem: Problem,
    settings: Settings,
    solution: Solution,
    deadline: Deadline = NEVER,
    name: Bools | None = None,
) -> Table:
    """``name`` marks the rows whose limit is named if they are infeasible; by default all."""
    rows, row_tree = published_rows(problem, settings, solution, deadline, name)
    return certified(problem, settings, rows, *pruned(problem, solution.evidence, row_tree))


def published_rows(
    problem: Problem, settings: Settings, solution: Solution, deadline: Deadline, name: Bools | None
) -> tuple[Rows, Ints]:
    """The rows, and the tree that each cites in the solution's evidence, or -1."""
    rows = _with_controls(problem, solution)
    rows.warm_start[:], rows.note[:] = solution.bounds.warm_start, solution.bounds.note
    proved, claimed = _unrefuted(problem, settings.gap, solution, rows)
    _judge(problem, settings.gap, rows, proved, claimed)
    _explain_open_rows(rows, solution.bounds.timed_out)
    if settings.method != "cold":
        unproved = (rows.proof != Proof.CHECKED) | (rows.status == Status.FEASIBLE)
        _name_loops(problem, solution, rows, np.flatnonzero(unproved & ~rows.contradiction), deadline)
    infeasible = np.flatnonzero((rows.status == Status.INFEASIBLE) & (True if name is None else name))
    source = problem.sources(len(rows.status))[infeasible]
    for index in (infeasible[source == number] for number in np.unique(source)):
        local = at_wind(problem[index[0]], solution.wind_mw[index])
        name_limits(local, rows, index, solution.incumbent.control[index], deadline)
    return rows, np.where(proved < np.inf, solution.bounds.tree, -1)


def certified(problem: Problem, settings: Settings, rows: Rows, evidence: Evidence, row_tree: Ints) -> Table:
    no_cells = np.full((len(row_tree), 2), -1)
    whose: dict[str, Any] = {"problem_sha256": problem.digest, "row_tree": row_tree, "cell_root": no_cells}
    return Table(problem, settings, rows, Certificate(**vars(evidence), **whose, row_voltage_pu=None))


def within_own_limits(problem: Problem, points: Points, wind_mw: Floats) -> Floats:
    """The controls, moved exactly inside the stations' own limits unless that breaks one of the network's.

    A feasible point holds the former within the tolerance as it is, so none is lost.
    """
    feeder = problem.feeder
    boxed = np.clip(points.control, *feeder.controls.box(wind_mw))
    control = feeder.controls.clip(boxed, wind_mw)
    if len(moved := np.flatnonzero(points.feasible & (control != boxed).any(axis=1))):
        state = operate(problem[moved], control[moved], newton=False)
        spoilt = moved[state.worst_pu > TOLERANCE_PU / 2]
        control[spoilt] = boxed[spoilt]
    return control


def _with_controls(problem: Problem, solution: Solution) -> Rows:
    """Each row's best control, if the power flow confirms it in the form that is published."""
    controls, incumbent = problem.feeder.controls, solution.incumbent
    rows = blank_rows(controls, solution.wind_mw)
    rows.set_control(controls, slice(None), within_own_limits(problem, incumbent, solution.wind_mw))
    state = operate(problem, rows.control(controls), newton=False)
    found = incumbent.feasible & state.feasible
    rows.beta[~found] = rows.firm_mw[~found] = rows.q_mvar[~found] = rows.slack_voltage_pu[~found] = np.nan
    rows.device_settings[~found] = np.nan
    for column in ("slack_p_mw", "slack_q_mvar", "loss_mw", "objective"):
        getattr(rows, column)[found] = getattr(state, column)[found]
    return rows


def _value(rows: Rows) -> Floats:
    return np.where(rows.has_control, rows.objective, -np.inf)


def _unrefuted(problem: Problem, gap: float, solution: Solution, rows: Rows) -> tuple[Floats, Floats]:
    """The tree's bounds and SCIP's, less those that a row's control beats; these are noted in ``rows``."""
    bounds, value, margin = solution.bounds, _value(rows), max(gap, 1e-6)
    proved = problem.cutoff(bounds.proved, min(1e-9, gap / 500))  # room for another machine's rounding
    beaten = (value > problem.cutoff(proved, margin)) & (
        np.isfinite(proved) | (solution.incumbent.worst_pu < -1e-9)
    )
    refuted = value > problem.cutoff(bounds.claimed, margin)  # by a control found after SCIP's turn
    rows.note[refuted] = "contradiction: this control beats SCIP's bound"
    rows.note[beaten] = "contradiction: this control beats the bound that was proved; please report it"
    claimed = np.where(refuted, np.inf, bounds.claimed)
    rows.contradiction[:], rows.scip_nodes[:] = bounds.contradiction | beaten | refuted, bounds.nodes
    rows.scip_bound[:] = np.where(claimed < np.inf, claimed, np.nan)
    return np.where(beaten, np.inf, proved), np.where(beaten, np.inf, claimed)


def _judge(problem: Problem, gap: float, rows: Rows, proved: Floats, claimed: Floats) -> None:
    """SCIP's word is the bound only where it closes the gap and no proof does, or where there is no proof."""
    value, found = _value(rows), rows.has_control
    closes = problem.cutoff(value, gap)
    by_tree = (proved <= closes) | (found & (proved < np.inf) & ~(claimed <= closes))
    bound = np.maximum(np.where(by_tree, proved, np.minimum(proved, claimed)), value)
    rows.checked_bound[:] = np.where(proved < np.inf, np.maximum(proved, value), np.nan)
    rows.bound[:] = np.where(np.isfinite(bound), bound, np.nan)
    rows.gap[:] = (rows.bound - rows.objective) / problem.gap_scale(rows.objective)
    rows.status[:] = np.select(
        [rows.gap <= gap, found, bound == -np.inf],
        [Status.OPTIMAL.value, Status.FEASIBLE.value, Status.INFEASIBLE.value],
        Status.UNKNOWN.value,
    )
    rows.proof[:] = np.select(
        [by_tree, (bound < np.inf) & (rows.status != Status.UNKNOWN)],
        [Proof.CHECKED.value, Proof.SOLVER.value],
        Proof.NONE.value,
    )


def _explain_open_rows(rows: Rows, timed_out: Bools) -> None:
    """The time limit is blamed only where it ended a search."""
    for row in np.flatnonzero(timed_out & np.isin(rows.status, (Status.FEASIBLE, Status.UNKNOWN))):
        if "time limit" not in rows.note[row]:
            rows.add_note(row, TIME_LIMIT, first=True)


def _name_loops(problem: Problem, solution: Solution, rows: Rows, index: Ints, deadline: Deadline) -> None:
    for row in index:
        if deadline.passed:
            break
        integer, control = problem.feeder.controls.integer, solution.incumbent.control[row]
        region = Region(
            *(np.where(integer, control, end) for end in problem[row].box(solution.wind_mw[[row]]))
        )
        rows.add_note(row, loop_note(problem[row], region))
