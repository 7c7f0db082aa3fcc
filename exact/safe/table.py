"""Safe tables: each row takes the best control that holds on its whole cell (docs/safe-tables.md)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from relaxopf.exact.local.newton import Points
from relaxopf.exact.publish import publish
from relaxopf.exact.rows import find_solution
from relaxopf.exact.safe.bounds import secured, sparing_trees
from relaxopf.exact.safe.caps import caps_for
from relaxopf.exact.safe.guard import Guard
from relaxopf.exact.shortfall import name_limits
from relaxopf.exact.solution import Solution
from relaxopf.model.arrays import Bools, Floats, Ints, put, take
from relaxopf.model.deadline import Deadline
from relaxopf.model.problem import Problem
from relaxopf.model.scenarios import Levels, cell_floors, row_winds, select_rows
from relaxopf.proof.trees import Nodes
from relaxopf.results.table import CapControls, Rows, Settings, Table
from relaxopf.workers.work import Work

# Of the time:
_UNRESTRICTED_SHARE = 0.3  # for each row's optimum at its own wind alone
_FACTORS_SHARE = 0.9  # for that, the safe factors and their trees; the rest is for caps


@dataclass(frozen=True, eq=False)
class Secured:
    """What a safe table has beyond its rows."""

    root: Ints  # in ``nodes``, of the proof of each row's cell under ``factor``; -1 for none
    nodes: Nodes
    unrestricted_objective: Floats
    margin_cost: Floats | None
    caps: CapControls


def safe_table(
    problem: Problem, levels: Levels, settings: Settings, work: Work, deadline: Deadline, *, quick: bool
) -> tuple[Table, Secured]:
    """``quick`` is for the many tables of a day: the controls are the same, but some trees are not grown."""
    feeder = problem.feeder
    wind_mw, floor_mw = row_winds(feeder, levels), cell_floors(feeder, levels)
    guard = Guard(problem, wind_mw, floor_mw, feeder.demand_error, deadline.share(_FACTORS_SHARE))
    lowest, unrestricted = select_rows(feeder, levels, floor_mw), settings.with_time(_UNRESTRICTED_SHARE)
    if quick and settings.method == "auto" and not feeder.demand_error:
        free, start = sparing_trees(guard, lowest, unrestricted, work)
    else:
        free = find_solution(problem, wind_mw, unrestricted, work)
        possible = np.flatnonzero(free.bounds.proved[lowest] > -np.inf)
        start = replace(free, best=guard.hold(free.best, possible, mixed=False))  # cheaper than any proof
    barren = (
        np.minimum(free.bounds.proved, free.bounds.claimed) == -np.inf
    )  # no control at the row's own wind
    cut_off = ~barren & (free.bounds.proved[lowest] == -np.inf)
    rows = np.flatnonzero(free.best.feasible & ~cut_off)

    solution = secured(guard, _citing_the_floor(start, cut_off, lowest), rows, settings, quick=quick)
    table = publish(problem, settings, solution, deadline, name=barren)
    unserved = rows[~table.rows.has_control[rows]]
    _explain(guard, table.rows, solution.best, unserved, deadline)
    _explain_by_the_floor(table.rows, barren, cut_off, lowest)

    ends = take(free.best, unserved), take(free.best, lowest[unserved])
    caps, margin_cost = caps_for(problem, wind_mw, floor_mw, unserved, *ends, deadline), None
    for row in np.flatnonzero(np.isfinite(caps.objective)):
        table.rows.note[row] += "; a cap serves it"
    if feeder.demand_error:
        at_forecast = Guard(problem, wind_mw, floor_mw, 0.0, deadline).hold(free.best, rows)
        margin_cost = np.maximum(_objective(at_forecast) - table.rows.objective, 0)
        margin_cost[:] = np.nan if deadline.passed else margin_cost
    root = np.where(table.rows.has_control, guard.root, -1)
    return table, Secured(root, guard.nodes, _objective(free.best), margin_cost, caps)


def _citing_the_floor(free: Solution, cut_off: Bools, lowest: Ints) -> Solution:
    """No control serves a cell whose lowest wind has none, and that row's tree proves it."""
    bounds, rows = free.bounds, np.flatnonzero(cut_off)
    own = replace(take(bounds, rows), tree=bounds.tree[lowest[rows]], proved=bounds.proved[lowest[rows]])
    best = replace(free.best, worst_pu=np.where(cut_off, np.inf, free.best.worst_pu))
    return replace(free, best=best, bounds=put(bounds, rows, own))


def _explain(guard: Guard, rows: Rows, closest: Points, unserved: Ints, deadline: Deadline) -> None:
    """Notes and limits of the rows whose two ends have a control, but whose cell has none."""
    infeasible = unserved[rows.status[unserved] == "infeasible"]
    if len(infeasible):
        scenarios = guard.scenarios(infeasible).for_local(guard.problem)
        name_limits(guard.problem, rows, infeasible, take(closest, infeasible), deadline, **scenarios)
    demands = " at every demand" * bool(guard.error)
    for row in unserved:
        proved = rows.status[row] == "infeasible"
        reason = "no single factor serves" if proved else "no factor was found that serves"
        rows.note[row] = "; ".join(filter(None, [f"{reason} the whole cell{demands}", rows.note[row]]))


def _explain_by_the_floor(rows: Rows, barren: Bools, cut_off: Bools, lowest: Ints) -> None:
    for column in (rows.limit, rows.limit_place, rows.limit_excess, rows.limit_unit):
        column[cut_off] = column[lowest[cut_off]]
    for row in np.flatnonzero(cut_off):
        reason = f"the cell's lowest wind, that of row {lowest[row] + 1}, has no feasible control"
        rows.note[row] = f"{reason}; {rows.note[lowest[row]]}"
    for row in np.flatnonzero(barren & (rows.status == "infeasible")):
        rows.note[row] = f"no wind up to this row's has a feasible control; {rows.note[row]}"


def _objective(points: Points) -> Floats:
    return np.where(points.feasible, points.objective, np.nan)
