"""The report of a reproduction: the paper's Tables 2 to 6 beside ours, and figures like its own."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from relaxopf.findings.judge import VERDICTS, Judged, broken_in_words, worst_of_each_kind
from relaxopf.report.day_figures import inputs_figure
from relaxopf.report.document import Block, Chart, Column, Listing, Report, Section
from relaxopf.report.paper_figures import case_figure, differences_figure, levels_figure
from relaxopf.report.paper_findings import findings, judged_cases, our_span, same_tap
from relaxopf.report.traces import read_traces
from relaxopf.validation.reproduction import CASES, FORECAST_INFEASIBLE, Reproduction, read_reproduction

_SOURCE = (
    "The paper is E. Mohagheghi, A. Gabash and P. Li, Energies 10(4), 535, 2017, doi:10.3390/en10040535. "
    "A difference is ours less the paper's."
)
_CASES = {
    1: "no reverse flow, fixed slack voltage",
    2: "no reverse flow, free slack voltage",
    3: "reverse flow, fixed slack voltage",
    4: "reverse flow, free slack voltage",
}
_COMPARED = {  # title, unit, digits
    "beta_1": ("Factor 1", "", 3),
    "beta_2": ("Factor 2", "", 3),
    "slack_voltage_pu": ("Slack V", "pu", 2),
    "slack_p_mw": ("Slack P", "MW", 3),
    "slack_q_mvar": ("Slack Q", "Mvar", 3),
}
_TOTALS = {  # title, unit
    "mean_loss_kw": ("Mean loss", "kW"),
    "wind_revenue": ("Wind revenue", "$"),
    "loss_cost": ("Loss cost", "$"),
    "slack_p_cost": ("Slack P cost", "$"),
    "slack_q_cost": ("Slack Q cost", "$"),
    "total": ("Total", "$"),
    FORECAST_INFEASIBLE: ("Infeasible, forecast alone", "samples"),
}


def describe(folder: Path, manifest: dict[str, Any]) -> Report:
    result = read_reproduction(folder)
    lines, first = result.tables, result.our_tables[CASES[0]]
    tables: list[Block] = [
        _SOURCE,
        Chart("levels", "The first horizon's wind levels, on the Beta density.", levels_figure(first, lines)),
        _agreement(lines),
        Chart("differences", "Our rows on the stand-in feeder, less the paper's.", differences_figure(lines)),
        *(_lookup_table(case, lines[lines["case"] == case]) for case in CASES),
    ]
    figures: list[Block] = []
    for case, day in result.days.items():
        feeder = result.our_tables[case].problem.feeder
        traces = read_traces(day, feeder)
        if not figures:
            caption = f"The synthetic inputs of all four cases. {traces.reading}"
            figures.append(Chart("inputs", caption, inputs_figure(traces, feeder, day)))
        caption = (
            f"Case {case} ({_CASES[case]}), on the stand-in feeder and synthetic inputs. {traces.reading}"
        )
        figures.append(Chart(f"case{case}", caption, case_figure(traces, feeder.station_names, day.horizons)))
    sections = [
        Section("Tables 2 to 5: the lookup tables", tables),
        *(
            [Section("The paper's controls, judged", _judged(cases))]
            if (cases := judged_cases(result))
            else []
        ),
        Section("Table 6: the day", [*_day_totals(result), _policies(result)]),
        Section("The day's figures", figures),
    ]
    return Report("The paper reproduced", findings(result), sections)


def _agreement(lines: pd.DataFrame) -> Listing:
    cases = lines["case"]
    columns = [
        Column("Case", [f"{case}: {_CASES[case]}" for case in CASES]),
        Column("Same slack voltage", same_tap(lines).groupby(cases).sum().to_numpy(), ".0f", "rows"),
    ]
    compared = {name: (title, unit) for name, (title, unit, _) in _COMPARED.items() if unit != "pu"}
    for name, (title, unit) in (compared | {"injected_mw": ("Total injection", "MW")}).items():
        widest = lines[f"difference_{name}"].abs().groupby(cases).max()
        columns.append(Column(title, widest.to_numpy(), ".4f", unit))
    caption = f"The largest difference from the paper over each case's {len(lines) // len(CASES)} rows."
    return Listing("agreement", caption, columns)


def _lookup_table(case: int, lines: pd.DataFrame) -> Listing:
    columns = [Column("Row", lines["row"].to_numpy(), ".0f")]
    for i in (1, 2):
        columns.append(Column(str(i), lines[f"our_wind_{i}_mw"].to_numpy(), ".2f", group="Our wind (MW)"))
    for name, (title, unit, digits) in _COMPARED.items():
        for side, prefix in (("paper", "paper"), ("ours", "our"), ("diff.", "difference")):
            values = lines[f"{prefix}_{name}"].to_numpy()
            columns.append(Column(side, values, f".{digits}f", group=f"{title} ({unit})" if unit else title))
    caption = f"The paper's Table {case + 1} beside ours on the stand-in feeder. Case {case}: {_CASES[case]}."
    return Listing(f"table{case + 1}", caption, columns, f"table{case + 1}.csv", folded=True)


def _judged(cases: dict[int, Judged]) -> list[Block]:
    columns = [Column("Case", [f"{case}: {_CASES[case]}" for case in cases])]
    for verdict in VERDICTS:
        if any(counts := [np.count_nonzero(lines["verdict"] == verdict) for lines in cases.values()]):
            columns.append(Column(verdict.replace("_", " ").capitalize(), counts, ".0f", "rows"))
    broken = [
        "; ".join(
            broken_in_words(lines, row)
            for _, row in worst_of_each_kind(lines, lines["feasible"] == 0).values()
        )
        for lines in cases.values()
    ]
    columns += [
        Column("Largest gap", [100 * np.fmax.reduce(lines["gap"]) for lines in cases.values()], ".4f", "%"),
        Column("Worst broken limits", broken, prose=True),
    ]
    how = (
        "Each published control is put through the stand-in's AC power flow at the wind printed beside it, "
        "and held against the bound for that wind. The paper prints factors to three decimals and winds to "
        "two, so a control that lay on a limit now lies a little to either side of it. One that lies beyond "
        "gets no gap. Every row is in case1/judge/judged.csv, and so on."
    )
    return [how, Listing("judged", "The paper's published controls on the stand-in feeder.", columns)]


def _day_totals(result: Reproduction) -> list[Block]:
    totals = result.totals
    star = totals.groupby("case")["includes_infeasible"].max().map({0: "", 1: " *"})
    note = " * Includes infeasible samples." if totals["includes_infeasible"].any() else ""

    def listing(name: str, caption: str, sides: list[str]) -> Listing:
        order = [(case, side) for case in CASES for side in sides]
        values = totals.set_index(["quantity", "case"])
        columns = [
            Column("Case", [str(case) if side == sides[0] else "" for case, side in order]),
            Column("Source", [side + star[case] * (side != "paper") for case, side in order]),
        ]
        for quantity, (title, unit) in _TOTALS.items():
            column = [values.loc[(quantity, case), side] for case, side in order]
            columns.append(Column(title, column, ",.0f" if unit == "samples" else ",.2f", unit))
        return Listing(name, caption, columns, "table6.csv")

    ours = "on the stand-in feeder and synthetic inputs"
    if result.full_day:
        caption = f"The paper's Table 6 beside ours {ours}: comparable in size and order only.{note}"
        return [listing("table6", caption, ["paper", "ours", "difference"])]
    return [
        "This run is not the paper's full day, so the two stand apart. Leave out --horizons to compare them.",
        listing(
            "table6",
            f"Our totals over {our_span(result)}, {ours}. Not comparable with the paper's.{note}",
            ["ours"],
        ),
        listing("table6-paper", "The paper's Table 6, over 24 h.", ["paper"]),
    ]


def _policies(result: Reproduction) -> Listing:
    summaries = [day.summary.set_index("policy") for day in result.days.values()]
    columns = [Column("Case", CASES, ".0f")]
    for policy in summaries[0].index:
        columns.append(
            Column("total", [s.loc[policy, "total"] for s in summaries], ",.2f", "$", group=policy)
        )
        infeasible = [s.loc[policy, "infeasible_samples"] for s in summaries]
        columns.append(Column("infeasible", infeasible, ",.0f", "samples", group=policy))
    caption = f"Beyond the paper: all four policies over {our_span(result)}."
    return Listing("policies", f"{caption} A total with infeasible samples could not be earned.", columns)
