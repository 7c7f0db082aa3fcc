"""The convex models side by side, in the report of a comparison."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from relaxopf.findings.comparison import model_findings
from relaxopf.findings.words import Finding
from relaxopf.model.errors import InputError
from relaxopf.report.columns import REPEAT, Columns, read_columns
from relaxopf.report.document import MONEY_RATE, Block, Chart, Column, Listing, Section
from relaxopf.report.maps import Category, Verdicts, map_chart
from relaxopf.report.style import BLUE, GREEN, GREY, ORANGE, PALE, PURPLE, RED, SKY, new_figure
from relaxopf.report.table_report import wind_columns
from relaxopf.results.status import ModelVerdict
from relaxopf.results.table import Table
from relaxopf.validation.model_lines import model_summary

VERDICTS: dict[str, Category] = {
    ModelVerdict.TIGHT: Category("tight", SKY),
    ModelVerdict.CONSERVATIVE: Category("conservative", GREEN, "v"),
    ModelVerdict.OVERSTATES: Category("overstates", ORANGE, "o"),
    ModelVerdict.BREAKS_LIMITS: Category("breaks limits", RED, "x"),
    ModelVerdict.FALSELY_FEASIBLE: Category("falsely feasible", PURPLE, "+"),
    ModelVerdict.FALSELY_INFEASIBLE: Category("falsely infeasible", BLUE, "s"),
    ModelVerdict.FALSE_BOUND: Category("false bound", "#F0E442", "*"),
    ModelVerdict.BOTH_INFEASIBLE: Category("both infeasible", PALE, "_"),
    ModelVerdict.UNKNOWN: Category("undecided", GREY, "^"),
}
_WORDS = ("model", "verdict", "status", "proof")
_NUMBERS = ("objective", "relaxation_gap", "yield_lost", "seconds")
_MAPS_A_FIGURE = 6


def models_part(path: Path, exact: Table) -> tuple[list[Finding], Section]:
    lines = read_columns(path, _WORDS, _NUMBERS)
    names, count = list(dict.fromkeys(lines["model"])), len(exact.rows.status)
    if not names or list(lines["model"]) != names * count or not set(lines["verdict"]) <= set(VERDICTS):
        raise InputError("does not match the exact table", path, mend=REPEAT)
    by_model = {
        name: {key: column[at :: len(names)] for key, column in lines.items()}
        for at, name in enumerate(names)
    }
    summary = {key: np.array(column) for key, column in model_summary(lines).items()}
    caption = (
        "The models against the exact table. A gap is the excess of a model's objective over the exact one, "
        "as a share of that or, if larger, of the price of 1 MW. Limits and yield are those of its control "
        "in the AC power flow; the yield lost is over the rows where that breaks no limit."
    )
    blocks: list[Block] = [
        Listing("models", caption, _summary_columns(summary), "models.csv"),
        Chart("models", "The same figures. Each bar is a mean or a count over the rows.", _bars(summary)),
        *_maps(exact, by_model),
        _each_row(exact, by_model),
    ]
    found = model_findings(summary, [of_model["verdict"] for of_model in by_model.values()])
    return list(found), Section("Models side by side", blocks)


def _summary_columns(summary: dict[str, Any]) -> list[Column]:
    return [
        Column("Model", summary["model"]),
        Column("Bound", summary["bound"]),
        Column("Mean", 100 * summary["mean_gap"], ".3f", "%", group="Gap"),
        Column("Widest", 100 * summary["widest_gap"], ".3f", "%", group="Gap"),
        Column("Tight", summary["tight"], ",.0f", group="Rows"),
        Column("Misleading", summary["misleads"], ",.0f", group="Rows"),
        Column("Limits broken", summary["breaks_limits"], ",.0f", group="Rows"),
        Column("Mean", summary["mean_yield_lost"], ".2f", MONEY_RATE, group="Yield lost"),
        Column("Most", summary["most_yield_lost"], ".2f", MONEY_RATE, group="Yield lost"),
        Column("Time a row", 1000 * summary["seconds"] / summary["rows"], ",.0f", "ms"),
    ]


def _bars(summary: dict[str, Any]) -> Figure:
    measures = {
        "Gap (%)": (100 * summary["mean_gap"], ORANGE, "z.2f"),
        "Rows with a\nlimit broken": (summary["breaks_limits"], RED, ",.0f"),
        f"Yield lost\n({MONEY_RATE})": (summary["mean_yield_lost"], GREEN, "z.2f"),
        "Time a row (ms)": (1000 * summary["seconds"] / summary["rows"], BLUE, ",.0f"),
    }
    places = np.arange(len(summary["model"]))
    figure = new_figure(0.7 + 0.26 * len(places))
    panels = figure.subplots(1, len(measures), sharey=True)
    for axes, (title, (values, colour, spec)) in zip(panels, measures.items(), strict=True):
        lengths = np.nan_to_num(values).round(2)
        axes.barh(places, lengths, 0.6, color=colour)
        for place, value, length in zip(places, values, lengths, strict=True):
            text = format(value, spec).replace("-", "−") if np.isfinite(value) else "none"
            axes.annotate(text, (max(length, 0), place), (3, 0), textcoords="offset points", va="center")
        low, high = min(lengths.min(), 0), max(lengths.max(), 0)
        axes.set(title=title, xlim=(low, high + 0.55 * (high - low or 1)), xticks=[])
        axes.axvline(0, color=GREY, lw=0.8)
        axes.spines[:].set_visible(False)
        axes.tick_params(left=False)
    panels[0].set_yticks(places, summary["model"])
    panels[0].set_ylim(len(places) - 0.5, -0.5)
    return figure


def _maps(exact: Table, by_model: dict[str, Columns]) -> list[Chart]:
    fields = [Verdicts(name, lines["verdict"], VERDICTS) for name, lines in by_model.items()]
    caption = (
        "Where each model misleads. A conservative control is feasible, and earns less than the optimum."
    )
    return [
        map_chart(f"models-map-{number}".removesuffix("-1"), caption, exact, fields[at : at + _MAPS_A_FIGURE])
        for number, at in enumerate(range(0, len(fields), _MAPS_A_FIGURE), 1)
    ]


def _each_row(exact: Table, by_model: dict[str, Columns]) -> Listing:
    columns = [*wind_columns(exact), Column("Exact objective", exact.rows.objective, ".2f", MONEY_RATE)]
    for name, lines in by_model.items():
        columns.append(Column("Objective", lines["objective"], ".2f", MONEY_RATE, group=name))
        columns.append(Column("Verdict", [VERDICTS[word].label for word in lines["verdict"]], group=name))
    return Listing("models-by-row", "Each model, row by row.", columns, "models.csv", folded=True)
