"""Build a lookup table, or solve loose rows."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from relaxopf.exact.publish import publish
from relaxopf.exact.robust.demand_margin import safe_error
from relaxopf.exact.robust.levels import refined_levels
from relaxopf.exact.robust.table import Robust, robust_table
from relaxopf.exact.robust.verdicts import cell_verdicts
from relaxopf.exact.rows import find_solution, relaxed_table
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Floats, take
from relaxopf.model.deadline import Deadline
from relaxopf.model.problem import Problem
from relaxopf.model.scenarios import (
    Forecast,
    Levels,
    cell_probabilities,
    next_levels_down,
    row_winds,
    table_shape,
    wind_levels,
)
from relaxopf.proof.cells import POLICIES
from relaxopf.proof.trees import append_nodes
from relaxopf.results.cell_controls import cell_controls
from relaxopf.results.status import CellVerdict
from relaxopf.results.table import Safety, Settings, Table
from relaxopf.workers.work import HERE, Work


def solve_rows(problem: Problem, wind_mw: Floats, settings: Settings, work: Work = HERE) -> Table:
    """The optimum for each line of ``wind_mw``. Loose rows have no cells, so ``settings.safe`` is dropped."""
    settings, wind_mw = replace(settings, safe=False), np.array(wind_mw, float)
    if settings.method == "relaxed":
        return relaxed_table(problem, wind_mw, settings, work)
    deadline = Deadline.after(settings.time_limit_s * len(wind_mw))
    return publish(problem, settings, find_solution(problem, wind_mw, settings, work), deadline)


def build_table(
    problem: Problem,
    forecast: Forecast,
    settings: Settings,
    work: Work = HERE,
    *,
    judge_cells: bool = True,
    levels: Levels | None = None,
) -> Table:
    """Without ``judge_cells`` only a safe table has verdicts, and its largest safe demand error is sought
    only if the study has one and no tap is fixed. Given ``levels`` are used as they are."""
    feeder, began, robust = problem.feeder, Deadline.after(0), None

    def deadline_of(levels: Levels) -> Deadline:
        return Deadline(began.at + settings.time_limit_s * math.prod(table_shape(feeder, levels)))

    if levels is None:
        levels = wind_levels(feeder, forecast)
        if settings.safe:
            levels = refined_levels(problem, levels, deadline_of(levels).share(TUNING.levels_share))
    deadline = deadline_of(levels)
    if settings.safe:
        for_rows = deadline.share(TUNING.rows_share)
        table, robust = robust_table(problem, levels, settings, work, for_rows, quick=not judge_cells)
    else:
        share = TUNING.rows_share if judge_cells and settings.method != "relaxed" else 1
        table = solve_rows(problem, row_winds(feeder, levels), settings.with_time(share), work)
    table = replace(table, settings=settings, forecast=forecast, levels_mw=levels)
    if table.certificate is None or not (judge_cells or settings.safe):
        return table
    if judge_cells or (feeder.demand_error and problem.fixed_tap is None):
        return with_verdicts(table, deadline, robust)
    return _with_cells(table, robust, deadline)


def with_verdicts(table: Table, deadline: Deadline, robust: Robust | None = None) -> Table:
    """A verdict on each cell, and the largest demand error at which all are safe."""
    return _with_safe_errors(_with_cells(table, robust, deadline), deadline)


def _with_cells(table: Table, robust: Robust | None, deadline: Deadline) -> Table:
    assert table.certificate is not None and table.levels_mw is not None and table.forecast is not None
    feeder, nodes, caps = table.problem.feeder, table.certificate.nodes, robust.caps if robust else None
    root, below_mw = np.full(len(table.rows.status), -1), next_levels_down(feeder, table.levels_mw)
    if robust is not None:
        root = np.where(robust.root < 0, -1, robust.root + len(nodes.axis))
        nodes = append_nodes(nodes, robust.nodes)
    verdicts, roots = [], []
    for policy in POLICIES:  # a cap's box lies in its factor's, so the factor's proof serves both
        in_cells, exists = cell_controls(table, policy, caps)
        searched = table.rows.has_control & (robust is not None)  # as far as the time allowed
        rows = np.flatnonzero(exists & ~searched)
        cells, root, nodes = cell_verdicts(
            table.problem, policy, in_cells, below_mw, rows, root, nodes, deadline
        )
        cells.verdict[searched & (root < 0)] = CellVerdict.UNKNOWN.value
        verdicts.append(cells)
        roots.append(root)
    safety = Safety(verdicts[0], verdicts[1], cell_probabilities(feeder, table.levels_mw, table.forecast))
    if robust is not None:
        costs = robust.unrestricted_objective, robust.margin_cost
        safety = replace(safety, unrestricted_objective=costs[0], margin_cost=costs[1], caps=caps)
    certificate = replace(table.certificate, cell_root=np.column_stack(roots), nodes=nodes)
    return replace(table, safety=safety, certificate=certificate)


def _with_safe_errors(table: Table, deadline: Deadline) -> Table:
    assert table.safety is not None
    errors: list[float] = []
    for policy in POLICIES:
        in_cells, exists = cell_controls(table, policy, table.safety.caps)
        all_safe = (getattr(table.safety, policy).verdict[exists] == CellVerdict.SAFE).all()
        known = table.problem.feeder.demand_error if all_safe else np.nan
        if errors and (exists == table.rows.has_control).all():
            known = np.fmax(known, errors[0])
        errors.append(
            safe_error(table.problem, policy, take(in_cells, exists), known, deadline)
            if exists.any()
            else np.nan
        )
    return replace(table, safety=replace(table.safety, safe_error=(float(errors[0]), float(errors[1]))))
