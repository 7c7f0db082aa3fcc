"""The relaxed table against the exact one, and the relaxed controls against the real network."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from relaxopf.exact.relaxed import model_rows
from relaxopf.model.arrays import Floats
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.problem import Problem
from relaxopf.proof.programs.bound import position_regions
from relaxopf.relaxations.model import Model
from relaxopf.relaxations.soc import invented_current, relax, relax_over_taps
from relaxopf.results.duals import duals_bytes
from relaxopf.results.table import Table
from relaxopf.validation.differences import in_the_network, side_by_side
from relaxopf.validation.model_lines import model_columns, row_by_row
from relaxopf.workers.work import Work

_NOISE_MW = 1e-6


def compare_tables(relaxed: Table, exact: Table) -> pd.DataFrame:
    """The columns of compare.csv (docs/outputs.md). A difference is relaxed less exact."""
    real, worst_pu = in_the_network(relaxed)
    invented = pd.DataFrame([_invented_loss(relaxed, row) for row in range(len(worst_pu))])
    return pd.concat(
        [pd.DataFrame(side_by_side(relaxed, exact, worst_pu)), invented, pd.DataFrame(real)], axis=1
    )


def compare_models(models: Sequence[Model], exact: Table, work: Work) -> tuple[pd.DataFrame, bytes]:
    """The columns of models.csv, and duals.npz."""
    lines, duals, count = [], {}, len(exact.rows.status)
    for done, model in enumerate(models):
        counting = partial(_tell, work, done * count, len(models) * count)
        limit_s, counted = exact.settings.time_limit_s, replace(work, progress=counting)
        found = model_rows(model, exact.problem, exact.rows.wind_mw, limit_s, counted)
        lines.append(model_columns(model.name, found.rows, found.seconds, exact))
        if any(found.duals):
            duals[model.name] = found.duals
    return pd.DataFrame(row_by_row(lines)), duals_bytes(duals)


def _tell(work: Work, before: int, total: int, done: int, _: int) -> None:
    work.tell(before + done, total)


def relaxed_voltages(problem: Problem, wind_mw: Floats) -> Floats:
    """Each bus's voltage as the relaxation claims it; NaN if it has no solution."""
    best = relax_over_taps(problem, wind_mw).best
    if best is None:
        return np.full(problem.feeder.network.size, np.nan)
    return np.sqrt(best.x[branch_flow(problem.feeder).at.v])


def _invented_loss(relaxed: Table, row: int) -> dict[str, Any]:
    """The loss that the relaxation invents in this row."""
    problem, feeder, rows = relaxed.problem, relaxed.problem.feeder, relaxed.rows
    facts: dict[str, Any] = {
        "invented_loss_mw": np.nan,
        "invented_loss_branch": "",
        "invented_loss_on_branch_mw": np.nan,
    }
    if not rows.has_control[row]:
        return facts
    positions = relaxed.control[[row], feeder.controls.powers :]
    found = relax(problem, position_regions(problem, rows.wind_mw[row], positions, positions))[0]
    if np.isfinite(found.objective):
        lines = branch_flow(feeder).lines
        invented = lines.z.real * invented_current(feeder, found.x) * feeder.network.base_mva
        line = int(np.abs(invented).argmax())
        facts |= {"invented_loss_mw": invented.sum(), "invented_loss_on_branch_mw": invented[line]}
        if abs(invented[line]) > _NOISE_MW:
            facts["invented_loss_branch"] = " and ".join(
                feeder.network.branches.name[lines.of_branch == line]
            )
    return facts
