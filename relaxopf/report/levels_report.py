"""The report of a study of levels: what a larger table earns."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from relaxopf.findings.levels import level_findings
from relaxopf.model.errors import InputError
from relaxopf.report.columns import REPEAT, Columns, read_columns
from relaxopf.report.document import MONEY_RATE, Chart, Column, Listing, Report, Section
from relaxopf.report.style import INK, POLICY_COLOURS, RED, key, legend, new_figure, plain_numbers, span
from relaxopf.results.store import read_feeder

_MARKERS = {"factor": "o", "cap": "s"}
_NUMBERS = (
    "levels",
    "rows",
    "samples",
    "infeasible_samples",
    "mean_injection_mw",
    "mean_objective",
    "shortfall",
)


def describe(folder: Path, manifest: dict[str, Any]) -> Report:
    lines = read_columns(folder / "levels.csv", ["policy"], _NUMBERS)
    if set(lines["policy"]) != {*_MARKERS, "perfect"}:
        raise InputError("does not hold every policy", folder / "levels.csv", mend=REPEAT)
    columns = [
        Column("Levels", lines["levels"], ".0f"),
        Column("Rows", lines["rows"], ",.0f"),
        Column("Policy", lines["policy"]),
        Column("Mean injection", lines["mean_injection_mw"], ".3f", "MW"),
        Column("Mean objective", lines["mean_objective"], ",.2f", MONEY_RATE),
        Column("Short of perfect", 100 * lines["shortfall"], ".2f", "%"),
        Column("Infeasible samples", lines["infeasible_samples"], ",.0f"),
    ]
    caption = "What a table earns against its size. Perfect foresight solves again for each wind."
    listing = Listing("levels", "Each number of levels, under each policy.", columns, "levels.csv")
    section = Section("Yield", [Chart("yield", caption, _figure(lines)), listing])
    drawn, settings = manifest["extra"].get("samples", 0), manifest["extra"].get("settings", {})
    found = level_findings(lines, read_feeder(folder), drawn, settings.get("method"), settings.get("safe"))
    return Report("Study of levels", list(found), [section])


def _figure(lines: Columns) -> Figure:
    figure = new_figure(2.8)
    earned, short = figure.subplots(1, 2)
    entries: dict[str, Any] = {}
    ring: dict[str, Any] = {"marker": "o", "ms": 9, "mfc": "none", "color": RED, "ls": "none"}
    for policy, marker in _MARKERS.items():
        at = np.flatnonzero(lines["policy"] == policy)
        at = at[np.argsort(lines["levels"][at])]
        for axes, x, y in (
            (earned, lines["levels"][at], lines["mean_objective"][at]),
            (short, lines["rows"][at], 100 * lines["shortfall"][at]),
        ):
            entries[policy] = axes.plot(x, y, marker=marker, color=POLICY_COLOURS[policy])[0]
            broken = lines["infeasible_samples"][at] > 0
            axes.plot(x[broken], y[broken], **ring)
    perfect = lines["mean_objective"][lines["policy"] == "perfect"][0]
    entries["perfect foresight"] = earned.axhline(perfect, color=INK, ls="--", lw=0.9)
    short.axhline(0, color=INK, ls="--", lw=0.9)
    if lines["infeasible_samples"].any():
        entries["includes infeasible samples"] = key(**ring)
    earned.set(xlabel="Levels (count)", ylabel=f"Mean objective ({MONEY_RATE})")
    earned.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    short.set(xlabel="Table size (rows)", ylabel="Short of perfect foresight (%)", xscale="log")
    sizes = np.unique(lines["rows"][np.isfinite(lines["rows"])])
    short.set_xticks(sizes[np.unique(np.searchsorted(sizes, np.geomspace(sizes[0], sizes[-1], 6) * 0.999))])
    plain_numbers(short.xaxis)
    for axes, least in ((earned, 1e-3 * max(abs(perfect), 1)), (short, 0.1)):
        axes.set_ylim(span(axes.get_ylim(), least))
        axes.grid(axis="y")
    legend(figure, entries)
    return figure
