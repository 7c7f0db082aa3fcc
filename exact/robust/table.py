"""Safe tables, by robust optimisation: each row takes the best control that holds on its whole cell
(docs/safe-tables.md)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from relaxopf.exact.local.points import Points
from relaxopf.exact.local.problem import at_wind
from relaxopf.exact.publish import publish
from relaxopf.exact.robust.bounds import robust_solution, sparing_trees
from relaxopf.exact.robust.caps import caps_for
from relaxopf.exact.robust.generation import ScenarioGeneration
from relaxopf.exact.rows import find_solution
from relaxopf.exact.shortfall import name_limits
from relaxopf.exact.solution import Solution
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Bools, Floats, Ints, put, take
from relaxopf.model.deadline import TIME_LIMIT, Deadline
from relaxopf.model.problem import Problem
from relaxopf.model.scenarios import Levels, cell_floors, row_winds, select_rows
from relaxopf.proof.trees import Nodes
from relaxopf.results.status import Proof, Status
from relaxopf.results.table import CapControls, Rows, Settings, Table
from relaxopf.workers.work import Work


@dataclass(frozen=True, eq=False)
class Robust:
    """What a safe table has beyond its rows."""

    root: Ints  # in ``nodes``, of the proof of each row's cell under ``factor``; -1 for none
    nodes: Nodes
    unrestricted_objective: Floats
    margin_cost: Floats | None
    caps: CapControls


def robust_table(
    problem: Problem, levels: Levels, settings: Settings, work: Work, deadline: Deadline, *, quick: bool
) -> tuple[Table, Robust]:
    """``quick`` is for the many tables of a day: the controls are the same, but some trees are not grown."""
    feeder = problem.feeder
    wind_mw, floor_mw = row_winds(feeder, levels), cell_floors(feeder, levels)
    generation = ScenarioGeneration(
        problem, wind_mw, floor_mw, feeder.demand_error, deadline.share(TUNING.factors_share), settings.gap
    )
    lowest = select_rows(feeder, levels, floor_mw)
    unrestricted = settings.with_time(TUNING.unrestricted_share)
    if quick and settings.method == "auto" and not feeder.demand_error:
        free, start = sparing_trees(generation, lowest, unrestricted, work)
    else:
        free = find_solution(problem, wind_mw, unrestricted, work)
        possible = np.flatnonzero(free.bounds.proved[lowest] > -np.inf)
        cornered = generation.at_corners(free.incumbent, possible, mixed=False)  # cheaper than any proof
        start = replace(free, incumbent=cornered)
    barren = np.minimum(free.bounds.proved, free.bounds.claimed) == -np.inf  # no control at its own wind
    cut_off = ~barren & (free.bounds.proved[lowest] == -np.inf)
    rows = np.flatnonzero(free.incumbent.feasible & ~cut_off)

    solution = robust_solution(
        generation, _citing_the_floor(start, cut_off, lowest), rows, settings, quick=quick
    )
    table = publish(problem, settings, solution, deadline, name=barren)
    unserved = rows[~table.rows.has_control[rows]]
    _explain(generation, table.rows, solution.incumbent, unserved, deadline)
    _explain_by_the_floor(table.rows, barren, cut_off, lowest)

    if generation.hurried:
        unproved = table.rows.has_control & ~table.rows.contradiction & (generation.root < 0)
        _withhold_optimal(table.rows, np.flatnonzero(unproved))

    ends = take(free.incumbent, unserved), take(free.incumbent, lowest[unserved])
    caps, margin_cost = caps_for(problem, wind_mw, floor_mw, unserved, *ends, deadline), None
    for row in np.flatnonzero(np.isfinite(caps.objective)):
        table.rows.add_note(row, "a cap serves it")
    if feeder.demand_error:
        at_forecast = ScenarioGeneration(problem, wind_mw, floor_mw, 0.0, deadline).at_corners(
            free.incumbent, rows
        )
        margin_cost = np.maximum(_objective(at_forecast) - table.rows.objective, 0)
        margin_cost[:] = np.nan if deadline.passed else margin_cost
    root = np.where(table.rows.has_control, generation.root, -1)
    return table, Robust(root, generation.nodes, _objective(free.incumbent), margin_cost, caps)


def _citing_the_floor(free: Solution, cut_off: Bools, lowest: Ints) -> Solution:
    """No control serves a cell whose lowest wind has none, and that row's tree proves it."""
    bounds, rows = free.bounds, np.flatnonzero(cut_off)
    cited = replace(take(bounds, rows), tree=bounds.tree[lowest[rows]], proved=bounds.proved[lowest[rows]])
    incumbent = replace(free.incumbent, worst_pu=np.where(cut_off, np.inf, free.incumbent.worst_pu))
    return replace(free, incumbent=incumbent, bounds=put(bounds, rows, cited))


def _explain(
    generation: ScenarioGeneration, rows: Rows, closest: Points, unserved: Ints, deadline: Deadline
) -> None:
    """Notes and limits of the rows whose two ends have a control, but whose cell has none."""
    infeasible = unserved[rows.status[unserved] == Status.INFEASIBLE]
    if len(infeasible):
        local = generation.scenarios(infeasible).added_to(
            at_wind(generation.problem, generation.wind_mw[infeasible])
        )
        name_limits(local, rows, infeasible, closest.control[infeasible], deadline)
    demands = " at every demand" * bool(generation.error)
    for row in unserved:
        proved = rows.status[row] == Status.INFEASIBLE
        reason = "no single factor serves" if proved else "no factor was found that serves"
        rows.add_note(row, f"{reason} the whole cell{demands}", first=True)


def _withhold_optimal(rows: Rows, unproved: Ints) -> None:
    """Time ran out before these controls were proved safe, so they have no gap. ``checked_bound`` stays."""
    rows.status[unproved], rows.proof[unproved] = Status.FEASIBLE.value, Proof.NONE.value
    rows.bound[unproved] = rows.gap[unproved] = np.nan
    rows.note[unproved] = f"{TIME_LIMIT} before its cell was proved safe"


def _explain_by_the_floor(rows: Rows, barren: Bools, cut_off: Bools, lowest: Ints) -> None:
    for column in (rows.limit, rows.limit_place, rows.limit_excess, rows.limit_unit):
        column[cut_off] = column[lowest[cut_off]]
    for row in np.flatnonzero(cut_off):
        reason = f"the cell's lowest wind, that of row {lowest[row] + 1}, has no feasible control"
        rows.note[row] = f"{reason}; {rows.note[lowest[row]]}"
    for row in np.flatnonzero(barren & (rows.status == Status.INFEASIBLE)):
        rows.note[row] = f"no wind up to this row's has a feasible control; {rows.note[row]}"


def _objective(points: Points) -> Floats:
    return np.where(points.feasible, points.objective, np.nan)
