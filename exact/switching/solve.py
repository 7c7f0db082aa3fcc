"""Reconfigure at one wind by one of the three methods, and publish the answer."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relaxopf.exact.local.problem import at_wind
from relaxopf.exact.local.sqp import optimise
from relaxopf.exact.publish import published_rows
from relaxopf.exact.solution import Bounds, unproved
from relaxopf.exact.switching.configurations import Configurations, RelaxedConfigurations, Tried
from relaxopf.exact.switching.search import Search
from relaxopf.exact.tree.search import first_controls
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Floats
from relaxopf.model.deadline import TIME_LIMIT, Deadline
from relaxopf.model.switching import Switching
from relaxopf.proof.switching.program import switching_program
from relaxopf.proof.switching.reach import Scope, reach_of, scope_of
from relaxopf.proof.switching.topology import all_arcs, topology_of
from relaxopf.results.reconfiguration import Reconfiguration
from relaxopf.results.status import Proof, Status
from relaxopf.results.table import Rows, Settings, blank_rows

_TOO_LARGE = "the search ended because its proof would grow too large to store"
_CLOSEST = "the limit is that of the configuration which came closest, among those tried"


def reconfigure(
    switching: Switching, wind_mw: Floats, settings: Settings, threads: int = 1
) -> Reconfiguration:
    """``settings.time_limit_s`` is for the whole search."""
    switching.require_radial()
    deadline, before = Deadline.after(settings.time_limit_s), _before(switching, wind_mw, settings)
    if settings.method != "relaxed":
        return _exact(switching, wind_mw, settings, threads, deadline, before)
    known = RelaxedConfigurations(switching, wind_mw, settings)
    search = Search(scope_of(switching, wind_mw, exact=False), known, deadline)
    search.run(threads)
    if (row := known.best.row) is None or not row.has_control[0]:  # infeasibility needs a proof
        found = _exact(switching, wind_mw, replace(settings, method="auto"), threads, deadline, before)
        row = (
            found.row
            if found.row.status[0] == Status.INFEASIBLE
            else blank_rows(switching.feeder.controls, wind_mw[None])
        )
        return Reconfiguration(
            switching, settings, None, row, before, found.proof if row is found.row else None
        )
    bound = max(search.tree.bound, known.best.value)
    row.proof[:], row.bound[:] = Proof.NONE.value, bound if bound < np.inf else np.nan
    row.gap[:] = (row.bound - row.objective) / switching.problem.gap_scale(row.objective)
    if bound > known.cutoff:
        row.add_note(0, _TOO_LARGE if search.too_large else TIME_LIMIT, first=True)
    return Reconfiguration(switching, settings, known.best.is_open, row, before)


def _before(switching: Switching, wind_mw: Floats, settings: Settings) -> Rows:
    problem, deadline = switching.configured(switching.before), Deadline.after(TUNING.afterwards_s)
    solution = unproved(problem, wind_mw[None], first_controls(problem, wind_mw[None], deadline))
    return published_rows(problem, Settings("cold", settings.gap), solution, deadline, None)[0]


def _exact(
    switching: Switching, wind_mw: Floats, settings: Settings, threads: int, deadline: Deadline, before: Rows
) -> Reconfiguration:
    scope, known = scope_of(switching, wind_mw), Configurations(switching, wind_mw, settings)
    search = Search(
        scope, known, deadline.share(TUNING.switch_tree_share) if settings.method == "exact" else deadline
    )
    search.run(threads)
    assert known.best.point is not None
    bounds = unproved(switching.problem, wind_mw[None], known.best.point).bounds
    bounds.timed_out[:] = search.deadline.passed
    proof, bounds.proved[:] = search.checked()
    if settings.method == "exact":
        _ask_scip(scope, known, bounds, deadline)
    problem = switching.configured(known.best.is_open)
    solution = replace(unproved(problem, wind_mw[None], known.best.point), bounds=bounds)
    row = published_rows(
        problem, settings, solution, max(deadline, Deadline.after(TUNING.afterwards_s)), None
    )[0]
    if row.limit[0]:
        row.add_note(0, _CLOSEST)
    elif row.status[0] in (Status.FEASIBLE, Status.UNKNOWN) and not row.note[0]:
        row.add_note(0, _TOO_LARGE if search.too_large else "the own tree of a configuration did not close")
    is_open = known.best.is_open if row.has_control[0] else None
    return Reconfiguration(
        switching, settings, is_open, row, before, None if np.isnan(row.checked_bound[0]) else proof
    )


def _ask_scip(scope: Scope, known: Configurations, bounds: Bounds, deadline: Deadline) -> None:
    """It starts from CVXPY's root alone, so that it is a check of the tree. Its word goes into ``bounds``."""
    from relaxopf.exact.scip.switches import solve_switched
    from relaxopf.exact.switching.start import relaxed_start

    switching, topology = scope.switching, topology_of(scope.switching, all_arcs(scope.switching))
    assert topology is not None
    program = switching_program(scope, reach := reach_of(scope, topology))
    own = Configurations(switching, known.wind_mw, known.settings)
    bound, start = relaxed_start(scope, reach, program, own, deadline), own.best
    offered = (start.is_open, start.point.control[0]) if start.point and start.point.feasible[0] else None
    reply, is_open = solve_switched(
        scope, reach, program, known.settings.gap, max(bound, start.value), offered, deadline
    )
    known.keep(start)
    if is_open is not None and reply.control is not None:
        local = at_wind(switching.configured(is_open), known.wind_mw[None])
        point = optimise(local, np.clip(reply.control[None], local.lo, local.hi))
        known.keep(Tried(is_open, float(point.value[0]), point))
    bounds.claimed[:], bounds.nodes[:] = reply.bound, reply.nodes
    bounds.warm_start[:], bounds.note[:] = reply.warm_start, reply.stopped
