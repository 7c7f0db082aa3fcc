"""The columns of models.csv that need no solver: each model's answers beside the exact table."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from relaxopf.model.arrays import Bools, Floats, texts
from relaxopf.results.status import MISLEADING, ModelVerdict, Proof, Status
from relaxopf.results.table import Rows, Table, control_columns
from relaxopf.validation.differences import NOISE_PU, in_the_network, model_verdicts

MODELS_FILE = "models.csv"
MOST_MODELS = 24


def model_columns(name: str, rows: Rows, seconds: Floats, exact: Table) -> dict[str, Any]:
    """One model's lines (docs/relaxations.md, "models.csv")."""
    feeder, true, count = exact.problem.feeder, exact.rows, len(rows.status)
    real, worst_pu = in_the_network(replace(exact, rows=rows))
    verdict = model_verdicts(rows, exact, worst_pu, real["real_objective"])
    del real["real_loss_mw"]
    return {
        "row": np.arange(1, count + 1),
        "model": texts([name] * count),
        "objective": rows.objective,
        "bound": rows.bound,
        "real_objective": real["real_objective"],
        "broken_limits": real["broken_limits"],
        "verdict": verdict,
        "seconds": seconds,
        "status": rows.status,
        "proof": rows.proof,
        "misleads": np.isin(verdict, MISLEADING),
        "exact_objective": true.objective,
        "relaxation_gap": (rows.objective - true.objective) / exact.problem.gap_scale(true.objective),
        "yield_lost": np.where(worst_pu <= NOISE_PU, true.objective - real["real_objective"], np.nan),
        **real,
        **{f"wind_{station}_mw": true.wind_mw[:, i] for i, station in enumerate(feeder.station_names)},
        **control_columns(feeder, rows.control(feeder.controls)),
        "note": rows.note,
    }


def row_by_row(models: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The first row of each model, then the second, and so on."""
    return {name: np.column_stack([model[name] for model in models]).ravel() for name in models[0]}


def model_summary(lines: Mapping[str, Any]) -> dict[str, Any]:
    """A line a model, from the columns of models.csv. A mean is over the rows that have the value."""
    model = np.asarray(lines["model"])
    each = [_summary(name, lines, model == name) for name in dict.fromkeys(model.tolist())]
    return {key: [summary[key] for summary in each] for key in each[0]}


def _summary(name: str, lines: Mapping[str, Any], mine: Bools) -> dict[str, Any]:
    verdict, proof = (np.asarray(lines[column])[mine] for column in ("verdict", "proof"))
    gap, lost, seconds = (
        np.asarray(lines[column], float)[mine] for column in ("relaxation_gap", "yield_lost", "seconds")
    )
    has_control = np.asarray(lines["status"])[mine] == Status.RELAXED
    breaks = np.isin(verdict, (ModelVerdict.BREAKS_LIMITS, ModelVerdict.FALSELY_FEASIBLE))
    breaks |= (verdict == ModelVerdict.FALSE_BOUND) & np.isnan(lost)
    backing = next((word for word in (Proof.NOT_CHECKED, Proof.CHECKED) if word in proof), Proof.NONE)
    return {
        "model": name,
        "bound": backing.value,
        "rows": len(verdict),
        "with_control": int(has_control.sum()),
        "misleads": int(np.isin(verdict, MISLEADING).sum()),
        "tight": int((verdict == ModelVerdict.TIGHT).sum()),
        "breaks_limits": int(breaks.sum()),
        "mean_gap": _of_known(np.mean, gap),
        "widest_gap": _of_known(lambda known: known[np.abs(known).argmax()], gap),
        "mean_yield_lost": _of_known(np.mean, lost),
        "most_yield_lost": _of_known(np.max, lost),
        "seconds": _of_known(np.sum, seconds),
    }


def _of_known(measure: Callable[[Floats], Any], values: Floats) -> float:
    return float(measure(values[np.isfinite(values)])) if np.isfinite(values).any() else np.nan
