"""Solved rows in a table for the terminal, and as counts for JSON."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from relaxopf.cli.stations import device_columns, station_columns
from relaxopf.cli.terminal import WIDTH, fixed, row_spans, say, show_table
from relaxopf.findings.words import counted
from relaxopf.results.status import CellVerdict, Proof, Status

if TYPE_CHECKING:
    import pandas as pd

    from relaxopf.api.results import TableResult

_MOST_ROWS = 64
_MOST_NOTES = 8


def rows_summary(result: TableResult) -> dict[str, Any]:
    rows = result.rows
    return {
        "rows": len(rows),
        **{status: (rows["status"] == status).sum() for status in Status},
        "checked": (rows["proof"] == Proof.CHECKED).sum(),
        "worst_gap": rows["gap"].max(),
        "problem_sha256": result.problem_sha256,
        "levels_mw": result.levels_mw,
    }


def cells_summary(result: TableResult) -> dict[str, Any]:
    """For each policy the verdicts and the chance of an unsafe cell; for a safe table, its expected cost."""
    rows = result.rows
    if "probability" not in rows:
        return {"cells": None, "safety_cost": None}
    cells: dict[str, dict[str, Any]] = {}
    for policy in ("factor", "cap"):
        verdict = rows[f"cell_{policy}"]
        cells[policy] = {word: (verdict == word).sum() for word in CellVerdict}
        cells[policy]["unsafe_probability"] = rows["probability"][verdict == CellVerdict.UNSAFE].sum()
    cost = (rows["safety_cost"] * rows["probability"]).sum() if "safety_cost" in rows else None
    return {"cells": cells, "safety_cost": cost}


def show_rows(result: TableResult) -> None:
    """The table, then the reason for each row that is not optimal."""
    rows = result.rows.head(_MOST_ROWS)
    stations, legend = station_columns(result.table, _MOST_ROWS)
    columns: dict[str, Any] = {"row": rows["row"], **stations, **device_columns(result.table, _MOST_ROWS)}
    if "tap_position" in rows:
        columns["tap\nposition"] = fixed(rows["tap_position"].astype(float), 0)
    columns |= {
        "tap\npu": taps(rows["slack_voltage_pu"]),
        "slack\nMW": fixed(rows["slack_p_mw"], 2),
        "slack\nMvar": fixed(rows["slack_q_mvar"], 2),
        "objective\nan hour": fixed(rows["objective"], 2),
        "status": rows["status"],
    }
    show_table(columns, left=["status"], break_at=list(columns)[1 + len(stations)])
    if legend:
        say(legend)
    if len(result.rows) > len(rows):
        say(f"These are the first {len(rows)} of {len(result.rows):,} rows; table.csv has them all.")
    _say_notes(result)


def _say_notes(result: TableResult) -> None:
    """One example for each kind of note, with the rows that have it; those of infeasible rows come first."""
    noted = result.rows[result.rows["note"] != ""]
    but_numbers = noted["note"].str.replace(r"[\d.e+-]*\d", "", regex=True)
    kinds = [alike for _, alike in noted.groupby(["status", "limit_place", but_numbers], sort=False)]
    kinds.sort(key=lambda alike: alike["status"].iloc[0] != Status.INFEASIBLE)
    for alike in kinds[:_MOST_NOTES]:
        row = alike.iloc[0]
        text = f"Row {row['row']} is {row['status']}: {row['note']}."
        if others := alike["row"].tolist()[1:]:
            spans = row_spans(others)
            text += f" Likewise {spans if len(spans) < 2 * WIDTH else counted(len(others), 'more row')}."
        say(text)
    if rest := sum(map(len, kinds[_MOST_NOTES:])):
        say(f"The column note of table.csv explains {counted(rest, 'more row')}.")


def broken_limits(lines: pd.DataFrame) -> list[str]:
    """The worst broken limit of each line of compare.csv or judged.csv, as a cell."""
    limits = lines[["broken_limit", "broken_limit_excess", "broken_limit_unit"]].to_numpy()
    return [f"{kind} {by:.3g} {unit}" if unit and by == by else kind or "-" for kind, by, unit in limits]


def taps(voltages: pd.Series) -> list[str]:
    """Slack voltages with the fewest digits that show them whole."""
    whole = (digits for digits in range(2, 5) if not ((voltages.round(digits) - voltages).abs() > 1e-9).any())
    return fixed(voltages, next(whole, 5))
