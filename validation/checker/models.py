"""The relaxations' bounds, against the dual vectors in duals.npz (docs/relaxations.md, "The bound")."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from relaxopf.model.arrays import Floats
from relaxopf.model.errors import InputError
from relaxopf.proof.programs.bound import PROGRAMS, row_bound
from relaxopf.results.duals import DUALS, read_duals
from relaxopf.results.table import Table
from relaxopf.validation.checker.columns import agree
from relaxopf.validation.checker.faults import Faults, each
from relaxopf.validation.checker.stored import within_size
from relaxopf.validation.checker.verification import Request


def check_model_table(request: Request, folder: Path, table: Table) -> Faults:
    """A table of the method ``relaxed`` that has a duals.npz."""
    rows, model = table.rows, table.settings.model
    if table.settings.method != "relaxed" or model is None or model not in PROGRAMS:
        yield from each(np.ones(len(rows.status), bool), f"{DUALS} does not belong to a table of its method")
        return
    gap = (rows.bound - rows.objective) / table.problem.gap_scale(rows.objective)
    yield from each(~agree(rows.gap, gap) | (gap < 0), "its gap does not follow from its bound and objective")
    yield from check_model_bounds(request, folder, table, model, rows.bound)


def check_model_bounds(request: Request, folder: Path, table: Table, model: str, claims: Floats) -> Faults:
    """``claims`` holds each row's bound: ``-inf`` for infeasibility, and NaN for none."""
    problem, claimed = table.problem, ~np.isnan(claims)
    if not claimed.any():
        return
    try:
        path = within_size(folder / DUALS, request.caps)
        duals = read_duals(path, len(claims), list(map(len, problem.feeder.controls.settings)))[model]
    except InputError as error:
        yield from each(claimed, str(error))
        return
    for row in np.flatnonzero(claimed).tolist():
        proved = row_bound(problem, table.rows.wind_mw[row], model, duals[row])
        if claims[row] == -np.inf and proved != -np.inf:
            yield row, f"the dual vectors of {model} do not show that no control is feasible"
        elif not proved <= claims[row] < np.inf:
            yield row, f"the bound of {model} is {claims[row]:.10g}, but its dual vectors give {proved:.10g}"
